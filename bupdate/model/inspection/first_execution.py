"""The first execution of a model: what it declares, and whether that can be used."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bupdate.core.drawing import Drawing
from bupdate.core.errors import ModelError
from bupdate.core.labelling import Labelling
from bupdate.core.outputs import Output, mapped
from bupdate.core.points import Array
from bupdate.model.execution.adoption import Adoption
from bupdate.model.execution.handler import CrossedShapes, Execution, ScoreError, is_factor
from bupdate.model.execution.isolation import isolated
from bupdate.model.execution.replay import Site
from bupdate.model.inspection import site_checks
from bupdate.model.inspection.sharing import told_apart
from bupdate.model.inspection.tracker import Tracker
from bupdate.model.priors.densities import log_density, unwrap
from bupdate.model.priors.maps import prior_map
from bupdate.simulators.mark import Call


class Inspection(Execution):
    """Executes a model at one point, with the outputs of its first simulator calls given.

    Further calls are noted and answered with `stand_in`, so no simulator runs in here.
    """

    def __init__(
        self, coordinates: Callable[[int], Array], outputs: Sequence[Output], stand_in: Tensor
    ) -> None:
        super().__init__(self._meet_site, self._meet_call, self._is_derived, Drawing(0))
        self._coordinates, self._stand_in = coordinates, stand_in
        self.outputs = outputs
        self.tracker = Tracker()
        self.u, self._handed = np.empty(0), dict[str, Tensor]()
        self.sites: dict[str, Site] = {}
        self.calls: list[Call] = []
        self.derived_arguments: list[set[str]] = []
        self.present: dict[str, Array] = {}
        """Which terms of a site a constant mask leaves, if it hides any."""
        self.remarks: list[str] = []
        self.scored_first = self.ruled_out = False
        """A site was scored before any simulator call; and it gave zero likelihood."""
        self.error: Exception | None = None
        self.labelling = Labelling()
        """Of the data."""
        self._started = time.perf_counter()

    @property
    def complete(self) -> bool:
        """Whether every simulator call had its real output."""
        return len(self.calls) <= len(self.outputs)

    @property
    def adoption(self) -> Adoption | None:
        return getattr(self.model, "adoption", None)

    @isolated
    def inspect(self, model: Callable[[], object]) -> "Inspection":
        """Raises what is wrong with the declarations; keeps any other error in `error`."""
        self.model = model
        try:
            with self.tracker:
                self.run(model)
        except Exception as error:
            if isinstance(error, ModelError) and not isinstance(error, ScoreError):
                raise
            self.error = error
        if self.tracker.summed_pairs and not self.error:
            self.error = CrossedShapes(
                f"The model adds up the misfit of every prediction to every reading, because "
                f"{self.tracker.summed_pairs}. Flatten the column with .ravel(). If it is meant, "
                "expand both to the full shape first."
            )
        return self

    @property
    def readings(self) -> list[str]:
        """Latent sites that follow from others and lead to nothing, as data that are not given."""
        unused = (name for name, value in self._handed.items() if value not in self.tracker.used)
        return [name for name in unused if self.sites[name].dependent]

    def _sample(self, site: dict[str, Any], prior: Any) -> None:
        super()._sample(site, prior)
        self._handed[site["name"]] = site["value"]

    def _meet_site(self, name: str, prior: Any) -> Tensor:
        seconds = time.perf_counter() - self._started
        doubtful = self.tracker.escape is not None
        mapping = prior_map(name, prior)
        size = int(np.prod(mapping.shape))
        if len(self.u) + size > (most := getattr(self.model, "most_parameters", np.inf)):
            raise ModelError(
                f"With site {name!r} the model has {len(self.u) + size:,} parameters, and the "
                f"limit is {most:,}. Use a coarser field, or its leading modes, and have the model "
                'interpolate to the mesh. If runs are cheap, use method="abus".'
            )
        u = self._coordinates(len(self.u) + size)[len(self.u) :]
        self.u = np.concatenate([self.u, u])
        value = mapping.apply(torch.tensor(u).reshape(mapping.shape))
        dependent = self.tracker.derived((prior, value))
        if not dependent and not doubtful:
            site_checks.check_prior(name, prior, value)
        self.sites[name] = Site(prior, mapping, dependent, doubtful, seconds)
        self.tracker.mark(value := value.clone())
        self._started = time.perf_counter() - seconds  # our time is not the model's
        return value

    def _is_derived(self, name: str, value: Any) -> bool:
        return self.tracker.derived(value)

    def _meet_call(self, call: Call) -> Output:
        if self.pointwise and not self.calls:
            with torch._C.DisableTorchFunction():
                self.scored_first, self.ruled_out = True, bool(self.log_likelihood == -torch.inf)
        arguments = call.arguments.items()
        self.derived_arguments.append({k for k, v in arguments if self.tracker.derived(v)})
        with torch._C.DisableTorchFunction():
            self.calls.append(told_apart(call.to_numpy(), self.calls))
        known = self.outputs[len(self.calls) - 1] if self.complete else None
        output = self._stand_in.clone() if known is None else mapped(torch.tensor, known)
        self.tracker.mark(output, is_output=True)
        return output

    def _draw(self, fn: Any, data: Tensor) -> Tensor:
        """Only its shape matters, and a parameter may be out of its range at this one point."""
        try:
            return super()._draw(fn, data)
        except NotImplementedError:
            raise
        except RuntimeError:
            shape = np.broadcast_shapes((*fn.batch_shape, *fn.event_shape), data.shape)
            return torch.full(shape, torch.nan)

    def _score(self, site: dict[str, Any], value: Tensor) -> Tensor:
        name, fn, mask, tracker = site["name"], site["fn"], site["mask"], self.tracker
        terms = super()._score(site, value)
        escaped, plain = tracker.escape, torch._C.DisableTorchFunction

        if self.complete and not is_factor(fn):
            with plain():
                flaw, is_slip = site_checks.pairing_flaw(fn, mask, value) or (None, False)
            if is_slip:
                raise CrossedShapes(f"The data of site {name!r} {flaw}")
            self.remarks += [f"The data of site {name!r} {flaw}"] if flaw else []
        if self.complete:
            terms.sum()  # the tracker sees what the total is made of
        if not is_factor(fn):
            with plain():  # a distribution may allow for readings that are missing
                known = value.nan_to_num(0, torch.inf, -torch.inf) if _skips(fn, value) else value
            site_checks.check_data(name, fn, mask, known, tracker.derived, escaped is not None)
        if (used := unwrap(fn, mask)[1]) is not None and not tracker.derived(used):
            with plain():
                self.present[name] = used.expand(terms.shape).numpy()
        tracker.escape = escaped  # our own looks at the values do not count
        return terms


def _skips(fn: Any, value: Tensor) -> bool:
    base, gaps = unwrap(fn)[0], value.isnan()
    with suppress(Exception):
        return bool(gaps.any()) and not log_density(base, value).isnan().any()
    return False

"""The Pyro handler that executes a model at given values and scores its data."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from bupdate.core.advice import remedy
from bupdate.core.drawing import Drawing
from bupdate.core.errors import ModelError
from bupdate.model.execution.isolation import OwnMessenger
from bupdate.model.execution.residuals import normal_scores
from bupdate.model.priors.conversion import as_tensor
from bupdate.model.priors.densities import masking_gaps, score, unwrap
from bupdate.simulators.mark import Call, interceptor


class Stop(BaseException):
    """Ends an execution early. Not an Exception, so that a model's `except` lets it pass."""


class ScoreError(ModelError):
    """The data of a site do not fit its distribution."""


class CrossedShapes(ScoreError):
    """They broadcast against it, so that each reading meets every prediction."""


class Execution(OwnMessenger):
    """One pass through a model.

    `latent(name, prior)` gives each latent site its value, and `simulate(call)` answers for
    each simulator. Either may raise `Stop`. Of the sites that are neither drawn nor data, as a
    reparametrisation leaves them, those that `is_latent(name, value)` accepts count as latent.
    With `drawing`, the data are predicted too.
    """

    def __init__(
        self,
        latent: Callable[[str, Any], Tensor],
        simulate: Callable[[Call], Any],
        is_latent: Callable[[str, Any], bool],
        drawing: Drawing | None = None,
    ) -> None:
        super().__init__()
        self._latent, self._simulate, self._drawing = latent, simulate, drawing
        self._is_latent = is_latent
        self._seen: set[str] = set()
        self.parameters: dict[str, Tensor] = {}
        self.values: dict[str, Tensor] = {}
        self.deterministic: dict[str, Tensor] = {}
        self.data: dict[str, Tensor] = {}
        self.pointwise: dict[str, Tensor] = {}
        self.predictive: dict[str, Tensor] = {}
        self._observed: dict[str, dict[str, Any]] = {}

    def run(self, model: Callable[[], object]) -> None:
        token = interceptor.set(self._simulate)
        try:
            with suppress(Stop), self:
                model()
        finally:
            interceptor.reset(token)

    @property
    def log_likelihood(self) -> Tensor:
        return sum(
            (terms.sum() for terms in self.pointwise.values()), torch.zeros((), dtype=torch.float64)
        )

    @cached_property
    def residuals(self) -> dict[str, Tensor]:
        return {
            name: normal_scores(site["fn"], site["mask"], 1.0 * site["value"])
            for name, site in self._observed.items()
        }

    @property
    def centres(self) -> dict[str, Tensor]:
        """Of each observed site's distribution: where its predictions lie, without their noise."""
        return {name: _centre(site["fn"], site["value"]) for name, site in self._observed.items()}

    def _pyro_sample(self, site: dict[str, Any]) -> None:
        name, fn = site["name"], site["fn"]
        site["stop"] = True  # handlers that the caller has open do not see our executions
        if site_is_subsample(site):
            return _refuse_subsampling(site)
        if name in self._seen:
            raise ModelError(f"Two sites are named {name!r}. Give each a name of its own.")
        self._seen.add(name)
        if not hasattr(fn, "batch_shape"):
            _refuse_distribution(site)
        if site["infer"].get("_deterministic"):
            _refuse_complex(name, site["value"])
            self.deterministic[name] = site["value"]
        elif _is_reparametrised(site) and self._is_latent(name, site["value"]):
            self._sample(site, fn.base_dist)
        elif site["is_observed"]:
            self._observe(site)
        elif site["value"] is None:
            self._sample(site, fn)

    def _pyro_param(self, site: dict[str, Any]) -> None:
        """A parameter that Pyro's store lacks keeps its initial value, and is not added there."""
        name, *given = site["args"]
        if name not in pyro.get_param_store() and (given or name in self.parameters):
            if name not in self.parameters:
                self.parameters[name] = given[0]() if callable(given[0]) else given[0]
            site["value"], site["done"], site["stop"] = self.parameters[name], True, True

    def _sample(self, site: dict[str, Any], prior: Any) -> None:
        name = site["name"]
        if site["args"] or site["kwargs"]:
            prior = prior.expand_by(*site["args"], **site["kwargs"])
        self.values[name] = self._latent(name, prior)
        site["value"] = self.values[name].clone()  # the model may write to it
        site["done"] = True
        scale = site["scale"]
        if isinstance(scale, Tensor) or scale != 1:
            # Pyro raises the prior to this power; what is left after one power is likelihood.
            self.pointwise[name] = score(prior, site["value"], scale - 1, site["mask"])

    def _observe(self, site: dict[str, Any]) -> None:
        name, fn = site["name"], site["fn"]
        try:
            value = site["value"] = as_tensor(site["value"])
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"The data of site {name!r} are not an array of numbers: {error}. Look for text "
                "among them, or convert them with pandas.to_numeric."
            ) from None
        if not is_factor(fn):
            _refuse_complex(name, value, getattr(unwrap(fn)[0], "loc", None))
        site = site | {"fn": masking_gaps(fn, value)}
        try:
            self.pointwise[name] = self._score(
                site, value if value.is_floating_point() else 1.0 * value
            )
        except (RuntimeError, TypeError, ValueError) as error:
            raise ScoreError(
                f"The data of site {name!r}, of shape {tuple(value.shape)}, cannot be scored by "
                f"{type(unwrap(fn)[0]).__name__} of shape {(*fn.batch_shape, *fn.event_shape)}: "
                f"{error}\n{remedy(error)}".strip()
            ) from error
        if is_factor(fn):
            return
        self.data[name], self._observed[name] = value, site
        if self._drawing:
            with suppress(NotImplementedError), self._drawing:  # not all can be sampled
                self.predictive[name] = self._draw(fn, value)

    def _draw(self, fn: Any, data: Tensor) -> Tensor:
        """A prediction of the data."""
        batch = np.broadcast_shapes(fn.batch_shape, data.shape[: data.dim() - len(fn.event_shape)])
        # A Normal's `sample` would refuse the NaN noise of a reading that is masked.
        return fn.expand(batch).rsample() if fn.has_rsample else fn.expand(batch).sample()

    def _score(self, site: dict[str, Any], value: Tensor) -> Tensor:
        return score(site["fn"], value, site["scale"], site["mask"])


def _centre(fn: Any, data: Tensor) -> Tensor:
    base = unwrap(fn)[0]
    for name in ("loc", "mean"):
        with suppress(NotImplementedError, AttributeError):
            return getattr(base, name)
    return base.log_prob(1.0 * data)


def is_factor(fn: Any) -> bool:
    return isinstance(unwrap(fn)[0], dist.Unit)


def _is_reparametrised(site: dict[str, Any]) -> bool:
    fn = site["fn"]
    masked = isinstance(fn, dist.MaskedDistribution) and fn._mask is False
    return masked and site["is_observed"] and isinstance(fn.base_dist, dist.Delta)


def _refuse_complex(name: str, *values: Any) -> None:
    if any(isinstance(value, Tensor) and value.is_complex() for value in values):
        raise ModelError(
            f"Site {name!r} is complex, and a result holds real numbers only. Give it as two "
            "sites, .real and .imag, or as torch.view_as_real(...)."
        )


def _refuse_distribution(site: dict[str, Any]) -> None:
    kind = type(site["fn"])
    fix = "Take one from pyro.distributions, and give it its parameters: dist.Normal(0.0, 1.0)."
    if kind.__module__.startswith("scipy"):
        fix = "Wrap it: bupdate.from_scipy(...)."
    raise ModelError(
        f"Site {site['name']!r} has a {kind.__module__}.{kind.__name__} for its distribution. {fix}"
    )


def _refuse_subsampling(site: dict[str, Any]) -> None:
    size, given = site["fn"].size, site["value"]
    taken = site["fn"].subsample_size if given is None else len(given)
    if taken is not None and taken < size:
        raise ModelError(
            f"Plate {site['name']!r} takes {taken} of its {size} items, which makes the "
            "likelihood random. Remove `subsample_size` and `subsample`."
        )

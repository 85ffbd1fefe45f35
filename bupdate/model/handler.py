"""The Pyro handler that executes a model at given values and scores its data."""

import math
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from bupdate.errors import ModelError
from bupdate.model.modes import BatchedDraws
from bupdate.model.simulator import Call, interceptor

_PYRO_LOCK = threading.RLock()  # Pyro's handler stack and torch's default dtype are global


class Stop(BaseException):
    """Ends an execution early. Not an Exception, so that a model's `except` lets it pass."""


class ScoreError(ModelError):
    """The data of a site do not fit its distribution."""


@contextmanager
def isolated() -> Iterator[None]:
    """Float64 with validation off inside; the user's global state as it was, after."""
    with _PYRO_LOCK, ExitStack() as stack:
        base = torch.distributions.Distribution
        stack.callback(base.set_default_validate_args, base._validate_args)
        stack.enter_context(pyro.validation_enabled(False))
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        stack.callback(_forget_parameters, set(pyro.get_param_store().keys()))
        torch.set_default_dtype(torch.float64)
        yield


def _forget_parameters(kept: set[str]) -> None:
    store = pyro.get_param_store()
    for name in set(store.keys()) - kept:
        del store[name]


class Execution(Messenger):
    """One pass through a model.

    `latent(name, prior)` gives each latent site its value, and `simulate(call)` answers for
    each simulator. Either may raise `Stop`.
    """

    def __init__(
        self,
        latent: Callable[[str, Any], Tensor],
        simulate: Callable[[Call], Tensor],
        predict: bool = False,
    ) -> None:
        super().__init__()
        self._latent, self._simulate, self._predict = latent, simulate, predict
        self._seen: set[str] = set()
        self.values: dict[str, Tensor] = {}
        self.deterministic: dict[str, Tensor] = {}
        self.data: dict[str, Tensor] = {}
        self.pointwise: dict[str, Tensor] = {}
        self.predictive: dict[str, Tensor] = {}

    def run(self, model: Callable[[], object]) -> None:
        token = interceptor.set(self._simulate)
        try:
            with suppress(Stop), self:
                model()
        finally:
            interceptor.reset(token)

    @property
    def log_likelihood(self) -> Tensor:
        return sum((terms.sum() for terms in self.pointwise.values()), torch.zeros(()))

    def _pyro_sample(self, site: dict[str, Any]) -> None:
        name, fn = site["name"], site["fn"]
        site["stop"] = True  # handlers that the caller has open do not see our executions
        if site_is_subsample(site):
            return _refuse_subsampling(site)
        if name in self._seen:
            raise ModelError(f"Two sites are named {name!r}. Give each a name of its own.")
        self._seen.add(name)
        if site["infer"].get("_deterministic"):
            self.deterministic[name] = site["value"]
        elif site["is_observed"]:
            self._observe(site)
        elif site["value"] is None:
            self._sample(site, fn)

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
            self.pointwise[name] = _score(prior, site["value"], scale - 1, site["mask"])[0]

    def _observe(self, site: dict[str, Any]) -> None:
        name, fn, value = site["name"], site["fn"], site["value"]
        try:
            value = site["value"] = torch.as_tensor(value)
            terms, used = _score(fn, value, site["scale"], site["mask"])
        except (RuntimeError, TypeError, ValueError) as error:
            raise ScoreError(
                f"The data of site {name!r}, of shape {tuple(getattr(value, 'shape', ()))}, "
                f"cannot be scored by {type(fn).__name__} of shape "
                f"{(*fn.batch_shape, *fn.event_shape)}: {error}"
            ) from error
        self.pointwise[name] = terms
        if isinstance(unwrap(fn)[0], dist.Unit):  # pyro.factor
            return
        self.data[name] = value
        self._check_data(name, value, used)
        if self._predict:
            with suppress(NotImplementedError):  # not all can be sampled
                self.predictive[name] = _draw_like(fn, value)

    def _check_data(self, name: str, value: Tensor, used: Tensor | None) -> None:
        """A hook for the inspection. `used` marks the entries that no mask hides."""


def _draw_like(fn: Any, data: Tensor) -> Tensor:
    batch = np.broadcast_shapes(fn.batch_shape, data.shape[: data.dim() - len(fn.event_shape)])
    with BatchedDraws(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")  # vmap, of a Gamma draw
        return fn.expand(batch).sample()


def _refuse_subsampling(site: dict[str, Any]) -> None:
    size, given = site["fn"].size, site["value"]
    taken = site["fn"].subsample_size if given is None else len(given)
    if taken is not None and taken < size:
        raise ModelError(
            f"Plate {site['name']!r} takes {taken} of its {size} items, which makes the "
            "likelihood random. Remove `subsample_size` and `subsample`."
        )


def unwrap(fn: Any, mask: Any = None) -> tuple[Any, Any]:
    """The distribution inside `to_event`, `mask` and `expand`, and the mask of its entries."""
    while True:
        if isinstance(fn, torch.distributions.Independent):
            if mask is not None:
                mask = torch.as_tensor(mask)[(..., *[None] * fn.reinterpreted_batch_ndims)]
        elif isinstance(fn, dist.MaskedDistribution):
            mask = fn._mask if mask is None else torch.as_tensor(mask) & fn._mask
        elif not isinstance(fn, dist.torch_distribution.ExpandedDistribution):
            return fn, None if mask is None else torch.as_tensor(mask)
        fn = fn.base_dist


def _score(fn: Any, value: Tensor, scale: Any, mask: Any) -> tuple[Tensor, Tensor | None]:
    """The log density of each independent entry, and which entries of `value` it uses."""
    base, mask = unwrap(fn, mask)
    inner = len(fn.event_shape) - len(base.event_shape)
    terms = _normal_log_prob(base, value) if type(base) is dist.Normal else base.log_prob(value)
    # With validation off, some densities are finite, and wrong, outside their support.
    with suppress(NotImplementedError, ValueError):
        if not base.support.is_discrete and not _is_real(base.support):
            terms = torch.where(base.support.check(value), terms, -torch.inf)
    if isinstance(scale, Tensor):
        terms = terms * scale[(..., *[None] * inner)]
    elif scale != 1:
        terms = terms * scale
    if mask is not None:
        terms = torch.where(mask, terms, 0.0)
        mask = mask[(..., *[None] * len(base.event_shape))]
    outer = (*fn.batch_shape, *fn.event_shape[:inner])
    return terms.expand(np.broadcast_shapes(terms.shape, outer)), mask


def _normal_log_prob(normal: Any, value: Tensor) -> Tensor:
    """Faster than torch's, which takes the logarithm of one noise level once for each reading."""
    scale = normal.scale[tuple(slice(None if step else 1) for step in normal.scale.stride())]
    residual = (value - normal.loc) * (math.sqrt(0.5) / scale)
    return torch.addcmul(-torch.log(scale * math.sqrt(2 * math.pi)), residual, residual, value=-1)


def _is_real(support: Any) -> bool:
    return getattr(support, "base_constraint", support) is dist.constraints.real

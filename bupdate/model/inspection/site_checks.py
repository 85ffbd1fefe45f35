"""What Pyro's validation would check of a site, and the slips that it would let pass."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bupdate.core.errors import ModelError
from bupdate.model.priors.densities import outside, unwrap, violations

Varies = Callable[[Any], bool]
"""Whether a value may differ at another point."""


def check_prior(name: str, prior: Any, median: Tensor) -> None:
    """Of one whose parameters are constant."""
    while prior is not None:
        for found in violations(prior):
            if found.where.any():
                raise ModelError(
                    f"The prior of site {name!r} has {found.parameter}={found.value.tolist()}, "
                    f"which must satisfy {found.constraint}."
                )
        if isinstance(prior, torch.distributions.Uniform) and (prior.low >= prior.high).any():
            raise ModelError(
                f"The prior of site {name!r} has low={prior.low.tolist()}, which must be below "
                f"high={prior.high.tolist()}."
            )
        prior = getattr(prior, "base_dist", None)
    if not median.isfinite().all():
        raise ModelError(
            f"The prior of site {name!r} has no finite median, so it is improper. "
            "Give it finite parameters and bounds. A LogNormal takes the mean and the standard "
            "deviation of the logarithm."
        )


def check_data(name: str, fn: Any, mask: Any, value: Tensor, varies: Varies, escaped: bool) -> None:
    """Refuse what would make the likelihood zero or NaN, whatever the parameters.

    Once a latent value has `escaped` from torch, anything but the data may vary unseen.
    """
    base, mask = unwrap(fn, mask)
    kind = type(base).__name__

    def first(wrong: Tensor | None, used: Tensor | None = mask) -> list[int] | None:
        if wrong is None or varies((wrong, used)):
            return None
        wrong = wrong if used is None else wrong & used
        return wrong.nonzero()[0].tolist() if wrong.any() else None

    entries = None if mask is None else mask[(..., *[None] * len(base.event_shape))]
    if (index := first(~value.isfinite(), entries)) is not None:
        raise ModelError(
            f"The data of site {name!r} hold NaN or infinity, first at index {index}. Drop those "
            "entries, or hide them with `.mask(np.isfinite(data))` on the distribution."
        )
    if escaped:
        return
    if (index := first(outside(base, value))) is not None:
        raise ModelError(
            f"The data of site {name!r} lie outside the support of its {kind}, {base.support}, "
            f"first at index {index}. Correct the data, or choose a distribution that allows them."
        )
    for found in violations(base):
        if (index := first(found.where)) is not None:
            raise ModelError(
                f"The {kind} of site {name!r} has a {found.parameter} that does not satisfy "
                f"{found.constraint}, first at index {index}. A noise level that is a share of "
                "the data needs their absolute value, and a floor where they are zero."
            )


def pairing_flaw(fn: Any, mask: Any, value: Tensor) -> tuple[str, bool] | None:
    """How a site's readings are scored more than once, and whether that is surely a slip.

    Data with further axes than the distribution are repeats, and a constant is a target.
    """
    base, mask = unwrap(fn, mask)
    own, data, events = (*fn.batch_shape, *fn.event_shape), tuple(value.shape), base.event_shape
    full = np.broadcast_shapes(own, data, () if mask is None else (*mask.shape, *events))
    if value.numel() in (1, math.prod(full)):
        return None
    crossed = math.prod(own) < math.prod(full) or (events and data[-len(events) :] != events)
    if not crossed and (value == value.flatten()[0]).all():
        return None
    padded = (1,) * (len(full) - len(data)) + data
    square = any(size > given and size in data for size, given in zip(full, padded))
    message = (
        f"have shape {data}, and its distribution has shape {own}, so they broadcast to {full} "
        f"and each reading is scored {math.prod(full) // value.numel()} times. Give the data, "
        "the prediction, the noise and any mask one shape: flatten a column with .ravel(), and "
        "use a plate or .to_event, but not both. If it is meant, expand the data to that shape."
    )
    return message, bool(crossed or square)

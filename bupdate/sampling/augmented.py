"""Bayesian updating as a reliability problem. The first coordinate is the auxiliary one."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from bupdate.core.points import Array, Asking, Points
from bupdate.sampling.asking import adapted
from bupdate.sampling.subset import Level, reach

Result = TypeVar("Result")


def bus_limit_state(points: Points) -> Array:
    """g + log c = log Phi(u_0) - log L. So a threshold on it is a value of log c."""
    return log_ndtr(points.u[:, 0]) - points.log_likelihood


def redraw_auxiliary(points: Points, log_c: float, rng: np.random.Generator) -> Points:
    """Given the rest, Phi(u_0) is uniform below c L. Drawing it anew costs no run."""
    log_p = np.minimum(points.log_likelihood + log_c, 0) - rng.standard_exponential(len(points))
    return replace(points, u=np.column_stack([ndtri_exp(log_p), points.u[:, 1:]]))


def sample_posterior(
    dim: int, samples: int, log_c: float | None, rng: np.random.Generator
) -> Asking[Level]:
    """Subset simulation to g <= 0. With no `log_c`, 1/c is the largest likelihood met so far.

    The levels are nested whatever c is, so learning it only moves the last threshold. The log
    evidence is the level's `log_probability - threshold`.
    """
    largest = -np.inf

    def target(points: Points) -> float:
        nonlocal largest
        largest = max(largest, points.log_likelihood.max())
        return -largest if log_c is None else log_c

    level = Level((yield rng.standard_normal((samples, 1 + dim))))
    return (yield from reach(level, samples, bus_limit_state, target, rng, redraw_auxiliary))


def without_auxiliary(asking: Asking[Result]) -> Asking[Result]:
    """The same computation, asking for points that lack the auxiliary coordinate."""
    return adapted(asking, lambda u: u[:, 1:], lambda u, points: replace(points, u=u))

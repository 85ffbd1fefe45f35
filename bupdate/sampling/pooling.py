"""Independent chains, pooled into one answer and checked against each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from bupdate.core.errors import ZeroLikelihood
from bupdate.core.points import Array, Points
from bupdate.sampling.evidence import by_chains
from bupdate.sampling.tempering import Chain

_MOST_RHAT = 1.05
MOST_LOG_SE = 0.15


@dataclass(frozen=True)
class Pooled:
    points: Points
    """The chains' draws, one chain after another."""
    log_evidence: float
    log_se: float
    finished: bool
    doubts: tuple[str, ...]
    """Why the sampler should not be trusted, if it should not."""


def pool(chains: Sequence[Chain], draws: int) -> Pooled:
    """Of chains as they stand. One that found nothing borrows the draws of another."""
    found = [chain for chain in chains if chain.found]
    if not found:
        raise zero_likelihood(sum(len(chain.points) for chain in chains))
    log_evidence, log_se = by_chains(chains)
    parts = [(chain if chain.found else found[0]).points for chain in chains]
    points = Points.join([part[np.arange(draws) * len(part) // draws] for part in parts])
    finished = all(chain.finished for chain in chains)
    doubts = disagreement(points, len(chains), log_se) if finished else ()
    return Pooled(points, log_evidence, log_se, finished, doubts)


def disagreement(points: Points, chains: int, log_se: float) -> tuple[str, ...]:
    doubts = []
    chance = 20 * chains / len(points)  # short chains differ by this much
    if (worst := rhat(points, chains)) > _MOST_RHAT + chance:
        doubts.append(f"its chains disagree (R-hat {worst:.2f})")
    if not log_se < MOST_LOG_SE:
        doubts.append(f"its log evidence is uncertain by {log_se:.2g}")
    return tuple(doubts)


def zero_likelihood(tried: int) -> ZeroLikelihood:
    return ZeroLikelihood(
        f"The likelihood is zero, or not a number, at all {tried} points tried. Check that the "
        "data lie in the support of each observed site, and widen the noise or move the priors."
    )


def rhat(points: Points, chains: int) -> float:
    """The largest rank-normalised R-hat, of the coordinates and the log-likelihood."""
    values: Array = np.column_stack([points.u, points.log_likelihood])
    draws = len(values) // chains
    if chains == 1 or draws < 4:
        return 1.0
    scores = ndtri((rankdata(values, axis=0) - 0.375) / (len(values) + 0.25))
    scores = scores.reshape(chains, draws, -1)
    within = scores.var(axis=1, ddof=1).mean(axis=0) + 1e-12
    return float(np.sqrt(1 + scores.mean(axis=1).var(axis=0, ddof=1) / within).max())

"""Independent chains, pooled into one answer and checked against each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from bupdate.errors import ModelError
from bupdate.points import Array, Points
from bupdate.sampling.tempering import Chain
from bupdate.sampling.weights import effective_size, log_mean, normalised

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
    found = [chain for chain in chains if np.isfinite(chain.log_evidence)]
    if not found:
        raise zero_likelihood(sum(len(chain.points) for chain in chains))
    log_evidence, log_se = evidence(chains)
    # A chain that found nothing borrows draws so that there is something to return.
    usable = [chain if np.isfinite(chain.log_evidence) else found[0] for chain in chains]
    points = Points.join([chain.points for chain in usable])
    finished = all(chain.finished for chain in chains)
    doubts = []
    if finished and (worst := rhat(points, len(chains))) > _MOST_RHAT + 20 / draws:
        doubts.append(f"its chains disagree (R-hat {worst:.2f})")
    if finished and not log_se < MOST_LOG_SE:
        doubts.append(f"its log evidence is uncertain by {log_se:.2g}")
    return Pooled(points, log_evidence, log_se, finished, tuple(doubts))


def evidence(chains: Sequence[Chain]) -> tuple[float, float]:
    """The log evidence and its error: by importance sampling, if that has worked."""
    logs = np.array([chain.log_evidence for chain in chains])
    variances = np.array([chain.variance for chain in chains])
    if all(len(chain.log_weights) and chain.log_weights.max() > -np.inf for chain in chains):
        sizes = np.array([effective_size(normalised(chain.log_weights)) for chain in chains])
        counts = np.array([len(chain.log_weights) for chain in chains])
        if sizes.mean() > 40:
            logs = np.array([log_mean(chain.log_weights) for chain in chains])
            variances = 1 / sizes - 1 / counts
    log = log_mean(logs)
    variance = variances.mean()
    if len(chains) > 1:
        variance = max(variance, np.exp(logs - log).var(ddof=1))
    return log, float(np.sqrt(max(variance, 0) / len(chains)))


def zero_likelihood(tried: int) -> ModelError:
    return ModelError(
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

"""Estimates of the log evidence, each with its standard error."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from bupdate.core.points import Array
from bupdate.sampling.tempering import Chain
from bupdate.sampling.weights import log_mean

_LEAST_OVERLAP = 40  # effective draws, for a bridge to be trusted
# Posterior points count for little, since the proposal was fitted to their ancestors. So this is
# importance sampling, but for weights above 20 times the mean.
_MOST_ODDS = 1 / 20


def by_chains(chains: Sequence[Chain]) -> tuple[float, float]:
    """From the chains' own estimates, with the larger of their stated error and their scatter."""
    logs = np.array([chain.log_evidence for chain in chains])
    log, variance = log_mean(logs), float(np.mean([chain.variance for chain in chains]))
    if len(chains) > 1:
        variance = max(variance, np.exp(logs - log).var(ddof=1))
    return log, float(np.sqrt(max(variance, 0) / len(chains)))


def of_chain(chain: Chain) -> float:
    """The best estimate from one chain."""
    estimates = [by_chains([chain])]
    if chain.last:
        estimates.append(bridge(chain.last.drawn, chain.last.log_weights, len(chain.points)))
    return min(estimates, key=lambda estimate: estimate[1])[0]


def bridge(drawn: Array, posterior: Array, independent: int) -> tuple[float, float]:
    """Bridge sampling (Meng and Wong 1996), which heavy importance weights do not mislead.

    It takes the log of target over proposal, at points `drawn` from the proposal and at points of
    the `posterior`. Those are worth so many `independent` ones.
    """
    posterior = posterior[np.isfinite(posterior)]
    if not len(posterior) or not np.isfinite(drawn).any():
        return -np.inf, np.inf
    counted = min(independent, _MOST_ODDS * len(drawn))
    odds = np.log(counted / len(drawn))

    def terms(log: float) -> tuple[Array, Array]:
        """The chance of each point that it came from the other sample."""
        return expit(drawn - log + odds), expit(log - odds - posterior)

    def surplus(log: float) -> float:
        up, down = terms(log)
        return up.sum() - counted * down.mean()

    finite = np.r_[drawn[np.isfinite(drawn)].max(), posterior]
    log = brentq(surplus, finite.min() - 50, finite.max() + 50, xtol=1e-6)
    up, down = terms(log)
    if up.sum() ** 2 < _LEAST_OVERLAP * (up @ up):
        return log, np.inf
    variance = up.var() / up.mean() ** 2 / len(up) + down.var() / down.mean() ** 2 / independent
    return log, float(np.sqrt(variance))

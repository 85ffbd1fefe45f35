"""Where the posterior may lie under an emulation, and how unsure that is."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr

from bupdate.methods.base import Task
from bupdate.methods.emulation import Emulation
from bupdate.methods.finish import MOST_AUDITED_SPREAD, population
from bupdate.methods.learning import PLAUSIBLE, boundary_doubt, leverage
from bupdate.points import Array, Points
from bupdate.sampling.asking import answer
from bupdate.sampling.mixture import Mixture
from bupdate.sampling.moves import rejuvenate
from bupdate.sampling.pooling import evidence, zero_likelihood
from bupdate.sampling.tempering import temper
from bupdate.sampling.weights import log_normal, normalised
from bupdate.surrogate.likelihood import relevant_depth

_CAUTION = 2.0  # widens the emulator's error when looking for what is still plausible
_MOST_FORGIVEN = 15.0  # in log L, which keeps the audit to the edge of the posterior
_MOST_TILT = 300.0  # how far an unexplored place may be oversampled
_MOST_SPREAD = 200.0  # so a run stops only when under about 1/2000 of the posterior is unexplored
_KEPT = 600  # samples


@dataclass(frozen=True)
class Survey:
    """Samples of the posterior under the expected likelihood."""

    u: Array
    share: Array
    """Each sample's part of that posterior."""
    weights: Array
    """And its part of the error."""
    boundary: float
    """How much of that error is doubt of where the solver fails."""
    log_evidence: float
    typical: float
    """The median log-likelihood."""
    focus: tuple[Array, Array]
    """A few of the better samples, and their outputs."""

    def error(self, surprise: float = 1.0) -> float:
        """In the log evidence, if the emulators err by `surprise` times what they expect."""
        return min(float(self.weights.sum()) - self.boundary, 10) * surprise + self.boundary

    def floor(self, u: Array) -> Array:
        """(n,) a log-likelihood below this has no part in the posterior.

        It is higher for points that lie farther out in the prior than the posterior does.
        """
        usual = np.quantile(log_normal(self.u), 0.1, weights=self.share, method="inverted_cdf")
        return self.typical - relevant_depth(u.shape[1]) + (usual - log_normal(u)).clip(0)


def survey_of(task: Task, emulation: Emulation, rough: bool = False) -> Survey:
    """Sample the parameters and the emulator's error together, with fewer particles if `rough`."""
    dim = emulation.problem.dim

    def evaluate(joint: Array) -> Points:
        """Unexplored places are oversampled: a mode of 1% can decide a standard deviation."""
        value, margin, ignorance = emulation.with_errors(joint[:, :dim], _CAUTION * joint[:, dim:])
        tilt = 1 + ignorance.clip(max=_MOST_TILT)
        points = Points.of(joint, value + _log_working(margin) + np.log(tilt))
        return replace(points, payload=np.column_stack([value, tilt]))

    size = dim + emulation.rank
    particles = population(task, (600 + 100 * size) // (1 + rough))
    chain = answer(temper(size, particles, 0, task.rng, most_moves=8), evaluate)
    if not np.isfinite(chain.log_evidence):  # even with the benefit of the emulator's errors
        raise zero_likelihood(len(chain.points))
    points = chain.points[:: max(1, len(chain.points) // _KEPT)]
    u, (sampled, tilt) = points.u[:, :dim], points.payload.T
    share = normalised(-np.log(tilt))
    value, margin = emulation.log_likelihood(u)
    # A sample that owes its place to z is unsure, even if a few fresh draws of z all agree.
    owed = np.abs(sampled.clip(-1e100) - value.clip(-1e100)) / (2 * _CAUTION)
    spread = np.maximum(emulation.spread(u, task.rng), owed).clip(max=_MOST_SPREAD)
    stake = share * leverage(emulation.physical(u), share)
    weights, boundary = stake * (spread + boundary_doubt(margin)), stake @ boundary_doubt(margin)
    focus = u[np.argsort(-value)[: len(u) // 2 : len(u) // 6]]
    log_evidence = evidence([chain])[0] + np.log(np.mean(1 / tilt))
    typical = float(np.median(sampled))
    survey = Survey(
        u, share, weights, boundary, log_evidence, typical, (focus, emulation.outputs(focus))
    )
    return survey_of(task, emulation) if rough and survey.error() < 1 else survey


def with_unexplored(task: Task, emulation: Emulation, survey: Survey) -> Survey:
    """A second look, at only those places where the emulator is less sure than the data.

    There the joint posterior is a thin sheet that a sampler can lose, and it trusts the outputs'
    errors to be correlated as they were near the runs. So here the error is taken as independent
    noise, which flattens the likelihood in closed form.
    """
    response = survey.focus[1][0]

    def evaluate(u: Array) -> Points:
        (value, margin), (blur, ways) = emulation.log_likelihood(u), emulation.blur(u)
        # Only misfit can be forgiven, and not what a poor noise level costs at the best response.
        best = emulation.problem.log_likelihood(
            u, np.broadcast_to(response, (len(u), len(response)))
        )
        misfit, widening = (best.clip(-1e100) - value.clip(-1e100)).clip(0), 1 + _CAUTION * blur
        flattened = np.maximum(best, value) - misfit / widening - ways / 2 * np.log(widening)
        return Points.of(u, np.where((blur > 1) & (margin > 0), flattened, -np.inf))

    chain = answer(temper(emulation.problem.dim, population(task, 1000), 0, task.rng, 4), evaluate)
    if not np.isfinite(chain.log_evidence):
        return survey
    found = chain.points.u[::5]
    mass = np.exp(min(evidence([chain])[0] - survey.log_evidence, 0))
    u, share = np.r_[survey.u, found], np.r_[survey.share, np.full(len(found), mass / len(found))]
    doubt = leverage(emulation.physical(u), share)[-len(found) :]
    doubt *= emulation.spread(found, task.rng).clip(max=_MOST_SPREAD)
    weights = np.r_[survey.weights, share[-len(found) :] * doubt]
    return replace(survey, u=u, share=share, weights=weights)


def audit(task: Task, emulation: Emulation, survey: Survey, draws: Points) -> Survey:
    """A last look, at the draws that would be returned and at what lies just beyond them.

    The emulator's own error spoils the fit, so a ridge fades out where the runs end, as if the
    data had ruled out the rest. So the draws are moved on, forgiven any misfit that it may explain.
    """
    typical = np.median(draws.log_likelihood)

    def evaluate(u: Array) -> Points:
        value, margin, ignorance = emulation.with_errors(u, np.zeros((len(u), emulation.rank)))
        forgiven = np.minimum(typical - value, PLAUSIBLE**2 * ignorance).clip(0, _MOST_FORGIVEN)
        return Points.of(u, np.where(margin > 0, value + forgiven, -np.inf))

    points = evaluate(draws.u[:: len(draws) // population(task, 1000)])
    for _ in range(3):
        proposal = Mixture.around(points.u, task.rng)
        points = answer(rejuvenate(points, 1, proposal, 0.5, 0.1, 6, task.rng), evaluate).points
    u, share = points.u, np.full(len(points), 1 / len(points))
    spread = emulation.spread(u, task.rng).clip(max=MOST_AUDITED_SPREAD)
    weights = share * leverage(emulation.physical(u), share) * spread
    return replace(survey, u=u, share=share, weights=weights, boundary=0.0)


def _log_working(margin: Array) -> Array:
    """That the solver works. The classifier never goes much below 1%, which would invite runs."""
    return np.where(margin > -2, log_ndtr(margin), -np.inf)

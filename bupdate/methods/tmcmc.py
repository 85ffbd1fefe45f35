"""Transitional Markov chain Monte Carlo on the real model: the baseline."""

from dataclasses import dataclass

from bupdate.core import checks
from bupdate.core.errors import SettingError
from bupdate.core.points import Asking
from bupdate.sampling.asking import together
from bupdate.sampling.collecting import Collector
from bupdate.sampling.moves import MarkovKernel
from bupdate.sampling.tempering import temper
from bupdate.task import Method, Solution, Task, sampler_doubts

_MEMORY, _SD_ERROR = 0.35, 0.015  # looser than on a surrogate, for each move is a run


@dataclass(frozen=True, kw_only=True)
class TMCMC(Method):
    """Transitional Markov chain Monte Carlo (Ching and Chen 2007), for cheap models.

    It has the corrections of Betz, Papaioannou and Straub (2014): resampling comes before the
    moves, and steps are tuned to an acceptance rate of 0.44. Each stage moves its particles
    until they have forgotten where they began.

    Args:
        particles: In each chain. By default 200 for each parameter, from 400 to 4,000.
    """

    particles: int | None = None

    _name = "tmcmc"
    _bulk = True

    def __post_init__(self) -> None:
        checks.whole("particles", self.particles, 20, optional=True)

    def _solve(self, task: Task) -> Asking[Solution]:
        dim = task.problem.dim
        particles = self.particles or min(max(400, 200 * dim), 4000)
        if particles < 10 * dim:
            raise SettingError(
                f"TMCMC learns a covariance from its particles, and {particles} are too few for "
                f'{dim} parameters. Use method="abus", or TMCMC(particles={20 * dim}).'
            )
        kernel = MarkovKernel(task.problem.centring)
        chains = yield from together(
            [temper(dim, particles, kernel, rng) for rng in task.rng.spawn(task.chains)]
        )
        collector = Collector(task.chains, lambda p: p.physical, _MEMORY, _SD_ERROR, task.rng)
        pooled = yield from collector.collect(chains, task.draws)
        doubts = sampler_doubts(pooled, f"Try TMCMC(particles={4 * particles}).")
        if not pooled.finished:
            doubts += (task.runs.shortfall,)
        return Solution(pooled.points, pooled.log_evidence, pooled.log_se, doubts)

"""From a surrogate that has been learnt to the draws and the evidence."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bupdate.methods.base import Task
from bupdate.methods.check import Check
from bupdate.model.marked import Marked
from bupdate.points import Array, Points
from bupdate.sampling.asking import answer, together
from bupdate.sampling.mixture import Mixture
from bupdate.sampling.pooling import Pooled, pool, rhat, zero_likelihood
from bupdate.sampling.tempering import collect, temper

AUDIT_SLACK = 1.5  # on the tolerance: an audit is there for what a survey missed, not its noise
MOST_AUDITED_SPREAD = 10.0  # so that a few stray draws do not fail it
_AUDITED = (4, 1000)  # chains and draws


class Verdict(NamedTuple):
    """How the learning ended."""

    error: float
    """The surrogate's, in the log evidence."""
    check: Check
    settled: bool
    hint: Array | None = None
    """Samples of where the posterior may lie."""
    audited: Pooled | None = None


def sample_to_audit(task: Task, log_likelihood: Callable[[Array], Array], hint: Array) -> Pooled:
    """Draws to check before stopping. Their number is fixed, so that it decides no runs."""
    chains, draws = _AUDITED
    return sample_surrogate(replace(task, chains=chains, draws=draws), log_likelihood, hint)


def final_sample(task: Task, log_likelihood: Callable[[Array], Array], verdict: Verdict) -> Pooled:
    """The very draws that were audited, if they are as many as were asked for."""
    if verdict.audited and (task.chains, task.draws) == _AUDITED:
        return verdict.audited
    return sample_surrogate(task, log_likelihood, verdict.hint)


def sample_surrogate(
    task: Task, log_likelihood: Callable[[Array], Array], hint: Array | None = None
) -> Pooled:
    """The final draws and evidence: independent chains, finished by importance sampling.

    Tempering can lose a mode of a few per cent. So the last proposal is fitted to every chain,
    and to the `hint`, which is where the method last thought that the posterior might lie.
    """
    particles = population(task, 500 + 150 * task.problem.dim)
    pooled = _sample(task, log_likelihood, hint, particles)
    # More particles cost no runs, so an answer is never doubted for want of trying them.
    return _sample(task, log_likelihood, hint, 5 * particles) if pooled.doubts else pooled


def _sample(
    task: Task, log_likelihood: Callable[[Array], Array], hint: Array | None, particles: int
) -> Pooled:
    def evaluate(u: Array) -> Points:
        return Points.of(u, log_likelihood(u))

    rngs = task.rng.spawn(task.chains)
    chains = answer(
        together([temper(task.problem.dim, particles, 0, rng) for rng in rngs]), evaluate
    )
    found = [chain for chain in chains if np.isfinite(chain.log_evidence)]
    if not found:
        raise zero_likelihood(sum(len(chain.points) for chain in chains))
    clouds = [chain.points.u for chain in found] + ([] if hint is None else [hint])
    proposal = Mixture.of([Mixture.around(u, task.rng) for u in clouds])
    collected = [
        collect(found[i % len(found)], proposal, task.draws, 0.1, rng) for i, rng in enumerate(rngs)
    ]
    pooled = pool(answer(together(collected), evaluate), task.draws)
    # Chains that had found different things may all have missed others.
    if len(found) < len(chains) or rhat(Points.join([c.points for c in found]), len(found)) > 1.3:
        pooled = replace(pooled, doubts=(*pooled.doubts, "its chains found different modes"))
    return pooled


def population(task: Task, wanted: int) -> int:
    """Particles on a surrogate. There are fewer if the model must be executed for each in turn."""
    looped = isinstance(task.problem, Marked) and task.problem.unbatchable
    return min(wanted, 4000) // (3 if looped else 1)

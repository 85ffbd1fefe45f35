"""Failure probabilities against known answers.

The method "direct" is PABQ(emulate=False), which learns g itself, as the paper does.
"""

import dataclasses

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats

import bupdate
from benchmarks import harness
from bupdate.analysis.registry import reliability
from bupdate.models import bracket, dome, four_branches, frame, oscillator, tower18

identity = bupdate.simulator(name="identity")(lambda x: x)


def linear(measured):
    x = identity(pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1)))
    pyro.deterministic("g", 4 - x.sum())
    if measured:
        pyro.sample("y", dist.Normal(x[0], 0.5), obs=torch.tensor(-1.0))


def ten_dimensions():
    """A paraboloid, with no marked simulator."""
    x = pyro.sample("x", dist.Normal(torch.zeros(10), 1.0).to_event(1))
    along = x.sum() / np.sqrt(10)
    pyro.deterministic("g", 5 - along + 0.02 * (x.square().sum() - along**2))


# The model, its arguments, the probability, and the batch size of the published figures.
PROBLEMS = {
    "four_branches": (four_branches.model, (), four_branches.PROBABILITY, 6),
    "four_branches_rare": (four_branches.rare, (), four_branches.PROBABILITY_RARE, 5),
    "oscillator": (oscillator.model, (), oscillator.PROBABILITY, 5),
    "dome": (dome.model, (), dome.PROBABILITY, 5),
    "bracket": (bracket.model, (), bracket.PROBABILITY, 5),
    "linear_updated": (linear, (True,), stats.norm.sf(4.8 / np.sqrt(1.2)), 4),
    "ten_dimensions": (
        ten_dimensions,
        (),
        stats.chi2(9).expect(lambda r: stats.norm.sf(5 + 0.02 * r)),
        4,
    ),
    "frame_before": (frame.drift, (False,), frame.DRIFT_PROBABILITIES["before"], 4),
    "frame_after": (frame.drift, (True,), frame.DRIFT_PROBABILITIES["after"], 4),
    "tower_before": (tower18.softness, (False,), tower18.SOFT_PROBABILITIES["before"], None),
    "tower_after": (tower18.softness, (True,), tower18.SOFT_PROBABILITIES["after"], None),
}


def trial(problem, method, seed):
    model, args, truth, batch_size = PROBLEMS[problem]
    settings = bupdate.PABQ(emulate=False) if method == "direct" else reliability(method)
    if method in ("pabq", "direct"):
        settings = dataclasses.replace(settings, batch_size=batch_size)
    result = bupdate.failure_probability(model, *args, method=settings, seed=seed, progress=False)
    error = result.value / truth - 1
    return {
        "problem": problem,
        "method": method,
        "seed": seed,
        "right": abs(error) <= 0.1,
        "converged": result.converged,
        "confidently_wrong": result.converged and abs(error) > 0.1,
        "covered": abs(result.value - truth) <= 2 * result.cov * result.value,
        "error": error,
        "cov": result.cov,
        "runs": result.calls,
        "rounds": result.rounds,
        "own_seconds": result.seconds - result.simulator_seconds,
        "peak_mb": harness.peak_megabytes(),
    }


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("problems", nargs="+", choices=PROBLEMS)
    parser.add_argument("--methods", nargs="+", default=["pabq"])
    options = parser.parse_args()
    seeds = harness.seeds_of(options)
    cases = [
        (p, method, seed) for method in options.methods for p in options.problems for seed in seeds
    ]
    rows = harness.study("reliability", trial, cases, options.processes)
    counts = dict.fromkeys(["right", "converged", "confidently_wrong", "covered"], "sum")
    means = dict.fromkeys(["error", "cov", "runs", "rounds", "own_seconds"], "mean")
    harness.show(
        rows.groupby(["method", "problem"], sort=False).agg(counts | means | {"peak_mb": "max"})
    )


if __name__ == "__main__":
    main()

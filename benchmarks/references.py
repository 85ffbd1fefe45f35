"""Reference answers by brute force: importance sampling, with a million real runs by default.

TMCMC only places the proposal, a mixture with heavy tails and a tenth of the prior.
"""

import argparse

import numpy as np

import bupdate
from benchmarks.problems import PROBLEMS
from bupdate.core.points import Points
from bupdate.models import Reference
from bupdate.sampling.asking import answer
from bupdate.sampling.mixture import Mixture
from bupdate.sampling.moves import MarkovKernel
from bupdate.sampling.tempering import temper
from bupdate.sampling.weights import effective_size, even, log_mean, log_normal, normalised


def brute_force(model, args=(), runs=1_000_000):
    """The reference, and the effective number of samples behind it."""
    problem, rng = bupdate.BUSProblem.from_model(model, *args), np.random.default_rng(0)
    chain = temper(problem.dim, 4000, MarkovKernel(), rng)
    u = answer(chain, lambda u: Points.of(u, problem.log_likelihood(u))).points.u
    mixture = Mixture.fit(u, even(len(u)), rng)
    wide = Mixture(mixture.shares, mixture.centres, 1.2 * mixture.factors)
    prior = rng.standard_normal((runs // 10, problem.dim))
    u = np.concatenate([prior, wide.sample(runs - len(prior), rng)])
    proposal = np.logaddexp(np.log(0.1) + log_normal(u), np.log(0.9) + wide.log_density(u))
    parts = np.array_split(u, len(u) // 10_000 + 1)
    log_weights = np.concatenate([problem.log_likelihood(p) for p in parts])
    log_weights += log_normal(u) - proposal
    weights = normalised(log_weights)
    values = np.column_stack([v.reshape(len(u), -1) for v in problem.to_physical(u).values()])
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    reference = Reference(log_mean(log_weights), tuple(mean.tolist()), tuple(sd.tolist()))
    return reference, effective_size(weights)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", choices=PROBLEMS)
    parser.add_argument("--runs", type=int, default=1_000_000)
    options = parser.parse_args()
    for name in options.problems:
        reference, size = brute_force(PROBLEMS[name].model, PROBLEMS[name].args, options.runs)
        print(f"{name}: {reference}, from {size:.0f} effective samples")


if __name__ == "__main__":
    main()

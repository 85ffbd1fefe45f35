"""Solving one random problem, and holding the result to its true answer."""

import zlib

import numpy as np
import pandas as pd

import bupdate
from benchmarks import harness
from benchmarks.trust.answers import SCORES, cached
from benchmarks.trust.demanding import DEMANDING
from benchmarks.trust.families import FAMILIES
from benchmarks.trust.fields import FIELDS
from benchmarks.trust.hard import HARD
from benchmarks.trust.many import MANY
from bupdate.models import Reference

EVERY = FAMILIES | DEMANDING | MANY | HARD | FIELDS
_HEAVY = 20  # the kurtosis from which 4,000 exact draws leave an sd unsure by 3.5%


def pose(family, seed, number):
    problem = EVERY[family](np.random.default_rng([seed, zlib.crc32(family.encode()), number]))
    return problem, cached(f"{family}-{seed}-{number}", problem.answer, EVERY[family])


def judged(draws, answer):
    """A heavy-tailed parameter is judged by its quantiles: as the normal score of its true rank."""
    heavy = np.greater(answer.kurtosis, _HEAVY)
    scores = np.column_stack([np.interp(x, q, SCORES) for x, q in zip(draws.T, answer.quantiles)])
    mean, sd = np.where(heavy, 0, answer.mean), np.where(heavy, 1, answer.sd)
    return np.where(heavy, scores, draws), Reference(answer.log_evidence, mean, sd)


def trial(family, seed, number, method, derivatives=False):
    try:
        problem, answer = pose(family, seed, number)
    except RuntimeError:  # brute force has failed, before bupdate is tried
        return {"family": family, "number": number}
    model = problem.sloped if derivatives else problem.model
    idata = bupdate.update(model, method=method, seed=seed + number, progress=False)
    report, evidence = bupdate.report(idata), bupdate.evidence(idata)
    draws, reference = judged(harness.draws_of(idata), answer)
    found = harness.errors(draws, evidence.log, reference)
    right = harness.is_right(found)
    return found | {
        "family": family,
        "number": number,
        "right": right,
        "converged": report.converged,
        "solved": right and report.converged,
        "wrong_yet_converged": report.converged and not right,
        "covered": abs(found["log_error"]) <= 2 * evidence.log_se,
        **harness.moments_covered(idata, draws, reference),
        "does_not_fit": report.fits is False,
        "log_se": evidence.log_se,
        "runs": report.calls,
        "rounds": report.rounds,
        "own_seconds": report.seconds - report.simulator_seconds,
        "messages": report.messages,
    }


def summarise(rows):
    counts = ["right", "solved", "wrong_yet_converged", "covered", "does_not_fit"]
    means = ["means_covered", "sds_covered", "runs", "rounds", "own_seconds"]
    return (
        pd.concat([rows, rows.assign(family="all")])
        .groupby("family", sort=False)
        .agg(
            problems=("number", "size"),
            **{name: (name, "sum") for name in counts},
            **{name: (name, "mean") for name in means},
        )
    )

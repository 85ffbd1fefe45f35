"""The emulator's cost against the number of inputs, on a shear building of so many storeys."""

import argparse
import time
from unittest import mock

import numpy as np

import bupdate
from benchmarks import harness
from benchmarks.trust.many import tall_frame
from bupdate.learning.ensemble_loop import surrogates
from bupdate.surrogate.response import fit_response


def trial(storeys):
    fitting = []

    def timed(*arguments):
        started, surrogate = time.process_time(), fit_response(*arguments)
        fitting.append(time.process_time() - started)
        return surrogate

    model = tall_frame(np.random.default_rng(storeys), storeys).model
    with mock.patch.dict(surrogates.SURROGATES, {"Gaussian process": timed}):
        report = bupdate.report(bupdate.update(model, seed=0, progress=False))
    return {
        "inputs": storeys,
        "converged": report.converged,
        "runs": report.calls,
        "rounds": report.rounds,
        "own_seconds": report.seconds - report.simulator_seconds,
        "fitting_seconds": sum(fitting),
        "peak_mb": harness.peak_megabytes(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="*", type=int, default=[10, 20, 50, 100])
    cases = [(count,) for count in parser.parse_args().inputs]
    harness.show(harness.study("inputs", trial, cases, 1, fresh=True))


if __name__ == "__main__":
    main()

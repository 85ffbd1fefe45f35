"""The emulator's time and memory on the steel coupon, and with ten times as many outputs.

The longer problem interpolates the test tenfold and weights each row by a tenth, so that the
posterior is as hard to find.
"""

import argparse
import time

import numpy as np
from pyro import poutine

import bupdate
from benchmarks import harness
from benchmarks.problems import coupon_case


def trial(path, factor):
    case = coupon_case(path)
    rows = len(case.args[0])
    finer = np.arange(1, factor * rows + 1) / factor
    columns = [np.interp(finer, np.arange(rows + 1), np.r_[0, values]) for values in case.args]

    def model():
        with _Weigh(1 / factor):
            case.model(*columns)

    started = time.process_time()
    report = bupdate.report(bupdate.update(model, seed=0, progress=False))
    return {
        "outputs": len(finer),
        "runs": report.calls,
        "converged": report.converged,
        "cpu_seconds": time.process_time() - started,
        "peak_mb": harness.peak_megabytes(),
    }


class _Weigh(poutine.messenger.Messenger):
    def __init__(self, weight):
        self.weight = weight

    def _pyro_sample(self, site):
        site["scale"] *= self.weight if site["is_observed"] else 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("coupon", help="the steel coupon's CSV file: strain, stress")
    path = parser.parse_args().coupon
    harness.show(harness.study("scaling", trial, [(path, 1), (path, 10)], 1, fresh=True))


if __name__ == "__main__":
    main()

"""How time and memory grow with a field's cells, beside what its prior alone needs.

That is one Cholesky factor of the covariance, and 5,000 draws by it.
"""

import time

import numpy as np
import torch

import bupdate
from benchmarks import harness
from benchmarks.trust import fields


def trial(cells, part, seed):
    if part == "prior":
        covariance = torch.from_numpy(fields.matern(np.linspace(0, 1, cells)[:, None], 0.35, 0.06))
        started = time.process_time()
        torch.randn(5000, cells, dtype=torch.float64) @ torch.linalg.cholesky(covariance).T
        found = {"seconds": time.process_time() - started}
    else:
        model = fields.beam(np.random.default_rng(1), cells).sloped
        started = time.process_time()
        report = bupdate.report(bupdate.update(model, seed=seed, progress=False))
        seconds = time.process_time() - started - report.simulator_seconds
        found = {"seconds": seconds, "runs": report.calls, "converged": report.converged}
    return {"cells": cells, "part": part} | found | {"peak_mb": harness.peak_megabytes()}


def main():
    parser = harness.parser(__doc__, seeds=1)
    parser.add_argument("--cells", type=int, nargs="+", default=[1000, 10_000])
    options = parser.parse_args()
    cases = [(n, part, options.first_seed) for n in options.cells for part in ("prior", "update")]
    harness.show(harness.study("cells", trial, cases, 1, fresh=True))


if __name__ == "__main__":
    main()

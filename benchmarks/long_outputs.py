"""The emulator's time and memory against the length of a record, with unknown noise.

The noise grows with the root of the length, so that the posterior is as hard to find.
"""

import argparse
import time

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import bupdate
from benchmarks import harness


def decay(size, deterministic=False):
    """The model, and its readings' times and data."""
    times, noise = np.linspace(0, 3, size), 0.003 * np.sqrt(size)
    data = np.random.default_rng(0).normal(1.2 * np.exp(-0.8 * times), noise)
    record = bupdate.simulator(name="record")(lambda a, rate: a * np.exp(-rate * times))
    observed = torch.tensor(data)

    def model():
        predicted = record(*(pyro.sample(name, dist.LogNormal(0.0, 0.3)) for name in ("a", "rate")))
        if deterministic:
            pyro.deterministic("last", predicted[-1])
        sd = pyro.sample("sd", dist.LogNormal(np.log(noise), 0.5))
        pyro.sample("y", dist.Normal(predicted, sd).to_event(1), obs=observed)

    return model, times, data


def trial(size):
    model, started = decay(size)[0], time.process_time()
    report = bupdate.report(bupdate.update(model, seed=0, progress=False))
    return {
        "outputs": size,
        "runs": report.calls,
        "converged": report.converged,
        "cpu_seconds": time.process_time() - started,
        "peak_mb": harness.peak_megabytes(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[100, 100_000, 1_000_000])
    cases = [(size,) for size in parser.parse_args().sizes]
    harness.show(harness.study("long-outputs", trial, cases, 1, fresh=True))


if __name__ == "__main__":
    main()

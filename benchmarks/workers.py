"""Time spent waiting for a simulator that sleeps, with one worker and with four."""

import argparse
import time

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import bupdate
from benchmarks.harness import draws_of


def declare(seconds):
    @bupdate.simulator
    def response(a, b):
        time.sleep(seconds)
        return np.array([a + 0.3 * b**2, np.sin(b) - a])

    def model():
        a, b = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab")
        pyro.sample("y", dist.Normal(response(a, b), 0.2).to_event(1), obs=torch.ones(2) / 2)

    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1.0)
    model = declare(parser.parse_args().seconds)
    results = [
        bupdate.update(model, method="pboq", seed=0, workers=n, progress=False) for n in (1, 4)
    ]
    serial, parallel = (bupdate.report(idata).simulator_seconds for idata in results)
    print(f"waited {serial:.1f} s with 1 worker, {parallel:.1f} s with 4: {parallel / serial:.2f}")
    print("identical results:", np.array_equal(*map(draws_of, results)))


if __name__ == "__main__":
    main()

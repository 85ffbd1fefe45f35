"""The models behind the sample files. A change to a simulator's code would orphan its store."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import bupdate
from bupdate import pair_modes


@bupdate.simulator(version="1.0")
def decay(rate, time, mode):
    if rate > 5:
        raise RuntimeError("too stiff")
    return np.exp(-rate * time[::25])


def decay_model():
    predicted = decay(pyro.sample("rate", dist.LogNormal(0.0, 1.0)), np.arange(100) / 100, "fast")
    data = torch.exp(-0.125 * torch.arange(4))
    pyro.sample("y", dist.Normal(predicted, 0.02).to_event(1), obs=data)


@bupdate.simulator
def parts(x):
    return {"both": x, "sum": x.sum()}


copying = bupdate.ExternalSolver(["cp", "in.txt", "out.txt"], {"in.txt": "{{ x }}\n"}, "out.txt")


@bupdate.simulator
def paired(k):
    return pair_modes([[1, 2]], [k, 3 * k], [[1, 2], [2, -1]])[0]


@bupdate.simulator
def paired_by_attribute(k):
    return bupdate.pair_modes([[1, 2]], [k, 3 * k], [[1, 2], [2, -1]])[0]


def forecast_model():
    x = pyro.sample("x", dist.Normal(torch.zeros(2), 1).to_event(1))
    pyro.deterministic("total", parts(x)["sum"])

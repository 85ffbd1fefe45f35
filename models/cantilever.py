"""A cantilever with a weakened root, solved by CalculiX, whose `ccx` must be on the PATH.

The problem is ours. The data are synthetic: its first four frequencies with Young's moduli of
`TRUTH`, each off by a random 0.3%. The reference answer is by quadrature.
"""

from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import bupdate
from bupdate.models import Reference

REFERENCE = Reference(-1.523, mean=(149.88, 205.75), sd=(0.892, 1.530))

TRUTH = {"root": 150.0, "span": 205.0}  # GPa
MEASURED = (7.400, 29.272, 50.250, 139.643)  # Hz


def read_frequencies(folder: Path) -> np.ndarray:
    """The fourth column of the first table in CalculiX's .dat file."""
    table = (folder / "cantilever.dat").read_text().split("P A R T I C I P A T I O N")[0]
    rows = [line.split() for line in table.splitlines()]
    return np.array([float(row[3]) for row in rows if row and row[0].isdigit()])


frequencies = bupdate.ExternalSolver(
    ["ccx", "-i", "cantilever"],
    templates=[Path(__file__).with_name("cantilever.inp.j2")],
    output=read_frequencies,
    timeout=60,
)


def model(measured: tuple[float, ...] = MEASURED) -> None:
    root = pyro.sample("root", dist.Uniform(80.0, 230.0))
    span = pyro.sample("span", dist.Normal(200.0, 15.0))
    data = torch.as_tensor(measured)
    pyro.sample(
        "f", dist.Normal(frequencies(root=root, span=span), 0.003 * data).to_event(1), obs=data
    )

"""A two-storey shear building, from two frequencies (Kitahara, Dang and Beer 2023, section 4.3).

Two pairs of stiffnesses fit equally well. The one with x1 < 1 holds 53.2% of the posterior.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import bupdate
from bupdate.models import Reference, lognormal

REFERENCE = Reference(-6.4870, mean=(1.1179, 0.5951), sd=(0.6635, 0.3305))
REFERENCE_GPVC_FORM = Reference(-3.3351, mean=(1.1729, 0.5375), sd=(0.6420, 0.3196))

MEASURED = (3.13, 9.83)  # Hz
_MASSES = np.array([16.531e3, 16.131e3])  # kg
_STIFFNESS = 29.7e6  # N/m


@bupdate.simulator
def frequencies(x1: float, x2: float) -> np.ndarray:
    stiffness = _STIFFNESS * np.array([[x1 + x2, -x2], [-x2, x2]])
    return np.sqrt(np.linalg.eigvalsh(stiffness / np.sqrt(np.outer(_MASSES, _MASSES)))) / (
        2 * np.pi
    )


def model(measured: tuple[float, float] = MEASURED) -> None:
    # Modes 1.3 and 0.8, standard deviations 1.
    x1 = pyro.sample("x1", dist.LogNormal(0.51024, 0.49787))
    x2 = pyro.sample("x2", dist.LogNormal(0.16958, 0.62667))
    misfit = (frequencies(x1, x2) / torch.as_tensor(measured)) ** 2 - 1
    with pyro.plate("modes", 2):
        pyro.factor("fit", -0.5 * (16 * misfit) ** 2)


def gpvc_form(measured: tuple[float, float] = MEASURED) -> None:
    """As Wei, Kitahara, Faes and Beer (2025) pose it, in section 4.2.

    No reading of their priors gives their evidence of 0.0471. Ours is lognormals with means 1.3
    and 0.8, and standard deviations 1.
    """
    x1 = pyro.sample("x1", dist.LogNormal(*lognormal(1.3, cov=1 / 1.3)))
    x2 = pyro.sample("x2", dist.LogNormal(*lognormal(0.8, cov=1 / 0.8)))
    misfit = frequencies(x1, x2) / torch.as_tensor(measured) - 1
    with pyro.plate("modes", 2):
        pyro.factor("fit", -0.5 * (16 * misfit) ** 2)

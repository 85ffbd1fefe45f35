"""Where is a beam damaged? Its stiffness is a field, and the data are its modes.

The beam is simply supported, and is solved by finite differences. The sensitivities of its modes
are those of Fox and Kapoor (1968). The readings are synthetic: the beam that gave them has lost
35% of its stiffness around 6 m.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import bupdate

SPAN, CELLS, MODES = 20.0, 199, 6  # m
PLACES = SPAN * np.arange(1, CELLS + 1) / (CELLS + 1)
TRUTH = 1 - 0.35 * np.exp(-(((PLACES - 6) / 1.2) ** 2))
SENSORS = np.arange(9, CELLS, 10)  # at each metre

_BENDING, _MASS = 4e9, 6000.0  # the nominal EI in N m2, and kg/m
_CURVATURE = (np.eye(CELLS, k=1) - 2 * np.eye(CELLS) + np.eye(CELLS, k=-1)) / PLACES[0] ** 2
_DISTANCE = np.sqrt(3) * np.abs(PLACES[:, None] - PLACES) / 1.5  # over the correlation length
COVARIANCE = torch.tensor(0.2**2 * (1 + _DISTANCE) * np.exp(-_DISTANCE))  # Matern 3/2


@bupdate.simulator(derivatives=True)
def modes(stiffness: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, dict[str, np.ndarray]]]:
    """Frequencies in Hz, and shapes of unit amplitude, for each cell's EI over the nominal."""
    values, vectors = np.linalg.eigh(_CURVATURE @ (stiffness[:, None] * _CURVATURE))
    vectors *= np.sign(vectors[0])
    bends = _CURVATURE @ vectors
    frequency = np.sqrt(values[:MODES] * _BENDING / _MASS) / (2 * np.pi)
    by_frequency = (frequency / values[:MODES] / 2)[:, None] * bends.T[:MODES] ** 2
    gaps = values[:MODES, None] - values
    gaps[np.arange(MODES), np.arange(MODES)] = np.inf
    read = vectors[SENSORS] * np.sqrt((CELLS + 1) / 2)
    by_shape = (read / gaps[:, None]) @ bends.T * bends.T[:MODES, None]
    outputs = {"frequency": frequency, "shape": read.T[:MODES]}
    return outputs, {"stiffness": {"frequency": by_frequency, "shape": by_shape}}


_EXACT, _RANDOM = modes.function(TRUTH)[0], np.random.default_rng(0)
FREQUENCIES = _RANDOM.normal(_EXACT["frequency"], 0.005 * _EXACT["frequency"])
SHAPES = _RANDOM.normal(_EXACT["shape"], 0.02)


def model(frequencies: np.ndarray = FREQUENCIES, shapes: np.ndarray = SHAPES) -> None:
    prior = dist.MultivariateNormal(torch.zeros(CELLS, dtype=torch.float64), COVARIANCE)
    stiffness = pyro.deterministic("stiffness", pyro.sample("log_stiffness", prior).exp())
    predicted, measured = modes(stiffness), torch.tensor(frequencies)
    reading = dist.Normal(predicted["frequency"], 0.005 * measured)
    pyro.sample("frequency", reading.to_event(1), obs=measured)
    pyro.sample(
        "shape", dist.Normal(predicted["shape"], 0.02).to_event(2), obs=torch.tensor(shapes)
    )

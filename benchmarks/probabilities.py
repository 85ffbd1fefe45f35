"""The reference probabilities that are ours, by brute force and with no surrogate."""

import numpy as np
from scipy import stats

from bupdate.models import bracket, frame, lognormal


def of_bracket():
    """Deflection goes as load over modulus, which is lognormal. The rest is quadrature."""
    (load, load_sd), (modulus, modulus_sd) = lognormal(1e4, 0.2), lognormal(200, 0.15)
    thickness = stats.norm(*lognormal(10, 0.1))
    total = 0.0
    for ratio, ratio_weight in zip(*np.polynomial.legendre.leggauss(3)):
        for z, weight in zip(*np.polynomial.hermite_e.hermegauss(24)):
            h = np.exp(thickness.mean() + z * thickness.std())
            unit = bracket.deflection(1.0, 0.3 + 0.052 * ratio, 1.0, h)
            chance = stats.norm.sf(
                np.log(bracket.ALLOWED / unit), load - modulus, np.hypot(load_sd, modulus_sd)
            )
            total += chance * ratio_weight / 2 * weight / np.sqrt(2 * np.pi)
    return total


def of_frame(measured, runs=2**17):
    """Quasi-random stiffnesses in a box, with the lognormal load integrated exactly.

    Given the data, the box is the posterior's mean and seven standard deviations.
    """
    mean, sd = np.array(frame.REFERENCE_WITH_SHAPES.mean), np.array(frame.REFERENCE_WITH_SHAPES.sd)
    low, high = (mean - 7 * sd, mean + 7 * sd) if measured else (2.0, 20.0)
    stiffnesses = low + (high - low) * stats.qmc.Sobol(4, rng=0).random(runs)
    modes = np.array([frame.modes(k) for k in stiffnesses])
    frequencies, shapes = modes[..., 0], modes[..., 1:]
    drift = np.linalg.norm(shapes.sum(-1) * shapes[..., 0] / (2 * np.pi * frequencies) ** 2, axis=1)
    misfit = ((frequencies / frame.FREQUENCIES - 1) ** 2).sum(1) / 0.01**2
    misfit += ((shapes - frame._normalised(frame.SHAPES)) ** 2).sum((1, 2)) / 0.05**2
    return np.average(
        stats.norm.sf(np.log(0.05 / drift) / 0.3), weights=np.exp(-measured * misfit / 2)
    )


if __name__ == "__main__":
    print(f"frame: {of_frame(False):.4g} before the data, {of_frame(True):.4g} after")
    print(f"bracket: {of_bracket():.4g}")

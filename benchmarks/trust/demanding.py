"""Small families whose response is far from a polynomial over the prior, as real ones often are."""

import numpy as np

from benchmarks.trust.families import (
    _chain,
    _columns,
    between,
    gaussian,
    lognormal,
    truth_of,
    uniform,
)


def _recorded(priors, response, rng, share):
    """Measure a truth with noise that is a `share` of the record's root mean square.

    In half of the problems the noise level is unknown.
    """
    exact = response(truth_of(priors, rng))
    noise = share * np.sqrt(np.mean(exact**2))
    declared = lognormal(noise * between(rng, 0.5, 2), 0.8) if rng.random() < 0.5 else noise
    return gaussian(priors, response, rng.normal(exact, noise), declared)


def oscillating(rng):
    """A free vibration of 6 to 14 cycles, whose phase at the end is unknown under the prior."""
    time = np.linspace(0, rng.uniform(6, 14), rng.integers(80, 140))

    def response(x):
        frequency, damping, amplitude = _columns(x)
        phase = 2 * np.pi * frequency * time
        return amplitude * np.exp(-damping * phase) * np.sin(phase)

    spread = rng.uniform(0.15, 0.25)
    priors = [uniform(1 - spread, 1 + spread), lognormal(0.025, 0.5), lognormal(1, 0.3)]
    return _recorded(priors, response, rng, between(rng, 0.1, 0.2))


def moving_pulse(rng):
    """A tracer passes a well. The pulse is far shorter than the doubt about when it comes."""
    time = np.linspace(0.1, 2, rng.integers(80, 160))

    def response(x):
        speed, dispersion, mass = _columns(x)
        variance = 2 * dispersion * time
        return mass * np.exp(-((1 - speed * time) ** 2) / (2 * variance)) / np.sqrt(variance)

    priors = [uniform(0.7, 1.6), lognormal(between(rng, 0.002, 0.005), 0.3), lognormal(1, 0.3)]
    return _recorded(priors, response, rng, between(rng, 0.1, 0.2))


def point_source(rng):
    """The place, depth and strength of a buried heat source, from gauges on the surface."""
    east, north = rng.uniform(-1, 1, (2, rng.integers(8, 14)))

    def response(x):
        across, along, depth, strength = _columns(x)
        squared_distance = (east - across) ** 2 + (north - along) ** 2 + depth**2
        return strength * depth / squared_distance**1.5

    priors = [uniform(-0.8, 0.8), uniform(-0.8, 0.8), lognormal(0.45, 0.25), lognormal(1, 0.5)]
    return _recorded(priors, response, rng, between(rng, 0.04, 0.1))


def backbone(rng):
    """A moment that cracks, yields and then hardens: two corners that move past the readings."""
    curvature = np.linspace(0.1, 6, rng.integers(20, 40))

    def response(x):
        stiffness, cracking, cracked_ratio, strength, hardening = _columns(x)
        cracked = cracking + cracked_ratio * (stiffness * curvature - cracking)
        yielded = strength + hardening * curvature
        return np.minimum(np.minimum(stiffness * curvature, cracked), yielded)

    priors = [
        lognormal(1, 0.25),
        lognormal(0.7, 0.25),
        uniform(0.25, 0.55),
        lognormal(1.6, 0.12),
        uniform(0, 0.06),
    ]
    return _recorded(priors, response, rng, between(rng, 0.015, 0.04))


def label_switching(rng):
    """Creep by two Kelvin units with the same priors, so that either may be the faster."""
    time = np.geomspace(0.05, 20, rng.integers(14, 26))

    def response(x):
        first, first_time, second, second_time = _columns(x)
        return -first * np.expm1(-time / first_time) - second * np.expm1(-time / second_time)

    priors = [lognormal(1, 0.4), lognormal(1, rng.uniform(0.8, 1.2))] * 2
    return _recorded(priors, response, rng, between(rng, 0.01, 0.03))


def wrong_masses(rng):
    """Frequencies of a building whose masses are not the model's, with the noise far too small."""
    parts = int(rng.integers(2, 4))

    def frequencies(stiffness, masses):
        matrix = _chain(np.repeat(stiffness, 2, axis=-1)) / np.sqrt(np.outer(masses, masses))
        return np.sqrt(np.linalg.eigvalsh(matrix))

    priors = [uniform(0.4, 1.8)] * parts
    data = frequencies(truth_of(priors, rng), rng.lognormal(0, 0.2, 2 * parts))
    noise = between(rng, 0.002, 0.005) * data
    return gaussian(priors, lambda k: frequencies(k, np.ones(2 * parts)), data, noise)


DEMANDING = {
    family.__name__: family
    for family in (oscillating, moving_pulse, point_source, backbone, label_switching, wrong_masses)
}

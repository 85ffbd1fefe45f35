"""The problems that the benchmarks solve, by name."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bupdate.models import (
    Reference,
    bearing,
    bump,
    cantilever,
    coupon,
    frame,
    gauss,
    pier,
    shear_building,
    sine,
    tail,
    time_history,
)


@dataclass(frozen=True)
class Case:
    model: Callable
    reference: Reference
    args: tuple = ()


PROBLEMS = {
    "bump": Case(bump.model, bump.REFERENCE),
    "gauss2": Case(gauss.model, gauss.REFERENCE),
    "gauss10": Case(gauss.model, gauss.reference(10, 1e-5), (10, 1e-5)),
    "shear": Case(shear_building.model, shear_building.REFERENCE),
    "pier": Case(pier.model, pier.REFERENCE),
    "sine": Case(sine.model, sine.REFERENCE),
    "cantilever": Case(cantilever.model, cantilever.REFERENCE),
    "tail": Case(tail.model, tail.REFERENCE),
    "shear_gpvc": Case(shear_building.gpvc_form, shear_building.REFERENCE_GPVC_FORM),
    "history": Case(time_history.model, time_history.REFERENCE),
    "bearing": Case(bearing.model, bearing.REFERENCE),
    "frame4": Case(frame.model, frame.REFERENCE),
    "frame4_shapes": Case(frame.model, frame.REFERENCE_WITH_SHAPES, (True,)),
}


def coupon_case(path):
    strain, stress = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)
    return Case(coupon.model, coupon.REFERENCE, (strain, stress))

"""Holding an ensemble to fresh runs: they set its spread, and choose between surrogates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bupdate.core.numerics import HUGE, rms
from bupdate.core.points import Array, Points
from bupdate.learning.ensemble import Ensemble, Focus
from bupdate.learning.goals.goal import Goal
from bupdate.learning.loop import PLAUSIBLE

LEAST_CHECKS = 3
"""Points that were run where the answer lies, before the spread is believed."""
_LEAST_RECENT = 6  # runs, whose ratios set the spread
_HARMLESS = 0.02  # of the data's noise: a miss that is no surprise, however small the spread
_WILD = 30.0  # the same: beyond this, sizes count by their logarithms
_MOST_INFLATION = 30.0
_LOCATED = 3.0  # an error of the answer, below which a run is chosen where the answer lies
_LEAST_STATED = 0.001  # smaller errors are all the same to a reader


class Check(NamedTuple):
    """One run of one simulator, as it was predicted by a surrogate that had not seen it.

    Sizes are those of the errors in all its outputs together, in units of the data's noise.
    """

    miss: float
    spread: float
    """That of the members, before any inflation."""
    bears: bool
    """It bears on the answer. A miss elsewhere moves none."""
    on_target: bool
    """It was aimed at the answer, and the members had met there."""


def checks_of(ensemble: Ensemble, fresh: Points, goal: Goal, focus: Focus) -> list[Check]:
    """Compare fresh runs with an ensemble that was drawn without inflation.

    A run bears on the answer if it was aimed at it. So does any other that surprised the members
    by more than its outputs differ from those in `focus`, for such a miss may have hidden a mode.
    """
    emulation, purposes = ensemble.emulation, goal.task.runs.table.purposes_of(fresh)
    real = emulation.encode(fresh)
    misses = (real - emulation.mean(fresh.u)) * emulation.sensitivity
    offsets = (real - emulation.mean(focus.u)[:, None]) * emulation.sensitivity
    deviations, checks = ensemble.deviations(fresh.u), []
    for row, purpose in enumerate(purposes):
        aimed = purpose.reason in goal.aims
        on_target = aimed and purpose.error < _LOCATED
        for columns in emulation.calls:
            if (given := np.isfinite(real[row, columns])).any():
                miss = compressed_size(misses[row, columns][given])
                spread = np.median(compressed_size(deviations[:, row, columns][:, given]))
                distance = compressed_size(offsets[:, row, columns][:, given]).min()
                bears = aimed or bool(miss > max(distance, PLAUSIBLE * spread))
                checks.append(Check(float(miss), float(spread), bears, on_target))
    return checks


def compressed_size(errors: Array) -> Array:
    """Return the length along the last axis, drawn in so that no wild one decides."""
    lengths = np.linalg.norm(np.nan_to_num(errors, nan=HUGE).clip(-HUGE, HUGE), axis=-1)
    return _WILD * np.arcsinh(lengths / _WILD)


@dataclass(frozen=True)
class Calibration:
    """Each surrogate's checks on the latest fresh runs, which any start can make again."""

    least: int = LEAST_CHECKS
    """The runs on target that are needed."""
    checks: dict[str, list[Check]] = field(default_factory=dict)
    """Those that set the spread."""
    aimed: dict[str, list[Check]] = field(default_factory=dict)
    """The latest that were on target."""
    rounds: tuple[dict[str, list[Check]], ...] = ()
    """All those of the last two rounds."""
    overlooked: float = 1.0
    """The largest share of a tempered posterior that the latest sampled runs found unforeseen."""

    def after(self, fresh: dict[str, list[Check]]) -> Calibration:
        """Keep a round's checks, and as many earlier ones as make up the numbers."""
        checks, aimed = {}, {}
        for name, latest in fresh.items():
            bearing = [check for check in latest if check.bears]
            checks[name] = _latest(self.checks.get(name, []), bearing, _LEAST_RECENT)
            on_target = [check for check in latest if check.on_target]
            aimed[name] = _latest(self.aimed.get(name, []), on_target, self.least)
        return replace(self, checks=checks, aimed=aimed, rounds=(*self.rounds[-1:], fresh))

    def best(self, names: Sequence[str]) -> str:
        """Return the surrogate that missed the latest runs least, or the first if none is tried."""
        tried = [name for name in names if self.rounds and self.rounds[-1].get(name)]
        if len(tried) < 2:
            return (tried or names)[0]
        shared = [checks for checks in self.rounds if checks.keys() >= {*tried}]
        misses = np.array([[c.miss for checks in shared for c in checks[name]] for name in tried])
        # Being far better than usual at some runs, as on a plateau, makes up for nothing.
        usual = np.median(misses, axis=1).min() + _HARMLESS
        return tried[np.log(misses + usual).mean(axis=1).argmin()]

    def inflation(self, name: str) -> float:
        """Return the factor by which a surrogate's misses have exceeded its members' spread.

        It is a root mean square, for the few large misses at a corner are what move an answer.
        """
        checks = self.checks.get(name, ())
        ratios = [np.hypot(c.miss, _HARMLESS) / np.hypot(c.spread, _HARMLESS) for c in checks]
        return float(np.clip(rms(ratios), 1, _MOST_INFLATION)) if ratios else 1.0

    def suffices(self, name: str) -> bool:
        return len(self.aimed.get(name, [])) >= self.least

    def describe(self, name: str, where: str, what: str, unit: str = "") -> str:
        if not (checks := self.aimed.get(name, [])):
            return f"No fresh run {where} has checked the surrogate."
        missed = max(rms([check.miss for check in checks]), _LEAST_STATED)
        spread = max(rms([check.spread for check in checks]), _LEAST_STATED)
        return (
            f"In {len(checks)} fresh runs {where}, the surrogate missed {what} by about "
            f"{missed:.2g}{unit}. It had expected {spread:.2g}."
        )


def _latest(earlier: list[Check], fresh: list[Check], least: int) -> list[Check]:
    return [*earlier, *fresh][-max(least, len(fresh)) :]

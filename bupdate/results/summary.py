"""The evidence and the report: kept in a result's attributes, and read back from them."""

import json
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bupdate.core.errors import BupdateError
from bupdate.core.points import Array

FORMAT = 1


class Evidence(NamedTuple):
    """The log of the marginal likelihood, with the error of the surrogate and the sampler."""

    log: float
    log_se: float

    def __str__(self) -> str:
        return f"log evidence {self.log:.3f} +/- {self.log_se:.3f}"


@dataclass(frozen=True)
class Report:
    """What a result cost, and whether it can be trusted."""

    method: str
    calls: int
    """Every real execution of the expensive code, the one that inspects the model included."""
    rounds: int
    """Batches that were waited for. That one counts only if it could not join the first."""
    failures: int
    """Calls that failed, whether or not a retry made up for them."""
    converged: bool
    seconds: float
    messages: tuple[str, ...]
    simulator_seconds: float = 0.0
    """The part of `seconds` spent waiting for the expensive code."""
    fits: bool | None = None
    """Whether the model can explain the data, or None if that cannot be told."""
    surrogates: tuple[str, ...] = ()
    """What stood for the simulator in the default method. The last gave the answer."""

    def __str__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        failed = f" ({self.failures:,} failed)" if self.failures else ""
        rounds = "1 round" if self.rounds == 1 else f"{self.rounds:,} rounds"
        head = (
            f"{self.method}: {verdict} after {self.calls:,} runs{failed} in {rounds}; "
            f"{self.seconds:.1f} s, {self.simulator_seconds:.1f} s of it in the simulator"
        )
        if self.fits is not None:
            head += f"\nThe model {'fits' if self.fits else 'DOES NOT FIT'} the data."
        notes = [
            textwrap.fill(m, 79, initial_indent="- ", subsequent_indent="  ") for m in self.messages
        ]
        return "\n".join([head, *notes])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def heavy_tail_note(latent: Mapping[str, Array]) -> tuple[str, ...]:
    """Of (chains, draws, ...) values whose kurtosis leaves a standard deviation unsure by 5%."""
    heavy = []
    for name, values in latent.items():
        draws = np.concatenate(values)
        with np.errstate(all="ignore"):
            squares = (draws - draws.mean(axis=0)) ** 2
            kurtosis = (squares**2).mean(axis=0) / squares.mean(axis=0) ** 2
        if (kurtosis > max(20, 1 + 4 * len(draws) * 0.05**2)).any():
            heavy.append(name)
    if not heavy:
        return ()
    return (
        f"The posterior of {', '.join(heavy)} has so heavy a tail that these draws do not settle "
        "its standard deviation. Use quantiles, or ask for more draws.",
    )


def attributes(evidence: Evidence, report: Report, seed: int) -> dict[str, Any]:
    """Only numbers and strings, which is all that netCDF keeps."""
    return {
        "bupdate_format": FORMAT,
        "log_evidence": float(evidence.log),
        "log_evidence_se": float(evidence.log_se),
        "seed": str(seed),
        **vars(report),
        "converged": int(report.converged),
        "fits": -1 if report.fits is None else int(report.fits),
        "messages": json.dumps(report.messages),
        "surrogates": json.dumps(report.surrogates),
    }


def evidence(idata: Any) -> Evidence:
    """The log evidence of a result of `update`, fresh or read back from netCDF."""
    stored = read_attributes(idata)
    return Evidence(float(stored["log_evidence"]), float(stored["log_evidence_se"]))


def report(idata: Any) -> Report:
    """The cost and the verdict of a result of `update` or `predict`, fresh or read from netCDF."""
    stored = read_attributes(idata, forecast=True)
    return Report(
        str(stored["method"]),
        int(stored["calls"]),
        int(stored["rounds"]),
        int(stored["failures"]),
        bool(stored["converged"]),
        float(stored["seconds"]),
        tuple(json.loads(stored["messages"])),
        float(stored["simulator_seconds"]),
        {0: False, 1: True}.get(int(stored.get("fits", -1))),
        tuple(json.loads(stored.get("surrogates", "[]"))),
    )


def read_attributes(idata: Any, forecast: bool = False) -> dict[str, Any]:
    """Of a result of `update`, or, if that will do, of a `forecast`."""
    stored, other = (
        getattr(getattr(idata, g, None), "attrs", {}) for g in ("posterior", "predictions")
    )
    if "bupdate_format" not in stored and "bupdate_format" in other:
        if not forecast:
            raise BupdateError("This needs a result of bupdate.update, and was given a forecast.")
        stored = other
    if "bupdate_format" not in stored:
        raise BupdateError(
            f"This {type(idata).__name__} is not a result of bupdate.update. "
            "Open a saved one with arviz.from_netcdf(path)."
        )
    if stored["bupdate_format"] > FORMAT:
        raise BupdateError(
            f"This result has format {stored['bupdate_format']}, and this bupdate reads up to "
            f"{FORMAT}. Upgrade bupdate."
        )
    return stored

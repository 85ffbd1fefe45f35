"""The places where a model calls its simulators, and the runs that belong to each."""

from dataclasses import dataclass

import numpy as np

from bupdate.core.layout import Layout
from bupdate.core.points import Array
from bupdate.simulators.mark import Call


@dataclass(frozen=True, eq=False)
class CallSite:
    """One place in the model where a simulator is called."""

    name: str
    first: Call
    inputs: Layout
    """The arguments that vary. The rest are as in the first call."""
    columns: slice
    """Where its output stands among those of all the call sites."""
    constant: tuple[str, ...] = ()
    """Those inputs that differ only from one call site to the next."""

    def worked(self, outputs: Array) -> Array:
        """(n,) which runs gave all that is read."""
        return (np.isfinite(outputs) | self.first.spare).min(axis=1)

    def call(self, row: Array) -> Call:
        return self.first.replace({name: v[()] for name, v in self.inputs.split(row).items()})


@dataclass(frozen=True)
class SimulatorRuns:
    """Of one call site: (n, k) inputs, and (n, m) outputs that are NaN where it failed."""

    inputs: Array
    outputs: Array

    def __getitem__(self, rows: Array | slice) -> "SimulatorRuns":
        return SimulatorRuns(self.inputs[rows], self.outputs[rows])

    def __add__(self, other: "SimulatorRuns") -> "SimulatorRuns":
        """Without repeats, and without inputs that are not numbers and so were never run."""
        inputs = np.concatenate([self.inputs, other.inputs])
        rows = np.sort(np.unique(inputs, axis=0, return_index=True)[1])
        rows = rows[np.isfinite(inputs[rows]).all(axis=1)]
        return SimulatorRuns(inputs[rows], np.concatenate([self.outputs, other.outputs])[rows])


def pooled(runs: list[SimulatorRuns], group: list[int]) -> SimulatorRuns:
    """Of call sites that share an emulator."""
    return sum((runs[i] for i in group[1:]), runs[group[0]])

"""Holding each run's labels and units to those of the first run, and of the data."""

import warnings
from collections.abc import Collection

from bupdate.core.errors import ModelError
from bupdate.core.labelling import Labelling, is_numbering

_REORDERING = {"__getitem__", "flip", "roll", "gather", "index_select", "take", "unbind", "matmul"}
_REORDERING |= {"__get__", "t", "transpose", "permute", "sort", "sum", "mean"}
_OPENING = 40  # letters, by which a remark is known to have been made
_CONVERTING = {"mul", "div", "__mul__", "__rmul__", "__truediv__"}


class LabelCheck:
    def __init__(self) -> None:
        self._first: dict[str, Labelling] = {}
        self._data, self._uses = Labelling(), set[str]()
        self.remarks: list[str] = []
        """On what the model may have put right by itself."""

    def expect(self, data: Labelling, uses: Collection[str]) -> None:
        """`uses` are the torch functions to which the model gives the outputs."""
        self._data, self._uses = data, set(uses)
        for simulator in self._first:
            self._compare(simulator)

    def meet(self, simulator: str, labelling: Labelling) -> None:
        if (first := self._first.setdefault(simulator, labelling)) is labelling:
            self._compare(simulator)
        elif orders := first.other_order(labelling):
            self._object(
                f"The order of the outputs of {simulator!r} changes from run to run: {orders[0]}, "
                f"and then {orders[1]}. They are matched by position, so return them in one order, "
                "with .loc[labels]. If it is meant, return .to_numpy().",
                surely=not is_numbering(orders[0]),
            )
        elif first.units and labelling.units and first.units.keys() != labelling.units.keys():
            raise ModelError(
                f"The units of the outputs of {simulator!r} change from run to run: "
                f"{[*first.units]}, and then {[*labelling.units]}. Convert them with .to(unit)."
            )

    def _compare(self, simulator: str) -> None:
        if orders := self._data.other_order(self._first[simulator]):
            self._object(
                f"Simulator {simulator!r} labels its outputs {orders[1]}, and the data are "
                f"labelled {orders[0]}. They are matched by position, so give both one order, "
                "with .loc[labels] or .sel.",
                not (self._uses & _REORDERING or any(map(is_numbering, orders))),
            )
        if units := self._data.other_unit(self._first[simulator]):
            self._object(
                f"Simulator {simulator!r} gives its outputs in {units[1]}, and the data are in "
                f"{units[0]}. Units are dropped, so give both the same.",
                not (self._uses & _CONVERTING) and self._data.units[units[0]] is not None,
            )

    def _object(self, message: str, surely: bool) -> None:
        if surely:
            raise ModelError(message)
        remark = f"{message} Ignore this if the model has seen to it."
        if not any(own[:_OPENING] == remark[:_OPENING] for own in self.remarks):
            self.remarks.append(remark)
            warnings.warn(remark, stacklevel=1)

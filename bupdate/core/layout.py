"""Named arrays, laid side by side in the columns of one matrix."""

import math
from collections.abc import Mapping
from typing import Any


class Layout:
    """Where each of several named arrays stands in a row."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = {name: tuple(shape) for name, shape in shapes.items()}
        self.columns: dict[str, slice] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            self.columns[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)

    def split(self, rows: Any) -> dict[str, Any]:
        """(..., size) to arrays of shape (..., *shape) by name."""
        return {name: self.part(rows, name) for name in self.shapes}

    def part(self, rows: Any, name: str) -> Any:
        shape, columns = self.shapes[name], self.columns[name]
        values = rows[..., columns if shape else columns.start]
        return values.reshape((*rows.shape[:-1], *shape)) if len(shape) > 1 else values

    def width(self, name: str) -> int:
        return math.prod(self.shapes[name])

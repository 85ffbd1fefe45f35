"""A field's covariance is factorised once, and not each time that the model is executed."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

_LEAST_SIDE, _MOST_KEPT = 100, 4


@dataclass
class Factors:
    _kept: list[tuple[Tensor, Tensor, tuple[int, int]]] = field(default_factory=list)
    """Each matrix and its factor, with the counts of writes to them."""

    def of(self, matrix: Tensor, factorise: Callable[[], Tensor]) -> Tensor:
        with torch._C.DisableTorchFunction():
            varies = matrix.requires_grad or torch._C._functorch.is_batchedtensor(matrix)
            if plain := not (varies or matrix.is_inference() or matrix.shape[-1] < _LEAST_SIDE):
                for known, factor, writes in self._kept:
                    if writes == (known._version, factor._version) and _same(known, matrix):
                        return factor
        factor = factorise()
        if plain and not factor.is_inference():
            entry = matrix, factor, (matrix._version, factor._version)
            self._kept = [entry, *self._kept][:_MOST_KEPT]
        return factor


def _same(one: Tensor, other: Tensor) -> bool:
    alike = (one.shape, one.dtype) == (other.shape, other.dtype)
    shared = (one.data_ptr(), one.stride()) == (other.data_ptr(), other.stride())
    return alike and (shared or torch.equal(one, other))

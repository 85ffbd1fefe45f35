"""The emulator's acquisition function."""

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from bupdate.core.numerics import bounded, is_jump
from bupdate.learning.emulator.emulation import Emulation


class LikelihoodSpread(AcquisitionFunction):
    """The root mean square change that emulators' errors make to log L, over so many `draws`.

    A real run is `noisy`: it also differs by the nugget.
    """

    def __init__(
        self, emulation: Emulation, rng: np.random.Generator, draws: int = 6, noisy: bool = False
    ) -> None:
        super().__init__(emulation)
        self.rng, self.draws, self.noisy = rng, draws, noisy

    def forward(self, X: Tensor) -> Tensor:
        u, emulation = X[:, 0], self.model
        drawn = emulation.drawn(u.repeat_interleave(self.draws, 0), self.rng, self.noisy)
        change = bounded(drawn).view(-1, self.draws) - bounded(emulation.log_likelihood(u))[:, None]
        # Under a likelihood with hard edges, an error can turn a point on or off.
        return torch.where(is_jump(change), 1, change).square().mean(dim=1).sqrt()

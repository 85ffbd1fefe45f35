"""Training several small networks side by side, on all the runs at once.

The optimiser is SOAP (Vyas et al. 2024): Adam, in the principal axes of each layer's gradients.
A simulator is exact, and Adam by itself stalls long before the fit is.
"""

from collections.abc import Iterator

import numpy as np

from bupdate.core.points import Array

Layers = list[Array]
"""(members, inputs + 1, outputs) each, with the bias last. Single precision is twice as fast."""

_RATE, _WARM_UP = 0.035, 20
_MEMORY, _LONG_MEMORY = 0.95, 0.99  # of the gradient, and of its squares
_AXES_EVERY = 25  # steps
_DECAY = 0.02  # of the weights, for each unit of the rate
_KNEE = 0.03  # an error above this counts by its size and not its square, so no one run decides


def train(layers: Layers, x: Array, y: Array, weights: Array, steps: int) -> Layers:
    """To (n, d) inputs and (n, k) outputs, whose errors are multiplied by (members, n) weights."""
    layers = [layer.astype(np.float32) for layer in layers]
    x, y, weights = (values.astype(np.float32) for values in (x.T, y.T, weights[:, None]))
    optimisers = [_Soap(layer) for layer in layers]
    signals = [np.ones((*layer.shape[:2], x.shape[1]), np.float32) for layer in layers]
    signals[0][:, :-1] = x
    for step in range(steps):
        rate = _RATE * min((step + 1) / _WARM_UP, 1) * (1 - step / steps)
        slopes = [*_slopes(layers, signals, y, weights)][::-1]
        for layer, optimiser, slope in zip(layers, optimisers, slopes):
            layer -= rate * (optimiser.direction(slope, step) + _DECAY * layer)
    return layers


def _slopes(layers: Layers, signals: list[Array], y: Array, weights: Array) -> Iterator[Array]:
    """Of the loss, from the last layer to the first. `signals` hold what each layer is given."""
    bends = []
    for layer, given, following in zip(layers, signals, signals[1:]):
        half = layer.mT @ given / 2
        tanh = np.tanh(half)
        np.multiply(half, 1 + tanh, out=following[:, :-1])  # x sigmoid(x)
        bends.append((1 + tanh + following[:, :-1] * (1 - tanh)) / 2)
    errors = weights * (layers[-1].mT @ signals[-1] - y)
    pull = weights * errors / np.sqrt((errors**2).sum(axis=1, keepdims=True) + _KNEE**2)
    for layer, given in zip(layers[::-1], signals[::-1]):
        yield given @ pull.mT
        if bends:
            pull = (layer[:, :-1] @ pull) * bends.pop()


class _Soap:
    def __init__(self, layer: Array) -> None:
        self.momentum, self.squares = np.zeros_like(layer), np.zeros_like(layer)
        self.rows, self.columns = self.momentum @ layer.mT, layer.mT @ self.momentum

    def direction(self, slope: Array, step: int) -> Array:
        self.momentum += (1 - _MEMORY) * (slope - self.momentum)
        self.rows += (1 - _LONG_MEMORY) * (slope @ slope.mT - self.rows)
        self.columns += (1 - _LONG_MEMORY) * (slope.mT @ slope - self.columns)
        if step % _AXES_EVERY == 0 or step < _WARM_UP // 4:
            self.left, self.right = (np.linalg.eigh(own)[1] for own in (self.rows, self.columns))
        turned, momentum = (self.left.mT @ own @ self.right for own in (slope, self.momentum))
        self.squares += max(1 - _LONG_MEMORY, 1 / (step + 1)) * (turned**2 - self.squares)
        scaled = (momentum / (np.sqrt(self.squares) + 1e-8)).clip(-1, 1)
        return self.left @ scaled @ self.right.mT

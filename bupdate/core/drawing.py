"""Random numbers from torch that leave its own generator alone."""

from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_FILLING = {"normal_", "uniform_", "exponential_", "cauchy_", "geometric_", "log_normal_"}
_RANDOM = _FILLING | {"rand", "randn", "randint", "randperm", "normal", "bernoulli", "binomial"}
_RANDOM |= {"multinomial", "poisson", "_standard_gamma", "_sample_dirichlet"}
_LIKE = {"rand_like": torch.rand, "randn_like": torch.randn}


class Drawing(TorchFunctionMode):
    """Inside, this thread draws from a generator of its own, also under `torch.vmap`."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._generator = torch.Generator().manual_seed(seed)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs, own = getattr(func, "__name__", ""), kwargs or {}, self._generator
        if name == "clamp_":  # of a Gamma draw, for which vmap would loop, and warn
            return args[0].copy_(args[0].clamp(*args[1:], **kwargs))
        if name in _LIKE:
            return _LIKE[name](args[0].shape, generator=own, **{"dtype": args[0].dtype} | kwargs)
        if name in _FILLING and torch._C._are_functorch_transforms_active():
            # vmap fills only a tensor that is batched, as a random one is.
            args = (torch.rand(args[0].shape, generator=own), *args[1:])
        if name in _RANDOM and kwargs.get("generator") is None:
            kwargs = kwargs | {"generator": own}
        return func(*args, **kwargs)

"""Our own arithmetic runs on one thread: its matrices are small, so that is faster, and results do
not depend on the machine's cores. The user's simulators get their threads back."""

import threading
from collections.abc import Callable
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

from bupdate.core.host import restoring

Result = TypeVar("Result")

_lock = threading.Lock()
_computing: set[object] = set()
_shared_sizes: dict[str, int] = {}  # of BLAS, whose limit holds for the whole process


def on_one_thread(function: Callable[[], Result], pools: ThreadpoolController) -> Result:
    """Afterwards the limits are as they were, and so is torch's gradient mode."""
    token, gradients = object(), torch.is_grad_enabled()
    sizes = {pool.filepath: pool.num_threads for pool in pools.lib_controllers}

    def limited() -> Result:
        with _lock:
            for pool in pools.lib_controllers:
                if pool.user_api == "blas":
                    _shared_sizes.setdefault(pool.filepath, pool.num_threads)
                pool.set_num_threads(1)
            _computing.add(token)
        return function()

    def restore() -> None:
        with _lock:
            _computing.discard(token)
            for pool in pools.lib_controllers:
                if pool.user_api != "blas":
                    pool.set_num_threads(sizes[pool.filepath])
                elif not _computing and pool.filepath in _shared_sizes:
                    pool.set_num_threads(_shared_sizes[pool.filepath])
                    del _shared_sizes[pool.filepath]
        torch.set_grad_enabled(gradients)

    return restoring(limited, restore)

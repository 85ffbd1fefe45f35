"""Bayesian model updating of expensive simulators.

The names in `__init__.pyi` are the public interface, with `bupdate.models`. Every other module is
private. Names load on first use, so that workers, the command line and saved results need no torch.
"""

from lazy_loader import attach_stub as _attach_stub

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)

"""From an error inside a model to the user's own line, and what to do about it."""

import re
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path

_OURS = (str(Path(__file__).parents[1]), sysconfig.get_path("stdlib"), "<frozen")
_LIBRARIES = {"site-packages", "dist-packages"}

_REMEDIES = {
    r"torch.Size\(\) takes": "Give the data by keyword: pyro.sample(name, distribution, obs=data).",
    r"expected np.ndarray \(got Tensor": "It is a tensor already, so drop torch.from_numpy.",
    r"must all be instances of Number": (
        "A distribution's parameters must be numbers. Look for text or None among them."
    ),
    r"invalid data type 'str'|too many indices for tensor of dimension|has no attribute 'i?loc'": (
        "A simulator's DataFrame, named tuple or tuple of like parts arrives as one tensor. To "
        'use names, return a dict: {"name": values, ...}. Check the output\'s shape too.'
    ),
    r"'Tensor' object has no attribute|keyword argument '(axis|out)'|'dim' must be int": (
        "In a model, parameters and outputs are torch tensors, so use torch's functions on them. "
        "To use a simulator's outputs by name, have it return a dict, and not a DataFrame or a "
        "named tuple."
    ),
    r"'dict'|'tuple'": (
        "The simulator returns several parts, so take the one that you need, by its name or place."
    ),
    r"ndarray|Series|DataFrame|'?\blist\b'?|sequence|to be a boolean tensor": (
        "torch wants a tensor here. Convert the data with "
        "torch.tensor(numpy.asarray(data, dtype=float)), or with dtype=bool for a mask."
    ),
    r"must have the same dtype|expected scalar type": (
        "A model runs in double precision, but TorchScript and other threads make new tensors in "
        "single. Give those dtype=torch.float64."
    ),
    r"reinterpreted_batch_ndims": (
        "to_event(n) needs a distribution with n axes. Remove it for a single value."
    ),
    r"Shape mismatch inside plate": (
        "The plate's size must be that of the last axis. Or drop the plate, and use .to_event(1)."
    ),
    r"size of tensor|cannot be broadcast|shapes cannot be multiplied|invalid for input of size": (
        "The output and the data must have the same shape, with any repeats on the first axis. "
        "If the solver chooses its own steps, interpolate to the times of the data inside the "
        "simulator, with numpy.interp."
    ),
    r"Boolean value of Tensor|can be converted to Python scalars|cannot be converted to Scalar": (
        "That needs one number, and was given several. Use torch's functions, such as torch.exp "
        "and torch.where, in place of math's and of `if`."
    ),
    r"object is not callable|has no attribute 'batch_shape'": (
        "Take distributions from pyro.distributions, and not from torch.distributions. Wrap one "
        "of SciPy's in bupdate.from_scipy."
    ),
    r"missing \d required positional": "Give every argument: pyro.sample(name, distribution).",
}
_BY_KIND = {
    "_LinAlgError": "A covariance must be positive definite. Add noise to its diagonal.",
    "IndexError": "Check the index against the shape of what the simulator returns.",
    "KeyError": "Check the name against those of the table, or of the simulator's dict.",
}
_ESCAPES = {
    "__array__": "Use torch's function in place of NumPy's or SciPy's. If it has none, take that "
    "step inside the simulator, and pass it the parameters that the step needs.",
    "__bool__": "Use torch.where in place of `if`, `min` and `max`.",
    "__float__": "Use torch's functions in place of math's, and do not call float().",
    "item": "Pass the tensor itself: the simulator gets NumPy values in any case.",
    "numpy": "Pass the tensor itself: the simulator gets NumPy values in any case.",
}


def users_line(frames: Iterable[traceback.FrameSummary] | None = None) -> str:
    """The innermost of the frames, or of the current stack, that is not a library's."""
    own = [
        frame
        for frame in (traceback.extract_stack() if frames is None else frames)
        if not frame.filename.startswith(_OURS) and not _LIBRARIES & set(Path(frame.filename).parts)
    ]
    if not own:
        return "a line of the model"
    place = f"line {own[-1].lineno} of {Path(own[-1].filename).name}"
    return f"{place}, `{own[-1].line}`" if own[-1].line else place


def users_traceback(error: BaseException) -> str:
    """Without the frames of ours that lead to the user's code."""
    found = traceback.TracebackException.from_exception(error)
    while len(found.stack) > 1 and found.stack[0].filename.startswith(_OURS):
        del found.stack[0]
    return "".join(found.format())


def remedy(error: BaseException) -> str:
    return next((text for sign, text in _REMEDIES.items() if re.search(sign, str(error))), "")


def explain(error: BaseException) -> str:
    line = users_line(traceback.extract_tb(error.__traceback__))
    cause = str(error).strip()
    cause = cause.partition(", but expected one of")[0]
    kind = type(error).__name__
    advice = remedy(error) or _BY_KIND.get(kind, "")
    return f"The model raised {kind} at {line}: {cause:.400}\n{advice}".strip()


def explain_escape(operation: str) -> str:
    """Why the operation that is now under way stops a model from being batched."""
    fix = _ESCAPES.get(operation, "Keep the code around the simulator in torch.")
    if re.search(r"\.(as)?array\(\[", users_line()):
        fix = "Give the simulator a list, sim([a, b]), in place of np.array([a, b])."
    return (
        f"it takes a latent value out of torch, or branches on one, with `{operation.strip('_')}` "
        f"at {users_line()}. {fix}"
    )

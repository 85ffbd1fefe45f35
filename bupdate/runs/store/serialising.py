"""A run's inputs and output, as the store keeps them."""

import hashlib
import json
import sqlite3
from pathlib import PurePath
from typing import Any

import joblib
import numpy as np

from bupdate.core.errors import StoreError
from bupdate.core.outputs import Output, Parts, Shape, flattened, shape_of, size_of, structured
from bupdate.simulators.values import is_numeric

_INLINE_VALUES = 64  # larger arrays, such as a time grid, are kept once and referred to


def encode_inputs(arguments: dict[str, Any], arrays: dict[str, bytes]) -> dict[str, Any]:
    """As JSON, which keeps every digit. Large arrays go to `arrays`, by their digest."""

    def encode(name: str, value: Any) -> Any:
        if value is None or isinstance(value, str | PurePath):
            return value and str(value)
        if is_numeric(value) and np.size(value) <= _INLINE_VALUES:
            return np.asarray(value).tolist()
        if is_numeric(value):
            data = value.astype("<f8").tobytes()
            arrays[digest := hashlib.sha256(data).hexdigest()] = data
            return {"array": digest, "shape": list(value.shape)}
        try:
            return {"object": type(value).__name__, "digest": joblib.hash(value)}
        except Exception as error:
            raise StoreError(
                f"A store cannot tell whether argument {name!r} is the same as before: {error}. "
                "Pass numbers, arrays and strings."
            ) from error

    return {name: encode(name, value) for name, value in arguments.items()}


def decode_input(value: Any, db: sqlite3.Connection) -> Any:
    if isinstance(value, dict) and "array" in value:
        (data,) = db.execute(
            "SELECT data FROM arrays WHERE digest = ?", (value["array"],)
        ).fetchone()
        return np.frombuffer(data, "<f8").reshape(value["shape"])
    return np.array(value) if isinstance(value, list) else value


def key_of(simulator: str, inputs: dict[str, Any]) -> str:
    text = json.dumps([simulator, inputs], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def encode_output(output: Output | None) -> tuple[str | None, bytes | None]:
    """Its shape and its values."""
    if output is None:
        return None, None
    return json.dumps(_encode_shape(shape_of(output))), flattened(output).astype("<f8").tobytes()


def _encode_shape(shape: Shape) -> Any:
    if isinstance(shape, Parts):
        return {shape.kind: [[key, _encode_shape(part)] for key, part in shape.shapes.items()]}
    return shape


def _decode_shape(shape: Any) -> Shape:
    if isinstance(shape, dict):
        ((kind, parts),) = shape.items()
        return Parts(kind, {key: _decode_shape(part) for key, part in parts})
    return tuple(shape)


def decode_output(shape: str | None, data: bytes | None) -> Output | None:
    if shape is None or data is None:
        return None
    if len(data) != 8 * size_of(sizes := _decode_shape(json.loads(shape))):
        raise StoreError(f"The store is damaged: an output of shape {shape} has {len(data)} bytes.")
    return structured(np.frombuffer(data, "<f8").copy(), sizes)

"""Python values as JSON, and back.

A type that JSON lacks becomes an object with a single tag as its key, such as {"$tuple": [...]}.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from qcjax.errors import InputError


def encode(value: Any) -> Any:
    """A value as the lists, dicts, numbers and text that strict JSON can hold."""
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "biuf":
        value = np.asarray(value)
        return {"$array": [value.dtype.name, list(value.shape), encode(value.ravel().tolist())]}
    if isinstance(value, pd.Timestamp | np.datetime64):
        return {"$time": pd.Timestamp(value).isoformat()}
    if isinstance(value, pd.Interval):
        return {"$interval": encode([value.left, value.right, value.closed])}
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"$float": str(value)}
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        items = [encode(item) for item in value]
        return {"$tuple": items} if isinstance(value, tuple) else items
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: encode(item) for key, item in value.items()}
        return {"$pairs": [[encode(key), encode(item)] for key, item in value.items()]}
    if dataclasses.is_dataclass(value):
        return {"$object": [type(value).__name__, encode(fields_of(value))]}
    if isinstance(value, pd.DataFrame | pd.Series):
        return encode(value.to_numpy())
    raise InputError(
        f"A saved fit cannot hold {value!r}, a {type(value).__name__}. Use numbers or text."
    )


def fields_of(value: Any) -> dict[str, Any]:
    """A dataclass's fields by name. Unlike `dataclasses.asdict`, it leaves their values whole."""
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _object(name: str, fields: dict[str, Any], classes: Mapping[str, type]) -> Any:
    """An instance with these fields, made without calling its constructor."""
    if name not in classes:
        raise InputError(
            f"The fit uses the class {name!r}, which is not part of qcjax. Define it and load "
            f"the file with classes=[{name}]."
        )
    made = object.__new__(classes[name])
    # A field that was added after the file was written is missing from it. Such fields default to
    # None.
    fields = {f.name: None for f in dataclasses.fields(made) if f.default is None} | fields
    for field in dataclasses.fields(made):
        object.__setattr__(made, field.name, fields[field.name])
    return made


def decode(value: Any, classes: Mapping[str, type]) -> Any:
    """The inverse of `encode`. It makes objects only of `classes`, and runs no constructor."""
    if isinstance(value, list):
        return [decode(item, classes) for item in value]
    if not isinstance(value, dict):
        return value
    value = {key: decode(item, classes) for key, item in value.items()}
    match value:
        case {"$array": [dtype, shape, items]}:
            return np.array(items, np.dtype(dtype)).reshape(shape)
        case {"$time": text}:
            return pd.Timestamp(text)
        case {"$interval": parts}:
            return pd.Interval(*parts)
        case {"$float": text}:
            return float(text)
        case {"$tuple": items}:
            return tuple(items)
        case {"$pairs": pairs}:
            return dict(pairs)
        case {"$object": [name, fields]}:
            return _object(name, fields, classes)
    return value

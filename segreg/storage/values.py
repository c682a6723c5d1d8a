"""Python values as JSON and back, with types checked on the way in."""

import datetime
import math
import re
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.evaluation.arguments import ZONE, leaves
from segreg.runtime.jit import Array
from segreg.undocumented import zone_file

Kind = TypeVar("Kind")


def expect(value: Any, kind: type[Kind], optional: bool = False) -> Kind:
    """Return a value read from a file, if it has the right type."""
    if type(value) is not kind and not (optional and value is None):
        raise TypeError(f"{str(value)[:40]!r} should be of type {kind.__name__}")
    return value  # type: ignore[return-value]


def texts(value: Any) -> tuple[str, ...]:
    """Read a list of strings."""
    return tuple(expect(text, str) for text in expect(value, list))


def from_array(values: Any) -> Any:
    """Write numbers as nested lists, with null for NaN."""
    array = np.asarray(values)
    return np.where(np.isnan(array), None, array).tolist()  # type: ignore[call-overload]


def to_array(value: Any, shape: tuple[int, ...], dtype: type = float, gaps: bool = False) -> Array:
    """Read numbers of a known shape; null is NaN, and is allowed only with `gaps`."""
    array = np.array(value, float)
    if array.shape != shape and (array.size or math.prod(shape)):
        raise ValueError(f"an array has the shape {array.shape} instead of {shape}")
    if np.isinf(array).any() or (np.isnan(array).any() and not gaps):
        raise ValueError("an array has numbers missing")
    if dtype is not float and not np.array_equal(array, array.clip(-(2**53), 2**53).astype(dtype)):
        raise ValueError("an array should hold whole numbers")
    return array.reshape(shape).astype(dtype)


def from_zone(zone: Any) -> str | int | None:
    """Write a time zone as its IANA name, or as seconds east of UTC."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    name = name or zone_file(zone).rpartition("zoneinfo/")[2]
    if name and not name.startswith("/"):
        return str(name)
    if (offset := zone.utcoffset(None)) is None:
        raise SegregError(f"The time zone {zone} has no name to save. Use one like 'Europe/Paris'.")
    return int(offset.total_seconds())


def to_zone(value: Any) -> Any:
    """Read a time zone."""
    if value is None or type(value) is int:
        return None if value is None else datetime.timezone(datetime.timedelta(seconds=value))
    if not re.fullmatch(ZONE, value):
        raise ValueError("a time zone has an invalid name")
    return pd.DatetimeTZDtype(tz=value).tz


def from_value(value: Any) -> Any:
    """Write a level, a constant or a transform's state. What JSON lacks is a one-key object."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Series([value]).iloc[0]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, list | tuple | range):
        return [from_value(item) for item in value]
    if isinstance(value, set | frozenset):
        return {"set": [from_value(item) for item in sorted(value, key=repr)]}
    if isinstance(value, dict):  # As pairs, since JSON would turn poly's integer keys into text.
        return {"dict": [[from_value(key), from_value(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufUO":
        return {"array": from_value(value.tolist())}
    if isinstance(value, datetime.datetime):
        return {"time": [value.isoformat(), from_zone(value.tzinfo)]}
    if isinstance(value, datetime.timedelta):
        return {"duration": pd.Timedelta(value).isoformat()}
    raise TypeError(f"a {type(value).__name__} cannot be saved")


def to_value(value: Any) -> Any:
    """Read what `from_value` wrote."""
    match value:
        case list():
            return [to_value(item) for item in value]
        case {"float": "nan" | "inf" | "-inf" as text}:
            return float(text)
        case {"dict": list(pairs)}:
            return {to_value(key): to_value(item) for key, item in pairs}
        case {"array": items}:
            items = to_value(items)  # In an array of text, each would be as long as the longest.
            long = any(isinstance(item, str) and len(item) > 100 for item in leaves(items))
            return np.array(items, object if long else None)
        case {"set": list(items)}:
            return set(to_value(items))
        case {"time": [str(text), zone]}:
            return (
                pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(to_zone(zone))
            )
        case {"duration": str(text)}:
            return pd.Timedelta(text)
        case dict():
            raise ValueError("a value is of an unknown kind")
    return value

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
NUMPY_TYPES = r"bool|u?int(8|16|32|64)|float(16|32|64)|(datetime|timedelta)64\[[A-Za-z]{1,2}\]"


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
    is_numpy = isinstance(value, np.generic | np.ndarray)
    if is_numpy and re.fullmatch(NUMPY_TYPES, value.dtype.name):
        numbers = np.asarray(value).astype(np.int64) if value.dtype.kind in "mM" else value
        return {"numpy": [value.dtype.name, from_value(numbers.tolist())]}
    if isinstance(value, np.str_):
        value = str(value)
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
    if isinstance(value, np.ndarray) and value.dtype.kind in "UO":
        return {"array": from_value(value.tolist())}
    if isinstance(value, datetime.datetime):
        return {"time": [value.isoformat(), from_zone(value.tzinfo), pd.Timestamp(value).unit]}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"duration": pd.Timedelta(value).isoformat(), "unit": pd.Timedelta(value).unit}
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
        case {"numpy": [str(kind), items]} if re.fullmatch(NUMPY_TYPES, kind):
            held = np.int64 if np.dtype(kind).kind in "mM" else kind
            return np.array(to_value(items), held).astype(kind)[()]
        case {"time": [str(text), zone, unit]}:
            time = pd.Timestamp(text).as_unit(unit)
            return time if zone is None else time.tz_convert(to_zone(zone))
        case {"date": str(text)}:
            return datetime.date.fromisoformat(text)
        case {"duration": str(text), "unit": unit}:
            return pd.Timedelta(text).as_unit(unit)
        case dict():
            raise ValueError("a value is of an unknown kind")
    return value

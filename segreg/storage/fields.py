"""Declare a saved field once, with its type and shape, for both writing and reading."""

import datetime
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from segreg.core.jit import Array
from segreg.core.undocumented import zone_file
from segreg.errors import SegregError
from segreg.formula.interpreter import ZONE, leaves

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


INFINITE = {"float": "inf"}


class Codec(NamedTuple):
    """How one attribute is written, and read back given the sizes that its shape names."""

    write: Callable[[Any], Any]
    read: Callable[[Any, Mapping[str, int]], Any]
    key: str | None = None
    """Its name in the file, if that is not the attribute's."""


Fields = Mapping[str, Codec]


def write_fields(owner: Any, fields: Fields) -> dict[str, Any]:
    return {codec.key or name: codec.write(getattr(owner, name)) for name, codec in fields.items()}


def read_fields(content: Mapping[str, Any], fields: Fields, **sizes: int) -> dict[str, Any]:
    """Return the checked values by attribute, ready for the owner's constructor."""
    return {name: codec.read(content[codec.key or name], sizes) for name, codec in fields.items()}


def numbers(*shape: str | int | None, dtype: type = float, gaps: bool = False) -> Codec:
    """Declare an array. A length is a number, the name of a size, or None for any first one."""

    def read(value: Any, sizes: Mapping[str, int]) -> Any:
        lengths = (
            len(value) if n is None else sizes[n] if isinstance(n, str) else n for n in shape
        )
        array = to_array(value, tuple(lengths), dtype, gaps)
        return array if shape else array.item()

    def write(value: Any) -> Any:
        array: Any = np.asarray(value, int if dtype is bool else dtype)
        return from_array(np.where(np.isinf(array), np.nan, array) if gaps else array)

    return Codec(write, read)


def converted(codec: Codec, to_file: Callable[[Any], Any], back: Callable[[Any], Any]) -> Codec:
    """Declare a value that the file holds in another form."""
    return Codec(lambda v: codec.write(to_file(v)), lambda v, sizes: back(codec.read(v, sizes)))


def number_tuple(length: str | int | None, dtype: type = float) -> Codec:
    return converted(numbers(length, dtype=dtype), np.array, lambda array: tuple(array.tolist()))


def plain(kind: type) -> Codec:
    """Declare a value that JSON holds as it is."""
    return Codec(kind, lambda value, _: expect(value, kind))


def one_of(choices: tuple[Any, ...]) -> Codec:
    return Codec(lambda value: value, lambda value, _: choices[choices.index(value)])


def optional(codec: Codec) -> Codec:
    return Codec(
        lambda value: None if value is None else codec.write(value),
        lambda value, sizes: None if value is None else codec.read(value, sizes),
    )


def keyed(key: str, codec: Codec) -> Codec:
    return codec._replace(key=key)


def record(kind: Callable[..., Any], fields: Fields) -> Codec:
    """Declare an object that is made of its own fields alone."""
    return Codec(
        lambda value: write_fields(value, fields),
        lambda value, sizes: kind(**read_fields(value, fields, **sizes)),
    )


def sparse_matrix(rows: str, columns: str) -> Codec:
    def write(matrix: Any) -> dict[str, Any]:
        entries = matrix.tocoo()
        at = {"row": entries.row.tolist(), "column": entries.col.tolist()}
        return at | {"value": entries.data.tolist()}

    def read(value: Any, sizes: Mapping[str, int]) -> sparse.csr_array:
        size = (len(value["value"]),)
        at = to_array(value["row"], size, np.intp), to_array(value["column"], size, np.intp)
        return sparse.csr_array((to_array(value["value"], size), at), (sizes[rows], sizes[columns]))

    return Codec(write, read)


BOOL, INT, TEXT = plain(bool), plain(int), plain(str)
TEXTS = Codec(list, lambda value, _: texts(value))
STATISTIC = Codec(  # It may be NaN, or infinite as is the log-likelihood of an exact fit.
    lambda value: INFINITE if value == math.inf else from_array(value),
    lambda value, _: math.inf if value == INFINITE else float(to_array(value, (), gaps=True)),
)
TEXT_BY_PIECE = Codec(
    lambda notes: [[piece, note] for piece, note in notes.items()],
    lambda pairs, _: {expect(piece, int): expect(note, str) for piece, note in pairs},
)

"""Declare a saved field once, with its type and shape, for both writing and reading."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from segreg.storage.values import expect, from_array, texts, to_array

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

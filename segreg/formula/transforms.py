"""The functions that a formula may call, and the forms and types of their values."""

import builtins
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from segreg.core import undocumented
from segreg.core.jit import Array
from segreg.core.undocumented import unwrapped
from segreg.errors import SegregError
from segreg.formula.columns import Kind, Level, kind_of, level_of, plain, to_numbers, whole_numbers
from segreg.formula.lag import lag
from segreg.formula.syntax import MODULES
from segreg.formula.terms import MAX_COLUMNS, TOO_WIDE

SPLINES = ("bs", "cr", "cc", "cs")
WIDE = (*SPLINES, "poly", "hashed")
"""Transforms whose arguments set how many columns they make."""
SCALERS = ("center", "scale", "standardize")
CLASSES = ("Treatment", "Sum", "Helmert", "Diff", "Poly", "float", "int", "bool", "str")
VALUES = (*MODULES, *CLASSES)
"""Names that mean something without being called."""
AGGREGATE = "aggregate"
"""The key of a call's state that holds its one value, such as a mean."""


@dataclass(frozen=True, eq=False)
class Categorised:
    """What `C(...)` returns."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True
    complete: bool = False
    """Each of `levels` makes a column, whether or not it occurs."""


def _categorise(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Categorised:
    return Categorised(data, contrasts, levels, spans_intercept)


def _hashed(
    data: Any, levels: int, contrasts: Any = None, *, spans_intercept: bool = False, **options: Any
) -> Categorised:
    buckets = TRANSFORMS["hashed"](data, levels, **options) if len(data) else []  # type: ignore[operator]
    codes = np.asarray(unwrapped(buckets), int)
    return Categorised(codes, contrasts, range(int(levels)), spans_intercept, complete=True)


FUNCTIONS: dict[str, Any] = {
    **vars(builtins),
    **TRANSFORMS,
    "C": _categorise,
    "hashed": _hashed,
    "lag": lag,
    "exp10": lambda x: np.power(10.0, x),  # formulaic's is x to the tenth.
    "sqrt": np.sqrt,
    "pd": pd,
}


def transform_name(function: Any) -> str | None:
    """Return the name of a spline, polynomial or scaler."""
    return next((name for name in (*WIDE, *SCALERS) if FUNCTIONS[name] is function), None)


@cache
def parameters_of(function: Callable[..., Any]) -> list[str]:
    """Return the names of a transform's parameters; the first is the data."""
    return list(inspect.signature(function).parameters)


def name_arguments(name: str, args: list[Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return a transform's arguments after the data, all by name."""
    return dict(zip(parameters_of(FUNCTIONS[name])[1:], args, strict=False)) | dict(options)


def check_width(name: str, arguments: Mapping[str, Any]) -> None:
    """Refuse arguments that ask for too many columns, before any is made."""
    for key in ("df", "degree", "levels", "knots"):
        value = arguments.get(key, 0)
        size = np.size(value) if key == "knots" else value
        if isinstance(size, int | float | np.number) and not size <= MAX_COLUMNS:
            raise SegregError(f"{name}(...) asks for {key}={size}; {TOO_WIDE}")


def with_defaults(function: Callable[..., Any], args: list[Any], options: dict[str, Any]) -> Any:
    """Check a wide transform's arguments, and let `bs` extend past its training range, as in R."""
    name = transform_name(function)
    if name in WIDE:
        arguments = name_arguments(name, args, options)
        check_width(name, arguments)
        if name == "bs" and "extrapolation" not in arguments:
            return options | {"extrapolation": "extend"}
    return options


@dataclass(frozen=True, eq=False)
class Block:
    """The value of a factor with several numeric columns."""

    columns: dict[Any, Array]
    metadata: Any


Value: TypeAlias = pd.Series | Categorised | Block


def as_value(result: Any, name: str, length: int) -> Value:
    """Bring whatever an expression returned to one of the forms."""
    if isinstance(result, Categorised):
        return replace(result, data=_column(result.data, name, length))
    if isinstance(result, dict) or getattr(result, "ndim", 1) == 2:
        several = undocumented.named_columns(result)
        columns = {key: to_numbers(_column(v, name, length)) for key, v in several.items()}
        return Block(columns, undocumented.metadata_of(result))
    return _column(result, name, length)


def _column(values: Any, name: str, length: int) -> pd.Series:
    values = undocumented.unwrapped(values)
    if not pd.api.types.is_list_like(values):
        values = [values] * length
    if len(values) != length:
        raise SegregError(
            f"{name} gives {len(values):,} values for {length:,} rows. "
            "It must give one for each row."
        )
    # pandas would match by label what comes back in another order, as from a groupby.
    if isinstance(values, pd.Series) and not values.index.is_monotonic_increasing:
        in_order = values.sort_index()
        values = in_order if in_order.index.equals(pd.RangeIndex(length)) else values
    return plain(values, name)


def take(values: Any, rows: Array) -> Any:
    """Return some rows of a value, or of a column or matrix of the data."""
    if isinstance(values, Categorised):
        return replace(values, data=take(values.data, rows))
    if isinstance(values, Block):
        return replace(values, columns={key: v[rows] for key, v in values.columns.items()})
    return (
        values[rows] if isinstance(values, np.ndarray) else values.take(rows).reset_index(drop=True)
    )


def agree(one: Value, other: Value) -> bool:
    """Tell whether two values of the same rows are equal but for rounding."""
    if isinstance(one, Block) and isinstance(other, Block):
        return one.columns.keys() == other.columns.keys() and all(
            agree(pd.Series(one.columns[key]), pd.Series(column))
            for key, column in other.columns.items()
        )
    one, other = (v.data if isinstance(v, Categorised) else v for v in (one, other))
    if not isinstance(one, pd.Series) or not isinstance(other, pd.Series):
        return False
    if "category" in (kind_of(one).name, kind_of(other).name):
        return list(map(str, one)) == list(map(str, other))
    expected, tolerance = to_numbers(other), 1e-5 if other.dtype == np.float32 else 1e-9
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    return bool(np.allclose(to_numbers(one), expected, tolerance, tolerance * size, True))


def learn_levels(value: Categorised, keep: Array) -> tuple[Level, ...]:
    """List the levels in the rows kept: in the order given or declared, otherwise sorted."""
    column = value.data[keep]
    present = _as_levels(column.dropna().unique())
    declared = value.levels
    if declared is None and isinstance(column.dtype, pd.CategoricalDtype):
        declared = column.dtype.categories
    if declared is None:
        return tuple(sorted(set(present), key=lambda level: (isinstance(level, str), level)))
    declared = list(declared)
    used = set(
        map(level_of, declared) if value.complete or _scores(value) == len(declared) else present
    )
    return tuple(dict.fromkeys(level for level in map(level_of, declared) if level in used))


def _as_levels(distinct: Any) -> list[Level]:
    if isinstance(distinct.dtype, np.dtype) and distinct.dtype.kind in "iu":
        return distinct.tolist()
    return [value if type(value) is str else level_of(value) for value in distinct]


def _scores(value: Categorised) -> int | None:
    """Count the levels that contrasts were written out for, if they were."""
    given = value.contrasts
    if isinstance(given, dict):
        return len(next(iter(given.values()), ()))
    for written in (given, getattr(given, "scores", None), getattr(given, "contrasts", None)):
        if isinstance(written, list | tuple | np.ndarray):
            return len(written)
    return None


def level_codes(column: pd.Series, levels: tuple[Level, ...], name: str, rows: Array) -> Array:
    """Return each row's position in `levels`; only `rows` need to have one."""
    codes, distinct = pd.factorize(column)
    position = {level: at for at, level in enumerate(levels)}
    found = np.array([position.get(level, -1) for level in _as_levels(distinct)] + [-1])[codes]
    unseen = np.flatnonzero((found < 0) & (codes >= 0) & rows)
    if len(unseen):
        shown = ", ".join(map(repr, levels[:8])) + (", ..." if len(levels) > 8 else "")
        raise SegregError(
            f"{name!r} has the level {level_of(column.iloc[unseen[0]])!r}, which is not among the "
            f"model's levels ({shown}). Recode those rows, or set them to missing."
        )
    return found


UNITS = ("s", "ms", "us", "ns")
FORMS = {
    "number": ("integer", "float32", "float64"),
    "boolean": ("boolean",),
    "date": UNITS,
    "duration": UNITS,
    "category": ("text", "ordered", "unordered"),
}


def learn_kind(column: pd.Series, in_expression: bool) -> Kind:
    """Record a column's type. Only an expression can tell categories from text."""
    kind = kind_of(column)
    if isinstance(column.dtype, pd.CategoricalDtype) and in_expression:
        form = "ordered" if column.dtype.ordered else "unordered"
        return replace(kind, form=form, categories=tuple(column.dtype.categories))
    if kind.name in ("date", "duration"):
        return replace(kind, form=column.array.unit)
    return replace(
        kind, form=column.dtype.name if column.dtype.kind == "f" else FORMS[kind.name][0]
    )


def is_integer(value: object) -> bool:
    """Tell whether a value is an integer, or a column or array of them."""
    if isinstance(value, pd.Series) and value.dtype == object:
        return kind_of(value).name == "number"
    return type(value) is int or getattr(getattr(value, "dtype", None), "kind", "") in ("i", "u")


def as_floats(column: pd.Series) -> pd.Series:
    """Return a column of numbers in double precision."""
    return pd.Series(to_numbers(column), column.index, copy=True)


def as_trained(column: pd.Series, kind: Kind, name: str, by_position: bool) -> pd.Series:
    """Return a copy of a column that `conform` has returned, in its form in training.

    Integers get 64 bits, so that small ones do not overflow. Those that were integers and now have
    fractions stay floats. If categories count `by_position`, an unknown one is an error.
    """
    if kind.form == "integer":
        return _integers(column)
    if kind.form.startswith("float"):
        return as_floats(column).astype(kind.form)
    if kind.form in UNITS:
        return column.dt.as_unit(kind.form).copy()
    if kind.form == "text" and isinstance(column.dtype, pd.CategoricalDtype):
        return column.astype(object)
    if not kind.form.endswith("ordered"):
        return column.copy()
    known = {level_of(category): category for category in kind.categories}
    if kind.form == "unordered" and not by_position:
        known |= {level_of(v): v for v in column.dropna().unique() if level_of(v) not in known}
    codes = level_codes(column, tuple(known), name, np.ones(len(column), bool))
    categories = pd.Index(list(known.values()), tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(codes, categories, kind.form == "ordered"))


def _integers(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "f":
        small = column.dtype != object and column.dtype.itemsize < 8
        return column.astype("Int64" if column.hasnans else np.int64) if small else column.copy()
    values = to_numbers(column)
    present = ~np.isnan(values)
    if not is_whole(values[present]).all():
        return as_floats(column)
    return whole_numbers(list(map(int, values[present].tolist())), present)


def is_whole(values: Array) -> Array:
    """Tell which floats are integers."""
    return np.isfinite(values) & (values == np.floor(values))

"""Give a column the exact type that it had in training, which is what an expression sees."""

from dataclasses import replace

import numpy as np
import pandas as pd

from segreg.formula.data.columns import Kind, kind_of, level_of, to_numbers, whole_numbers
from segreg.formula.encoding.levels import level_codes
from segreg.runtime.jit import Array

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

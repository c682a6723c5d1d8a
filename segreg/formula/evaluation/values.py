"""The three forms that the value of an expression can take."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from segreg import undocumented
from segreg.errors import SegregError
from segreg.formula.data.columns import kind_of, plain, to_numbers
from segreg.formula.evaluation.transforms import Categorised
from segreg.runtime.jit import Array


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

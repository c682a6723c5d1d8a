"""An xarray Dataset as a frame with a row for each cell, and results back on its grid."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.parser.terms import parse_formula


def is_xarray(data: object) -> bool:
    """Tell whether this is a Dataset or a DataArray, without importing xarray."""
    return type(data).__module__.startswith("xarray.") and hasattr(data, "dims")


def _as_dataset(data: Any) -> Any:
    return data if hasattr(data, "data_vars") else data.to_dataset(name=data.name or "values")


def named_in(data: Any, formula: str) -> list[str]:
    """List the variables that a formula reads; a '.' among terms stands for all data variables."""
    data = _as_dataset(data)
    known = tuple(map(str, dict.fromkeys((*data.variables, *data.dims))))
    parsed = parse_formula(formula, known, tuple(map(str, data.data_vars)))
    return [name for expression in parsed.expressions for name in expression.columns.values()]


def _by_cell(variable: Any, sizes: dict[Any, int]) -> Any:
    """Return a value for each cell. Categories keep their order, and dates their time zone."""
    if isinstance(variable.dtype, np.dtype):
        return variable.set_dims(sizes).to_numpy().ravel()
    import xarray

    positions = xarray.Variable(variable.dims, np.arange(variable.size))
    return pd.array(variable.data, variable.dtype).take(_by_cell(positions, sizes))


def to_frame(data: Any, names: Iterable[str]) -> tuple[pd.DataFrame, Any]:
    """Return some variables as columns, and a DataArray of the grid that they span.

    Dimensions that none of them has are left out, since they would repeat every row.
    """
    data, wanted = _as_dataset(data), set(names)
    keys = [key for key in dict.fromkeys((*data.variables, *data.dims)) if str(key) in wanted]
    keys = sorted(keys or data.data_vars, key=lambda key: -data[key].ndim)
    used = {dim for key in keys for dim in data[key].dims}
    # Coordinates alone do not say in which order the grid's dimensions come.
    leading = [key for key in keys if data[key].ndim > 1] + [*data.data_vars, *keys]
    sizes = {dim: data.sizes[dim] for key in leading for dim in data[key].dims if dim in used}
    columns = {str(key): _by_cell(data[key].variable, sizes) for key in keys}
    import xarray

    coords = {key: value for key, value in data.coords.items() if set(value.dims) <= set(sizes)}
    grid = xarray.DataArray(np.broadcast_to(0, tuple(sizes.values())), coords, list(sizes))
    levels = [data.get_index(dim) for dim in sizes]
    index = (
        pd.MultiIndex.from_product(levels, names=list(sizes))
        if len(levels) > 1
        else (levels or [pd.RangeIndex(1)])[0]
    )
    for key in set(keys) & set(sizes):  # An index keeps a time zone, or categories.
        columns[str(key)] = index.get_level_values(key).array
    return pd.DataFrame(columns, index), grid


def on_rows(values: Any, grid: Any) -> Any:
    """Return weights or groups by row, if they are a DataArray."""
    if not is_xarray(values):
        return values
    if others := [str(dim) for dim in values.dims if dim not in grid.dims]:
        raise SegregError(
            f"The weights, groups or times have the dimension {others[0]!r}, which the formula's "
            "variables lack. Select one value of it, or take a mean over it."
        )
    try:
        return _by_cell(values.reindex_like(grid).variable, dict(grid.sizes))
    except ValueError as error:
        raise SegregError(
            f"The weights, groups or times do not match the grid ({error}). Align them with it."
        ) from None


def on_grid(values: pd.Series | pd.DataFrame, grid: Any) -> Any:
    """Return a value for each row as a DataArray, or several as a Dataset."""
    import xarray

    if isinstance(values, pd.DataFrame):
        return xarray.Dataset({name: on_grid(column, grid) for name, column in values.items()})
    return xarray.DataArray(
        values.to_numpy().reshape(grid.shape), grid.coords, grid.dims, values.name
    )

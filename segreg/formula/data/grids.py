"""An xarray Dataset as a frame with a row for each cell, and results back on its grid."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd


def is_xarray(data: object) -> bool:
    """Tell whether this is a Dataset or a DataArray, without importing xarray."""
    return type(data).__module__.startswith("xarray.") and hasattr(data, "dims")


def _as_dataset(data: Any) -> Any:
    return data if hasattr(data, "data_vars") else data.to_dataset(name=data.name or "values")


def named_in(data: Any, texts: Iterable[Any]) -> list[str]:
    """List the variables that some texts name; a '.' among terms stands for all data variables."""
    data, text = _as_dataset(data), " ".join(t for t in texts if isinstance(t, str))
    dotted = re.search(r"(?<![\w.)\]])\.(?!\w)", text)
    return [
        str(name)
        for name in (*data.variables, *data.dims)
        if re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w(])", text)
        or (dotted and name in data.data_vars)
    ]


def to_frame(data: Any, names: Iterable[str]) -> tuple[pd.DataFrame, Any]:
    """Return some variables as columns, and a DataArray of the grid that they span.

    Dimensions that none of them has are left out, since they would repeat every row.
    """
    data, wanted = _as_dataset(data), set(names)
    keys = [key for key in dict.fromkeys((*data.variables, *data.dims)) if str(key) in wanted]
    keys = sorted(keys or data.data_vars, key=lambda key: -data[key].ndim)
    sizes = {dim: data.sizes[dim] for key in keys for dim in data[key].dims}
    columns = {str(key): data[key].variable.set_dims(sizes).to_numpy().ravel() for key in keys}
    import xarray

    coords = {key: value for key, value in data.coords.items() if set(value.dims) <= set(sizes)}
    grid = xarray.DataArray(data[keys[0]].variable.set_dims(sizes), coords) if keys else None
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
    return (
        values.reindex_like(grid).broadcast_like(grid).transpose(*grid.dims).to_numpy().ravel()
        if is_xarray(values)
        else values
    )


def on_grid(values: pd.Series | pd.DataFrame, grid: Any) -> Any:
    """Return a value for each row as a DataArray, or several as a Dataset."""
    import xarray

    if isinstance(values, pd.DataFrame):
        return xarray.Dataset({name: on_grid(column, grid) for name, column in values.items()})
    return xarray.DataArray(
        values.to_numpy().reshape(grid.shape), grid.coords, grid.dims, values.name
    )

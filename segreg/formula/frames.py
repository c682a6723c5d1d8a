"""Read columns from pandas, Polars, Arrow, xarray or a dict, without touching the others."""

import difflib
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.columns import first_present, is_date, plain
from segreg.formula.shapes import PARTS, Reference, centroids, shape_columns
from segreg.formula.terms import parse_formula


def _library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def is_dask(data: object) -> bool:
    """Tell whether this is a Dask DataFrame, without importing Dask."""
    return _library(data).startswith("dask") and hasattr(data, "columns")


def no_rows(data: Any) -> pd.DataFrame:
    """Return an empty pandas frame with a Dask frame's columns, without computing anything."""
    # Dask is optional.
    from dask.dataframe.utils import make_meta  # type: ignore[attr-defined]

    return make_meta(data)


def dummy_rows(data: Any) -> pd.DataFrame:
    """Return made-up rows of a Dask frame's types."""
    from dask.dataframe.utils import meta_nonempty  # type: ignore[attr-defined]

    return meta_nonempty(no_rows(data))


class Frame:
    """A read-only view of the caller's table."""

    def __init__(self, data: Any, reference: Reference | None = None) -> None:
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        levels: list[str] = []
        if isinstance(data, pd.DataFrame):
            self.index, keys = data.index, list(data.columns)
            levels = [name for name in data.index.names if isinstance(name, str)]
        elif isinstance(data, Mapping):
            self.index, keys = _common_index(data), list(data)
        elif _library(data) == "pyarrow" and hasattr(data, "column_names"):
            self.index, keys = pd.RangeIndex(data.num_rows), data.column_names
        elif _library(data) == "polars" and hasattr(data, "height"):
            self.index, keys = pd.RangeIndex(data.height), data.columns
        else:
            hint = " Call .collect() on it first." if hasattr(data, "collect") else ""
            raise SegregError(
                "The data must be a pandas, Polars or Dask DataFrame, an Arrow table, an xarray "
                f"Dataset or a dict of arrays, not {type(data).__name__}.{hint}"
            )
        labelled = data.values() if isinstance(data, Mapping) else [data]
        self._has_labels = any(isinstance(v, pd.Series | pd.DataFrame) for v in labelled)
        self._data, self._keys = data, {str(key): key for key in keys}
        self._counts = Counter(map(str, keys))
        shapes, self._reference = shape_columns(data), reference
        self._parts = {name + part: (name, axis) for name in shapes for part, axis in PARTS.items()}
        self._centroids: dict[str, Any] = {}
        self.columns = tuple(name for name in self._keys if name not in shapes)
        self.names = tuple(dict.fromkeys((*self._keys, *levels, *self._parts)))
        """The columns, the named levels of the index, and the x and y of shapes."""

    def __len__(self) -> int:
        return len(self.index)

    def read(self, name: str, what: str = "The data") -> Any:
        """Return a column of a plain kind. It may share memory with the caller's."""
        if name == self._date_index:
            return plain(self.index, name)
        if name not in self.names:
            raise unknown_column(name, self.names, what)
        if self._counts[name] > 1:
            raise SegregError(f"{what} has {self._counts[name]} columns named {name!r}. Keep one.")
        if name not in self._keys and name in self._parts:
            shapes, axis = self._parts[name]
            if shapes not in self._centroids:
                self._centroids[shapes] = centroids(self._data[shapes], self._reference)
            return pd.Series(self._centroids[shapes][axis])
        if name not in self._keys:
            return plain(self.index.get_level_values(name), name)
        return self.per_row(self._data[self._keys[name]], name)

    @property
    def _date_index(self) -> str | None:
        """The name that the index goes by, if it holds dates and no column has that name."""
        name = self.index.name if isinstance(self.index.name, str) else "index"
        has_dates = isinstance(self.index, pd.DatetimeIndex | pd.PeriodIndex)
        return name if has_dates and name not in self._keys else None

    def only_dates(self) -> pd.Series | None:
        """Return the date index, or else the only column of dates, with its name."""
        names = [self._date_index] if self._date_index else filter(self._holds_dates, self.names)
        if len(found := list(names)) == 1:
            with suppress(SegregError):  # The fit has not asked for them, and goes on without.
                return self.dates(*found)
        return None

    def _holds_dates(self, name: str) -> bool:
        if self._counts[name] > 1 or name in self._parts:
            return False
        return is_date(self.first_value(name, 1000))

    def first_value(self, name: str, rows: int) -> Any:
        """Return the first value within a column's first `rows`, in the caller's own type."""
        if name in self._keys:
            values = self._data[self._keys[name]]
        elif name in self._parts:
            return None
        else:
            values = self.index if name == self._date_index else self.index.get_level_values(name)
        if not pd.api.types.is_list_like(values):
            return None
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            values = values.dtype.categories
        return first_present(islice(getattr(values, "array", values), rows))

    def dates(self, name: str) -> pd.Series:
        """Return dates that no fit needs. They are NaT where unreadable, and all if not there."""
        if name != self._date_index and not (name in self.names and self._holds_dates(name)):
            return pd.Series(pd.NaT, range(len(self)), name=name)
        column = self.read(name)
        if column.dtype.kind != "M":
            column = pd.to_datetime(column.astype(str), format="ISO8601", errors="coerce", utc=True)
            column = column.dt.tz_convert(None)
        return column.rename(name)

    def to_pandas(self) -> pd.DataFrame:
        """Return all the columns. They may share memory with the caller's."""
        if isinstance(self._data, pd.DataFrame):
            return self._data
        columns = {name: self.read(name) for name in self.columns}
        flat = {
            n: c.array if isinstance(c, pd.Series) else list(np.asarray(c))
            for n, c in columns.items()
        }
        return pd.DataFrame(flat, self.index)

    def per_row(self, values: Any, name: str) -> Any:
        """Return one value for each row. A Series goes by label, if the rows have labels."""
        by_label = self._has_labels and isinstance(values, pd.Series | pd.DataFrame)
        if by_label and not values.index.equals(self.index):
            if values.index.is_unique and self.index.isin(values.index).all():
                values = values.reindex(self.index)
            elif not isinstance(values.index, pd.RangeIndex) and not isinstance(
                self.index, pd.RangeIndex
            ):
                raise SegregError(
                    f"The index of {name!r} does not match the data's. Make it a column of the "
                    "data, or pass .to_numpy() to go by position."
                )
        if _library(values) == "polars":
            values = _from_polars(values)
        elif _library(values) == "pyarrow":
            values = pd.arrays.ArrowExtensionArray(values)
        elif not pd.api.types.is_list_like(values):
            values = [values] * len(self)
        if len(values) != len(self):
            raise SegregError(
                f"{name!r} has {len(values):,} values, but the data has {len(self):,} rows. "
                "Give one value for each row."
            )
        if isinstance(values, pd.DataFrame):
            return values.reset_index(drop=True)
        return np.asarray(values) if getattr(values, "ndim", 1) > 1 else plain(values, name)


def unknown_column(name: str, known: tuple[str, ...], what: str = "The data") -> SegregError:
    """Make the error for a name that is not there, suggesting the nearest."""
    folded = {other.casefold(): other for other in known}
    close = difflib.get_close_matches(name.casefold(), folded, 1, 0.6)
    close = close or [other for other in folded if other.startswith(name.casefold())]
    if not close:
        shown = ", ".join(map(repr, known[:12])) + (", ..." if len(known) > 12 else "")
        return SegregError(f"{what} has no column {name!r}. Its columns are: {shown or 'none'}.")
    nearest = folded[close[0]]
    quote = "" if nearest.replace(".", "_").isidentifier() else f" In a formula, write `{nearest}`."
    return SegregError(f"{what} has no column {name!r}. Did you mean {nearest!r}?{quote}")


def _common_index(data: Mapping[Any, Any]) -> pd.Index:
    columns = [values for values in data.values() if pd.api.types.is_list_like(values)]
    for values in columns:
        if isinstance(values, pd.Series):
            return values.index
    return pd.RangeIndex(len(columns[0]) if columns else min(len(data), 1))


def _from_polars(native: Any) -> Any:
    """Convert without pyarrow, which Polars users need not have."""
    series = nw.from_native(native, series_only=True)
    if series.dtype == nw.Enum:
        return pd.Categorical(series.to_list(), list(native.dtype.categories), ordered=True)
    if series.dtype == nw.Categorical:
        return np.array(series.to_list(), object)
    if zone := getattr(series.dtype, "time_zone", None):
        naive = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(naive, tz="UTC").tz_convert(zone)
    if native.dtype.is_integer() and (series.null_count() or "128" in str(native.dtype)):
        return np.array(series.to_list(), object)
    return series.to_numpy()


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

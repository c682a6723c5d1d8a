"""The arrays that a formula makes of a frame."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from segreg.core.jit import Array
from segreg.formula.columns import holds_shapes
from segreg.formula.correlation import Term

CLUSTERS = "<cluster>"  # What the groups of `cov_kwds` are called as a column.


class Location(NamedTuple):
    """Where rows lie in one term of `correlation=`."""

    positions: Array
    """Axes by rows."""
    units: Array
    """By row; -1 is one that no training row had."""
    periods: Array
    """By axis: the period at which it wraps, or 0."""

    def take(self, rows: Array) -> "Location":
        """Return the location of some rows."""
        return Location(self.positions.take(rows, axis=1), self.units[rows], self.periods)


@dataclass(frozen=True)
class Dropped:
    """Rows left out of a fit."""

    missing: int = 0
    zero_weight: int = 0
    columns: tuple[str, ...] = ()
    """The columns in which values were missing."""
    separated: int = 0
    """The rows of absorbed levels whose responses are all at a limit of the family's range."""

    @property
    def total(self) -> int:
        """The number of rows left out."""
        return self.missing + self.zero_weight + self.separated

    def __add__(self, other: "Dropped") -> "Dropped":
        columns = tuple(dict.fromkeys(self.columns + other.columns))
        return Dropped(self.missing + other.missing, self.zero_weight + other.zero_weight, columns)


@dataclass(frozen=True, eq=False)
class Design:
    """The arrays of a frame's complete rows. None shares memory with the caller's frame."""

    table: Array
    """`[X y]`, rows by columns, with any offset taken from y, except in a family.

    New data has y = 0.
    """
    coordinates: Array
    """Axes by rows."""
    index: pd.Index
    weights: Array | None = None
    offset: Array | None = None
    groups: Array | None = None
    """Each row's cluster or unit for the standard errors, ways by rows."""
    variables: dict[str, Any] = field(default_factory=dict)
    """The columns that the formula read: their values, or their place in `table`."""
    locations: dict[Term, Location] = field(default_factory=dict)
    """With `correlation=`: by term, where the rows lie in it."""
    absorbed: Array | None = None
    """Each row's level of the absorbed factors, factors by rows."""
    periods: Array | None = None
    """Each row's period, if the standard errors count lags in time."""
    dates: pd.Series | None = None
    """Under "auto": the frame's date index or only date column, by its name. It may have gaps."""
    worth: Array | None = None
    """A search's own factor in the `weights`. It divides a row's own variance."""
    field_worth: Array | None = None
    """The factor in `worth` that divides the variance of the finest field too, if any does."""

    def __len__(self) -> int:
        return len(self.table)

    def take(self, rows: Array) -> "Design":
        """Return some of the rows."""

        def of(array: Array | None) -> Array | None:
            return None if array is None else array.take(rows, axis=-1)

        variables = {
            name: values if isinstance(values, tuple) else values.take(rows)
            for name, values in self.variables.items()
        }
        return Design(
            self.table.take(rows, axis=0),
            self.coordinates.take(rows, axis=1),
            self.index[rows],
            of(self.weights),
            of(self.offset),
            of(self.groups),
            variables,
            {term: location.take(rows) for term, location in self.locations.items()},
            of(self.absorbed),
            of(self.periods),
            None if self.dates is None else self.dates.take(rows),
            of(self.worth),
            of(self.field_worth),
        )

    def followed_by(self, other: "Design") -> "Design":
        """Return the numbers of both designs' rows."""
        extras: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(other, name)], axis=-1)
            for name, values in vars(self).items()
            if isinstance(values, np.ndarray) and name != "table"
        }
        table, index = np.vstack([self.table, other.table]), self.index.append(other.index)
        return replace(self, table=table, index=index, variables={}, dates=None, **extras)

    @property
    def has_given_weights(self) -> bool:
        """Whether the caller has weighted the rows, and not only the search."""
        return self.weights is not None and not np.array_equal(self.weights, self.worth)  # type: ignore[arg-type]

    @property
    def absorbed_units(self) -> Array | None:
        """Each row's level of the absorbed factor that has the most, if there is any."""
        return None if self.absorbed is None else max(self.absorbed, key=np.max)

    def numbers_only(self) -> "Design":
        """Return the design without the columns that only `frame` needs."""
        return replace(self, variables={})

    def _variable(self, name: str) -> Any:
        values = self.variables[name]
        if not isinstance(values, tuple):
            return values
        return (self.table.T if values[0] == "table" else self.coordinates)[values[1]]

    def column(self, name: str) -> pd.Series:
        """Return one column that the formula read, the `dates`, or the first way of `CLUSTERS`."""
        if name == CLUSTERS and self.groups is not None:
            return pd.Series(self.groups[0])
        if self.dates is not None and name == self.dates.name:
            return self.dates
        return pd.Series(self._variable(name), copy=False)

    def frame(self) -> pd.DataFrame:
        """Return the columns that the formula read."""
        columns = {name: self._variable(name) for name in self.variables}
        frame = pd.DataFrame(columns, index=self.index, copy=True)
        for name in (name for name, dtype in frame.dtypes.items() if dtype.name == "geometry"):
            import geopandas  # It has made that column.

            return geopandas.GeoDataFrame(frame, geometry=name)
        return frame

    @property
    def shapes(self) -> Array | None:
        """Each row's shape, if the data had any."""
        own = (values for values in self.variables.values() if holds_shapes(values))
        return next((np.asarray(values, object) for values in own), None)

    def root_weights(self) -> Array:
        """Return what turns residuals into ones of equal variance."""
        return np.ones(len(self)) if self.weights is None else np.sqrt(self.weights)

"""Where each row lies in a term of `correlation=`."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from segreg.core.jit import Array
from segreg.errors import SegregError
from segreg.formula.columns import (
    Kind,
    Level,
    conform,
    kind_of,
    level_of,
    may_be_retyped,
    meaning_of,
    odd_value,
    to_numbers,
    to_seconds,
    variant_labels,
)
from segreg.formula.coordinates import Coordinate, runs_on
from segreg.formula.correlation import Structure, Term
from segreg.formula.design import Location
from segreg.formula.frames import Frame
from segreg.formula.syntax import quoted

Unit = tuple[Level, ...]


@dataclass(frozen=True, eq=False)
class TermColumns:
    """The kept rows of the columns that the terms read, and of the coordinates."""

    columns: Mapping[str, pd.Series]
    coordinates: tuple[Coordinate, ...]
    values: Array
    """The coordinates' values, axes by rows."""

    def take(self, rows: Array) -> "TermColumns":
        """Return the rows that a mask marks."""
        return TermColumns(kept(self.columns, rows), self.coordinates, self.values[:, rows])

    def along(self, axis: int) -> Array:
        """Return one coordinate's values, which do not depend on where a cyclic one is cut open."""
        return self.coordinates[axis].as_typed(self.values[axis])

    def period_of(self, name: str) -> float:
        """Return the period at which a field's axis wraps, or 0."""
        period = next((c.period for c in self.coordinates if c.name == name), 0.0)
        return (
            0.0
            if period and name in self.columns and runs_on(self.columns[name], period)
            else period
        )

    def gaps(self, names: Iterable[str]) -> Array:
        """Mark the rows that lack a value in any of some columns."""
        missing = [self.columns[name].isna().to_numpy() for name in names]
        return np.logical_or.reduce([np.zeros(self.values.shape[1], bool), *missing])

    def labels(self, name: str, axis: int | None) -> tuple[Array, list[Level]]:
        """Return each row's code, and the label of each code."""
        codes, distinct = pd.factorize(self.columns[name] if axis is None else self.along(axis))
        if axis is not None and (levels := self.coordinates[axis].levels):
            return codes, [levels[int(code)] for code in distinct]
        return codes, list(map(level_of, distinct))


@dataclass(frozen=True, eq=False)
class Locator:
    """Finds the positions and units of any rows, for one term. Times are in seconds."""

    term: Term
    kinds: dict[str, Kind]
    """By axis of the field."""
    axes: dict[str, int]
    """The names that stand for coordinates of `seg`, and not for columns."""
    periods: tuple[float, ...]
    """By axis of the field: the period at which it wraps, or 0."""
    units: tuple[Unit, ...] = ()

    @classmethod
    def learn(cls, term: Term, structure: Structure, source: TermColumns) -> "Locator":
        """Learn the kinds and the units."""
        axes = {
            coordinate.name: axis
            for axis, coordinate in enumerate(source.coordinates)
            if coordinate.name in term.names and coordinate.name not in source.columns
        }
        kinds = {}
        for name in term.columns:
            if name in axes:
                coordinate = source.coordinates[axes[name]]
                label = coordinate.levels[0] if coordinate.levels else None
                kinds[name] = Kind(
                    "number" if coordinate.period else coordinate.kind, coordinate.zone
                )
            else:
                kinds[name] = kind_of(source.columns[name])
                label = odd_value(source.columns[name]) if kinds[name].name == "category" else None
            if label is not None:
                raise structure.refuse(
                    f"{name!r} holds labels such as {label!r}, which have no distances. Convert it "
                    f"to numbers or dates, or use by={quoted(name)}."
                )
        locator = cls(term, kinds, axes, tuple(map(source.period_of, term.columns)))
        found = []
        if term.by:
            found = locator._units_of(source.take(~source.gaps(locator.columns)))[1]
        ordered = sorted(set(found), key=lambda unit: [(isinstance(v, str), v) for v in unit])
        return replace(locator, units=tuple(ordered))

    @property
    def columns(self) -> list[str]:
        """The columns that it reads from a frame."""
        return [name for name in self.term.names if name not in self.axes]

    def locate(self, source: TermColumns) -> Location:
        """Place the rows. One that lacks a value, as a borrowed date may, is in no known unit."""
        if (gaps := source.gaps(self.columns)).any():
            positions, units = np.zeros((len(self.kinds), len(gaps))), np.full(len(gaps), -1)
            if not gaps.all():
                placed = self.locate(source.take(~gaps))
                positions[:] = placed.positions[:, :1]
                positions[:, ~gaps], units[~gaps], _ = placed
            return Location(positions, units, np.array(self.periods))
        positions = np.empty((len(self.kinds), source.values.shape[1]))
        for values, (name, kind) in zip(positions, self.kinds.items(), strict=True):
            if name in self.axes:
                values[:] = source.along(self.axes[name])
                continue
            column = conform(source.columns[name], kind, name)
            values[:] = (to_seconds if column.dtype.kind in "mM" else to_numbers)(column)
            if np.isinf(values).any():
                raise SegregError(
                    f"correlation={self.term.text!r}: {name!r} is infinite in some rows. Set those "
                    "to NaN."
                )
        codes, found = self._units_of(source)
        known = {unit: at for at, unit in enumerate(self.units or [()])}
        units = np.array([known.get(unit, -1) for unit in found], np.intp)
        if (units < 0).any():
            units = np.where(units < 0, self._in_other_types(found), units)
        return Location(positions, units[codes], np.array(self.periods))

    def _in_other_types(self, found: list[Unit]) -> Array:
        """Find units that have come back in another type, as "7" for 7; -1 for new ones."""
        alike: dict[tuple[Level, ...], list[int]] = {}
        for at, unit in enumerate(self.units):
            alike.setdefault(tuple(map(meaning_of, unit)), []).append(at)
        units = np.full(len(found), -1)
        for at, unit in enumerate(found):
            matches = alike.get(tuple(map(meaning_of, unit)), [])
            matches = [m for m in matches if all(map(may_be_retyped, unit, self.units[m]))]
            if len(matches) > 1:
                raise SegregError(
                    f"In {self.term.text}, {', '.join(map(repr, unit))} could be any of several "
                    "groups. Give the column the type that it had in training."
                )
            units[at] = matches[0] if matches else -1
        new = [unit for unit, known in zip(found, units, strict=True) if known < 0]
        for position, name in enumerate(self.term.by):
            own = {unit[position] for unit in self.units}
            unseen = {unit[position] for unit in new} - own
            if unseen and (warning := variant_labels(name, [*own, *unseen])):
                warnings.warn(warning, stacklevel=7)
        return units

    def _units_of(self, source: TermColumns) -> tuple[Array, list[Unit]]:
        """Return each row's code, and the unit of each code."""
        codes, units = np.zeros(source.values.shape[1], np.int64), list[Unit]([()])
        for name in self.term.by:
            own, labels = source.labels(name, self.axes.get(name))
            codes, pairs = pd.factorize(codes * len(labels) + own)
            earlier, last = np.divmod(pairs, max(len(labels), 1))
            units = [(*units[a], labels[b]) for a, b in zip(earlier, last, strict=True)]
        return codes, units


def training_columns(
    structure: Structure, frame: Frame, coordinates: Iterable[str]
) -> dict[str, pd.Series]:
    """Read the columns that the terms name. A coordinate that is no column may be named too."""
    computed = set(coordinates) - set(frame.names)
    names = [name for term in structure.terms for name in term.names if name not in computed]
    try:
        return {name: frame.read(name) for name in names}
    except SegregError as error:
        raise structure.refuse(str(error)) from None


def new_columns(names: Iterable[str], frame: Frame) -> dict[str, pd.Series]:
    """Read the columns of new data that the terms need."""
    try:
        return {name: frame.read(name, "The new data") for name in names}
    except SegregError as error:
        raise SegregError(f"{error} The field needs it; add it, or pass field=False.") from None


def kept(columns: Mapping[str, pd.Series], keep: Array) -> dict[str, pd.Series]:
    """Return some rows of each column."""
    return {name: column[keep] for name, column in columns.items()}

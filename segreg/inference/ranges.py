"""What a model remembers of where its rows lie, for maps and forecasts."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from segreg.estimate.knots.fit import rate_along
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.formula.parser.terms import factor_names
from segreg.runtime.jit import Array

SAMPLE = 2000


class Line(NamedTuple):
    """The term that is the only coordinate, but for its origin and unit."""

    column: int
    start: float
    rate: float

    def at(self, positions: Array) -> Array:
        """Return the term's values."""
        return self.start + self.rate * positions

    def terms_at(self, positions: Array, terms: int) -> Array:
        """Return design rows that have the intercept and this term, and 0 for all others."""
        rows = np.zeros((len(positions), terms))
        rows[:, 0], rows[:, self.column] = 1.0, self.at(positions)
        return rows


@dataclass(frozen=True, eq=False)
class Ranges:
    """NaN stands for "does not apply", and is all that an older file knows."""

    trends: Array
    """By design column that is a trend, its least and greatest value."""
    voids: Array
    """By coordinate that could be a longitude, its widest stretch without rows."""
    line: Line | None


def extent_of(coordinates: Array) -> Array:
    """Return each coordinate's least value, rough median and greatest value."""
    median = np.median(coordinates[:, :: coordinates.shape[1] // 10_000 + 1], axis=1)
    return np.column_stack([coordinates.min(axis=1), median, coordinates.max(axis=1)])


def find_ranges(encoder: Encoder, design: Design, extent: Array) -> Ranges:
    """Measure the rows, or a sample of them."""
    trends, voids = np.full((len(encoder.terms), 2), np.nan), np.full((len(extent), 2), np.nan)
    for column in np.flatnonzero(_is_trend(encoder, design)):
        trends[column] = design.table[:, column].min(), design.table[:, column].max()
    for axis, (low, _, high) in enumerate(extent):
        if (
            encoder.coordinates[axis].kind == "number"
            and high - low > 180
            and -360 <= low < high <= 360
        ):
            values = np.sort(np.r_[low, design.coordinates[axis], high])
            at = int(np.diff(values).argmax())
            voids[axis] = values[at : at + 2]
    return Ranges(trends, voids, _find_line(encoder, design))


def _find_line(encoder: Encoder, design: Design) -> Line | None:
    if len(encoder.coordinates) > 1 or encoder.coordinates[0].levels:
        return None
    for column in np.argsort(~encoder.varying, kind="stable").tolist():
        x, t = design.table[:, column], design.coordinates[0]
        if rate := rate_along(x, t):
            return Line(column, float(x[0] - rate * t[0]), rate)
    return None


def terms_of_coordinate(encoder: Encoder, parts: Callable[[Iterable[bool]], bool]) -> Array:
    """Mark the terms of which `any` or `all` parts are made of the first coordinate's columns."""
    own = set(encoder.parsed.coordinates[0].columns.values())
    names = [f.name for f in encoder.parsed.factors if f.columns and set(f.columns.values()) <= own]

    def is_own(part: str) -> bool:
        return any(part == name or part.startswith(f"{name}[") for name in names)

    return np.array([parts(map(is_own, term.split(":"))) for term in encoder.terms])


def _is_trend(encoder: Encoder, design: Design) -> Array:
    """Find the columns that are made from a date or the only coordinate, or follow one."""
    parsed = encoder.parsed
    times = {name for name, kind in encoder.kinds.items() if kind and kind.name == "date"}
    axes = [
        a
        for a, c in enumerate(encoder.coordinates)
        if c.kind == "date" or (len(encoder.coordinates) == 1 and not c.levels)
    ]
    times |= {name for axis in axes for name in parsed.coordinates[axis].columns.values()}
    timed = {
        f.name
        for f in parsed.factors
        if f.name not in encoder.levels and times & set(f.columns.values())
    }
    found = np.array([bool(timed & set(factor_names(parsed.terms[at]))) for at in encoder.sources])
    step = len(design) // SAMPLE + 1
    for axis in axes:
        times_of_rows = design.coordinates[axis, ::step]
        order = np.argsort(times_of_rows)
        rises = np.diff(design.table[::step, :-1][order], axis=0)[np.diff(times_of_rows[order]) > 0]
        if len(rises) > 10:
            found |= (rises > 0).all(axis=0) | (rises < 0).all(axis=0)
    return found

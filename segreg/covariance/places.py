"""Places: sets of rows that share one value of the field, and each place's nearest others.

Rows at one point are a place. So are the rows of a cell too small for the field to vary much in,
beside the nugget. Their mean is then far less noisy than a row, which a few neighbours need if
they are to stand for all the others.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from segreg.core.jit import Array
from segreg.core.ranks import sort_rows
from segreg.core.sparse import combined_squares, scale_rows
from segreg.core.undocumented import tree_order
from segreg.core.workers import SERIAL, Workers, blocks

FEWEST_PLACES = 10  # With fewer, a piece for each is as good a reading as a random effect.
GROWTH = 1.5  # Of the set of earlier places, from one tree to the next.
BY_PLACE = ("points", "spread", "unit", "count")
PATCH_ROWS = 40  # The fewest in a patch.
GRAIN = 2.0**-40  # Positions are rounded to this, so that a change of units breaks no tie.


@dataclass(frozen=True, eq=False)
class Scale:
    """Puts positions on the field's scale, from 0 to 1. An axis of one value is left out."""

    origin: Array
    extent: Array
    is_cyclic: Array
    """By axis: it wraps, and its extent is its period."""

    @classmethod
    def of(cls, positions: Array, periods: Array) -> "Scale":
        """Return the scale that spans some positions, axes by rows."""
        extent = np.ptp(positions, axis=1)
        is_cyclic = (periods > 0) & (extent > 0)
        # A circle begins at its first row, so that the user's own origin cannot matter.
        origin = np.where(is_cyclic, positions[:, 0], positions.min(axis=1))
        return cls(origin, np.where(is_cyclic, periods, extent), is_cyclic)

    @property
    def wraps(self) -> tuple[int, ...]:
        """The cyclic axes, numbered among those that are used."""
        return tuple(np.flatnonzero(self.is_cyclic[self.extent > 0]).tolist())

    def __call__(self, positions: Array) -> Array:
        """Take axes by rows in the user's units to rows by axes from 0 to 1."""
        used = self.extent > 0
        shares = (positions[used].T - self.origin[used]) / self.extent[used]
        shares = np.ascontiguousarray(np.round(shares.clip(-1e6, 1e6) / GRAIN) * GRAIN)
        shares[:, list(self.wraps)] %= 1.0
        return shares


def on_circles(points: Array, wraps: tuple[int, ...]) -> tuple[Array, Array]:
    """Bend each axis that wraps into a circle in two columns. Also return each column's axis.

    Distances are then chords, by which a covariance stays positive definite.
    """
    axes = np.r_[: points.shape[1], wraps].astype(np.intp)
    if not wraps:
        return points, axes
    bent, angles = points.take(axes, axis=1), 2 * np.pi * points[:, list(wraps)]
    bent[:, [*wraps, *range(-len(wraps), 0)]] = np.c_[np.cos(angles), np.sin(angles)] / (2 * np.pi)
    return bent, axes


@dataclass(frozen=True, eq=False)
class Places:
    """The places of a field, in arrays by place.

    Positions are shares of the data's extent, and units are the levels of `by`.
    """

    points: Array
    """Places by axes: the rows' mean position."""
    spread: Array
    """Places by axes: the rows' mean squared distance from the place's point."""
    unit: Array
    count: Array
    """The rows; if those differ in their own variance, as many typical ones as they are worth."""
    wraps: tuple[int, ...] = ()
    """The axes on which 1 is next to 0."""

    def __len__(self) -> int:
        return len(self.count)

    @property
    def is_line(self) -> bool:
        """Whether the places lie along one axis with two ends, or along none."""
        return self.points.shape[1] < 2 and not self.wraps

    @cached_property
    def bent(self) -> tuple[Array, Array, Array]:
        """The points and spreads in the columns of `on_circles`, and each column's axis."""
        points, axes = on_circles(self.points, self.wraps)
        spread = (
            self.spread.take(axes, axis=1) / np.bincount(axes)[axes] if self.wraps else self.spread
        )
        return points, spread, axes

    @cached_property
    def typical_spread(self) -> Array:
        """The spread of the places that have several rows, by axis."""
        repeats = (self.count - 1).clip(0)
        return repeats @ self.spread / max(repeats.sum(), 1)

    def take(self, some: Array | slice) -> "Places":
        """Return some of the places."""
        return replace(self, **{name: getattr(self, name)[some] for name in BY_PLACE})

    def join(self, other: "Places") -> "Places":
        """Return these places, and then the others."""
        both: dict[str, Any] = {
            n: np.concatenate([getattr(self, n), getattr(other, n)]) for n in BY_PLACE
        }
        return replace(self, **both)


@dataclass(frozen=True, eq=False)
class Grouping:
    """Rows in places: place g has the rows `members[start[g]:start[g + 1]]`."""

    places: Places
    of_row: Array
    members: Array
    start: Array
    loads: Array | None = None
    """By row, if own variances differ: the root of how many typical rows it is worth."""

    @cached_property
    def sizes(self) -> Array:
        """The number of rows in each place."""
        return np.diff(self.start)

    def loaded(self, worth: Array) -> "Grouping":
        """Return the grouping of rows that are each `worth` so many typical ones."""
        count = np.bincount(self.of_row, worth, len(self.places))
        return replace(self, places=replace(self.places, count=count), loads=np.sqrt(worth))

    def load(self, values: Any, rows: Array | slice = slice(None)) -> Any:
        """Multiply the values of some rows by their loads."""
        return values if self.loads is None else scale_rows(values, self.loads[rows])

    @cached_property
    def repeats(self) -> int:
        """How many more rows there are than places."""
        return len(self.of_row) - len(self.places)

    @cached_property
    def _summing(self) -> sparse.csr_array:
        loads = self.load(np.ones(len(self.members)), self.members)
        return sparse.csr_array((loads, self.members, self.start))

    def sums(self, values: Any) -> Any:
        """Sum a vector or matrix that has a line for each row, times the loads."""
        return self._summing @ values

    def squares_within(self, matrix: sparse.csr_array) -> Array | float:
        """Return the cross products of a matrix's columns about their places' means."""
        if not self.repeats:
            return 0.0
        rows, places = (
            np.arange(n, dtype=np.int32)[:, None] for n in (matrix.shape[0], len(self.places))
        )
        squares = combined_squares(matrix, rows, np.ones(rows.shape), np.ones(len(rows)))
        inverse = 1 / self.places.count
        return squares - combined_squares(self.sums(matrix), places, np.ones(places.shape), inverse)

    def reordered(self, rows: Array) -> "Grouping":
        """Return the grouping of the same rows, where row i is what row `rows[i]` was."""
        position = np.empty(len(rows), np.int32)
        position[rows] = np.arange(len(rows))
        loads = None if self.loads is None else self.loads[rows]
        return Grouping(self.places, self.of_row[rows], position[self.members], self.start, loads)


def cell_numbers(points: Array, unit: Array, cells: Array) -> Array:
    """Return each point's cell, by unit and then in a grid of `cells` per axis; some are unused."""
    numbers = unit.astype(np.int64)
    for values, count in zip(points.T, cells.astype(np.int64).tolist(), strict=True):
        if (int(numbers.max()) + 1) * count >= 2**62:
            numbers = np.unique(numbers, return_inverse=True)[1]
        numbers = numbers * count + np.minimum(values * count, count - 1).astype(np.int64)
    return numbers


def group_rows(
    points: Array, unit: Array, cells: Array | None = None, wraps: tuple[int, ...] = ()
) -> Grouping:
    """Group `points`, rows by axes, by unit and by position, or by a grid of `cells` per axis.

    Places are numbered by unit, then along the axes.
    """
    if cells is None:
        keys = np.vstack([points.T[::-1], unit])
    else:
        keys = cell_numbers(points, unit, cells)[None]
    members = sort_rows(keys).astype(np.int32)
    new = np.r_[True, np.diff(keys.take(members, axis=1), axis=1).any(axis=0)]
    first, of_row = np.flatnonzero(new), np.empty(len(unit), np.int32)
    of_row[members] = np.cumsum(new) - 1
    start = np.r_[first, len(unit)].astype(np.int32)
    count = np.diff(start).astype(float)
    away = (points - points[members[first]][of_row])[members]
    mean, square = (np.add.reduceat(v, first) / count[:, None] for v in (away, away**2))
    centres, spread = points[members[first]] + mean, (square - mean**2).clip(0)
    return Grouping(
        Places(centres, spread, unit[members[first]], count, wraps), of_row, members, start
    )


class NearestPlaces:
    """Finds the nearest of some places in a point's own unit."""

    def __init__(self, places: Places, among: Array, ranges: Array, apart: bool = False) -> None:
        from scipy.spatial import KDTree  # Slow to import.

        self._among = np.r_[among, -1].astype(np.int32)
        self._scale, self._wraps = ranges.min(initial=np.inf) / ranges, places.wraps
        self._apart = 1e8 if apart or places.unit.any() or not len(ranges) else 0.0
        known = self._embed(places.points[among], places.unit[among])
        self._tree = KDTree(known, balanced_tree=False, compact_nodes=False)

    def _embed(self, points: Array, units: Array) -> Array:
        points, axes = on_circles(points, self._wraps)
        scaled = points * self._scale[axes]
        return np.column_stack([scaled, units * self._apart]) if self._apart else scaled

    def __call__(self, points: Array, units: Array, count: int) -> Array:
        """Return the places' numbers, points by `count`; -1 pads."""
        # Exact neighbours are slow to find on many axes, and near ones serve as well.
        slack = max(len(self._scale) - 3, 0) / 4
        found = self._tree.query(
            self._embed(points, units), np.arange(1, count + 1), slack, distance_upper_bound=1e7
        )
        return self._among[found[1]]


def sequence(places: Places) -> Array:
    """Return each place's turn: along the axis if there is one, otherwise at random."""
    if places.is_line:
        return np.arange(len(places))
    return np.random.default_rng(0).permutation(len(places))


def earlier_neighbours(
    places: Places, targets: Array, ranges: Array, count: int, workers: Workers = SERIAL
) -> Array:
    """Return each target's `count` nearest earlier places, and then itself; -1 pads."""
    count = min(count, int(np.bincount(places.unit).max()) - 1)
    found = np.full((len(targets), count + 1), -1, np.int32)
    found[:, -1] = targets
    if places.is_line:
        before = targets[:, None] - np.arange(1, count + 1)
        same = (before >= 0) & (places.unit[before] == places.unit[targets, None])
        found[:, :-1] = np.where(same, before, -1)
        return found
    turn, ends = sequence(places), [0]
    while count and ends[-1] < len(places):
        ends.append(max(int(ends[-1] * GROWTH), 2 * count))

    def search(span: tuple[int, int]) -> None:
        batch = np.flatnonzero((turn[targets] >= span[0]) & (turn[targets] < span[1]))
        nearest = NearestPlaces(places, np.flatnonzero(turn < span[1]), ranges)
        for part in blocks(len(batch), 50_000):
            own = targets[batch[part]]
            wanted = int(GROWTH * count) + 1 if span[0] else span[1]
            near = nearest(places.points[own], places.unit[own], wanted)
            near[turn[near] >= turn[own, None]] = -1
            order = np.argsort(near < 0, axis=1, kind="stable")[:, :count]
            found[batch[part], :-1] = np.take_along_axis(near, order, axis=1)

    workers.map(search, reversed(list(pairwise(ends))))
    return found


def patches_of(places: Places, most: int) -> Array:
    """Return each place's patch: one of many compact sets with equally many rows."""
    from scipy.spatial import KDTree  # Slow to import.

    order, patches = np.arange(len(places)), np.empty(len(places), np.intp)
    if places.points.shape[1] and not places.unit.any():
        order = tree_order(KDTree(places.points))
    patches[order] = places.count[order].cumsum() // max(PATCH_ROWS, places.count.sum() / most)
    return patches

"""The rows of a search, indexed so that those of any box can be found quickly."""

from typing import NamedTuple

import numpy as np

from segreg.geometry.ranks import group
from segreg.linalg.moments import cell_moments
from segreg.runtime.jit import Array, kernel, unsigned
from segreg.runtime.workers import SERIAL, Workers


class Rows(NamedTuple):
    """Ranks r to s on an axis are the rows `order[axis, start[axis, r]:start[axis, s]]`."""

    z: Array
    """Rows by columns: `[X y]` in a `Basis`."""
    counts: Array
    """How many data rows each row counts as: 1, unless many were condensed into a few."""
    ranks: Array
    """Rows by axes."""
    sizes: Array
    """The number of distinct ranks on each axis."""
    order: Array
    start: Array
    condensed: bool

    def within(self, lower: Array, upper: Array) -> Array:
        """Return the rows in a box, scanning its thinnest slab."""
        axes = np.arange(len(lower))
        first, end = self.start[axes, lower], self.start[axes, upper]
        # Rows are stored in the order of axis 0, where reading is several times faster.
        axis = int(np.argmin((end - first) * np.where(axes, 4.0, 1.0)))
        slab = self.order[axis, first[axis] : end[axis]]
        found = np.empty(len(slab), np.int32)
        return found[: _select(self.ranks, slab, lower, upper, found)]

    def labels(self, lower: Array, upper: Array) -> Array:
        """Return each row's piece, given corners that are pieces by axes."""
        labels = np.empty(len(self.z), np.int32)
        for piece, box in enumerate(zip(lower, upper, strict=True)):
            labels[self.within(*box)] = piece
        return labels

    def grid_moments(self, rows: Array, edges: list[Array]) -> Array:
        """Sum `rows` into the grid whose lines on each axis, ends included, are `edges`."""
        cells = np.zeros(len(rows), np.int32)
        for axis, lines in enumerate(edges):
            if len(lines) > 2:
                column = np.arange(len(lines) - 1, dtype=np.int16).repeat(lines[1:] - lines[:-1])
                _bin(self.ranks, rows, axis, int(lines[0]), column, len(lines) - 1, cells)
        shape = [len(lines) - 1 for lines in edges]
        sums = cell_moments(self.z, cells, int(np.prod(shape)), rows, self.counts)
        return sums.reshape(*shape, -1)

    def moments_of(self, rows: Array) -> Array:
        """Sum `rows` into one moment vector."""
        return cell_moments(self.z, np.zeros(len(rows), np.int32), 1, rows, self.counts)[0]


def index_rows(
    z: Array,
    ranks: Array,
    sizes: list[int],
    counts: Array | None = None,
    workers: Workers = SERIAL,
) -> Rows:
    """Index rows whose `ranks` (rows by axes) run from 0 to `sizes`."""
    order = np.empty((len(sizes), len(z)), np.int32)
    start = np.full((len(sizes), max(sizes) + 1), len(z), np.int32)

    def sort(axis: int) -> None:
        order[axis], start[axis, : sizes[axis] + 1] = group(ranks[:, axis], sizes[axis])

    workers.map(sort, range(len(sizes)))
    condensed, counts = counts is not None, np.ones(len(z)) if counts is None else counts
    ranks = np.ascontiguousarray(ranks, np.int32)
    return Rows(z, counts, ranks, np.array(sizes), order, start, condensed)


@kernel
def _select(ranks: Array, slab: Array, lower: Array, upper: Array, found: Array) -> int:
    """Copy the row numbers in `slab` whose `ranks` lie in the box to `found`; count them."""
    count = 0
    for i in range(len(slab)):
        row, inside = unsigned(slab[i]), True
        for axis in range(len(lower)):
            inside &= (lower[axis] <= ranks[row, axis]) & (ranks[row, axis] < upper[axis])
        found[unsigned(count)] = row
        count += inside
    return count


@kernel
def _bin(
    ranks: Array, rows: Array, axis: int, lowest: int, column: Array, columns: int, cells: Array
) -> None:
    """Append a digit to `cells`, for each of `rows`: `column[its rank on axis - lowest]`."""
    for i in range(len(rows)):
        rank = ranks[unsigned(rows[i]), unsigned(axis)]
        cells[i] = cells[i] * columns + column[unsigned(rank - lowest)]

"""The rows of a search, indexed so that those of any box can be found quickly."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from segreg.geometry.ranks import group
from segreg.linalg.moments import add_rows, moments_of, row_blocks, width
from segreg.runtime.jit import Array, kernel, unsigned
from segreg.runtime.workers import SERIAL, Workers

Lines = Sequence[Sequence[int]]
"""A grid: its lines on each axis in ranks, ends included."""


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
    scattered: bool
    """There are too many rows for the cache, and they are not stored in the order of axis 0."""

    def slab(self, axis: int, low: int, high: int) -> Array:
        """Return the rows from one rank up to another, in their order along the axis."""
        return self.order[axis, self.start[axis, low] : self.start[axis, high]]

    def within(self, lower: Array, upper: Array) -> Array:
        """Return the rows in a box, scanning its thinnest slab."""
        start, ends = self.start.item, [*zip(lower.tolist(), upper.tolist(), strict=True)]
        sizes = [start(axis, high) - start(axis, low) for axis, (low, high) in enumerate(ends)]
        # Rows are stored in the order of axis 0, where reading is several times faster.
        thinnest = min(range(len(ends)), key=sizes.__getitem__)
        thinnest = 0 if sizes[0] < 4 * sizes[thinnest] and not self.scattered else thinnest
        if self.scattered and 10 * sizes[thinnest] > len(self.z):
            found, thinnest = np.arange(len(self.z), dtype=np.int32), -1
        else:
            first = start(thinnest, ends[thinnest][0])
            found = self.order[thinnest, first : first + sizes[thinnest]].copy()
        for axis, (low, high) in enumerate(ends):
            if axis != thinnest and sizes[axis] < len(self.z):
                found = found[: _select(self.ranks, axis, low, high, found)]
        return found

    def labels(self, lower: Array, upper: Array) -> Array:
        """Return each row's piece, given corners that are pieces by axes."""
        labels = np.empty(len(self.z), np.int32)
        for piece, box in enumerate(zip(lower, upper, strict=True)):
            labels[self.within(*box)] = piece
        return labels

    def grid_moments(self, rows: Array, grids: Sequence[Lines]) -> list[Array]:
        """Sum `rows` into each of some grids. They are read once, since reading is slow."""
        shapes = [[len(lines) - 1 for lines in grid] for grid in grids]
        sums = [np.zeros((math.prod(shape), width(self.z.shape[1]))) for shape in shapes]
        for part in row_blocks(len(rows), self.z):
            own = rows[part].astype(np.intp)
            z, ranks = self.z.take(own, axis=0), self.ranks.take(own, axis=0)
            counts = self.counts.take(own) if self.condensed else None
            guide = np.empty(len(own) // 4 + 1, np.int32)
            for grid, shape, moments in zip(grids, shapes, sums, strict=True):
                cells = np.zeros(len(own), np.int32)
                _bin(ranks, np.array([*chain(*grid)], np.intp), np.array(shape), guide, cells)
                add_rows(moments, cells, z, counts)
        return [moments.reshape(*shape, -1) for shape, moments in zip(shapes, sums, strict=True)]

    def moments_of(self, rows: Array) -> Array:
        """Sum `rows` into one moment vector."""
        moments = moments_of(self.z, rows)
        if self.condensed:
            moments[-1] = self.counts.take(rows).sum()
        return moments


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
    scattered = len(z) > 100_000 and bool((ranks[1:, 0] < ranks[:-1, 0]).any())
    return Rows(z, counts, ranks, np.array(sizes), order, start, condensed, scattered)


@kernel
def _select(ranks: Array, axis: int, low: int, high: int, rows: Array) -> int:
    """Move to the front the `rows` whose rank on an axis is from `low` up to `high`; count them."""
    count = 0
    for i in range(len(rows)):
        rows[unsigned(count)] = row = rows[i]
        count += unsigned(ranks[unsigned(row), unsigned(axis)] - low) < unsigned(high - low)
    return count


@kernel
def _bin(ranks: Array, lines: Array, shape: Array, guide: Array, cells: Array) -> None:
    """Fill `cells` with the cell of each row of `ranks`, in a grid of `shape` cells by axis.

    `lines` has those of one axis after another. `guide` is scratch: for evenly spaced ranks, the
    line at or below each, from which a row's own is a step or two away.
    """
    first = 0
    for axis in range(len(shape)):
        if shape[axis] > 1:
            low, shift, line = lines[first], 0, first
            span = lines[first + shape[axis]] - 1 - low
            while span >> shift >= len(guide):
                shift += 1
            for k in range((span >> shift) + 1):
                while lines[unsigned(line + 1)] <= low + (k << shift):
                    line += 1
                guide[k] = line
            for i in range(len(ranks)):
                rank = ranks[i, axis]
                line = guide[unsigned(rank - low >> shift)]
                while lines[unsigned(line + 1)] <= rank:
                    line += 1
                cells[i] = cells[i] * shape[axis] + line - first
        first += shape[axis] + 1

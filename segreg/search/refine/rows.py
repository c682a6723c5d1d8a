"""The rows of a search, indexed so that those of any box can be found quickly."""

from functools import partial
from typing import NamedTuple

import numpy as np

from segreg.core.jit import Array, as_argument, kernel, unsigned
from segreg.core.moments import Basis, moments_of
from segreg.core.ranks import group
from segreg.core.workers import SERIAL, Workers


class Rows(NamedTuple):
    """The rows of a search, sorted along each axis.

    Ranks r to s on an axis are the rows `order[axis, start[axis, r]:start[axis, s]]`.
    """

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
        """Return the rows in a box."""
        found = np.empty(len(self.z), np.int32)
        index = self.ranks, self.order, self.start, self.scattered
        return found[: _select(*index, as_argument(lower), as_argument(upper), found)].copy()

    def labels(self, lower: Array, upper: Array) -> Array:
        """Return each row's piece, given corners that are pieces by axes."""
        labels = np.empty(len(self.z), np.int32)
        for piece, box in enumerate(zip(lower, upper, strict=True)):
            labels[self.within(*box)] = piece
        return labels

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
def _select(
    ranks: Array,
    order: Array,
    start: Array,
    scattered: bool,
    lower: Array,
    upper: Array,
    found: Array,
) -> int:
    """Put the rows of a box at the front of `found`, and count them. Scans its thinnest slab."""
    thinnest, size = 0, start[0, upper[0]] - start[0, lower[0]]
    # Rows are stored in the order of axis 0, where reading is several times faster.
    least = size if scattered else size >> 2
    for axis in range(1, len(lower)):
        own = start[axis, upper[axis]] - start[axis, lower[axis]]
        if own < least:
            thinnest, size, least = axis, own, own
    first = start[thinnest, lower[thinnest]]
    if scattered and 10 * size > len(found):
        thinnest, size = -1, len(found)
    for i in range(size):
        found[i] = i if thinnest < 0 else order[unsigned(thinnest), unsigned(first + i)]
    for axis in range(len(lower)):
        low, high, count = lower[axis], upper[axis], 0
        if axis != thinnest and start[axis, high] - start[axis, low] < len(found):
            for i in range(size):
                found[unsigned(count)] = row = found[i]
                count += unsigned(ranks[unsigned(row), axis] - low) < unsigned(high - low)
            size = count
    return size


class Arrangement(NamedTuple):
    """By axis of the search: the caller's axis, whether it runs backwards, and its size."""

    axes: Array
    flipped: Array
    sizes: Array

    def apply(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Take corners, pieces by axes, from the caller's ranks to the search's."""
        return self._flip(lower[:, self.axes], upper[:, self.axes])

    def undo(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Take corners, pieces by axes, from the search's ranks to the caller's."""
        (lower, upper), back = self._flip(lower, upper), np.argsort(self.axes)
        return lower[:, back], upper[:, back]

    def _flip(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        flipped, sizes = self.flipped, self.sizes
        return np.where(flipped, sizes - upper, lower), np.where(flipped, sizes - lower, upper)


def arrange_rows(
    table: Array,
    weights: Array | None,
    basis: Basis,
    ranks: Array,
    sizes: list[int],
    workers: Workers = SERIAL,
) -> tuple[Rows, Arrangement]:
    """Put rows, axes and each axis's direction in an order that depends on the data alone.

    The search is a heuristic, so any of the three could otherwise change its result. `table`
    is `[X y]`, and `ranks` is axes by rows, each from 0 to its size.
    """
    residuals = basis.residuals(table, workers)
    # Each axis runs toward its larger residuals.
    skew = np.array(workers.map(partial(np.einsum, "i,i", residuals**2), ranks))
    skew -= np.einsum("i,i", residuals, residuals) * (np.array(sizes) - 1) / 2
    skew = (skew / (len(table) * np.array(sizes))).round(9)
    axes = np.lexsort([-np.abs(skew), np.negative(sizes)])
    flipped = skew[axes] < 0
    keys = [
        sizes[a] - 1 - ranks[a] if flip else ranks[a] for a, flip in zip(axes, flipped, strict=True)
    ]
    sizes = [sizes[axis] for axis in axes]

    if sizes[0] == len(table):
        order = group(keys[0], sizes[0])[0]
    else:
        order = np.argsort(residuals)
        for key, size in zip(keys[::-1], sizes[::-1], strict=True):
            order = order.take(group(key.take(order), size)[0])
    del residuals
    ranks = np.column_stack(workers.map(lambda key: key.take(order), keys))
    z = basis.apply(table, weights, order, workers)
    rows = index_rows(z, ranks, sizes, workers=workers)
    return rows, Arrangement(axes, flipped, rows.sizes)

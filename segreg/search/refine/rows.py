"""The rows of a search, indexed so that those of any box can be found quickly."""

from typing import NamedTuple

import numpy as np

from segreg.geometry.ranks import group
from segreg.linalg.moments import moments_of
from segreg.runtime.jit import Array, as_argument, kernel, unsigned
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

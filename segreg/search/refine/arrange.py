"""One arrangement of the rows for the search, however the caller had them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from segreg.geometry.ranks import group
from segreg.linalg.basis import Basis
from segreg.runtime.jit import Array
from segreg.runtime.workers import SERIAL, Workers
from segreg.search.refine.rows import Rows, index_rows


class Arrangement(NamedTuple):
    """By axis of the search: the caller's axis, whether it runs backwards, and its size."""

    axes: Array
    flipped: Array
    sizes: Array

    def apply(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Take corners, pieces by axes, from the caller's ranks to the search's."""
        return self._flip(lower[:, self.axes], upper[:, self.axes])

    def undo(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Take them back."""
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

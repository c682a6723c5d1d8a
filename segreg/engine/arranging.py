"""One arrangement of the rows for the search, however the caller had them."""

import numpy as np

from segreg.engine.basis import Basis
from segreg.engine.jit import Array
from segreg.engine.ranks import group
from segreg.engine.rows import Rows, index_rows
from segreg.engine.workers import SERIAL, Workers


def arrange_rows(
    table: Array,
    weights: Array | None,
    basis: Basis,
    ranks: Array,
    sizes: list[int],
    workers: Workers = SERIAL,
) -> tuple[Rows, Array, Array]:
    """Put rows, axes and each axis's direction in an order that depends on the data alone.

    The search is a heuristic, so any of the three could otherwise change its result. Returns
    the rows, the caller's axis behind each of theirs, and which of theirs run backwards.
    """
    residuals = basis.residuals(table, workers)
    squares = residuals**2
    lean = np.array(
        [np.einsum("i,i", squares, r - (m - 1) / 2) for r, m in zip(ranks, sizes, strict=True)]
    )
    lean = (lean / (len(table) * np.array(sizes))).round(9)
    axes = np.lexsort([-np.abs(lean), np.negative(sizes)])
    flipped = lean[axes] < 0
    keys = [
        sizes[a] - 1 - ranks[a] if flip else ranks[a] for a, flip in zip(axes, flipped, strict=True)
    ]
    sizes = [sizes[axis] for axis in axes]

    if sizes[0] == len(table):
        order: Array = np.empty(len(table), np.int32)
        order[keys[0]] = np.arange(len(table), dtype=np.int32)
    else:
        order = np.argsort(residuals)
        for key, size in zip(keys[::-1], sizes[::-1], strict=True):
            order = order.take(group(key.take(order), size)[0])
    del residuals, squares
    ranks = np.column_stack(workers.map(lambda key: key.take(order), keys))
    z = basis.apply(table, weights, order, workers)
    return index_rows(z, ranks, sizes, workers=workers), axes, flipped

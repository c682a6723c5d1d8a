"""Triangular factors of `[X y]`, and which columns of a design depend on earlier ones."""

import numpy as np

from segreg.engine.jit import Array
from segreg.engine.workers import SERIAL, Workers, blocks

ALIAS_TOLERANCE = 1e-7  # As in R's lm.
ROUNDING = 1e-13  # Variation below this share of a column's size is rounding error.


def block_rows(columns: int) -> int:
    """Choose a number of rows that stays in cache and is still tall enough for a QR."""
    return max(4 * columns, 32_768 // columns)


def triangle(matrix: Array) -> Array:
    """Return the square R of a QR factorisation, padded with zeros if rows are too few."""
    columns = matrix.shape[1]
    factor = np.zeros((columns, columns))
    if len(matrix):
        factor[: len(matrix)] = np.linalg.qr(matrix, mode="r")
    return factor


def stack(factors: list[Array] | Array) -> Array:
    """Return the factor of all the rows behind several factors."""
    return factors[0] if len(factors) == 1 else triangle(np.concatenate(list(factors)))


def factor_rows(
    table: Array, shift: Array, weights: Array | None, workers: Workers = SERIAL
) -> Array:
    """Return the factor of `sqrt(weights) * (table - shift)`."""

    def factor(part: slice) -> Array:
        block = table[part] - shift
        return triangle(block if weights is None else block * np.sqrt(weights[part])[:, None])

    return stack(workers.map(factor, blocks(len(table), 4 * block_rows(table.shape[1]))))


def typical_values(table: Array) -> Array:
    """Return column medians to centre on; means would let one wild value cost all digits."""
    sample = np.sort(table[:: max(1, len(table) // 1024)], axis=0)
    return sample[len(sample) // 2]


def has_intercept(table: Array) -> bool:
    """Tell whether the first column is all ones."""
    return table.shape[1] > 1 and bool((table[:, 0] == 1).all())


def alias_limits(factor: Array, shift: Array, intercept: bool) -> Array:
    """Return the norm below which what is left of each column counts as nothing.

    With an intercept the limit is relative to the centred column, so that a regressor far
    from zero, such as Unix time, is not mistaken for a constant.
    """
    spread = np.linalg.norm(factor[int(intercept) :], axis=0)
    size = np.linalg.norm(factor, axis=0) + np.abs(factor[0, 0] * shift)
    return np.maximum(ALIAS_TOLERANCE * spread, ROUNDING * size)


def drop_aliased(factor: Array, limits: Array) -> tuple[Array, Array]:
    """Drop, from left to right, the columns of X that earlier ones explain.

    Returns the positions kept, and the factor of those columns followed by y.
    """
    kept = np.arange(len(factor) - 1)
    while True:
        weak = np.flatnonzero(np.abs(factor.diagonal()[:-1]) <= limits[kept])
        if not len(weak):
            return kept, factor
        first = weak[0]
        # Every later column that the same leading columns explain goes in this step too.
        left = np.linalg.norm(factor[first:, first:-1], axis=0)
        stays = np.r_[np.ones(first, bool), left > limits[kept[first:]]]
        stays[first] = False
        kept = kept[stays]
        factor = triangle(factor[:, np.r_[stays, True]])


def spans_constant(table: Array) -> bool:
    """Tell whether some combination of the columns of X is constant."""
    if has_intercept(table):
        return True
    with_ones = table.copy()
    with_ones[:, -1] = 1.0
    zeros = np.zeros(table.shape[1])
    factor = factor_rows(with_ones, zeros, None)
    _, reduced = drop_aliased(factor, alias_limits(factor, zeros, False))
    return bool(abs(reduced[-1, -1]) < 1e-10 * np.sqrt(len(table)))

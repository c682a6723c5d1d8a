"""Triangular factors of `[X y]`, and which columns of a design depend on earlier ones."""

import math
from typing import Any

import numpy as np
from scipy.linalg import lapack

from segreg.core.jit import Array, as_argument, summing_kernel, unsigned
from segreg.core.workers import SERIAL, Workers, blocks

ALIAS_TOLERANCE = 1e-7  # As in R's lm.
ROUNDING = 1e-13  # Variation below this share of a column's size is rounding error.
NARROW = 128  # LAPACK is slower on fewer columns, where its threads also compete with ours.
SMALL_TABLE = 10_000  # Numbers. Not worth compiling for.


def block_rows(columns: int) -> int:
    """Choose a number of rows that stays in cache, and is too few for BLAS to start threads."""
    return max(256, min(32_768 // columns, 200_000 // columns**2))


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
    parts = blocks(len(table), 1 << 17)
    return stack(workers.map(lambda rows: factor_some(table, rows, shift, weights)[0], parts))


def factor_some(
    table: Array, rows: Array | slice, shift: Array, weights: Array | None
) -> tuple[Array, Array]:
    """Return the factor of `sqrt(weights) * (table - shift)` in some rows, and its sums."""
    columns = table.shape[1]
    factor, total = np.zeros((columns, columns)), np.zeros(columns)
    count = len(table[rows] if isinstance(rows, slice) else rows)
    roots = np.empty(0) if weights is None else np.sqrt(weights[rows])
    for part in blocks(count, 8192 if columns <= NARROW else 8 * columns):
        block = table[rows][part] if isinstance(rows, slice) else table.take(rows[part], axis=0)
        if columns <= NARROW and table.size > SMALL_TABLE:
            scratch = np.empty((columns, 256))
            _reflect_rows(
                as_argument(block), as_argument(shift), roots[part], scratch, factor, total
            )
        else:
            root = np.ones(len(block)) if weights is None else roots[part]
            block = (block - shift) * root[:, None]
            factor, total = triangle(np.vstack([factor, block])), total + root @ block
    return factor, total


@summing_kernel
def _reflect_rows(
    rows: Array, shift: Array, roots: Array, block: Array, factor: Array, total: Array
) -> None:
    """Fold `rows` into `factor` by Householder reflections, and sum them in `total`.

    `roots` has the root of each one's weight, or is empty. `block` is scratch, columns by rows.
    """
    columns, size = block.shape
    for start in range(0, len(rows), size):
        count = size if start + size < len(rows) else len(rows) - start
        for j in range(columns):
            centre, summed = shift[j], 0.0
            for i in range(count):
                root = roots[unsigned(start + i)] if len(roots) else 1.0
                block[j, i] = (rows[unsigned(start + i), j] - centre) * root
                summed += block[j, i] * root
            total[j] += summed
        for j in range(columns):
            squares = 0.0
            for i in range(count):
                squares += block[j, i] * block[j, i]
            if squares < 1e-300:
                continue
            diagonal = -math.copysign(math.sqrt(factor[j, j] ** 2 + squares), factor[j, j])
            head = factor[j, j] - diagonal
            factor[j, j] = diagonal
            for k in range(j + 1, columns):
                inner = head * factor[j, k]
                for i in range(count):
                    inner += block[j, i] * block[k, i]
                step = inner / (diagonal * head)
                factor[j, k] += step * head
                for i in range(count):
                    block[k, i] += step * block[j, i]


def invert(factor: Array) -> Array:
    """Invert an upper triangular matrix, which may be empty."""
    return np.asarray(lapack.dtrtri(factor)[0]) if len(factor) else factor


def covariance_root(covariance: Array) -> Array:
    """Return A with AA' = covariance, for a stack of them that may be singular or badly scaled."""
    scale = np.sqrt(np.einsum("...ii->...i", covariance).clip(0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / safe[..., None] / safe[..., None, :])
    return scale[..., None] * vectors * np.sqrt(values.clip(0))[..., None, :]


def choose_shift(table: Array, intercept: bool) -> Array:
    """Return what to centre the columns on, which is nothing unless the first is the intercept.

    These are medians; means would let one wild value cost all digits.
    """
    sample = np.sort(table[:: max(1, len(table) // 1024)], axis=0)
    shift = sample[len(sample) // 2] * intercept
    shift[0] = 0.0
    return shift


def has_intercept(table: Array) -> bool:
    """Tell whether the first column is all ones."""
    return table.shape[1] > 1 and bool((table[:, 0] == 1).all())


def alias_limits(factor: Array, shift: Array, intercept: bool) -> Array:
    """Return the norm below which what is left of each column counts as nothing, by factor.

    With an intercept the limit is relative to the centred column, so that a regressor far
    from zero, such as Unix time, is not mistaken for a constant.
    """
    spread = np.linalg.norm(factor[..., int(intercept) :, :], axis=-2)
    size = np.linalg.norm(factor, axis=-2) + np.abs(factor[..., 0, :1] * shift)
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


def orthonormal(columns: Array, sizes: Array) -> tuple[Array, Array]:
    """Return a basis of some columns, and what turns its coefficients into theirs.

    A column is aliased if the earlier ones leave too little beside its size.
    """
    width = columns.shape[1]
    factor = np.zeros((width + 1, width + 1))  # With room for a y, which `drop_aliased` expects.
    factor[:-1, :-1] = factor_some(columns, slice(None), np.zeros(width), None)[0]
    kept, factor = drop_aliased(factor, ALIAS_TOLERANCE * sizes)
    inverse = np.zeros((width, len(kept)))
    inverse[kept] = invert(factor[:-1, :-1])
    return columns @ inverse, inverse


PRIOR_DEGREES = 10  # A variance on fewer degrees of freedom is easily off by a factor of two.


def shrink_variance(rss: Any, degrees: Any, common: Any, prior: float = PRIOR_DEGREES) -> Any:
    """Return `rss / degrees`, pulled toward `common` as if by `prior` more rows at that level."""
    return (rss + prior * common) / (degrees + prior)

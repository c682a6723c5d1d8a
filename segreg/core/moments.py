"""Additive moments of `z = [X y]`, and the residual sum of squares that they imply.

A set of rows is one vector: the upper triangle of z'z, row by row, then the number of rows.
"""

from dataclasses import dataclass
from functools import cache
from math import isqrt

import numpy as np

from segreg.core import qr
from segreg.core.jit import ZERO, Array, aligned_zeros, as_argument, inner_kernel, kernel, unsigned
from segreg.core.qr import block_rows
from segreg.core.workers import SERIAL, Workers, blocks

# A column is dependent when elimination leaves less than this share of its sum of squares.
TOLERANCE = 1e-11
# Moments found by subtraction carry rounding error of about this share of the whole.
CANCELLATION = 1e-13
WIDE = 64  # With more columns, one moment vector at a time fills the cache and the SIMD registers.
SHORT = unsigned(14)  # Products in a line of z'z. More are summed with SIMD.
NONE = np.empty(0)


def width(columns: int) -> int:
    """Return the length of a moment vector."""
    return columns * (columns + 1) // 2 + 1


def columns_of(moments: Array) -> int:
    """Return the number of columns of z behind moment vectors."""
    return (isqrt(8 * moments.shape[-1] - 7) - 1) // 2


def unpack(moments: Array) -> Array:
    """Return z'z as full symmetric matrices."""
    return moments[..., full_layout(columns_of(moments))]


def cancellation_floor(total: Array) -> Array:
    """Return, per column, the pivot that subtracting parts of `total` could leave by rounding."""
    return CANCELLATION * total[diagonal(columns_of(total))]


@cache
def upper_triangle(columns: int) -> tuple[Array, ...]:
    """Return the elements of z'z that a moment vector holds."""
    return np.triu_indices(columns)


@cache
def diagonal(columns: int) -> Array:
    """Return where a moment vector holds the sums of squares."""
    return np.flatnonzero(np.equal(*upper_triangle(columns)))


@cache
def full_layout(columns: int) -> Array:
    """Return where a moment vector holds each element of z'z."""
    places = np.empty((columns, columns), np.intp)
    i, j = upper_triangle(columns)
    places[i, j] = places[j, i] = np.arange(len(i))
    return places


def lanes_for(columns: int) -> int:
    """Return how many moment vectors are best eliminated together."""
    return 1 if columns > WIDE else 64


def new_batch(columns: int, lanes: int | None = None) -> Array:
    """Make room for `eliminate`: a column, or lane, per moment vector, with scratch space below."""
    shape = width(columns) + columns + 2, lanes or lanes_for(columns)
    return np.zeros(shape) if shape[1] <= 8 else aligned_zeros(*shape)


def cell_moments(z: Array, cells: Array, size: int, rows: Array | None = None) -> Array:
    """Return the moment vectors of `size` cells, summing row `rows[i]` of z into `cells[i]`.

    By default all rows are summed.
    """
    moments = np.zeros((size, width(z.shape[1])))
    for part in row_blocks(len(cells), z):
        add_rows(moments, cells[part], z[part] if rows is None else z.take(rows[part], axis=0))
    return moments


def moments_of(z: Array, rows: Array) -> Array:
    """Return one moment vector, of some rows of z."""
    gram = np.zeros((z.shape[1],) * 2)
    for part in blocks(len(rows), block_rows(z.shape[1])):
        block = z.take(rows[part], axis=0)
        gram += block.T @ block
    return np.concatenate([gram[upper_triangle(len(gram))], [len(rows)]])


def row_blocks(rows: int, z: Array) -> list[slice]:
    """Part rows so that a copy of each block stays in cache, and Ctrl-C is heard between them."""
    return blocks(rows, 65_536 // z.shape[1])


def add_rows(moments: Array, cells: Array, z: Array, counts: Array | None = None) -> None:
    """Add each row of z to the moment vector of its cell. Row r counts as `counts[r]`, or 1."""
    counts = NONE if counts is None else counts
    _accumulate(as_argument(z), counts, cells.astype(np.int32, copy=False), moments)


def least_squares(moments: Array, floor: Array | None = None) -> tuple[Array, Array]:
    """Return the RSS and the rank of X for each row of `moments`; `floor` is as in `eliminate`."""
    columns = columns_of(moments)
    floor = np.zeros(columns) if floor is None else floor
    moments, batch = as_argument(moments), new_batch(columns, lanes=1)
    rss, rank = np.empty(len(moments)), np.empty(len(moments), np.intp)
    for part in blocks(len(moments), 1 + 10**8 // columns**3):  # Short enough for Ctrl-C.
        _fit_each(moments[part], floor, batch, rss[part], rank[part])
    return rss, rank


def explained(gram: Array) -> Array:
    """Return what X explains of y, from the upper triangles of z'z, in which y'y is 0."""
    columns = gram.shape[-1]
    sums, floor = np.full((len(gram), width(columns)), np.inf), np.zeros(columns)
    i, j = upper_triangle(columns)
    sums[:, :-1], floor[-1] = gram[:, i, j], -np.inf
    return -least_squares(sums, floor)[0]


@inner_kernel
def add_row(sums: Array, slot: int, z: Array, row: int, count: float, sign: float) -> None:
    """Add `sign` times the moments of `z[row]`, which counts as `count` rows, to `sums[slot]`."""
    columns, row, slot, at = unsigned(z.shape[1]), unsigned(row), unsigned(slot), unsigned(0)
    one, two = unsigned(1), unsigned(2)
    for j in range(columns):
        value, k = sign * z[row, j], j
        if columns > SHORT + j:
            for step in range(columns - j if value != 0 else unsigned(0)):  # Most dummies are 0.
                sums[slot, at + step] += value * z[row, j + step]
            at += columns - j
            continue
        # On a few numbers, steps of two take half as long as setting up for SIMD.
        while k + one < columns:
            first = sums[slot, at] + value * z[row, k]
            second = sums[slot, at + one] + value * z[row, k + one]
            sums[slot, at], sums[slot, at + one] = first, second
            at, k = at + two, k + two
        if k < columns:
            sums[slot, at] += value * z[row, k]
            at += one
    sums[slot, at] += sign * count


@kernel
def _accumulate(z: Array, counts: Array, cells: Array, moments: Array) -> None:
    """Add each row of z to its cell's moments. `counts` is empty if all are 1."""
    for i in range(len(z)):
        add_row(moments, cells[i] + ZERO, z, i, counts[i] if len(counts) else 1.0, 1.0)


@kernel
def _fit_each(moments: Array, floor: Array, batch: Array, rss: Array, rank: Array) -> None:
    """Fill `rss` and `rank` for each moment vector, using a `batch` of one lane."""
    for i in range(len(moments)):
        for k in range(moments.shape[1]):
            batch[k, 0] = moments[i, k]
        rss[i], rank[i] = eliminate_one(batch, floor)


@kernel
def back_substitute(batch: Array, lanes: int, coefficients: Array) -> None:
    """After `eliminate`, fill `coefficients`, columns of X by lanes; a dependent column gets 0."""
    terms = len(coefficients)
    limit = (terms + 1) * (terms + 2) // 2 + 1
    for j in range(terms - 1, -1, -1):
        pivot = j * (terms + 1) - j * (j - 1) // 2
        for b in range(lanes):
            coefficients[j, b] = batch[pivot + terms - j, b]
        for k in range(j + 1, terms):
            for b in range(lanes):
                coefficients[j, b] -= batch[pivot + k - j, b] * coefficients[k, b]
        for b in range(lanes):
            coefficients[j, b] *= batch[limit + j, b]


@kernel
def eliminate(batch: Array, lanes: int, floor: Array) -> None:
    """Eliminate X from the first `lanes` moment vectors of `batch`, skipping dependent columns.

    `batch` is from `new_batch`, and `floor` has each column's rounding error. Leaves the RSS in
    `batch[-2]` and the rank in `batch[-1]`, and the pivots' inverses below the moments. The
    innermost loops run across lanes, so they use SIMD however few columns there are.
    """
    columns = len(floor)
    # Filling the last SIMD register is quicker than a remainder.
    lanes = lanes + 7 & -8 if lanes + 7 < batch.shape[1] else batch.shape[1]
    limit = columns * (columns + 1) // 2 + 1
    ratio, rank = unsigned(len(batch) - 2), unsigned(len(batch) - 1)
    for b in range(lanes):
        batch[rank, b] = 0.0
    pivot = 0
    for j in range(columns):  # A line at a time, so that what is written stays in cache.
        own, inverse, above = unsigned(pivot), unsigned(limit + j), j
        share = TOLERANCE if j < columns - 1 else CANCELLATION / 10
        for b in range(lanes):
            batch[inverse, b] = share * batch[own, b] + floor[j]
        for i in range(j):
            for b in range(lanes):
                batch[ratio, b] = batch[unsigned(above), b] * batch[unsigned(limit + i), b]
            for k in range(columns - j):
                for b in range(lanes):
                    batch[unsigned(pivot + k), b] -= batch[ratio, b] * batch[unsigned(above + k), b]
            above += columns - i - 1
        for b in range(lanes if j < columns - 1 else 0):
            free = batch[own, b] > batch[inverse, b]
            batch[inverse, b] = 1.0 / batch[own, b] if free else 0.0
            batch[rank, b] += 1.0 if free else 0.0
        pivot += columns - j
    for b in range(lanes):
        # A perfect fit must give exactly 0, or rounding would break ties between cells.
        rss, nobs = batch[limit - 2, b], batch[limit - 1, b]
        perfect = (rss <= batch[limit + columns - 1, b]) | (batch[rank, b] >= nobs)
        batch[ratio, b] = 0.0 if perfect else rss


@inner_kernel
def eliminate_one(batch: Array, floor: Array) -> tuple[float, float]:
    """Return the RSS and rank for a `batch` of one lane. A factor's zeros cost nothing."""
    work, columns, rank = batch.flat, unsigned(len(floor)), 0.0
    one, two, pivot = unsigned(1), unsigned(2), unsigned(0)
    limit = (columns * (columns + one) >> one) + one
    for j in range(columns):
        share = TOLERANCE if j + one < columns else CANCELLATION / 10
        work[limit + j] = share * work[pivot] + floor[j]
        pivot += columns - j
    pivot = unsigned(0)
    for j in range(columns - one):
        end = target = pivot + columns - j
        if work[pivot] > work[limit + j]:
            inverse, rank = 1.0 / work[pivot], rank + 1
            for i in range(pivot + one, end):
                step, k = work[i] * inverse, i
                if end > SHORT + i:
                    for ahead in range(end - i if step != 0 else unsigned(0)):
                        work[target + ahead] -= step * work[i + ahead]
                    target += end - i
                    continue
                while k + one < end:  # As in `add_row`.
                    first = work[target] - step * work[k]
                    second = work[target + one] - step * work[k + one]
                    work[target], work[target + one] = first, second
                    target, k = target + two, k + two
                if k < end:
                    work[target] -= step * work[k]
                    target += one
        pivot = end
    perfect = work[pivot] <= work[limit + columns - one] or rank >= work[limit - one]
    return 0.0 if perfect else work[pivot], rank


COLLINEAR = 1e-2  # Moments square the condition number; below this, orthogonalise first.


@dataclass(frozen=True)
class Basis:
    """The map `z = (table - shift) @ matrix + constant`.

    The last column of z is the residual of the one-piece fit, divided by `scale`. Removing
    that fit changes no piece's residuals and keeps digits when a trend dominates.
    """

    shift: Array
    matrix: Array
    constant: Array
    scale: float
    exact: bool
    """One linear model fits all rows to rounding error."""

    @property
    def rank(self) -> int:
        """The rank of the design."""
        return int(self.matrix.shape[1] - 1)

    def residuals(self, table: Array, workers: Workers = SERIAL) -> Array:
        """Return the last column of z, the one-piece fit's scaled residuals, without weights."""
        residuals, size = np.empty(len(table)), 4 * qr.block_rows(table.shape[1])
        shift = self._shifts(min(size, len(table)))

        def fill(part: slice) -> None:
            block = table[part] - shift[: part.stop - part.start]
            np.einsum("ij,j->i", block, self.matrix[:, -1], out=residuals[part])

        workers.map(fill, blocks(len(table), size))
        return residuals + self.constant[-1] if self.constant[-1] else residuals

    def _shifts(self, rows: int) -> Array:
        """Repeat the shift, since NumPy is slow to broadcast a short row."""
        return np.tile(self.shift, (rows, 1))

    def apply(
        self,
        table: Array,
        weights: Array | None,
        order: Array | None = None,
        workers: Workers = SERIAL,
    ) -> Array:
        """Return z, with its rows in `order` and each times the root of its weight."""
        z, size = np.empty((len(table), self.rank + 1)), qr.block_rows(table.shape[1])
        shift = self._shifts(min(size, len(table)))

        def fill(part: slice) -> None:
            rows = part if order is None else order[part]
            block = table[part] if order is None else table.take(order[part], axis=0)
            np.matmul(block - shift[: len(block)], self.matrix, out=z[part])
            if self.constant.any():
                z[part] += self.constant
            if weights is not None:
                z[part] *= np.sqrt(weights[rows])[:, None]

        workers.map(fill, blocks(len(table), size))
        return z


def find_basis(table: Array, weights: Array | None, workers: Workers = SERIAL) -> Basis:
    """Centre (where X spans a constant), scale, and drop columns aliased in all rows."""
    intercept = qr.has_intercept(table)
    added = not intercept and qr.spans_constant(table)
    centred = intercept or added
    if added:
        table = np.column_stack([np.ones(len(table)), table])
    shift = qr.choose_shift(table, centred)
    full = qr.factor_rows(table, shift, weights, workers)
    limits = qr.alias_limits(full, shift, centred)
    kept, factor = qr.drop_aliased(full, limits)

    root_n = np.sqrt(len(table))
    r, norms = factor[:-1, :-1], np.linalg.norm(factor[:, :-1], axis=0)
    inverse = qr.invert(r)
    collinear = (np.abs(r.diagonal()) < COLLINEAR * norms).any()
    coefficients = inverse @ factor[:-1, -1]
    sizes = limits[kept] @ np.abs(coefficients) * qr.ROUNDING / qr.ALIAS_TOLERANCE
    rounding = qr.ROUNDING * (np.linalg.norm(full[:, -1]) + abs(full[0, 0] * shift[-1]))
    exact = bool(abs(factor[-1, -1]) <= sizes + rounding / 20)
    scale = 1.0 if exact else float(abs(factor[-1, -1]) / root_n)

    matrix = np.zeros((table.shape[1], len(kept) + 1))
    matrix[kept, :-1] = root_n * (inverse if collinear else np.diag(1 / norms))
    if not exact:
        matrix[kept, -1] = -coefficients / scale
        matrix[-1, -1] = 1 / scale
    if len(kept) > WIDE:  # Eliminating dummies first leaves their zeros in place.
        filled = np.count_nonzero(table != shift, axis=0)[kept]
        matrix[:, :-1] = matrix[:, np.argsort(filled, kind="stable")]
    if added:
        return Basis(shift[1:], matrix[1:], matrix[0], scale, exact)
    return Basis(shift, matrix, np.zeros(len(kept) + 1), scale, exact)

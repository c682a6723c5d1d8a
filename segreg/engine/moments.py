"""Additive moments of `z = [X y]`, and the residual sum of squares that they imply.

A set of rows is one vector: the upper triangle of z'z, row by row, then the number of rows.
"""

from functools import cache
from math import isqrt

import numpy as np

from segreg.engine.jit import Array, kernel, unsigned

# A column is dependent when elimination leaves less than this share of its sum of squares.
TOLERANCE = 1e-11
# Moments found by subtraction carry rounding error of about this share of the whole.
CANCELLATION = 1e-13


def width(columns: int) -> int:
    """Return the length of a moment vector."""
    return columns * (columns + 1) // 2 + 1


def columns_of(moments: Array) -> int:
    """Return the number of columns of z behind moment vectors."""
    return (isqrt(8 * moments.shape[-1] - 7) - 1) // 2


def unpack(moments: Array) -> Array:
    """Return z'z as full symmetric matrices."""
    return moments[..., _full_layout(columns_of(moments))]


def cancellation_floor(total: Array) -> Array:
    """Return, per column, the pivot that subtracting parts of `total` could leave by rounding."""
    return CANCELLATION * total[_diagonal(columns_of(total))]


@cache
def _diagonal(columns: int) -> Array:
    return np.flatnonzero(np.equal(*np.triu_indices(columns)))


@cache
def _full_layout(columns: int) -> Array:
    places = np.empty((columns, columns), np.intp)
    i, j = np.triu_indices(columns)
    places[i, j] = places[j, i] = np.arange(len(i))
    return places


def new_batch(columns: int) -> Array:
    """Make room for `eliminate`: one lane per moment vector, scratch space below it."""
    lanes = max(1, min(64, 65_536 // width(columns)))
    return np.zeros((width(columns) + columns + 3, lanes))


def cell_moments(z: Array, count: Array, rows: Array, cells: Array, size: int) -> Array:
    """Sum row `rows[i]`, which stands for `count[rows[i]]` rows, into cell `cells[i]`."""
    moments = np.zeros((size, width(z.shape[1])))
    _accumulate(z, count, rows, cells, moments)
    return moments


def least_squares(moments: Array, floor: Array | None = None) -> tuple[Array, Array]:
    """Return the RSS and the rank of X for each moment vector."""
    columns = columns_of(moments)
    floor = np.zeros(columns) if floor is None else floor
    batch = new_batch(columns)
    rss, rank = np.empty(len(moments)), np.empty(len(moments), np.intp)
    for start in range(0, len(moments), batch.shape[1]):
        part = moments[start : start + batch.shape[1]]
        batch[: part.shape[1], : len(part)] = part.T
        eliminate(batch, len(part), floor)
        rss[start : start + len(part)], rank[start : start + len(part)] = batch[-2:, : len(part)]
    return rss, rank


@kernel
def _accumulate(z: Array, count: Array, rows: Array, cells: Array, moments: Array) -> None:
    """Add the outer product of each row to its cell."""
    columns = z.shape[1]
    for i in range(len(rows)):
        row, cell, at = unsigned(rows[i]), unsigned(cells[i]), 0
        for j in range(columns):
            value = z[row, j]
            for k in range(columns - j):
                moments[cell, unsigned(at + k)] += value * z[row, unsigned(j + k)]
            at += columns - j
        moments[cell, unsigned(at)] += count[row]


@kernel
def eliminate(batch: Array, lanes: int, floor: Array) -> None:
    """Eliminate X from the first `lanes` moment vectors of `batch`, skipping dependent columns.

    Leaves the RSS in `batch[-2]` and the rank in `batch[-1]`. The innermost loops run across
    lanes, so they use SIMD however few columns there are.
    """
    columns = len(floor)
    limit = columns * (columns + 1) // 2 + 1
    inverse, ratio, rank = len(batch) - 3, len(batch) - 2, len(batch) - 1
    pivot = 0
    for j in range(columns):
        share = TOLERANCE if j < columns - 1 else CANCELLATION / 10
        for b in range(lanes):
            batch[limit + j, b] = share * batch[pivot, b] + floor[j]
            batch[rank, b] = 0.0
        pivot += columns - j
    pivot = 0
    for j in range(columns - 1):
        for b in range(lanes):
            free = batch[pivot, b] > batch[limit + j, b]
            batch[inverse, b] = 1.0 / batch[pivot, b] if free else 0.0
            batch[rank, b] += 1.0 if free else 0.0
        target = pivot + columns - j
        for i in range(1, columns - j):
            for b in range(lanes):
                batch[ratio, b] = batch[pivot + i, b] * batch[inverse, b]
            for k in range(i, columns - j):
                for b in range(lanes):
                    batch[target, b] -= batch[ratio, b] * batch[pivot + k, b]
                target += 1
        pivot += columns - j
    for b in range(lanes):
        # A perfect fit must give exactly 0, or rounding would break ties between cells.
        perfect = batch[pivot, b] <= batch[limit + columns - 1, b] or (
            batch[rank, b] >= batch[limit - 1, b]
        )
        batch[ratio, b] = 0.0 if perfect else batch[pivot, b]


@kernel
def eliminate_one(work: Array, floor: Array, limits: Array) -> tuple[float, int]:
    """Return the RSS and rank of the moment vector `work`, which is overwritten.

    For sliding, where each result decides whether another is needed.
    """
    columns = len(floor)
    pivot = 0
    for j in range(columns):
        limits[j] = TOLERANCE * work[unsigned(pivot)] + floor[j]
        pivot += columns - j
    pivot = rank = 0
    for j in range(columns - 1):
        if work[unsigned(pivot)] > limits[j]:
            rank += 1
            inverse = 1.0 / work[unsigned(pivot)]
            target = pivot + columns - j
            for i in range(1, columns - j):
                ratio = work[unsigned(pivot + i)] * inverse
                for k in range(columns - j - i):
                    work[unsigned(target + k)] -= ratio * work[unsigned(pivot + i + k)]
                target += columns - j - i
        pivot += columns - j
    rss = work[unsigned(pivot)]
    return (rss if rss > floor[columns - 1] else 0.0), rank

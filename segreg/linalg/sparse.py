"""A few operations on matrices that may be sparse or dense."""

from typing import Any

import numpy as np
from scipy import sparse

from segreg.runtime.jit import Array, kernel, unsigned

SMALL = 50_000  # Numbers. On fewer, the overhead of a sparse matrix outweighs its zeros.


def scale_rows(values: Any, factors: Array) -> Any:
    """Multiply each row of a vector, a dense matrix or a CSR matrix by its factor."""
    if isinstance(values, np.ndarray):
        return values * (factors if values.ndim == 1 else factors[:, None])
    data = values.data * factors.repeat(np.diff(values.indptr))
    return sparse.csr_array((data, values.indices, values.indptr), values.shape)


def to_dense(matrix: Any) -> Array:
    """Return a matrix as a NumPy array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def dense_if_cheaper(matrix: sparse.csr_array) -> Any:
    """Return a matrix as a NumPy array if it is small or well filled, and otherwise as it is."""
    if matrix.shape[0] * matrix.shape[1] <= SMALL + 4 * matrix.nnz:
        return matrix.toarray()
    return matrix


def from_rows(values: Array, columns: Array, width: int) -> sparse.csr_array:
    """Return the matrix whose row i has `values[i]` in its `columns[i]`."""
    kind: Any = np.int32 if values.size < 2**31 else np.int64
    start = np.arange(len(values) + 1, dtype=kind) * values.shape[1]
    entries = values.ravel(), columns.astype(kind, copy=False).ravel(), start
    return sparse.csr_array(entries, (len(values), width))


def sum_by(values: Any, groups: Array, count: int) -> Any:
    """Sum the rows of a dense or sparse matrix by their group."""
    entries = np.ones(len(groups)), groups, np.arange(len(groups) + 1)
    return sparse.csc_array(entries, (count, len(groups))) @ values


def combined_squares(
    matrix: sparse.csr_array, index: Array, coefficients: Array, weights: Array
) -> Array:
    """Sum the weighted outer products of some combinations of a matrix's rows, as a dense matrix.

    Combination i is `coefficients[i] @ matrix[index[i]]`, where an index of -1 is no row.
    """
    size = matrix.shape[1]
    result, scratch = np.zeros((size, size)), (np.zeros((2, size)), np.full((2, size), -1))
    entries = (
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int32, copy=False),
        matrix.data,
    )
    _add_squares(entries, (index, coefficients, weights), scratch, result)
    return result + result.T


@kernel
def _add_squares(
    matrix: tuple[Array, Array, Array],
    lines: tuple[Array, Array, Array],
    scratch: tuple[Array, Array],
    half: Array,
) -> None:
    """Add each pair of columns to `half` once, in either order.

    `scratch` has a combination by column and then without its zeros; and by column the last line
    that used it, then the columns of this one.
    """
    (start, columns, entries), (index, coefficients, weights) = matrix, lines
    values, marks = scratch
    for line in range(len(index)):
        count = 0
        for a in range(index.shape[1]):
            row = index[line, a]
            if row < 0 or coefficients[line, a] == 0:
                continue
            for at in range(start[row], start[row + 1]):
                column = unsigned(columns[unsigned(at)])
                if marks[0, column] != line:
                    marks[0, column], marks[1, count], values[0, column] = line, column, 0.0
                    count += 1
                values[0, column] += coefficients[line, a] * entries[unsigned(at)]
        for a in range(count):
            values[1, a] = values[0, unsigned(marks[1, a])]
        for a in range(count):
            column, weighted = unsigned(marks[1, a]), weights[line] * values[1, a]
            half[column, column] += weighted * values[1, a] / 2
            for b in range(a):
                half[column, unsigned(marks[1, b])] += weighted * values[1, b]

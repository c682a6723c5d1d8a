"""A few operations on matrices that may be sparse or dense."""

from typing import Any

import numpy as np
from scipy import sparse

from segreg.runtime.jit import Array

SMALL = 50_000  # Numbers. On fewer, the overhead of a sparse matrix outweighs its zeros.


def scale_rows(values: Any, factors: Array) -> Any:
    """Multiply each row of a vector, a dense matrix or a CSR matrix by its factor."""
    if sparse.issparse(values):
        data = values.data * factors.repeat(np.diff(values.indptr))
        return sparse.csr_array((data, values.indices, values.indptr), values.shape)
    return values * (factors if values.ndim == 1 else factors[:, None])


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

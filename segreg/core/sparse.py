"""Matrices that may be sparse or dense, and their Cholesky factors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from segreg.core.jit import Array, kernel, unsigned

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


ALWAYS_DENSE, NEVER_DENSE = 500, 5000  # Rows.
WELL_FILLED = 0.04  # Between those, a matrix with this share of entries fills its factor.
GUARD = 1e-13  # Of the diagonal: keeps rounding error from making a pivot negative.


def is_better_dense(size: int, entries: int) -> bool:
    """Tell whether a square matrix with so many entries is factored more quickly as a dense one."""
    return size <= ALWAYS_DENSE or (size <= NEVER_DENSE and entries > WELL_FILLED * size**2)


@dataclass(frozen=True, eq=False)
class CholeskyFactor:
    """A Cholesky factor S, whose rows are `lower` triangular when taken in some `order`."""

    lower: Any
    order: Array | None = None

    @property
    def log_determinant(self) -> float:
        """The log-determinant of SS'."""
        return float(2 * np.log(self.lower.diagonal()).sum())

    def __add__(self, other: "CholeskyFactor") -> "CholeskyFactor":
        return CholeskyFactor(self.lower + other.lower, self.order)

    def forward(self, values: Array) -> Array:
        """Return the inverse of S times a vector or a matrix."""
        if self.order is None:
            return lapack.dtrtrs(self.lower, values, lower=True)[0] if values.size else values
        result = np.ascontiguousarray(values[self.order], float)
        _substitute(*self._columns, result.reshape(len(result), -1), False)
        return result

    def backward(self, values: Array) -> Array:
        """Return the inverse of S' times a vector or a matrix."""
        if self.order is None:
            return lapack.dtrtrs(self.lower, values, True, True)[0] if values.size else values
        solved, result = np.array(values, float, order="C"), np.empty(values.shape)
        _substitute(*self._columns, solved.reshape(len(solved), -1), True)
        result[self.order] = solved
        return result

    def solve(self, values: Array) -> Array:
        """Return the inverse of SS' times a vector or a matrix."""
        return self.backward(self.forward(values))

    @property
    def _columns(self) -> tuple[Array, Array, Array]:
        self.lower.sort_indices()
        return self.lower.indptr, self.lower.indices, self.lower.data


def cholesky(matrix: Any) -> CholeskyFactor:
    """Factor a dense or sparse matrix."""
    size = matrix.shape[0]
    if not sparse.issparse(matrix) or is_better_dense(size, matrix.nnz):
        return _dense(matrix)
    # The search for an order is slow around full rows, which belong at the end anyway.
    is_full = np.diff(matrix.tocsr().indptr) > 10 * np.sqrt(size)
    if not is_full.any() or is_full.all():
        return _sparse(matrix, "MMD_AT_PLUS_A")
    others = np.flatnonzero(~is_full)
    order = _sparse(matrix[others][:, others], "MMD_AT_PLUS_A").order
    return _in_order(matrix, np.r_[others[order], np.flatnonzero(is_full)])


def cholesky_like(matrix: sparse.csr_array, other: CholeskyFactor) -> CholeskyFactor:
    """Factor a matrix so that it can be added to another factor."""
    return _dense(matrix) if other.order is None else _in_order(matrix, other.order)


def _dense(matrix: Any) -> CholeskyFactor:
    copy = np.array(to_dense(matrix).T, order="F")
    copy.T.flat[:: len(copy) + 1] *= 1 + GUARD
    lower, failed = lapack.dpotrf(copy, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return CholeskyFactor(lower)


def _in_order(matrix: sparse.csr_array, order: Array) -> CholeskyFactor:
    factor = _sparse(matrix[order][:, order], "NATURAL")
    # SuperLU may still swap rows that do not depend on each other, which changes no entry.
    back = np.argsort(factor.order)  # type: ignore[arg-type]
    return CholeskyFactor(sparse.csc_array(factor.lower[back][:, back]), order)


def _sparse(matrix: sparse.csr_array, ordering: str) -> CholeskyFactor:
    from scipy.sparse.linalg import splu  # Slow to import.

    guarded = sparse.csc_array(matrix + sparse.diags_array(GUARD * matrix.diagonal()))
    guarded.indices, guarded.indptr = (
        guarded.indices.astype(np.intc),
        guarded.indptr.astype(np.intc),
    )
    try:
        found = splu(guarded, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    pivots = found.U.diagonal()
    if not (pivots > 0).all() or (found.perm_r != found.perm_c).any():
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    lower = sparse.csc_array(found.L @ sparse.diags_array(np.sqrt(pivots)))
    return CholeskyFactor(lower, np.argsort(found.perm_c))


@kernel
def _substitute(start: Array, rows: Array, entries: Array, values: Array, transposed: bool) -> None:
    """Solve in place, by the columns of a lower triangle. Each begins with its diagonal."""
    size, width = values.shape
    for step in range(size):
        j = size - 1 - step if transposed else step
        if not transposed:
            for c in range(width):
                values[j, c] /= entries[start[j]]
        for at in range(start[j] + 1, start[j + 1]):
            i, entry = unsigned(rows[at]), entries[at]
            if transposed:
                for c in range(width):
                    values[j, c] -= entry * values[i, c]
            else:
                for c in range(width):
                    values[i, c] -= entry * values[j, c]
        if transposed:
            for c in range(width):
                values[j, c] /= entries[start[j]]

"""Cholesky's factor of a positive definite matrix: dense if that is quick, and otherwise sparse."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from segreg.linalg.sparse import to_dense
from segreg.runtime.jit import Array, kernel, unsigned

ALWAYS_DENSE, NEVER_DENSE = 500, 5000  # Rows.
WELL_FILLED = 0.04  # Between those, a matrix with this share of entries fills its factor.
GUARD = 1e-13  # Of the diagonal: keeps rounding error from making a pivot negative.


def is_better_dense(size: int, entries: int) -> bool:
    """Tell whether a square matrix with so many entries is factored more quickly as a dense one."""
    return size <= ALWAYS_DENSE or (size <= NEVER_DENSE and entries > WELL_FILLED * size**2)


@dataclass(frozen=True, eq=False)
class Triangle:
    """A square matrix S whose rows, taken in some `order`, are `lower` triangular."""

    lower: Any
    order: Array | None = None

    @property
    def log_determinant(self) -> float:
        """That of SS'."""
        return float(2 * np.log(self.lower.diagonal()).sum())

    def __add__(self, other: "Triangle") -> "Triangle":
        return Triangle(self.lower + other.lower, self.order)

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


def cholesky(matrix: Any) -> Triangle:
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


def cholesky_like(matrix: sparse.csr_array, other: Triangle) -> Triangle:
    """Factor a matrix so that it can be added to another factor."""
    return _dense(matrix) if other.order is None else _in_order(matrix, other.order)


def _dense(matrix: Any) -> Triangle:
    copy = np.array(to_dense(matrix).T, order="F")
    copy.T.flat[:: len(copy) + 1] *= 1 + GUARD
    lower, failed = lapack.dpotrf(copy, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return Triangle(lower)


def _in_order(matrix: sparse.csr_array, order: Array) -> Triangle:
    factor = _sparse(matrix[order][:, order], "NATURAL")
    # SuperLU may still swap rows that do not depend on each other, which changes no entry.
    back = np.argsort(factor.order)  # type: ignore[arg-type]
    return Triangle(sparse.csc_array(factor.lower[back][:, back]), order)


def _sparse(matrix: sparse.csr_array, ordering: str) -> Triangle:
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
    return Triangle(lower, np.argsort(found.perm_c))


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

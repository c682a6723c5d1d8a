"""A well-scaled stand-in for `[X y]` that has the same least-squares residuals in every piece."""

from dataclasses import dataclass

import numpy as np

from segreg.linalg import moments, qr
from segreg.runtime.jit import Array
from segreg.runtime.workers import SERIAL, Workers, blocks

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
        """Return the last column of z, without weights."""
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
    if len(kept) > moments.WIDE:  # Eliminating dummies first leaves their zeros in place.
        filled = np.count_nonzero(table != shift, axis=0)[kept]
        matrix[:, :-1] = matrix[:, np.argsort(filled, kind="stable")]
    if added:
        return Basis(shift[1:], matrix[1:], matrix[0], scale, exact)
    return Basis(shift, matrix, np.zeros(len(kept) + 1), scale, exact)

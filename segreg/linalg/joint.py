"""Least squares on all pieces' coefficients at once, from one matrix of cross products."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from segreg.linalg import moments, qr
from segreg.runtime.jit import Array


class JointFit:
    """The regression of the first column of `gram` on the rest: `terms` columns for each piece."""

    def __init__(self, gram: Array, terms: int) -> None:
        self.shape = (len(gram) - 1) // terms, terms
        # A term has one scale in all pieces, so that rounding error in one is not blown up.
        scale = np.sqrt(gram.diagonal()[1:].reshape(self.shape).max(axis=0).clip(1e-300))
        scale = np.tile(scale, self.shape[0])
        scaled = gram[1:, 1:] / scale / scale[:, None]
        factor, order, rank, _ = lapack.dpstrf(scaled, moments.TOLERANCE / 10)
        self.kept = order[:rank] - 1
        self._factor = np.triu(factor[:rank, :rank]) * scale[self.kept]
        self._effects = self._solve(gram[1 + self.kept, 0], transposed=True)
        self.rss = max(float(gram[0, 0] - self._effects @ self._effects), 0.0)

    def _solve(self, values: Array, transposed: bool = False) -> Array:
        return lapack.dtrtrs(self._factor, values, trans=transposed)[0] if len(values) else values

    @property
    def log_determinant(self) -> float:
        """That of the cross products of the columns kept."""
        return float(2 * np.log(self._factor.diagonal()).sum())

    @cached_property
    def coefficients(self) -> Array:
        """Pieces by terms; 0 for a dependent column."""
        values = np.zeros(self.shape)
        values.flat[self.kept] = self._solve(self._effects)
        return values

    @cached_property
    def inverse(self) -> Array:
        """The inverse of the cross products, as (piece, term, piece, term)."""
        root = np.zeros((self.shape[0] * self.shape[1], len(self.kept)))
        root[self.kept] = qr.invert(self._factor)
        return (root @ root.T).reshape(self.shape * 2)

"""Least squares on all pieces' coefficients at once, from one matrix of cross products."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from segreg.linalg import moments, qr
from segreg.runtime.jit import Array


def slots_of(pieces: int, varying: Array) -> Array:
    """Return each coefficient's number, by piece and term. The shared ones come last."""
    own = int(varying.sum())
    slots = np.empty((pieces, len(varying)), np.intp)
    slots[:, varying] = np.arange(pieces * own).reshape(pieces, own)
    slots[:, ~varying] = pieces * own + np.arange(len(varying) - own)
    return slots


class JointFit:
    """The regression of the first column of `gram` on the rest: a copy of the terms for each piece.

    The copies of a term that is not `varying` get one coefficient.
    """

    def __init__(self, gram: Array, varying: Array) -> None:
        self.slots = slots_of((len(gram) - 1) // len(varying), varying)
        if not varying.all():
            join = np.eye(self.slots.max() + 2)[np.r_[0, 1 + self.slots.ravel()]]
            gram = join.T @ gram @ join
        # A term has one scale in all pieces, so that rounding error in one is not blown up.
        scale = np.empty(len(gram) - 1)
        scale[self.slots] = np.sqrt(gram.diagonal()[1 + self.slots].max(axis=0).clip(1e-300))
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
        values = np.zeros(self.slots.max() + 1)
        values[self.kept] = self._solve(self._effects)
        return values[self.slots]

    @cached_property
    def inverse(self) -> Array:
        """The inverse of the cross products, as (piece, term, piece, term)."""
        root = np.zeros((self.slots.max() + 1, len(self.kept)))
        root[self.kept] = qr.invert(self._factor)
        root = root[self.slots.ravel()]
        return (root @ root.T).reshape(self.slots.shape * 2)

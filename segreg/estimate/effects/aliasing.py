"""The coefficients that absorbed effects leave unidentified."""

from dataclasses import dataclass, replace

import numpy as np

from segreg.estimate.fits import ABSOLUTE, TANGLED, Fits
from segreg.estimate.sums import Sums
from segreg.linalg.gram import GramFit
from segreg.runtime.jit import Array

NOTICEABLE = 1e-5


@dataclass(frozen=True, eq=False)
class Aliasing:
    """Of all equally good solutions, the one in which some dropped coefficients are 0."""

    fits: Fits
    piece: Array
    term: Array
    """The coefficients that are dropped."""
    null: Array
    """For each: the change in the distinct coefficients that raises it by 1 and changes no fit."""

    @classmethod
    def of(cls, fits: Fits, normal: GramFit, sums: Sums, intercept: bool) -> "Aliasing":
        """Take the `normal` equations of the basis that `fits.inverse` makes orthonormal."""
        estimable = np.zeros(len(normal.kept), bool)
        estimable[fits.slots] = fits.estimable
        null = np.zeros((len(estimable), 0))
        if (estimable & ~normal.kept).any():
            null = np.linalg.qr(normal.null_space()[:, estimable[~normal.kept]])[0]
        return cls.along(null, fits, sums, intercept)

    @classmethod
    def along(cls, null: Array, fits: Fits, sums: Sums, intercept: bool) -> "Aliasing":
        """Take orthonormal changes in that basis's coefficients that change no fit."""
        null = fits.in_slots(fits.inverse) @ null
        piece, term = _dropped(null, fits, sums, intercept)
        if len(piece) < null.shape[1]:  # The rows of a piece that has run off have no weight left.
            piece, term = _dropped(null, fits, sums.pooled, intercept)
        moves = fits.unshifted_root(null[fits.slots])[piece, term]
        return cls(fits, piece, term, null @ np.linalg.inv(moves))

    def coefficients(self, coefficients: Array) -> Array:
        """Return the chosen solution, given any other."""
        dropped = self.fits.unshifted(coefficients)[self.piece, self.term]
        return coefficients - (self.null @ dropped)[self.fits.slots]

    def root(self, root: Array) -> Array:
        """Do the same for a root of the distinct coefficients' covariance."""
        dropped = self.fits.unshifted_root(root[self.fits.slots])[self.piece, self.term]
        return root - self.null @ dropped

    def applied(self, sums: Sums) -> Fits:
        """Return the fits at the chosen solution, with their `baseline`."""
        fits = self.fits
        if not len(self.piece):
            return fits
        dropped = np.isin(fits.slots, fits.slots[self.piece, self.term])
        return replace(
            fits,
            estimable=fits.estimable & ~dropped,
            coefficients=self.coefficients(fits.coefficients),
            against=self._baselines(sums),
        )

    def _baselines(self, sums: Sums) -> Array:
        ties = self.fits.unshifted_root(self.null[self.fits.slots])
        sizes = sums.term_sizes + np.abs(sums.shift[:-1]) + 1e-300
        tied = np.abs(ties) * sizes[:, None] > NOTICEABLE * sizes[self.term]
        same_term = np.arange(len(sizes))[:, None] == self.term
        difference = tied & same_term & (np.abs(ties - 1) < NOTICEABLE)
        is_simple = (tied == difference).all(axis=2) & (tied.sum(axis=2) == 1)
        against = np.where(is_simple, difference @ self.piece, TANGLED)
        return np.where(tied.any(axis=2), against, ABSOLUTE)


def _dropped(null: Array, fits: Fits, sums: Sums, intercept: bool) -> tuple[Array, Array]:
    """Choose a coefficient to drop for each aliased direction: shared first, intercepts last."""
    sizes = np.linalg.norm(sums.factor[:, :, :-1], axis=1)
    piece, term = np.nonzero(fits.estimable)
    order = np.lexsort([-term, piece, fits.varying[term], (term == 0) & intercept])
    left, chosen = (null[fits.slots] * sizes[..., None])[piece, term], list[int]()
    for at in order:
        if len(chosen) < null.shape[1] and (size := np.linalg.norm(left[at])) > NOTICEABLE:
            direction = left[at] / size
            left -= np.outer(left @ direction, direction)
            chosen.append(at)
    return piece[chosen], term[chosen]

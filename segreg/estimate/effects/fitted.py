"""Absorbed effects as plain values: their estimates, and what they add to a prediction's error."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from segreg.estimate.fits import Fits
from segreg.runtime.jit import Array
from segreg.runtime.workers import blocks

ABSOLUTE, TANGLED = -1, -2


@dataclass(frozen=True, eq=False)
class Effects:
    """The levels of all factors are in one sequence, in the order of the formula."""

    start: Array
    """Where each factor's levels begin, and where the last one's end."""
    values: Array
    """NaN for a level that none of the rows behind the coefficients has."""
    weight: Array
    means: sparse.csr_array
    """By level, the mean of the joint design, for one or two factors that are nearly crossed."""
    centre: Array
    """What the means of two factors count twice."""
    rank: int
    baseline: Array
    """By piece and term: the piece that the coefficient is a difference from, if not a code."""

    def at(self, codes: Array) -> Array:
        """Add up each row's effects, given its levels as factors by rows."""
        return self.values[codes + self.start[:-1, None]].sum(axis=0)

    def loadings(self, codes: Array) -> Array:
        """Return by how much each row's effects fall when a coefficient rises."""
        own = sum(self.means[levels] for levels in codes + self.start[:-1, None])
        return own.toarray() - self.centre  # type: ignore[union-attr]

    def moved(self, codes: Array, change: Array) -> Array:
        """Return each row's change in the effects, for a change in the distinct coefficients."""
        return self.centre @ change - (self.means @ change)[codes + self.start[:-1, None]].sum(
            axis=0
        )

    def variance(self, fits: Fits, x: Array, labels: Array, codes: Array) -> Array:
        """Return that of the mean at shifted rows; exact for one factor, or two in balance."""
        assert fits.joint is not None
        with np.errstate(divide="ignore"):
            own = (1 / self.weight)[codes + self.start[:-1, None]].sum(axis=0)
        own -= (len(codes) - 1) / self.weight[: self.start[1]].sum()
        variance, slots = own * fits.variance[labels], fits.slots
        for part in blocks(len(x), 2_000_000 // len(fits.joint) + 1):
            left = -self.loadings(codes[:, part])
            left[np.arange(len(left))[:, None], slots[labels[part]]] += x[part]
            variance[part] += np.einsum("ij,ij->i", left @ fits.joint, left)
        return variance

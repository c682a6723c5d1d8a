"""A fit as the least squares that mimics it: all that robust errors and leverages need."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from segreg.estimate.effects.absorber import Absorber
from segreg.estimate.fits import Fits, orthonormal_rows
from segreg.formula.design import Design
from segreg.runtime.jit import Array
from segreg.runtime.workers import blocks


@dataclass(frozen=True, eq=False)
class Linearised:
    """By row, but for `fits` and `basis`."""

    design: Design
    labels: Array
    fits: Fits
    """Its `inverse` makes the design orthonormal under `weights`."""
    weights: Array
    residuals: Array
    together: bool
    """The pieces are one regression, with one noise level."""
    curvatures: Array | None = None
    """The observed information over the expected, where they differ."""
    absorber: Absorber | None = None
    basis: Array | None = None
    """From that orthonormal design to one that is so after absorbing,"""
    root: Array | None = None
    """and from the latter's coefficients to the distinct ones of `fits`."""

    @cached_property
    def own_rows(self) -> Array:
        """Each row in its piece's orthonormal basis, without its weight."""
        x = self.design.table[:, :-1] - self.fits.shift[:-1]
        return orthonormal_rows(x, self.fits, self.labels)

    @cached_property
    def _effects(self) -> Array:
        assert self.absorber is not None
        totals = self.absorber.piece_totals(self.own_rows, self.labels, self.fits.slots)
        return self.absorber.solve(totals @ self.basis)

    def parts(self) -> list[slice]:
        """Return runs of rows whose joint design fits in memory."""
        return blocks(len(self.labels), 2_000_000 // int(self.fits.slots.max() + 1) + 1)

    def rows(self, part: slice) -> Array:
        """Return some rows of the weighted, orthonormal design of all pieces."""
        own, slots = self.own_rows[part], self.fits.slots
        rows = np.zeros((len(own), slots.max() + 1))
        rows[np.arange(len(own))[:, None], slots[self.labels[part]]] = own
        if self.absorber:
            rows = rows @ self.basis - self.absorber.at(self._effects, part)
        return rows * np.sqrt(self.weights[part, None])

    def leverage(self) -> Array:
        """Return the diagonal of the hat matrix."""
        if self.absorber is None:
            return self.weights * np.einsum("ij,ij->i", self.own_rows, self.own_rows)
        own = np.concatenate([(self.rows(part) ** 2).sum(axis=1) for part in self.parts()])
        return np.minimum(own + self.absorber.leverage(), 1.0)

"""A fit as the least squares that mimics it: all that robust errors and leverages need."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segreg.estimate.errors.base import Errors
from segreg.estimate.errors.independent import Independent
from segreg.estimate.fits import Fits, by_row, orthonormal_rows
from segreg.formula.design import Design
from segreg.linalg.gram import joint_design
from segreg.runtime.jit import Array

LEAST_CURVATURE = 1e-7


@dataclass(frozen=True, eq=False)
class Linearised:
    """Rows with their working weights and residuals."""

    design: Design
    labels: Array
    fits: Fits
    """Its `inverse` makes the design orthonormal under those weights."""
    errors: Errors
    known_residuals: Array | None = None
    """Plain least squares leaves them until they are asked for."""
    curvatures: Array | None = None
    """The observed information over the expected, where they differ."""
    basis: Array | None = None
    """If the pieces are one regression: what makes their joint design orthonormal under Q,"""
    root: Array | None = None
    """and what takes that basis's coefficients to the distinct ones of `fits`."""

    @classmethod
    def of_least_squares(cls, design: Design, labels: Array, fits: Fits) -> "Linearised":
        """Take one OLS in each piece."""
        weights = np.ones(len(design)) if design.weights is None else design.weights
        return cls(design, labels, fits, Independent(weights))

    def as_one_regression(self) -> "Linearised":
        """Return independent rows with the basis of all pieces together."""
        root = self.fits.in_slots(self.fits.inverse)
        return replace(self, basis=np.eye(len(root)), root=root)

    def take(self, rows: Array) -> "Linearised":
        """Return some independent rows, in the basis of all."""
        curvatures = None if self.curvatures is None else self.curvatures[rows]
        own = self.labels[rows], self.fits, self.errors.take(rows), self.residuals[rows], curvatures
        return Linearised(self.design.numbers_only().take(rows), *own, self.basis, self.root)

    @cached_property
    def residuals(self) -> Array:
        """The working residuals."""
        if self.known_residuals is not None:
            return self.known_residuals
        table = self.design.table - self.fits.shift
        return table[:, -1] - by_row(table[:, :-1], self.fits.coefficients, self.labels)

    def own_rows(self) -> Array:
        """Return each row in its piece's orthonormal basis, without its weight."""
        x = self.design.table[:, :-1] - self.fits.shift[:-1]
        return orthonormal_rows(x, self.fits, self.labels)

    def joint_rows(self, errors: Errors) -> Iterator[tuple[slice, Array]]:
        """Yield runs of rows of the orthonormal design of all pieces, whitened by some errors."""
        assert self.basis is not None
        design = joint_design(self.own_rows(), self.labels, self.fits.slots)
        return errors.whitened_blocks(design, self.basis)

    def influential_rows(self) -> Iterator[tuple[slice, Array]]:
        """Yield the rows by which each whitened residual moves the coefficients."""
        if self.curvatures is None or not self.errors.rank:
            yield from self.joint_rows(self.errors)
            return
        # The effects follow a residual by the observed information, not by the expected.
        curvatures = self.curvatures.clip(LEAST_CURVATURE)
        for part, rows in self.joint_rows(self.errors.reweighted(self.errors.weights * curvatures)):
            yield part, rows / np.sqrt(curvatures[part, None])

    def leverage(self) -> Array:
        """Return the diagonal of the whitened hat matrix."""
        if self.errors.are_independent and not self.fits.restrictions:
            rows = self.own_rows()
            return self.errors.weights * np.einsum("ij,ij->i", rows, rows)
        leverage = np.empty(len(self.labels))
        for part, rows in self.joint_rows(self.errors):
            leverage[part] = np.einsum("ij,ij->i", rows, rows)
        return np.minimum(leverage + self.errors.effects_leverage(), 1.0)

"""A fitted field as plain values: its parameters, and the residuals at its places."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from segreg.estimate.field.conditioning import Parameters
from segreg.estimate.field.kriging import Kriging, krige
from segreg.estimate.field.places import Places, Scale
from segreg.estimate.fits import Fits
from segreg.estimate.parts import Addition, Part
from segreg.formula.design import Design
from segreg.runtime.jit import Array


@dataclass(frozen=True, eq=False)
class Field(Part):
    """All that kriging and the summary need."""

    parameters: Parameters
    scale: Scale
    places: Places
    place: Array
    piece: Array
    means: Array
    """For each pair in `place` and `piece`: its rows' share of the place's mean `[X y] - shift`.

    Any effects are taken from y, and rows are multiplied by the roots of their weights.
    """
    dummies: sparse.csr_array
    """By place: the same mean of the absorbed levels' dummies."""
    typical: float
    """The mean inverse root of the weights, which turns the field into the response's units."""
    gradual: tuple[int, ...] = ()
    """The pieces that begin with a change spread over several rows."""
    dispersion: float = 1.0
    """How many times more the coefficients vary within pieces than the errors explain."""
    capped: bool = False
    """The search stopped at the most coefficients that can be solved for together."""

    @property
    def n_parameters(self) -> int:
        """The ranges and the nugget."""
        return len(self.parameters.ranges) + 1

    @property
    def ranges(self) -> Array:
        """In the positions' own units; NaN for an axis of one value."""
        ranges = np.full(len(self.scale.extent), np.nan)
        ranges[self.scale.extent > 0] = self.parameters.ranges
        return ranges * self.scale.extent

    def residuals(self, coefficients: Array) -> Array:
        """Return each place's mean residual, for coefficients by piece and term."""
        fitted = np.einsum("ij,ij->i", self.means[:, :-1], coefficients[self.piece])
        return np.bincount(self.place, self.means[:, -1] - fitted, len(self.places))

    def krige(self, points: Array, units: Array) -> Kriging:
        """Place rows in the field, in the response's units. `points` are on its own scale."""
        weights, variance = krige(self.places, self.parameters, points, units)
        return Kriging(self.typical * weights, self.typical**2 * variance)

    def applies_to(self, design: Design) -> bool:
        """Tell whether the rows have been placed in the field."""
        return design.positions is not None

    def at(self, design: Design, fits: Fits, dummies: sparse.csr_array) -> Addition:
        """Return the field that the nearest places lead one to expect."""
        positions, units = design.location
        weights, variance = self.krige(self.scale(positions), units)
        slots = fits.slots
        cells = self.place.repeat(slots.shape[1]), slots[self.piece].ravel()
        means = sparse.csr_array(
            (self.means[:, :-1].ravel(), cells), (len(self.places), slots.max() + 1)
        )
        value, left = weights @ self.residuals(fits.coefficients), dummies - weights @ self.dummies
        return Addition(value, variance, weights, means, left, self.parameters.nugget)

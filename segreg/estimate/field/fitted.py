"""A fitted field as plain values: its parameters, and the residuals at its places."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from segreg.estimate.field.conditioning import Parameters
from segreg.estimate.field.places import Places
from segreg.runtime.jit import Array

GRAIN = 2.0**-40  # Positions are rounded to this, so that a change of units breaks no tie.


@dataclass(frozen=True, eq=False)
class Scale:
    """Puts positions on the field's scale, from 0 to 1. An axis of one value is left out."""

    origin: Array
    extent: Array

    def __call__(self, positions: Array) -> Array:
        """Take axes by rows in the user's units to rows by axes on that scale."""
        used = self.extent > 0
        shares = (positions[used].T - self.origin[used]) / self.extent[used]
        return np.ascontiguousarray(np.round(shares.clip(-1e6, 1e6) / GRAIN) * GRAIN)


@dataclass(frozen=True, eq=False)
class Field:
    """All that kriging and the summary need."""

    parameters: Parameters
    scale: Scale
    places: Places
    place: Array
    piece: Array
    means: Array
    """For each pair in `place` and `piece`: its rows' share of the place's mean `[X y] - shift`.

    Rows are first multiplied by the roots of their weights.
    """
    typical: float
    """The mean inverse root of the weights, which turns the field into the response's units."""
    pooled: Array
    """The GLS coefficients of one piece."""
    log_determinant: float
    converged: bool = True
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

    def design(self, pieces: int) -> sparse.csr_array:
        """Return each place's mean of the joint design, places by (piece, term)."""
        terms = self.means.shape[1] - 1
        at = self.place.repeat(terms), (self.piece[:, None] * terms + np.arange(terms)).ravel()
        return sparse.csr_array(
            (self.means[:, :-1].ravel(), at), (len(self.places), pieces * terms)
        )

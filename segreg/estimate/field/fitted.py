"""A fitted correlation as plain values: its parameters, and what is known at its places."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from segreg.estimate.field.components import Components
from segreg.estimate.field.kriging import Kriging, krige
from segreg.estimate.field.places import Places, Scale
from segreg.estimate.fits import Fits
from segreg.estimate.parts import Addition, Part
from segreg.formula.correlation import Term
from segreg.formula.design import Design, Location
from segreg.runtime.jit import Array


@dataclass(frozen=True, eq=False)
class Stratum:
    """A layer's places, without its rows."""

    terms: tuple[Term, ...]
    scale: Scale
    places: Places
    labels: Array
    """By place: its unit in the second term; empty if there is none."""
    values: Array
    """By place: its effect. The finest layer has none, since it is kriged from residuals."""


@dataclass(frozen=True, eq=False)
class Field(Part):
    """All that kriging and the summary need."""

    components: Components
    strata: tuple[Stratum, ...]
    """The finest comes first."""
    place: Array
    piece: Array
    means: Array
    """For each pair in `place` and `piece`: its rows' share of the place's mean `[X y] - shift`.

    Any effects are taken from y, and rows are multiplied by the roots of their weights.
    """
    dummies: sparse.csr_array
    """By place: the same mean of the dummies of all levels, absorbed and then random."""
    typical: float
    """The inverse root of a typical weight, which turns the terms into the response's units."""
    weights_scale_field: bool
    """Whether a row's weight divides the finest term's variance, and not only the nugget."""
    noise: float = 0.0
    """In a family: what a typical working row varies by, beside the nugget."""
    gradual: tuple[int, ...] = ()
    """The pieces that begin with a change spread over several rows."""
    dispersion: float = 1.0
    """How many times more the coefficients vary within pieces than the errors explain."""
    capped: bool = False
    """The search stopped at the most coefficients that can be solved for together."""
    has_lone_rows: bool = False
    """Some of the `means` are of a single row."""

    @property
    def has_places(self) -> bool:
        """Whether it can predict, which one that was saved without its rows cannot."""
        return len(self.place) > 0

    @property
    def holds_rows(self) -> bool:
        """Whether it shows training rows, and not only the means of groups."""
        has_positions = any(term.columns for term in self.components.terms)
        return self.has_places and (has_positions or self.has_lone_rows)

    def without_places(self) -> "Field":
        """Return the parameters alone."""
        none = slice(0)
        strata = tuple(
            replace(s, places=s.places.take(none), labels=s.labels[none], values=s.values[none])
            for s in self.strata
        )
        place, means, dummies = self.place[none], self.means[none], self.dummies[none]
        return replace(self, strata=strata, place=place, piece=place, means=means, dummies=dummies)

    @property
    def n_parameters(self) -> int:
        """The ranges and the variances, but for one that is the noise variance."""
        terms = sum(len(own.ranges) + 1 for own in self.components.terms.values())
        return terms + bool(self.noise and self.components.nugget)

    def stratum_of(self, term: Term) -> Stratum:
        """Return the layer that a term is in."""
        return next(stratum for stratum in self.strata if term in stratum.terms)

    def ranges(self, term: Term) -> Array:
        """Return a term's, in the positions' own units; NaN for an axis of one value."""
        extent = self.stratum_of(term).scale.extent[: len(term.columns)]
        ranges = np.full(len(extent), np.nan)
        ranges[extent > 0] = self.components.terms[term].ranges
        return ranges * extent

    def row_variance(self, is_kriged: bool) -> float:
        """Return what a new row of weight 1 varies by, as a multiple of the noise variance."""
        if is_kriged:
            return self.components.nugget
        components = self.components
        own = components.finest().variance if self.weights_scale_field else components.nugget
        return own + self.typical**2 * (components.total - own)

    def residuals(self, coefficients: Array) -> Array:
        """Return each place's mean residual, for coefficients by piece and term."""
        fitted = np.einsum("ij,ij->i", self.means[:, :-1], coefficients[self.piece])
        return np.bincount(self.place, self.means[:, -1] - fitted, len(self.strata[0].places))

    def krige(self, stratum: Stratum, points: Array, units: Array) -> Kriging:
        """Place rows in a layer's first term, in the response's units.

        `points` are on its own scale. The weights are for the finest layer's residuals, and for
        the values of any other.
        """
        if stratum is self.strata[0]:
            parameters, factor = self.components.finest(self.noise), self.typical
        else:
            parameters, factor = self.components.of_layer(stratum.terms), 1.0
        weights, variance = krige(stratum.places, parameters, points, units)
        return Kriging(factor * weights, self.typical**2 * variance)

    def _locate(self, stratum: Stratum, locations: Mapping[Term, Location]) -> Kriging:
        """Place rows in a whole layer. A known unit of its second term has its place's value."""
        positions, units = locations[stratum.terms[0]]
        if len(stratum.terms) == 1:
            return self.krige(stratum, stratum.scale(positions), units)
        place = pd.Index(stratum.labels).get_indexer(locations[stratum.terms[1]].units)
        known, new = np.flatnonzero(place >= 0), np.flatnonzero(place < 0)
        shape, variance = (len(place), len(stratum.places)), np.zeros(len(place))
        weights = sparse.csr_array((np.ones(len(known)), (known, place[known])), shape)
        if len(new):
            kriged, unknown = self.krige(stratum, stratum.scale(positions[:, new]), units[new])
            own = self.typical**2 * self.components.terms[stratum.terms[1]].variance
            variance[new], entries = unknown + own, kriged.tocoo()
            weights += sparse.csr_array((entries.data, (new[entries.row], entries.col)), shape)
        return Kriging(weights, variance)

    def applies_to(self, design: Design) -> bool:
        """Tell whether the rows have been placed in the terms."""
        return bool(design.locations)

    def at(self, design: Design, fits: Fits, dummies: sparse.csr_array) -> Addition:
        """Return the errors that the nearest places lead one to expect."""
        (weights, variance), *coarser = (self._locate(s, design.locations) for s in self.strata)
        slots = fits.slots
        cells = self.place.repeat(slots.shape[1]), slots[self.piece].ravel()
        shape = weights.shape[1], slots.max() + 1
        means = sparse.csr_array((self.means[:, :-1].ravel(), cells), shape)
        value = weights @ self.residuals(fits.coefficients)
        for stratum, kriging in zip(self.strata[1:], coarser, strict=True):
            value, variance = value + kriging.weights @ stratum.values, variance + kriging.variance
        dummies = sparse.hstack([dummies, *(own.weights for own in coarser)], format="csr")
        return Addition(value, lambda: variance, weights, means, dummies - weights @ self.dummies)

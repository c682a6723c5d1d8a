"""The terms of a sum in layers: the finest, and the coarser ones whose places are levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from segreg.estimate.field.conditioning import Parameters
from segreg.estimate.field.places import Grouping, Places, Scale, earlier_neighbours, group_rows
from segreg.estimate.field.precision import make_precision
from segreg.formula.correlation import Term
from segreg.formula.design import Location
from segreg.linalg.cholesky import ALWAYS_DENSE, cholesky
from segreg.linalg.sparse import scale_rows
from segreg.runtime.jit import Array

NEIGHBOURS = 20
EXACT_LEVELS = 200  # So few are inverted at once, more quickly than by their neighbours.


@dataclass(frozen=True, eq=False)
class Layer:
    """A term with its rows' places. A group on the same places is the same layer's second term."""

    terms: tuple[Term, ...]
    scale: Scale
    points: Array
    """Rows by axes, on that scale."""
    units: Array
    labels: Array | None = None
    """By row: its unit in the second term."""

    @classmethod
    def of(cls, term: Term, location: Location) -> "Layer":
        """Take one term."""
        scale = Scale.of(location.positions)
        return cls((term,), scale, scale(location.positions), location.units)

    @cached_property
    def grouping(self) -> Grouping:
        """The rows at each point."""
        return group_rows(self.points, self.units)

    @property
    def size(self) -> int:
        """The number of places."""
        return len(self.grouping.places)

    @property
    def axes(self) -> int:
        """The number of axes along which the rows differ."""
        return self.points.shape[1]

    def take(self, rows: Array) -> "Layer":
        """Return some of the rows."""
        labels = None if self.labels is None else self.labels[rows]
        return replace(self, points=self.points[rows], units=self.units[rows], labels=labels)

    def has_places_of(self, other: "Layer") -> bool:
        """Tell whether both group the rows alike."""
        own = self.grouping
        theirs = other.grouping.of_row
        return self.size == other.size and bool(
            (theirs[own.members[own.start[:-1]]][own.of_row] == theirs).all()
        )

    @cached_property
    def _levels(self) -> Grouping:
        """The places as rows of their own."""
        places, each = self.grouping.places, np.arange(self.size + 1, dtype=np.int32)
        return Grouping(as_levels(places), each[:-1], each[:-1], each)

    @cached_property
    def index(self) -> Array:
        """Each place's earlier neighbours, and then itself."""
        count = NEIGHBOURS if self.axes else 0
        if self.axes == 1 and len(self.terms) == 1:  # With no nugget, the last place says all.
            count = 1
        return earlier_neighbours(
            self._levels.places, np.arange(self.size), np.ones(self.axes), count
        )

    def penalty(self, parameters: Parameters) -> tuple[Any, float]:
        """Return the inverse of the places' covariance at a variance of 1, and its determinant."""
        if not self.axes:
            is_small = self.size <= ALWAYS_DENSE
            return np.eye(self.size) if is_small else sparse.eye_array(self.size, format="csr"), 0.0
        parameters = parameters._replace(variance=1.0)
        if self.size <= EXACT_LEVELS:
            factor = cholesky(_correlations(self.grouping.places, parameters))
            inverse = lapack.dpotri(factor.lower, lower=True)[0]
            return inverse + np.tril(inverse, -1).T, factor.log_determinant
        precision = make_precision(self._levels, self.index, parameters)
        if self.size <= ALWAYS_DENSE:
            identity = sparse.eye_array(self.size, format="csr")
            return precision.cross_between(identity), precision.log_determinant
        root = scale_rows(precision.innovations, np.sqrt(precision.between))
        return sparse.csr_array(root.T) @ root, precision.log_determinant


def as_levels(places: Places) -> Places:
    """Return places whose values are known, however many rows each has."""
    return replace(places, count=np.ones(len(places)))


def _correlations(places: Places, parameters: Parameters) -> Array:
    from scipy.spatial.distance import cdist  # Slow to import.

    points = places.points / parameters.ranges
    matrix = (1 - parameters.nugget) * np.exp(-cdist(points, points).clip(max=100))
    matrix *= places.unit[:, None] == places.unit
    np.fill_diagonal(matrix, 1.0)
    return matrix


def arrange(layers: Sequence[Layer]) -> list[Layer]:
    """Order and join single terms. The first has the most places, and among equals is a field."""
    finest, *others = sorted(layers, key=lambda layer: (-layer.size, -layer.axes))
    coarser: list[Layer] = []
    for layer in others:
        for at, field in enumerate(coarser):
            is_free = field.axes and len(field.terms) == 1
            if is_free and not layer.terms[0].columns and layer.has_places_of(field):
                coarser[at] = replace(field, terms=field.terms + layer.terms, labels=layer.units)
                break
        else:
            coarser.append(layer)
    return [finest, *coarser]

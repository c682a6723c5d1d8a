"""The variance components of a sum of fields and groups: their parameters and their places."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from segreg.core.jit import Array
from segreg.core.sparse import ALWAYS_DENSE, cholesky, scale_rows
from segreg.core.workers import Workers
from segreg.covariance.places import (
    Grouping,
    Places,
    Scale,
    cell_numbers,
    earlier_neighbours,
    group_rows,
)
from segreg.covariance.vecchia import Parameters, make_precision
from segreg.formula.correlation import Term
from segreg.formula.design import Location

JITTER = 1e-9  # Of a field's variance: keeps places that nearly coincide apart.


class TermParameters(NamedTuple):
    """The parameters of one term of the correlation."""

    ranges: Array
    """By axis, as shares of the data's extent."""
    variance: float


class CovarianceParameters(NamedTuple):
    """The covariance parameters, lme4's theta: each term's ranges and variance, and the nugget.

    Variances are multiples of the noise variance; in a family, of the dispersion.
    """

    terms: dict[Term, TermParameters]
    """By term, the finest first."""
    nugget: float

    @property
    def total(self) -> float:
        """The whole variance."""
        return self.nugget + sum(component.variance for component in self.terms.values())

    def scaled(self, factor: float) -> "CovarianceParameters":
        """Multiply all variances."""
        terms = {t: c._replace(variance=factor * c.variance) for t, c in self.terms.items()}
        return CovarianceParameters(terms, factor * self.nugget)

    def finest(self, noise: float = 0.0) -> Parameters:
        """Return the finest term with the nugget, and with any further `noise` of a row."""
        return _together(next(iter(self.terms.values())), self.nugget + noise)

    def of_component(self, terms: Sequence[Term]) -> Parameters:
        """Return a coarser component's parameters. A group on its places acts as its nugget."""
        first, own = self.terms[terms[0]], sum(self.terms[term].variance for term in terms[1:])
        return _together(first, own + JITTER * first.variance)


def _together(field: TermParameters, own: float) -> Parameters:
    total = field.variance + own
    return Parameters(field.ranges, min(own / total, 1 - 1e-14), total)


NEIGHBOURS = 20
EXACT_LEVELS = 200  # So few levels are inverted at once, more quickly than by their neighbours.


@dataclass(frozen=True, eq=False)
class VarianceComponent:
    """A term with its rows' places. A group on the same places joins it as a second term."""

    terms: tuple[Term, ...]
    scale: Scale
    points: Array
    """Rows by axes, on the `scale`."""
    units: Array
    labels: Array | None = None
    """By row: its unit in the second term."""

    @classmethod
    def of(cls, term: Term, location: Location) -> "VarianceComponent":
        """Make the component of a single term."""
        scale = Scale.of(location.positions, location.periods)
        return cls((term,), scale, scale(location.positions), location.units)

    @cached_property
    def grouping(self) -> Grouping:
        """The rows at each point."""
        return self.in_cells(None)

    def in_cells(self, cells: Array | None) -> Grouping:
        """Group the rows by a grid of so many `cells` on each axis, or else by their points."""
        return group_rows(self.points, self.units, cells, self.scale.wraps)

    @property
    def size(self) -> int:
        """The number of places."""
        return len(self.grouping.places)

    @property
    def axes(self) -> int:
        """The number of axes along which the rows differ."""
        return self.points.shape[1]

    def take(self, rows: Array) -> "VarianceComponent":
        """Return some of the rows."""
        labels = None if self.labels is None else self.labels[rows]
        return replace(self, points=self.points[rows], units=self.units[rows], labels=labels)

    def has_places_of(self, other: "VarianceComponent") -> bool:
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
        if (
            self.axes == 1 and not self.scale.wraps and len(self.terms) == 1
        ):  # With no nugget, the last place says all.
            count = 1
        return earlier_neighbours(
            self._levels.places, np.arange(self.size), np.ones(self.axes), count
        )

    def penalty(self, parameters: Parameters) -> tuple[Any, float]:
        """Return the places' precision at a variance of 1, and minus its log-determinant."""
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

    points = places.bent[0] / parameters.ranges[places.bent[2]]
    matrix = (1 - parameters.nugget) * np.exp(-cdist(points, points).clip(max=100))
    matrix *= places.unit[:, None] == places.unit
    np.fill_diagonal(matrix, 1.0)
    return matrix


def arrange(components: Sequence[VarianceComponent]) -> list[VarianceComponent]:
    """Order and join single terms. The first has the most places, and among equals is a field."""
    finest, *others = sorted(components, key=lambda component: (-component.size, -component.axes))
    coarser: list[VarianceComponent] = []
    for component in others:
        for at, host in enumerate(coarser):
            is_free = host.axes and len(host.terms) == 1
            if is_free and not component.terms[0].columns and component.has_places_of(host):
                coarser[at] = replace(
                    host, terms=host.terms + component.terms, labels=component.units
                )
                break
        else:
            coarser.append(component)
    return [finest, *coarser]


FEW_PLACES = 600  # So few places can afford so many neighbours that cells are not needed.
CELL_LOSS = 0.1  # How much the field may vary within a cell, as a share of the nugget.
CELL_TOTAL = 0.3  # The same limit for a cell's rows together. More would look like a jump.
LARGEST_CELL = 0.5  # In ranges.
FEWEST_CELLS = 200  # On fewer, a range that is too long could never be corrected.
CELL_SAVING = 0.8  # Cells that leave more than this share of the places are not worth having.


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The finest term's places, and which are near. Only fits on the same one can be compared."""

    grouping: Grouping
    shape: Array
    """The ranges, up to a factor, by which neighbours are near."""
    cells: Array | None = None
    """The number of cells on each axis, if the places are cells."""

    _found: dict[int, Array] = field(default_factory=dict, init=False)

    def neighbours(self, count: int, workers: Workers) -> Array:
        """Return `earlier_neighbours` of all places. The search and the report often share them."""
        if count not in self._found:
            places = self.grouping.places
            self._found.clear()
            self._found[count] = earlier_neighbours(
                places, np.arange(len(places)), self.shape, count, workers
            )
        return self._found[count]

    @classmethod
    def first(cls, component: VarianceComponent) -> "Neighbourhood":
        """Return a neighbourhood for any ranges. Where places recur, times give neighbours too."""
        shape, points = np.ones(component.axes), component.grouping.places.points
        distinct = [len(np.unique(values)) for values in points.T]
        crossed = {}
        for axis in range(component.axes if component.axes > 1 else 0):
            if 2 * distinct[axis] <= component.size:
                others = np.delete(points, axis, axis=1)
                crossed[axis] = len(group_rows(others, np.zeros(component.size, int)).places)
        if crossed and 2 * min(crossed.values()) <= component.size:
            axis = min(crossed, key=crossed.__getitem__)
            shape[axis] = crossed[axis] ** (1 / (component.axes - 1)) / distinct[axis]
        return cls(component.grouping, _rounded(shape / shape.min(initial=1)))

    @classmethod
    def coarse(cls, component: VarianceComponent) -> "Neighbourhood":
        """Return a neighbourhood of a few equal cells."""
        cells = np.full(
            component.axes, np.ceil(min(FEW_PLACES, component.size / 3) ** (1 / component.axes))
        )
        return cls(component.in_cells(cells), np.ones(component.axes), cells)

    def adapted(self, component: VarianceComponent, parameters: Parameters) -> "Neighbourhood":
        """Return a neighbourhood that suits the parameters; itself, unless off by a factor of 2."""
        if not component.axes:
            return self
        shape = _rounded(parameters.ranges / parameters.ranges.min())
        grouping, cells = component.grouping, None
        if component.size > FEW_PLACES:
            grouping, cells = self._cells_for(component, parameters)
        if grouping is self.grouping and np.ptp(np.log2(shape / self.shape)) < 0.75:
            return self
        return Neighbourhood(grouping, shape, cells)

    def _cells_for(
        self, component: VarianceComponent, parameters: Parameters
    ) -> tuple[Grouping, Array | None]:
        """Return the largest cells that lose next to nothing, and their number on each axis."""
        (ranges, nugget, _), exact = parameters, component.grouping.places
        # Over a cell of this side, in ranges, the field varies by as much as the nugget.
        unit = nugget / (1 - nugget) / np.sqrt(len(ranges) / 6)
        side = float(np.clip(CELL_LOSS * unit, 1e-9, LARGEST_CELL))
        cell = cell_numbers(exact.points, exact.unit, np.ceil(_rounded(1 / (side * ranges))))
        cell = np.unique(cell, return_inverse=True)[1]
        others = np.average(np.bincount(cell, exact.count)[cell] - exact.count, weights=exact.count)
        side /= max(others * side / (CELL_TOTAL * unit + 1e-300), 1) ** (1 / (len(ranges) + 1))
        count = np.maximum(1 / (side * ranges), 1).prod() * (exact.unit.max() + 1)
        side *= min(count / FEWEST_CELLS, 1) ** (1 / len(ranges))
        cells = np.ceil(_rounded(1 / (side * ranges)))
        if self.cells is not None and np.abs(np.log2(cells / self.cells)).max() < 0.75:
            return self.grouping, self.cells
        if cell.max() < CELL_SAVING * len(exact):
            coarse = component.in_cells(cells)
            if len(coarse.places) < CELL_SAVING * len(exact):
                return coarse, cells
        return component.grouping, None


def _rounded(values: Array) -> Array:
    """Round to steps of root 2, so that rounding error in an estimate changes no neighbour."""
    return 2 ** (np.round(2 * np.log2(values)) / 2)

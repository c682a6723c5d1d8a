"""Keep a partition's precision up to date: learn the parameters, and choose places to suit them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from segreg.estimate.errors.base import Errors
from segreg.estimate.errors.correlated import Correlated
from segreg.estimate.field.conditioning import Parameters
from segreg.estimate.field.places import (
    Grouping,
    Scale,
    cell_numbers,
    earlier_neighbours,
    group_rows,
)
from segreg.estimate.field.precision import make_precision
from segreg.estimate.field.reml import TOLERANCE, Likelihood, Sample
from segreg.estimate.field.unevenness import dispersion, local_weights
from segreg.estimate.solution import Solution
from segreg.geometry.ranks import whole_groups
from segreg.linalg.gram import PieceRows
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers

FEW_PLACES = 600  # These can afford so many neighbours that cells are not needed.
CELL_LOSS = 0.1  # How much the field may vary within a cell, as a share of the nugget,
CELL_TOTAL = 0.3  # and all its rows together; more would look like a jump to a cut through it.
LARGEST_CELL = 0.5  # In ranges.
CELL_SAVING = 0.8  # Cells that leave more than this share of the places are not worth having.
MANY_ROWS = 20_000  # With more, the parameters change little from one partition to the next.
MOST_ADAPTATIONS = 3
EFFECTS_ROWS = 6000  # With absorbed effects, the parameters are learned from about so many rows,
FEWEST_UNITS = 30  # and from at least so many units.
FEWEST_NEIGHBOURS = 10  # Enough to learn from, since any number gives consistent estimates.


class Effort(NamedTuple):
    """How closely the likelihood is approximated. Work is places times neighbours squared."""

    innovations: int
    """The most that the parameters are learned from; up to four times as many for large data."""
    learning_work: float
    precision_work: float
    most_neighbours: int
    tolerance: float
    """In deviance."""

    def neighbours(self, places: int, work: float) -> int:
        """Return how many neighbours so many places can afford."""
        return int(np.clip(np.sqrt(work / places), FEWEST_NEIGHBOURS, self.most_neighbours))


SEARCHING = Effort(2000, 2e4, 4e7, 20, TOLERANCE)
REPORTING = {  # By the most places that each is for.
    FEW_PLACES: Effort(FEW_PLACES, 5e5, 4e7, 60, 1e-5),
    20_000: Effort(5000, 5e5, 4e7, 30, 1e-3),
    np.inf: Effort(4000, 4e5, 4e7, 20, 0.02),
}


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Places and their neighbours. Only likelihoods on the same ones can be compared."""

    grouping: Grouping
    shape: Array
    """The ranges, up to a factor, by which neighbours are near."""
    cells: Array | None
    sample: Sample


class Learner:
    """Learns the correlation of one design's rows from fits of them.

    With `uneven`, the errors that it gives the search also allow for uneven noise and for drift.
    """

    def __init__(
        self, positions: Array, units: Array, errors: Errors, uneven: bool, workers: Workers
    ) -> None:
        self.units = units
        self.scale = Scale(positions.min(axis=1), np.ptp(positions, axis=1))
        self.points, self.uneven, self.workers = self.scale(positions), uneven, workers
        self._exact = group_rows(self.points, self.units)
        self._errors, self._chosen = errors, None
        if errors.levels and len(units) > EFFECTS_ROWS:
            whole = self.units if self.units.any() else errors.levels.units
            self._chosen = whole_groups(whole, EFFECTS_ROWS, FEWEST_UNITS)
        self._learning_errors = errors if self._chosen is None else errors.take(self._chosen)
        self._effort, self._index = SEARCHING, np.empty((0, 0), np.int32)
        self._lay_out(self._exact, np.ones(self.points.shape[1]), None)
        self._place_weights: Array | None = None
        self.dispersion, self.converged = 1.0, True

    def _lay_out(self, grouping: Grouping, shape: Array, cells: Array | None) -> None:
        sampled, chosen = grouping, self._chosen
        if chosen is not None:
            sampled = group_rows(self.points[chosen], self.units[chosen], cells)
        most = len(sampled.places)
        if not self._errors.levels:  # An effect needs the innovations of all its rows.
            most = min(most, int(self._effort.innovations * np.clip(len(self.units) / 1e5, 1, 4)))
        neighbours = self._effort.neighbours(most, self._effort.learning_work)
        sample = Sample(sampled, shape, most, neighbours)
        self.neighbourhood = Neighbourhood(grouping, shape, cells, sample)
        self._index = self._index[:0]

    def _likelihood(self, solution: Solution) -> Likelihood:
        """Return the parameters' likelihood. Residuals stand for y, which keeps digits."""
        problem = solution.problem
        rows = slice(None) if self._chosen is None else self._chosen
        x, y, labels = problem.x[rows], solution.residuals[rows], solution.labels[rows]
        pieces = PieceRows(x, problem.own, y, labels, solution.pieces)
        return Likelihood(self.neighbourhood.sample, pieces, self._learning_errors)

    def learn(self, solution: Solution, adapt: bool = False) -> Errors:
        """Return the errors that a fit shows, for the search.

        With `adapt`, the neighbours and the allowances for real noise follow too. Otherwise those
        stay, so that costs can be compared.
        """
        self.workers.report(f"learning the correlation, {solution.pieces} pieces")
        anywhere = not adapt or len(self.units) < MANY_ROWS
        parameters = self._likelihood(solution).maximise(_start(solution), anywhere).parameters
        for _ in range(MOST_ADAPTATIONS if adapt else 0):
            if not self._adapt(parameters):
                break
            parameters = self._likelihood(solution).maximise(parameters).parameters
        correlation = self._correlation(parameters)
        if adapt and self.uneven:
            self._measure_unevenness(solution, correlation)
        return self._errors.built_on(self._with_allowances(correlation))

    def _measure_unevenness(self, solution: Solution, correlation: Correlated) -> None:
        solution = self._refitted(solution, correlation)
        self._place_weights = local_weights(correlation.precision, solution.whitened)
        if self._place_weights is not None:
            solution = self._refitted(solution, self._with_allowances(correlation))
        self.dispersion = dispersion(solution)

    def _with_allowances(self, correlation: Correlated) -> Correlated:
        precision = correlation.precision
        if self._place_weights is not None:
            precision = precision.reweighted(self._place_weights)
        return replace(correlation, precision=precision, dispersion=self.dispersion)

    def is_needed(self, solution: Solution) -> bool:
        """Tell whether the field earns its parameters."""
        parameters = _start(solution)
        assert parameters is not None
        return not solution.is_exact and self._likelihood(solution).needs(parameters)

    def learn_closely(self, solution: Solution) -> Correlated:
        """Return the correlation to report, and keep to that effort from now on."""
        start = _start(solution)
        assert start is not None
        self._effort = next(e for most, e in REPORTING.items() if len(self._exact.places) <= most)
        if not self._adapt(start):
            index, old = self._index, self.neighbourhood
            self._lay_out(old.grouping, old.shape, old.cells)
            if index.shape[1] == self._neighbours() + 1:
                self._index = index
        learned = self._likelihood(solution).maximise(start, tolerance=self._effort.tolerance)
        self.converged = learned.converged
        return replace(self._correlation(learned.parameters), dispersion=self.dispersion)

    def one_error_away(self, solution: Solution, estimate: Parameters) -> Iterator[Correlated]:
        """Yield correlations one standard error from the estimate, in independent directions."""
        return map(self._correlation, self._likelihood(solution).one_error_away(estimate))

    def _refitted(self, solution: Solution, correlation: Correlated) -> Solution:
        problem = replace(solution.problem, errors=self._errors.built_on(correlation))
        return Solution.of_squares(problem, solution.labels, solution.pieces)

    def _neighbours(self) -> int:
        count = self._effort.neighbours(
            len(self.neighbourhood.grouping.places), self._effort.precision_work
        )
        return count if len(self.neighbourhood.shape) else 0

    def _correlation(self, parameters: Parameters) -> Correlated:
        """Return that of all rows."""
        grouping, shape = self.neighbourhood.grouping, self.neighbourhood.shape
        if not len(self._index):
            everywhere, count = np.arange(len(grouping.places)), self._neighbours()
            self._index = earlier_neighbours(
                grouping.places, everywhere, shape, count, self.workers
            )
        precision = make_precision(grouping, self._index, parameters, self.workers)
        return Correlated(self._errors.weights, precision, parameters)

    def _adapt(self, parameters: Parameters) -> bool:
        """Change the neighbours if they are off by a factor of about two, and say if so."""
        ranges, old = parameters.ranges, self.neighbourhood
        if not len(ranges):
            return False
        shape = _rounded(ranges / ranges.min())
        grouping, cells = self._exact, None
        if len(self._exact.places) > FEW_PLACES:
            grouping, cells = self._cells_for(parameters)
        if grouping is old.grouping and np.ptp(np.log2(shape / old.shape)) < 0.75:
            return False
        self._lay_out(grouping, shape, cells)
        return True

    def _cells_for(self, parameters: Parameters) -> tuple[Grouping, Array | None]:
        """Return the largest cells that lose next to nothing, and their number on each axis."""
        (ranges, nugget), old, exact = parameters, self.neighbourhood, self._exact.places
        # Over a cell of this side, in ranges, the field varies by as much as the nugget.
        unit = nugget / (1 - nugget) / np.sqrt(len(ranges) / 6)
        side = float(np.clip(CELL_LOSS * unit, 1e-9, LARGEST_CELL))
        cell = cell_numbers(exact.points, exact.unit, np.ceil(_rounded(1 / (side * ranges))))
        cell = np.unique(cell, return_inverse=True)[1]
        others = np.average(np.bincount(cell, exact.count)[cell] - exact.count, weights=exact.count)
        side /= max(others * side / (CELL_TOTAL * unit + 1e-300), 1) ** (1 / (len(ranges) + 1))
        cells = np.ceil(_rounded(1 / (side * ranges)))
        if old.cells is not None and np.abs(np.log2(cells / old.cells)).max() < 0.75:
            return old.grouping, old.cells
        if cell.max() < CELL_SAVING * len(exact):
            coarse = group_rows(self.points, self.units, cells)
            if len(coarse.places) < CELL_SAVING * len(exact):
                return coarse, cells
        return self._exact, None


def _start(solution: Solution) -> Parameters | None:
    correlation = solution.problem.errors.correlation
    return correlation.parameters if correlation else None


def _rounded(values: Array) -> Array:
    """Round to steps of root 2, so that rounding error in an estimate changes no neighbour."""
    return 2 ** (np.round(2 * np.log2(values)) / 2)

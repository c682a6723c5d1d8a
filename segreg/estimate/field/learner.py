"""Keep a partition's precision up to date: learn the parameters, and choose places to suit them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from segreg.estimate.field.conditioning import Parameters
from segreg.estimate.field.places import Grouping, cell_numbers, earlier_neighbours, group_rows
from segreg.estimate.field.precision import Precision, label_rows, make_precision
from segreg.estimate.field.reml import TOLERANCE, Learned, Likelihood, Sample
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers

FEW_PLACES = 600  # These can afford so many neighbours that cells are not needed.
CELL_LOSS = 0.1  # How much the field may vary within a cell, as a share of the nugget,
CELL_TOTAL = 0.3  # and all its rows together; more would look like a jump to a cut through it.
LARGEST_CELL = 0.5  # In ranges.
CELL_SAVING = 0.8  # Cells that leave more than this share of the places are not worth having.
MANY_ROWS = 20_000  # With more, the parameters change little from one partition to the next.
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
class Layout:
    """Places and their neighbours. Only likelihoods on one layout can be compared."""

    grouping: Grouping
    shape: Array
    """The ranges, up to a factor, by which neighbours are near."""
    cells: Array | None
    sample: Sample


class Learner:
    """Holds the layout of one fit."""

    def __init__(self, points: Array, units: Array, workers: Workers, shared: int = 0) -> None:
        self.points, self.units, self.workers, self.shared = points, units, workers, shared
        self._exact = group_rows(points, units)
        shape = np.ones(points.shape[1])
        self._effort, self._index = SEARCHING, np.empty((0, 0), np.int32)
        self._lay_out(self._exact, shape, None)

    def _lay_out(self, grouping: Grouping, shape: Array, cells: Array | None) -> None:
        most = int(
            min(
                self._effort.innovations * np.clip(len(self.units) / 1e5, 1, 4),
                len(grouping.places),
            )
        )
        sample = Sample(
            grouping, shape, most, self._effort.neighbours(most, self._effort.learning_work)
        )
        self.layout, self._index = Layout(grouping, shape, cells, sample), self._index[:0]

    def likelihood(self, z: Array, labels: Array) -> Likelihood:
        """Return the parameters' likelihood, for rows `[X y]` in pieces; shared terms come last."""
        rows = label_rows(self.layout.grouping, z, labels, int(labels.max()) + 1)
        terms = z.shape[1] - 1
        return Likelihood(self.layout.sample, rows, np.arange(terms) < terms - self.shared)

    def learn_with_layout(self, z: Array, labels: Array, start: Parameters | None) -> Learned:
        """Learn the parameters, and again for as long as they call for another layout."""
        learned = self.likelihood(z, labels).maximise(start, anywhere=len(z) < MANY_ROWS)
        for _ in range(3):
            if not self._adapt(learned.parameters):
                break
            learned = self.likelihood(z, labels).maximise(learned.parameters)
        return learned

    def learn_closely(self, z: Array, labels: Array, start: Parameters) -> Learned:
        """Learn the parameters to report, and keep to that effort from now on."""
        self._effort = next(e for most, e in REPORTING.items() if len(self._exact.places) <= most)
        if not self._adapt(start):
            index, old = self._index, self.layout
            self._lay_out(old.grouping, old.shape, old.cells)
            self._index = index if index.shape[1] == self._neighbours() + 1 else self._index
        return self.likelihood(z, labels).maximise(start, tolerance=self._effort.tolerance)

    def _neighbours(self) -> int:
        count = self._effort.neighbours(
            len(self.layout.grouping.places), self._effort.precision_work
        )
        return count if len(self.layout.shape) else 0

    def precision(self, parameters: Parameters) -> Precision:
        """Return the precision of all rows."""
        grouping, shape = self.layout.grouping, self.layout.shape
        if not len(self._index):
            everywhere, count = np.arange(len(grouping.places)), self._neighbours()
            self._index = earlier_neighbours(
                grouping.places, everywhere, shape, count, self.workers
            )
        return make_precision(grouping, self._index, parameters, self.workers)

    def _adapt(self, parameters: Parameters) -> bool:
        """Change the layout if it is off by a factor of about two; tell whether it was."""
        ranges, old = parameters.ranges, self.layout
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
        (ranges, nugget), old, exact = parameters, self.layout, self._exact.places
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


def _rounded(values: Array) -> Array:
    """Round to steps of root 2, so that rounding error in an estimate changes no neighbour."""
    return 2 ** (np.round(2 * np.log2(values)) / 2)

"""Keep a partition's precision up to date: learn the parameters, and choose places to suit them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from segreg.estimate.correlated.conditioning import Parameters
from segreg.estimate.correlated.likelihood import Learned, Likelihood, Sample
from segreg.estimate.correlated.places import Grouping, earlier_neighbours, group_rows
from segreg.estimate.correlated.precision import Precision, label_rows, make_precision
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers

FEW_PLACES = 600  # These can afford so many neighbours that cells are not needed.
CELL_LOSS = 0.1  # How much the field may vary within a cell, as a share of the nugget.
LARGEST_CELL = 0.5  # In ranges.
CELL_SAVING = 0.8  # Cells that leave more than this share of the places are not worth having.
FEWEST_NEIGHBOURS = 10  # Enough to learn from, since any number gives consistent estimates.


class Effort(NamedTuple):
    """How closely the likelihood is approximated. Work is places times neighbours squared."""

    innovations: int
    """The most that the parameters are learned from."""
    learning_work: float
    precision_work: float
    most_neighbours: int
    tolerance: float
    """In deviance."""

    def neighbours(self, places: int, work: float) -> int:
        """Return how many neighbours so many places can afford."""
        return int(np.clip(np.sqrt(work / places), FEWEST_NEIGHBOURS, self.most_neighbours))


SEARCHING = Effort(2000, 2e4, 4e7, 24, 0.05)
REPORTING = Effort(8000, 5e5, 4e7, 30, 1e-3)
REPORTING_FEW = Effort(FEW_PLACES, 5e5, 4e7, 60, 1e-5)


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

    def __init__(self, points: Array, units: Array, workers: Workers) -> None:
        self.points, self.units, self.workers = points, units, workers
        self._exact = group_rows(points, units)
        shape = np.ones(points.shape[1])
        self._effort, self._index = SEARCHING, np.empty((0, 0), np.int32)
        self._lay_out(self._exact, shape, None)

    def _lay_out(self, grouping: Grouping, shape: Array, cells: Array | None) -> None:
        most = min(self._effort.innovations, len(grouping.places))
        sample = Sample(
            grouping, shape, most, self._effort.neighbours(most, self._effort.learning_work)
        )
        self.layout, self._index = Layout(grouping, shape, cells, sample), self._index[:0]

    def likelihood(self, z: Array, labels: Array) -> Likelihood:
        """Return the parameters' likelihood, for rows `[X y]` in pieces."""
        rows = label_rows(self.layout.grouping, z, labels, int(labels.max()) + 1)
        return Likelihood(self.layout.sample, rows)

    def learn_with_layout(self, z: Array, labels: Array, start: Parameters | None) -> Learned:
        """Learn the parameters, and again for as long as they call for another layout."""
        learned = self.likelihood(z, labels).maximise(start, anywhere=True)
        for _ in range(3):
            if not self._adapt(learned.parameters):
                break
            learned = self.likelihood(z, labels).maximise(learned.parameters, anywhere=True)
        return learned

    def learn_closely(self, z: Array, labels: Array, start: Parameters) -> Learned:
        """Learn the parameters to report, and keep to that effort from now on."""
        self._effort = REPORTING_FEW if len(self._exact.places) <= FEW_PLACES else REPORTING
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
        (ranges, nugget), old = parameters, self.layout
        if not len(ranges):
            return False
        shape = _rounded(ranges / ranges.min())
        side = CELL_LOSS * nugget / (1 - nugget) / np.sqrt(len(ranges) / 6)
        cells = np.ceil(_rounded(1 / (np.clip(side, 1e-12, LARGEST_CELL) * ranges)))
        grouping, chosen = self._exact, None
        if old.cells is not None and np.abs(np.log2(cells / old.cells)).max() < 0.75:
            grouping, chosen = old.grouping, old.cells
        elif len(self._exact.places) > FEW_PLACES:
            coarse = group_rows(self.points, self.units, cells)
            if len(coarse.places) < CELL_SAVING * len(self._exact.places):
                grouping, chosen = coarse, cells
        if grouping is old.grouping and np.ptp(np.log2(shape / old.shape)) < 0.75:
            return False
        self._lay_out(grouping, shape, chosen)
        return True


def _rounded(values: Array) -> Array:
    """Round to steps of root 2, so that rounding error in an estimate changes no neighbour."""
    return 2 ** (np.round(2 * np.log2(values)) / 2)

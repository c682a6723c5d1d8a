"""The least-squares search of rows in memory."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from segreg.estimate.field.components import Components
from segreg.estimate.field.learner import Learner
from segreg.estimate.layout import Fit
from segreg.formula.design import Design
from segreg.geometry.partition import Partition
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers
from segreg.search.finding import Search, find_partition


class Start(NamedTuple):
    """A fit under a correlation, and what learned that."""

    fit: Fit
    learner: Learner


@dataclass(frozen=True, eq=False)
class Searcher:
    """The rows that choose a partition, and how to search them."""

    design: Design
    unordered: Array
    search: Search
    seed: int
    workers: Workers
    level_share: float = 1.0
    """As in `Problem`."""
    given: Partition | None = None
    """The caller's own pieces, which leave nothing to search for."""
    start: Start | None = None
    """Pieces of the same rows that the search need only adjust, such as the next count's."""
    is_brief: bool = False
    """Whether to leave out the moves that seldom pay, as a search of many counts must."""
    correlation: Components | None = None
    """Parameters to begin learning from, such as those of a fit of more rows."""

    def held_to(self, grid: Partition) -> "Searcher":
        """Return one that takes the caller's own pieces."""
        search = replace(self.search, n_pieces=grid.n_pieces, min_size=1)
        return replace(self, search=search, given=grid)

    def __call__(self) -> tuple[Partition, Search]:
        """Search the rows as they are. Also return the options, with what the data chose."""
        if self.given:
            return self.given, self.search
        design = self.design
        arrays = design.table, design.weights, design.coordinates, self.unordered
        return find_partition(*arrays, self.search, self.workers, seed=self.seed)

"""Boxes under correlated errors, where the evidence for a jump lies along its edge."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from segreg.estimate.boxes.fit import BoxFit
from segreg.estimate.boxes.gradual import cut_gradual_steps
from segreg.estimate.boxes.layout import EFFORT, BoxLayout
from segreg.estimate.problem import Problem
from segreg.formula.design import Design
from segreg.geometry.ranks import sort_rows
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers
from segreg.search import tuning
from segreg.search.cost import ample_size, chance_gain
from segreg.search.finding import find_partition
from segreg.search.settings import Settings

SERIES_EFFORT = 15.0  # A jump shows in one step of a series, so each step is a separate test.
START_ROWS = 4000  # The first partition only has to hold the large jumps,
START_PIECES = 50  # in so few pieces that the field shows within them.
START_ROWS_OF_A_SUM = 1000  # Whole places and times stand out in it, and only slow the search.


class CorrelatedBoxLayout(BoxLayout):
    """Its rows are ordered by what they hold, so that the caller's order cannot matter."""

    is_rough = True
    beyond_doubt = 60  # A jump of about 30 standard deviations.
    first_cut_margin = 0.25  # A cut also gains by the shorter range that it leaves.

    def __init__(
        self, design: Design, problem: Problem, search: Settings, workers: Workers
    ) -> None:
        places = [key for own in design.locations.values() for key in (*own.positions, own.units)]
        order = sort_rows([problem.y, *places, *design.coordinates[::-1]])
        super().__init__(design.numbers_only().take(order), problem.take(order), search, workers)
        self.order = order
        self.is_large = False  # A sample would lose its neighbours.

    def _chance_gains(self) -> Array:
        problem, sizes = self.problem, self.rows.sizes
        effort = SERIES_EFFORT if np.count_nonzero(sizes > 1) == 1 else EFFORT
        return chance_gain(len(problem.y), problem.own, sizes, effort=effort)

    def _solved_together(self) -> int:
        return self.problem.x.shape[1] + 1

    def draft(self, fit: BoxFit) -> BoxFit:
        """Search some of the rows as if their errors were independent."""
        if self.counts.stop <= 2:
            return fit
        asked, n = self.asked, len(self.problem.y)
        most = START_ROWS if len(self.design.locations) == 1 else START_ROWS_OF_A_SUM
        rows = np.sort(np.random.default_rng(asked.seed).permutation(n)[:most])
        table, weights = fit.solution.working_rows()
        # A small piece that is left out would pass for a burst of noise, and be weighted down.
        fewest = max(self.fewest, tuning.FEWEST_ROWS) if self.ample else self.min_size
        size = max(fewest * len(rows) // n, len(rows) // (2 * START_PIECES))
        size = max(size, min(fewest, ample_size(self.problem.own)))
        search = Settings(min_size=size, ample=self.ample, unordered=asked.unordered)
        arrays = table[rows], weights[rows], self.design.coordinates[:, rows]
        return self.at(fit, find_partition(*arrays, search, self.workers)[0])

    def is_worth_another_round(self, before: BoxFit, after: BoxFit, gain: float) -> bool:
        """Tell it as for any boxes, unless walls have moved too little to change the proposals."""
        # A given count never changes, so other pieces can hide behind a small gain.
        can_tell = self.asked.brief or not self.asked.n_pieces
        if can_tell and before.size == after.size and gain <= self.charge(before):
            return False
        return super().is_worth_another_round(before, after, gain)

    def simpler(self, fit: BoxFit, passed: set[bytes]) -> Iterator[BoxFit]:
        """Yield the removals. Before giving up several cuts at once, offer the best single one."""
        for fewer in super().simpler(fit, passed):
            if fewer.size == 1 and fit.size > 2:
                yield replace(self._mover(fit), counts=range(2, 3)).grow(fewer)
            yield fewer

    def finish(self, fit: BoxFit) -> BoxFit:
        """Add the cuts that no sudden jump shows."""
        if self.asked.penalty > 1 or not self.problem.separable:
            return fit
        cut = cut_gradual_steps(fit, self.min_size, self.counts[-1])
        self.gradual = self.design.coordinates[:, cut.labels >= fit.size]
        return cut

"""Boxes: the plain search proposes them, and exact moves finish them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from segreg.core import qr
from segreg.core.boxes import with_cut
from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.core.ranks import sort_rows
from segreg.core.workers import Workers
from segreg.covariance.errors import Errors
from segreg.errors import NoPartitionError
from segreg.formula.design import Design
from segreg.model.problem import Problem
from segreg.search import tuning
from segreg.search.cost import Settings, ample_size, chance_gain
from segreg.search.finding import find_partition, improve_partition
from segreg.search.refine.slide import centre_walls
from segreg.selection.box_fit import BoxFit, index_problem
from segreg.selection.box_moves import ExactMoves, removals
from segreg.selection.driver import SMALL_GAIN, Driver, Layout

EFFORT = 3.0  # The exact moves try every position.
MINOR_LEVELS = 0.7  # With a larger `level_share`, the slopes need no search of their own.
MOST_COEFFICIENTS = 2000  # All are solved for together after every move.
MOST_GROWN = 60  # Pieces. Among more, the search alone proposes new cuts.
LEAST_SHARE = 0.02  # Of many rows, in the first sample. A family's rows say less, and get twice it.
MOST_SHARE = 0.25
FEWEST_SAMPLED_UNITS = 60


def most_pieces(terms: int) -> int:
    """Return the limit on the pieces, if `terms` coefficients of each are solved together."""
    return max(MOST_COEFFICIENTS // max(terms, 1), 2)


def effort_of(problem: Problem) -> float:
    """Return how many times more cuts a problem's search tries than the plain one."""
    return 1.0 if problem.separable and problem.loss.is_quadratic else EFFORT


class BoxLayout(Layout[BoxFit]):
    """Rectangles that each have their own coefficients. `problem` has the rows of `design`."""

    is_rough = False
    """Whether the working rows follow the model too loosely to be worth a full search."""

    def __init__(
        self, design: Design, problem: Problem, search: Settings, workers: Workers
    ) -> None:
        self.design, self.problem, self.workers, self.order = design, problem, workers, None
        self._as_given = search
        self.rows, self.values = index_problem(problem, design.coordinates, workers)
        self.base_penalty = search.penalty * float(self._chance_gains()[-1])
        self.counts = range(search.n_pieces or 1, self._most_pieces(search) + 1)
        self.is_large = len(design) > tuning.SAMPLE_ABOVE
        # By default a piece may be smaller than `ample` only once the plain search has found one.
        self.min_size = search.min_size or ample_size(problem.own)
        self.fewest, self.ample = search.min_size or max(problem.own + 1, 3), search.ample
        if not search.min_size:
            self.ample = ample_size(problem.own, search.untidy)
            if problem.loss.has_weak_rows(problem.y, problem.weights):
                self.fewest, self.ample = self.min_size, int(tuning.WEAK_ROWS * self.min_size)
                search = replace(search, min_size=self.fewest, ample=self.ample)
        self.asked = self.search = search

    def _chance_gains(self) -> Array:
        problem = self.problem
        return chance_gain(len(problem.y), problem.own, self.rows.sizes, effort=effort_of(problem))

    def _solved_together(self) -> int:
        """Return how many coefficients of each piece enter one system of equations."""
        return 0 if self.problem.separable else max(self.problem.own, 1)

    def _most_pieces(self, search: Settings) -> int:
        terms = self._solved_together()
        most = most_pieces(terms) if terms else max(len(self.problem.y), search.n_pieces or 0)
        if (search.n_pieces or 0) > most:
            raise NoPartitionError(
                f"n_pieces={search.n_pieces} needs over {MOST_COEFFICIENTS:,} coefficients, the "
                "most that this model can fit together. Lower it, or drop terms."
            )
        return min(search.n_pieces or search.max_pieces or most, most)

    def _exact_moves(self, fit: BoxFit) -> ExactMoves:
        ample = 0 if self.asked.n_pieces else self.ample
        return ExactMoves(
            self.piece_penalty(fit),
            self.min_size,
            ample,
            self.counts,
            self.asked.unordered,
            self.asked.penalty,
            self.workers,
            self.asked.brief,
        )

    def cost(self, fit: BoxFit) -> float:
        return self._exact_moves(fit).cost(fit)

    def one_piece(self, errors: Errors) -> BoxFit:
        return BoxFit.whole(self.rows, self.problem.with_errors(errors))

    def at(self, fit: BoxFit, partition: Partition) -> BoxFit:
        """Fit a partition as it is, from another fit."""
        return fit.at(partition, self.values)

    @cached_property
    def first(self) -> BoxFit:
        """One piece; or, on many rows, the partition of a sample."""
        whole = self.one_piece(self.problem.errors)
        return self.at(whole, self._of_sample()).rescaled() if self.is_large else whole

    def _of_sample(self) -> Partition:
        """Run the whole search on some of the rows, in whole units if there are effects."""
        design, search, problem = self.design, self._as_given, self.problem
        n = len(design)
        rng = np.random.default_rng(search.seed)
        levels = problem.errors.levels
        least = 2 * LEAST_SHARE if problem.loss.has_link else LEAST_SHARE
        share = max(least, min(tuning.SAMPLE_ROWS / n, MOST_SHARE))
        if levels and levels.counts.max() * share > FEWEST_SAMPLED_UNITS:
            rows = np.flatnonzero((rng.random(levels.size) < share)[levels.units])
        else:
            rows = sort_rows([problem.y, *self.rows.ranks.T])[rng.random(n) < share]
        if not tuning.SAMPLE_ROWS / 4 < len(rows) < n / 2:
            rows = np.flatnonzero(rng.random(n) < share)
        if search.min_size and not search.ample:
            fewest = min(ample_size(problem.own), search.min_size)
            search = replace(search, min_size=max(search.min_size * len(rows) // n, fewest))
        sample = design.numbers_only().take(rows)
        layout = BoxLayout(sample, problem.take(rows), search, self.workers)
        layout.is_large = len(rows) > tuning.SAMPLE_ABOVE / 2  # It only has to come close.
        return layout.partition(Driver(layout).run().fit)

    def propose(self, fit: BoxFit) -> BoxFit:
        """Search the working rows, from the fit's own boxes."""
        start = Partition.from_boxes(fit.lower, fit.upper).in_units(self.values)
        table, weights = fit.solution.working_rows()
        share, asked = self.problem.level_share, self.asked
        # The plain search counts levels in full. So it goes halfway to their own penalty,
        strict = replace(asked, penalty=asked.penalty / np.sqrt(share))
        found, used = self._search_rows(table, weights, strict, start)
        self.search = replace(asked, min_size=used.min_size, ample=used.ample)
        proposal = self.at(fit, found)
        if share > MINOR_LEVELS:
            return proposal
        # and also searches the slopes alone, whose changes the levels' noise can hide.
        table[:, -1] -= np.average(table[:, -1], weights=weights)
        sloped = self.at(fit, self._search_rows(table[:, 1:].copy(), weights, asked, None)[0])
        return sloped if self.gain(proposal.rescaled(), sloped.rescaled()) > 0 else proposal

    def _search_rows(
        self, table: Array, weights: Array, search: Settings, start: Partition | None
    ) -> tuple[Partition, Settings]:
        """Run the plain search on working rows."""
        design, workers = self.design, self.workers
        if self.is_large and start:
            roots = np.sqrt(weights)
            roots /= np.sqrt(np.mean((table[:, -1] * roots) ** 2)) or 1.0
            rows = self.rows._replace(z=np.einsum("ij,i->ij", table, roots))
            return improve_partition(rows, self.values, search, workers, start)
        unweighted = design.weights is None and weights is self.problem.weights
        arrays = table, None if unweighted else weights, design.coordinates
        start = start if start and start.n_pieces > 1 else None
        return find_partition(*arrays, replace(search, rough=self.is_rough), workers, start)

    def _is_busy(self, fit: BoxFit) -> bool:
        """Tell whether there are so many rows or pieces that some gain is always left."""
        return self.is_large or fit.size > MOST_GROWN

    def improve(self, fit: BoxFit) -> BoxFit:
        """Slide walls, remove pieces and, unless that is too costly, split them."""
        if self.ample:  # A small piece has shown strong evidence in the plain search.
            self.min_size = max(min(self.min_size, int(fit.nobs.min())), self.fewest)
        exact_moves = self._exact_moves(fit)
        return exact_moves.tidy(fit) if self._is_busy(fit) else exact_moves.improve(fit)

    def is_worth_another_round(self, before: BoxFit, after: BoxFit, gain: float) -> bool:
        """Tell whether the round gained enough for each piece."""
        if self.is_large and before.size == after.size:  # Walls have only slid.
            return False
        small = SMALL_GAIN + self.piece_penalty(after) if self._is_busy(after) else SMALL_GAIN
        return gain > small * after.size

    def simpler(self, fit: BoxFit, passed: set[bytes]) -> Iterator[BoxFit]:
        """Yield the removals whose loss is not beyond doubt."""
        self.workers.report("testing the cuts")
        for corners in removals(fit, self.beyond_doubt * self.piece_penalty(fit), passed):
            yield fit.retiled(*corners)

    def settle(self, before: BoxFit, after: BoxFit) -> BoxFit:
        """Slide the walls of the pieces that differ."""
        return self._exact_moves(after).settle(before, after)

    def bar(self, fit: BoxFit, fewer: BoxFit) -> float:
        """Return the penalties, with what a learned order gains for free."""
        return super().bar(fit, fewer) + self._exact_moves(fit).free_gain(
            fit, fit.pieces_not_in(fewer)
        )

    def partition(self, fit: BoxFit) -> Partition:
        """Return the boxes in the user's units, with each cut in the middle of its gap."""
        corners = centre_walls(self.rows, fit.lower, fit.upper)
        return Partition.from_boxes(*corners, fit.ties).in_units(self.values)


# The best cut explains this much of 3 random walks in 100, of any length; of a line, 0.75.
STEP_LIKE = 0.86
FEWEST_PLACES = 15


def cut_gradual_steps(fit: BoxFit, min_size: int, limit: int) -> BoxFit:
    """Cut each piece of a single series whose OLS residuals are nearly two levels.

    The likelihood takes a step that is spread over several rows for a random walk. But a random
    walk seldom comes close to two flat stretches, and a straight trend never does. New pieces come
    last.
    """
    problem = fit.problem
    correlation = problem.errors.correlation
    assert correlation is not None
    if correlation.random or correlation.pseudo_data:
        return fit
    grouping = correlation.precision.grouping
    one_axis = fit.lower.shape[1] == grouping.places.points.shape[1] == 1
    if not one_axis or grouping.places.unit.any() or fit.solution.is_exact:
        return fit
    for piece in range(fit.size):
        rows = fit.rows.within(fit.lower[piece], fit.upper[piece])
        ranks, n = fit.rows.ranks[rows, 0], len(rows)
        ends = 1 + np.flatnonzero(np.diff(ranks))
        ends = ends[(ends >= min_size) & (ends <= n - min_size)]
        places = len(np.unique(grouping.of_row[rows]))
        if not len(ends) or fit.size == limit or places < FEWEST_PLACES:
            continue
        roots = problem.errors.roots[rows] / grouping.load(np.ones(n), rows)  # The caller's alone.
        x, y = problem.x[rows] * roots[:, None], problem.y[rows] * roots
        basis = qr.orthonormal(x, np.linalg.norm(x, axis=0))[0]
        residuals = y - basis @ (y @ basis)
        gains = np.cumsum(residuals - residuals.mean())[ends - 1] ** 2 * n / (ends * (n - ends))
        if gains.max() > STEP_LIKE * (residuals @ residuals):
            position = ranks[ends[gains.argmax()]]
            fit = fit.retiled(*with_cut(fit.lower, fit.upper, piece, 0, position))
    return fit


SERIES_EFFORT = 15.0  # A jump shows in one step of a series, so each step is a separate test.
START_ROWS = 4000  # The first partition only has to hold the large jumps.
START_PIECES = 50  # So few that the field shows within the first partition's pieces.
START_ROWS_OF_A_SUM = 1000  # Whole places and times stand out in it, and only slow the search.


class CorrelatedBoxLayout(BoxLayout):
    """Boxes under correlated errors, where the evidence for a jump lies along its edge.

    Its rows are ordered by what they hold, so that the caller's order cannot matter.
    """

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
        """Return False also if walls have moved too little to change the proposals."""
        # A given count never changes, so other pieces can hide behind a small gain.
        can_tell = self.asked.brief or not self.asked.n_pieces
        if can_tell and before.size == after.size and gain <= self.piece_penalty(before):
            return False
        return super().is_worth_another_round(before, after, gain)

    def simpler(self, fit: BoxFit, passed: set[bytes]) -> Iterator[BoxFit]:
        """Yield the removals. Before giving up several cuts at once, offer the best single one."""
        for fewer in super().simpler(fit, passed):
            if fewer.size == 1 and fit.size > 2:
                yield replace(self._exact_moves(fit), counts=range(2, 3)).grow(fewer)
            yield fewer

    def finish(self, fit: BoxFit) -> BoxFit:
        """Add the cuts that no sudden jump shows."""
        if self.asked.penalty > 1 or not self.problem.separable:
            return fit
        cut = cut_gradual_steps(fit, self.min_size, self.counts[-1])
        self.gradual = self.design.coordinates[:, cut.labels >= fit.size]
        return cut

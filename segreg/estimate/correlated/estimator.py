"""Correlated errors as a step of the loop: REML, then GLS, then exact moves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segreg.estimate.boxes.gradual import cut_gradual_steps
from segreg.estimate.boxes.moves import Mover, most_pieces
from segreg.estimate.correlated.gls import report
from segreg.estimate.correlated.significance import drop_insignificant
from segreg.estimate.correlated.state import State
from segreg.estimate.correlated.whitener import Whitener
from segreg.estimate.driver import Estimate, Step
from segreg.estimate.field.conditioning import Parameters
from segreg.estimate.field.fitted import Scale
from segreg.estimate.field.learner import Learner
from segreg.estimate.field.precision import Precision
from segreg.estimate.field.reml import Learned
from segreg.estimate.field.unevenness import dispersion, local_weights
from segreg.estimate.fits import by_row
from segreg.estimate.moves.tiled import solid_boxes
from segreg.estimate.problem import ordered_basis
from segreg.estimate.sums import Sums
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.partition import Partition
from segreg.geometry.ranks import dense_ranks, sort_rows
from segreg.linalg.basis import find_basis
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers
from segreg.search.cost import ample_size, chance_gain
from segreg.search.finding import Search, find_partition
from segreg.search.refine.rows import index_rows

START_ROWS = 4000  # The first partition only has to hold the large jumps,
START_PIECES = 50  # in so few pieces that the field shows within them.
MOST_TURNS = 5  # Of learning the parameters and moving the walls.
RARITY = 3.0  # Of a chance gain, against the plain fit's, since the parameters are learned too.
DECISIVE_GAIN = 20  # Pieces that gain this many charges each need no second start.


class Candidate(NamedTuple):
    """A partition with its own parameters."""

    state: State
    learned: Learned
    cost: float


def obstacle_to_field(design: Design) -> str | None:
    """Say why no correlation can be learned from these rows, if so."""
    positions, units = design.location
    if len(design) < design.table.shape[1] + len(positions) + 2:
        return f"{len(design)} rows are too few to learn it beside the terms."
    if not design.table[:, :-1].any():
        return "every term is 0 in all rows."
    if units.max() + 1 == len(design):
        return "every row is in a group of its own, so none has a neighbour."
    if not units.any() and not np.ptp(positions, axis=1).any():
        return "all rows are in one place, so their shared error cannot be told from a level."
    return None


class Correlated:
    """The `Estimator` for `correlation=`."""

    def __init__(
        self, design: Design, encoder: Encoder, search: Search, seed: int, workers: Workers
    ) -> None:
        positions, units = design.location
        workers.report("sorting")
        self.design, self.encoder, self.search = design, encoder, search
        self.seed, self.workers = seed, workers
        basis, self.shared = find_basis(design.table, design.weights, workers), 0
        if encoder.shared:
            basis, self.shared = ordered_basis(design, encoder, workers)
        own = basis.rank - self.shared
        ranks, self.values = dense_ranks(design.coordinates, workers)
        self.order = _own_order(design, ranks, basis.residuals(design.table))
        z = basis.apply(design.table, design.weights, self.order, workers)
        self.rows = index_rows(z, ranks.T[self.order], list(map(len, self.values)), None, workers)
        self.scale = Scale(positions.min(axis=1), np.ptp(positions, axis=1))
        points = self.scale(positions)[self.order]
        self.learner = Learner(points, units[self.order], workers, self.shared)
        axes = max(1, int((self.rows.sizes > 1).sum()))
        self.charge = search.penalty * float(chance_gain(len(z), own, axes, RARITY)[-1])
        self.min_size = search.min_size or ample_size(own)
        self.limit = most_pieces(search, z.shape[1])
        self.weights: Array | None = None
        self.dispersion = 1.0

    def start(self) -> Step:
        """Come down from too many pieces, and up from one.

        One piece takes a real jump for a long range, and many take the field for jumps.
        """
        boxes = self._over_cut()
        self.best = self._settle(*boxes, None, adapt=True)
        if self.best.state.size > 1 and not self.search.n_pieces:
            doubt = DECISIVE_GAIN * self._mover().charge * (self.best.state.size - 1)
            start = self.best.learned.parameters
            self._consider(self._settle(*self._whole(), start, hopeless=self.best.cost + doubt))
        return self._as_step(self.best)

    def step(self, proposal: Partition) -> Step:
        """Finish a proposal by exact moves."""
        state, learned, _ = self.best
        trial = self._state(state.precision, *solid_boxes(proposal, self.values))
        if self.search.min_size is None:  # A small piece has shown strong evidence in the search.
            self.min_size = max(min(self.min_size, int(trial.nobs.min())), state.own + 1)
        trial = self._mover().improve(trial)
        if (
            state.size < self._mover().least
            or self._mover().cost(trial) < self._mover().cost(state) - 1
        ):
            self._consider(self._settle(trial.lower, trial.upper, learned.parameters))
        return self._as_step(self.best)

    def finish(self, best: Partition) -> Partition:
        """Drop the cuts that are not significant, and add those that no sudden jump shows."""
        state, learned, _ = self.best
        if self.dispersion > 1:  # Part of that drift may have been cuts that the start lacked.
            self.dispersion = min(self.dispersion, dispersion(state))
        while self.search.penalty and not self.search.n_pieces:
            self.workers.report("testing the cuts")
            size, state = state.size, drop_insignificant(state, self._mover())
            if not 1 < state.size < size:
                break
            # With fewer pieces the range grows, which can undo further cuts.
            learned = self.learner.likelihood(*_about_fit(state)).maximise(learned.parameters, True)
            state = state.under(self._weighted(self.learner.precision(learned.parameters)))
        self.sudden = state
        if self.search.penalty <= 1 and not self.shared:
            state = cut_gradual_steps(state, self.min_size, self.limit)
        self.best = self.best._replace(state=state, learned=learned)
        return state.partition(self.values)

    def is_dependent(self) -> bool:
        """Tell whether the field earns its parameters."""
        state, (parameters, _, _), _ = self.best
        return not state.is_exact and self.learner.likelihood(*_about_fit(state)).needs(parameters)

    def fit(self, partition: Partition, sums: Sums) -> Estimate:
        """Return the GLS coefficients, and the field."""
        learned = self.learner.learn_closely(
            *_about_fit(self.best.state), self.best.learned.parameters
        )
        precision = self.learner.precision(learned.parameters)
        state = self._state(precision, *partition.in_ranks(self.values))
        rows = self.design.numbers_only().take(self.order)
        fits, field = report(
            rows, precision, state.labels, sums, self.encoder, self.learner, learned, self.scale
        )
        gradual = self.best.state.labels >= self.sudden.size
        field = replace(
            field,
            gradual=tuple(np.unique(state.labels[gradual]).tolist()),
            dispersion=self.dispersion,
            capped=state.size == self.limit != (self.search.n_pieces or self.search.max_pieces),
        )
        return Estimate(fits, field, Whitener(state, self.order, self.values))

    def one_piece(self) -> Whitener:
        """Learn the correlation as if there were no cut."""
        labels = np.zeros(len(self.order), np.int32)
        start = self.learner.learn_with_layout(self.rows.z, labels, None).parameters
        learned = self.learner.learn_closely(self.rows.z, labels, start)
        state = self._state(self.learner.precision(learned.parameters), *self._whole())
        return Whitener(state, self.order, self.values)

    def _mover(self) -> Mover:
        return Mover(
            self.charge * self.dispersion,
            self.min_size,
            self.limit,
            self.encoder.unordered,
            self.workers,
            self.search.n_pieces or 1,
        )

    def _state(self, precision: Precision, lower: Array, upper: Array) -> State:
        return State.of(self.rows, precision, lower, upper, self.shared)

    def _weighted(self, precision: Precision) -> Precision:
        return precision if self.weights is None else precision.reweighted(self.weights)

    def _whole(self) -> tuple[Array, Array]:
        return np.zeros_like(self.rows.sizes)[None], self.rows.sizes[None]

    def _over_cut(self) -> tuple[Array, Array]:
        """Search some of the rows as if their errors were independent."""
        if self.limit == 1:
            return self._whole()
        n, rng = len(self.order), np.random.default_rng(self.seed)
        chosen, own = (
            np.sort(rng.permutation(n)[:START_ROWS]),
            self.rows.z.shape[1] - 1 - self.shared,
        )
        rows = self.design.numbers_only().take(self.order[chosen])
        size = max(self.min_size * len(rows) // n, len(rows) // (2 * START_PIECES))
        search = Search(min_size=max(size, min(self.min_size, ample_size(own))))
        table = rows.table
        if self.shared:  # The last column of z is free of the shared terms.
            table = np.delete(self.rows.z[chosen], np.s_[own:-1], 1) / rows.root_weights()[:, None]
        arrays = table, rows.weights, rows.coordinates, self.encoder.unordered
        return solid_boxes(find_partition(*arrays, search, self.workers)[0], self.values)

    def _settle(
        self,
        lower: Array,
        upper: Array,
        start: Parameters | None,
        adapt: bool = False,
        hopeless: float = np.inf,
    ) -> Candidate:
        """Learn the parameters and move the walls in turn, until the pieces stay.

        With `adapt`, the layout and the allowances for real noise follow too. They then stay, so
        that later candidates have comparable costs. A start that costs over `hopeless` is left.
        """
        z, labels = self.rows.z, self.rows.labels(lower, upper)
        for turn in range(MOST_TURNS):
            self.workers.report(f"learning the correlation, {len(lower)} pieces")
            if adapt:
                learned = self.learner.learn_with_layout(z, labels, start)
            else:
                learned = self.learner.likelihood(z, labels).maximise(start, anywhere=True)
            start = learned.parameters
            state = self._state(self.learner.precision(start), lower, upper)
            self.weights = local_weights(state) if adapt else self.weights
            if self.weights is not None:
                state = state.under(self._weighted(state.precision))
            self.dispersion = dispersion(state) if adapt else self.dispersion
            mover = self._mover()
            if (
                turn == MOST_TURNS - 1
                or mover.cost(state) + state.precision.log_determinant > hopeless
            ):
                break
            before, state = state, mover.improve(state)
            if state.size == before.size and mover.cost(state) > mover.cost(before) - mover.charge:
                break
            (z, labels), lower, upper = _about_fit(state), state.lower, state.upper
        cost = mover.cost(state) + state.precision.log_determinant
        return Candidate(state, learned, cost if state.size >= mover.least else np.inf)

    def _consider(self, candidate: Candidate) -> None:
        self.best = min(self.best, candidate, key=lambda found: found.cost)

    def _as_step(self, candidate: Candidate) -> Step:
        state = candidate.state
        table = state.precision.whiten(
            np.column_stack([self.rows.z[:, : state.own], state.residuals])
        )
        table[:, -1] += by_row(table[:, :-1], state.fit.coefficients[:, : state.own], state.labels)
        working = Design(table, self.design.coordinates[:, self.order], self.design.index)
        return Step(state.partition(self.values), candidate.cost, working)


def _about_fit(state: State) -> tuple[Array, Array]:
    """Return the rows with residuals for the response, which keeps digits, and their pieces."""
    return np.column_stack([state.rows.z[:, :-1], state.residuals]), state.labels


def _own_order(design: Design, ranks: Array, residuals: Array) -> Array:
    """Order the rows by what they hold, so that the caller's order cannot matter."""
    positions, units = design.location
    return sort_rows([residuals, *positions, units, *ranks[::-1]])

"""The `Estimator`: proposals from working rows, then moves under the model's own deviance."""

from dataclasses import replace

import numpy as np

from segreg.errors import SegregError
from segreg.estimate.boxes.fit import Jointly, ranked
from segreg.estimate.boxes.moves import SWAP_WORK, Mover, most_pieces, removals
from segreg.estimate.driver import SMALL_GAIN, Estimate, SearchOf, Step, Working, alternate
from segreg.estimate.final.estimate import report_jointly
from segreg.estimate.losses.squares import Deviance, Huber, Loss
from segreg.estimate.moves.tiled import solid_boxes
from segreg.estimate.problem import Problem
from segreg.estimate.pruning import credible_share
from segreg.estimate.sums import Sums
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.partition import Partition
from segreg.geometry.ranks import sort_rows
from segreg.search import tuning
from segreg.search.cost import ample_size, chance_gain

WEAK_ROWS = 2.5  # So many rows of 0 or 1, or rows that may be outliers, say as much as one other.
RARITY = 3.0  # Of a chance gain, against the plain fit's: these moves try every position.
MOST_GROWN = 60  # Pieces. Among more, the search alone proposes new cuts.
LEAST_SHARE = (0.02, 0.04)  # Of many rows, in the first sample. A family's rows say less.
MOST_SHARE = 0.25
OTHER_COUNTS = (1, 2, 4, 8)  # More pieces than asked for, from which to learn the shared terms.


class Joint:
    """`searcher` has the rows that choose the partition, and `estimated` those fitted in it."""

    def __init__(self, searcher: SearchOf, estimated: Design, encoder: Encoder, loss: Loss) -> None:
        design, search, self.workers = searcher.design, searcher.search, searcher.workers
        self.searcher, self.estimated, self.encoder, self.loss = searcher, estimated, encoder, loss
        self.problem = problem = Problem.of(design, encoder, loss, self.workers)
        if problem.absorber and problem.degrees(1) <= 0:
            raise SegregError(
                f"absorb(...) has {problem.absorber.rank:,} effects for {len(design):,} rows, "
                "which leaves nothing to estimate the terms from. Absorb labels that rows share."
            )
        self.rows, self.values = ranked(problem, design, self.workers)
        axes = max(1, int((self.rows.sizes > 1).sum()))
        usual, self.gate = (
            search.penalty * float(chance_gain(len(design), problem.own, axes, rarity)[-1])
            for rarity in (RARITY, tuning.GATE_RARITY)
        )
        self.charge, self.min_size, self.ample = usual, search.min_size or 0, search.ample or 0
        if not search.min_size:
            self.min_size = self.ample = ample_size(problem.own)
        self.fewest = search.min_size or problem.own + 1
        binary = loss.known_dispersion and problem.weights.max() <= 1 and problem.y.max() <= 1
        if not search.min_size and (binary or isinstance(loss, Huber)):
            self.fewest, self.ample = self.ample, int(WEAK_ROWS * self.ample)
            self.searcher = replace(
                searcher, search=replace(search, min_size=self.fewest, ample=self.ample)
            )
        self.limit = search.n_pieces or search.max_pieces or len(design)
        if not problem.independent:
            self.limit = most_pieces(search, max(problem.own, 1))
        self.large, self.cost = len(design) > tuning.SAMPLE_ABOVE, 0.0

    def state_at(self, partition: Partition) -> Jointly:
        """Fit a partition as it is."""
        return Jointly.of(self.rows, self.problem, *solid_boxes(partition, self.values))

    def start(self) -> Step:
        """Begin at one piece; or, on many rows, at the partition of a sample."""
        whole = Partition.from_cuts(len(self.values), [])
        self.best = self.state_at(self._of_sample() if self.large else whole)
        count = self.searcher.search.n_pieces
        if count and not self.problem.independent and count * self.rows.ranks.size <= SWAP_WORK:
            self._start_from_more(count)
        return self._as_step()

    def step(self, proposal: Partition) -> Step:
        """Finish a proposal by exact moves, and keep it if it is the best so far."""
        before, size = self.cost, self.best.size
        if self._consider(proposal) < SMALL_GAIN and self.problem.absorber and not self.large:
            self._consider(self.searcher(self._working(self.best, 1), self._partition)[0])
        # On many rows, walls that have only slid need no further search.
        settled = self.large and self.best.size == size
        return self._as_step(last=settled or self.cost > before - SMALL_GAIN)

    def finish(self, best: Partition) -> Partition:
        """Drop the cuts that owe their gain to local noise or to a few rows."""
        state, mover, passed = self.best, self._mover(), set[bytes]()
        while state.size > mover.least and self.charge:
            self.workers.report("testing the cuts")
            doubtful = removals(state, tuning.BEYOND_DOUBT * self.charge, 0, passed)
            trials = (state.retiled(*c) for c in doubtful)
            fewer = next((t for t in trials if not self._holds(state, t, mover)), None)
            if fewer is None:
                break
            state = mover.settle(state, fewer).rescaled()
        self.best = state
        return self._partition

    def fit(self, partition: Partition, sums: Sums) -> Estimate:
        """Estimate to full precision."""
        same = self.estimated is self.searcher.design
        return report_jointly(
            self.estimated,
            partition.locate(self.estimated.coordinates, self.workers),
            sums,
            self.encoder,
            self.problem if same else Problem.of(self.estimated, self.encoder, self.loss),
            self.best.eta if same else None,
            self.workers,
        )

    @property
    def _partition(self) -> Partition:
        return self.best.partition(self.values)

    def _mover(self) -> Mover:
        count = self.searcher.search.n_pieces
        limits = self.min_size, self.limit, self.encoder.unordered
        return Mover(self.charge, *limits, self.workers, count or 1, 0 if count else self.ample)

    def _consider(self, proposal: Partition) -> float:
        """Return by how much a proposal, once improved, lowered the cost."""
        trial = self.best.retiled(*solid_boxes(proposal, self.values)).rescaled()
        if self.ample:  # A small piece has shown strong evidence in the search.
            self.min_size = max(min(self.min_size, int(trial.nobs.min())), self.fewest)
        mover = self._mover()
        move = mover.tidy if self.large or trial.size > MOST_GROWN else mover.improve
        trial = move(trial).rescaled()
        best, quieter = self.best, min(self.best, trial, key=lambda state: state.noise)
        before, after = (
            mover.cost(state.measured_as(quieter))
            if mover.least <= state.size <= self.limit
            else np.inf
            for state in (best, trial)
        )
        if not after < before:
            return 0.0
        # Among many pieces, or on many rows, some gain is always left.
        gain = min(before - after, 1e6) / (
            1 + (self.large or trial.size > MOST_GROWN) * self.charge
        )
        self.best, self.cost = trial, self.cost - gain / trial.size
        return gain

    def _holds(self, state: Jointly, fewer: Jointly, mover: Mover) -> bool:
        if fewer.size < mover.least or mover.cost(fewer) == np.inf:
            return True
        gain, needed = fewer.deviance - state.deviance, self.charge * (state.size - fewer.size)
        needed = tuning.LENIENCE * needed + mover.free_gain(state, state.pieces_not_in(fewer))
        if fewer.size == 1:
            needed += self.gate - tuning.LENIENCE * self.charge
        if gain < tuning.BEYOND_DOUBT * needed and not self.loss.known_dispersion:
            step, clip = (state.eta - fewer.eta) * state.roots, not isinstance(self.loss, Deviance)
            noise = state.scores @ state.scores / max(self.problem.degrees(state.size), 1)
            gain *= credible_share(
                step, fewer.scores, state.scores, noise / self._strictness + 1e-300, clip
            )
        return gain > needed

    @property
    def _strictness(self) -> float:
        """Absorbing takes its share of the noise out of the residuals."""
        n, absorber = len(self.problem.y), self.problem.absorber
        return n / (n - absorber.rank) if absorber else 1.0

    def _working(self, state: Jointly, kind: int = 0) -> Working:
        design = self.searcher.design
        made = state.problem.working(state.solution.coefficients, state.labels)
        table, weights = next(rows for at, rows in enumerate(made) if at == kind)
        return Working(
            table,
            design.coordinates,
            design.index,
            None if weights is self.problem.weights and design.weights is None else weights,
            strictness=self._strictness,
            indexed=(self.rows, self.values) if self.large else None,
        )

    def _as_step(self, last: bool = False) -> Step:
        # Only the last partition needs its cuts centred, which takes a pass over the rows.
        rough = Partition.from_boxes(self.best.lower, self.best.upper).in_units(self.values)
        return Step(rough, self.cost, None if last else self._working(self.best))

    def _start_from_more(self, count: int) -> None:
        """One piece's shared terms can be so far off that they lead to a worse optimum."""
        whole, search = self.best, self.searcher.search
        for extra in (0, *OTHER_COUNTS):
            more = replace(search, n_pieces=None, max_pieces=count + extra, penalty=0.0)
            state = whole
            for _ in range(2 * bool(extra)):
                found = replace(self.searcher, search=more)(self._working(state), None)[0]
                state = state.retiled(*solid_boxes(found, self.values))
            self._consider(self.searcher(self._working(state), None)[0])

    def _of_sample(self) -> Partition:
        """Run the whole loop on some of the rows, in whole units."""
        design, search, absorber = self.searcher.design, self.searcher.search, self.problem.absorber
        n, rng = len(design), np.random.default_rng(self.searcher.seed)
        share = max(
            LEAST_SHARE[isinstance(self.loss, Deviance)], min(tuning.SAMPLE_ROWS / n, MOST_SHARE)
        )
        if absorber and absorber.first * share > MOST_GROWN:
            rows = np.flatnonzero((rng.random(absorber.first) < share)[absorber.codes[0]])
        else:
            order = sort_rows([self.problem.y, *self.rows.ranks.T])
            rows = order[rng.random(n) < share]
        if not tuning.SAMPLE_ROWS / 4 < len(rows) < n / 2:
            rows = np.flatnonzero(rng.random(n) < share)
        if search.min_size and not search.ample:
            least = min(ample_size(self.problem.own), search.min_size)
            search = replace(search, min_size=max(search.min_size * len(rows) // n, least))
        sample = design.numbers_only().take(rows)
        searcher = replace(self.searcher, design=sample, search=search)
        inner = Joint(searcher, sample, self.encoder, self.loss)
        inner.large = len(sample) > tuning.SAMPLE_ABOVE / 2  # It only has to come close.
        return alternate(searcher, inner).partition

"""The `Estimator` for `continuous=True`. It is its own searcher, since its cuts are knots."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segreg.errors import SegregError
from segreg.estimate.correlated.estimator import Correlated
from segreg.estimate.correlated.gls import Generalised, report
from segreg.estimate.correlated.state import State
from segreg.estimate.correlated.whitener import Whitener
from segreg.estimate.driver import MOST_ROUNDS, Estimate, SearchOf, Step
from segreg.estimate.field.reml import Learned
from segreg.estimate.final.estimate import describe, reweight
from segreg.estimate.fits import Fits, fit_pieces
from segreg.estimate.knots.fit import Bends, Bent
from segreg.estimate.knots.hinges import NONE, hinge_columns
from segreg.estimate.knots.search import best_knots
from segreg.estimate.losses.squares import SQUARES, Loss
from segreg.estimate.pruning import credible_share
from segreg.estimate.sums import Sums, sum_pieces
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.partition import Partition
from segreg.runtime.jit import Array
from segreg.search import tuning
from segreg.search.cost import chance_gain
from segreg.search.finding import Search

MOST_PIECES = 50
FEWEST_ROWS = 3  # In a piece, unless the count is given; then it is 1.
FLEXIBLE = 20  # Knots of the curve from which the shared terms are first learned.
MOST_TURNS = 20
FAR = 50  # In charges: no refit wins back such a loss.


class Settled(NamedTuple):
    """Knots that the model's own moves leave in place."""

    bends: Bends
    learned: Learned | None = None


class Joined:
    """With a `field`, that model learns the correlation."""

    def __init__(
        self, rows: SearchOf, encoder: Encoder, loss: Loss, field: Correlated | None
    ) -> None:
        search, self.design, self.encoder, self.field = rows.search, rows.design, encoder, field
        if (search.n_pieces or 0) > MOST_PIECES:
            raise SegregError(f"continuous=True fits at most {MOST_PIECES} pieces. Lower n_pieces.")
        self.used = replace(
            search, min_size=search.min_size or (1 if search.n_pieces else FEWEST_ROWS)
        )
        self.bent = Bent(
            self.design, encoder, loss, self.used.min_size or 1, field.order if field else None
        )
        most = min(search.n_pieces or search.max_pieces or MOST_PIECES, MOST_PIECES)
        self.counts, self.workers = range((search.n_pieces or 1) - 1, most), rows.workers
        self.charge = search.penalty * float(chance_gain(len(self.design), 2, 1)[-1])
        self.cost, self.rounds = 0.0, 0

    def start(self) -> Step:
        """Begin at one line. Under a field, also come down from the knots of independent errors."""
        self.best = Settled(self.bent.at(NONE, None))
        if self.field:
            self.workers.report("learning the correlation")
            self.best = self._settle(self._search(), adapt=True)
            for _ in range(MOST_ROUNDS):
                if self._consider(self._settle(self._search())) < 1:
                    break
            self._consider(self._settle(NONE))
        return self._as_step()

    def search(self, working: Design | None, start: Partition | None) -> tuple[Partition, Search]:
        """Search the least squares that mimics the best fit so far."""
        return self.bent.partition(self._search()), self.used

    def _search(self) -> Array:
        bends = self.best.bends
        knots, self.rounds = bends.knots, self.rounds + 1
        if self.rounds == 1 and self.encoder.shared:
            count = min(FLEXIBLE, (len(self.design) - len(self.encoder.terms)) // 5)
            knots = np.quantile(self.bent.t, np.arange(1, count + 1) / (count + 1))
        found = best_knots(bends.lines, knots, self.charge, self.counts, self.workers)
        if found is None:
            raise SegregError(
                f"There is no partition into n_pieces={self.used.n_pieces} with at least "
                f"{self.used.min_size:,} rows in each piece and no cut through tied values. Lower "
                "n_pieces or min_size."
            )
        return found

    def step(self, proposal: Partition) -> Step:
        """Settle a proposal under the model itself."""
        self._consider(self._settle(self.bent.knots_at(proposal.position)))
        return self._as_step()

    def finish(self, best: Partition) -> Partition:
        """Drop the knots that the model's deviance, or the noise around them, does not support."""
        while len(knots := (bends := self.best.bends).knots) > self.counts.start and self.charge:
            options = [np.delete(knots, j) for j in range(len(knots))]
            rss = [bends.lines.fit(option).rss for option in options]
            if min(rss) > bends.lines.fit(knots).rss + FAR * self.charge * bends.noise:
                break
            weakest = self._settle(bends.lines.newton(options[int(np.argmin(rss))])[0])
            tried = [weakest] + [self._settle(NONE)] * (len(knots) > 1)
            if (fewer := next((t for t in tried if not self._holds(t)), None)) is None:
                break
            self.best = fewer
        return self.bent.partition(self.best.bends.knots)

    def is_dependent(self) -> bool:
        """Tell whether the field earns its parameters."""
        assert self.field is not None
        assert self.best.learned is not None
        if self.best.bends.noise <= self.bent.problem.least_variance:
            return False
        likelihood = self.field.learner.likelihood(*self._one_piece(self.best.bends.knots))
        return likelihood.needs(self.best.learned.parameters)

    def _gain(self, one: Settled, other: Settled) -> float:
        """Return the fall in deviance from one fit to the other."""
        a, b = one.bends, other.bends
        if a.lines.field and b.lines.field:
            volume = a.lines.field.log_determinant - b.lines.field.log_determinant
            floor = len(self.design) * self.bent.problem.least_variance
            return float(
                len(self.design) * np.log(max(a.misfit, floor) / max(b.misfit, floor)) + volume
            )
        degrees = max(
            len(self.design) - len(self.encoder.terms) - 2 * max(len(a.knots), len(b.knots)), 1
        )
        gain = (a.misfit - b.misfit) / min(a.noise, b.noise)
        if self.bent.problem.loss.known_dispersion:
            return gain
        return float(np.sign(gain) * degrees * np.log1p(abs(gain) / degrees))

    def _consider(self, trial: Settled) -> float:
        before, after = len(self.best.bends.knots), len(trial.bends.knots)
        gain = self._gain(self.best, trial) - self.charge * (after - before)
        gain = -np.inf if after not in self.counts else 1e6 if before not in self.counts else gain
        if gain > 0:
            self.best, self.cost = trial, self.cost - gain
        return gain

    def _holds(self, fewer: Settled) -> bool:
        bends, gain = self.best.bends, self._gain(fewer, self.best)
        needed = self.charge * (len(bends.knots) - len(fewer.bends.knots))
        loss = self.bent.problem.loss
        if needed < gain < tuning.BEYOND_DOUBT * needed and not loss.known_dispersion:
            before, after = (
                bends.lines.fit(knots).residuals for knots in (fewer.bends.knots, bends.knots)
            )
            share = credible_share(before - after, before, after, bends.noise, loss is SQUARES)
            return gain * share > tuning.LENIENCE * needed
        return gain > needed

    def _settle(self, knots: Array, adapt: bool = False) -> Settled:
        """Estimate the model and move the knots in turn."""
        bent, near = self.bent, self.best.bends
        if self.field:
            learner, learned = self.field.learner, self.best.learned
            for turn in range(2):
                rows, start = self._one_piece(knots), learned and learned.parameters
                if adapt:
                    learned = learner.learn_with_layout(*rows, start)
                else:
                    learned = learner.likelihood(*rows).maximise(start, anywhere=not turn)
                field = learner.precision(learned.parameters)
                knots = bent.at(knots, field).lines.polish(knots, thorough=False)[0]
            return Settled(bent.at(knots, field), learned)
        bends = bent.at(knots, None, near)
        for _ in range(MOST_TURNS if bent.problem.loss is not SQUARES and len(knots) else 0):
            target = bends.lines.polish(bends.knots, thorough=False)[0]
            steps = (bends.knots + share * (target - bends.knots) for share in (0.5, 0.1))
            trials = (bent.at(k, None, bends) for k in (target, *steps) if bends.lines.allows(k))
            better = next((t for t in trials if t.misfit < bends.misfit - 1e-9 * bends.noise), None)
            if better is None:
                break
            bends = better
        return Settled(bends)

    def _one_piece(self, knots: Array) -> tuple[Array, Array]:
        """Return the weighted rows with their hinges, and the labels of one piece."""
        problem = self.bent.problem
        z = np.column_stack([problem.x, hinge_columns(self.bent.t, knots), problem.y])
        return z * np.sqrt(problem.weights)[:, None], np.zeros(len(z), np.int32)

    def _as_step(self) -> Step:
        again = self.encoder.shared or self.field or self.bent.problem.loss is not SQUARES
        # One more round learns the shared terms from the knots found, whatever this one gained.
        cost = self.cost - 2 * min(self.rounds, 1)
        return Step(
            self.bent.partition(self.best.bends.knots),
            cost,
            self.design if again or not self.rounds else None,
        )

    def fit(self, partition: Partition, sums: Sums) -> Estimate:
        """Fit the hinges. Errors are those of lines free to jump, which allows for the knots."""
        design, bent, pieces = self.design, self.bent, partition.n_pieces
        labels, x = partition.locate(design.coordinates), design.table[:, bent.column]
        bends = x[bent.order[0]] + bent.slope * (partition.position - bent.positions[0])
        hinges = (x[:, None] - bends) * (labels[:, None] > np.arange(pieces - 1))
        wide = replace(
            design, table=np.column_stack([design.table[:, :-1], hinges, design.table[:, -1]])
        )
        shift, one = np.r_[sums.shift[:-1], 0 * bends, sums.shift[-1]], 0 * labels
        plain = fit_pieces(sum_pieces(wide, one, 1, shift), True)

        def by_piece(coefficients: Array) -> Array:
            line, changes = np.split(coefficients[0], [len(sums.shift) - 1])
            result = np.tile(line, (pieces, 1))
            result[1:, bent.column] += np.cumsum(changes)
            result[1:, 0] -= np.cumsum(changes * (bends - shift[bent.column]))
            return result

        if self.field:
            estimate = self._fit_correlated(wide, plain, labels, sums, by_piece)
        else:
            eta = self.best.bends.eta[np.argsort(bent.order)] if len(self.best.bends.eta) else None
            found = reweight(wide, one, plain, bent.unsorted, eta)
            found = found._replace(coefficients=by_piece(found.coefficients))
            estimate = describe(
                design, labels, sums, self.encoder, bent.unsorted, found, True, self.workers
            )
        return estimate._replace(fits=_with_every_slope(estimate.fits, bent.column))

    def _fit_correlated(
        self,
        wide: Design,
        plain: Fits,
        labels: Array,
        sums: Sums,
        by_piece: Callable[[Array], Array],
    ) -> Estimate:
        field, order, learned = self.field, self.bent.order, self.best.learned
        assert field is not None
        assert learned is not None
        z, one = self._one_piece(self.best.bends.knots)
        learned = field.learner.learn_closely(z, one, learned.parameters)
        precision = field.learner.precision(learned.parameters)
        table = ((wide.table - plain.shift) * wide.root_weights()[:, None])[order]
        joined = by_piece(Generalised(table, one, plain, precision).solve(precision).coefficients)
        rows = self.design.numbers_only().take(order)
        fits, found = report(
            rows,
            precision,
            labels[order],
            sums,
            self.encoder,
            field.learner,
            learned,
            field.scale,
            joined,
        )
        sizes, shared = field.rows.sizes[None], field.shared * (len(sums.nobs) == 1)
        state = State.of(field.rows._replace(z=z), precision, 0 * sizes, sizes, shared)
        return Estimate(fits, found, Whitener(state, order, field.values))


def _with_every_slope(fits: Fits, column: int) -> Fits:
    """Give a piece of one distinct value the slope that its neighbours imply, but no error."""
    thin = np.flatnonzero(~fits.estimable[:, column])
    estimable, spread = fits.estimable.copy(), fits.spread.copy()
    estimable[:, column] = True
    spread[thin[:, None], [0, column]] = np.nan
    notes = dict.fromkeys(
        thin.tolist(), "its rows have one value of the coordinate, so it is a jump"
    )
    return replace(fits, estimable=estimable, spread=spread, notes=fits.notes | notes)

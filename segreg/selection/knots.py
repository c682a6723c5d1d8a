"""Lines that meet: least squares proposes the knots, and the model's own loss moves them."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segreg.core import qr
from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.core.ranks import sort_rows
from segreg.core.workers import Workers
from segreg.covariance.errors import Errors
from segreg.errors import NoPartitionError
from segreg.formula.design import Design
from segreg.model.bends import Shape
from segreg.model.irls import fit_afresh, fit_rows, start_at
from segreg.model.problem import Problem
from segreg.search.cost import Settings
from segreg.selection.driver import SMALL_GAIN, UNMEASURED, Fit, Layout
from segreg.selection.hinges import NONE, ConstrainedModel, HingeModel, best_knots

TOLERANCE = 1e-5  # In deviance.


@dataclass(frozen=True, eq=False)
class KnotFit(Fit):
    """Lines that meet, fitted as one piece: the line, the shared terms, and then the hinges."""

    t: Array
    """The coordinate, sorted, from 0 to 1."""
    min_size: int
    shape: Shape
    terms: int
    """The columns that come before the hinges."""
    knots: Array
    known_model: HingeModel | None = None
    """Under least squares, all fits of one problem share their `model`."""

    @classmethod
    def straight(cls, problem: Problem, t: Array, min_size: int, shape: Shape) -> "KnotFit":
        """Fit one line."""
        solution = fit_afresh(problem.with_columns(problem.x), np.zeros(len(t), np.int32), 1)
        terms = problem.x.shape[1]
        fit = cls(solution, UNMEASURED, solution, t, min_size, shape, terms, NONE)
        return (fit if shape.origin is None else fit.with_knots(NONE)).rescaled()

    @property
    def size(self) -> int:
        return len(self.knots) + 1

    @property
    def degrees(self) -> int:
        """The rows less all parameters, with one for each knot's place."""
        return self.problem.degrees(len(self.knots))

    @cached_property
    def model(self) -> HingeModel:
        """Least squares on the working response at this fit."""
        return self.known_model or self.hinge_model(
            self.solution.residuals, self.solution.errors.weights
        )

    def hinge_model(self, residuals: Array, weights: Array) -> HingeModel:
        """Return least squares on some working residuals and weights."""
        problem = self.problem
        y = self.solution.eta - problem.offset + residuals
        errors = problem.errors.reweighted(weights)
        kind = HingeModel if self.shape.is_free else ConstrainedModel
        return kind(self.t, problem.x[:, : self.terms], y, errors, self.min_size, self.shape)

    def refitted(self, problem: Problem) -> "KnotFit":
        return replace(self._fit(problem), known_model=None)

    def with_knots(self, knots: Array, steps: Array = NONE) -> "KnotFit":
        """Fit at other knots. `steps` are those of `HingeModel.columns`."""
        problem, hinges = self.problem, self.model.columns(knots, steps)
        # Neighbouring hinges are so alike that their cross products would lose the difference.
        basis = qr.orthonormal(hinges, np.linalg.norm(hinges, axis=0))[0]
        basis *= np.sqrt(len(basis) / problem.weights.mean())
        fit = self._fit(problem.with_columns(np.hstack([problem.x[:, : self.terms], basis])))
        known = self.model if problem.loss.is_quadratic else None
        return replace(fit, knots=knots, known_model=known)

    def _fit(self, problem: Problem) -> "KnotFit":
        """Fit a problem from the nearest thing that it has to this fit."""
        old, starts = self.solution, []
        if not problem.loss.is_quadratic:
            starts.append(start_at(problem, old.labels, 1, old.eta, old.errors.weights))
        return replace(self, solution=fit_rows(problem, old.labels, 1, starts, TOLERANCE))


MOST_PIECES = 50
FEWEST_ROWS = 3  # In a piece, by default. For a given count, fewer need strong evidence.
STRONG = 3  # In penalties: what a piece of under `FEWEST_ROWS` must gain.
MOST_TURNS = 20
FAR = 50  # In penalties: no refit wins back such a loss.
BEND_RARITY = 80  # Chance pays for a bend in one line once in so many data sets.
JUMPS_PER_VALUE = 0.1  # Many values leave room for steps and spikes, of two or three bends.
PERSISTENT = (0.7, 0.9)  # The lag-1 correlations of the residuals over which the penalty rises.
WALK_PENALTY = 1.7  # The highest factor on the penalty, which keeps a random walk one line.


def chance_of_bend(values: int) -> float:
    """Return a gain that chance seldom gives the best bend among so many distinct values.

    Bends at neighbouring places are nearly one test. By Davies' bound, the best exceeds c with the
    chance exp(-c / 2) length / pi, for the length of the path that their unit columns trace.
    """
    length = np.sqrt(3) * np.log(max(values / FEWEST_ROWS, 2))
    return float(2 * np.log(BEND_RARITY * length / np.pi + JUMPS_PER_VALUE * values))


class KnotLayout(Layout[KnotFit]):
    """Lines that meet at knots. The rows are in order along the coordinate."""

    def __init__(
        self, design: Design, problem: Problem, search: Settings, workers: Workers, shape: Shape
    ) -> None:
        self.shape, self.is_given, coordinate = (
            shape,
            search.given is not None,
            design.coordinates[0],
        )
        if (search.n_pieces or 0) > MOST_PIECES and not self.is_given:
            raise NoPartitionError(
                f"continuous=True fits at most {MOST_PIECES} pieces. Lower n_pieces."
            )
        self.order = sort_rows([problem.y, coordinate])
        self.problem, self.positions = problem.take(self.order), coordinate[self.order]
        self.t, self.workers = self.knots_at(self.positions), workers
        self.min_size = search.min_size or (1 if search.n_pieces else FEWEST_ROWS)
        self._prefers_larger = bool(search.n_pieces and not search.min_size)
        self.search = replace(search, min_size=self.min_size)
        most = search.n_pieces or min(search.max_pieces or MOST_PIECES, MOST_PIECES)
        self.counts = range(search.n_pieces or 1, most + 1)
        self._first_rows = np.unique(self.t, return_index=True)[1]
        self.base_penalty = search.penalty * chance_of_bend(len(self._first_rows))
        self._line_alone = problem.x.shape[1] <= problem.own and problem.errors.are_independent

    def knots_at(self, positions: Array) -> Array:
        """Take positions in the user's units to the scale of t."""
        return (positions - self.positions[0]) / (self.positions[-1] - self.positions[0])

    def piece_penalty(self, fit: KnotFit) -> float:
        """Return what a bend must earn, which is more where the errors persist along the line.

        Bends are then like jumps in the errors' steps, each a separate test. And a few false ones
        make a random walk look stationary, as in the test of Zivot and Andrews.
        """
        if fit.problem.errors.correlation is None:
            return self.base_penalty
        sums = np.add.reduceat(fit.solution.residuals, self._first_rows)
        sums -= sums.mean()
        persistence = sums[1:] @ sums[:-1] / (sums @ sums or 1.0)
        return super().piece_penalty(fit) * float(
            np.interp(persistence, PERSISTENT, (1, WALK_PENALTY))
        )

    def cost(self, fit: KnotFit) -> float:
        return fit.deviance + self.piece_penalty(fit) * len(fit.knots)

    def gain(self, fit: KnotFit, trial: KnotFit) -> float:
        """Return by how much a trial costs less, at the higher of the two penalties."""
        own, theirs = self.piece_penalty(fit), self.piece_penalty(trial)
        rises = max(theirs - own, 0) * len(fit.knots), max(own - theirs, 0) * len(trial.knots)
        return super().gain(fit, trial) + rises[0] - rises[1]

    def one_piece(self, errors: Errors) -> KnotFit:
        """Fit one line."""
        return KnotFit.straight(self.problem.with_errors(errors), self.t, self.min_size, self.shape)

    def at(self, fit: KnotFit, partition: Partition) -> KnotFit:
        """Fit the nearest optimum to a partition, since knots are parameters unless given."""
        fit = fit.with_knots(self.knots_at(partition.position))
        if self.is_given:
            return fit
        return _descend(fit, lambda near: near.model.newton(near.knots)[0], _misfit)

    def propose(self, fit: KnotFit) -> KnotFit:
        found = self._best(fit, self.min_size)
        if self._prefers_larger:
            strict = replace(found, min_size=FEWEST_ROWS, known_model=None)
            if strict.model.allows(found.knots):
                return strict
            with suppress(NoPartitionError):
                larger = self._best(fit, FEWEST_ROWS)
                if self.gain(larger.rescaled(), found.rescaled()) < STRONG * self.piece_penalty(
                    fit
                ):
                    return larger
        return found

    def _best(self, fit: KnotFit, min_size: int) -> KnotFit:
        if min_size != fit.min_size:
            fit = replace(fit, min_size=min_size, known_model=None)
        counts = range(self.counts.start - 1, self.counts.stop - 1)
        knots = best_knots(fit.model, fit.knots, self.piece_penalty(fit), counts, self.workers)
        if knots is None:
            raise NoPartitionError(
                f"There is no partition into n_pieces={self.search.n_pieces} with at least "
                f"{self.min_size:,} rows in each piece and no cut through tied values. Lower "
                "n_pieces or min_size."
            )
        return fit.with_knots(knots)

    def grow(self, fit: KnotFit) -> KnotFit:
        """Search for knots, since `improve` only moves those that are there."""
        return self.propose(fit).rescaled()

    def improve(self, fit: KnotFit) -> KnotFit:
        """Move the knots under the model's own loss and errors."""
        if not len(fit.knots):
            return fit
        if fit.problem.loss.is_quadratic:
            if fit.problem.errors.correlation is None:  # The search has done so already.
                return fit
            return fit.with_knots(fit.model.polish(fit.knots, thorough=False)[0])
        return _descend(
            fit,
            lambda near: near.model.polish(near.knots, thorough=False)[0],
            _misfit,
        )

    def is_worth_another_round(self, before: KnotFit, after: KnotFit, gain: float) -> bool:
        """Tell whether the working response has changed enough."""
        problem = after.problem
        exact = self._line_alone and problem.loss.is_quadratic and problem.errors.are_independent
        return gain > SMALL_GAIN and not exact

    def simpler(self, fit: KnotFit, passed: set[bytes]) -> Iterator[KnotFit]:
        """Yield the fit without its weakest knot, and then one line."""
        model, knots = fit.model, fit.knots
        options = [np.delete(knots, j) for j in range(len(knots))]
        rss = [model.fit(option).rss for option in options]
        if min(rss) > model.fit(knots).rss + FAR * self.piece_penalty(fit) * fit.variance:
            return
        yield self.improve(fit.with_knots(model.newton(options[int(np.argmin(rss))])[0]))
        if len(knots) > 1:
            yield fit.with_knots(NONE)

    def partition(self, fit: KnotFit) -> Partition:
        """Return the pieces in the user's units, with every row on the same side."""
        above = np.searchsorted(self.t, fit.knots)
        low, high = self.positions[above - 1], self.positions[above]
        share = (self.t[above] - fit.knots) / (self.t[above] - self.t[above - 1])
        positions = (high - share * (high - low)).clip(np.nextafter(low, np.inf), high)
        cuts = []
        for k, position in enumerate(positions):
            is_last = k + 1 == len(positions)
            cuts.append((0, position, ~k, ~(k + 1) if is_last else k + 1))
        return replace(Partition.from_cuts(1, cuts), gap=np.c_[low, high])


def _misfit(fit: KnotFit) -> float:
    return fit.solution.misfit


def _descend(
    fit: KnotFit, aim: Callable[[KnotFit], Array], misfit: Callable[[KnotFit], float]
) -> KnotFit:
    """Move the knots toward their `aim`, the whole way or a part, while the `misfit` falls."""
    for _ in range(MOST_TURNS):
        target, to_beat = aim(fit), misfit(fit) - 1e-9 * fit.variance
        step = target - fit.knots
        for knots in (target, fit.knots + step / 2, fit.knots + step / 10):
            if fit.model.allows(knots) and misfit(trial := fit.with_knots(knots)) < to_beat:
                fit = trial
                break
        else:
            break
    return fit

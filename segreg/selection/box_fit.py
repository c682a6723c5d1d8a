"""A model fitted in some boxes, with what the moves need to know of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segreg.core import boxes
from segreg.core.gram import Gram, GramFit
from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.core.ranks import dense_ranks
from segreg.core.workers import SERIAL, Workers
from segreg.covariance.errors import running_projection
from segreg.model.estimates import by_row
from segreg.model.irls import Solution, Start, fit_afresh, fit_rows
from segreg.model.problem import Problem
from segreg.search.refine.rows import Rows, index_rows
from segreg.selection.driver import UNMEASURED, Fit

FAMILIAR = 0.9  # A piece with a smaller share of its rows from one other may start far off.


def index_problem(
    problem: Problem, coordinates: Array, workers: Workers = SERIAL
) -> tuple[Rows, list[Array]]:
    """Index a problem's rows by their coordinates; also return each axis's distinct values."""
    ranks, values = dense_ranks(coordinates, workers)
    return index_rows(problem.x, ranks.T, list(map(len, values)), None, workers), values


@dataclass(frozen=True, eq=False)
class BoxFit(Fit):
    """A fit with coefficients for each regime of boxes. Its `solution` knows only the regimes."""

    rows: Rows
    lower: Array
    upper: Array
    """The corners in ranks, pieces by axes."""
    labels: Array
    """Each row's piece."""
    nobs: Array
    ties: Array | None = None
    """The `regimes`, unless each piece is its own."""

    @classmethod
    def whole(cls, rows: Rows, problem: Problem) -> "BoxFit":
        """Fit one piece."""
        pooled = fit_afresh(problem, np.zeros(len(problem.y), np.int32), 1)
        lower, upper = np.zeros_like(rows.sizes)[None], rows.sizes[None]
        nobs = np.array([len(rows.z)])
        return cls(pooled, UNMEASURED, pooled, rows, lower, upper, pooled.labels, nobs).rescaled()

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def degrees(self) -> int:
        """The rows less all parameters, with one for each cut."""
        return self.solution.degrees

    @cached_property
    def deviance(self) -> float:
        """The misfit, less only a share of what the pieces' levels gain."""
        misfit, share = self.solution.misfit, self.problem.level_share
        if share < 1 and self.solution.pieces > 1:
            misfit += (1 - share) * self._gain_of_levels()
        return float(self.noise.deviance(misfit))

    def _gain_of_levels(self) -> float:
        """Return the rise in the misfit if all pieces had one level, by Wald's test."""
        solution, own = self.solution, self.problem.own
        gram = solution.normal.gram.matrix()[:-1, :-1]
        is_level = np.zeros(len(gram), bool)
        is_level[: solution.pieces * own : own] = True
        levels = np.zeros(len(gram))
        levels[is_level] = solution.coefficients[:, 0]
        columns = np.column_stack([is_level, np.eye(len(gram))[:, ~is_level], levels])
        sizes = solution.normal.gram.sizes[:-1] @ columns**2
        fit = GramFit(Gram.dense(columns.T @ gram @ columns, 1, len(sizes) - 1, sizes))
        return fit.rss * self.problem.errors.volume

    @property
    def regimes(self) -> Array:
        """Each piece's regime."""
        return np.arange(self.size) if self.ties is None else self.ties

    @cached_property
    def keys(self) -> list[bytes]:
        """What identifies each box."""
        return [corners.tobytes() for corners in np.concatenate([self.lower, self.upper], axis=1)]

    def key(self, pieces: Array | list[int]) -> bytes:
        """Identify some of the boxes."""
        return b"".join(sorted([self.keys[piece] for piece in pieces]))

    def pieces_not_in(self, other: "BoxFit") -> list[int]:
        """List the pieces whose boxes another fit lacks."""
        theirs = set(other.keys)
        return [piece for piece, key in enumerate(self.keys) if key not in theirs]

    def refitted(self, problem: Problem) -> "BoxFit":
        old = self.solution
        starts = [] if problem.loss.is_quadratic else [Start(old.coefficients, old.eta)]
        return replace(self, solution=fit_rows(problem, old.labels, old.pieces, starts))

    def at(self, partition: Partition, values: list[Array]) -> "BoxFit":
        """Fit a partition, given each axis's distinct values."""
        return self.retiled(*partition.in_ranks(values), partition.regimes)

    def retiled(self, lower: Array, upper: Array, regimes: Array | None = None) -> "BoxFit":
        """Fit other boxes, of which flat ones are left out. By default none are tied."""
        solid = boxes.solid(lower, upper)
        is_same = lower is self.lower and upper is self.upper
        lower, upper, ties = lower[solid], upper[solid], None
        labels = tied = self.labels if is_same else self._labels_in(lower, upper)
        if regimes is not None:
            ties = np.unique(regimes[solid], return_inverse=True)[1].astype(np.int32)
            tied = ties[labels]
        solution, size = self.solution, len(lower) if ties is None else int(ties.max()) + 1
        if size != solution.pieces or not np.array_equal(tied, solution.labels):
            if self.problem.loss.is_quadratic:
                solution = Solution.of_squares(self.problem, tied, size)
            else:
                solution = self._reweighted(tied, size)
        nobs = np.bincount(labels, minlength=len(lower))
        tiling = self.rows, lower, upper, labels, nobs, ties
        return BoxFit(solution, self.noise, self.pooled, *tiling)

    def _labels_in(self, lower: Array, upper: Array) -> Array:
        """Return each row's piece among other boxes."""
        labels = np.zeros(len(self.labels), np.int32)
        for piece in range(1, len(lower)):
            labels[self.rows.within(lower[piece], upper[piece])] = piece
        return labels

    def _reweighted(self, labels: Array, size: int) -> Solution:
        """Fit each new regime from the coefficients that most of its rows had."""
        problem, old = self.problem, self.solution
        common = np.bincount(labels * old.pieces + old.labels, minlength=size * old.pieces)
        common = common.reshape(size, -1)
        parent, kept, nobs = common.argmax(axis=1), common.max(axis=1), common.sum(axis=1)
        coefficients, far = old.coefficients[parent], bool((kept < FAMILIAR * nobs).any())
        changed = np.flatnonzero((kept < nobs) | (kept < common.sum(axis=0)[parent]) | (nobs == 0))
        if not problem.separable or len(changed) in (0, size):
            return self._fit_from(problem, slice(None), labels, coefficients, far)
        number = np.full(size, -1, np.int32)
        number[changed] = np.arange(len(changed))
        rows = np.flatnonzero(number[labels] >= 0)
        some = problem.take(rows)
        part = self._fit_from(some, rows, number[labels[rows]], coefficients[changed], far)
        eta = old.eta.copy()
        misfit = (
            old.misfit - some.loss.deviances(some.y, eta[rows], some.weights).sum() + part.misfit
        )
        coefficients[changed], eta[rows] = part.coefficients, part.eta
        normal = GramFit(old.normal.gram.with_blocks(parent, changed, part.normal.gram))
        return Solution(problem, labels, coefficients, normal, float(misfit), eta)

    def _fit_from(
        self, problem: Problem, rows: Array | slice, labels: Array, coefficients: Array, far: bool
    ) -> Solution:
        """Fit a problem on some `rows`. If `coefficients` may be `far` off, try other starts."""
        size, errors = len(coefficients), problem.errors
        eta = by_row(problem.x, coefficients, labels) + problem.offset
        if errors.rank:
            eta += errors.effects_in(self.solution.eta[rows] - eta)
        starts = [Start(coefficients, eta)]
        if far:
            starts.append(
                Start(self.pooled.coefficients.repeat(size, axis=0), self.pooled.eta[rows])
            )
        return fit_rows(problem, labels, size, starts)

    def own_columns(self, rows: Array) -> Array:
        """Return the terms that vary by piece."""
        return self.problem.x[rows, : self.problem.own]

    @cached_property
    def _shared_basis(self) -> Array:
        """Q times what only the shared terms explain, made orthonormal."""
        directions = self.solution.normal.shared_directions.transpose(2, 0, 1)
        fits = [by_row(self.problem.x, direction, self.solution.labels) for direction in directions]
        return self.solution.errors.times(np.column_stack(fits))

    def running(self, rows: Array, values: Array, steps: Array) -> Array:
        """Return `Errors.running`, with the shared terms taken out of Q too."""
        result = self.solution.errors.running(rows, values, steps)
        if shared := self.problem.x.shape[1] - self.problem.own:
            before = np.zeros((shared, values.shape[1]))
            result -= running_projection(self._shared_basis[rows], values, before)
        return result

    def _steps(self, rows: Array, regimes: Array) -> Array:
        """Return the rise in some rows' linear predictor if they took other regimes' fits."""
        coefficients, old = self.solution.coefficients, self.solution.labels.take(rows)
        change = coefficients.take(regimes, axis=0) - coefficients.take(old, axis=0)
        return np.einsum("ij,ij->i", self.problem.x.take(rows, axis=0), change)

    def changes(self, rows: Array, regimes: Array) -> Array:
        """Return the change in the misfit if each of `rows` alone took another regime's fit."""
        problem, solution, step = self.problem, self.solution, self._steps(rows, regimes)
        if problem.loss.is_quadratic or not problem.errors.are_independent:
            return step * (step * solution.errors.diagonal()[rows] - 2 * solution.scores[rows])
        y, weights, eta = problem.y[rows], problem.weights[rows], solution.eta[rows]
        before, after = (
            np.minimum(problem.loss.deviances(y, at, weights), 1e100) for at in (eta, eta + step)
        )
        return after - before

    def carried(self, rows: Array, new: Array, steps: Array) -> Array:
        """Return the change in the misfit as each of `rows` in turn takes a `new` piece's fit.

        It need hold only where their `steps` change.
        """
        problem, regimes = self.problem, new if self.ties is None else self.ties[new]
        if problem.separable or (problem.errors.are_independent and not problem.loss.is_quadratic):
            return self.changes(rows, regimes).cumsum()
        step = self._steps(rows, regimes)
        running = self.running(rows, step[:, None], steps)[:, 0]
        return np.cumsum(2 * step * (running - self.solution.scores[rows]))

    def fusing_losses(self, below: Array, above: Array) -> Array:
        """Estimate the rise in deviance if each pair of regimes had one fit, by Wald's test."""
        solution, rise = self.solution, self.solution.wald_gains(below, above)
        before, after = (self.noise.deviance(solution.misfit + r) for r in (0.0, rise))
        return self.problem.level_share * (after - before)  # It may all be in the level.

"""A partition with its joint fit, for the moves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segreg.estimate.fits import by_row
from segreg.estimate.losses.squares import SQUARES, Huber
from segreg.estimate.moves.tiled import Tiled
from segreg.estimate.problem import START_ROWS, Normal, Problem, Solution
from segreg.formula.design import Design
from segreg.geometry.ranks import dense_ranks
from segreg.linalg import qr
from segreg.runtime.jit import Array
from segreg.runtime.workers import SERIAL, Workers
from segreg.search.refine.rows import Rows, index_rows

MOST_RESCALINGS = 8
MOST_REFIT = 6.0  # In deviance.


@dataclass(frozen=True, eq=False)
class Jointly(Tiled):
    """The noise level stays as it is through all moves, until `rescaled`."""

    problem: Problem
    solution: Solution
    noise: float
    pooled: Array
    """The coefficients of one piece: a start that is always valid."""

    @classmethod
    def of(cls, rows: Rows, problem: Problem, lower: Array, upper: Array) -> "Jointly":
        """Fit some boxes."""
        labels = rows.labels(lower, upper)
        pooled = 0 * problem.x[:1] if problem.loss is SQUARES else problem.pooled
        problem = problem.scaled()
        noise = (
            1.0 if problem.loss is SQUARES else _noise(problem, problem.eta(pooled, 0 * labels), 1)
        )
        starts, step = [pooled.repeat(len(lower), axis=0)], len(labels) // START_ROWS
        if step > 4 and problem.loss is not SQUARES:  # Most steps are taken on a few rows.
            few = np.arange(0, len(labels), step)
            starts.append(problem.take(few).fit(labels[few], len(lower), starts, noise)[0])
        solution = problem.fit(labels, len(lower), starts, noise / 100)
        nobs = np.bincount(labels, minlength=len(lower))
        return cls(rows, lower, upper, labels, nobs, problem, solution, noise, pooled).rescaled()

    @property
    def deviance(self) -> float:
        """The misfit, on the scale of chi-squared values."""
        return float(self.solution.costs.sum() / self.noise)

    @property
    def variance(self) -> float:
        """The noise level."""
        return self.noise

    @cached_property
    def eta(self) -> Array:
        """The linear predictor."""
        return self.problem.eta(self.solution.coefficients, self.labels)

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        residuals, weights = self.problem.loss.linearised(
            self.problem.y, self.eta, self.problem.weights
        )
        roots = np.sqrt(weights)
        return residuals * roots, roots

    @property
    def scores(self) -> Array:
        """The weighted working residuals."""
        return self._linearised[0]

    @property
    def roots(self) -> Array:
        """Those of the working weights."""
        return self._linearised[1]

    def rescaled(self) -> "Jointly":
        """Return the state at the noise level that it shows itself."""
        state = self
        for _ in range(MOST_RESCALINGS if isinstance(self.problem.loss, Huber) else 0):
            problem = state.problem
            loss = problem.loss.scaled(problem.y, state.eta, problem.weights)
            assert isinstance(loss, Huber)
            loss = Huber(max(loss.scale, np.sqrt(problem.least_variance)))
            if abs(np.log(loss.scale / problem.loss.scale)) < 0.02:  # type: ignore[attr-defined]
                break
            state = state.measured_as(
                replace(state, problem=replace(problem, loss=loss), noise=loss.scale**2)
            )
        if state.problem.loss.known_dispersion:
            return state
        return replace(state, noise=_noise(state.problem, state.eta, state.size))

    def measured_as(self, other: "Jointly") -> "Jointly":
        """Return the state at another's noise level, so that their costs can be compared."""
        solution = self.solution
        if other.problem is not self.problem:
            solution = other.problem.fit(
                self.labels, self.size, [solution.coefficients], other.noise
            )
        return replace(self, problem=other.problem, solution=solution, noise=other.noise)

    def retiled(self, lower: Array, upper: Array) -> "Jointly":
        """Fit other boxes, each from the coefficients that most of its rows had."""
        solid = np.all(lower < upper, axis=1)
        lower, upper, problem = lower[solid], upper[solid], self.problem
        labels, size = self.rows.labels(lower, upper), len(lower)
        common = np.bincount(labels * self.size + self.labels, minlength=size * self.size)
        common = common.reshape(size, -1)
        nobs, parent = common.sum(axis=1), common.argmax(axis=1)
        kept, old = common.max(axis=1), self.solution
        starts = [old.coefficients[parent]]
        changed = np.flatnonzero((kept < nobs) | (kept < self.nobs[parent]) | (nobs == 0))
        if not len(changed) and size == self.size and (parent == np.arange(size)).all():
            return replace(self, lower=lower, upper=upper)
        if (problem.loss is not SQUARES and (kept < 0.9 * nobs).any()) or not self._allows(
            starts[0], labels
        ):
            starts.append(self.pooled.repeat(size, axis=0))
        if not problem.independent or len(changed) in (0, size):
            solution = problem.fit(labels, size, starts, self.noise)
        else:
            number = np.full(size, -1, np.int32)
            number[changed] = np.arange(len(changed))
            rows = np.flatnonzero(number[labels] >= 0)
            part = problem.take(rows).fit(
                number[labels[rows]], len(changed), [s[changed] for s in starts], self.noise
            )
            normal = Normal(old.normal.inverse[parent], old.normal.through[parent], np.eye(0))
            solution = Solution(starts[0].copy(), old.costs[parent], normal)
            solution.coefficients[changed], solution.costs[changed] = part[:2]
            normal.inverse[changed] = part.normal.inverse
        return Jointly(
            self.rows, lower, upper, labels, nobs, problem, solution, self.noise, self.pooled
        )

    def _allows(self, coefficients: Array, labels: Array) -> bool:
        problem = self.problem
        if problem.loss is SQUARES:
            return True
        moved = np.flatnonzero(labels != self.labels)
        part = problem.take(moved)
        return bool(
            np.isfinite(
                part.loss.deviances(part.y, part.eta(coefficients, labels[moved]), part.weights)
            ).all()
        )

    def own_columns(self, rows: Array) -> Array:
        """Return the weighted terms that vary by piece."""
        return self.problem.x[rows, : self.problem.own] * self.roots[rows, None]

    @cached_property
    def _shared_basis(self) -> Array:
        """What the varying terms leave of the shared ones, weighted and made orthonormal."""
        problem, normal = self.problem, self.solution.normal
        x, left = problem.x[:, : problem.own], problem.x[:, problem.own :].copy()
        for column, through in zip(left.T, normal.through.transpose(2, 0, 1), strict=True):
            column -= by_row(x, through, self.labels)
        left = problem.absorber.demean(left) if problem.absorber else left
        return left * self.roots[:, None] @ qr.covariance_root(normal.shared_inverse)

    def running(self, rows: Array, values: Array) -> Array:
        """Q takes out the shared terms and the absorbed effects."""
        result = values / 2
        if self.problem.absorber:
            result -= self.problem.absorber.running(rows, values)
        if self.problem.own < self.problem.x.shape[1]:
            basis = self._shared_basis[rows]
            for total, column in zip(result.T, values.T, strict=True):
                parts = basis * column[:, None]
                total -= np.einsum("ij,ij->i", basis, parts.cumsum(axis=0) - parts / 2)
        return result

    def carried(self, rows: Array, new: Array) -> Array:
        """Return the change in the misfit as one after another of `rows` takes a `new` fit."""
        problem, coefficients = self.problem, self.solution.coefficients
        x = problem.x.take(rows, axis=0)
        before, after = (by_row(x, coefficients, labels) for labels in (self.labels[rows], new))
        if problem.loss is SQUARES:
            return self.stepped(rows, (before - after) * self.roots[rows])
        part = problem.take(rows)
        change, refit = np.zeros(len(rows)), np.zeros(len(rows))
        for sign, eta, labels in ((-1, before, self.labels[rows]), (1, after, new)):
            at = part.y, eta + part.offset, part.weights
            change += sign * np.minimum(part.loss.costs(*at), 1e100)
            pulls = x[:, : problem.own] * np.multiply(*part.loss.linearised(*at))[:, None]
            for piece in np.unique(labels):
                score = np.cumsum(pulls * (labels == piece)[:, None], axis=0)
                refit += np.einsum("ij,ij->i", score @ self.solution.normal.inverse[piece], score)
        # One Newton step shows what refitting would win back, as long as that is little.
        return np.cumsum(change) - 1 / (1 / (MOST_REFIT * self.noise) + 1 / refit.clip(1e-300))

    def fusing_losses(self, below: Array, above: Array) -> Array:
        """Estimate the rise in deviance if each pair of pieces had one fit, by Wald's test."""
        (inverse, through, shared), own = self.solution.normal, self.problem.own
        apart = through[below] - through[above]
        covariance = apart @ shared @ apart.transpose(0, 2, 1)
        if inverse.ndim == 4:
            cross = inverse[below, :, above]
            covariance += inverse[below, :, below] + inverse[above, :, above] - cross
            covariance -= cross.transpose(0, 2, 1)
        else:
            covariance += inverse[below] + inverse[above]
        gap = (self.solution.coefficients[below] - self.solution.coefficients[above])[:, :own, None]
        return (gap * np.linalg.solve(covariance, gap)).sum(axis=(1, 2)) / self.noise


def _noise(problem: Problem, eta: Array, pieces: int) -> float:
    found = problem.loss.dispersion(problem.y, eta, problem.weights, problem.degrees(pieces))
    return max(found, problem.least_variance)


def ranked(problem: Problem, design: Design, workers: Workers = SERIAL) -> tuple[Rows, list[Array]]:
    """Index a problem's rows by their coordinates; also return each axis's distinct values."""
    ranks, values = dense_ranks(design.coordinates, workers)
    return index_rows(problem.x, ranks.T, list(map(len, values)), None, workers), values

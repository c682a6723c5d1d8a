"""Fit a problem in given pieces, by iteratively reweighted least squares."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segreg.errors import SegregError
from segreg.estimate.fits import by_row
from segreg.estimate.losses.base import Loss
from segreg.estimate.problem import Problem
from segreg.estimate.solution import Solution
from segreg.linalg.gram import GramFit, PieceRows
from segreg.runtime.jit import Array

MOST_STEPS = 200
MOST_HALVINGS = 40
TOLERANCE = 0.02  # In deviance: enough to compare partitions.
RUNAWAY = 0.02  # A last step of this size on the link's scale, for no gain, is on its way out.


class Start(NamedTuple):
    """Coefficients, with their linear predictor and any effects."""

    coefficients: Array
    eta: Array


def fit_rows(
    problem: Problem,
    labels: Array,
    pieces: int,
    starts: Sequence[Start] = (),
    tolerance: float = TOLERANCE,
    scales: list[Array] | None = None,
) -> Solution:
    """Step from the best of `starts` until the deviance would fall by under `tolerance`.

    A loss with a scale keeps it, unless `scales` lists the sets of rows that each get their own.
    """
    if problem.loss.is_quadratic:
        return Solution.of_squares(problem, labels, pieces)
    rows = _Pieces(problem, labels, pieces)
    best = rows.best_of(starts) or rows.best_of(rows.first_starts())
    if best is None:
        raise SegregError(
            "No coefficients were found that keep every mean within the family's range. "
            "Keep the intercept, or use a link that cannot leave it, such as log or logit."
        )
    return rows.descend(*best, tolerance, scales)


def fit_afresh(
    problem: Problem, labels: Array, pieces: int, tolerance: float = TOLERANCE
) -> Solution:
    """Fit with no estimate to go by. A loss with a scale gets that of the fit."""
    solution = fit_rows(problem, labels, pieces, (), tolerance, [np.arange(len(labels))])
    if problem.loss.is_quadratic:
        return solution
    loss = problem.loss_at(solution.eta)
    misfit = float(loss.deviances(problem.y, solution.eta, problem.weights).sum())
    return replace(solution, problem=replace(problem, loss=loss), misfit=misfit)


def start_at(problem: Problem, labels: Array, pieces: int, eta: Array, weights: Array) -> Start:
    """Return the fit that is nearest to a linear predictor."""
    normal, fitted = _Pieces(problem, labels, pieces).least_squares(eta - problem.offset, weights)
    return Start(normal.coefficients, fitted + problem.offset)


class _Pieces(NamedTuple):
    problem: Problem
    labels: Array
    pieces: int

    def least_squares(self, response: Array, weights: Array) -> tuple[GramFit, Array]:
        """Regress any response, and also return its fitted values."""
        problem, errors = self.problem, self.problem.errors.reweighted(weights)
        rows = PieceRows(problem.x, problem.own, response, self.labels, self.pieces)
        normal = GramFit(errors.gram(rows))
        fitted = by_row(problem.x, normal.coefficients, self.labels)
        return normal, fitted + errors.effects_in(response - fitted)

    def totals(self, values: Array) -> Array:
        """Sum by piece if each can be fitted alone, and otherwise give each the sum of all."""
        if self.problem.separable and self.pieces > 1:
            return np.bincount(self.labels, values, self.pieces)
        return np.full(self.pieces, values.sum())

    def first_starts(self) -> list[Start]:
        """Return the loss's own starts."""
        targets = self.problem.loss.starts(self.problem.y, self.problem.weights)
        return [start_at(*self, eta, weights) for eta, weights in targets]

    def best_of(self, starts: Sequence[Start]) -> tuple[Start, Array] | None:
        """Return the start that fits best, and its misfits; None if all are out of range."""
        if not starts:
            return None
        problem = self.problem
        deviances = (problem.loss.deviances(problem.y, s.eta, problem.weights) for s in starts)
        misfits = np.array([self.totals(values) for values in deviances])
        if not np.isfinite(misfits.min(axis=0)).all():
            return None
        best = misfits.argmin(axis=0)
        if (best == best[0]).all():
            return starts[best[0]], misfits[best[0]]
        coefficients = np.choose(best[:, None], [start.coefficients for start in starts])
        eta = np.choose(best[self.labels], [start.eta for start in starts])
        return Start(coefficients, eta), misfits.min(axis=0)

    def _is_safe(self, loss: Loss, eta: Array, move: Array, bar: float) -> bool:
        """Tell whether a last step does no harm. It can throw a row of next to no weight far."""
        if not loss.has_link or np.abs(move).max() <= 1:
            return loss.distribution.allows(eta + move)
        deviances = loss.deviances(self.problem.y, eta + move, self.problem.weights)
        return bool(self.totals(deviances).max() <= bar)

    def descend(
        self, start: Start, misfits: Array, tolerance: float, scales: list[Array] | None
    ) -> Solution:
        """Take Newton's steps, each shortened until the misfit falls."""
        problem, (coefficients, eta) = self.problem, start
        y, w, loss = problem.y, problem.weights, problem.loss
        converged = False
        for _ in range(MOST_STEPS):
            if scales and (rescaled := loss.scaled(y, eta, w, 0.0, scales)) is not loss:
                loss, misfits = rescaled, self.totals(rescaled.deviances(y, eta, w))
            residuals, weights = loss.reweighted(y, eta, w)
            normal, move = self.least_squares(residuals, weights)
            small = tolerance * max(loss.step_variance(residuals, weights), problem.least_variance)
            if weights @ move**2 <= small:
                if self._is_safe(loss, eta, move, misfits.max() + small):
                    coefficients, eta = coefficients + normal.coefficients, eta + move
                converged = True
                break
            shares, trial = np.ones(self.pieces), eta + move
            for _ in range(MOST_HALVINGS):
                after = self.totals(loss.deviances(y, trial, w))
                worse = ~(after <= misfits * (1 + 1e-12) + small)
                if not worse.any():
                    break
                shares[worse] /= 2
                trial = eta + move * shares[self.labels]
            else:
                break
            at_edge = shares.min() < 1 and (misfits - after).sum() <= small
            coefficients = coefficients + normal.coefficients * shares[:, None]
            eta, misfits = trial, after
            if at_edge:
                break
        misfit = float(loss.deviances(y, eta, w).sum())
        moving = np.abs(move) > RUNAWAY if converged else np.ones(len(y), bool)
        return Solution(problem, self.labels, coefficients, normal, misfit, eta, moving, converged)

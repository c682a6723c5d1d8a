"""Fit a problem in given pieces, by iteratively reweighted least squares."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from segreg.core import moments
from segreg.core.gram import GramFit, PieceRows
from segreg.core.jit import Array
from segreg.covariance.errors import Errors
from segreg.errors import SegregError
from segreg.model.estimates import by_row
from segreg.model.losses import Loss
from segreg.model.problem import Problem
from segreg.model.pseudo_data import Posterior, PseudoData, pseudo_data_of


@dataclass(frozen=True, eq=False)
class Solution:
    """The fit of a problem in some pieces.

    Near the estimate, the misfit is r'Qr for the working residuals r and the `errors`' Q.
    """

    problem: Problem
    labels: Array
    coefficients: Array
    """Pieces by terms."""
    normal: GramFit
    """The normal equations of the last step."""
    misfit: float
    known_eta: Array | None = None
    """The linear predictor. Least squares leaves it until it is asked for."""
    moving: Array | None = None
    """By row: the fit had not come to rest there, as where it runs off to infinity."""
    converged: bool = True

    @classmethod
    def of_squares(cls, problem: Problem, labels: Array, pieces: int) -> "Solution":
        """Fit by least squares."""
        rows = PieceRows(problem.x, problem.own, problem.y, labels, pieces)
        normal = GramFit(problem.errors.gram(rows))
        return cls(problem, labels, normal.coefficients, normal, problem.errors.misfit(normal.rss))

    def under(self, errors: Errors) -> "Solution":
        """Fit the same pieces by least squares, under other errors."""
        return Solution.of_squares(self.problem.with_errors(errors), self.labels, self.pieces)

    @property
    def pieces(self) -> int:
        """The number of pieces."""
        return len(self.coefficients)

    @property
    def degrees(self) -> int:
        """The rows less all parameters, with one for each cut."""
        return self.problem.degrees((self.pieces - 1) * (self.problem.own + 1))

    @cached_property
    def eta(self) -> Array:
        """The linear predictor, with the offset and any effects."""
        if self.known_eta is not None:
            return self.known_eta
        problem = self.problem
        fitted = by_row(problem.x, self.coefficients, self.labels)
        return fitted + problem.errors.effects_in(problem.y - fitted)

    @cached_property
    def _working(self) -> tuple[Array, Errors]:
        problem = self.problem
        residuals, weights = problem.loss.search_residuals(problem.y, self.eta, problem.weights)
        return residuals, problem.errors.reweighted(weights)

    @property
    def residuals(self) -> Array:
        """The working residuals."""
        return self._working[0]

    @property
    def errors(self) -> Errors:
        """The problem's errors, with the working weights."""
        return self._working[1]

    @cached_property
    def whitened(self) -> Array:
        """The working residuals, made independent and alike."""
        return self.errors.whiten(self.residuals)

    @cached_property
    def scores(self) -> Array:
        """Qr, by row."""
        return self.errors.times(self.residuals)

    @property
    def is_exact(self) -> bool:
        """Whether nothing but rounding error is left."""
        return not np.mean(self.problem.weights * self.residuals**2) > 1e-20

    def dispersion(self, degrees: float) -> float:
        """Return the fall in the misfit that an idle coefficient gives on average."""
        problem = self.problem
        if problem.loss.is_quadratic:
            found = 1.0 if problem.loss.known_dispersion else self.misfit / degrees
        else:
            found = problem.loss.dispersion(problem.y, self.eta, problem.weights, degrees)
            found *= problem.loss.incidental_bias(problem.weights, problem.errors.rank)
        return max(found, problem.least_variance)

    def full_deviance(self) -> float:
        """Return minus twice the log-likelihood, but for a constant shared by all fits of the rows.

        In a family with a dispersion, that is the extended quasi-likelihood.
        """
        problem, errors, whitened = self.problem, self.errors, self.whitened
        loss, n, misfit = problem.loss, len(problem.y) - errors.rank, float(whitened @ whitened)
        variance = 1.0 if loss.known_dispersion else max(misfit / n, problem.least_variance)
        if not loss.is_quadratic:
            misfit = self.misfit + loss.cost_of_shape(problem.y, problem.weights)
        deviance = misfit / variance + n * np.log(variance * problem.scale**2) + errors.log_volume
        if loss.is_quadratic and not errors.working:
            deviance -= np.log(errors.weights).sum()
        return float(deviance)

    def wald_gains(self, one: Array, other: Array) -> Array:
        """Estimate the rise in the misfit if each pair of pieces had one fit, by Wald's test."""
        own = self.problem.own
        gram = np.zeros((len(one), own + 1, own + 1))
        gram[:, :-1, :-1] = self.normal.difference_covariances(one, other)
        gram[:, :-1, -1] = (self.coefficients[one] - self.coefficients[other])[:, :own]
        return moments.explained(gram) * self.problem.errors.volume

    def working_rows(self) -> tuple[Array, Array]:
        """Return the working `[X y]` and weights, on which least squares has this fit."""
        problem, residuals, errors = self.problem, self.residuals, self.errors
        residuals, own = errors.decorrelate(residuals), self.coefficients[:, : problem.own]
        x = errors.stand_ins(problem.x[:, : problem.own])
        return np.column_stack([x, residuals + by_row(x, own, self.labels)]), errors.weights


MOST_STEPS = 200
MOST_HALVINGS = 40
TOLERANCE = 0.02  # In deviance: enough to compare partitions.
DIVERGING_STEP = (
    0.02  # A last step of this size on the link's scale, for no gain, is on its way out.
)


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
        moving = np.abs(move) > DIVERGING_STEP if converged else np.ones(len(y), bool)
        return Solution(problem, self.labels, coefficients, normal, misfit, eta, moving, converged)


FIRST_VARIANCE, GROWTH = 1.0, 2.5  # The first ceiling on a variance, and its growth per update.
SWING = 0.8  # Steps that undo more of the one before will not settle unless they are shortened.


class VariationalUpdates:
    """Variational updates of the pseudo-data, damped if they swing, and within a `reach`."""

    def __init__(self, pseudo_data: PseudoData, reach: float) -> None:
        self.pseudo_data, self._reach, self._share = pseudo_data, reach, 1.0
        self._last_step: Array = np.zeros(len(pseudo_data.eta))

    def turn(self, posterior: Posterior, nugget: float) -> float:
        """Update the pseudo-data; return how far they would move, as a share of their errors."""
        before, step = self.pseudo_data, posterior.mean - self.pseudo_data.eta
        if step @ self._last_step < -SWING * (self._last_step @ self._last_step):
            self._share /= 2
        posterior, self._last_step = posterior._replace(mean=before.eta + self._share * step), step
        self.pseudo_data = before.updated(posterior, nugget, self._reach)
        squares = np.mean(before.weights * (self.pseudo_data.eta - before.eta) ** 2)
        return float(np.sqrt(squares / posterior.dispersion) / self._share)


def variance_ceiling(pseudo_data: PseudoData | None, variance: float) -> float | None:
    """Return how far the terms' total variance may grow before the next variational update.

    To the pseudo-data, each rare event looks like a huge random effect.
    """
    if pseudo_data and pseudo_data.loss.distribution.has_unitless_link:
        return max(GROWTH * variance, FIRST_VARIANCE)
    return None


def posterior_of(solution: Solution, errors: Errors) -> Posterior:
    """Return what a fit's pieces, under a family's errors, say of each linear predictor."""
    assert errors.correlation is not None
    pseudo_data, theta = pseudo_data_of(errors), errors.correlation.theta
    assert pseudo_data is not None
    solution = solution.under(errors)
    # A fitted shape stands where the nugget would, but is no part of the linear predictor.
    noise = pseudo_data.own_variance(theta.nugget if pseudo_data.loss.shape else 0.0)
    mean = pseudo_data.response + pseudo_data.offset - noise * solution.scores
    variance = (noise - noise**2 * errors.diagonal()).clip(0, theta.total)
    scale = 1.0 if errors.has_known_scale else solution.normal.rss / max(solution.degrees, 1)
    return Posterior(mean, scale * variance, scale)

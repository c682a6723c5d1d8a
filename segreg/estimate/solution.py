"""The fit of a problem in some pieces, and what a search asks of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from segreg.estimate.errors.base import Errors
from segreg.estimate.fits import by_row
from segreg.estimate.problem import Problem
from segreg.linalg import moments
from segreg.linalg.gram import GramFit, PieceRows
from segreg.runtime.jit import Array


@dataclass(frozen=True, eq=False)
class Solution:
    """Near the estimate, the misfit is r'Qr for the working residuals r and the `errors`' Q."""

    problem: Problem
    labels: Array
    coefficients: Array
    """Pieces by terms."""
    normal: GramFit
    """The normal equations of the last step."""
    misfit: float
    known_eta: Array | None = None
    """Least squares needs no pass over the rows, and leaves this until it is asked for."""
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
    def _linearised(self) -> tuple[Array, Errors]:
        problem = self.problem
        residuals, weights = problem.loss.linearised(problem.y, self.eta, problem.weights)
        return residuals, problem.errors.reweighted(weights)

    @property
    def residuals(self) -> Array:
        """The working residuals."""
        return self._linearised[0]

    @property
    def errors(self) -> Errors:
        """The problem's errors, with the working weights."""
        return self._linearised[1]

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
            found *= problem.loss.inflation(problem.weights, problem.errors.rank)
        return max(found, problem.least_variance)

    def wald_gains(self, one: Array, other: Array) -> Array:
        """Estimate the rise in the misfit if each pair of pieces had one fit, by Wald's test."""
        own = self.problem.own
        gram = np.zeros((len(one), own + 1, own + 1))
        gram[:, :-1, :-1] = self.normal.difference_covariances(one, other)
        gram[:, :-1, -1] = (self.coefficients[one] - self.coefficients[other])[:, :own]
        return moments.explained(gram) * self.problem.errors.volume

    def working_rows(self) -> tuple[Array, Array]:
        """Return `[X y]` and weights on which least squares in each piece mimics this fit."""
        problem, residuals, errors = self.problem, self.residuals, self.errors
        residuals, own = errors.decorrelate(residuals), self.coefficients[:, : problem.own]
        x = errors.stand_ins(problem.x[:, : problem.own])
        return np.column_stack([x, residuals + by_row(x, own, self.labels)]), errors.weights

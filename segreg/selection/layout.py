"""What the driver asks of a layout, and of a model that is fitted in it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.covariance.errors import Errors
from segreg.model.irls import Solution
from segreg.model.problem import Problem
from segreg.search.settings import Settings

MOST_RESCALINGS = 8
SMALL_GAIN = 1.0  # In deviance: not worth another round.


class Noise(NamedTuple):
    """The noise level that one fit shows, by which it and its rivals are measured."""

    misfit: float
    variance: float
    degrees: float
    """Its degrees of freedom; infinite if the variance is known."""

    def deviance(self, misfit: Any) -> Any:
        """Put a rival's misfit on the scale of chi-squared values; that of the fit itself is 0."""
        rise = (misfit - self.misfit) / self.variance
        if self.degrees == np.inf:
            return rise
        # The likelihood ratio with the variance estimated too. Its tangent takes over where the
        # misfit has halved, since a family's deviance can fall by more than its Pearson's sum.
        share = rise / self.degrees
        return self.degrees * (np.log1p(np.maximum(share, -0.5)) + np.minimum(2 * share + 1, 0))


@dataclass(frozen=True, eq=False)
class Fit(ABC):
    """A model fitted in some pieces. Its noise level stays through all moves, until `rescaled`."""

    solution: Solution
    noise: Noise
    pooled: Solution
    """The fit of one piece: a start that is always valid."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of pieces."""

    @property
    @abstractmethod
    def degrees(self) -> int:
        """The rows less all parameters."""

    @abstractmethod
    def refitted(self, problem: Problem) -> Self:
        """Return the fit of the same pieces, with another loss or other errors."""

    @property
    def problem(self) -> Problem:
        """The problem that was fitted."""
        return self.solution.problem

    @property
    def deviance(self) -> float:
        """The misfit, on the scale of chi-squared values."""
        return float(self.noise.deviance(self.solution.misfit))

    @property
    def variance(self) -> float:
        """The change in r'Qr that makes one unit of deviance."""
        return self.noise.variance / self.problem.errors.volume

    def rescaled(self) -> Self:
        """Return the fit at the noise level that it shows itself."""
        fit = self
        for _ in range(MOST_RESCALINGS if not self.problem.loss.is_quadratic else 0):
            problem = fit.problem
            loss = problem.loss_at(fit.solution.eta)
            if loss.is_near(problem.loss):
                break
            fit = fit.refitted(replace(problem, loss=loss))
        degrees, solution = max(fit.degrees, 1), fit.solution
        variance = solution.dispersion(degrees)
        known = fit.problem.loss.known_dispersion
        return replace(fit, noise=Noise(solution.misfit, variance, np.inf if known else degrees))

    def under(self, errors: Errors) -> Self:
        """Return the fit with other errors."""
        return self.refitted(self.problem.with_errors(errors)).rescaled()

    def measured_as(self, other: "Fit") -> Self:
        """Return the fit at another's noise level, so that their deviances can be compared."""
        loss = other.problem.loss
        fit = self if loss is self.problem.loss else self.refitted(replace(self.problem, loss=loss))
        return replace(fit, noise=other.noise)


UNMEASURED = Noise(0.0, 1.0, np.inf)
F = TypeVar("F", bound=Fit)


class Layout(ABC, Generic[F]):
    """The design's columns, and the moves that change them. It keeps no fit of its own."""

    problem: Problem
    order: Array | None
    """The design's row for each of the problem's, unless they are in the same order."""
    search: Settings
    """The options, with what was chosen from the data."""
    base_penalty: float
    """The penalty for a piece, in deviance, if the errors are as they claim."""
    counts: range
    """The numbers of pieces that are allowed."""
    gradual: Array | None = None
    """The coordinates of the rows in pieces that begin with a gradual change."""
    beyond_doubt: ClassVar[float] = 5
    """A cut that earns this many times its penalty needs no look at the rows."""
    first_cut_margin: ClassVar[float] = 0.0
    """In penalties: by how much pieces must beat one piece, if each has its own correlation."""

    def piece_penalty(self, fit: F) -> float:
        """Return what a piece must earn."""
        return self.base_penalty * fit.problem.errors.design_effect

    @abstractmethod
    def cost(self, fit: F) -> float:
        """Return the deviance plus the penalties; infinity if a piece is too small."""

    @abstractmethod
    def one_piece(self, errors: Errors) -> F:
        """Fit one piece."""

    @abstractmethod
    def at(self, fit: F, partition: Partition) -> F:
        """Fit a partition, from another fit."""

    @cached_property
    def first(self) -> F:
        """The fit to begin with, under independent errors."""
        return self.one_piece(self.problem.errors)

    def draft(self, fit: F) -> F:
        """Make the first proposal, before any correlation of the errors is known."""
        return self.propose(fit)

    @abstractmethod
    def propose(self, fit: F) -> F:
        """Search by least squares on a fit's working response."""

    @abstractmethod
    def improve(self, fit: F) -> F:
        """Make exact moves while the cost falls."""

    def grow(self, fit: F) -> F:
        """Add the pieces that one piece's own errors call for, unless `improve` does that."""
        return fit

    def is_worth_another_round(self, before: F, after: F, gain: float) -> bool:
        """Tell whether the proposals from `after` may gain more."""
        return gain > SMALL_GAIN

    @abstractmethod
    def simpler(self, fit: F, passed: set[bytes]) -> Iterator[F]:
        """Yield fits of fewer pieces that might do as well, and note them as `passed`."""

    def settle(self, before: F, after: F) -> F:
        """Move the cuts that a removal has freed."""
        return after

    def bar(self, fit: F, fewer: F) -> float:
        """Return what the cuts that `fewer` lacks must gain."""
        return self.piece_penalty(fit) * (fit.size - fewer.size)

    def finish(self, fit: F) -> F:
        """Make any last change to the fit that the search has chosen."""
        return fit

    @abstractmethod
    def partition(self, fit: F) -> Partition:
        """Return a fit's pieces in the user's units."""

    def gain(self, fit: F, trial: F) -> float:
        """Return by how much a trial costs less than a fit, at the lower of their noise levels."""
        if trial.size not in self.counts:
            return -np.inf
        if fit.size not in self.counts:
            return np.inf
        quieter = min(fit, trial, key=lambda own: (own.noise.variance, own.problem.loss.shape))
        before, after = self.cost(fit.measured_as(quieter)), self.cost(trial.measured_as(quieter))
        return before - after if after < np.inf else -np.inf

"""What every loss can do. The defaults are those of least squares.

`eta` is the linear predictor with any offset, and `w` are the caller's weights.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from segreg.estimate.fits import NORMAL
from segreg.formula.design import Design
from segreg.runtime.jit import Array

NODES, NODE_WEIGHTS = hermegauss(7)
"""Gauss and Hermite's rule for a mean over a standard normal."""
NODE_WEIGHTS /= NODE_WEIGHTS.sum()


class Words(NamedTuple):
    """What the summary and the plots call a loss's quantities."""

    residuals: str = "Residuals"
    tested: str | None = None
    """The kind that the diagnostics test, if those need not be normal."""
    predictor: str = "Fitted values"
    typical: str = "mean"
    noise: str = "residual standard error"
    noise_power: float = 0.5
    """That of the variance which `noise` names."""


@dataclass(frozen=True, eq=False)
class Mimic:
    """By row: the least-squares problem that has a fit's estimate and standard errors."""

    residuals: Array
    weights: Array
    curvatures: Array | None
    """The observed information over the expected, where they differ."""
    loss: "Loss"
    """The loss at the fit's own scale."""


class NoiseLevels(NamedTuple):
    """For each group of pieces that has one noise level."""

    variance: Array
    """What multiplies the coefficients' unscaled covariance."""
    degrees: Array
    """Those of the coefficients' tests."""
    scale: Array
    """The variance or dispersion of a row."""


@dataclass(frozen=True, eq=False)
class Loss:
    """How a row's misfit is measured."""

    words: ClassVar[Words] = Words()
    is_quadratic: ClassVar[bool] = False
    """Whether one step of least squares is the whole fit."""
    has_link: ClassVar[bool] = False
    """If not, any fit may be taken from the response without changing the residuals."""
    resists_outliers: ClassVar[bool] = False
    final_tolerance: ClassVar[float] = 1e-9
    """In deviance. Less would take the weights of separated rows to rounding error."""

    @property
    def known_dispersion(self) -> bool:
        """Whether it is 1."""
        return False

    @property
    def has_z_tests(self) -> bool:
        """Whether coefficients are tested against the normal distribution."""
        return self.known_dispersion

    @property
    def shape(self) -> float:
        """A parameter of the variance that is fitted with the coefficients; 0 if there is none."""
        return 0.0

    def with_shape(self, shape: float) -> Self:
        """Return the loss at another value of that."""
        return self

    def cost_of_shape(self, y: Array, w: Array) -> float:
        """Return what must be added to deviances to compare them across shapes."""
        return 0.0

    @property
    def has_whole_line(self) -> bool:
        """Whether every linear predictor has a mean."""
        return True

    @property
    def has_unitless_link(self) -> bool:
        """Whether the linear predictor is on a scale of its own, as under a log or a logit."""
        return False

    def allows_nugget(self, w: Array) -> bool:
        """Tell whether a row's own effect on the link's scale can be told from its noise."""
        return False

    def can_be_overdispersed(self, y: Array, w: Array) -> bool:
        """Tell whether responses could vary too much. Events of 0 or 1 with an exposure cannot."""
        return self.allows_nugget(w) and not (self.shape or np.isin(y, (0, 1)).all())

    def offset_of(self, design: Design) -> Array | float:
        """Return the offset that a design has not already taken from its response."""
        return 0.0

    # The search.

    def deviances(self, y: Array, eta: Array, w: Array) -> Array:
        """Return each row's misfit."""
        return w * (y - eta) ** 2

    def allows(self, eta: Array) -> bool:
        """Tell whether all means are within their range."""
        return True

    def starts(self, y: Array, w: Array) -> list[tuple[Array, Array]]:
        """Return linear predictors to fit a first estimate to, with weights."""
        return [(y, w)]

    def reweighted(self, y: Array, eta: Array, w: Array) -> tuple[Array, Array]:
        """Return the residuals and weights of a least-squares step toward the estimate."""
        return y - eta, w

    def linearised(self, y: Array, eta: Array, w: Array) -> tuple[Array, Array]:
        """Return those on which least squares has this model's gains."""
        return self.reweighted(y, eta, w)

    def step_variance(self, residuals: Array, weights: Array) -> float:
        """Return the noise level beside which a step on these `reweighted` rows is judged."""
        return 1.0 if self.known_dispersion else float(weights @ residuals**2 / len(weights))

    def inflation(self, w: Array, effects: int) -> float:
        """Return the factor by which so many absorbed effects inflate coefficients and gains."""
        return 1.0

    def dispersion(self, y: Array, eta: Array, w: Array, degrees: float) -> float:
        """Return the fall in the misfit that an idle coefficient gives on average."""
        residuals, weights = self.reweighted(y, eta, w)
        return float(weights @ residuals**2 / degrees)

    def scaled(
        self, y: Array, eta: Array, w: Array, least: float, groups: list[Array] | None = None
    ) -> Self:
        """Return the loss at the noise that the rows show, or that each of `groups` does.

        `least` is a floor for its variance.
        """
        return self

    def is_near(self, other: Self) -> bool:
        """Tell whether a loss from `scaled` is as good as the same."""
        return True

    def has_weak_rows(self, y: Array, w: Array) -> bool:
        """Tell whether a row says so little that a piece needs more of them."""
        return False

    # The reported fit.

    def mimic(self, y: Array, eta: Array, w: Array, groups: Array) -> Mimic:
        """Return the problem that mimics a fit; `groups` numbers the rows of each noise level."""
        return Mimic(y - eta, w, None, self)

    def noise_levels(
        self, mimic: Mimic, groups: Array, squares: Array, degrees: Array
    ) -> NoiseLevels:
        """Return them, given each group's residual sum of squares and degrees of freedom."""
        if self.known_dispersion:
            ones = np.ones(len(squares))
            return NoiseLevels(ones, NORMAL * ones, ones)
        variance = squares / np.where(degrees > 0, degrees, np.nan)
        return NoiseLevels(variance, degrees, variance)

    def sigma(self, y: Array, eta: Array, w: Array) -> float:
        """Return the noise level of all rows, or NaN if it follows from the RSS."""
        return math.nan

    def constant(self, y: Array, w: Array) -> Array:
        """Return the linear predictor of the mean response."""
        return np.full(len(y), np.average(y, weights=w))

    def log_likelihood(self, y: Array, eta: Array, w: Array, rss: float, degrees: float) -> float:
        """Return that of independent rows, or NaN if the model has none."""
        return gaussian_likelihood(rss, len(y), float(np.log(w).sum()))

    def typical(self, y: Array, w: Array, labels: Array) -> Array:
        """Return each piece's mean response."""
        return np.bincount(labels, w * y) / np.bincount(labels, w)

    def runaways(
        self, eta: Array, moving: Array | bool, labels: Array, typical: Array
    ) -> dict[int, str]:
        """Say which pieces have no finite estimate, given the rows whose fit was still `moving`."""
        return {}

    def on_boundary(self, eta: Array, typical: Array) -> Array:
        """Mark the rows whose mean is at a limit that finite coefficients reach."""
        return np.zeros(len(eta), bool)

    # Residuals and predictions.

    def mean(self, eta: Array) -> Array:
        """Undo the link."""
        return eta

    def link(self, mean: Array) -> Array:
        """Return the linear predictor of a mean."""
        return mean

    def pearson_residuals(self, y: Array, eta: Array, w: Array) -> Array:
        """Return the residuals over their standard deviations, but for the dispersion."""
        return (y - eta) * np.sqrt(w)

    def deviance_residuals(self, y: Array, eta: Array, w: Array) -> Array:
        """Return the residuals that R's summary would show."""
        return self.pearson_residuals(y, eta, w)

    def tested(self, pearson: Array, variance: Array) -> Array:
        """Return residuals of mean 0 that no outlier dominates if the loss resists those."""
        return pearson

    def studentised(self, standard: Array, pearson: Array, leverage: Array, others: Array) -> Array:
        """Return R's `rstudent`, from the standardised deviance and Pearson residuals.

        `others` is the noise level without each row, as a share of that with all.
        """
        return standard / others

    def row_variance(self, noise: Array) -> Array | float:
        """Return what a new row's own noise adds to the variance of its linear predictor."""
        return noise

    def on_response_scale(self, linear: Array) -> Array:
        """Undo the link of predictions and of any limits beside them."""
        return linear

    def row_limits(
        self, means: Array, spread: Array, noise: Array, alpha: float, is_latent: bool
    ) -> Array:
        """Return predictions with limits for a new row, unless `row_variance` has seen to that.

        With `is_latent`, `spread` has random terms in it, and may be too wide for a tangent.
        """
        return means


class Squares(Loss):
    """Least squares."""

    is_quadratic = True


SQUARES = Squares()


def gaussian_likelihood(rss: float, nobs: int, log_weight: float) -> float:
    """Return the log-likelihood at the best noise level."""
    if rss <= 0:
        return math.inf
    return (log_weight - nobs * (math.log(2 * math.pi * rss / nobs) + 1)) / 2

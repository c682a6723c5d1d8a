"""What every loss can do. The defaults are those of least squares.

`eta` is the linear predictor with any offset, and `w` are the caller's weights.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from segreg.estimate.fits import NORMAL
from segreg.estimate.losses.distributions import Distribution
from segreg.formula.design import Design
from segreg.runtime.jit import Array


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
    def shape(self) -> float:
        """A parameter of the variance that is fitted with the coefficients; 0 if there is none."""
        return 0.0

    def with_shape(self, shape: float) -> Self:
        """Return the loss at another value of that."""
        return self

    def cost_of_shape(self, y: Array, w: Array) -> float:
        """Return what must be added to deviances to compare them across shapes."""
        return 0.0

    def allows_nugget(self, w: Array) -> bool:
        """Tell whether a row's own effect on the link's scale can be told from its noise."""
        return False

    def can_be_overdispersed(self, y: Array, w: Array) -> bool:
        """Tell whether responses could vary too much. Events of 0 or 1 with an exposure cannot."""
        return self.allows_nugget(w) and not (self.shape or np.isin(y, (0, 1)).all())

    def offset_of(self, design: Design) -> Array | float:
        """Return the offset that a design has not already taken from its response."""
        return 0.0

    @property
    def distribution(self) -> Distribution:
        """What the loss takes the response to follow."""
        return Distribution()

    def deviances(self, y: Array, eta: Array, w: Array) -> Array:
        """Return each row's misfit."""
        return w * (y - eta) ** 2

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

    def constant(self, y: Array, w: Array) -> Array:
        """Return the linear predictor of the mean response."""
        return np.full(len(y), np.average(y, weights=w))


class Squares(Loss):
    """Least squares."""

    is_quadratic = True


SQUARES = Squares()

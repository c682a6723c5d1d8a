"""How misfit is measured: least squares, or a family's deviance.

`eta` is the linear predictor with any offset, and `w` are the caller's weights.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import digamma, gammaln, xlogy

from segreg.core.jit import Array
from segreg.formula.design import Design
from segreg.formula.family import Family, parse_family
from segreg.model.distributions import Distribution, ExponentialFamily
from segreg.model.estimates import NORMAL


@dataclass(frozen=True, eq=False)
class WorkingResponse:
    """The working residuals and weights, on which least squares has a fit's estimate and errors."""

    residuals: Array
    weights: Array
    curvatures: Array | None
    """The observed information over the expected, where they differ."""
    loss: "Loss"
    """The loss at the fit's own scale."""


class NoiseLevels(NamedTuple):
    """The noise variance, for each group of pieces that has one noise level."""

    variance: Array
    """What multiplies the coefficients' unscaled covariance."""
    degrees: Array
    """The degrees of freedom of the coefficients' tests."""
    scale: Array
    """The variance or dispersion of a row."""


@dataclass(frozen=True, eq=False)
class Loss:
    """How a row's misfit is measured. The defaults are those of least squares."""

    is_quadratic: ClassVar[bool] = False
    """Whether one step of least squares is the whole fit."""
    has_link: ClassVar[bool] = False
    """Without a link, any fit may be taken from the response and leave the same residuals."""
    resists_outliers: ClassVar[bool] = False
    final_tolerance: ClassVar[float] = 1e-9
    """In deviance. Less would take the weights of separated rows to rounding error."""

    @property
    def known_dispersion(self) -> bool:
        """Whether the dispersion is 1."""
        return False

    @property
    def shape(self) -> float:
        """A parameter of the variance that is fitted with the coefficients; 0 if there is none."""
        return 0.0

    def with_shape(self, shape: float) -> Self:
        """Return the loss at another `shape`."""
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

    def search_residuals(self, y: Array, eta: Array, w: Array) -> tuple[Array, Array]:
        """Return the residuals and weights on which least squares has this model's gains."""
        return self.reweighted(y, eta, w)

    def step_variance(self, residuals: Array, weights: Array) -> float:
        """Return the noise level beside which a step on these `reweighted` rows is judged."""
        return 1.0 if self.known_dispersion else float(weights @ residuals**2 / len(weights))

    def incidental_bias(self, w: Array, effects: int) -> float:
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

    def working_response(self, y: Array, eta: Array, w: Array, groups: Array) -> WorkingResponse:
        """Return a fit's working response; `groups` numbers the rows of each noise level."""
        return WorkingResponse(y - eta, w, None, self)

    def noise_levels(
        self, working_response: WorkingResponse, groups: Array, squares: Array, degrees: Array
    ) -> NoiseLevels:
        """Return the noise levels, given each group's RSS and degrees of freedom."""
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


@dataclass(frozen=True, eq=False)
class Deviance(Loss):
    """The deviance of a generalised linear model."""

    family: Family

    has_link = True

    @property
    def known_dispersion(self) -> bool:
        return self.family.known_dispersion

    @cached_property
    def distribution(self) -> ExponentialFamily:
        return ExponentialFamily(self.family)

    def deviances(self, y: Array, eta: Array, w: Array) -> Array:
        return self.distribution.deviances(y, eta, w)

    def offset_of(self, design: Design) -> Array | float:
        """Return the design's offset."""
        return 0.0 if design.offset is None else design.offset

    def allows_nugget(self, w: Array) -> bool:
        """Return True for counts, and for proportions of several trials."""
        return self.known_dispersion and (self.family.name != "binomial" or bool(w.max() > 1))

    def constant(self, y: Array, w: Array) -> Array:
        low, high = self.family.limits
        middle = np.average(y, weights=w)
        if not low < middle < high:
            middle = abs(middle - 1e-9)
        return np.full(len(y), self.distribution.link(np.array([middle]))[0])

    def starts(self, y: Array, w: Array) -> list[tuple[Array, Array]]:
        """Return the step from means near the responses, and a constant."""
        constant = self.constant(y, w)
        near = self.distribution.link((y + self.distribution.mean(constant[:1])) / 2)
        near = np.where(np.isfinite(near), near, constant)
        residuals, weights = self.reweighted(y, near, w)
        return [(near + residuals, weights), (constant, w)]

    def reweighted(self, y: Array, eta: Array, w: Array) -> tuple[Array, Array]:
        """Return the working residuals and weights of Fisher's scoring."""
        mean = self.distribution.mean(eta)
        with np.errstate(all="ignore"):
            slope = self.distribution.slope(mean)
            weights = w / (slope**2 * self.distribution.variance(mean))
            residuals = (y - mean) * slope
            usable = np.isfinite(weights * residuals) & (weights > 0)
        if not usable.all():
            return np.where(usable, residuals, 0.0), np.where(usable, weights, 1e-30 * w)
        return residuals, weights

    def incidental_bias(self, w: Array, effects: int) -> float:
        """Return T / (T - 1) for a binomial with T trials for each effect, and otherwise 1."""
        trials = max(float(w.sum()), len(w))
        return trials / max(trials - effects, 1) if self.family.name == "binomial" else 1.0

    def dispersion(self, y: Array, eta: Array, w: Array, degrees: float) -> float:
        """Return 1, or Pearson's estimate."""
        return 1.0 if self.known_dispersion else super().dispersion(y, eta, w, degrees)

    def has_weak_rows(self, y: Array, w: Array) -> bool:
        """Tell whether the responses are single outcomes of 0 or 1."""
        return bool(self.known_dispersion and w.max() <= 1 and y.max() <= 1)

    def working_response(self, y: Array, eta: Array, w: Array, groups: Array) -> WorkingResponse:
        """Return the working rows, with each one's observed information over its expected."""
        mean, link, variance = (
            self.distribution.mean(eta),
            self.family.link,
            self.family.distribution.variance,
        )
        with np.errstate(all="ignore"):
            bend = -1 / mean if self.distribution.is_log else link.deriv2(mean) / link.deriv(mean)
            bend = bend + variance.deriv(mean) / variance(mean)
            curvatures = 1 + np.nan_to_num((y - mean) * bend, posinf=0, neginf=0)
        return WorkingResponse(*self.reweighted(y, eta, w), curvatures, self)


SHAPES = (1e-8, 1e4)  # At the lower end it is the Poisson.
SAME_SHAPE = 0.01  # In the log of a typical row's variance.
CLEAR = 15.0  # In deviance: what a shape must gain beside a dispersion.
MOST_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Deviance):
    """The negative binomial with one shape for all rows, estimated as in R's `glm.nb`.

    A count of mean m has the variance m + shape m^2; R's theta is 1 / shape.
    """

    typical_mean: float = 1.0

    final_tolerance = 1e-11

    @property
    def shape(self) -> float:
        return float(self.family.distribution.alpha)

    def with_shape(self, shape: float) -> Self:
        return type(self)(self.family.with_alpha(float(np.clip(shape, *SHAPES))), self.typical_mean)

    def cost_of_shape(self, y: Array, w: Array) -> float:
        """Return minus twice the log-likelihood of a perfect fit, but for a constant."""
        theta = 1 / self.shape
        own = gammaln(y + theta) - gammaln(theta) - (y + theta) * np.log1p(y / theta)
        return float(-2 * w @ (own + xlogy(y, y / theta)))

    def scaled(
        self, y: Array, eta: Array, w: Array, least: float, groups: list[Array] | None = None
    ) -> Self:
        """Return the loss at the shape that is most likely for these means."""
        from scipy.optimize import brentq  # Slow to import.

        mean = self.distribution.mean(eta)
        counts, which = np.unique(y, return_inverse=True)
        totals = np.bincount(which, w)

        def score(log_shape: float) -> float:
            theta = math.exp(-log_shape)
            own = totals @ _digamma_rise(counts, theta)
            return float(own + w @ ((mean - y) / (mean + theta) - np.log1p(mean / theta))) * theta

        # Where theta is far above the counts, the score is lost in rounding error.
        typical = float(np.average(mean, weights=w))
        low, high = math.log(max(SHAPES[0], 1e-5 / max(typical, 1e-3))), math.log(SHAPES[1])
        if not score(low) < 0:
            shape = SHAPES[0]
        else:
            shape = math.exp(brentq(score, low, high, xtol=1e-9) if score(high) > 0 else high)
        return type(self)(self.family.with_alpha(shape), typical)

    def working_response(self, y: Array, eta: Array, w: Array, groups: Array) -> WorkingResponse:
        """Return the working rows at the most likely shape."""
        return Deviance.working_response(self.scaled(y, eta, w, 0.0), y, eta, w, groups)

    def is_near(self, other: Self) -> bool:
        """Tell whether the shapes give nearly the same variances."""
        mean = 10 * self.typical_mean
        return abs(math.log1p(self.shape * mean) - math.log1p(other.shape * mean)) < SAME_SHAPE


@dataclass(frozen=True, eq=False)
class QuasiCounts(NegativeBinomial):
    """Counts of the variance dispersion * (m + shape m^2), by which a quasipoisson is searched.

    One dispersion for all pieces would be that of the largest counts, and hide steps in small ones.
    """

    @property
    def known_dispersion(self) -> bool:
        return False

    def scaled(
        self, y: Array, eta: Array, w: Array, least: float, groups: list[Array] | None = None
    ) -> Self:
        """Return the loss at the shape that suits the squared residuals, if one clearly does."""
        some = slice(None, None, len(y) // MOST_ROWS + 1)
        mean = self.distribution.mean(eta[some]).clip(1e-100)
        squares, typical = w[some] * (y[some] - mean) ** 2 / mean, float(mean.mean())
        shapes = np.r_[0.0, np.geomspace(0.1, 1000, 13)] / typical
        growth = 1 + shapes[:, None] * mean
        misfits = len(mean) * np.log((squares / growth).mean(axis=1) + 1e-300)
        misfits += np.log(growth).sum(axis=1) + CLEAR * (shapes > 0)
        return type(self)(
            self.family.with_alpha(max(shapes[misfits.argmin()], 1e-9 / typical)), typical
        )


def searched_by(loss: Loss) -> Loss:
    """Return the loss by which a model's boxes are chosen."""
    if not isinstance(loss, Deviance) or loss.family.name != "quasipoisson":
        return loss
    counts = parse_family("negativebinomial")
    assert counts is not None
    return QuasiCounts(counts.with_alpha(SHAPES[0]))


def _digamma_rise(counts: Array, theta: float) -> Array:
    """Return digamma(counts + theta) - digamma(theta), with its digits for a large theta."""
    if theta < 1e3:
        return digamma(counts + theta) - digamma(theta)
    ends = counts + theta
    return np.log1p(counts / theta) + counts / (2 * theta * ends) + (theta**-2 - ends**-2) / 12


@dataclass(frozen=True, eq=False)
class Working(Squares):
    """Least squares on a family's pseudo-data, with what the family knows of the noise."""

    has_dispersion: bool
    is_weak: bool

    @classmethod
    def of(cls, loss: Loss, y: Array, w: Array) -> "Working":
        """Take a family's loss, with its responses and weights."""
        return cls(not loss.known_dispersion, loss.has_weak_rows(y, w))

    @property
    def known_dispersion(self) -> bool:
        return not self.has_dispersion

    def has_weak_rows(self, y: Array, w: Array) -> bool:
        return self.is_weak

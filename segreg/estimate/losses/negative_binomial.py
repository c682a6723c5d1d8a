"""The negative binomial with one shape for all rows, estimated as in R's `glm.nb`."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import digamma, gammaln, xlogy

from segreg.estimate.losses.base import Loss, Mimic
from segreg.estimate.losses.deviance import Deviance
from segreg.formula.family import parse_family
from segreg.runtime.jit import Array

SHAPES = (1e-8, 1e4)  # At the lower end it is the Poisson.
SAME_SHAPE = 0.01  # In the log of a typical row's variance.
CLEAR = 15.0  # In deviance: what a shape must gain beside a dispersion.
MOST_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Deviance):
    """A count of mean m has the variance m + shape m^2; R's theta is 1 / shape."""

    typical_mean: float = 1.0

    final_tolerance = 1e-11

    @property
    def shape(self) -> float:
        """The current estimate."""
        return float(self.family.distribution.alpha)

    def with_shape(self, shape: float) -> Self:
        """Return the loss at another shape."""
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

    def mimic(self, y: Array, eta: Array, w: Array, groups: Array) -> Mimic:
        """Return the working rows at the most likely shape."""
        return Deviance.mimic(self.scaled(y, eta, w, 0.0), y, eta, w, groups)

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
        """No."""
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

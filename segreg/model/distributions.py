"""The response's distribution: its link, likelihood, residuals and the limits of a new row.

`eta` is the linear predictor with any offset, and `w` are the caller's weights.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import gammaincinv, gammaln, xlogy

from segreg.core.jit import Array
from segreg.formula.family import Family

NODES, NODE_WEIGHTS = hermegauss(7)
"""The Gauss-Hermite rule for a mean over a standard normal."""
NODE_WEIGHTS /= NODE_WEIGHTS.sum()
TINY = 1e-20  # Keeps logarithms finite, as in statsmodels.
SMALLEST = 1e-100  # Of a mean that has units.
LARGEST_COUNT = 1e7  # Beyond it counts are as good as continuous, and scipy's quantiles can hang.
EDGE = 1e-7  # Of the mean response: a fitted mean so near a limit is at it.
BOUNDARY = 1e-4  # The `EDGE` of a limit that steps are only shortened toward.


class Words(NamedTuple):
    """What the summary and the plots call a loss's quantities."""

    residuals: str = "Residuals"
    tested: str | None = None
    """The kind of residuals that the diagnostics test, if those need not be normal."""
    predictor: str = "Fitted values"
    typical: str = "mean"
    noise: str = "residual standard error"
    noise_power: float = 0.5
    """The power of the variance that `noise` names."""


class Distribution:
    """A normal response, which is the default for every method."""

    words: ClassVar[Words] = Words()

    def log_likelihood(self, y: Array, eta: Array, w: Array, rss: float, degrees: float) -> float:
        """Return the log-likelihood of independent rows, or NaN if the model has none."""
        return gaussian_likelihood(rss, len(y), float(np.log(w).sum()))

    def typical(self, y: Array, w: Array, labels: Array) -> Array:
        """Return each piece's mean response."""
        return np.bincount(labels, w * y) / np.bincount(labels, w)

    def separation(
        self, eta: Array, moving: Array | bool, labels: Array, typical: Array
    ) -> dict[int, str]:
        """Say which pieces have no finite estimate, given the rows whose fit was still `moving`."""
        return {}

    def on_boundary(self, eta: Array, typical: Array) -> Array:
        """Mark the rows whose mean is at a limit that finite coefficients reach."""
        return np.zeros(len(eta), bool)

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

    def sigma(self, y: Array, eta: Array, w: Array) -> float:
        """Return the noise level of all rows, or NaN if it follows from the RSS."""
        return math.nan

    @property
    def has_z_tests(self) -> bool:
        """Whether coefficients are tested against the normal distribution."""
        return False

    @property
    def has_whole_line(self) -> bool:
        """Whether every linear predictor has a mean."""
        return True

    @property
    def has_unitless_link(self) -> bool:
        """Whether the linear predictor is on a scale of its own, as under a log or a logit."""
        return False

    def allows(self, eta: Array) -> bool:
        """Tell whether all means are within their range."""
        return True


def gaussian_likelihood(rss: float, nobs: int, log_weight: float) -> float:
    """Return the log-likelihood at the best noise level."""
    if rss <= 0:
        return math.inf
    return (log_weight - nobs * (math.log(2 * math.pi * rss / nobs) + 1)) / 2


@dataclass(frozen=True, eq=False)
class ExponentialFamily(Distribution):
    """The response of a generalised linear model."""

    family: Family
    words = Words("Deviance residuals", "Pearson", "Linear predictor", "mean", "dispersion", 1)

    @property
    def has_z_tests(self) -> bool:
        return self.family.known_dispersion

    def mean(self, eta: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.family.link.inverse(eta))

    def link(self, mean: Array) -> Array:
        with np.errstate(all="ignore"):
            return (
                np.log(mean.clip(SMALLEST)) if self.is_log else np.asarray(self.family.link(mean))
            )

    @property
    def is_log(self) -> bool:
        """Whether the link is the log, which statsmodels clips at 2e-16 whatever the units."""
        return self.family.link_name == "log"

    def variance(self, mean: Array) -> Array:
        """Return the variance function; statsmodels would clip the negative binomial's."""
        if self.family.name == "negative binomial":
            return mean * (1 + self.family.distribution.alpha * mean)
        return self.family.distribution.variance(mean)

    def slope(self, mean: Array) -> Array:
        """Return the link's derivative."""
        return 1 / mean.clip(SMALLEST) if self.is_log else self.family.link.deriv(mean)

    @property
    def has_whole_line(self) -> bool:
        return getattr(self.family.link, "power", 1) == 1 and self.allows(np.array([-20.0, 20.0]))

    @property
    def has_unitless_link(self) -> bool:
        """Whether the link is no power of the mean."""
        return not hasattr(self.family.link, "power")

    def _in_range(self, eta: Array, mean: Array) -> Array:
        low, high = self.family.limits
        inside = (low <= mean) & (mean <= high)
        if 0 < getattr(self.family.link, "power", 1) < 1:
            # No mean has a negative square root, though undoing that link would give one.
            inside &= eta >= 0
        return inside

    def allows(self, eta: Array) -> bool:
        ends = np.array([eta.min(), eta.max()])
        return bool(self._in_range(ends, self.mean(ends)).all())

    def deviances(self, y: Array, eta: Array, w: Array) -> Array:
        """Return each row's misfit; infinite where the mean is out of its range."""
        if self.family.name not in ("binomial", "poisson", "quasipoisson", "negative binomial"):
            return self.deviance_residuals(y, eta, w) ** 2
        mean = self.mean(eta)  # statsmodels' deviances clip small means, whatever their units.
        with np.errstate(all="ignore"):
            tiny = TINY if self.family.name == "binomial" else SMALLEST
            half = y * np.log((y + tiny) / (mean + tiny))
            if self.family.name == "binomial":
                half += (1 - y) * np.log((1 - y + TINY) / (1 - mean + TINY))
            elif self.family.name == "negative binomial":
                theta = 1 / self.family.distribution.alpha
                half -= (y + theta) * np.log1p((y - mean) / (mean + theta))
            else:
                half += mean - y
            half *= 2 * w
        return np.where(self._in_range(eta, mean) & np.isfinite(half), half.clip(0), np.inf)

    def sigma(self, y: Array, eta: Array, w: Array) -> float:
        """Return 1 if the dispersion is known."""
        return 1.0 if self.family.known_dispersion else math.nan

    def log_likelihood(self, y: Array, eta: Array, w: Array, rss: float, degrees: float) -> float:
        mean = self.mean(eta)
        if self.family.name == "binomial":  # statsmodels' leaves the trials out.
            won, lost = w * y, w * (1 - y)
            ways = gammaln(w + 1) - gammaln(won + 1) - gammaln(lost + 1)
            return float((ways + xlogy(won, mean) + xlogy(lost, 1 - mean)).sum())
        dispersion = 1.0 if self.family.known_dispersion else rss / max(degrees, 1)
        if self.family.name == "quasipoisson" or not dispersion > 0:
            return math.nan
        with np.errstate(all="ignore"):
            value = self.family.distribution.loglike(y, mean, var_weights=w, scale=dispersion)
        return float(value) if np.isfinite(value) else math.nan

    def separation(
        self, eta: Array, moving: Array | bool, labels: Array, typical: Array
    ) -> dict[int, str]:
        """Say which pieces have fitted means at a limit of their range, and why."""
        endless = [limit for limit in self.family.limits if self._is_endless(limit)]
        separated, remarks = np.unique(labels[self._at(endless, eta, typical) & moving]), {}
        for piece, response in enumerate(typical):
            if response in endless:
                remarks[piece] = f"the response is all {'ones' if response else 'zeros'}"
            elif piece in separated:
                remarks[piece] = "the terms fit some responses exactly (separation)"
        return remarks

    def on_boundary(self, eta: Array, typical: Array) -> Array:
        limits = [limit for limit in self.family.limits if not self._is_endless(limit)]
        return self._at(limits, eta, typical, BOUNDARY)

    def _is_endless(self, limit: float) -> bool:
        """Tell whether the linear predictor is infinite at a limit of the mean."""
        return not abs(self.link(np.array([limit]))[0]) < 3

    def _at(self, limits: list[float], eta: Array, typical: Array, near: float = EDGE) -> Array:
        unit, mean = 1.0 if self.family.limits[1] == 1 else typical.max() or 1.0, self.mean(eta)
        with np.errstate(invalid="ignore"):
            return (np.abs(mean[:, None] - np.array(limits)) < near * unit).any(axis=1)

    def pearson_residuals(self, y: Array, eta: Array, w: Array) -> Array:
        mean = self.mean(eta)
        spread = np.sqrt(self.family.distribution.variance(mean)).clip(1e-100)
        return (y - mean) * np.sqrt(w) / spread

    def deviance_residuals(self, y: Array, eta: Array, w: Array) -> Array:
        """Return the signed roots of the deviances."""
        mean = self.mean(eta)
        if self.family.name == "negative binomial":
            return np.copysign(np.sqrt(self.deviances(y, eta, w)), y - mean)
        with np.errstate(all="ignore"):
            roots = self.family.distribution.resid_dev(y, mean, w)
        return np.where(self._in_range(eta, mean) & np.isfinite(roots), roots, np.inf)

    def studentised(self, standard: Array, pearson: Array, leverage: Array, others: Array) -> Array:
        """Return Williams' approximation, which R uses for a GLM."""
        likelihood = standard * np.sqrt((1 + leverage * ((pearson / standard) ** 2 - 1)).clip(0))
        return likelihood if self.family.name in ("binomial", "poisson") else likelihood / others

    def row_variance(self, noise: Array) -> float:
        """Return 0, since a row's own noise is on the scale of the response."""
        return 0.0

    def on_response_scale(self, linear: Array) -> Array:
        means, power = self.mean(linear), getattr(self.family.link, "power", 1)
        if power != 1 and self.family.limits[0] == 0:
            # Past 0 a power link has no mean. A limit there is that of the mean's own range.
            means[:, 1:] = np.where(linear[:, 1:] <= 0, 0.0 if power > 0 else np.inf, means[:, 1:])
            means[linear[:, 0] < -1e-7 * np.nanmax(np.abs(linear[:, 0]), initial=0)] = np.nan
        elif power < 0 and linear.shape[1] > 1:
            means[linear[:, 1] * linear[:, 2] < 0, 1:] = -np.inf, np.inf
        means[:, 1:] = np.sort(means[:, 1:], axis=1)
        return means.clip(*self.family.limits)

    def row_limits(
        self, means: Array, spread: Array, noise: Array, alpha: float, is_latent: bool
    ) -> Array:
        """Return limits for a row of weight 1, given its linear predictor's standard error."""
        mean, tails = means[:, :1], np.array([alpha / 2, 1 - alpha / 2])
        # Where a fit runs off to a limit, its error on the link's scale means nothing.
        most = np.inf if is_latent and not self.has_unitless_link else 3
        spread, variance_of = spread[:, None].clip(max=most), self.family.distribution.variance
        with np.errstate(all="ignore"):
            if is_latent and self.has_unitless_link and self.has_whole_line:
                likely, shares = self.mean(self.link(mean) + spread * NODES), NODE_WEIGHTS[:, None]
                centre, own = likely @ shares, variance_of(likely) @ shares
                unsure = (likely - centre) ** 2 @ shares
            else:
                centre, own = mean, variance_of(mean)
                unsure = (spread / self.slope(mean)) ** 2
            variance = noise[:, None] * own + np.nan_to_num(unsure)
            limits = _quantiles(self.family, tails, centre, variance)
        return np.c_[mean, np.where(np.isnan(mean + noise[:, None] + spread), np.nan, limits)]


def _quantiles(family: Family, tails: Array, mean: Array, variance: Array) -> Array:
    """Return the quantiles of a distribution with the family's range, mean and variance."""
    from scipy import stats  # Slow to import.

    if family.name == "binomial":
        return (tails > 1 - mean).astype(float)
    if family.limits[0] < 0:
        return stats.norm.ppf(tails, mean, np.sqrt(variance))
    power = (
        1
        if family.name.endswith(("poisson", "binomial"))
        else getattr(family.distribution, "var_power", 2)
    )
    if power > 1:  # A Tweedie response below the power 2 is 0, or else like a gamma.
        zeros = np.exp(-(mean**2) / (variance * (2 - power))) if power < 2 else 0.0
        positive = mean / (1 - zeros)
        spread = (variance + mean**2) / (1 - zeros) - positive**2 if power < 2 else variance
        return _gamma(((tails - zeros) / (1 - zeros)).clip(0), positive, spread)
    dispersion = variance / mean
    is_large = ~(np.maximum(mean / dispersion.clip(max=1), dispersion) < LARGEST_COUNT)
    size, ratio = np.where(is_large, 1.0, mean), np.where(is_large, 1.0, dispersion)
    share = (1 / ratio).clip(max=1 - 1e-7)
    counts = stats.nbinom.ppf(tails, size * share / (1 - share), share)
    # No mixture of Poissons is narrower than one. A multiple of a Poisson is, on a finer grid.
    finer = ratio * (stats.poisson.ppf(tails, size / ratio) + np.array([-0.5, 0.5])).clip(0)
    found = np.where(is_large, _gamma(tails, mean, variance), np.where(ratio < 1, finer, counts))
    return np.where((mean <= 1e-12) & ~(dispersion < 1), 0.0, found)


def _gamma(tails: Array, mean: Array, variance: Array) -> Array:
    """Return the quantiles of a gamma; all of its range, if the variance has overflowed."""
    shape = mean / (variance / mean)
    found = np.where(shape < 1e15, gammaincinv(shape, tails) / shape, 1.0) * mean
    return np.where(np.isfinite(variance), found, np.array([0.0, np.inf]))

"""How a row's misfit is measured: squares, Huber's loss, or a family's deviance.

`eta` is the linear predictor with any offset, and `w` are the caller's weights.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.special import gammaln, ndtri, xlogy

from segreg.formula.family import Family
from segreg.runtime.jit import Array
from segreg.runtime.workers import blocks

BEND = 1.345  # Huber's constant, in robust standard deviations: 95% efficient for Gaussian noise.
HOPELESS = 5.0  # Beyond this many, a row costs the search no more, so no piece is drawn around it.
SEARCH_CLIP = 2.5  # The working rows must show jumps as well as hide outliers.
BLOCK = 16_384  # Rows. Longer temporary arrays would not stay in cache.
TINY = 1e-20  # Keeps logarithms finite, as in statsmodels.
HUBER_VARIANCE = 0.865  # E psi^2 / E psi', which puts a fall in the loss on a chi-squared scale.


@dataclass(frozen=True, eq=False)
class Overall:
    """The fit statistics that do not follow from the pieces' sums."""

    deviance: float
    null: float
    """The deviance of a constant,"""
    one_piece: float
    """and that of one piece,"""
    pooled: Array
    """which has these coefficients."""
    means: Array
    """Each piece's mean response; its median under Huber's loss."""
    llf: float = np.nan
    sigma: float = np.nan
    remarks: dict[int, str] = field(default_factory=dict)
    """The pieces that have no finite estimate, and why."""


@dataclass(frozen=True, eq=False)
class Loss:
    """Least squares."""

    def deviances(self, y: Array, eta: Array, w: Array) -> Array:
        """Return each row's misfit."""
        return w * (y - eta) ** 2

    def costs(self, y: Array, eta: Array, w: Array) -> Array:
        """Return the misfit that partitions are compared by."""
        return self.deviances(y, eta, w)

    def reweighted(self, y: Array, eta: Array, w: Array) -> tuple[Array, Array]:
        """Return the residuals and weights of a least-squares step toward the estimate."""
        return y - eta, w

    def linearised(self, y: Array, eta: Array, w: Array) -> tuple[Array, Array]:
        """Return those on which least squares has this model's gains."""
        return self.reweighted(y, eta, w)

    def dispersion(self, y: Array, eta: Array, w: Array, degrees: float) -> float:
        """Return the fall in the misfit that an idle coefficient gives on average."""
        residuals, weights = self.reweighted(y, eta, w)
        return float(weights @ residuals**2 / max(degrees, 1))

    def starts(self, y: Array, w: Array) -> list[tuple[Array, Array]]:
        """Return linear predictors to fit a first estimate to, with weights."""
        return [(y, w)]

    def scaled(self, y: Array, eta: Array, w: Array) -> Self:
        """Return the loss at the noise level that these rows show."""
        return self

    def allows(self, eta: Array) -> bool:
        """Tell whether all means are within their range."""
        return True

    @property
    def known_dispersion(self) -> bool:
        """Whether it is 1."""
        return False


SQUARES = Loss()


@dataclass(frozen=True, eq=False)
class Huber(Loss):
    """Squares up to `BEND` times the scale, and linear beyond."""

    scale: Any = np.inf
    """A number, or one for each row."""

    def _loss(self, size: Array) -> Array:
        inner = np.minimum(size, BEND * self.scale)
        return inner * (2 * size - inner)

    def deviances(self, y: Array, eta: Array, w: Array) -> Array:
        """Return each row's misfit."""
        return self._loss(np.abs(y - eta) * np.sqrt(w))

    def costs(self, y: Array, eta: Array, w: Array) -> Array:
        """Return the misfit with a ceiling."""
        return self._loss(np.minimum(np.abs(y - eta) * np.sqrt(w), HOPELESS * self.scale))

    def reweighted(self, y: Array, eta: Array, w: Array) -> tuple[Array, Array]:
        """Return the residuals, with less weight for those beyond the bend."""
        return y - eta, w / np.maximum(np.abs(y - eta) * np.sqrt(w) / (BEND * self.scale), 1)

    def clipped(self, y: Array, eta: Array, w: Array, bend: float = BEND) -> Array:
        """Return the residuals, none larger than at the bend."""
        bound = bend * self.scale / np.sqrt(w)
        return np.clip(y - eta, -bound, bound)

    def linearised(self, y: Array, eta: Array, w: Array) -> tuple[Array, Array]:
        """Return clipped residuals."""
        return self.clipped(y, eta, w, SEARCH_CLIP), w

    def dispersion(self, y: Array, eta: Array, w: Array, degrees: float) -> float:
        """Return the fall in the misfit that an idle coefficient gives on average."""
        inside = np.abs(y - eta) * np.sqrt(w) <= BEND * self.scale
        squares = w @ self.clipped(y, eta, w) ** 2 / max(degrees, 1) / max(inside.mean(), 0.5)
        return float(max(squares, HUBER_VARIANCE * self.scale**2))

    def scaled(self, y: Array, eta: Array, w: Array) -> Self:
        """Return the loss at the median absolute residual."""
        return replace(self, scale=robust_scale((y - eta) * np.sqrt(w)))


def robust_scale(residuals: Array) -> float:
    """Estimate sigma as statsmodels' RLM does, but above 0 even if most residuals are."""
    sizes = np.abs(residuals)
    return float(max(np.median(sizes) / ndtri(0.75), 1e-9 * sizes.mean(), 1e-100))


@dataclass(frozen=True, eq=False)
class Deviance(Loss):
    """That of a generalised linear model."""

    family: Family

    def mean(self, eta: Array) -> Array:
        """Undo the link."""
        with np.errstate(all="ignore"):
            return np.asarray(self.family.link.inverse(eta))

    def _in_range(self, eta: Array, mean: Array) -> Array:
        low, high = self.family.limits
        inside = (low <= mean) & (mean <= high)
        # No mean has a negative square root, though undoing that link would give one.
        return inside & (eta >= 0) if 0 < getattr(self.family.link, "power", 1) < 1 else inside

    def allows(self, eta: Array) -> bool:
        """Tell whether all means are within their range."""
        ends = np.r_[eta.min(), eta.max()]
        return bool(self._in_range(ends, self.mean(ends)).all())

    def signed_roots(self, y: Array, eta: Array, w: Array) -> Array:
        """Return the deviance residuals; infinite where the mean is out of its range."""
        mean = self.mean(eta)
        with np.errstate(all="ignore"):
            roots = self.family.distribution.resid_dev(y, mean, w)
        return np.where(self._in_range(eta, mean) & np.isfinite(roots), roots, np.inf)

    def deviances(self, y: Array, eta: Array, w: Array) -> Array:
        """Return each row's misfit."""
        result = np.empty(len(y))
        for part in blocks(len(y), BLOCK):
            result[part] = self._deviances(y[part], eta[part], w[part])
        return result

    def _deviances(self, y: Array, eta: Array, w: Array) -> Array:
        if self.family.name not in ("binomial", "poisson", "quasipoisson"):
            return self.signed_roots(y, eta, w) ** 2
        mean = self.mean(eta)  # These are written out, since statsmodels' take four times as long.
        with np.errstate(all="ignore"):
            half = y * np.log((y + TINY) / (mean + TINY))
            if self.family.name == "binomial":
                half += (1 - y) * np.log((1 - y + TINY) / (1 - mean + TINY))
            else:
                half += mean - y
            half *= 2 * w
        return np.where(self._in_range(eta, mean) & np.isfinite(half), half.clip(0), np.inf)

    def reweighted(self, y: Array, eta: Array, w: Array) -> tuple[Array, Array]:
        """Return the working residuals and weights of Fisher's scoring."""
        residuals, weights = np.empty(len(y)), np.empty(len(y))
        for part in blocks(len(y), BLOCK):
            residuals[part], weights[part] = self._reweighted(y[part], eta[part], w[part])
        return residuals, weights

    def _reweighted(self, y: Array, eta: Array, w: Array) -> tuple[Array, Array]:
        mean = self.mean(eta)
        with np.errstate(all="ignore"):
            slope = self.family.link.deriv(mean)
            weights = w / (slope**2 * self.family.distribution.variance(mean))
            residuals = (y - mean) * slope
        if not (usable := np.isfinite(weights * residuals) & (weights > 0)).all():
            return np.where(usable, residuals, 0.0), np.where(usable, weights, 1e-30 * w)
        return residuals, weights

    def dispersion(self, y: Array, eta: Array, w: Array, degrees: float) -> float:
        """Return 1, or Pearson's estimate."""
        return 1.0 if self.known_dispersion else super().dispersion(y, eta, w, degrees)

    @property
    def known_dispersion(self) -> bool:
        """Whether it is 1."""
        return self.family.known_dispersion

    def constant(self, y: Array, w: Array) -> Array:
        """Return the linear predictor of the mean response."""
        low, high = self.family.limits
        middle = np.average(y, weights=w)
        middle = middle if low < middle < high else abs(middle - 1e-9)
        with np.errstate(all="ignore"):
            return np.full(len(y), self.family.link(np.r_[middle])[0])

    def starts(self, y: Array, w: Array) -> list[tuple[Array, Array]]:
        """Return the step from means near the responses, and a constant."""
        constant = self.constant(y, w)
        with np.errstate(all="ignore"):
            near = self.family.link((y + self.mean(constant[:1])) / 2)
        near = np.where(np.isfinite(near), near, constant)
        residuals, weights = self.reweighted(y, near, w)
        return [(near + residuals, weights), (constant, w)]

    def curvatures(self, y: Array, eta: Array) -> Array:
        """Return each row's observed information over its expected one."""
        mean, link, variance = self.mean(eta), self.family.link, self.family.distribution.variance
        with np.errstate(all="ignore"):
            bend = variance.deriv(mean) / variance(mean) + link.deriv2(mean) / link.deriv(mean)
            return 1 + np.nan_to_num((y - mean) * bend, posinf=0, neginf=0)

    def log_likelihood(self, y: Array, eta: Array, w: Array, dispersion: float) -> float:
        """Return it, or NaN for a family that has none."""
        mean = self.mean(eta)
        if self.family.name == "binomial":  # statsmodels' leaves the trials out.
            won, lost = w * y, w * (1 - y)
            ways = gammaln(w + 1) - gammaln(won + 1) - gammaln(lost + 1)
            return float((ways + xlogy(won, mean) + xlogy(lost, 1 - mean)).sum())
        if self.family.name == "quasipoisson" or not dispersion > 0:
            return np.nan
        with np.errstate(all="ignore"):
            value = self.family.distribution.loglike(y, mean, var_weights=w, scale=dispersion)
        return float(value) if np.isfinite(value) else np.nan


def loss_of(family: Family | None, name: str | None) -> Loss:
    """Return the loss that the options ask for."""
    return Deviance(family) if family else Huber() if name == "huber" else SQUARES

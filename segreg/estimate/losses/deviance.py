"""The deviance of a generalised linear model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from segreg.estimate.losses.base import Loss, Mimic
from segreg.estimate.losses.distributions import ExponentialFamily
from segreg.formula.design import Design
from segreg.formula.family import Family
from segreg.runtime.jit import Array


@dataclass(frozen=True, eq=False)
class Deviance(Loss):
    """That of one family and link."""

    family: Family

    has_link = True

    @property
    def known_dispersion(self) -> bool:
        """Whether it is 1."""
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
        """Say yes for counts, and for proportions of several trials."""
        return self.known_dispersion and (self.family.name != "binomial" or bool(w.max() > 1))

    def constant(self, y: Array, w: Array) -> Array:
        """Return the linear predictor of the mean response."""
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

    def inflation(self, w: Array, effects: int) -> float:
        """Return T / (T - 1) for a binomial with T trials for each effect, and otherwise 1."""
        trials = max(float(w.sum()), len(w))
        return trials / max(trials - effects, 1) if self.family.name == "binomial" else 1.0

    def dispersion(self, y: Array, eta: Array, w: Array, degrees: float) -> float:
        """Return 1, or Pearson's estimate."""
        return 1.0 if self.known_dispersion else super().dispersion(y, eta, w, degrees)

    def has_weak_rows(self, y: Array, w: Array) -> bool:
        """Tell whether the responses are single outcomes of 0 or 1."""
        return bool(self.known_dispersion and w.max() <= 1 and y.max() <= 1)

    def mimic(self, y: Array, eta: Array, w: Array, groups: Array) -> Mimic:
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
        return Mimic(*self.reweighted(y, eta, w), curvatures, self)

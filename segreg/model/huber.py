"""Huber's loss, with the scale and the standard errors of statsmodels' RLM."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from segreg.core.jit import Array
from segreg.core.ranks import rows_by_piece
from segreg.model.distributions import Distribution, Words
from segreg.model.estimates import NORMAL
from segreg.model.losses import Loss, NoiseLevels, WorkingResponse

BEND = 1.345  # Huber's constant, in robust standard deviations: 95% efficient for Gaussian noise.
SEARCH_CLIP = 2.5  # The working rows must show jumps as well as hide outliers.
HUBER_VARIANCE = 0.865  # E psi^2 / E psi', which puts a fall in the loss on a chi-squared scale.
FEWEST_UNTIED = 0.12  # A smaller share of the rows, beside ties, is taken for outliers.
DOMINANT = 0.45  # Of the rows.
MOST_ROWS = 5000
SAME_SCALE = 0.02  # As a ratio's logarithm.


def robust_scale(residuals: Array, y: Array) -> float:
    """Estimate sigma as statsmodels' RLM does, unless responses that tie would make it vanish."""
    sizes, some = np.abs(residuals), slice(None, None, len(y) // MOST_ROWS + 1)
    scale = max(np.median(sizes) / ndtri(0.75), _beside_ties(sizes[some], y[some]))
    return float(max(scale, 1e-9 * sizes.mean(), 1e-100))


def _beside_ties(sizes: Array, y: Array) -> float:
    """Return a floor for the scale from the rows that do not tie, if about half of them do."""
    values, counts = np.unique(y, return_counts=True)
    if counts.max() >= DOMINANT * len(y):
        # Beside one value that dominates, as dry days do, the others are the signal.
        tied, factor = values[counts.argmax()], 2.0
    else:
        # Coarse readings may tie within each piece, more closely than they are rounded.
        middle = np.median(sizes)
        tied, factor = np.unique(y[sizes <= middle]), 1.0
        if 8 * len(tied) > len(y) or 2 * middle >= np.diff(tied).min(initial=np.inf):
            return 0.0
    others = sizes[np.isin(y, tied, invert=True)]
    if len(others) < FEWEST_UNTIED * len(y):
        return 0.0
    # Amounts beside the ties may be skewed. Repeated values may be codes, which a median resists.
    share = 0.75 if counts[np.isin(values, tied, invert=True)].max() < len(others) / 10 else 0.5
    spread = np.sqrt(len(others) / len(y)) * np.quantile(others, share) / ndtri((1 + share) / 2)
    # A piece of nothing but ties is fitted exactly, and says nothing of the others' noise.
    inexact = sizes[sizes >= 1e-9 * sizes.max()]
    return float(min(factor * spread, np.sqrt(np.mean(inexact**2))))


class HeavyTailed(Distribution):
    """A response with outliers, for which Huber's loss assumes no likelihood."""

    words = Words(tested="clipped", typical="median", noise="robust scale")

    @property
    def has_z_tests(self) -> bool:
        return True

    def sigma(self, y: Array, eta: Array, w: Array) -> float:
        return robust_scale((y - eta) * np.sqrt(w), y)

    def log_likelihood(self, y: Array, eta: Array, w: Array, rss: float, degrees: float) -> float:
        return math.nan

    def typical(self, y: Array, w: Array, labels: Array) -> Array:
        return np.array([np.median(y[rows]) for rows in rows_by_piece(labels, labels.max() + 1)])

    def tested(self, pearson: Array, variance: Array) -> Array:
        bound = SEARCH_CLIP * np.sqrt(variance)
        return np.clip(pearson, -bound, bound)

    def studentised(self, standard: Array, pearson: Array, leverage: Array, others: Array) -> Array:
        """Return the standardised residuals, since no one row moves the scale."""
        return standard


@dataclass(frozen=True, eq=False)
class Huber(Loss):
    """Huber's loss: r^2 up to c = `BEND` times the scale, and 2c|r| - c^2 beyond."""

    scale: Any = np.inf
    """One scale for all rows, or one for each."""

    resists_outliers = True
    final_tolerance = 1e-13  # Its steps shrink slowly.

    @property
    def distribution(self) -> HeavyTailed:
        return HeavyTailed()

    def _loss(self, size: Array) -> Array:
        inner = np.minimum(size, BEND * self.scale)
        return inner * (2 * size - inner)

    def _clipped(self, y: Array, eta: Array, w: Array, bend: float) -> Array:
        bound = bend * self.scale / np.sqrt(w)
        return np.clip(y - eta, -bound, bound)

    def _inside(self, y: Array, eta: Array, w: Array) -> Array:
        return np.abs(y - eta) * np.sqrt(w) <= BEND * self.scale

    def deviances(self, y: Array, eta: Array, w: Array) -> Array:
        return self._loss(np.abs(y - eta) * np.sqrt(w))

    def reweighted(self, y: Array, eta: Array, w: Array) -> tuple[Array, Array]:
        """Return the residuals, with less weight for those beyond the bend."""
        return y - eta, w / np.maximum(np.abs(y - eta) * np.sqrt(w) / (BEND * self.scale), 1)

    def search_residuals(self, y: Array, eta: Array, w: Array) -> tuple[Array, Array]:
        return self._clipped(y, eta, w, SEARCH_CLIP), w

    def step_variance(self, residuals: Array, weights: Array) -> float:
        """Return the least squared scale."""
        return float(np.min(self.scale) ** 2)

    def dispersion(self, y: Array, eta: Array, w: Array, degrees: float) -> float:
        squares = w @ self._clipped(y, eta, w, BEND) ** 2 / degrees
        inside = max(self._inside(y, eta, w).mean(), 0.5)
        return float(max(squares / inside, HUBER_VARIANCE * self.scale**2))

    def scaled(
        self, y: Array, eta: Array, w: Array, least: float, groups: list[Array] | None = None
    ) -> Self:
        """Return the loss at the median absolute residual."""
        residuals = (y - eta) * np.sqrt(w)
        if groups is None:
            return replace(self, scale=max(robust_scale(residuals, y), math.sqrt(least)))
        scales = np.empty(len(y))
        for rows in groups:
            scales[rows] = max(robust_scale(residuals[rows], y[rows]), math.sqrt(least))
        return replace(self, scale=scales)

    def is_near(self, other: Self) -> bool:
        """Tell whether the scales are nearly the same."""
        return abs(math.log(self.scale) - math.log(other.scale)) < SAME_SCALE

    def has_weak_rows(self, y: Array, w: Array) -> bool:
        """Return True, since any row may be an outlier."""
        return True

    def working_response(
        self, y: Array, eta: Array, w: Array, groups: Array
    ) -> "_HuberWorkingResponse":
        """Return clipped residuals, over the share of rows that are within the bend."""
        loss = self.scaled(y, eta, w, 0.0, rows_by_piece(groups, int(groups.max()) + 1))
        inside = loss._inside(y, eta, w)
        share = (np.bincount(groups, inside) / np.bincount(groups))[groups]
        return _HuberWorkingResponse(
            loss._clipped(y, eta, w, BEND) / share, w, inside / share, loss, share
        )

    def noise_levels(
        self, working_response: WorkingResponse, groups: Array, squares: Array, degrees: Array
    ) -> NoiseLevels:
        """Return the noise levels, with Huber's correction for few rows."""
        assert isinstance(working_response, _HuberWorkingResponse)
        rows = np.bincount(groups)
        share, scale = (
            np.bincount(groups, v) / rows
            for v in (working_response.share, working_response.loss.scale**2)
        )
        correction = 1 + (rows - degrees) / rows * (1 - share) / share
        variance = super().noise_levels(working_response, groups, squares, degrees).variance
        return NoiseLevels(variance * correction**2, np.where(degrees > 0, NORMAL, 0), scale)


@dataclass(frozen=True, eq=False)
class _HuberWorkingResponse(WorkingResponse):
    loss: Huber
    share: Array
    """By row: the share of its group that is within the bend."""

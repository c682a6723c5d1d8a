"""Least squares on a line and hinges max(t - knot, 0), and the exact best place for one knot."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from segreg.estimate.errors.base import Errors
from segreg.estimate.errors.independent import Independent
from segreg.linalg import qr
from segreg.runtime.jit import Array

NONE = np.empty(0)
MOST_SWEEPS = 30
MOST_NEWTON_STEPS = 12


class HingeFit(NamedTuple):
    """A fit at some knots."""

    basis: Array
    """Orthonormal: what the hinges and steps add to the other columns, whitened."""
    residuals: Array
    rss: float
    coefficients: Array
    """Of the hinges, and then of the steps."""


def hinge_columns(t: Array, knots: Array, steps: Array = NONE, flat: str | None = None) -> Array:
    """Return a hinge for each knot, then a step for each of `steps`, which lets a knot move.

    They are 0 below their places; but above them if the last piece is `flat`.
    """
    columns = np.empty((len(knots) + len(steps), len(t)))
    if flat == "last":
        np.minimum(t - knots[:, None], 0, out=columns[: len(knots)])
        columns[len(knots) :] = t < steps[:, None]
    else:
        np.maximum(t - knots[:, None], 0, out=columns[: len(knots)])
        columns[len(knots) :] = t >= steps[:, None]
    return columns.T


@dataclass(frozen=True, eq=False)
class HingeModel:
    """Rows sorted by `t`, which runs from 0 to 1. A row at a knot lies above it."""

    t: Array
    base: Array
    """The line's two columns, or only its level if an end is `flat`; then the shared terms."""
    y: Array
    errors: Errors
    min_size: int
    flat: str | None = None
    counts: Array | None = None
    """The data rows behind each row, if they were pooled,"""
    within: float = 0.0
    """and the RSS that this hides."""

    @cached_property
    def starts(self) -> Array:
        """The first row of each distinct value."""
        return np.flatnonzero(np.r_[True, np.diff(self.t) > 0])

    @cached_property
    def values(self) -> Array:
        """The distinct values."""
        return self.t[self.starts]

    @cached_property
    def middles(self) -> Array:
        """The middle of each gap between those."""
        return (self.values[1:] + self.values[:-1]) / 2

    @cached_property
    def below(self) -> Array:
        """The data rows below each distinct value, and last all of them."""
        counts = np.ones(len(self.t)) if self.counts is None else self.counts
        return np.r_[0, np.cumsum(counts)][np.r_[self.starts, len(self.t)]]

    def allows(self, knots: Array) -> bool:
        """Tell whether sorted knots leave every piece enough rows."""
        if len(knots) and not knots[-1] < self.values[-1]:
            return False
        below = self.below[np.searchsorted(self.values, knots)]
        return bool((np.diff(below, prepend=0, append=self.below[-1]) >= self.min_size).all())

    def degrees(self, knots: int) -> float:
        """Return the residual degrees of freedom with so many knots."""
        return self.below[-1] - self.base.shape[1] - 2 * knots - max(self.errors.rank - 1, 0)

    def _sizes(self, columns: Array) -> Array:
        return np.sqrt(self.errors.weights @ columns**2)

    @cached_property
    def _line(self) -> tuple[Array, Array]:
        """A basis of the whitened `base`, and what it leaves of y."""
        basis = qr.orthonormal(self.errors.whiten(self.base), self._sizes(self.base))[0]
        y = self.errors.whiten(self.y)
        return basis, y - basis @ (y @ basis)

    @cached_property
    def slack(self) -> float:
        """A smaller change in the RSS is rounding error."""
        left = self._line[1]
        return float(1e-14 * left @ left + 1e-26 * self.errors.weights @ self.y**2)

    def fit(self, knots: Array, steps: Array = NONE) -> HingeFit:
        """Fit hinges, and steps."""
        line, y = self._line
        hinges = hinge_columns(self.t, knots, steps, self.flat)
        columns = self.errors.whiten(hinges)
        basis, inverse = qr.orthonormal(columns - line @ (line.T @ columns), self._sizes(hinges))
        effects = y @ basis
        residuals = y - basis @ effects
        return HingeFit(
            basis, residuals, float(residuals @ residuals) + self.within, inverse @ effects
        )

    @cached_property
    def _inward(self) -> tuple[slice, Array]:
        """The order of the rows from the end that hinges point to, and the last before each gap."""
        if self.flat == "last":
            return slice(None), self.starts[1:] - 1
        return slice(None, None, -1), len(self.t) - 1 - self.starts[1:]

    def _tails(self, whitened: Array) -> tuple[Array, Array]:
        """Multiply whitened columns with a step at each gap, and with t times that step."""
        own, (order, at) = self.errors.whiten_transposed(whitened), self._inward
        return own[order].cumsum(axis=0)[at], (own * self.t[:, None])[order].cumsum(axis=0)[at]

    @cached_property
    def _squares(self) -> tuple[Array, Array]:
        """By gap: the cross products of those two less the line's share, and their rounding."""
        order, at = self._inward
        pair = np.column_stack([np.ones(len(self.t)), self.t])[order]
        half = self.errors.running(np.arange(len(pair))[order], pair, pair[:, 1])
        products = pair[:, [0, 0, 1]] * half[:, [0, 1, 1]] + pair[:, [0, 1, 1]] * half[:, [0, 0, 1]]
        squares = products.cumsum(axis=0)[at].T
        return squares - _products(*self._tails(self._line[0])), 1e-13 * np.abs(squares[0])

    def _left_by(self, fit: HingeFit) -> tuple[tuple[Array, Array], Array]:
        """By gap, for a step and t times it: products with a fit's residuals and each other."""
        level, slope = self._tails(np.column_stack([fit.residuals, fit.basis]))
        return (level[:, 0], slope[:, 0]), self._squares[0] - _products(level[:, 1:], slope[:, 1:])

    def best_knot(self, others: Array, fit: HingeFit) -> tuple[float, float]:
        """Return the best knot to add to a fit, and the RSS with it; infinite if there is no room.

        Within a gap between values the gain is a ratio of quadratics, whose peak has a formula.
        """
        (a0, a1), (d0, d1, d2), floor = *self._left_by(fit), self._squares[1]
        low, high = self.values[:-1], self.values[1:]
        with np.errstate(all="ignore"):
            peak = (a0 * d2 - a1 * d1) / (a0 * d1 - a1 * d0)
            places = np.array([high, np.where((low < peak) & (peak < high), peak, high)])
            places[0, -1:] = places[1, -1:] = self.middles[-1:]
            places[1, :1] = high[:1] if len(high) > 1 else places[1, :1]
            size = d2 - 2 * places * d1 + places**2 * d0
            gains = np.where(size > floor, (a1 - places * a0) ** 2 / size, 0.0)
        below = self.below[1:-1]
        taken = np.r_[0, self.below[np.searchsorted(self.values, others)], self.below[-1]]
        after = np.searchsorted(taken, below)
        smaller_side = np.minimum(below - taken[after - 1], taken[after] - below)
        gains[:, smaller_side < self.min_size] = -np.inf
        if not gains.size:
            return np.nan, np.inf
        at = gains.argmax()
        return float(places.flat[at]), float(fit.rss - gains.flat[at])

    def newton(self, knots: Array) -> tuple[Array, float]:
        """Move all knots together; exact if none leaves its gap. Also return the RSS."""
        rss = self.fit(knots).rss
        for _ in range(MOST_NEWTON_STEPS):
            gap = np.searchsorted(self.values, knots)
            free = self.values[gap] != knots
            if not free.any():
                break
            fit = self.fit(knots, knots[free])
            if fit.rss > rss * (1 - 1e-11) - self.slack:
                break
            step, bends = np.zeros(len(knots)), fit.coefficients[: len(knots)]
            with np.errstate(all="ignore"):
                wanted = -fit.coefficients[len(knots) :] / bends[free]
            step[free] = np.nan_to_num(wanted).clip(-1, 1)
            low, high = self.values[gap - 1], self.values[gap]
            for trial in (
                np.sort(knots + step),
                (knots + step).clip(low, high),
                np.sort(knots + step / 4),
            ):
                if self.allows(trial) and (after := self.fit(trial).rss) < rss - self.slack:
                    knots, rss = trial, after
                    break
            else:
                break
        return knots, rss

    def polish(self, knots: Array, thorough: bool = True) -> tuple[Array, float]:
        """Move each knot to its best place anywhere, until none moves. Also return the RSS."""
        knots, rss = self.newton(knots)
        for _ in range(MOST_SWEEPS if thorough else 1):
            before = rss
            for j in range(len(knots)):
                others = np.delete(knots, j)
                place, hoped = self.best_knot(others, self.fit(others))
                if hoped < rss * (1 - 1e-10) - self.slack and place != knots[j]:
                    trial, after = self.newton(np.sort(np.r_[others, place]))
                    if after < rss - self.slack:
                        knots, rss = trial, after
            if rss > before * (1 - 1e-9):
                break
        return knots, rss

    def without_shared(self, knots: Array) -> Array:
        """Return y less the shared terms and effects, as they are fitted with some knots."""
        terms, line = self.base.shape[1], 1 if self.flat else 2
        if terms <= line and not self.errors.rank:
            return self.y
        x = np.hstack([self.base, hinge_columns(self.t, knots, flat=self.flat)])
        basis, inverse = qr.orthonormal(self.errors.whiten(x), self._sizes(x))
        coefficients = inverse @ (self.errors.whiten(self.y) @ basis)
        effects = self.errors.effects_in(self.y - x @ coefficients)
        return self.y - self.base[:, line:] @ coefficients[line:terms] - effects

    def pooled(self, y: Array, most: int) -> "HingeModel":
        """Return the means of `y` in at most `most` runs of rows."""
        run = self.starts * most // len(y) if len(self.starts) > most else self.starts
        first, weights = self.starts[np.r_[True, np.diff(run) > 0]], self.errors.weights
        weight, t, mean = (np.add.reduceat(weights * v, first) for v in (1.0, self.t, y))
        t, mean, counts = t / weight, mean / weight, np.diff(first, append=len(y))
        t = t.clip(self.t[first], self.t[first + counts - 1])
        within = float(weights @ (y - mean.repeat(counts)) ** 2)
        base = np.vander(t, 1 if self.flat else 2, increasing=True)
        errors = Independent(weight)
        return HingeModel(t, base, mean, errors, self.min_size, self.flat, counts, within)


def _products(level: Array, slope: Array) -> Array:
    return np.array(
        [np.einsum("ij,ij->i", a, b) for a, b in ((level, level), (level, slope), (slope, slope))]
    )

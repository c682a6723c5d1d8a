"""Minimise a smooth, costly function of a few bounded parameters.

The curvature is measured only within blocks of parameters that hardly depend on each other, and is
then updated by BFGS. That takes a quarter of the evaluations that SciPy's L-BFGS-B needs here.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from segreg.core.jit import Array

SLOPE_STEP, CURVATURE_STEP = 1e-6, 0.02
LONGEST_STEP = 2.0
FLATTEST = 1e-3  # Less curvature is not trusted.
MOST_STEPS, MOST_HALVINGS = 100, 5


class Minimum(NamedTuple):
    """Where the optimiser ended."""

    point: Array
    value: float
    converged: bool = True


class Optimiser:
    """A damped Newton optimiser with BFGS updates, within bounds.

    `bounds` has each parameter's two, and `blocks` numbers its block. The curvature is kept, for
    the next of a sequence of similar functions to begin with.
    """

    def __init__(self, bounds: Array, blocks: Array) -> None:
        self.bounds, self.blocks = bounds, blocks
        self._known: tuple[Array, Array] | None = None

    def minimise(
        self, function: Callable[[Array], float], start: Array, tolerance: float, free: Array
    ) -> Minimum:
        """Descend in the `free` parameters, until less than `tolerance` is left to gain."""
        point, value, (low, high) = start, function(start), self.bounds.T
        slopes = _slopes(function, point, value, free)
        curvature, is_fresh = None, False
        if self._known and np.abs(self._known[0] - start)[free].max(initial=0) < 1:
            curvature = self._known[1]
        for _ in range(MOST_STEPS):
            moving = free & ~((point <= low) & (slopes > 0)) & ~((point >= high) & (slopes < 0))
            if curvature is None:
                curvature = self.curvature(function, point, value, slopes, free)
                is_fresh = True
            step = self._step(point, slopes, curvature, moving)
            hoped = -slopes @ step - step @ curvature @ step / 2
            if hoped < tolerance:
                break
            trial, found = self._along(function, point, value, step, hoped)
            if found > value - min(hoped / 10, tolerance):
                if is_fresh:
                    point, value = (trial, found) if found < value else (point, value)
                    break
                curvature = None
            if found < value:
                after = _slopes(function, trial, found, free)
                if curvature is not None:
                    curvature = _updated(curvature, trial - point, after - slopes)
                point, value, slopes, is_fresh = trial, found, after, False
        else:
            return Minimum(point, value, False)
        if free.all() and curvature is not None:
            self._known = point, curvature
        return Minimum(point, value)

    def curvature(
        self,
        function: Callable[[Array], float],
        point: Array,
        value: float,
        slopes: Array | None,
        free: Array,
    ) -> Array:
        """Return the second derivatives within blocks, made positive definite."""
        slopes = _slopes(function, point, value, free) if slopes is None else slopes
        units, matrix = CURVATURE_STEP * np.eye(len(point)), np.eye(len(point))
        for block in np.unique(self.blocks[free]):
            own = np.flatnonzero(free & (self.blocks == block))
            rises = np.array([function(point + units[i]) - value for i in own])
            part = np.diag(2 * (rises - CURVATURE_STEP * slopes[own]))
            for a, b in combinations(range(len(own)), 2):
                both = function(point + units[own[a]] + units[own[b]]) - value
                part[a, b] = part[b, a] = both - rises[a] - rises[b]
            sizes, directions = np.linalg.eigh(part / CURVATURE_STEP**2)
            matrix[np.ix_(own, own)] = directions * np.abs(sizes).clip(FLATTEST) @ directions.T
        return matrix

    def _step(self, point: Array, slopes: Array, curvature: Array, moving: Array) -> Array:
        """Return Newton's step, damped until it is short. What would cross a bound stops there."""
        step, moving = np.zeros(len(point)), moving.copy()
        while moving.any():
            pull = slopes[moving] + curvature[moving][:, ~moving] @ step[~moving]
            sizes, directions = np.linalg.eigh(curvature[moving][:, moving])
            along = directions.T @ pull
            step[moving] = -directions @ (along / np.maximum(sizes, np.abs(along) / LONGEST_STEP))
            room = (self.bounds - point[:, None]).T
            beyond = moving & ((step < room[0]) | (step > room[1]))
            if not beyond.any():
                break
            shares = np.where(beyond, step.clip(*room) / np.where(beyond, step, 1), np.inf)
            first = shares.argmin()
            step[first], moving[first] = step.clip(*room)[first], False
        return step

    def _along(
        self,
        function: Callable[[Array], float],
        point: Array,
        value: float,
        step: Array,
        hoped: float,
    ) -> tuple[Array, float]:
        """Shorten a step until it gains, or double one that gains more than was `hoped`."""

        def at(share: float) -> tuple[Array, float]:
            trial = (point + share * step).clip(*self.bounds.T)
            return trial, function(trial)

        best = at(1.0)
        if value - best[1] > 1.25 * hoped:
            return min(best, at(2.0), key=lambda pair: pair[1])
        for halvings in range(1, MOST_HALVINGS + 1):
            if best[1] < value:
                break
            best = at(0.4**halvings)
        return best


def _slopes(function: Callable[[Array], float], point: Array, value: float, free: Array) -> Array:
    slopes, units = np.zeros(len(point)), SLOPE_STEP * np.eye(len(point))
    # The last are the cheapest, so long as the first have not changed.
    for at in np.flatnonzero(free)[::-1]:
        slopes[at] = (function(point + units[at]) - value) / SLOPE_STEP
    return slopes


def _updated(curvature: Array, step: Array, change: Array) -> Array:
    """Return the BFGS update, with Powell's damping to keep it positive definite."""
    pushed = curvature @ step
    expected, found = step @ pushed, step @ change
    if found < 0.2 * expected:
        share = 0.8 * expected / (expected - found)
        change = share * change + (1 - share) * pushed
    if not expected > 0:
        return curvature
    return (
        curvature + np.outer(change, change) / (step @ change) - np.outer(pushed, pushed) / expected
    )

"""Iteratively reweighted least squares, around any solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from segreg.errors import SegregError
from segreg.estimate.fits import by_row
from segreg.estimate.losses.squares import SQUARES, Loss
from segreg.runtime.jit import Array

MOST_STEPS = 200
MOST_HALVINGS = 40
Solver = Callable[[Array, Array], Array]
"""From a response and weights to coefficients, pieces by terms."""


class Reweighted(NamedTuple):
    """Where the steps ended."""

    coefficients: Array
    eta: Array
    last: Array
    """The last step, by row. It stays large where the estimate runs off to infinity."""
    converged: bool


@dataclass(frozen=True, eq=False)
class Regression:
    """Rows in pieces."""

    x: Array
    y: Array
    weights: Array
    offset: Array | float
    labels: Array
    pieces: int
    independent: bool
    """No coefficient is shared, so each piece may shorten its step alone."""

    def eta(self, coefficients: Array) -> Array:
        """Return the linear predictor."""
        return by_row(self.x, coefficients, self.labels) + self.offset

    def totals(self, values: Array) -> Array:
        """Sum by piece if those are independent, and otherwise give each the sum of all."""
        if self.independent and self.pieces > 1:
            return np.bincount(self.labels, values, self.pieces)
        return np.full(self.pieces, values.sum())

    def best_of(self, loss: Loss, starts: list[Array]) -> Array:
        """Choose the coefficients that fit best."""
        misfits = [self.totals(loss.deviances(self.y, self.eta(s), self.weights)) for s in starts]
        if not np.isfinite(np.min(misfits, axis=0)).all():
            raise SegregError(
                "No coefficients were found that keep every mean within the family's range. "
                "Keep the intercept, or use a link that cannot leave it, such as log or logit."
            )
        return np.array(starts)[np.argmin(misfits, axis=0), np.arange(self.pieces)]

    def first(self, loss: Loss, solve: Solver) -> Array:
        """Return coefficients to start from."""
        starts = loss.starts(self.y, self.weights)
        return self.best_of(loss, [solve(eta - self.offset, weights) for eta, weights in starts])

    def fit(
        self,
        loss: Loss,
        solve: Solver,
        start: Array,
        tolerance: float,
        rescale: Callable[[Array], Loss] | None = None,
    ) -> Reweighted:
        """Step until the misfit would fall by under `tolerance`; `rescale` updates the loss."""
        y, w, coefficients, eta = self.y, self.weights, start, self.eta(start)
        misfit = None
        for _ in range(MOST_STEPS):
            if rescale:
                loss, misfit = rescale(eta), None
            residuals, weights = loss.reweighted(y, eta, w)
            step = solve(residuals, weights)
            move = by_row(self.x, step, self.labels)
            gain = np.einsum("i,i,i", weights, move, move)
            if gain <= tolerance or loss is SQUARES:
                taken = loss.allows(eta + move)
                return Reweighted(coefficients + taken * step, eta + taken * move, move, True)
            misfit = self.totals(loss.deviances(y, eta, w)) if misfit is None else misfit
            share, trial = np.ones(self.pieces), eta + move
            for _ in range(MOST_HALVINGS):
                after = self.totals(loss.deviances(y, trial, w))
                if not (worse := ~(after <= misfit * (1 + 1e-12) + tolerance)).any():
                    break
                share[worse] /= 2
                trial = eta + move * share[self.labels]
            else:
                break
            stuck = share.min() < 1 and (misfit - after).sum() <= tolerance
            coefficients, eta, misfit = coefficients + step * share[:, None], trial, after
            if stuck:  # Against the edge of the family's range.
                break
        return Reweighted(coefficients, eta, move, False)

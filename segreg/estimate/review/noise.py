"""What a fit's residuals say of the noise: whether it is untidy, its variance, and its outliers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import bdtrc, ndtri, stdtr

from segreg.estimate.review.variance import (
    CLIP,
    MOST_ROWS,
    clearest,
    fit_scale,
    fit_variance,
    noise_boxes,
)
from segreg.estimate.review.weights import COORDINATES, FITTED, NEXT_TO_NOTHING, WEIGHTS
from segreg.estimate.solution import Solution
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.runtime.jit import Array

LEVEL = 0.005  # Of each test: even, Gaussian noise must seldom pay for a second search.
EXPECTED_LEVEL = 0.2  # For heavy tails, if the caller's loss says to expect them.
FEWEST_RESIDUALS = 8
MOST_VARIABLES = 4  # Of the variance function.
SHARED = 0.4  # Residuals whose neighbours correlate by more are no row's own noise.
SERIES = 0.8  # Rows are a series if this share of their one coordinate's values is distinct.
LOCAL_SHARES = (
    0.02,
    0.95,
)  # Of the residuals. With less left, a series has no noise.
DOMINANT, FEWEST_OTHERS = 0.45, 5  # A share of responses that tie, and the rows beside them.
OVERDISPERSED = 1.15


@dataclass(frozen=True, eq=False)
class Noise:
    """The residuals of a fit under search weights, as the caller's own weights measure them."""

    solution: Solution
    design: Design
    """The rows of the `solution`, with the search's weights."""
    encoder: Encoder

    @cached_property
    def given(self) -> Array:
        """The caller's weights."""
        weights, worth = self.solution.problem.weights, self.design.worth
        return weights if worth is None else weights / worth

    @cached_property
    def _left(self) -> Array:
        """The share of each row's variance that its residual has; 0 if it says nothing."""
        solution, problem = self.solution, self.solution.problem
        labels, weights, units = solution.labels, problem.weights, self.design.absorbed_units
        slopes = problem.own - (units is not None and problem.has_level)
        left = 1 - slopes / np.bincount(labels).clip(1)[labels]
        if units is not None:
            left *= 1 - weights / np.bincount(units, weights)[units]
        squares = weights * (problem.y - problem.loss.distribution.mean(solution.eta)) ** 2
        is_exact = np.bincount(labels, squares) <= 1e-14 * squares.sum()  # As a run of zeros is.
        is_aside = weights <= 2 * NEXT_TO_NOTHING * self.given
        return np.where((left < 0.1) | is_exact[labels] | is_aside, 0.0, left)

    @cached_property
    def rows(self) -> Array:
        """Those whose residuals say something of the noise. All other arrays are of these."""
        return np.flatnonzero(self._left)

    @property
    def says_enough(self) -> bool:
        """Whether there are residuals to learn from."""
        return len(self.rows) >= FEWEST_RESIDUALS and not self.solution.is_exact

    @cached_property
    def _squares(self) -> tuple[Array, Array]:
        """The squared residuals that show outliers, and Pearson's, which show the variance."""
        loss, rows = self.solution.problem.loss, self.rows
        at = self.solution.problem.y[rows], self.solution.eta[rows], self.given[rows]
        if loss.has_link:
            squares = (
                loss.deviances(*at).clip(0, 1e100),
                loss.distribution.pearson_residuals(*at) ** 2,
            )
            return squares[0] / self._left[rows], squares[1] / self._left[rows]
        return self._own**2, self._own**2

    @cached_property
    def _own(self) -> Array:
        """The residuals of a model with no link."""
        problem, rows = self.solution.problem, self.rows
        residuals = (problem.y - self.solution.eta)[rows]
        return self._less_neighbours(residuals * np.sqrt(self.given[rows] / self._left[rows]))

    @property
    def is_shared(self) -> bool:
        """Whether neighbours along some axis have much the same residuals, as in a strong field."""
        if self.solution.problem.loss.has_link:
            return False
        z = self._own * np.sqrt(self.trust(self.even_variance))
        places = self.design.coordinates[:, self.rows]
        orders = (np.lexsort(np.roll(places, turn, axis=0)) for turn in range(len(places)))
        return any(z[order[1:]] @ z[order[:-1]] > SHARED * (z @ z) for order in orders)

    def _less_neighbours(self, residuals: Array) -> Array:
        """In a series, take out the median of four neighbours, if that leaves less.

        A missed bend or a drift would otherwise hide an outlier, and pass for noise.
        """
        (values, *others), n = self.design.coordinates[:, self.rows], len(residuals)
        if others or n < 10 or self._floor or len(np.unique(values)) < SERIES * n:
            return residuals
        order = np.lexsort([residuals, values])
        windows = np.lib.stride_tricks.sliding_window_view(residuals[order], 5)
        first = (np.arange(n) - 2).clip(0, n - 5)
        near = windows[first][first[:, None] + np.arange(5) != np.arange(n)[:, None]]
        local = residuals.copy()
        local[order] -= np.sort(near.reshape(n, 4))[:, 1:3].mean(axis=1)
        own, theirs = (np.quantile(np.abs(values), 0.8) for values in (local, residuals))
        return local if LOCAL_SHARES[0] * theirs < own < LOCAL_SHARES[1] * theirs else residuals

    @cached_property
    def _floor(self) -> float:
        """Where one response dominates, as dry days do, the others are signal and not outliers.

        This is then their variance about that value, and otherwise 0.
        """
        y, problem = self.design.table[self.rows, -1], self.solution.problem
        others = np.flatnonzero(y != np.sort(y)[len(y) // 2])
        if problem.loss.has_link or not FEWEST_OTHERS <= len(others) <= (1 - DOMINANT) * len(y):
            return 0.0
        sizes = np.abs(y[others] - np.median(y)) * np.sqrt(self.given[self.rows[others]])
        return float(np.median(sizes) / problem.scale / ndtri(0.75)) ** 2

    def trust(self, variance: Array | float) -> Array:
        """Return the weights that clip the standardised residuals."""
        return 1 / np.maximum(self._squares[0] / (CLIP**2 * np.maximum(variance, self._floor)), 1)

    def clipped(self, variance: Array | float) -> Array:
        """Return the squared standardised residuals under those weights."""
        return self.trust(variance) * self._squares[1] / variance

    @cached_property
    def even_variance(self) -> float:
        """The variance if it is the same in all rows; 1 if the family's own will do."""
        squares = self._squares[1]
        if not self.solution.problem.loss.known_dispersion:
            typical = np.sort(squares[:: len(squares) // MOST_ROWS + 1])
            return fit_scale(self.clipped, typical[2 * len(typical) // 3] + 1e-12 * squares.mean())
        clipped = self.clipped(1.0)
        is_clear = clipped.mean() - 3.3 * clipped.std() / np.sqrt(len(clipped)) > 1
        is_overdispersed = is_clear and clipped.mean() > OVERDISPERSED
        return max(fit_scale(self.clipped, 1.0), 1.0) if is_overdispersed else 1.0

    @cached_property
    def _may_vary(self) -> bool:
        """Whether the variance is ours to model, as a family's is only if it is overdispersed."""
        return not self.solution.problem.loss.known_dispersion or self.even_variance > 1

    @cached_property
    def _variables(self) -> dict[str, Array]:
        """What the variance may go with, beside the coordinates."""
        found = {} if self.design.weights is None else {WEIGHTS: self.given.astype(np.float32)}
        if self._floor or len(self.encoder.terms) > 2 or self.solution.pieces > 1:
            found[FITTED] = fitted_values(self.solution, self.design)
        if not self._floor:  # Among rare events, a stretch without any would seem exact.
            terms = zip(self.encoder.terms, self.design.table.T, strict=False)
            found |= list(terms)[self.encoder.intercept :]
        return {name: values.take(self.rows) for name, values in found.items()}

    def _varies_by_place(self, variance: Array | float) -> bool:
        """Test along each coordinate, and between the pieces, which a loud patch would make."""
        if self._floor:
            return False
        places = {str(k): axis.take(self.rows) for k, axis in enumerate(self.design.coordinates)}
        places["pieces"] = self.solution.labels.take(self.rows)
        return clearest(self.clipped(variance), places, LEVEL) is not None

    def is_heavy_tailed(self, variance: Array | float) -> bool:
        """Test the largest residual, and the 2nd, 4th and so on, against Student's t."""
        sizes = np.sort(self._squares[0] / np.maximum(variance, self._floor))[::-1]
        ranks = 2 ** np.arange(int(np.log2(max(len(sizes) / 50, 2))) + 1)
        loss = self.solution.problem.loss
        degrees = 1e6 if loss.known_dispersion else max(0.8 * self._left.sum(), 1)
        chances = 2 * stdtr(degrees, -np.sqrt(sizes[ranks - 1]))
        level = EXPECTED_LEVEL if loss.resists_outliers else LEVEL
        return bool(bdtrc(ranks - 1, len(sizes), chances).min() < level / len(ranks))

    @property
    def is_untidy(self) -> bool:
        """Whether the noise is clearly uneven, heavy-tailed, or more than its family allows."""
        problem = self.solution.problem
        is_binary = problem.loss.has_link and problem.loss.has_weak_rows(problem.y, self.given)
        if is_binary or not self.says_enough:
            return False
        even = self.even_variance
        if problem.loss.known_dispersion:
            return self._may_vary or self.is_heavy_tailed(even)
        return (
            self.is_heavy_tailed(even)
            or self._varies_by_place(even)
            or clearest(self.clipped(even), self._variables, LEVEL) is not None
        )

    def variance(self, only_weights: bool) -> tuple[Array, tuple[str, ...]]:
        """Fit the variance function by forward selection; also name its variables."""
        variance, chosen = np.full(len(self.rows), self.even_variance), dict[str, Array]()
        if not self._may_vary:
            return variance, ()
        variables = {k: v for k, v in self._variables.items() if k == WEIGHTS or not only_weights}
        if not only_weights and self._varies_by_place(variance):
            places = self.design.coordinates[:, self.rows]
            boxes = noise_boxes(self._squares[1], places, self.encoder.unordered)
            if boxes.any():
                chosen[COORDINATES] = boxes
                variance = fit_variance(self.clipped, [boxes], variance)
        while len(chosen) < MOST_VARIABLES:
            others = {name: v for name, v in variables.items() if name not in chosen}
            if (name := clearest(self.clipped(variance), others, LEVEL)) is None:
                break
            chosen[name] = others[name]
            variance = fit_variance(self.clipped, list(chosen.values()), variance)
        known = self.solution.problem.loss.known_dispersion
        return variance.clip(1) if known else variance, tuple(chosen)


def fitted_values(solution: Solution, design: Design) -> Array:
    """Return the linear predictor up to a scale, rounded so that no residual breaks its ties."""
    problem, fitted = solution.problem, solution.eta
    if not problem.loss.has_link:  # Its response is one piece's residual.
        fitted = design.table[:, -1] - problem.scale * (problem.y - fitted)
    size = np.ptp(fitted) + 1e-6 * np.abs(design.table[:, -1]).max()
    return np.round((fitted - fitted[0]) / size, 7)

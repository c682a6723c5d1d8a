"""Ways in which real errors outdo the field: uneven noise, heavy tails, slopes that drift.

Each would pay for pieces that hold nothing else, so the search allows for it. The reported fit
does not: that stays GLS under the correlation asked for.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, chdtri, ndtri, stdtr

from segreg.core.jit import Array
from segreg.core.ranks import rows_by_piece
from segreg.covariance.errors import Errors
from segreg.covariance.mixed import built_on
from segreg.covariance.places import FEWEST_PLACES, patches_of
from segreg.covariance.vecchia import Precision
from segreg.model.irls import Solution

NEAR = 2  # Neighbours on each side that show a burst of noise.
LOCAL_SHARES = (0.25, 0.5, 0.7, 0.85, 0.95, 0.99)  # A local variance's weight, against the overall.
NEAR_SHARES = (0.0, 0.15, 0.4, 0.7)  # The nearest neighbours' weight in a local variance.
CLEAR = 12.0  # In deviance: what uneven noise must gain.
CLEAR_TAILS = 5.0  # What heavy tails must gain. False cuts hide the wildest innovations.
TAILS = (1.0, 1.5, 2.0, 3.0, 4.5, 7.0, 12.0, 25.0)  # Degrees of freedom of Student's t.
KNOTS = np.linspace(0, 16, 400)  # Of a t value's inverse hyperbolic sine.
MOST_ROWS = 20_000
PATCHES = 200  # The most that a slope's drift is measured between.
LEVEL_PATCHES, MOST_CELLS = 60, 400


class Heterogeneity(NamedTuple):
    """What the search adds to a correlation: weights for uneven noise, and a design effect."""

    weights: Array | None = None
    """By row, from `local_weights`."""
    dispersion: float = 1.0

    @classmethod
    def of(cls, solution: Solution, errors: Errors) -> "Heterogeneity":
        """Measure the heterogeneity in a fit's pieces, under correlated `errors`."""
        assert errors.correlation is not None
        solution, precision, own = solution.under(errors), errors.correlation.precision, cls()
        # A family says itself how the noise varies.
        weights = None if errors.working else local_weights(precision, solution.whitened)
        if weights is not None:
            own = cls(weights[precision.grouping.of_row])
            solution = solution.under(own.added_to(errors))
        return own._replace(dispersion=dispersion(solution))

    def added_to(self, errors: Errors) -> Errors:
        """Return correlated errors with these weights and this dispersion."""
        assert errors.correlation is not None
        correlation = replace(errors.correlation, dispersion=self.dispersion)
        if self.weights is not None:
            grouping = correlation.precision.grouping
            weights = np.bincount(grouping.of_row, self.weights) / grouping.sizes
            correlation = replace(correlation, precision=correlation.precision.reweighted(weights))
        return built_on(errors, correlation)


def local_weights(precision: Precision, whitened: Array) -> Array | None:
    """Return each place's inverse noise level, from its neighbours'; None if noise is even.

    A place's own innovation is left out, so that a jump does not explain itself away.
    """
    grouping, index = precision.grouping, precision.index
    count, squares = grouping.sizes, np.bincount(grouping.of_row, whitened**2)
    between = grouping.sums(whitened) ** 2 / grouping.places.count
    common = squares.mean() / count.mean()
    if not common > 0:
        return None
    own = np.array([np.clip(squares - between, 0, None) / common, count - 1])
    both = np.array([squares / common, count])
    near, wide = (own + _around(index[:, :-1][:, :width], both) for width in (NEAR, None))
    near, wide = ((total + 0.1) / (rows + 0.1) for total, rows in (near, wide))
    mixes = [(a * b, a * (1 - b)) for a, b in product(LOCAL_SHARES, NEAR_SHARES)]

    def variance(mix: tuple[float, float], at: slice = slice(None)) -> Array:
        return 1 - sum(mix) + mix[0] * near[at] + mix[1] * wide[at]

    def deviance(mix: tuple[float, float]) -> float:
        at = slice(None, None, len(count) // MOST_ROWS + 1)
        levels = variance(mix, at)
        return float(
            len(levels) * np.log(np.mean(between[at] / levels) + 1e-300) + np.log(levels).sum()
        )

    best = min(mixes, key=deviance)
    return 1 / variance(best) if deviance(best) < deviance((0, 0)) - CLEAR else None


def _around(neighbours: Array, values: Array) -> Array:
    """Sum `values`, kinds by places, over each place's neighbours, earlier and later."""
    sums = np.zeros(values.shape)
    for column in neighbours.T:
        own = np.flatnonzero(column >= 0)
        for total, kind in zip(sums, values, strict=True):
            total[own] += kind[column[own]]
            total += np.bincount(column[own], kind[own], len(total))
    return sums


class Student(NamedTuple):
    """Student's t, as fitted to some innovations."""

    degrees: float
    scale: float


def fit_student(innovations: Array) -> Student | None:
    """Fit Student's t by maximum likelihood; return None unless the tails are clearly heavy."""
    squares = innovations[:: len(innovations) // MOST_ROWS + 1] ** 2
    common = squares.mean()
    if not common > 0:
        return None
    degrees = np.array(TAILS)
    scales = np.full(len(degrees), np.median(squares) + common / 100)
    for _ in range(12):
        weights = 1 / (degrees[:, None] + squares / scales[:, None])
        scales = np.maximum(weights @ squares / weights.sum(axis=1), common / 1e4)
    constants = 2 * betaln(degrees / 2, 0.5) + np.log(degrees * scales)
    misfits = (degrees + 1) * np.log1p(squares / (degrees * scales)[:, None]).sum(axis=1)
    best = np.argmin(deviances := len(squares) * constants + misfits)
    gain = len(squares) * (np.log(2 * np.pi * common) + 1) - deviances[best]
    if gain < CLEAR_TAILS:
        return None
    return Student(float(degrees[best]), np.sqrt(scales[best]))


def normal_scores(innovations: Array) -> Callable[[Array], Array] | None:
    """Return a map that gives heavy-tailed innovations Gaussian tails; None if they have those."""
    if (student := fit_student(innovations)) is None:
        return None
    scores, scale = _scores_at_knots(student.degrees), student.scale
    return lambda values: np.interp(np.arcsinh(np.abs(values) / scale), KNOTS, scores)


@cache
def _scores_at_knots(degrees: float) -> Array:
    return -ndtri(stdtr(degrees, -np.sinh(KNOTS)))


def dispersion(solution: Solution) -> float:
    """Return how many times more the coefficients vary within pieces than the errors explain.

    That is from unit to unit or, with a handful of units at most, from patch to patch. It is 1
    unless clearly more.
    """
    problem, errors, whitened = solution.problem, solution.errors, solution.whitened
    assert errors.correlation is not None
    grouping = errors.correlation.precision.grouping
    units = grouping.places.unit
    if problem.own == 1 and errors.correlation.random:
        return _drift_of_level(
            solution, patches_of(grouping.places, LEVEL_PATCHES)[grouping.of_row]
        )
    if np.count_nonzero(np.bincount(units)) < FEWEST_PLACES:
        if problem.own == 1:  # A level that varies is the field itself.
            return 1.0
        units = patches_of(grouping.places, PATCHES)
    units, x = units[grouping.of_row], problem.x[:, : problem.own]
    sizes, x = np.sqrt(errors.weights @ x**2), errors.whiten(x)
    found, expected, spread = 0.0, 0.0, 0.0
    for rows in rows_by_piece(solution.labels, solution.pieces):
        basis, values, _ = np.linalg.svd(x[rows] / sizes, full_matrices=False)
        unit = np.unique(units[rows], return_inverse=True)[1]
        for column in basis.T[values > 1e-7 * values.max(initial=0.01)]:
            share = np.bincount(unit, column**2)
            found += (np.bincount(unit, column * whitened[rows]) ** 2).sum()
            expected += float(share @ (1 - share))
            spread += ((share * (1 - share)) ** 2).sum()
    if expected < 0.5 or solution.is_exact:
        return 1.0
    variance = whitened @ whitened / max(len(x) - solution.normal.rank - errors.rank, 1)
    return _if_clear(found / expected / variance, expected**2 / spread)


def _drift_of_level(solution: Solution, patches: Array) -> float:
    """Return the dispersion of a level, from what a level for each patch would gain.

    In a sum, the finest field follows the quick changes. Slow ones, such as a station's seasons,
    are then left over.
    """
    cells, labels = np.unique(patches * solution.pieces + solution.labels, return_inverse=True)
    if solution.is_exact or len(cells) > MOST_CELLS:
        return 1.0
    coarse = solution.normal
    fine = Solution.of_squares(solution.problem, labels.astype(np.int32), len(cells)).normal
    degrees, left = fine.rank - coarse.rank, len(labels) - fine.rank - solution.errors.rank
    if min(degrees, left) < 1:
        return 1.0
    return _if_clear((coarse.rss - fine.rss) / degrees / (fine.rss / left), degrees)


def _if_clear(ratio: float, degrees: float) -> float:
    return float(ratio) if ratio * degrees > chdtri(degrees, 1e-3) else 1.0

"""A variance function: the product of a smooth factor for each variable that the noise goes with.

It is an M-estimate of scale. Each factor is scaled, knot by knot, until the clipped squared
residuals have the same mean everywhere.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from segreg.core.jit import Array
from segreg.search.finding import find_partition
from segreg.search.settings import Settings

CLIP = 2.5  # In standard deviations.
CLIPPED_MEAN = 0.9776  # The share of its variance that Gaussian noise keeps when clipped.
FEWEST_ROWS = 20  # Fewer say too little of a variance.
MOST_ROWS = 5000  # The most that a test or a search for boxes reads.
LEAST_SHARE = 0.01  # Of the squares' variation. A variable that explains less does not matter.
BOX_ROWS = 15  # The fewest in a box of one noise level.
QUIETEST = 0.001  # Of the median variance. Rounded stretches must not outweigh the rest.
PRIOR_ROWS = 1.0  # At each knot, which keep a factor finite.
MOST_STEPS = 30


class Hats(NamedTuple):
    """A basis of hat functions: each row lies between two knots, or on one."""

    below: Array
    """The knot below each row."""
    share: Array
    """How far the row is toward the next."""

    @classmethod
    def of_values(cls, values: Array) -> "Hats":
        """Place the knots at quantiles of some values."""
        ordered = np.sort(values[:: len(values) // MOST_ROWS + 1])
        n, scores = len(ordered), _knots_by_rank(len(ordered))
        some = np.linspace(0, n - 1, 64).astype(np.intp)
        grid, tied = np.unique(ordered[some], return_inverse=True)
        position = np.interp(values, grid, np.bincount(tied, scores[some]) / np.bincount(tied))
        below = position.astype(np.intp)
        return cls(below, position - below)

    @classmethod
    def of_labels(cls, labels: Array) -> "Hats":
        """Give each label a knot of its own."""
        return cls(labels, np.zeros(len(labels)))

    def sums(self, values: Array | float) -> Array:
        """Return the basis's products with some values, by knot."""
        size, upper = int(self.below.max()) + 2, self.share * values
        lower = np.bincount(self.below, values - upper, size)
        return lower + np.bincount(self.below + 1, upper, size)

    def at(self, knots: Array) -> Array:
        """Interpolate the values at the knots."""
        return knots.take(self.below) + self.share * np.diff(knots).take(self.below)


@lru_cache(maxsize=4)
def _knots_by_rank(n: int) -> Array:
    """Place n ranks among up to nine knots, which are even in normal scores to serve the tails."""
    last = 2 * int(np.clip(round(np.sqrt(n) / 8), 1, 4))
    edge = ndtri(np.clip(1 - 8 / n, 0.9, 0.99))
    return (ndtri((np.arange(n) + 0.5) / n) / edge + 1).clip(0, 2) * last / 2


@lru_cache(maxsize=4)
def _basis_by_rank(n: int) -> Array:
    """Return the hat functions of n ranks, made orthonormal."""
    position = _knots_by_rank(n)[:, None]
    hats = (1 - np.abs(position - np.arange(round(position.max()) + 1))).clip(0)
    return hats @ np.linalg.inv(np.linalg.cholesky(hats.T @ hats)).T


def clearest(squares: Array, variables: Mapping[str, Array], level: float) -> str | None:
    """Name the variable that some squared residuals go with most clearly, if any does.

    This is Koenker's test with hat functions, at `level` for all variables together. A variable of
    integers holds labels.
    """
    some = slice(None, None, len(squares) // MOST_ROWS + 1)
    centred = squares[some] - (mean := squares[some].mean())
    n, total = len(centred), centred @ centred
    if n < FEWEST_ROWS or not total > 1e-12 * n * mean**2 or not variables:
        return None
    explained, degrees = np.array([_explained(centred, v[some]) for v in variables.values()]).T
    excess = explained / total - degrees / n
    is_clear = chdtrc(degrees.clip(1), n * explained / total) < level / np.sum(degrees > 0).clip(1)
    best = int(np.argmax(excess * is_clear))
    return list(variables)[best] if is_clear[best] and excess[best] > LEAST_SHARE else None


def _explained(centred: Array, values: Array) -> tuple[float, int]:
    """Return the sum of squares that a variable explains, and its degrees of freedom."""
    if values.dtype.kind == "i":
        counts, totals = np.bincount(values), np.bincount(values, centred)
        return float(totals**2 @ (1 / counts.clip(1))), int(np.count_nonzero(counts)) - 1
    order, basis = values.argsort(), _basis_by_rank(len(values))
    ordered, centred = values.take(order), centred.take(order)
    if not (is_new := ordered[1:] != ordered[:-1]).all():  # Their order must not count.
        tied = np.append(0, is_new.cumsum())
        if tied[-1] < basis.shape[1]:
            return _explained(centred, tied)
        centred = (np.bincount(tied, centred) / np.bincount(tied)).take(tied)
    products = centred @ basis
    return float(products @ products), basis.shape[1] - 1


def _hats(values: Array) -> Hats:
    return Hats.of_labels(values) if values.dtype.kind == "i" else Hats.of_values(values)


def noise_boxes(squares: Array, coordinates: Array, unordered: Array) -> Array:
    """Return each row's box of one noise level, by a search of the squares' logarithms."""
    rows = slice(None, None, len(squares) // MOST_ROWS + 1)
    # Logarithms vary alike at any level; the offset keeps tiny residuals from standing out.
    logs = np.log(squares[rows] + 0.3 * np.median(squares[rows]) + 1e-300)
    table = np.column_stack([np.ones(len(logs)), logs])
    search = Settings(min_size=BOX_ROWS, unordered=unordered)
    return find_partition(table, None, coordinates[:, rows], search)[0].locate(coordinates)


def fit_variance(
    clipped: Callable[[Array], Array], variables: list[Array], variance: Array
) -> Array:
    """Improve each row's `variance`, given a function from that to the `clipped` squares."""
    bases = [_hats(values) for values in variables]
    counts = [hats.sums(1.0) + PRIOR_ROWS for hats in bases]
    for _ in range(MOST_STEPS):
        before = variance
        for hats, count in zip(bases, counts, strict=True):
            means = (hats.sums(clipped(variance)) / CLIPPED_MEAN + PRIOR_ROWS) / count
            variance = variance * np.exp(hats.at(np.log(means)))
        variance = variance.clip(QUIETEST * np.median(variance[:: len(variance) // MOST_ROWS + 1]))
        if np.mean(np.log(variance / before) ** 2) < 0.02**2:
            break
    return variance


def fit_scale(clipped: Callable[[float], Array], variance: float) -> float:
    """Improve one `variance` for all rows, given a function from it to the `clipped` squares."""
    for _ in range(MOST_STEPS):
        ratio = float(clipped(variance).mean()) / CLIPPED_MEAN
        variance *= max(ratio, 0.1)
        if abs(ratio - 1) < 0.02:
            break
    return variance

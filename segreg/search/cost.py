"""The cost that a partition is judged by: its RSS plus a charge for each piece."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from segreg.linalg import moments
from segreg.runtime.jit import Array
from segreg.search import tuning


class Cost(NamedTuple):
    """In units of RSS, on a response scaled to a one-piece RSS of 1 per row."""

    charge: Array
    """The charge for a piece, by its rank."""
    min_size: float
    variance: float
    slack: float
    """Smaller differences are rounding error, and never decide anything."""

    def prices(self, sums: Array, floor: Array | None = None) -> Array:
        """Return RSS plus charge for each moment vector."""
        rss, rank = moments.least_squares(sums, floor)
        return rss + self.charge[rank]

    def coarse(self, amounts: Any) -> Array:
        """Round costs for sorting, so that rounding error does not order equal ones."""
        return np.round(np.divide(amounts, tuning.RESOLUTION * self.slack))

    def scaled(self, factor: float) -> "Cost":
        """Return the same cost with every charge multiplied."""
        return self._replace(
            charge=np.maximum(self.charge * factor, tuning.RESOLUTION * self.slack)
        )


def chance_gain(n: float, rank: int, axes: int, rarity: float = 1.0) -> Array:
    """Return, for ranks 0 to `rank`, a fall in RSS / sigma^2 that chance seldom gives a cut.

    One cut through noise gains a chi-squared amount, and there are about n cuts per axis.
    The quantile grows like 2 log n + rank.
    """
    degrees = np.maximum(np.arange(rank + 1), 1)
    return chdtri(degrees, 1 / (rarity * (tuning.CUTS_PER_ROW * axes * n + tuning.EXTRA_CUTS)))


def make_cost(
    n: float, rank: int, axes: int, variance: float, penalty: float = 1.0, min_size: int = 1
) -> Cost:
    """Charge `penalty * variance * chance_gain` for a piece."""
    slack = tuning.SLACK * moments.CANCELLATION * n
    variance = max(variance, slack)
    return Cost(variance * chance_gain(n, rank, axes), float(min_size), variance, slack).scaled(
        penalty
    )


def default_min_size(rank: int) -> int:
    """Return the fewest rows that a piece may have unless the caller says otherwise."""
    return max(tuning.FEWEST_ROWS, tuning.ROWS_PER_COEFFICIENT * rank)

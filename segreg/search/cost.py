"""The cost that a partition is judged by: its RSS plus a charge for each piece."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from segreg.linalg import moments
from segreg.runtime.jit import Array, inner_kernel, unsigned
from segreg.search import tuning


class Cost(NamedTuple):
    """In units of RSS, on a response scaled to a one-piece RSS of 1 per row."""

    charge: Array
    """The charge for a piece, by its rank."""
    min_size: float
    variance: float
    slack: float
    """Smaller differences are rounding error, and never decide anything."""
    ample: float
    """A piece of n rows, if that is fewer, also pays `surcharge * (ample / n - 1)`."""
    surcharge: float

    def prices(self, sums: Array, floor: Array | None = None) -> Array:
        """Return RSS plus charge for each moment vector."""
        rss, rank = moments.least_squares(sums, floor)
        return rss + self.charge[rank] + self.surcharges(sums[:, -1])

    def surcharges(self, nobs: Array) -> Array:
        """Return what pieces of these sizes pay for being small."""
        return self.surcharge * np.maximum(self.ample / np.maximum(nobs, 1) - 1, 0)

    def coarse(self, amounts: Any) -> Array:
        """Round costs for sorting, so that rounding error does not order equal ones."""
        return np.round(np.divide(amounts, tuning.RESOLUTION * self.slack))

    def scaled(self, factor: float) -> "Cost":
        """Return the same cost with every charge multiplied."""
        return self._replace(
            charge=np.maximum(self.charge * factor, tuning.RESOLUTION * self.slack)
        )


@inner_kernel
def charge_for(cost: Cost, rank: float, nobs: float) -> float:
    """Return one piece's charge and surcharge."""
    charge = cost.charge[unsigned(rank)]  # type: ignore[arg-type]
    return charge + cost.surcharge * (cost.ample / nobs - 1) if 0 < nobs < cost.ample else charge


def chance_gain(n: float, rank: int, axes: int, rarity: float = 1.0) -> Array:
    """Return, for ranks 0 to `rank`, a fall in RSS / sigma^2 that chance seldom gives a cut.

    One cut through noise gains a chi-squared amount, and there are about n cuts per axis.
    The quantile grows like 2 log n + rank.
    """
    degrees = np.maximum(np.arange(rank + 1), 1)
    return chdtri(degrees, 1 / (rarity * (tuning.CUTS_PER_ROW * axes * n + tuning.EXTRA_CUTS)))


def make_cost(
    n: float,
    rank: int,
    axes: int,
    variance: float,
    penalty: float = 1.0,
    min_size: int = 1,
    ample: int = 0,
) -> Cost:
    """Charge `penalty * variance * chance_gain` for a piece, and more if under `ample` rows."""
    slack = tuning.SLACK * moments.CANCELLATION * n
    variance = max(variance, slack)
    charge = variance * chance_gain(n, rank, axes)
    # A penalty under 1 asks for more pieces, not for tiny ones.
    surcharge = float(tuning.SURCHARGE * max(penalty, 1) * charge[-1])
    sizes = float(min_size), variance, slack, float(max(ample, min_size))
    return Cost(charge, *sizes, surcharge * (ample > min_size)).scaled(penalty)


def ample_size(rank: int) -> int:
    """Return the rows under which a piece needs strong evidence, unless `min_size` is given."""
    return max(tuning.FEWEST_ROWS, tuning.ROWS_PER_COEFFICIENT * rank)

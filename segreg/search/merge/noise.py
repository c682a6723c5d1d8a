"""A first estimate of the noise level, before any partition is known."""

from itertools import combinations

import numpy as np
from scipy.special import chdtr, chdtri

from segreg.runtime.jit import Array
from segreg.search.merge.cells import Cells, fit_cells, trace_curve
from segreg.search.tuning import CELL_DEGREES, NOISY_CELLS, TRIMMED


def _smallest(cells: Cells) -> tuple[Array, Array]:
    """Return the RSS and degrees of freedom of the smallest cells that have enough of those."""
    degrees = cells.rows - cells.rank
    enough = degrees >= CELL_DEGREES
    smallest = enough.copy()
    smallest[cells.parent[enough & (cells.parent >= 0)]] = False
    if not len(degrees):
        return np.zeros(1), np.ones(1)
    smallest[-1] |= not smallest.any()
    return cells.rss[smallest], np.maximum(degrees[smallest], 1)


def robust_variance(cells: Cells) -> float:
    """Estimate sigma^2 without the cells that straddle an edge.

    Start from a median, leave out the cells too noisy for it, and correct for that trimming.
    """
    rss, degrees = _smallest(cells)
    distinct, which = np.unique(degrees, return_inverse=True)
    variance = float(np.median(rss / chdtri(distinct, 0.5)[which]))
    ceiling = chdtri(distinct, TRIMMED)
    trimmed_mean = distinct * chdtr(distinct + 2, ceiling) / (1 - TRIMMED)
    ceiling, trimmed_mean = ceiling[which], trimmed_mean[which]
    for _ in range(2):
        clean = rss <= variance * ceiling
        variance = float(rss[clean].sum() / trimmed_mean[clean].sum())
    return variance


def high_variance(cells: Cells) -> float:
    """Estimate sigma^2 from the noisier cells. For even noise it is the same as from any."""
    rss, degrees = _smallest(cells)
    distinct, which = np.unique(degrees, return_inverse=True)
    return float(np.quantile(rss / chdtri(distinct, 1 - NOISY_CELLS)[which], NOISY_CELLS))


def variance_in_pairs(z: Array, ranks: Array, sizes: list[int]) -> float:
    """Return the least estimate from any two axes. With more, most cells can straddle an edge."""
    found = []
    for axes in map(list, combinations(range(len(sizes)), 2)):
        curve = trace_curve(ranks[axes], [sizes[axis] for axis in axes])
        found.append(robust_variance(fit_cells(z.take(curve.order, axis=0), curve)))
    return min(found)

"""A first estimate of the noise level, before any partition is known."""

import numpy as np
from scipy.special import chdtr, chdtri

from segreg.runtime.jit import Array
from segreg.search.merge.cells import Cells
from segreg.search.tuning import CELL_DEGREES, TRIMMED


def _smallest(cells: Cells, least_degrees: int) -> tuple[Array, Array]:
    """Return the RSS and degrees of freedom of the smallest cells that have enough of those."""
    degrees = cells.rows - cells.rank
    enough = degrees >= least_degrees
    smallest = enough.copy()
    smallest[cells.parent[enough & (cells.parent >= 0)]] = False
    if not len(degrees):
        return np.zeros(1), np.ones(1)
    smallest[-1] |= not smallest.any()
    return cells.rss[smallest], np.maximum(degrees[smallest], 1)


def pooled_variance(cells: Cells, least_degrees: int) -> float:
    """Estimate sigma^2 from above: cells that straddle an edge inflate it."""
    rss, degrees = _smallest(cells, least_degrees)
    return float(rss.sum() / degrees.sum())


def robust_variance(cells: Cells) -> float:
    """Estimate sigma^2 without the cells that straddle an edge.

    Start from a median, leave out the cells too noisy for it, and correct for that trimming.
    """
    rss, degrees = _smallest(cells, CELL_DEGREES)
    distinct, which = np.unique(degrees, return_inverse=True)
    variance = float(np.median(rss / chdtri(distinct, 0.5)[which]))
    ceiling = chdtri(distinct, TRIMMED)
    trimmed_mean = distinct * chdtr(distinct + 2, ceiling) / (1 - TRIMMED)
    ceiling, trimmed_mean = ceiling[which], trimmed_mean[which]
    for _ in range(2):
        clean = rss <= variance * ceiling
        variance = float(rss[clean].sum() / trimmed_mean[clean].sum())
    return variance

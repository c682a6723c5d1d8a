"""A first estimate of the noise level, before any partition is known."""

import numpy as np
from scipy.special import chdtr, chdtri

from segreg.engine.cells import Cells

MIN_DEGREES = 3
TRIMMED = 0.05


def small_cell_variance(cells: Cells) -> float:
    """Estimate sigma^2 from the smallest cells that have a few degrees of freedom.

    Cells that straddle an edge inflate a plain pooled variance. So start from a median,
    leave out the cells that are too noisy for it, and correct for that trimming.
    """
    degrees = cells.rows - cells.rank
    enough = degrees >= MIN_DEGREES
    smallest = enough.copy()
    smallest[cells.parent[enough & (cells.parent >= 0)]] = False
    if not smallest.any():
        return float(cells.rss[-1] / max(degrees[-1], 1)) if len(degrees) else 0.0
    rss = cells.rss[smallest]
    distinct, which = np.unique(degrees[smallest], return_inverse=True)
    variance = float(np.median(rss / chdtri(distinct, 0.5)[which]))
    ceiling = chdtri(distinct, TRIMMED)
    trimmed_mean = distinct * chdtr(distinct + 2, ceiling) / (1 - TRIMMED)
    ceiling, trimmed_mean = ceiling[which], trimmed_mean[which]
    for _ in range(5):
        clean = rss <= variance * ceiling
        variance = float(rss[clean].sum() / trimmed_mean[clean].sum())
    return variance

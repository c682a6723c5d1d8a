"""Noise whose level changes across the space, which pays for false pieces where it is high."""

import numpy as np
from scipy.special import chdtrc

from segreg.linalg import moments
from segreg.linalg.variance import shrink_variance
from segreg.runtime.jit import Array
from segreg.search import tuning
from segreg.search.refine.rows import Rows
from segreg.search.refine.tiling import Tiling


def is_uneven(tiling: Tiling) -> bool:
    """Tell whether the pieces differ clearly, and by much, in their noise (Bartlett's test)."""
    rss, rank = tiling.fits()
    degrees = tiling.nobs - rank
    rss, degrees = rss[(rss > 0) & (degrees > 0)], degrees[(rss > 0) & (degrees > 0)]
    if len(rss) < 2:
        return False
    ratio = rss / degrees / (rss.sum() / degrees.sum())
    pvalue = chdtrc(len(rss) - 1, max(-degrees @ np.log(ratio), 0))
    return bool(pvalue < tuning.UNEVEN_PVALUE and ratio.max() > tuning.UNEVEN_RATIO)


def squared_residuals(rows: Rows, tiling: Tiling, labels: Array) -> Array:
    """Return them by row, each scaled up for what its piece's fit has taken."""
    gram = moments.unpack(tiling.moments)
    coefficients = (np.linalg.pinv(gram[:, :-1, :-1], 1e-10, True) @ gram[:, :-1, -1:])[..., 0]
    residuals = rows.z[:, -1] - np.einsum("ij,ij->i", rows.z[:, :-1], coefficients[labels])
    return residuals**2 * (tiling.nobs / np.maximum(tiling.nobs - tiling.fits()[1], 1))[labels]


def noise_levels(squares: Array, boxes: Array, pieces: Array) -> Array:
    """Return each row's variance against the mean, given its box of one noise level and its piece.

    Where a box overshoots into a noisier piece, that piece's rows keep their own level.
    """
    squares = squares / squares.mean()
    by_box = (np.bincount(boxes, squares) / np.bincount(boxes))[boxes]
    cells = boxes.astype(np.int64) * (pieces.max() + 1) + pieces
    rss, rows = np.bincount(cells, squares)[cells], np.bincount(cells)[cells]
    by_cell = shrink_variance(rss, rows, by_box, tuning.NOISE_PRIOR)
    return np.maximum(np.where(by_cell > 2 * by_box, by_cell, by_box), tuning.QUIETEST)

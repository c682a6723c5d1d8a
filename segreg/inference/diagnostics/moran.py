"""Tests of whether nearby residuals resemble each other."""

import numpy as np
from scipy.special import ndtr

from segreg.runtime.jit import Array

NEIGHBOURS = 8


def most_rows(axes: int) -> int:
    """Return how many rows a neighbour search can afford; it slows steeply with the axes."""
    if axes <= 3:
        return 50_000
    return 20_000 if axes <= 6 else 4_000


def compact_sample(coordinates: Array, size: int) -> Array:
    """Choose about `size` rows in a few slabs; a scattered sample would lose its neighbours."""
    n = coordinates.shape[1]
    if n <= size:
        return np.arange(n)
    ordered = np.sort(coordinates[:, :: n // 20_000 + 1], axis=1)
    axis = int((np.diff(ordered, axis=1) > 0).sum(axis=1).argmax())
    centres = (np.arange(5)[:, None] + 0.5 + np.array([-0.5, 0.5]) * size / n) / 5
    inside = np.zeros(n, bool)
    for low, high in ordered[axis, (centres * (ordered.shape[1] - 1)).astype(int)]:
        inside |= (low <= coordinates[axis]) & (coordinates[axis] <= high)
    rows = np.flatnonzero(inside)
    return rows[:: len(rows) // (2 * size) + 1]


def nearest_neighbours(coordinates: Array, scale: Array) -> Array:
    """Return each row's nearest others, with each coordinate in units of `scale`."""
    from scipy.spatial import KDTree  # Slow to import.

    n = coordinates.shape[1]
    points = (coordinates.T - coordinates[:, 0]) / np.where(scale > 0, scale, 1.0)
    # Jitter spreads ties at random, where the tree would pick the same few rows for all.
    points += 1e-9 * np.random.default_rng(0).random(points.shape)
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    found = np.empty((n, min(NEIGHBOURS, n - 1)), np.intp)
    found[tree.indices] = tree.query(points[tree.indices], found.shape[1] + 1)[1][:, 1:]
    return found


def morans_i(residuals: Array, neighbours: Array) -> tuple[float, float]:
    """Return Moran's I with row-standardised weights, and its one-sided normal p-value."""
    (n, k), centred = neighbours.shape, residuals - residuals.mean()
    statistic = float(centred @ centred[neighbours].mean(axis=1) / (centred @ centred))
    rows = np.arange(n)[:, None]
    mutual = sum((neighbours[:, j][neighbours] == rows).sum() for j in range(k))
    s1 = (n * k + mutual) / k**2
    s2 = ((1 + np.bincount(neighbours.ravel(), minlength=n) / k) ** 2).sum()
    variance = (n * s1 - s2 + 3 * n) / ((n**2 - 1) * n) - 1 / (n - 1) ** 2
    if variance <= 1e-12 / n:
        return statistic, np.nan
    return statistic, float(ndtr(-(statistic + 1 / (n - 1)) / np.sqrt(variance)))


def spatial_dependence(residuals: Array, coordinates: Array, scale: Array) -> tuple[float, float]:
    """Return Moran's I over nearest neighbours and its p-value, on a sample if rows are many."""
    rows = compact_sample(coordinates, most_rows(len(coordinates)))
    if len(rows) < 4 or np.ptp(residuals[rows]) == 0:
        return np.nan, np.nan
    return morans_i(residuals[rows], nearest_neighbours(coordinates[:, rows], scale))

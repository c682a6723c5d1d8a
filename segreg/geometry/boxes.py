"""How boxes lie to each other. `lower` and `upper` are their corners, pieces by axes."""

import numpy as np

from segreg.runtime.jit import Array


def neighbours(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """List the pairs that share part of a face, as (piece below, piece above, axis)."""
    found = []
    for axis in range(lower.shape[1]):
        below, above = np.nonzero(upper[:, None, axis] == lower[:, axis])
        overlap = (lower[below] < upper[above]) & (lower[above] < upper[below])
        touch = overlap.sum(axis=1) == lower.shape[1] - 1
        found.append([below[touch], above[touch], np.full(touch.sum(), axis)])
    below, above, axes = np.concatenate(found, axis=1)
    return below, above, axes


def flush(lower: Array, upper: Array, below: Array | int, above: Array | int) -> Array:
    """Tell for each pair of neighbours whether its union is a box."""
    same = (lower[below] == lower[above]) & (upper[below] == upper[above])
    return same.sum(axis=-1) == lower.shape[1] - 1


def overlapping(lower: Array, upper: Array, low: Array, high: Array) -> Array:
    """Tell which pieces reach into the box from `low` to `high`."""
    return np.all((lower < high) & (low < upper), axis=1)


def enclosure(lower: Array, upper: Array, pieces: Array, most: int) -> Array | None:
    """Return the fewest pieces that include `pieces` and make up a box, unless over `most`."""
    while len(pieces) <= most:
        box = lower[pieces].min(axis=0), upper[pieces].max(axis=0)
        pieces, before = np.flatnonzero(overlapping(lower, upper, *box)), len(pieces)
        if len(pieces) == before:
            return pieces
    return None


def fused(lower: Array, upper: Array, pieces: Array) -> tuple[Array, Array]:
    """Return new corners, with the first of `pieces` grown over the others, which are flat."""
    low, high, lower, upper = lower[pieces].min(0), upper[pieces].max(0), lower.copy(), upper.copy()
    upper[pieces] = lower[pieces]
    lower[pieces[0]], upper[pieces[0]] = low, high
    return lower, upper


def with_cut(
    lower: Array, upper: Array, piece: int, axis: int, position: int
) -> tuple[Array, Array]:
    """Return new corners, with the upper part of a piece as a new and last one."""
    lower, upper = (np.vstack([corner, corner[piece]]) for corner in (lower, upper))
    upper[piece, axis] = lower[-1, axis] = position
    return lower, upper

"""How boxes lie to each other. `lower` and `upper` are their corners, pieces by axes."""

import numpy as np

from segreg.runtime.jit import Array
from segreg.runtime.workers import blocks

PAIRS_AT_ONCE = 200_000


def neighbours(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """List the pairs that share part of a face, as (below, above, axis); corners are in ranks."""
    # Each face is one number, so that one search pairs them on all axes.
    pieces, axes = lower.shape
    starts, ends = (
        (corner + np.arange(axes) * (upper.max() + 1)).T.ravel() for corner in (lower, upper)
    )
    order = starts.argsort(kind="stable")
    first, end = (starts[order].searchsorted(ends, side) for side in ("left", "right"))
    faces = np.arange(len(ends)).repeat(end - first)
    above = order[np.arange(len(faces)) + (end - (end - first).cumsum())[faces]] % pieces
    axis, below = np.divmod(faces, pieces)
    overlap = (lower.take(below, 0) < upper.take(above, 0)) & (
        lower.take(above, 0) < upper.take(below, 0)
    )
    touch = overlap.sum(axis=1) == axes - 1
    return below[touch], above[touch], axis[touch]


def solid(lower: Array, upper: Array) -> Array:
    """Tell which boxes are not flat."""
    return np.all(lower < upper, axis=1)


def identity(lower: Array, upper: Array) -> bytes:
    """Identify the solid boxes, in whatever order they stand."""
    order = np.lexsort(lower.T)
    return np.concatenate([lower, upper], axis=1)[order[solid(lower, upper)[order]]].tobytes()


def flush(lower: Array, upper: Array, below: Array | int, above: Array | int) -> Array:
    """Tell for each pair of neighbours whether its union is a box."""
    same = (lower[below] == lower[above]) & (upper[below] == upper[above])
    return same.sum(axis=-1) == lower.shape[1] - 1


def overlapping(lower: Array, upper: Array, low: Array, high: Array) -> Array:
    """Tell which pieces reach into the box from `low` to `high`, or into each of a stack."""
    return np.all((lower < high) & (low < upper), axis=-1)


def enclosures(lower: Array, upper: Array, groups: Array, most: int) -> list[Array | None]:
    """Return for each line of `groups` the fewest pieces that include it and make up a box.

    That is None if they are over `most`.
    """
    found: list[Array | None] = [None] * len(groups)
    for part in blocks(len(groups), PAIRS_AT_ONCE // len(lower) + 1):
        numbers = np.arange(part.start, part.stop)
        low, high = lower[groups[part]].min(axis=1), upper[groups[part]].max(axis=1)
        while len(numbers):
            inside = np.ones((len(numbers), len(lower)), bool)
            for starts, ends, first, last in zip(lower.T, upper.T, low.T, high.T, strict=True):
                inside &= (starts < last[:, None]) & (first[:, None] < ends)
            group, pieces = np.divmod(np.flatnonzero(inside), len(lower))
            start = group.searchsorted(np.arange(len(numbers) + 1))
            least = np.minimum.reduceat(lower[pieces], start[:-1])
            greatest = np.maximum.reduceat(upper[pieces], start[:-1])
            is_few = np.diff(start) <= most
            has_grown = ((least < low) | (greatest > high)).any(axis=1)
            for k in np.flatnonzero(is_few & ~has_grown).tolist():
                found[numbers[k]] = pieces[start[k] : start[k + 1]]
            numbers, low, high = (a[is_few & has_grown] for a in (numbers, least, greatest))
    return found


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

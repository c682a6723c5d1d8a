"""How boxes lie to each other. `lower` and `upper` are their corners, pieces by axes."""

import numpy as np

from segreg.runtime.jit import Array, as_argument, kernel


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


def flush(lower: Array, upper: Array, below: Array | int, above: Array | int) -> Array:
    """Tell for each pair of neighbours whether its union is a box."""
    same = (lower[below] == lower[above]) & (upper[below] == upper[above])
    return same.sum(axis=-1) == lower.shape[1] - 1


def overlapping(lower: Array, upper: Array, low: Array, high: Array) -> Array:
    """Tell which pieces reach into the box from `low` to `high`."""
    return np.all((lower < high) & (low < upper), axis=1)


def enclosure(lower: Array, upper: Array, pieces: Array, most: int) -> Array | None:
    """Return the fewest pieces that include `pieces` and make up a box, unless over `most`."""
    found, box = np.empty(len(lower), np.intp), np.empty((2, lower.shape[1]), np.intp)
    found[: len(pieces)] = pieces
    size = _enclose(as_argument(lower), as_argument(upper), len(pieces), most, box, found)
    return found[:size].copy() if size <= most else None


@kernel
def _enclose(lower: Array, upper: Array, size: int, most: int, box: Array, found: Array) -> int:
    """Grow `found[:size]` for `enclosure`, and return its new size. `box` is scratch."""
    before = 0
    while before < size <= most:
        for k in range(size):
            for axis in range(lower.shape[1]):
                if k == 0 or lower[found[k], axis] < box[0, axis]:
                    box[0, axis] = lower[found[k], axis]
                if k == 0 or upper[found[k], axis] > box[1, axis]:
                    box[1, axis] = upper[found[k], axis]
        before, size = size, 0
        for piece in range(len(lower)):
            inside = True
            for axis in range(lower.shape[1]):
                inside &= (lower[piece, axis] < box[1, axis]) & (box[0, axis] < upper[piece, axis])
            found[size] = piece
            size += inside
    return size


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

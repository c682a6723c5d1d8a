"""Remove the pieces of a partition that hold too few of another set of rows."""

import numpy as np

from segreg.engine.jit import Array
from segreg.engine.partition import Partition
from segreg.engine.ranks import dense_ranks, ranks_of


def absorb_small(partition: Partition, search: Array, estimate: Array, needed: int) -> Partition:
    """Give pieces with under `needed` rows to estimate on to their neighbours.

    `search` and `estimate` are the coordinates of the rows that chose the partition, and of the
    others. No response is looked at, so the partition stays independent of the latter's.
    """
    lower, upper = (corner.copy() for corner in partition.bounds)
    counts = np.bincount(partition.locate(estimate), minlength=len(lower))
    if counts.min() >= needed:
        return partition
    while len(lower) > 1 and counts.min() < needed:
        lower, upper, changed, stays = _absorb(lower, upper, counts, int(counts.argmin()))
        for piece in np.flatnonzero(changed & stays):
            inside = (lower[piece, :, None] <= estimate) & (estimate < upper[piece, :, None])
            counts[piece] = inside.all(axis=0).sum()
        lower, upper, counts = lower[stays], upper[stays], counts[stays]
    values = dense_ranks(search)[1]
    return Partition.from_boxes(ranks_of(values, lower), ranks_of(values, upper)).in_units(values)


def _absorb(
    lower: Array, upper: Array, counts: Array, piece: int
) -> tuple[Array, Array, Array, Array]:
    """Remove a piece in the way that disturbs the fewest rows of others.

    Returns the new corners, which pieces changed, and which remain.
    """
    options = []
    for axis in range(lower.shape[1]):
        for near, far in ((lower, upper), (upper, lower)):
            position, target = near[piece, axis], far[piece, axis]
            wall = _wall(lower, upper, piece, axis, position)
            shrinks = wall & (near[:, axis] == position)
            blocked = far[shrinks, axis] < target if near is lower else far[shrinks, axis] > target
            if np.isfinite(position) and not blocked.any():
                moved_lower, moved_upper = lower.copy(), upper.copy()
                for corner in (moved_lower, moved_upper):
                    corner[wall & (corner[:, axis] == position), axis] = target
                harm = counts[shrinks].sum(), counts[wall].sum()
                options.append((harm, moved_lower, moved_upper, wall))
    if options:
        _, lower, upper, wall = min(options, key=lambda option: option[0])
        return lower, upper, wall, np.all(lower < upper, axis=1)
    # Thinner pieces block every wall, so join all that its nearest neighbour entangles.
    joined = np.arange(len(lower)) == piece
    axis = int(np.isfinite(np.r_[lower[piece], upper[piece]]).argmax()) % lower.shape[1]
    face = lower[piece, axis] if np.isfinite(lower[piece, axis]) else upper[piece, axis]
    wanted = _wall(lower, upper, piece, axis, face)
    while (wanted != joined).any():
        joined = wanted
        low, high = lower[joined].min(axis=0), upper[joined].max(axis=0)
        wanted = ((lower < high) & (low < upper)).all(axis=1)
    lower[piece], upper[piece] = low, high
    return lower, upper, joined, ~joined | (np.arange(len(lower)) == piece)


def _wall(lower: Array, upper: Array, piece: int, axis: int, position: float) -> Array:
    """Tell which pieces must move with a face."""
    on_plane = np.flatnonzero((lower[:, axis] == position) | (upper[:, axis] == position))
    low, high = (np.delete(corner[on_plane], axis, axis=1) for corner in (lower, upper))
    overlap = np.all((low[:, None] < high) & (low < high[:, None]), axis=2)
    reached = on_plane == piece
    while ((further := overlap[reached].any(axis=0)) != reached).any():
        reached = further
    return np.isin(np.arange(len(lower)), on_plane[reached])

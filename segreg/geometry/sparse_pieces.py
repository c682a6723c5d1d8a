"""Remove the pieces of a partition that hold too few of another set of rows."""

import numpy as np

from segreg.geometry.boxes import enclosures, fused
from segreg.geometry.partition import Partition
from segreg.geometry.ranks import dense_ranks, on_lines, ranks_of
from segreg.geometry.walls import moved, wall_at
from segreg.runtime.jit import Array


def remove_sparse(partition: Partition, search: Array, estimate: Array, needed: int) -> Partition:
    """Give pieces with under `needed` rows to estimate on to their neighbours.

    `search` and `estimate` are the coordinates, axes by rows, of the rows that chose the partition
    and of the others. No response is looked at, so the partition stays independent of the latter's.
    """
    counts = np.bincount(partition.locate(estimate), minlength=partition.n_pieces)
    if counts.min() >= needed:
        return partition
    faces = [np.unique(both) for both in np.vstack(partition.bounds).T]
    lower, upper = partition.in_ranks(faces)
    cells = np.column_stack(
        [np.searchsorted(f, values, "right") - 1 for f, values in zip(faces, estimate, strict=True)]
    )
    regimes = partition.regimes
    while len(lower) > 1 and counts.min() < needed:
        lower, upper, changed = remove_piece(lower, upper, counts, int(counts.argmin()))
        stays = np.all(lower < upper, axis=1)
        for piece in changed[stays[changed]]:
            counts[piece] = ((lower[piece] <= cells) & (cells < upper[piece])).all(axis=1).sum()
        lower, upper, counts = lower[stays], upper[stays], counts[stays]
        regimes = regimes[stays]
    values = dense_ranks(search)[1]
    lower, upper = (ranks_of(values, on_lines(faces, corner)) for corner in (lower, upper))
    return Partition.from_boxes(lower, upper, regimes).in_units(values)


def remove_piece(
    lower: Array, upper: Array, counts: Array, piece: int
) -> tuple[Array, Array, Array]:
    """Flatten a piece in the way that disturbs the fewest rows of others.

    Returns the new corners, and the pieces that changed.
    """
    walls, options = [], []
    for axis, side in np.ndindex(lower.shape[1], 2):
        wall = wall_at(lower, upper, piece, axis, side)
        near, far = (upper, lower) if side else (lower, upper)
        if len(wall.pieces) > 1:
            walls.append(wall)
        if wall.lowest <= far[piece, axis] <= wall.highest:
            shrinking = wall.pieces[near[wall.pieces, axis] == wall.position]
            harm = counts[shrinking].sum(), counts[wall.pieces].sum()
            options.append((harm, wall, int(far[piece, axis])))
    if options:
        _, wall, target = min(options, key=lambda option: option[0])
        return *moved(lower, upper, wall, target), wall.pieces
    # Thinner pieces block every wall, so join all that one of them entangles.
    first = min(walls, key=lambda wall: wall.position != lower[piece, wall.axis])
    (joined,) = enclosures(lower, upper, first.pieces[None], len(lower))
    assert joined is not None
    return *fused(lower, upper, np.r_[piece, joined[joined != piece]]), joined

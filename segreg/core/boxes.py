"""How boxes lie to each other, and the walls between them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from segreg.core.jit import Array, kernel
from segreg.core.ranks import owners, ranges
from segreg.core.workers import blocks

PAIRS_AT_ONCE = 200_000


def neighbours(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """List the pairs that share part of a face, as (below, above, axis); corners are in ranks."""
    # Each face is one number, so that one search pairs them on all axes.
    pieces, axes = lower.shape
    shifts = np.arange(axes)[:, None] << 32
    starts, ends = (lower.T + shifts).ravel(), (upper.T + shifts).ravel()
    order = starts.argsort(kind="stable")
    starts = starts[order]
    first = starts.searchsorted(ends)
    counts = starts.searchsorted(ends, "right") - first
    (axis, below), above = divmod(owners(counts), pieces), order[ranges(first, counts)] % pieces
    low = np.maximum(lower.take(below, 0), lower.take(above, 0))
    overlaps = low < np.minimum(upper.take(below, 0), upper.take(above, 0))
    touch = np.add.reduce(overlaps, axis=1) == axes - 1
    return below[touch], above[touch], axis[touch]


def solid(lower: Array, upper: Array) -> Array:
    """Tell which boxes are not flat."""
    return np.logical_and.reduce(lower < upper, axis=1)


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
    corners = lower.T.copy(), upper.T.copy()
    for part in blocks(len(groups), PAIRS_AT_ONCE // len(lower) + 1):
        numbers = np.arange(part.start, part.stop)
        low, high = lower[groups[part]].min(axis=1), upper[groups[part]].max(axis=1)
        while len(numbers):
            inside = np.ones((len(numbers), len(lower)), bool)
            for starts, ends, first, last in zip(*corners, low.T, high.T, strict=True):
                inside &= (starts < last[:, None]) & (first[:, None] < ends)
            group, pieces = np.divmod(np.flatnonzero(inside), len(lower))
            start = group.searchsorted(np.arange(len(numbers) + 1))
            least = np.minimum.reduceat(lower[pieces], start[:-1])
            greatest = np.maximum.reduceat(upper[pieces], start[:-1])
            is_few = start[1:] - start[:-1] <= most
            has_grown = ((least < low) | (greatest > high)).any(axis=1)
            for k in np.flatnonzero(is_few & ~has_grown).tolist():
                found[numbers[k]] = pieces[start[k] : start[k + 1]]
            going = is_few & has_grown
            numbers, low, high = numbers[going], least[going], greatest[going]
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


class Wall(NamedTuple):
    """The faces of several pieces at one position on an axis, which must move together.

    A wall that reaches `lowest` or `highest` flattens a piece, which removes it.
    """

    axis: int
    position: int
    pieces: Array
    lowest: int
    highest: int


def wall_at(
    lower: Array, upper: Array, piece: int, axis: int, side: int, touching: bool = False
) -> Wall:
    """Return the wall at a face (side 0 is the lower), given corners as for `find_wall`."""
    position, pieces = int((upper if side else lower)[piece, axis]), np.empty(len(lower), np.intp)
    size, *ends = find_wall(lower, upper, int(piece), int(axis), position, int(touching), pieces)
    return Wall(int(axis), position, pieces[:size], *ends)


def wall_of(lower: Array, upper: Array, pieces: Array, axis: int, position: int) -> Wall:
    """Take any pieces with a face at one position for a single wall."""
    below = upper[pieces, axis] == position
    ends = lower[pieces[below], axis].max(), upper[pieces[~below], axis].min()
    return Wall(axis, position, pieces, *map(int, ends))


def walls_on(lower: Array, upper: Array, axis: int) -> Iterator[Wall]:
    """Yield each inner wall across an axis once, in order of position."""
    seen = lower[:, axis] == lower[:, axis].min()
    for piece in np.lexsort([*lower.T, lower[:, axis]]).tolist():
        if not seen[piece]:
            wall = wall_at(lower, upper, piece, axis, 0)
            seen[wall.pieces[lower[wall.pieces, axis] == wall.position]] = True
            yield wall


def moved(lower: Array, upper: Array, wall: Wall, target: int) -> tuple[Array, Array]:
    """Return new corners, with a wall at `target`."""
    lower, upper = lower.copy(), upper.copy()
    for corner in (lower, upper):
        corner[wall.pieces[corner[wall.pieces, wall.axis] == wall.position], wall.axis] = target
    return lower, upper


@kernel
def find_wall(
    lower: Array, upper: Array, piece: int, axis: int, position: int, touching: int, wall: Array
) -> tuple[int, int, int]:
    """List in `wall` the pieces that move with a face. Return their number and its range.

    `lower` and `upper` are the corners in ranks, pieces by axes, and `wall` has a slot for each
    piece. With `touching` 1, pieces that meet only at an edge count too, so lines stay straight.
    """
    wall[0], size, done = piece, 1, 0
    lowest, highest = -1, 1 << 40
    while done < size:
        current = wall[done]
        done += 1
        if upper[current, axis] == position:
            lowest = lower[current, axis] if lower[current, axis] > lowest else lowest
            facing = lower
        else:
            highest = upper[current, axis] if upper[current, axis] < highest else highest
            facing = upper
        for other in range(len(lower)):
            if facing[other, axis] != position:
                continue
            joins = True
            for a in range(lower.shape[1]):
                joins &= lower[other, a] < upper[other, a]
                if a != axis:
                    joins &= lower[other, a] < upper[current, a] + touching
                    joins &= lower[current, a] < upper[other, a] + touching
            for known in range(size):
                joins &= wall[known] != other
            if joins:
                wall[size] = other
                size += 1
    if size == 1:  # A face of the region itself.
        return size, position, position
    return size, lowest, highest


def across_seams(lower: Array, upper: Array, cyclic: Array) -> tuple[Array, Array, Array]:
    """List as `neighbours` does the pairs that touch where a `cyclic` axis ends and begins."""
    found = [np.empty((3, 0), np.intp)]
    for axis in np.flatnonzero(cyclic).tolist():
        turn = np.arange(lower.shape[1]) == axis
        turn = turn * upper[:, axis].max()
        pairs = np.array(neighbours(np.r_[lower, lower + turn], np.r_[upper, upper + turn]))
        pairs[1] -= len(lower)
        found.append(pairs[:, (pairs[0] < len(lower)) & (pairs[1] >= 0) & (pairs[0] != pairs[1])])
    below, above, axes = np.hstack(found)
    return below, above, axes


def turned(lower: Array, upper: Array, axis: int, rank: int) -> tuple[Array, Array, Array]:
    """Let a cyclic axis begin at a `rank`. Return the new corners, and the box that each was.

    A box that reaches across that rank, but not all the way round, becomes two.
    """
    size, low, high = upper[:, axis].max(), lower[:, axis], upper[:, axis]
    split = np.flatnonzero((low < rank) & (rank < high) & (high - low < size))
    source = np.r_[: len(lower), split]
    lower, upper = lower[source], upper[source]
    upper[split, axis] = lower[len(low) :, axis] = rank
    lengths = upper[:, axis] - lower[:, axis]
    lower[:, axis] = (lower[:, axis] - rank) % size * (lengths < size)
    upper[:, axis] = lower[:, axis] + lengths
    return lower, upper, source

"""Walls: a position on an axis, and the pieces that must move with it for all to stay boxes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from segreg.runtime.jit import Array, kernel


class Wall(NamedTuple):
    """A wall that reaches `lowest` or `highest` flattens a piece, which removes it."""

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

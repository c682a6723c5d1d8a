"""The exact change in r'Qr for every position of a new cut, or of a wall, from running sums.

Working rows can miss what these see: under a field, the evidence for a jump in level lies across
the edge, and a shared trend takes up most of a step.
"""

from typing import NamedTuple

import numpy as np

from segreg.estimate.boxes.fit import BoxFit
from segreg.geometry.walls import Wall
from segreg.linalg import moments
from segreg.runtime.jit import Array

SCAN_NUMBERS = 100_000  # In all the positions' moments; beyond it, positions are skipped,
SCAN_NUMBERS_PER_ROW = 16  # but never for a level alone, whose evidence can be in one row.


class Split(NamedTuple):
    """A cut through one piece, and the fall in r'Qr if only that piece were refitted."""

    gain: float
    axis: int
    position: int


NO_SPLIT = Split(-1.0, 0, 0)


def best_split(fit: BoxFit, piece: int, min_size: int) -> Split:
    """Scan a piece along each axis."""
    best, terms = NO_SPLIT, fit.problem.own
    if fit.nobs[piece] < 2 * min_size:
        return best
    inside = fit.rows.within(fit.lower[piece], fit.upper[piece])
    most = max(SCAN_NUMBERS, SCAN_NUMBERS_PER_ROW * len(inside)) // (3 * terms + 1) ** 2 + 2
    ranks, x = fit.rows.ranks.take(inside, axis=0), fit.own_columns(inside)
    # The columns are X, room for `running`, QX and Qr.
    table = np.column_stack([x, x, x, fit.solution.scores[inside]])
    has_products = False
    for axis in range(fit.lower.shape[1]):
        order = np.argsort(ranks[:, axis])
        rows, steps = inside.take(order), ranks[:, axis].take(order)
        ends = 1 + np.flatnonzero(steps[1:] != steps[:-1])
        ends = ends[(ends >= min_size) & (ends <= len(rows) - min_size)]
        if not len(ends):
            continue
        ends, ordered = ends[:: len(ends) // most + 1], x.take(order, axis=0)
        running = fit.running(rows, ordered, steps)
        if not has_products:
            backward = fit.running(rows[::-1], ordered[::-1], steps[::-1])
            table[order, 2 * terms : -1], has_products = running + backward[::-1], True
        z = table.take(order, axis=0)
        z[:, terms : 2 * terms] = running
        gains = _gains(z, ends)
        at = int(gains.argmax())
        if gains[at] > best.gain:
            position = (steps[ends[at] - 1] + 1 + steps[ends[at]]) // 2
            best = Split(float(gains[at]), axis, int(position))
    return best


def _gains(z: Array, ends: Array) -> Array:
    """Return the gain from giving the rows before each end their own coefficients.

    With W those rows' part of X, the columns of `z` are X, what sums to W'QW, QX and Qr.
    """
    terms, bins = z.shape[1] // 3, np.zeros(len(z), np.int32)
    bins[ends] = 1
    sums = moments.cell_moments(z, bins.cumsum(dtype=np.int32), len(ends) + 1)
    sums = sums.T[moments.full_layout(z.shape[1])[:terms, terms:]].cumsum(axis=2)
    half, cross, score = sums[:, :terms], sums[:, terms:-1], sums[:, -1]
    # Regress r on X and W. At the last position W is X, which leaves what X explains alone.
    gram = np.empty((2 * terms + 1, 2 * terms + 1, len(ends) + 1))
    of_x, of_w = slice(terms), slice(terms, -1)
    gram[of_x, of_x], gram[of_x, of_w] = cross[..., -1:], cross.transpose(1, 0, 2)
    gram[of_w, of_w] = half + half.transpose(1, 0, 2)
    gram[of_x, -1], gram[of_w, -1] = score[:, -1:], score
    sizes = np.abs(cross[..., -1].diagonal())
    floor = np.concatenate([np.full(terms, moments.TOLERANCE * sizes.max()), 1e-9 * sizes])
    explained = moments.explained(gram.transpose(2, 0, 1), floor)
    return explained[:-1] - explained[-1]


def wall_profile(fit: BoxFit, wall: Wall, depth: int, min_size: int) -> tuple[Array, Array]:
    """Return a wall's positions within `depth` rows, and the change in r'Qr at each.

    The coefficients stay fixed. A position stands for all that part the rows alike, up to the next.
    """
    down, up = (_carry(fit, wall, side, depth, min_size) for side in (False, True))
    positions = np.concatenate([down[0][::-1], [wall.position], up[0]])
    return positions, np.concatenate([down[1][::-1], [0.0], up[1]])


def _carry(fit: BoxFit, wall: Wall, up: bool, depth: int, min_size: int) -> tuple[Array, Array]:
    """Carry rows across a wall in one direction."""
    axis, position, start = wall.axis, wall.position, fit.rows.start[wall.axis]
    loses = (fit.lower[wall.pieces, axis] == position) == up
    losing, gaining = wall.pieces[loses], wall.pieces[~loses]
    far = int(start.searchsorted(start[position] + np.int32(depth if up else -depth)))
    if up:
        rows = fit.rows.slab(axis, position, min(max(far, position + 1), wall.highest))
    else:
        rows = fit.rows.slab(axis, max(min(far, position - 1), wall.lowest), position)[::-1]
    is_losing, spare = np.zeros(fit.size, bool), fit.nobs - min_size
    is_losing[losing] = True
    rows = rows.compress(is_losing.take(fit.labels.take(rows)))
    if not len(rows):
        return np.empty(0, int), np.empty(0)
    ranks, old = fit.rows.ranks.take(rows, axis=0), fit.labels[rows]
    steps, new = ranks[:, axis].copy(), np.full(len(rows), gaining[0])
    if len(gaining) > 1:
        ranks[:, axis] = position - up
        inside = (fit.lower[gaining] <= ranks[:, None]) & (ranks[:, None] < fit.upper[gaining])
        new = gaining[inside.all(axis=2).argmax(axis=1)]
    allowed = np.append(steps[1:] != steps[:-1], True)
    for piece in losing[spare[losing] < len(rows)]:
        allowed &= np.cumsum(old == piece) <= spare[piece]
    return steps[allowed] + up, fit.carried(rows, new, steps)[allowed]

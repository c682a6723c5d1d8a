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
    products = np.empty((0, terms))
    for axis in range(fit.lower.shape[1]):
        order = np.argsort(fit.rows.ranks[inside, axis])
        rows = inside[order]
        ranks = fit.rows.ranks[rows, axis]
        ends = 1 + np.flatnonzero(np.diff(ranks))
        ends = ends[(ends >= min_size) & (ends <= len(rows) - min_size)]
        if not len(ends):
            continue
        ends, x = ends[:: len(ends) // most + 1], fit.own_columns(rows)
        running = fit.running(rows, x, ranks)
        if not len(products):
            products = np.empty_like(x)
            products[order] = running + fit.running(rows[::-1], x[::-1], ranks[::-1])[::-1]
        gains = _gains(x, running, products[order], fit.solution.scores[rows], ends)
        at = int(gains.argmax())
        if gains[at] > best.gain:
            position = (ranks[ends[at] - 1] + 1 + ranks[ends[at]]) // 2
            best = Split(float(gains[at]), axis, int(position))
    return best


def _gains(x: Array, running: Array, products: Array, scores: Array, ends: Array) -> Array:
    """Return the gain from giving the rows before each end their own coefficients.

    With W those rows' part of X, `running` sums to W'QW, `products` is QX and `scores` is Qr.
    """
    terms, bins = x.shape[1], np.zeros(len(x), np.int32)
    bins[ends] = 1
    z = np.column_stack([x, running, products, scores])
    sums = moments.cell_moments(z, bins.cumsum(), len(ends) + 1)
    sums = sums[:, moments.full_layout(z.shape[1])[:terms, terms:]].cumsum(axis=0)
    half, cross, score = np.split(sums, [terms, 2 * terms], axis=2)
    own = half[:-1] + half[:-1].transpose(0, 2, 1)
    explained = cross[:-1] @ np.linalg.pinv(cross[-1], 1e-11, hermitian=True)
    gram = np.zeros((len(ends), terms + 1, terms + 1))
    gram[:, :-1, :-1] = own - explained @ cross[:-1].transpose(0, 2, 1)
    gram[:, :-1, -1:] = score[:-1] - explained @ score[-1]
    return moments.explained(gram, 1e-9 * np.abs(cross[-1].diagonal()))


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
    far = int(np.searchsorted(start, start[position] + (depth if up else -depth)))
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

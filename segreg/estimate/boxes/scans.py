"""The exact change in r'Qr for every position of a new cut, or of a wall, from running sums.

Working rows can miss what these see: under a field, the evidence for a jump in level lies across
the edge, and a shared trend takes up most of a step.
"""

from typing import NamedTuple

import numpy as np

from segreg.estimate.boxes.fit import BoxFit
from segreg.geometry.walls import Wall
from segreg.linalg import moments
from segreg.runtime.jit import Array, kernel, unsigned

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
    scores, products = fit.solution.scores[inside], None
    for axis in range(fit.lower.shape[1]):
        order = np.argsort(ranks[:, axis])
        rows, steps = inside.take(order), ranks[:, axis].take(order)
        allowed = steps[min_size - 1 : len(rows) - min_size + 1]
        ends = min_size + np.flatnonzero(allowed[1:] != allowed[:-1])
        if not len(ends):
            continue
        ends, ordered = ends[:: len(ends) // most + 1], x.take(order, axis=0)
        running = fit.running(rows, ordered, steps)
        if products is None:
            products = np.empty(x.shape)
            products[order] = running + fit.running(rows[::-1], ordered[::-1], steps[::-1])[::-1]
        gains = _gains(ordered, running, products.take(order, axis=0), scores.take(order), ends)
        at = int(gains.argmax())
        if gains[at] > best.gain:
            position = (steps[ends[at] - 1] + 1 + steps[ends[at]]) // 2
            best = Split(float(gains[at]), axis, int(position))
    return best


def _gains(x: Array, running: Array, products: Array, scores: Array, ends: Array) -> Array:
    """Return the gain from giving the rows before each end their own coefficients.

    With W those rows' part of X, r is regressed on X and W. `running` sums to W'QW, `products` is
    QX, and `scores` is Qr.
    """
    terms, lanes = x.shape[1], len(ends) + 1
    batch, sums = moments.new_batch(2 * terms + 1, lanes + 8), np.zeros((terms, 2 * terms + 1))
    others = np.concatenate([running, products, scores[:, None]], axis=1)
    _sum_before(x, others, np.append(ends, len(x)), sums, batch)
    sizes, floor = np.abs(sums.diagonal(terms)), np.full(2 * terms + 1, -np.inf)
    floor[:terms], floor[terms:-1] = moments.TOLERANCE * sizes.max(), 1e-9 * sizes
    moments.eliminate(batch, lanes, floor)
    # At the last position W is X, which leaves what X explains alone.
    return batch[-2, lanes - 1] - batch[-2, : lanes - 1]


@kernel
def _sum_before(x: Array, others: Array, ends: Array, sums: Array, batch: Array) -> None:
    """Write to lane b of `batch` the moments of `[X W r]` under Q for `ends[b]`, with r'Qr as 0.

    `others` has the columns of `running`, `products` and `scores`. `sums` gets X' times those.
    """
    terms, columns, row = len(sums), sums.shape[1], 0
    first = terms * columns - (terms * (terms - 1) >> 1)  # Where the lines of W begin.
    for b in range(len(ends)):
        while row < ends[b]:
            for j in range(terms):
                value = x[unsigned(row), j]
                for k in range(columns):
                    sums[j, k] += value * others[unsigned(row), k]
            row += 1
        of_x, of_w = 0, first
        for j in range(terms):
            of_x += terms - j
            for k in range(terms):
                batch[unsigned(of_x + k), b] = sums[k, unsigned(terms + j)]
            for k in range(terms - j):
                own = unsigned(j + k)
                batch[unsigned(of_w + k), b] = sums[j, own] + sums[own, j]
            batch[unsigned(of_w + terms - j), b] = sums[j, -1]
            of_x, of_w = of_x + terms + 1, of_w + terms - j + 1
        batch[unsigned(of_w + 1), b] = np.inf
    at = 0
    for j in range(terms):
        for k in range(j, terms + 1):
            if k == terms:
                at += terms
            for b in range(len(ends)):
                batch[unsigned(at), b] = sums[j, terms + k]
            at += 1


def wall_profile(fit: BoxFit, wall: Wall, depth: int, min_size: int) -> tuple[Array, Array]:
    """Return a wall's positions within `depth` rows, and the change in r'Qr at each.

    The coefficients stay fixed. A position stands for all that part the rows alike, up to the next.
    """
    down, up = _carry(fit, wall, False, depth, min_size), _carry(fit, wall, True, depth, min_size)
    positions = np.concatenate([down[0][::-1], [wall.position], up[0]])
    return positions, np.concatenate([down[1][::-1], [0.0], up[1]])


def _carry(fit: BoxFit, wall: Wall, up: bool, depth: int, min_size: int) -> tuple[Array, Array]:
    """Carry rows across a wall in one direction, until a piece has no more to spare."""
    axis, position, start = wall.axis, wall.position, fit.rows.start[wall.axis]
    far = int(start.searchsorted(start[position] + np.int32(depth if up else -depth)))
    if up:
        slab = fit.rows.slab(axis, position, min(max(far, position + 1), wall.highest))
    else:
        slab = fit.rows.slab(axis, max(min(far, position - 1), wall.lowest), position)[::-1].copy()
    found, boxes = np.empty((3, len(slab) + 1), np.intp), (fit.lower, fit.upper, wall.pieces)
    place, spare = (axis, position, int(up)), fit.nobs - min_size
    count = _crossing(fit.rows.ranks, fit.labels, slab, boxes, place, spare, found)
    if not count:
        return np.empty(0, int), np.empty(0)
    rows, new, steps = found[:, :count]
    allowed = steps != found[2, 1 : count + 1]
    return steps[allowed] + up, fit.carried(rows, new, steps)[allowed]


@kernel
def _crossing(
    ranks: Array,
    labels: Array,
    slab: Array,
    boxes: tuple[Array, Array, Array],
    place: tuple[int, int, int],
    spare: Array,
    found: Array,
) -> int:
    """List the rows of a slab that cross a wall, each with its new piece and its rank; count them.

    After them comes the rank of the first row that a piece cannot `spare`, or else -1.
    """
    (lower, upper, wall), (axis, position, up), count = boxes, place, 0
    losing = lower if up else upper
    for i in range(len(slab)):
        row, new = slab[i], -1
        old, is_on_wall = labels[row], False
        for s in range(len(wall) if losing[old, axis] == position else 0):
            piece = wall[s]
            is_on_wall |= piece == old
            takes = losing[piece, axis] != position
            for a in range(ranks.shape[1]):
                takes &= (a == axis) | (lower[piece, a] <= ranks[row, a] < upper[piece, a])
            new = piece if takes else new
        if is_on_wall and new >= 0:
            found[0, count], found[1, count], found[2, count] = row, new, ranks[row, axis]
            spare[old] -= 1
            if spare[old] < 0:
                return count
            count += 1
    found[2, count] = -1
    return count

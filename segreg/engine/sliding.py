"""Move walls between observed values, one row at a time.

A wall is a position on an axis and the pieces that must move with it for all to stay boxes.
A wall that reaches the far face of a piece removes that piece.
"""

from typing import NamedTuple

import numpy as np

from segreg.engine.cost import Cost
from segreg.engine.jit import ZERO, Array, kernel, unsigned
from segreg.engine.moments import CANCELLATION, eliminate_one
from segreg.engine.rows import Rows
from segreg.engine.tiling import Tiling

PATIENCE = 60.0  # A walk ends when the cost is this many sigma^2 above the lowest seen.
EVERY_ROW = 1 << 40


class Scratch(NamedTuple):
    """Working space for the kernels. The first six have a line per piece of the wall."""

    wall: Array
    moments: Array
    price: Array
    stale: Array
    losing: Array
    faces: Array
    work: Array
    floor: Array
    limits: Array


def new_scratch(rows: Rows, tiling: Tiling) -> Scratch:
    """Make room to move any wall of `tiling`."""
    size, columns = tiling.size, rows.z.shape[1]
    return Scratch(
        np.empty(size, np.intp),
        np.empty_like(tiling.moments),
        np.empty(size),
        np.empty(size, bool),
        np.empty(size, bool),
        np.empty((size + 1, 2, len(rows.sizes)), np.int32),
        np.empty(tiling.moments.shape[1]),
        np.empty(columns),
        np.empty(columns),
    )


def slide(rows: Rows, tiling: Tiling, cost: Cost, sweeps: int = 8) -> Tiling:
    """Move every unsettled wall to its cheapest position, until none moves."""
    tiling, scratch = tiling.copy(), new_scratch(rows, tiling)
    # Far from the start only every few positions are priced; the next sweep looks closer.
    detail = int(np.clip(20_000 // tiling.moments.shape[1], 12, 128))
    for _ in range(sweeps):
        if not _slide_walls(rows, tiling, cost, scratch, detail):
            break
    return tiling.without_flat()


def shift(
    rows: Rows, tiling: Tiling, cost: Cost, piece: int, axis: int, side: int, target: int
) -> bool:
    """Move the wall at a face (0 lower, 1 upper) to `target`, in place, if no piece blocks it."""
    scratch = new_scratch(rows, tiling)
    position = int((tiling.upper if side else tiling.lower)[piece, axis])
    size, lowest, highest = find_wall(tiling, piece, axis, position, 0, scratch.wall)
    if not lowest <= target <= highest or target == position:
        return False
    walk(rows, tiling, cost, scratch, size, axis, position, target, 0, np.inf, 0.0)
    return True


def centre_walls(rows: Rows, tiling: Tiling) -> tuple[Array, Array]:
    """Return the boxes with each wall in the middle of the gap between its pieces' rows."""
    tiling, wall = tiling.copy(), np.empty(tiling.size, np.intp)
    lower, upper = tiling.lower, tiling.upper
    least, most = np.empty_like(lower), np.empty_like(upper)
    for piece in range(tiling.size):
        ranks = rows.ranks.take(rows.within(lower[piece], upper[piece]), axis=0)
        least[piece], most[piece] = np.array([(r.min(), r.max()) for r in ranks.T]).T
    for piece, axis in np.argwhere(lower > 0).tolist():
        position = int(lower[piece, axis])
        members = wall[: find_wall(tiling, piece, axis, position, 1, wall)[0]]
        is_below = upper[members, axis] == position
        below, above = members[is_below], members[~is_below]
        middle = (most[below, axis].max() + 1 + least[above, axis].min()) // 2
        upper[below, axis] = lower[above, axis] = middle
    return lower, upper


class Line:
    """Any set of walls at one position, to be priced or moved as one."""

    def __init__(
        self, rows: Rows, tiling: Tiling, cost: Cost, pieces: Array, axis: int, position: int
    ) -> None:
        scratch = new_scratch(rows, tiling)
        scratch.wall[: len(pieces)] = pieces
        below = tiling.upper[pieces, axis] == position
        self.ends = (
            int(tiling.lower[pieces[below], axis].max()),
            int(tiling.upper[pieces[~below], axis].min()),
        )
        self._place = (rows, tiling, cost, scratch, len(pieces), axis, position)
        self._patience = PATIENCE * cost.variance

    def cheapest(self, detail: int) -> tuple[float, int]:
        """Return the lowest cost of the line's pieces, and the position that gives it."""
        found = [walk(*self._place, end, detail, self._patience, -np.inf) for end in self.ends]
        return min((total, position) for position, total, _ in found)

    def reach(self, level: float, detail: int) -> tuple[int, int]:
        """Return the outermost positions at which the line's pieces cost at most `level`."""
        low, high = (walk(*self._place, end, detail, self._patience, level)[2] for end in self.ends)
        return low, high

    def move(self, target: int) -> None:
        """Move the line, changing the tiling in place. It cannot be used again."""
        if target != self._place[-1]:
            walk(*self._place, target, 0, np.inf, 0.0)


@kernel
def find_wall(
    tiling: Tiling, piece: int, axis: int, position: int, touching: int, wall: Array
) -> tuple[int, int, int]:
    """List in `wall` the pieces that move with a face. Return their number and its range.

    With `touching` 1, pieces that meet only at an edge count too, so straight lines stay so.
    """
    lower, upper = tiling.lower, tiling.upper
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


@kernel
def walk(
    rows: Rows,
    tiling: Tiling,
    cost: Cost,
    scratch: Scratch,
    size: int,
    axis: int,
    position: int,
    target: int,
    detail: int,
    patience: float,
    level: float,
) -> tuple[int, float, int]:
    """Carry rows across a wall as it goes from `position` to `target`, and price it on the way.

    Returns the cheapest position, its cost, and the last position that costs at most `level`.
    After m rows, every (m / `detail`)-th is priced. With `detail` 0 only the target is, and
    the move is made in `tiling`.
    """
    z, stands_for, ranks, _, order, start, _ = rows
    wall, sums, price, stale, losing, faces, work, floor, limits = scratch
    lower, upper, columns, width = tiling.lower, tiling.upper, z.shape[1], sums.shape[1]
    for j in range(columns):
        floor[j] = 0.0
    # `faces` holds each piece's shadow on the wall, then the box around all of them.
    up, axes = target > position, lower.shape[1]
    for s in range(size):
        for a in range(axes):
            low, high = (0, 1 << 30) if a == axis else (lower[wall[s], a], upper[wall[s], a])
            faces[s, 0, a], faces[s, 1, a] = low, high
            if s == 0 or low < faces[size, 0, a]:
                faces[size, 0, a] = low
            if s == 0 or high > faces[size, 1, a]:
                faces[size, 1, a] = high
        for k in range(width):
            sums[s, k] = tiling.moments[wall[s], k]
        price[s], stale[s] = tiling.price[wall[s]], False
        losing[s] = (lower[wall[s], axis] == position) == up
        for j in range(columns):
            floor[j] += CANCELLATION * sums[s, j * columns - j * (j - 1) // 2]

    first = start[axis, position]
    steps = start[axis, target] - first if up else first - start[axis, target]
    best_at, best, lowest, last_good = position, np.inf, np.inf, position
    moved = unpriced = source = sink = row = 0
    rank = previous = -1
    for step in range(steps + 1):
        if step < steps:
            row = order[axis, unsigned(first + step if up else first - 1 - step)]
            inside = True
            for a in range(axes):
                value = ranks[unsigned(row), a]
                inside &= (faces[size, 0, a] <= value) & (value < faces[size, 1, a])
            if not inside:
                continue
            source = sink = -1
            for s in range(size):
                inside = True
                for a in range(axes):
                    value = ranks[unsigned(row), a]
                    inside &= (faces[s, 0, a] <= value) & (value < faces[s, 1, a])
                source = s if inside & losing[s] else source
                sink = s if inside & (not losing[s]) else sink
            if source < 0:
                continue
            rank = ranks[row, axis]
        # No cut passes through ties, but a look on the way can show that going on is futile.
        between = rank != previous or step == steps
        due = unpriced * detail >= moved if between else unpriced > 16 + moved // 2
        if (due and detail > 0) or step == steps:
            total, feasible = 0.0, True
            for s in range(size):
                if step == steps and (upper if up else lower)[wall[s], axis] == target:
                    price[s] = 0.0
                    continue
                if stale[s]:
                    for k in range(width):
                        work[k] = sums[s, k]
                    rss, free = eliminate_one(work, floor, limits)
                    price[s], stale[s] = rss + cost.charge[free], False
                total += price[s]
                feasible &= sums[s, width - 1] >= cost.min_size
            unpriced = 0 if between else 1 + moved // detail
            if between and feasible and total < best - cost.slack:
                best_at = target if step == steps else previous + up if moved else position
                best = total
            if between and total <= level:
                last_good = target if step == steps else rank + (not up)
            lowest = total if total < lowest else lowest
            if step == steps or total > lowest + patience:
                break
        at = 0
        for j in range(columns):
            for k in range(columns - j):
                product = z[unsigned(row), j] * z[unsigned(row), unsigned(j + k)]
                sums[unsigned(source), unsigned(at + k)] -= product
                sums[unsigned(sink), unsigned(at + k)] += product
            at += columns - j
        sums[source, at] -= stands_for[row]
        sums[sink, at] += stands_for[row]
        stale[source] = stale[sink] = True
        previous, moved, unpriced = rank, moved + 1, unpriced + 1

    if detail == 0:
        for s in range(size):
            member = wall[s]
            (upper if upper[member, axis] == position else lower)[member, axis] = target
            if tiling.price[member] != price[s]:
                for a in range(axes):
                    tiling.settled[member, a, 0] = tiling.settled[member, a, 1] = False
            tiling.price[member] = price[s]
            for k in range(width):
                tiling.moments[member, k] = sums[s, k]
    return best_at, best, last_good


@kernel
def _slide_walls(rows: Rows, tiling: Tiling, cost: Cost, scratch: Scratch, detail: int) -> bool:
    """Slide each unsettled wall once, in place; tell whether any moved."""
    lower, upper, wall = tiling.lower, tiling.upper, scratch.wall
    patience, moved = PATIENCE * cost.variance, False
    for face in range(lower.size * 2):
        piece, axis, side = face // (2 * lower.shape[1]), face // 2 % lower.shape[1], face % 2
        flat = False
        for a in range(lower.shape[1]):
            flat |= lower[piece, a] == upper[piece, a]
        if flat or tiling.settled[piece, axis, side]:
            continue
        position = upper[piece, axis] if side else lower[piece, axis]
        size, lowest, highest = find_wall(tiling, piece, axis, position, ZERO, wall)
        if size == 1:
            continue
        for s in range(size):
            tiling.settled[wall[s], axis, int(upper[wall[s], axis] == position)] = True
        best_at, best = position, np.inf
        for end in (lowest, highest):
            at, total, _ = walk(
                rows, tiling, cost, scratch, size, axis, position, end, detail, patience, 0.0
            )
            if total < best - cost.slack:
                best_at, best = at, total
        if best_at != position:
            walk(rows, tiling, cost, scratch, size, axis, position, best_at, ZERO, np.inf, 0.0)
            moved = True
    return moved

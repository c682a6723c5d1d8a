"""Move walls between observed values, one row at a time, and put walls in line.

Edges often run on past several pieces. Each wall's own estimate is then one noisy look at a shared
position, and pooling the looks by `align` removes most of that error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from segreg.core.boxes import Wall, find_wall, wall_at, wall_of, walls_on
from segreg.core.jit import ZERO, Array, kernel, unsigned
from segreg.core.moments import CANCELLATION, add_row, eliminate_one, new_batch, width
from segreg.core.workers import blocks
from segreg.search import tuning
from segreg.search.cost import Cost, penalty_for
from segreg.search.refine.grids import effort
from segreg.search.refine.rows import Rows
from segreg.search.refine.tiling import Tiling
from segreg.search.tuning import PATIENCE, SLIDE_PATIENCE

EVERY_ROW = 1 << 40


class Scratch(NamedTuple):
    """Working space for the kernels. The first six have a line per piece of the wall."""

    wall: Array
    """The pieces' numbers."""
    moments: Array
    prss: Array
    stale: Array
    """Rows have moved since the penalised RSS was worked out."""
    losing: Array
    """The piece gives up rows."""
    faces: Array
    """Each piece's shadow on the wall as (lower, upper) by other axis; then a box around all."""
    batch: Array
    floor: Array


def new_scratch(rows: Rows, size: int) -> Scratch:
    """Make room to move a wall of up to `size` pieces."""
    columns = rows.z.shape[1]
    return Scratch(
        np.empty(size, np.intp),
        np.empty((size, width(columns))),
        np.empty(size),
        np.empty(size, bool),
        np.empty(size, bool),
        np.empty((size + 1, 2, len(rows.sizes)), np.int32),
        new_batch(columns, lanes=1),
        np.empty(columns),
    )


def slide(
    rows: Rows, tiling: Tiling, cost: Cost, sweeps: int = tuning.SLIDES, care: int = 1
) -> Tiling:
    """Move every unsettled wall to its cheapest position, until none moves.

    With more `care`, a wall looks so many times further, and at so many times more positions.
    """
    tiling = tiling.copy()
    slide_in_place(rows, tiling, cost, sweeps, care)
    return tiling.without_flat()


def slide_in_place(
    rows: Rows, tiling: Tiling, cost: Cost, sweeps: int = tuning.SLIDES, care: int = 1
) -> None:
    """Slide, and leave any piece that is swept away flat, so that the others keep their numbers."""
    scratch, (least, most) = new_scratch(rows, tiling.size), tuning.SLIDE_DETAIL
    detail = min(max(tuning.SLIDE_WORK // tiling.moments.shape[1], least), care * most)
    state, look = (rows, tiling, cost, scratch), (detail, care * SLIDE_PATIENCE * cost.variance)
    # Calls are kept to a fraction of a second, so that Ctrl-C is heard.
    work = effort(rows.z.shape[1]) * (1 + len(rows.z) / tiling.size / 1000)
    parts = blocks(tiling.size, 1 + int(2000 / work))
    for _ in range(sweeps):
        moved = [_slide_walls(*state, part.start, part.stop, *look) for part in parts]
        if not any(moved):
            break


def move_face(
    rows: Rows, tiling: Tiling, cost: Cost, piece: int, axis: int, side: int, target: int
) -> bool:
    """Move the wall at a face (0 lower, 1 upper) to `target`, in place, if no piece blocks it."""
    wall = wall_at(tiling.lower, tiling.upper, piece, axis, side)
    if not wall.lowest <= target <= wall.highest or target == wall.position:
        return False
    Slider(rows, tiling, cost, wall).move(target)
    return True


def centre_walls(rows: Rows, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the corners with each wall in the middle of the gap between its pieces' rows."""
    least, most = np.empty_like(lower), np.empty_like(upper)
    for piece in range(len(lower)):
        ranks = rows.ranks.take(rows.within(lower[piece], upper[piece]), axis=0).T.copy()
        least[piece], most[piece] = np.minimum.reduce(ranks, 1), np.maximum.reduce(ranks, 1)
    lower, upper, centred = lower.copy(), upper.copy(), set[tuple[int, int]]()
    for piece, axis in np.argwhere(lower > 0).tolist():
        if (piece, axis) in centred:
            continue
        wall = wall_at(lower, upper, piece, axis, 0, touching=True)
        below = [k for k in wall.pieces.tolist() if upper[k, axis] == wall.position]
        above = [k for k in wall.pieces.tolist() if upper[k, axis] != wall.position]
        middle = (max(most[k, axis] for k in below) + 1 + min(least[k, axis] for k in above)) // 2
        upper[below, axis] = lower[above, axis] = middle
        centred.update((other, axis) for other in above)
    return lower, upper


class Slider:
    """Evaluates the positions of one wall, or moves it. `detail` is as in `walk`."""

    def __init__(self, rows: Rows, tiling: Tiling, cost: Cost, wall: Wall) -> None:
        scratch = new_scratch(rows, len(wall.pieces))
        scratch.wall[:] = wall.pieces
        self._ends = wall.lowest, wall.highest
        self._place = (rows, tiling, cost, scratch, len(wall.pieces), wall.axis, wall.position)
        self._patience = PATIENCE * cost.variance

    def cheapest(self, detail: int) -> tuple[float, int]:
        """Return the lowest cost of the wall's pieces, and the position that gives it."""
        found = [walk(*self._place, end, detail, self._patience, -np.inf) for end in self._ends]
        return min((total, position) for position, total, _ in found)

    def interval(self, level: float, detail: int) -> tuple[int, int]:
        """Return the outermost positions at which the wall's pieces cost at most `level`."""
        low, high = (walk(*self._place, to, detail, self._patience, level)[2] for to in self._ends)
        return low, high

    def move(self, target: int) -> None:
        """Move the wall, changing the tiling in place. The slider cannot be used again."""
        if target != self._place[-1]:
            walk(*self._place, target, 0, np.inf, 0.0)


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
    """Carry rows across a wall from `position` to `target`, and evaluate it on the way.

    Parameters
    ----------
    rows, tiling, cost
        The state of the search.
    scratch, size
        The wall's pieces are `scratch.wall[:size]`.
    axis, position, target
        Where the wall is and how far it may go, in ranks.
    detail
        After m rows, every (m / `detail`)-th is evaluated. With 0 only the target is, and the move
        is made in `tiling`.
    patience
        The walk ends when the cost is this far above the lowest seen.
    level
        A cost to compare the positions with.

    Returns
    -------
    The cheapest position, its cost, and the last position that costs at most `level`.
    """
    z, counts, ranks, _, order, start, condensed, _ = rows
    wall, sums, prss, stale, losing, faces, batch, floor = scratch
    lower, upper, columns, length = tiling.lower, tiling.upper, z.shape[1], sums.shape[1]
    for j in range(columns):
        floor[j] = 0.0
    up, axes = target > position, lower.shape[1]
    for s in range(size):
        for a in range(axes - 1):
            low, high = lower[wall[s], a + (a >= axis)], upper[wall[s], a + (a >= axis)]
            faces[s, 0, a], faces[s, 1, a] = low, high
            if s == 0 or low < faces[size, 0, a]:
                faces[size, 0, a] = low
            if s == 0 or high > faces[size, 1, a]:
                faces[size, 1, a] = high
        for k in range(length):
            sums[s, k] = tiling.moments[wall[s], k]
        prss[s], stale[s] = tiling.prss[wall[s]], False
        losing[s] = (lower[wall[s], axis] == position) == up
        for j in range(columns):
            floor[j] += CANCELLATION * sums[s, j * columns - j * (j - 1) // 2]

    first = start[axis, position]
    steps = start[axis, target] - first if up else first - start[axis, target]
    best_at, best, lowest, last_good = position, np.inf, np.inf, position
    moved = pending = source = sink = row = 0
    rank = previous = -1
    for step in range(steps + 1):
        if step < steps:
            row = order[axis, unsigned(first + step if up else first - 1 - step)]
            inside = True
            for a in range(axes - 1):
                value = ranks[unsigned(row), unsigned(a + (a >= axis))]
                inside &= (faces[size, 0, a] <= value) & (value < faces[size, 1, a])
            if not inside:
                continue
            source = sink = -1
            for s in range(size):
                inside = True
                for a in range(axes - 1):
                    value = ranks[unsigned(row), unsigned(a + (a >= axis))]
                    inside &= (faces[s, 0, a] <= value) & (value < faces[s, 1, a])
                source = s if inside & losing[s] else source
                sink = s if inside & (not losing[s]) else sink
            if source < 0 or sink < 0:
                continue
            rank = ranks[row, axis]
        # No cut passes through ties, but a look on the way can show that going on is futile.
        between = rank != previous or step == steps
        due = pending * detail >= moved if between else pending > 16 + moved // 2
        if (due and detail > 0) or step == steps:
            total, feasible = 0.0, True
            for s in range(size):
                if step == steps and (upper if up else lower)[wall[s], axis] == target:
                    prss[s] = 0.0
                    continue
                if stale[s]:
                    for k in range(length):
                        batch.flat[k] = sums[s, k]
                    rss, free = eliminate_one(batch, floor)
                    prss[s] = rss + penalty_for(cost, free, sums[s, length - 1])
                    stale[s] = False
                total += prss[s]
                feasible &= sums[s, length - 1] >= cost.min_size
            pending = 0 if between else 1 + moved // detail
            if between and feasible and total < best - cost.slack:
                if step == steps:
                    best_at = target
                elif moved:
                    best_at = previous + up
                else:
                    best_at = position
                best = total
            if between and total <= level:
                last_good = target if step == steps else rank + (not up)
            lowest = total if total < lowest else lowest
            if step == steps or total > lowest + patience:
                break
        count = counts[unsigned(row)] if condensed else 1.0
        for gains in range(2):  # One call is quicker to compile.
            add_row(sums, (sink if gains else source) + ZERO, z, row + ZERO, count, 2.0 * gains - 1)
        stale[source] = stale[sink] = True
        previous, moved, pending = rank, moved + 1, pending + 1

    if detail == 0:
        for s in range(size):
            member = wall[s]
            (upper if upper[member, axis] == position else lower)[member, axis] = target
            if tiling.prss[member] != prss[s]:
                for a in range(axes):
                    tiling.settled[member, a, 0] = tiling.settled[member, a, 1] = False
            tiling.prss[member] = prss[s]
            for k in range(length):
                tiling.moments[member, k] = sums[s, k]
    return best_at, best, last_good


@kernel
def _slide_walls(
    rows: Rows,
    tiling: Tiling,
    cost: Cost,
    scratch: Scratch,
    first: int,
    end: int,
    detail: int,
    patience: float,
) -> bool:
    """Slide each unsettled wall of pieces `first` to `end` once, in place; tell if any moved."""
    lower, upper, wall = tiling.lower, tiling.upper, scratch.wall
    moved, sides = False, 2 * lower.shape[1]
    for face in range(first * sides, end * sides):
        if tiling.settled.flat[unsigned(face)]:
            continue
        piece, axis, side = face // sides, face % sides >> 1, face & 1
        position = upper[piece, axis] if side else lower[piece, axis]
        idle = position == 0 or position == rows.sizes[axis]
        for a in range(lower.shape[1]):
            idle |= lower[piece, a] == upper[piece, a]
        if idle:
            continue
        size, lowest, highest = find_wall(lower, upper, piece, axis, position, ZERO, wall)
        if size == 1:
            continue
        for s in range(size):
            tiling.settled[wall[s], axis, int(upper[wall[s], axis] == position)] = True
        best_at, best = position, np.inf
        for turn in range(3):  # Down, up, and then the move. One call is quicker to compile.
            if turn == 2 and best_at == position:
                break
            to, look = (best_at, ZERO) if turn == 2 else (highest if turn else lowest, detail)
            at, total, _ = walk(
                rows, tiling, cost, scratch, size, axis, position, to, look, patience, 0.0
            )
            moved |= turn == 2
            if total < best - cost.slack:
                best_at, best = at, total
    return moved


@dataclass
class WallLine:
    """Walls at one position: their pieces, and the interval that the data allows them."""

    position: int
    pieces: Array
    interval: tuple[int, int]


def align(rows: Rows, tiling: Tiling, cost: Cost) -> Tiling:
    """Put walls in line wherever that costs less than a position is worth."""
    for axis in range(len(rows.sizes)):
        tiling, _ = _align_axis(rows, tiling, cost, axis)
    return tiling


def turn_junctions(rows: Rows, tiling: Tiling, cost: Cost) -> Tiling:
    """Let a long wall break where two others nearly meet it from opposite sides.

    Once those two are in line, its halves can slide apart. Without this move, an edge with a
    small step in it would stay straight for good.
    """
    for axis in range(len(rows.sizes)):
        trial, joined = _align_axis(rows, tiling, cost, axis)
        if len(joined):
            trial = trial.copy()
            trial.settled[joined] = False
            trial.settled[:, axis] = True
            trial = slide(rows, trial, cost, sweeps=1)
            trial.settled[:, axis] = False
            trial = slide(rows, trial, cost)
            # A join that is free is kept too: corners that overlap would tie walls together.
            if trial.total(cost) < tiling.total(cost) + cost.slack:
                tiling = trial
    return tiling


def _align_axis(rows: Rows, tiling: Tiling, cost: Cost, axis: int) -> tuple[Tiling, list[int]]:
    """Join each wall to a line before it if it can; also return the pieces of those joined."""
    allowance, lines, pieces = (
        tuning.ALIGN_LOSS * cost.piece_penalty[0],
        list[WallLine](),
        list[int](),
    )
    for new in _single_walls(rows, tiling, cost, axis, allowance):
        for line in reversed(lines[-tuning.ALIGN_BACK :]):
            if joined := _join(rows, tiling, cost, axis, line, new, allowance):
                tiling, line.position = joined
                line.pieces = np.concatenate([line.pieces, new.pieces])
                line.interval = _overlap(line, new)
                pieces += line.pieces.tolist()
                break
        else:
            lines.append(new)
    return tiling, pieces


def _single_walls(
    rows: Rows, tiling: Tiling, cost: Cost, axis: int, allowance: float
) -> list[WallLine]:
    lines = []
    for wall in walls_on(tiling.lower, tiling.upper, axis):
        level = float(tiling.prss[wall.pieces].sum() + allowance)
        interval = Slider(rows, tiling, cost, wall).interval(level, tuning.ALIGN_DETAIL)
        lines.append(WallLine(wall.position, wall.pieces, interval))
    return lines


def _overlap(one: WallLine, other: WallLine) -> tuple[int, int]:
    return max(one.interval[0], other.interval[0]), min(one.interval[1], other.interval[1])


def _join(
    rows: Rows,
    tiling: Tiling,
    cost: Cost,
    axis: int,
    one: WallLine,
    other: WallLine,
    allowance: float,
) -> tuple[Tiling, int] | None:
    """Return the tiling with both at their best common position, unless that costs too much."""
    low, high = _overlap(one, other)
    if low > high or not set(one.pieces.tolist()).isdisjoint(other.pieces.tolist()):
        return None
    if one.position == other.position:
        return tiling, one.position
    trial, meeting = tiling.copy(), (low + high) // 2
    for line in (one, other):
        wall = wall_of(trial.lower, trial.upper, line.pieces, axis, line.position)
        if not wall.lowest < meeting < wall.highest:
            return None
        Slider(rows, trial, cost, wall).move(meeting)
    pieces = np.concatenate([one.pieces, other.pieces])
    wall = wall_of(trial.lower, trial.upper, pieces, axis, meeting)
    slider = Slider(rows, trial, cost, wall)
    best = slider.cheapest(tuning.ALIGN_DETAIL)[1]
    if best in (wall.lowest, wall.highest):  # Later lines still count on the piece swept away.
        best = meeting
    slider.move(best)
    return (trial, best) if trial.total(cost) < tiling.total(cost) + allowance else None

"""Put walls in line where the data cannot tell their positions apart.

Edges often run on past several pieces. Each wall's own estimate is then one noisy look at a
shared position, and pooling the looks removes most of that error.
"""

import math
from dataclasses import dataclass

import numpy as np

from segreg.engine.cost import Cost
from segreg.engine.fusing import fusing_losses
from segreg.engine.jit import Array
from segreg.engine.retiling import effort, intervals, retile
from segreg.engine.rows import Rows
from segreg.engine.sliding import Line, find_wall, slide
from segreg.engine.tiling import Tiling

LOSS = 0.6  # The share of the least charge that joining two lines may cost.
DETAIL = 64
BUDGET = 20_000  # Rectangles. A grid of more lines than that is no simple one.


@dataclass
class Walls:
    """Walls at one position: their pieces, and how far the data lets them go."""

    position: int
    pieces: Array
    reach: tuple[int, int]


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
    allowance, lines, pieces = LOSS * cost.charge[0], list[Walls](), list[int]()
    for walls in _walls(rows, tiling, cost, axis, allowance):
        for line in reversed(lines[-3:]):
            if joined := _join(rows, tiling, cost, axis, line, walls, allowance):
                tiling, line.position = joined
                line.pieces = np.concatenate([line.pieces, walls.pieces])
                line.reach = max(line.reach[0], walls.reach[0]), min(line.reach[1], walls.reach[1])
                pieces += line.pieces.tolist()
                break
        else:
            lines.append(walls)
    return tiling, pieces


def is_gradual(tiling: Tiling, cost: Cost) -> bool:
    """Tell whether many cuts are only just worth their charge, so that others just miss it."""
    below, above, _, loss = fusing_losses(tiling, cost)
    lower, upper = tiling.lower[[below, above]], tiling.upper[[below, above]]
    # Pieces that meet at little more than a corner say nothing about a cut.
    shared = 2 * (upper.min(axis=0) - lower.max(axis=0)) >= (upper - lower).min(axis=0)
    weak = (loss < 2 * cost.charge[-1]) & (shared.sum(axis=1) == lower.shape[2] - 1)
    return bool(weak.sum() >= 3 and 2 * len({*below[weak], *above[weak]}) >= tiling.size)


def extend(rows: Rows, tiling: Tiling, cost: Cost, on_line: Cost) -> Tiling:
    """Let lines run on through other pieces, if the walls are really those of a grid.

    A cut on an existing line has no position to pay for, so it is charged only `on_line`.
    The walls count as a grid if all its cells and lines together cost less than `tiling`.
    """
    for turn in range(3):
        lines = [np.union1d(*faces) for faces in zip(tiling.lower.T, tiling.upper.T, strict=True)]
        if math.prod(intervals(len(line) - 1) for line in lines) * effort(rows.z.shape[1]) > BUDGET:
            break
        grid = rows.grid_moments(rows.order[0], lines)
        if turn == 0:
            positions = sum(len(line) - 2 for line in lines) + 1
            as_grid = on_line.prices(grid.reshape(-1, grid.shape[-1])).sum()
            if as_grid + positions * (cost.charge - on_line.charge)[-1] > tiling.total(cost):
                break
        trial = _slide_lines(rows, retile(grid, lines, on_line), on_line, lines)
        if trial.total(on_line) >= tiling.repriced(on_line).total(on_line) - cost.slack:
            break
        tiling = trial.repriced(cost)
    return tiling


def _slide_lines(rows: Rows, tiling: Tiling, cost: Cost, lines: list[Array]) -> Tiling:
    for axis, positions in enumerate(lines):
        for position in positions[1:-1].tolist():
            on_it = (tiling.lower[:, axis] == position) | (tiling.upper[:, axis] == position)
            if on_it.any() and tiling.lower[:, axis].min() < position:
                line = Line(rows, tiling, cost, np.flatnonzero(on_it), axis, position)
                line.move(line.cheapest(DETAIL)[1])
                tiling = tiling.without_flat()
    return tiling


def _walls(rows: Rows, tiling: Tiling, cost: Cost, axis: int, allowance: float) -> list[Walls]:
    found, seen, wall = [], np.zeros(tiling.size, bool), np.empty(tiling.size, np.intp)
    for piece in np.lexsort([*tiling.lower.T, tiling.lower[:, axis]]).tolist():
        position = int(tiling.lower[piece, axis])
        if position > 0 and not seen[piece]:
            pieces = wall[: find_wall(tiling, piece, axis, position, 0, wall)[0]].copy()
            seen[pieces[tiling.lower[pieces, axis] == position]] = True
            level = float(tiling.price[pieces].sum() + allowance)
            reach = Line(rows, tiling, cost, pieces, axis, position).reach(level, DETAIL)
            found.append(Walls(position, pieces, reach))
    return found


def _join(
    rows: Rows, tiling: Tiling, cost: Cost, axis: int, one: Walls, other: Walls, allowance: float
) -> tuple[Tiling, int] | None:
    """Return the tiling with both at their best common position, unless that is too dear."""
    low, high = max(one.reach[0], other.reach[0]), min(one.reach[1], other.reach[1])
    pieces = np.concatenate([one.pieces, other.pieces])
    if low > high or len(set(pieces.tolist())) < len(pieces):
        return None
    if one.position == other.position:
        return tiling, one.position
    trial, meeting = tiling.copy(), (low + high) // 2
    for walls in (one, other):
        line = Line(rows, trial, cost, walls.pieces, axis, walls.position)
        if not line.ends[0] < meeting < line.ends[1]:
            return None
        line.move(meeting)
    line = Line(rows, trial, cost, pieces, axis, meeting)
    best = line.cheapest(DETAIL)[1]
    line.move(best)
    return (trial, best) if trial.total(cost) < tiling.total(cost) + allowance else None

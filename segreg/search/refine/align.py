"""Put walls in line where the data cannot tell their positions apart.

Edges often run on past several pieces. Each wall's own estimate is then one noisy look at a
shared position, and pooling the looks removes most of that error.
"""

from dataclasses import dataclass

import numpy as np

from segreg.geometry.walls import wall_of, walls_on
from segreg.runtime.jit import Array
from segreg.search import tuning
from segreg.search.cost import Cost
from segreg.search.refine.rows import Rows
from segreg.search.refine.slide import Slider, slide
from segreg.search.refine.tiling import Tiling


@dataclass
class Line:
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
    allowance, lines, pieces = tuning.ALIGN_LOSS * cost.charge[0], list[Line](), list[int]()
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
) -> list[Line]:
    lines = []
    for wall in walls_on(tiling.lower, tiling.upper, axis):
        level = float(tiling.price[wall.pieces].sum() + allowance)
        interval = Slider(rows, tiling, cost, wall).interval(level, tuning.ALIGN_DETAIL)
        lines.append(Line(wall.position, wall.pieces, interval))
    return lines


def _overlap(one: Line, other: Line) -> tuple[int, int]:
    return max(one.interval[0], other.interval[0]), min(one.interval[1], other.interval[1])


def _join(
    rows: Rows, tiling: Tiling, cost: Cost, axis: int, one: Line, other: Line, allowance: float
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

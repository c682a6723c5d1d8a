"""The cheapest recursive partition of a grid, found exactly by dynamic programming.

This is the optimal tree of Chatterjee and Goswami. The interval from line i to line j of an
axis has the number j(j - 1)/2 + (j - 1 - i), so that its parts come before it. A rectangle's
number has one such digit per axis.
"""

import math
from itertools import pairwise

import numpy as np

from segreg.geometry.ranks import on_lines
from segreg.linalg import moments
from segreg.linalg.moments import eliminate
from segreg.runtime.jit import ZERO, Array, kernel, unsigned
from segreg.runtime.workers import SERIAL, Workers
from segreg.search import tuning
from segreg.search.cost import Cost, charge_for
from segreg.search.refine.tiling import Tiling, new_tiling

Box = tuple[list[int], list[int]]
Layers = list[tuple[float, list[Box]]]
"""The cost and the boxes: for any count, or for at most 1, 2, ... pieces."""


def intervals(cells: int) -> int:
    """Count the intervals of an axis with so many cells."""
    return cells * (cells + 1) // 2


def effort(columns: int) -> float:
    """Return the time to price a rectangle, relative to that for a few columns."""
    return 0.5 + columns**2 / 150 + columns**3 / 2500


def retile(grid: Array, lines: list[Array], cost: Cost, workers: Workers = SERIAL) -> Tiling:
    """Partition a grid at the lowest cost.

    `lines` has each axis's lines in ranks, ends included. `grid` has an axis for each of those,
    and a last one for the moment vector of the cell between them.
    """
    return _as_tiling(_solve(grid, cost, None, workers)[0][1], grid, lines, cost)


def retile_by_count(
    grid: Array, lines: list[Array], cost: Cost, most: int, workers: Workers = SERIAL
) -> list[Tiling]:
    """Find the cheapest partition into each possible number of pieces up to `most`."""
    # A reward above any RSS makes "at most k pieces" mean as many as there can be.
    reward = 2 * grid[..., -2].sum() + 2 * tuning.RESOLUTION * cost.slack
    found = _solve(grid, cost._replace(charge=cost.charge - reward), most, workers)
    by_count = {len(boxes): boxes for total, boxes in found if total < np.inf}
    return [_as_tiling(boxes, grid, lines, cost) for boxes in by_count.values()]


def improve_on(
    to_beat: float | None, grid: Array, lines: list[Array], cost: Cost, workers: Workers
) -> Tiling | None:
    """Re-tile, if that costs less than `to_beat`, or for None, less than one piece."""
    total, boxes = _solve(grid, cost, None, workers)[0]
    better = len(boxes) > 1 if to_beat is None else total < to_beat
    return _as_tiling(boxes, grid, lines, cost) if better else None


def _divided(grid: Array) -> tuple[list[int], Array]:
    """Return the axes that have several cells, and the grid without the others."""
    axes = [axis for axis, cells in enumerate(grid.shape[:-1]) if cells > 1] or [0]
    return axes, grid.reshape(*(grid.shape[axis] for axis in axes), -1)


def _solve(grid: Array, cost: Cost, limit: int | None, workers: Workers) -> Layers:
    axes, cells = _divided(grid)
    solve = _best_chain if len(axes) == 1 else _best_tree
    return solve(price_rectangles(cells, cost, workers), list(cells.shape[:-1]), cost.slack, limit)


def _as_tiling(boxes: list[Box], grid: Array, lines: list[Array], cost: Cost) -> Tiling:
    axes, cells = _divided(grid)
    lower = np.zeros((len(boxes), len(lines)), np.intp)
    upper = lower + 1
    lower[:, axes], upper[:, axes] = np.array(boxes).transpose(1, 0, 2)
    over = tuple(range(len(axes)))
    sums = np.array([cells[tuple(map(slice, *box))].sum(over) for box in boxes])
    return new_tiling(on_lines(lines, lower), on_lines(lines, upper), sums, cost)


def price_rectangles(cells: Array, cost: Cost, workers: Workers = SERIAL) -> Array:
    """Return RSS plus charge for every rectangle; infinity where it has too few rows."""
    shape, size = np.array(cells.shape[:-1]), cells.shape[-1]
    prefix = np.zeros((*(shape + 1), size))
    prefix[(slice(1, None),) * len(shape)] = cells
    for axis in range(len(shape)):
        np.cumsum(prefix, axis, out=prefix)
    prefix = prefix.reshape(-1, size)
    floor = moments.cancellation_floor(prefix[-1])
    prices = np.empty(math.prod(map(intervals, shape.tolist())))

    def price(ends: tuple[int, int]) -> None:
        batch, strip = moments.new_batch(len(floor)), np.empty((shape[-1] + 1, size))
        slots, lines = np.empty(batch.shape[1], np.intp), np.empty((len(shape), 2), np.intp)
        _price_rectangles(prefix, shape, *ends, cost, floor, strip, batch, slots, lines, prices)

    # Calls are kept to a fraction of a second, so that Ctrl-C is heard.
    parts = math.ceil(len(prices) * effort(len(floor)) / 1e6)
    ends = sorted({round(shape[-1] * math.sqrt(part / parts)) + 1 for part in range(parts + 1)})
    workers.map(price, pairwise(ends))
    return prices


def _best_chain(prices: Array, shape: list[int], slack: float, limit: int | None) -> Layers:
    layers = 1 if limit is None else min(limit, shape[0])
    best = np.zeros((layers, shape[0] + 1))
    start = np.zeros(best.shape, np.intp)
    _solve_chain(prices, limit is not None, slack, best, start)
    return [(best[layer, -1], _trace_chain(start, layer)) for layer in range(layers)]


def _trace_chain(start: Array, layer: int) -> list[Box]:
    boxes, end = [], start.shape[1] - 1
    while end:
        boxes.append(([int(start[layer, end])], [end]))
        end, layer = boxes[-1][0][0], max(layer - 1, 0)
    return boxes[::-1]


def _best_tree(prices: Array, shape: list[int], slack: float, limit: int | None) -> Layers:
    best = np.repeat(prices[None], limit, axis=0) if limit else prices[None]
    choice = np.full(best.shape, -1, np.int32)
    lines = np.empty((len(shape), 2), np.intp)
    _solve_tree(np.array(shape), limit is not None, slack, lines, best, choice)
    return [(best[layer, -1], _trace_tree(choice, shape, layer)) for layer in range(len(best))]


def _trace_tree(choice: Array, shape: list[int], layer: int) -> list[Box]:
    boxes, pending = [], [([0] * len(shape), shape, layer)]
    while pending:
        lower, upper, layer = pending.pop()
        number = 0
        for i, j, cells in zip(lower, upper, shape, strict=True):
            number = number * intervals(cells) + intervals(j) - 1 - i
        code = int(choice[layer, number])
        if code < 0:
            boxes.append((lower, upper))
            continue
        axis, line, low_layer = code & 15, code >> 4 & 0xFFFF, code >> 20
        middle_upper, middle_lower = list(upper), list(lower)
        middle_upper[axis] = middle_lower[axis] = line
        pending.append((middle_lower, upper, max(layer - 1 - low_layer, 0)))
        pending.append((lower, middle_upper, low_layer))
    return boxes


@kernel
def _advance(lines: Array, shape: Array, axes: int) -> None:
    """Step `lines`, axes by (from, to), to the next rectangle on the first `axes`."""
    for axis in range(axes - 1, -1, -1):
        if lines[axis, 0] > 0:
            lines[axis, 0] -= 1
            return
        if lines[axis, 1] < shape[axis]:
            lines[axis, 0] = lines[axis, 1]
            lines[axis, 1] += 1
            return
        lines[axis, 1] = 1


@kernel
def _price_rectangles(
    prefix: Array,
    shape: Array,
    first_end: int,
    last_end: int,
    cost: Cost,
    floor: Array,
    strip: Array,
    batch: Array,
    slots: Array,
    lines: Array,
    prices: Array,
) -> None:
    """Price the rectangles that end, on the last axis, at lines `first_end` up to `last_end`.

    `prefix` has the moments below each crossing of lines, flattened, for `shape` cells per axis.
    `prices` is filled by rectangle number. `strip`, `batch`, `slots` and `lines` are scratch.
    """
    outer, size = len(shape) - 1, prefix.shape[1]
    per_strip = shape[outer] * (shape[outer] + 1) // 2
    strips, lanes = len(prices) // per_strip, ZERO
    for axis in range(outer):
        lines[axis, 0], lines[axis, 1] = 0, 1
    for number in range(strips):
        # Inclusion and exclusion on the other axes leaves prefix sums along the last.
        for corner in range(1 << outer):
            at, sign = 0, 1.0
            for axis in range(outer):
                low = corner >> axis & 1
                at = (at + lines[axis, 1 - low]) * (shape[axis + 1] + 1)
                sign *= 1 - 2 * low
            for j in range(last_end):
                for k in range(size):
                    term = sign * prefix[unsigned(at + j), k]
                    strip[j, k] = strip[j, k] + term if corner else term
        for j in range(first_end, last_end):
            for i in range(j):
                slot = number * per_strip + j * (j + 1) // 2 - 1 - i
                low_line, high_line = unsigned(i), unsigned(j)
                if strip[high_line, size - 1] - strip[low_line, size - 1] < cost.min_size:
                    prices[unsigned(slot)] = np.inf
                else:
                    for k in range(size):
                        batch[k, unsigned(lanes)] = strip[high_line, k] - strip[low_line, k]
                    slots[unsigned(lanes)] = slot
                    lanes += 1
                if lanes == len(slots) or (number == strips - 1 and i == last_end - 2):
                    eliminate(batch, lanes, floor)
                    for b in range(lanes):
                        charge = charge_for(cost, batch[-1, b], batch[size - 1, b])
                        prices[unsigned(slots[b])] = batch[-2, b] + charge
                    lanes = ZERO
        _advance(lines, shape, outer)


@kernel
def _solve_chain(prices: Array, limited: bool, slack: float, best: Array, start: Array) -> None:
    """Find the cheapest partition of the cells before each line, and its last piece's start.

    `prices` is by interval number; `best` and `start`, which are filled, are layers by lines.
    If `limited`, layer k has at most k + 1 pieces; otherwise one layer has any number.
    """
    for j in range(1, best.shape[1]):
        whole = j * (j + 1) // 2 - 1
        for layer in range(len(best)):
            lowest, earlier = prices[whole], layer - limited
            if earlier >= 0:
                for i in range(1, j):
                    total = best[unsigned(earlier), unsigned(i)] + prices[unsigned(whole - i)]
                    if total < lowest - slack:
                        lowest, start[layer, j] = total, i
            best[layer, j] = lowest


@kernel
def _solve_tree(
    shape: Array, limited: bool, slack: float, lines: Array, best: Array, choice: Array
) -> None:
    """Lower each rectangle's price in `best` to that of its cheapest recursive partition.

    `best` and `choice` are layers, as in `_solve_chain`, by rectangles. `choice` packs the first
    cut's axis and line, and the layer of the part below it. `lines` is scratch, axes by 2.
    """
    axes = len(shape)
    for axis in range(axes):
        lines[axis, 0], lines[axis, 1] = 0, 1
    for number in range(best.shape[1]):
        if best[0, number] < np.inf:
            for layer in range(int(limited), len(best)):
                lowest, stride = best[layer, number], 1
                for axis in range(axes - 1, -1, -1):
                    i, j = lines[axis, 0], lines[axis, 1]
                    base = number - (j * (j + 1) // 2 - 1 - i) * stride
                    for low in range(layer + 1 - limited):
                        down, up = unsigned(low), unsigned(layer - limited - low)
                        for line in range(i + 1, j):
                            below = base + ((line * (line + 1) >> 1) - 1 - i) * stride
                            above = number - (line - i) * stride
                            total = best[down, unsigned(below)] + best[up, unsigned(above)]
                            if total < lowest - slack:
                                lowest = total
                                choice[layer, number] = axis | line << 4 | low << 20
                    stride *= shape[axis] * (shape[axis] + 1) // 2
                best[layer, number] = lowest
        _advance(lines, shape, axes)

"""The price of every rectangle of some grids.

The interval from line i to line j of an axis has the number j(j - 1)/2 + (j - 1 - i), so that its
parts come before it. A rectangle's number has one such digit per axis. A *strip* is the rectangles
that differ only on the first axis, whose digit is the lowest.
"""

import math

import numpy as np

from segreg.linalg import moments
from segreg.linalg.moments import CANCELLATION, eliminate, eliminate_one
from segreg.runtime.jit import Array, aligned_zeros, inner_kernel, kernel, unsigned
from segreg.runtime.workers import SERIAL, Workers
from segreg.search.cost import Cost, charge_for
from segreg.search.refine.grids import Grids, effort

TURN = 60_000  # Rectangles to a call: worth a thread, and short enough for Ctrl-C.


def price_rectangles(
    grids: Grids, cells: Array, cost: Cost, rebates: Array, workers: Workers = SERIAL
) -> Array:
    """Return RSS plus charge for every rectangle; infinity where it has too few rows.

    `cells` has the cells' moments, and `rebates` the share of the charge that each grid waives.
    """
    columns, prefix = moments.columns_of(cells), cells.copy()
    _cumulate(prefix, grids.shape, grids.depth, grids.first_crossing)
    prices = np.empty(grids.first_rectangle[-1])
    start, lanes = grids.first_crossing, moments.lanes_for(columns)
    most = int(((start[1:] - start[:-1]) // (grids.shape[:, 0] + 1)).max())
    layout = grids.shape, grids.depth, start, grids.first_rectangle
    floors = CANCELLATION * prefix[start[1:] - 1].take(moments.diagonal(columns), axis=1)
    turns = math.ceil(len(prices) * effort(columns) / TURN)

    def price(turn: int) -> None:
        spans, batch = aligned_zeros(most * cells.shape[1], lanes), moments.new_batch(columns)
        lines = np.empty((grids.shape.shape[1], 2), np.intp)
        scratch, wide = (spans, batch, np.empty(columns), lines), lanes == 1 or None
        _price_strips(prefix, floors, layout, turn, turns, cost, rebates, wide, scratch, prices)

    workers.map(price, range(turns))
    return prices


@kernel
def _cumulate(sums: Array, shape: Array, depth: Array, first: Array) -> None:
    """Take running sums along every axis of each grid, whose crossings begin at `first`."""
    for grid in range(len(shape)):
        stride = 1
        for axis in range(depth[grid]):
            block, step = stride * (shape[grid, axis] + 1), 0
            for at in range(first[grid], first[grid + 1]):
                for k in range(sums.shape[1] if step >= stride else 0):
                    sums[unsigned(at), k] += sums[unsigned(at - stride), k]
                step = step + 1 if step + 1 < block else 0
            stride = block


@inner_kernel
def next_strip(lines: Array, shape: Array, grid: int, depth: int, is_first: bool) -> None:
    """Step `lines`, axes by (from, to), to a grid's next strip, or to its first."""
    for axis in range(1, depth):
        if not is_first and lines[axis, 0] > 0:
            lines[axis, 0] -= 1
            return
        if not is_first and lines[axis, 1] < shape[grid, axis]:
            lines[axis, 0] = lines[axis, 1]
            lines[axis, 1] += 1
            return
        lines[axis, 0], lines[axis, 1] = 0, 1


@kernel
def _price_strips(
    prefix: Array,
    floors: Array,
    layout: tuple[Array, Array, Array, Array],
    turn: int,
    turns: int,
    cost: Cost,
    rebates: Array,
    wide: bool | None,
    scratch: tuple[Array, Array, Array, Array],
    prices: Array,
) -> None:
    """Price one turn's share of the intervals on each grid's first axis, in all its strips.

    `prefix` has the moments below each crossing. The scratch `spans` has, for each crossing of the
    other axes, those of some intervals side by side, as `batch` has. That has one lane if the
    design is `wide`; None in place of False keeps the other branch from being compiled.
    """
    shape, depth, first_crossing, first_rectangle = layout
    spans, batch, floor, lines = scratch
    size, lanes = prefix.shape[1], batch.shape[1]
    for grid in range(len(shape)):
        cells = shape[grid, 0]
        run, j = cells * (cells + 1) >> 1, 1
        for k in range(len(floor)):
            floor[k] = floors[grid, k]
        start = (turn + grid) % turns * lanes
        while start < run:
            used = lanes if start + lanes < run else run - start
            for b in range(used):
                while j * (j + 1) >> 1 <= start + b:
                    j += 1
                i, first, at = (j * (j + 1) >> 1) - 1 - start - b, first_crossing[grid], 0
                while first < first_crossing[grid + 1]:
                    high, low = unsigned(first + j), unsigned(first + i)
                    for k in range(size):
                        spans[unsigned(at + k), b] = prefix[high, k] - prefix[low, k]
                    first, at = first + cells + 1, at + size
            # The lanes in use are one stretch of the batch, or else one in each of its lines.
            stretches, length = (1, size * lanes) if used + 8 > lanes else (size, used + 7 & -8)
            strip = first_rectangle[grid]
            while strip < first_rectangle[grid + 1]:
                next_strip(lines, shape, grid, depth[grid], strip == first_rectangle[grid])
                for corner in range(1 << depth[grid] - 1):  # Inclusion and exclusion.
                    at, stride, sign = 0, size * lanes, 1.0
                    for axis in range(1, depth[grid]):
                        side = corner >> depth[grid] - 1 - axis & 1
                        at += lines[axis, 1 - side] * stride
                        stride *= shape[grid, axis] + 1
                        sign *= 1 - 2 * side
                    for k in range(stretches):
                        for b in range(length):
                            own = unsigned(k * lanes + b)
                            term = sign * spans.flat[unsigned(at) + own]
                            batch.flat[own] = batch.flat[own] + term if corner else term
                needed = False
                for b in range(used):
                    needed |= batch[size - 1, b] >= cost.min_size
                if needed:
                    if wide is None:
                        eliminate(batch, used, floor)
                    else:
                        batch[-2, 0], batch[-1, 0] = eliminate_one(batch, floor)
                for b in range(used):
                    nobs, price = batch[size - 1, b], np.inf
                    if nobs >= cost.min_size:
                        rebate = rebates[grid] * cost.charge[unsigned(batch[-1, b])]  # type: ignore[arg-type]
                        price = batch[-2, b] + charge_for(cost, batch[-1, b], nobs) - rebate
                    prices[unsigned(strip + start + b)] = price
                strip += run
            start += turns * lanes

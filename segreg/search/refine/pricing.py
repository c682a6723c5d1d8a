"""The price of every rectangle of some grids.

The interval from line i to line j of an axis has the number j(j - 1)/2 + (j - 1 - i), so that its
parts come before it. A rectangle's number has one such digit per axis. A *strip* is the rectangles
that differ only on the first axis, whose digit is the lowest.
"""

import math

import numpy as np

from segreg.linalg import moments
from segreg.linalg.moments import CANCELLATION, eliminate
from segreg.runtime.jit import Array, aligned_zeros, inner_kernel, kernel, unsigned
from segreg.runtime.workers import SERIAL, Workers
from segreg.search.cost import Cost, charge_for
from segreg.search.refine.grids import Grids, effort, intervals

TURN = 20_000  # Rectangles to a call: worth a thread, and short enough for Ctrl-C.


def price_rectangles(
    grids: Grids, cells: Array, cost: Cost, rebates: Array, workers: Workers = SERIAL
) -> Array:
    """Return RSS plus charge for every rectangle; infinity where it has too few rows.

    `cells` has the cells' moments, and `rebates` the share of the charge that each grid waives.
    """
    columns, prefix = moments.columns_of(cells), cells.copy()
    _cumulate(prefix.reshape(-1), grids.shape, grids.depth, grids.first_crossing * cells.shape[1])
    prices = np.empty(grids.first_rectangle[-1])
    lanes = np.minimum(intervals(grids.shape[:, 0]) + 7 & -8, moments.lanes_for(columns))
    start = grids.first_crossing
    most = int(((start[1:] - start[:-1]) // (grids.shape[:, 0] + 1) * lanes).max())
    layout = grids.shape, grids.depth, start, grids.first_rectangle, lanes
    turns = math.ceil(len(prices) * effort(columns) / TURN)

    def price(turn: int) -> None:
        spans, batch = aligned_zeros(most, cells.shape[1]), moments.new_batch(columns)
        lines = np.empty((grids.shape.shape[1], 2), np.intp)
        scratch = spans.reshape(-1), batch, np.empty(columns), lines
        _price_strips(prefix, layout, turn, turns, cost, rebates, scratch, prices)

    workers.map(price, range(turns))
    return prices


@kernel
def _cumulate(sums: Array, shape: Array, depth: Array, first: Array) -> None:
    """Take running sums along every axis of each grid, whose numbers begin at `first`."""
    for grid in range(len(shape)):
        size = first[grid + 1] - first[grid]
        for axis in range(depth[grid]):
            size //= shape[grid, axis] + 1
        for axis in range(depth[grid]):
            block = size * (shape[grid, axis] + 1)
            for start in range(first[grid], first[grid + 1], block):
                for line in range(start + size, start + block, size):
                    for k in range(size):
                        sums[unsigned(line + k)] += sums[unsigned(line - size + k)]
            size = block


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
    layout: tuple[Array, Array, Array, Array, Array],
    turn: int,
    turns: int,
    cost: Cost,
    rebates: Array,
    scratch: tuple[Array, Array, Array, Array],
    prices: Array,
) -> None:
    """Price a share of the intervals on each grid's first axis, in all its strips.

    `prefix` has the moments below each crossing. The scratch `spans` has, for each crossing of the
    other axes, those of some intervals side by side, as `batch` has.
    """
    shape, depth, first_crossing, first_rectangle, widths = layout
    spans, space, floor, lines = scratch
    size, columns = prefix.shape[1], len(floor)
    for grid in range(len(shape)):
        origin, end, cells = first_crossing[grid], first_crossing[grid + 1], shape[grid, 0]
        run, lanes, j = cells * (cells + 1) >> 1, widths[grid], 1
        batch, block = space.reshape(-1)[: len(space) * lanes].reshape(-1, lanes), size * lanes
        for k in range(columns):
            floor[k] = CANCELLATION * prefix[end - 1, k * columns - (k * (k - 1) >> 1)]
        for start in range((turn + grid) % turns * lanes, run, turns * lanes):
            used = lanes if start + lanes < run else run - start
            for b in range(used):
                while j * (j + 1) >> 1 <= start + b:
                    j += 1
                i, at = (j * (j + 1) >> 1) - 1 - start - b, b
                for first in range(origin, end, cells + 1):
                    high, low = unsigned(first + j), unsigned(first + i)
                    for k in range(size):
                        spans[unsigned(at + k * lanes)] = prefix[high, k] - prefix[low, k]
                    at += block
            for strip in range(first_rectangle[grid], first_rectangle[grid + 1], run):
                next_strip(lines, shape, grid, depth[grid], strip == first_rectangle[grid])
                for corner in range(1 << depth[grid] - 1):  # Inclusion and exclusion.
                    at, stride, sign = 0, block, 1.0
                    for axis in range(1, depth[grid]):
                        side = corner >> depth[grid] - 1 - axis & 1
                        at += lines[axis, 1 - side] * stride
                        stride *= shape[grid, axis] + 1
                        sign *= 1 - 2 * side
                    for k in range(block):
                        term = sign * spans[unsigned(at + k)]
                        batch.flat[k] = batch.flat[k] + term if corner else term
                needed = False
                for b in range(used):
                    needed |= batch[size - 1, b] >= cost.min_size
                if needed:
                    eliminate(batch, used, floor)
                for b in range(used):
                    nobs, price = batch[size - 1, b], np.inf
                    if nobs >= cost.min_size:
                        rebate = rebates[grid] * cost.charge[unsigned(batch[-1, b])]
                        price = batch[-2, b] + charge_for(cost, batch[-1, b], nobs) - rebate
                    prices[unsigned(strip + start + b)] = price

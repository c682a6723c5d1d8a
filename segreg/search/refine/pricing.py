"""The price of every rectangle of a grid.

The interval from line i to line j of an axis has the number j(j - 1)/2 + (j - 1 - i), so that its
parts come before it. A rectangle's number has one such digit per axis. A *strip* is the rectangles
that differ only on the last axis.
"""

import math

import numpy as np

from segreg.linalg import moments
from segreg.linalg.moments import eliminate
from segreg.runtime.jit import Array, aligned_zeros, inner_kernel, kernel, unsigned
from segreg.runtime.workers import SERIAL, Workers, blocks
from segreg.search.cost import Cost, charge_for

PART = 80_000  # Rectangles to a call: worth a thread, and short enough for Ctrl-C.


def intervals(cells: int) -> int:
    """Count the intervals of an axis with so many cells."""
    return cells * (cells + 1) // 2


def effort(columns: int) -> float:
    """Return the time to price a rectangle, relative to that for a few columns."""
    return 0.5 + columns**2 / 150 + columns**3 / 2500


def price_rectangles(cells: Array, cost: Cost, workers: Workers = SERIAL) -> Array:
    """Return RSS plus charge for every rectangle; infinity where it has too few rows."""
    *counts, size = cells.shape
    shape, prefix = np.array(counts), np.zeros([count + 1 for count in counts] + [size])
    prefix[(slice(1, None),) * len(counts)] = cells
    _cumulate(prefix.reshape(-1), shape, size)
    prefix = prefix.reshape(-1, counts[-1] + 1, size)
    floor = moments.cancellation_floor(prefix[-1, -1])
    prices = np.empty((math.prod(map(intervals, counts[:-1])), intervals(counts[-1])))
    lanes = min(moments.lanes_for(len(floor)), prices.shape[1] + 7 & -8)

    def price(part: slice) -> None:
        batch = moments.new_batch(len(floor), lanes)
        spans = aligned_zeros(len(prefix), size * lanes)
        lines = np.empty((len(shape), 2), np.intp)
        _price_strips(
            prefix, shape, part.start, part.stop, cost, floor, spans, batch, lines, prices
        )

    parts = math.ceil(prices.size * effort(len(floor)) / PART)
    workers.map(price, blocks(prices.shape[1], lanes * math.ceil(prices.shape[1] / lanes / parts)))
    return prices.reshape(-1)


@kernel
def _cumulate(sums: Array, shape: Array, size: int) -> None:
    """Take running sums along every axis of a flattened grid, which has a border of zeros."""
    for axis in range(len(shape) - 1, -1, -1):
        block = size * (shape[axis] + 1)
        for start in range(0, len(sums), block):
            for line in range(start + size, start + block, size):
                for k in range(size):
                    sums[unsigned(line + k)] += sums[unsigned(line - size + k)]
        size = block


@inner_kernel
def next_strip(lines: Array, shape: Array, is_first: bool) -> None:
    """Step `lines`, axes by (from, to), to the next strip, or to the first."""
    for axis in range(len(shape) - 2, -1, -1):
        if not is_first and lines[axis, 0] > 0:
            lines[axis, 0] -= 1
            return
        if not is_first and lines[axis, 1] < shape[axis]:
            lines[axis, 0] = lines[axis, 1]
            lines[axis, 1] += 1
            return
        lines[axis, 0], lines[axis, 1] = 0, 1


@kernel
def _price_strips(
    prefix: Array,
    shape: Array,
    first: int,
    end: int,
    cost: Cost,
    floor: Array,
    spans: Array,
    batch: Array,
    lines: Array,
    prices: Array,
) -> None:
    """Fill columns `first` to `end` of `prices`, which is strips by intervals of the last axis.

    `prefix` has the moments below each crossing of lines: the other axes' crossings, by the last
    axis's lines. `spans` is scratch: the same, with a lane per interval, laid out as `batch`.
    """
    outer, size, lanes, j = len(shape) - 1, prefix.shape[2], batch.shape[1], 1
    for start in range(first, end, lanes):
        used = lanes if start + lanes < end else end - start
        for b in range(used):
            while j * (j + 1) >> 1 <= start + b:
                j += 1
            high, low = unsigned(j), unsigned((j * (j + 1) >> 1) - 1 - start - b)
            for at in range(len(prefix)):
                for k in range(size):
                    spans[at, unsigned(k * lanes + b)] = prefix[at, high, k] - prefix[at, low, k]
        for strip in range(len(prices)):
            next_strip(lines, shape, strip == 0)
            for corner in range(1 << outer):  # Inclusion and exclusion on the other axes.
                at, sign = 0, 1.0
                for axis in range(outer):
                    side = corner >> axis & 1
                    at = at * (shape[axis] + 1) + lines[axis, 1 - side]
                    sign *= 1 - 2 * side
                for k in range(size * lanes):
                    term = sign * spans[unsigned(at), k]
                    batch.flat[k] = batch.flat[k] + term if corner else term
            needed = False
            for b in range(used):
                needed |= batch[size - 1, b] >= cost.min_size
            if needed:
                eliminate(batch, used, floor)
            for b in range(used):
                nobs, price = batch[size - 1, b], np.inf
                if nobs >= cost.min_size:
                    price = batch[-2, b] + charge_for(cost, batch[-1, b], nobs)
                prices[strip, unsigned(start + b)] = price

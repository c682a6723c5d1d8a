"""The cheapest recursive partition of a grid, found exactly by dynamic programming.

This is the optimal tree of Chatterjee and Goswami. Rectangles are numbered as in `pricing.py`.
"""

from collections.abc import Iterator

import numpy as np

from segreg.runtime.jit import Array, kernel, unsigned
from segreg.runtime.workers import SERIAL, Workers
from segreg.search import tuning
from segreg.search.cost import Cost
from segreg.search.refine.pricing import intervals, next_strip, price_rectangles
from segreg.search.refine.rows import Lines
from segreg.search.refine.tiling import Tiling, new_tiling

Part = tuple[list[int], list[int], int]
"""A rectangle's first and last lines by axis, and its layer."""


def retile(grid: Array, lines: Lines, cost: Cost, workers: Workers = SERIAL) -> Tiling:
    """Partition a grid at the lowest cost.

    `grid` has an axis for each of those in `lines`, and a last for each cell's moment vector.
    """
    return Solution(grid, cost, None, workers).tiling(0, lines, cost)


def retile_by_count(
    grid: Array, lines: Lines, cost: Cost, most: int, workers: Workers = SERIAL
) -> list[Tiling]:
    """Find the cheapest partition into each possible number of pieces up to `most`."""
    # A reward above any RSS makes "at most k pieces" mean as many as there can be.
    reward = 2 * grid[..., -2].sum() + 2 * tuning.RESOLUTION * cost.slack
    found = Solution(grid, cost._replace(charge=cost.charge - reward), most, workers)
    totals = found.best[:, -1]
    layers = np.flatnonzero(totals < np.r_[np.inf, totals[:-1]] - reward / 4)
    return [found.tiling(layer, lines, cost) for layer in layers.tolist()]


def improve_on(
    to_beat: float | None, grid: Array, lines: Lines, cost: Cost, workers: Workers
) -> Tiling | None:
    """Re-tile, if that costs less than `to_beat`, or for None, less than one piece."""
    found = Solution(grid, cost, None, workers)
    to_beat = found.prices[-1] - cost.slack if to_beat is None else to_beat
    return found.tiling(0, lines, cost) if found.best[0, -1] < to_beat else None


class Solution:
    """The cost of the cheapest partitions, by layers; the whole grid's is `best[layer, -1]`.

    With a `limit`, layer k has at most k + 1 pieces. Otherwise one layer has any number.
    """

    def __init__(self, grid: Array, cost: Cost, limit: int | None, workers: Workers) -> None:
        # The longest axis goes last, where the loops use SIMD. One without lines is left out.
        order = sorted(range(grid.ndim - 1), key=grid.shape.__getitem__)
        self.axes = [axis for axis in order if grid.shape[axis] > 1] or order[-1:]
        self.shape = [grid.shape[axis] for axis in self.axes]
        self.cells = grid.transpose(*order, -1).reshape(*self.shape, -1)
        self.prices = price_rectangles(self.cells, cost, workers)
        self.slack, self.limited = cost.slack, limit is not None
        if len(self.axes) == 1:
            self.best = np.zeros((min(limit or 1, self.shape[0]), self.shape[0] + 1))
            self.start = np.zeros(self.best.shape, np.intp)
            for line in range(1, self.shape[0] + 1, 256):  # In steps, for Ctrl-C.
                _solve_chain(self.prices, line, self.limited, cost.slack, self.best, self.start)
        else:
            self.best = self.prices[None].repeat(limit or 1, axis=0)
            scratch = np.empty((len(self.axes), 2), np.intp)
            _solve_tree(np.array(self.shape), self.limited, scratch, self.best)

    def tiling(self, layer: int, lines: Lines, cost: Cost) -> Tiling:
        """Return a layer's partition of the whole grid."""
        boxes = list((self._chain if len(self.axes) == 1 else self._tree)(layer))
        over = tuple(range(len(self.axes)))
        sums = np.array([self.cells[tuple(map(slice, *box))].sum(over) for box in boxes])
        corners = np.empty((2, len(boxes), len(lines)), np.intp)
        corners[:] = [[[line[end] for line in lines]] for end in (0, -1)]
        for axis, numbers in zip(self.axes, np.array(boxes).T, strict=True):
            corners[:, :, axis] = np.take(lines[axis], numbers)
        return new_tiling(corners[0], corners[1], sums, cost)

    def _chain(self, layer: int) -> Iterator[tuple[list[int], list[int]]]:
        ends = [self.shape[0]]
        while ends[-1]:
            ends.append(self.start.item(layer, ends[-1]))
            layer = max(layer - 1, 0)
        return (([ends[k]], [ends[k - 1]]) for k in range(len(ends) - 1, 0, -1))

    def _tree(self, layer: int) -> Iterator[tuple[list[int], list[int]]]:
        pending: list[Part] = [([0] * len(self.shape), self.shape, layer)]
        while pending:
            part = pending.pop()
            if halves := self._halves(*part):
                pending += halves
            else:
                yield part[:2]

    def _halves(self, lower: list[int], upper: list[int], layer: int) -> list[Part]:
        """Return the parts above and below a rectangle's first cut; none if it stays whole."""
        number, stride, best = 0, 1, self.best.item
        for i, j, cells in zip(lower, upper, self.shape, strict=True):
            number = number * intervals(cells) + intervals(j) - 1 - i
        enough = best(layer, number) + self.slack
        for axis in reversed(range(len(lower)) if self.prices[number] > enough else []):
            i, j = lower[axis], upper[axis]
            for low in range(layer + 1 - self.limited):
                up = layer - self.limited - low
                for line in range(i + 1, j):
                    below = number - (j - line) * (j + line + 1) // 2 * stride
                    if best(low, below) + best(up, number - (line - i) * stride) <= enough:
                        start, stop = list(lower), list(upper)
                        start[axis] = stop[axis] = line
                        return [(start, upper, up), (lower, stop, low)]
            stride *= intervals(self.shape[axis])
        return []


@kernel
def _solve_chain(
    prices: Array, first: int, limited: bool, slack: float, best: Array, start: Array
) -> None:
    """For 256 lines from `first`, find the cheapest partition of the cells before each.

    `prices` is by interval number. `best`, and the `start` of the last piece, are layers by lines.
    """
    for j in range(first, first + 256 if first + 256 < best.shape[1] else best.shape[1]):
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
def _solve_tree(shape: Array, limited: bool, lines: Array, best: Array) -> None:
    """Lower each rectangle's price in `best`, layers by rectangles, to its cheapest partition's.

    Each cut is tried for a run of rectangles at once. `lines` is scratch, axes by 2.
    """
    cells = shape[-1]
    run = cells * (cells + 1) >> 1
    for first in range(0, best.shape[1], run):
        next_strip(lines, shape, first == 0)
        for layer in range(int(limited), len(best)):
            for low in range(layer + 1 - limited):
                own, down, up = unsigned(layer), unsigned(low), unsigned(layer - limited - low)
                stride = run
                for axis in range(len(shape) - 2, -1, -1):
                    i, j = lines[axis, 0], lines[axis, 1]
                    for line in range(i + 1, j):
                        below = first - ((j - line) * (j + line + 1) >> 1) * stride
                        above = first - (line - i) * stride
                        for k in range(run):
                            at = unsigned(first + k)
                            total = best[down, unsigned(below + k)] + best[up, unsigned(above + k)]
                            best[own, at] = total if total < best[own, at] else best[own, at]
                    stride *= shape[axis] * (shape[axis] + 1) >> 1
                for j in range(2, cells + 1):
                    for line in range(j - 1, 0, -1):
                        below = first + (line * (line - 1) >> 1)
                        above = first + (j * (j + 1) >> 1) - 1 - line
                        rest = best[up, unsigned(above)]
                        for k in range(line if rest < np.inf else 0):
                            at = unsigned(above + 1 + k)
                            total = best[down, unsigned(below + k)] + rest
                            best[own, at] = total if total < best[own, at] else best[own, at]

"""The cheapest recursive partition of a grid, found exactly by dynamic programming.

This is the optimal tree of Chatterjee and Goswami: a rectangle costs the least of its own penalised
RSS and, over all cuts, the sum of its two parts' costs.

The interval from line i to line j of an axis has the number j(j - 1)/2 + (j - 1 - i), so that its
parts come before it. A rectangle's number has one such digit per axis. A *strip* is the rectangles
that differ only on the first axis, whose digit is the lowest.
"""

import math
from collections.abc import Iterator

import numpy as np

from segreg.core import moments
from segreg.core.jit import Array, aligned_zeros, inner_kernel, kernel, unsigned
from segreg.core.moments import CANCELLATION, eliminate, eliminate_one
from segreg.core.workers import SERIAL, Workers
from segreg.search import tuning
from segreg.search.cost import Cost, penalty_for
from segreg.search.refine.grids import Grids, effort
from segreg.search.refine.rows import Rows
from segreg.search.refine.tiling import Tiling, new_tiling

TURN = 60_000  # Rectangles to a call: worth a thread, and short enough for Ctrl-C.


def evaluate_rectangles(
    grids: Grids, cells: Array, cost: Cost, rebates: Array, workers: Workers = SERIAL
) -> Array:
    """Return RSS plus penalty for every rectangle; infinity where it has too few rows.

    `cells` has the cells' moments, and `rebates` the share of the penalty that each grid waives.
    """
    columns, prefix = moments.columns_of(cells), cells.copy()
    _cumulate(prefix, grids.shape, grids.depth, grids.first_crossing)
    penalised_rss = np.empty(grids.first_rectangle[-1])
    start, lanes = grids.first_crossing, moments.lanes_for(columns)
    most = int(((start[1:] - start[:-1]) // (grids.shape[:, 0] + 1)).max())
    layout = grids.shape, grids.depth, start, grids.first_rectangle
    floors = CANCELLATION * prefix[start[1:] - 1].take(moments.diagonal(columns), axis=1)
    turns = math.ceil(len(penalised_rss) * effort(columns) / TURN)

    def evaluate(turn: int) -> None:
        spans, batch = aligned_zeros(most * cells.shape[1], lanes), moments.new_batch(columns)
        lines = np.empty((grids.shape.shape[1], 2), np.intp)
        scratch, wide = (spans, batch, np.empty(columns), lines), lanes == 1 or None
        _evaluate_strips(
            prefix, floors, layout, turn, turns, cost, rebates, wide, scratch, penalised_rss
        )

    workers.map(evaluate, range(turns))
    return penalised_rss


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
def _evaluate_strips(
    prefix: Array,
    floors: Array,
    layout: tuple[Array, Array, Array, Array],
    turn: int,
    turns: int,
    cost: Cost,
    rebates: Array,
    wide: bool | None,
    scratch: tuple[Array, Array, Array, Array],
    penalised_rss: Array,
) -> None:
    """Evaluate one turn's share of the intervals on each grid's first axis, in all its strips.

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
                    nobs, prss = batch[size - 1, b], np.inf
                    if nobs >= cost.min_size:
                        rebate = rebates[grid] * cost.piece_penalty[unsigned(batch[-1, b])]  # type: ignore[arg-type]
                        prss = batch[-2, b] + penalty_for(cost, batch[-1, b], nobs) - rebate
                    penalised_rss[unsigned(strip + start + b)] = prss
                strip += run
            start += turns * lanes


Box = tuple[list[int], list[int]]
"""A rectangle's first and last lines, by axis."""


def retile(rows: Rows, cost: Cost, workers: Workers = SERIAL) -> Tiling:
    """Partition all rows at the lowest cost, with a line at every value."""
    workers.report("exact search")
    return OptimalTilings(rows, _finest_grid(rows), cost, workers).tiling(0)


def retile_by_count(rows: Rows, cost: Cost, most: int, workers: Workers = SERIAL) -> list[Tiling]:
    """Return the cheapest partition of all rows into each number of pieces up to `most`."""
    workers.report("exact search")
    found = OptimalTilings(rows, _finest_grid(rows), cost, workers, limits=np.array([most]))
    return [found.tiling(*entry) for entry in found.counted()]


def _finest_grid(rows: Rows) -> Grids:
    return Grids.finest([rows.order[0]], np.zeros_like(rows.sizes)[None], rows.sizes[None])


class OptimalTilings:
    """The cheapest partitions of some grids, whose costs are `totals`, layers by grids.

    With `limits` by grid, layer k has at most k + 1 pieces. Otherwise one layer has any number.
    `rebates` are as in `evaluate_rectangles`.
    """

    def __init__(
        self,
        rows: Rows,
        grids: Grids,
        cost: Cost,
        workers: Workers = SERIAL,
        rebates: Array | None = None,
        limits: Array | None = None,
    ) -> None:
        self.grids, self.cost, self.limited = grids, cost, limits is not None
        self.cells, self.layers = grids.cell_moments(rows), np.ones(len(grids), np.intp)
        if limits is not None:
            self.layers = np.minimum(limits, grids.shape.prod(axis=1))
            # A reward above any RSS makes "at most k pieces" mean as many as there can be.
            self.reward = 2 * self.cells[:, -2].sum() + 2 * tuning.RESOLUTION * cost.slack
            cost = cost._replace(piece_penalty=cost.piece_penalty - self.reward)
        rebates = np.zeros(len(grids)) if rebates is None else rebates
        self.penalised_rss = evaluate_rectangles(grids, self.cells, cost, rebates, workers)
        self.totals = np.empty((self.layers.max(), len(grids)))
        is_chain = grids.depth == 1
        if is_chain.any():
            self._solve_chains(np.flatnonzero(is_chain))
        if not is_chain.all():
            self._solve_trees(np.flatnonzero(~is_chain))

    def _solve_chains(self, chosen: Array) -> None:
        grids = self.grids
        best = np.zeros((len(self.totals), len(self.cells)))
        self.start = np.zeros(best.shape, np.intp)
        plan = chosen, self.layers, grids.first_rectangle, grids.first_crossing
        for line in range(1, grids.shape[chosen, 0].max() + 1, 256):  # In steps, for Ctrl-C.
            _solve_chains(
                self.penalised_rss, plan, line, self.limited, self.cost.slack, best, self.start
            )
        self.totals[:, chosen] = best[:, grids.first_crossing[chosen + 1] - 1]

    def _solve_trees(self, chosen: Array) -> None:
        grids, self.best = self.grids, self.penalised_rss[None].repeat(len(self.totals), axis=0)
        plan = chosen, self.layers, grids.first_rectangle, grids.depth
        lines = np.empty((grids.shape.shape[1], 2), np.intp)
        _solve_trees(grids.shape, plan, self.limited, lines, self.best)
        self.totals[:, chosen] = self.best[:, grids.first_rectangle[chosen + 1] - 1]

    @property
    def undivided(self) -> Array:
        """The penalised RSS of each grid as one piece."""
        return self.penalised_rss[self.grids.first_rectangle[1:] - 1]

    def counted(self) -> list[tuple[int, int]]:
        """List as (grid, layer) the layers that have as many pieces as their limit."""
        before = np.vstack([np.full(len(self.grids), np.inf), self.totals[:-1]])
        is_solved = np.arange(len(self.totals))[:, None] < self.layers
        is_full = is_solved & (self.totals < before - self.reward / 4)
        return [(grid, layer) for grid, layer in np.argwhere(is_full.T).tolist()]

    def tiling(self, grid: int, layer: int = 0) -> Tiling:
        """Return a layer's partition of a grid."""
        grids, depth = self.grids, int(self.grids.depth[grid])
        shape, start = grids.shape[grid, :depth].tolist(), grids.first_crossing
        boxes = list((self._chain if depth == 1 else self._tree)(grid, shape, layer))
        cells = self.cells[start[grid] : start[grid + 1]].reshape(*[n + 1 for n in shape[::-1]], -1)
        cells, over = cells[(slice(1, None),) * depth], tuple(range(depth))
        sums = [np.add.reduce(cells[tuple(map(slice, *box))[::-1]], over) for box in boxes]
        uncut = len(grids.axes[grid]) - depth
        numbers = np.array([[box[side] + [side] * uncut for box in boxes] for side in (0, 1)])
        lower, upper = grids.lines[grids.first_line[grid] + numbers].take(
            grids.axes[grid].argsort(), axis=2
        )
        return new_tiling(lower, upper, np.array(sums), self.cost)

    def _chain(self, grid: int, shape: list[int], layer: int) -> Iterator[Box]:
        ends, origin = [shape[0]], self.grids.first_crossing.item(grid)
        while ends[-1]:
            ends.append(self.start.item(layer, origin + ends[-1]))
            layer = max(layer - 1, 0)
        return (([ends[k]], [ends[k - 1]]) for k in range(len(ends) - 1, 0, -1))

    def _tree(self, grid: int, shape: list[int], layer: int) -> Iterator[Box]:
        pending = [([0] * len(shape), shape, layer, self.grids.first_rectangle.item(grid + 1) - 1)]
        while pending:
            part = pending.pop()
            if halves := self._halves(shape, *part):
                pending += halves
            else:
                yield part[:2]

    def _halves(
        self, shape: list[int], lower: list[int], upper: list[int], layer: int, number: int
    ) -> list[tuple[list[int], list[int], int, int]]:
        """Return the parts above and below a rectangle's first cut; none if it stays whole."""
        best, stride = self.best.item, 1
        enough = best(layer, number) + self.cost.slack
        if self.penalised_rss.item(number) <= enough:
            return []
        for axis, (i, j, cells) in enumerate(zip(lower, upper, shape, strict=True)):
            for low in range(layer + 1 - self.limited):
                up = layer - self.limited - low
                for line in range(i + 1, j):
                    below = number - (j - line) * (j + line + 1) // 2 * stride
                    above = number - (line - i) * stride
                    if best(low, below) + best(up, above) <= enough:
                        start, stop = list(lower), list(upper)
                        start[axis] = stop[axis] = line
                        return [(start, upper, up, above), (lower, stop, low, below)]
            stride *= cells * (cells + 1) // 2
        return []


@kernel
def _solve_chains(
    penalised_rss: Array,
    plan: tuple[Array, Array, Array, Array],
    first: int,
    limited: bool,
    slack: float,
    best: Array,
    start: Array,
) -> None:
    """For 256 lines from `first`, find the cheapest partition of the cells before each.

    The chosen grids have one axis. `best`, and the `start` of the last piece, are layers by lines.
    """
    chosen, layers, first_rectangle, first_crossing = plan
    for grid in chosen:
        origin, lines = first_crossing[grid], first_crossing[grid + 1] - first_crossing[grid]
        for j in range(first, first + 256 if first + 256 < lines else lines):
            whole = first_rectangle[grid] + (j * (j + 1) >> 1) - 1
            for layer in range(layers[grid]):
                lowest, earlier = penalised_rss[whole], layer - limited
                for i in range(1, j if earlier >= 0 else 0):
                    total = best[unsigned(earlier), unsigned(origin + i)]
                    total += penalised_rss[unsigned(whole - i)]
                    if total < lowest - slack:
                        lowest, start[layer, origin + j] = total, i
                best[layer, origin + j] = lowest


@kernel
def _solve_trees(
    shape: Array, plan: tuple[Array, Array, Array, Array], limited: bool, lines: Array, best: Array
) -> None:
    """Lower `best`, layers by rectangles, to the cost of each rectangle's cheapest partition.

    Each cut is tried for a run of rectangles at once. `lines` is scratch, axes by 2.
    """
    chosen, layers, first_rectangle, depth = plan
    for grid in chosen:
        cells = shape[grid, 0]
        run = cells * (cells + 1) >> 1
        for first in range(first_rectangle[grid], first_rectangle[grid + 1], run):
            next_strip(lines, shape, grid, depth[grid], first == first_rectangle[grid])
            for layer in range(int(limited), layers[grid]):
                for low in range(layer + 1 - limited):
                    own, down, up = unsigned(layer), unsigned(low), unsigned(layer - limited - low)
                    stride = run
                    for axis in range(1, depth[grid]):
                        i, j = lines[axis, 0], lines[axis, 1]
                        for line in range(i + 1, j):
                            below = first - ((j - line) * (j + line + 1) >> 1) * stride
                            above = first - (line - i) * stride
                            for k in range(run):
                                at, total = unsigned(first + k), best[down, unsigned(below + k)]
                                total += best[up, unsigned(above + k)]
                                best[own, at] = total if total < best[own, at] else best[own, at]
                        stride *= shape[grid, axis] * (shape[grid, axis] + 1) >> 1
                    for j in range(2, cells + 1):
                        for line in range(j - 1, 0, -1):
                            below = first + (line * (line - 1) >> 1)
                            above = first + (j * (j + 1) >> 1) - 1 - line
                            rest = best[up, unsigned(above)]
                            for k in range(line if rest < np.inf else 0):
                                at = unsigned(above + 1 + k)
                                total = best[down, unsigned(below + k)] + rest
                                best[own, at] = total if total < best[own, at] else best[own, at]

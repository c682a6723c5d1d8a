"""Which grids to re-tile a region on, within a budget of rectangles."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations

import numpy as np

from segreg.runtime.jit import Array
from segreg.search import tuning
from segreg.search.refine.pricing import effort, intervals
from segreg.search.refine.rows import Lines, Rows
from segreg.search.refine.tiling import Tiling


def candidate_grids(
    rows: Rows,
    inside: Array,
    region: Tiling,
    budget: float,
    hints: Tiling | None = None,
    thin: bool = True,
) -> Iterator[Lines]:
    """Yield grids for a region whose rows are `inside`, as lines per axis, ends included.

    Lines are the current cuts (and those of `hints`), most used first, then quantiles. `budget`
    is in rectangles of a narrow design. Without `thin`, two axes get no grids for thin strips.
    """
    discount = effort(rows.z.shape[1]) ** tuning.WIDTH_DISCOUNT
    budget = max(budget / discount, tuning.FEWEST_RECTANGLES)
    sample = rows.ranks.take(inside[:: len(inside) // tuning.QUANTILE_ROWS + 1], axis=0)
    ordered = sample.T.copy()
    ordered.sort()
    distinct = [int(np.count_nonzero(ranks[1:] != ranks[:-1])) + 1 for ranks in ordered]
    ends, cuts, use = zip(*_cuts(region, hints), strict=True)
    free = [axis for axis, count in enumerate(distinct) if count > 1 or cuts[axis]]
    used = sorted((axis for axis in free if cuts[axis]), key=lambda axis: -use[axis])

    if len(used) == 1 and region.size >= tuning.MANY_STRIPS:
        free = used  # The other axes are tried in its parts.

    def grid(axes: list[int], rectangles: float) -> Lines:
        wanted = tuple([len(cuts[axis]) + 1 for axis in axes])
        possible = tuple([min(distinct[a] + len(cuts[a]), tuning.MAX_LINES) for a in axes])
        lines = list(ends)
        for axis, cells in zip(axes, grid_shape(wanted, possible, int(rectangles)), strict=True):
            kept = cuts[axis][: cells - 1]
            quantiles = _quantiles(ordered[axis], distinct[axis], cells - 1 - len(kept))
            lines[axis] = sorted({*ends[axis], *kept, *quantiles})
        return lines

    if len(free) <= 3:
        if free:
            yield grid(free, budget)
    elif used:
        yield grid(used[: tuning.MAX_AXES], budget)
    if len(used) < len(free) and len(free) > 2:
        # Pairs see a checkerboard that no single axis shows.
        if region.size == 1 or not used:
            groups = [list(pair) for pair in combinations(free, 2)]
            groups = groups[: max(3, tuning.PAIR_ROWS // len(inside))]
        else:
            groups = [[*used[:2], axis] for axis in free if axis not in used and len(free) > 3]
        for axes in groups:
            yield grid(axes, 2 * budget / (len(groups) + 1))
    if len(free) > 1 and (region.size == 1 or hints is not None):
        # One axis at a time affords lines close enough to see a thin strip.
        least = min(tuning.RECTANGLES_PER_ROW * len(inside), tuning.STRIP_RECTANGLES) / discount
        share = budget if hints is not None else max(budget, least) / (2 * len(free))
        for axis in free:
            if len(free) > 2 or (thin and distinct[axis] > tuning.FINE_AXIS) or hints is not None:
                yield grid([axis], share)


@lru_cache(maxsize=4096)
def grid_shape(wanted: tuple[int, ...], possible: tuple[int, ...], budget: int) -> list[int]:
    """Choose cells per axis: `wanted` if the budget allows, then as many and as even as it does."""
    shape = [min(pair) for pair in zip(wanted, possible, strict=True)]
    if len(shape) == 1:
        return [max(2, min(possible[0], math.isqrt(2 * budget)))]
    while math.prod(map(intervals, shape)) > 2 * budget and max(shape) > 2:
        shape[shape.index(max(shape))] -= 1
    while open_axes := [axis for axis, cells in enumerate(shape) if cells < possible[axis]]:
        axis = min(open_axes, key=shape.__getitem__)
        shape[axis] += 1
        if (
            shape[axis] > 2
            and math.prod(map(intervals, shape)) * max(1, shape[axis] / tuning.LONG_AXIS) > budget
        ):
            shape[axis] -= 1
            break
    return shape


def _cuts(region: Tiling, hints: Tiling | None) -> Iterator[tuple[list[int], list[int], float]]:
    """Yield by axis the two ends, the inner faces (beside the most rows first), and those rows."""
    lower, upper, weights = region.lower.T.tolist(), region.upper.T.tolist(), region.nobs.tolist()
    ends = [[min(low), max(high)] for low, high in zip(lower, upper, strict=True)]
    if hints is not None:
        near = hints.overlapping(*region.box)
        lower = np.vstack([region.lower, hints.lower[near]]).T.tolist()
        upper = np.vstack([region.upper, hints.upper[near]]).T.tolist()
        weights += (hints.nobs[near] / (2 * hints.nobs.sum())).tolist()
    for (low, high), starts, stops in zip(ends, lower, upper, strict=True):
        use: dict[int, float] = {}
        for position, weight in zip(starts + stops, weights * 2, strict=True):
            if low < position < high:
                use[position] = use.get(position, 0.0) + weight
        yield [low, high], sorted(sorted(use), key=use.__getitem__, reverse=True), sum(use.values())


def _quantiles(ordered: Array, distinct: int, count: int) -> list[int]:
    """Return up to `count` lines that part the sorted ranks evenly."""
    n, least = len(ordered), ordered.item(0)
    if count >= distinct - 1:
        return [rank for rank in set(ordered.tolist()) if rank > least]
    lines = [ordered.item(k // (count + 1)) for k in range(n, n * (count + 1), n)]
    # A line at the least value parts nothing; move it past the ties.
    return [line + (line == least) for line in lines]

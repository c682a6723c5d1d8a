"""Which grids to re-tile a region on, within a budget of rectangles."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations

import numpy as np

from segreg.runtime.jit import Array
from segreg.search import tuning
from segreg.search.refine.retile import effort, intervals
from segreg.search.refine.rows import Rows
from segreg.search.refine.tiling import Tiling


def candidate_grids(
    rows: Rows, inside: Array, region: Tiling, budget: float, hints: Tiling | None = None
) -> Iterator[list[Array]]:
    """Yield grids for a region whose rows are `inside`, as lines per axis, ends included.

    Lines are the current cuts (and those of `hints`), most used first, then quantiles. `budget`
    is in rectangles of a narrow design.
    """
    discount = effort(rows.z.shape[1]) ** tuning.WIDTH_DISCOUNT
    budget = max(budget / discount, tuning.FEWEST_RECTANGLES)
    lower, upper = region.box
    ends = list(zip(lower.tolist(), upper.tolist(), strict=True))
    sample = rows.ranks.take(inside[:: len(inside) // tuning.QUANTILE_ROWS + 1], axis=0)
    sample = np.sort(sample.T, axis=1)
    distinct = (1 + (sample[:, 1:] != sample[:, :-1]).sum(axis=1)).tolist()
    cuts, use = zip(*(_cuts(region, hints, axis) for axis in range(len(lower))), strict=True)
    free = [axis for axis in range(len(lower)) if distinct[axis] > 1 or len(cuts[axis])]
    used = sorted((axis for axis in free if len(cuts[axis])), key=lambda axis: -use[axis])

    def grid(axes: list[int], rectangles: float) -> list[Array]:
        wanted = tuple(len(cuts[axis]) + 1 for axis in axes)
        possible = tuple(min(distinct[axis] + len(cuts[axis]), tuning.MAX_LINES) for axis in axes)
        lines = [np.array(both) for both in ends]
        for axis, cells in zip(axes, grid_shape(wanted, possible, int(rectangles)), strict=True):
            kept = cuts[axis][: cells - 1]
            quantiles = _quantiles(sample[axis], distinct[axis], cells - 1 - len(kept))
            lines[axis] = np.array(sorted({*ends[axis], *kept, *quantiles.tolist()}))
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
        for axis in free:
            if len(free) > 2 or distinct[axis] > tuning.FINE_AXIS or hints is not None:
                yield grid([axis], budget / (1 if hints is not None else 2 * len(free)))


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


def _cuts(region: Tiling, hints: Tiling | None, axis: int) -> tuple[list[int], float]:
    """Return the inner faces on an axis, those beside the most rows first, and all those rows."""
    if region.size == 1 and hints is None:
        return [], 0.0
    faces = [region.lower[:, axis], region.upper[:, axis]]
    weights = [region.nobs] * 2
    if hints is not None:
        near = hints.overlapping(*region.box)
        faces += [hints.lower[near, axis], hints.upper[near, axis]]
        weights += [hints.nobs[near] / (2 * hints.nobs.sum())] * 2
    use: dict[int, float] = {}  # Regions are mostly tiny, where NumPy's overhead would dominate.
    for position, weight in zip(
        np.concatenate(faces).tolist(), np.concatenate(weights).tolist(), strict=True
    ):
        use[position] = use.get(position, 0.0) + weight
    low, high = int(faces[0].min()), int(faces[1].max())
    inner = sorted((p for p in use if low < p < high), key=lambda p: (-use[p], p))
    return inner, sum(use[position] for position in inner)


def _quantiles(ordered: Array, distinct: int, count: int) -> Array:
    """Return up to `count` lines that part the sorted ranks evenly."""
    if count >= distinct - 1:
        lines = ordered[1:][ordered[1:] != ordered[:-1]]
    else:
        lines = ordered[np.arange(1, count + 1) * len(ordered) // (count + 1)]
        # A line at the least value parts nothing; move it past the ties.
        lines = np.maximum(lines, ordered[0] + 1)
    return lines

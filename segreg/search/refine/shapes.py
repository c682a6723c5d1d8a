"""Which axes a region's grids use, and how many cells each gets, within a budget of rectangles."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

from segreg.search import tuning


class Survey(NamedTuple):
    """What is known of a region. The lists are by axis."""

    pieces: int
    rows: int
    distinct: list[int]
    """The values in a sample of the rows."""
    cuts: list[int]
    """The positions that are cut now,"""
    use: list[float]
    """and the rows beside those cuts."""

    def shape(self, axes: list[int], budget: float) -> list[int]:
        """Return the cells on every axis, for a grid with lines on some."""
        wanted = [self.cuts[axis] + 1 for axis in axes]
        possible = [min(self.distinct[axis] + self.cuts[axis], tuning.MAX_LINES) for axis in axes]
        shape = [1] * len(self.cuts)
        chosen = grid_shape(tuple(wanted), tuple(possible), int(budget))
        for axis, cells in zip(axes, chosen, strict=True):
            shape[axis] = cells
        return shape


def candidate_shapes(
    survey: Survey, budget: float, discount: float, has_hints: bool, thin: bool
) -> Iterator[list[int]]:
    """Yield the cells by axis of each grid that a region is tried on.

    `budget` is in rectangles of a narrow design, of which a wider one gets 1 / `discount`. Without
    `thin`, two axes get no grids for thin strips.
    """
    budget = max(budget / discount, tuning.FEWEST_RECTANGLES)
    pieces, rows, distinct, cuts, use = survey
    free = [axis for axis, count in enumerate(distinct) if count > 1 or cuts[axis]]
    used = sorted([axis for axis in free if cuts[axis]], key=use.__getitem__, reverse=True)
    if len(used) == 1 and pieces >= tuning.MANY_STRIPS:
        free = used  # The other axes are tried in its parts.
    if len(free) <= 3:
        if free:
            yield survey.shape(free, budget)
    elif used:
        yield survey.shape(used[: tuning.MAX_AXES], budget)
    if len(used) < len(free) and len(free) > 2:
        # Pairs see a checkerboard that no single axis shows.
        if pieces == 1 or not used:
            groups = [list(pair) for pair in combinations(free, 2)]
            groups = groups[: max(3, tuning.PAIR_ROWS // rows)]
        else:
            groups = [[*used[:2], axis] for axis in free if axis not in used and len(free) > 3]
        for axes in groups:
            yield survey.shape(axes, 2 * budget / (len(groups) + 1))
    if len(free) > 1 and (pieces == 1 or has_hints):
        # One axis at a time affords lines close enough to see a thin strip.
        least = min(tuning.RECTANGLES_PER_ROW * rows, tuning.STRIP_RECTANGLES) / discount
        share = budget if has_hints else max(budget, least) / (2 * len(free))
        for axis in free:
            if len(free) > 2 or (thin and distinct[axis] > tuning.FINE_AXIS) or has_hints:
                yield survey.shape([axis], share)


@lru_cache(maxsize=4096)
def grid_shape(wanted: tuple[int, ...], possible: tuple[int, ...], budget: int) -> list[int]:
    """Choose cells per axis: `wanted` if the budget allows, then as many and as even as it does."""
    if len(wanted) == 1:
        return [max(2, min(possible[0], math.isqrt(2 * budget)))]
    shape = list(map(min, wanted, possible))
    while _rectangles(shape) > 2 * budget and max(shape) > 2:
        shape[shape.index(max(shape))] -= 1
    # Most of the growth can be had in one step.
    even = min(int(math.sqrt(2 * budget ** (1 / len(shape))) - 0.5), tuning.LONG_AXIS)
    grown = [max(cells, min(even, most)) for cells, most in zip(shape, possible, strict=True)]
    shape = grown if _rectangles(grown) <= budget else shape
    while open_axes := [axis for axis, cells in enumerate(shape) if cells < possible[axis]]:
        axis = min(open_axes, key=shape.__getitem__)
        shape[axis] += 1
        if shape[axis] > 2 and _rectangles(shape) * max(1, shape[axis] / tuning.LONG_AXIS) > budget:
            shape[axis] -= 1
            break
    return shape


def _rectangles(shape: list[int]) -> int:
    count = 1
    for cells in shape:
        count *= cells * (cells + 1) // 2
    return count

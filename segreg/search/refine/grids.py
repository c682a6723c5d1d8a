"""Grids of candidate cuts over regions: their shapes, their lines and their cells' moments.

A grid's lines go at the current cuts, and then at quantiles. A *slot* is one axis of one region, or
of one grid. It stands above a rank in one integer, so that one sort orders the ranks of all slots.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np

from segreg.core.jit import ZERO, Array, kernel, unsigned
from segreg.core.moments import NONE, add_row, row_blocks, width
from segreg.core.ranks import is_first, offsets, ranges
from segreg.search import tuning
from segreg.search.refine.rows import Rows
from segreg.search.refine.tiling import Regions, Tiling

PART = 250_000  # Rectangles and rows that are worked on together. More would take much memory.


def intervals(cells: Any) -> Any:
    """Count the intervals of an axis with so many cells."""
    return cells * (cells + 1) // 2


def effort(columns: int) -> float:
    """Return the time to evaluate a rectangle, relative to that for a few columns."""
    return 0.5 + columns**2 / 150 + columns**3 / 2500


@dataclass(frozen=True, eq=False)
class Grids:
    """Grids over some regions. A grid's axes are in an order of its own, the longest first.

    A *crossing* is where lines of all its axes meet. The first axis varies fastest among them.
    """

    members: list[Array]
    """The rows of each region."""
    region: Array
    """Each grid's region, in increasing order."""
    axes: Array
    shape: Array
    """The number of cells, grids by their axes."""
    first_line: Array
    """Where `lines` has those of each grid and axis: in ranks, ends included."""
    lines: Array

    @classmethod
    def of(cls, members: list[Array], region: Array, shape: Array, lines: Array) -> "Grids":
        """Take the `shape` and the `lines` in the order of the data's axes."""
        first_line = offsets(shape.ravel() + 1)[:-1].reshape(shape.shape)
        grid, axes = np.arange(len(shape))[:, None], shape.argsort(kind="stable")[:, ::-1].copy()
        return cls(members, region, axes, shape[grid, axes], first_line[grid, axes], lines)

    @classmethod
    def finest(cls, members: list[Array], lower: Array, upper: Array) -> "Grids":
        """Give each of some boxes the grid with a line at every rank."""
        lines = ranges(lower.ravel(), (upper - lower).ravel() + 1)
        return cls.of(members, np.arange(len(lower)), upper - lower, lines)

    def __len__(self) -> int:
        return len(self.region)

    @cached_property
    def depth(self) -> Array:
        """How many axes of each grid count. The others have one cell."""
        return 1 + (self.shape[:, 1:] > 1).sum(axis=1)

    @cached_property
    def first_crossing(self) -> Array:
        """The offsets of the grids, in an array by crossing."""
        others = np.where(self.shape[:, 1:] > 1, self.shape[:, 1:] + 1, 1).prod(axis=1)
        return offsets((self.shape[:, 0] + 1) * others)

    @cached_property
    def first_rectangle(self) -> Array:
        """The offsets of the grids, in an array by rectangle."""
        return offsets(np.prod(intervals(self.shape), axis=1))

    def parts(self, columns: int) -> list["Grids"]:
        """Divide the work, keeping the grids of a region together."""
        rows = np.array([len(own) for own in self.members])[self.region]
        before = (self.first_rectangle + offsets(rows)) * (effort(columns) / PART)
        if before[-1] <= 1:
            return [self] if len(self) else []
        firsts = np.flatnonzero(is_first(self.region))
        part = (before[firsts] * (np.ceil(before[-1]) / before[-1])).astype(np.intp)
        return [self._between(*ends) for ends in pairwise([*firsts[is_first(part)], len(self)])]

    def _between(self, first: int, end: int) -> "Grids":
        names = "region", "axes", "shape", "first_line"
        return replace(self, **{name: getattr(self, name)[first:end] for name in names})

    def cell_moments(self, rows: Rows) -> Array:
        """Return each cell's moments, at its upper crossing. A region's rows are read once."""
        members = self.members[self.region[0] : self.region[-1] + 1]
        inside, start = np.concatenate(members), offsets([len(own) for own in members])
        spans = start[self.region[:, None] - self.region[0] + [0, 1]]
        sums = np.zeros((self.first_crossing[-1], width(rows.z.shape[1])))
        layout = self.axes, self.shape, self.first_line, self.lines, self.first_crossing
        for block in row_blocks(len(inside), rows.z):
            own = inside[block].astype(np.intp)
            z, ranks = rows.z.take(own, axis=0), rows.ranks.take(own, axis=0)
            counts = rows.counts.take(own) if rows.condensed else NONE
            local = np.minimum(np.maximum(spans - block.start, 0), len(own))
            _add_to_cells(z, ranks, counts, local, layout, np.empty((2, len(own)), np.int32), sums)
        return sums


@kernel
def _add_to_cells(
    z: Array,
    ranks: Array,
    counts: Array,
    spans: Array,
    layout: tuple[Array, Array, Array, Array, Array],
    scratch: Array,
    sums: Array,
) -> None:
    """Add the rows from `spans[g, 0]` up to `spans[g, 1]` to their cells in grid g.

    `counts` is empty if all are 1. `scratch` holds each row's crossing, and a guide: for evenly
    spaced ranks, the line at or below each, from which a row's own is a step or two away.
    """
    axes, shape, first_line, lines, first_crossing = layout
    for grid in range(len(spans)):
        first, size, stride = spans[grid, 0], spans[grid, 1] - spans[grid, 0], 1
        for i in range(size):
            scratch[0, i] = first_crossing[grid]
        for a in range(shape.shape[1] if size else 0):
            if a > 0 and shape[grid, a] == 1:
                break
            axis, origin = unsigned(axes[grid, a]), first_line[grid, a]
            low, shift, line = lines[origin], 0, origin
            span = lines[origin + shape[grid, a]] - 1 - low
            while span >> shift > size >> 2:
                shift += 1
            for k in range((span >> shift) + 1):
                while lines[unsigned(line + 1)] <= low + (k << shift):
                    line += 1
                scratch[1, k] = line
            for i in range(size):
                rank = ranks[unsigned(first + i), axis]
                line = scratch[1, unsigned(rank - low >> shift)]
                while lines[unsigned(line + 1)] <= rank:
                    line += 1
                scratch[0, i] += (line + 1 - origin) * stride
            stride *= shape[grid, a] + 1
        for i in range(size):
            count = counts[unsigned(first + i)] if len(counts) else 1.0
            add_row(sums, scratch[0, i] + ZERO, z, first + i, count, 1.0)


class Survey(NamedTuple):
    """What is known of a region. The lists are by axis."""

    pieces: int
    rows: int
    distinct: list[int]
    """The values in a sample of the rows."""
    cuts: list[int]
    """The number of positions that are cut now."""
    use: list[float]
    """The number of rows beside those positions."""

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


RANK_BITS = 32
RANK = (1 << RANK_BITS) - 1


def candidate_grids(
    rows: Rows,
    members: list[Array],
    regions: Regions,
    budgets: list[float],
    hints: Tiling | None = None,
    thin: bool = True,
) -> Grids:
    """Lay grids over regions whose rows are `members`. The cuts of `hints` count as current.

    `budgets` and `thin` are as in `candidate_shapes`.
    """
    axes, discount = len(rows.sizes), effort(rows.z.shape[1]) ** tuning.WIDTH_DISCOUNT
    sample, cuts = _Sample(rows, members), _Cuts(regions, hints)
    by_axis = (own.reshape(-1, axes).tolist() for own in (sample.distinct, cuts.count, cuts.use))
    surveys = map(Survey, regions.sizes.tolist(), map(len, members), *by_axis)
    plans = [
        [number, *shape]
        for number, (survey, budget) in enumerate(zip(surveys, budgets, strict=True))
        for shape in candidate_shapes(survey, budget, discount, hints is not None, thin)
    ]
    table = np.array(plans, np.intp).reshape(-1, 1 + axes)
    region, inner = table[:, 0], table[:, 1:].ravel() - 1
    slots = _slots(region, axes).ravel()
    kept = np.minimum(inner, cuts.count[slots])
    spread = np.minimum(inner - kept, sample.distinct[slots] - 1)
    marks = np.arange(len(slots)) << RANK_BITS
    ends = [marks + corner.ravel()[slots] for corner in (regions.lower, regions.upper)]
    at_cuts = marks.repeat(kept) + cuts.positions[ranges(cuts.start[slots], kept)]
    lines = np.concatenate([*ends, at_cuts, marks.repeat(spread) + sample.quantiles(slots, spread)])
    lines.sort()
    lines = lines[is_first(lines)]
    shape = np.bincount(lines >> RANK_BITS).reshape(-1, axes) - 1
    return Grids.of(members, region, shape, lines & RANK)


def _slots(regions: Array, axes: int) -> Array:
    return regions[:, None] * axes + np.arange(axes)


class _Sample:
    """The sorted ranks of each slot, in some of its region's rows."""

    def __init__(self, rows: Rows, members: list[Array]) -> None:
        chosen = [own[:: len(own) // tuning.QUANTILE_ROWS + 1] for own in members]
        sizes, axes = np.array([len(own) for own in chosen]), len(rows.sizes)
        keys = (_slots(np.arange(len(members)), axes) << RANK_BITS).repeat(sizes, axis=0).ravel()
        keys += rows.ranks.take(np.concatenate(chosen), axis=0).ravel()
        keys.sort()
        self._keys, self._start = keys, offsets(sizes.repeat(axes))
        self._news = np.flatnonzero(is_first(keys))
        self._first_new = self._news.searchsorted(self._start)
        self.distinct = self._first_new[1:] - self._first_new[:-1]

    def quantiles(self, slots: Array, counts: Array) -> Array:
        """Return so many lines that part each slot's ranks evenly, or else all its values."""
        slot, parts, k = slots.repeat(counts), (counts + 1).repeat(counts), ranges(1, counts)
        first, end = self._start[slot], self._start[slot + 1]
        at_values = self._news[self._first_new[slot] + k]
        at = np.where(parts == self.distinct[slot], at_values, first + k * (end - first) // parts)
        # A line at the least value parts nothing; move it past the ties.
        return np.maximum(self._keys[at], self._keys[first] + 1) & RANK


class _Cuts:
    """The inner faces of each slot, those beside the most rows first."""

    def __init__(self, regions: Regions, hints: Tiling | None) -> None:
        pieces, region = regions.pieces, regions.of_piece
        faces, weights = np.array([pieces.lower, pieces.upper]), pieces.nobs
        if hints is not None:
            near, hint = hints.overlapping(regions.lower[:, None], regions.upper[:, None]).nonzero()
            faces = np.concatenate([faces, [hints.lower[hint], hints.upper[hint]]], axis=1)
            weights = np.append(weights, hints.nobs[hint] / (2 * hints.nobs.sum()))
            region = np.append(region, near)
        side, piece, axis = np.nonzero(
            (regions.lower[region] < faces) & (faces < regions.upper[region])
        )
        keys = (region[piece] * faces.shape[2] + axis << RANK_BITS) + faces[side, piece, axis]
        order = keys.argsort(kind="stable")
        firsts = np.flatnonzero(is_first(keys[order]))
        keys, use = keys[order[firsts]], np.add.reduceat(weights[piece[order]], firsts)
        slots = keys >> RANK_BITS
        self.positions = keys[np.lexsort([-use, slots])] & RANK
        self.count = np.bincount(slots, minlength=regions.lower.size)
        self.use, self.start = np.bincount(slots, use, regions.lower.size), offsets(self.count)

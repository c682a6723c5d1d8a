"""Where the lines of some regions' grids go: at the current cuts, and then at quantiles.

A *slot* is one axis of one region, or of one grid. It stands above a rank in one integer, so that
one sort orders the ranks of all slots.
"""

import numpy as np

from segreg.geometry.ragged import is_first, offsets, ranges
from segreg.runtime.jit import Array
from segreg.search import tuning
from segreg.search.refine.grids import Grids, effort
from segreg.search.refine.regions import Regions
from segreg.search.refine.rows import Rows
from segreg.search.refine.shapes import Survey, candidate_shapes
from segreg.search.refine.tiling import Tiling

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

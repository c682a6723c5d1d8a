"""Re-tile a partition from the top down: the whole space, then ever smaller regions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from segreg.runtime.workers import SERIAL, Workers
from segreg.search import tuning
from segreg.search.cost import Cost
from segreg.search.refine.fuse import polish
from segreg.search.refine.grids import candidate_grids
from segreg.search.refine.pricing import effort, intervals
from segreg.search.refine.retile import improve_on
from segreg.search.refine.rows import Lines, Rows
from segreg.search.refine.tiling import Tiling, join


@dataclass
class Sweeper:
    """Holds what was tried in vain, so that later sweeps visit only what has changed."""

    rows: Rows
    workers: Workers = SERIAL
    divide: bool = True
    """Whether to try dividing single pieces."""
    thin: bool = True
    """Whether to look for thin strips within them."""
    failed: set[bytes] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.is_line = (self.rows.sizes > 1).sum() <= 1

    def sweep(
        self, tiling: Tiling, cost: Cost, outdated: Callable[[Tiling], bool] | None = None
    ) -> Tiling:
        """Improve every region once; each is then parted in two. Stop if the cost is `outdated`."""
        level, finished = [tiling], list[Tiling]()
        while level:
            self.workers.report(f"re-tiling, {tiling.size} pieces")
            before, level = level, self._improve_all(level, cost)
            if any(old is not new for old, new in zip(before, level, strict=True)):
                tiling = join(level + finished)
                if outdated and outdated(tiling):
                    return tiling
            ended = [region.size == 1 or self._is_exact(region) for region in level]
            finished += compress(level, ended)
            level = [
                region.take(half)
                for region, end in zip(level, ended, strict=True)
                for half in (() if end else region.halves())
            ]
        return join(finished)

    def is_final(self, tiling: Tiling, cost: Cost) -> bool:
        """Tell whether no piece is worth dividing, so that a sample's partition needs no sweep."""
        pieces = [tiling.take(np.array([piece])) for piece in range(tiling.size)]
        found = self._improve_all(pieces, cost)
        return tiling.total(cost) < np.inf and all(piece.size == 1 for piece in found)

    def _is_exact(self, region: Tiling) -> bool:
        """Tell whether there is one coordinate, and the region gets a line at each value."""
        if not self.is_line:
            return False
        values = int((region.box[1] - region.box[0]).max())
        return intervals(values) * effort(self.rows.z.shape[1]) <= tuning.EXACT_REGION

    def _improve_all(self, level: list[Tiling], cost: Cost) -> list[Tiling]:
        todo, work = {}, 0.0
        for k, region in enumerate(level):
            nobs = sum(region.nobs.tolist())
            if nobs < 2 * cost.min_size or (key := b"region" + region.key()) in self.failed:
                continue
            if (
                self.divide and _might_pay(region, cost)
                if region.size == 1
                # Around a pinwheel, some groups of pieces are not boxes.
                else _is_box(region)
            ):
                todo[k], work = key, work + nobs * effort(self.rows.z.shape[1])
        root = len(level) == 1
        inner = self.workers if root else SERIAL
        outer = self.workers if work > tuning.PARALLEL_ROWS * len(todo) else SERIAL
        found = outer.map(lambda k: self._improve(level[k], cost, root, inner), todo)
        level = list(level)
        for (k, key), better in zip(todo.items(), found, strict=True):
            if better is level[k]:
                self.failed.add(key)
            level[k] = better
        return level

    def _improve(self, region: Tiling, cost: Cost, root: bool, workers: Workers) -> Tiling:
        """Return a cheaper tiling of a region, or the region itself."""
        lower, upper = region.box
        inside = self.rows.within(lower, upper)
        rectangles = min(
            tuning.RECTANGLES_PER_ROW * len(inside),
            tuning.RECTANGLES_PER_PIECE * region.size,
            tuning.MOST_RECTANGLES,
        )
        rectangles = max(rectangles, root * tuning.ROOT_RECTANGLES // min(region.size, 2))
        trial_cost = cost.scaled(tuning.OPTIMISM) if region.size == 1 else cost
        if exact := self._is_exact(region):
            grids, trial_cost = list[Lines]([[*map(range, lower, upper + 1)]]), cost
        else:
            grids = list(candidate_grids(self.rows, inside, region, rectangles, thin=self.thin))
        proposals = []
        for lines, grid in zip(grids, self.rows.grid_moments(inside, grids), strict=True):
            # A single piece is beaten by any division that the optimistic charge allows.
            to_beat = None if region.size == 1 else region.total(cost) - cost.slack
            if proposal := improve_on(to_beat, grid, lines, trial_cost, workers):
                proposals.append(proposal)
        if not proposals:
            return region
        best = min(proposals, key=lambda proposal: float(cost.coarse(proposal.total(cost))))
        best = best if exact else polish(self.rows, best.repriced(cost), cost, set())
        return best if best.total(cost) < region.total(cost) - cost.slack else region


def _might_pay(piece: Tiling, cost: Cost) -> bool:
    """Tell whether a piece costs more than two halves of it that fit perfectly would."""
    small = cost.surcharge * max(2 * cost.ample / max(piece.nobs.item(), 2) - 1, 0)
    return bool(piece.price.item() > 2 * (tuning.OPTIMISM * cost.charge[0] + small))


def _is_box(region: Tiling) -> bool:
    """Tell whether the pieces fill the box around them; Python's integers keep volumes exact."""
    lower, upper = region.box
    volumes = map(math.prod, (region.upper - region.lower).tolist())
    return bool(sum(volumes) == math.prod((upper - lower).tolist()))

"""Re-tile a partition from the top down: the whole space, then ever smaller regions."""

from dataclasses import dataclass, field

import numpy as np

from segreg.runtime.workers import SERIAL, Workers
from segreg.search import tuning
from segreg.search.cost import Cost
from segreg.search.refine.fuse import polish
from segreg.search.refine.grids import candidate_grids
from segreg.search.refine.retile import effort, improve_on
from segreg.search.refine.rows import Rows
from segreg.search.refine.tiling import Tiling, join


@dataclass
class Sweeper:
    """Holds what was tried in vain, so that later sweeps visit only what has changed."""

    rows: Rows
    workers: Workers = SERIAL
    divide: bool = True
    """Whether to try dividing single pieces."""
    failed: set[bytes] = field(default_factory=set)

    def sweep(self, tiling: Tiling, cost: Cost) -> Tiling:
        """Improve every region once; each is then parted in two."""
        level, finished = [tiling], list[Tiling]()
        while level:
            everything = join(level + finished)
            self.workers.report(f"re-tiling, {everything.size} pieces")
            level = self._improve_all(level, everything, cost)
            finished += [region for region in level if region.size == 1]
            level = [r.take(half) for r in level if r.size > 1 for half in r.halves()]
        return join(finished)

    def is_final(self, tiling: Tiling, cost: Cost) -> bool:
        """Tell whether no piece is worth dividing, so that a sample's partition needs no sweep."""
        pieces = [tiling.take(np.array([piece])) for piece in range(tiling.size)]
        found = self._improve_all(pieces, tiling, cost)
        return tiling.total(cost) < np.inf and all(piece.size == 1 for piece in found)

    def _improve_all(self, level: list[Tiling], everything: Tiling, cost: Cost) -> list[Tiling]:
        # Around a pinwheel, some groups of pieces are not boxes.
        todo = [
            k
            for k, region in enumerate(level)
            if region.nobs.sum() >= 2 * cost.min_size
            and (region.size > 1 or _might_pay(region, cost))
            and (self.divide or region.size > 1)
            and b"region" + region.key() not in self.failed
            and (region.size == 1 or everything.overlapping(*region.box).sum() == region.size)
        ]
        root = len(level) == 1
        inner = self.workers if root else SERIAL
        work = sum(level[k].nobs.sum() for k in todo) * effort(self.rows.z.shape[1])
        outer = self.workers if work > tuning.PARALLEL_ROWS * len(todo) else SERIAL
        found = outer.map(lambda k: self._improve(level[k], cost, root, inner), todo)
        level = list(level)
        for k, better in zip(todo, found, strict=True):
            if better is level[k]:
                self.failed.add(b"region" + better.key())
            level[k] = better
        return level

    def _improve(self, region: Tiling, cost: Cost, root: bool, workers: Workers) -> Tiling:
        """Return a cheaper tiling of a region, or the region itself."""
        inside = self.rows.within(*region.box)
        rectangles = min(
            tuning.RECTANGLES_PER_ROW * len(inside),
            tuning.RECTANGLES_PER_PIECE * region.size,
            tuning.MOST_RECTANGLES,
        )
        rectangles = max(rectangles, tuning.ROOT_RECTANGLES * root)
        trial_cost = cost.scaled(tuning.OPTIMISM) if region.size == 1 else cost
        proposals = []
        for lines in candidate_grids(self.rows, inside, region, rectangles):
            grid = self.rows.grid_moments(inside, lines)
            # A single piece is beaten by any division that the optimistic charge allows.
            to_beat = None if region.size == 1 else region.total(cost) - cost.slack
            if proposal := improve_on(to_beat, grid, lines, trial_cost, workers):
                proposals.append(proposal)
        if not proposals:
            return region
        best = min(proposals, key=lambda proposal: float(cost.coarse(proposal.total(cost))))
        best = polish(self.rows, best.repriced(cost), cost, set())
        return best if best.total(cost) < region.total(cost) - cost.slack else region


def _might_pay(piece: Tiling, cost: Cost) -> bool:
    """Tell whether a piece costs more than two halves of it that fit perfectly would."""
    halves = tuning.OPTIMISM * cost.charge[0] + cost.surcharges(piece.nobs / 2)
    return bool(piece.price[0] > 2 * halves[0])

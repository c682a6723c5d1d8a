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
    limit: int | None = None
    """The most pieces that a result may have."""
    hints: Tiling | None = None
    """Another partition, whose cuts are worth trying."""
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
        spare = None if self.limit is None else self.limit - everything.size
        tag = b"region%d" % (-1 if spare is None else spare)
        # Around a pinwheel, some groups of pieces are not boxes.
        todo = [
            k
            for k, region in enumerate(level)
            if region.nobs.sum() >= 2 * cost.min_size
            and (self.divide or region.size > 1)
            and tag + region.key() not in self.failed
            and (region.size == 1 or everything.overlapping(*region.box).sum() == region.size)
        ]
        root = len(level) == 1
        inner = self.workers if root else SERIAL
        work = sum(level[k].nobs.sum() for k in todo) * effort(self.rows.z.shape[1])
        outer = self.workers if work > tuning.PARALLEL_ROWS * len(todo) else SERIAL
        found = outer.map(lambda k: self._improve(level[k], cost, spare, root, inner), todo)
        level = list(level)
        gains = [
            (level[k].total(cost) - better.total(cost)) / max(better.size - level[k].size, 1e-3)
            if better is not level[k]
            else 0.0
            for k, better in zip(todo, found, strict=True)
        ]
        for at in np.argsort(np.negative(gains), kind="stable"):
            k, better = todo[at], found[at]
            if better is level[k]:
                self.failed.add(tag + better.key())
            elif spare is None:
                level[k] = better
            elif better.size - level[k].size <= spare:
                spare -= better.size - level[k].size
                level[k] = better
        return level

    def _improve(
        self, region: Tiling, cost: Cost, spare: int | None, root: bool, workers: Workers
    ) -> Tiling:
        """Return a cheaper tiling of a region, or the region itself."""
        limit = None if spare is None else region.size + spare
        if limit is not None and not root:
            limit = min(limit, region.size + 2)
        if limit is not None and not 1 < limit <= tuning.MOST_LAYERS:
            return region
        inside = self.rows.within(*region.box)
        budget = self._budget(len(inside), region.size, root, limit)
        trial_cost = cost.scaled(tuning.OPTIMISM) if region.size == 1 else cost
        proposals = []
        for lines in candidate_grids(self.rows, inside, region, budget, self.hints):
            grid = self.rows.grid_moments(inside, lines)
            # A single piece is beaten by any division that the optimistic charge allows.
            to_beat = None if region.size == 1 else region.total(cost) - cost.slack
            if proposal := improve_on(to_beat, grid, lines, trial_cost, limit, workers):
                proposals.append(proposal)
        proposals.sort(key=lambda proposal: float(cost.coarse(proposal.total(cost))))
        best = region
        for proposal in proposals[: 1 if limit is None else tuning.LAYERED_PROPOSALS]:
            proposal = polish(self.rows, proposal.repriced(cost), cost, set())
            if proposal.total(cost) < best.total(cost) - cost.slack:
                best = proposal
        return best

    def _budget(self, rows: int, pieces: int, root: bool, limit: int | None) -> float:
        rectangles = min(
            tuning.RECTANGLES_PER_ROW * rows,
            tuning.RECTANGLES_PER_PIECE * pieces,
            tuning.MOST_RECTANGLES,
        )
        if root:
            rectangles = max(rectangles, tuning.ROOT_RECTANGLES)
        if limit is not None:
            rectangles = rectangles * tuning.LAYERED_BUDGET[not root] // (limit**2 + 10)
        return max(
            rectangles / effort(self.rows.z.shape[1]) ** tuning.WIDTH_DISCOUNT,
            tuning.FEWEST_RECTANGLES,
        )

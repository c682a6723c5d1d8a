"""Re-tile a partition from the top down: the whole space, then ever smaller regions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from segreg.core.jit import Array
from segreg.core.workers import SERIAL, Workers
from segreg.search import tuning
from segreg.search.cost import Cost
from segreg.search.refine.fuse import is_smooth, polish, polish_briefly
from segreg.search.refine.grids import Grids, candidate_grids, effort, intervals
from segreg.search.refine.retile import OptimalTilings
from segreg.search.refine.rows import Rows
from segreg.search.refine.tiling import Regions, Tiling, join


@dataclass
class Sweeper:
    """Re-tiles regions, and remembers its failures so that later sweeps skip them.

    The regions of one level are re-tiled together, since most are too small to be worth a call.
    """

    rows: Rows
    workers: Workers = SERIAL
    divide: bool = True
    """Whether to try dividing single pieces."""
    thin: bool = True
    """Whether to look for thin strips within single pieces."""
    failed: set[bytes] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.is_line = (self.rows.sizes > 1).sum() <= 1
        self.effort = effort(self.rows.z.shape[1])
        self._is_smooth = False

    def sweep(
        self, tiling: Tiling, cost: Cost, outdated: Callable[[Tiling], bool] | None = None
    ) -> Tiling:
        """Improve every region once; each is then parted in two. Stop if the cost is `outdated`."""
        level, finished = Regions.of([tiling]), list[Tiling]()
        self._is_smooth = is_smooth(tiling, cost)
        while True:
            self.workers.report(f"re-tiling, {tiling.size} pieces")
            if better := self._improve(level, cost):
                level = level.replaced(better)
                tiling = join([level.pieces, *finished])
                if outdated and outdated(tiling):
                    return tiling
                self._is_smooth = self._is_smooth or is_smooth(tiling, cost)
            ended = (level.sizes == 1) | self._are_exact(level)
            if ended.all():
                return join([*finished, level.pieces])
            if ended.any():
                finished.append(level.take(ended).pieces)
                level = level.take(~ended)
            level = level.halves()

    def is_final(self, tiling: Tiling, cost: Cost) -> bool:
        """Tell whether no piece is worth dividing, so that a sample's partition needs no sweep."""
        better = self._improve(Regions(tiling, np.ones(tiling.size, np.intp)), cost)
        return tiling.total(cost) < np.inf and all(own.size == 1 for own in better.values())

    def _are_exact(self, regions: Regions) -> Array:
        """Tell for each region whether there is one coordinate, with a line at each value."""
        if not self.is_line:
            return np.zeros(len(regions), bool)
        values = (regions.upper - regions.lower).max(axis=1)
        return intervals(values) * self.effort <= tuning.EXACT_REGION

    def _improve(self, level: Regions, cost: Cost) -> dict[int, Tiling]:
        """Return cheaper tilings of some regions, by their number."""
        keys = [b"region" + key for key in level.identities()]
        nobs = level.sums(level.pieces.nobs)
        hopeful = self.divide & _might_pay(level.sums(level.pieces.prss), nobs, cost)
        hopeful = np.where(level.sizes == 1, hopeful, level.are_boxes())
        hopeful &= (nobs >= 2 * cost.min_size) & [key not in self.failed for key in keys]
        is_exact, better = self._are_exact(level), dict[int, Tiling]()
        for exact in (False, True):
            if len(chosen := np.flatnonzero(hopeful & (is_exact == exact))):
                regions = level if len(chosen) == len(level) else level.take(chosen)
                found = self._retile(regions, cost, exact, is_root=len(level) == 1)
                better |= {chosen.item(k): tiling for k, tiling in found.items()}
        self.failed.update(keys[k] for k in np.flatnonzero(hopeful).tolist() if k not in better)
        return better

    def _retile(
        self, regions: Regions, cost: Cost, exact: bool, is_root: bool
    ) -> dict[int, Tiling]:
        """Propose a tiling for each region, polish it, and keep it if it is cheaper."""
        rows, totals = self.rows, regions.totals(cost)
        is_large = regions.pieces.nobs.sum() * self.effort > tuning.PARALLEL_ROWS * len(regions)
        workers = self.workers if is_large else SERIAL
        corners = zip(regions.lower, regions.upper, strict=True)
        members = workers.map(lambda box: rows.within(*box), corners)
        if exact:
            grids = Grids.finest(members, regions.lower, regions.upper)
        else:
            budgets = _budgets(members, regions.sizes.tolist(), is_root)
            grids = candidate_grids(rows, members, regions, budgets, thin=self.thin)
        propose = partial(self._propose, regions, totals, cost, 1.0 if exact else tuning.OPTIMISM)
        proposals: dict[int, Tiling] = {}
        for found in self.workers.map(propose, grids.parts(rows.z.shape[1])):
            proposals |= found
        if not exact:
            polished = workers.map(partial(self._polish, cost), proposals.values())
            proposals = dict(zip(proposals, polished, strict=True))
        return {k: own for k, own in proposals.items() if own.total(cost) < totals[k] - cost.slack}

    def _propose(
        self, regions: Regions, totals: Array, cost: Cost, optimism: float, grids: Grids
    ) -> dict[int, Tiling]:
        """Return, by region, the cheapest partition of its grids, if that beats its total.

        A single piece is beaten by any division that `optimism` times the penalty allows.
        """
        is_single = regions.sizes[grids.region] == 1
        found = OptimalTilings(
            self.rows, grids, cost, self.workers, np.where(is_single, 1 - optimism, 0)
        )
        to_beat = np.where(is_single, found.undivided, totals[grids.region]) - cost.slack
        winners, best = np.flatnonzero(found.totals[0] < to_beat), dict[int, int]()
        for grid in winners[cost.coarse(found.totals[0, winners]).argsort(kind="stable")].tolist():
            best.setdefault(grids.region.item(grid), grid)
        return {region: found.tiling(grid) for region, grid in best.items()}

    def _polish(self, cost: Cost, proposal: Tiling) -> Tiling:
        if self._is_smooth:
            return polish_briefly(self.rows, proposal, cost)
        return polish(self.rows, proposal, cost, set())


def _budgets(members: list[Array], sizes: list[int], is_root: bool) -> list[float]:
    """Return the rectangles that each region's grids may have."""
    least = tuning.ROOT_RECTANGLES // min(sizes[0], 2) if is_root else 0
    most, per_row = tuning.MOST_RECTANGLES, tuning.RECTANGLES_PER_ROW
    return [
        max(min(per_row * len(own), tuning.RECTANGLES_PER_PIECE * size, most), least)
        for own, size in zip(members, sizes, strict=True)
    ]


def _might_pay(prss: Array, nobs: Array, cost: Cost) -> Array:
    """Tell which pieces cost more than two halves of them that fit perfectly would."""
    return prss > 2 * (tuning.OPTIMISM * cost.piece_penalty[0] + cost.small_penalties(nobs / 2))

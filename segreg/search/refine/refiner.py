"""The default method: lower one cost by re-tiling, sliding and fusing, then test the cuts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from segreg.core.jit import Array
from segreg.core.moments import cell_moments, least_squares
from segreg.core.ranks import on_lines
from segreg.core.workers import SERIAL, Workers
from segreg.search import tuning
from segreg.search.cost import Cost, Settings, ample_size, chance_gain, make_cost
from segreg.search.merge import trace_curve
from segreg.search.refine.fuse import (
    chance_of_order,
    extra_penalties,
    is_smooth,
    polish,
    polish_briefly,
    prune,
    wald,
)
from segreg.search.refine.grids import Grids, candidate_grids, effort, intervals
from segreg.search.refine.retile import OptimalTilings, retile, retile_by_count
from segreg.search.refine.rows import Rows, index_rows
from segreg.search.refine.slide import align, slide, turn_junctions
from segreg.search.refine.tiling import Regions, Tiling, join, tally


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


Boxes = tuple[Array, Array]
"""Lower and upper corners in ranks, pieces by axes."""


@dataclass
class Refiner:
    """One search over one set of rows."""

    rows: Rows
    settings: Settings
    workers: Workers = SERIAL
    steps: list[tuple[str, float, float]] = field(default_factory=list)
    """Each step's name, and the cost before and after it."""

    def __post_init__(self) -> None:
        self._omits_exact = self.is_draft = False
        self.n = float(self.rows.counts.sum())
        self.rank = self.rows.z.shape[1] - 1
        self.free_axes = max(1, int((self.rows.sizes > 1).sum()))
        degrees = math.inf if self.settings.variance else self.n - 2 * self.rank - 1
        self.chance_gains = chance_gain(self.n, self.rank, self.rows.sizes, degrees)
        self.cost = self._cost_at(1.0)

    def run(self, start: Boxes | None = None, close: bool = False) -> Tiling:
        """Search with no limit on the pieces, from the boxes `start` if there are any.

        A `close` start, such as a sample's result, is re-tiled only if a piece is worth dividing.
        """
        tiling = self.search(start, close)
        if self.is_draft:
            return tiling
        tiling = self._without_idle(tiling)
        return self._release(tiling if self.settings.rough else self._straighten(tiling))

    def search(self, start: Boxes | None = None, close: bool = False) -> Tiling:
        """Lower the cost, and test the cuts."""
        if self.n < 2 * self.settings.min_size or self.rows.sizes.max() == 1:
            return self.whole()
        if start is None and len(self.rows.z) > tuning.SAMPLE_ABOVE and not self.can_be_exact():
            rough = replace(self.settings, enough=tuning.SAMPLE_PIECES, rough=True)
            start, is_draft = self._search_sample(rough)
            if is_draft and self.settings.is_draft:
                self.is_draft = True
                return self.tally(*start).without_flat()
            close = len(start[0]) <= rough.enough
        if start is None:
            variance = self.settings.variance or self._cell_variance()
            self.cost = self._cost_at(max(variance, tuning.FIRST_VARIANCE))
            return self._tested(self._beside_exact(self._descend(self.whole())))
        tiling = self.update_sigma(self.tally(*start).without_flat())
        tiling = self.update_sigma(self._polish(tiling, set()))
        sweeper = Sweeper(self.rows, self.workers)
        is_brief = close and (self.settings.brief or not self.can_be_exact())
        if is_brief and sweeper.is_final(tiling, self.cost):
            tiling = self._polish(self._turn(tiling), set(), pinwheels=True)
        else:
            tiling = self._descend(tiling)
        return self._tested(self._beside_exact(tiling))

    def _beside_exact(self, tiling: Tiling) -> Tiling:
        """Descend again at the other pieces' noise level, if some have none, as a run of zeros."""
        rss, rank = tiling.fits()
        degrees = tiling.nobs - rank
        noisy = degrees[rss > self.cost.slack].sum()
        if not tuning.OWN_NOISE_DEGREES <= noisy < tuning.MOSTLY_NOISY * degrees.sum():
            return tiling
        self._omits_exact = True
        return self._descend(self.update_sigma(tiling))

    def _descend(self, tiling: Tiling) -> Tiling:
        """Lower the cost until a sweep finds next to nothing."""
        is_sample = self.settings.enough < math.inf  # Its pieces are searched again in all rows.
        sweeper, pinwheels = Sweeper(self.rows, self.workers, thin=not is_sample), False
        left, variance = tuning.MOST_SWEEPS, self.cost.variance
        while left:
            before, tiling = tiling.total(self.cost), self._sweep(tiling, sweeper)
            if tiling.size > self.settings.enough:
                return tiling
            if not self._is_outdated(tiling, variance):  # Else small regions have not been visited.
                left -= 1
                tiling = self._polish(tiling, sweeper.failed)
            if self._is_outdated(tiling, variance):
                # What failed under one penalty is worth another try under a clearly lower one.
                tiling, variance = self.update_sigma(tiling), self.cost.variance
                sweeper.failed.clear()
                continue
            if self.settings.rough:
                break
            per_piece = min(tiling.size / tuning.MANY_PIECES, tuning.SMALL_GAIN_PER_PIECE)
            enough = self.cost.piece_penalty[-1] * (tuning.SMALL_GAIN + tiling.size * per_piece)
            # Pinwheels hide regions from re-tiling, so they come last.
            if pinwheels := before - tiling.total(self.cost) < enough:
                tiling = self._polish(self._turn(tiling), sweeper.failed, pinwheels)
            tiling = self.update_sigma(tiling)
            if pinwheels and not self._is_outdated(tiling, variance):
                break
        if self.can_be_exact():
            return self._step("exact", tiling, retile(self.rows, self.cost, self.workers))
        if pinwheels or self.settings.rough:
            return tiling
        return self._polish(tiling, sweeper.failed, pinwheels=True)

    def _tested(self, tiling: Tiling) -> Tiling:
        """Keep the significant cuts, and several pieces only if one clearly will not do."""
        settings = self.settings
        if settings.penalty == 0 or not 1 < tiling.size <= settings.enough:
            return tiling
        tiling = prune(self.rows, tiling, self.cost, self._chances_of_order)
        if tiling.size > 1:
            whole = Regions.of([tiling])
            others = extra_penalties(whole, self.cost) * (tiling.size - 2) / (tiling.size - 1)
            threshold = settings.penalty * self.chance_gains[-1] + tuning.GATE_LENIENCE * others
            threshold += self._chances_of_order(whole)
            if not wald(whole, self.cost) > threshold:
                return self.whole()
        return tiling

    def _chances_of_order(self, groups: Regions) -> Array:
        if not self.settings.unordered.any():
            return np.zeros(len(groups))
        return np.array([self._chance_of_order(groups[k]) for k in range(len(groups))])

    def _chance_of_order(self, pieces: Tiling) -> float:
        corners, settings = (pieces.lower, pieces.upper), self.settings
        return chance_of_order(*corners, pieces.nobs.sum(), settings.unordered, settings.penalty)

    def _straighten(self, tiling: Tiling) -> Tiling:
        if self.free_axes == 1 or tiling.size < 3 or self.cost.variance <= self.cost.slack:
            return tiling
        return align(self.rows, tiling, self.cost)

    def _release(self, tiling: Tiling) -> Tiling:
        """Slide without the small-piece penalty, which is no guide to where a piece ends."""
        if not self.cost.small_penalty or tiling.size == 1:
            return tiling
        cost = self.cost._replace(small_penalty=0.0)
        if self.can_be_exact() and self.n <= tuning.SHORT_SERIES * cost.ample:
            best = retile_by_count(self.rows, cost, tiling.size, self.workers)[-1]
            if best.key() != tiling.key() and self._tested(best).size == tiling.size:
                return best
        if not (small := tiling.nobs < cost.ample + 2).any():
            return tiling
        settled = np.broadcast_to(~small[:, None, None], tiling.settled.shape)
        return slide(self.rows, tiling.under(cost)._replace(settled=settled), cost, sweeps=1)

    def _without_idle(self, tiling: Tiling) -> Tiling:
        """Search again without each unordered axis that was cut, and keep what is cheaper.

        Levels sorted by the response always seem to differ. Where such cuts cross real ones, no
        small group of pieces shows that they are false.
        """
        settings, rows = self.settings, self.rows
        if self.free_axes == 1 or rows.condensed or not settings.penalty:
            return tiling

        def cost(found: Tiling) -> float:
            return found.total(self.cost) + self._chance_of_order(found) * self.cost.variance

        for axis in np.flatnonzero(settings.unordered).tolist():
            if tiling.lower[:, axis].any():
                used = tiling.lower.any(axis=0) | ~settings.unordered
                used[axis] = False
                sizes = np.where(used, rows.sizes, 1).tolist()
                flat = index_rows(rows.z, rows.ranks * used, sizes, None, self.workers)
                found = Refiner(flat, settings, self.workers).search()
                plain = self.tally(found.lower, np.where(used, found.upper, rows.sizes))
                tiling = min(plain, tiling, key=cost)
        return tiling

    def can_be_exact(self) -> bool:
        """Tell whether there is one coordinate, with few enough values to try them all."""
        values = int(self.rows.sizes.max())
        work = intervals(values) * effort(self.rank + 1)
        return (
            self.free_axes == 1 and values <= tuning.MAX_LINES and work <= tuning.EXACT_RECTANGLES
        )

    def sampled(self, settings: Settings) -> tuple["Refiner", list[Array]]:
        """Return a refiner of the rows that a large search begins on, and where its ranks lie."""
        rows, n, rng = self.rows, len(self.rows.z), np.random.default_rng(settings.seed)
        size = max(n // tuning.SAMPLE_STEP, tuning.SAMPLE_ROWS)
        chosen = np.sort(rng.choice(n, min(size, n), replace=False))
        values, ranks = zip(
            *(np.unique(column, return_inverse=True) for column in rows.ranks[chosen].T),
            strict=True,
        )
        sample = index_rows(rows.z[chosen], np.column_stack(ranks), [len(v) for v in values])
        least = min(ample_size(self.rank), settings.min_size)
        least = max(settings.min_size * len(chosen) // n, least)
        lines = [np.r_[0, v[1:], size] for v, size in zip(values, rows.sizes, strict=True)]
        return Refiner(sample, replace(settings, min_size=least), self.workers), lines

    def _search_sample(self, settings: Settings) -> tuple[Boxes, bool]:
        """Return the boxes of a sample, and whether neighbours have much the same residuals."""
        sample, lines = self.sampled(settings)
        found = sample.search()
        boxes = on_lines(lines, found.lower), on_lines(lines, found.upper)
        is_alike = self.settings.is_draft and found.size > tuning.DRAFT_PIECES
        return boxes, is_alike and sample._cell_variance(
            found
        ) < tuning.ALIKE * sample._variance_in(found)

    def _cell_variance(self, tiling: Tiling | None = None) -> float:
        """Estimate sigma^2 in short runs of neighbours, within the pieces of any `tiling`.

        Without one the estimate is high, since some runs straddle an edge.
        """
        ranks = np.ascontiguousarray(self.rows.ranks.T)
        order = trace_curve(ranks, self.rows.sizes.tolist()).order
        length = self.rank + int(np.clip(self.cost.ample // 2, 1, tuning.MOST_CELL_DEGREES))
        run = np.arange(len(order)) * max(len(order) // length, 1) // len(order)
        if tiling is not None:
            labels = self.rows.labels(tiling.lower, tiling.upper)
            order = order[labels[order].argsort(kind="stable")]
            run += labels[order]
        sums = cell_moments(self.rows.z, run, run[-1] + 1, order.astype(np.int32))
        rss, rank = least_squares(sums)
        return float(rss.sum() / max(len(run) - rank.sum(), 1))

    def update_sigma(self, tiling: Tiling) -> Tiling:
        """Take the noise level from a tiling, and return the tiling under the new cost."""
        self.cost = self._cost_at(self._variance_in(tiling))
        return tiling.under(self.cost)

    def _variance_in(self, tiling: Tiling) -> float:
        if self.settings.variance is not None:
            return self.settings.variance
        rss, rank = tiling.fits()
        exact = (tiling.nobs - rank)[rss <= self.cost.slack].sum() if self._omits_exact else 0
        degrees = self.n - rank.sum() - (tiling.size - 1)
        return float(rss.sum() / max(degrees - exact if degrees > exact else degrees, 1))

    def _is_outdated(self, tiling: Tiling, variance: float) -> bool:
        return max(self._variance_in(tiling), self.cost.slack) < tuning.OPTIMISM * variance

    def _cost_at(self, variance: float) -> Cost:
        asked = self.settings.penalty, self.settings.min_size, self.settings.ample
        return make_cost(self.n, self.chance_gains, variance, *asked)

    def tally(self, lower: Array, upper: Array) -> Tiling:
        """Return the tiling of some boxes, with their moments and penalised RSS."""
        return tally(self.rows, lower, upper, self.cost, self.workers)

    def _sweep(self, tiling: Tiling, sweeper: Sweeper) -> Tiling:
        outdated = partial(self._is_outdated, variance=self.cost.variance)
        return self._step("re-tile", tiling, sweeper.sweep(tiling, self.cost, outdated))

    def _turn(self, tiling: Tiling) -> Tiling:
        if self.free_axes == 1 or tiling.size < 4 or is_smooth(tiling, self.cost):
            return tiling
        return self._step("turn junctions", tiling, turn_junctions(self.rows, tiling, self.cost))

    def whole(self) -> Tiling:
        """Return the one piece."""
        return self.tally(np.zeros_like(self.rows.sizes)[None], self.rows.sizes[None])

    def _polish(self, tiling: Tiling, failed: set[bytes], pinwheels: bool = False) -> Tiling:
        # The last polish is always whole: fewer pieces predict better.
        if not pinwheels and is_smooth(tiling, self.cost):
            polished = polish_briefly(self.rows, tiling, self.cost)
        else:
            polished = polish(self.rows, tiling, self.cost, failed, pinwheels)
        return self._step("slide and fuse", tiling, polished)

    def _step(self, name: str, before: Tiling, after: Tiling) -> Tiling:
        self.steps.append((name, before.total(self.cost), after.total(self.cost)))
        return after

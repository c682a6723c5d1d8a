"""The search under a limit on the number of pieces, or for one exact number."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from segreg.core.jit import Array
from segreg.core.ranks import on_lines, ranks_of
from segreg.core.workers import SERIAL, Workers
from segreg.errors import NoPartitionError
from segreg.search import tuning
from segreg.search.cost import Cost, Settings
from segreg.search.refine.fuse import fusing_losses, joined, polish
from segreg.search.refine.grids import candidate_grids
from segreg.search.refine.refiner import Boxes, Refiner, Sweeper
from segreg.search.refine.retile import OptimalTilings, retile_by_count
from segreg.search.refine.rows import Rows
from segreg.search.refine.slide import slide
from segreg.search.refine.tiling import Regions, Tiling, join


@dataclass
class SolutionPath:
    """The solution path: the best partition into k pieces, for each k in `counts`.

    Each is re-tiled in parts, which also proposes partitions for the neighbouring counts. The cost
    has no penalty.
    """

    rows: Rows
    cost: Cost
    counts: range
    goal: int | None
    """The count asked for. The counts near it get a closer look."""
    piece_penalty: float
    """The default penalty, as a share of the RSS."""
    supported: int
    """The count that the search finds with no limit."""
    workers: Workers
    best: dict[int, Tiling] = field(default_factory=dict)
    _open: set[int] = field(default_factory=set)
    _seen: set[bytes] = field(default_factory=set)
    _options: dict[bytes, list[Tiling]] = field(default_factory=dict)

    def offer(self, tiling: Tiling, sure: bool = False) -> None:
        """Slide a partition if it is `sure` or promising, and keep it if it is its count's best."""
        hopeful = tiling.size in self.counts and tiling.prss.sum() < self._bar(tiling.size)
        if not (sure or hopeful) or (key := tiling.key()) in self._seen:
            return
        self._seen.add(key)
        # Sliding can sweep a piece away.
        care = 1 if self._is_idle(tiling.size) else tuning.PATH_CARE
        for found in (tiling, slide(self.rows, tiling, self.cost, care=care)):
            before = self.best[found.size].total(self.cost) if found.size in self.best else np.inf
            if found.total(self.cost) < before - self.cost.slack:
                self.best[found.size] = found
                if found.total(self.cost) < before - tuning.PATH_GAIN * self.cost.variance:
                    self._open.add(found.size)

    def climb(self, hints: Tiling) -> None:
        """Improve the best partitions until none changes. The cuts of `hints` are worth trying."""
        visits = Counter[int]()
        if self.counts.start == 1:
            self._retile_whole(hints)
        while self._open:
            count = min(self._open, key=lambda count: (visits[count], -count))
            self._open.remove(count)
            visits[count] += 1
            if visits[count] <= (1 if self._is_idle(count) else tuning.PATH_VISITS):
                self.workers.report(f"the best partition into {count} pieces")
                proposals = list(
                    self._variations(self.best[count], hints if self._is_close(count) else None)
                )
                for proposal in sorted(proposals, key=lambda p: self.cost.coarse(p.prss.sum())):
                    self.offer(proposal)

    def _is_close(self, count: int) -> bool:
        return self.goal is not None and abs(count - self.goal) <= 1

    def _is_idle(self, count: int) -> bool:
        """Tell whether a count's last cuts only fit noise, and no count near it was asked for."""
        return self.goal is None and count > self.supported

    def _bar(self, count: int) -> float:
        promise = tuning.PATH_PROMISE[self._is_close(count)] * self.piece_penalty
        promise *= tuning.IDLE_PROMISE if self._is_idle(count) else 1
        return self.best[count].total(self.cost) * (1 + promise) if count in self.best else np.inf

    def _retile_whole(self, hints: Tiling) -> None:
        limits, whole = np.array([min(self.counts[-1], tuning.MOST_LAYERS)]), self.best[1]
        for found in self._solutions(Regions.of([whole]), hints, limits, tuning.ROOT_RECTANGLES):
            for entry in found.counted():
                self.offer(found.tiling(*entry), sure=True)

    def _solutions(
        self, regions: Regions, hints: Tiling | None, limits: Array, budget: float
    ) -> Iterator[OptimalTilings]:
        rows = self.rows
        members = list(map(rows.within, regions.lower, regions.upper))
        grids = candidate_grids(rows, members, regions, [budget] * len(regions), hints)
        for part in grids.parts(rows.z.shape[1]):
            yield OptimalTilings(rows, part, self.cost, self.workers, limits=limits[part.region])

    def _retiled(self, regions: Regions, hints: Tiling | None) -> list[list[Tiling]]:
        """Return each region's cheapest partition of each count, up to a few more than it has."""
        close = hints is not None
        limits = regions.sizes + 1 + (close | (regions.sizes == 1))
        options: list[list[Tiling]] = [[] for _ in range(len(regions))]
        for found in self._solutions(regions, hints, limits, tuning.PATH_RECTANGLES[close]):
            totals, region_of = self.cost.coarse(found.totals).T, found.grids.region.tolist()
            entries = sorted(found.counted(), key=totals.item, reverse=True)
            cheapest = {(region_of[grid], layer): grid for grid, layer in entries}
            for (region, layer), grid in cheapest.items():
                options[region].append(found.tiling(grid, layer))
        return options

    def _variations(self, tiling: Tiling, hints: Tiling | None) -> Iterator[Tiling]:
        """Yield a tiling shaken, with one small region re-tiled, or with two neighbours fused."""
        close = hints is not None
        if (tight := tiling.nobs < self.cost.min_size + 2).any():
            # A piece that cannot lose a row ties its walls together, so each alone is stuck.
            loose = np.broadcast_to(~tight[:, None, None], tiling.settled.shape)
            for factor in tuning.PATH_SHAKES:
                cost = self.cost._replace(min_size=factor * self.cost.min_size)
                shaken = slide(self.rows, tiling._replace(settled=loose), cost, 2)
                shaken.settled[shaken.nobs < max(cost.min_size, self.cost.min_size) + 2] = False
                yield slide(self.rows, shaken, self.cost)
        regions = _small_regions(tiling, tuning.PATH_REGION[close])
        boxes = zip(regions.lower, regions.upper, regions.sizes.tolist(), strict=True)
        keys = [low.tobytes() + high.tobytes() + bytes([size, close]) for low, high, size in boxes]
        if new := [k for k, key in enumerate(keys) if key not in self._options]:
            found = self._retiled(regions.take(np.array(new)), hints)
            self._options |= {keys[k]: options for k, options in zip(new, found, strict=True)}
        for key, lower, upper in zip(keys, regions.lower, regions.upper, strict=True):
            rest = tiling.take(~tiling.overlapping(lower, upper))
            yield from (join([rest, option]) for option in self._options[key])
        if tiling.size > 1:
            *pairs, loss = fusing_losses(tiling, self.cost)
            order = np.argsort(self.cost.coarse(loss), kind="stable")[: tuning.PATH_FUSIONS]
            for pair in np.column_stack(pairs)[order].tolist():
                if fewer := joined(self.rows, tiling, self.cost, *pair):
                    yield fewer.without_flat()


def _small_regions(tiling: Tiling, most: int) -> Regions:
    """Return the small groups of pieces that make up a box, as halving again and again finds."""
    levels = [Regions.of([tiling])]
    while (is_divided := levels[-1].sizes > 1).any():
        levels.append(levels[-1].take(is_divided).halves())
    sizes = np.concatenate([level.sizes for level in levels])
    regions = Regions(join([level.pieces for level in levels]), sizes)
    return regions.take((sizes <= most) & regions.are_boxes())


def refine(
    rows: Rows,
    settings: Settings,
    workers: Workers = SERIAL,
    start: Boxes | None = None,
    close: bool = False,
) -> tuple[Tiling, Refiner]:
    """Search as `settings` ask. Also return the refiner, with the cost and settings it ended at."""
    refiner = Refiner(rows, settings, workers)
    limit, starts = settings.n_pieces or settings.max_pieces, [start] if start else []
    if limit == 1:
        return refiner.whole(), refiner
    if limit is None:
        return refiner.run(start, close), refiner
    # Another penalty only chooses among the counts, so it cannot find a worse partition for one.
    low = limit <= tuning.MOST_COUNTS
    penalty = 1.0 if settings.n_pieces or (low and settings.penalty < 1) else settings.penalty
    refiner = Refiner(rows, replace(settings, penalty=penalty), workers)
    free = refiner.run(start, close)
    if free.size <= limit and penalty == settings.penalty and not settings.n_pieces:
        return free, refiner
    by_count, refiner = best_by_count(rows, settings, workers, free, limit, starts)
    if settings.n_pieces is None:
        allowed = (
            by_count[count].under(refiner.cost) for count in sorted(by_count) if count <= limit
        )
        return min(allowed, key=lambda t: float(refiner.cost.coarse(t.prss.sum()))), refiner
    if limit not in by_count:
        options = "n_pieces" if settings.ample else "n_pieces or min_size"
        raise NoPartitionError(
            f"There is no partition into n_pieces={limit}: with at least "
            f"{refiner.settings.min_size:,} rows in each piece and no cut through tied values, the "
            f"most found is {max(count for count in by_count if count < limit)}. Lower {options}."
        )
    return by_count[limit], refiner


def best_by_count(
    rows: Rows,
    settings: Settings,
    workers: Workers,
    free: Tiling,
    most: int,
    starts: list[Boxes],
    every: bool = False,
) -> tuple[dict[int, Tiling], Refiner]:
    """Return the least-squares partitions by count: up to `most`, or if that is high, near it.

    `free` is the result with no limit. By default pieces may be as small as its smallest; for a
    given count, also half the ample size. With `every`, no count is left out.
    """
    refiner = Refiner(rows, settings, workers)
    sizes = [settings.min_size]
    if settings.ample:
        usual = (
            settings.ample if settings.max_pieces else max(settings.ample // 2, tuning.FEWEST_ROWS)
        )
        sizes = [max(settings.min_size, int(min(usual, free.nobs.min()))), *sizes]
    for size in sizes:  # The second is the last resort for reaching `n_pieces`.
        refiner = Refiner(rows, replace(settings, min_size=size, ample=0), workers)
        hints = refiner.update_sigma(refiner.tally(free.lower, free.upper))
        by_count = _solution_path(refiner, hints, most, starts, every)
        if settings.n_pieces is None or most in by_count:
            break
    return by_count, refiner


def _solution_path(
    refiner: Refiner, free: Tiling, most: int, starts: list[Boxes], every: bool
) -> dict[int, Tiling]:
    rows, cost = refiner.rows, refiner.cost.scaled(0.0)
    if refiner.can_be_exact():
        found = retile_by_count(rows, cost, most, refiner.workers)
        return {1: refiner.whole()} | {tiling.size: tiling for tiling in found}
    low = 1 if every or most <= tuning.MOST_COUNTS else min(most, free.size) - tuning.SPARE_COUNTS
    spare = 0 if every and most >= free.size + tuning.SPARE_COUNTS else tuning.SPARE_COUNTS
    counts = range(max(low, 1), most + spare + 1)
    usual = refiner.chance_gains * cost.variance
    goal = refiner.settings.n_pieces or refiner.settings.max_pieces
    share = usual[-1] / (cost.variance * refiner.n)
    path = SolutionPath(rows, cost, counts, goal, share, free.size, refiner.workers)
    shed = [free]
    while shed[-1].size > counts[-1]:
        factor = np.clip(shed[-1].size / counts[-1], *tuning.PENALTY_STEPS)
        factor = tuning.IDLE_STEP if len(shed) > 1 and shed[-1].size == shed[-2].size else factor
        piece_penalty = cost.piece_penalty if len(shed) > 1 else refiner.cost.piece_penalty
        cost = cost._replace(
            piece_penalty=np.maximum(factor * piece_penalty, usual * tuning.LEAST_PENALTY)
        )
        fewer = Sweeper(rows, refiner.workers, divide=False).sweep(shed[-1].under(cost), cost)
        shed.append(polish(rows, fewer, cost, set()))
    path.counts = range(min(counts.start, shed[-1].size), counts.stop)
    seeds = [refiner.whole(), shed[-1], *(refiner.tally(*s).without_flat() for s in starts)]
    large = len(rows.z) > tuning.SAMPLE_ABOVE and not rows.condensed
    if large:
        sample, back = refiner.sampled(refiner.settings)
        hints = sample.tally(
            ranks_of(back, shed[-1].lower), ranks_of(back, shed[-1].upper)
        ).without_flat()
        found = list(_solution_path(sample, sample.update_sigma(hints), most, [], every).values())
        seeds += [
            refiner.tally(on_lines(back, t.lower), on_lines(back, t.upper))
            for t in found
            if t.size <= most
        ]
    for seed in seeds:
        path.offer(seed.under(path.cost), sure=True)
    if not large or most not in path.best:
        path.climb(free)
    return {1: seeds[0]} | path.best

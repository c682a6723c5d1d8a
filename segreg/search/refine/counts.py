"""The search under a limit on the number of pieces, or for one exact number."""

from dataclasses import replace

import numpy as np

from segreg.errors import NoPartitionError
from segreg.geometry.ranks import on_lines, ranks_of
from segreg.runtime.workers import SERIAL, Workers
from segreg.search import tuning
from segreg.search.refine.fuse import polish
from segreg.search.refine.ladder import Ladder
from segreg.search.refine.refiner import Boxes, Refiner
from segreg.search.refine.retile import retile_by_count
from segreg.search.refine.rows import Rows
from segreg.search.refine.sweep import Sweeper
from segreg.search.refine.tiling import Tiling
from segreg.search.settings import Settings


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
    low = limit <= tuning.MOST_RUNGS
    penalty = 1.0 if settings.n_pieces or (low and settings.penalty < 1) else settings.penalty
    refiner = Refiner(rows, replace(settings, penalty=penalty), workers)
    free = refiner.run(start, close)
    if free.size <= limit and penalty == settings.penalty and not settings.n_pieces:
        return free, refiner
    rungs, refiner = best_by_count(rows, settings, workers, free, limit, starts)
    if settings.n_pieces is None:
        allowed = (rungs[count].repriced(refiner.cost) for count in sorted(rungs) if count <= limit)
        return min(allowed, key=lambda t: float(refiner.cost.coarse(t.price.sum()))), refiner
    if limit not in rungs:
        options = "n_pieces" if settings.ample else "n_pieces or min_size"
        raise NoPartitionError(
            f"There is no partition into n_pieces={limit}: with at least "
            f"{refiner.settings.min_size:,} rows in each piece and no cut through tied values, the "
            f"most found is {max(count for count in rungs if count < limit)}. Lower {options}."
        )
    return rungs[limit], refiner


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
        rungs = _rungs(refiner, hints, most, starts, every)
        if settings.n_pieces is None or most in rungs:
            break
    return rungs, refiner


def _rungs(
    refiner: Refiner, free: Tiling, most: int, starts: list[Boxes], every: bool
) -> dict[int, Tiling]:
    rows, cost = refiner.rows, refiner.cost.scaled(0.0)
    if refiner.can_be_exact():
        found = retile_by_count(rows, cost, most, refiner.workers)
        return {1: refiner.whole()} | {tiling.size: tiling for tiling in found}
    low = 1 if every or most <= tuning.MOST_RUNGS else min(most, free.size) - tuning.SPARE_RUNGS
    spare = 0 if every and most >= free.size + tuning.SPARE_RUNGS else tuning.SPARE_RUNGS
    counts = range(max(low, 1), most + spare + 1)
    usual = refiner.chance_gains * cost.variance
    goal = refiner.settings.n_pieces or refiner.settings.max_pieces
    share = usual[-1] / (cost.variance * refiner.n)
    ladder = Ladder(rows, cost, counts, goal, share, free.size, refiner.workers)
    shed = [free]
    while shed[-1].size > counts[-1]:
        factor = np.clip(shed[-1].size / counts[-1], *tuning.CHARGE_STEPS)
        factor = tuning.IDLE_STEP if len(shed) > 1 and shed[-1].size == shed[-2].size else factor
        charge = cost.charge if len(shed) > 1 else refiner.cost.charge
        cost = cost._replace(charge=np.maximum(factor * charge, usual * tuning.LEAST_CHARGE))
        fewer = Sweeper(rows, refiner.workers, divide=False).sweep(shed[-1].repriced(cost), cost)
        shed.append(polish(rows, fewer, cost, set()))
    ladder.counts = range(min(counts.start, shed[-1].size), counts.stop)
    seeds = [refiner.whole(), shed[-1], *(refiner.tally(*s).without_flat() for s in starts)]
    large = len(rows.z) > tuning.SAMPLE_ABOVE and not rows.condensed
    if large:
        sample, back = refiner.sampled(refiner.settings)
        hints = sample.tally(
            ranks_of(back, shed[-1].lower), ranks_of(back, shed[-1].upper)
        ).without_flat()
        found = list(_rungs(sample, sample.update_sigma(hints), most, [], every).values())
        seeds += [
            refiner.tally(on_lines(back, t.lower), on_lines(back, t.upper))
            for t in found
            if t.size <= most
        ]
    for seed in seeds:
        ladder.offer(seed.repriced(ladder.cost), sure=True)
    if not large or most not in ladder.best:
        ladder.climb(free)
    return {1: seeds[0]} | ladder.best

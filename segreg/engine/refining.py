"""The default method: lower one cost by re-tiling, sliding and fusing, then test the cuts."""

from dataclasses import dataclass, field

import numpy as np

from segreg.engine import moments
from segreg.engine.aligning import align, extend, is_gradual, turn_junctions
from segreg.engine.cells import fit_cells, trace_curve
from segreg.engine.cost import Cost, chance_gain, make_cost
from segreg.engine.fusing import polish
from segreg.engine.grids import MAX_LINES
from segreg.engine.jit import Array
from segreg.engine.noise import pooled_variance
from segreg.engine.pruning import chance_of_order, owed, prune, stands
from segreg.engine.retiling import effort, intervals, retile
from segreg.engine.rows import Rows, index_rows
from segreg.engine.sweeping import OPTIMISM, Sweeper
from segreg.engine.tiling import Tiling, on_lines, tally
from segreg.engine.workers import SERIAL, Workers

SAMPLE_ABOVE = 60_000  # Larger searches start from the partition of a sample.
EXACT_EFFORT = 1.5e8  # What the exact search in one coordinate may spend, in rectangles.
SHARES = (0.5, 0.35, 0.65, 0.2, 0.8)  # Each sweep groups the pieces differently.
MOST_SWEEPS = 10
GATE_RARITY = 8.0  # How much rarer a chance gain must be to leave one piece at all.


@dataclass(frozen=True)
class Settings:
    """The caller's choices, with `variance` on the scale of z."""

    min_size: int
    unordered: Array
    """By axis: its order was learned from the response."""
    penalty: float = 1.0
    variance: float | None = None
    max_pieces: int | None = None


@dataclass
class Refiner:
    """One search over one set of rows."""

    rows: Rows
    settings: Settings
    workers: Workers = SERIAL
    steps: list[tuple[str, float, float]] = field(default_factory=list)
    """Each step's name, and the cost before and after it."""

    def __post_init__(self) -> None:
        self.n = float(self.rows.stands_for.sum())
        self.rank = self.rows.z.shape[1] - 1
        self.free_axes = max(1, int((self.rows.sizes > 1).sum()))
        self.cost = self._cost_at(1.0)

    def run(self, start: tuple[Array, Array] | None = None) -> Tiling:
        """Search, from the boxes `start` if there are any."""
        limit = self.settings.max_pieces
        tiling = self._whole() if limit == 1 else self.search(start)
        if limit is not None and tiling.size > limit:
            return self._cap(tiling, limit)
        straight = self._straighten(tiling)
        return straight if limit is None or straight.size <= limit else tiling

    def search(self, start: tuple[Array, Array] | None = None) -> Tiling:
        """Search with no limit on the pieces."""
        if self.n < 2 * self.settings.min_size or self.rows.sizes.max() == 1:
            return self._whole()
        if start is None and len(self.rows.z) > SAMPLE_ABOVE and not self._can_be_exact():
            start = self._sample_start()
        if start is None:
            # Noise-free data would drown a first, coarse grid in slivers, hence the floor.
            self.cost = self._cost_at(max(self.settings.variance or self._cell_variance(), 1 / 16))
            return self._tested(self._descend(self._whole()))
        tiling = self._update_sigma(self._polish(self._update_sigma(self.tally(*start)), set()))
        if self._can_be_exact() or not Sweeper(self.rows, self.workers).is_final(tiling, self.cost):
            return self._tested(self._descend(tiling))
        return self._tested(self._polish(self._turn(tiling), set(), across=True))

    def _descend(self, tiling: Tiling) -> Tiling:
        """Lower the cost until a sweep finds next to nothing."""
        sweeper, variance, across = Sweeper(self.rows, self.workers), self.cost.variance, False
        for turn in range(MOST_SWEEPS):
            before = tiling.total(self.cost)
            tiling = self._sweep(tiling, sweeper, turn)
            tiling = self._polish(tiling, sweeper.failed, across)
            enough = self.cost.charge[-1] * (0.05 + tiling.size * min(tiling.size / 1000, 0.1))
            # Pinwheels hide regions from re-tiling, so they come last.
            if across := across or before - tiling.total(self.cost) < enough:
                tiling = self._polish(self._turn(tiling), sweeper.failed, across)
            done = before - tiling.total(self.cost) < enough
            tiling = self._update_sigma(tiling)
            # What failed under one charge is worth another try only under a clearly lower one.
            if self.cost.variance < OPTIMISM * variance:
                variance = self.cost.variance
                sweeper.failed.clear()
            elif done:
                break
        if self._can_be_exact():
            return self._step("exact", tiling, self._exact(None))
        return self._polish(tiling, set(), across=True)

    def _tested(self, tiling: Tiling) -> Tiling:
        """Keep the cuts that stand, and several pieces only if one clearly will not do."""
        settings = self.settings
        if settings.penalty == 0 or tiling.size == 1:
            return tiling
        tiling = prune(self.rows, tiling, self.cost, settings.unordered)
        if tiling.size > 1:
            first = chance_gain(self.n, self.rank, self.free_axes, GATE_RARITY)[-1]
            others = owed(tiling, self.cost) * (tiling.size - 2) / (tiling.size - 1)
            threshold = settings.penalty * first + 0.9 * others
            threshold += chance_of_order(tiling, settings.unordered)
            if not stands(self.rows, tiling, self.cost, threshold):
                return self._whole()
        return tiling

    def _straighten(self, tiling: Tiling) -> Tiling:
        """Put walls in line, and let the lines of a faint grid run on."""
        if self.free_axes == 1 or tiling.size < 3 or self.cost.variance <= self.cost.slack:
            return tiling
        aligned = align(self.rows, tiling, self.cost)
        if not is_gradual(tiling, self.cost):
            return aligned
        # Mallows' Cp, and one more, is the charge that predicts best when nothing is searched.
        cp = (2 * np.arange(self.rank + 1) + 1) * self.settings.penalty * self.cost.variance
        return extend(self.rows, aligned, self.cost, self.cost._replace(charge=cp).scaled(1))

    def _cap(self, free: Tiling, limit: int) -> Tiling:
        """Find the cheapest partition of at most `limit` pieces."""
        if self._can_be_exact():
            return self._exact(limit)
        tiling, dear, failed = free, self.cost, set[bytes]()
        usual = chance_gain(self.n, self.rank, self.free_axes) * self.cost.variance
        while tiling.size > limit:
            factor = np.clip(tiling.size / limit, 1.3, 2.5)
            dear = dear._replace(charge=np.maximum(factor * dear.charge, usual / 4))
            sweeper = Sweeper(self.rows, self.workers, divide=False)
            tiling = sweeper.sweep(tiling.repriced(dear), dear, 0.5)
            tiling = polish(self.rows, tiling, dear, set())
        tiling = tiling.repriced(self.cost)
        sweeper = Sweeper(self.rows, self.workers, limit, hints=free)
        for turn in range(3 * MOST_SWEEPS):
            before = tiling.total(self.cost)
            tiling = self._sweep(tiling, sweeper, turn)
            tiling = self._polish(tiling, failed, across=True)
            if before - tiling.total(self.cost) < 0.01 * self.cost.charge[-1]:
                break
        return tiling

    def _can_be_exact(self) -> bool:
        values = int(self.rows.sizes.max())
        work = intervals(values) * effort(self.rank + 1)
        return self.free_axes == 1 and values <= MAX_LINES and work <= EXACT_EFFORT

    def _exact(self, limit: int | None) -> Tiling:
        """Re-tile one coordinate with a line at every value."""
        self.workers.report("exact search")
        lines = [np.arange(size + 1) for size in self.rows.sizes]
        grid = self.rows.grid_moments(self.rows.order[0], lines)
        return retile(grid, lines, self.cost, limit, self.workers)

    def _sample_start(self) -> tuple[Array, Array]:
        rows, size = self.rows, max(len(self.rows.z) // 25, SAMPLE_ABOVE // 3)
        chosen = np.sort(np.random.default_rng(0).choice(len(rows.z), size, replace=False))
        values, ranks = zip(
            *(np.unique(column, return_inverse=True) for column in rows.ranks[chosen].T),
            strict=True,
        )
        sample = index_rows(rows.z[chosen], np.column_stack(ranks), [len(v) for v in values])
        found = Refiner(sample, self.settings, self.workers).search()
        lines = [np.r_[0, v[1:], size] for v, size in zip(values, rows.sizes, strict=True)]
        return on_lines(lines, found.lower), on_lines(lines, found.upper)

    def _cell_variance(self) -> float:
        curve = trace_curve(np.ascontiguousarray(self.rows.ranks.T), self.rows.sizes.tolist())
        cells = fit_cells(self.rows.z.take(curve.order, axis=0), curve)
        return pooled_variance(cells, int(np.clip(self.settings.min_size // 2, 1, 8)))

    def _update_sigma(self, tiling: Tiling) -> Tiling:
        variance = self.settings.variance
        if variance is None:
            rss, rank = moments.least_squares(tiling.moments, tiling.floor())
            variance = rss.sum() / max(self.n - rank.sum() - (tiling.size - 1), 1)
        self.cost = self._cost_at(variance)
        return tiling.repriced(self.cost)

    def _cost_at(self, variance: float) -> Cost:
        penalty, min_size = self.settings.penalty, self.settings.min_size
        return make_cost(self.n, self.rank, self.free_axes, variance, penalty, min_size)

    def tally(self, lower: Array, upper: Array) -> Tiling:
        """Sum and price the rows of some boxes."""
        return tally(self.rows, lower, upper, self.cost, self.workers)

    def _sweep(self, tiling: Tiling, sweeper: Sweeper, turn: int) -> Tiling:
        share = SHARES[turn % len(SHARES)]
        return self._step("re-tile", tiling, sweeper.sweep(tiling, self.cost, share))

    def _turn(self, tiling: Tiling) -> Tiling:
        if self.free_axes == 1 or tiling.size < 4:
            return tiling
        return self._step("turn junctions", tiling, turn_junctions(self.rows, tiling, self.cost))

    def _whole(self) -> Tiling:
        return self.tally(np.zeros_like(self.rows.sizes)[None], self.rows.sizes[None])

    def _polish(self, tiling: Tiling, failed: set[bytes], across: bool = False) -> Tiling:
        return self._step(
            "slide and fuse", tiling, polish(self.rows, tiling, self.cost, failed, across)
        )

    def _step(self, name: str, before: Tiling, after: Tiling) -> Tiling:
        self.steps.append((name, before.total(self.cost), after.total(self.cost)))
        return after

"""The default method: lower one cost by re-tiling, sliding and fusing, then test the cuts."""

from dataclasses import dataclass, field

import numpy as np

from segreg.geometry.ranks import on_lines
from segreg.runtime.jit import Array
from segreg.runtime.workers import SERIAL, Workers
from segreg.search import tuning
from segreg.search.cost import Cost, chance_gain, make_cost
from segreg.search.merge.cells import fit_cells, trace_curve
from segreg.search.merge.noise import pooled_variance
from segreg.search.refine.align import align, turn_junctions
from segreg.search.refine.fuse import polish
from segreg.search.refine.prune import chance_of_order, extra_charge, is_significant, prune
from segreg.search.refine.retile import effort, intervals, retile
from segreg.search.refine.rows import Rows, index_rows
from segreg.search.refine.sweep import Sweeper
from segreg.search.refine.tiling import Tiling, tally
from segreg.search.refine.uneven import is_uneven, noise_levels, squared_residuals

Boxes = tuple[Array, Array]
"""Lower and upper corners in ranks, pieces by axes."""


@dataclass(frozen=True)
class Settings:
    """The caller's choices, with `variance` on the scale of z."""

    min_size: int
    unordered: Array
    """By axis: its order was learned from the response."""
    penalty: float = 1.0
    variance: float | None = None
    max_pieces: int | None = None
    seed: int = 0
    even: bool = False
    """The noise is known to have one level."""


@dataclass
class Refiner:
    """One search over one set of rows."""

    rows: Rows
    settings: Settings
    workers: Workers = SERIAL
    steps: list[tuple[str, float, float]] = field(default_factory=list)
    """Each step's name, and the cost before and after it."""

    def __post_init__(self) -> None:
        self._given = self.rows
        self.n = float(self.rows.counts.sum())
        self.rank = self.rows.z.shape[1] - 1
        self.free_axes = max(1, int((self.rows.sizes > 1).sum()))
        self.cost = self._cost_at(1.0)

    def run(self, start: Boxes | None = None, close: bool = False) -> Tiling:
        """Search, from the boxes `start` if there are any.

        A `close` start, such as a sample's result, is re-tiled only if a piece is worth dividing.
        """
        limit = self.settings.max_pieces
        tiling = self._whole() if limit == 1 else self.search(start, close)
        if limit is not None and tiling.size > limit:
            if self.rows is not self._given:  # The limit asks for the best fit, weighted as given.
                self.rows = self._given
                tiling = self._update_sigma(self.tally(tiling.lower, tiling.upper))
            return self._cap(tiling, limit)
        return self._straighten(tiling)

    def search(self, start: Boxes | None = None, close: bool = False) -> Tiling:
        """Search with no limit on the pieces."""
        if self.n < 2 * self.settings.min_size or self.rows.sizes.max() == 1:
            return self._whole()
        if start is None and len(self.rows.z) > tuning.SAMPLE_ABOVE and not self._can_be_exact():
            size = max(len(self.rows.z) // tuning.SAMPLE_STEP, tuning.SAMPLE_ROWS)
            start, close = self._search_sample(self.rows.z, size, self.settings), True
        if start is None:
            variance = self.settings.variance or self._cell_variance()
            self.cost = self._cost_at(max(variance, tuning.FIRST_VARIANCE))
            return self._tested(self._descend(self._whole()))
        tiling = self._update_sigma(self.tally(*start).without_flat())
        tiling = self._update_sigma(self._polish(tiling, set()))
        tiling = self._even_out(tiling) if close else tiling
        sweeper = Sweeper(self.rows, self.workers)
        if close and not self._can_be_exact() and sweeper.is_final(tiling, self.cost):
            return self._tested(self._polish(self._turn(tiling), set(), pinwheels=True))
        return self._tested(self._descend(tiling))

    def _descend(self, tiling: Tiling) -> Tiling:
        """Lower the cost until a sweep finds next to nothing."""
        sweeper, variance, pinwheels = Sweeper(self.rows, self.workers), self.cost.variance, False
        noise_checked, left = False, tuning.MOST_SWEEPS
        while left:
            before, left = tiling.total(self.cost), left - 1
            tiling = self._sweep(tiling, sweeper)
            tiling = self._polish(tiling, sweeper.failed, pinwheels)
            per_piece = min(tiling.size / tuning.MANY_PIECES, tuning.SMALL_GAIN_PER_PIECE)
            enough = self.cost.charge[-1] * (tuning.SMALL_GAIN + tiling.size * per_piece)
            # Pinwheels hide regions from re-tiling, so they come last.
            if pinwheels := pinwheels or before - tiling.total(self.cost) < enough:
                tiling = self._polish(self._turn(tiling), sweeper.failed, pinwheels)
            gain = before - tiling.total(self.cost)
            tiling = self._update_sigma(tiling)
            # What failed under one charge is worth another try only under a clearly lower one.
            if self.cost.variance < tuning.OPTIMISM * variance:
                variance = self.cost.variance
                sweeper.failed.clear()
                continue
            # Only once little is left to find, or misfit would be taken for noise.
            if not noise_checked and gain < tuning.NOISE_GAIN * self.cost.charge[-1] * tiling.size:
                noise_checked, tiling = True, self._even_out(tiling)
                if self.rows is not sweeper.rows:
                    sweeper, variance = Sweeper(self.rows, self.workers), self.cost.variance
                    left = tuning.WEIGHTED_SWEEPS
                    continue
            if gain < enough:
                break
        if self._can_be_exact():
            return self._step("exact", tiling, self._exact(None))
        return self._polish(tiling, set(), pinwheels=True)

    def _tested(self, tiling: Tiling) -> Tiling:
        """Keep the significant cuts, and several pieces only if one clearly will not do."""
        settings = self.settings
        if settings.penalty == 0 or tiling.size == 1:
            return tiling
        tiling = prune(self.rows, tiling, self.cost, settings.unordered)
        if tiling.size > 1:
            first = chance_gain(self.n, self.rank, self.free_axes, tuning.GATE_RARITY)[-1]
            others = extra_charge(tiling, self.cost) * (tiling.size - 2) / (tiling.size - 1)
            threshold = settings.penalty * first + tuning.GATE_LENIENCE * others
            threshold += chance_of_order(tiling.lower, tiling.upper, self.n, settings.unordered)
            if not is_significant(self.rows, tiling, self.cost, threshold):
                return self._whole()
        return tiling

    def _straighten(self, tiling: Tiling) -> Tiling:
        if self.free_axes == 1 or tiling.size < 3 or self.cost.variance <= self.cost.slack:
            return tiling
        return align(self.rows, tiling, self.cost)

    def _cap(self, free: Tiling, limit: int) -> Tiling:
        """Find the cheapest partition of at most `limit` pieces."""
        if self._can_be_exact():
            return self._exact(limit)
        tiling, raised, failed = free, self.cost, set[bytes]()
        usual = chance_gain(self.n, self.rank, self.free_axes) * self.cost.variance
        while tiling.size > limit:
            factor = np.clip(tiling.size / limit, *tuning.CHARGE_STEPS)
            raised = raised._replace(
                charge=np.maximum(factor * raised.charge, usual * tuning.LEAST_CHARGE)
            )
            sweeper = Sweeper(self.rows, self.workers, divide=False)
            tiling = sweeper.sweep(tiling.repriced(raised), raised)
            tiling = polish(self.rows, tiling, raised, set())
        tiling = tiling.repriced(self.cost)
        sweeper = Sweeper(self.rows, self.workers, limit, hints=free)
        for _ in range(3 * tuning.MOST_SWEEPS):
            before = tiling.total(self.cost)
            tiling = self._sweep(tiling, sweeper)
            tiling = self._polish(tiling, failed, pinwheels=True)
            if before - tiling.total(self.cost) < tuning.CAPPED_GAIN * self.cost.charge[-1]:
                break
        return tiling

    def _can_be_exact(self) -> bool:
        values = int(self.rows.sizes.max())
        work = intervals(values) * effort(self.rank + 1)
        return (
            self.free_axes == 1 and values <= tuning.MAX_LINES and work <= tuning.EXACT_RECTANGLES
        )

    def _exact(self, limit: int | None) -> Tiling:
        """Re-tile one coordinate with a line at every value."""
        self.workers.report("exact search")
        lines = [np.arange(size + 1) for size in self.rows.sizes]
        grid = self.rows.grid_moments(self.rows.order[0], lines)
        return retile(grid, lines, self.cost, limit, self.workers)

    def _search_sample(self, z: Array, size: int, settings: Settings) -> Boxes:
        """Search about `size` of the rows, with `z` for their columns."""
        rows, rng = self.rows, np.random.default_rng(settings.seed)
        chosen = np.sort(rng.choice(len(z), min(size, len(z)), replace=False))
        values, ranks = zip(
            *(np.unique(column, return_inverse=True) for column in rows.ranks[chosen].T),
            strict=True,
        )
        sample = index_rows(z[chosen], np.column_stack(ranks), [len(v) for v in values])
        found = Refiner(sample, settings, self.workers).search()
        lines = [np.r_[0, v[1:], size] for v, size in zip(values, rows.sizes, strict=True)]
        return on_lines(lines, found.lower), on_lines(lines, found.upper)

    def _even_out(self, tiling: Tiling) -> Tiling:
        """Weight the rows from now on if their noise clearly varies, as a second search finds."""
        settings, rows = self.settings, self.rows
        known = settings.even or settings.variance or not settings.penalty or rows.condensed
        if (
            known
            or rows is not self._given
            or self.cost.variance <= self.cost.slack
            or not is_uneven(tiling)
        ):
            return tiling
        pieces = rows.labels(tiling.lower, tiling.upper)
        squares = squared_residuals(rows, tiling, pieces)
        # Logarithms vary alike at any level; the offset keeps tiny residuals from standing out.
        logs = np.log(squares + tuning.NOISE_OFFSET * np.median(squares) + self.cost.slack)
        z = np.column_stack([np.ones(len(logs)), (logs - logs.mean()) / (logs.std() or 1.0)])
        settings = Settings(
            tuning.NOISE_MIN_SIZE, settings.unordered, seed=settings.seed, even=True
        )
        boxes = self._search_sample(z, tuning.NOISE_ROWS, settings)
        if len(boxes[0]) == 1:
            return tiling
        levels = noise_levels(squares, rows.labels(*boxes), pieces)
        self.rows = rows._replace(z=rows.z / np.sqrt(levels)[:, None])
        return self._update_sigma(self.tally(tiling.lower, tiling.upper))

    def _cell_variance(self) -> float:
        curve = trace_curve(np.ascontiguousarray(self.rows.ranks.T), self.rows.sizes.tolist())
        cells = fit_cells(self.rows.z.take(curve.order, axis=0), curve)
        return pooled_variance(
            cells, int(np.clip(self.settings.min_size // 2, 1, tuning.MOST_CELL_DEGREES))
        )

    def _update_sigma(self, tiling: Tiling) -> Tiling:
        variance = self.settings.variance
        if variance is None:
            rss, rank = tiling.fits()
            variance = rss.sum() / max(self.n - rank.sum() - (tiling.size - 1), 1)
        self.cost = self._cost_at(variance)
        return tiling.repriced(self.cost)

    def _cost_at(self, variance: float) -> Cost:
        penalty, min_size = self.settings.penalty, self.settings.min_size
        return make_cost(self.n, self.rank, self.free_axes, variance, penalty, min_size)

    def tally(self, lower: Array, upper: Array) -> Tiling:
        """Sum and price the rows of some boxes."""
        return tally(self.rows, lower, upper, self.cost, self.workers)

    def _sweep(self, tiling: Tiling, sweeper: Sweeper) -> Tiling:
        return self._step("re-tile", tiling, sweeper.sweep(tiling, self.cost))

    def _turn(self, tiling: Tiling) -> Tiling:
        if self.free_axes == 1 or tiling.size < 4:
            return tiling
        return self._step("turn junctions", tiling, turn_junctions(self.rows, tiling, self.cost))

    def _whole(self) -> Tiling:
        return self.tally(np.zeros_like(self.rows.sizes)[None], self.rows.sizes[None])

    def _polish(self, tiling: Tiling, failed: set[bytes], pinwheels: bool = False) -> Tiling:
        return self._step(
            "slide and fuse", tiling, polish(self.rows, tiling, self.cost, failed, pinwheels)
        )

    def _step(self, name: str, before: Tiling, after: Tiling) -> Tiling:
        self.steps.append((name, before.total(self.cost), after.total(self.cost)))
        return after

"""Algorithm 1 of Diakonikolas, Li and Voloshinov (arXiv:2003.11086).

| The paper | Here |
|---|---|
| The tree of dyadic rectangles, and least squares in each | `cells.py` |
| A set of sibling leaves | A candidate: the cell that is their parent |
| Its regularised error, RSS - sigma^2 * rows | `Merger.score` |
| While many sets remain, merge all but the 2k' of largest error | `Merger.unmerged` |
| 2k' | `stop`, from `theory_stop` or `cheapest_stop` |
| sigma, which it takes as known | `robust_variance` |
| Return the leaves | `cut_tree` in `cells.py` |
"""

import math
from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri

from segreg.core.jit import Array
from segreg.core.moments import CANCELLATION, Basis
from segreg.core.partition import Partition
from segreg.core.workers import SERIAL, Workers, blocks
from segreg.search import tuning
from segreg.search.merge.cells import Cells, cut_tree, fit_cells, leaf_starts, trace_curve
from segreg.search.tuning import CELL_DEGREES, NOISY_CELLS, TRIMMED


def _smallest(cells: Cells) -> tuple[Array, Array]:
    """Return the RSS and degrees of freedom of the smallest cells that have enough of those."""
    degrees = cells.rows - cells.rank
    enough = degrees >= CELL_DEGREES
    smallest = enough.copy()
    smallest[cells.parent[enough & (cells.parent >= 0)]] = False
    if not len(degrees):
        return np.zeros(1), np.ones(1)
    smallest[-1] |= not smallest.any()
    return cells.rss[smallest], np.maximum(degrees[smallest], 1)


def robust_variance(cells: Cells) -> float:
    """Estimate sigma^2 without the cells that straddle an edge.

    Start from a median, leave out the cells too noisy for it, and correct for that trimming.
    """
    rss, degrees = _smallest(cells)
    distinct, which = np.unique(degrees, return_inverse=True)
    variance = float(np.median(rss / chdtri(distinct, 0.5)[which]))
    ceiling = chdtri(distinct, TRIMMED)
    trimmed_mean = distinct * chdtr(distinct + 2, ceiling) / (1 - TRIMMED)
    ceiling, trimmed_mean = ceiling[which], trimmed_mean[which]
    for _ in range(2):
        clean = rss <= variance * ceiling
        variance = float(rss[clean].sum() / trimmed_mean[clean].sum())
    return variance


def high_variance(cells: Cells) -> float:
    """Estimate sigma^2 from the noisier cells. For even noise it is the same as from any."""
    rss, degrees = _smallest(cells)
    distinct, which = np.unique(degrees, return_inverse=True)
    return float(np.quantile(rss / chdtri(distinct, 1 - NOISY_CELLS)[which], NOISY_CELLS))


def variance_in_pairs(z: Array, ranks: Array, sizes: list[int]) -> float:
    """Return the least estimate from any two axes. With more, most cells can straddle an edge."""
    found = []
    for axes in map(list, combinations(range(len(sizes)), 2)):
        curve = trace_curve(ranks[axes], [sizes[axis] for axis in axes])
        found.append(robust_variance(fit_cells(z.take(curve.order, axis=0), curve)))
    return min(found)


def theory_stop(k: int, n: int, axes: int) -> int:
    """Return the paper's 2k', where k' = k log2(n)^d'."""
    return max(1, math.ceil(2 * k * math.log2(n) ** axes))


class Trial(NamedTuple):
    """The fit that one value of `stop` gives. Degrees of freedom count the choice of leaves too."""

    stop: int
    rss: float
    degrees: float
    cramped: float
    """The degrees, with more for leaves of few rows, which predict badly between them."""
    pieces: int


def cheapest_stop(
    cells: Cells,
    unmerged: Callable[[int], Array],
    most: int,
    variances: tuple[float, float],
    workers: Workers,
) -> int:
    """Try every `stop` up to 20, then steps of 10%, and return that of the least Mallows' Cp.

    Cp estimates the error against the true function. Refining's penalty would be far too high:
    merging needs many leaves for one edge, and has few positions to choose from by chance.
    `unmerged(stop)` tells which cells stay split; from `most` on, all do. `variances` are the
    sigma^2 to penalty by, and the least that the data allows.
    """
    if not len(cells.rss):
        return 1
    n, whole = int(cells.rows[-1]), float(cells.rss[-1])
    slack = tuning.SLACK * CANCELLATION * n
    usual, least = (max(variance, slack) for variance in variances)
    trials, tried = _trials(cells, unmerged, most, workers), list[Trial]()
    times, plus = tuning.STOP_OVERSHOOT
    for trial in trials:
        tried.append(trial)
        best = min(tried, key=lambda t: round((t.rss + 2 * usual * t.cramped) / slack))
        if trial.pieces > times * best.pieces + plus:
            break
    if best.rss > tuning.GROSS_MISFIT * least * n:
        best = min([*tried, *trials], key=lambda t: round((t.rss + 2 * least * t.degrees) / slack))
    # Cp alone would cut pure noise whenever sigma is estimated a little low.
    for _, rss, degrees, _, pieces in tried:
        noise = max(usual, rss / max(n - degrees, 1))
        if whole - rss > noise * chdtri(degrees + pieces, tuning.STOP_PVALUE):
            return best.stop
    return 1


def _trials(
    cells: Cells, unmerged: Callable[[int], Array], most: int, workers: Workers
) -> Iterator[Trial]:
    share, cap = tuning.CRAMPED

    def measure(stop: int) -> Trial:
        split = unmerged(stop)
        leaves = np.flatnonzero(~split & split[cells.parent]) if split.any() else np.array([-1])
        rows, rank = cells.rows[leaves], cells.rank[leaves]
        single = int(cells.rows[-1] - rows.sum())
        degrees = rank + tuning.LEAF_DEGREES * (rows > rank)
        cramped = degrees @ np.minimum(1 + share * rank / np.maximum(rows - rank, 1e-9), cap)
        rss, pieces = float(cells.rss[leaves].sum()), len(leaves) + single
        return Trial(stop, rss, float(degrees.sum() + single), cramped + cap * single, pieces)

    stops = [1]
    while stops[-1] < most:
        stops.append(stops[-1] + max(1, stops[-1] // tuning.STOP_GROWTH))
    for part in blocks(len(stops), 4):
        workers.report(f"trying stop={stops[part.start]}")
        yield from workers.map(measure, stops[part])


TIE = 1e-11  # Scores that differ by less than this share of their terms are equal.


def merge(
    table: Array,
    weights: Array | None,
    basis: Basis,
    ranks: Array,
    sizes: list[int],
    stop: int | None,
    sigma: float | None,
    workers: Workers = SERIAL,
) -> tuple[Partition, int, float]:
    """Merge dyadic cells greedily. Returns the partition in ranks, and the stop and sigma used.

    `table` is `[X y]`, and `ranks` is axes by rows, each from 0 to its size.
    """
    workers.report("fitting cells")
    curve = trace_curve(ranks, sizes, workers)
    z = basis.apply(table, weights, curve.order, workers)
    cells = fit_cells(z, curve, workers)
    variance = robust_variance(cells) if sigma is None else (sigma / basis.scale) ** 2
    variances = variance, variance
    if stop is None and sigma is None:
        usual = least = max(high_variance(cells), variance)
        if len(sizes) > 2:
            step = len(z) // tuning.PAIR_SAMPLE + 1
            in_pairs = variance_in_pairs(z[::step], ranks[:, curve.order[::step]], sizes)
            least = in_pairs if in_pairs < variance / tuning.CLEARLY_LOWER else usual
        variances = usual, least
    del z
    merger = Merger(cells, variance)
    if stop is None:
        stop = cheapest_stop(
            cells, merger.unmerged, len(merger.first_candidates), variances, workers
        )
    workers.report("merging")
    partition = cut_tree(curve, sizes, leaf_starts(cells, merger.unmerged(stop)))
    if sigma is None:
        sigma = 0.0 if basis.exact else math.sqrt(variance) * basis.scale
    return partition, stop, sigma


class Merger:
    """The merging loop, which can be run for several values of `stop`."""

    def __init__(self, cells: Cells, variance: float) -> None:
        self.cells = cells
        self.score = cells.rss - variance * cells.rows
        self.slack = TIE * (cells.rss + variance * cells.rows)
        # The root's parent is -1, so these have a spare last slot.
        self.open_children = np.bincount(
            cells.parent[cells.height > 0] % (len(cells.rss) + 1), minlength=len(cells.rss) + 1
        ).astype(np.int32)
        self.open_children[-1] = 2
        self.first_candidates = np.flatnonzero((cells.height > 0) & (self.open_children[:-1] == 0))

    def unmerged(self, stop: int) -> Array:
        """Merge until at most `stop` candidates remain; tell which cells are still split."""
        merges_left, waiting = self.cells.height.copy(), self.open_children.copy()
        candidates = self.first_candidates
        while len(candidates) > stop:
            score = self.score[candidates]
            threshold = np.partition(score, -stop)[-stop]
            merged = candidates[score <= threshold + self.slack[candidates]]
            merges_left[merged] -= 1
            # A parent becomes a candidate once all its children are leaves.
            parents = self.cells.parent[merged[merges_left[merged] == 0]]
            np.subtract.at(waiting, parents, np.int32(1))
            ready = np.sort(parents[waiting[parents] == 0])
            ready = ready[np.diff(ready, prepend=-1) != 0]
            candidates = np.concatenate([candidates[merges_left[candidates] > 0], ready])
        return (merges_left == self.cells.height) & self.cells.divides

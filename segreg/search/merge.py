"""Algorithm 1 of Diakonikolas, Li and Voloshinov (arXiv:2003.11086).

| The paper | Here |
|---|---|
| The tree of dyadic rectangles, and least squares in each | `trace_curve` and `fit_cells` |
| A set of sibling leaves | A candidate: the cell that is their parent |
| Its regularised error, RSS - sigma^2 * rows | `Merger.score` |
| While many sets remain, merge all but the 2k' of largest error | `Merger.unmerged` |
| 2k' | `stop`, from `theory_stop` or `cheapest_stop` |
| sigma, which it takes as known | `robust_variance` |
| Return the leaves | `cut_tree` |
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri

from segreg.core import moments
from segreg.core.jit import ZERO, Array, inner_kernel, kernel
from segreg.core.moments import CANCELLATION, Basis, add_row, eliminate
from segreg.core.partition import Partition
from segreg.core.workers import SERIAL, Workers, blocks
from segreg.search import tuning
from segreg.search.tuning import CELL_DEGREES, NOISY_CELLS, TRIMMED


@dataclass(frozen=True)
class Curve:
    """The rows along a Z-order curve, on which every cell is a run."""

    order: Array
    codes: Array
    """Axes by rows in their original order. The bits say up or down at each depth."""
    shared: Array
    """The depth of the smallest cell that holds a row and the one before it; -1 at both ends."""
    depth: int


@dataclass(frozen=True)
class Cells:
    """Every cell of two or more rows. A chain of cells that hold the same rows is one entry."""

    parent: Array
    height: Array
    """How many cells of the chain have children, so how often it can be merged."""
    divides: Array
    """The chain ends in several children, not in one cell at the greatest depth."""
    first: Array
    """Where its rows begin on the curve."""
    rows: Array
    rank: Array
    rss: Array


def trace_curve(ranks: Array, sizes: list[int], workers: Workers = SERIAL) -> Curve:
    """Order the rows by cell, halving the box [0, m] on every axis ceil(log2 n) times."""
    axes, n = ranks.shape
    depth = (n - 1).bit_length()
    per_word = 52 // axes  # So that a word's highest bit can be read from a float's exponent.
    starts = range(0, max(depth, 1), per_word)
    codes, words = np.empty_like(ranks), np.zeros((len(starts), n), np.int64)
    chunk = min(per_word, 10)
    bits = np.arange(1 << chunk)[:, None] >> np.arange(chunk) & 1
    spread = bits @ (1 << axes * np.arange(chunk))

    def interleave(part: slice) -> None:
        for axis in range(axes):
            code = ((ranks[axis, part] + np.int64(1)) << depth) // sizes[axis]
            codes[axis, part] = code = np.minimum(code, (1 << depth) - 1)
            for word, start in zip(words, starts, strict=True):
                levels = min(per_word, depth - start)
                mine = code >> (depth - start - levels) & ((1 << levels) - 1)
                for low in range(0, levels, chunk):
                    digits = spread.take(mine >> low & ((1 << chunk) - 1))
                    word[part] |= digits << (low * axes + axes - 1 - axis)

    workers.map(interleave, blocks(n, 1 << 15))
    order = np.argsort(words[0]) if len(words) == 1 else np.lexsort(words[::-1])
    shared = np.full(n + 1, depth, np.int8)
    shared[[0, n]] = -1

    def compare(part: slice) -> None:
        for word, start in reversed(list(zip(words, starts, strict=True))):
            ordered = word.take(order[part.start : part.stop + 1])
            highest = np.frexp(ordered[1:] ^ ordered[:-1])[1]
            level = min(start + per_word, depth) - 1 - (highest - 1) // axes
            np.copyto(shared[part.start + 1 : part.stop + 1], level, "unsafe", where=highest > 0)

    workers.map(compare, blocks(n - 1, 1 << 15))
    return Curve(order, codes, shared, depth)


def fit_cells(z: Array, curve: Curve, workers: Workers = SERIAL) -> Cells:
    """Find and fit the cells; `z` has its rows in the curve's order."""
    n, columns = z.shape
    parent, first, rows = (np.empty(n, np.int32) for _ in range(3))
    height, divides = np.empty(n, np.int8), np.empty(n, bool)
    stack = np.empty((curve.depth + 2, 3), np.intp)
    links = np.empty(n, np.int32)
    count = _link_cells(
        curve.shared, curve.depth, stack, parent, height, divides, first, rows, links
    )
    parent, height, first, rows = parent[:count], height[:count], first[:count], rows[:count]
    rss, rank = np.empty(count), np.empty(count, np.int16)

    def fit(cells: tuple[int, int]) -> None:
        sums = np.zeros((curve.depth + 3, moments.width(columns)))
        batch, floor = moments.new_batch(columns), np.zeros(columns)
        spans = np.empty((curve.depth + 3, 3), np.intp)
        _fit_cells(z, (parent, first, rows), *cells, sums, spans, batch, floor, rss, rank)

    # Cells are numbered children first, so a range of them needs only its own rows again.
    workers.map(fit, [(part.start, part.stop) for part in blocks(count, max(count // 2 + 1, 9999))])
    return Cells(parent, height, divides[:count], first, rows, rank, rss)


@kernel
def _link_cells(
    shared: Array,
    depth: int,
    stack: Array,
    parent: Array,
    height: Array,
    divides: Array,
    first: Array,
    rows: Array,
    links: Array,
) -> int:
    """Read the cells off the shared depths, numbering children first; return their number.

    `shared` and `depth` are a `Curve`'s; `parent` to `rows` are filled as in `Cells`.
    A line of `stack` holds an open cell's depth, its first row, and its latest finished child.
    `links` chains each finished child to the one before it.
    """
    count = top = 0
    stack[0, 0], stack[0, 1], stack[0, 2] = -1, 0, -1
    for i in range(1, len(shared)):
        start, closed = i - 1, -1
        while stack[top, 0] > shared[i]:
            level, start, child = stack[top, 0], stack[top, 1], stack[top, 2]
            top -= 1
            if closed >= 0:
                parent[closed] = count
            while child >= 0:
                parent[child] = count
                child = links[child]
            above = stack[top, 0] if stack[top, 0] > shared[i] else shared[i]
            height[count], divides[count] = level - above - (level == depth), level < depth
            parent[count], first[count], rows[count] = -1, start, i - start
            closed = count
            count += 1
        if stack[top, 0] < shared[i]:
            top += 1
            stack[top, 0], stack[top, 1], stack[top, 2] = shared[i], start, -1
        if closed >= 0:
            links[closed] = stack[top, 2]
            stack[top, 2] = closed
    return count


@kernel
def _fit_cells(
    z: Array,
    tree: tuple[Array, Array, Array],
    begin: int,
    end: int,
    sums: Array,
    spans: Array,
    batch: Array,
    floor: Array,
    rss: Array,
    rank: Array,
) -> None:
    """Fit cells `begin` to `end`, summing each from its children's moments and its other rows.

    z is in the curve's order. `tree` is `Cells`' parent, first and rows; `rss` and `rank` are
    filled by cell. `batch` and `floor` are for `eliminate`.
    `sums` and `spans` are a stack of unfinished cells: moments, and (cell, first row, end row).
    """
    parent, first, rows = tree
    size, top, lanes = sums.shape[1], ZERO, ZERO
    spans[0, 0] = -2
    for cell in range(begin, end):
        start, stop = first[cell] + ZERO, first[cell] + rows[cell] + ZERO
        if spans[top, 0] != cell:
            top += 1
            spans[top, 1] = spans[top, 2] = start
            for k in range(size):
                sums[top, k] = 0.0
        _add_rows(z, start, spans[top, 1], sums, top)
        _add_rows(z, spans[top, 2], stop, sums, top)
        for k in range(size):
            batch[k, lanes] = sums[top, k]
        lanes += 1
        if lanes == batch.shape[1] or cell == end - 1:
            eliminate(batch, lanes, floor)
            for b in range(lanes):
                rss[cell + 1 - lanes + b], rank[cell + 1 - lanes + b] = batch[-2, b], batch[-1, b]
            lanes = 0
        if spans[top - 1, 0] == parent[cell]:
            top -= 1
            _add_rows(z, spans[top, 2], start, sums, top)
            for k in range(size):
                sums[top, k] += sums[top + 1, k]
        else:
            spans[top, 0], spans[top, 1] = parent[cell], start
        spans[top, 2] = stop


@inner_kernel
def _add_rows(z: Array, start: int, stop: int, sums: Array, slot: int) -> None:
    """Add the moments of rows `start` to `stop` of z to `sums[slot]`."""
    for row in range(start, stop):
        add_row(sums, slot, z, row, 1.0, 1.0)


def leaf_starts(cells: Cells, split: Array) -> Array:
    """Return the position on the curve at which each leaf begins."""
    if not split.any():
        return np.zeros(1, np.intp)
    leaves = np.flatnonzero(~split & split[cells.parent])
    # A row begins a leaf unless it lies inside a merged cell, after that cell's first row.
    inside = np.zeros(cells.rows[-1] + 1, np.int8)
    inside[cells.first[leaves] + 1] = 1
    inside[cells.first[leaves] + cells.rows[leaves]] = -1
    return np.flatnonzero(np.cumsum(inside[:-1], dtype=np.int8) == 0)


def cut_tree(curve: Curve, sizes: list[int], starts: Array) -> Partition:
    """Write each split one axis at a time, skipping cuts with an empty side."""
    codes = curve.codes[:, curve.order[starts]]
    # Neighbouring leaves part at the highest bit in which they differ, on the first such axis.
    bits = np.frexp(codes[:, 1:] ^ codes[:, :-1])[1]
    axis, bit = bits.argmax(axis=0), bits.max(axis=0).astype(np.int64) - 1
    midpoint = (codes[axis, np.arange(1, len(starts))] >> bit << bit) * np.array(sizes)[axis]
    position = -(-midpoint >> curve.depth) - 1  # The least rank at or above it, counted from 0.
    urgency = bit * len(sizes) - axis

    cuts: list[list[float]] = []
    pending = [(0, len(starts), [0.0], 0)]
    while pending:
        first, end, parent, slot = pending.pop()
        if end - first == 1:
            parent[slot] = ~first
            continue
        gap = first + int(urgency[first : end - 1].argmax())
        parent[slot] = len(cuts)
        cuts.append([axis[gap], position[gap], 0, 0])
        pending += [(gap + 1, end, cuts[-1], 3), (first, gap + 1, cuts[-1], 2)]
    return Partition.from_cuts(len(sizes), cuts)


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

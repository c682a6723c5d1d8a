"""Algorithm 1 of Diakonikolas, Li and Voloshinov (arXiv:2003.11086)."""

import math

import numpy as np

from segreg.engine.basis import Basis
from segreg.engine.cells import Cells, Curve, fit_cells, trace_curve
from segreg.engine.cost import Cost, make_cost
from segreg.engine.jit import Array
from segreg.engine.noise import robust_variance
from segreg.engine.partition import Partition
from segreg.engine.workers import SERIAL, Workers

TIE = 1e-11  # Scores that differ by less than this share of their terms are equal.


def theory_stop(k: int, n: int, axes: int) -> int:
    """Return the paper's 2k', where k' = k log2(n)^d'."""
    return max(1, math.ceil(2 * k * math.log2(n) ** axes))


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
    """Merge dyadic cells greedily. Returns the partition in ranks, and the stop and sigma used."""
    workers.report("fitting cells")
    curve = trace_curve(ranks, sizes, workers)
    z = basis.apply(table, weights, curve.order, workers)
    cells = fit_cells(z, curve, workers)
    del z
    variance = robust_variance(cells) if sigma is None else (sigma / basis.scale) ** 2
    merger = Merger(cells, variance)
    if stop is None:
        stop = cheapest_stop(
            merger, make_cost(len(table), basis.rank, len(sizes), variance), workers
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
            cells.parent[cells.lives > 0] % (len(cells.rss) + 1), minlength=len(cells.rss) + 1
        ).astype(np.int32)
        self.open_children[-1] = 2
        self.first_candidates = np.flatnonzero((cells.lives > 0) & (self.open_children[:-1] == 0))

    def unmerged(self, stop: int) -> Array:
        """Merge until at most `stop` candidates remain; tell which cells are still split."""
        lives, waiting = self.cells.lives.copy(), self.open_children.copy()
        candidates = self.first_candidates
        while len(candidates) > stop:
            score = self.score[candidates]
            threshold = np.partition(score, -stop)[-stop]
            merged = candidates[score <= threshold + self.slack[candidates]]
            lives[merged] -= 1
            parents = self.cells.parent[merged[lives[merged] == 0]]
            np.subtract.at(waiting, parents, np.int32(1))
            ready = np.sort(parents[waiting[parents] == 0])
            ready = ready[np.diff(ready, prepend=-1) != 0]
            candidates = np.concatenate([candidates[lives[candidates] > 0], ready])
        return (lives == self.cells.lives) & self.cells.divides


def cheapest_stop(merger: Merger, cost: Cost, workers: Workers) -> int:
    """Try every `stop` up to 20, then steps of 10%, and return that of the cheapest partition."""
    cells = merger.cells

    def price(stop: int) -> tuple[float, int]:
        split = merger.unmerged(stop)
        if not split.any():
            return float(cells.rss[-1:].sum() + cost.charge[cells.rank[-1:]].sum()), 1
        leaves = np.flatnonzero(~split & split[cells.parent])
        single_rows = int(cells.rows[-1] - cells.rows[leaves].sum())
        total = cells.rss[leaves].sum() + cost.charge[cells.rank[leaves]].sum()
        return float(total + single_rows * cost.charge[0]), len(leaves) + single_rows

    best, best_stop, best_pieces, stop = math.inf, 1, 1, 1
    while True:
        workers.report(f"trying stop={stop}")
        stops = []
        for _ in range(4):
            stops.append(stop)
            stop += max(1, stop // 10)
        for tried, (total, pieces) in zip(stops, workers.map(price, stops), strict=True):
            if total < best - cost.slack:
                best, best_stop, best_pieces = total, tried, pieces
        # Far past the best, more pieces only fit noise.
        if tried >= len(merger.first_candidates) or pieces > 3 * best_pieces + 100:
            return best_stop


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

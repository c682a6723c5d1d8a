"""Algorithm 1 of Diakonikolas, Li and Voloshinov (arXiv:2003.11086).

| The paper | Here |
|---|---|
| The tree of dyadic rectangles, and least squares in each | `cells.py` |
| A set of sibling leaves | A candidate: the cell that is their parent |
| Its regularised error, RSS - sigma^2 * rows | `Merger.score` |
| While many sets remain, merge all but the 2k' of largest error | `Merger.unmerged` |
| 2k' | `stop`, from `stop.py` |
| sigma, which it takes as known | `noise.py` |
| Return the leaves | `leaves.py` |
"""

import math

import numpy as np

from segreg.geometry.partition import Partition
from segreg.linalg.basis import Basis
from segreg.runtime.jit import Array
from segreg.runtime.workers import SERIAL, Workers
from segreg.search import tuning
from segreg.search.merge.cells import Cells, fit_cells, trace_curve
from segreg.search.merge.leaves import cut_tree, leaf_starts
from segreg.search.merge.noise import high_variance, robust_variance, variance_in_pairs
from segreg.search.merge.stop import cheapest_stop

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

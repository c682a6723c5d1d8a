"""How many candidates merging stops at: the paper's 2k', or the cheapest number."""

import math
from collections.abc import Callable

import numpy as np

from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers
from segreg.search import tuning
from segreg.search.cost import Cost
from segreg.search.merge.cells import Cells


def theory_stop(k: int, n: int, axes: int) -> int:
    """Return the paper's 2k', where k' = k log2(n)^d'."""
    return max(1, math.ceil(2 * k * math.log2(n) ** axes))


def cheapest_stop(
    cells: Cells, unmerged: Callable[[int], Array], most: int, cost: Cost, workers: Workers
) -> int:
    """Try every `stop` up to 20, then steps of 10%, and return that of the cheapest partition.

    `unmerged(stop)` tells which cells stay split; from `most` on, all do.
    """

    def price(stop: int) -> tuple[float, int]:
        split = unmerged(stop)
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
            stop += max(1, stop // tuning.STOP_GROWTH)
        for tried, (total, pieces) in zip(stops, workers.map(price, stops), strict=True):
            if total < best - cost.slack:
                best, best_stop, best_pieces = total, tried, pieces
        times, plus = tuning.STOP_OVERSHOOT
        if tried >= most or pieces > times * best_pieces + plus:
            return best_stop

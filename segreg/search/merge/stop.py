"""How many candidates merging stops at: the paper's 2k', or the number that predicts best."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from segreg.linalg.moments import CANCELLATION
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers, blocks
from segreg.search import tuning
from segreg.search.merge.cells import Cells


def theory_stop(k: int, n: int, axes: int) -> int:
    """Return the paper's 2k', where k' = k log2(n)^d'."""
    return max(1, math.ceil(2 * k * math.log2(n) ** axes))


class Trial(NamedTuple):
    """What one `stop` gives. Degrees of freedom count the choosing of the leaves too."""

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

    Cp estimates the error against the true function. Refining's charge would be far too high:
    merging needs many leaves for one edge, and has few positions to choose from by chance.
    `unmerged(stop)` tells which cells stay split; from `most` on, all do. `variances` are the
    sigma^2 to charge by, and the least that the data allows.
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

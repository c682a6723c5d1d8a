"""Intervals for the positions of cuts, by inverting the likelihood ratio (Hansen 2000)."""

import math

import numpy as np

from segreg.engine import moments
from segreg.engine.basis import find_basis
from segreg.engine.cost import make_cost
from segreg.engine.jit import Array
from segreg.engine.partition import Partition
from segreg.engine.ranks import dense_ranks, ranks_of
from segreg.engine.rows import index_rows
from segreg.engine.sliding import EVERY_ROW, Line
from segreg.engine.tiling import tally
from segreg.formula.design import Design
from segreg.inference.fits import check_share

PRIOR_DEGREES = 5  # The weight of the overall noise level in that of one side of a cut.


def critical_value(alpha: float) -> float:
    """Return Hansen's quantile of the likelihood ratio: 7.35 for 95%."""
    return -2 * math.log(1 - math.sqrt(1 - check_share(alpha, "alpha")))


def cut_intervals(partition: Partition, design: Design, alpha: float) -> Array:
    """Return (lower, upper) for each of the partition's walls, with the other walls fixed."""
    critical = critical_value(alpha)
    intervals = np.empty((len(partition.walls), 2))
    if not len(intervals):
        return intervals
    ranks, values = dense_ranks(design.coordinates)
    basis = find_basis(design.table, design.weights)
    z = basis.apply(design.table, design.weights)
    rows = index_rows(z, ranks.T, [len(distinct) for distinct in values])
    cost = make_cost(len(design), basis.rank, len(values), 0.0, 0.0, basis.rank + 1)
    cost = cost._replace(charge=np.zeros_like(cost.charge))
    lower, upper = (ranks_of(values, corner) for corner in partition.bounds)
    tiling = tally(rows, lower, upper, cost)
    rss, rank = moments.least_squares(tiling.moments)
    degrees = tiling.nobs - rank
    overall = max(rss.sum() / max(degrees.sum(), 1), cost.slack)

    for wall, interval in zip(partition.walls, intervals, strict=True):
        # The noisier side sets the scale, which errs toward a wider interval.
        variance = max(
            (rss[side].sum() + PRIOR_DEGREES * overall) / (degrees[side].sum() + PRIOR_DEGREES)
            for side in (list(wall.below), list(wall.above))
        )
        pieces, distinct = np.array(wall.below + wall.above), values[wall.axis]
        low = high = position = int(lower[wall.above[0], wall.axis])
        if (lower[pieces, wall.axis] < upper[pieces, wall.axis]).all():
            local = cost._replace(variance=variance * max(1.0, critical / 7))
            line = Line(rows, tiling, local, pieces, wall.axis, position)
            best = min(line.cheapest(EVERY_ROW)[0], tiling.price[pieces].sum())
            low, high = line.reach(best + critical * variance + cost.slack, EVERY_ROW)
        # The true cut may lie anywhere in a gap between observed values.
        interval[0] = min(distinct[max(low - 1, 0)], wall.position)
        interval[1] = max(distinct[min(high, len(distinct) - 1)], wall.position)
    return intervals

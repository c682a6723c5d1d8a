"""Cyclic coordinates: where to cut each circle open, so that the search can treat it as a line.

1. The first seam lies in the widest gap between values. Among equal gaps the rows themselves
   choose one as if at random, so the coordinate's origin cannot matter.
2. A piece that reaches across this seam is found as two, so every cut has paid its penalty.
3. The seam moves to the clearest cut, and the search goes on from its pieces. In one coordinate no
   piece then reaches across the seam. In several, `regimes.py` ties the two boxes of one that does.
"""

import numpy as np

from segreg.core import boxes
from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.core.ranks import dense_ranks
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.model.irls import Solution
from segreg.search.cost import chance_gain

WIDE = 2 / 3  # Of the widest gap. Any such gap may have the first seam.
VOID = 0.1  # Of the period: a gap that no picture should have in its middle.


def with_first_seam(encoder: Encoder, design: Design, axis: int) -> Encoder:
    """Cut a circle open in a wide gap between its values."""
    values, place = np.unique(design.coordinates[axis], return_inverse=True)
    ends = np.r_[values, values[0] + encoder.coordinates[axis].period]
    gaps = np.diff(ends)
    is_wide = gaps >= WIDE * (1 - 1e-6) * gaps.max()
    # A hash of the responses near each gap moves with the rows, and says nothing of the pieces.
    y = design.table[:, -1]
    hashes = np.bincount(place, np.cos(1e3 * (y - y.min()) / (np.ptp(y) or 1.0)))
    kernel = np.random.default_rng(0).standard_normal(min(len(values), 32))
    scores = np.convolve(np.r_[hashes[len(hashes) - len(kernel) + 1 :], hashes], kernel, "valid")
    at = int(np.where(is_wide, np.sin(1e3 * scores), -np.inf).argmax())
    return encoder.with_seam(axis, ends[at], ends[at + 1])


def with_best_seams(encoder: Encoder, partition: Partition, solution: Solution) -> Encoder:
    """Move each seam to the cut that gains most, by Wald's test in a `solution` of the pieces."""
    corners, (lower, _) = partition.own_ranks(), partition.bounds
    below, above, axes = boxes.neighbours(*corners)
    variance = solution.dispersion(max(solution.degrees, 1))
    gains, rows = solution.wald_gains(below, above), len(solution.labels)
    for axis in np.intersect1d(np.flatnonzero(encoder.cyclic), axes).tolist():
        coordinate = encoder.coordinates[axis]
        if 2 * coordinate.margin > VOID * coordinate.period:
            ends = boxes.across_seams(*corners, np.arange(partition.axes) == axis)[:2]
            penalty = chance_gain(rows, solution.problem.own, [rows])[-1] * variance
            if partition.axes > 1 or solution.wald_gains(*ends).sum() > penalty:
                continue
        positions, which = np.unique(lower[above[axes == axis], axis], return_inverse=True)
        best = positions[np.bincount(which, gains[axes == axis]).argmax()]
        node = np.flatnonzero((partition.axis == axis) & (partition.position == best))[0]
        encoder = encoder.with_seam(axis, *partition.gap[node])
    return encoder


def turned(partition: Partition, coordinates: Array, new: Encoder) -> tuple[Partition, Array]:
    """Take a partition of some rows to the seams of a `new` encoder.

    Also return the piece that each was. The two boxes that a piece may become are not tied.
    """
    values = dense_ranks(coordinates)[1]
    (lower, upper), source = partition.in_ranks(values), np.arange(partition.n_pieces)
    for axis in np.flatnonzero(new.cyclic).tolist():
        moved = new.coordinates[axis].wrapped(values[axis])
        lower, upper, parents = boxes.turned(lower, upper, axis, int(moved.argmin()))
        values[axis], source = np.sort(moved), source[parents]
    solid = boxes.solid(lower, upper)  # In a sample, a piece may have no rows.
    lower, upper, source = lower[solid], upper[solid], source[solid]
    return Partition.from_boxes(lower, upper).in_units(values), source[np.lexsort(lower.T[::-1])]

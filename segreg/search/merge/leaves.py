"""The leaves that merging leaves, as a partition of the whole space."""

import numpy as np

from segreg.geometry.partition import Partition
from segreg.runtime.jit import Array
from segreg.search.merge.cells import Cells, Curve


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

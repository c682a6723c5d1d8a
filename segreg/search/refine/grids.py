"""Many grids in flat arrays, and the moments of their cells."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from segreg.geometry.ragged import is_first, offsets, ranges
from segreg.linalg.moments import NONE, add_row, row_blocks, width
from segreg.runtime.jit import ZERO, Array, kernel, unsigned
from segreg.search.refine.rows import Rows

PART = 250_000  # Rectangles and rows that are worked on together. More would take much memory.


def intervals(cells: Any) -> Any:
    """Count the intervals of an axis with so many cells."""
    return cells * (cells + 1) // 2


def effort(columns: int) -> float:
    """Return the time to price a rectangle, relative to that for a few columns."""
    return 0.5 + columns**2 / 150 + columns**3 / 2500


@dataclass(frozen=True, eq=False)
class Grids:
    """Grids over some regions. A grid's axes are in an order of its own, the longest first.

    A *crossing* is where lines of all its axes meet. The first axis varies fastest among them.
    """

    members: list[Array]
    """The rows of each region."""
    region: Array
    """Each grid's, in order."""
    axes: Array
    shape: Array
    """The number of cells, grids by their axes."""
    first_line: Array
    """Where `lines` has those of each grid and axis: in ranks, ends included."""
    lines: Array

    @classmethod
    def of(cls, members: list[Array], region: Array, shape: Array, lines: Array) -> "Grids":
        """Take the `shape` and the `lines` in the order of the data's axes."""
        first_line = offsets(shape.ravel() + 1)[:-1].reshape(shape.shape)
        grid, axes = np.arange(len(shape))[:, None], shape.argsort(kind="stable")[:, ::-1].copy()
        return cls(members, region, axes, shape[grid, axes], first_line[grid, axes], lines)

    @classmethod
    def finest(cls, members: list[Array], lower: Array, upper: Array) -> "Grids":
        """Give each of some boxes the grid with a line at every rank."""
        lines = ranges(lower.ravel(), (upper - lower).ravel() + 1)
        return cls.of(members, np.arange(len(lower)), upper - lower, lines)

    def __len__(self) -> int:
        return len(self.region)

    @cached_property
    def depth(self) -> Array:
        """How many axes of each grid count. The others have one cell."""
        return 1 + (self.shape[:, 1:] > 1).sum(axis=1)

    @cached_property
    def first_crossing(self) -> Array:
        """The offsets of the grids, in an array by crossing."""
        others = np.where(self.shape[:, 1:] > 1, self.shape[:, 1:] + 1, 1).prod(axis=1)
        return offsets((self.shape[:, 0] + 1) * others)

    @cached_property
    def first_rectangle(self) -> Array:
        """Their offsets in an array by rectangle."""
        return offsets(np.prod(intervals(self.shape), axis=1))

    def parts(self, columns: int) -> list["Grids"]:
        """Divide the work, keeping the grids of a region together."""
        rows = np.array([len(own) for own in self.members])[self.region]
        before = (self.first_rectangle + offsets(rows)) * (effort(columns) / PART)
        if before[-1] <= 1:
            return [self] if len(self) else []
        firsts = np.flatnonzero(is_first(self.region))
        part = (before[firsts] * (np.ceil(before[-1]) / before[-1])).astype(np.intp)
        return [self._between(*ends) for ends in pairwise([*firsts[is_first(part)], len(self)])]

    def _between(self, first: int, end: int) -> "Grids":
        names = "region", "axes", "shape", "first_line"
        return replace(self, **{name: getattr(self, name)[first:end] for name in names})

    def cell_moments(self, rows: Rows) -> Array:
        """Return each cell's moments, at its upper crossing. A region's rows are read once."""
        members = self.members[self.region[0] : self.region[-1] + 1]
        inside, start = np.concatenate(members), offsets([len(own) for own in members])
        spans = start[self.region[:, None] - self.region[0] + [0, 1]]
        sums = np.zeros((self.first_crossing[-1], width(rows.z.shape[1])))
        layout = self.axes, self.shape, self.first_line, self.lines, self.first_crossing
        for block in row_blocks(len(inside), rows.z):
            own = inside[block].astype(np.intp)
            z, ranks = rows.z.take(own, axis=0), rows.ranks.take(own, axis=0)
            counts = rows.counts.take(own) if rows.condensed else NONE
            local = np.minimum(np.maximum(spans - block.start, 0), len(own))
            _add_to_cells(z, ranks, counts, local, layout, np.empty((2, len(own)), np.int32), sums)
        return sums


@kernel
def _add_to_cells(
    z: Array,
    ranks: Array,
    counts: Array,
    spans: Array,
    layout: tuple[Array, Array, Array, Array, Array],
    scratch: Array,
    sums: Array,
) -> None:
    """Add the rows from `spans[g, 0]` up to `spans[g, 1]` to their cells in grid g.

    `counts` is empty if all are 1. `scratch` holds each row's crossing, and a guide: for evenly
    spaced ranks, the line at or below each, from which a row's own is a step or two away.
    """
    axes, shape, first_line, lines, first_crossing = layout
    for grid in range(len(spans)):
        first, size, stride = spans[grid, 0], spans[grid, 1] - spans[grid, 0], 1
        for i in range(size):
            scratch[0, i] = first_crossing[grid]
        for a in range(shape.shape[1] if size else 0):
            if a > 0 and shape[grid, a] == 1:
                break
            axis, origin = unsigned(axes[grid, a]), first_line[grid, a]
            low, shift, line = lines[origin], 0, origin
            span = lines[origin + shape[grid, a]] - 1 - low
            while span >> shift > size >> 2:
                shift += 1
            for k in range((span >> shift) + 1):
                while lines[unsigned(line + 1)] <= low + (k << shift):
                    line += 1
                scratch[1, k] = line
            for i in range(size):
                rank = ranks[unsigned(first + i), axis]
                line = scratch[1, unsigned(rank - low >> shift)]
                while lines[unsigned(line + 1)] <= rank:
                    line += 1
                scratch[0, i] += (line + 1 - origin) * stride
            stride *= shape[grid, a] + 1
        for i in range(size):
            count = counts[unsigned(first + i)] if len(counts) else 1.0
            add_row(sums, scratch[0, i] + ZERO, z, first + i, count, 1.0)

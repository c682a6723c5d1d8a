"""Condense any number of rows into few, on which the same search can run.

Rows close to a face of their piece are kept as they are, so that the face can settle between
any two of them. The others are summed into a grid inside each piece, finer toward its faces,
and each cell becomes a handful of rows with the same moments.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from segreg.distributed.totals import Totals
from segreg.formula.design import Design
from segreg.geometry.partition import Partition
from segreg.geometry.ranks import midway, rows_by_piece
from segreg.linalg import moments
from segreg.linalg.basis import Basis
from segreg.runtime.jit import Array, as_argument, kernel, unsigned

CELL_NUMBERS = 200_000  # Floats in all the cells' moments, which then stay in cache;
FEWEST_CELLS = 100  # but a piece has at least so many cells, up to five times that many floats.
BAND_NUMBERS = 2_500_000  # Floats in all the rows kept as they are.
MOST_CELLS_PER_AXIS = 512


@dataclass(frozen=True, eq=False)
class Plan:
    """How to condense rows. Arrays are by piece, then by axis."""

    partition: Partition
    core: Array
    """The (least, greatest) value that is summed; rows beyond are kept."""
    lines: Array
    """The grid's inner lines, padded with infinity."""
    centres: Array
    """A typical value in each column of the grid."""
    shape: Array
    first_cell: Array
    turns: int
    """How many plans it takes for every axis to have been divided."""

    def condense(self, design: Design, basis: Basis, shift: Array) -> "Condensed":
        """Condense some rows."""
        labels = self.partition.locate(design.coordinates)
        cells, arrays = labels.copy(), (self.core, self.lines, self.shape, self.first_cell)
        _find_cells(tuple(map(as_argument, (design.coordinates, *arrays))), cells)
        kept, size = np.flatnonzero(cells < 0), int(self.first_cell[-1])
        cells[kept], labels[kept] = size, self.partition.n_pieces
        sums = np.zeros((size + 1, moments.width(basis.rank + 1)))
        for part in moments.row_blocks(len(design), design.table):
            weights = None if design.weights is None else design.weights[part]
            moments.add_rows(sums, cells[part], basis.apply(design.table[part], weights))
        used, rows = np.flatnonzero(sums[:-1, -1]), design.take(kept)
        loose = Design(rows.table, rows.coordinates, pd.RangeIndex(len(rows)), rows.weights)
        totals = Totals.of(design, labels, self.partition.n_pieces + 1, shift)
        return Condensed(used, sums[used], loose, totals)

    def as_rows(self, condensed: "Condensed", basis: Basis) -> tuple[Array, Array, Array]:
        """Return the coordinates and z of stand-in rows, and how many rows each counts as."""
        piece = np.searchsorted(self.first_cell, condensed.cells, "right") - 1
        number, places = condensed.cells - self.first_cell[piece], []
        for axis in reversed(range(self.partition.axes)):
            number, column = np.divmod(number, self.shape[piece, axis])
            places.append(self.centres[piece, axis, column])
        values, vectors = np.linalg.eigh(moments.unpack(condensed.sums))
        z = (vectors * np.sqrt(values.clip(0))[:, None, :]).transpose(0, 2, 1)
        counts, loose = np.zeros(values.shape), condensed.loose
        counts[:, 0] = condensed.sums[:, -1]
        return (
            np.hstack([np.repeat(places[::-1], z.shape[1], axis=1), loose.coordinates]),
            np.vstack([z.reshape(-1, z.shape[2]), basis.apply(loose.table, loose.weights)]),
            np.r_[counts.ravel(), np.ones(len(loose))],
        )


@dataclass(frozen=True, eq=False)
class Condensed:
    """The moments of the cells that have rows, and the rows kept."""

    cells: Array
    sums: Array
    loose: Design
    totals: Totals
    """Those of each piece's cells, and last those of the rows kept. They can save a pass."""

    def __add__(self, other: "Condensed") -> "Condensed":
        cells = np.union1d(self.cells, other.cells)
        sums = np.zeros((len(cells), self.sums.shape[1]))
        for part in (self, other):
            sums[np.searchsorted(cells, part.cells)] += part.sums
        return Condensed(
            cells, sums, self.loose.followed_by(other.loose), self.totals + other.totals
        )


def make_plan(partition: Partition, sample: Array, n: int, columns: int, turn: int) -> Plan:
    """Size bands and grids from a uniform `sample` of the coordinates of all `n` rows."""
    (lower, upper), pieces, axes = partition.bounds, partition.n_pieces, partition.axes
    faces = max(int(np.isfinite(lower).sum() + np.isfinite(upper).sum()), 1)
    band = BAND_NUMBERS / (columns + axes) / faces * sample.shape[1] / n  # In sampled rows.
    budget = CELL_NUMBERS / moments.width(columns) / pieces
    budget = max(budget, min(5 * budget, FEWEST_CELLS), 8)
    # With many axes, each turn divides only some of them.
    at_once = min(axes, int(math.log(budget, 3)))
    divided = (np.arange(at_once) + turn * at_once) % axes
    most = min(int(budget ** (1 / len(divided))), MOST_CELLS_PER_AXIS)

    core = np.stack([lower, upper], axis=2)
    lines, centres = np.full((pieces, axes, most), np.inf), np.zeros((pieces, axes, most))
    members = rows_by_piece(partition.locate(sample), pieces)
    for piece, axis in np.ndindex(pieces, axes):
        low, high = lower[piece, axis], upper[piece, axis]
        values = np.sort(sample[axis, members[piece]])
        if not len(values):  # Too small for the sample, so small enough to keep whole.
            core[piece, axis] = np.inf, -np.inf
            continue
        depth = min(band, len(values) / 4)
        if np.isfinite(low):
            core[piece, axis, 0] = np.interp(depth, np.arange(len(values) + 1), np.r_[low, values])
        if np.isfinite(high):
            inward = np.r_[high, values[::-1]]
            core[piece, axis, 1] = np.interp(depth, np.arange(len(inward)), inward)
        inner = _lines(values, depth, np.isfinite([low, high]), most if axis in divided else 1)
        edges = np.r_[0, np.searchsorted(values, inner), len(values)]
        lines[piece, axis, : len(inner)] = inner
        centres[piece, axis, : len(inner) + 1] = values[(edges[:-1] + edges[1:] - 1) // 2]
    shape = 1 + np.isfinite(lines).sum(axis=2)
    first_cell = np.r_[0, np.cumsum(shape.prod(axis=1))]
    return Plan(partition, core, lines, centres, shape, first_cell, math.ceil(axes / at_once))


def _lines(values: Array, depth: float, has_face: Array, cells: int) -> Array:
    """Place under `cells` lines in sorted values: half evenly, half closing in on the faces."""
    n, near = len(values), (cells - 1) // 4
    even = cells - near * int(has_face.sum())
    steps = np.geomspace(max(2 * depth, 1), max(n / even, 2 * depth, 1), near + 1)[:-1].astype(int)
    at = np.r_[
        np.arange(1, even) * n // even, steps[: near * has_face[0]], n - steps[: near * has_face[1]]
    ]
    distinct = np.unique(values)
    # A line that falls among ties goes to the gap above them, or below the greatest value.
    gaps = np.unique(
        np.searchsorted(distinct, values[at.clip(1, n) - 1]).clip(None, len(distinct) - 2)
    )
    gaps = np.arange(len(distinct) - 1) if len(distinct) <= cells else gaps
    return midway(distinct[gaps], distinct[gaps + 1])


@kernel
def _find_cells(plan: tuple[Array, ...], cells: Array) -> None:
    """Replace each row's piece in `cells` by its cell, or by -1 if the row is to be kept.

    `plan` has the coordinates, axes by rows, and then the `Plan`'s arrays of the names below.
    """
    coordinates, core, lines, shape, first_cell = plan
    for i in range(len(cells)):
        piece, cell, inside = unsigned(cells[i]), 0, True
        for axis in range(len(coordinates)):
            value, column, span = coordinates[axis, i], 0, shape[piece, axis]
            inside &= (core[piece, axis, 0] <= value) & (value <= core[piece, axis, 1])
            while span > 1:
                half = span >> 1
                column += half * (lines[piece, axis, unsigned(column + half - 1)] <= value)
                span -= half
            cell = cell * shape[piece, axis] + column
        cells[i] = first_cell[piece] + cell if inside else -1

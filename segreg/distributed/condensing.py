"""Condense any number of rows into few, on which the same search can run.

Rows close to a face of their piece are kept as they are, so that the face can settle between
any two of them. The others are summed into a grid inside each piece, finer toward its faces,
and each cell becomes a handful of rows with the same moments.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from segreg.core import moments
from segreg.core.jit import Array, as_argument, kernel, unsigned
from segreg.core.moments import Basis, find_basis
from segreg.core.partition import Partition
from segreg.core.ranks import dense_ranks, midway, rows_by_piece
from segreg.core.workers import Workers
from segreg.distributed.passes import Passes
from segreg.formula.design import Design
from segreg.model.sums import Sums, sum_pieces
from segreg.search.cost import Settings
from segreg.search.refine.counts import refine
from segreg.search.refine.refiner import Refiner
from segreg.search.refine.rows import index_rows
from segreg.search.refine.slide import slide
from segreg.search.refine.tiling import Tiling


@dataclass(frozen=True, eq=False)
class Totals:
    """Each piece's sums, and its least and greatest value on each axis."""

    sums: Sums
    least: Array
    greatest: Array

    @classmethod
    def of(cls, design: Design, labels: Array, pieces: int, shift: Array) -> "Totals":
        """Sum some rows."""
        least = np.full((len(design.coordinates), pieces), np.inf)
        greatest = -least
        for axis, values in enumerate(design.coordinates):
            np.minimum.at(least[axis], labels, values)
            np.maximum.at(greatest[axis], labels, values)
        return cls(sum_pieces(design, labels, pieces, shift), least.T, greatest.T)

    def __add__(self, other: "Totals") -> "Totals":
        least = np.minimum(self.least, other.least)
        return Totals(self.sums + other.sums, least, np.maximum(self.greatest, other.greatest))

    def regrouped(self, partition: Partition, loose: Design) -> "Totals | None":
        """Return the totals of another partition, unless it cuts through a piece's rows.

        The last piece stands for the `loose` rows, which may go anywhere.
        """
        filled = np.flatnonzero(self.sums.nobs[:-1])
        target = partition.locate(self.least[filled].T)
        if (target != partition.locate(self.greatest[filled].T)).any():
            return None
        labels = partition.locate(loose.coordinates)
        new = Totals.of(loose, labels, partition.n_pieces, self.sums.shift)
        np.minimum.at(new.least, target, self.least[filled])
        np.maximum.at(new.greatest, target, self.greatest[filled])
        sums = new.sums.absorbing(self.sums, filled, target)
        return replace(new, sums=replace(sums, log_weight=self.sums.log_weight))

    def centred(self, partition: Partition) -> Partition:
        """Put each cut midway between the rows on its two sides; no row changes its piece."""
        lower, upper = partition.bounds
        position, gap = partition.position.copy(), partition.gap.copy()
        for cut, (axis, place) in enumerate(zip(partition.axis, partition.position, strict=True)):
            below = self.greatest[upper[:, axis] == place, axis].max()
            above = self.least[lower[:, axis] == place, axis].min()
            others = partition.position[(partition.axis == axis) & (partition.position != place)]
            if ((below <= others) & (others <= above)).any():  # Cuts must not pass each other.
                margin = min(place - below, above - place)
                gap[cut] = place - margin, place + margin
            else:
                position[cut], gap[cut] = midway(below, above), (below, above)
        return replace(partition, position=position, gap=gap)


CELL_NUMBERS = 200_000  # Floats in all the cells' moments, which then stay in cache.
FEWEST_CELLS = 100  # In a piece, unless that takes over five times `CELL_NUMBERS`.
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
    """The totals of each piece's cells, and last of the rows kept. They can save a pass."""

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


MOST_PASSES = 6
SMALL_GAIN = 1.0  # In sigma^2 per piece: not worth another pass.


def search_partitioned(
    passes: Passes,
    partition: Partition,
    search: Settings,
    shift: Array,
    workers: Workers,
    only_slides: bool,
) -> tuple[Partition, Totals | None]:
    """Go on from the `partition` of a sample, and settle pieces and cuts on all rows.

    With `only_slides` no piece is added.
    Also return the pieces' totals of the columns less `shift`, if the last pass gives them.
    """
    prepared = passes.prepared
    sample, n = prepared.sample, prepared.nobs
    basis = find_basis(prepared.complete.table, prepared.complete.weights, workers)
    settings = search.of_basis(basis.rank, basis.scale)

    # Each pass measures the partition that it starts from exactly, but not the one it proposes.
    measured: list[tuple[Partition, Tiling]] = []
    for turn in range(MOST_PASSES):
        workers.report(f"placing {partition.n_pieces} pieces on all rows")
        plan = make_plan(partition, sample.coordinates, n, basis.rank + 1, turn)
        condensed = passes.run(partial(plan.condense, basis=basis, shift=shift))
        refiner, before, found, partition = _search_condensed(
            plan, condensed, basis, settings, workers, only_slides
        )
        measured.append((plan.partition, before))
        cost = refiner.cost
        gain = before.under(cost).total(cost) - found.total(cost)
        if turn + 1 >= min(plan.turns, MOST_PASSES):
            if _moved_within_bands(plan, partition):
                return partition, condensed.totals.regrouped(partition, condensed.loose)
            if gain < SMALL_GAIN * cost.variance * before.size and found.size == before.size:
                break
    totals = [tiling.under(cost).total(cost) for _, tiling in measured]
    if np.isinf(totals).all():
        return Partition.from_cuts(partition.axes, []), None
    partition = measured[int(np.argmin(totals))][0]
    return partition, condensed.totals.regrouped(partition, condensed.loose)


def _search_condensed(
    plan: Plan,
    condensed: Condensed,
    basis: Basis,
    settings: Settings,
    workers: Workers,
    only_slides: bool,
) -> tuple[Refiner, Tiling, Tiling, Partition]:
    """Run the in-memory search on the stand-in rows, starting from the plan's partition."""
    coordinates, z, counts = plan.as_rows(condensed, basis)
    ranks, values = dense_ranks(coordinates, workers)
    order = np.argsort(ranks[0], kind="stable")
    sizes = [len(distinct) for distinct in values]
    rows = index_rows(z[order], ranks.T[order], sizes, counts[order], workers)
    old = plan.partition
    lower, upper = old.in_ranks(values)
    refiner = Refiner(rows, settings, workers)
    start = refiner.tally(lower, upper)
    solid = start.without_flat()
    if only_slides:
        solid = refiner.update_sigma(solid)
        found = slide(rows, solid, refiner.cost.scaled(0.0))
    else:
        found, refiner = refine(rows, settings, workers, (solid.lower, solid.upper), close=True)
    found = found.under(refiner.cost)

    in_ranks = Partition.from_boxes(found.lower, found.upper)
    new = in_ranks.in_units(values)
    # A cut that has not moved must stay exactly where it was, between the cells.
    position = new.position.copy()
    for axis, place in zip(old.axis, old.position, strict=True):
        rank = np.searchsorted(values[axis], place)
        position[(in_ranks.axis == axis) & (in_ranks.position == rank)] = place
    return refiner, start, found, replace(new, position=position)


def _moved_within_bands(plan: Plan, new: Partition) -> bool:
    """Tell whether every face stayed well among the rows kept, which makes the result exact."""
    if (
        new.n_pieces != plan.partition.n_pieces
        or not (plan.core[..., 0] <= plan.core[..., 1]).all()
    ):
        return False
    labels: list[Array] = []
    for side, face in enumerate(plan.partition.bounds):
        face = face if side == 0 else np.nextafter(face, -np.inf)
        corner = np.where(np.isinf(plan.core[..., side]), 0.0, face)
        inward = np.where(
            np.isinf(plan.core[..., side]), plan.core[..., side], plan.core[..., side] - corner
        )
        labels.append(new.locate((corner + 0.8 * inward).T))
    return bool((labels[0] == labels[1]).all() and len(set(labels[0])) == new.n_pieces)

"""The engine's front door: arrays in the user's units in, a partition out."""

from dataclasses import dataclass, replace

import numpy as np

from segreg.engine.arranging import arrange_rows
from segreg.engine.basis import Basis, find_basis
from segreg.engine.cost import default_min_size
from segreg.engine.jit import Array
from segreg.engine.merging import merge, theory_stop
from segreg.engine.partition import Partition
from segreg.engine.ranks import dense_ranks, ranks_of, rows_by_piece
from segreg.engine.refining import Refiner, Settings
from segreg.engine.sliding import centre_walls
from segreg.engine.workers import SERIAL, Workers


@dataclass(frozen=True)
class Search:
    """How to search. After a search, it also holds what was chosen from the data."""

    method: str = "refine"
    max_pieces: int | None = None
    min_size: int | None = None
    penalty: float = 1.0
    stop: int | None = None
    k: int | None = None
    sigma: float | None = None

    def settings(self, basis: Basis, unordered: Array) -> Settings:
        """Return the refinement's settings on the scale of `basis`."""
        variance = None if self.sigma is None else (self.sigma / basis.scale) ** 2
        min_size = self.min_size or default_min_size(basis.rank)
        return Settings(min_size, unordered, self.penalty, variance, self.max_pieces)


def find_partition(
    table: Array,
    weights: Array | None,
    coordinates: Array,
    unordered: Array,
    search: Search,
    workers: Workers = SERIAL,
) -> tuple[Partition, Search]:
    """Partition the rows of `table`, which is `[X y]`; `coordinates` is axes by rows."""
    workers.report("sorting")
    ranks, values = dense_ranks(coordinates, workers)
    sizes = [len(distinct) for distinct in values]
    basis = find_basis(table, weights, workers)
    if search.method == "merge":
        stop = theory_stop(search.k, len(table), len(sizes)) if search.k else search.stop
        partition, stop, sigma = merge(
            table, weights, basis, ranks, sizes, stop, search.sigma, workers
        )
        return partition.in_units(values), replace(search, stop=stop, sigma=sigma)

    rows, axes, flipped = arrange_rows(table, weights, basis, ranks, sizes, workers)
    del ranks
    settings = search.settings(basis, unordered[axes])
    refiner = Refiner(rows, settings, workers)
    lower, upper = centre_walls(rows, refiner.run())
    lower, upper = (
        np.where(flipped, rows.sizes - upper, lower)[:, np.argsort(axes)],
        np.where(flipped, rows.sizes - lower, upper)[:, np.argsort(axes)],
    )
    partition = Partition.from_boxes(lower, upper).in_units(values)
    search = replace(search, min_size=settings.min_size)
    if refiner.cost.variance <= refiner.cost.slack and partition.n_pieces > 1:
        boxes = _look_closer(table, weights, coordinates, unordered, search, partition, workers)
        if partition.n_pieces < len(boxes[0]) <= (search.max_pieces or len(table)):
            lower, upper = (ranks_of(values, corner) for corner in boxes)
            partition = Partition.from_boxes(lower, upper).in_units(values)
    return partition, search


def _look_closer(
    table: Array,
    weights: Array | None,
    coordinates: Array,
    unordered: Array,
    search: Search,
    partition: Partition,
    workers: Workers,
) -> tuple[Array, Array]:
    """Search each piece on its own scale, where jumps are so large that sums hide smaller ones."""
    strict, boxes = replace(search, penalty=2 * search.penalty), []
    members = rows_by_piece(partition.locate(coordinates), partition.n_pieces)
    for rows, lower, upper in zip(members, *partition.bounds, strict=True):
        own, places = table[rows], coordinates[:, rows]
        own_weights = None if weights is None else weights[rows]
        basis, inner = find_basis(own, own_weights), (lower[None], upper[None])
        noise = 0.0 if basis.exact else basis.residuals(own).std() * basis.scale
        # Less noise than this may be the pattern that rounding to single precision leaves.
        if noise > 1e-7 * np.abs(own[:, -1]).max():
            found = find_partition(own, own_weights, places, unordered, strict, workers)[0]
            # A sliver would only show that a cut is a few rows off, as it can be at a kink.
            if np.bincount(found.locate(places)).min() > len(rows) / 50:
                inner = found.bounds
        boxes.append(np.clip(inner, lower, upper))
    lower, upper = np.concatenate(boxes, axis=1)
    return lower, upper

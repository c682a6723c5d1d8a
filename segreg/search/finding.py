"""Find the partition of some arrays by least squares. This is the way into the search."""

from dataclasses import replace

import numpy as np

from segreg.core.jit import Array
from segreg.core.moments import Basis, find_basis
from segreg.core.partition import Partition
from segreg.core.ranks import dense_ranks, ranks_of, rows_by_piece
from segreg.core.workers import SERIAL, Workers
from segreg.search import tuning
from segreg.search.cost import Settings
from segreg.search.merge import merge, theory_stop
from segreg.search.refine.counts import best_by_count, refine
from segreg.search.refine.refiner import Refiner
from segreg.search.refine.rows import Arrangement, Rows, arrange_rows
from segreg.search.refine.slide import centre_walls


def find_partition(
    table: Array,
    weights: Array | None,
    coordinates: Array,
    search: Settings,
    workers: Workers = SERIAL,
    start: Partition | None = None,
    close: bool = False,
) -> tuple[Partition, Settings]:
    """Find the pieces in which least squares fits best.

    Parameters
    ----------
    table : (rows, terms + 1)
        `[X y]`.
    weights : (rows,) or None
        Precision weights, all positive.
    coordinates : (axes, rows)
        In the user's units.
    search, workers
        The settings, and the threads.
    start
        Where refining begins; by default, at one piece. Merging has no use for it.
    close
        Whether `start` is nearly right, so that it is re-tiled only if a piece is worth dividing.

    Returns
    -------
    The partition in the user's units, and `search` with what was chosen from the data.
    """
    workers.report("sorting")
    sorters = workers if len(table) > tuning.SAMPLE_ROWS else SERIAL
    ranks, values = dense_ranks(coordinates, sorters)
    sizes = [len(distinct) for distinct in values]
    basis = find_basis(table, weights, workers)
    if search.method == "merge":
        stop = theory_stop(search.k, len(table), len(sizes)) if search.k else search.stop
        partition, stop, sigma = merge(
            table, weights, basis, ranks, sizes, stop, search.sigma, workers
        )
        return partition.in_units(values), replace(search, stop=stop, sigma=sigma)

    rows, arrangement = arrange_rows(table, weights, basis, ranks, sizes, sorters)
    del ranks
    settings = _arranged(search, basis, arrangement)
    boxes = None if start is None else arrangement.apply(*start.in_ranks(values))
    found, refiner = refine(rows, settings, workers, boxes, close)
    settings = refiner.settings
    lower, upper = arrangement.undo(*centre_walls(rows, found.lower, found.upper))
    partition = Partition.from_boxes(lower, upper).in_units(values)
    search = replace(
        search, min_size=settings.min_size, ample=settings.ample, is_draft=refiner.is_draft
    )
    if refiner.cost.variance <= refiner.cost.slack and partition.n_pieces > 1:
        boxes = _look_closer(table, weights, coordinates, search, partition, workers)
        if (
            partition.n_pieces
            < len(boxes[0])
            <= (search.n_pieces or search.max_pieces or len(table))
        ):
            lower, upper = (ranks_of(values, corner) for corner in boxes)
            partition = Partition.from_boxes(lower, upper).in_units(values)
    return partition, search


def improve_partition(
    rows: Rows,
    values: list[Array],
    search: Settings,
    workers: Workers,
    start: Partition,
) -> tuple[Partition, Settings]:
    """Search from a `start` that is nearly right, on rows that are well scaled and indexed.

    `values` are each axis's distinct ones. The rest is as for `find_partition`.
    """
    settings = search.of_basis(rows.z.shape[1] - 1, 1.0)
    found, refiner = refine(rows, settings, workers, start.in_ranks(values), close=True)
    used = replace(search, min_size=refiner.settings.min_size, ample=refiner.settings.ample)
    return Partition.from_boxes(found.lower, found.upper).in_units(values), used


def misfit_by_count(
    table: Array,
    weights: Array | None,
    coordinates: Array,
    search: Settings,
    most: int,
    workers: Workers,
    known: Partition,
    is_free: bool,
) -> dict[int, tuple[float, int]]:
    """Return the RSS and the total rank of the best partition of each count up to `most`.

    The arrays are as for `find_partition`. `known` is a good partition; if it `is_free`, it is what
    `search` finds.
    """
    ranks, values = dense_ranks(coordinates, workers)
    basis = find_basis(table, weights, workers)
    rows, arrangement = arrange_rows(table, weights, basis, ranks, list(map(len, values)), workers)
    settings = _arranged(search, basis, arrangement)
    refiner, boxes = Refiner(rows, settings, workers), arrangement.apply(*known.in_ranks(values))
    free = refiner.tally(*boxes) if is_free else refiner.run()
    by_count = best_by_count(rows, settings, workers, free, most, [boxes], every=True)[0]
    fits = {count: tiling.fits() for count, tiling in by_count.items() if count <= most}
    return {
        k: (float(rss.sum() * basis.scale**2), int(rank.sum())) for k, (rss, rank) in fits.items()
    }


def _arranged(search: Settings, basis: Basis, arrangement: Arrangement) -> Settings:
    """Return the settings for rows that are in a basis, with their axes in another order."""
    unordered = search.unordered[arrangement.axes]
    return replace(search.of_basis(basis.rank, basis.scale), unordered=unordered)


def _look_closer(
    table: Array,
    weights: Array | None,
    coordinates: Array,
    search: Settings,
    partition: Partition,
    workers: Workers,
) -> tuple[Array, Array]:
    """Search each piece on its own scale, where jumps are so large that sums hide smaller ones."""
    strict = replace(search, penalty=tuning.CLOSER_PENALTY * search.penalty, n_pieces=None)
    boxes = []
    members = rows_by_piece(partition.locate(coordinates), partition.n_pieces)
    for rows, lower, upper in zip(members, *partition.bounds, strict=True):
        own, places = table[rows], coordinates[:, rows]
        own_weights = None if weights is None else weights[rows]
        basis, inner = find_basis(own, own_weights), (lower[None], upper[None])
        noise = 0.0 if basis.exact else basis.residuals(own).std() * basis.scale
        if noise > tuning.SINGLE_PRECISION * np.abs(own[:, -1]).max():
            found = find_partition(own, own_weights, places, strict, workers)[0]
            if np.bincount(found.locate(places)).min() > len(rows) / tuning.CLOSER_SLIVER:
                inner = found.bounds
        boxes.append(np.clip(inner, lower, upper))
    lower, upper = np.concatenate(boxes, axis=1)
    return lower, upper

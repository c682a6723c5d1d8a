"""Take a sample's partition to that of all rows, by searching on their condensed moments."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from segreg.distributed.condensing import Condensed, Plan, make_plan
from segreg.distributed.encoding import Prepared
from segreg.distributed.passes import add_up
from segreg.distributed.totals import Totals
from segreg.formula.encoding.encoder import Encoder
from segreg.formula.encoding.learning import encode_part
from segreg.formula.options import Options
from segreg.geometry.partition import Partition
from segreg.geometry.ranks import dense_ranks
from segreg.linalg.basis import Basis, find_basis
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers
from segreg.search.cost import ample_size
from segreg.search.finding import find_partition
from segreg.search.refine.counts import refine
from segreg.search.refine.refiner import Refiner
from segreg.search.refine.rows import index_rows
from segreg.search.refine.tiling import Tiling
from segreg.search.settings import Settings

MOST_PASSES = 6
FINEST_SHARE = 1e-4  # By default no piece has less than this share of the rows.
SMALL_GAIN = 1.0  # In sigma^2 per piece: not worth another pass.


def search_partitioned(
    prepared: Prepared, options: Options, shift: Array, workers: Workers
) -> tuple[Partition, Settings, Totals | None]:
    """Search the sample, then settle pieces and cuts on all rows.

    Also return the pieces' totals of the columns less `shift`, if the last pass gives them.
    """
    sample, search, n = prepared.sample, options.search, prepared.nobs
    basis = find_basis(prepared.complete.table, prepared.complete.weights, workers)
    usual = ample_size(basis.rank)
    search = replace(search, min_size=search.min_size or max(usual, int(n * FINEST_SHARE)))
    settings = search.of_basis(basis.rank, basis.scale)
    in_sample = max(math.ceil(settings.min_size * len(sample) / n), min(usual, settings.min_size))
    arrays = sample.table, sample.weights, sample.coordinates
    partition, _ = find_partition(*arrays, replace(search, min_size=in_sample), workers)

    # Each pass measures the partition that it starts from exactly, but not the one it proposes.
    measured: list[tuple[Partition, Tiling]] = []
    for turn in range(MOST_PASSES):
        workers.report(f"placing {partition.n_pieces} pieces on all rows")
        plan = make_plan(partition, sample.coordinates, n, basis.rank + 1, turn)
        condensed = add_up(
            prepared.data, _condense_part, prepared.encoder, options, basis, shift, plan
        )
        refiner, before, found, partition = _search_condensed(
            plan, condensed, basis, settings, workers
        )
        measured.append((plan.partition, before))
        cost = refiner.cost
        gain = before.repriced(cost).total(cost) - found.total(cost)
        if turn + 1 >= min(plan.turns, MOST_PASSES):
            if _moved_within_bands(plan, partition):
                return partition, search, condensed.totals.regrouped(partition, condensed.loose)
            if gain < SMALL_GAIN * cost.variance * before.size and found.size == before.size:
                break
    totals = [tiling.repriced(cost).total(cost) for _, tiling in measured]
    if np.isinf(totals).all():
        return Partition.from_cuts(partition.axes, []), search, None
    partition = measured[int(np.argmin(totals))][0]
    return partition, search, condensed.totals.regrouped(partition, condensed.loose)


def _condense_part(
    part: pd.DataFrame,
    number: int,
    encoder: Encoder,
    options: Options,
    basis: Basis,
    shift: Array,
    plan: Plan,
) -> Condensed | None:
    design, _ = encode_part(encoder, part, options)
    if not len(design):
        return None
    return plan.condense(design, basis, shift)


def _search_condensed(
    plan: Plan, condensed: Condensed, basis: Basis, settings: Settings, workers: Workers
) -> tuple[Refiner, Tiling, Tiling, Partition]:
    """Run the in-memory search on the stand-in rows, starting from the plan's partition."""
    coordinates, z, counts = plan.as_rows(condensed, basis)
    ranks, values = dense_ranks(coordinates, workers)
    order = np.argsort(ranks[0], kind="stable")
    sizes = [len(distinct) for distinct in values]
    rows = index_rows(z[order], ranks.T[order], sizes, counts[order], workers)
    old = plan.partition
    lower, upper = old.in_ranks(values)
    start = Refiner(rows, settings, workers).tally(lower, upper)
    solid = start.without_flat()
    found, refiner = refine(rows, settings, workers, (solid.lower, solid.upper), close=True)
    found = found.repriced(refiner.cost)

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

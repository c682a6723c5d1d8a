"""`fit` on a Dask frame: the stages of the in-memory fit, each as a pass."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from segreg.distributed.encoding import prepare
from segreg.distributed.passes import add_up
from segreg.distributed.settling import search_partitioned
from segreg.distributed.training import Partitioned
from segreg.engine.factors import choose_shift, spans_constant
from segreg.engine.jit import Array
from segreg.engine.partition import Partition
from segreg.engine.ranks import midway
from segreg.engine.workers import Workers
from segreg.errors import SegregError
from segreg.formula.encoder import Encoder
from segreg.formula.training import RowOptions, encode_part
from segreg.inference.fits import fit_pieces
from segreg.inference.model import Model, extent_of
from segreg.inference.residuals import Residuals
from segreg.inference.sums import Sums, sum_pieces
from segreg.inference.training import Training
from segreg.options import Options


@dataclass(frozen=True, eq=False)
class Totals:
    """Each piece's sums, and its least and greatest value on each axis."""

    sums: Sums
    least: Array
    greatest: Array

    def __add__(self, other: "Totals") -> "Totals":
        least, greatest = (
            np.minimum(self.least, other.least),
            np.maximum(self.greatest, other.greatest),
        )
        return Totals(self.sums + other.sums, least, greatest)


def fit_partitioned(
    formula: str, data: Any, options: Options, variables: Mapping[str, Any], workers: Workers
) -> tuple[Model, Training]:
    """Fit on the active Dask scheduler, without ever gathering the rows."""
    _refuse_unsupported(options)
    workers.report("scanning the data")
    prepared = prepare(formula, data, options.rows, variables, options.seed)
    options.check_size(prepared.nobs)
    encoder, sample = prepared.encoder, prepared.sample
    partition, search = search_partitioned(prepared, options.rows, options.search, workers)

    workers.report("fitting the pieces")
    shift = choose_shift(sample.table, encoder.intercept)
    totals = add_up(prepared.data, _total_part, encoder, options.rows, partition, shift)
    if totals is None or totals.sums.nobs.sum() != prepared.nobs or not totals.sums.nobs.all():
        raise SegregError(
            "The Dask frame gave other rows when it was read again. Make it reproducible, for "
            "example by writing it to Parquet first."
        )
    if len(sample) < prepared.nobs:
        partition = _centre_cuts(partition, totals)
    extent = extent_of(sample.coordinates)
    extent[:, 0], extent[:, 2] = totals.least.min(axis=0), totals.greatest.max(axis=0)
    call = options.call(formula, search, prepared.dropped, None)
    fits, has_constant = (
        fit_pieces(totals.sums, encoder.intercept),
        spans_constant(prepared.complete.table),
    )
    model = Model(call, encoder, partition, totals.sums, fits, extent, has_constant)
    rows = Residuals.of(model, sample)
    return model, Partitioned(prepared.data, options.rows, rows, prepared.as_read)


def _refuse_unsupported(options: Options) -> None:
    unsupported = {
        'method="merge"': options.search.method == "merge",
        "honest=True": options.honest,
        f"cov_type={options.covariance.kind!r}": options.covariance.kind != "nonrobust",
    }
    for name, used in unsupported.items():
        if used:
            raise SegregError(
                f"{name} is not supported with a Dask frame. Leave it out, or fit in memory "
                "after .compute()."
            )
    if not isinstance(options.rows.weights, str | None):
        raise SegregError("With a Dask frame, weights must be the name of a column. Use .assign().")


def _total_part(
    part: pd.DataFrame,
    number: int,
    encoder: Encoder,
    options: RowOptions,
    partition: Partition,
    shift: Array,
) -> Totals | None:
    design, _ = encode_part(encoder, part, options)
    if not len(design):
        return None
    labels = partition.locate(design.coordinates)
    least = np.full((partition.axes, partition.n_pieces), np.inf)
    greatest = -least
    for axis, values in enumerate(design.coordinates):
        np.minimum.at(least[axis], labels, values)
        np.maximum.at(greatest[axis], labels, values)
    return Totals(sum_pieces(design, labels, partition.n_pieces, shift), least.T, greatest.T)


def _centre_cuts(partition: Partition, totals: Totals) -> Partition:
    """Put each cut midway between the rows on its two sides; no row changes its piece."""
    lower, upper = partition.bounds
    position, gap = partition.position.copy(), partition.gap.copy()
    for cut, (axis, place) in enumerate(zip(partition.axis, partition.position, strict=True)):
        below = totals.greatest[upper[:, axis] == place, axis].max()
        above = totals.least[lower[:, axis] == place, axis].min()
        others = partition.position[(partition.axis == axis) & (partition.position != place)]
        if ((below <= others) & (others <= above)).any():  # Cuts must not pass each other.
            margin = min(place - below, above - place)
            gap[cut] = place - margin, place + margin
        else:
            position[cut], gap[cut] = midway(below, above), (below, above)
    return replace(partition, position=position, gap=gap)

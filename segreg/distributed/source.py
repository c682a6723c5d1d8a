"""The rows of a Dask frame, as the pipeline's `Source`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from segreg.distributed.encoding import prepare
from segreg.distributed.lazy import Partitioned
from segreg.distributed.passes import add_up
from segreg.distributed.scanning import feeds_on_transform
from segreg.distributed.settling import search_partitioned
from segreg.errors import SegregError
from segreg.estimate.loop import SearchOf
from segreg.estimate.sums import Sums, sum_pieces
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.learning import RowOptions, encode_part
from segreg.geometry.partition import Partition
from segreg.geometry.ranks import midway
from segreg.inference.ranges import extent_of
from segreg.inference.residuals import Residuals
from segreg.linalg.qr import choose_shift, spans_constant
from segreg.options import Options
from segreg.pipeline import Summed
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers
from segreg.search.finding import Search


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


class DaskSource:
    """Runs on the active Dask scheduler, without ever gathering the rows."""

    search_rows: int | None = None

    def __init__(
        self,
        formula: str,
        data: Any,
        options: Options,
        variables: Mapping[str, Any],
        workers: Workers,
    ) -> None:
        if not isinstance(options.rows.weights, str | None):
            raise SegregError(
                "With a Dask frame, weights must be the name of a column. Use .assign()."
            )
        workers.report("scanning the data")
        self.prepared = prepare(formula, data, options.rows, variables, options.seed)
        search = options.search_for(self.prepared.nobs)
        self.options, self.workers = replace(options, search=search), workers
        self.encoder, self.dropped = self.prepared.encoder, self.prepared.dropped
        self.estimated = self.prepared.sample
        self.rows = SearchOf(self.estimated, self.encoder.unordered, search, options.seed, workers)

    def search(self, working: Design | None, start: Partition | None) -> tuple[Partition, Search]:
        """Search the data as it is; the models that make working rows are refused."""
        assert working is None
        return search_partitioned(self.prepared, self.options, start, self.workers)

    def sum_pieces(self, partition: Partition, search: Search) -> Summed:
        """Sum all rows in one pass."""
        prepared, sample = self.prepared, self.prepared.sample
        shift = choose_shift(sample.table, self.encoder.intercept)
        totals = add_up(
            prepared.data, _total_part, self.encoder, self.options.rows, partition, shift
        )
        if totals is None or totals.sums.nobs.sum() != prepared.nobs or not totals.sums.nobs.all():
            for expression in filter(feeds_on_transform, self.encoder.parsed.expressions):
                raise SegregError(
                    f"{expression.name} is missing in rows where its inputs are not, which a Dask "
                    "fit cannot know before it has learned the transform. Compute it as a column."
                )
            raise SegregError(
                "The Dask frame gave other rows when it was read again. Make it reproducible, for "
                "example by writing it to Parquet first."
            )
        if len(sample) < prepared.nobs:
            partition = _centre_cuts(partition, totals)
        extent = extent_of(sample.coordinates)
        extent[:, 0], extent[:, 2] = totals.least.min(axis=0), totals.greatest.max(axis=0)
        has_constant = spans_constant(prepared.complete.table)
        labels = partition.locate(sample.coordinates)
        return Summed(partition, totals.sums, extent, has_constant, sample, labels)

    def training(self, residuals: Residuals) -> Partitioned:
        """Return what the fitted model may ask of the rows."""
        return Partitioned(
            self.prepared.data,
            self.options.rows,
            residuals,
            self.prepared.as_read,
            self.rows.search,
        )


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

"""The rows of a Dask frame, as the pipeline's `Source`.

The search that serves frames in memory runs on a uniform sample. What it finds decides the rest.

| The errors are | The pieces come from | The estimates come from |
|---|---|---|
| Independent and tidy | All rows | All rows |
| Untidy, or as a named `cov_type` says | The sample; all rows place the cuts | All rows |
| Dependent | The sample | The sample, by GLS if it shows a correlation |
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.core.qr import choose_shift, spans_constant
from segreg.core.workers import Workers
from segreg.covariance.errors import Correlated
from segreg.distributed.condensing import Totals, search_partitioned
from segreg.distributed.passes import Passes
from segreg.distributed.robust import Task, cluster_labels, with_robust_errors
from segreg.distributed.scanning import add_up, prepare, refuse_late_gaps
from segreg.errors import SegregError
from segreg.formula.design import Design
from segreg.formula.frames import Frame, dummy_rows, no_rows
from segreg.formula.learning import encode_part
from segreg.formula.options import Covariance, Options
from segreg.inference.model import Model, extent_of
from segreg.inference.prediction import Request
from segreg.inference.residuals import Residuals
from segreg.model.estimates import Estimates, fit_pieces
from segreg.model.sandwich import with_sandwich
from segreg.model.sums import Sums, sum_pieces
from segreg.options import check_min_size
from segreg.search.cost import Settings, ample_size, chance_gain
from segreg.selection.automatic import choose
from segreg.selection.dependence import are_dependent
from segreg.selection.given import check_filled, grid_of
from segreg.selection.regimes import penalty_among_given, regimes_of_sums
from segreg.selection.result import Selection

FINEST_SHARE = 1e-4  # By default no piece has less than this share of the rows.
LOUDEST = 3.0  # Times the sample's variance. A louder piece holds outliers that the sample lacks.
MOST_GATHERED = 20_000_000  # Numbers in one piece's design.


@dataclass(frozen=True, eq=False)
class Partitioned:
    """Training rows that stay in a Dask frame.

    What has a value for each row is lazy; tests use the sample in `residuals`.
    """

    data: Any
    options: Options
    residuals: Residuals
    whole: Design
    asked: Settings
    guide: Correlated | None

    @property
    def searched(self) -> Design:
        return self.residuals.design

    def series(self, name: str) -> Any:
        return self._lazily(lambda rows, _: rows.series(name))

    def augment(self) -> Any:
        return self._lazily(Residuals.augment)

    def predict(self, request: Request) -> Any:
        return self._lazily(lambda rows, _: rows.predict(request))

    def piece(self, piece: int) -> Design:
        model = self.residuals.model
        if model.call.frame_rows:
            return self.residuals.design.numbers_only().take(self.residuals.piece_members[piece])
        rows, most = model.sizes[piece], MOST_GATHERED // (len(model.encoder.terms) + 1)
        if rows > most:
            raise SegregError(
                f"Piece {piece} has {rows:,} rows, and pieces[i].ols gathers at most {most:,} of "
                "this width. Use params, bse and tidy(), which come from all of its rows."
            )
        parts, clusters = zip(
            *add_up(self.data, _gather_part, model, self.options, piece), strict=True
        )
        return Design(
            np.vstack([part.table for part in parts]),
            np.hstack([part.coordinates for part in parts]),
            parts[0].index.append([part.index for part in parts[1:]]),
            np.hstack([part.weights for part in parts]) if self.options.weights else None,
            groups=clusters[0].append(list(clusters[1:])).factorize()[0][None]
            if self.options.groups
            else None,
        )

    def _lazily(self, function: Callable[[Residuals, pd.DataFrame], Any]) -> Any:
        model, options = self.residuals.model, self.options

        def of_part(part: pd.DataFrame) -> Any:
            design, keep = encode_part(model.encoder, part, options)
            if model.field:
                placed = model.encoder.encode_new(Frame(part[keep]), False, field=True)[0]
                design = replace(design, locations=placed.locations)
            return function(Residuals.of(model, design), part[keep])

        return self.data.map_partitions(of_part, meta=of_part(no_rows(self.data)))


def _totals_in(partition: Partition, shift: Array, design: Design) -> Totals:
    return Totals.of(design, partition.locate(design.coordinates), partition.n_pieces, shift)


def _gather_part(
    part: pd.DataFrame, number: int, model: Model, options: Options, piece: int
) -> list[tuple[Design, pd.Index | None]]:
    design, keep = encode_part(model.encoder, part, options)
    rows = np.flatnonzero(model.partition.locate(design.coordinates) == piece)
    clusters = cluster_labels(part, options, keep).take(rows) if options.groups else None
    return [(design.take(rows), clusters)]


class DaskSource:
    """The rows of a Dask frame. Passes run on the active scheduler, and never gather the rows."""

    search_rows: int | None = None
    frame_rows: int | None = None
    extent: Array

    def __init__(
        self,
        formula: str,
        data: Any,
        options: Options,
        variables: Mapping[str, Any],
        workers: Workers,
    ) -> None:
        if len(options.groups) > 1:
            raise SegregError(
                "Two-way clusters are not supported with a Dask frame. Name one column, or fit in "
                "memory after .compute()."
            )
        groups = options.groups[0] if options.groups else None
        for name, source in (("weights", options.weights), ("groups", groups)):
            if not isinstance(source, str | None):
                raise SegregError(
                    f"With a Dask frame, {name} must be the name of a column. Use .assign()."
                )
        workers.report("scanning the data")
        self.prepared = prepare(formula, data, options, variables)
        check_min_size(options.search, self.prepared.nobs)
        self.encoder, self.dropped = self.prepared.encoder, self.prepared.dropped
        sample, search = self.prepared.sample, options.search.of_rows(self.prepared.nobs)
        search = replace(search, unordered=self.encoder.unordered, cyclic=self.encoder.cyclic)
        if options.cuts is not None:
            types = Frame(dummy_rows(self.prepared.data))
            search = search.held_to(grid_of(options.cuts, self.encoder, types))
        self.options, self.workers = replace(options, search=search), workers
        self.has_constant = spans_constant(self.prepared.complete.table)
        self._shift = choose_shift(sample.table, self.encoder.intercept)
        self._totals: Totals | None = None
        """The pieces' totals over all rows, unless the estimates come from the sample."""

    def select(self) -> Selection:
        """Choose the pieces on the sample, and settle them on all rows where that is safe."""
        options, n, grid = self.options, self.prepared.nobs, self.options.search.given
        if len(self.prepared.sample) == n:
            if grid:
                check_filled(grid, self.encoder, self._sample_sizes(grid))
            return choose(self.prepared.sample, self.encoder, options, self.workers)
        least = max(ample_size(len(self.encoder.terms)), int(n * FINEST_SHARE))
        search = (
            options.search
            if grid
            else replace(options.search, min_size=options.search.min_size or least)
        )
        chosen = self._of_sample(search)
        self.prepared, self.encoder = self.prepared.under(chosen.encoder), chosen.encoder
        if chosen.options.correlation:
            self.frame_rows = n
            return chosen

        passes = Passes(self.prepared, options, chosen.partition)
        settled = self._settled(passes, chosen, search)
        partition, totals = settled or (chosen.partition, self._sum(passes, chosen.partition))
        if any(
            are_dependent(rows, replace(chosen, partition=partition), n)
            for rows in passes.neighbours
        ):
            if options.covariance.is_default:
                self.frame_rows = n
                return chosen
            if settled:
                partition, totals = chosen.partition, self._sum(passes, chosen.partition)
        if options.regimes and (grid or partition is not chosen.partition):
            partition = partition.with_regimes(self._regimes(totals.sums))
        self._totals, used = totals, replace(chosen.options, search=search)
        return replace(
            chosen, partition=partition if grid else totals.centred(partition), options=used
        )

    def _sample_sizes(self, partition: Partition) -> Array:
        pieces = partition.locate(self.prepared.sample.coordinates)
        return np.bincount(pieces, minlength=partition.n_pieces)

    def _of_sample(self, search: Settings) -> Selection:
        """Search the sample, for pieces that would have `min_size` of all rows."""
        sample, grid, options = self.prepared.sample, search.given, self.options
        if grid and not self._sample_sizes(grid).all():
            return Selection(grid, replace(options, correlation=None), sample, self.encoder)
        size = math.ceil(options.search.min_size * len(sample) / self.prepared.nobs)
        size = max(size, min(ample_size(len(self.encoder.terms)), options.search.min_size))
        return choose(sample, self.encoder, options.with_search(min_size=size), self.workers)

    def _settled(
        self, passes: Passes, chosen: Selection, search: Settings
    ) -> tuple[Partition, Totals] | None:
        """Go on by least squares on all rows; None where that would mislead.

        Under untidy noise it may only place the cuts more exactly. So it is under clusters, whose
        design effect a sample understates, since it has few rows of each.
        """
        options, adjustments, start = self.options, chosen.adjustments, chosen.partition
        if options.given or adjustments.correlation or (start.has_ties and not options.regimes):
            return None
        only_slides = adjustments.weights.are_used or options.covariance.allows_dependence
        if only_slides and (start.n_pieces == 1 or options.regimes):
            return None
        if only_slides and not options.search.min_size:  # A small piece has been tested already.
            search = replace(search, min_size=1)
        start = start.with_regimes(np.arange(start.n_pieces))
        partition, totals = search_partitioned(
            passes, start, search, self._shift, self.workers, only_slides
        )
        totals = totals or self._sum(passes, partition)
        self._check(totals, partition)
        if partition.n_pieces > start.n_pieces:
            usual = np.nanmax(self._variances(self._sums_of_sample(start, self.prepared.sample)[0]))
            if np.nanmax(self._variances(totals.sums)) > LOUDEST * usual:
                return None
        return partition, totals

    def _variances(self, sums: Sums) -> Array:
        return fit_pieces(sums, self.encoder.intercept).variance

    def _sum(self, passes: Passes, partition: Partition) -> Totals:
        totals = passes.run(partial(_totals_in, partition, self._shift))
        self._check(totals, partition)
        return totals

    def _check(self, totals: Totals | None, partition: Partition) -> None:
        """Raise unless a pass has met all the rows that the first one did, in every piece."""
        if totals and self.options.given:
            check_filled(partition, self.encoder, totals.sums.nobs)
        if totals and totals.sums.nobs.sum() == self.prepared.nobs and totals.sums.nobs.all():
            return
        refuse_late_gaps(self.encoder)
        raise SegregError(
            "The Dask frame gave other rows when it was read again. Make it reproducible, for "
            "example by writing it to Parquet first."
        )

    def _sums_of_sample(self, partition: Partition, rows: Design) -> tuple[Sums, Array]:
        pieces = partition.locate(rows.coordinates)
        return sum_pieces(rows, pieces, partition.n_pieces, self._shift, self.workers), pieces

    def sum_pieces(self, selection: Selection) -> tuple[Selection, Sums, Array]:
        self.prepared, self.encoder = self.prepared.under(selection.encoder), selection.encoder
        rows = selection.design if selection.options.correlation else self.prepared.sample
        self.extent, totals = extent_of(rows.coordinates), self._totals
        if totals is None:
            return selection.on(rows), *self._sums_of_sample(selection.partition, rows)
        self.extent[:, 0], self.extent[:, 2] = totals.least.min(axis=0), totals.greatest.max(axis=0)
        return selection.on(rows), totals.sums, selection.partition.locate(rows.coordinates)

    def _regimes(self, sums: Sums) -> Array:
        """Join pieces by their sums alone; the cuts stay."""
        n, terms, sample = self.prepared.nobs, len(self.encoder.terms), self.prepared.sample
        piece_penalty = chance_gain(
            n, terms, [len(np.unique(axis)) for axis in sample.coordinates]
        )[-1]
        if self.options.search.given:
            piece_penalty = penalty_among_given(terms, n)
        return regimes_of_sums(
            sums, self.encoder.intercept, self.options.search.penalty * piece_penalty
        )

    def with_covariance(self, rows: Residuals, covariance: Covariance) -> Estimates:
        """Give the estimates one kind of standard errors. Those of all rows take one more pass."""
        if covariance.kind == "nonrobust" or self._totals is None:
            return with_sandwich(rows.model.fits, rows.working_fit, covariance)
        self.workers.report("robust standard errors")
        model, options = rows.model, self.options
        task = Task(self.encoder, options, model.partition, model.fits, covariance)
        return with_robust_errors(self.prepared.data, task, model.sums.nobs, options.given)

    def training(self, residuals: Residuals, selection: Selection) -> Partitioned:
        return Partitioned(
            self.prepared.data,
            self.options,
            residuals,
            self.prepared.as_read,
            self.options.search,
            selection.guide,
        )

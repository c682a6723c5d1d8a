"""The rows of a Dask frame, as the pipeline's `Source`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from segreg.distributed.encoding import prepare
from segreg.distributed.lazy import Partitioned
from segreg.distributed.passes import add_up
from segreg.distributed.robust import Task, with_robust_errors
from segreg.distributed.scanning import feeds_on_transform
from segreg.distributed.settling import search_partitioned
from segreg.distributed.totals import Totals, total_part
from segreg.errors import SegregError
from segreg.estimate.assembly import Found
from segreg.estimate.final.estimate import Estimate, Summed
from segreg.estimate.finding import find
from segreg.estimate.fits import Fits
from segreg.estimate.regimes.joining import regimes_of_sums
from segreg.estimate.regimes.layout import charge_among_given
from segreg.estimate.searcher import Searcher
from segreg.estimate.sums import Sums
from segreg.geometry.partition import Partition
from segreg.given import check_filled, grid_of
from segreg.inference.ranges import extent_of
from segreg.inference.residuals import Residuals
from segreg.linalg.qr import choose_shift, spans_constant
from segreg.options import Options
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers
from segreg.search.cost import chance_gain
from segreg.search.finding import Search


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
        if len(options.rows.groups) > 1:
            raise SegregError(
                "Two-way clusters are not supported with a Dask frame. Name one column, or fit in "
                "memory after .compute()."
            )
        groups = options.rows.groups[0] if options.rows.groups else None
        for name, source in (("weights", options.rows.weights), ("groups", groups)):
            if not isinstance(source, str | None):
                raise SegregError(
                    f"With a Dask frame, {name} must be the name of a column. Use .assign()."
                )
        workers.report("scanning the data")
        self.prepared = prepare(
            formula, data, options.rows, variables, options.seed, options.specification
        )
        search = options.search_for(self.prepared.nobs)
        self.options, self.workers = replace(options, search=search), workers
        self.encoder, self.dropped = self.prepared.encoder, self.prepared.dropped
        sample = self.prepared.sample
        self.searcher = Searcher(sample, self.encoder.unordered, search, options.seed, workers)
        if options.cuts is not None:
            self.searcher = self.searcher.held_to(grid_of(options.cuts, self.encoder))
        self.extent = extent_of(sample.coordinates)
        self._shift = choose_shift(sample.table, self.encoder.intercept)
        self._known: tuple[Partition, Totals] | None = None

    def find(self) -> Found:
        """Search all rows by least squares."""
        sample, grid = self.prepared.sample, self.searcher.given
        if len(sample) == self.prepared.nobs:
            if grid:
                sizes = np.bincount(grid.locate(sample.coordinates), minlength=grid.n_pieces)
                check_filled(grid, self.encoder, sizes)
            return find(self.searcher, self.encoder, self.options.specification)
        if grid:
            return Found(grid, self.searcher.search, self.options.specification)
        partition, search, totals = search_partitioned(
            self.prepared, self.options, self._shift, self.workers
        )
        self._known = (partition, totals) if totals else None
        return Found(partition, search, self.options.specification)

    def sum_pieces(self, partition: Partition, search: Search) -> Summed:
        """Sum all rows in one pass, unless the search's last has done so."""
        prepared, sample = self.prepared, self.prepared.sample
        if self._known and self._known[0] is partition:
            totals = self._known[1]
        else:
            shared = self.encoder, self.options.rows, partition, self._shift
            totals = add_up(prepared.data, total_part, *shared)
        if totals and self.searcher.given:
            check_filled(partition, self.encoder, totals.sums.nobs)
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
            partition = partition if self.searcher.given else totals.centred(partition)
            if self.options.specification.regimes:
                partition = partition.with_regimes(self._regimes(totals.sums))
        self.extent[:, 0], self.extent[:, 2] = totals.least.min(axis=0), totals.greatest.max(axis=0)
        has_constant = spans_constant(prepared.complete.table)
        labels = partition.locate(sample.coordinates)
        self._partition = partition
        return Summed.of_pieces(partition, totals.sums, has_constant, sample, labels)

    def _regimes(self, sums: Sums) -> Array:
        """Join pieces by their sums alone; the cuts stay."""
        n, terms, sample = self.prepared.nobs, len(self.encoder.terms), self.prepared.sample
        charge = chance_gain(n, terms, [len(np.unique(axis)) for axis in sample.coordinates])[-1]
        if self.searcher.given:
            charge = charge_among_given(terms, n)
        return regimes_of_sums(sums, self.encoder.intercept, self.searcher.search.penalty * charge)

    def with_covariance(self, estimate: Estimate) -> Fits:
        """Give least squares the standard errors asked for, in one more pass."""
        if self.options.covariance.kind == "nonrobust":
            return estimate.fits
        self.workers.report("robust standard errors")
        task = Task(
            self.encoder, self.options.rows, self._partition, estimate.fits, self.options.covariance
        )
        as_one = self.options.specification.given
        return with_robust_errors(self.prepared.data, task, estimate.sums.nobs, as_one)

    def training(self, residuals: Residuals) -> Partitioned:
        """Return what the fitted model may ask of the rows."""
        return Partitioned(
            self.prepared.data,
            self.options.rows,
            residuals,
            self.prepared.as_read,
            self.searcher.search,
        )

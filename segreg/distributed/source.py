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
from segreg.estimate.fits import Fits
from segreg.estimate.regimes.joining import regimes_of_sums
from segreg.estimate.regimes.layout import charge_among_given
from segreg.estimate.selecting import select
from segreg.estimate.selection import Selection
from segreg.estimate.sums import Sums
from segreg.formula.covariance import Covariance
from segreg.formula.data.frames import Frame, dummy_rows
from segreg.formula.options import Options
from segreg.geometry.partition import Partition
from segreg.given import check_filled, grid_of
from segreg.inference.ranges import extent_of
from segreg.inference.residuals import Residuals
from segreg.linalg.qr import choose_shift, spans_constant
from segreg.options import check_min_size
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers
from segreg.search.cost import chance_gain


class DaskSource:
    """Runs on the active Dask scheduler, without ever gathering the rows."""

    search_rows: int | None = None
    is_partitioned = True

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
        search = replace(search, unordered=self.encoder.unordered)
        if options.cuts is not None:
            types = Frame(dummy_rows(self.prepared.data))
            search = search.held_to(grid_of(options.cuts, self.encoder, types))
        self.options, self.workers = replace(options, search=search), workers
        self.has_constant = spans_constant(self.prepared.complete.table)
        self.extent = extent_of(sample.coordinates)
        self._shift = choose_shift(sample.table, self.encoder.intercept)
        self._known: tuple[Partition, Totals] | None = None

    def select(self) -> Selection:
        """Search all rows by least squares."""
        sample, grid = self.prepared.sample, self.options.search.given
        if len(sample) == self.prepared.nobs:
            if grid:
                sizes = np.bincount(grid.locate(sample.coordinates), minlength=grid.n_pieces)
                check_filled(grid, self.encoder, sizes)
            return select(sample, self.encoder, self.options, self.workers)
        if grid:
            return Selection(grid, self.options, sample, self.encoder)
        partition, search, totals = search_partitioned(
            self.prepared, self.options, self._shift, self.workers
        )
        self._known = (partition, totals) if totals else None
        return Selection(partition, replace(self.options, search=search), sample, self.encoder)

    def sum_pieces(self, selection: Selection) -> tuple[Selection, Sums, Array]:
        """Sum all rows in one pass, unless the search's last has done so."""
        prepared, sample, partition = self.prepared, self.prepared.sample, selection.partition
        if self._known and self._known[0] is partition:
            totals = self._known[1]
        else:
            shared = self.encoder, self.options, partition, self._shift
            totals = add_up(prepared.data, total_part, *shared)
        if totals and self.options.search.given:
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
            partition = partition if self.options.search.given else totals.centred(partition)
            if self.options.regimes:
                partition = partition.with_regimes(self._regimes(totals.sums))
        self.extent[:, 0], self.extent[:, 2] = totals.least.min(axis=0), totals.greatest.max(axis=0)
        chosen = replace(selection.on(sample), partition=partition)
        return chosen, totals.sums, partition.locate(sample.coordinates)

    def _regimes(self, sums: Sums) -> Array:
        """Join pieces by their sums alone; the cuts stay."""
        n, terms, sample = self.prepared.nobs, len(self.encoder.terms), self.prepared.sample
        charge = chance_gain(n, terms, [len(np.unique(axis)) for axis in sample.coordinates])[-1]
        if self.options.search.given:
            charge = charge_among_given(terms, n)
        return regimes_of_sums(sums, self.encoder.intercept, self.options.search.penalty * charge)

    def with_covariance(self, rows: Residuals, covariance: Covariance) -> Fits:
        """Give least squares one kind of standard errors, in one more pass."""
        if covariance.kind == "nonrobust":
            return rows.model.fits
        self.workers.report("robust standard errors")
        model, options = rows.model, self.options
        task = Task(self.encoder, options, model.partition, model.fits, covariance)
        return with_robust_errors(self.prepared.data, task, model.sums.nobs, options.given)

    def training(self, residuals: Residuals, selection: Selection) -> Partitioned:
        """Return what the fitted model may ask of the rows."""
        return Partitioned(
            self.prepared.data,
            self.options,
            residuals,
            self.prepared.as_read,
            self.options.search,
        )

"""The rows of a Dask frame, as the pipeline's `Source`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.core.qr import choose_shift, spans_constant
from segreg.core.workers import Workers
from segreg.distributed.condensing import Totals, search_partitioned, total_part
from segreg.distributed.robust import Task, cluster_labels, with_robust_errors
from segreg.distributed.scanning import add_up, feeds_on_transform, prepare
from segreg.errors import SegregError
from segreg.formula.design import Design
from segreg.formula.frames import Frame, dummy_rows, no_rows
from segreg.formula.learning import encode_part
from segreg.formula.options import Covariance, Options
from segreg.inference.model import Model, extent_of
from segreg.inference.prediction import Request
from segreg.inference.residuals import Residuals
from segreg.model.estimates import Estimates
from segreg.model.sums import Sums
from segreg.options import check_min_size
from segreg.search.cost import Settings, chance_gain
from segreg.selection.given import check_filled, grid_of
from segreg.selection.regimes import penalty_among_given, regimes_of_sums
from segreg.selection.result import Selection
from segreg.selection.selecting import select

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
    guide = None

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
            return function(Residuals.of(model, design), part[keep])

        return self.data.map_partitions(of_part, meta=of_part(no_rows(self.data)))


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
        piece_penalty = chance_gain(
            n, terms, [len(np.unique(axis)) for axis in sample.coordinates]
        )[-1]
        if self.options.search.given:
            piece_penalty = penalty_among_given(terms, n)
        return regimes_of_sums(
            sums, self.encoder.intercept, self.options.search.penalty * piece_penalty
        )

    def with_covariance(self, rows: Residuals, covariance: Covariance) -> Estimates:
        """Give least squares one kind of standard errors, in one more pass."""
        if covariance.kind == "nonrobust":
            return rows.model.fits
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
        )

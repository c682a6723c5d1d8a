"""The rows of a frame in memory, as the pipeline's `Source`."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from segreg.estimate.assembly import Found
from segreg.estimate.effects.separation import without_separated_levels
from segreg.estimate.final.estimate import Estimate, Summed
from segreg.estimate.finding import find
from segreg.estimate.fits import Fits
from segreg.estimate.honest import split_rows
from segreg.estimate.ordering import learn_order, recode
from segreg.estimate.searcher import Searcher
from segreg.estimate.sums import shift_for, sum_pieces
from segreg.formula.encoding.learning import learn_design
from segreg.geometry.partition import Partition
from segreg.geometry.sparse_pieces import remove_sparse
from segreg.given import check_filled, grid_of
from segreg.inference.coefficients.sandwich import with_sandwich
from segreg.inference.diagnostics.row_order import row_order_warnings
from segreg.inference.ranges import extent_of
from segreg.inference.residuals import Residuals
from segreg.inference.training import InMemory
from segreg.linalg.qr import spans_constant
from segreg.options import Options
from segreg.runtime.workers import Workers
from segreg.search.finding import Search


class MemorySource:
    """`searched` chooses the partition and `estimated` is fitted in it; they differ if honest."""

    def __init__(
        self,
        formula: str,
        data: Any,
        options: Options,
        variables: Mapping[str, Any],
        workers: Workers,
    ) -> None:
        workers.report("reading the data")
        self.options, self.workers = options, workers
        as_read, read, dropped = learn_design(formula, data, options.rows, variables)
        for warning in row_order_warnings(read, as_read, options.covariance):
            warnings.warn(warning, stacklevel=3)
        self.whole = without_separated_levels(read, as_read)
        halves, used = [self.whole, self.whole], len(self.whole)
        if options.honest:
            split = split_rows(self.whole, options.seed, options.covariance)
            halves = [without_separated_levels(half, as_read) for half in split]
            used = sum(map(len, halves))
        self.dropped = replace(dropped, separated=len(read) - used)
        options.search_for(min(map(len, halves)))
        self.encoder = encoder = learn_order(as_read, halves[0], options.specification)
        self.searched = self.estimated = recode(halves[0], as_read, encoder)
        if options.honest:
            self.estimated = recode(halves[1], as_read, encoder)
        self.search_rows = len(self.searched) if options.honest else None
        search = options.search_for(len(self.searched))
        self.searcher = Searcher(self.searched, encoder.unordered, search, options.seed, workers)
        if options.cuts is not None:
            grid = grid_of(options.cuts, encoder)
            pieces = grid.locate(self.searched.coordinates, workers)
            check_filled(grid, encoder, np.bincount(pieces, minlength=grid.n_pieces))
            self.searcher = self.searcher.held_to(grid)
        self.extent = extent_of(self.whole.coordinates)

    def find(self) -> Found:
        """Search for the partition."""
        return find(self.searcher, self.encoder, self.options.specification)

    def sum_pieces(self, partition: Partition, search: Search) -> Summed:
        """Sum the rows that estimate the coefficients."""
        rows, encoder = self.estimated, self.encoder
        if self.options.honest:
            needed = self.searcher.search.min_size or (search.ample or 0) // 2
            needed = max(needed, int(encoder.varying.sum()) + 2)
            partition = remove_sparse(
                partition, self.searched.coordinates, rows.coordinates, needed
            )
        labels = partition.locate(rows.coordinates, self.workers)
        shift = shift_for(rows.table, encoder)
        sums = sum_pieces(rows, labels, partition.n_pieces, shift, self.workers)
        has_constant = encoder.intercept or spans_constant(rows.table)
        return Summed.of_pieces(partition, sums, has_constant, rows, labels)

    def with_covariance(self, estimate: Estimate) -> Fits:
        """Return the fits with the standard errors asked for."""
        covariance = self.options.covariance.under(self.options.specification.loss)
        return with_sandwich(estimate.fits, estimate.linearised, covariance)

    def training(self, residuals: Residuals) -> InMemory:
        """Return what the fitted model may ask of the rows."""
        return InMemory(residuals, self.searched, self.whole.numbers_only(), self.searcher.search)

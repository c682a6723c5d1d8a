"""The stages of a fit for any source of rows, and the source for a frame in memory."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from segreg.core.jit import Array
from segreg.core.partition import remove_sparse
from segreg.core.qr import spans_constant
from segreg.core.workers import Workers
from segreg.formula.design import Dropped
from segreg.formula.frames import Frame
from segreg.formula.learning import learn_design
from segreg.formula.options import Covariance, Options
from segreg.inference.comparison import count_distinct, with_selection_bias
from segreg.inference.default_errors import needed_adjustments, with_wider_errors
from segreg.inference.estimation import estimate
from segreg.inference.independence import row_order_warnings
from segreg.inference.model import Call, ErrorAdjustments, Model, extent_of
from segreg.inference.residuals import InMemory, Residuals, Training
from segreg.model.estimates import Estimates
from segreg.model.sandwich import with_robust_effects, with_sandwich
from segreg.model.sums import Sums, shift_for, sum_pieces
from segreg.options import check_min_size
from segreg.selection.assembly import check_count
from segreg.selection.automatic import choose
from segreg.selection.given import check_filled, grid_of, with_given_seams
from segreg.selection.result import Selection
from segreg.selection.rows import learn_order, recode, split_rows, without_separated_levels


class Source(Protocol):
    """A fit's rows, read and encoded: `MemorySource` or `DaskSource`."""

    dropped: Dropped
    has_constant: bool
    """Whether the design spans a constant."""
    extent: Array
    """Axes by (least, median, greatest) of the coordinates, once the pieces are summed."""
    search_rows: int | None
    """The rows set aside to choose the partition, if any are."""
    frame_rows: int | None
    """The rows of the frame, if the estimates come from only a sample of them."""

    def select(self) -> Selection:
        """Search for the partition."""

    def sum_pieces(self, selection: Selection) -> tuple[Selection, Sums, Array]:
        """Take a selection to the rows that estimate the coefficients, or to a sample of them.

        Also return the sums of each piece, and the piece of each of those rows.
        """

    def with_covariance(self, rows: Residuals, covariance: Covariance) -> Estimates:
        """Return the fits with one kind of standard errors."""

    def training(self, residuals: Residuals, selection: Selection) -> Training:
        """Return what the fitted model may ask of the rows."""


def run(text: str, source: Source, options: Options, workers: Workers) -> tuple[Model, Training]:
    """Choose the pieces, estimate in them, and give the estimates their standard errors.

    `text` is the call, as the summary shows it.
    """
    selection = source.select()
    workers.report("fitting the pieces")
    chosen, sums, pieces = source.sum_pieces(selection)
    check_count(options.search.n_pieces, chosen.partition.n_pieces, options.honest)
    distinct = count_distinct(chosen.design.coordinates, int(sums.nobs.sum()))
    origin = source.dropped, distinct, source.search_rows, source.frame_rows
    call = Call(text, chosen.adjustments, *origin)
    rows = estimate(chosen, sums, pieces, call, source.extent, source.has_constant, workers)
    model = _with_standard_errors(rows, source)
    for warning in model.warnings:
        warnings.warn(warning, RuntimeWarning, stacklevel=3)
    return model, source.training(Residuals(model, rows.working_fit), selection)


def _with_standard_errors(rows: Residuals, source: Source) -> Model:
    """Give a model the standard errors that were named, or those that its data call for."""
    model, options = rows.model, rows.model.options
    covariance = options.covariance.under(options.family, bool(model.encoder.absorbed))
    error_adjustments = ErrorAdjustments()
    if covariance.is_default:
        error_adjustments = needed_adjustments(rows)
    if error_adjustments.clusters or (error_adjustments.uneven and model.field):
        fits = with_wider_errors(rows, error_adjustments)
    else:
        covariance = replace(covariance, kind="HC3") if error_adjustments.uneven else covariance
        fits = source.with_covariance(rows, covariance)
    parts = with_robust_effects(model.parts, fits, rows.working_fit, covariance)
    if model.allows_for_search and len(fits.rss) > 1:
        fits = with_selection_bias(model, fits)
    call = replace(model.call, error_adjustments=error_adjustments)
    classical = model.fits if covariance.is_default else None
    return replace(model, call=call, fits=fits, parts=parts, classical=classical)


class MemorySource:
    """The rows of a frame in memory.

    `searched` chooses the partition and `estimated` is fitted in it; they differ if honest.
    """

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
        workers.report("reading the data")
        as_read, read, dropped = learn_design(formula, data, options, variables)
        for warning in row_order_warnings(read, as_read, options.covariance):
            warnings.warn(warning, stacklevel=3)
        self.whole, self._as_read = without_separated_levels(read, as_read), as_read
        halves, used = [self.whole, self.whole], len(self.whole)
        if options.honest:
            split = split_rows(self.whole, options.search.seed, options.covariance)
            halves = [without_separated_levels(half, as_read) for half in split]
            used = sum(map(len, halves))
        self.dropped = replace(dropped, separated=len(read) - used)
        check_min_size(options.search, min(map(len, halves)))
        encoder = learn_order(as_read, halves[0], options)
        self.encoder = encoder = with_given_seams(options.cuts, encoder, Frame(data))
        self.searched = self.estimated = recode(halves[0], as_read, encoder)
        if options.honest:
            self.estimated = recode(halves[1], as_read, encoder)
        self.search_rows = len(self.searched) if options.honest else None
        search = replace(
            options.search.of_rows(len(self.searched)),
            unordered=encoder.unordered,
            cyclic=encoder.cyclic,
        )
        if options.cuts is not None:
            grid = grid_of(options.cuts, encoder, Frame(data))
            pieces = grid.locate(self.searched.coordinates, workers)
            check_filled(grid, encoder, np.bincount(pieces, minlength=grid.n_pieces))
            search = search.held_to(grid)
        self.options, self.workers = replace(options, search=search), workers
        self.has_constant = encoder.intercept or spans_constant(self.estimated.table)

    def select(self) -> Selection:
        return choose(self.searched, self.encoder, self.options, self.workers)

    def sum_pieces(self, selection: Selection) -> tuple[Selection, Sums, Array]:
        """Sum the rows that estimate the coefficients. Pieces that have too few of them go."""
        encoder, partition = selection.encoder, selection.partition
        if encoder.cyclic.any():  # The search has moved the seams.
            self.searched, self.estimated = (
                recode(own, self.encoder, encoder) for own in (self.searched, self.estimated)
            )
        self.extent = extent_of(recode(self.whole, self._as_read, encoder).coordinates)
        # Only the selection's rows have been placed in the terms that "auto" chose.
        rows = selection.design if selection.options.correlation else self.estimated
        if self.options.honest:
            needed = self.options.search.min_size or selection.options.search.ample // 2
            needed = max(needed, int(encoder.varying.sum()) + 2)
            partition = remove_sparse(
                partition, self.searched.coordinates, rows.coordinates, needed
            )
        pieces = partition.locate(rows.coordinates, self.workers)
        shift = shift_for(rows.table, encoder)
        sums = sum_pieces(rows, pieces, partition.n_pieces, shift, self.workers)
        return replace(selection.on(rows), partition=partition), sums, pieces

    def with_covariance(self, rows: Residuals, covariance: Covariance) -> Estimates:
        return with_sandwich(rows.model.fits, rows.working_fit, covariance)

    def training(self, residuals: Residuals, selection: Selection) -> InMemory:
        searched = selection.design if selection.options.correlation else self.searched
        return InMemory(residuals, searched, self.whole, self.options.search, selection.guide)

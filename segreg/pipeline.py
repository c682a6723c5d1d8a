"""The stages of a fit, for any source of rows and any model."""

import warnings
from dataclasses import replace
from typing import Protocol

from segreg.core.jit import Array
from segreg.core.workers import Workers
from segreg.formula.design import Dropped
from segreg.formula.options import Covariance, Options
from segreg.inference.comparison import count_distinct, with_selection_bias
from segreg.inference.default_errors import needed_adjustments, with_wider_errors
from segreg.inference.estimation import estimate
from segreg.inference.model import Call, ErrorAdjustments, Model
from segreg.inference.residuals import Residuals, Training
from segreg.model.estimates import Estimates
from segreg.model.sandwich import with_robust_effects
from segreg.model.sums import Sums
from segreg.selection.assembly import check_count
from segreg.selection.result import Selection


class Source(Protocol):
    """A fit's rows, read and encoded: `MemorySource` or `DaskSource`."""

    dropped: Dropped
    has_constant: bool
    """Whether the design spans a constant."""
    extent: Array
    """Axes by (least, median, greatest) of the coordinates, once the pieces are summed."""
    search_rows: int | None
    """The rows set aside to choose the partition, if any are."""
    is_partitioned: bool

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
    origin = source.dropped, distinct, source.search_rows, source.is_partitioned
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

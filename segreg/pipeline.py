"""The stages of a fit, for any source of rows and any model."""

import warnings
from dataclasses import replace
from typing import Protocol

from segreg.estimate.assembly import check_count
from segreg.estimate.fits import Fits
from segreg.estimate.selection import Selection
from segreg.estimate.sums import Sums
from segreg.formula.design import Dropped
from segreg.formula.options import Options
from segreg.inference.coefficients.robust_effects import with_robust_effects
from segreg.inference.estimation import estimate
from segreg.inference.model import Call, Model
from segreg.inference.residuals import Residuals
from segreg.inference.training import Training
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers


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

    def with_covariance(self, rows: Residuals) -> Fits:
        """Return the fits with the standard errors asked for."""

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
    call = Call(text, chosen.allowances, source.dropped, source.search_rows, source.is_partitioned)
    rows = estimate(chosen, sums, pieces, call, source.extent, source.has_constant, workers)
    fits, covariance = source.with_covariance(rows), options.covariance.under(options.family)
    parts = with_robust_effects(rows.model.parts, fits, rows.linearised, covariance)
    model = replace(rows.model, fits=fits, parts=parts)
    for warning in model.warnings:
        warnings.warn(warning, RuntimeWarning, stacklevel=3)
    return model, source.training(Residuals(model, rows.linearised), selection)

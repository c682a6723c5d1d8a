"""The stages of a fit, for any source of rows and any model."""

import warnings
from dataclasses import replace
from typing import Protocol

from segreg.estimate.assembly import Found, check_count
from segreg.estimate.final.estimate import Estimate, Summed, estimate
from segreg.estimate.fits import Fits
from segreg.estimate.specification import Specification
from segreg.formula.design import Dropped
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.partition import Partition
from segreg.inference.coefficients.robust_effects import with_robust_effects
from segreg.inference.model import Model
from segreg.inference.ranges import find_ranges
from segreg.inference.residuals import Residuals
from segreg.inference.training import Training
from segreg.options import Options
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers
from segreg.search.finding import Search


class Source(Protocol):
    """A fit's rows, read and encoded: `MemorySource` or `DaskSource`."""

    encoder: Encoder
    dropped: Dropped
    extent: Array
    """Axes by (least, median, greatest) of the coordinates, once the pieces are summed."""
    search_rows: int | None
    """The rows set aside to choose the partition, if any are."""

    def find(self) -> Found:
        """Search for the partition."""

    def sum_pieces(self, partition: Partition, search: Search) -> Summed:
        """Sum the rows that estimate the coefficients."""

    def with_covariance(self, estimate: Estimate) -> Fits:
        """Return the fits with the standard errors asked for."""

    def training(self, residuals: Residuals) -> Training:
        """Return what the fitted model may ask of the rows."""


def run(formula: str, source: Source, options: Options, workers: Workers) -> tuple[Model, Training]:
    """Find the partition, estimate in it, and put the model together."""
    encoder = source.encoder
    found = source.find()
    workers.report("fitting the pieces")
    summed = source.sum_pieces(found.partition, found.search)
    check_count(options.search.n_pieces, summed.partition.n_pieces, options.honest)
    fitted = estimate(found, summed, encoder, workers)
    specification, encoder = _as_fitted(found.specification, encoder, fitted.shape)
    fits, covariance = source.with_covariance(fitted), options.covariance.under(specification.loss)
    model = Model(
        options.call(formula, found, source.dropped, source.search_rows, fitted.converged),
        specification,
        encoder,
        summed.partition,
        summed.sizes,
        fitted.sums,
        fits,
        fitted.statistics,
        with_robust_effects(fitted.parts, fits, fitted.linearised, covariance),
        source.extent,
        summed.has_constant,
        find_ranges(encoder, summed.design, source.extent),
    )
    for warning in model.warnings:
        warnings.warn(warning, RuntimeWarning, stacklevel=3)
    return model, source.training(Residuals(model, fitted.linearised))


def _as_fitted(
    specification: Specification, encoder: Encoder, shape: float
) -> tuple[Specification, Encoder]:
    """Put in a family's fitted shape, and leave out the terms that "auto" has not chosen."""
    if shape and encoder.family:
        specification = replace(specification, loss=specification.loss.with_shape(shape))
        encoder = replace(encoder, family=encoder.family.with_alpha(shape))
    terms = specification.correlation.terms if specification.correlation else ()
    return specification, replace(encoder, locators={t: encoder.locators[t] for t in terms})

"""The stages of a fit, for any source of rows and any model."""

import warnings
from typing import NamedTuple, Protocol

from segreg.estimate.assembly import check_count, find
from segreg.estimate.driver import SearchOf
from segreg.estimate.fits import Fits
from segreg.estimate.sums import Sums
from segreg.formula.design import Design, Dropped
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.partition import Partition
from segreg.inference.coefficients.sandwich import with_sandwich
from segreg.inference.model import Model
from segreg.inference.ranges import find_ranges
from segreg.inference.residuals import Residuals
from segreg.inference.training import Training
from segreg.options import Options
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers
from segreg.search.finding import Search


class Summed(NamedTuple):
    """The rows that estimate the coefficients, summed by piece."""

    partition: Partition
    """As found, but for what only these rows can tell: pieces too sparse, and the cuts' gaps."""
    sums: Sums
    extent: Array
    has_constant: bool
    design: Design
    """The rows themselves, or a sample of them."""
    labels: Array


class Source(Protocol):
    """A fit's rows, read and encoded: `MemorySource` or `DaskSource`."""

    encoder: Encoder
    dropped: Dropped
    rows: SearchOf
    """The rows that choose the partition, or a sample of them."""
    estimated: Design
    """The same for those that are fitted in it."""
    search_rows: int | None
    """The rows set aside to choose the partition, if any are."""

    def search(self, working: Design | None, start: Partition | None) -> tuple[Partition, Search]:
        """Search the `working` rows, or the data as it is, from `start`."""

    def sum_pieces(self, partition: Partition, search: Search) -> Summed:
        """Sum the rows that estimate the coefficients."""

    def with_covariance(self, fits: Fits, summed: Summed) -> Fits:
        """Give least squares in each piece the standard errors asked for."""

    def training(self, residuals: Residuals) -> Training:
        """Return what the fitted model may ask of the rows."""


def run(formula: str, source: Source, options: Options, workers: Workers) -> tuple[Model, Training]:
    """Find the partition, estimate in it, and put the model together."""
    encoder, structure = source.encoder, options.rows.correlation
    estimator, found = find(
        source.search, source.rows, source.estimated, encoder, options.form, structure
    )
    workers.report("fitting the pieces")
    summed = source.sum_pieces(found.partition, found.search)
    partition, sums, extent, has_constant, design, labels = summed
    check_count(options.search.n_pieces, partition.n_pieces, options.honest)
    estimate = estimator.fit(partition, sums)
    if estimate.linearised:
        fits = with_sandwich(
            estimate.fits, estimate.linearised, options.covariance, bool(encoder.family)
        )
    else:
        fits = source.with_covariance(estimate.fits, summed)
    field = estimate.field
    converged = found.converged and estimate.converged and (field is None or field.converged)
    call = options.call(formula, found.search, source.dropped, source.search_rows, converged)
    ranges = find_ranges(encoder, design, extent)
    model = Model(
        call,
        encoder,
        partition,
        estimate.sums or sums,
        fits,
        extent,
        has_constant,
        ranges,
        field,
        estimate.overall,
        estimate.effects,
    )
    for warning in model.warnings:
        warnings.warn(warning, RuntimeWarning, stacklevel=3)
    return model, source.training(
        Residuals(model, design, labels, estimate.whitener, estimate.linearised)
    )

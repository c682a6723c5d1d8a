"""The stages of a fit, for any source of rows and any model."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from segreg.estimate.correlated.estimator import Correlated, obstacle_to_field
from segreg.estimate.least_squares import LeastSquares
from segreg.estimate.loop import Estimator, alternate
from segreg.estimate.sums import Sums
from segreg.formula.design import Design, Dropped
from segreg.formula.encoder import Encoder
from segreg.geometry.partition import Partition
from segreg.inference.covariance import with_covariance
from segreg.inference.model import NOT_CONVERGED, Model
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
    searched: Design
    """The rows that choose the partition, or a sample of them."""
    search_rows: int | None
    """The rows set aside to choose the partition, if any are."""

    def search(self, working: Design | None, start: Partition | None) -> tuple[Partition, Search]:
        """Search the `working` rows, or the data as it is, from `start`."""

    def sum_pieces(self, partition: Partition, search: Search) -> Summed:
        """Sum the rows that estimate the coefficients."""

    def training(self, residuals: Residuals) -> Training:
        """Return what the fitted model may ask of the rows."""


def run(formula: str, source: Source, options: Options, workers: Workers) -> tuple[Model, Training]:
    """Find the partition, estimate in it, and put the model together."""
    for estimator in _estimators(source, options, workers):
        found = alternate(source.search, estimator)
    workers.report("fitting the pieces")
    partition, sums, extent, has_constant, design, labels = source.sum_pieces(
        found.partition, found.search
    )
    fits, field, whitener = estimator.fit(partition, sums)
    fits = with_covariance(fits, design, labels, options.covariance)
    converged = found.converged and (field is None or field.converged)
    if not converged:
        warnings.warn(NOT_CONVERGED, RuntimeWarning, stacklevel=3)
    call = options.call(formula, found.search, source.dropped, source.search_rows, converged)
    ranges = find_ranges(source.encoder, design, extent)
    model = Model(call, source.encoder, partition, sums, fits, extent, has_constant, ranges, field)
    return model, source.training(Residuals(model, design, labels, whitener))


def _estimators(source: Source, options: Options, workers: Workers) -> Iterator[Estimator]:
    """Yield the model asked for; then, if its fit shows it to be needless, the plain one."""
    encoder, structure = source.encoder, options.rows.correlation
    if structure is not None:
        obstacle = obstacle_to_field(source.searched)
        if obstacle and not structure.auto:
            raise structure.refuse(obstacle)
        if not obstacle:
            yield (
                model := Correlated(source.searched, encoder, options.search, options.seed, workers)
            )
            if not structure.auto or model.is_dependent():
                return
    yield LeastSquares(encoder.intercept)

"""The reported fit of a partition: coefficients, their covariance, statistics and parts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segreg.estimate.assembly import Found
from segreg.estimate.final.coefficients import Rows
from segreg.estimate.final.covariance import Regression, with_every_slope, working_sums
from segreg.estimate.final.linearised import Linearised
from segreg.estimate.final.parts import parts_of
from segreg.estimate.final.restrictions import free_directions, in_pooled_basis
from segreg.estimate.final.statistics import FitStatistics
from segreg.estimate.fits import Fits, fit_pieces
from segreg.estimate.knots.fit import Bends
from segreg.estimate.parts import Part
from segreg.estimate.problem import independent_errors
from segreg.estimate.sums import Sums, sum_pieces
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.partition import Partition
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers


class Summed(NamedTuple):
    """The rows that estimate the coefficients, summed by regime."""

    partition: Partition
    """As found, but for what only these rows can tell: pieces too sparse, and the cuts' gaps."""
    sums: Sums
    has_constant: bool
    design: Design
    """The rows themselves, or a sample of them."""
    labels: Array
    """Each row's regime."""
    sizes: Array
    """The rows of each piece."""

    @classmethod
    def of_pieces(
        cls, partition: Partition, sums: Sums, has_constant: bool, design: Design, pieces: Array
    ) -> "Summed":
        """Take the sums of each piece, and each row's piece."""
        tied = sums if partition.ties is None else sums.by_regime(partition.ties)
        return cls(partition, tied, has_constant, design, partition.regimes_of(pieces), sums.nobs)


class Estimate(NamedTuple):
    """What a model reports."""

    fits: Fits
    sums: Sums
    """Those of the working rows, which under least squares are the rows themselves."""
    statistics: FitStatistics
    linearised: Linearised
    parts: tuple[Part, ...] = ()
    converged: bool = True
    shape: float = 0.0
    """That of the loss, if it has one."""


def estimate(
    found: Found, summed: Summed, encoder: Encoder, workers: Workers, *, for_tests: bool = True
) -> Estimate:
    """Fit the pieces to full precision. Only a fit `for_tests` gets Satterthwaite's degrees."""
    partition, sums, has_constant, design, labels, _ = summed
    plain = fit_pieces(sums, encoder.intercept, encoder.shared)
    searched, specification = found.searched, found.specification
    if searched is None:
        statistics = FitStatistics.of_sums(sums, plain, encoder.intercept, has_constant)
        linearised = Linearised.of_least_squares(design, labels, plain)
        if specification.given:
            plain, linearised = plain.with_pooled_noise(sums.nobs), linearised.as_one_regression()
        return Estimate(plain, sums, statistics, linearised)

    if searched.design is design:
        errors, start, pooled_start = searched.errors(), *searched.starts(sums.shift[-1])
    else:
        errors, start, pooled_start = independent_errors(design, encoder), None, None
    pools_noise, bends, free = specification.pools_noise(encoder), None, None
    rows = given = Rows(design, encoder, specification.loss, errors, pools_noise)
    if sites := errors.working:
        rows, given = given.working(sites), replace(given, loss=sites.loss)
        sums = sum_pieces(rows.design, labels, partition.n_regimes, sums.shift, workers)
        plain = fit_pieces(sums, encoder.intercept, encoder.shared, plain.estimable)
    if specification.continuous:
        bends = Bends.of(partition.position, design, encoder, specification.flat)
        fit = rows.fit_hinges(bends, labels, sums.shift, start)
    else:
        fit = rows.fit_boxes(labels, plain, start)

    groups = np.zeros_like(labels) if pools_noise else labels
    mimic = rows.loss.mimic(rows.response(plain), fit.eta, errors.weights, groups)
    working = working_sums(rows, labels, sums, fit, mimic, workers)
    if working is not sums:
        plain = fit_pieces(working, encoder.intercept, encoder.shared, plain.estimable)
    plain = replace(plain, coefficients=fit.values)
    if bends:
        plain = in_pooled_basis(plain, working) if specification.given else plain
        free = free_directions(specification, plain, bends)
    regression = Regression(rows, labels, working, plain, mimic, free)
    fits, linearised = regression.with_errors(groups, pools_noise)
    if errors.correlation and for_tests:
        fits = replace(fits, df_term=regression.satterthwaite(fits, searched.nearby_errors(errors)))
    if bends:
        fits = with_every_slope(
            fits, bends.column, specification.flat_piece if bends.flat else None
        )

    loss = given.loss if sites else mimic.loss
    one_piece = replace(rows, loss=rows.loss.with_shape(loss.shape)).fit_one_piece(
        sums, pooled_start
    )
    statistics = FitStatistics.of_rows(given, loss, labels, fits, fit, one_piece, has_constant)
    parts = parts_of(rows, partition, labels, fits, fit.eta, regression, searched)
    # A fit that runs off, or ends on a boundary, is told of as such.
    is_explained = statistics.runaways or rows.loss.on_boundary(fit.eta, statistics.typical).any()
    converged = (searched.converged and fit.converged) or bool(is_explained)
    linearised = replace(linearised, design=design)
    return Estimate(fits, working, statistics, linearised, parts, converged, loss.shape)

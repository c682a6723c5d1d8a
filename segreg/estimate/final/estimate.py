"""The reported fit of a partition: coefficients, their covariance, statistics and parts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segreg.estimate.assembly import Found
from segreg.estimate.final.coefficients import Rows
from segreg.estimate.final.covariance import Regression, with_every_slope, working_sums
from segreg.estimate.final.linearised import Linearised
from segreg.estimate.final.parts import parts_of
from segreg.estimate.final.statistics import FitStatistics
from segreg.estimate.fits import Fits, fit_pieces
from segreg.estimate.knots.fit import line_column
from segreg.estimate.parts import Part
from segreg.estimate.problem import independent_errors
from segreg.estimate.sums import Sums, sum_pieces
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.partition import Partition
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers


class Summed(NamedTuple):
    """The rows that estimate the coefficients, summed by piece."""

    partition: Partition
    """As found, but for what only these rows can tell: pieces too sparse, and the cuts' gaps."""
    sums: Sums
    has_constant: bool
    design: Design
    """The rows themselves, or a sample of them."""
    labels: Array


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


def estimate(found: Found, summed: Summed, encoder: Encoder, workers: Workers) -> Estimate:
    """Fit the pieces to full precision."""
    partition, sums, has_constant, design, labels = summed
    plain = fit_pieces(sums, encoder.intercept, encoder.shared)
    searched, specification = found.searched, found.specification
    if searched is None:
        statistics = FitStatistics.of_sums(sums, plain, encoder.intercept, has_constant)
        return Estimate(plain, sums, statistics, Linearised.of_least_squares(design, labels, plain))

    if searched.design is design:
        errors, start, pooled_start = searched.errors(), *searched.starts(sums.shift[-1])
    else:
        errors, start, pooled_start = independent_errors(design, encoder), None, None
    rows = given = Rows(design, encoder, specification.loss, errors)
    if sites := errors.working:
        rows, given = given.working(sites), replace(given, loss=sites.loss)
        sums = sum_pieces(rows.design, labels, partition.n_pieces, sums.shift, workers)
        plain = fit_pieces(sums, encoder.intercept, encoder.shared, plain.estimable)
    if specification.continuous:
        fit = rows.fit_hinges(partition, labels, sums.shift, start)
    else:
        fit = rows.fit_boxes(labels, plain, start)

    pools_noise = specification.pools_noise(encoder)
    groups = np.zeros_like(labels) if pools_noise else labels
    mimic = rows.loss.mimic(rows.response(plain), fit.eta, errors.weights, groups)
    working = working_sums(rows, labels, sums, fit, mimic, workers)
    if working is not sums:
        plain = fit_pieces(working, encoder.intercept, encoder.shared, plain.estimable)
    regression = Regression(rows, labels, working, replace(plain, coefficients=fit.values), mimic)
    fits, linearised = regression.with_errors(groups, pools_noise)
    if errors.correlation:
        fits = replace(fits, df_term=regression.satterthwaite(fits, searched.nearby_errors(errors)))
    if specification.continuous:
        fits = with_every_slope(fits, line_column(design, encoder)[0])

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

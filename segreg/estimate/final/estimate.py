"""The reported fit of a partition: coefficients, their covariance, statistics and parts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from segreg.estimate.assembly import Found, Searched
from segreg.estimate.effects.fitted import Effects
from segreg.estimate.errors.base import Errors
from segreg.estimate.errors.profiled import Profiled
from segreg.estimate.field.fitted import Field
from segreg.estimate.final.coefficients import Coefficients, Rows
from segreg.estimate.final.covariance import Regression, with_every_slope, working_sums
from segreg.estimate.final.linearised import Linearised
from segreg.estimate.final.statistics import FitStatistics
from segreg.estimate.fits import Fits, by_row, fit_pieces
from segreg.estimate.knots.fit import line_column
from segreg.estimate.parts import Part
from segreg.estimate.problem import independent_errors
from segreg.estimate.sums import Sums
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.partition import Partition
from segreg.linalg.gram import PieceRows
from segreg.linalg.sparse import scale_rows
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
    rows = Rows(design, encoder, specification.loss, errors)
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

    one_piece = rows.fit_one_piece(sums, pooled_start)
    statistics = FitStatistics.of_rows(rows, mimic.loss, labels, fits, fit, one_piece, has_constant)
    parts = _parts(rows, summed, fits, fit, regression, searched)
    converged = searched.converged and (fit.converged or bool(statistics.runaways))
    return Estimate(fits, working, statistics, linearised, parts, converged)


def _parts(
    rows: Rows,
    summed: Summed,
    fits: Fits,
    fit: Coefficients,
    regression: Regression,
    searched: Searched,
) -> tuple[Part, ...]:
    """Return any field and any effects, in the order in which a prediction needs them."""
    if rows.errors.are_independent:
        return ()
    working = regression.errors
    table, parts = rows.design.table - fits.shift, list[Part]()
    if isinstance(rows.errors, Profiled) and isinstance(working, Profiled):
        x, offset = table[:, :-1], rows.loss.offset_of(rows.design)
        by_rows = fit.eta - offset - by_row(x, fits.coefficients, summed.labels)
        ordered = x[:, np.argsort(~fits.varying, kind="stable")]
        design = PieceRows(ordered, int(fits.varying.sum()), by_rows, summed.labels, len(fits.rss))
        values = rows.errors.effects_of(by_rows)
        effects = Effects.of(values, rows.errors.rank, working.absorber, design)
        parts.append(effects.with_variance_times(regression.excess))
        table[:, -1] -= by_rows
    if rows.errors.correlation:
        parts.insert(0, _field(table, summed, rows.errors, searched))
    return tuple(parts)


def _field(table: Array, summed: Summed, errors: Errors, searched: Searched) -> Field:
    """Keep what kriging needs of the shifted rows `[X y]`."""
    correlation, pieces = errors.correlation, summed.partition.n_pieces
    assert correlation is not None
    assert searched.learner is not None
    grouping, roots = correlation.precision.grouping, errors.roots
    shares = roots / grouping.places.count[grouping.of_row]
    keys = grouping.of_row.astype(np.int64) * pieces + summed.labels
    pairs, pair = np.unique(keys, return_inverse=True)
    place, piece = np.divmod(pairs, pieces)
    dummies = errors.levels.matrix if errors.levels else sparse.csr_array((len(table), 0))
    return Field(
        parameters=correlation.parameters,
        scale=searched.learner.scale,
        places=grouping.places,
        place=place,
        piece=piece,
        means=np.column_stack([np.bincount(pair, column * shares) for column in table.T]),
        dummies=grouping.sums(scale_rows(dummies, shares)),
        typical=float(np.mean(1 / roots)),
        gradual=searched.gradual_pieces(summed.partition),
        dispersion=correlation.dispersion,
        capped=searched.is_capped,
    )

"""The reported fit of a partition: coefficients, their covariance, statistics and parts."""

from dataclasses import replace

import numpy as np

from segreg.core.jit import Array
from segreg.core.workers import Workers
from segreg.inference.model import Call, Model, find_ranges
from segreg.inference.residuals import Residuals
from segreg.model.bends import Bends, free_directions, in_pooled_basis
from segreg.model.coefficients import (
    Coefficients,
    EstimationRows,
    JointRegression,
    WorkingFit,
    with_every_slope,
    working_sums,
)
from segreg.model.estimates import Estimates, fit_pieces
from segreg.model.parts import Field
from segreg.model.problem import independent_errors, loss_of
from segreg.model.pseudo_data import pseudo_data_of
from segreg.model.statistics import FitStatistics, parts_of
from segreg.model.sums import Sums, sum_pieces
from segreg.selection.result import Selection


def estimate(
    selection: Selection,
    sums: Sums,
    pieces: Array,
    call: Call,
    extent: Array,
    has_constant: bool,
    workers: Workers,
    *,
    for_tests: bool = True,
) -> Residuals:
    """Fit the pieces to full precision, and return the model with its view of the rows.

    `sums` are by piece, and `pieces` has the piece of each of the selection's rows. Only a fit
    `for_tests` gets Satterthwaite's degrees of freedom.
    """
    partition, design, encoder = selection.partition, selection.design, selection.encoder
    # A model keeps none of the caller's arrays, and only the terms that "auto" has chosen.
    options = replace(selection.options, weights=None, groups=(), time=None)
    terms = options.correlation.terms if options.correlation else ()
    encoder = replace(encoder, locators={term: encoder.locators[term] for term in terms})
    labels, sizes = partition.regimes[pieces], sums.nobs
    sums = sums.by_regime(partition.regimes)
    plain = fit_pieces(sums, encoder.intercept, encoder.shared)
    model = Model(
        call,
        options,
        encoder,
        partition,
        sizes,
        sums,
        plain,
        FitStatistics.of_sums(sums, float(plain.rss.sum()), encoder.intercept, has_constant),
        (),
        extent,
        has_constant,
        find_ranges(encoder, design, extent),
    )
    if not options.is_least_squares(encoder):
        return _beyond_least_squares(model, selection, labels, workers, for_tests)
    working_fit = WorkingFit.of_least_squares(design, labels, plain)
    if options.given:
        model = replace(model, fits=plain.with_pooled_noise(sums.nobs))
        working_fit = working_fit.as_one_regression()
    return Residuals(model, working_fit)


def _beyond_least_squares(
    model: Model, selection: Selection, labels: Array, workers: Workers, for_tests: bool
) -> Residuals:
    """Go from a `model` of least squares in each piece to the one that its options ask for."""
    options, encoder, partition = model.options, model.encoder, model.partition
    design, sums, plain, errors = selection.design, model.sums, model.fits, selection.errors()
    start, pooled_start = selection.starts(sums.shift[-1])
    pools_noise, bends, free = options.pools_noise(encoder), None, None
    rows = given = EstimationRows(design, encoder, loss_of(options), errors, pools_noise)
    if options.continuous:
        bends = Bends.of(partition.position, design, encoder, options.flat)

    def solved(rows: EstimationRows, plain: Estimates, start: Array | None) -> Coefficients:
        if bends:
            return rows.fit_bends(bends, labels, plain.shift, start)
        return rows.fit_boxes(labels, plain, start)

    uncorrelated = None
    if pseudo_data := pseudo_data_of(errors):
        # Working rows never run off, but separation is the same with or without a correlation.
        if np.isin(design.table[:, -1], (0, 1)).any():
            independent = replace(rows, errors=independent_errors(design, encoder))
            uncorrelated = solved(independent, plain, None)
        rows, given = given.working(pseudo_data), replace(given, loss=pseudo_data.loss)
        sums = sum_pieces(rows.design, labels, partition.n_regimes, sums.shift, workers)
        plain = fit_pieces(sums, encoder.intercept, encoder.shared, plain.estimable)
    fit = solved(rows, plain, start)

    groups = np.zeros_like(labels) if pools_noise else labels
    working_response = rows.loss.working_response(
        rows.response(plain), fit.eta, errors.weights, groups
    )
    working = working_sums(rows, labels, sums, fit, working_response, workers)
    if working is not sums:
        plain = fit_pieces(working, encoder.intercept, encoder.shared, plain.estimable)
    plain = replace(plain, coefficients=fit.values)
    if bends:
        plain = in_pooled_basis(plain, working) if options.given else plain
        free = free_directions(options, plain, bends)
    regression = JointRegression(rows, labels, working, plain, working_response, free)
    fits, working_fit = regression.with_errors(groups, pools_noise)
    if errors.correlation and for_tests:
        fits = replace(
            fits, df_term=regression.satterthwaite(fits, selection.nearby_errors(errors))
        )
    if bends:
        fits = with_every_slope(fits, bends)

    loss = given.loss if pseudo_data else working_response.loss
    one_piece = replace(rows, loss=rows.loss.with_shape(loss.shape)).fit_one_piece(
        sums, pooled_start
    )
    statistics = FitStatistics.of_rows(
        given, loss, labels, fits, fit, one_piece, model.has_constant
    )
    if uncorrelated:
        separation = loss.distribution.separation(
            uncorrelated.eta, uncorrelated.moving, labels, statistics.typical
        )
        statistics = replace(statistics, separation=separation)
    components = selection.estimator.data.components if selection.estimator else ()
    parts = parts_of(rows, labels, fits, fit.eta, regression, components)
    if parts and isinstance(field := parts[0], Field):
        parts = (
            replace(field, gradual=selection.gradual_pieces, capped=selection.is_capped),
            *parts[1:],
        )
    # A fit that runs off, or ends on a boundary, is told of as such.
    is_explained = (
        statistics.separation
        or rows.loss.distribution.on_boundary(fit.eta, statistics.typical).any()
    )
    converged = (selection.converged and fit.converged) or bool(is_explained)
    if loss.shape and options.family:
        family = options.family.with_alpha(loss.shape)
        options, encoder = replace(options, family=family), replace(encoder, family=family)
    model = replace(
        model,
        call=replace(model.call, converged=converged),
        options=options,
        encoder=encoder,
        sums=working,
        fits=fits,
        statistics=statistics,
        parts=parts,
    )
    return Residuals(model, replace(working_fit, design=design))

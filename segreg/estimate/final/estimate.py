"""The reported fit: QR factors of the rows, reweighted until they stay."""

from dataclasses import replace

import numpy as np

from segreg.estimate.driver import Estimate
from segreg.estimate.effects.aliasing import report_absorbed
from segreg.estimate.final.linearised import Linearised
from segreg.estimate.fits import NORMAL, Fits, by_row, fit_pieces
from segreg.estimate.irls import Regression, Reweighted
from segreg.estimate.losses.squares import (
    BEND,
    SQUARES,
    Deviance,
    Huber,
    Loss,
    Overall,
    robust_scale,
)
from segreg.estimate.problem import Problem
from segreg.estimate.sums import Sums, sum_pieces
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.ranks import rows_by_piece
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers

TOLERANCE = 1e-9  # In deviance. Less would take the weights of separated rows to rounding error.
HUBER_TOLERANCE = 1e-13  # Its steps shrink more slowly.
RUNAWAY = (
    0.02  # A last step of this size on the link's scale, for no gain, is on its way to infinity.
)
FINEST_RIDGE = 1e-15  # It only shortens steps, and must not hold back those of separated rows.
EDGE = 1e-7  # Of the mean response: a fitted mean so near a limit is at it.


def report_jointly(
    design: Design,
    labels: Array,
    sums: Sums,
    encoder: Encoder,
    problem: Problem,
    eta: Array | None,
    workers: Workers,
) -> Estimate:
    """Fit the pieces, from the linear predictor `eta` if one is known."""
    if problem.absorber:
        return report_absorbed(design, labels, sums, encoder, problem.absorber)
    plain = fit_pieces(sums, encoder.intercept, encoder.shared)
    found = reweight(design, labels, plain, problem, eta)
    return describe(design, labels, sums, encoder, problem, found, bool(encoder.shared), workers)


def regression_of(design: Design, labels: Array, plain: Fits, x: Array, loss: Loss) -> Regression:
    """Return a design's rows with the columns `x`, and with y shifted as in `plain`."""
    weights = np.ones(len(design)) if design.weights is None else design.weights
    offset = design.offset if isinstance(loss, Deviance) and design.offset is not None else 0.0
    y = design.table[:, -1] - plain.shift[-1]
    return Regression(x, y, weights, offset, labels, len(plain.rss), not plain.shared)


def reweight(
    design: Design, labels: Array, plain: Fits, problem: Problem, eta: Array | None
) -> Reweighted:
    """Estimate in the orthonormal basis of the least-squares fit `plain`, which keeps digits."""
    loss, pieces = problem.loss, len(plain.rss)
    if loss is SQUARES:
        eta = by_row(design.table[:, :-1] - plain.shift[:-1], plain.coefficients, labels)
        return Reweighted(plain.coefficients, eta, 0 * eta, True)
    order = np.argsort(~plain.varying, kind="stable")
    x = Linearised(design, labels, plain, problem.weights, problem.y, True).own_rows
    rows = regression_of(design, labels, plain, x[:, order] if plain.shared else x, loss)
    orthonormal = replace(problem, x=rows.x, own=int(plain.varying.sum()))
    members = (
        [slice(None)]
        if plain.shared
        else rows_by_piece(labels, pieces)
        if isinstance(loss, Huber)
        else []
    )

    def solve(response: Array, weights: Array) -> Array:
        return orthonormal.solve(labels, pieces, response, weights, FINEST_RIDGE)[0]

    def rescale(eta: Array) -> Loss:
        return Huber(scales((rows.y - eta) * np.sqrt(rows.weights), members))

    if isinstance(loss, Huber):  # From least squares, as statsmodels does.
        start = solve(rows.y, rows.weights)
        for _ in range(2):  # The first scale can be far too large to set the tolerance by.
            least = np.min(rescale(rows.eta(start)).scale)  # type: ignore[attr-defined]
            tolerance = max(HUBER_TOLERANCE * least**2, 1e-28 * rows.weights @ rows.y**2)
            start = (found := rows.fit(loss, solve, start, tolerance, rescale)).coefficients
    else:
        known = None if eta is None else solve(eta - rows.offset, rows.weights)
        start = (
            known if known is not None and loss.allows(rows.eta(known)) else rows.first(loss, solve)
        )
        dispersion = loss.dispersion(rows.y, rows.eta(start), rows.weights, len(labels))
        found = rows.fit(loss, solve, start, TOLERANCE * max(dispersion, problem.least_variance))
    own = found.coefficients[:, np.argsort(order)]
    return found._replace(coefficients=np.einsum("kij,kj->ki", plain.inverse, own))


def scales(residuals: Array, members: list[Array] | list[slice]) -> Array:
    """Return for each row the robust scale of its group."""
    result = np.empty(len(residuals))
    for rows in members:
        result[rows] = robust_scale(residuals[rows])
    return result


def describe(
    design: Design,
    labels: Array,
    sums: Sums,
    encoder: Encoder,
    problem: Problem,
    found: Reweighted,
    together: bool,
    workers: Workers,
) -> Estimate:
    """Give coefficients their errors and fit statistics. Pieces `together` have one noise level."""
    loss, pieces, eta = problem.loss, len(sums.nobs), found.eta
    plain = fit_pieces(sums, encoder.intercept, encoder.shared)
    rows = regression_of(design, labels, plain, design.table[:, :0], loss)
    y, groups = rows.y, 0 * labels if together else labels
    residuals, weights = loss.reweighted(y, eta, rows.weights)

    def by_group(values: Array) -> Array:
        return np.bincount(groups, values, pieces)[groups[:1] if together else slice(None)]

    count = by_group(np.ones(len(y)))
    degrees = count - (plain.n_coefficients if together else plain.rank)
    fits, curvatures, working = plain, None, None
    if isinstance(
        loss, Huber
    ):  # Least squares on these has Huber's estimate and, nearly, its errors.
        loss = Huber(scales((y - eta) * np.sqrt(rows.weights), rows_by_piece(groups, len(count))))
        inside = np.abs(y - eta) * np.sqrt(rows.weights) <= BEND * loss.scale
        share = by_group(inside) / count
        residuals, weights = loss.clipped(y, eta, rows.weights) / share[groups], rows.weights
        curvatures = inside / share[groups]
    if loss is not SQUARES:
        table = design.table.copy()
        table[:, -1] = eta - rows.offset + residuals + sums.shift[-1]
        mimic = replace(
            design, table=table, weights=design.weights if isinstance(loss, Huber) else weights
        )
        working = sum_pieces(mimic, labels, pieces, sums.shift, workers)
        fits = fit_pieces(working, encoder.intercept, encoder.shared, plain.estimable)
    rss = np.bincount(labels, weights * residuals**2, pieces)
    fits = replace(fits, coefficients=found.coefficients, rss=rss)
    if together:
        fits = fits.with_one_noise(rss, float(degrees[0]), sums.nobs)
    if isinstance(loss, Huber):
        correction = 1 + (count - degrees) / count * (1 - share) / share  # Huber's, for few rows.
        fits = fits.with_variance(fits.variance * correction**2, np.where(degrees > 0, NORMAL, 0))
        fits = replace(fits, scale=np.bincount(labels, loss.scale**2) / sums.nobs)
    elif isinstance(loss, Deviance):
        curvatures = loss.curvatures(y, eta)
        fits = fits.with_variance(1.0, NORMAL) if loss.known_dispersion else fits
    linearised = Linearised(design, labels, fits, weights, residuals, together, curvatures)
    overall = None if loss is SQUARES else _overall(design, rows, fits, problem, loss, found)
    converged = found.converged or bool(overall and overall.remarks)
    return Estimate(fits, sums=working, overall=overall, linearised=linearised, converged=converged)


def _overall(
    design: Design, rows: Regression, fits: Fits, problem: Problem, loss: Loss, found: Reweighted
) -> Overall:
    y, w, eta, one = rows.y, rows.weights, found.eta, 0 * rows.labels
    deviance = float(loss.deviances(y, eta, w).sum())
    pooled = problem.eta(problem.pooled, one)
    if isinstance(loss, Huber):  # The problem's y is the residual of least squares, rescaled.
        pooled = y - (problem.y - pooled) * problem.basis.scale
    coefficients = problem.in_terms(problem.pooled)[0]
    one_piece = float(loss.deviances(y, pooled, w).sum())
    if isinstance(loss, Huber):
        members = rows_by_piece(rows.labels, rows.pieces)
        middles = np.array([np.median(design.table[own, -1]) for own in members])
        sigma = robust_scale((y - eta) * np.sqrt(w))
        return Overall(deviance, np.nan, one_piece, coefficients, middles, sigma=sigma)
    assert isinstance(loss, Deviance)
    if isinstance(rows.offset, float):
        constant = loss.constant(y, w)
    else:
        alone = replace(problem, x=np.ones((len(y), 1)), own=1)
        constant = alone.eta(alone.pooled, one)
    null = float(loss.deviances(y, constant, w).sum())
    dispersion = loss.known_dispersion or fits.rss.sum() / max(len(y) - fits.n_coefficients, 1)
    means = np.bincount(rows.labels, w * y) / np.bincount(rows.labels, w)
    llf = loss.log_likelihood(y, eta, w, float(dispersion))
    remarks = _runaways(rows, loss, found, means)
    return Overall(deviance, null, one_piece, coefficients, means, llf, remarks=remarks)


def _runaways(rows: Regression, loss: Deviance, found: Reweighted, means: Array) -> dict[int, str]:
    """Say which pieces have fitted means at a limit of their range, and why."""
    (low, high), mean, remarks = loss.family.limits, loss.mean(found.eta), {}
    edge = np.minimum(mean - low, high - mean) < EDGE * (1 if high == 1 else means.max() or 1)
    running = edge & ((np.abs(found.last) > RUNAWAY) | (not found.converged))
    for piece in np.union1d(rows.labels[running], np.flatnonzero(np.isin(means, (low, high)))):
        if means[piece] in (low, high):
            remarks[int(piece)] = (
                f"the response is {'all zeros' if means[piece] == low else 'all ones'}"
            )
        else:
            remarks[int(piece)] = "the terms fit some responses exactly (separation)"
    return remarks

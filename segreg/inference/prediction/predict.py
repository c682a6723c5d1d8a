"""Predictions, their intervals, and the guard against wild extrapolation."""

import warnings
from typing import NamedTuple

import numpy as np

from segreg.estimate.field.kriging import coefficient_variance, krige
from segreg.estimate.fits import critical_t
from segreg.estimate.losses.limits import on_response_scale
from segreg.formula.design import Design
from segreg.geometry.ranks import rows_by_piece
from segreg.inference.coefficients.aliasing import leverage_in
from segreg.inference.coefficients.shrinkage import Shrunk
from segreg.inference.model import Model
from segreg.linalg import qr
from segreg.runtime.jit import Array
from segreg.runtime.workers import blocks


def fitted_part(model: Model, design: Design, labels: Array) -> Array:
    """Return each row's own piece's fit, for the shifted response and with no offset."""
    fits, values = model.fits, np.empty(len(design))
    for part in blocks(len(design), qr.block_rows(len(fits.shift))):
        x = design.table[part, :-1] - fits.shift[:-1]
        values[part] = np.einsum("ij,ij->i", x, fits.coefficients.take(labels[part], axis=0))
    return values


class Request(NamedTuple):
    """The options of a prediction."""

    interval: str | None
    alpha: float
    guard: bool
    shrunk: Shrunk | None
    field: bool = False
    """Add the kriged field; only for a model that has one."""
    link: bool = False
    """Stay on the scale of the linear predictor."""


def predict(model: Model, design: Design, request: Request) -> Array:
    """Return predictions as one column, or with an interval as (fit, lower, upper)."""
    return predict_in_full(model, design, request)[0]


def predict_in_full(model: Model, design: Design, request: Request) -> tuple[Array, Array, Array]:
    """Return those, each row's piece, and whether the guard changed its prediction."""
    fits, labels = model.fits, model.partition.locate(design.coordinates)
    value, own, variance, unseen, guarded = _by_piece(model, design, labels, request)
    noise, degrees = fits.variance[labels], fits.df_test
    if model.field and request.field and len(design):
        field = model.field
        positions, units = design.location
        kriging = krige(field, field.scale(positions), units)
        used = (request.shrunk or fits).coefficients
        value += kriging.weights @ field.residuals(used)
        own += kriging.weights @ field.residuals(fits.coefficients)
        if request.interval:
            x = design.table[:, :-1] - fits.shift[:-1]
            variance = coefficient_variance(field, kriging, x, labels, fits.shifted_covariance)
            variance += noise * kriging.variance
            noise = noise * field.parameters.nugget
    elif request.interval == "confidence":
        degrees = fits.degrees.min(axis=1)
    if model.effects and design.absorbed is not None:
        added = _absorbed_part(model, design.absorbed, request.shrunk)
        value, own = value + added, own + model.effects.at(design.absorbed)
        if request.interval:
            x = design.table[:, :-1] - fits.shift[:-1]
            variance = 0 * variance + model.effects.variance(fits, x, labels, design.absorbed)
    family, result = model.encoder.family, value[:, None]
    if request.interval:
        variance += unseen + noise * (request.interval == "prediction" and not family)
        # The interval always contains the plain one, however far the fit was moved.
        half = critical_t(degrees, request.alpha)[labels] * np.sqrt(variance) + np.abs(value - own)
        result = np.column_stack([value, value - half, value + half])
    result += fits.shift[-1]
    _mind_the_unknown(model, design, result)
    result += 0.0 if design.offset is None else design.offset[:, None]
    if family and not request.link:
        spread = np.sqrt(variance) if request.interval == "prediction" else None
        result = on_response_scale(family, result, spread, noise, request.alpha)
    return result, labels, guarded > 0


def _absorbed_part(model: Model, codes: Array, shrunk: Shrunk | None) -> Array:
    """Return each row's effects, which follow the coefficients if those are shrunk."""
    assert model.effects is not None
    fits, added = model.fits, model.effects.at(codes)
    if unknown := int(np.isnan(added).sum()):
        warnings.warn(
            f"{unknown:,} of the rows have an absorbed level that occurs only in the half that "
            "chose the cuts, and get NaN. Fit without honest=True to predict them.",
            stacklevel=6,
        )
    if shrunk is not None:
        change = np.zeros(fits.slots.max() + 1)
        change[fits.slots] = shrunk.coefficients - fits.coefficients
        added += model.effects.moved(codes, change)
    return added


def _mind_the_unknown(model: Model, design: Design, result: Array) -> None:
    """Warn of rows that vary a term which no row behind the coefficients did."""
    known = model.pooled.estimable[0]
    if known.all():
        return
    x = design.table[:, :-1] - model.fits.shift[:-1]
    unknown = np.isinf(leverage_in(model.sums.pooled, 0, known, x, model.intercept))
    if not unknown.any():
        return
    terms = ", ".join(np.array(model.encoder.terms)[~known][:3]) + ", ..." * int((~known).sum() > 3)
    rows = f"{unknown.sum():,} of the rows need terms that could not be estimated ({terms})"
    if model.call.search_rows is None:
        result[unknown, 1:] += [-np.inf, np.inf][: result.shape[1] - 1]
        advice = "They are predicted as if those had no effect, and their intervals are infinite."
    else:
        result[unknown] = np.nan
        advice = (
            "They get NaN. With honest=True a level may occur only in the half that chose the "
            "cuts; fit without it to predict those rows."
        )
    warnings.warn(f"{rows}. {advice}", stacklevel=6)


def _by_piece(model: Model, design: Design, labels: Array, request: Request) -> Array:
    """Return five lines with a value for each row.

    They are the pieces' prediction as asked for, the unguarded one, its variance, what a term
    that is aliased in the piece adds to that, and 1 where the guard acted.
    """
    fits, pooled, means, shrunk = model.fits, model.pooled, model.sums.mean, request.shrunk
    result, guard = np.zeros((5, len(design))), request.guard and model.partition.n_pieces > 1
    guard &= not model.call.form.continuous  # It would part the lines.
    slopes, levels, varying = model.one_piece, means[:, -1], fits.varying
    if not model.is_plain:  # A piece's fit then need not pass through its mean.
        levels = (means[:, :-1] * (shrunk or fits).coefficients).sum(axis=1)
    for piece, rows in enumerate(rows_by_piece(labels, model.partition.n_pieces)):
        if not len(rows):
            continue
        x = design.table.take(rows, axis=0)[:, :-1] - fits.shift[:-1]
        result[1, rows] = value = x @ fits.coefficients[piece]
        kept, used = model.plain.estimable[piece], (shrunk or fits).coefficients[piece]
        leverage = np.zeros(len(x))
        if guard or request.interval:
            leverage = leverage_in(model.own, piece, kept, x * varying, model.own_intercept)
        blind = np.isinf(leverage)
        # A forecast lies outside the data on purpose, so only its other terms are guarded.
        trend = kept & ~np.isnan(model.ranges.trends[:, 0])
        least, greatest = model.ranges.trends[trend].T - fits.shift[:-1][trend]
        ahead = ((x[:, trend] < least) | (x[:, trend] > greatest)).any(axis=1)
        if guard and ahead.any():
            leverage[ahead] = leverage_in(
                model.own, piece, kept, x[ahead] * varying, model.own_intercept, trend
            )
        if shrunk is not None:  # A shrunk fit extrapolates less, so it needs less guarding.
            value = x @ used
            leverage = np.fmin(leverage, ((x @ shrunk.leverage_root[piece]) ** 2).sum(axis=1))
        if guard and (far := leverage > 1 + 1e-9).any():
            away = x[far] - means[piece, :-1]
            safe = (
                levels[piece]
                + away @ np.where(varying, slopes, used)
                + ahead[far] * (away @ ((used - slopes) * trend))
            )
            value[far] = safe + (value[far] - safe) / leverage[far] ** 2
            result[4, rows] = far
        result[0, rows] = value
        if request.interval:
            result[2, rows] = ((x @ fits.spread[piece]) ** 2).sum(axis=1)
            # The piece knows nothing of an aliased term, so the pooled fit's whole error is added.
            away = (x[blind] - means[piece, :-1]) @ pooled.inverse[0]
            result[3, rows[blind]] = (
                pooled.variance[0] * (away**2).sum(axis=1) + model.pooled_variance
            )
    return result

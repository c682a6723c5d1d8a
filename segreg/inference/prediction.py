"""Predictions, their intervals, and the guard against wild extrapolation."""

from typing import NamedTuple

import numpy as np

from segreg.estimate.fits import critical_t
from segreg.formula.design import Design
from segreg.geometry.ranks import rows_by_piece
from segreg.inference.kriging import coefficient_variance, krige
from segreg.inference.model import Model
from segreg.inference.shrinkage import Shrunk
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


def leverage_in(model: Model, piece: int, x: Array) -> Array:
    """Return the leverage that shifted rows would have in a piece, ignoring weights.

    It is at most 1 for the piece's own rows, and infinite if a row varies an aliased term.
    """
    sums, kept = model.sums, model.fits.estimable[piece]
    full = (sums.factor if sums.plain_factor is None else sums.plain_factor)[piece]
    rank, order = int(kept.sum()), np.argsort(~kept, kind="stable")
    factor = full if kept.all() else qr.triangle(full[:, order])
    inverse = qr.invert(factor[:rank, :rank])
    whitened = x[:, kept] @ inverse
    leverage = np.einsum("ij,ij->i", whitened, whitened)
    if not kept.all():
        departure = np.abs(x[:, ~kept] - whitened @ factor[:rank, rank:])
        limits = qr.alias_limits(full, sums.shift, model.intercept)[:-1][~kept]
        rounding = 1e-11 * (np.abs(x[:, kept]) @ np.abs(inverse @ factor[:rank, rank:]))
        allowed = 2 * np.linalg.norm(factor[rank:, rank:], axis=0) + limits + rounding
        leverage[(departure > allowed).any(axis=1)] = np.inf
    return leverage


class Request(NamedTuple):
    """The options of a prediction."""

    interval: str | None
    alpha: float
    guard: bool
    shrunk: Shrunk | None
    field: bool = False
    """Add the kriged field; only for a model that has one."""


def predict(model: Model, design: Design, request: Request) -> Array:
    """Return predictions as one column, or with an interval as (fit, lower, upper)."""
    fits, labels = model.fits, model.partition.locate(design.coordinates)
    value, own, variance, unseen = _by_piece(model, design, labels, request)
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
    result = value[:, None]
    if request.interval:
        variance += unseen + noise * (request.interval == "prediction")
        # The interval always contains the plain one, however far the fit was moved.
        half = critical_t(degrees, request.alpha)[labels] * np.sqrt(variance) + np.abs(value - own)
        result = np.column_stack([value, value - half, value + half])
    result += fits.shift[-1]
    return result if design.offset is None else result + design.offset[:, None]


def _by_piece(model: Model, design: Design, labels: Array, request: Request) -> Array:
    """Return four lines with a value for each row.

    They are the pieces' prediction as asked for, the unguarded one, its variance, and what a term
    that is aliased in the piece adds to that.
    """
    fits, pooled, means, shrunk = model.fits, model.pooled, model.sums.mean, request.shrunk
    result, guard = np.zeros((4, len(design))), request.guard and model.partition.n_pieces > 1
    slopes, levels = pooled.coefficients[0], means[:, -1]
    if model.field:  # The field holds the difference between a piece's fit and its mean.
        slopes, levels = model.field.pooled, (means[:, :-1] * (shrunk or fits).coefficients).sum(1)
    for piece, rows in enumerate(rows_by_piece(labels, model.partition.n_pieces)):
        if not len(rows):
            continue
        x = design.table.take(rows, axis=0)[:, :-1] - fits.shift[:-1]
        result[1, rows] = value = x @ fits.coefficients[piece]
        leverage = leverage_in(model, piece, x) if guard or request.interval else np.zeros(len(x))
        blind = np.isinf(leverage)
        if shrunk is not None:  # A shrunk fit extrapolates less, so it needs less guarding.
            value = x @ shrunk.coefficients[piece]
            leverage = np.fmin(leverage, ((x @ shrunk.leverage_root[piece]) ** 2).sum(axis=1))
        if guard and (far := leverage > 1 + 1e-9).any():
            safe = levels[piece] + (x[far] - means[piece, :-1]) @ slopes
            value[far] = safe + (value[far] - safe) / leverage[far] ** 2
        result[0, rows] = value
        if request.interval:
            result[2, rows] = ((x @ fits.spread[piece]) ** 2).sum(axis=1)
            # The piece knows nothing of an aliased term, so the pooled fit's whole error is added.
            away = (x[blind] - means[piece, :-1]) @ pooled.inverse[0]
            result[3, rows[blind]] = (
                pooled.variance[0] * (away**2).sum(axis=1) + model.pooled_variance
            )
    return result

"""Predictions, their intervals, and the guard against wild extrapolation."""

import numpy as np

from segreg.formula.design import Design
from segreg.geometry.ranks import rows_by_piece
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


def predict(
    model: Model,
    design: Design,
    interval: str | None,
    alpha: float,
    guard: bool,
    shrunk: Shrunk | None,
) -> Array:
    """Return predictions as one column, or with an interval as (fit, lower, upper)."""
    fits, pooled, means = model.fits, model.pooled, model.sums.mean
    critical, noise = fits.critical(alpha), fits.variance
    pooled_noise, pooled_error = pooled.variance[0], model.pooled_variance
    labels = model.partition.locate(design.coordinates)
    result = np.empty((len(design), 1 if interval is None else 3))
    guard = guard and model.partition.n_pieces > 1
    for piece, rows in enumerate(rows_by_piece(labels, model.partition.n_pieces)):
        if not len(rows):
            continue
        x = design.table.take(rows, axis=0)[:, :-1] - fits.shift[:-1]
        own = x @ fits.coefficients[piece]
        value = own if shrunk is None else x @ shrunk.coefficients[piece]
        leverage = leverage_in(model, piece, x) if guard or interval else np.zeros(len(x))
        blind = np.isinf(leverage)
        if shrunk is not None:  # A shrunk fit extrapolates less, so it needs less guarding.
            leverage = np.fmin(leverage, ((x @ shrunk.leverage_root[piece]) ** 2).sum(axis=1))
        far = leverage > 1 + 1e-9
        if guard and far.any():
            safe = means[piece, -1] + (x[far] - means[piece, :-1]) @ pooled.coefficients[0]
            value = value.copy()
            value[far] = safe + (value[far] - safe) / leverage[far] ** 2
        result[rows, 0] = value
        if interval is None:
            continue
        variance = ((x @ fits.spread[piece]) ** 2).sum(axis=1)
        # The piece knows nothing of an aliased term, so the pooled model's whole error is added.
        away = (x[blind] - means[piece, :-1]) @ pooled.inverse[0]
        variance[blind] += pooled_noise * (away**2).sum(axis=1) + pooled_error
        if interval == "prediction":
            variance += noise[piece]
        # The interval always contains the plain one, however far the fit was moved.
        half = critical[piece] * np.sqrt(variance) + np.abs(value - own)
        result[rows, 1], result[rows, 2] = value - half, value + half
    result += fits.shift[-1]
    return result if design.offset is None else result + design.offset[:, None]

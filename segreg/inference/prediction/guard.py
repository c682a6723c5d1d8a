"""The pieces' own predictions, with a guard against wild extrapolation."""

from typing import NamedTuple

import numpy as np

from segreg.geometry.ranks import rows_by_piece
from segreg.inference.coefficients.aliasing import leverage_in
from segreg.inference.coefficients.shrinkage import Shrunk
from segreg.inference.model import Model
from segreg.runtime.jit import Array


class OfPieces(NamedTuple):
    """By row, for the shifted response."""

    value: Array
    """Shrunk and guarded, as asked for."""
    unguarded: Array
    """By the fitted coefficients alone,"""
    variance: Array
    """with this variance."""
    unseen: Array
    """What a term that is aliased in the piece adds to that."""
    guarded: Array
    """Whether the guard acted."""


def predict_pieces(
    model: Model, x: Array, labels: Array, shrunk: Shrunk | None, guard: bool, interval: bool
) -> OfPieces:
    """Predict shifted rows, each by its own piece. Variances are 0 without an `interval`."""
    fits, pooled, means = model.fits, model.pooled, model.sums.mean
    value, unguarded, variance, unseen = np.zeros((4, len(x)))
    guarded = np.zeros(len(x), bool)
    # The guard would part lines that meet.
    guard = guard and model.partition.n_regimes > 1 and not model.continuous
    for piece, rows in enumerate(rows_by_piece(labels, model.partition.n_regimes)):
        if not len(rows):
            continue
        own = x.take(rows, axis=0)
        value[rows] = unguarded[rows] = own @ fits.coefficients[piece]
        if shrunk is not None:
            value[rows] = own @ shrunk.coefficients[piece]
        if not guard and not interval:
            continue
        kept = model.plain.estimable[piece]
        leverage = leverage_in(model.own, piece, kept, own * fits.varying, model.own_intercept)
        if interval:
            variance[rows] = ((own @ fits.spread[piece]) ** 2).sum(axis=1)
            # The piece knows nothing of an aliased term, so the pooled fit's whole error is added.
            blind = np.isinf(leverage)
            away = (own[blind] - means[piece, :-1]) @ pooled.inverse[0]
            unseen[rows[blind]] = pooled.variance[0] * (away**2).sum(axis=1) + model.pooled_variance
        if guard:
            value[rows], guarded[rows] = _guard(model, piece, own, value[rows], leverage, shrunk)
    return OfPieces(value, unguarded, variance, unseen, guarded)


def _guard(
    model: Model, piece: int, x: Array, value: Array, leverage: Array, shrunk: Shrunk | None
) -> tuple[Array, Array]:
    """Pull rows of a leverage above 1 toward the slopes of one piece, and tell which they are."""
    fits, kept, mean = model.fits, model.plain.estimable[piece], model.sums.mean[piece, :-1]
    # A forecast lies outside the data on purpose, so only its other terms are guarded.
    trend = kept & ~np.isnan(model.ranges.trends[:, 0])
    least, greatest = model.ranges.trends[trend].T - fits.shift[:-1][trend]
    ahead = ((x[:, trend] < least) | (x[:, trend] > greatest)).any(axis=1)
    if ahead.any():
        varying = x[ahead] * fits.varying
        leverage[ahead] = leverage_in(model.own, piece, kept, varying, model.own_intercept, trend)
    if shrunk is not None:  # A shrunk fit extrapolates less, so it needs less guarding.
        leverage = np.fmin(leverage, ((x @ shrunk.leverage_root[piece]) ** 2).sum(axis=1))
    far = leverage > 1 + 1e-9
    used, slopes = (shrunk or fits).coefficients[piece], model.statistics.pooled
    # Only a plain fit is sure to pass through its piece's mean.
    level = model.sums.mean[piece, -1] if model.is_plain else mean @ used
    away = x[far] - mean
    safe = level + away @ np.where(fits.varying, slopes, used)
    safe += np.where(ahead[far], away @ ((used - slopes) * trend), 0.0)
    value[far] = safe + (value[far] - safe) / leverage[far] ** 2
    return value, far

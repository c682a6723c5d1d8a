"""What a piece cannot tell apart, and what that does to its other coefficients."""

import numpy as np
from scipy import sparse

from segreg.core import qr
from segreg.core.jit import Array
from segreg.inference.model import Model
from segreg.model.estimates import Estimates
from segreg.model.sums import Sums

NOTICEABLE = 1e-6  # Of an aliased column's size.


def leverage_in(
    sums: Sums, piece: int, kept: Array, x: Array, intercept: bool, ignored: Array | None = None
) -> Array:
    """Return the leverage that shifted rows would have in a piece, ignoring weights.

    It is at most 1 for the piece's own rows, and infinite if a row varies a term that is not
    `kept`. Terms that are `ignored` count for nothing.
    """
    full = (sums.factor if sums.plain_factor is None else sums.plain_factor)[piece]
    aliased = ~kept
    if ignored is not None:
        kept, aliased = kept & ~ignored, aliased & ~ignored
    rank, order = int(kept.sum()), np.r_[np.flatnonzero(kept), np.flatnonzero(aliased)]
    factor = full if kept.all() else qr.triangle(full[:, order])
    inverse = qr.invert(factor[:rank, :rank])
    whitened = x[:, kept] @ inverse
    leverage = np.einsum("ij,ij->i", whitened, whitened)
    if aliased.any():
        departure = np.abs(x[:, aliased] - whitened @ factor[:rank, rank:])
        limits = qr.alias_limits(full, sums.shift, intercept)[:-1][aliased]
        rounding = 1e-11 * (np.abs(x[:, kept]) @ np.abs(inverse @ factor[:rank, rank:]))
        allowed = 2 * np.linalg.norm(factor[rank:, rank:], axis=0) + limits + rounding
        leverage[(departure > allowed).any(axis=1)] = np.inf
    return leverage


def taken_up(model: Model, piece: int) -> Array:
    """Tell, by (term, aliased term), whose effect a coefficient holds here but not in one piece."""
    own = _holds(model.own, model.plain, piece)
    return own & ~_holds(model.own.pooled, model.own_pooled, 0) if own.any() else own


def _holds(sums: Sums, fits: Estimates, piece: int) -> Array:
    kept, x = fits.estimable[piece], sums.factor[piece][:, :-1]
    if kept.all():
        return np.zeros((len(kept), len(kept)), bool)
    # Regress each aliased column on those kept, and undo the shift of both.
    slopes = fits.inverse[piece] @ ((x @ fits.inverse[piece]).T @ x)
    slopes[0] += sums.shift[:-1] - sums.shift[:-1] @ slopes
    sizes = np.linalg.norm(x + np.outer(x[:, 0], sums.shift[:-1]), axis=0)
    present = sizes > 1e-9 * np.abs(x[0, 0] * sums.shift[:-1])
    return (np.abs(slopes) * sizes[:, None] > NOTICEABLE * sizes) & kept[:, None] & ~kept & present


def comparable_params(model: Model) -> Array:
    """Return the coefficients, with NaN for those that mean something else than their label."""
    fits = model.estimates
    is_estimable = fits.contrast(sparse.eye_array(fits.estimable.size)).is_estimable
    return np.where(is_estimable.reshape(fits.estimable.shape), fits.params, np.nan)

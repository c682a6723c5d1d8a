"""Linear restrictions on the coefficients of lines that meet: a flat end, and given knots.

Knots that are estimated restrict nothing: to first order, each can move to where two free lines
cross.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, null_space

from segreg.estimate.fits import Fits, fit_pieces
from segreg.estimate.knots.fit import Bends
from segreg.estimate.sums import Sums
from segreg.formula.options import Options
from segreg.linalg.gram import Gram, GramFit
from segreg.runtime.jit import Array


def in_pooled_basis(fits: Fits, sums: Sums) -> Fits:
    """Give each piece the basis of all rows, since its neighbours tell what its own rows cannot."""
    pooled, pieces = fit_pieces(sums.pooled, True, fits.shared), len(fits.rss)
    estimable, inverse = (a.repeat(pieces, axis=0) for a in (pooled.estimable, pooled.inverse))
    return replace(fits, estimable=estimable, inverse=inverse)


def free_directions(options: Options, fits: Fits, bends: Bends) -> Array | None:
    """Span the changes that are allowed, in the basis of `fits.inverse`; None if all are."""
    slots, (column, knots, _) = fits.slots, bends
    unit, restrictions = np.eye(slots.max() + 1), []
    if options.flat:
        restrictions.append(unit[slots[options.flat_piece, column]])
    for piece, knot in enumerate(knots - fits.shift[column] if options.given else ()):
        step = unit[slots[piece + 1]] - unit[slots[piece]]
        restrictions.append(step[0] + knot * step[column])
    if not restrictions:
        return None
    rows = np.vstack([restrictions @ fits.in_slots(fits.inverse), unit[slots[~fits.estimable]]])
    return null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300), 1e-12)


def restricted(gram: Gram, free: Array) -> GramFit:
    """Regress on some combinations of the joint design's columns."""
    columns = block_diag(free, 1.0)
    products, sizes = columns.T @ gram.matrix() @ columns, gram.sizes @ columns**2
    return GramFit(Gram.dense(products, 1, free.shape[1], sizes))

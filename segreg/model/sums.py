"""All that least squares needs to know of each piece's rows. Sums of parts of the data add up."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segreg.core import qr
from segreg.core.jit import Array
from segreg.core.ranks import rows_by_piece
from segreg.core.workers import SERIAL, Workers
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder

BY_PIECE = ("nobs", "weight", "total", "factor", "plain_factor")


@dataclass(frozen=True, eq=False)
class Sums:
    """The sufficient statistics of least squares by piece, for the columns `[X y] - shift`."""

    shift: Array
    """Zero without an intercept. Otherwise it keeps digits in columns far from zero."""
    nobs: Array
    weight: Array
    total: Array
    """Weighted column sums."""
    factor: Array
    """R of the QR factorisation of the weighted rows."""
    plain_factor: Array | None
    """The `factor` without weights, if there are any; the guard measures distance by it."""
    log_weight: float

    @property
    def mean(self) -> Array:
        """Weighted column means."""
        return np.asarray(self.total / self.weight[:, None])

    @property
    def term_means(self) -> Array:
        """By piece: the weighted mean of each term, in the user's units."""
        return self.mean[:, :-1] + self.shift[:-1]

    def __add__(self, other: "Sums") -> "Sums":
        def both(one: Array, two: Array) -> Array:
            return np.asarray(np.linalg.qr(np.concatenate([one, two], axis=1), mode="r"))

        plain = None
        if self.plain_factor is not None and other.plain_factor is not None:
            plain = both(self.plain_factor, other.plain_factor)
        return Sums(
            self.shift,
            self.nobs + other.nobs,
            self.weight + other.weight,
            self.total + other.total,
            both(self.factor, other.factor),
            plain,
            self.log_weight + other.log_weight,
        )

    def absorbing(self, other: "Sums", pieces: Array, target: Array) -> "Sums":
        """Return the sums with each of some `pieces` of another's added to its `target`."""
        changed = {}
        for name in BY_PIECE:
            if getattr(self, name) is not None:
                changed[name] = own = getattr(self, name).copy()
                for at, more in zip(target, getattr(other, name)[pieces], strict=True):
                    own[at] = qr.stack([own[at], more]) if own.ndim == 3 else own[at] + more
        return replace(self, **changed)

    def by_regime(self, regimes: Array) -> "Sums":
        """Add up the pieces of each regime."""
        first = np.unique(regimes, return_index=True)[1]
        others = np.delete(np.arange(len(regimes)), first)
        arrays = {name: getattr(self, name) for name in BY_PIECE}
        firsts = replace(self, **{k: a[first] for k, a in arrays.items() if a is not None})
        return firsts.absorbing(self, others, regimes[others])

    @cached_property
    def pooled(self) -> "Sums":
        """The sums of all pieces as one."""
        return Sums(
            self.shift,
            self.nobs.sum(keepdims=True),
            self.weight.sum(keepdims=True),
            self.total.sum(axis=0, keepdims=True),
            qr.stack(self.factor)[None],
            None if self.plain_factor is None else qr.stack(self.plain_factor)[None],
            self.log_weight,
        )

    @property
    def term_sizes(self) -> Array:
        """The root mean square of each shifted term, over all rows."""
        return np.linalg.norm(self.pooled.factor[0][:, :-1], axis=0) / np.sqrt(self.weight.sum())

    def less_shared(self, varying: Array, coefficients: Array) -> "Sums":
        """Return the sums with the shared terms taken from y, and their columns set to 0."""
        change = np.diag(np.r_[varying, 1.0])
        change[:-1, -1] = -coefficients * ~varying

        def changed(factor: Array) -> Array:
            return np.asarray(np.linalg.qr(factor @ change, mode="r"))

        return replace(
            self,
            shift=self.shift * change.diagonal(),
            total=self.total @ change,
            factor=changed(self.factor),
            plain_factor=None if self.plain_factor is None else changed(self.plain_factor),
        )


def shift_for(table: Array, encoder: Encoder) -> Array:
    """Choose the shift. Only a piece's own intercept can take up that of a varying term."""
    shift = qr.choose_shift(table, encoder.intercept and not encoder.through_origin)
    if 0 in encoder.shared:
        shift[:-1] *= ~encoder.varying
    if encoder.family:
        shift[-1] = 0.0
    return shift


def sum_pieces(
    design: Design, labels: Array, pieces: int, shift: Array, workers: Workers = SERIAL
) -> Sums:
    """Factor each piece's own rows."""
    table, weights = design.table, design.weights
    columns = table.shape[1]
    total, factor = np.zeros((pieces, columns)), np.zeros((pieces, columns, columns))
    plain = None if weights is None else factor.copy()
    members = rows_by_piece(labels, pieces)

    def add(piece: int) -> None:
        factor[piece], total[piece] = qr.factor_some(table, members[piece], shift, weights)
        if plain is not None:
            plain[piece] = qr.factor_some(table, members[piece], shift, None)[0]

    (workers if len(table) > 1000 * pieces else SERIAL).map(add, range(pieces))
    nobs = np.array([len(rows) for rows in members])
    if weights is None:
        return Sums(shift, nobs, nobs.astype(float), total, factor, None, 0.0)
    weight = np.bincount(labels, weights, pieces).astype(float)
    return Sums(shift, nobs, weight, total, factor, plain, float(np.log(weights).sum()))

"""Rows with a loss and errors: all that a fit needs but its layout."""

from dataclasses import dataclass, replace

import numpy as np

from segreg.core import qr
from segreg.core.jit import Array
from segreg.core.moments import Basis
from segreg.core.workers import SERIAL, Workers
from segreg.covariance.errors import Correlated, Errors, Independent
from segreg.covariance.fixed_effects import Profiled
from segreg.covariance.levels import Levels, level_starts
from segreg.covariance.mixed import built_on
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.options import Options
from segreg.model.huber import Huber
from segreg.model.losses import SQUARES, Deviance, Loss, NegativeBinomial, Working
from segreg.model.pseudo_data import PseudoData, pseudo_data_of
from segreg.model.sums import shift_for

ENOUGH_ROWS = 20_000  # To measure the response's spread.


@dataclass(frozen=True, eq=False)
class Problem:
    """A regression with its loss and errors, in well-scaled columns."""

    x: Array
    own: int
    """The terms that vary by piece, which come first."""
    y: Array
    offset: Array | float
    loss: Loss
    errors: Errors
    least_variance: float
    """A dispersion under which the misfit is rounding error."""
    scale: float = 1.0
    """A residual here is the design's over this."""
    level_share: float = 1.0
    """The weight on what the pieces' own intercepts gain, against their slopes."""

    @classmethod
    def of(
        cls, design: Design, encoder: Encoder, loss: Loss, errors: Errors, workers: Workers = SERIAL
    ) -> "Problem":
        """Set a design up. Without a link, y is the residual of one piece, which keeps digits."""
        basis, own = _ordered_basis(design, encoder, workers)
        z = basis.apply(design.table, None, None, workers)
        if loss.has_link:
            y, scale = design.table[:, -1].copy(), 1.0
        else:
            y, scale = z[:, -1] - errors.effects_in(z[:, -1]), basis.scale
            if np.abs(y).max() <= 1e-11 * np.abs(z[:, -1]).max():
                y[:] = 0.0
        floor = least_variance(loss, y, errors.weights)
        x = np.ascontiguousarray(z[:, :-1])
        return cls(x, own, y, loss.offset_of(design), loss, errors, floor, scale)

    @classmethod
    def under(
        cls, design: Design, encoder: Encoder, loss: Loss, correlation: Correlated | None
    ) -> "Problem":
        """Set a design up with its own weights and effects, and any correlation of its rows."""
        errors = independent_errors(design, encoder)
        if correlation and (pseudo_data := pseudo_data_of(correlation)):
            working = cls.of(design, encoder, loss, errors).working(pseudo_data)
            return working.with_errors(built_on(errors, correlation))
        if correlation:
            errors = built_on(errors, correlation.reweighted(errors.weights))
        return cls.of(design, encoder, loss, errors)

    def working(self, pseudo_data: PseudoData) -> "Problem":
        """Return least squares on the pseudo-data of a family's problem."""
        loss, errors = Working.of(self.loss, self.y, self.weights), self.errors
        return replace(
            self,
            y=pseudo_data.response,
            offset=0.0,
            loss=loss,
            errors=errors.reweighted(pseudo_data.weights),
        )

    def with_errors(self, errors: Errors) -> "Problem":
        """Return the problem under other errors. Those of pseudo-data bring their response."""
        pseudo_data = pseudo_data_of(errors)
        return replace(self, errors=errors, y=pseudo_data.response if pseudo_data else self.y)

    @property
    def weights(self) -> Array:
        """The caller's weights."""
        return self.errors.weights

    @property
    def has_level(self) -> bool:
        """Whether the first term is a piece's level, and the others its slopes."""
        return self.own > 1 and np.ptp(self.x[:, 0]) <= 1e-9 * abs(self.x[0, 0])

    @property
    def separable(self) -> bool:
        """Whether each piece can be fitted alone."""
        return self.own == self.x.shape[1] and self.errors.are_independent

    def take(self, rows: Array) -> "Problem":
        """Return some of the rows."""
        offset = self.offset if isinstance(self.offset, float) else self.offset[rows]
        x, errors = self.x.take(rows, axis=0), self.errors.take(rows)
        return replace(self, x=x, y=self.y[rows], offset=offset, errors=errors)

    def loss_at(self, eta: Array) -> Loss:
        """Return the loss at the noise level of a fit."""
        return self.loss.scaled(self.y, eta, self.weights, self.least_variance)

    def with_columns(self, x: Array) -> "Problem":
        """Return the problem with other terms, none of them shared."""
        return replace(self, x=x, own=x.shape[1])

    def degrees(self, parameters: int) -> int:
        """Return the rows less the effects, the terms and some more parameters."""
        # The effects take the place of an intercept.
        effects = max(self.errors.rank - 1, 0)
        return len(self.y) - self.x.shape[1] - parameters - effects


def independent_errors(design: Design, encoder: Encoder) -> Errors:
    """Return a design's errors without any correlation."""
    errors = Independent(np.ones(len(design)) if design.weights is None else design.weights)
    if design.absorbed is None:
        return errors
    return Profiled(errors, Levels.of(design, level_starts(encoder)))


def least_variance(loss: Loss, y: Array, weights: Array) -> float:
    """Return a dispersion under which the misfit is rounding error."""
    if loss.known_dispersion:
        return 1.0
    some = slice(None, None, len(y) // ENOUGH_ROWS + 1)
    eta, weights = loss.starts(y[some], weights[some])[0]
    squares = weights * (eta - np.median(eta)) ** 2
    return float(max(1e-11 * np.median(squares), 1e-16 * squares.mean(), 1e-100))


def _ordered_basis(design: Design, encoder: Encoder, workers: Workers) -> tuple[Basis, int]:
    """Return an orthonormal basis with the shared terms last, and how many come before those."""
    shift, own = shift_for(design.table, encoder), np.flatnonzero(encoder.varying)
    order = np.r_[own, encoder.shared, len(encoder.terms)].astype(int)
    full = qr.factor_rows(design.table, shift, design.weights, workers)
    limits = qr.alias_limits(full, shift, encoder.intercept)
    kept, factor = qr.drop_aliased(qr.triangle(full[:, order]), limits[order])
    root_n, inverse = np.sqrt(len(design)), qr.invert(factor[:-1, :-1])
    exact = bool(abs(factor[-1, -1]) <= limits[-1] * 1e-6)
    scale = 1.0 if exact else float(abs(factor[-1, -1]) / root_n)
    matrix = np.zeros((len(order), len(kept) + 1))
    matrix[order[kept], :-1] = root_n * inverse
    if not exact:
        matrix[order[kept], -1] = -inverse @ factor[:-1, -1] / scale
        matrix[-1, -1] = 1 / scale
    basis = Basis(shift, matrix, np.zeros(len(kept) + 1), scale, exact)
    return basis, int((kept < len(own)).sum())


def loss_of(options: Options) -> Loss:
    """Return the loss that `family=` and `loss=` ask for."""
    if family := options.family:
        return NegativeBinomial(family) if family.fits_shape else Deviance(family)
    return Huber() if options.loss else SQUARES

"""The rows that choose the partition, and a quick fit of all pieces together from their moments."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from segreg.estimate.effects.absorber import Absorber
from segreg.estimate.fits import by_row
from segreg.estimate.irls import Regression
from segreg.estimate.losses.squares import SQUARES, Deviance, Huber, Loss
from segreg.estimate.sums import shift_for
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.linalg import moments, qr
from segreg.linalg.basis import Basis
from segreg.linalg.moments import add_row
from segreg.runtime.jit import ZERO, Array, as_argument, kernel
from segreg.runtime.workers import SERIAL, Workers, blocks

RIDGE = 1e-10  # Stands in for leaving aliased terms out, which would take a step for each piece.
TOLERANCE = 0.02  # In deviance.
START_ROWS = 20_000
LIGHTEST = (0.1, 0.05)  # Of a row's one-piece weight and of its own: the least working weight.


def ordered_basis(design: Design, encoder: Encoder, workers: Workers = SERIAL) -> tuple[Basis, int]:
    """Return an orthonormal basis with the shared terms last, and how many of those it has."""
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
        matrix[order[kept], -1], matrix[-1, -1] = -inverse @ factor[:-1, -1] / scale, 1 / scale
    return Basis(shift, matrix, np.zeros(len(kept) + 1), scale, exact), int(
        (kept >= len(own)).sum()
    )


def _weighted_grams(x: Array, y: Array, weights: Array, labels: Array, pieces: int) -> Array:
    """Return each piece's weighted cross products of `[x y]`."""
    columns = x.shape[1] + 1
    sums, line = np.zeros((pieces, moments.width(columns))), np.empty((1, columns))
    arrays = x, y, weights, labels.astype(np.int32, copy=False)
    for part in blocks(len(y), 100_000_000 // sums.shape[1]):  # So that Ctrl-C is heard.
        own_x, own_y, own_weights, own_labels = (as_argument(array[part]) for array in arrays)
        _add_weighted(own_x, own_y, own_weights, own_labels, line, sums)
    return moments.unpack(sums)


@kernel
def _add_weighted(
    x: Array, y: Array, weights: Array, labels: Array, line: Array, sums: Array
) -> None:
    for i in range(len(y)):
        for j in range(x.shape[1]):
            line[0, j] = x[i, j]
        line[0, -1] = y[i]
        add_row(sums, labels[i] + ZERO, line, ZERO, 1.0, weights[i])


class Normal(NamedTuple):
    """The normal equations, solved in two steps."""

    inverse: Array
    """Of the varying terms: by piece, or with absorbed effects as (piece, term, piece, term)."""
    through: Array
    """The varying terms' coefficients for each shared term, by piece."""
    shared_inverse: Array


class Solution(NamedTuple):
    """A fit of some pieces."""

    coefficients: Array
    costs: Array
    """By piece."""
    normal: Normal


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows in a well-scaled basis. Any absorbed effects are out of y and the shared terms."""

    x: Array
    own: int
    """The varying terms, which come first."""
    y: Array
    weights: Array
    offset: Array | float
    loss: Loss
    absorber: Absorber | None
    basis: Basis

    @classmethod
    def of(
        cls, design: Design, encoder: Encoder, loss: Loss, workers: Workers = SERIAL
    ) -> "Problem":
        """Set a design up."""
        basis, shared = ordered_basis(design, encoder, workers)
        z, own = basis.apply(design.table, None, None, workers), basis.rank - shared
        weights = np.ones(len(z)) if design.weights is None else design.weights
        absorber = None if design.absorbed is None else Absorber(design.absorbed, weights)
        if absorber:
            for column, left in zip(z[:, own:].T, absorber.demean(z[:, own:]).T, strict=True):
                column[:] = left * (np.abs(left).max() > 1e-11 * np.abs(column).max())
        x, y, offset = np.ascontiguousarray(z[:, :-1]), z[:, -1].copy(), 0.0
        if isinstance(loss, Deviance):
            y = design.table[:, -1].copy()
            offset = 0.0 if design.offset is None else design.offset  # type: ignore[assignment]
        return cls(x, own, y, weights, offset, loss, absorber, basis)

    @property
    def independent(self) -> bool:
        """Whether each piece can be fitted alone."""
        return self.own == self.x.shape[1] and self.absorber is None

    def take(self, rows: Array) -> "Problem":
        """Return some of the rows of a problem without absorbed effects."""
        offset = self.offset if isinstance(self.offset, float) else self.offset[rows]
        x, y, weights = (a.take(rows, axis=0) for a in (self.x, self.y, self.weights))
        return replace(self, x=x, y=y, weights=weights, offset=offset)

    def degrees(self, pieces: int) -> int:
        """Return the residual degrees of freedom."""
        absorbed = self.absorber.rank - 1 if self.absorber else 0
        return len(self.y) - self.x.shape[1] - (pieces - 1) * (self.own + 1) - absorbed

    def eta(self, coefficients: Array, labels: Array) -> Array:
        """Return the linear predictor."""
        eta = by_row(self.x, coefficients, labels) + self.offset
        return self.absorber.demean(eta[:, None])[:, 0] if self.absorber else eta

    def in_terms(self, coefficients: Array) -> Array:
        """Return coefficients for the design's shifted columns."""
        own = coefficients @ self.basis.matrix[:-1, :-1].T
        if isinstance(self.loss, Deviance):
            return own
        return self.basis.scale * (own - self.basis.matrix[:-1, -1])

    def solve(
        self, labels: Array, pieces: int, y: Array, weights: Array, share: float = RIDGE
    ) -> tuple[Array, Normal]:
        """Return the weighted least-squares coefficients of any response."""
        own, gram = self.own, _weighted_grams(self.x, y, weights, labels, pieces)
        ridge = share * np.einsum("kii->k", gram[:, :-1, :-1]) / max(self.x.shape[1], 1) + 1e-200
        varying, cross = (
            gram[:, :own, :own] + ridge[:, None, None] * np.eye(own),
            gram[:, :own, own:],
        )
        if self.absorber:
            slots = np.arange(pieces * own).reshape(pieces, own)
            whole = -self.absorber.explained(
                self.absorber.piece_totals(self.x[:, :own], labels, slots)
            )
            whole[slots[:, :, None], slots[:, None]] += varying
            inverse = np.linalg.inv(whole).reshape(slots.shape * 2)
            through = np.tensordot(inverse, cross, 2)
        else:
            inverse = np.linalg.inv(varying)
            through = inverse @ cross
        left = gram[:, own:, own:].sum(axis=0) - np.tensordot(cross, through, ((0, 1), (0, 1)))
        shared_inverse = np.linalg.inv(left[:-1, :-1] + ridge.sum() * np.eye(len(left) - 1))
        shared = shared_inverse @ left[:-1, -1]
        coefficients = np.c_[
            through[..., -1] - through[..., :-1] @ shared, np.tile(shared, (pieces, 1))
        ]
        return coefficients, Normal(inverse, through[..., :-1], shared_inverse)

    def fit(
        self,
        labels: Array,
        pieces: int,
        starts: list[Array],
        variance: float,
        rescale: bool = False,
    ) -> Solution:
        """Fit the pieces, from the best of some `starts` if there are any."""
        loss, y, w, normals = self.loss, self.y, self.weights, list[Normal]()

        def solve(response: Array, weights: Array) -> Array:
            coefficients, normal = self.solve(labels, pieces, response, weights)
            normals[:] = [normal]
            return coefficients

        if loss is SQUARES:
            coefficients = solve(y, w)
            eta = self.eta(coefficients, labels)
        else:
            rows = Regression(self.x, y, w, self.offset, labels, pieces, self.independent)
            start = (
                rows.best_of(loss, starts)
                if len(starts) > 1
                else (starts or [rows.first(loss, solve)])[0]
            )
            update = (lambda eta: loss.scaled(y, eta, w)) if rescale else None
            coefficients, eta, _, _ = rows.fit(loss, solve, start, TOLERANCE * variance, update)
        return Solution(
            coefficients, np.bincount(labels, loss.costs(y, eta, w), pieces), normals[0]
        )

    @cached_property
    def pooled(self) -> Array:
        """The coefficients of one piece, as one line."""
        labels, starts = np.zeros(len(self.y), np.int32), []
        if len(labels) > 2 * START_ROWS and self.loss is not SQUARES:
            start = self.take(np.arange(0, len(labels), len(labels) // START_ROWS)).pooled
            starts = [start] * self.loss.allows(self.eta(start, labels))
        return self.fit(
            labels, 1, starts, self.least_variance, isinstance(self.loss, Huber)
        ).coefficients

    @cached_property
    def least_variance(self) -> float:
        """A dispersion under which the misfit is rounding error."""
        if self.loss.known_dispersion:
            return 1.0
        eta, weights = self.loss.starts(self.y[:START_ROWS], self.weights[:START_ROWS])[0]
        sizes = weights * (eta - np.median(eta)) ** 2
        return float(max(1e-11 * np.median(sizes), 1e-16 * sizes.mean(), 1e-100))

    def scaled(self) -> "Problem":
        """Return the problem with its loss at the noise level of one piece."""
        if not isinstance(self.loss, Huber):
            return self
        eta = self.eta(self.pooled, np.zeros(len(self.y), np.int32))
        return replace(self, loss=self.loss.scaled(self.y, eta, self.weights))

    def working(self, coefficients: Array, labels: Array) -> Iterator[tuple[Array, Array]]:
        """Yield `[X y]` and weights on which least squares mimics the model near an estimate.

        With absorbed effects there are two kinds. Deviations from the units' means are right for
        cuts between units, and the terms as they are for cuts in time.
        """
        x, eta = self.x[:, : self.own], self.eta(coefficients, labels)
        residuals, weights = self.loss.linearised(self.y, eta, self.weights)
        if isinstance(self.loss, Deviance):
            # A piece of zeros has no weight, and would go to any neighbour for free.
            pooled = self.eta(self.pooled, 0 * labels)
            usual = self.loss.linearised(self.y, pooled, self.weights)[1]
            least = np.minimum(LIGHTEST[0] * usual, LIGHTEST[1] * self.weights)
            residuals, weights = (
                residuals * weights / np.maximum(weights, least),
                np.maximum(weights, least),
            )
        if self.absorber:
            within = replace(self, x=self._within, absorber=None)
            level = within.solve(labels, len(coefficients), eta, weights)[0]
            yield np.column_stack([within.x, residuals + by_row(within.x, level, labels)]), weights
        own = by_row(x, coefficients[:, : self.own], labels)
        yield np.column_stack([x, residuals + own]), weights

    @cached_property
    def _within(self) -> Array:
        """The varying terms less the effects; as they are, where that would leave nothing."""
        assert self.absorber is not None
        x = self.x[:, : self.own]
        within = self.absorber.demean(x)
        for left, column in zip(within.T, x.T, strict=True):
            if np.abs(left).max() <= 1e-6 * np.abs(column).max():
                left[:] = column
        return within

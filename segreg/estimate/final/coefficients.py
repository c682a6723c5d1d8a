"""The coefficients to report. They are fitted in the orthonormal basis of a QR, to keep digits."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from segreg.estimate.effects.aliasing import Aliasing
from segreg.estimate.errors.base import Errors
from segreg.estimate.field.sites import Sites
from segreg.estimate.fits import Fits, by_row, fit_pieces, orthonormal_rows
from segreg.estimate.irls import fit_rows, start_at
from segreg.estimate.knots.fit import Bends
from segreg.estimate.losses.base import Loss
from segreg.estimate.losses.working import Working
from segreg.estimate.problem import Problem, least_variance
from segreg.estimate.sums import Sums, sum_pieces
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.ranks import rows_by_piece
from segreg.linalg.gram import GramFit, PieceRows
from segreg.runtime.jit import Array

ONE_PIECE_TOLERANCE = 1e-3  # In deviance. That fit is only compared with.


class Coefficients(NamedTuple):
    """Where a fit ended."""

    values: Array
    """Pieces by terms, for the shifted columns."""
    eta: Array
    """The linear predictor of the shifted response."""
    rank: int
    moving: Array | bool = False
    """By row: the fit had not come to rest there."""
    converged: bool = True
    normal: GramFit | None = None


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that estimate the coefficients, with their loss and errors."""

    design: Design
    encoder: Encoder
    loss: Loss
    errors: Errors
    pools_noise: bool

    def working(self, sites: Sites) -> "Rows":
        """Return the Gaussian rows that stand for a family's under its correlated errors."""
        table = np.column_stack([self.design.table[:, :-1], sites.response])
        design = replace(self.design, table=table, weights=self.errors.weights, offset=None)
        return replace(self, design=design, loss=Working.of(self.loss, sites.y, sites.trials))

    def fit_boxes(
        self,
        labels: Array,
        plain: Fits,
        start: Array | None = None,
        tolerance: float | None = None,
    ) -> Coefficients:
        """Fit some pieces, given least squares in them. `start` is a linear predictor."""
        loss, errors, pieces = self.loss, self.errors, len(plain.rss)
        x, y = self.design.table[:, :-1] - plain.shift[:-1], self.response(plain)
        values, left = np.zeros(plain.coefficients.shape), y
        if loss.is_quadratic:  # Only the correction to least squares has to be found.
            values, eta = plain.coefficients, by_row(x, plain.coefficients, labels)
            if errors.are_independent:
                return Coefficients(values, eta, plain.n_coefficients)
            left = y - eta - errors.effects_in(y - eta)
        rows = in_basis(x, left, labels, plain)
        floor = least_variance(loss, left, errors.weights)
        problem = Problem(rows.x, rows.own, left, loss.offset_of(self.design), loss, errors, floor)
        starts = []
        if start is not None:
            starts.append(start_at(problem, labels, pieces, start, errors.weights))
        are_apart = problem.separable and not self.pools_noise
        scales = rows_by_piece(labels, pieces) if are_apart else [np.arange(len(y))]
        # One piece is compared with the fit at the fit's own shape.
        rescaled = None if loss.shape and tolerance else scales
        found = fit_rows(
            problem, labels, pieces, starts, tolerance or loss.final_tolerance, rescaled
        )
        own = found.coefficients[:, np.argsort(_varying_first(plain))]
        values = values + np.einsum("kij,kj->ki", plain.inverse, own)
        if loss.is_quadratic:
            return Coefficients(
                values, y - left + found.eta, found.normal.rank, normal=found.normal
            )
        assert found.moving is not None
        # Rows that run off to a limit lose their weight, until their direction looks aliased.
        rank = plain.n_coefficients
        if errors.rank:
            rank = GramFit(errors.gram(rows)).rank
        moving = found.moving | (found.normal.rank < rank)
        return Coefficients(values, found.eta, rank, moving, found.converged, found.normal)

    def response(self, fits: Fits) -> Array:
        """Return y, shifted as in some fits."""
        return self.design.table[:, -1] - fits.shift[-1]

    def fit_one_piece(self, sums: Sums, start: Array | None) -> Coefficients:
        """Fit all rows as one piece."""
        plain = fit_pieces(sums.pooled, self.encoder.intercept)
        found = self.fit_boxes(
            np.zeros(len(self.design), np.int32), plain, start, ONE_PIECE_TOLERANCE
        )
        if not self.errors.rank:
            return found
        assert found.normal is not None
        aliasing = Aliasing.of(plain, found.normal, sums.pooled, self.encoder.intercept)
        return found._replace(values=aliasing.coefficients(found.values))

    def fit_hinges(
        self, bends: Bends, labels: Array, shift: Array, start: Array | None
    ) -> Coefficients:
        """Fit lines that meet, and return each piece's intercept and slope."""
        design, (column, knots, flat) = self.design, bends
        # A hinge acts on the pieces above its knot; on those below, if the last is to be flat.
        acts = np.tri(len(knots) + 1, len(knots), -1, dtype=bool) != (flat == "last")
        hinges = (design.table[:, column, None] - knots) * acts[labels]
        table = np.column_stack([design.table[:, :-1], hinges, design.table[:, -1]])
        if flat:
            table[:, column] = shift[column]
        wide, one = replace(design, table=table), np.zeros_like(labels)
        sums = sum_pieces(wide, one, 1, np.r_[shift[:-1], np.zeros(len(knots)), shift[-1]])
        found = replace(self, design=wide).fit_boxes(one, fit_pieces(sums, True), start)
        line, changes = np.split(found.values[0], [len(shift) - 1])
        values = np.tile(line, (len(acts), 1))
        values[:, column] += acts @ changes
        values[:, 0] -= acts @ (changes * (knots - shift[column]))
        return found._replace(values=values)


def in_basis(x: Array, y: Array, labels: Array, fits: Fits) -> PieceRows:
    """Take shifted terms to the orthonormal basis of some fits, with the shared ones last."""
    rows = orthonormal_rows(x, fits, labels)
    if fits.shared:
        rows = np.ascontiguousarray(rows[:, _varying_first(fits)])
    return PieceRows(rows, int(fits.varying.sum()), y, labels, len(fits.rss))


def _varying_first(fits: Fits) -> Array:
    return np.argsort(~fits.varying, kind="stable")

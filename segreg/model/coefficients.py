"""The coefficients to report. They are fitted in the orthonormal basis of a QR, to keep digits."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from segreg.core.gram import GramFit, PieceRows, joint_design
from segreg.core.jit import Array
from segreg.core.qr import shrink_variance
from segreg.core.ranks import rows_by_piece
from segreg.core.workers import Workers
from segreg.covariance.errors import Errors, Independent
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.model.bends import Bends, restricted
from segreg.model.estimates import (
    ABSOLUTE,
    Aliasing,
    Estimates,
    by_row,
    fit_pieces,
    orthonormal_rows,
)
from segreg.model.irls import fit_rows, start_at
from segreg.model.losses import Loss, Working, WorkingResponse
from segreg.model.problem import Problem, least_variance
from segreg.model.pseudo_data import PseudoData
from segreg.model.sums import Sums, sum_pieces

LEAST_CURVATURE = 1e-7


@dataclass(frozen=True, eq=False)
class WorkingFit:
    """A fit as weighted least squares: rows with their working weights and residuals."""

    design: Design
    labels: Array
    fits: Estimates
    """The estimates, whose `inverse` makes the design orthonormal under the working weights."""
    errors: Errors
    known_residuals: Array | None = None
    """The working residuals. Plain least squares leaves them until they are asked for."""
    curvatures: Array | None = None
    """The observed information over the expected, where they differ."""
    basis: Array | None = None
    """If the pieces are one regression: what makes their joint design orthonormal under Q."""
    root: Array | None = None
    """What takes coefficients in the `basis` to the distinct ones of `fits`."""

    @classmethod
    def of_least_squares(cls, design: Design, labels: Array, fits: Estimates) -> "WorkingFit":
        """Take one OLS in each piece."""
        weights = np.ones(len(design)) if design.weights is None else design.weights
        return cls(design, labels, fits, Independent(weights))

    def as_one_regression(self) -> "WorkingFit":
        """Return independent rows with the basis of all pieces together."""
        root = self.fits.assembled(self.fits.inverse)
        return replace(self, basis=np.eye(len(root)), root=root)

    def take(self, rows: Array) -> "WorkingFit":
        """Return some independent rows, in the basis of all."""
        curvatures = None if self.curvatures is None else self.curvatures[rows]
        own = self.labels[rows], self.fits, self.errors.take(rows), self.residuals[rows], curvatures
        return WorkingFit(self.design.numbers_only().take(rows), *own, self.basis, self.root)

    @cached_property
    def residuals(self) -> Array:
        """The working residuals."""
        if self.known_residuals is not None:
            return self.known_residuals
        table = self.design.table - self.fits.shift
        return table[:, -1] - by_row(table[:, :-1], self.fits.coefficients, self.labels)

    def own_rows(self) -> Array:
        """Return each row in its piece's orthonormal basis, without its weight."""
        x = self.design.table[:, :-1] - self.fits.shift[:-1]
        return orthonormal_rows(x, self.fits, self.labels)

    def joint_rows(self, errors: Errors) -> Iterator[tuple[slice, Array]]:
        """Yield runs of rows of the orthonormal design of all pieces, whitened by some errors."""
        assert self.basis is not None
        design = joint_design(self.own_rows(), self.labels, self.fits.coef_index)
        return errors.whitened_blocks(design, self.basis)

    def influential_rows(self) -> Iterator[tuple[slice, Array]]:
        """Yield the rows by which each whitened residual moves the coefficients."""
        if self.curvatures is None or not self.errors.rank:
            yield from self.joint_rows(self.errors)
            return
        # The effects follow a residual by the observed information, not by the expected.
        curvatures = self.curvatures.clip(LEAST_CURVATURE)
        for part, rows in self.joint_rows(self.errors.reweighted(self.errors.weights * curvatures)):
            yield part, rows / np.sqrt(curvatures[part, None])

    def leverage(self) -> Array:
        """Return the diagonal of the whitened hat matrix."""
        if self.errors.are_independent and not self.fits.restrictions:
            rows = self.own_rows()
            return self.errors.weights * np.einsum("ij,ij->i", rows, rows)
        leverage = np.empty(len(self.labels))
        for part, rows in self.joint_rows(self.errors):
            leverage[part] = np.einsum("ij,ij->i", rows, rows)
        return np.minimum(leverage + self.errors.effects_leverage(), 1.0)


ONE_PIECE_TOLERANCE = 1e-3  # In deviance. That fit is only compared with.


class Coefficients(NamedTuple):
    """The coefficients at which IRLS ended."""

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
class EstimationRows:
    """The rows that estimate the coefficients, with their loss and errors."""

    design: Design
    encoder: Encoder
    loss: Loss
    errors: Errors
    pools_noise: bool

    def working(self, pseudo_data: PseudoData) -> "EstimationRows":
        """Return the pseudo-data that stand for a family's rows under correlated errors."""
        table = np.column_stack([self.design.table[:, :-1], pseudo_data.response])
        design = replace(self.design, table=table, weights=self.errors.weights, offset=None)
        return replace(
            self, design=design, loss=Working.of(self.loss, pseudo_data.y, pseudo_data.trials)
        )

    def fit_boxes(
        self,
        labels: Array,
        plain: Estimates,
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

    def response(self, fits: Estimates) -> Array:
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

    def fit_bends(
        self, bends: Bends, labels: Array, shift: Array, start: Array | None
    ) -> Coefficients:
        """Fit lines that meet, and return each piece's intercept and slope."""
        design, column, has_level = self.design, bends.column, bends.shape.origin is None
        ramps = bends.ramps(design.table[:, column], shift[column])
        table = np.column_stack([design.table[:, :-1], ramps, design.table[:, -1]])
        table[:, 0], table[:, column] = has_level, shift[column]
        wide, one = replace(design, table=table), np.zeros_like(labels)
        sums = sum_pieces(wide, one, 1, np.r_[shift[:-1], np.zeros(ramps.shape[1]), shift[-1]])
        found = replace(self, design=wide).fit_boxes(one, fit_pieces(sums, has_level), start)
        line, slopes = np.split(found.values[0], [len(shift) - 1])
        values = np.tile(line, (len(bends.knots) + 1, 1))
        values[bends.shape.sloping(len(values)), column] = slopes
        # Each line is drawn back from one end of its piece to where the shifted term is 0.
        ends = np.r_[bends.knots, bends.knots[-1:]] if len(bends.knots) else shift[[column]]
        rise = bends.ramps(ends, shift[column]) @ slopes
        values[:, 0] += rise - values[:, column] * (ends - shift[column])
        return found._replace(values=values)


def in_basis(x: Array, y: Array, labels: Array, fits: Estimates) -> PieceRows:
    """Take shifted terms to the orthonormal basis of some fits, with the shared ones last."""
    rows = orthonormal_rows(x, fits, labels)
    if fits.shared:
        rows = np.ascontiguousarray(rows[:, _varying_first(fits)])
    return PieceRows(rows, int(fits.varying.sum()), y, labels, len(fits.rss))


def _varying_first(fits: Estimates) -> Array:
    return np.argsort(~fits.varying, kind="stable")


FEWEST_DEGREES = 2.0  # Satterthwaite's approximation means little below this.


def working_sums(
    rows: EstimationRows,
    labels: Array,
    sums: Sums,
    found: Coefficients,
    working_response: WorkingResponse,
    workers: Workers,
) -> Sums:
    """Return the sums of the rows on which least squares has the model's estimate."""
    if rows.loss.is_quadratic:
        return sums
    design, table = rows.design, rows.design.table.copy()
    table[:, -1] = (
        found.eta - rows.loss.offset_of(design) + working_response.residuals + sums.shift[-1]
    )
    weights = (
        design.weights
        if working_response.weights is rows.errors.weights
        else working_response.weights
    )
    working = replace(design, table=table, weights=weights)
    return sum_pieces(working, labels, len(sums.nobs), sums.shift, workers)


class JointRegression:
    """The working rows of all pieces, as one regression under the errors.

    If the coefficients are restricted, they are `free` to change only in some directions.
    """

    def __init__(
        self,
        rows: EstimationRows,
        labels: Array,
        sums: Sums,
        fits: Estimates,
        working_response: WorkingResponse,
        free: Array | None,
    ) -> None:
        self.errors = rows.errors.reweighted(working_response.weights)
        self.fits, self._sums, self._working_response, self._free = (
            fits,
            sums,
            working_response,
            free,
        )
        self.excess = 1.0
        """The estimates' variance, over that of least squares at the same noise level."""
        self._basis: Array | None = None
        if free is not None or not self.errors.are_independent:
            x = rows.design.table[:, :-1] - fits.shift[:-1]
            self._pieces = in_basis(x, working_response.residuals, labels, fits)
            self._normal, self._basis = self._solved(self.errors)
            if free is None:
                self._aliasing = Aliasing.of(fits, self._normal, sums, rows.encoder.intercept)
                self.fits = self._aliasing.applied(sums)
            else:
                null = free @ np.linalg.qr(self._normal.null_space())[0]
                self._aliasing = Aliasing.along(null, fits, sums, intercept=True)
                self.fits = self._aliasing.applied(sums)
                fixed = self.fits.n_coefficients - self._normal.rank
                self.fits = replace(self.fits, restrictions=fixed)
        fits = replace(fits, restrictions=self.fits.restrictions)
        self._rows = WorkingFit(
            rows.design,
            labels,
            fits,
            self.errors,
            working_response.residuals,
            working_response.curvatures,
        )

    def _solved(self, errors: Errors) -> tuple[GramFit, Array]:
        """Return the normal equations, and what makes the joint design orthonormal."""
        gram = errors.gram(self._pieces)
        if self._free is None:
            normal = GramFit(gram)
            return normal, normal.root()
        normal = restricted(gram, self._free)
        return normal, self._free @ normal.root()

    @property
    def null(self) -> Array:
        """By distinct coefficient: changes that absorbed effects can make up for, one a column."""
        return self._aliasing.null

    def _root(self, basis: Array) -> Array:
        inverse = self.fits.assembled(self.fits.inverse)
        root = inverse @ basis
        if self._free is not None:  # A coefficient that is fixed keeps no rounding error.
            leeway = np.abs(inverse @ self._free).max(axis=1, initial=0)
            root[leeway <= 1e-12 * np.abs(inverse).max(axis=1)] = 0.0
        return self._aliasing.root(root)

    def with_errors(self, groups: Array, pools_noise: bool) -> tuple[Estimates, WorkingFit]:
        """Return the estimates with their covariance. `groups` numbers each row's noise level."""
        fits, errors, nobs = self.fits, self.errors, self._sums.nobs
        squares = errors.whiten(self._working_response.residuals) ** 2
        rss = np.bincount(self._rows.labels, squares, len(nobs))
        fits, degrees = replace(fits, rss=rss), nobs - fits.rank
        if pools_noise:
            rss = rss.sum(keepdims=True)
            degrees = nobs.sum(keepdims=True) - fits.n_coefficients - errors.rank
            fits = replace(fits, df_resid=nobs * degrees / nobs.sum())
        noise = self._working_response.loss.noise_levels(
            self._working_response, groups, rss, degrees
        )
        fits = fits.with_variance(noise.variance, noise.degrees)
        fits = replace(fits, scale=np.broadcast_to(noise.scale, len(nobs)).copy())
        self.excess = float(np.nan_to_num(noise.variance[0] / (noise.scale[0] or 1.0), nan=1.0))
        if self._basis is None:
            return fits, self._rows.as_one_regression() if pools_noise else self._rows
        variance = noise.variance
        if errors.has_known_scale:
            variance = np.ones(1)
        elif not pools_noise:  # As in the plain fit, a piece's errors go by its own noise level.
            common = max(rss.sum() / max(degrees.sum(), 1), 1e-300)
            variance = shrink_variance(rss, degrees, common).repeat(len(fits.varying))
        root = self._root(self._basis)
        scaled = root * np.sqrt(np.nan_to_num(variance))[:, None]
        return fits.with_joint(scaled @ scaled.T), replace(self._rows, basis=self._basis, root=root)

    def satterthwaite(self, fits: Estimates, others: Iterable[Errors]) -> Array:
        """Return Satterthwaite's degrees of freedom, 2 / Var(log se^2), by piece and term.

        `others` are the errors one standard error from the estimate. A level's error rests on the
        range, which few independent stretches of the data may show.
        """
        assert self._basis is not None
        own = self._standard_errors(self._normal, self._basis)
        variance = np.broadcast_to(2 / fits.df_test[:, None], own.shape).copy()
        for errors in others:
            with np.errstate(divide="ignore", invalid="ignore"):
                change = 2 * np.log(self._standard_errors(*self._solved(errors)) / own)
            variance += np.nan_to_num(change, posinf=0, neginf=0) ** 2
        return np.maximum(2 / variance, np.minimum(FEWEST_DEGREES, fits.df_test[:, None]))

    def _standard_errors(self, normal: GramFit, basis: Array) -> Array:
        """Return the standard errors, but for a constant factor."""
        root = self.fits.unshifted_root(self._root(basis)[self.fits.coef_index])
        noise = 1.0 if self.errors.has_known_scale else np.sqrt(normal.rss)
        return noise * np.linalg.norm(root, axis=2) * self.fits.estimable


def with_every_slope(fits: Estimates, bends: Bends) -> Estimates:
    """Give a line over one distinct value the slope that its neighbours imply, but no error."""
    column = bends.column
    is_thin = ~fits.estimable[:, column] & (fits.baseline[:, column] == ABSOLUTE)
    estimable, cov_root = fits.estimable.copy(), fits.cov_root.copy()
    estimable[is_thin, column] = True
    sloping = bends.shape.sloping(len(is_thin))  # A flat piece needs no slope.
    fits = replace(fits, restrictions=fits.restrictions + int((is_thin & ~sloping).sum()))
    thin = np.flatnonzero(is_thin & sloping)
    cov_root[thin[:, None], [0, column]] = np.nan
    note = "its rows have one value of the coordinate, so it is a jump"
    notes = fits.notes | dict.fromkeys(thin.tolist(), note)
    return replace(fits, estimable=estimable, cov_root=cov_root, notes=notes)

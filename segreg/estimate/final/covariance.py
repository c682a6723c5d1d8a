"""The coefficients' covariance, when the errors are as the model says."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from segreg.estimate.effects.aliasing import Aliasing
from segreg.estimate.errors.base import Errors
from segreg.estimate.final.coefficients import Coefficients, Rows, in_basis
from segreg.estimate.final.linearised import Linearised
from segreg.estimate.final.restrictions import restricted
from segreg.estimate.fits import ABSOLUTE, Fits
from segreg.estimate.losses.base import Mimic
from segreg.estimate.sums import Sums, sum_pieces
from segreg.linalg.gram import GramFit
from segreg.linalg.variance import shrink_variance
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers

FEWEST_DEGREES = 2.0  # Satterthwaite's approximation means little below this.


def working_sums(
    rows: Rows, labels: Array, sums: Sums, found: Coefficients, mimic: Mimic, workers: Workers
) -> Sums:
    """Return the sums of the rows on which least squares has the model's estimate."""
    if rows.loss.is_quadratic:
        return sums
    design, table = rows.design, rows.design.table.copy()
    table[:, -1] = found.eta - rows.loss.offset_of(design) + mimic.residuals + sums.shift[-1]
    weights = design.weights if mimic.weights is rows.errors.weights else mimic.weights
    working = replace(design, table=table, weights=weights)
    return sum_pieces(working, labels, len(sums.nobs), sums.shift, workers)


class Regression:
    """The working rows of all pieces, as one regression under the errors.

    If the coefficients are restricted, they are `free` to change only in some directions.
    """

    def __init__(
        self, rows: Rows, labels: Array, sums: Sums, fits: Fits, mimic: Mimic, free: Array | None
    ) -> None:
        self.errors = rows.errors.reweighted(mimic.weights)
        self.fits, self._sums, self._mimic, self._free = fits, sums, mimic, free
        self.excess = 1.0
        """The estimates' variance, over that of least squares at the same noise level."""
        self._basis: Array | None = None
        if free is not None or not self.errors.are_independent:
            x = rows.design.table[:, :-1] - fits.shift[:-1]
            self._pieces = in_basis(x, mimic.residuals, labels, fits)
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
        self._rows = Linearised(
            rows.design, labels, fits, self.errors, mimic.residuals, mimic.curvatures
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
        inverse = self.fits.in_slots(self.fits.inverse)
        root = inverse @ basis
        if self._free is not None:  # A coefficient that is fixed keeps no rounding error.
            leeway = np.abs(inverse @ self._free).max(axis=1, initial=0)
            root[leeway <= 1e-12 * np.abs(inverse).max(axis=1)] = 0.0
        return self._aliasing.root(root)

    def with_errors(self, groups: Array, pools_noise: bool) -> tuple[Fits, Linearised]:
        """Return the fits with their covariance. `groups` numbers each row's noise level."""
        fits, errors, nobs = self.fits, self.errors, self._sums.nobs
        squares = errors.whiten(self._mimic.residuals) ** 2
        rss = np.bincount(self._rows.labels, squares, len(nobs))
        fits, degrees = replace(fits, rss=rss), nobs - fits.rank
        if pools_noise:
            rss = rss.sum(keepdims=True)
            degrees = nobs.sum(keepdims=True) - fits.n_coefficients - errors.rank
            fits = replace(fits, df_resid=nobs * degrees / nobs.sum())
        noise = self._mimic.loss.noise_levels(self._mimic, groups, rss, degrees)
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

    def satterthwaite(self, fits: Fits, others: Iterable[Errors]) -> Array:
        """Return degrees of freedom by piece and term, given errors one standard error away.

        A level's error rests on the range, which few independent stretches of the data may show.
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
        """Return them but for a constant factor."""
        root = self.fits.unshifted_root(self._root(basis)[self.fits.slots])
        noise = 1.0 if self.errors.has_known_scale else np.sqrt(normal.rss)
        return noise * np.linalg.norm(root, axis=2) * self.fits.estimable


def with_every_slope(fits: Fits, column: int, flat_piece: int | None) -> Fits:
    """Give a line over one distinct value the slope that its neighbours imply, but no error."""
    thin = np.flatnonzero(~fits.estimable[:, column] & (fits.baseline[:, column] == ABSOLUTE))
    estimable, spread = fits.estimable.copy(), fits.spread.copy()
    estimable[thin, column] = True
    if flat_piece is not None and flat_piece % len(spread) in thin:  # That one needs no slope.
        thin = thin[thin != flat_piece % len(spread)]
        fits = replace(fits, restrictions=fits.restrictions + 1)
    spread[thin[:, None], [0, column]] = np.nan
    note = "its rows have one value of the coordinate, so it is a jump"
    notes = fits.notes | dict.fromkeys(thin.tolist(), note)
    return replace(fits, estimable=estimable, spread=spread, notes=notes)

"""The estimates of all pieces: coefficients, their covariance, contrasts and aliasing."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from segreg.core import qr
from segreg.core.gram import GramFit, coefficient_index
from segreg.core.jit import Array, as_argument, kernel, unsigned
from segreg.core.ranks import rows_by_piece
from segreg.core.sparse import from_rows, to_dense
from segreg.core.workers import blocks
from segreg.errors import SegregError
from segreg.model.sums import Sums

NO_DEGREES = "no residual degrees of freedom"
NORMAL = 1e12
"""As degrees of freedom: the test is a z test."""
ABSOLUTE, TANGLED = -1, -2
"""As a `baseline`: the coefficient is no difference, or it is one from several others."""


ESTIMABLE = 1e-6  # Relative to a term's size: a smaller product with a null vector is rounding.
BLOCK_NUMBERS = 2_000_000


class NullVector(NamedTuple):
    """A random vector v in the design's null space: L b is estimable exactly where L v = 0."""

    values: Array
    """By distinct coefficient, for the shifted columns."""
    rounding: Array
    """How far each of the `values` may be off."""

    def changes(self, loadings: sparse.csr_array) -> Array:
        """Mark the rows of some loadings on the distinct coefficients that are not estimable."""
        return np.abs(loadings @ self.values) > abs(loadings) @ self.rounding


@dataclass(frozen=True, eq=False)
class Estimates:
    """The coefficients and their covariance, in arrays by regime; as a rule each piece is one.

    Coefficients are for the shifted columns, and are 0 where not `estimable`.
    """

    shift: Array
    estimable: Array
    coefficients: Array
    rss: Array
    df_resid: Array
    inverse: Array
    """The inverse of R, so that (X'WX)^-1 is `inverse @ inverse.T`.

    It makes the design orthonormal; the columns of shared terms, over all pieces together.
    """
    cov_root: Array
    """A root of the coefficients' covariance; NaN where it cannot be estimated."""
    df_test: Array
    """Degrees of freedom for t tests."""
    notes: dict[int, str] = field(default_factory=dict)
    """Why a piece has no standard errors."""
    shared: tuple[int, ...] = ()
    """The terms whose coefficient is one and the same in all pieces."""
    joint: Array | None = None
    """The covariance of the distinct coefficients; None if `cov_root` implies it."""
    df_term: Array | None = None
    """Degrees of freedom by piece and term, where they are fewer than `df_test`."""
    scale: Array | None = None
    """The noise variance or dispersion, where it is not the piece's own RSS over its degrees."""
    against: Array | None = None
    """The `baseline`, if absorbed effects take up any coefficient."""
    restrictions: int = 0
    """How many of the estimable coefficients follow from the others."""
    bias: Array | None = None
    """By piece and term: what allowing for the search has added to the variance of `params`."""
    null: "NullVector | None" = None
    """What the data cannot tell apart. `Model.estimates` has it; without it, all is estimable."""

    @property
    def baseline(self) -> Array:
        """By piece and term: the piece that the coefficient is a difference from, or a code."""
        return np.full(self.estimable.shape, ABSOLUTE) if self.against is None else self.against

    @property
    def varying(self) -> Array:
        """By term: it is not shared."""
        return np.isin(np.arange(len(self.shift) - 1), self.shared, invert=True)

    @property
    def coef_index(self) -> Array:
        """By piece and term, the index among the distinct coefficients. Shared terms have one."""
        return coefficient_index(len(self.rss), self.varying)

    def with_joint(self, joint: Array) -> "Estimates":
        """Return the fits with a covariance of all coefficients together."""
        coef_index = self.coef_index
        cov_root = qr.covariance_root(joint[coef_index[:, :, None], coef_index[:, None]])
        return replace(self, cov_root=cov_root, joint=joint)

    def with_variance(self, variance: Array | float, degrees: Array | float) -> "Estimates":
        """Return the fits with the classical covariance at a given noise level."""
        scale, df_test = (np.zeros(len(self.rss)) + value for value in (variance, degrees))
        df_test[df_test <= 0] = np.nan
        notes = dict.fromkeys(np.flatnonzero(np.isnan(df_test)).tolist(), NO_DEGREES)
        cov_root = self.inverse * np.sqrt(scale)[:, None, None]
        return replace(self, cov_root=cov_root, df_test=df_test, notes=notes, scale=scale)

    def with_pooled_noise(self, nobs: Array) -> "Estimates":
        """Return least squares in each piece as one regression, with one noise level."""
        degrees = nobs.sum() - self.n_coefficients
        variance = self.rss.sum() / degrees if degrees > 0 else np.nan
        return replace(self, df_resid=nobs * degrees / nobs.sum()).with_variance(variance, degrees)

    def distinct(self, values: Array) -> Array:
        """Take values by piece and term to the distinct coefficients."""
        result = np.zeros(self.coef_index.max() + 1)
        result[self.coef_index] = values
        return result

    def assembled(self, roots: Array) -> Array:
        """Put matrices such as `inverse` together into one for the distinct coefficients."""
        coef_index = self.coef_index
        whole = np.zeros((coef_index.max() + 1,) * 2)
        whole[coef_index[:, :, None], coef_index[:, None]] = roots
        return whole

    @property
    def n_coefficients(self) -> int:
        """The free coefficients, each shared one counted once."""
        repeats = self.estimable[:, list(self.shared)].sum(axis=0) - 1
        return int(self.estimable.sum() - repeats.clip(0).sum()) - self.restrictions

    @property
    def distinct_covariance(self) -> Array:
        """The covariance of the distinct coefficients."""
        if self.joint is not None:
            return self.joint
        root = self.assembled(np.nan_to_num(self.cov_root))
        return root @ root.T

    @property
    def shifted_covariance(self) -> Array:
        """The covariance of `coefficients`, as (piece, term, piece, term)."""
        return self.distinct_covariance[self.coef_index][:, :, self.coef_index]

    def loadings(self, pieces: Array, values: Array) -> sparse.csr_array:
        """Return a matrix L for `contrast`, whose row i weights one piece's terms by `values[i]`.

        A single vector of `values` serves all rows. Such matrices can be added and subtracted.
        """
        k, p = self.estimable.shape
        columns = np.asarray(pieces)[:, None] * p + np.arange(p)
        matrix = from_rows(np.broadcast_to(values, columns.shape).astype(float), columns, k * p)
        matrix.eliminate_zeros()
        return matrix

    def contrast(self, matrix: Any) -> "Contrast":
        """Estimate L b, where b is `params` piece after piece, in the user's own units."""
        (k, p), matrix = self.estimable.shape, sparse.csr_array(matrix)
        unshift = sparse.kron(sparse.eye_array(k), sparse.csr_array(self.unshifted_root(np.eye(p))))
        to_distinct = from_rows(
            np.ones((k * p, 1)), self.coef_index.reshape(-1, 1), self.coef_index.max() + 1
        )
        loadings = sparse.csr_array(matrix @ unshift @ to_distinct)
        return Contrast(self, loadings, self.shift[-1] * matrix[:, ::p].sum(axis=1))

    def variance_of(self, loadings: Any) -> Array:
        """Return the diagonal of L V L' for loadings L on the distinct, shifted coefficients."""
        if self.joint is None:  # Thousands of pieces can afford only a block for each.
            products = sparse.csr_array(loadings) @ self._sparse_root
            return products.multiply(products).sum(axis=1)
        variance = np.empty(loadings.shape[0])
        for rows in blocks(len(variance), BLOCK_NUMBERS // len(self.joint) + 1):
            own = loadings[rows]
            variance[rows] = np.einsum("ij,ij->i", own @ self.joint, to_dense(own))
        return variance.clip(0)

    @cached_property
    def _sparse_root(self) -> sparse.csr_array:
        """The pieces' roots as one root of the distinct coefficients' covariance."""
        root, coef_index = np.nan_to_num(self.cov_root), self.coef_index
        root[1:, ~self.varying] = 0.0  # Each piece repeats the shared terms' rows.
        rows, columns = np.broadcast_arrays(coef_index[:, :, None], coef_index[:, None])
        return sparse.csr_array((root.ravel(), (rows.ravel(), columns.ravel())))

    def covariance(self) -> Array:
        """Return the covariance of `params`, as (piece, term, piece, term)."""
        joint = self.shifted_covariance
        unshift = self.unshifted_root(np.eye(joint.shape[1]))
        return np.einsum("ai,kilj,bj->kalb", unshift, joint, unshift, optimize=True)

    @property
    def rank(self) -> Array:
        """The number of estimable terms."""
        return np.asarray(self.estimable.sum(axis=1))

    @property
    def variance(self) -> Array:
        """Each piece's noise variance."""
        if self.scale is not None:
            return self.scale
        return self.rss / np.where(self.df_resid > 0, self.df_resid, np.nan)

    @property
    def params(self) -> Array:
        """The coefficients of the design as the user wrote it, NaN if aliased."""
        return np.where(self.estimable, self.unshifted(self.coefficients), np.nan)

    @property
    def bse(self) -> Array:
        """The standard errors of `params`."""
        return np.where(
            self.estimable, np.linalg.norm(self.unshifted_root(self.cov_root), axis=2), np.nan
        )

    @property
    def tvalues(self) -> Array:
        """`params` over `bse`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(self.params / self.bse)

    @property
    def degrees(self) -> Array:
        """The degrees of freedom for each coefficient's t test."""
        return self.df_test[:, None] if self.df_term is None else self.df_term

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values."""
        return two_sided(self.degrees, self.tvalues)

    def interval(self, alpha: float) -> tuple[Array, Array]:
        """Return confidence limits for `params`."""
        half = critical_t(self.degrees, alpha) * self.bse
        return self.params - half, self.params + half

    def unshifted(self, coefficients: Array) -> Array:
        """Move the shift into the intercept."""
        result = coefficients.copy()
        result[..., 0] += self.shift[-1] - coefficients @ self.shift[:-1]
        return result

    def unshifted_root(self, root: Array) -> Array:
        """Move the shift into the intercept, in the root of a covariance matrix."""
        result = root.copy()
        result[..., 0, :] -= self.shift[:-1] @ root
        return result


@dataclass(frozen=True, eq=False)
class Contrast:
    """Linear combinations L b of a fit's coefficients. What cannot be estimated is NaN."""

    fits: Estimates
    loadings: sparse.csr_array
    """L, for the distinct coefficients of the shifted columns."""
    constant: Array
    """What shifting the response has taken from L b."""

    @cached_property
    def is_estimable(self) -> Array:
        """By row of L: all equally good fits give it the same value."""
        null = self.fits.null
        return np.ones(len(self.constant), bool) if null is None else ~null.changes(self.loadings)

    @property
    def estimate(self) -> Array:
        """L b, or NaN where it is not estimable."""
        values = self.loadings @ self.fits.distinct(self.fits.coefficients) + self.constant
        return np.where(self.is_estimable, values, np.nan)

    @cached_property
    def variance(self) -> Array:
        """The diagonal of L V L'; NaN where a coefficient that it needs has no standard error."""
        lacking = self.fits.distinct(np.isnan(self.fits.cov_root.sum(axis=2)))
        is_known = self.is_estimable & (abs(self.loadings) @ lacking == 0)
        return np.where(is_known, self.fits.variance_of(self.loadings), np.nan)

    @property
    def std_error(self) -> Array:
        """The root of the `variance`."""
        return np.sqrt(self.variance)

    def wald(self) -> tuple[float, int]:
        """Return Wald's (L b)' (L V L')^- (L b) for differences L b, and the rank of L V L'."""
        fits, covariance = self.fits, self.fits.distinct_covariance
        errors = np.sqrt(covariance.diagonal().clip(0))
        unscaled = fits.distinct(np.abs(fits.inverse).max(axis=2)).clip(1e-150)
        errors = np.where(errors > 0, errors, unscaled)
        # The same hypothesis in orthonormal form keeps digits that an intercept at 0 would lose.
        rows = np.linalg.qr((self.loadings.toarray() * errors).T)[0].T / errors
        values, vectors = np.linalg.eigh(rows @ covariance @ rows.T)
        real = values > 1e-11 * values.max(initial=0)
        scores = vectors[:, real].T @ rows @ fits.distinct(fits.coefficients)
        return float(np.sum(scores**2 / values[real])), int(real.sum())


def check_share(value: float, name: str) -> float:
    """Return a probability strictly between 0 and 1."""
    if not isinstance(value, float | np.floating) or not 0 < value < 1:
        raise SegregError(f"{name} must lie between 0 and 1, such as 0.05, not {value!r}.")
    return float(value)


def critical_t(degrees: Array, alpha: float) -> Array:
    """Return the t quantiles for a two-sided interval."""
    tail = check_share(alpha, "alpha") / 2
    return -np.where(degrees == NORMAL, ndtri(tail), stdtrit(degrees, tail))


def two_sided(degrees: Array, statistic: Array) -> Array:
    """Return p-values from the lower tail, which keeps its digits."""
    below = -np.abs(statistic)
    return 2 * np.where(degrees == NORMAL, ndtr(below), stdtr(degrees, below))


def fit_pieces(
    sums: Sums, intercept: bool, shared: tuple[int, ...] = (), keep: Array | None = None
) -> Estimates:
    """Solve the pieces, leaving out aliased terms as R's `lm` does, or all but those to `keep`.

    What each piece's own terms leave of the `shared` ones and of y is one more regression. The
    standard errors are those of each piece's own noise level.
    """
    pieces, terms = len(sums.nobs), sums.factor.shape[1] - 1
    estimable, coefficients = np.zeros((pieces, terms), bool), np.zeros((pieces, terms))
    inverse, common = np.zeros((pieces, terms, terms)), np.array(shared, np.intp)
    order = np.r_[np.setdiff1d(np.arange(terms), common), common, terms]
    # By piece: its own coefficients for each shared column and for y, and what is left of those.
    through = np.zeros((pieces, terms, len(common) + 1))
    left = np.zeros((pieces, len(common) + 1, len(common) + 1))

    def limits(factors: Array) -> Array:
        if keep is None:
            return qr.alias_limits(factors, sums.shift, intercept)
        return np.column_stack([np.where(keep, 0.0, np.inf), np.zeros(len(keep))])

    for piece, (full, bounds) in enumerate(zip(sums.factor, limits(sums.factor), strict=True)):
        bounds[common] = -1.0
        kept, factor = qr.drop_aliased(
            qr.triangle(full[:, order]) if shared else full, bounds[order]
        )
        rank = len(kept) - len(common)
        kept = order[kept[:rank]]
        estimable[piece, kept] = True
        inverse[piece, kept[:, None], kept] = own = qr.invert(factor[:rank, :rank])
        through[piece, kept] = own @ factor[:rank, rank:]
        left[piece] = factor[rank:, rank:] * (sums.nobs[piece] > rank)
    weights = np.r_[np.zeros(len(common)), 1.0]
    if shared:
        kept, factor = qr.drop_aliased(qr.stack(left), limits(sums.pooled.factor)[0, common])
        own, columns = qr.invert(factor[:-1, :-1]), common[kept]
        weights[kept] = -own @ factor[:-1, -1]
        inverse[:, :, columns] = -through[:, :, kept] @ own
        inverse[:, columns[:, None], columns], estimable[:, columns] = own, True
        coefficients[:, common] = -weights[:-1]
    coefficients += through @ weights
    rss, df_resid = ((left @ weights) ** 2).sum(axis=1), sums.nobs - estimable.sum(axis=1)
    df_test = np.where(df_resid > 0, df_resid, np.nan)
    notes = dict.fromkeys(np.flatnonzero(df_resid <= 0).tolist(), NO_DEGREES)
    cov_root = inverse * np.sqrt(rss / df_test)[:, None, None]
    return Estimates(
        sums.shift,
        estimable,
        coefficients,
        rss,
        df_resid,
        inverse,
        cov_root,
        df_test,
        notes,
        shared,
    )


def by_row(x: Array, coefficients: Array, labels: Array) -> Array:
    """Multiply each row by its own piece's coefficients."""
    if len(x) < 50_000:  # Not worth compiling for.
        return np.einsum("ij,ij->i", x, coefficients.take(labels, axis=0))
    products, own = np.empty(len(x)), as_argument(labels.astype(np.int32, copy=False))
    _multiply_rows(as_argument(x), as_argument(coefficients), own, products)
    return products


@kernel
def _multiply_rows(x: Array, coefficients: Array, labels: Array, products: Array) -> None:
    for i in range(len(x)):
        total, piece = 0.0, unsigned(labels[i])
        for j in range(x.shape[1]):
            total += x[i, j] * coefficients[piece, j]
        products[i] = total


def orthonormal_rows(x: Array, fits: Estimates, labels: Array) -> Array:
    """Take shifted rows to the basis of their piece's `inverse`."""
    result = np.empty(x.shape)
    if x.shape[1] <= 4:  # Gathering rows would take longer than the products.
        x = np.ascontiguousarray(x)
        for j, column in enumerate(result.T):
            column[:] = by_row(x, fits.inverse[:, :, j], labels)
        return result
    for inverse, rows in zip(fits.inverse, rows_by_piece(labels, len(fits.rss)), strict=True):
        result[rows] = x.take(rows, axis=0) @ inverse
    return result


NOTICEABLE = 1e-5


@dataclass(frozen=True, eq=False)
class Aliasing:
    """Of all equally good solutions, the one in which some dropped coefficients are 0."""

    fits: Estimates
    piece: Array
    term: Array
    """The coefficients that are dropped."""
    null: Array
    """For each one dropped: the change in the coefficients that raises it by 1, and no fit."""

    @classmethod
    def of(cls, fits: Estimates, normal: GramFit, sums: Sums, intercept: bool) -> "Aliasing":
        """Take the `normal` equations of the basis that `fits.inverse` makes orthonormal."""
        estimable = np.zeros(len(normal.kept), bool)
        estimable[fits.coef_index] = fits.estimable
        null = np.zeros((len(estimable), 0))
        if (estimable & ~normal.kept).any():
            null = np.linalg.qr(normal.null_space()[:, estimable[~normal.kept]])[0]
        return cls.along(null, fits, sums, intercept)

    @classmethod
    def along(cls, null: Array, fits: Estimates, sums: Sums, intercept: bool) -> "Aliasing":
        """Take orthonormal changes that change no fit, in the basis of `fits.inverse`."""
        null = fits.assembled(fits.inverse) @ null
        piece, term = _dropped(null, fits, sums, intercept)
        if len(piece) < null.shape[1]:  # The rows of a piece that has run off have no weight left.
            piece, term = _dropped(null, fits, sums.pooled, intercept)
        moves = fits.unshifted_root(null[fits.coef_index])[piece, term]
        return cls(fits, piece, term, null @ np.linalg.inv(moves))

    def coefficients(self, coefficients: Array) -> Array:
        """Return the chosen solution, given any other."""
        dropped = self.fits.unshifted(coefficients)[self.piece, self.term]
        return coefficients - (self.null @ dropped)[self.fits.coef_index]

    def root(self, root: Array) -> Array:
        """Return a root of the chosen solution's covariance, given that of any other."""
        dropped = self.fits.unshifted_root(root[self.fits.coef_index])[self.piece, self.term]
        return root - self.null @ dropped

    def applied(self, sums: Sums) -> Estimates:
        """Return the fits at the chosen solution, with their `baseline`."""
        fits = self.fits
        if not len(self.piece):
            return fits
        dropped = np.isin(fits.coef_index, fits.coef_index[self.piece, self.term])
        return replace(
            fits,
            estimable=fits.estimable & ~dropped,
            coefficients=self.coefficients(fits.coefficients),
            against=self._baselines(sums),
        )

    def _baselines(self, sums: Sums) -> Array:
        ties = self.fits.unshifted_root(self.null[self.fits.coef_index])
        sizes = sums.term_sizes + np.abs(sums.shift[:-1]) + 1e-300
        tied = np.abs(ties) * sizes[:, None] > NOTICEABLE * sizes[self.term]
        same_term = np.arange(len(sizes))[:, None] == self.term
        difference = tied & same_term & (np.abs(ties - 1) < NOTICEABLE)
        is_simple = (tied == difference).all(axis=2) & (tied.sum(axis=2) == 1)
        against = np.where(is_simple, difference @ self.piece, TANGLED)
        return np.where(tied.any(axis=2), against, ABSOLUTE)


def _dropped(null: Array, fits: Estimates, sums: Sums, intercept: bool) -> tuple[Array, Array]:
    """Choose a coefficient to drop for each aliased direction: shared first, intercepts last."""
    sizes = np.linalg.norm(sums.factor[:, :, :-1], axis=1)
    piece, term = np.nonzero(fits.estimable)
    order = np.lexsort([-term, piece, fits.varying[term], (term == 0) & intercept])
    left, chosen = (null[fits.coef_index] * sizes[..., None])[piece, term], list[int]()
    for at in order:
        if len(chosen) < null.shape[1] and (size := np.linalg.norm(left[at])) > NOTICEABLE:
            direction = left[at] / size
            left -= np.outer(left @ direction, direction)
            chosen.append(at)
    return piece[chosen], term[chosen]

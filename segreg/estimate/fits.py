"""The coefficients of all pieces, and least squares in each from its QR factor."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import stdtr, stdtrit

from segreg.errors import SegregError
from segreg.estimate.sums import Sums
from segreg.linalg import qr
from segreg.runtime.jit import Array


@dataclass(frozen=True, eq=False)
class Fits:
    """By piece. Coefficients are for the shifted columns, and are 0 where not `estimable`."""

    shift: Array
    estimable: Array
    coefficients: Array
    rss: Array
    df_resid: Array
    inverse: Array
    """The inverse of R, so that (X'WX)^-1 is `inverse @ inverse.T`."""
    spread: Array
    """A root of the coefficients' covariance; NaN where it cannot be estimated."""
    df_test: Array
    """Degrees of freedom for t tests."""
    notes: dict[int, str] = field(default_factory=dict)
    """Why a piece has no standard errors."""
    shared: tuple[int, ...] = ()
    """The terms whose coefficient is one and the same in all pieces."""
    joint: Array | None = None
    """The covariance as (piece, term, piece, term); None if the pieces are independent."""
    df_term: Array | None = None
    """Degrees of freedom by piece and term, where they are fewer than `df_test`."""

    def with_joint(self, coefficients: Array, joint: Array, shared: tuple[int, ...] = ()) -> "Fits":
        """Return the fits with coefficients that were estimated together."""
        spread = qr.covariance_root(np.einsum("kikj->kij", joint))
        return replace(self, coefficients=coefficients, spread=spread, shared=shared, joint=joint)

    @property
    def n_coefficients(self) -> int:
        """The estimable coefficients, each shared one counted once."""
        repeats = self.estimable[:, list(self.shared)].sum(axis=0) - 1
        return int(self.estimable.sum() - repeats.clip(0).sum())

    @property
    def shifted_covariance(self) -> Array:
        """The covariance of `coefficients`, as (piece, term, piece, term)."""
        if self.joint is not None:
            return self.joint
        own = self.spread @ self.spread.transpose(0, 2, 1)
        return np.einsum("kl,kij->kilj", np.eye(len(own)), own)

    def covariance(self) -> Array:
        """Return that of `params`."""
        joint = self.shifted_covariance
        unshift = self.unshifted_root(np.eye(joint.shape[1]))
        return np.einsum("ai,kilj,bj->kalb", unshift, joint, unshift, optimize=True)

    @property
    def rank(self) -> Array:
        """The number of estimable terms."""
        return np.asarray(self.estimable.sum(axis=1))

    @property
    def variance(self) -> Array:
        """Each piece's own noise variance."""
        return self.rss / np.where(self.df_resid > 0, self.df_resid, np.nan)

    @property
    def params(self) -> Array:
        """The coefficients of the design as the user wrote it, NaN if aliased."""
        return np.where(self.estimable, self.unshifted(self.coefficients), np.nan)

    @property
    def bse(self) -> Array:
        """The standard errors of `params`."""
        return np.where(
            self.estimable, np.linalg.norm(self.unshifted_root(self.spread), axis=2), np.nan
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
        """Two-sided, from the lower tail, which keeps its digits."""
        return np.asarray(2 * stdtr(self.degrees, -np.abs(self.tvalues)))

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
        """Do the same for the root of a covariance matrix."""
        result = root.copy()
        result[..., 0, :] -= self.shift[:-1] @ root
        return result


def check_share(value: float, name: str) -> float:
    """Return a probability strictly between 0 and 1."""
    if not isinstance(value, float | np.floating) or not 0 < value < 1:
        raise SegregError(f"{name} must lie between 0 and 1, such as 0.05, not {value!r}.")
    return float(value)


def critical_t(degrees: Array, alpha: float) -> Array:
    """Return the t quantiles for a two-sided interval."""
    return np.asarray(-stdtrit(degrees, check_share(alpha, "alpha") / 2))


def fit_pieces(sums: Sums, intercept: bool) -> Fits:
    """Solve each piece, leaving out the terms aliased in it, as R's `lm` does."""
    pieces, terms = len(sums.nobs), sums.factor.shape[1] - 1
    estimable, coefficients = np.zeros((pieces, terms), bool), np.zeros((pieces, terms))
    inverse, rss = np.zeros((pieces, terms, terms)), np.empty(pieces)
    for piece, full in enumerate(sums.factor):
        limits = qr.alias_limits(full, sums.shift, intercept)
        kept, factor = qr.drop_aliased(full, limits)
        estimable[piece, kept] = True
        inverse[piece, kept[:, None], kept] = own = qr.invert(factor[:-1, :-1])
        coefficients[piece, kept] = own @ factor[:-1, -1]
        rss[piece] = factor[-1, -1] ** 2 if sums.nobs[piece] > len(kept) else 0.0
    df_resid = sums.nobs - estimable.sum(axis=1)
    df_test = np.where(df_resid > 0, df_resid, np.nan)
    notes = dict.fromkeys(np.flatnonzero(df_resid <= 0).tolist(), "no residual degrees of freedom")
    spread = inverse * np.sqrt(rss / df_test)[:, None, None]
    return Fits(sums.shift, estimable, coefficients, rss, df_resid, inverse, spread, df_test, notes)

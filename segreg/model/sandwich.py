"""Robust and clustered covariances: the sandwich of White, Liang and Zeger, and Newey and West."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from segreg.core import qr
from segreg.core.gram import joint_design
from segreg.core.jit import Array
from segreg.core.qr import covariance_root
from segreg.core.ranks import rows_by_piece
from segreg.core.sparse import scale_rows, sum_by, to_dense
from segreg.covariance.fixed_effects import Profiled
from segreg.errors import SegregError
from segreg.formula.lag import pairs_apart
from segreg.formula.options import NEGATIVE, ONE_CLUSTER, Covariance
from segreg.model.coefficients import WorkingFit
from segreg.model.estimates import NORMAL, Estimates
from segreg.model.parts import Effects, Part


class Dependence(NamedTuple):
    """Where some rows lie, for one kind of standard errors."""

    covariance: Covariance
    rows: int
    groups: Array | None
    """Ways by rows."""
    periods: Array | None

    def count(self, counted: Array | slice = slice(None)) -> int:
        """Count the periods, or else the clusters of the way that has the fewest."""
        ways = self.groups if self.periods is None else self.periods[None]
        return 0 if ways is None else min(len(np.unique(way[counted])) for way in ways)

    def meat(self, scores: Iterable[tuple[slice, Any]]) -> Array:
        """Return the meat M, the covariance of the summed scores, from runs of rows of scores."""
        if not self.covariance.allows_dependence:
            return to_dense(sum(values.T @ values for _, values in scores))  # type: ignore[arg-type]
        _, first, cells = np.unique(self._keys(), return_index=True, return_inverse=True)
        sums: Any = sum(sum_by(values, cells[part], len(first)) for part, values in scores)
        if self.covariance.kind == "HAC":
            return to_dense(sum(self._lagged_products(sums, self._keys()[first])))  # type: ignore[arg-type]
        assert self.groups is not None
        if len(self.groups) == 1:
            return to_dense(sums.T @ sums)
        # Cameron, Gelbach and Miller (2011): each way, less what both have counted.
        one, other = (sum_by(sums, way[first], int(way.max()) + 1) for way in self.groups)
        return to_dense(one.T @ one + other.T @ other - sums.T @ sums)

    def _keys(self) -> Array:
        """Return a key that rows share if they share all their groups, and any period."""
        keys = np.zeros(self.rows, np.int64)
        for way in () if self.groups is None else self.groups:
            keys = keys * (way.max() + 1) + way
        if self.covariance.kind != "HAC":
            return keys
        periods = np.arange(self.rows) if self.periods is None else self.periods
        return keys * 2 * (periods.max() + 1) + periods  # No lag reaches from unit to unit.

    def _lagged_products(self, sums: Any, keys: Array) -> Iterator[Any]:
        options = self.covariance.options
        lags, uniform = options["maxlags"], options.get("kernel") == "uniform"
        span = self.rows if self.periods is None else int(self.periods.max())
        sums = sparse.csr_array(sums) if sparse.issparse(sums) else sums
        yield sums.T @ sums
        for lag in range(1, min(lags, span) + 1):
            later, earlier = pairs_apart(keys, lag)
            products = sums[later].T @ sums[earlier]
            yield (products + products.T) * (1.0 if uniform else 1 - lag / (lags + 1))


class WhitenedRegression(NamedTuple):
    """One regression, whitened and in an orthonormal basis."""

    blocks: Callable[[], Iterable[tuple[slice, Array]]]
    """Runs of the design's rows."""
    width: int
    residuals: Array
    curvatures: Array | None
    dependence: Dependence
    leverage: Array
    counted: Array
    """By row: it counts in the corrections for few rows and clusters."""
    rank: int


class Meat(NamedTuple):
    """The summed products of one regression's scores, with the counts that its corrections need."""

    products: Array
    rows: int
    rank: int
    clusters: int
    leverage: float
    """The highest leverage of any row."""


class Sandwich(NamedTuple):
    """The robust covariance of one regression's coefficients, in its orthonormal basis."""

    covariance: Array
    degrees: float
    """The most degrees of freedom that its tests have."""
    obstacle: str | None = None


def sandwich_of(meat: Meat, covariance: Covariance, bread: Array | None = None) -> Sandwich:
    """Return c B M B, where c corrects for few rows and clusters. Least squares has B = I."""
    products, nothing = meat.products, np.zeros(meat.products.shape)
    if cause := covariance.obstacle(meat.rows, meat.clusters, meat.leverage):
        return Sandwich(nothing, np.inf, cause)
    values, vectors = np.linalg.eigh(products)
    if values.min(initial=0) < -1e-10 * np.trace(products):
        if covariance.kind == "HAC":
            return Sandwich(nothing, np.inf, NEGATIVE)
        products = vectors * values.clip(0) @ vectors.T  # Two ways of few clusters can give that.
    products = products if bread is None else bread @ products @ bread
    correction = covariance.correction(meat.rows, meat.rank, meat.clusters)
    return Sandwich(products * correction, covariance.most_degrees(meat.clusters))


def with_piece_sandwiches(fits: Estimates, of_piece: Callable[[int], Sandwich]) -> Estimates:
    """Give each piece that has standard errors the sandwich of its own rows."""
    cov_root, df_test, notes = fits.cov_root.copy(), fits.df_test.copy(), dict(fits.notes)
    for piece in range(len(cov_root)):
        if piece in notes or not fits.rank[piece]:
            continue
        found = of_piece(piece)
        cov_root[piece] = fits.inverse[piece] @ qr.covariance_root(found.covariance)
        if found.obstacle:
            cov_root[piece], notes[piece] = np.nan, found.obstacle
        if df_test[piece] != NORMAL:
            df_test[piece] = np.nan if found.obstacle else min(found.degrees, df_test[piece])
    return replace(fits, cov_root=cov_root, df_test=df_test, notes=notes, df_term=None)


def with_sandwich(fits: Estimates, rows: WorkingFit, covariance: Covariance) -> Estimates:
    """Replace the classical covariance by the kind that was named."""
    if covariance.kind == "nonrobust":
        return fits
    members, notes = rows_by_piece(rows.labels, len(fits.rss)), dict(fits.notes)
    if rows.root is None:
        x = rows.own_rows()
        return with_piece_sandwiches(
            fits, lambda piece: _sandwich(_of_piece(rows, x, piece, members[piece], covariance))
        )
    found = _sandwich(joint_regression(rows, covariance))
    missing = np.isnan(fits.cov_root) | np.isnan(fits.df_test)[:, None, None]
    root = rows.root @ qr.covariance_root(found.covariance)  # No variance can then be negative.
    fits = fits.with_joint(root @ root.T)
    cov_root = np.where(missing | bool(found.obstacle), np.nan, fits.cov_root)
    for piece, own in enumerate(members):
        cause = found.obstacle
        if covariance.kind == "cluster" and _dependence(rows, own, covariance).count() < 2:
            cause = cause or ONE_CLUSTER
        if cause:
            cov_root[piece, fits.varying], notes[piece] = np.nan, cause
    df_test = np.where(fits.df_test == NORMAL, NORMAL, np.minimum(found.degrees, fits.df_test))
    return replace(fits, cov_root=cov_root, df_test=df_test, notes=notes, df_term=None)


def _dependence(rows: WorkingFit, own: Array | slice, covariance: Covariance) -> Dependence:
    groups, periods = (
        None if values is None else values[..., own]
        for values in (rows.design.groups, rows.design.periods)
    )
    return Dependence(covariance, len(rows.labels[own]), groups, periods)


def joint_regression(rows: WorkingFit, covariance: Covariance) -> WhitenedRegression:
    """Return all pieces as one regression."""
    errors, n = rows.errors, len(rows.labels)
    assert rows.basis is not None
    assert rows.root is not None
    leverage, counted = np.zeros(n), np.ones(n, bool)
    rank = int(rows.root.any(axis=0).sum())  # An aliased coefficient leaves a column of zeros.
    if levels := errors.levels:
        clusters = covariance.clusters(rows.design) if covariance.kind == "cluster" else []
        counted, rank = levels.informative, rank + levels.counted(errors.rank, clusters)
    if covariance.kind in ("HC2", "HC3"):
        if not (errors.has_exact_leverage or covariance.is_default):
            raise SegregError(
                f"cov_type={covariance.kind!r} needs each row's leverage, which is too costly for "
                'absorbed factors of so many levels. Use "HC1" or "cluster".'
            )
        leverage = rows.leverage() * counted
        if covariance.is_default:  # For effects of few rows HC2 is right, and HC3 far too wide.
            leverage = 1 - (1 - leverage) / np.sqrt(1 - errors.effects_leverage() * counted + 1e-12)
    return WhitenedRegression(
        blocks=rows.influential_rows,
        width=rows.basis.shape[1],
        residuals=errors.whiten(rows.residuals),
        curvatures=rows.curvatures,
        dependence=_dependence(rows, slice(None), covariance),
        leverage=leverage,
        counted=counted,
        rank=rank,
    )


def _of_piece(
    rows: WorkingFit, own_rows: Array, piece: int, own: Array, covariance: Covariance
) -> WhitenedRegression:
    roots, curvatures = rows.errors.roots[own], rows.curvatures
    x = own_rows[own] * roots[:, None]
    return WhitenedRegression(
        blocks=lambda: [(slice(None), x)],
        width=x.shape[1],
        residuals=rows.residuals[own] * roots,
        curvatures=None if curvatures is None else curvatures[own],
        dependence=_dependence(rows, own, covariance),
        leverage=(x**2).sum(axis=1),
        counted=np.ones(len(own), bool),
        rank=int(rows.fits.rank[piece]),
    )


def bread_of(regression: WhitenedRegression) -> Array:
    """Return the inverse of the observed information."""
    if regression.curvatures is None:
        return np.eye(regression.width)
    information = np.zeros((regression.width, regression.width))
    for part, x in regression.blocks():
        information += x.T @ (x * regression.curvatures[part, None])
    return np.linalg.pinv(information, 1e-12, hermitian=True)


def _sandwich(regression: WhitenedRegression) -> Sandwich:
    dependence, counted, leverage = regression.dependence, regression.counted, regression.leverage
    residuals = dependence.covariance.inflated(regression.residuals, leverage)
    products = dependence.meat((part, x * residuals[part, None]) for part, x in regression.blocks())
    counts = int(counted.sum()), regression.rank, dependence.count(counted)
    meat = Meat(products, *counts, leverage.max())
    return sandwich_of(meat, dependence.covariance, bread_of(regression))


def across_pieces(fits: Estimates, rows: WorkingFit, covariance: Covariance) -> Array:
    """Return the joint covariance of pieces that were fitted apart, but have dependent rows."""
    own_rows, scores = rows.own_rows(), np.zeros((len(rows.labels), len(fits.varying)))
    for piece, own in enumerate(rows_by_piece(rows.labels, len(fits.rss))):
        regression = _of_piece(rows, own_rows, piece, own, covariance)
        ((_, x),) = regression.blocks()
        scores[own] = (
            x * regression.residuals[:, None] @ bread_of(regression) @ fits.inverse[piece].T
        )
    joint = joint_design(scores, rows.labels, fits.coef_index)
    meat = _dependence(rows, slice(None), covariance).meat([(slice(None), joint)])
    return rescaled_joint(fits, meat)


def rescaled_joint(fits: Estimates, meat: Array) -> Array:
    """Scale a covariance of all pieces to each one's own errors, which hold its corrections."""
    variances, wanted = (
        meat.diagonal().clip(0),
        np.nan_to_num((fits.cov_root**2).sum(axis=2)).ravel(),
    )
    scales = np.sqrt(wanted / np.where(variances > 0, variances, np.inf))
    meat *= np.outer(scales, scales)
    own_blocks = np.nan_to_num(fits.cov_root @ fits.cov_root.transpose(0, 2, 1))
    meat[fits.coef_index[:, :, None], fits.coef_index[:, None]] = own_blocks
    return meat


MOST_LEVELS = 1000
MOST_WORK = 2e8  # Rows times the square of the coefficients.


def with_robust_effects(
    parts: tuple[Part, ...], fits: Estimates, rows: WorkingFit, covariance: Covariance
) -> tuple[Part, ...]:
    """Give effects the covariance of the regression on their dummies.

    Where that is too costly, each goes by the noise in its own rows. So it does where its rows lie
    within one cluster, since their scores then sum to 0 and would claim no error at all.
    """
    errors, noise = rows.errors, float(fits.variance[0])
    if covariance.kind == "nonrobust" or errors.correlation or not isinstance(errors, Profiled):
        return parts
    (effects,) = parts
    assert isinstance(effects, Effects)
    if not noise > 0 or not np.isfinite(fits.df_test).any():
        return parts
    regression, levels = joint_regression(rows, covariance), errors.levels
    counted, clusters = (
        int(regression.counted.sum()),
        regression.dependence.count(regression.counted),
    )
    ways = covariance.clusters(rows.design) if covariance.kind == "cluster" else []
    is_nested = any(levels.nested_factors(way) for way in ways)
    is_costly = levels.size > MOST_LEVELS or len(rows.labels) * regression.width**2 > MOST_WORK
    if is_nested or is_costly or covariance.obstacle(counted, clusters, regression.leverage.max()):
        return (_by_own_noise(effects, errors, regression.residuals, noise),)
    residuals = covariance.inflated(regression.residuals, regression.leverage)
    correction = covariance.correction(counted, regression.rank, clusters)
    joint = correction * _joint_covariance(errors, regression, residuals)
    size = levels.size
    own, cross, of_terms = joint[:size, :size], joint[:size, size:], joint[size:, size:]
    # What the coefficients' errors say of the effects' moves with them, and the rest is apart.
    through = cross @ np.linalg.pinv(of_terms, 1e-12, hermitian=True)
    assert rows.root is not None
    sizes = _sizes(rows.root)
    leaning = sparse.csr_array(through @ np.linalg.pinv(rows.root * sizes) * sizes.T)
    root = covariance_root(own - through @ cross.T) / np.sqrt(noise)
    return (replace(effects, variances=np.zeros(levels.size), root=root, leaning=leaning),)


def _sizes(root: Array) -> Array:
    """Return what gives each row of a root the length 1, so that no unit can spoil its inverse."""
    lengths = np.linalg.norm(root, axis=1, keepdims=True)
    return 1 / np.where(lengths > 0, lengths, np.inf)


def _joint_covariance(errors: Profiled, regression: WhitenedRegression, residuals: Array) -> Array:
    """Return the covariance of the effects given the coefficients, and of the coefficients."""
    dummies, size = scale_rows(errors.levels.matrix, errors.roots), errors.levels.size
    meat = regression.dependence.meat(
        (part, scale_rows(sparse.hstack([dummies[part], x], format="csr"), residuals[part]))
        for part, x in regression.blocks()
    )
    bread = np.zeros(meat.shape)
    bread[:size, :size], bread[size:, size:] = (
        errors.absorber.solve(np.eye(size)),
        bread_of(regression),
    )
    return bread @ meat @ bread.T


def _by_own_noise(effects: Effects, errors: Profiled, residuals: Array, noise: float) -> Effects:
    """Scale each level of the largest factor by the noise in its rows, and the others by all."""
    levels = errors.levels
    rows = np.bincount(levels.units, minlength=levels.size)
    squares = np.bincount(levels.units, residuals**2, levels.size)
    ratios = np.where(rows > 1, squares / (rows - 1).clip(1) / noise, 1.0)
    return replace(effects, variances=effects.variances * ratios)

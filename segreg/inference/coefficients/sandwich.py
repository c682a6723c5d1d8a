"""Robust and clustered covariances of any fit in memory."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from segreg.errors import SegregError
from segreg.estimate.final.linearised import Linearised
from segreg.estimate.fits import NORMAL, Fits
from segreg.geometry.ranks import rows_by_piece
from segreg.inference.coefficients.covariance import NEGATIVE, ONE_CLUSTER, Covariance, obstacle
from segreg.linalg import qr
from segreg.runtime.jit import Array


class Regression(NamedTuple):
    """One regression, whitened and in an orthonormal basis."""

    blocks: Callable[[], Iterable[tuple[slice, Array]]]
    """Runs of the design's rows."""
    width: int
    residuals: Array
    curvatures: Array | None
    groups: Array | None
    leverage: Array
    counted: Array
    """By row: it counts in the corrections for few rows and clusters."""
    rank: int


class Sandwich(NamedTuple):
    """The covariance of a `Regression`'s coefficients."""

    covariance: Array
    degrees: float
    """The most degrees of freedom that its tests have."""
    obstacle: str | None = None


def with_sandwich(fits: Fits, rows: Linearised, covariance: Covariance) -> Fits:
    """Replace the classical covariance."""
    if covariance.kind == "nonrobust":
        return fits
    members, notes = rows_by_piece(rows.labels, len(fits.rss)), dict(fits.notes)
    if rows.root is None:
        spread, most, own_rows = fits.spread.copy(), np.full(len(members), np.inf), rows.own_rows()
        for piece, own in enumerate(members):
            if piece not in notes and fits.rank[piece]:
                found = _sandwich(_of_piece(rows, own_rows, piece, own), covariance)
                spread[piece] = fits.inverse[piece] @ qr.covariance_root(found.covariance)
                most[piece] = found.degrees
                if found.obstacle:
                    spread[piece], most[piece], notes[piece] = np.nan, np.nan, found.obstacle
        df_test = np.minimum(most, fits.df_test)
    else:
        found, missing = _sandwich(_of_all(rows, covariance), covariance), np.isnan(fits.spread)
        fits = fits.with_joint(rows.root @ found.covariance @ rows.root.T)
        spread = np.where(missing | bool(found.obstacle), np.nan, fits.spread)
        df_test, groups = np.fmin(found.degrees, fits.df_test), rows.design.groups
        for piece, own in enumerate(members):
            if found.obstacle or (groups is not None and not np.ptp(groups[own])):
                spread[piece, fits.varying], notes[piece] = np.nan, found.obstacle or ONE_CLUSTER
    df_test = np.where(fits.df_test == NORMAL, NORMAL, df_test)
    return replace(fits, spread=spread, df_test=df_test, notes=notes, df_term=None)


def _of_all(rows: Linearised, covariance: Covariance) -> Regression:
    errors, groups, n = rows.errors, rows.design.groups, len(rows.labels)
    assert rows.basis is not None
    leverage, counted, rank = np.zeros(n), np.ones(n, bool), rows.basis.shape[1]
    if levels := errors.levels:
        counted, rank = levels.informative, rank + levels.counted(errors.rank, groups)
    if covariance.kind in ("HC2", "HC3"):
        if not errors.has_exact_leverage:
            raise SegregError(
                f"cov_type={covariance.kind!r} needs each row's leverage, which is too costly for "
                'absorbed factors of so many levels. Use "HC1" or "cluster".'
            )
        leverage = rows.leverage() * counted
    width, residuals = rows.basis.shape[1], errors.whiten(rows.residuals)
    return Regression(
        rows.influential_rows, width, residuals, rows.curvatures, groups, leverage, counted, rank
    )


def _of_piece(rows: Linearised, own_rows: Array, piece: int, own: Array) -> Regression:
    roots, curvatures, groups = rows.errors.roots[own], rows.curvatures, rows.design.groups
    x = own_rows[own] * roots[:, None]
    return Regression(
        blocks=lambda: [(slice(None), x)],
        width=x.shape[1],
        residuals=rows.residuals[own] * roots,
        curvatures=None if curvatures is None else curvatures[own],
        groups=None if groups is None else groups[own],
        leverage=(x**2).sum(axis=1),
        counted=np.ones(len(own), bool),
        rank=int(rows.fits.rank[piece]),
    )


def _bread(regression: Regression) -> Array:
    if regression.curvatures is None:
        return np.eye(regression.width)
    information = np.zeros((regression.width, regression.width))
    for part, x in regression.blocks():
        information += x.T @ (x * regression.curvatures[part, None])
    return np.linalg.pinv(information, 1e-12, hermitian=True)


def by_cluster(values: Array, groups: Array, clusters: int) -> Array:
    """Sum the rows of `values` by their group."""
    member = sparse.csc_array(
        (np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (clusters, len(groups))
    )
    return member @ values


def _sandwich(regression: Regression, covariance: Covariance) -> Sandwich:
    groups, n = regression.groups, int(regression.counted.sum())
    clusters = 0 if groups is None else len(np.unique(groups[regression.counted]))
    meat = np.zeros((regression.width, regression.width))
    if cause := obstacle(covariance, n, clusters, regression.leverage):
        return Sandwich(meat, np.inf, cause)
    residuals = covariance.inflated(regression.residuals, regression.leverage)
    scores = ((part, x * residuals[part, None]) for part, x in regression.blocks())
    if groups is not None:
        distinct, groups = np.unique(groups, return_inverse=True)
        sums = np.zeros((len(distinct), regression.width))
        for part, values in scores:
            sums += by_cluster(values, groups[part], len(distinct))
        meat = sums.T @ sums
    elif covariance.kind == "HAC":
        meat = _newey_west(np.vstack([values for _, values in scores]), covariance)
        if regression.width and np.linalg.eigvalsh(meat)[0] < -1e-10 * np.trace(meat):
            return Sandwich(np.zeros(meat.shape), np.inf, NEGATIVE)
    else:
        for _, values in scores:
            meat += values.T @ values
    bread = _bread(regression)
    correction = covariance.correction(n, regression.rank, clusters)
    return Sandwich(bread @ meat @ bread * correction, covariance.most_degrees(clusters))


def _newey_west(scores: Array, covariance: Covariance) -> Array:
    from statsmodels.stats import sandwich_covariance as peer  # Slow to import.

    uniform = covariance.options.get("kernel") == "uniform"
    kernel = peer.weights_uniform if uniform else peer.weights_bartlett
    return peer.S_hac_simple(scores, covariance.options["maxlags"], kernel)


def across_clusters(fits: Fits, rows: Linearised) -> Array:
    """Return the joint covariance of pieces that were fitted apart, but have clusters in common."""
    assert rows.design.groups is not None
    blocks, clusters, own_rows = [], int(rows.design.groups.max()) + 1, rows.own_rows()
    for piece, own in enumerate(rows_by_piece(rows.labels, len(fits.rss))):
        regression = _of_piece(rows, own_rows, piece, own)
        ((_, x),) = regression.blocks()
        scores = x * regression.residuals[:, None] @ _bread(regression) @ fits.inverse[piece].T
        sums = by_cluster(scores, rows.design.groups[own], clusters)
        # The piece's own errors already hold its correction for few clusters.
        scale = np.linalg.norm(fits.spread[piece]) / (np.linalg.norm(sums) or 1)
        blocks.append(sparse.csc_array(sums * np.nan_to_num(scale)))
    whole = sparse.hstack(blocks)
    return np.asarray((whole.T @ whole).toarray())

"""Robust covariances of fits that are not one OLS in each piece, and across pieces."""

from collections.abc import Callable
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


class Scores(NamedTuple):
    """One regression in an orthonormal basis."""

    rows: Callable[[slice], Array]
    parts: list[slice]
    residuals: Array
    curvatures: Array | None
    groups: Array | None
    leverage: Array
    counted: Array
    """By row: it counts in the corrections for few rows and clusters."""
    rank: int


def with_sandwich(fits: Fits, rows: Linearised, covariance: Covariance, glm: bool) -> Fits:
    """Replace the classical covariance. A `glm`, as in statsmodels, has HC0 for HC1 to HC3."""
    if covariance.kind == "nonrobust":
        return fits
    if glm and covariance.kind.startswith("HC"):
        covariance = Covariance("HC0")
    spread, df_test, notes = fits.spread.copy(), fits.df_test.copy(), dict(fits.notes)
    members = rows_by_piece(rows.labels, len(spread))
    if rows.together:
        middle, degrees, note = _sandwich(_of_all(rows, covariance), covariance)
        root = rows.fits.in_slots(rows.fits.inverse) if rows.root is None else rows.root
        fits = fits.with_joint(root @ middle @ root.T)
        spread = fits.spread + np.where(np.isnan(spread) | bool(note), np.nan, 0.0)
        df_test[df_test != NORMAL] = np.fmin(degrees, df_test[df_test != NORMAL])
        for piece, own in enumerate(members):
            alone = rows.design.groups is not None and not np.ptp(rows.design.groups[own])
            if note or alone:
                spread[piece, fits.varying], notes[piece] = np.nan, note or ONE_CLUSTER
        return replace(fits, spread=spread, df_test=df_test, notes=notes)
    for piece, own in enumerate(members):
        if piece not in notes and fits.rank[piece]:
            middle, degrees, note = _sandwich(_of_piece(rows, piece, own), covariance)
            spread[piece] = np.nan if note else fits.inverse[piece] @ qr.covariance_root(middle)
            df_test[piece] = (
                df_test[piece] if df_test[piece] == NORMAL else min(degrees, df_test[piece])
            )
            notes |= {piece: note} if note else {}
    return replace(fits, spread=spread, df_test=df_test, notes=notes)


def _of_all(rows: Linearised, covariance: Covariance) -> Scores:
    absorber, groups, n = rows.absorber, rows.design.groups, len(rows.labels)
    leverage, counted, rank = np.zeros(n), np.ones(n, bool), rows.fits.n_coefficients
    if absorber and rows.basis is not None:
        counted, rank = absorber.informative, rows.basis.shape[1] + absorber.counted(groups)
    if covariance.kind in ("HC2", "HC3"):
        if absorber and not absorber.has_exact_leverage:
            raise SegregError(
                f"cov_type={covariance.kind!r} needs each row's leverage, which is too costly for "
                'absorbed factors of so many levels. Use "HC1" or "cluster".'
            )
        leverage = rows.leverage() * counted
    residuals = rows.residuals * np.sqrt(rows.weights)
    return Scores(
        rows.rows, rows.parts(), residuals, rows.curvatures, groups, leverage, counted, rank
    )


def _of_piece(rows: Linearised, piece: int, own: Array) -> Scores:
    roots = np.sqrt(rows.weights[own])
    basis = rows.own_rows[own] * roots[:, None]
    curvatures, groups = (
        None if a is None else a[own] for a in (rows.curvatures, rows.design.groups)
    )
    leverage, counted, rank = (
        (basis**2).sum(axis=1),
        np.ones(len(own), bool),
        int(rows.fits.rank[piece]),
    )
    return Scores(
        basis.__getitem__,
        [slice(None)],
        rows.residuals[own] * roots,
        curvatures,
        groups,
        leverage,
        counted,
        rank,
    )


def _bread(scores: Scores) -> Array | None:
    if scores.curvatures is None:
        return None
    parts = ((scores.rows(part), scores.curvatures[part, None]) for part in scores.parts)
    return np.linalg.pinv(
        sum(x.T @ (x * curvature) for x, curvature in parts), 1e-12, hermitian=True
    )


def by_cluster(values: Array, groups: Array, clusters: int) -> Array:
    """Sum the rows of `values` by their group."""
    member = sparse.csc_array(
        (np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (clusters, len(groups))
    )
    return member @ values


def _sandwich(scores: Scores, covariance: Covariance) -> tuple[Array, float, str | None]:
    """Return the covariance in that basis, the most degrees of freedom, and any obstacle."""
    kind, options, n = covariance.kind, covariance.options, int(scores.counted.sum())
    clusters = 0 if scores.groups is None else len(np.unique(scores.groups[scores.counted]))
    size = scores.rows(slice(0, 1)).shape[1]
    if note := obstacle(covariance, n, clusters, scores.leverage):
        return np.zeros((size, size)), np.inf, note
    residuals = covariance.inflated(scores.residuals, scores.leverage)
    parts = ((part, scores.rows(part) * residuals[part, None]) for part in scores.parts)
    degrees = covariance.most_degrees(clusters)
    if scores.groups is not None:
        distinct, groups = np.unique(scores.groups, return_inverse=True)
        sums = np.asarray(
            sum(by_cluster(values, groups[part], len(distinct)) for part, values in parts)
        )
        meat = sums.T @ sums
    elif kind == "HAC":
        from statsmodels.stats import sandwich_covariance as peer  # Slow to import.

        kernel = (
            peer.weights_uniform if options.get("kernel") == "uniform" else peer.weights_bartlett
        )
        meat = peer.S_hac_simple(
            np.vstack([values for _, values in parts]), options["maxlags"], kernel
        )
        if np.linalg.eigvalsh(meat)[0] < -1e-10 * np.trace(meat):
            return 0 * meat, degrees, NEGATIVE
    else:
        meat = sum(values.T @ values for _, values in parts)
    meat, bread = meat * covariance.correction(n, scores.rank, clusters), _bread(scores)
    return meat if bread is None else bread @ meat @ bread, degrees, None


def across_clusters(fits: Fits, rows: Linearised) -> Array:
    """Return the joint covariance of pieces that were fitted apart, but have clusters in common."""
    assert rows.design.groups is not None
    blocks, clusters = [], int(rows.design.groups.max()) + 1
    for piece, own in enumerate(rows_by_piece(rows.labels, len(fits.rss))):
        scores = _of_piece(rows, piece, own)
        values, bread = scores.rows(slice(None)) * scores.residuals[:, None], _bread(scores)
        values = (values if bread is None else values @ bread) @ fits.inverse[piece].T
        sums = by_cluster(values, rows.design.groups[own], clusters)
        # The piece's own errors already hold its correction for few clusters.
        scale = np.linalg.norm(fits.spread[piece]) / (np.linalg.norm(sums) or 1)
        blocks.append(sparse.csc_array(sums * np.nan_to_num(scale)))
    whole = sparse.hstack(blocks)
    return np.asarray((whole.T @ whole).toarray())

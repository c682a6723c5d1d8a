"""Robust and clustered covariances of any fit in memory."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segreg.errors import SegregError
from segreg.estimate.final.linearised import Linearised
from segreg.estimate.fits import NORMAL, Fits
from segreg.formula.covariance import NEGATIVE, ONE_CLUSTER, Covariance
from segreg.geometry.ranks import rows_by_piece
from segreg.inference.coefficients.meat import Dependence
from segreg.linalg import qr
from segreg.linalg.gram import joint_design
from segreg.runtime.jit import Array


class Regression(NamedTuple):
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
                found = _sandwich(_of_piece(rows, own_rows, piece, own, covariance))
                spread[piece] = fits.inverse[piece] @ qr.covariance_root(found.covariance)
                most[piece] = found.degrees
                if found.obstacle:
                    spread[piece], most[piece], notes[piece] = np.nan, np.nan, found.obstacle
        df_test = np.minimum(most, fits.df_test)
    else:
        found = _sandwich(joint_regression(rows, covariance))
        missing = np.isnan(fits.spread) | np.isnan(fits.df_test)[:, None, None]
        root = rows.root @ qr.covariance_root(found.covariance)  # No variance can then be negative.
        fits = fits.with_joint(root @ root.T)
        spread = np.where(missing | bool(found.obstacle), np.nan, fits.spread)
        df_test = np.minimum(found.degrees, fits.df_test)
        for piece, own in enumerate(members):
            cause = found.obstacle
            if covariance.kind == "cluster" and _dependence(rows, own, covariance).count() < 2:
                cause = cause or ONE_CLUSTER
            if cause:
                spread[piece, fits.varying], notes[piece] = np.nan, cause
    df_test = np.where(fits.df_test == NORMAL, NORMAL, df_test)
    return replace(fits, spread=spread, df_test=df_test, notes=notes, df_term=None)


def _dependence(rows: Linearised, own: Array | slice, covariance: Covariance) -> Dependence:
    groups, periods = (
        None if values is None else values[..., own]
        for values in (rows.design.groups, rows.design.periods)
    )
    return Dependence(covariance, len(rows.labels[own]), groups, periods)


def joint_regression(rows: Linearised, covariance: Covariance) -> Regression:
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
    return Regression(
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
    rows: Linearised, own_rows: Array, piece: int, own: Array, covariance: Covariance
) -> Regression:
    roots, curvatures = rows.errors.roots[own], rows.curvatures
    x = own_rows[own] * roots[:, None]
    return Regression(
        blocks=lambda: [(slice(None), x)],
        width=x.shape[1],
        residuals=rows.residuals[own] * roots,
        curvatures=None if curvatures is None else curvatures[own],
        dependence=_dependence(rows, own, covariance),
        leverage=(x**2).sum(axis=1),
        counted=np.ones(len(own), bool),
        rank=int(rows.fits.rank[piece]),
    )


def bread_of(regression: Regression) -> Array:
    """Return the inverse of the observed information."""
    if regression.curvatures is None:
        return np.eye(regression.width)
    information = np.zeros((regression.width, regression.width))
    for part, x in regression.blocks():
        information += x.T @ (x * regression.curvatures[part, None])
    return np.linalg.pinv(information, 1e-12, hermitian=True)


def _sandwich(regression: Regression) -> Sandwich:
    dependence, n = regression.dependence, int(regression.counted.sum())
    covariance, clusters = dependence.covariance, dependence.count(regression.counted)
    nothing = np.zeros((regression.width, regression.width))
    if cause := covariance.obstacle(n, clusters, regression.leverage):
        return Sandwich(nothing, np.inf, cause)
    residuals = covariance.inflated(regression.residuals, regression.leverage)
    meat = dependence.meat((part, x * residuals[part, None]) for part, x in regression.blocks())
    values, vectors = np.linalg.eigh(meat)
    if values.min(initial=0) < -1e-10 * np.trace(meat):
        if covariance.kind == "HAC":
            return Sandwich(nothing, np.inf, NEGATIVE)
        meat = vectors * values.clip(0) @ vectors.T  # Two ways of few clusters can give that.
    bread = bread_of(regression)
    correction = covariance.correction(n, regression.rank, clusters)
    return Sandwich(bread @ meat @ bread * correction, covariance.most_degrees(clusters))


def across_pieces(fits: Fits, rows: Linearised, covariance: Covariance) -> Array:
    """Return the joint covariance of pieces that were fitted apart, but have dependent rows."""
    own_rows, scores = rows.own_rows(), np.zeros((len(rows.labels), len(fits.varying)))
    for piece, own in enumerate(rows_by_piece(rows.labels, len(fits.rss))):
        regression = _of_piece(rows, own_rows, piece, own, covariance)
        ((_, x),) = regression.blocks()
        scores[own] = (
            x * regression.residuals[:, None] @ bread_of(regression) @ fits.inverse[piece].T
        )
    joint = joint_design(scores, rows.labels, fits.slots)
    meat = _dependence(rows, slice(None), covariance).meat([(slice(None), joint)])
    # Each piece keeps its own errors, which hold its corrections.
    variances, wanted = meat.diagonal().clip(0), np.nan_to_num((fits.spread**2).sum(axis=2)).ravel()
    scales = np.sqrt(wanted / np.where(variances > 0, variances, np.inf))
    meat *= np.outer(scales, scales)
    own_blocks = np.nan_to_num(fits.spread @ fits.spread.transpose(0, 2, 1))
    meat[fits.slots[:, :, None], fits.slots[:, None]] = own_blocks
    return meat

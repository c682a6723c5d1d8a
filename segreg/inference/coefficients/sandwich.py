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


class Meat(NamedTuple):
    """The summed products of one regression's scores, with the counts that its corrections need."""

    products: Array
    rows: int
    rank: int
    clusters: int
    leverage: float
    """The highest of any row."""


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


def with_piece_sandwiches(fits: Fits, of_piece: Callable[[int], Sandwich]) -> Fits:
    """Give each piece that has standard errors the sandwich of its own rows."""
    spread, df_test, notes = fits.spread.copy(), fits.df_test.copy(), dict(fits.notes)
    for piece in range(len(spread)):
        if piece in notes or not fits.rank[piece]:
            continue
        found = of_piece(piece)
        spread[piece] = fits.inverse[piece] @ qr.covariance_root(found.covariance)
        if found.obstacle:
            spread[piece], notes[piece] = np.nan, found.obstacle
        if df_test[piece] != NORMAL:
            df_test[piece] = np.nan if found.obstacle else min(found.degrees, df_test[piece])
    return replace(fits, spread=spread, df_test=df_test, notes=notes, df_term=None)


def with_sandwich(fits: Fits, rows: Linearised, covariance: Covariance) -> Fits:
    """Replace the classical covariance."""
    if covariance.kind == "nonrobust":
        return fits
    members, notes = rows_by_piece(rows.labels, len(fits.rss)), dict(fits.notes)
    if rows.root is None:
        x = rows.own_rows()
        return with_piece_sandwiches(
            fits, lambda piece: _sandwich(_of_piece(rows, x, piece, members[piece], covariance))
        )
    found = _sandwich(joint_regression(rows, covariance))
    missing = np.isnan(fits.spread) | np.isnan(fits.df_test)[:, None, None]
    root = rows.root @ qr.covariance_root(found.covariance)  # No variance can then be negative.
    fits = fits.with_joint(root @ root.T)
    spread = np.where(missing | bool(found.obstacle), np.nan, fits.spread)
    for piece, own in enumerate(members):
        cause = found.obstacle
        if covariance.kind == "cluster" and _dependence(rows, own, covariance).count() < 2:
            cause = cause or ONE_CLUSTER
        if cause:
            spread[piece, fits.varying], notes[piece] = np.nan, cause
    df_test = np.where(fits.df_test == NORMAL, NORMAL, np.minimum(found.degrees, fits.df_test))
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
    dependence, counted, leverage = regression.dependence, regression.counted, regression.leverage
    residuals = dependence.covariance.inflated(regression.residuals, leverage)
    products = dependence.meat((part, x * residuals[part, None]) for part, x in regression.blocks())
    counts = int(counted.sum()), regression.rank, dependence.count(counted)
    meat = Meat(products, *counts, leverage.max())
    return sandwich_of(meat, dependence.covariance, bread_of(regression))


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
    return rescaled_joint(fits, meat)


def rescaled_joint(fits: Fits, meat: Array) -> Array:
    """Scale a covariance of all pieces to each one's own errors, which hold its corrections."""
    variances, wanted = meat.diagonal().clip(0), np.nan_to_num((fits.spread**2).sum(axis=2)).ravel()
    scales = np.sqrt(wanted / np.where(variances > 0, variances, np.inf))
    meat *= np.outer(scales, scales)
    own_blocks = np.nan_to_num(fits.spread @ fits.spread.transpose(0, 2, 1))
    meat[fits.slots[:, :, None], fits.slots[:, None]] = own_blocks
    return meat

"""The errors of absorbed effects under `cov_type`, which intervals of predictions need."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from segreg.estimate.effects.fitted import Effects
from segreg.estimate.errors.profiled import Profiled
from segreg.estimate.final.linearised import Linearised
from segreg.estimate.fits import Fits
from segreg.estimate.parts import Part
from segreg.formula.covariance import Covariance
from segreg.inference.coefficients.sandwich import Regression, bread_of, joint_regression
from segreg.linalg.qr import covariance_root
from segreg.linalg.sparse import scale_rows
from segreg.runtime.jit import Array

MOST_LEVELS = 1000
MOST_WORK = 2e8  # Rows times the square of the coefficients.


def with_robust_effects(
    parts: tuple[Part, ...], fits: Fits, rows: Linearised, covariance: Covariance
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


def _joint_covariance(errors: Profiled, regression: Regression, residuals: Array) -> Array:
    """Return that of the effects given the coefficients, and of the orthonormal coefficients."""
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

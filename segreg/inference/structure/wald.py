"""Wald's test that pieces which were given are alike."""

import numpy as np
from scipy.special import chdtrc, fdtrc

from segreg.estimate.fits import NORMAL, Fits
from segreg.inference.coefficients.comparison import comparable_values
from segreg.inference.model import Model
from segreg.inference.structure.bootstrap import StructureTest
from segreg.runtime.jit import Array

SINGULAR = 1e-11


def wald_test(model: Model) -> StructureTest:
    """Test all the differences that can be estimated. Under classical errors it is Chow's test."""
    fits = model.fits
    contrasts = _contrasts(model, fits)
    covariance = fits.shifted_covariance.reshape(fits.estimable.size, -1)
    errors = np.sqrt(covariance.diagonal().clip(0))
    errors = np.where(errors > 0, errors, np.abs(fits.inverse).max(axis=2).ravel().clip(1e-150))
    # The same hypothesis in orthonormal form keeps the digits that an intercept at 0 would lose.
    contrasts = np.linalg.qr((contrasts * errors).T)[0].T / errors
    values, vectors = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    real = values > SINGULAR * values.max(initial=0)
    if not real.any() or model.is_exact:
        return StructureTest(np.nan, np.nan, 0, model.nobs, (0,))
    scores = vectors[:, real].T @ contrasts @ fits.coefficients.ravel()
    statistic, tested = float(np.sum(scores**2 / values[real])), int(real.sum())
    degrees = float(
        np.nanmin(fits.degrees[:, fits.varying] if fits.df_term is not None else fits.df_test)
    )
    if degrees == NORMAL:
        return StructureTest(statistic, float(chdtrc(tested, statistic)), 0, model.nobs, (tested,))
    pvalue = float(fdtrc(tested, degrees, statistic / tested))
    return StructureTest(statistic / tested, pvalue, 0, model.nobs, (tested, degrees))


def _contrasts(model: Model, fits: Fits) -> Array:
    """Set each coefficient against the first that it can be compared with; one contrast a row."""
    pieces, terms = fits.estimable.shape
    unshift, contrasts = fits.unshifted_root(np.eye(terms)), []
    # Lines that meet and have one slope are one line.
    for column in np.flatnonzero(fits.varying)[int(model.continuous) :]:
        values, variances, alike = comparable_values(model, fits, column)
        known = np.isfinite(values) & np.isfinite(variances)
        for piece in np.flatnonzero(known):
            for other in np.flatnonzero(alike[piece, :piece] & known[:piece])[:1]:
                contrast = np.zeros((pieces, terms))
                contrast[piece], contrast[other] = unshift[column], -unshift[column]
                contrasts.append(contrast.ravel())
    return np.reshape(contrasts, (-1, pieces * terms))

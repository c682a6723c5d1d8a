"""Pull each piece's coefficients toward its parent's, down a tree of the pieces.

The result is the posterior mean under `hierarchy.py`, with strengths chosen by marginal likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np

from segreg.estimate.fits import ABSOLUTE, fit_pieces
from segreg.estimate.sums import Sums
from segreg.inference.coefficients.hierarchy import Hierarchy, JointHierarchy
from segreg.inference.model import Model
from segreg.linalg.qr import triangle
from segreg.linalg.variance import shrink_variance
from segreg.runtime.jit import Array

# The search cuts where noise makes pieces differ most, which the likelihood takes for signal.
SELECTION = 6.0
MOST_LOG = 14  # A strength beyond e to this leaves all of a step, or none.
FEW_TERMS = 30  # With more, all slopes share one strength.
LIKE_THE_OTHERS = 0.5  # The prior's charge on a slope's squared log strength, against the rest.


@dataclass(frozen=True, eq=False)
class Shrunk:
    """By piece, for the shifted columns."""

    coefficients: Array
    leverage_root: Array
    """A row's leverage on the shrunk fit is the squared norm of `row @ leverage_root`."""


def _choose_strengths(problem: Hierarchy) -> Array:
    """Return the strengths of the greatest marginal likelihood: the level's, then the slopes'."""
    from scipy.optimize import minimize  # Slow to import.

    slopes = len(problem.effects)
    which = np.arange(slopes + 1).clip(None, slopes if slopes <= FEW_TERMS else 1)

    def score(free: Array) -> float:
        logs = free[which]
        apart = logs[1:] - logs[1:].mean() if slopes else 0.0
        return problem.deviance(np.exp(logs)) + LIKE_THE_OTHERS * float(np.sum(apart**2))

    start = np.zeros(which[-1] + 1)
    options = {"eps": 1e-4, "gtol": 0.05, "ftol": 1e-12}  # The score is a deviance.
    bounds = [(-MOST_LOG, MOST_LOG)] * len(start)
    return np.exp(
        minimize(score, start, method="L-BFGS-B", bounds=bounds, options=options).x[which]
    )


def shrink(model: Model) -> Shrunk:
    """Return the shrunk coefficients. Shared ones stay, and so do lines that meet."""
    model = replace(model, fits=model.classical) if model.classical else model
    fits, pooled, sums, intercept = model.fits, model.own_pooled, model.own, model.own_intercept
    common = 1.0 if model.loss.known_dispersion else model.rss / max(fits.df_resid.sum(), 1)
    # With nothing to pull by, the guard falls back on each piece's own leverage.
    as_is = Shrunk(fits.coefficients, np.full(fits.inverse.shape, np.nan))
    is_exact = not common > 1e-12 * pooled.variance[0]
    if model.partition.n_regimes == 1 or model.continuous or is_exact:
        return as_is
    variance = shrink_variance(fits.rss, fits.df_resid, common)
    if model.loss.known_dispersion or model.n_effects:
        variance = np.full(len(variance), common)
    if model.n_effects:
        (sums, free), intercept = _within_sums(model, common), False
    if not fit_pieces(sums.pooled, intercept).rank[0]:
        return as_is
    problem = Hierarchy(model.partition, sums, intercept, variance)
    if model.field and not model.n_effects:
        problem = JointHierarchy(model, variance)
    strengths = _choose_strengths(problem)
    strengths[1:] *= 1.0 if model.call.search_rows or model.is_unsearched else SELECTION
    means, covariances = problem.posterior(strengths)

    to_terms = problem.unit * problem.to_terms
    coefficients = np.where(
        fits.varying, problem.pooled.coefficients[0] + means @ to_terms.T, fits.coefficients
    )
    if model.n_effects:  # Slopes turn about each piece's mean.
        change = (coefficients - fits.coefficients) * free
        change[:, 0] -= (change * model.sums.mean[:, :-1]).sum(axis=1) * model.own_intercept
        change[list(model.statistics.runaways)] = 0.0
        return replace(as_is, coefficients=fits.coefficients + change)
    values, vectors = np.linalg.eigh(covariances)
    leverage_root = np.zeros(fits.inverse.shape)
    leverage_root[:, :, : values.shape[1]] = to_terms @ (
        vectors * np.sqrt(values.clip(0))[:, None, :]
    )
    leverage_root *= np.sqrt(sums.weight / sums.nobs / variance)[:, None, None]
    # A piece of zeros has no weight in the working rows, though its evidence is strong.
    runaway = list(model.statistics.runaways)
    coefficients[runaway], leverage_root[runaway] = fits.coefficients[runaway], np.nan
    return Shrunk(coefficients, leverage_root)


def _within_sums(model: Model, variance: float) -> tuple[Sums, Array]:
    """Return sums that say of the slopes what the fit with effects does, and mark those slopes."""
    fits, sums = model.fits, model.sums
    free = fits.estimable & fits.varying & (fits.baseline == ABSOLUTE) & np.isfinite(fits.bse)
    factor = np.zeros(sums.factor.shape)
    for piece, own in enumerate(free):
        root = np.sqrt(variance) * np.linalg.pinv(fits.spread[piece, own])
        factor[piece, :-1, :-1][:, own] = root
        factor[piece, :-1, -1] = root @ fits.coefficients[piece, own]
    factor = np.array([triangle(own) for own in factor])
    return replace(sums, shift=np.zeros_like(sums.shift), factor=factor, plain_factor=None), free

"""Pull each piece's coefficients toward its parent's, down a tree of the pieces.

The result is the posterior mean under `hierarchy.py`, with strengths chosen by marginal likelihood.
"""

from dataclasses import dataclass

import numpy as np

from segreg.inference.hierarchy import Hierarchy, JointHierarchy
from segreg.inference.model import Model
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
    """Return the shrunk coefficients."""
    fits, pooled, sums = model.fits, model.pooled, model.sums
    common = model.rss / max(fits.df_resid.sum(), 1)
    if (
        model.partition.n_pieces == 1
        or not pooled.rank[0]
        or not common > 1e-12 * pooled.variance[0]
    ):
        # With nothing to pull by, the guard falls back on each piece's own leverage.
        return Shrunk(fits.coefficients, np.full(fits.inverse.shape, np.nan))
    variance = shrink_variance(fits.rss, fits.df_resid, common)
    problem = (Hierarchy if fits.joint is None else JointHierarchy)(model, variance)
    strengths = _choose_strengths(problem)
    strengths[1:] *= SELECTION if model.call.search_rows is None else 1.0
    means, covariances = problem.posterior(strengths)

    to_terms = problem.unit * problem.to_terms
    values, vectors = np.linalg.eigh(covariances)
    leverage_root = np.zeros(fits.inverse.shape)
    leverage_root[:, :, : values.shape[1]] = to_terms @ (
        vectors * np.sqrt(values.clip(0))[:, None, :]
    )
    leverage_root *= np.sqrt(sums.weight / sums.nobs / variance)[:, None, None]
    return Shrunk(pooled.coefficients[0] + means @ to_terms.T, leverage_root)

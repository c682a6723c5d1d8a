"""Join the regimes that are most alike, for as long as they cannot be told apart."""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from segreg.estimate.boxes.fit import BoxFit, index_problem
from segreg.estimate.boxes.moves import HOPEFUL_LOSS
from segreg.estimate.errors.independent import Independent
from segreg.estimate.fits import fit_pieces
from segreg.estimate.layout import Noise
from segreg.estimate.losses.base import SQUARES
from segreg.estimate.problem import Problem
from segreg.estimate.sums import Sums
from segreg.linalg.variance import shrink_variance
from segreg.runtime.jit import Array
from segreg.runtime.workers import blocks

PAIRS_AT_ONCE = 20_000


def _choices(pieces: Array | int) -> Array:
    """Return what sorting pieces into regimes can gain by chance, as a term for each regime."""
    return -2 * (gammaln(pieces + 1) + np.log(2))


def regime_charges(regimes: Array, charge: float) -> float:
    """Return a `charge` for each regime, and what the choice of their pieces must earn."""
    pieces = np.bincount(regimes)
    return float(charge * len(pieces) + _choices(pieces).sum() - _choices(len(regimes)))


def joined(fit: BoxFit, charge: float) -> BoxFit:
    """Join regimes while that lowers the deviance plus `regime_charges`."""
    while fit.solution.pieces > 1:
        pairs = _nearest_pairs(fit, charge)
        cost = fit.deviance + regime_charges(fit.regimes, charge)
        # Under least squares Wald's estimates are exact, so all pairs can be joined at once.
        at_once = [pairs] if len(pairs) > 1 and fit.problem.loss.is_quadratic else []
        for attempt in (*at_once, *pairs[:, None]):
            trial = with_joined(fit, attempt)
            if trial.deviance + regime_charges(trial.regimes, charge) <= cost:
                fit = trial
                break
        else:
            break
    return fit


def with_joined(fit: BoxFit, pairs: Array) -> BoxFit:
    """Fit one regime in place of each of some pairs."""
    target = np.arange(fit.solution.pieces)
    target[pairs[:, 1]] = pairs[:, 0]
    return fit.retiled(fit.lower, fit.upper, target[fit.regimes])


def pair_losses(fit: BoxFit) -> tuple[Array, Array, Array]:
    """List all pairs of regimes, and the rise in deviance if they were one."""
    one, other = np.triu_indices(fit.solution.pieces, 1)
    parts = blocks(len(one), PAIRS_AT_ONCE)
    return one, other, np.concatenate([fit.fusing_losses(one[at], other[at]) for at in parts])


def _nearest_pairs(fit: BoxFit, charge: float) -> Array:
    """List the regimes that are each other's best match and may be one, the most alike first."""
    pieces = np.bincount(fit.regimes)
    one, other, losses = pair_losses(fit)
    saved = _choices(pieces[one]) + _choices(pieces[other]) - _choices(pieces[one] + pieces[other])
    hope = 1.0 if fit.problem.loss.is_quadratic else HOPEFUL_LOSS
    table = np.full((len(pieces), len(pieces)), np.inf)
    table[one, other] = table[other, one] = np.where(
        losses <= hope * (charge + saved), losses, np.inf
    )
    nearest = table.argmin(axis=1)
    mutual = (nearest[one] == other) & (nearest[other] == one) & np.isfinite(table[one, other])
    return np.column_stack([one, other])[mutual][np.argsort(losses[mutual], kind="stable")]


def regimes_of_sums(sums: Sums, intercept: bool, charge: float) -> Array:
    """Join least-squares pieces whose rows are not at hand. Their R factors stand for them."""
    fits, pooled = fit_pieces(sums, intercept), fit_pieces(sums.pooled, intercept)
    common = max(fits.rss.sum() / max(fits.df_resid.sum(), 1), 1e-12 * pooled.variance[0], 1e-300)
    noise = np.sqrt(shrink_variance(fits.rss, fits.df_resid, common))
    table = np.vstack(sums.factor / noise[:, None, None])
    x, y = table[:, :-1] @ pooled.inverse[0], table[:, -1] - table[:, :-1] @ pooled.coefficients[0]
    problem = Problem(x, x.shape[1], y, 0.0, SQUARES, Independent(np.ones(len(y))), 1.0)
    numbers = np.arange(len(noise))
    rows = index_problem(problem, numbers.repeat(len(sums.shift))[None].astype(float))[0]
    fit = BoxFit.whole(rows, problem).retiled(numbers[:, None], numbers[:, None] + 1)
    return joined(replace(fit, noise=Noise(fit.solution.misfit, 1.0, np.inf)), charge).regimes

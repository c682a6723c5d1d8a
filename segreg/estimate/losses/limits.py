"""Predictions of a family on the scale of the response."""

import numpy as np
from scipy.special import gammaincinv

from segreg.estimate.losses.squares import Deviance
from segreg.formula.family import Family
from segreg.runtime.jit import Array


def on_response_scale(
    family: Family, linear: Array, spread: Array | None, dispersion: Array, alpha: float
) -> Array:
    """Undo the link of predictions and their limits.

    Given the linear predictor's standard error as `spread`, limits are for a row of weight 1.
    """
    (low, high), loss = family.limits, Deviance(family)
    means = loss.mean(linear)
    if linear.shape[1] > 1:
        if family.link_name != "identity" and hasattr(family.link, "power"):
            # A limit that crosses 0 has left the range of a power link.
            means[:, 1:] = loss.mean(np.maximum(linear[:, 1:], 1e-300))
        means[:, 1:] = np.sort(means[:, 1:], axis=1)
    means = means.clip(low, high)
    if spread is None:
        return means
    from scipy import stats  # Slow to import.

    mean, tails = means[:, :1], np.array([alpha / 2, 1 - alpha / 2])
    with np.errstate(all="ignore"):
        # Where a fit runs off to a limit, its error on the link's scale means nothing.
        unsure = (spread[:, None].clip(max=3) / family.link.deriv(mean)) ** 2
        variance = dispersion[:, None] * family.distribution.variance(mean) + np.nan_to_num(unsure)
        if family.name == "binomial":
            limits = (tails > 1 - mean).astype(float)
        elif family.name.endswith(("poisson", "binomial")):
            share = (mean / variance).clip(max=1 - 1e-7)
            limits = np.where(
                mean > 1e-12, stats.nbinom.ppf(tails, mean * share / (1 - share), share), 0.0
            )
            narrow = variance < mean  # Less than any Poisson mixture has.
            limits = np.where(narrow, _gamma(tails, mean, variance), limits)
        elif low == 0:
            limits = _gamma(tails, mean, variance)
        else:
            limits = stats.norm.ppf(tails, mean, np.sqrt(variance))
    return np.c_[mean, np.where(np.isnan(mean + variance), np.nan, limits)]


def _gamma(tails: Array, mean: Array, variance: Array) -> Array:
    return gammaincinv(mean**2 / variance, tails) * variance / mean

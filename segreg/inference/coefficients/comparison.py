"""The covariance of coefficients across pieces, and tests of their differences."""

import numpy as np

from segreg.errors import SegregError
from segreg.estimate.fits import NORMAL, TANGLED, Fits, two_sided
from segreg.inference.coefficients.aliasing import NOTICEABLE, comparable_params, shared_null
from segreg.inference.coefficients.selection import log_tries
from segreg.inference.model import Model
from segreg.runtime.jit import Array

MOST_COEFFICIENTS = 6000
MOST_COMPARED = 1000


def check_width(coefficients: int, what: str) -> None:
    """Refuse a matrix that would not fit in memory."""
    if coefficients > MOST_COEFFICIENTS:
        raise SegregError(
            f"{what} needs a matrix of {coefficients:,} coefficients a side; the limit is "
            f"{MOST_COEFFICIENTS:,}. Use bse, or fit fewer pieces."
        )


def covariance_of(fits: Fits, regimes: Array) -> Array:
    """Return the covariance of `params` as one matrix, with NaN where there is none."""
    known = np.isfinite(fits.bse)[regimes].ravel()
    check_width(len(known), "cov_params()")
    covariance = fits.covariance()[regimes][:, :, regimes].reshape(len(known), -1)
    return np.where(np.outer(known, known), covariance, np.nan)


def comparable_values(model: Model, fits: Fits, column: int) -> tuple[Array, Array, Array]:
    """Return a term's coefficients, their variances, and by pair whether they can be compared."""
    values, variances = comparable_params(model)[:, column], fits.bse[:, column] ** 2
    if fits.bias is not None:  # The p-values allow for the search in their own way.
        variances = variances - fits.bias[:, column]
    # Differences from one piece can be compared, also with that piece's 0.
    against = fits.baseline[:, column]
    values = np.where(against >= 0, fits.unshifted(fits.coefficients)[:, column], values)
    variances = np.where(against == np.arange(len(values)), 0.0, variances)
    alike = (against[:, None] == against) & (against != TANGLED)
    null = fits.unshifted_root(shared_null(model)[:, :, None])[:, column, 0]
    size = model.sums.term_sizes[column]
    return values, variances, alike & (np.abs(null[:, None] - null) * size <= NOTICEABLE)


def differences(model: Model, fits: Fits, column: int) -> dict[str, Array]:
    """Test each pair of regimes, adjusted by Holm's method or for all that the search has tried."""
    pieces, term = len(fits.rss), model.encoder.terms[column]
    if column in fits.shared:
        raise SegregError(
            f"{term} is shared, so it is the same in all pieces. Compare another term."
        )
    if pieces > MOST_COMPARED:
        raise SegregError(f"compare() takes at most {MOST_COMPARED:,} pieces. Fit fewer.")
    a, b = np.triu_indices(pieces, 1)
    values, own, are_alike = comparable_values(model, fits, column)
    degrees, alike = np.broadcast_to(fits.degrees, fits.estimable.shape)[:, column], are_alike[a, b]
    variance, df = own[a] + own[b], np.minimum(degrees[a], degrees[b])
    with np.errstate(divide="ignore", invalid="ignore"):
        if fits.joint is not None or fits.shared:
            check_width(fits.estimable.size, "compare()")
            variance -= 2 * fits.covariance()[a, column, b, column]
        elif not model.options.pools_noise(model.encoder):
            # Welch's, since each piece has its own noise.
            welch = variance**2 / (own[a] ** 2 / degrees[a] + own[b] ** 2 / degrees[b])
            df = np.where(df == NORMAL, df, welch)
        allowances = model.call.allowances
        if model.ignores_units:
            is_level = column == 0 and model.intercept
            variance *= allowances.inflation.level if is_level else allowances.inflation.slopes
        estimate = np.where(alike, values[a] - values[b], np.nan)
        error = np.where(np.isnan(estimate), np.nan, np.sqrt(variance.clip(0)))
        statistic = estimate / error
    first = np.unique(model.partition.regimes, return_index=True)[1]
    found = {"piece_a": first[a], "piece_b": first[b]}
    if model.options.regimes:
        found |= {"regime_a": a, "regime_b": b}
    found |= {"estimate": estimate, "std_error": error, "statistic": statistic}
    pvalues = two_sided(df, statistic)
    with np.errstate(divide="ignore"):
        searched = np.exp(np.minimum(np.log(pvalues) + log_tries(model, a, b), 0))
    return found | {"p_value": np.maximum(holm(pvalues), searched)}


def holm(pvalues: Array) -> Array:
    """Adjust the p-values that exist by Holm's method."""
    from statsmodels.stats.multitest import multipletests  # Slow to import.

    adjusted, exists = pvalues.copy(), np.isfinite(pvalues)
    if exists.any():
        adjusted[exists] = multipletests(pvalues[exists], method="holm")[1]
    return adjusted

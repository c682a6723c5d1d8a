"""The covariance of coefficients across pieces, and tests of their differences."""

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from segreg.errors import SegregError
from segreg.estimate.fits import NORMAL, Fits, two_sided
from segreg.inference.coefficients.selection import log_tries
from segreg.inference.model import Model
from segreg.inference.structure.bootstrap import StructureTest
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


def _difference(fits: Fits, column: int, one: Array, other: Array) -> sparse.csr_array:
    """Return the L that takes one term's coefficient in each `other` piece from that in `one`."""
    term = np.arange(len(fits.varying)) == column
    return fits.loadings(one, term) - fits.loadings(other, term)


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
    contrast = fits.contrast(_difference(fits, column, a, b))
    estimate = np.where(model.pooled.estimable[0, column], contrast.estimate, np.nan)
    # The p-values allow for the search in their own way.
    bias = np.zeros(pieces) if fits.bias is None else fits.bias[:, column]
    variance, own = contrast.variance - bias[a] - bias[b], fits.bse[:, column] ** 2 - bias
    degrees = np.broadcast_to(fits.degrees, fits.estimable.shape)[:, column]
    df = np.minimum(degrees[a], degrees[b])
    with np.errstate(divide="ignore", invalid="ignore"):
        if fits.joint is None and not model.options.pools_noise(model.encoder):
            # Welch's, since each piece has its own noise.
            welch = variance**2 / (own[a] ** 2 / degrees[a] + own[b] ** 2 / degrees[b])
            df = np.where(df == NORMAL, df, welch)
        allowances = model.call.allowances
        if model.ignores_units:
            is_level = column == 0 and model.intercept
            variance *= allowances.inflation.level if is_level else allowances.inflation.slopes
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


def wald_test(model: Model) -> StructureTest:
    """Test that given pieces are alike, by Wald's test. Under classical errors it is Chow's."""
    fits = model.estimates
    statistic, tested = fits.contrast(_estimable_differences(model)).wald()
    if not tested or model.is_exact:
        return StructureTest(np.nan, np.nan, 0, model.nobs, (0,))
    degrees = float(
        np.nanmin(fits.df_test if fits.df_term is None else fits.df_term[:, fits.varying])
    )
    if degrees == NORMAL:
        return StructureTest(statistic, float(chdtrc(tested, statistic)), 0, model.nobs, (tested,))
    pvalue = float(fdtrc(tested, degrees, statistic / tested))
    return StructureTest(statistic / tested, pvalue, 0, model.nobs, (tested, degrees))


def _estimable_differences(model: Model) -> sparse.csr_array:
    """Set each coefficient against that of the first piece with which it can be compared."""
    fits = model.estimates
    found = [sparse.csr_array((0, fits.estimable.size))]
    # Lines that meet and have one slope are one line.
    for column in np.flatnonzero(fits.varying)[int(model.continuous) :]:
        left = np.arange(len(fits.rss) * model.pooled.estimable[0, column])
        while len(left) > 1:
            matrix = _difference(fits, column, left[1:], left[:1].repeat(len(left) - 1))
            is_known = np.isfinite(fits.contrast(matrix).variance)
            found.append(matrix[is_known])
            left = left[1:][~is_known]
    return sparse.vstack(found, format="csr")

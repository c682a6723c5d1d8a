"""Contrasts of the coefficients: differences between pieces, and changes in percent.

A cut that barely earns its penalty was kept because noise exaggerated it. So each coefficient's
variance gains the square of a likely bias: a share of its distance from the fit without that cut.
"""

import ast
import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc, ndtri

from segreg.core import boxes
from segreg.core.jit import Array
from segreg.core.qr import covariance_root
from segreg.errors import SegregError
from segreg.inference.model import Line, Model, comparable_params, terms_of_coordinate
from segreg.inference.structure import StructureTest
from segreg.model.estimates import ABSOLUTE, NORMAL, Estimates, check_share, critical_t, two_sided
from segreg.search.cost import chance_gain, separate_tests
from segreg.selection.knots import chance_of_bend

BIAS = 0.42  # The share of that distance, for a cut that gains one penalty or less.
CLEAR = 4.0  # In penalties: the gain at which the share has fallen to 0, in a straight line.
SAMPLE_ROWS = 4000
MORE_TRIES = 1.5  # Fits the simulated tails, with each piece's own noise level.


def count_distinct(coordinates: Array, rows: int) -> tuple[int, ...]:
    """Count each axis's values in a sample. If most are distinct, so are those of all `rows`."""
    sample = coordinates
    if coordinates.shape[1] > SAMPLE_ROWS:
        sample = coordinates[
            :, np.random.default_rng(0).integers(len(coordinates.T), size=SAMPLE_ROWS)
        ]
    counts = [len(np.unique(values)) for values in sample]
    is_sample = sample.shape[1] < rows
    return tuple(rows if is_sample and 2 * count > len(sample.T) else count for count in counts)


def with_selection_bias(model: Model, fits: Estimates) -> Estimates:
    """Add to each piece's covariance for each neighbour that does not clearly differ from it."""
    one, other, could_join = _neighbouring_regimes(model)
    own, piece_penalty = np.flatnonzero(fits.varying), _piece_penalty(model)
    is_known = (fits.estimable | (fits.baseline > ABSOLUTE)) & np.isfinite(fits.cov_root).all(
        axis=2
    )
    compared = (is_known[one] & is_known[other])[:, own]
    if model.continuous:  # Lines that meet differ in their slopes alone.
        compared[:, 0] = False
    differences = (fits.coefficients[one] - fits.coefficients[other])[:, own] * compared
    with_one, with_other = _covariances_with_difference(fits, one, other)
    variance = (with_one - with_other) * compared[:, None] * compared[:, :, None]
    errors = np.sqrt(variance.diagonal(axis1=1, axis2=2).clip(0))
    errors = np.where(errors > 0, errors, np.inf)
    scaled = variance / errors[:, None] / errors[:, :, None] + 1e-9 * np.eye(len(own))
    solved = np.linalg.solve(scaled, (differences / errors)[..., None]) / errors[..., None]
    gains = (differences * solved[..., 0]).sum(axis=1) / piece_penalty
    shares = BIAS * ((CLEAR - gains) / (CLEAR - 1)).clip(0, 1)
    # Around a corner, two pieces may be alike without the search having weighed them.
    shares *= could_join | (gains > 0.5)
    if not shares.any():
        return fits
    added = np.zeros((len(fits.rss), *[len(fits.varying)] * 2))
    for pieces, covariances in ((one, with_one), (other, with_other)):
        bias = np.zeros((len(pieces), len(fits.varying)))
        bias[:, own] = shares[:, None] * (covariances @ solved)[..., 0]
        np.add.at(added, pieces, bias[:, :, None] * bias[:, None])
    return _with_added(fits, added) if added.any() else fits


def _neighbouring_regimes(model: Model) -> tuple[Array, Array, Array]:
    """List the pairs that touch, and tell which the search could have joined."""
    partition = model.partition
    corners = partition.own_ranks()
    below, above, _ = boxes.neighbours(*corners)
    if not partition.has_ties:
        return below, above, boxes.flush(*corners, below, above) | model.options.regimes
    pairs = np.unique(np.sort(partition.regimes[np.c_[below, above]]), axis=0)
    one, other = pairs[pairs[:, 0] < pairs[:, 1]].T
    return one, other, np.ones(len(one), bool)


def _piece_penalty(model: Model) -> float:
    """Return about what the search has asked of a cut, as a chi-squared value."""
    if model.continuous:
        piece_penalty = chance_of_bend(model.call.distinct[0])
    else:
        piece_penalty = chance_gain(model.nobs, int(model.fits.varying.sum()), model.call.distinct)[
            -1
        ]
    return float(piece_penalty * max(model.options.search.penalty, 1))


def _covariances_with_difference(fits: Estimates, one: Array, other: Array) -> tuple[Array, Array]:
    """Return by pair the covariance of each piece's own coefficients with their difference."""
    own = np.flatnonzero(fits.varying)
    if fits.joint is None and not fits.shared:
        roots = np.nan_to_num(fits.cov_root)
        blocks = roots @ roots.transpose(0, 2, 1)
        return blocks[one], -blocks[other]
    joint, coef_index = fits.distinct_covariance, fits.coef_index[:, own]

    def block(first: Array, second: Array) -> Array:
        return joint[coef_index[first][:, :, None], coef_index[second][:, None]]

    return block(one, one) - block(one, other), block(other, one) - block(other, other)


def _with_added(fits: Estimates, added: Array) -> Estimates:
    """Add a matrix to each piece's covariance, and note the variances for `compare`."""
    roots = covariance_root(added)
    if fits.joint is None and not fits.shared:
        both = np.concatenate([np.nan_to_num(fits.cov_root), roots], axis=2)
        cov_root = np.linalg.qr(both.transpose(0, 2, 1))[1].transpose(0, 2, 1)
        wider = replace(fits, cov_root=cov_root)
    else:
        wider = fits.with_joint(fits.distinct_covariance + fits.assembled(added))
    cov_root = np.where(np.isnan(fits.cov_root), np.nan, wider.cov_root)
    return replace(wider, cov_root=cov_root, bias=(fits.unshifted_root(roots) ** 2).sum(axis=2))


def log_tries(model: Model, one: Array, other: Array) -> Array:
    """Return for pairs of regimes the log of how many such comparisons the search could have made.

    With two pieces those are the cuts. With more they are pairs of boxes, and the smaller the
    boxes, the more of them there are.
    """
    partition, sizes, tries = model.partition, model.sums.nobs, np.zeros(len(one))
    if model.is_unsearched or model.options.honest or partition.n_pieces == 1:
        return tries
    unordered = model.encoder.unordered
    if not model.options.given:
        tries += math.log(MORE_TRIES * sum(map(separate_tests, model.call.distinct)) or 1.0)
        if partition.n_pieces > 2:
            free_walls = partition.axes * min(partition.n_pieces - 2, 3) ** 2
            tries += np.log(free_walls * (model.nobs / sizes[one]) * (model.nobs / sizes[other]))
        parts = np.array([len(np.unique(faces)) for faces in partition.bounds[0].T])
        tries += (np.log(parts) * np.array(model.call.distinct))[unordered].sum()
    if partition.n_regimes < partition.n_pieces:  # The ways to group the pieces.
        regimes = partition.n_regimes
        tries += partition.n_pieces * math.log(regimes) - math.lgamma(regimes + 1)
    return tries


MOST_COEFFICIENTS = 6000
MOST_COMPARED = 1000


def check_width(coefficients: int, what: str) -> None:
    """Refuse a matrix that would not fit in memory."""
    if coefficients > MOST_COEFFICIENTS:
        raise SegregError(
            f"{what} needs a matrix of {coefficients:,} coefficients a side; the limit is "
            f"{MOST_COEFFICIENTS:,}. Use bse, or fit fewer pieces."
        )


def covariance_of(fits: Estimates, regimes: Array) -> Array:
    """Return the covariance of `params` as one matrix, with NaN where there is none."""
    known = np.isfinite(fits.bse)[regimes].ravel()
    check_width(len(known), "cov_params()")
    covariance = fits.covariance()[regimes][:, :, regimes].reshape(len(known), -1)
    return np.where(np.outer(known, known), covariance, np.nan)


def _difference(fits: Estimates, column: int, one: Array, other: Array) -> sparse.csr_array:
    """Return the L that takes one term's coefficient in each `other` piece from that in `one`."""
    term = np.arange(len(fits.varying)) == column
    return fits.loadings(one, term) - fits.loadings(other, term)


def differences(model: Model, fits: Estimates, column: int) -> dict[str, Array]:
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
        adjustments = model.call.adjustments
        if model.ignores_units:
            is_level = column == 0 and model.intercept
            variance *= (
                adjustments.design_effect.level if is_level else adjustments.design_effect.slopes
            )
        error = np.where(np.isnan(estimate), np.nan, np.sqrt(variance.clip(0)))
        statistic = estimate / error
    first = np.unique(model.partition.regimes, return_index=True)[1]
    found = {"piece_a": first[a], "piece_b": first[b]}
    if model.has_regimes:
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


BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}


def percent_changes(model: Model, fits: Estimates, per: float, alpha: float) -> Array:
    """Return (estimate, lower, upper) for each piece, and last for their average."""
    line, logarithm = _line_of(model), _logarithm_of(model)
    column, regimes = line.column, model.partition.regimes
    slopes = comparable_params(model)[regimes, column]
    degrees = np.broadcast_to(fits.degrees, fits.estimable.shape)[regimes, column]
    errors = fits.bse[regimes, column]
    halves = np.where(errors == 0, 0.0, critical_t(degrees, alpha) * errors)
    average, error = _average(model, fits, line, slopes)
    slopes = np.append(slopes, average)
    halves = np.append(halves, -ndtri(check_share(alpha, "alpha") / 2) * error)
    factor = per * logarithm * line.rate * model.encoder.coordinates[0].unit
    with np.errstate(over="ignore"):
        return 100 * np.expm1(
            (factor * slopes)[:, None] + np.outer(abs(factor) * halves, [0, -1, 1])
        )


def _average(model: Model, fits: Estimates, line: Line, slopes: Array) -> tuple[float, float]:
    """Return the slopes' mean, weighted by their pieces' lengths, and its standard error."""
    (low, _, high), regimes = model.extent[0], model.partition.regimes
    shares = np.diff(np.hstack(model.partition.bounds).clip(low, high))[:, 0] / (high - low)
    weights = np.zeros(fits.estimable.shape)
    if model.continuous:  # It is then the rise from end to end, whose error allows for the bends.
        first, last = line.terms_at(np.array([low, high]), len(fits.varying))
        weights[0] -= first
        weights[-1] += last
        weights /= (last - first)[line.column]
    else:
        weights[:, line.column] = np.bincount(regimes, shares)
    return float(shares @ slopes), float(fits.contrast(weights.reshape(1, -1)).std_error[0])


def _line_of(model: Model) -> Line:
    encoder, line = model.encoder, model.ranges.line
    if line is None:
        raise SegregError(
            "percent_change() needs one coordinate, of numbers or dates, that is also a term, as "
            "in 'np.log(y) ~ year | seg(year)'."
        )
    others = terms_of_coordinate(encoder, any) & encoder.varying
    others[line.column] = False
    if others.any():
        raise SegregError(
            f"With {encoder.terms[others.argmax()]}, a piece has no single rate of change in "
            f"{encoder.coordinates[0].name}. Leave that term out; or put it in shared(...), to "
            "hold it fixed."
        )
    return line


def _logarithm_of(model: Model) -> float:
    """Return what takes the linear predictor to the natural logarithm of the response."""
    family, tree = model.encoder.family, model.encoder.parsed.response.tree
    if family and family.link_name == "log":
        return 1.0
    call = tree.body if isinstance(tree, ast.Expression) else tree
    if not family and isinstance(call, ast.Call) and len(call.args) == 1 and not call.keywords:
        name = ast.unparse(call.func).removeprefix("np.").removeprefix("numpy.")
        if name in BASES:
            return math.log(BASES[name])
    raise SegregError(
        "percent_change() needs slopes on the scale of a logarithm. Fit np.log(y) by least "
        'squares, or use a family with a log link, such as "poisson".'
    )

"""Tests that a cut must pass after the search: against local noise, and against outliers.

The cost assumes Gaussian noise of one level. Where the noise is larger or has heavy tails,
it pays for pieces that hold nothing else.
"""

import math
from collections.abc import Callable

import numpy as np

from segreg.geometry.boxes import enclosures, flush
from segreg.linalg import moments
from segreg.linalg.variance import shrink_variance
from segreg.runtime.jit import Array
from segreg.search import tuning
from segreg.search.cost import Cost
from segreg.search.refine.fuse import fusing_losses
from segreg.search.refine.regions import Regions
from segreg.search.refine.rows import Rows
from segreg.search.refine.slide import slide
from segreg.search.refine.tiling import Tiling, join, new_tiling


def are_significant(rows: Rows, groups: Regions, cost: Cost, thresholds: Array) -> Array:
    """Tell for each group whether its pieces differ by more than a chi-squared threshold."""
    plain, doubt = _wald(groups, groups.pieces.moments, cost), tuning.BEYOND_DOUBT * thresholds
    fewest = np.minimum.reduceat(groups.pieces.nobs, groups.start[:-1])
    is_small, significant = fewest < cost.ample, plain > thresholds
    if rows.condensed:
        return significant
    is_clear = ~is_small & (plain > doubt * (1 + tuning.FEW_ROWS / fewest))
    inverses = _inverses(pooled := moments.unpack(groups.sums(groups.pieces.moments)))
    clipped = {}
    for k in np.flatnonzero(~is_clear).tolist():
        z, labels = _rows_of(rows, groups, k)
        residuals, variance = _residuals(z, pooled[k], inverses[k]), cost.variance
        if is_small[k] and plain[k] > doubt[k]:
            # Clipping hides any jump of a few rows. But one wild row must not pass for a jump.
            leverage = np.einsum("ij,ij->i", z[:, :-1] @ inverses[k], z[:, :-1])
            others = np.arange(len(z)) != np.argmax(residuals**2 / (1 - leverage).clip(1e-9))
            without = moments.cell_moments(z[others], labels[others], groups.sizes[k])
            if _wald(groups.take(np.array([k])), without, cost)[0] > doubt[k]:
                continue
            gram = moments.unpack(without.sum(axis=0))
            residuals = _residuals(z, gram, _inverses(gram[None])[0])
            variance = min(variance, np.mean(residuals[others] ** 2))
        spread = 1.4826 * _median(np.abs(residuals - _median(residuals)))
        bound = tuning.CLIP * max(spread, 0.5 * math.sqrt(variance))
        z[:, -1] = np.minimum(np.maximum(residuals, -bound), bound)
        clipped[k] = moments.cell_moments(z, labels, groups.sizes[k])
    if clipped:
        chosen, sums = np.array(list(clipped)), np.concatenate(list(clipped.values()))
        significant[chosen] = _wald(groups.take(chosen), sums, cost) > thresholds[chosen]
    return significant


def _rows_of(rows: Rows, groups: Regions, group: int) -> tuple[Array, Array]:
    """Return a copy of a group's rows of z, and the piece of each."""
    own = slice(groups.start[group], groups.start[group + 1])
    members = list(map(rows.within, groups.pieces.lower[own], groups.pieces.upper[own]))
    labels = np.arange(len(members), dtype=np.int32).repeat(list(map(len, members)))
    return rows.z.take(np.concatenate(members), axis=0), labels


def _inverses(grams: Array) -> Array:
    """Invert X'X in each of a stack of cross products of z."""
    # A trace of ridge stands in for dropping the columns that are dependent in these rows.
    squares = grams.diagonal(axis1=1, axis2=2)[:, :-1]
    scale = np.sqrt(squares + 1e-12 * squares.sum(axis=1, keepdims=True) + 1e-200)
    scales = scale[:, :, None] * scale[:, None]
    return np.linalg.inv(grams[:, :-1, :-1] / scales + 1e-9 * np.eye(scale.shape[1])) / scales


def _residuals(z: Array, gram: Array, inverse: Array) -> Array:
    return z[:, -1] - z[:, :-1] @ (inverse @ gram[:-1, -1])


def _median(values: Array) -> float:
    """Return it, in a tenth of NumPy's time for a few values."""
    ordered = values.copy()
    ordered.sort()
    return (ordered.item((len(values) - 1) // 2) + ordered.item(len(values) // 2)) / 2


def _wald(groups: Regions, sums: Array, cost: Cost) -> Array:
    """Return each group's Wald statistic for one fit in all its pieces, whose moments are `sums`.

    Each piece has its own noise level.
    """
    rss, rank = moments.least_squares(sums, moments.cancellation_floor(sums.sum(axis=0)))
    degrees, group = sums[:, -1] - rank, groups.of_piece
    common = np.maximum(groups.sums(rss) / np.maximum(groups.sums(degrees), 1), cost.slack)
    # The search favours small pieces that look quiet, so none is trusted to be below the rest.
    variance = np.maximum(shrink_variance(rss, degrees, common[group]), common[group])
    joint = groups.sums(sums * (common[group] / variance)[:, None])
    joint[:, -1] = groups.sums(sums[:, -1])
    return moments.least_squares(joint)[0] / common - groups.sums(rss / variance)


def chance_of_order(
    lower: Array, upper: Array, n: float, unordered: Array, penalty: float
) -> float:
    """Return the gain that comes for free where levels were ordered by the same data.

    The corners are those of some pieces, which have `n` rows. A `penalty` scales it up.
    """
    if not unordered.any():
        return 0.0
    parts = np.array([len(set(faces)) for faces in lower.T.tolist()])
    ratio = 2 * ((upper.max(axis=0) - lower.min(axis=0)) * np.log(parts))[unordered].sum()
    # That bounds a likelihood ratio. With few rows to a level, the Wald statistic is far larger.
    return float(max(penalty, 1) * n * np.expm1(min(ratio / n, 100)))


def prune(rows: Rows, tiling: Tiling, cost: Cost, free_gain: Callable[[Regions], Array]) -> Tiling:
    """Give one fit to each small group of pieces whose differences are not significant."""
    holds: dict[bytes, bool] = {}
    while tiling.size > 1 and (members := _groups(tiling, cost)):
        groups = Regions(tiling.take(np.concatenate(members)), np.array(list(map(len, members))))
        keys = groups.identities()
        if new := [k for k, key in enumerate(keys) if key not in holds]:
            fresh = groups.take(np.array(new))
            thresholds = tuning.LENIENCE * extra_charges(fresh, cost) + free_gain(fresh)
            found = are_significant(rows, fresh, cost, thresholds)
            holds |= dict(zip([keys[k] for k in new], found.tolist(), strict=True))
        touched, weak = np.zeros(tiling.size, bool), []
        for k, pieces in enumerate(members):
            if not holds[keys[k]] and not touched[pieces].any():
                touched[pieces] = True
                weak.append(k)
        if not weak:
            break
        sums = groups.sums(groups.pieces.moments)[weak]
        joined = new_tiling(groups.lower[weak], groups.upper[weak], sums, cost)
        tiling = join([tiling.take(~touched), joined])
    return slide(rows, tiling, cost)


def extra_charges(groups: Regions, cost: Cost) -> Array:
    """Return the charge for all of each group's pieces but one, as a chi-squared value."""
    charges = cost.charge[groups.pieces.fits()[1]] / cost.variance
    return groups.sums(charges) - np.maximum.reduceat(charges, groups.start[:-1])


def _groups(tiling: Tiling, cost: Cost) -> list[Array]:
    """List groups of pieces that make up a box: flush pairs, weakest first, then larger ones.

    An island of noise takes several cuts to set apart, none of which looks weak by itself.
    """
    below, above, _, loss = fusing_losses(tiling, cost)
    pairs = np.column_stack([below, above])[np.argsort(cost.coarse(loss), kind="stable")]
    groups = list(pairs[flush(tiling.lower, tiling.upper, *pairs.T)])
    around = enclosures(tiling.lower, tiling.upper, pairs, tuning.LARGEST_GROUP)
    larger = {group.tobytes(): group for group in around if group is not None}
    return groups + sorted((group for group in larger.values() if len(group) > 2), key=len)

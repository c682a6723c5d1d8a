"""Tests that a cut must pass after the search: against local noise, and against outliers.

The cost assumes Gaussian noise of one level. Where the noise is larger or has heavy tails,
it pays for pieces that hold nothing else.
"""

from collections.abc import Callable

import numpy as np

from segreg.geometry.boxes import enclosures, flush
from segreg.linalg import moments
from segreg.linalg.variance import shrink_variance
from segreg.runtime.jit import Array
from segreg.search import tuning
from segreg.search.cost import Cost
from segreg.search.refine.fuse import fusing_losses
from segreg.search.refine.rows import Rows
from segreg.search.refine.slide import slide
from segreg.search.refine.tiling import Tiling, join, new_tiling


def is_significant(rows: Rows, region: Tiling, cost: Cost, threshold: float) -> bool:
    """Tell whether the pieces of a region differ by more than `threshold`, a chi-squared value."""
    plain, small = _wald(region.moments, cost), region.nobs.min() < cost.ample
    doubt = tuning.BEYOND_DOUBT * threshold
    if rows.condensed or (not small and plain > doubt * (1 + tuning.FEW_ROWS / region.nobs.min())):
        return plain > threshold
    pieces = [rows.within(low, high) for low, high in zip(region.lower, region.upper, strict=True)]
    labels = np.repeat(np.arange(region.size, dtype=np.int32), [len(piece) for piece in pieces])
    z = rows.z.take(np.concatenate(pieces), axis=0)
    gram, variance = moments.unpack(region.moments.sum(axis=0)), cost.variance
    residuals, leverage = _residuals(z, gram)
    if small and plain > doubt:
        # Clipping hides a jump of a few rows, however large. One wild row must not pass for one.
        others = np.arange(len(z)) != np.argmax(residuals**2 / (1 - leverage).clip(1e-9))
        without = moments.cell_moments(z[others], labels[others], region.size)
        if _wald(without, cost) > doubt:
            return True
        residuals = _residuals(z, moments.unpack(without.sum(axis=0)))[0]
        variance = min(variance, np.mean(residuals[others] ** 2))
    spread = 1.4826 * _median(np.abs(residuals - _median(residuals)))
    bound = tuning.CLIP * max(spread, 0.5 * np.sqrt(variance))
    z[:, -1] = np.minimum(np.maximum(residuals, -bound), bound)
    clipped = moments.cell_moments(z, labels, region.size)
    return _wald(clipped, cost) > threshold


def _residuals(z: Array, gram: Array) -> tuple[Array, Array]:
    """Return the rows' residuals and leverages in the fit whose cross products are `gram`."""
    # A trace of ridge stands in for dropping the columns that are dependent in these rows.
    scale = np.sqrt(gram.diagonal()[:-1] + 1e-12 * gram[:-1, :-1].trace() + 1e-200)
    unit = gram[:-1, :-1] / scale / scale[:, None] + 1e-9 * np.eye(len(scale))
    weights = z[:, :-1] @ (np.linalg.inv(unit) / scale / scale[:, None])
    return z[:, -1] - weights @ gram[:-1, -1], np.einsum("ij,ij->i", weights, z[:, :-1])


def _median(values: Array) -> float:
    """Return it, in a tenth of NumPy's time for a few values."""
    middle = [(len(values) - 1) // 2, len(values) // 2]
    return sum(np.partition(values, middle)[middle].tolist()) / 2


def _wald(sums: Array, cost: Cost) -> float:
    """Return the Wald statistic for one fit in all pieces, each with its own noise level."""
    floor = moments.cancellation_floor(sums.sum(axis=0))
    rss, rank = moments.least_squares(sums, floor)
    degrees = sums[:, -1] - rank
    common = max(rss.sum() / max(degrees.sum(), 1), cost.slack)
    # The search favours small pieces that look quiet, so none is trusted to be below the rest.
    variance = np.maximum(shrink_variance(rss, degrees, common), common)
    joint = (sums * (common / variance)[:, None]).sum(axis=0, keepdims=True)
    joint[0, -1] = sums[:, -1].sum()
    return float(moments.least_squares(joint)[0][0] / common - (rss / variance).sum())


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


def prune(rows: Rows, tiling: Tiling, cost: Cost, free_gain: Callable[[Tiling], float]) -> Tiling:
    """Give one fit to each small group of pieces whose differences are not significant."""
    passed: set[bytes] = set()

    def holds(group: Tiling) -> bool:
        if (key := group.key()) not in passed:
            threshold = tuning.LENIENCE * extra_charge(group, cost) + free_gain(group)
            if not is_significant(rows, group, cost, threshold):
                return False
            passed.add(key)
        return True

    while tiling.size > 1:
        touched, joined = np.zeros(tiling.size, bool), []
        for pieces in _groups(tiling, cost):
            if not touched[pieces].any() and not holds(group := tiling.take(pieces)):
                touched[pieces] = True
                lower, upper = group.box
                joined.append(
                    new_tiling(lower[None], upper[None], group.moments.sum(axis=0)[None], cost)
                )
        if not joined:
            break
        tiling = join([tiling.take(~touched), *joined])
    return slide(rows, tiling, cost)


def extra_charge(group: Tiling, cost: Cost) -> float:
    """Return the charge for all of a group's pieces but one, as a chi-squared value."""
    rank = np.sort(group.fits()[1])
    return float(cost.charge[rank[:-1]].sum() / cost.variance)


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

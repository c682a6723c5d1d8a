"""The test that a cut must pass after the search, against the noise of its own pieces.

The cost assumes one noise level. Where the noise is larger, it pays for pieces that hold nothing
else.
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
from segreg.search.refine.regions import Regions
from segreg.search.refine.rows import Rows
from segreg.search.refine.slide import slide
from segreg.search.refine.tiling import Tiling, join, new_tiling


def wald(groups: Regions, cost: Cost) -> Array:
    """Return each group's Wald statistic for one fit in pieces that each have their noise."""
    sums = groups.pieces.moments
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
            found = wald(fresh, cost) > thresholds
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

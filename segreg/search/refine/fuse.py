"""Moves that remove a piece: fusing neighbours, sweeping a wall over a sliver, and pruning.

The cost assumes one noise level, so where the noise is larger it pays for pieces that hold nothing
else. After the search, `prune` therefore tests each cut against the noise of its own pieces.
"""

from collections.abc import Callable

import numpy as np

from segreg.core import moments
from segreg.core.boxes import enclosures, flush, neighbours
from segreg.core.jit import Array
from segreg.core.qr import shrink_variance
from segreg.search import tuning
from segreg.search.cost import Cost
from segreg.search.refine.rows import Rows
from segreg.search.refine.slide import move_face, slide, slide_in_place
from segreg.search.refine.tiling import Regions, Tiling, join, new_tiling


def fusing_losses(tiling: Tiling, cost: Cost) -> tuple[Array, Array, Array, Array]:
    """List neighbours as (below, above, axis), with the change in cost if they shared a fit."""
    below, above, axes = neighbours(tiling.lower, tiling.upper)
    joint = cost.penalised_rss(tiling.moments[below] + tiling.moments[above], tiling.floor())
    return below, above, axes, joint - tiling.prss[below] - tiling.prss[above]


def is_smooth(tiling: Tiling, cost: Cost) -> bool:
    """Tell whether many pieces differ little from their neighbours, as on a smooth surface.

    There are then no edges to find exactly, and moves that seldom pay only fit noise.
    """
    if tiling.size <= tuning.SMOOTH_PIECES:
        return False
    is_slight = fusing_losses(tiling, cost)[3] < tuning.SMOOTH_LOSS * cost.piece_penalty[-1]
    return bool(2 * np.count_nonzero(is_slight) > len(is_slight))


def fuse(tiling: Tiling, cost: Cost, below: int, above: int, axis: int) -> None:
    """Let `below` take over its flush neighbour `above`, in place."""
    floor = tiling.floor()
    tiling.moments[below] += tiling.moments[above]
    tiling.prss[below] = cost.penalised_rss(tiling.moments[below : below + 1], floor)[0]
    tiling.upper[below, axis] = tiling.lower[above, axis] = tiling.upper[above, axis]
    tiling.moments[above] = tiling.prss[above] = 0.0
    tiling.settled[below] = False


def polish(
    rows: Rows, tiling: Tiling, cost: Cost, failed: set[bytes], pinwheels: bool = False
) -> Tiling:
    """Slide, fuse and drop slivers while the cost falls.

    With `pinwheels`, neighbours that are not flush are first made so; no tree may then fit.
    `failed` remembers the moves that were tried in vain.
    """
    if tiling.nobs.max() > tuning.LONG_SLIDE:  # A wall inside one regime would go all the way.
        tiling = _fuse_alike(slide(rows, tiling, cost, sweeps=1), cost)
    tiling = slide(rows, tiling, cost)
    while tiling.size > 1:
        size = tiling.size
        tiling = _fuse_neighbours(rows, tiling, cost, failed, pinwheels)
        tiling = _drop_slivers(rows, tiling, cost, failed)
        if tiling.size == size:
            break
    return tiling


def polish_briefly(rows: Rows, tiling: Tiling, cost: Cost) -> Tiling:
    """Slide, and make only the fusions that pay at once."""
    tiling = slide(rows, tiling, cost)
    while (fewer := _fuse_alike(tiling, cost)) is not tiling:
        tiling = slide(rows, fewer, cost)
    return tiling


def _fuse_alike(tiling: Tiling, cost: Cost) -> Tiling:
    """Fuse the flush neighbours that are cheaper as one, in place."""
    while tiling.size > 1:
        below, above, axes, loss = fusing_losses(tiling, cost)
        pairs = np.flatnonzero(loss < -cost.slack)
        pairs = pairs[flush(tiling.lower, tiling.upper, below[pairs], above[pairs])]
        if not len(pairs):
            break
        changed = set[int]()
        for k in pairs[np.argsort(cost.coarse(loss[pairs]), kind="stable")]:
            if changed.isdisjoint((below[k], above[k])):
                fuse(tiling, cost, below[k], above[k], axes[k])
                changed |= {below[k], above[k]}
        tiling = tiling.without_flat()
    return tiling


def _name(tiling: Tiling, *pieces: int) -> bytes:
    return b"".join([tiling.lower[k].tobytes() + tiling.upper[k].tobytes() for k in pieces])


def _fuse_neighbours(
    rows: Rows, tiling: Tiling, cost: Cost, failed: set[bytes], pinwheels: bool
) -> Tiling:
    below, above, axes, loss = fusing_losses(tiling, cost)
    # Sliding afterwards wins back a little, so a small loss is worth a try. So is any loss
    # beside a piece that cannot give up a row, since it may be holding a wall in place.
    slight = loss < tuning.FUSE_LOSS * cost.piece_penalty[-1]
    if not (pinwheels or slight.any()):
        return tiling
    is_box = flush(tiling.lower, tiling.upper, below, above)
    hopeful = slight & is_box
    if pinwheels:
        stuck = np.minimum(tiling.nobs[below], tiling.nobs[above]) < cost.ample + 2
        hopeful = slight | (stuck & is_box)
    pairs = np.flatnonzero(hopeful)
    pairs = pairs[np.argsort(cost.coarse(loss[pairs]), kind="stable")]
    start, misses = tiling, 0
    for k in pairs.tolist():
        low, high, axis = below.item(k), above.item(k), axes.item(k)
        name = _name(start, low, high)
        if name in failed or name != _name(tiling, low, high):
            continue
        if misses == tuning.LONG_SHOTS:
            break
        failed.add(name)
        if trial := joined(rows, tiling, cost, low, high, axis):
            tiling = _cheaper(rows, tiling, trial, cost)
            misses = 0 if tiling is trial else misses + 1
    return tiling.without_flat()


def joined(
    rows: Rows, tiling: Tiling, cost: Cost, below: int, above: int, axis: int
) -> Tiling | None:
    """Return a copy with two neighbours made flush and fused, unless a piece is in the way.

    The second stays, flat.
    """
    trial = tiling.copy()
    if not _make_flush(rows, trial, cost, below, above, axis):
        return None
    fuse(trial, cost, below, above, axis)
    return trial


def _make_flush(rows: Rows, tiling: Tiling, cost: Cost, below: int, above: int, axis: int) -> bool:
    """Move walls until two neighbours are flush, the smaller piece's if possible."""
    small, large = sorted((below, above), key=tiling.nobs.item)
    for side, faces in enumerate((tiling.lower, tiling.upper)):
        for other in range(faces.shape[1]):
            if other == axis or faces.item(below, other) == faces.item(above, other):
                continue
            if not any(
                move_face(rows, tiling, cost, piece, other, side, faces.item(model, other))
                for piece, model in ((small, large), (large, small))
            ):
                return False
    return bool(flush(tiling.lower, tiling.upper, below, above))


def _drop_slivers(rows: Rows, tiling: Tiling, cost: Cost, failed: set[bytes]) -> Tiling:
    small = tiling.nobs < tuning.SLIVER * cost.ample
    if not small.any():
        return tiling
    start, misses, axes = tiling, 0, np.arange(len(rows.sizes))
    slabs = rows.start[axes, tiling.upper] - rows.start[axes, tiling.lower]
    thin = tuning.THIN * slabs.min(axis=1) < np.sort(slabs, axis=1)[:, 1:2].max(axis=1, initial=0)
    slivers = np.flatnonzero(small & (thin | (len(axes) == 1)))
    for piece in slivers[np.argsort(slabs.min(axis=1)[slivers], kind="stable")].tolist():
        name = _name(start, piece)
        if name in failed or name != _name(tiling, piece):
            continue
        if misses == tuning.LONG_SHOTS:
            break
        failed.add(name)
        axis, misses = int(slabs[piece].argmin()), misses + 1
        for side, far_faces in enumerate((tiling.upper, tiling.lower)):
            trial = tiling.copy()
            if move_face(rows, trial, cost, piece, axis, side, int(far_faces[piece, axis])):
                tiling = _cheaper(rows, tiling, trial, cost)
            if tiling is trial:
                misses = 0
                break
    return tiling.without_flat()


def _cheaper(rows: Rows, tiling: Tiling, trial: Tiling, cost: Cost) -> Tiling:
    """Slide the walls that a trial disturbed, and keep it if it then costs less."""
    slide_in_place(rows, trial, cost, sweeps=1)
    if trial.total(cost) < tiling.total(cost) - cost.slack:
        slide_in_place(rows, trial, cost)
        return trial
    return tiling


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
            thresholds = tuning.LENIENCE * extra_penalties(fresh, cost) + free_gain(fresh)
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


def extra_penalties(groups: Regions, cost: Cost) -> Array:
    """Return the penalty for all of each group's pieces but one, as a chi-squared value."""
    penalties = cost.piece_penalty[groups.pieces.fits()[1]] / cost.variance
    return groups.sums(penalties) - np.maximum.reduceat(penalties, groups.start[:-1])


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

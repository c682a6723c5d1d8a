"""The ways in which a tiling can do with fewer boxes."""

from collections.abc import Iterator

import numpy as np

from segreg.estimate.boxes.fit import BoxFit
from segreg.geometry import boxes
from segreg.geometry.walls import moved, wall_at
from segreg.runtime.jit import Array
from segreg.search import tuning
from segreg.search.refine.refiner import Boxes


def removals(fit: BoxFit, most_loss: float, tried: set[bytes]) -> Iterator[Boxes]:
    """Yield them, the most promising first, and note them as `tried`."""
    lower, upper = fit.lower, fit.upper

    def is_new(pieces: Array | list[int], move: bytes = b"fuse") -> bool:
        before = len(tried)
        tried.add(move + fit.key(pieces))
        return len(tried) > before

    below, above, axes = boxes.neighbours(lower, upper)
    losses = fit.fusing_losses(below, above)
    pairs = [k for k in np.argsort(losses, kind="stable") if losses[k] < most_loss]
    for k in pairs:
        pair = np.array([below[k], above[k]])
        if boxes.flush(lower, upper, *pair) and is_new(pair):
            yield boxes.fused(lower, upper, pair)
    for group in _groups(fit, np.c_[below, above][pairs]):
        if is_new(group):
            yield boxes.fused(lower, upper, group)
    for piece, axis, side in _faces(below[pairs], above[pairs], axes[pairs]):
        if is_new([piece], b"sweep %d %d" % (axis, side)):
            wall = wall_at(lower, upper, piece, axis, side)
            far = lower[piece, axis] if side else upper[piece, axis]
            if len(wall.pieces) > 2 and wall.lowest <= far <= wall.highest:
                yield moved(lower, upper, wall, far)
    # On many rows a fit is costly, and pieces that are one also show as pairs.
    everything = np.arange(fit.size)
    if (pairs or len(fit.labels) <= tuning.SAMPLE_ABOVE) and is_new(everything):
        yield boxes.fused(lower, upper, everything)


def _groups(fit: BoxFit, pairs: Array) -> list[Array]:
    """Return the small sets of pieces that make up a box around some pair."""
    groups = boxes.enclosures(fit.lower, fit.upper, pairs, tuning.LARGEST_GROUP)
    return [group for group in groups if group is not None]


def _faces(below: Array, above: Array, axes: Array) -> Iterator[tuple[int, int, int]]:
    """Yield as (piece, axis, side) the faces that might sweep across their own piece.

    A sliver beside several pieces is flush with none of them, so no fusion removes it.
    """
    for one, other, axis in zip(below, above, axes, strict=True):
        yield one, axis, 1
        yield other, axis, 0

"""The ways in which a tiling can do with fewer boxes."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from segreg.estimate.boxes.fit import BoxFit
from segreg.geometry import boxes
from segreg.geometry.walls import moved, wall_at
from segreg.runtime.jit import Array
from segreg.search import tuning
from segreg.search.refine.refiner import Boxes

SLIVER = 4  # Times `min_size`.


def removals(fit: BoxFit, most_loss: float, min_size: int, tried: set[bytes]) -> Iterator[Boxes]:
    """Yield them, the most promising first, and note them as `tried`."""
    lower, upper = fit.lower, fit.upper

    def is_new(name: bytes, pieces: Array | list[int]) -> bool:
        before = len(tried)
        tried.add(name + fit.key(pieces))
        return len(tried) > before

    below, above, axes = boxes.neighbours(lower, upper)
    losses = fit.fusing_losses(below, above)
    pairs = [k for k in np.argsort(losses, kind="stable") if losses[k] < most_loss]
    for k in pairs:
        smaller, larger = sorted([below[k], above[k]], key=lambda piece: fit.nobs[piece])
        if is_new(b"fuse", [smaller, larger]):
            corners = _made_flush(lower, upper, smaller, larger, axes[k])
            if corners:
                yield boxes.fused(*corners, np.array([larger, smaller]))
    for group in _groups(fit, below[pairs], above[pairs]):
        if is_new(b"fuse", group):
            yield boxes.fused(lower, upper, group)
    for piece, axis, side in _faces(fit, min_size, below[pairs], above[pairs], axes[pairs]):
        if is_new(b"sweep %d %d" % (axis, side), [piece]):
            wall = wall_at(lower, upper, piece, axis, side)
            far = lower[piece, axis] if side else upper[piece, axis]
            if len(wall.pieces) > 2 and wall.lowest <= far <= wall.highest:
                yield moved(lower, upper, wall, far)
    # On many rows a fit is costly, and pieces that are one also show as pairs.
    everything = np.arange(fit.size)
    if (pairs or len(fit.labels) <= tuning.SAMPLE_ABOVE) and is_new(b"fuse", everything):
        yield boxes.fused(lower, upper, everything)


def _groups(fit: BoxFit, below: Array, above: Array) -> Iterator[Array]:
    """Yield the few pieces that make up a box around each pair of neighbours."""
    for pair in np.column_stack([below, above]):
        group = boxes.enclosure(fit.lower, fit.upper, pair, tuning.LARGEST_GROUP)
        if group is not None:
            yield group


def _faces(
    fit: BoxFit, min_size: int, below: Array, above: Array, axes: Array
) -> list[tuple[int, int, int]]:
    """List as (piece, axis, side) the faces that might sweep across their own piece."""
    # A sliver of mixed rows differs from both its neighbours.
    slivers = np.flatnonzero(fit.nobs < SLIVER * min_size).tolist()
    faces = list(product(slivers, range(fit.lower.shape[1]), (0, 1)))
    for one, other, axis in zip(below, above, axes, strict=True):
        faces += [(one, axis, 1), (other, axis, 0)]
    return faces


def _made_flush(lower: Array, upper: Array, smaller: int, larger: int, axis: int) -> Boxes | None:
    """Move walls until two neighbours are flush, the smaller piece's if possible."""
    for other, side in np.ndindex(lower.shape[1], 2):
        for piece, model in ((smaller, larger), (larger, smaller)):
            face, target = (upper if side else lower)[[piece, model], other]
            if other != axis and face != target:
                wall = wall_at(lower, upper, piece, other, side)
                if wall.lowest < target < wall.highest:
                    lower, upper = moved(lower, upper, wall, target)
    return (lower, upper) if boxes.flush(lower, upper, smaller, larger) else None

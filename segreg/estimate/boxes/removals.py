"""The ways in which a tiling can do with fewer boxes."""

from collections.abc import Iterator

import numpy as np

from segreg.estimate.boxes.fit import BoxFit
from segreg.geometry import boxes
from segreg.geometry.walls import moved, wall_at
from segreg.runtime.jit import Array
from segreg.search import tuning
from segreg.search.refine.refiner import Boxes

SWEEP_DOUBT = 2.0  # The estimate of a sweep's loss can be this many times too high.


def removals(
    fit: BoxFit, most_loss: float, tried: set[bytes], slight: float = -np.inf
) -> Iterator[Boxes]:
    """Yield them, the most promising first, and note them as `tried`.

    The first makes all fusions of a `slight` loss together, if there are several.
    """
    lower, upper = fit.lower, fit.upper

    def is_new(pieces: Array | list[int], move: bytes = b"fuse") -> bool:
        before = len(tried)
        tried.add(move + fit.key(pieces))
        return len(tried) > before

    below, above, axes = boxes.neighbours(lower, upper)
    losses = fit.fusing_losses(below, above)
    order = np.argsort(losses, kind="stable")
    pairs, axes, losses = np.column_stack([below, above])[order], axes[order], losses[order]
    hopeful, is_flush = losses < most_loss, boxes.flush(lower, upper, *pairs.T)
    if len(together := _first_choices(pairs[is_flush & (losses < slight)])) > 1:
        corners = lower, upper
        for pair in together:
            corners = boxes.fused(*corners, pair)
        yield corners
    for pair in pairs[hopeful & is_flush]:
        if is_new(pair):
            yield boxes.fused(lower, upper, pair)
    for piece, axis, side in _faces(pairs[hopeful], axes[hopeful]):
        if is_new([piece], b"sweep %d %d" % (axis, side)):
            wall = wall_at(lower, upper, piece, axis, side)
            far = lower[piece, axis] if side else upper[piece, axis]
            if len(wall.pieces) > 2 and wall.lowest <= far <= wall.highest:
                corners = moved(lower, upper, wall, far)
                if _shares_taken(fit, corners, pairs) @ losses < SWEEP_DOUBT * most_loss:
                    yield corners
    # On many rows a fit is costly, and pieces that are one also show as pairs.
    everything = np.arange(fit.size)
    if (hopeful.any() or len(fit.labels) <= tuning.SAMPLE_ABOVE) and is_new(everything):
        yield boxes.fused(lower, upper, everything)


def _first_choices(pairs: Array) -> list[Array]:
    """List those of some sorted pairs that come first for both of their pieces."""
    seen, chosen = set[int](), []
    for pair in pairs:
        if seen.isdisjoint(pair.tolist()):
            chosen.append(pair)
        seen.update(pair.tolist())
    return chosen


def _faces(pairs: Array, axes: Array) -> Iterator[tuple[int, int, int]]:
    """Yield as (piece, axis, side) the faces that might sweep across their own piece.

    A sliver beside several pieces is flush with none of them, so no fusion removes it.
    """
    for (below, above), axis in zip(pairs.tolist(), axes.tolist(), strict=True):
        yield below, axis, 1
        yield above, axis, 0


def _shares_taken(fit: BoxFit, corners: Boxes, pairs: Array) -> Array:
    """Return for each pair the share of one's box that the other takes with its new `corners`."""
    (lower, upper), takers = corners, pairs[:, ::-1]
    low, high = fit.lower[pairs], fit.upper[pairs]
    common = np.minimum(high, upper[takers]) - np.maximum(low, lower[takers])
    return (np.maximum(common, 0) / (high - low)).prod(axis=2).sum(axis=1)

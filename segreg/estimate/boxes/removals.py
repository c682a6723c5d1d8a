"""The ways in which a tiling can do with fewer boxes."""

from collections.abc import Iterator

import numpy as np

from segreg.estimate.boxes.fit import BoxFit
from segreg.geometry import boxes
from segreg.runtime.jit import Array
from segreg.search import tuning
from segreg.search.refine.refiner import Boxes


def removals(fit: BoxFit, most_loss: float, tried: set[bytes]) -> Iterator[Boxes]:
    """Yield them, the most promising first, and note them as `tried`."""
    lower, upper = fit.lower, fit.upper

    def is_new(pieces: Array | list[int]) -> bool:
        before = len(tried)
        tried.add(fit.key(pieces))
        return len(tried) > before

    below, above, _ = boxes.neighbours(lower, upper)
    losses = fit.fusing_losses(below, above)
    pairs = [k for k in np.argsort(losses, kind="stable") if losses[k] < most_loss]
    for k in pairs:
        pair = np.array([below[k], above[k]])
        if boxes.flush(lower, upper, *pair) and is_new(pair):
            yield boxes.fused(lower, upper, pair)
    for group in _groups(fit, below[pairs], above[pairs]):
        if is_new(group):
            yield boxes.fused(lower, upper, group)
    # On many rows a fit is costly, and pieces that are one also show as pairs.
    everything = np.arange(fit.size)
    if (pairs or len(fit.labels) <= tuning.SAMPLE_ABOVE) and is_new(everything):
        yield boxes.fused(lower, upper, everything)


def _groups(fit: BoxFit, below: Array, above: Array) -> Iterator[Array]:
    """Yield the few pieces that make up a box around each pair of neighbours."""
    for pair in np.column_stack([below, above]):
        group = boxes.enclosure(fit.lower, fit.upper, pair, tuning.LARGEST_GROUP)
        if group is not None:
            yield group

"""The rows and the innovations that a correlation's parameters are learned from."""

from collections.abc import Sequence

import numpy as np

from segreg.estimate.effects.levels import Levels
from segreg.estimate.field.layers import Layer
from segreg.estimate.field.places import Places, sequence
from segreg.geometry.ranks import whole_groups
from segreg.runtime.jit import Array

FEWEST_LEVELS = 30  # Of each layer, or of the absorbed units.
ROWS_PER_LEVEL = 25  # A layer keeps at most one level for so many rows of the sample,
LEAST_SHARE = 0.25  # unless that would leave less than this share of those rows.
PATCHES = 6


def some_innovations(places: Places, most: int) -> Array:
    """Choose about so many places."""
    if len(places) <= most or not places.points.shape[1]:
        return np.arange(len(places))
    # Early places have distant neighbours, and so tell the most about long ranges.
    early = 10 / (sequence(places) + 1.0) if places.points.shape[1] > 1 else 0.0
    keys = np.random.default_rng(1).random(len(places)) / (early + 50 / len(places))
    return np.sort(np.argpartition(keys, most)[:most])


def some_rows(layers: Sequence[Layer], absorbed: Levels | None, most: int) -> Array | None:
    """Choose about so many rows, in whole levels; None if all will do.

    An effect shows in the innovations of all its rows, so those cannot be sampled.
    """
    finest, *coarser = layers
    chosen = np.ones(len(finest.units), bool)
    for turn, layer in enumerate(sorted(coarser, key=lambda layer: layer.size)):
        rows = chosen.sum()
        share = min(most / rows, 1) ** (1 / (len(coarser) - turn))
        share = min(share, max(most / ROWS_PER_LEVEL / layer.size, LEAST_SHARE * most / rows))
        chosen &= _in_patches(layer, max(share, FEWEST_LEVELS / layer.size))
    rows = np.flatnonzero(chosen)
    if len(rows) > (1.5 * most if coarser else most):
        if finest.units.any():
            rows = rows[whole_groups(finest.units[rows], most, FEWEST_LEVELS)]
        elif absorbed:
            rows = rows[whole_groups(absorbed.units[rows], most, FEWEST_LEVELS)]
        elif coarser:
            rows = rows[_in_patches(finest.take(rows), most / len(rows))]
    return rows if min(most / 10, len(chosen)) < len(rows) < len(chosen) else None


def _in_patches(layer: Layer, share: float) -> Array:
    """Mark the rows of a share of the places, in a few patches that keep their neighbours."""
    from scipy.spatial import KDTree  # Slow to import.

    places, order = layer.grouping.places, np.arange(layer.size)
    if layer.axes > 1 and not places.unit.any():
        order = KDTree(places.points).indices
    elif not layer.axes:
        order = np.random.default_rng(0).permutation(layer.size)
    kept = np.empty(layer.size, bool)
    kept[order] = np.arange(layer.size) * PATCHES / layer.size % 1 < share
    return kept[layer.grouping.of_row]

"""Kriging: the field at new rows, from the residuals of their nearest places.

The weights are c' C^-1, for the covariance C of those places and their covariance c with the row.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from segreg.core.jit import Array
from segreg.core.sparse import from_rows
from segreg.core.workers import blocks
from segreg.covariance.places import NearestPlaces, Places
from segreg.covariance.vecchia import Parameters, condition

NEIGHBOURS = 30
BLOCK_NUMBERS = 2_000_000


class Kriging(NamedTuple):
    """How the field at some rows follows from the places' mean residuals."""

    weights: sparse.csr_array
    """Rows by places."""
    variance: Array
    """What is left unknown of the field, as a share of the errors' variance."""


def krige(places: Places, parameters: Parameters, points: Array, units: Array) -> Kriging:
    """Place rows in the field, given `points` on its scale; a unit of -1 is a new one."""
    if not places.points.shape[1]:
        return _of_groups(places, parameters, units)
    count = min(NEIGHBOURS, int(np.bincount(places.unit).max()))
    nearest = NearestPlaces(places, np.arange(len(places)), parameters.ranges, bool(units.any()))
    index = np.empty((len(units), count + 1), np.int32)
    index[:, -1] = len(places) + np.arange(len(units))
    for part in blocks(len(units), BLOCK_NUMBERS // count):
        index[part, :-1] = nearest(points[part], units[part], count)
    # A place of endless rows has no nugget, which leaves the field alone.
    new = Places(points, np.zeros(points.shape), units, np.full(len(units), np.inf))
    weights, variance = condition(places.join(new), index, parameters)
    return Kriging(from_rows(weights, index[:, :-1].clip(0), len(places)), variance)


def _of_groups(places: Places, parameters: Parameters, units: Array) -> Kriging:
    """Draw each known unit's mean toward 0, by how noisy it is."""
    place = np.searchsorted(places.unit, units).clip(max=len(places) - 1)
    share = 1 - parameters.nugget
    weights = (
        share / (share + parameters.nugget / places.count[place]) * (places.unit[place] == units)
    )
    variance = parameters.variance * share * (1 - weights)
    return Kriging(from_rows(weights[:, None], place[:, None], len(places)), variance)

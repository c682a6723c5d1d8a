"""The field at new rows, from the residuals of their nearest places."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from segreg.estimate.field.conditioning import condition
from segreg.estimate.field.fitted import Field
from segreg.estimate.field.places import Finder, Places
from segreg.runtime.jit import Array
from segreg.runtime.workers import blocks

NEIGHBOURS = 30
BLOCK_NUMBERS = 2_000_000


class Kriging(NamedTuple):
    """How the field at some rows follows from the places' mean residuals."""

    weights: sparse.csr_array
    """Rows by places, in the response's units."""
    variance: Array
    """What is left unknown of the field, as a share of the errors' variance."""


def krige(field: Field, points: Array, units: Array) -> Kriging:
    """Place rows in the field, given `points` on its scale; a unit of -1 is a new one."""
    places = field.places
    count = min(NEIGHBOURS, int(np.bincount(places.unit).max()))
    nearest = Finder(places, np.arange(len(places)), field.parameters.ranges, bool(units.any()))
    index = np.empty((len(units), count + 1), np.int32)
    index[:, -1] = len(places) + np.arange(len(units))
    for part in blocks(len(units), BLOCK_NUMBERS // count):
        index[part, :-1] = nearest(points[part], units[part], count)
    # A place of endless rows has no nugget, which leaves the field alone.
    new = Places(points, np.zeros(points.shape), units, np.full(len(units), np.inf))
    weights, variance = condition(places.join(new), index, field.parameters)
    start = np.arange(len(units) + 1) * count
    matrix = (field.typical * weights.ravel(), index[:, :-1].clip(0).ravel(), start)
    return Kriging(sparse.csr_array(matrix, (len(units), len(places))), field.typical**2 * variance)


def coefficient_variance(
    field: Field, kriging: Kriging, x: Array, labels: Array, joint: Array
) -> Array:
    """Return what the coefficients' error adds to each row's variance, given their covariance.

    The field makes up for much of it: an intercept too high leaves residuals too low.
    """
    (pieces, terms), variance = joint.shape[:2], np.empty(len(x))
    design, covariance = field.design(pieces), joint.reshape(pieces * terms, -1)
    for part in blocks(len(x), BLOCK_NUMBERS // len(covariance)):
        left = -(kriging.weights[part] @ design).toarray()
        left.reshape(-1, pieces, terms)[np.arange(len(left)), labels[part]] += x[part]
        variance[part] = np.einsum("ij,ij->i", left @ covariance, left)
    return variance.clip(0)

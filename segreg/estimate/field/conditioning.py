"""The field's covariance, and the regression of one place's mean error on its neighbours'."""

from typing import NamedTuple

import numpy as np

from segreg.estimate.field.places import Places
from segreg.linalg import moments
from segreg.runtime.jit import Array, aligned_zeros, inner_kernel, kernel, unsigned
from segreg.runtime.workers import SERIAL, Workers, blocks

BATCH_NUMBERS = 40_000  # Stays in cache.
THREAD_NUMBERS = 400_000  # Worth a thread.
LEAST_VARIANCE = 1e-13
FAR = 40.0  # In ranges: independent, to rounding error.


class Parameters(NamedTuple):
    """Errors have the covariance `variance * (1 - nugget) * exp(-d)` within a unit."""

    ranges: Array
    """By axis, as shares of the data's extent; d is the distance in these."""
    nugget: float
    variance: float = 1.0

    def variance_within(self, places: Places) -> float:
        """Return the variance of rows about their place's value."""
        lost = -np.expm1(-np.sqrt(2 * (places.typical_spread / self.ranges**2).sum()))
        return self.variance * max(float(self.nugget + (1 - self.nugget) * lost), LEAST_VARIANCE)

    def likeness(self, places: int) -> float:
        """Return the correlation of neighbours among so many evenly spread places."""
        step = places ** (-1 / len(self.ranges))
        return float((1 - self.nugget) * np.exp(-step / self.ranges.min()))


def condition(
    places: Places, index: Array, parameters: Parameters, workers: Workers = SERIAL
) -> tuple[Array, Array]:
    """Regress the last place in each line of `index` on the others, where -1 is none.

    Returns the coefficients, lines by neighbours, and the variance that is left.
    """
    size, share = index.shape[1], 1 - parameters.nugget
    points, scale = places.points, 1 / parameters.ranges
    coefficients, variance = np.empty((len(index), size - 1)), np.empty(len(index))
    pairs, floor = moments.width(size) - 1, np.zeros(size)
    # An odd number of cache lines, or a lane's numbers would evict each other.
    lanes = min(max(BATCH_NUMBERS // pairs, 64), len(index) + 15) // 16 * 16 + 8
    own_variance = parameters.nugget / share / places.count

    def solve(parts: list[slice]) -> None:
        batch, solved = moments.new_batch(size, lanes), aligned_zeros(size - 1, lanes)
        gathered = aligned_zeros((points.shape[1] + 1) * size, lanes).reshape(-1, size, lanes)
        for part in parts:
            own, used = index[part], part.stop - part.start
            _correlations(points, places.spread, own_variance, scale, own, gathered, batch)
            moments.eliminate(batch, used, floor)
            moments.back_substitute(batch, used, solved)
            coefficients[part], variance[part] = solved.T[:used], batch[-2, :used]

    parts = blocks(len(index), lanes)
    threads = min(workers.threads, pairs * len(index) // THREAD_NUMBERS + 1)
    workers.map(solve, [parts[turn::threads] for turn in range(threads)])
    variance = parameters.variance * np.maximum(share * variance, LEAST_VARIANCE)
    return coefficients * (index[:, :-1] >= 0), variance


@inner_kernel
def _fade(batch: Array, line: int) -> None:
    """Replace a line of squared distances d^2 by exp(-d), to 1e-15.

    The library's exp cannot use SIMD, and takes three times as long.
    """
    for b in range(batch.shape[1]):
        x = np.sqrt(batch[line, b] if batch[line, b] < FAR**2 else FAR**2) * (-1 / 256)
        tail = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320)))
        batch[line, b] = x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * tail))))
    for b in range(batch.shape[1]):
        rise = batch[line, b]
        for _ in range(8):  # Squaring 1 + rise in this form keeps the digits.
            rise *= 2 + rise
        batch[line, b] = 1 + rise


@kernel
def _correlations(
    points: Array,
    spread: Array,
    own_variance: Array,
    scale: Array,
    index: Array,
    gathered: Array,
    batch: Array,
) -> None:
    """Write the covariances of line b of `index` to lane b of `batch`, at a field's variance of 1.

    `points` and `spread` are places by axes, and `scale` has the inverse ranges. Between cells the
    distance is the root mean square over their rows. `gathered` is scratch: the scaled points and
    then their spread, by places by lanes.
    """
    axes, size, lanes = points.shape[1], index.shape[1], batch.shape[1]
    for b in range(len(index)):
        for j in range(size):
            place = index[b, j]
            gathered[axes, j, b] = 0.0 if place >= 0 else FAR**2
            for axis in range(axes):
                gathered[axis, j, b] = points[place, axis] * scale[axis]
                gathered[axes, j, b] += spread[place, axis] * scale[axis] ** 2
    at = 0
    for j in range(size):
        for k in range(j, size):
            pair = unsigned(at)
            for b in range(lanes):
                batch[pair, b] = gathered[axes, j, b] + gathered[axes, k, b]
            for axis in range(axes):
                for b in range(lanes):
                    step = gathered[axis, j, b] - gathered[axis, k, b]
                    batch[pair, b] += step * step
            _fade(batch, pair)
            for b in range(len(index) if j == k else 0):
                batch[pair, b] += own_variance[index[b, j]]
            at += 1
    for b in range(lanes):
        batch[at, b] = np.inf

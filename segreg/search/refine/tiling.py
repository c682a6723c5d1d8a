"""The state of a search: boxes of ranks that tile a region, with their moments."""

from typing import NamedTuple

import numpy as np

from segreg.geometry import boxes
from segreg.linalg.moments import cancellation_floor, least_squares
from segreg.runtime.jit import Array
from segreg.runtime.workers import SERIAL, Workers
from segreg.search import tuning
from segreg.search.cost import Cost
from segreg.search.refine.rows import Rows


class Tiling(NamedTuple):
    """One line per piece. There is no tree, so pieces can fuse and slide across branches."""

    lower: Array
    upper: Array
    """The corners in ranks, pieces by axes."""
    moments: Array
    """Pieces by the width of a moment vector."""
    price: Array
    """RSS plus charge."""
    settled: Array
    """Pieces by axes by (lower, upper): sliding that face would gain nothing."""

    @property
    def size(self) -> int:
        """The number of pieces."""
        return len(self.price)

    @property
    def nobs(self) -> Array:
        """The rows in each piece."""
        return self.moments[:, -1]

    def total(self, cost: Cost) -> float:
        """Return the cost, which is infinite if a piece is too small."""
        # Only a flat piece has no price.
        if self.size > 1 and np.count_nonzero(self.price[self.nobs < cost.min_size]):
            return np.inf
        return float(np.add.reduce(self.price))

    def take(self, pieces: Array) -> "Tiling":
        """Return a copy of some of the pieces."""
        pieces = np.flatnonzero(pieces) if pieces.dtype == bool else pieces
        return Tiling(*[field.take(pieces, axis=0) for field in self])

    def copy(self) -> "Tiling":
        """Return a copy for a kernel to change."""
        return Tiling(*[field.copy() for field in self])

    def without_flat(self) -> "Tiling":
        """Drop the pieces that a wall has swept over."""
        if np.count_nonzero(self.lower < self.upper) == self.lower.size:
            return self
        return self.take(boxes.solid(self.lower, self.upper))

    def repriced(self, cost: Cost) -> "Tiling":
        """Return the same pieces under another cost."""
        return self._replace(price=cost.prices(self.moments, self.floor()))

    def floor(self) -> Array:
        """Return the size of rounding error in these moments."""
        return cancellation_floor(np.add.reduce(self.moments))

    def key(self) -> bytes:
        """Identify the boxes, in whatever order they stand."""
        return boxes.identity(self.lower, self.upper)

    def fits(self) -> tuple[Array, Array]:
        """Return each piece's RSS and rank."""
        return least_squares(self.moments, self.floor())

    def overlapping(self, lower: Array, upper: Array) -> Array:
        """Tell which pieces reach into a box."""
        return boxes.overlapping(self.lower, self.upper, lower, upper)


def new_tiling(lower: Array, upper: Array, moments: Array, cost: Cost) -> Tiling:
    """Make a tiling none of whose faces has been slid yet."""
    lower, upper = np.array(lower, np.intp, order="C"), np.array(upper, np.intp, order="C")
    price = cost.prices(moments, cancellation_floor(np.add.reduce(moments)))
    return Tiling(lower, upper, moments, price, np.zeros((*lower.shape, 2), bool))


def tally(rows: Rows, lower: Array, upper: Array, cost: Cost, workers: Workers = SERIAL) -> Tiling:
    """Make a tiling of the given boxes, summing their moments from the rows."""
    lower, upper = np.array(lower, np.intp, order="C"), np.array(upper, np.intp, order="C")
    workers = workers if len(rows.z) > tuning.PARALLEL_ROWS * len(lower) else SERIAL
    sums = workers.map(
        lambda k: rows.moments_of(rows.within(lower[k], upper[k])), range(len(lower))
    )
    return new_tiling(lower, upper, np.array(sums), cost)


def join(tilings: list[Tiling]) -> Tiling:
    """Put tilings of disjoint regions together."""
    return Tiling(*(np.concatenate(fields) for fields in zip(*tilings, strict=True)))

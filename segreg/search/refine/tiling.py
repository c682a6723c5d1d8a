"""The state of a search: boxes of ranks that tile a region, with their moments."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from segreg.core import boxes
from segreg.core.jit import Array
from segreg.core.moments import cancellation_floor, least_squares
from segreg.core.partition import cleanest_cut
from segreg.core.ranks import offsets, owners, ranges
from segreg.core.workers import SERIAL, Workers
from segreg.search import tuning
from segreg.search.cost import Cost
from segreg.search.refine.rows import Rows


class Tiling(NamedTuple):
    """Boxes in arrays with one line per piece. With no tree, any neighbours can fuse or slide."""

    lower: Array
    upper: Array
    """The corners in ranks, pieces by axes."""
    moments: Array
    """Pieces by the width of a moment vector."""
    prss: Array
    """Each piece's penalised RSS."""
    settled: Array
    """Pieces by axes by (lower, upper): sliding that face would gain nothing."""

    @property
    def size(self) -> int:
        """The number of pieces."""
        return len(self.prss)

    @property
    def nobs(self) -> Array:
        """The rows in each piece."""
        return self.moments[:, -1]

    def total(self, cost: Cost) -> float:
        """Return the cost, which is infinite if a piece is too small."""
        # Only a flat piece has no penalised RSS.
        if self.size > 1 and np.count_nonzero(self.prss[self.nobs < cost.min_size]):
            return np.inf
        return float(np.add.reduce(self.prss))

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

    def under(self, cost: Cost) -> "Tiling":
        """Return the same pieces under another cost."""
        return self._replace(prss=cost.penalised_rss(self.moments, self.floor()))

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
    prss = cost.penalised_rss(moments, cancellation_floor(np.add.reduce(moments)))
    return Tiling(lower, upper, moments, prss, np.zeros((*lower.shape, 2), bool))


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


class Regions:
    """Groups of pieces, held together so that one NumPy call serves them all.

    Region k is the next `sizes[k]` of the `pieces`. Regions may overlap.
    """

    def __init__(self, pieces: Tiling, sizes: Array) -> None:
        self.pieces, self.sizes, self.start = pieces, sizes, offsets(sizes)

    @classmethod
    def of(cls, tilings: list[Tiling]) -> "Regions":
        """Make a region of each tiling."""
        return cls(join(tilings), np.array([tiling.size for tiling in tilings]))

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, region: int) -> Tiling:
        return self.pieces.take(np.arange(self.start[region], self.start[region + 1]))

    @cached_property
    def of_piece(self) -> Array:
        """Each piece's region."""
        return owners(self.sizes)

    @cached_property
    def lower(self) -> Array:
        """The lower corner of the box around each region, regions by axes."""
        return np.minimum.reduceat(self.pieces.lower, self.start[:-1])

    @cached_property
    def upper(self) -> Array:
        """The upper corner of the box around each region, regions by axes."""
        return np.maximum.reduceat(self.pieces.upper, self.start[:-1])

    def sums(self, values: Array) -> Array:
        """Sum values by region, given a line for each piece."""
        return np.add.reduceat(values, self.start[:-1])

    def totals(self, cost: Cost) -> Array:
        """Return each region's `Tiling.total`."""
        is_small = (self.pieces.nobs < cost.min_size) & (self.sizes > 1)[self.of_piece]
        return self.sums(np.where(is_small, np.inf, self.pieces.prss))

    def are_boxes(self) -> Array:
        """Tell which regions fill the box around them. Around a pinwheel, some do not."""
        sides = self.pieces.upper - self.pieces.lower, self.upper - self.lower
        # Python's integers keep volumes exact.
        own, around = (side.astype(object).prod(axis=1) for side in sides)
        return self.sums(own) == around

    def identities(self) -> list[bytes]:
        """Identify each region's boxes, in whatever order they stand."""
        lower, upper = self.pieces.lower, self.pieces.upper
        corners = np.concatenate([lower, upper], axis=1)[np.lexsort([*lower.T, self.of_piece])]
        return [corners[first:end].tobytes() for first, end in pairwise(self.start.tolist())]

    def take(self, regions: Array) -> "Regions":
        """Return some of the regions, by their numbers or by a mask."""
        sizes = self.sizes[regions]
        return Regions(self.pieces.take(ranges(self.start[:-1][regions], sizes)), sizes)

    def replaced(self, new: dict[int, Tiling]) -> "Regions":
        """Return the same regions, with new pieces in some."""
        numbers, added = np.arange(len(self)), [tiling.size for tiling in new.values()]
        numbers[list(new)] = len(self) + np.arange(len(new))
        both = Regions(join([self.pieces, *new.values()]), np.append(self.sizes, added))
        return both.take(numbers)

    def halves(self) -> "Regions":
        """Part each region by its cleanest cut. Each must have several pieces."""
        lower, upper = self.pieces.lower.astype(float), self.pieces.upper.astype(float)
        cuts = [cleanest_cut(lower[a:b], upper[a:b]) for a, b in pairwise(self.start.tolist())]
        axis, position = np.array(cuts, np.intp).reshape(-1, 2)[self.of_piece].T
        is_above = (lower + upper)[np.arange(len(axis)), axis] >= 2 * position
        half = 2 * self.of_piece + is_above
        return Regions(self.pieces.take(half.argsort(kind="stable")), np.bincount(half))

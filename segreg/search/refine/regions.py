"""Groups of pieces, held together so that one NumPy call serves them all."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from segreg.geometry.partition import cleanest_cut
from segreg.geometry.ragged import offsets, owners, ranges
from segreg.runtime.jit import Array
from segreg.search.cost import Cost
from segreg.search.refine.tiling import Tiling, join


class Regions:
    """Region k is the next `sizes[k]` of the `pieces`. Regions may overlap."""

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
        """The upper corner."""
        return np.maximum.reduceat(self.pieces.upper, self.start[:-1])

    def sums(self, values: Array) -> Array:
        """Sum values by region, given a line for each piece."""
        return np.add.reduceat(values, self.start[:-1])

    def totals(self, cost: Cost) -> Array:
        """Return each region's `Tiling.total`."""
        is_small = (self.pieces.nobs < cost.min_size) & (self.sizes > 1)[self.of_piece]
        return self.sums(np.where(is_small, np.inf, self.pieces.price))

    def are_boxes(self) -> Array:
        """Tell which fill the box around them. Around a pinwheel, some do not."""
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

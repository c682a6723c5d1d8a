"""What steers a search for pieces."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.search.cost import ample_size


@dataclass(frozen=True)
class Settings:
    """What steers a search.

    The first nine are the arguments of `fit`. A search fills in those that the data choose.
    """

    method: str = "refine"
    max_pieces: int | None = None
    n_pieces: int | None = None
    min_size: int = 0
    """0 until it is given or chosen."""
    penalty: float = 1.0
    stop: int | None = None
    k: int | None = None
    sigma: float | None = None
    seed: int = 0

    share: float | None = None
    """`min_size` as a share of the rows, until their number is known."""
    ample: int = 0
    """If `min_size` was not given: the rows under which a piece needs strong evidence."""
    given: Partition | None = field(default=None, compare=False)
    """The caller's own pieces, which leave nothing to search for."""
    unordered: Array = field(default_factory=lambda: np.zeros(0, bool), compare=False)
    """By axis: its order was learned from the response."""
    level_share: float = 1.0
    """How much it counts, against its slopes, that a piece has an intercept of its own."""

    untidy: bool = False
    """The rows' weights were learned from their noise, so a small piece needs more evidence."""
    enough: float = math.inf
    """With more pieces than this, a search that only makes a start for another ends."""
    rough: bool = False
    """One sweep will do, since other moves finish the result."""
    brief: bool = False
    """Moves that seldom pay are left out, as a search of many counts needs."""

    @property
    def variance(self) -> float | None:
        """The square of `sigma`."""
        return None if self.sigma is None else self.sigma**2

    def of_rows(self, rows: int) -> "Settings":
        """Return the settings with a `share` turned into a number of rows."""
        if self.share is None:
            return self
        return replace(self, min_size=max(int(self.share * rows + 1e-9), 1), share=None)

    def of_basis(self, rank: int, scale: float) -> "Settings":
        """Return the settings for a design of this rank, whose response is divided by `scale`."""
        scaled = replace(self, sigma=self.sigma and self.sigma / scale)
        if self.min_size:
            return scaled
        return replace(
            scaled,
            min_size=max(rank + 1, 2 if self.n_pieces else 3),
            ample=ample_size(rank, self.untidy),
        )

    def without_limits(self) -> "Settings":
        """Return the default search of the same rows."""
        return Settings(seed=self.seed, unordered=self.unordered)

    def held_to(self, grid: Partition) -> "Settings":
        """Return the settings that take the caller's own pieces."""
        return replace(self, n_pieces=grid.n_pieces, min_size=1, given=grid)

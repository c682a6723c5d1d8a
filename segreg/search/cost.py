"""The cost of a partition, its RSS plus a penalty for each piece, and the search's settings."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri

from segreg.core import moments
from segreg.core.jit import Array, inner_kernel, unsigned
from segreg.core.partition import Partition
from segreg.search import tuning


class Cost(NamedTuple):
    """The penalty and the limits on a piece, in units of RSS.

    The response is scaled so that one piece has an RSS of 1 per row.
    """

    piece_penalty: Array
    """The penalty for a piece, by its rank."""
    min_size: float
    variance: float
    slack: float
    """Smaller differences are rounding error, and never decide anything."""
    ample: float
    """A piece of n rows, if that is fewer, also pays `small_penalty * (ample / n - 1)`."""
    small_penalty: float

    def penalised_rss(self, sums: Array, floor: Array | None = None) -> Array:
        """Return the penalised RSS of each moment vector."""
        rss, rank = moments.least_squares(sums, floor)
        penalised_rss = rss + self.piece_penalty[rank]
        return (
            penalised_rss + self.small_penalties(sums[:, -1])
            if self.small_penalty
            else penalised_rss
        )

    def small_penalties(self, nobs: Array) -> Array:
        """Return what pieces of these sizes pay for being small."""
        return self.small_penalty * np.maximum(self.ample / np.maximum(nobs, 1.0) - 1.0, 0.0)

    def coarse(self, amounts: Any) -> Array:
        """Round costs for sorting, so that rounding error does not order equal ones."""
        return np.rint(np.divide(amounts, tuning.RESOLUTION * self.slack))

    def scaled(self, factor: float) -> "Cost":
        """Return the same cost with every penalty multiplied."""
        return self._replace(
            piece_penalty=np.maximum(self.piece_penalty * factor, tuning.RESOLUTION * self.slack)
        )


@inner_kernel
def penalty_for(cost: Cost, rank: float, nobs: float) -> float:
    """Return one piece's penalty and small-piece penalty."""
    piece_penalty = cost.piece_penalty[unsigned(rank)]  # type: ignore[arg-type]
    return (
        piece_penalty + cost.small_penalty * (cost.ample / nobs - 1)
        if 0 < nobs < cost.ample
        else piece_penalty
    )


def separate_tests(values: int) -> float:
    """Return how many independent tests the cuts among so many distinct values amount to.

    Neighbouring cuts are nearly the same test, so this grows like the square of a logarithm.
    """
    return 1 + tuning.TESTS_PER_SQUARED_LOG * math.log(values - 1) ** 2 if values > 1 else 0.0


def possible_cuts(n: float, sizes: Iterable[int], effort: float = 1.0) -> float:
    """Return the tries that a penalty allows for, in n rows on axes of `sizes` distinct values.

    A search of more `effort` than the plain one makes so many times more within the pieces.
    """
    sizes = [int(size) for size in sizes if size > 1] or [2]
    through_all = tuning.CUT_RARITY * sum(map(separate_tests, sizes))
    return through_all + effort * tuning.CUTS_PER_PLACE * len(sizes) * min(math.prod(sizes), n)


def chance_gain(
    n: float, rank: int, sizes: Iterable[int], degrees: float = math.inf, effort: float = 1.0
) -> Array:
    """Return, for ranks 0 to `rank`, a fall in RSS / sigma^2 that chance seldom gives a cut.

    One cut through noise gains a chi-squared amount, or an F if sigma has few `degrees` of freedom.
    The search takes the best of the `possible_cuts`.
    """
    chance, ranks = 1 / possible_cuts(n, sizes, effort), np.arange(rank + 1).clip(1)
    return rare_gain(ranks, max(degrees, tuning.FEWEST_DEGREES), chance)


def rare_gain(ranks: Any, degrees: float, chance: float) -> Any:
    """Return the rank times the F value that is exceeded with this `chance`."""
    # Beyond this the difference is slight, and older SciPy's F quantile can be far off.
    if degrees > 10_000:
        return chdtri(ranks, chance)
    return ranks * fdtri(ranks, degrees, 1 - chance)


def make_cost(
    n: float, gains: Array, variance: float, penalty: float = 1.0, min_size: int = 1, ample: int = 0
) -> Cost:
    """Give a piece the penalty `penalty * variance * gains[rank]`, and more if under `ample`."""
    slack = tuning.SLACK * moments.CANCELLATION * n
    variance = max(variance, slack)
    piece_penalty = variance * gains
    # A penalty under 1 asks for more pieces, not for tiny ones.
    small_penalty = float(tuning.SMALL_PIECE_PENALTY * max(penalty, 1) * piece_penalty[-1])
    sizes = float(min_size), variance, slack, float(max(ample, min_size))
    return Cost(piece_penalty, *sizes, small_penalty * (ample > min_size)).scaled(penalty)


def ample_size(rank: int, untidy: bool = False) -> int:
    """Return the rows under which a piece needs strong evidence, unless `min_size` is given."""
    usual = max(tuning.FEWEST_ROWS, tuning.ROWS_PER_COEFFICIENT * rank)
    return max(usual, min(int(tuning.WEAK_ROWS * usual), tuning.FEW_ROWS)) if untidy else usual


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
    cyclic: Array = field(default_factory=lambda: np.zeros(0, bool), compare=False)
    """By axis: it wraps, and its seam is to be moved to a cut."""
    level_share: float = 1.0
    """How much it counts, against its slopes, that a piece has an intercept of its own."""

    untidy: bool = False
    """The rows' weights were learned from their noise, so a small piece needs more evidence."""
    enough: float = math.inf
    """With more pieces than this, a search that only makes a start for another ends."""
    is_draft: bool = False
    """A search of many rows may end at its sample's pieces, if its errors look dependent.

    It stays True only if the search did.
    """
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

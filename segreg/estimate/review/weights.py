"""One weight for each row, by which a search allows for untidy noise. The reported fit has none.

1. Rows with a wild value are set aside, and so are those on which a piece rests alone.
2. The others are weighted by the inverse of a variance function.
3. That is multiplied by `min(1, 2.5 / |z|)^2`, for the standardised residual z.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from segreg.estimate.review.variance import CLIP
from segreg.formula.design import Design
from segreg.geometry.ranks import dense_ranks
from segreg.runtime.jit import Array
from segreg.search.merge.cells import trace_curve

NEXT_TO_NOTHING = 1e-9  # Of its weight. A row that is set aside still has a place in its piece.
NEIGHBOURS = 31  # Whose mean log variance counts as the field's.
FAR = 10.0  # Standard deviations, which no field explains.
COORDINATES, WEIGHTS, FITTED = "the coordinates", "the weights", "the fitted values"


@dataclass(frozen=True)
class SearchWeights:
    """A saved model keeps only the first two fields."""

    uneven: tuple[str, ...] = ()
    """What the variance goes with."""
    heavy_tailed: bool = False
    set_aside: tuple[int, ...] = ()
    limits: Array | None = field(default=None, compare=False)
    """The least and greatest tame value of each column of `[X y]`, if any has wild ones."""
    variance: Array | None = field(default=None, compare=False)
    """By row, beside what its own weight or its family says."""
    trust: Array | None = field(default=None, compare=False)
    """By row: under 1 for an outlier."""

    @property
    def are_used(self) -> bool:
        """Whether any row's weight is changed."""
        return bool(self.set_aside) or self.trust is not None

    def of_aside_only(self) -> "SearchWeights":
        """Return weights that only set rows aside."""
        return SearchWeights(set_aside=self.set_aside, limits=self.limits)

    def beside_a_field(self, design: Design) -> "SearchWeights":
        """Keep only that part of the variance which differs from one row to the next.

        Where all rows are louder, the field may be too. Its innovations will show that.
        Outliers were judged by the whole variance, so only the far ones are still clipped.
        """
        if self.variance is None or set(self.uneven) <= {COORDINATES}:
            return replace(self, variance=None)
        from scipy.ndimage import uniform_filter1d  # Slow to import.

        ranks, values = dense_ranks(design.coordinates)
        order, variance = trace_curve(ranks, list(map(len, values))).order, self.variance.copy()
        variance[order] /= np.exp(uniform_filter1d(np.log(variance[order]), NEIGHBOURS))
        assert self.trust is not None
        return replace(self, variance=variance, trust=only_far(self.trust))

    def applied(self, design: Design) -> Design:
        """Return the rows with these weights. Wild values are clipped, lest a link overflow."""
        if not self.are_used:
            return design
        worth = np.ones(len(design)) if self.trust is None else self.trust.copy()
        worth /= 1.0 if self.variance is None else self.variance
        worth[list(self.set_aside)] = NEXT_TO_NOTHING
        table = design.table if self.limits is None else design.table.clip(*self.limits)
        weights = worth if design.weights is None else worth * design.weights
        return replace(design, table=table, weights=weights, worth=worth)


def only_far(trust: Array) -> Array:
    """Give full trust to all rows but the far outliers."""
    return np.where(trust > (CLIP / FAR) ** 2, 1.0, trust)

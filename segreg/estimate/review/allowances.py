"""The ways in which a search departs from taking the rows as they claim to be."""

import math
from dataclasses import dataclass, replace

import numpy as np

from segreg.estimate.searcher import Searcher
from segreg.formula.design import Design
from segreg.runtime.jit import Array

NEXT_TO_NOTHING = 1e-9  # Of its weight. A row that is set aside still has a place in its piece.


@dataclass(frozen=True)
class Allowances:
    """They change the search, and what is said of its cuts. The reported fit ignores them."""

    inflation: float = 1.0
    """The factor on the charge, for what slopes gain from dependence within clusters."""
    level_inflation: float = 1.0
    """The same for what a piece's level gains, which is no less."""
    factor: str | None = None
    """The absorbed factor whose levels were those clusters, unless `cov_type` named them."""
    weight_cap: float = math.inf
    """A row of weight w has the precision 1 / (1 / w + 1 / weight_cap)."""
    set_aside: tuple[int, ...] = ()
    """Rows on each of which a small piece rested."""

    @property
    def reweights(self) -> bool:
        """Whether the search has other weights than the fit."""
        return self.weight_cap < math.inf or bool(self.set_aside)

    def weights(self, given: Array) -> Array:
        """Return the search's weights."""
        weights = given / (1 + given / self.weight_cap)
        weights[list(self.set_aside)] *= NEXT_TO_NOTHING
        return weights

    def reweighted(self, design: Design) -> Design:
        """Return a design with the search's weights."""
        if not self.reweights:
            return design
        given = np.ones(len(design)) if design.weights is None else design.weights
        return replace(design, weights=self.weights(given))

    def applied(self, searcher: Searcher) -> Searcher:
        """Return the search that allows for all this."""
        search, design = searcher.search, self.reweighted(searcher.design)
        if search.n_pieces:
            return replace(searcher, design=design)
        # Only the plain search takes a known sigma, and that cannot tell levels from slopes.
        inflation = self.level_inflation if search.sigma else self.inflation
        search = replace(search, penalty=search.penalty * inflation)
        share = inflation / self.level_inflation
        return replace(searcher, design=design, search=search, level_share=share)

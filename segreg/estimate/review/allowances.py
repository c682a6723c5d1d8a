"""The ways in which a search departs from taking the rows as they claim to be."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from segreg.formula.correlation import Structure
from segreg.formula.design import Design
from segreg.runtime.jit import Array
from segreg.search.settings import Settings

NEXT_TO_NOTHING = 1e-9  # Of its weight. A row that is set aside still has a place in its piece.


class Inflation(NamedTuple):
    """How many times more a cut gains by chance than among independent rows."""

    slopes: float = 1.0
    level: float = 1.0
    """Errors that persist often move a piece's level far more than its slopes; never less."""
    discount: float = 1.0
    """The charge needs only this share of those, since fewer cuts part whole clusters."""

    @property
    def of_charge(self) -> tuple[float, float]:
        """The factors on the charge, for slopes and for levels."""
        return max(self.discount * self.slopes, 1.0), max(self.discount * self.level, 1.0)


@dataclass(frozen=True)
class Allowances:
    """They change the search, and what is said of its cuts. The reported fit ignores them."""

    inflation: Inflation = field(default_factory=Inflation)
    factor: str | None = None
    """The absorbed factor that gave the inflation's clusters, unless `cov_type` did."""
    weight_cap: float = math.inf
    """A row of weight w has the precision 1 / (1 / w + 1 / weight_cap)."""
    set_aside: tuple[int, ...] = ()
    """Rows on each of which a small piece rested."""
    correlation: Structure | None = None
    """The terms that "auto" chose the pieces under, if the caller has named another fit."""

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

    def applied(self, design: Design, search: Settings) -> tuple[Design, Settings]:
        """Return the rows and the settings of a search that allows for all this."""
        if not search.n_pieces:
            slopes, level = self.inflation.of_charge
            if search.sigma:  # Only the plain search takes that, and it cannot tell the two apart.
                slopes = level
            search = replace(search, penalty=search.penalty * slopes, level_share=slopes / level)
        return self.reweighted(design), search

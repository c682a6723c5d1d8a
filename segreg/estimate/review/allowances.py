"""The ways in which a search departs from taking the rows as they claim to be."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from segreg.estimate.review.weights import SearchWeights
from segreg.formula.correlation import Structure
from segreg.formula.design import Design
from segreg.search.settings import Settings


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
    weights: SearchWeights = field(default_factory=SearchWeights)
    correlation: Structure | None = None
    """The terms that "auto" chose the pieces under, if the caller has named another fit."""

    def applied(self, design: Design, search: Settings) -> tuple[Design, Settings]:
        """Return the rows and the settings of a search that allows for all this."""
        if not search.n_pieces:
            slopes, level = self.inflation.of_charge
            if search.sigma:  # Only the plain search takes that, and it cannot tell the two apart.
                slopes = level
            search = replace(search, penalty=search.penalty * slopes, level_share=slopes / level)
        return self.weights.applied(design), search

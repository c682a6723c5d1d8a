"""How much work a correlation is worth: little during the search, and more for the report."""

from typing import NamedTuple

import numpy as np

from segreg.estimate.field.cells import FEW_PLACES
from segreg.estimate.field.reml import TOLERANCE

FEWEST_NEIGHBOURS = 10  # Enough to learn from, since any number gives consistent estimates.


class Effort(NamedTuple):
    """How closely the likelihood is approximated. Work is places times neighbours squared."""

    innovations: int
    """The most that the parameters are learned from; up to four times as many for large data."""
    learning_work: float
    precision_work: float
    most_neighbours: int
    tolerance: float
    """In deviance."""
    rows: int = 10_000
    """With effects, the parameters are learned from about so many."""
    turns: int = 40
    """In a family: the most of matching the working rows and learning from them,"""
    rest: float = 1e-3
    """which end when the linear predictors move by this share of their errors."""
    reach: float = 15.0
    """How far a linear predictor may be matched from where it began."""

    def neighbours(self, places: int, work: float) -> int:
        """Return how many neighbours so many places can afford."""
        return int(np.clip(np.sqrt(work / places), FEWEST_NEIGHBOURS, self.most_neighbours))


SEARCHING = Effort(2000, 2e4, 3e6, 20, TOLERANCE, 5000, 8, 0.1, 4.0)
REPORTING = {  # By the most places that each is for.
    FEW_PLACES: Effort(FEW_PLACES, 5e5, 4e7, 60, 1e-5),
    20_000: Effort(5000, 5e5, 4e7, 30, 1e-3, rest=0.01),
    np.inf: Effort(4000, 4e5, 4e7, 20, 0.02, rest=0.02),
}

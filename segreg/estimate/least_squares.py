"""Independent errors and a regression for each piece: the model that the search itself assumes."""

from dataclasses import dataclass

from segreg.estimate.driver import Estimate, Step
from segreg.estimate.fits import fit_pieces
from segreg.estimate.sums import Sums
from segreg.geometry.partition import Partition


@dataclass(frozen=True)
class LeastSquares:
    """The `Estimator` that needs one round, and no look at the rows."""

    intercept: bool

    def start(self) -> Step | None:
        """Search the data as it is."""
        return None

    def step(self, proposal: Partition) -> Step:
        """Accept the proposal."""
        return Step(proposal, 0.0, None)

    def finish(self, best: Partition) -> Partition:
        """Keep every cut, since the search has tested them."""
        return best

    def fit(self, partition: Partition, sums: Sums) -> Estimate:
        """Solve each piece from its QR factor."""
        return Estimate(fit_pieces(sums, self.intercept))

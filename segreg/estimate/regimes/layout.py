"""Regimes: the boxes that a search has found are joined, and their borders drawn again."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from segreg.estimate.boxes.fit import BoxFit
from segreg.estimate.boxes.layout import BoxLayout
from segreg.estimate.boxes.moves import Mover
from segreg.estimate.errors.base import Errors
from segreg.estimate.layout import Layout
from segreg.estimate.regimes.borders import Borders
from segreg.estimate.regimes.joining import joined, pair_losses, regime_charges, with_joined
from segreg.geometry.partition import Partition
from segreg.search import tuning
from segreg.search.cost import rare_gain

PIECE_CHARGE = 8.0  # In deviance: for one more piece of a regime that exists.
MOST_DOUBTED = 2  # Pairs of regimes,
FAR = 4  # unless joining them would lose so many charges.
FALSE_REGIMES = 0.02  # The chance that two given pieces which are alike stay apart.


def charge_among_given(terms: int, degrees: float) -> float:
    """Return the charge for a regime if no search has chosen the pieces for differing."""
    return float(rare_gain(max(terms, 1), max(degrees, tuning.FEWEST_DEGREES), FALSE_REGIMES))


class RegimeLayout(Layout[BoxFit]):
    """It begins at `start`, a fit in some `boxes`. Errors raise the charges by `inflation`."""

    def __init__(self, boxes: BoxLayout, start: BoxFit, inflation: float, is_given: bool) -> None:
        self.boxes, self.start, self.is_given = boxes, start, is_given
        self.problem, self.order, self.search = boxes.problem, boxes.order, boxes.search
        self.base_charge, self.counts = inflation * boxes.base_charge, boxes.counts
        if is_given:
            charge = charge_among_given(self.problem.own, start.noise.degrees)
            self.base_charge = inflation * self.search.penalty * charge
        self.share = inflation * self.search.penalty * PIECE_CHARGE / (self.base_charge or 1.0)

    @cached_property
    def first(self) -> BoxFit:
        """The start."""
        return self.start

    def cost(self, fit: BoxFit) -> float:
        """Return the deviance plus the charges for regimes, and smaller ones for pieces."""
        return fit.deviance + self._charges(fit, self.charge(fit))

    def _charges(self, fit: BoxFit, charge: float) -> float:
        return regime_charges(fit.regimes, charge) + self.share * charge * fit.size

    def one_piece(self, errors: Errors) -> BoxFit:
        """Fit one piece."""
        return self.boxes.one_piece(errors)

    def at(self, fit: BoxFit, partition: Partition) -> BoxFit:
        """Fit a partition, from another fit."""
        return self.boxes.at(fit, partition)

    def propose(self, fit: BoxFit) -> BoxFit:
        """Join the regimes that cannot be told apart."""
        return joined(fit, self.charge(fit))

    def improve(self, fit: BoxFit) -> BoxFit:
        """Draw the borders again, unless they were given or no pieces are tied."""
        if self.is_given or fit.solution.pieces == fit.size:
            return fit
        fewest = min(self.boxes.fewest, int(fit.nobs.min()))
        limits = fewest, 0, self.counts, np.zeros(0, bool), 0.0, self.boxes.workers
        return Borders(Mover(self.share * self.charge(fit), *limits)).redraw(fit)

    def is_worth_another_round(self, before: BoxFit, after: BoxFit, gain: float) -> bool:
        """Tell whether the new borders have left regimes that could be joined."""
        return gain > 0 and self.propose(after) is not after

    def simpler(self, fit: BoxFit, passed: set[bytes]) -> Iterator[BoxFit]:
        """Yield the fit with its most doubtful regime shared out among the others.

        Pieces that straddle a border are like neither side, until it is drawn through them.
        """
        if self.is_given or not 2 < fit.solution.pieces < fit.size:
            return
        one, other, losses = pair_losses(fit)
        for at in np.argsort(losses, kind="stable")[:MOST_DOUBTED]:
            if losses[at] < FAR * self.charge(fit):
                yield self.improve(with_joined(fit, np.array([[one[at], other[at]]])))

    def bar(self, fit: BoxFit, fewer: BoxFit) -> float:
        """Return the difference in their charges."""
        charge = self.charge(fit)
        return self._charges(fit, charge) - self._charges(fewer, charge)

    def partition(self, fit: BoxFit) -> Partition:
        """Return the pieces in the user's units, with their regimes."""
        return self.boxes.partition(fit)

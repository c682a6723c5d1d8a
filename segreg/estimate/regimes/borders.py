"""Move the borders between regimes. A new piece needs no coefficients, so it is cheap."""

from dataclasses import dataclass, field

import numpy as np

from segreg.estimate.boxes.fit import BoxFit
from segreg.estimate.boxes.moves import Mover, all_then_best
from segreg.estimate.regimes.handovers import handovers
from segreg.geometry import boxes
from segreg.runtime.jit import Array

MOST_PASSES = 3


@dataclass
class Borders:
    """The `mover` has the charge for a piece and the limits, and slides the walls."""

    mover: Mover
    scanned: set[bytes] = field(default_factory=set)
    """The boxes that need no look."""

    def redraw(self, fit: BoxFit) -> BoxFit:
        """Hand parts of pieces over, fuse pieces and slide walls, until that gains little."""
        for _ in range(MOST_PASSES):
            before, fit = fit, self._fused(fit)
            fit = self._handed_over(self.mover.slide(fit, sweeps=1))
            if before.deviance - fit.deviance < self.mover.charge:
                break
        return self._fused(fit)

    def _fused(self, fit: BoxFit) -> BoxFit:
        """Make one piece of any in a regime that form a box."""
        lower, upper, regimes, fewest = fit.lower, fit.upper, fit.regimes, self.mover.counts.start
        while (group := _fusible(lower, upper, regimes, len(lower) - fewest + 1)) is not None:
            lower, upper = boxes.fused(lower, upper, group)
            solid = (lower < upper).all(axis=1)
            lower, upper, regimes = lower[solid], upper[solid], regimes[solid]
        return fit if len(lower) == fit.size else fit.retiled(lower, upper, regimes)

    def _handed_over(self, fit: BoxFit) -> BoxFit:
        """Make all the handovers that gain, or else the best one."""
        is_new = np.array([key not in self.scanned for key in fit.keys])
        self.scanned.update(fit.keys)
        found = handovers(fit, is_new, self.mover.charge, self.mover.min_size)
        added = np.cumsum([len(move.sides) for move in found])
        room = self.mover.counts[-1] - fit.size
        found = [
            move for move, cuts in zip(found, added, strict=True) if cuts <= room or not move.sides
        ]
        for attempt in all_then_best(found):
            lower, upper, regimes = fit.lower, fit.upper, fit.regimes.copy()
            for _, piece, regime, sides in attempt:
                for axis, position, above in sides:
                    lower, upper = boxes.with_cut(lower, upper, piece, axis, position)
                    regimes = np.append(regimes, regimes[piece])
                    piece = len(lower) - 1 if above else piece
                regimes[piece] = regime
            trial = fit.retiled(lower, upper, regimes)
            if self.mover.cost(trial) < self.mover.cost(fit):
                return trial
        return fit


def _fusible(lower: Array, upper: Array, regimes: Array, most: int) -> Array | None:
    """Return up to `most` pieces of one regime that make up a box, if there are any."""
    below, above, _ = boxes.neighbours(lower, upper)
    pairs = np.column_stack([below, above])[regimes[below] == regimes[above]]
    for group in boxes.enclosures(lower, upper, pairs, most):
        if group is not None and not np.ptp(regimes[group]):
            return group
    return None

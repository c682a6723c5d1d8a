"""The one loop that searches for every model but plain least squares."""

from functools import cached_property
from typing import Generic

import numpy as np

from segreg.estimate.field.learner import MANY_ROWS, Learner
from segreg.estimate.layout import SMALL_GAIN, F, Layout

MOST_ROUNDS = 6  # Two or three are usual.
MOST_TURNS = 5  # Of learning the correlation and moving the cuts.
LEARNING_GAIN = 0.1  # In charges. A correlation that gains less moves no cut.
FALSE_PIECES = 4  # A proposal of so many times the pieces that hold is the last.
DECISIVE_GAIN = 20  # Pieces that gain this many charges each need no second start.


class Driver(Generic[F]):
    """Keeps the best fit. The `learner` estimates the errors' correlation, if they have one."""

    def __init__(self, layout: Layout[F], learner: Learner | None = None) -> None:
        self.layout, self.learner = layout, learner
        self.best = layout.first()

    @cached_property
    def draft(self) -> F:
        """The first proposal, before any exact move."""
        return self.layout.draft(self.best)

    def run(self) -> F:
        """Start, try proposals while the cost falls, and drop the cuts that do not hold."""
        if self.learner is None:
            if self._round(self.draft):
                self._descend()
            self._prune()
            return self.layout.finish(self.best)
        # One piece takes a real jump for a long range, and many take the field for jumps.
        # So come down from too many pieces, and then up from one.
        self.best = self._settle(self._start(), adapt=True)
        self._descend()
        rival = self._rival() if self._has_a_rival() else None
        if rival:
            self._climb_from(*rival)
        self._prune()
        if rival and self._is_worse_than(rival[0]):
            self.best, self.learner = rival
        if self.best.size == 1 and self.draft.size > 1 and self._can_start_afresh:
            # One piece is then the same however it is reached.
            self.best, self.learner = self._afresh
        return self.layout.finish(self.best)

    def adjust(self, start: F) -> F:
        """Go on from pieces that are nearly right, by exact moves alone."""
        # If their count must change, the correlation is learned after that.
        self.best = self._settle(start, adapt=True, learned=start.size not in self.layout.counts)
        return self.layout.finish(self.best)

    def _descend(self) -> None:
        for _ in range(MOST_ROUNDS):
            if not self._round(self.layout.propose(self.best)):
                break

    def _has_a_rival(self) -> bool:
        """Tell whether the best fit must be compared with one piece."""
        return self.best.size > 1 and 1 in self.layout.counts

    @property
    def _can_start_afresh(self) -> bool:
        return len(self.best.problem.y) <= MANY_ROWS

    @cached_property
    def _alone(self) -> tuple[F, Learner]:
        """One piece, with a learner that no other pieces have guided."""
        assert self.learner is not None
        whole, learner = self.layout.first(), self.learner.afresh()
        return whole.under(learner.learn(whole.solution, adapt=True)), learner

    @cached_property
    def _afresh(self) -> tuple[F, Learner]:
        """The same, with the allowances of the search."""
        assert self.learner is not None
        whole, learner = self._alone
        learner.unevenness = self.learner.unevenness  # So that costs can be compared.
        return whole.under(learner.unevenness.added_to(whole.problem.errors)), learner

    def _start(self) -> F:
        """Return the draft; in a sum, under the correlation of one piece.

        That is needed anyway, and saves many steps. A single field would keep too long a range.
        """
        learner = self.learner
        assert learner is not None
        is_sum = len(learner.layers) > 1 and not learner.is_of_a_family
        if not (is_sum and self.draft.size > 1 and self._can_start_afresh):
            return self.draft
        whole, alone = self._alone
        self.learner = alone.copy()
        self.learner.uneven = learner.uneven
        return self.draft.under(whole.problem.errors)

    def _rival(self) -> tuple[F, Learner]:
        """Fit one piece under a correlation of its own.

        False pieces can hide a range so well that the neighbours chosen for them never show it. So
        it gets neighbours of its own. Where places are pooled, only fits on the same cells can be
        compared; a family's pieces, which can hide a whole field, then move to the finer ones.
        """
        learner = self.learner
        assert learner is not None
        in_family = learner.is_of_a_family
        if self._can_start_afresh and (in_family or not learner.has_cells):
            own = self._afresh[1]
            if not (learner.has_cells or own.has_cells):
                return self._afresh
            if in_family and own.n_places > learner.n_places:
                self.learner = own
                self.best = self._relearned(self.best)
                return self._afresh
        return self._relearned(self.layout.one_piece(self.best.problem.errors)), learner

    def _is_worse_than(self, whole: F) -> bool:
        """Tell whether the pieces fail to earn even the charges that have no allowance."""
        layout, best = self.layout, self.best
        allowance = (layout.charge(best) - layout.base_charge) * (best.size - 1)
        return best.size > 1 and layout.gain(best, whole) > allowance

    def _climb_from(self, whole: F, learner: Learner) -> None:
        """Search again from one piece, unless the pieces so far are beyond doubt."""
        layout, best, before = self.layout, self.best, self.learner
        decisive = DECISIVE_GAIN * layout.charge(best) * (best.size - 1)
        if layout.gain(best, whole) < -decisive:
            return
        self.learner = learner
        gain = self._keep(self._settle(whole, learned=True))
        # The same pieces with slightly other walls would get the same proposals.
        if gain > (layout.charge(best) if self.best.size == best.size else SMALL_GAIN):
            self._descend()
        if self.best is best:
            self.learner = before

    def _round(self, proposal: F) -> bool:
        """Finish a proposal by exact moves, keep it if best, and tell whether to go on."""
        before, trial = self.best, self.layout.improve(proposal.rescaled()).rescaled()
        if self.learner and self.layout.gain(before, trial) > SMALL_GAIN:
            trial = self._settle(trial, improved=True)
        gain = self._keep(trial)
        is_misled = self.learner is not None and proposal.size > FALSE_PIECES * (trial.size + 1)
        return not is_misled and self.layout.is_worth_another_round(before, self.best, gain)

    def _keep(self, trial: F) -> float:
        gain = self.layout.gain(self.best, trial)
        if gain > 0:
            self.best = trial
        return gain

    def _relearned(self, fit: F, adapt: bool = False) -> F:
        if self.learner is None:
            return fit
        return fit.under(self.learner.learn(fit.solution, adapt))

    def _settle(
        self, fit: F, adapt: bool = False, learned: bool = False, improved: bool = False
    ) -> F:
        """Learn the correlation and move the cuts in turn, until the pieces stay.

        One of the two may have been done already: the fit is then `learned`, or `improved`.
        """
        learned_fits: list[F] = []
        for _ in range(MOST_TURNS):
            before = fit if learned else self._relearned(fit, adapt)
            if improved and self._is_alike(fit, before):
                return before
            fit, learned, improved = self.layout.improve(before).rescaled(), False, True
            if fit.size == before.size and self.layout.gain(before, fit) <= self.layout.charge(fit):
                return fit
            # A family's working rows suit the pieces that they were matched at, and flatter others.
            if before.problem.errors.working and before.size in self.layout.counts:
                learned_fits.append(before)
                if fit.size in (earlier.size for earlier in learned_fits[:-1]):
                    break
        if not learned_fits:
            return fit
        learned_fits.append(self._relearned(fit, adapt))
        return max(learned_fits, key=lambda other: self.layout.gain(learned_fits[-1], other))

    def _is_alike(self, fit: F, relearned: F) -> bool:
        """Tell whether learning has changed too little to move any cut."""
        if fit.problem.errors.working:
            return False
        return abs(self.layout.gain(fit, relearned)) < LEARNING_GAIN * self.layout.charge(fit)

    def _prune(self) -> None:
        """Drop cuts for as long as some do not hold."""
        while self.layout.base_charge and self.best.size > self.layout.counts.start:
            size = self.best.size
            passed: set[bytes] = set()
            while (fewer := self._first_that_fails(passed)) is not None:
                self.best = self.layout.settle(self.best, fewer).rescaled()
            if self.learner is None or self.best.size in (size, 1):
                break
            # With fewer pieces the range grows, which can undo further cuts.
            self.best = self._relearned(self.best)

    def _first_that_fails(self, passed: set[bytes]) -> F | None:
        """Return a simpler fit against which the best one does not hold."""
        layout, fit = self.layout, self.best
        for fewer in layout.simpler(fit, passed) if fit.size > layout.counts.start else ():
            if fewer.size not in layout.counts or layout.cost(fewer) == np.inf:
                continue
            if not holds(layout, fit, fewer):
                return fewer
        return None


def holds(layout: Layout[F], fit: F, fewer: F) -> bool:
    """Tell whether the cuts that `fewer` lacks earn their charges, as the noise really is."""
    gain = fewer.measured_as(fit).deviance - fit.deviance
    needed, credible = layout.bars(fit, fewer)
    if gain <= needed:
        return False
    if fit.problem.loss.known_dispersion or gain > layout.beyond_doubt * needed:
        return True
    return layout.credible_gain(fit, fewer, gain) > credible

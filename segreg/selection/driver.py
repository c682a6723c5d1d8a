"""The loop that searches for every model but plain least squares, and what it asks of a layout."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.covariance.errors import Errors
from segreg.model.heterogeneity import normal_scores
from segreg.model.irls import Solution
from segreg.model.problem import Problem
from segreg.model.reml_estimator import MANY_ROWS, RemlEstimator
from segreg.search.cost import Settings

MOST_RESCALINGS = 8
SMALL_GAIN = 1.0  # In deviance: not worth another round.


class Noise(NamedTuple):
    """The noise level that one fit shows, by which it and its rivals are measured."""

    misfit: float
    variance: float
    degrees: float
    """Its degrees of freedom; infinite if the variance is known."""

    def deviance(self, misfit: Any) -> Any:
        """Put a rival's misfit on the scale of chi-squared values; that of the fit itself is 0."""
        rise = (misfit - self.misfit) / self.variance
        if self.degrees == np.inf:
            return rise
        # The likelihood ratio with the variance estimated too. Its tangent takes over where the
        # misfit has halved, since a family's deviance can fall by more than its Pearson's sum.
        share = rise / self.degrees
        return self.degrees * (np.log1p(np.maximum(share, -0.5)) + np.minimum(2 * share + 1, 0))


@dataclass(frozen=True, eq=False)
class Fit(ABC):
    """A model fitted in some pieces. Its noise level stays through all moves, until `rescaled`."""

    solution: Solution
    noise: Noise
    pooled: Solution
    """The fit of one piece: a start that is always valid."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of pieces."""

    @property
    @abstractmethod
    def degrees(self) -> int:
        """The rows less all parameters."""

    @abstractmethod
    def refitted(self, problem: Problem) -> Self:
        """Return the fit of the same pieces, with another loss or other errors."""

    @property
    def problem(self) -> Problem:
        """The problem that was fitted."""
        return self.solution.problem

    @property
    def deviance(self) -> float:
        """The misfit, on the scale of chi-squared values."""
        return float(self.noise.deviance(self.solution.misfit))

    @property
    def variance(self) -> float:
        """The change in r'Qr that makes one unit of deviance."""
        return self.noise.variance / self.problem.errors.volume

    def rescaled(self) -> Self:
        """Return the fit at the noise level that it shows itself."""
        fit = self
        for _ in range(MOST_RESCALINGS if not self.problem.loss.is_quadratic else 0):
            problem = fit.problem
            loss = problem.loss_at(fit.solution.eta)
            if loss.is_near(problem.loss):
                break
            fit = fit.refitted(replace(problem, loss=loss))
        degrees, solution = max(fit.degrees, 1), fit.solution
        variance = solution.dispersion(degrees)
        known = fit.problem.loss.known_dispersion
        return replace(fit, noise=Noise(solution.misfit, variance, np.inf if known else degrees))

    def under(self, errors: Errors) -> Self:
        """Return the fit with other errors."""
        return self.refitted(self.problem.with_errors(errors)).rescaled()

    def measured_as(self, other: "Fit") -> Self:
        """Return the fit at another's noise level, so that their deviances can be compared."""
        loss = other.problem.loss
        fit = self if loss is self.problem.loss else self.refitted(replace(self.problem, loss=loss))
        return replace(fit, noise=other.noise)


UNMEASURED = Noise(0.0, 1.0, np.inf)
F = TypeVar("F", bound=Fit)


class Layout(ABC, Generic[F]):
    """The design's columns, and the moves that change them. It keeps no fit of its own."""

    problem: Problem
    order: Array | None
    """The design's row for each of the problem's, unless they are in the same order."""
    search: Settings
    """The options, with what was chosen from the data."""
    base_penalty: float
    """The penalty for a piece, in deviance, if the errors are as they claim."""
    counts: range
    """The numbers of pieces that are allowed."""
    gradual: Array | None = None
    """The coordinates of the rows in pieces that begin with a gradual change."""
    beyond_doubt: ClassVar[float] = 5
    """A cut that earns this many times its penalty needs no look at the rows."""
    first_cut_margin: ClassVar[float] = 0.0
    """In penalties: by how much pieces must beat one piece, if each has its own correlation."""

    def piece_penalty(self, fit: F) -> float:
        """Return what a piece must earn."""
        return self.base_penalty * fit.problem.errors.design_effect

    @abstractmethod
    def cost(self, fit: F) -> float:
        """Return the deviance plus the penalties; infinity if a piece is too small."""

    @abstractmethod
    def one_piece(self, errors: Errors) -> F:
        """Fit one piece."""

    @abstractmethod
    def at(self, fit: F, partition: Partition) -> F:
        """Fit a partition, from another fit."""

    @cached_property
    def first(self) -> F:
        """The fit to begin with, under independent errors."""
        return self.one_piece(self.problem.errors)

    def draft(self, fit: F) -> F:
        """Make the first proposal, before any correlation of the errors is known."""
        return self.propose(fit)

    @abstractmethod
    def propose(self, fit: F) -> F:
        """Search by least squares on a fit's working response."""

    @abstractmethod
    def improve(self, fit: F) -> F:
        """Make exact moves while the cost falls."""

    def grow(self, fit: F) -> F:
        """Add the pieces that one piece's own errors call for, unless `improve` does that."""
        return fit

    def is_worth_another_round(self, before: F, after: F, gain: float) -> bool:
        """Tell whether the proposals from `after` may gain more."""
        return gain > SMALL_GAIN

    @abstractmethod
    def simpler(self, fit: F, passed: set[bytes]) -> Iterator[F]:
        """Yield fits of fewer pieces that might do as well, and note them as `passed`."""

    def settle(self, before: F, after: F) -> F:
        """Move the cuts that a removal has freed."""
        return after

    def bar(self, fit: F, fewer: F) -> float:
        """Return what the cuts that `fewer` lacks must gain."""
        return self.piece_penalty(fit) * (fit.size - fewer.size)

    def finish(self, fit: F) -> F:
        """Make any last change to the fit that the search has chosen."""
        return fit

    @abstractmethod
    def partition(self, fit: F) -> Partition:
        """Return a fit's pieces in the user's units."""

    def gain(self, fit: F, trial: F) -> float:
        """Return by how much a trial costs less than a fit, at the lower of their noise levels."""
        if trial.size not in self.counts:
            return -np.inf
        if fit.size not in self.counts:
            return np.inf
        quieter = min(fit, trial, key=lambda own: (own.noise.variance, own.problem.loss.shape))
        before, after = self.cost(fit.measured_as(quieter)), self.cost(trial.measured_as(quieter))
        return before - after if after < np.inf else -np.inf


MOST_ROUNDS = 6  # Two or three are usual.
MOST_TURNS = 5  # Of learning the correlation and moving the cuts.
REML_GAIN = 0.1  # In penalties. A correlation that gains less moves no cut.
DECISIVE_GAIN = 20  # Pieces that gain this many penalties each need no second start.


@dataclass(frozen=True, eq=False)
class Candidate(Generic[F]):
    """A fit in some pieces, with what has estimated its errors' correlation, if they have one."""

    fit: F
    estimator: RemlEstimator | None = None

    def reestimated(self, adapt: bool = False) -> "Candidate[F]":
        """Return the same pieces under the correlation that their residuals show."""
        if self.estimator is None:
            return self
        estimator = self.estimator.copy()
        return Candidate(self.fit.under(estimator.estimate(self.fit.solution, adapt)), estimator)


class Driver(Generic[F]):
    """Lowers a layout's cost from a `draft`, which by default is the layout's first proposal."""

    def __init__(
        self, layout: Layout[F], estimator: RemlEstimator | None = None, draft: F | None = None
    ) -> None:
        self.layout, self.estimator, self._draft = layout, estimator, draft

    @cached_property
    def draft(self) -> F:
        """The first proposal, before any exact move."""
        return self._draft or self.layout.draft(self.layout.first)

    def run(self) -> Candidate[F]:
        """Return the best pieces that are found, without the cuts that do not hold."""
        if self.estimator is None:
            best = self._prune(self._search_from(Candidate(self.layout.first), self.draft))
        else:
            best = self._better_of_two_starts()
        return replace(best, fit=self.layout.finish(best.fit))

    def adjust(self, start: F) -> Candidate[F]:
        """Go on from pieces that are nearly right, by exact moves alone."""
        # If their count must change, the correlation is learned after that.
        is_estimated = start.size not in self.layout.counts
        best = self._alternate(Candidate(start, self.estimator), adapt=True, estimated=is_estimated)
        return replace(best, fit=self.layout.finish(best.fit))

    def _better_of_two_starts(self) -> Candidate[F]:
        """Come down from too many pieces, go up from one, and prune the better result.

        One piece takes a real jump for a long range, and many take the field for jumps.
        """
        best = self._search_from(self._alternate(self._many_pieces(), adapt=True))
        if self._has_a_rival(best.fit):
            best, whole = self._beside_one_piece(best)
            best = self._prune(self._search_from_one_piece(whole, best))
            best = whole if self._is_worse(best.fit, whole.fit) else best
        else:
            best = self._prune(best)
        assert best.estimator is not None
        is_afresh = self.draft.size > 1 and self._can_start_afresh
        if best.fit.size == 1 and (is_afresh or best.estimator.is_faint(best.fit.solution)):
            return self._one_piece_like(best)  # So that the way to one piece leaves no trace.
        return best

    def _has_a_rival(self, fit: F) -> bool:
        """Tell whether a fit must be compared with one piece."""
        return fit.size > 1 and 1 in self.layout.counts

    @property
    def _can_start_afresh(self) -> bool:
        return len(self.layout.first.problem.y) <= MANY_ROWS

    @cached_property
    def _one_piece(self) -> Candidate[F]:
        """One piece, under a correlation that no other pieces have guided."""
        assert self.estimator is not None
        first = self.layout.first
        whole = Candidate(first, self.estimator.afresh()).reestimated(adapt=True)
        if self.estimator.is_faint(whole.fit.solution):
            other = Candidate(first, self.estimator.afresh(coarse=True)).reestimated(adapt=True)
            return other if self.layout.gain(whole.fit, other.fit) > 0 else whole
        return whole

    def _one_piece_like(self, other: Candidate[F]) -> Candidate[F]:
        """Return one piece with another's heterogeneity, so that their costs can be compared."""
        assert other.estimator is not None
        assert self._one_piece.estimator is not None
        whole, estimator = self._one_piece.fit, self._one_piece.estimator.copy()
        estimator.heterogeneity = other.estimator.heterogeneity
        return Candidate(
            whole.under(estimator.heterogeneity.added_to(whole.problem.errors)), estimator
        )

    def _many_pieces(self) -> Candidate[F]:
        """Return the draft; in a sum of terms, under the correlation of one piece.

        That is needed anyway, and saves many steps. A single field would keep too long a range.
        """
        assert self.estimator is not None
        is_sum = len(self.estimator.data.components) > 1 and not self.estimator.pseudo_data
        if not (is_sum and self.draft.size > 1 and self._can_start_afresh):
            return Candidate(self.draft, self.estimator)
        assert self._one_piece.estimator is not None
        estimator = self._one_piece.estimator.copy()
        estimator.uneven = self.estimator.uneven
        return Candidate(self.draft.under(self._one_piece.fit.problem.errors), estimator)

    def _beside_one_piece(self, best: Candidate[F]) -> tuple[Candidate[F], Candidate[F]]:
        """Return some pieces and one piece, each under its own correlation, on the same places.

        False pieces can hide a range so well that the neighbours chosen for them never show it. So
        one piece gets neighbours of its own. Where places are pooled, only fits on the same cells
        can be compared, and the pieces must win on the cells of either.
        """
        layout, estimator = self.layout, best.estimator
        assert estimator is not None
        if self._can_start_afresh and not estimator.has_cells:
            whole = self._one_piece_like(best)
            if whole.estimator and not whole.estimator.has_cells:
                return best, whole
        same = Candidate(layout.one_piece(best.fit.problem.errors), estimator).reestimated()
        if self._is_decisive(best.fit, same.fit):
            return best, same
        whole = self._one_piece_like(best)
        moved = Candidate(best.fit, whole.estimator).reestimated()
        is_closer = layout.gain(moved.fit, whole.fit) > layout.gain(best.fit, same.fit)
        return (moved, whole) if is_closer else (best, same)

    def _is_decisive(self, fit: F, whole: F) -> bool:
        """Tell whether some pieces beat one beyond doubt."""
        penalties = self.layout.piece_penalty(fit) * (fit.size - 1)
        return self.layout.gain(fit, whole) < -DECISIVE_GAIN * penalties

    def _is_worse(self, fit: F, whole: F) -> bool:
        """Tell whether some pieces fail to beat one, even with no design effect on the penalty."""
        layout = self.layout
        allowance = (
            layout.piece_penalty(fit) * (1 - 1 / fit.problem.errors.design_effect) * (fit.size - 1)
        )
        return (
            fit.size > 1
            and layout.gain(fit, whole) > allowance - layout.first_cut_margin * layout.base_penalty
        )

    def _search_from_one_piece(self, whole: Candidate[F], best: Candidate[F]) -> Candidate[F]:
        """Search again from one piece, unless the `best` pieces so far are beyond doubt."""
        layout, piece_penalty = self.layout, self.layout.piece_penalty(best.fit)
        if self._is_decisive(best.fit, whole.fit):
            return best
        few = self._alternate(replace(whole, fit=layout.grow(whole.fit)), estimated=True)
        gain = layout.gain(best.fit, few.fit)
        # The same pieces with slightly other walls would get the same proposals.
        if gain > (piece_penalty if few.fit.size == best.fit.size else SMALL_GAIN):
            return self._search_from(few)
        return few if gain > 0 else best

    def _search_from(self, best: Candidate[F], draft: F | None = None) -> Candidate[F]:
        """Try any `draft`, and then further proposals while the cost falls."""
        goes_on = True
        if draft:
            best, goes_on = self._try_proposal(best, draft)
        for _ in range(MOST_ROUNDS):
            if not goes_on:
                break
            best, goes_on = self._try_proposal(best, self.layout.propose(best.fit))
        return best

    def _try_proposal(self, best: Candidate[F], proposal: F) -> tuple[Candidate[F], bool]:
        """Finish a proposal by exact moves; return the better fit, and whether to go on."""
        layout = self.layout
        trial = replace(best, fit=layout.improve(proposal.rescaled()).rescaled())
        if best.estimator and layout.gain(best.fit, trial.fit) > SMALL_GAIN:
            trial = self._alternate(trial, improved=True)
        gain = layout.gain(best.fit, trial.fit)
        better = trial if gain > 0 else best
        return better, layout.is_worth_another_round(best.fit, better.fit, gain)

    def _alternate(
        self,
        moved: Candidate[F],
        adapt: bool = False,
        estimated: bool = False,
        improved: bool = False,
    ) -> Candidate[F]:
        """Estimate the correlation and move the cuts in turn, until the pieces stay.

        One of the two may have been done already: the fit is then `estimated`, or `improved`.
        """
        layout, visited = self.layout, list[Candidate[F]]()
        for _ in range(MOST_TURNS):
            current = moved if estimated else moved.reestimated(adapt)
            if improved and self._is_alike(moved.fit, current.fit):
                return current
            before, after = current.fit, layout.improve(current.fit).rescaled()
            moved, estimated, improved = replace(current, fit=after), False, True
            if after.size == before.size and layout.gain(before, after) <= layout.piece_penalty(
                after
            ):
                return moved
            # A family's working rows suit the pieces that they were matched at, and flatter others.
            if before.problem.errors.working and before.size in layout.counts:
                visited.append(current)
                if after.size in (earlier.fit.size for earlier in visited[:-1]):
                    break
        if not visited:
            return moved
        last = moved.reestimated(adapt)
        return max([*visited, last], key=lambda other: layout.gain(last.fit, other.fit))

    def _is_alike(self, fit: F, reestimated: F) -> bool:
        """Tell whether learning has changed too little to move any cut."""
        if fit.problem.errors.working:
            return False
        return abs(self.layout.gain(fit, reestimated)) < REML_GAIN * self.layout.piece_penalty(fit)

    def _prune(self, best: Candidate[F]) -> Candidate[F]:
        """Drop cuts for as long as some do not hold."""
        while self.layout.base_penalty and best.fit.size > self.layout.counts.start:
            fit, passed = best.fit, set[bytes]()
            while (fewer := self._first_that_fails(fit, passed)) is not None:
                fit = self.layout.settle(fit, fewer).rescaled()
            is_done = best.estimator is None or fit.size in (best.fit.size, 1)
            best = replace(best, fit=fit)
            if is_done:
                break
            best = (
                best.reestimated()
            )  # With fewer pieces the range grows, which can undo more cuts.
        return best

    def _first_that_fails(self, fit: F, passed: set[bytes]) -> F | None:
        """Return a simpler fit against which this one does not hold."""
        layout = self.layout
        for fewer in layout.simpler(fit, passed) if fit.size > layout.counts.start else ():
            if fewer.size not in layout.counts or layout.cost(fewer) == np.inf:
                continue
            if not holds(layout, fit, fewer):
                return fewer
        return None


def holds(layout: Layout[F], fit: F, fewer: F) -> bool:
    """Tell whether the cuts that `fewer` lacks earn their penalties, as the noise really is."""
    gain = fewer.measured_as(fit).deviance - fit.deviance
    needed, problem = layout.bar(fit, fewer), fit.problem
    is_tested = problem.errors.correlation and not problem.loss.known_dispersion
    if not (is_tested and needed < gain <= layout.beyond_doubt * needed):
        return gain > needed
    # No weight on a row can tame a wild innovation. Heavy tails are mapped to Gaussian ones, and
    # judged without the cut, which would hide the wildest.
    before, after = fewer.solution.whitened, fit.solution.whitened
    scores = normal_scores(before)
    return scores is None or (scores(before) ** 2 - scores(after) ** 2).sum() > needed

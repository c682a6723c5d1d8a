"""Regimes: the boxes that a search has found are joined, and their borders drawn again."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from segreg.core import boxes
from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.core.qr import shrink_variance
from segreg.core.ranks import rows_by_piece
from segreg.core.workers import blocks
from segreg.covariance.errors import Errors, Independent
from segreg.model.estimates import fit_pieces
from segreg.model.losses import SQUARES
from segreg.model.problem import Problem
from segreg.model.sums import Sums
from segreg.search import tuning
from segreg.search.cost import rare_gain
from segreg.selection.box_fit import BoxFit, index_problem
from segreg.selection.box_moves import HOPEFUL_LOSS, ExactMoves, all_then_best
from segreg.selection.boxes import BoxLayout
from segreg.selection.driver import Layout, Noise

BINS = 16  # On each of two axes. The walls then slide to their exact places.


class Side(NamedTuple):
    """What lies below a position on an axis, or `above` it."""

    axis: int
    position: int
    above: bool


class Handover(NamedTuple):
    """The part of a piece on all of its `sides` goes to a regime: a corner, a strip, or all."""

    gain: float
    """In deviance, less the penalties."""
    piece: int
    regime: int
    sides: tuple[Side, ...]


def handovers(
    pairs: tuple[Array, Array, Array],
    fit: BoxFit,
    chosen: Array,
    piece_penalty: float,
    min_size: int,
) -> list[Handover]:
    """List the best handover of each `chosen` piece between some `pairs`, the best first."""
    below, above, axes = pairs
    pieces, rivals = np.concatenate([below, above]), fit.regimes[np.concatenate([above, below])]
    is_border = chosen[pieces] & (fit.regimes[pieces] != rivals)
    if not is_border.any():
        return []
    pieces, rivals = np.divmod(np.unique((pieces * fit.size + rivals)[is_border]), fit.size)
    members = rows_by_piece(fit.labels, fit.size)
    rows = np.concatenate([members[piece] for piece in pieces])
    offer = np.arange(len(pieces)).repeat(fit.nobs[pieces])
    gains = fit.changes(rows, rivals[offer]) / -fit.variance
    lower, width = fit.lower[pieces], (fit.upper - fit.lower)[pieces]

    def bins(axis: int) -> Array:
        return (fit.rows.ranks[rows, axis] - lower[offer, axis]) * BINS // width[offer, axis]

    best: dict[int, Handover] = {}
    used = np.unique(axes).tolist()
    for plane in combinations(used, 2) if len(used) > 1 else [(used[0], _other_axis(fit, used[0]))]:
        across = bins(plane[1]) if plane[0] != plane[1] else 0
        cells = (offer * BINS + bins(plane[0])) * BINS + across
        grids = np.array([np.bincount(cells, v, len(pieces) * BINS**2) for v in (gains, None)])
        for at, gain, lines, ends in _best_corners(grids, piece_penalty, min_size):
            piece, sides = int(pieces[at]), []
            for axis, line, is_above in zip(plane, lines, ends, strict=True):
                if 0 < line < BINS:
                    position = lower[at, axis] - (-line * width[at, axis] // BINS)
                    sides.append(Side(axis, int(position), is_above))
            if piece not in best or gain > best[piece].gain:
                best[piece] = Handover(gain, piece, int(rivals[at]), tuple(sides))
    return sorted(best.values(), key=lambda move: -move.gain)


def _other_axis(fit: BoxFit, axis: int) -> int:
    """Return the next axis, or this one if it is the only one."""
    return (axis + 1) % fit.lower.shape[1]


def _best_corners(
    grids: Array, piece_penalty: float, min_size: int
) -> list[tuple[int, float, Array, tuple[bool, ...]]]:
    """Find each offer's best corner, from the gains and the counts of rows in its cells.

    For those that gain, return the offer, the gain, the two lines, and whether it lies above each.
    """
    grids, found = grids.reshape(2, -1, BINS, BINS), []
    is_cut = np.arange(BINS) < BINS - 1
    for ends in product((False, True), repeat=2):
        turned = np.flip(grids, tuple(2 + k for k, is_above in enumerate(ends) if is_above))
        gain, count = turned.cumsum(axis=2).cumsum(axis=3)
        strip, whole = count[:, :, -1:], count[:, -1:, -1:]
        allowed = (count >= min_size) & ((whole - strip >= min_size) | ~is_cut[:, None])
        allowed &= (strip - count >= min_size) | ~is_cut
        net = np.where(
            allowed, gain - piece_penalty * is_cut[:, None] - piece_penalty * is_cut, 0.0
        )
        net = net.reshape(len(net), BINS**2)
        for at in np.flatnonzero(net.max(axis=1) > 1e-6).tolist():
            taken = 1 + np.array(divmod(net[at].argmax(), BINS))
            lines = np.where(ends, BINS - taken, taken)
            found.append((at, float(net[at].max()), lines, ends))
    return found


MOST_PASSES = 3


@dataclass
class Borders:
    """Redraws the borders between regimes. `exact_moves` has the limits, and slides the walls."""

    exact_moves: ExactMoves
    seams: Array | None = None
    """If given, only strips along the seams of these cyclic axes are handed over."""
    scanned: set[bytes] = field(default_factory=set)
    """The boxes that have been tried for a handover."""

    def _handovers(self, fit: BoxFit, chosen: Array) -> list[Handover]:
        limits = self.exact_moves.piece_penalty, self.exact_moves.min_size
        if self.seams is None:
            return handovers(boxes.neighbours(fit.lower, fit.upper), fit, chosen, *limits)

        def is_at_seam(move: Handover) -> bool:
            (axis, _, above), ends = move.sides[0], fit.rows.sizes
            is_last = fit.upper[move.piece, axis] == ends[axis]
            return bool(self.seams is not None and self.seams[axis] and above == is_last)

        pairs = boxes.across_seams(fit.lower, fit.upper, self.seams)
        moves = handovers(pairs, fit, chosen, *limits)
        return [move for move in moves if len(move.sides) == 1 and is_at_seam(move)]

    def redraw(self, fit: BoxFit) -> BoxFit:
        """Hand parts of pieces over, fuse pieces and slide walls, until that gains little."""
        for _ in range(MOST_PASSES):
            before, fit = fit, self._fused(fit)
            fit = self._handed_over(self.exact_moves.slide(fit, sweeps=1))
            if before.deviance - fit.deviance < self.exact_moves.piece_penalty:
                break
        return self._fused(fit)

    def _fused(self, fit: BoxFit) -> BoxFit:
        """Make one piece of any in a regime that form a box."""
        lower, upper, regimes, fewest = (
            fit.lower,
            fit.upper,
            fit.regimes,
            self.exact_moves.counts.start,
        )
        while (group := _fusible(lower, upper, regimes, len(lower) - fewest + 1)) is not None:
            lower, upper = boxes.fused(lower, upper, group)
            solid = (lower < upper).all(axis=1)
            lower, upper, regimes = lower[solid], upper[solid], regimes[solid]
        return fit if len(lower) == fit.size else fit.retiled(lower, upper, regimes)

    def _handed_over(self, fit: BoxFit) -> BoxFit:
        """Make all the handovers that gain, or else the best one."""
        is_new = np.array([key not in self.scanned for key in fit.keys])
        self.scanned.update(fit.keys)
        found = self._handovers(fit, is_new)
        added = np.cumsum([len(move.sides) for move in found])
        room = self.exact_moves.counts[-1] - fit.size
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
            if self.exact_moves.cost(trial) < self.exact_moves.cost(fit):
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


PAIRS_AT_ONCE = 20_000


def _choices(pieces: Array | int) -> Array:
    """Return what sorting pieces into regimes can gain by chance, as a term for each regime."""
    return -2 * (gammaln(pieces + 1) + np.log(2))


def regime_penalties(regimes: Array, piece_penalty: float) -> float:
    """Return a `piece_penalty` for each regime, and what the choice of their pieces must earn."""
    pieces = np.bincount(regimes)
    return float(piece_penalty * len(pieces) + _choices(pieces).sum() - _choices(len(regimes)))


def joined(fit: BoxFit, piece_penalty: float) -> BoxFit:
    """Join regimes while that lowers the deviance plus `regime_penalties`."""
    while fit.solution.pieces > 1:
        pairs = _nearest_pairs(fit, piece_penalty)
        cost = fit.deviance + regime_penalties(fit.regimes, piece_penalty)
        # Under least squares Wald's estimates are exact, so all pairs can be joined at once.
        at_once = [pairs] if len(pairs) > 1 and fit.problem.loss.is_quadratic else []
        for attempt in (*at_once, *pairs[:, None]):
            trial = with_joined(fit, attempt)
            if trial.deviance + regime_penalties(trial.regimes, piece_penalty) <= cost:
                fit = trial
                break
        else:
            break
    return fit


def with_joined(fit: BoxFit, pairs: Array) -> BoxFit:
    """Fit one regime in place of each of some pairs."""
    target = np.arange(fit.solution.pieces)
    target[pairs[:, 1]] = pairs[:, 0]
    return fit.retiled(fit.lower, fit.upper, target[fit.regimes])


def pair_losses(fit: BoxFit) -> tuple[Array, Array, Array]:
    """List all pairs of regimes, and the rise in deviance if they were one."""
    one, other = np.triu_indices(fit.solution.pieces, 1)
    parts = blocks(len(one), PAIRS_AT_ONCE)
    return one, other, np.concatenate([fit.fusing_losses(one[at], other[at]) for at in parts])


def _nearest_pairs(fit: BoxFit, piece_penalty: float) -> Array:
    """List the regimes that are each other's best match and may be one, the most alike first."""
    pieces = np.bincount(fit.regimes)
    one, other, losses = pair_losses(fit)
    saved = _choices(pieces[one]) + _choices(pieces[other]) - _choices(pieces[one] + pieces[other])
    hope = 1.0 if fit.problem.loss.is_quadratic else HOPEFUL_LOSS
    table = np.full((len(pieces), len(pieces)), np.inf)
    table[one, other] = table[other, one] = np.where(
        losses <= hope * (piece_penalty + saved), losses, np.inf
    )
    nearest = table.argmin(axis=1)
    mutual = (nearest[one] == other) & (nearest[other] == one) & np.isfinite(table[one, other])
    return np.column_stack([one, other])[mutual][np.argsort(losses[mutual], kind="stable")]


def regimes_of_sums(sums: Sums, intercept: bool, piece_penalty: float) -> Array:
    """Join least-squares pieces whose rows are not at hand. Their R factors stand for them."""
    fits, pooled = fit_pieces(sums, intercept), fit_pieces(sums.pooled, intercept)
    common = max(fits.rss.sum() / max(fits.df_resid.sum(), 1), 1e-12 * pooled.variance[0], 1e-300)
    noise = np.sqrt(shrink_variance(fits.rss, fits.df_resid, common))
    table = np.vstack(sums.factor / noise[:, None, None])
    x, y = table[:, :-1] @ pooled.inverse[0], table[:, -1] - table[:, :-1] @ pooled.coefficients[0]
    problem = Problem(x, x.shape[1], y, 0.0, SQUARES, Independent(np.ones(len(y))), 1.0)
    numbers = np.arange(len(noise))
    rows = index_problem(problem, numbers.repeat(len(sums.shift))[None].astype(float))[0]
    fit = BoxFit.whole(rows, problem).retiled(numbers[:, None], numbers[:, None] + 1)
    return joined(
        replace(fit, noise=Noise(fit.solution.misfit, 1.0, np.inf)), piece_penalty
    ).regimes


PIECE_PENALTY = 8.0  # In deviance: for one more piece of a regime that exists.
MOST_DOUBTED = 2  # The pairs of regimes that are tried as one, with their borders redrawn.
FAR = 4  # In penalties. A pair of regimes that would lose more by joining is not tried.
FALSE_REGIMES = 0.02  # The chance that two given pieces which are alike stay apart.


def penalty_among_given(terms: int, degrees: float) -> float:
    """Return the penalty for a regime if no search has chosen the pieces for differing."""
    return float(rare_gain(max(terms, 1), max(degrees, tuning.FEWEST_DEGREES), FALSE_REGIMES))


class RegimeLayout(Layout[BoxFit]):
    """Pieces that are tied in regimes.

    It begins at `start`, a fit in some `boxes`. The penalties are raised by `design_effect`.
    """

    def __init__(
        self, boxes: BoxLayout, start: BoxFit, design_effect: float, is_given: bool
    ) -> None:
        self.boxes, self.start, self.is_given = boxes, start, is_given
        self.problem, self.order, self.search = boxes.problem, boxes.order, boxes.search
        self.base_penalty, self.counts = design_effect * boxes.base_penalty, boxes.counts
        if is_given:
            piece_penalty = penalty_among_given(self.problem.own, start.noise.degrees)
            self.base_penalty = design_effect * self.search.penalty * piece_penalty
        self.share = (
            design_effect * self.search.penalty * PIECE_PENALTY / (self.base_penalty or 1.0)
        )

    @cached_property
    def first(self) -> BoxFit:
        return self.start

    def cost(self, fit: BoxFit) -> float:
        """Return the deviance plus the penalties for regimes, and smaller ones for pieces."""
        return fit.deviance + self._penalties(fit, self.piece_penalty(fit))

    def _penalties(self, fit: BoxFit, piece_penalty: float) -> float:
        return regime_penalties(fit.regimes, piece_penalty) + self.share * piece_penalty * fit.size

    def one_piece(self, errors: Errors) -> BoxFit:
        return self.boxes.one_piece(errors)

    def at(self, fit: BoxFit, partition: Partition) -> BoxFit:
        return self.boxes.at(fit, partition)

    def propose(self, fit: BoxFit) -> BoxFit:
        """Join the regimes that cannot be told apart."""
        return joined(fit, self.piece_penalty(fit))

    def improve(self, fit: BoxFit) -> BoxFit:
        """Draw the borders again, unless they were given or no pieces are tied."""
        if self.is_given or fit.solution.pieces == fit.size:
            return fit
        return Borders(self._exact_moves(fit)).redraw(fit)

    def _exact_moves(self, fit: BoxFit) -> ExactMoves:
        fewest = min(self.boxes.fewest, int(fit.nobs.min()))
        limits = fewest, 0, self.counts, np.zeros(0, bool), 0.0, self.boxes.workers
        return ExactMoves(self.share * self.piece_penalty(fit), *limits)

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
            if losses[at] < FAR * self.piece_penalty(fit):
                yield self.improve(with_joined(fit, np.array([[one[at], other[at]]])))

    def bar(self, fit: BoxFit, fewer: BoxFit) -> float:
        piece_penalty = self.piece_penalty(fit)
        return self._penalties(fit, piece_penalty) - self._penalties(fewer, piece_penalty)

    def partition(self, fit: BoxFit) -> Partition:
        """Return the pieces in the user's units, with their regimes."""
        return self.boxes.partition(fit)


class SeamLayout(RegimeLayout):
    """Ties only boxes that meet across the seam of a cyclic coordinate, and so are one piece."""

    def _penalties(self, fit: BoxFit, piece_penalty: float) -> float:
        return piece_penalty * (fit.solution.pieces + self.share * fit.size)

    def propose(self, fit: BoxFit) -> BoxFit:
        while True:
            ends = boxes.across_seams(fit.lower, fit.upper, self.search.cyclic)[:2]
            pairs = fit.regimes[np.column_stack(ends)]
            if not len(pairs := pairs[pairs[:, 0] != pairs[:, 1]]):
                return fit
            trial = with_joined(fit, pairs[[fit.fusing_losses(*pairs.T).argmin()]])
            if self.cost(trial) > self.cost(fit):
                return fit
            fit = trial

    def improve(self, fit: BoxFit) -> BoxFit:
        return Borders(self._exact_moves(fit), self.search.cyclic).redraw(fit)

    def simpler(self, fit: BoxFit, passed: set[bytes]) -> Iterator[BoxFit]:
        return iter(())

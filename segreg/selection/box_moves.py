"""Improve a partition under a model's exact cost: slide walls, split pieces, and remove them.

Running sums give the exact change in r'Qr for every position of a new cut, or of a wall. Working
rows can miss what these see: under a field, the evidence for a jump in level lies across the edge,
and a shared trend takes up most of a step.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from segreg.core import boxes, moments
from segreg.core.boxes import Wall, moved, wall_at, walls_on
from segreg.core.jit import Array, kernel, unsigned
from segreg.core.partition import remove_piece
from segreg.core.workers import SERIAL, Item, Result, Workers
from segreg.search import tuning
from segreg.search.refine.fuse import chance_of_order
from segreg.search.refine.refiner import Boxes
from segreg.selection.box_fit import BoxFit

SCAN_NUMBERS = 100_000  # In all the positions' moments; beyond it, positions are skipped.
SCAN_NUMBERS_PER_ROW = 16  # Enough for every position of a level, whose evidence can be one row.


class Split(NamedTuple):
    """A cut through one piece, and the fall in r'Qr if only that piece were refitted."""

    gain: float
    axis: int
    position: int


NO_SPLIT = Split(-1.0, 0, 0)


def best_split(fit: BoxFit, piece: int, min_size: int) -> Split:
    """Return the best cut through a piece, by a scan along each axis."""
    best, terms = NO_SPLIT, fit.problem.own
    if fit.nobs[piece] < 2 * min_size:
        return best
    inside = fit.rows.within(fit.lower[piece], fit.upper[piece])
    most = max(SCAN_NUMBERS, SCAN_NUMBERS_PER_ROW * len(inside)) // (3 * terms + 1) ** 2 + 2
    ranks, x = fit.rows.ranks.take(inside, axis=0), fit.own_columns(inside)
    scores, products = fit.solution.scores[inside], None
    for axis in range(fit.lower.shape[1]):
        order = np.argsort(ranks[:, axis])
        rows, steps = inside.take(order), ranks[:, axis].take(order)
        allowed = steps[min_size - 1 : len(rows) - min_size + 1]
        ends = min_size + np.flatnonzero(allowed[1:] != allowed[:-1])
        if not len(ends):
            continue
        ends, ordered = ends[:: len(ends) // most + 1], x.take(order, axis=0)
        running = fit.running(rows, ordered, steps)
        if products is None:
            products = np.empty(x.shape)
            products[order] = running + fit.running(rows[::-1], ordered[::-1], steps[::-1])[::-1]
        gains = _gains(ordered, running, products.take(order, axis=0), scores.take(order), ends)
        at = int(gains.argmax())
        if gains[at] > best.gain:
            position = (steps[ends[at] - 1] + 1 + steps[ends[at]]) // 2
            best = Split(float(gains[at]), axis, int(position))
    return best


def _gains(x: Array, running: Array, products: Array, scores: Array, ends: Array) -> Array:
    """Return the gain from giving the rows before each end their own coefficients.

    With W those rows' part of X, r is regressed on X and W. `running` sums to W'QW, `products` is
    QX, and `scores` is Qr.
    """
    terms, lanes = x.shape[1], len(ends) + 1
    batch, sums = moments.new_batch(2 * terms + 1, lanes + 8), np.zeros((terms, 2 * terms + 1))
    others = np.concatenate([running, products, scores[:, None]], axis=1)
    _sum_before(x, others, np.append(ends, len(x)), sums, batch)
    sizes, floor = np.abs(sums.diagonal(terms)), np.full(2 * terms + 1, -np.inf)
    floor[:terms], floor[terms:-1] = moments.TOLERANCE * sizes.max(), 1e-9 * sizes
    moments.eliminate(batch, lanes, floor)
    # At the last position W is X, which leaves what X explains alone.
    return batch[-2, lanes - 1] - batch[-2, : lanes - 1]


@kernel
def _sum_before(x: Array, others: Array, ends: Array, sums: Array, batch: Array) -> None:
    """Write to lane b of `batch` the moments of `[X W r]` under Q for `ends[b]`, with r'Qr as 0.

    `others` has the columns of `running`, `products` and `scores`. `sums` gets X' times those.
    """
    terms, columns, row = len(sums), sums.shape[1], 0
    first = terms * columns - (terms * (terms - 1) >> 1)  # Where the lines of W begin.
    for b in range(len(ends)):
        while row < ends[b]:
            for j in range(terms):
                value = x[unsigned(row), j]
                for k in range(columns):
                    sums[j, k] += value * others[unsigned(row), k]
            row += 1
        of_x, of_w = 0, first
        for j in range(terms):
            of_x += terms - j
            for k in range(terms):
                batch[unsigned(of_x + k), b] = sums[k, unsigned(terms + j)]
            for k in range(terms - j):
                own = unsigned(j + k)
                batch[unsigned(of_w + k), b] = sums[j, own] + sums[own, j]
            batch[unsigned(of_w + terms - j), b] = sums[j, -1]
            of_x, of_w = of_x + terms + 1, of_w + terms - j + 1
        batch[unsigned(of_w + 1), b] = np.inf
    at = 0
    for j in range(terms):
        for k in range(j, terms + 1):
            if k == terms:
                at += terms
            for b in range(len(ends)):
                batch[unsigned(at), b] = sums[j, terms + k]
            at += 1


def wall_profile(fit: BoxFit, wall: Wall, depth: int, min_size: int) -> tuple[Array, Array]:
    """Return a wall's positions within `depth` rows, and the change in r'Qr at each.

    The coefficients stay fixed. A position stands for all that part the rows alike, up to the next.
    """
    down, up = _carry(fit, wall, False, depth, min_size), _carry(fit, wall, True, depth, min_size)
    positions = np.concatenate([down[0][::-1], [wall.position], up[0]])
    return positions, np.concatenate([down[1][::-1], [0.0], up[1]])


def _carry(fit: BoxFit, wall: Wall, up: bool, depth: int, min_size: int) -> tuple[Array, Array]:
    """Carry rows across a wall in one direction, until a piece has no more to spare."""
    axis, position, start = wall.axis, wall.position, fit.rows.start[wall.axis]
    far = int(start.searchsorted(start[position] + np.int32(depth if up else -depth)))
    if up:
        slab = fit.rows.slab(axis, position, min(max(far, position + 1), wall.highest))
    else:
        slab = fit.rows.slab(axis, max(min(far, position - 1), wall.lowest), position)[::-1].copy()
    found, boxes = np.empty((3, len(slab) + 1), np.intp), (fit.lower, fit.upper, wall.pieces)
    place, spare = (axis, position, int(up)), fit.nobs - min_size
    count = _crossing(fit.rows.ranks, fit.labels, slab, boxes, place, spare, found)
    if not count:
        return np.empty(0, int), np.empty(0)
    rows, new, steps = found[:, :count]
    allowed = steps != found[2, 1 : count + 1]
    return steps[allowed] + up, fit.carried(rows, new, steps)[allowed]


@kernel
def _crossing(
    ranks: Array,
    labels: Array,
    slab: Array,
    boxes: tuple[Array, Array, Array],
    place: tuple[int, int, int],
    spare: Array,
    found: Array,
) -> int:
    """List the rows of a slab that cross a wall, each with its new piece and its rank; count them.

    After them comes the rank of the first row that a piece cannot `spare`, or else -1.
    """
    (lower, upper, wall), (axis, position, up), count = boxes, place, 0
    losing = lower if up else upper
    for i in range(len(slab)):
        row, new = slab[i], -1
        old, is_on_wall = labels[row], False
        for s in range(len(wall) if losing[old, axis] == position else 0):
            piece = wall[s]
            is_on_wall |= piece == old
            takes = losing[piece, axis] != position
            for a in range(ranks.shape[1]):
                takes &= (a == axis) | (lower[piece, a] <= ranks[row, a] < upper[piece, a])
            new = piece if takes else new
        if is_on_wall and new >= 0:
            found[0, count], found[1, count], found[2, count] = row, new, ranks[row, axis]
            spare[old] -= 1
            if spare[old] < 0:
                return count
            count += 1
    found[2, count] = -1
    return count


SWEEP_DOUBT = 2.0  # The estimate of a sweep's loss can be this many times too high.


def removals(
    fit: BoxFit, most_loss: float, tried: set[bytes], slight: float = -np.inf
) -> Iterator[Boxes]:
    """Yield ways to do with fewer boxes, the most promising first, and note them as `tried`.

    The first makes all fusions of a `slight` loss together, if there are several.
    """
    lower, upper = fit.lower, fit.upper

    def is_new(pieces: Array | list[int], move: bytes = b"fuse") -> bool:
        before = len(tried)
        tried.add(move + fit.key(pieces))
        return len(tried) > before

    below, above, axes = boxes.neighbours(lower, upper)
    losses = fit.fusing_losses(below, above)
    order = np.argsort(losses, kind="stable")
    pairs, axes, losses = np.column_stack([below, above])[order], axes[order], losses[order]
    hopeful, is_flush = losses < most_loss, boxes.flush(lower, upper, *pairs.T)
    if len(together := _first_choices(pairs[is_flush & (losses < slight)])) > 1:
        corners = lower, upper
        for pair in together:
            corners = boxes.fused(*corners, pair)
        yield corners
    for pair in pairs[hopeful & is_flush]:
        if is_new(pair):
            yield boxes.fused(lower, upper, pair)
    for piece, axis, side in _faces(pairs[hopeful], axes[hopeful]):
        if is_new([piece], b"sweep %d %d" % (axis, side)):
            wall = wall_at(lower, upper, piece, axis, side)
            far = lower[piece, axis] if side else upper[piece, axis]
            if len(wall.pieces) > 2 and wall.lowest <= far <= wall.highest:
                corners = moved(lower, upper, wall, far)
                if _shares_taken(fit, corners, pairs) @ losses < SWEEP_DOUBT * most_loss:
                    yield corners
    # On many rows a fit is costly, and pieces that are one also show as pairs.
    everything = np.arange(fit.size)
    if (hopeful.any() or len(fit.labels) <= tuning.SAMPLE_ABOVE) and is_new(everything):
        yield boxes.fused(lower, upper, everything)


def _first_choices(pairs: Array) -> list[Array]:
    """List the sorted pairs that come first for both of their pieces."""
    seen, chosen = set[int](), []
    for pair in pairs:
        if seen.isdisjoint(pair.tolist()):
            chosen.append(pair)
        seen.update(pair.tolist())
    return chosen


def _faces(pairs: Array, axes: Array) -> Iterator[tuple[int, int, int]]:
    """Yield as (piece, axis, side) the faces that might sweep across their own piece.

    A sliver beside several pieces is flush with none of them, so no fusion removes it.
    """
    for (below, above), axis in zip(pairs.tolist(), axes.tolist(), strict=True):
        yield below, axis, 1
        yield above, axis, 0


def _shares_taken(fit: BoxFit, corners: Boxes, pairs: Array) -> Array:
    """Return for each pair the share of one's box that the other takes with its new `corners`."""
    (lower, upper), takers = corners, pairs[:, ::-1]
    low, high = fit.lower[pairs], fit.upper[pairs]
    common = np.minimum(high, upper[takers]) - np.maximum(low, lower[takers])
    return (np.maximum(common, 0) / (high - low)).prod(axis=2).sum(axis=1)


OPTIMISM = 0.7  # An island needs several cuts, none of which earns its penalty alone.
SCAN_SHORTFALL = 0.6  # The scan refits one piece only, which can hide a third of a gain.
HOPEFUL_LOSS = 1.5  # In penalties. Wald's estimate of a removal's loss can be too high.
SLIGHT_LOSS = 0.3  # In penalties. Such fusions are made together, since each fit is costly.
SMALL_GAIN = 0.2  # In deviance: not worth moving a wall for.
SLIDE_ROWS = 8  # Times the root of the number of rows: how far one slide looks.
FORCED_OPTIONS = 8  # Removals compared, when `max_pieces` forces one.
PARALLEL_ROWS = 30_000  # On fewer, threads only fight over the interpreter.
MOST_PASSES = 2  # Of growing and shrinking, before the parameters are learned again.
SWAP_WORK = 400_000  # Rows times pieces times axes, up to which cuts are exchanged under a limit.
MOST_SWAPS = 12
BRIEF_CUTS = 2  # Exchanging more at once takes half of the time, and seldom gains.
SWAP_LOSS = 0.1  # In penalties. Sliding seldom wins back more of what an exchange has lost.


def all_then_best(moves: list[Item]) -> Iterator[list[Item]]:
    """Yield all of some sorted moves, and then the first alone, since they can get in the way."""
    if moves:
        yield moves
    if len(moves) > 1:
        yield moves[:1]


@dataclass
class ExactMoves:
    """Moves under one estimate of the noise. It remembers what was tried in vain."""

    piece_penalty: float
    """The penalty for a piece, in deviance."""
    min_size: int
    ample: int
    """Pieces of fewer rows pay a small-piece penalty, as in the plain search."""
    counts: range
    """The numbers of pieces that are allowed."""
    unordered: Array
    """By axis: its order was learned from the response, which gives some gain for free."""
    penalty: float
    workers: Workers = SERIAL
    is_brief: bool = False
    """Whether to exchange few cuts at a time, and to slide only after a slight loss."""
    settled: set[bytes] = field(default_factory=set)
    tried: set[bytes] = field(default_factory=set)
    splits: dict[bytes, Split] = field(default_factory=dict)
    costs: dict[bytes, float] = field(default_factory=dict)
    """By partition. Moves often lead back to one that has been fitted."""

    def cost(self, fit: BoxFit) -> float:
        """Return the deviance plus the penalties; infinity if a piece is too small."""
        if fit.size > 1 and fit.nobs.min() < self.min_size:
            return np.inf
        penalties = (
            fit.size + tuning.SMALL_PIECE_PENALTY * np.maximum(self.ample / fit.nobs - 1, 0).sum()
        )
        return (
            fit.deviance + self.piece_penalty * float(penalties) + self.free_gain(fit, slice(None))
        )

    def _noted(self, fit: BoxFit) -> float:
        """Return the cost, and remember it."""
        self.costs[boxes.identity(fit.lower, fit.upper)] = cost = self.cost(fit)
        return cost

    def free_gain(self, fit: BoxFit, pieces: list[int] | slice) -> float:
        """Return what the cuts between some pieces gain by chance, from learned orders."""
        corners = fit.lower[pieces], fit.upper[pieces]
        return chance_of_order(*corners, fit.nobs[pieces].sum(), self.unordered, self.penalty)

    def improve(self, fit: BoxFit) -> BoxFit:
        """Grow and shrink the partition while its cost falls."""
        best = self.tidy(fit)
        if best.size < self.counts[0]:
            best = self.tidy(self.grow(best))
        for _ in range(MOST_PASSES):
            self.workers.report(f"exact moves, {best.size} pieces")
            grown = self.grow(best)
            trial = best if grown is best else self.tidy(grown)
            if self.cost(trial) > self.cost(best) - SMALL_GAIN:
                break
            best = trial
        small = best.size * best.rows.ranks.size <= SWAP_WORK
        return self.swap(best) if small and best.size == self.counts[-1] > 1 else best

    def swap(self, fit: BoxFit) -> BoxFit:
        """Take a cut out and put the best one in, for as long as that helps."""
        for _ in range(MOST_SWAPS):
            to_beat = self._noted(fit) - 1e-6
            for trial in self._exchanges(fit):
                if trial.size in self.counts and self.cost(trial) < to_beat:
                    fit = trial
                    break
            else:
                break
        return fit

    def _exchanges(self, fit: BoxFit) -> Iterator[BoxFit]:
        """Yield what grows from each promising removal, as it is and then with its walls slid."""
        # One removal hardly changes the splits and the walls of the other pieces.
        exact_moves = replace(self, splits={}, settled=set(self.settled))
        bar, fewest = np.inf, 1
        if self.is_brief:
            bar, fewest = self.cost(fit) + SWAP_LOSS * self.piece_penalty, fit.size - BRIEF_CUTS
        options = (c for c in removals(fit, np.inf, set()) if boxes.solid(*c).sum() >= fewest)
        for corners in islice(options, FORCED_OPTIONS):
            if (key := b"regrow" + boxes.identity(*corners)) in self.tried:
                continue
            self.tried.add(key)
            fewer = fit.retiled(*corners)
            if self.cost(fewer) < np.inf:
                yield exact_moves.grow(fewer, bar)
                if (slid := exact_moves.settle(fit, fewer)) is not fewer:
                    yield exact_moves.grow(slid, bar)

    def tidy(self, fit: BoxFit) -> BoxFit:
        """Shrink and slide in turn, until nothing more can be removed."""
        fit = self.slide(self.shrink(fit))
        while (fewer := self.shrink(fit)) is not fit:
            fit = self.slide(fewer)
        return fit

    def slide(
        self, fit: BoxFit, only: list[int] | None = None, sweeps: int = tuning.SLIDES
    ) -> BoxFit:
        """Move walls to their best positions: all, or `only` those of some pieces."""
        chosen = set(range(fit.size) if only is None else only)
        for _ in range(sweeps):
            before = fit
            for axis in range(fit.lower.shape[1]):
                fit = self._slide_axis(fit, axis, chosen)
            if fit is before:
                break
        return fit

    def _slide_axis(self, fit: BoxFit, axis: int, chosen: set[int]) -> BoxFit:
        """Move the walls across one axis together, since a new fit costs a pass over the rows."""
        regimes, named = fit.regimes.tolist(), {}
        for wall in walls_on(fit.lower, fit.upper, axis):
            pieces = wall.pieces.tolist()
            if len({regimes[k] for k in pieces}) > 1 and not chosen.isdisjoint(pieces):
                named[fit.key(pieces)] = wall
        walls = [wall for key, wall in named.items() if key not in self.settled]
        depth, moves = int(SLIDE_ROWS * np.sqrt(len(fit.rows.z))), []
        profiles = self._map(fit, lambda w: wall_profile(fit, w, depth, self.min_size), walls)
        for wall, (positions, change) in zip(walls, profiles, strict=True):
            if (gain := -change.min() / fit.variance) > SMALL_GAIN:
                moves.append((gain, wall, int(positions[change.argmin()])))
            else:
                self.settled.add(fit.key(wall.pieces))
        moves.sort(key=lambda move: -move[0])
        for attempt in all_then_best(moves):
            lower, upper = fit.lower, fit.upper
            for _, wall, target in attempt:
                lower, upper = moved(lower, upper, wall, target)
            if not (lower < upper).all():
                continue
            trial = fit.retiled(lower, upper, fit.ties)
            if self.cost(trial) <= self.cost(fit):
                for gain, wall, _ in attempt:
                    if gain < self.piece_penalty:  # The coefficients have then hardly changed.
                        self.settled.add(trial.key(wall.pieces))
                return trial
        return fit

    def grow(self, fit: BoxFit, bar: float | None = None) -> BoxFit:
        """Split pieces, the most promising first, while that earns most of the penalty.

        With a `bar`, the last cut that is allowed must give new pieces, at a cost below it.
        """
        while fit.size < self.counts[-1]:
            wanted = OPTIMISM * self.piece_penalty if fit.size >= self.counts[0] else -np.inf
            keys = fit.keys
            fresh = [piece for piece, key in enumerate(keys) if key not in self.splits]
            found = self._map(fit, partial(best_split, fit, min_size=self.min_size), fresh)
            self.splits |= {keys[piece]: split for piece, split in zip(fresh, found, strict=True)}
            piece = int(np.argmax([self.splits[key].gain for key in keys]))
            gain, axis, position = self.splits[keys[piece]]
            hopeless = wanted >= 0 and gain <= max(SCAN_SHORTFALL * wanted, 1e-6) * fit.variance
            if gain < 0 or hopeless:
                break
            corners = boxes.with_cut(fit.lower, fit.upper, piece, axis, position)
            to_pass = bar if fit.size + 1 == self.counts[-1] else None
            if to_pass is not None and boxes.identity(*corners) in self.costs:
                break
            trial = fit.retiled(*corners)
            if to_pass is not None and self._noted(trial) > to_pass:
                break
            if fit.deviance - trial.deviance > wanted:
                fit = self.settle(fit, trial)
            else:
                self.splits[keys[piece]] = NO_SPLIT
        return fit

    def _map(self, fit: BoxFit, scan: Callable[[Item], Result], items: list[Item]) -> list[Result]:
        if items:
            _ = fit.solution.scores  # Worked out once, before the threads need it.
        return (self.workers if len(fit.rows.z) > PARALLEL_ROWS else SERIAL).map(scan, items)

    def settle(self, before: BoxFit, after: BoxFit) -> BoxFit:
        """Slide the walls of the pieces that differ."""
        return self.slide(after, after.pieces_not_in(before))

    def shrink(self, fit: BoxFit) -> BoxFit:
        """Remove pieces while that lowers the cost, and until the limits are met.

        Walls are left for the next slide.
        """
        while fit.size > 1:
            if fit.size > self.counts[-1] or fit.nobs.min() < self.min_size:
                fit = self._force(fit)
                continue
            if fit.size <= self.counts[0]:
                break
            most, slight = HOPEFUL_LOSS * self.piece_penalty, SLIGHT_LOSS * self.piece_penalty
            cost = self._noted(fit)
            for corners in removals(fit, most, self.tried, slight):
                if self.costs.get(boxes.identity(*corners), -np.inf) >= cost:
                    continue
                trial = fit.retiled(*corners)
                if self._noted(trial) < cost and trial.size >= self.counts[0]:
                    fit = trial
                    break
            else:
                break
        return fit

    def _force(self, fit: BoxFit) -> BoxFit:
        """Make the least harmful of the most promising removals."""
        smallest = int(fit.nobs.argmin())
        if fit.nobs[smallest] < self.min_size:
            options = [remove_piece(fit.lower, fit.upper, fit.nobs, smallest)[:2]]
        else:
            options = list(islice(removals(fit, np.inf, set()), FORCED_OPTIONS))
        trials = [fit.retiled(*corners) for corners in options]
        best = min(trials, key=lambda t: (t.deviance - fit.deviance) / (fit.size - t.size))
        return self.settle(fit, best)

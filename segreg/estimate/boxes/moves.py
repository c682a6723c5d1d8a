"""Improve a partition under a model's exact cost: slide walls, split pieces, and remove them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice, product
from typing import TypeVar

import numpy as np

from segreg.errors import SegregError
from segreg.estimate.boxes.scans import NO_SPLIT, Split, best_split, wall_profile
from segreg.estimate.moves.tiled import Tiled
from segreg.geometry import boxes
from segreg.geometry.sparse_pieces import remove_piece
from segreg.geometry.walls import moved, wall_at
from segreg.runtime.jit import Array
from segreg.runtime.workers import SERIAL, Item, Result, Workers
from segreg.search import tuning
from segreg.search.finding import Search
from segreg.search.refine.prune import chance_of_order
from segreg.search.refine.refiner import Boxes

OPTIMISM = 0.7  # An island needs several cuts, none of which earns its charge alone.
SCAN_SHORTFALL = 0.6  # The scan refits one piece only, which can hide a third of a gain.
HOPEFUL_LOSS = 1.5  # In charges. Sliding after a removal wins back part of its loss.
SMALL_GAIN = 0.2  # In deviance: not worth moving a wall for.
SLIDE_ROWS = 8  # Times the root of the number of rows: how far one slide looks.
FORCED_OPTIONS = 8  # Removals compared, when `max_pieces` forces one.
PARALLEL_ROWS = 30_000  # On fewer, threads only fight over the interpreter.
SLIVER = 4  # Times `min_size`.
MOST_PASSES = 2  # Of growing and shrinking, before the parameters are learned again.
SWAP_WORK = 400_000  # Rows times pieces times axes, up to which cuts are exchanged under a limit.
MOST_SWAPS = 12
MOST_COEFFICIENTS = 2000  # They are solved for together, after every move.
S = TypeVar("S", bound=Tiled)


def most_pieces(search: Search, terms: int) -> int:
    """Return the limit on the pieces, if `terms` coefficients of each are solved together."""
    most = max(MOST_COEFFICIENTS // terms, 2)
    if (search.n_pieces or 0) > most:
        raise SegregError(
            f"n_pieces={search.n_pieces} needs over {MOST_COEFFICIENTS:,} coefficients, the most "
            "that this model can fit together. Lower it, or drop terms."
        )
    return min(search.n_pieces or search.max_pieces or most, most)


@dataclass
class Mover:
    """Moves under one estimate of the noise. It remembers what was tried in vain."""

    charge: float
    """For a piece, in deviance."""
    min_size: int
    limit: int
    unordered: Array
    """By axis: its order was learned from the response, which gives some gain for free."""
    workers: Workers = SERIAL
    least: int = 1
    """The fewest pieces."""
    ample: int = 0
    """Pieces of fewer rows pay a surcharge, as in the search."""
    settled: set[bytes] = field(default_factory=set)
    tried: set[bytes] = field(default_factory=set)
    splits: dict[bytes, Split] = field(default_factory=dict)

    def cost(self, state: Tiled) -> float:
        """Return the deviance plus the charges; infinity if a piece is too small."""
        if state.size > 1 and state.nobs.min() < self.min_size:
            return np.inf
        charges = state.size + tuning.SURCHARGE * np.maximum(self.ample / state.nobs - 1, 0).sum()
        return state.deviance + self.charge * float(charges) + self.free_gain(state, slice(None))

    def free_gain(self, state: Tiled, pieces: list[int] | slice) -> float:
        """Return what the cuts between some pieces gain by chance, from learned orders."""
        if not self.unordered.any():
            return 0.0
        corners = state.lower[pieces], state.upper[pieces]
        return chance_of_order(*corners, state.nobs[pieces].sum(), self.unordered)

    def improve(self, state: S) -> S:
        """Grow and shrink the partition while its cost falls."""
        best = self.tidy(state)
        best = self.tidy(self.grow(best)) if best.size < self.least else best
        for _ in range(MOST_PASSES):
            self.workers.report(f"exact moves, {best.size} pieces")
            grown = self.grow(best)
            trial = best if grown is best else self.tidy(grown)
            if self.cost(trial) > self.cost(best) - SMALL_GAIN:
                break
            best = trial
        small = best.size * best.rows.ranks.size <= SWAP_WORK
        return self.swap(best) if small and best.size == self.limit > 1 else best

    def swap(self, state: S) -> S:
        """Take a cut out and put the best one in, for as long as that helps."""
        for _ in range(MOST_SWAPS):
            trials = (
                self._afresh().grow(fewer)
                for corners in islice(removals(state, np.inf, 0, set()), FORCED_OPTIONS)
                for fewer in self._as_is_then_slid(state, state.retiled(*corners))
            )
            bar = self.cost(state) - 1e-6
            better = next((t for t in trials if t.size >= self.least and self.cost(t) < bar), None)
            if better is None:
                break
            state = better
        return state

    def _as_is_then_slid(self, state: S, fewer: S) -> Iterator[S]:
        if self.cost(fewer) < np.inf:
            yield fewer
            if (slid := self._afresh().settle(state, fewer)) is not fewer:
                yield slid

    def _afresh(self) -> "Mover":
        return replace(self, settled=set(), tried=set(), splits={})

    def tidy(self, state: S) -> S:
        """Shrink and slide in turn, until nothing more can be removed."""
        state = self.slide(self.shrink(state))
        while (fewer := self.shrink(state)) is not state:
            state = self.slide(fewer)
        return state

    def slide(self, state: S, only: list[int] | None = None) -> S:
        """Move walls to their best positions: all, or `only` those of some pieces."""
        chosen = list(range(state.size)) if only is None else only
        for _ in range(tuning.SLIDES):
            before = state
            for axis in range(state.lower.shape[1]):
                state = self._slide_axis(state, axis, chosen)
            if state is before:
                break
        return state

    def _slide_axis(self, state: S, axis: int, chosen: list[int]) -> S:
        """Move the walls across one axis together, since a new fit costs a pass over the rows."""
        faces = (
            wall_at(state.lower, state.upper, k, axis, side) for k in chosen for side in (0, 1)
        )
        named = {state.key(wall.pieces): wall for wall in faces if len(wall.pieces) > 1}
        walls = [wall for key, wall in named.items() if key not in self.settled]
        depth, moves = int(SLIDE_ROWS * np.sqrt(len(state.rows.z))), []
        profiles = self._map(state, lambda w: wall_profile(state, w, depth, self.min_size), walls)
        for wall, (positions, change) in zip(walls, profiles, strict=True):
            if (gain := -change.min() / state.variance) > SMALL_GAIN:
                moves.append((gain, wall, int(positions[change.argmin()])))
            else:
                self.settled.add(state.key(wall.pieces))
        moves.sort(key=lambda move: -move[0])
        # Two walls of one piece can get in each other's way; the best one alone cannot fail.
        for some in (moves, moves[:1])[: len(moves)]:
            lower, upper = state.lower, state.upper
            for _, wall, target in some:
                lower, upper = moved(lower, upper, wall, target)
            if (lower < upper).all() and self.cost(
                trial := state.retiled(lower, upper)
            ) <= self.cost(state):
                # After a small gain the coefficients have hardly changed.
                self.settled |= {
                    trial.key(wall.pieces) for gain, wall, _ in some if gain < self.charge
                }
                return trial
        return state

    def grow(self, state: S) -> S:
        """Split pieces, the most promising first, while that earns most of the charge."""
        while state.size < self.limit:
            wanted = OPTIMISM * self.charge if state.size >= self.least else -np.inf
            keys = [state.key([piece]) for piece in range(state.size)]
            fresh = [piece for piece, key in enumerate(keys) if key not in self.splits]
            found = self._map(state, partial(best_split, state, min_size=self.min_size), fresh)
            self.splits |= {keys[piece]: split for piece, split in zip(fresh, found, strict=True)}
            piece = int(np.argmax([self.splits[key].gain for key in keys]))
            gain, axis, position = self.splits[keys[piece]]
            if gain < 0 or (
                wanted >= 0 and gain <= max(SCAN_SHORTFALL * wanted, 1e-6) * state.variance
            ):
                break
            trial = state.retiled(*boxes.with_cut(state.lower, state.upper, piece, axis, position))
            if state.deviance - trial.deviance > wanted:
                state = self.settle(state, trial)
            else:
                self.splits[keys[piece]] = NO_SPLIT
        return state

    def _map(self, state: Tiled, scan: Callable[[Item], Result], items: list[Item]) -> list[Result]:
        if items:
            _ = state.scores  # Worked out once, before the threads need it.
        return (self.workers if len(state.rows.z) > PARALLEL_ROWS else SERIAL).map(scan, items)

    def settle(self, before: S, after: S) -> S:
        """Slide the walls of the pieces that differ."""
        return self.slide(after, after.pieces_not_in(before))

    def shrink(self, state: S) -> S:
        """Remove pieces while that lowers the cost, and until the limits are met.

        Walls are left for the next slide, unless the removal depends on them.
        """
        while state.size > 1:
            if state.size > self.limit or state.nobs.min() < self.min_size:
                state = self._force(state)
                continue
            if state.size <= self.least:
                break
            for corners in removals(state, HOPEFUL_LOSS * self.charge, self.min_size, self.tried):
                trial = state.retiled(*corners)
                if 0 <= self.cost(trial) - self.cost(state) < (HOPEFUL_LOSS - 1) * self.charge:
                    trial = self.settle(state, trial)
                if self.cost(trial) < self.cost(state) and trial.size >= self.least:
                    state = trial
                    break
            else:
                break
        return state

    def _force(self, state: S) -> S:
        """Make the least harmful of the most promising removals."""
        smallest = int(state.nobs.argmin())
        if state.nobs[smallest] < self.min_size:
            options = [remove_piece(state.lower, state.upper, state.nobs, smallest)[:2]]
        else:
            options = list(islice(removals(state, np.inf, 0, set()), FORCED_OPTIONS))
        trials = [state.retiled(*corners) for corners in options]
        best = min(trials, key=lambda t: (t.deviance - state.deviance) / (state.size - t.size))
        return self.settle(state, best)


def removals(state: Tiled, most_loss: float, min_size: int, tried: set[bytes]) -> Iterator[Boxes]:
    """Yield ways to do with fewer pieces, the most promising first, and note them as `tried`."""
    lower, upper = state.lower, state.upper

    def is_new(name: bytes, pieces: Array | list[int]) -> bool:
        before = len(tried)
        tried.add(name + state.key(pieces))
        return len(tried) > before

    below, above, axes = boxes.neighbours(lower, upper)
    losses = state.fusing_losses(below, above)
    pairs = [k for k in np.argsort(losses, kind="stable") if losses[k] < most_loss]
    for k in pairs:
        pair = sorted([below[k], above[k]], key=lambda piece: state.nobs[piece])
        if is_new(b"fuse", pair) and (corners := _made_flush(lower, upper, pair, axes[k])):
            yield boxes.fused(*corners, np.array(pair[::-1]))
    for k in pairs:
        group = boxes.enclosure(lower, upper, np.array([below[k], above[k]]), tuning.LARGEST_GROUP)
        if group is not None and is_new(b"fuse", group):
            yield boxes.fused(lower, upper, group)
    # A sliver of mixed rows differs from both its neighbours.
    slivers = np.flatnonzero(state.nobs < SLIVER * min_size).tolist()
    faces = list(product(slivers, range(lower.shape[1]), (0, 1)))
    faces += [(p, axes[k], side) for k in pairs for p, side in ((below[k], 1), (above[k], 0))]
    for piece, axis, side in faces:
        if is_new(b"sweep %d %d" % (axis, side), [piece]):
            wall, far = wall_at(lower, upper, piece, axis, side), (lower if side else upper)[piece]
            if len(wall.pieces) > 2 and wall.lowest <= far[axis] <= wall.highest:
                yield moved(lower, upper, wall, far[axis])
    # On many rows a fit is costly, and pieces that are one also show as pairs.
    if (pairs or len(state.labels) <= tuning.SAMPLE_ABOVE) and is_new(
        b"fuse", everything := np.arange(state.size)
    ):
        yield boxes.fused(lower, upper, everything)


def _made_flush(lower: Array, upper: Array, pair: list[int], axis: int) -> Boxes | None:
    """Move walls until two neighbours are flush, the first piece's if possible."""
    for other, side in np.ndindex(lower.shape[1], 2):
        for piece, model in (pair, pair[::-1]):
            face, target = (upper if side else lower)[[piece, model], other]
            if other != axis and face != target:
                wall = wall_at(lower, upper, piece, other, side)
                if wall.lowest < target < wall.highest:
                    lower, upper = moved(lower, upper, wall, target)
    return (lower, upper) if boxes.flush(lower, upper, *pair) else None

"""Improve a partition under the exact GLS cost: slide walls, split pieces, and remove them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from segreg.estimate.correlated.scans import Split, best_split, wall_profile
from segreg.estimate.correlated.state import State
from segreg.geometry import boxes
from segreg.geometry.sparse_pieces import remove_piece
from segreg.geometry.walls import Wall, moved, wall_at, walls_on
from segreg.linalg import moments
from segreg.runtime.jit import Array
from segreg.runtime.workers import SERIAL, Workers
from segreg.search import tuning

OPTIMISM = 0.7  # An island needs several cuts, none of which earns its charge alone.
SCAN_SHORTFALL = 0.6  # The scan refits one piece only, which can hide a third of a gain.
HOPEFUL_LOSS = 2.0  # In charges. Sliding after a removal wins back part of its loss.
SMALL_GAIN = 0.2  # In deviance: not worth moving a wall for.
SLIDE_ROWS = 8  # Times the root of the number of rows: how far one slide looks.
MOST_PASSES = 4

Boxes = tuple[Array, Array]


@dataclass
class Mover:
    """Moves under one precision. It remembers what was tried in vain."""

    charge: float
    """For a piece, in deviance."""
    min_size: int
    limit: int
    workers: Workers = SERIAL
    settled: set[bytes] = field(default_factory=set)
    failed: set[bytes] = field(default_factory=set)
    splits: dict[bytes, Split] = field(default_factory=dict)

    def cost(self, state: State) -> float:
        """Return the deviance plus the charges; infinity if a piece is too small."""
        if state.size > 1 and state.nobs.min() < self.min_size:
            return np.inf
        return state.deviance + self.charge * state.size

    def improve(self, state: State) -> State:
        """Grow and shrink the partition while its cost falls."""
        best = self.shrink(self.slide(state))
        for _ in range(MOST_PASSES):
            self.workers.report(f"exact moves, {best.size} pieces")
            grown = self.grow(best)
            trial = best if grown is best else self.shrink(grown)
            if self.cost(trial) > self.cost(best) - SMALL_GAIN:
                break
            best = trial
        return best

    def slide(self, state: State, only: set[bytes] | None = None) -> State:
        """Move walls to their best positions: all, or `only` those of pieces with these keys."""
        if state.size == 1:
            return state
        depth = int(SLIDE_ROWS * np.sqrt(len(state.rows.z)))
        chosen = np.array([only is None or state.key([k]) in only for k in range(state.size)])
        for _ in range(tuning.SLIDES):
            before = state
            for axis in range(state.lower.shape[1]):
                for found in list(walls_on(state.lower, state.upper, axis)):
                    if chosen[found.pieces].any():
                        wall = wall_at(state.lower, state.upper, found.pieces[0], axis, 0)
                        state = self._slide_wall(state, wall, depth)
            if state is before:
                break
        return state

    def _slide_wall(self, state: State, wall: Wall, depth: int) -> State:
        key = state.key(wall.pieces)
        if key in self.settled:
            return state
        positions, change = wall_profile(state, wall, depth, self.min_size)
        if change.min() > -SMALL_GAIN * state.variance:
            self.settled.add(key)
            return state
        return state.retiled(*moved(state.lower, state.upper, wall, positions[change.argmin()]))

    def grow(self, state: State) -> State:
        """Split pieces, the most promising first, while that earns most of the charge."""
        wanted = OPTIMISM * self.charge
        while state.size < self.limit:
            keys = [state.key([piece]) for piece in range(state.size)]
            fresh = [piece for piece, key in enumerate(keys) if key not in self.splits]
            found = self._scan(state, fresh)
            self.splits |= {keys[piece]: split for piece, split in zip(fresh, found, strict=True)}
            piece = int(np.argmax([self.splits[key].gain for key in keys]))
            gain, axis, position = self.splits[keys[piece]]
            if gain <= max(SCAN_SHORTFALL * wanted, 1e-6) * state.variance:
                break
            trial = state.retiled(*boxes.with_cut(state.lower, state.upper, piece, axis, position))
            if state.deviance - trial.deviance > wanted:
                state = self.settle(state, trial)
            else:
                self.splits[keys[piece]] = Split(0.0, 0, 0)
        return state

    def _scan(self, state: State, pieces: list[int]) -> list[Split]:
        _ = state.scores  # Worked out once, before the threads need it.
        workers = self.workers if state.nobs[pieces].sum() > 10 * tuning.PARALLEL_ROWS else SERIAL
        return workers.map(lambda piece: best_split(state, piece, self.min_size), pieces)

    def settle(self, before: State, after: State) -> State:
        """Slide the walls of the pieces that differ."""
        old, new = ({state.key([k]) for k in range(state.size)} for state in (before, after))
        return self.slide(after, new - old)

    def shrink(self, state: State) -> State:
        """Remove pieces while that lowers the cost, and until the limits are met."""
        while state.size > 1:
            if state.size > self.limit or state.nobs.min() < self.min_size:
                state = self._force(state)
                continue
            for key, corners in removals(state, HOPEFUL_LOSS * self.charge, self.min_size):
                if key in self.failed:
                    continue
                trial = state.retiled(*corners)
                if self.cost(trial) < self.cost(state) + (HOPEFUL_LOSS - 1) * self.charge:
                    trial = self.settle(state, trial)
                if self.cost(trial) < self.cost(state):
                    state = trial
                    break
                self.failed.add(key)
            else:
                break
        return state

    def _force(self, state: State) -> State:
        """Make the least harmful of the most promising removals."""
        smallest = int(state.nobs.argmin())
        if state.nobs[smallest] < self.min_size:
            options = [remove_piece(state.lower, state.upper, state.nobs, smallest)[:2]]
        else:
            options = [corners for _, corners in islice(removals(state, np.inf, 0), 8)]
        trials = [state.retiled(*corners) for corners in options]
        best = min(trials, key=lambda t: (t.deviance - state.deviance) / (state.size - t.size))
        return self.settle(state, best)


def fusing_losses(state: State, below: Array, above: Array) -> Array:
    """Return the rise in deviance if each pair of pieces shared one fit, by Wald's test."""
    inverse, coefficients = state.fit.inverse, state.fit.coefficients
    gram = np.zeros((len(below), state.terms + 1, state.terms + 1))
    cross = inverse[below, :, above]
    gram[:, :-1, :-1] = inverse[below, :, below] + inverse[above, :, above] - cross
    gram[:, :-1, :-1] -= cross.transpose(0, 2, 1)
    gram[:, :-1, -1] = coefficients[below] - coefficients[above]
    return len(state.rows.z) * np.log1p(moments.explained(gram, np.zeros(state.terms)) / state.rss)


def removals(state: State, most_loss: float, min_size: int) -> Iterator[tuple[bytes, Boxes]]:
    """Yield ways to do with fewer pieces, each with a name, the most promising first."""
    lower, upper = state.lower, state.upper
    below, above, axes = boxes.neighbours(lower, upper)
    losses = fusing_losses(state, below, above)
    pairs = [k for k in np.argsort(losses, kind="stable") if losses[k] < most_loss]
    for k in pairs:
        pair = sorted([below[k], above[k]], key=lambda piece: state.nobs[piece])
        if (corners := _made_flush(lower, upper, pair, axes[k])) is not None:
            yield b"fuse" + state.key(pair), boxes.fused(*corners, np.array(pair[::-1]))
    for k in pairs:
        group = boxes.enclosure(lower, upper, np.array([below[k], above[k]]), tuning.LARGEST_GROUP)
        if group is not None and len(group) > 2:
            yield b"fuse" + state.key(group), boxes.fused(lower, upper, group)
    # A sliver of mixed rows differs from both its neighbours.
    faces = [
        (p, a, s)
        for p in np.flatnonzero(state.nobs < 4 * min_size).tolist()
        for a, s in np.ndindex(lower.shape[1], 2)
    ]
    faces += [(p, axes[k], side) for k in pairs for p, side in ((below[k], 1), (above[k], 0))]
    for piece, axis, side in faces:
        wall, target = (
            wall_at(lower, upper, piece, axis, side),
            (lower if side else upper)[piece, axis],
        )
        if len(wall.pieces) > 2 and wall.lowest <= target <= wall.highest:
            yield (
                b"sweep" + state.key([piece]) + state.key(wall.pieces),
                moved(lower, upper, wall, target),
            )
    if state.size > 2:
        yield (
            b"fuse" + state.key(np.arange(state.size)),
            boxes.fused(lower, upper, np.arange(state.size)),
        )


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

"""Improve a partition under a model's exact cost: slide walls, split pieces, and remove them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np

from segreg.estimate.boxes.fit import BoxFit
from segreg.estimate.boxes.removals import removals
from segreg.estimate.boxes.scans import NO_SPLIT, Split, best_split, wall_profile
from segreg.geometry import boxes
from segreg.geometry.sparse_pieces import remove_piece
from segreg.geometry.walls import moved, walls_on
from segreg.runtime.jit import Array
from segreg.runtime.workers import SERIAL, Item, Result, Workers
from segreg.search import tuning
from segreg.search.refine.prune import chance_of_order

OPTIMISM = 0.7  # An island needs several cuts, none of which earns its charge alone.
SCAN_SHORTFALL = 0.6  # The scan refits one piece only, which can hide a third of a gain.
HOPEFUL_LOSS = 1.5  # In charges. Wald's estimate of a removal's loss can be too high.
SLIGHT_LOSS = 0.3  # In charges. Such fusions are made together, since each fit is costly.
SMALL_GAIN = 0.2  # In deviance: not worth moving a wall for.
SLIDE_ROWS = 8  # Times the root of the number of rows: how far one slide looks.
FORCED_OPTIONS = 8  # Removals compared, when `max_pieces` forces one.
PARALLEL_ROWS = 30_000  # On fewer, threads only fight over the interpreter.
MOST_PASSES = 2  # Of growing and shrinking, before the parameters are learned again.
SWAP_WORK = 400_000  # Rows times pieces times axes, up to which cuts are exchanged under a limit.
MOST_SWAPS = 12
BRIEF_CUTS = 2  # Exchanging more at once takes half of the time, and seldom gains.
SWAP_LOSS = 0.1  # In charges. Sliding seldom wins back more of what an exchange has lost.


def all_then_best(moves: list[Item]) -> Iterator[list[Item]]:
    """Yield all of some sorted moves, and then the first alone, since they can get in the way."""
    if moves:
        yield moves
    if len(moves) > 1:
        yield moves[:1]


@dataclass
class Mover:
    """Moves under one estimate of the noise. It remembers what was tried in vain."""

    charge: float
    """For a piece, in deviance."""
    min_size: int
    ample: int
    """Pieces of fewer rows pay a surcharge, as in the plain search."""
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
        """Return the deviance plus the charges; infinity if a piece is too small."""
        if fit.size > 1 and fit.nobs.min() < self.min_size:
            return np.inf
        charges = fit.size + tuning.SURCHARGE * np.maximum(self.ample / fit.nobs - 1, 0).sum()
        return fit.deviance + self.charge * float(charges) + self.free_gain(fit, slice(None))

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
        mover = replace(self, splits={}, settled=set(self.settled))
        bar, fewest = np.inf, 1
        if self.is_brief:
            bar, fewest = self.cost(fit) + SWAP_LOSS * self.charge, fit.size - BRIEF_CUTS
        options = (c for c in removals(fit, np.inf, set()) if boxes.solid(*c).sum() >= fewest)
        for corners in islice(options, FORCED_OPTIONS):
            if (key := b"regrow" + boxes.identity(*corners)) in self.tried:
                continue
            self.tried.add(key)
            fewer = fit.retiled(*corners)
            if self.cost(fewer) < np.inf:
                yield mover.grow(fewer, bar)
                if (slid := mover.settle(fit, fewer)) is not fewer:
                    yield mover.grow(slid, bar)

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
                    if gain < self.charge:  # The coefficients have then hardly changed.
                        self.settled.add(trial.key(wall.pieces))
                return trial
        return fit

    def grow(self, fit: BoxFit, bar: float | None = None) -> BoxFit:
        """Split pieces, the most promising first, while that earns most of the charge.

        With a `bar`, the last cut that is allowed must give new pieces, at a cost below it.
        """
        while fit.size < self.counts[-1]:
            wanted = OPTIMISM * self.charge if fit.size >= self.counts[0] else -np.inf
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
            most, slight = HOPEFUL_LOSS * self.charge, SLIGHT_LOSS * self.charge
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

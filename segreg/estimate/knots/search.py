"""The best knots for least squares, and how many there should be."""

from dataclasses import dataclass, field
from itertools import combinations, product
from operator import itemgetter

import numpy as np

from segreg.estimate.knots.grid import Paths
from segreg.estimate.knots.hinges import NONE, Lines
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers

POOL_ABOVE = 3000  # Rows. With more, the search begins on means of runs of rows,
RUNS = 1500  # of which there are so many.
STARTS = 5  # From each direction.
POLISHED = 3
FEW_KNOTS = 8  # With more, one start must do.
NUDGES = (-3, -2, -1, 1, 2, 3)  # In values.
JUMPS = 4  # Places tried for one.
JUMP_KNOTS = 6  # With more, too many pairs could make way for a jump.
LOOK_AHEAD = 3  # A jump takes two knots, and a spike three.


@dataclass
class Bender:
    """Remembers the best knots of each count."""

    lines: Lines
    paths: list[Paths]
    charge: float
    counts: range
    workers: Workers
    thorough: bool
    found: dict[int, tuple[Array, float]] = field(default_factory=dict)

    def best(self, rss: dict[int, float]) -> int:
        """Choose a count. Each knot more must pass an F test at the level of the charge."""
        lines, chosen = self.lines, min(rss)
        floor = max(1000 * lines.slack, 1e-300)
        for count in sorted(rss)[1:]:
            degrees = lines.below[-1] - lines.base.shape[1] - 2 * count
            gain = (
                degrees * np.log(max(rss[chosen], floor) / max(rss[count], floor))
                if rss[count] < np.inf
                else 0
            )
            if gain > self.charge * (count - chosen) and degrees > 0:
                chosen = count
        return chosen

    def search(self, count: int, extra: list[Array]) -> None:
        """Polish the most promising starts of one count."""
        self.workers.report(f"placing {count} bends")
        lines, wide = self.lines, self.thorough and count <= FEW_KNOTS
        starts = [NONE] * (count == 0) + [knots for knots in extra if len(knots) == count]
        for paths in self.paths if count > 1 else ():
            starts += paths.starts(count, STARTS if wide else 1)
        if count == 1 or count - 1 in self.found:
            fewer = self.found[count - 1][0] if count > 1 else NONE
            place, rss = lines.best_knot(fewer, lines.fit(fewer))
            starts += [np.sort(np.r_[fewer, place])] * (rss < np.inf)
        if count + 1 in self.found:
            options = [np.delete(self.found[count + 1][0], j) for j in range(count + 1)]
            starts += sorted(options, key=lambda knots: lines.fit(knots).rss)[:2]
        distinct = {knots.tobytes(): knots for knots in starts if not count or lines.allows(knots)}
        near = {
            round(np.log(rss + 1e-300), 9): knots
            for knots, rss in map(lines.newton, distinct.values())
        }
        polished = [
            lines.polish(near[key], self.thorough)
            for key in sorted(near)[: POLISHED if wide else 1]
        ]
        self.found[count] = min(polished, key=lambda pair: pair[1], default=(NONE, np.inf))
        if not polished:
            del self.found[count]
        elif self.thorough and 2 <= count <= JUMP_KNOTS and lines.min_size == 1:
            self._try(self._jumps(count))
            self._try(self._nudged(count) + self._off_the_grid(count))

    def _try(self, starts: list[Array]) -> None:
        """Polish the most promising of some more starts."""
        near = sorted(map(self.lines.newton, starts), key=itemgetter(1))
        distinct = {round(np.log(rss + 1e-300), 9): start for start, rss in near}
        for knots, rss in map(self.lines.polish, list(distinct.values())[:POLISHED]):
            if rss < self.found[len(knots)][1]:
                self.found[len(knots)] = knots, rss

    def _off_the_grid(self, count: int) -> list[Array]:
        """Put the grid's starts between values, where knots are free to move together."""
        values, middles = self.lines.values, self.lines.middles
        starts = [
            middles.take(np.searchsorted(values, knots) - side, mode="clip")
            for paths in self.paths
            for knots in paths.starts(count, STARTS)
            for side in (0, 1)
        ]
        return list(filter(self.lines.allows, starts))

    def _nudged(self, count: int) -> list[Array]:
        """Move two neighbouring knots by a few values at once, which neither would do alone."""
        knots = self.found[count][0]
        middles, gaps = self.lines.middles, np.searchsorted(self.lines.values, knots) - 1
        starts = []
        for j, steps in product(range(count - 1), product(NUDGES, repeat=2)):
            start = knots.copy()
            start[j : j + 2] = middles.take(gaps[j : j + 2] + steps, mode="clip")
            starts += [start] * self.lines.allows(start)
        return sorted(starts, key=lambda start: self.lines.fit(start).rss)[: 2 * count]

    def _jumps(self, count: int) -> list[Array]:
        """Put a jump in place of two knots, or among fewer. The grid is too coarse to see one."""
        lines, knots, starts = self.lines, self.found[count][0], []
        for pair in combinations(range(count), 2):
            starts += lines.with_jumps(np.delete(knots, pair), 1)
        for fewer in range(count - 1):
            for others in self.paths[0].starts(fewer, 1) if fewer else [NONE]:
                for grown in lines.with_jumps(others, JUMPS):
                    while len(grown) < count and lines.allows(grown):
                        grown = np.sort(np.r_[grown, lines.best_knot(grown, lines.fit(grown))[0]])
                    starts += [grown] * lines.allows(grown)
        return starts

    def choose(self, first: int, extra: list[Array]) -> Array | None:
        """Search the counts around the best one, beginning at `first`. None means no room."""
        tried, pending = set(), [first]
        while pending:
            for count in pending:
                self.search(count, extra)
            tried |= set(pending)
            if not self.found:
                pending = [count for count in self.counts[:1] if count not in tried]
                continue
            best = self.best({count: rss for count, (_, rss) in self.found.items()})
            near = (best - 1, best + 1, best - 2, 0) if self.thorough else (best - 1, best + 1)
            pending = [
                count
                for count in dict.fromkeys(near)
                if count in self.counts and count not in tried
            ]
        return self.found[best][0] if self.found else None


def best_knots(
    lines: Lines, current: Array, charge: float, counts: range, workers: Workers
) -> Array | None:
    """Find the knots, taking the shared terms as they are with the `current` ones."""
    simple, large = lines.pooled(lines.without_shared(current), RUNS), len(lines.t) > POOL_ABOVE
    steps = np.diff(simple.y) ** 2 / (simple.roots[1:] ** -2 + simple.roots[:-1] ** -2)
    variance = 2 * float(np.median(steps)) if len(steps) else 0.0
    paths = [Paths(simple, backwards, variance) for backwards in (False, True)]
    bender = Bender(simple if large else lines, paths, charge, counts, workers, True)
    on_grid, first = {counts[0]: paths[0].rss(counts[0]) if len(counts) > 1 else 0.0}, counts[0]
    for count in counts[1:]:
        if count > first + LOOK_AHEAD:
            break
        on_grid[count] = paths[0].rss(count)
        first = bender.best(on_grid)
    if lines.field:  # The grid takes the errors for independent.
        first = min(first, max(len(current), counts[0]))
    knots = bender.choose(first, [current])
    if not large:
        return knots
    starts = [current, *(knots for knots, _ in bender.found.values())]
    first = first if knots is None or lines.field else len(knots)
    return Bender(lines, paths * (knots is None), charge, counts, workers, False).choose(
        first, starts
    )

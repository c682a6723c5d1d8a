"""The best knots for least squares, and how many there should be."""

from dataclasses import dataclass, field

import numpy as np

from segreg.estimate.knots.grid import GridSearch
from segreg.estimate.knots.hinges import NONE, HingeModel
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers

POOL_ABOVE = 3000  # Rows. With more, the search begins on means of runs of rows,
RUNS = 1500  # of which there are so many.
STARTS = 5  # From the grid.
POLISHED = 3
FEW_KNOTS = 8  # With more, one start must do.
LOOK_AHEAD = 3  # A jump takes two knots, and a spike three.


@dataclass
class KnotSearch:
    """Remembers the best knots of each count."""

    model: HingeModel
    grid: GridSearch | None
    charge: float
    counts: range
    workers: Workers
    thorough: bool
    found: dict[int, tuple[Array, float]] = field(default_factory=dict)

    def best(self, rss: dict[int, float]) -> int:
        """Choose a count. Each knot more must pass an F test at the level of the charge."""
        model, chosen = self.model, min(rss)
        floor = max(1000 * model.slack, 1e-300)
        for count in sorted(rss)[1:]:
            degrees = model.degrees(count)
            if rss[count] == np.inf or degrees <= 0:
                continue
            gain = degrees * np.log(max(rss[chosen], floor) / max(rss[count], floor))
            if gain > self.charge * (count - chosen):
                chosen = count
        return chosen

    def search(self, count: int, extra: list[Array]) -> None:
        """Polish the most promising starts of one count."""
        self.workers.report(f"placing {count} bends")
        wide = self.thorough and count <= FEW_KNOTS
        starts = self._starts(count, extra, STARTS if wide else 1)
        self._polish(starts, POLISHED if wide else 1)

    def _starts(self, count: int, extra: list[Array], from_grid: int) -> list[Array]:
        """Collect the `extra` starts, the grid's, and those that neighbouring counts suggest."""
        model = self.model
        if count == 0:
            return [NONE]
        starts = [knots for knots in extra if len(knots) == count]
        if count > 1 and self.grid:
            starts += self.grid.starts(count, from_grid)
        if count == 1 or count - 1 in self.found:
            fewer = self.found[count - 1][0] if count > 1 else NONE
            place, rss = model.best_knot(fewer, model.fit(fewer))
            if rss < np.inf:
                starts.append(np.sort(np.r_[fewer, place]))
        if count + 1 in self.found:
            options = [np.delete(self.found[count + 1][0], j) for j in range(count + 1)]
            starts += sorted(options, key=lambda knots: model.fit(knots).rss)[:2]
        return list({knots.tobytes(): knots for knots in starts if model.allows(knots)}.values())

    def _polish(self, starts: list[Array], most: int) -> None:
        """Polish the best few of some starts, and keep the result if it is the best so far."""
        by_rss = {}
        for knots, rss in map(self.model.newton, starts):
            by_rss[round(np.log(rss + 1e-300), 9)] = knots
        for key in sorted(by_rss)[:most]:
            knots, rss = self.model.polish(by_rss[key], self.thorough)
            if len(knots) not in self.found or rss < self.found[len(knots)][1]:
                self.found[len(knots)] = knots, rss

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
    model: HingeModel, current: Array, charge: float, counts: range, workers: Workers
) -> Array | None:
    """Find the knots, taking the shared terms as they are with the `current` ones."""
    simple, large = model.pooled(model.without_shared(current), RUNS), len(model.t) > POOL_ABOVE
    weights, correlated = simple.errors.weights, model.errors.correlation is not None
    steps = np.diff(simple.y) ** 2 / (1 / weights[1:] + 1 / weights[:-1])
    variance = 2 * float(np.median(steps)) if len(steps) else 0.0
    grid = GridSearch(simple, variance)
    search = KnotSearch(simple if large else model, grid, charge, counts, workers, True)
    on_grid, first = {counts[0]: grid.rss(counts[0]) if len(counts) > 1 else 0.0}, counts[0]
    for count in counts[1:]:
        if count > first + LOOK_AHEAD:
            break
        on_grid[count] = grid.rss(count)
        first = search.best(on_grid)
    if correlated:  # The grid takes the errors for independent.
        first = min(first, max(len(current), counts[0]))
    knots = search.choose(first, [current])
    if not large:
        return knots
    starts = [current, *(knots for knots, _ in search.found.values())]
    first = first if knots is None or correlated else len(knots)
    fallback = grid if knots is None else None
    return KnotSearch(model, fallback, charge, counts, workers, False).choose(first, starts)

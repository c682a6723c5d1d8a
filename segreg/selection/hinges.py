"""Least squares on a line and hinges max(t - knot, 0), and the search for the best knots.

One knot's best place is exact, as in Hudson's method. All knots move together by Muggeo's
iteration, which adds a step at each. Starts come from a dynamic program over a grid of places.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from segreg.core import moments, qr
from segreg.core.jit import Array
from segreg.core.workers import Workers
from segreg.covariance.errors import Errors, Independent
from segreg.model.bends import Shape

NONE = np.empty(0)
MOST_SWEEPS = 30
MOST_NEWTON_STEPS = 12


class HingeFit(NamedTuple):
    """A fit at some knots."""

    basis: Array
    """Orthonormal: what the hinges and steps add to the other columns, whitened."""
    residuals: Array
    rss: float
    coefficients: Array
    """The change in slope at each knot, and then the size of each step."""


@dataclass(frozen=True, eq=False)
class HingeModel:
    """Least squares on a line with hinges.

    Rows sorted by `t`, which runs from 0 to 1. A row at a knot lies above it.
    """

    t: Array
    base: Array
    """The line's columns that the `shape` leaves free, and then the shared terms."""
    y: Array
    errors: Errors
    min_size: int
    shape: Shape
    counts: Array | None = None
    """The data rows behind each row, if they were pooled."""
    within: float = 0.0
    """The RSS that pooling hides."""

    @cached_property
    def starts(self) -> Array:
        """The first row of each distinct value."""
        return np.flatnonzero(np.r_[True, np.diff(self.t) > 0])

    @cached_property
    def values(self) -> Array:
        """The distinct values."""
        return self.t[self.starts]

    @cached_property
    def middles(self) -> Array:
        """The middle of each gap between the distinct values."""
        return (self.values[1:] + self.values[:-1]) / 2

    @cached_property
    def below(self) -> Array:
        """The data rows below each distinct value, and last all of them."""
        counts = np.ones(len(self.t)) if self.counts is None else self.counts
        return np.r_[0, np.cumsum(counts)][np.r_[self.starts, len(self.t)]]

    def allows(self, knots: Array) -> bool:
        """Tell whether sorted knots leave every piece enough rows."""
        if len(knots) and not knots[-1] < self.values[-1]:
            return False
        below = self.below[np.searchsorted(self.values, knots)]
        return bool((np.diff(below, prepend=0, append=self.below[-1]) >= self.min_size).all())

    def degrees(self, knots: int) -> float:
        """Return the residual degrees of freedom with so many knots."""
        return self.below[-1] - self.base.shape[1] - 2 * knots - max(self.errors.rank - 1, 0)

    @property
    def _own(self) -> int:
        """The columns of `base` that are the line's."""
        return 2 if self.shape.is_free else int(self.shape.origin is None)

    def _sizes(self, columns: Array) -> Array:
        return np.sqrt(self.errors.weights @ columns**2)

    @cached_property
    def _line(self) -> tuple[Array, Array]:
        """A basis of the whitened `base`, and what it leaves of y."""
        basis = qr.orthonormal(self.errors.whiten(self.base), self._sizes(self.base))[0]
        y = self.errors.whiten(self.y)
        return basis, y - basis @ (y @ basis)

    @cached_property
    def slack(self) -> float:
        """A smaller change in the RSS is rounding error."""
        left = self._line[1]
        return float(1e-14 * left @ left + 1e-26 * self.errors.weights @ self.y**2)

    def columns(self, knots: Array, steps: Array = NONE) -> Array:
        """Return what the knots add to `base`, then a step at each of `steps`, which frees one."""
        hinges = np.maximum(self.t - knots[:, None], 0)
        return np.concatenate([hinges, self.t >= steps[:, None]]).T

    def fit(self, knots: Array, steps: Array = NONE) -> HingeFit:
        """Fit some knots, and steps."""
        (line, y), added = self._line, self.columns(knots, steps)
        columns = self.errors.whiten(added)
        basis, inverse = qr.orthonormal(columns - line @ (line.T @ columns), self._sizes(added))
        effects = y @ basis
        residuals = y - basis @ effects
        rss = float(residuals @ residuals) + self.within
        return HingeFit(basis, residuals, rss, inverse @ effects)

    def first_guesses(self, count: int) -> list[Array]:
        """Return starts for so many knots that a search for an unconstrained line would miss."""
        return []

    @cached_property
    def _inward(self) -> tuple[slice, Array]:
        """The order of the rows from the top down, and the last row before each gap."""
        return slice(None, None, -1), len(self.t) - 1 - self.starts[1:]

    def _tails(self, whitened: Array) -> tuple[Array, Array]:
        """Multiply whitened columns with a step at each gap, and with t times that step."""
        own, (order, at) = self.errors.whiten_transposed(whitened), self._inward
        return own[order].cumsum(axis=0)[at], (own * self.t[:, None])[order].cumsum(axis=0)[at]

    @cached_property
    def _squares(self) -> tuple[Array, Array]:
        """By gap: the products of a step and t times it, less the line's share; and rounding."""
        order, at = self._inward
        pair = np.column_stack([np.ones(len(self.t)), self.t])[order]
        half = self.errors.running(np.arange(len(pair))[order], pair, pair[:, 1])
        products = pair[:, [0, 0, 1]] * half[:, [0, 1, 1]] + pair[:, [0, 1, 1]] * half[:, [0, 0, 1]]
        squares = products.cumsum(axis=0)[at].T
        return squares - _products(*self._tails(self._line[0])), 1e-13 * np.abs(squares[0])

    def _left_by(self, fit: HingeFit) -> tuple[tuple[Array, Array], Array]:
        """By gap, for a step and t times it: products with a fit's residuals and each other."""
        level, slope = self._tails(np.column_stack([fit.residuals, fit.basis]))
        return (level[:, 0], slope[:, 0]), self._squares[0] - _products(level[:, 1:], slope[:, 1:])

    def best_knot(self, others: Array) -> tuple[float, float]:
        """Return the best knot to add to `others`, and the RSS; infinite if there is no room.

        Within a gap between values the gain is a ratio of quadratics, whose peak has a formula.
        """
        fit = self.fit(others)
        (a0, a1), (d0, d1, d2), floor = *self._left_by(fit), self._squares[1]
        low, high = self.values[:-1], self.values[1:]
        with np.errstate(all="ignore"):
            peak = (a0 * d2 - a1 * d1) / (a0 * d1 - a1 * d0)
            places = np.array([high, np.where((low < peak) & (peak < high), peak, high)])
            places[0, -1:] = places[1, -1:] = self.middles[-1:]
            places[1, :1] = high[:1] if len(high) > 1 else places[1, :1]
            size = d2 - 2 * places * d1 + places**2 * d0
            gains = np.where(size > floor, (a1 - places * a0) ** 2 / size, 0.0)
        below = self.below[1:-1]
        taken = np.r_[0, self.below[np.searchsorted(self.values, others)], self.below[-1]]
        after = np.searchsorted(taken, below)
        smaller_side = np.minimum(below - taken[after - 1], taken[after] - below)
        gains[:, smaller_side < self.min_size] = -np.inf
        if not gains.size:
            return np.nan, np.inf
        at = gains.argmax()
        return float(places.flat[at]), float(fit.rss - gains.flat[at])

    def newton(self, knots: Array) -> tuple[Array, float]:
        """Move all knots together; exact if none leaves its gap. Also return the RSS."""
        rss = self.fit(knots).rss
        for _ in range(MOST_NEWTON_STEPS):
            gap = np.searchsorted(self.values, knots)
            free = self.values[gap] != knots
            if not free.any():
                break
            fit = self.fit(knots, knots[free])
            if fit.rss > rss * (1 - 1e-11) - self.slack:
                break
            step, bends = np.zeros(len(knots)), fit.coefficients[: len(knots)]
            with np.errstate(all="ignore"):
                wanted = -fit.coefficients[len(knots) :] / bends[free]
            step[free] = np.nan_to_num(wanted).clip(-1, 1)
            low, high = self.values[gap - 1], self.values[gap]
            for trial in (
                np.sort(knots + step),
                (knots + step).clip(low, high),
                np.sort(knots + step / 4),
            ):
                if self.allows(trial) and (after := self.fit(trial).rss) < rss - self.slack:
                    knots, rss = trial, after
                    break
            else:
                break
        return knots, rss

    def polish(self, knots: Array, thorough: bool = True) -> tuple[Array, float]:
        """Move each knot to its best place anywhere, until none moves. Also return the RSS."""
        knots, rss = self.newton(knots)
        for _ in range(MOST_SWEEPS if thorough else 1):
            before = rss
            for j in range(len(knots)):
                others = np.delete(knots, j)
                place, hoped = self.best_knot(others)
                if hoped < rss * (1 - 1e-10) - self.slack and place != knots[j]:
                    trial, after = self.newton(np.sort(np.r_[others, place]))
                    if after < rss - self.slack:
                        knots, rss = trial, after
            if rss > before * (1 - 1e-9):
                break
        return knots, rss

    def without_shared(self, knots: Array) -> Array:
        """Return y less the shared terms and effects, as they are fitted with some knots."""
        terms, line = self.base.shape[1], self._own
        if terms <= line and not self.errors.rank:
            return self.y
        x = np.hstack([self.base, self.columns(knots)])
        basis, inverse = qr.orthonormal(self.errors.whiten(x), self._sizes(x))
        coefficients = inverse @ (self.errors.whiten(self.y) @ basis)
        effects = self.errors.effects_in(self.y - x @ coefficients)
        return self.y - self.base[:, line:] @ coefficients[line:terms] - effects

    def pooled(self, y: Array, most: int) -> "HingeModel":
        """Return the means of `y` in at most `most` runs of rows."""
        run = self.starts * most // len(y) if len(self.starts) > most else self.starts
        first, weights = self.starts[np.r_[True, np.diff(run) > 0]], self.errors.weights
        weight, t, mean = (np.add.reduceat(weights * v, first) for v in (1.0, self.t, y))
        t, mean, counts = t / weight, mean / weight, np.diff(first, append=len(y))
        t = t.clip(self.t[first], self.t[first + counts - 1])
        within = float(weights @ (y - mean.repeat(counts)) ** 2)
        base = np.vander(t, self._own, increasing=True)
        errors = Independent(weight)
        return type(self)(t, base, mean, errors, self.min_size, self.shape, counts, within)


NUMBERS_AT_ONCE = 4_000_000  # Rows times the places that are tried together.
TRIED_PLACES = (8, 60)  # The fewest and the most.
FINEST_STEP = 0.05  # Of the gap between two values. Newton's steps do the rest.
PAIRS_KEPT = 6


class ConstrainedModel(HingeModel):
    """Least squares on a broken line with a `shape`, which has a ramp for each sloping piece.

    Moving a knot changes two ramps at once, so its best place is found on ever finer grids.
    """

    def columns(self, knots: Array, steps: Array = NONE) -> Array:
        start = self.shape.origin or 0.0
        jumps = 1.0 * (self.t[:, None] >= steps) - (start >= steps)
        return np.hstack([self.shape.ramps(self.t, np.sort(knots), start), jumps])

    def fit(self, knots: Array, steps: Array = NONE) -> HingeFit:
        fit, sloping = super().fit(knots, steps), self.shape.sloping(len(knots) + 1)
        slopes, jumps = np.zeros(len(sloping)), fit.coefficients[sloping.sum() :]
        slopes[sloping] = fit.coefficients[: sloping.sum()]
        return fit._replace(coefficients=np.r_[np.diff(slopes), jumps])

    def _rss_of(self, places: Array, choices: Array) -> Array:
        """Return the RSS for each line of `choices`, which picks knots among some `places`."""
        start, (line, y) = self.shape.origin or 0.0, self._line
        # A ramp is the hinge at its lower end less that at its upper.
        ends = np.r_[places, min(start, 0.0), np.inf]
        hinges = np.maximum(self.t[:, None] - ends, 0) - np.maximum(start - ends, 0)
        hinges = self.errors.whiten(hinges)
        hinges -= line @ (line.T @ hinges)
        choices = np.take_along_axis(choices, places[choices].argsort(axis=1), axis=1)
        edges = np.pad(choices, ((0, 0), (1, 1)), constant_values=(len(places), len(places) + 1))
        sloping = self.shape.sloping(choices.shape[1] + 1)
        # y comes last, as itself less the hinge at infinity.
        low = np.pad(edges[:, :-1][:, sloping], ((0, 0), (0, 1)), constant_values=len(ends))
        high = np.pad(edges[:, 1:][:, sloping], ((0, 0), (0, 1)), constant_values=len(ends) - 1)
        both = np.column_stack([hinges, y])
        products = both.T @ both

        def pairs(one: Array, other: Array) -> Array:
            return products[one[:, :, None], other[:, None]]

        gram = pairs(low, low) - pairs(low, high) - pairs(high, low) + pairs(high, high)
        gram[:, -1, -1] = 0.0
        below = self.below[np.searchsorted(self.values, places[choices])]
        sizes = np.diff(below, prepend=0, append=self.below[-1])
        is_allowed = (sizes >= self.min_size).all(axis=1) & (places[choices] < 1).all(axis=1)
        return np.where(is_allowed, y @ y - moments.explained(gram) + self.within, np.inf)

    @property
    def _tried(self) -> int:
        return int(np.clip(NUMBERS_AT_ONCE // len(self.t), *TRIED_PLACES))

    def _at_ranks(self, ranks: Array) -> Array:
        return np.interp(ranks, np.arange(len(self.values)), self.values)

    def best_knot(self, others: Array) -> tuple[float, float]:
        low, high, best = 0.0, len(self.values) - 1.0, (np.inf, np.nan)
        while high - low > FINEST_STEP:
            ranks = np.linspace(low, high, self._tried)
            ranks, step = np.unique(np.r_[ranks, ranks.round()]), ranks[1] - low
            places = np.r_[others, self._at_ranks(ranks)]
            choices = np.tile(np.arange(len(others) + 1), (len(ranks), 1))
            choices[:, -1] += np.arange(len(ranks))
            rss = self._rss_of(places, choices)
            at = int(rss.argmin())
            best = min(best, (float(rss[at]), float(places[len(others) + at])))
            low, high = max(ranks[at] - step, low), min(ranks[at] + step, high)
        return best[::-1]

    def first_guesses(self, count: int) -> list[Array]:
        if count != 2:
            return []
        last = len(self.values) - 1
        places = self._at_ranks(np.linspace(0, last, min(3 * self._tried, 4 * last + 1)))
        pairs = np.column_stack(np.triu_indices(len(places), 1))
        return list(places[pairs[np.argsort(self._rss_of(places, pairs))[:PAIRS_KEPT]]])


def _products(level: Array, slope: Array) -> Array:
    return np.array(
        [np.einsum("ij,ij->i", a, b) for a, b in ((level, level), (level, slope), (slope, slope))]
    )


PLACES = 120
PROBES = (-2.5, 2.5)  # In standard errors of the value at a knot.


class GridSearch:
    """The best knots among a grid of places, for rows without shared terms.

    The cost of the rows up to a knot is a quadratic in the fit's value there. An exact program
    would keep every quadratic that is lowest somewhere. This one keeps a few for each place.
    """

    def __init__(self, model: HingeModel, variance: float) -> None:
        count, weights = len(model.values), model.errors.weights
        at = np.unique(np.linspace(0, count - 1, min(count, PLACES)).round().astype(int))
        self.places, below, self.variance = model.values[at], model.below[at].copy(), variance
        below[-1] = model.below[-1]
        t, y = model.t, model.y - np.average(model.y, weights=weights)
        terms = weights * np.array([t**0, t, t * t, y, t * y, y * y])
        ends = np.r_[model.starts[at[:-1]], len(t)]
        sums = np.c_[np.zeros(6), terms.cumsum(axis=1)][:, ends]
        w, s, ss, sy, sty, self.yy = sums[:, None, :] - sums[:, :, None]
        left, span = self.places[:, None], self.places - self.places[:, None]
        span[span <= 0] = 1.0
        # From place i to place j, with u running from 0 to 1, the fit is a (1 - u) + b u.
        u, uy = (s - left * w) / span, (sty - left * sy) / span
        uu = (ss - 2 * left * s + left**2 * w) / span**2
        self.aa, self.ab, self.bb, self.ay, self.by = w - 2 * u + uu, u - uu, uu, sy - uy, uy
        self.yy[below - below[:, None] < model.min_size] = np.inf
        self.tiny, self.within = 1e-9 * weights.mean(), model.within
        self._states = np.zeros((3, 1)), np.zeros(1, int)
        self._parents = np.zeros(1, int)
        self._levels: list[tuple[Array, Array, Array]] = []

    def _extend(self) -> None:
        (alpha, beta, gamma), place = self._states
        curvature = (self.aa[place] + alpha[:, None]).clip(self.tiny)
        pull, cross = self.ay[place] + beta[:, None], self.ab[place]
        alpha = (self.bb[place] - cross**2 / curvature).clip(self.tiny)
        beta = self.by[place] - cross * pull / curvature
        gamma = self.yy[place] + gamma[:, None] - pull**2 / curvature
        least, columns = gamma - beta**2 / alpha, np.arange(alpha.shape[1])
        best = least.argmin(axis=0)
        centre, error = (beta / alpha)[best, columns], np.sqrt(self.variance / alpha[best, columns])
        probes = (centre + probe * error for probe in PROBES)
        chosen = [best, *((gamma + v * (alpha * v - 2 * beta)).argmin(axis=0) for v in probes)]
        self._levels.append((place, least[:, -1] + self.within, self._parents))
        parents, new = np.divmod(np.unique(np.array(chosen) * len(columns) + columns), len(columns))
        kept = np.isfinite(gamma[parents, new]) & (new < len(columns) - 1)
        self._parents, new = parents[kept], new[kept]
        self._states = np.array([m[self._parents, new] for m in (alpha, beta, gamma)]), new

    def _level(self, count: int) -> tuple[Array, Array, Array] | None:
        while len(self._levels) <= count and len(self._states[1]):
            self._extend()
        return self._levels[count] if count < len(self._levels) else None

    def rss(self, count: int) -> float:
        """Return the least RSS found with so many knots on the grid."""
        level = self._level(count)
        return np.inf if level is None else float(level[1].min())

    def starts(self, count: int, most: int) -> list[Array]:
        """Return the knots of the best paths whose last knots are local optima."""
        if (level := self._level(count)) is None:
            return []
        place, rss, _ = level
        profile = np.full(len(self.places) + 2, np.inf)
        np.minimum.at(profile, place + 1, rss)
        lowest_nearby = rss <= np.minimum(profile[place], profile[place + 2])
        states = np.flatnonzero(lowest_nearby & (rss == profile[place + 1]) & np.isfinite(rss))
        states, knots = states[np.argsort(rss[states], kind="stable")[:most]], []
        for place, _, parents in self._levels[count:0:-1]:
            knots.append(self.places[place[states]])
            states = parents[states]
        return list(np.sort(np.array(knots).T, axis=1))


POOL_ABOVE = 3000  # Rows. With more, the search begins on means of runs of rows.
RUNS = 1500  # The number of runs that many rows are pooled into.
STARTS = 5  # From the grid.
POLISHED = 3
FEW_KNOTS = 8  # With more, one start must do.
LOOK_AHEAD = 3  # A jump takes two knots, and a spike three.


@dataclass
class KnotSearch:
    """The search over the number of knots, which remembers the best knots of each count."""

    model: HingeModel
    grid: GridSearch | None
    piece_penalty: float
    counts: range
    workers: Workers
    thorough: bool
    found: dict[int, tuple[Array, float]] = field(default_factory=dict)

    def best(self, rss: dict[int, float]) -> int:
        """Choose a count. Each knot more must pass an F test at the level of the penalty."""
        model, chosen = self.model, min(rss)
        floor = max(1000 * model.slack, 1e-300)
        for count in sorted(rss)[1:]:
            degrees = model.degrees(count)
            if rss[count] == np.inf or degrees <= 0:
                continue
            gain = degrees * np.log(max(rss[chosen], floor) / max(rss[count], floor))
            if gain > self.piece_penalty * (count - chosen):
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
            starts += model.first_guesses(count)
            starts += self.grid.starts(count, from_grid)
        if count == 1 or count - 1 in self.found:
            fewer = self.found[count - 1][0] if count > 1 else NONE
            place, rss = model.best_knot(fewer)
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
    model: HingeModel, current: Array, piece_penalty: float, counts: range, workers: Workers
) -> Array | None:
    """Find the knots, taking the shared terms as they are with the `current` ones."""
    simple, large = model.pooled(model.without_shared(current), RUNS), len(model.t) > POOL_ABOVE
    weights, correlated = simple.errors.weights, model.errors.correlation is not None
    steps = np.diff(simple.y) ** 2 / (1 / weights[1:] + 1 / weights[:-1])
    variance = 2 * float(np.median(steps)) if len(steps) else 0.0
    grid = GridSearch(simple, variance)
    search = KnotSearch(simple if large else model, grid, piece_penalty, counts, workers, True)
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
    return KnotSearch(model, fallback, piece_penalty, counts, workers, False).choose(first, starts)

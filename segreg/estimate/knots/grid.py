"""Starts for every number of knots, by a dynamic program over a grid of places.

The cost of the rows up to a knot is a quadratic in the fit's value there. An exact program would
keep every quadratic that is lowest somewhere. This one keeps a few for each place.
"""

import numpy as np

from segreg.estimate.knots.hinges import HingeModel
from segreg.runtime.jit import Array

PLACES = 120
PROBES = (-2.5, 2.5)  # In standard errors of the value at a knot.


class GridSearch:
    """Over rows without shared terms."""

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
        if model.flat == "first":  # The fit is then b throughout,
            self.aa[0], self.ab[0], self.ay[0], self.bb[0], self.by[0] = 0, 0, 0, w[0], sy[0]
        if model.flat == "last":  # or a.
            self.ab[:, -1] = self.bb[:, -1] = self.by[:, -1] = 0
            self.aa[:, -1], self.ay[:, -1] = w[:, -1], sy[:, -1]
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

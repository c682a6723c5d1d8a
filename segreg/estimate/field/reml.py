"""The restricted likelihood (REML) of a sum's ranges and variances."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from segreg.estimate.field.builder import Builder, remembered
from segreg.estimate.field.chart import START_NUGGETS, Chart
from segreg.estimate.field.components import Components
from segreg.estimate.field.newton import Descent, Minimum
from segreg.estimate.field.pseudo import GaussianRows
from segreg.linalg.cholesky import cholesky
from segreg.linalg.gram import Gram, GramFit, PieceRows
from segreg.linalg.moments import CANCELLATION
from segreg.linalg.sparse import scale_rows, to_dense
from segreg.runtime.jit import Array

WIDEST_ERROR = 1.5  # On the optimiser's scale, where the likelihood is flat.
TOLERANCE = 0.15  # In deviance.
HOPELESS = 1e12  # The deviance of parameters that rounding error has made impossible.
DENSE_LEVELS = 1000


class Likelihood:
    """Minus twice the restricted log-likelihood of a builder's innovations, for one partition.

    With few levels, their dummies and the design are summed as one matrix, which is far quicker
    than building errors that could do more. A total variance beyond any `ceiling` is penalised.
    """

    def __init__(
        self,
        chart: Chart,
        builder: Builder,
        optimiser: Descent,
        rows: PieceRows,
        sites: GaussianRows | None,
        ceiling: float | None = None,
    ) -> None:
        self.chart, self.builder, self.optimiser = chart, builder, optimiser
        self.rows, self.sites, self.ceiling = rows, sites, ceiling
        errors = builder.independent
        self.degrees = len(builder.index) + builder.grouping.repeats - errors.rank
        self._levels = errors.rank + builder.levels.size
        # A sample of a series' innovations misses most jumps. Under a random walk nothing else
        # tells of the pieces' intercepts, and REML would reward that. So one piece's share counts.
        places = builder.grouping.places
        is_sampled_series = len(builder.index) < len(places) and places.points.shape[1] == 1
        self._share = 1 / rows.pieces if is_sampled_series else 1.0
        self._kept: Array | None = None
        self._summed: tuple[sparse.csr_array, Array | float] | None = None
        self._crosses: dict[Hashable, Any] = {}
        if self._levels <= DENSE_LEVELS:
            self._columns = sparse.hstack([*builder.dummies, rows.joint()], format="csr")

    def __call__(self, point: Array) -> float:
        """Return the deviance at a point of the chart."""
        components = self.chart.components(point)
        try:
            measure = self._of_dense if self._levels <= DENSE_LEVELS else self._of_errors
            rss, volume, rank = measure(components)
        except np.linalg.LinAlgError:
            return HOPELESS
        if self.sites and self.sites.known_dispersion:
            excess = max(np.log(components.total / self.ceiling), 0.0) if self.ceiling else 0.0
            return float(rss + volume + self.degrees * excess**2)
        degrees = max(self.degrees - self._share * rank, 1)
        return float(degrees * np.log(rss / degrees) + volume)

    def _of_errors(self, components: Components) -> tuple[float, float, int]:
        """Return the RSS, the log-determinants, and the rank of the design."""
        errors = self.builder.errors(components, self.sites)
        fit = GramFit(errors.gram(self.rows))
        return fit.rss, errors.log_volume + self._share * fit.log_determinant, fit.rank

    def _of_dense(self, components: Components) -> tuple[float, float, int]:
        """Return the same, from one factorisation."""
        key = self.builder.key_of(components)
        cross, volume = remembered(self._crosses, key, lambda: self._cross(components))
        system, start = cross.copy(), self.builder.independent.rank
        if random := self.builder.random(components):
            volume += random.log_determinant
            for penalty in random.penalties:
                own = slice(start, start + penalty.shape[0])
                system[own, own] += to_dense(penalty)
                start = own.stop
        if self._kept is None:
            self._kept = self._estimable(system)
        if len(self._kept) < len(system):
            system = system[self._kept][:, self._kept]
        factor = cholesky(system[:-1, :-1])
        effects = factor.forward(system[:-1, -1])
        rss = max(system[-1, -1] - effects @ effects, 100 * CANCELLATION * system[-1, -1], 1e-300)
        return (
            float(rss),
            volume + self._share * factor.log_determinant,
            len(effects) - self._levels,
        )

    def _cross(self, components: Components) -> tuple[Array, float]:
        """Return the columns' cross products under the finest term, and its log-determinant."""
        finest = self.builder.finest(components, self.sites)
        precision, grouping = finest.precision, finest.precision.grouping
        # Under least squares, what lies within places changes only by a factor.
        if self._summed is None or self.sites:
            weighted = scale_rows(self._columns, finest.roots)
            self._summed = grouping.sums(weighted), grouping.squares_within(weighted)
        sums, within = self._summed
        return precision.cross_between(sums) + precision.within.max() * within, finest.log_volume

    def _estimable(self, system: Array) -> Array:
        """List the levels, the design's columns that are not aliased, and y."""
        levels, rows = self._levels, self.rows
        left = system[levels:, levels:]
        sizes = np.empty(len(left))
        sizes[rows.slots] = left.diagonal()[rows.slots].max(axis=0)
        if levels:
            explained = cholesky(system[:levels, :levels]).forward(system[:levels, levels:])
            left = left - explained.T @ explained
        kept = GramFit(Gram.dense(left, rows.pieces, rows.own, sizes)).kept
        return np.r_[:levels, levels + np.flatnonzero(kept), len(system) - 1]

    def maximise(
        self, start: Array, tolerance: float = TOLERANCE, free: Array | None = None
    ) -> Minimum:
        """Climb from `start`, in the `free` parameters or in all."""
        free = np.ones(len(start), bool) if free is None else free
        return self.optimiser.minimise(self, start, tolerance, free)

    def one_error_away(self, estimate: Array, free: Array) -> Iterator[Array]:
        """Yield points one standard error from the estimate, in independent `free` directions."""
        low, high = self.chart.bounds.T
        centre = np.where(free, estimate.clip(low + 0.1, high - 0.1), estimate)
        curvature = self.optimiser.curvature(self, centre, self(centre), None, free)
        values, directions = np.linalg.eigh(curvature[free][:, free])
        moves = (directions * np.sqrt(2 / values.clip(2 / WIDEST_ERROR**2))).T
        for move in moves @ np.eye(len(estimate))[free]:
            ends = [(estimate + sign * move).clip(low, high) for sign in (1, -1)]
            yield max(ends, key=lambda end: (np.abs(end - estimate).sum().round(6), end.sum()))

    def best_start(self, start: Array | None) -> Array:
        """Return the best of `start` and of a coarse grid over each term in turn."""
        chart = self.chart
        best = chart.first() if start is None else start
        lowest = np.inf if start is None else self(start)
        for term, slots in chart.slots.items():
            shape = None if start is None else np.exp(start[slots][:-1])
            for point in list(chart.around(term, best, shape)):
                if (value := self(point)) < lowest:
                    best, lowest = point, value
        others = [np.r_[best[:-1], size] for size in START_NUGGETS if chart.has_own_nugget]
        return min([best, *others], key=self) if others else best


class RemlEstimate(NamedTuple):
    """The parameters at the restricted likelihood's maximum."""

    components: Components
    converged: bool


def reml(
    likelihood: Likelihood, start: Components, tolerance: float, free: Array | None = None
) -> RemlEstimate:
    """Maximise the restricted likelihood from a `start`, in the `free` parameters or in all."""
    found = likelihood.maximise(likelihood.chart.point(start), tolerance, free)
    return RemlEstimate(likelihood.chart.components(found.point), found.converged)

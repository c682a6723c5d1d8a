"""Restricted maximum likelihood (REML) for the ranges and variances of a sum of terms.

For the covariance sigma^2 V, n rows and a design X of rank p, with sigma^2 profiled out,

    -2 log L = (n - p) log(r'V^-1 r) + log det V + log det X'V^-1 X

up to a constant, where r are the GLS residuals. The optimiser sees the log ranges, and each
variance as the term's change over one step between neighbours, against the noise. The data then
tell the two apart, and a variance of 0 is a bound like any other.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from segreg.core.gram import Gram, GramFit, PieceRows
from segreg.core.jit import Array
from segreg.core.moments import CANCELLATION
from segreg.core.ranks import whole_groups
from segreg.core.sparse import cholesky, scale_rows, to_dense
from segreg.core.undocumented import tree_order
from segreg.core.workers import Workers
from segreg.covariance.components import (
    FEW_PLACES,
    CovarianceParameters,
    Neighbourhood,
    TermParameters,
    VarianceComponent,
)
from segreg.covariance.errors import Errors, GaussianRows
from segreg.covariance.levels import Levels
from segreg.covariance.mixed import CovarianceModel, remembered
from segreg.covariance.optimiser import Minimum, Optimiser
from segreg.covariance.places import Places, earlier_neighbours, sequence
from segreg.covariance.vecchia import Parameters
from segreg.formula.correlation import Term

LONGEST_RANGE = 1000.0  # In extents of the data. The field is then constant along that axis.
LONGEST_SEEN = 3.0  # A longer range comes with a variance that no row shows, and swamps shares.
SHORTEST_RANGE = 0.02  # In steps between neighbours, which are then independent.
NUGGET_UNIT = 0.1  # Of the field's change over a step: a smaller nugget hardly matters.
LOWEST, HIGHEST = 1e-6, 25.0  # Of a variance, on the optimiser's scale.
HIGHEST_COARSE = 18.0  # Beyond it, crossed effects would leave their system singular.
START_NUGGETS = (0.7, 4.0)  # On the optimiser's scale.
START_SIZES = (0.05, 1.0)  # Of a term's change over a step, against the noise.
FAINT = 0.3  # In standard errors of a variance of 0: a smaller one hardly matters.


class Spacing(NamedTuple):
    """The spacing of a term's places."""

    step: Array
    """By axis: the usual distance between neighbours."""
    shortest: Array
    """The shortest ranges that differ from none."""
    places: int
    shape: Array

    @classmethod
    def of(cls, places: Places, index: Array, shape: Array) -> "Spacing":
        """Take some places' neighbours, which are near by the ranges `shape`."""
        paired, step = index[index[:, 0] >= 0][:, [0, -1]], np.ones(len(shape))
        if index.shape[1] > 1 and len(paired):
            squares = np.diff(places.points[paired], axis=1)[:, 0] ** 2
            length = np.sqrt((squares / shape**2).sum(axis=1))
            shares = (squares / length[:, None] ** 2).mean(axis=0)
            step = np.maximum(np.median(length) * np.sqrt(shares), 1e-12)
        widest = (step / shape).max(initial=0)
        return cls(
            step, SHORTEST_RANGE * np.maximum(step, widest * shape / 100), len(places), shape
        )

    def change(self, ranges: Array) -> float:
        """Return the share of a field's variance by which neighbours differ."""
        return -math.expm1(-math.hypot(*self.step / ranges)) if len(ranges) else 1.0


def _bounded(ranges: Array) -> Array:
    """Shorten ranges in proportion, if even the shortest is too long."""
    return ranges * LONGEST_SEEN / max(ranges.min(), LONGEST_SEEN) if len(ranges) else ranges


class ParameterTransform:
    """The transform between the covariance parameters and the optimiser's points.

    A point has each term's log ranges and then its size; the finest term comes first. Under least
    squares the finest term and the nugget have the variance 1 together, and that term's size is the
    nugget's. In a family, whose pseudo-data have some `noise`, any nugget is one more size at the
    end.
    """

    def __init__(
        self,
        finest: Term,
        spacing: Spacing,
        coarser: Sequence[VarianceComponent],
        rows: int,
        noise: float | None,
        has_nugget: bool,
        has_effects: bool,
    ) -> None:
        self.spacing, self.finest, self.noise = {finest: spacing}, finest, noise
        for component in coarser:
            own = Spacing.of(component.grouping.places, component.index, np.ones(component.axes))
            self.spacing[component.terms[0]] = own
            self.spacing |= {
                t: Spacing(np.empty(0), np.empty(0), component.size, np.empty(0))
                for t in component.terms[1:]
            }
        self.has_own_nugget, self._rows = noise is not None and has_nugget, rows
        self.spans: dict[Term, slice] = {}
        bounds: list[tuple[float, float]] = []
        # Absorbed effects would take up a field that is constant along an axis, and stall the fit.
        longest = np.log(LONGEST_SEEN if coarser or noise or has_effects else LONGEST_RANGE)
        for term, own in self.spacing.items():
            self.spans[term] = slice(len(bounds), len(bounds) + len(own.step) + 1)
            bounds += [(low, longest) for low in np.log(own.shortest)]
            bounds.append((LOWEST, HIGHEST if term == finest else HIGHEST_COARSE))
        self.bounds = np.array(bounds + [(LOWEST, HIGHEST)] * self.has_own_nugget)
        components = np.zeros(len(self.bounds), int)
        for number, component in enumerate(coarser, 1):
            for term in component.terms:
                components[self.spans[term]] = number
        self.blocks, self.is_coarse = components, components > 0

    def _unit(self, term: Term, ranges: Array) -> float:
        """Return a variance, against the noise, that hardly matters."""
        spacing = self.spacing[term]
        return float(FAINT * np.sqrt(spacing.places) / self._rows / spacing.change(ranges))

    def _local(self, finest: TermParameters) -> float:
        """Return what neighbours differ by, but for the nugget."""
        return (self.noise or 0.0) + finest.variance * self.spacing[self.finest].change(
            finest.ranges
        )

    def theta(self, point: Array) -> CovarianceParameters:
        """Return the parameters at a point."""
        (first, ranges, size), *others = (
            (term, _bounded(np.exp(point[spans][:-1])), float(np.expm1(point[spans][-1])))
            for term, spans in self.spans.items()
        )
        if self.noise is None:
            ratio = NUGGET_UNIT * self.spacing[first].change(ranges) * size
            finest, nugget = TermParameters(ranges, 1 / (1 + ratio)), ratio / (1 + ratio)
        else:
            finest = TermParameters(ranges, self.noise * self._unit(first, ranges) * size)
            nugget = NUGGET_UNIT * self._local(finest) * float(np.expm1(point[-1]))
            nugget *= self.has_own_nugget
        terms, noise = {first: finest}, self._local(finest) + nugget
        for term, ranges, size in others:
            terms[term] = TermParameters(ranges, noise * self._unit(term, ranges) * size)
        return CovarianceParameters(terms, nugget)

    def suits(self, theta: CovarianceParameters) -> bool:
        """Tell whether another fit's parameters have these terms, each with as many axes."""
        axes = {term: len(own.ranges) for term, own in theta.terms.items()}
        return axes == {term: len(own.step) for term, own in self.spacing.items()}

    def point(self, theta: CovarianceParameters) -> Array:
        """Return the point of some parameters. Terms that this transform lacks are left out."""
        point, local = np.empty(len(self.bounds)), self._local(theta.terms[self.finest])
        for term, spans in self.spans.items():
            ranges, variance = theta.terms[term]
            noise = self.noise if term == self.finest else local + theta.nugget
            size = variance / noise / self._unit(term, ranges) if noise else 0.0
            point[spans] = np.r_[np.log(ranges), np.log1p(size)]
        if self.nugget_index is not None:
            point[self.nugget_index] = np.log1p(theta.nugget / NUGGET_UNIT / local)
        return point.clip(*self.bounds.T)

    @property
    def nugget_index(self) -> int | None:
        """Where a point has the nugget's size."""
        if self.noise is None:
            return self.spans[self.finest].stop - 1
        return -1 if self.has_own_nugget else None

    def without(self, term: Term, point: Array) -> Array:
        """Return a point at which a term has no effect."""
        result, spans = point.copy(), self.spans[term]
        if term == self.finest and self.noise is None:
            result[spans] = np.r_[self.bounds[spans][:-1, 0], HIGHEST]
            return result
        theta = self.theta(point)
        gone = theta.terms[term]._replace(variance=0.0)
        return self.point(theta._replace(terms=theta.terms | {term: gone}))

    def first(self) -> Array:
        """Return a point at which every term has some effect."""
        point = np.full(len(self.bounds), START_NUGGETS[0])
        for term, spans in self.spans.items():
            options = list(self.around(term, point, None))
            point[spans] = options[min(3, len(options) - 1)][spans]
        return point

    def around(self, term: Term, point: Array, shape: Array | None) -> Iterator[Array]:
        """Yield a coarse grid over one term's parameters, with ranges in proportion to `shape`."""
        spacing, spans = self.spacing[term], self.spans[term]
        shape = spacing.shape if shape is None else shape
        step = np.linalg.norm(spacing.step / shape) or 1.0
        longest = max(1 / shape.min(initial=np.inf), step)
        sizes = np.array(START_NUGGETS)
        if term != self.finest or self.noise is not None:
            sizes = np.log1p(np.array(START_SIZES) * self._rows / FAINT / np.sqrt(spacing.places))
        for length in np.geomspace(step, longest, 4 if len(shape) else 1):
            for size in sizes:
                trial = point.copy()
                trial[spans] = np.r_[np.log(shape * length), size]
                yield trial.clip(*self.bounds.T)


WIDEST_ERROR = 1.5  # On the optimiser's scale, where the likelihood is flat.
TOLERANCE = 0.15  # In deviance.
HOPELESS = 1e12  # The deviance of parameters that rounding error has made impossible.
DENSE_LEVELS = 1000


class Likelihood:
    """Minus twice the restricted log-likelihood, for one partition.

    With few levels, their dummies and the design are summed as one matrix, which is far quicker
    than building errors that could do more. A total variance beyond any `ceiling` is penalised.
    """

    def __init__(
        self,
        transform: ParameterTransform,
        covariance: CovarianceModel,
        optimiser: Optimiser,
        rows: PieceRows,
        pseudo_data: GaussianRows | None,
        ceiling: float | None = None,
    ) -> None:
        self.transform, self.covariance, self.optimiser = transform, covariance, optimiser
        self.rows, self.pseudo_data, self.ceiling = rows, pseudo_data, ceiling
        errors = covariance.independent
        self.degrees = len(covariance.index) + covariance.grouping.repeats - errors.rank
        self._levels = errors.rank + covariance.levels.size
        # A sample of a series' innovations misses most jumps. Under a random walk nothing else
        # tells of the pieces' intercepts, and REML would reward that. So one piece's share counts.
        places = covariance.grouping.places
        is_sampled_series = len(covariance.index) < len(places) and places.is_line
        self._share = 1 / rows.pieces if is_sampled_series else 1.0
        self._kept: Array | None = None
        self._summed: tuple[sparse.csr_array, Array | float] | None = None
        self._crosses: dict[Hashable, Any] = {}
        if self._levels <= DENSE_LEVELS:
            self._columns = sparse.hstack([*covariance.dummies, rows.joint()], format="csr")

    def __call__(self, point: Array) -> float:
        """Return the deviance at one of the optimiser's points."""
        theta = self.transform.theta(point)
        try:
            measure = self._of_dense if self._levels <= DENSE_LEVELS else self._of_errors
            rss, volume, rank = measure(theta)
        except np.linalg.LinAlgError:
            return HOPELESS
        if self.pseudo_data and self.pseudo_data.known_dispersion:
            excess = max(np.log(theta.total / self.ceiling), 0.0) if self.ceiling else 0.0
            return float(rss + volume + self.degrees * excess**2)
        degrees = max(self.degrees - self._share * rank, 1)
        return float(degrees * np.log(rss / degrees) + volume)

    def _of_errors(self, theta: CovarianceParameters) -> tuple[float, float, int]:
        """Return the RSS, the log-determinants, and the rank of the design."""
        errors = self.covariance.errors(theta, self.pseudo_data)
        fit = GramFit(errors.gram(self.rows))
        return fit.rss, errors.log_volume + self._share * fit.log_determinant, fit.rank

    def _of_dense(self, theta: CovarianceParameters) -> tuple[float, float, int]:
        """Return the RSS, the log-determinants and the rank, from one dense factorisation."""
        key = self.covariance.key_of(theta)
        cross, volume = remembered(self._crosses, key, lambda: self._cross(theta))
        system, start = cross.copy(), self.covariance.independent.rank
        if random := self.covariance.random(theta):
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

    def _cross(self, theta: CovarianceParameters) -> tuple[Array, float]:
        """Return the columns' cross products under the finest term, and its log-determinant."""
        finest = self.covariance.finest(theta, self.pseudo_data)
        precision, grouping = finest.precision, finest.precision.grouping
        # Under least squares, what lies within places changes only by a factor.
        if self._summed is None or self.pseudo_data:
            weighted = scale_rows(self._columns, finest.roots)
            self._summed = grouping.sums(weighted), grouping.squares_within(weighted)
        sums, within = self._summed
        return precision.cross_between(sums) + precision.within.max() * within, finest.log_volume

    def _estimable(self, system: Array) -> Array:
        """List the levels, the design's columns that are not aliased, and y."""
        levels, rows = self._levels, self.rows
        left = system[levels:, levels:]
        sizes = np.empty(len(left))
        sizes[rows.coef_index] = left.diagonal()[rows.coef_index].max(axis=0)
        if levels:
            explained = cholesky(system[:levels, :levels]).forward(system[:levels, levels:])
            left = left - explained.T @ explained
        kept = GramFit(Gram.dense(left, rows.pieces, rows.own, sizes)).kept
        return np.r_[:levels, levels + np.flatnonzero(kept), len(system) - 1]

    def maximise(
        self, start: Array, tolerance: float = TOLERANCE, free: Array | None = None
    ) -> Minimum:
        """Maximise the likelihood from `start`, in the `free` parameters or in all."""
        free = np.ones(len(start), bool) if free is None else free
        return self.optimiser.minimise(self, start, tolerance, free)

    def one_error_away(self, estimate: Array, free: Array) -> Iterator[Array]:
        """Yield points one standard error from the estimate, in independent `free` directions."""
        low, high = self.transform.bounds.T
        centre = np.where(free, estimate.clip(low + 0.1, high - 0.1), estimate)
        curvature = self.optimiser.curvature(self, centre, self(centre), None, free)
        values, directions = np.linalg.eigh(curvature[free][:, free])
        moves = (directions * np.sqrt(2 / values.clip(2 / WIDEST_ERROR**2))).T
        for move in moves @ np.eye(len(estimate))[free]:
            ends = [(estimate + sign * move).clip(low, high) for sign in (1, -1)]
            yield max(ends, key=lambda end: (np.abs(end - estimate).sum().round(6), end.sum()))

    def best_start(self, start: Array | None) -> Array:
        """Return the best of `start` and of a coarse grid over each term in turn."""
        transform = self.transform
        best = transform.first() if start is None else start
        lowest = np.inf if start is None else self(start)
        for term, spans in transform.spans.items():
            shape = None if start is None else np.exp(start[spans][:-1])
            for point in list(transform.around(term, best, shape)):
                if (value := self(point)) < lowest:
                    best, lowest = point, value
        others = [np.r_[best[:-1], size] for size in START_NUGGETS if transform.has_own_nugget]
        return min([best, *others], key=self) if others else best


class RemlEstimate(NamedTuple):
    """The parameters at the restricted likelihood's maximum."""

    theta: CovarianceParameters
    converged: bool


def reml(
    likelihood: Likelihood, start: CovarianceParameters, tolerance: float, free: Array | None = None
) -> RemlEstimate:
    """Maximise the restricted likelihood from a `start`, in the `free` parameters or in all."""
    found = likelihood.maximise(likelihood.transform.point(start), tolerance, free)
    return RemlEstimate(likelihood.transform.theta(found.point), found.converged)


FEWEST_NEIGHBOURS = 10  # Enough to learn from, since any number gives consistent estimates.


class Accuracy(NamedTuple):
    """How closely the likelihood is approximated. Work is places times neighbours squared."""

    innovations: int
    """The most that the parameters are estimated from; up to 4 times as many for large data."""
    reml_work: float
    precision_work: float
    most_neighbours: int
    tolerance: float
    """In deviance."""
    rows: int = 10_000
    """With effects, the parameters are estimated from about so many rows."""
    turns: int = 40
    """In a family: the most variational updates of the pseudo-data."""
    rest: float = 1e-3
    """The updates end when the linear predictors move by this share of their errors."""
    reach: float = 15.0
    """How far the updates may move a linear predictor from where it began."""

    def neighbours(self, places: int, work: float) -> int:
        """Return how many neighbours so many places can afford."""
        return int(np.clip(np.sqrt(work / places), FEWEST_NEIGHBOURS, self.most_neighbours))


SEARCH_ACCURACY = Accuracy(2000, 2e4, 3e6, 20, TOLERANCE, 1500, 8, 0.1, 4.0)
REPORT_ACCURACY = {  # Each serves up to so many places.
    FEW_PLACES: Accuracy(FEW_PLACES, 5e5, 4e7, 60, 1e-5),
    20_000: Accuracy(5000, 5e5, 4e7, 30, 1e-3, rest=0.01),
    np.inf: Accuracy(4000, 4e5, 4e7, 20, 0.02, rest=0.02),
}


EVIDENCE = 0.1  # The nominal level at which independent errors get any term.
BEYOND_DOUBT = 60.0  # In deviance: the other terms could not make up for such a loss.


class TermTests:
    """Drops each term in turn, unless a likelihood-ratio test keeps it."""

    def __init__(
        self, transform: ParameterTransform, components: Sequence[VarianceComponent], point: Array
    ) -> None:
        self.transform, self.components, self.point = transform, components, point
        self.kept = list(transform.spans)
        self._free = np.ones(len(point), bool)

    def run(self, sample: Likelihood, whole: Likelihood | None, is_counts: bool) -> list[Term]:
        """Return the terms kept. The coarser ones are tested on the `whole` rows, if given."""
        transform = self.transform
        terms = [
            term
            for component in (*self.components[1:], self.components[0])
            for term in component.terms
        ]
        # A field goes before a group that could take its place.
        for term in sorted(terms, key=lambda term: not term.columns):
            if whole and term != transform.finest:
                self._test(term, whole, transform.is_coarse)
            else:
                self._test(term, sample, ~transform.is_coarse if whole else self._free)
        if self.kept or not is_counts:
            return self.kept
        # Rows that vary more than their family allows need the nugget, and that needs a term.
        best = sample.maximise(self.point, free=self._free)
        rise = sample(np.r_[best.point[:-1], LOWEST]) - best.value
        return [transform.finest] if rise > chdtri(1, EVIDENCE / 2) else []

    def _test(self, term: Term, likelihood: Likelihood, allowed: Array) -> None:
        """Drop a term if the `allowed` parameters can make up for it."""
        transform, spans, twin = self.transform, self.transform.spans[term], self._twin(term)
        bar = chdtri(spans.stop - spans.start, EVIDENCE / len(self.components))
        trial, others = transform.without(term, self.point), self._free.copy()
        others[spans] = False
        before, fewer = likelihood(self.point), Minimum(trial, likelihood(trial))
        if fewer.value - before > bar and (twin or fewer.value - before < BEYOND_DOUBT):
            free = others & allowed
            if twin and allowed[transform.spans[twin]].all():
                trial = min(self._merged(term, twin), trial, key=likelihood)
            if twin and transform.finest not in (term, twin):
                free &= transform.is_coarse
            fewer = likelihood.maximise(trial, free=free)
        if fewer.value - before <= bar:
            self.point, self._free = fewer.point, others
            self.kept.remove(term)

    def _twin(self, term: Term) -> Term | None:
        """Return another term on the same places."""
        own = next(component for component in self.components if term in component.terms)
        alike = (
            other
            for component in self.components
            if component.has_places_of(own)
            for other in component.terms
        )
        return next((other for other in alike if other != term and other in self.kept), None)

    def _merged(self, term: Term, twin: Term) -> Array:
        """Return the point at which a term's twin has taken over its change between neighbours."""
        transform = self.transform
        theta = transform.theta(self.point)
        gone, stays = theta.terms[term], theta.terms[twin]
        added = gone.variance * transform.spacing[term].change(gone.ranges)
        terms = theta.terms | {
            twin: stays._replace(variance=stays.variance + added),
            term: gone._replace(variance=1e-9 * gone.variance),
        }
        return transform.without(term, transform.point(theta._replace(terms=terms)))


FEWEST_LEVELS = 30  # Of each component, or of the absorbed units.
ROWS_PER_LEVEL = 25  # A component keeps at most one level for so many rows of the sample.
LEAST_SHARE = 0.25  # Of the sample's rows: what thinning a component's levels must leave.
PATCHES = 6


def some_innovations(places: Places, most: int) -> Array:
    """Choose about `most` places whose innovations the likelihood sums."""
    if len(places) <= most or not places.points.shape[1]:
        return np.arange(len(places))
    # Early places have distant neighbours, and so tell the most about long ranges.
    early = 0.0 if places.is_line else 10 / (sequence(places) + 1.0)
    keys = np.random.default_rng(1).random(len(places)) / (early + 50 / len(places))
    return np.sort(np.argpartition(keys, most)[:most])


def some_rows(
    components: Sequence[VarianceComponent], absorbed: Levels | None, most: int
) -> Array | None:
    """Choose about `most` rows, in whole levels; None if all will do.

    An effect shows in the innovations of all its rows, so those cannot be sampled.
    """
    finest, *coarser = components
    chosen = np.ones(len(finest.units), bool)
    for turn, component in enumerate(sorted(coarser, key=lambda component: component.size)):
        rows = chosen.sum()
        share = min(most / rows, 1) ** (1 / (len(coarser) - turn))
        share = min(share, max(most / ROWS_PER_LEVEL / component.size, LEAST_SHARE * most / rows))
        chosen &= _in_patches(component, max(share, FEWEST_LEVELS / component.size))
    rows = np.flatnonzero(chosen)
    if len(rows) > (1.5 * most if coarser else most):
        if finest.units.any():
            rows = rows[whole_groups(finest.units[rows], most, FEWEST_LEVELS)]
        elif absorbed:
            rows = rows[whole_groups(absorbed.units[rows], most, FEWEST_LEVELS)]
        elif coarser:
            rows = rows[_in_patches(finest.take(rows), most / len(rows))]
    return rows if min(most / 10, len(chosen)) < len(rows) < len(chosen) else None


def _in_patches(component: VarianceComponent, share: float) -> Array:
    """Mark the rows of a share of the places, in a few patches that keep their neighbours."""
    from scipy.spatial import KDTree  # Slow to import.

    places, order = component.grouping.places, np.arange(component.size)
    if component.axes > 1 and not places.unit.any():
        order = tree_order(KDTree(places.points))
    elif not component.axes:
        order = np.random.default_rng(0).permutation(component.size)
    kept = np.empty(component.size, bool)
    kept[order] = np.arange(component.size) * PATCHES / component.size % 1 < share
    return kept[component.grouping.of_row]


ENOUGH_LEVELS = 40  # Of a term, in the sample that a search goes by.
ENOUGH_SHARE = 0.7  # Of a term's levels, which say nearly as much as all.
MOST_POLISHED = 2000  # Levels. More say enough of their terms in a sample.


@dataclass(frozen=True, eq=False)
class RemlData:
    """Where the rows lie in each term, and the sample that the parameters are fitted to."""

    components: Sequence[VarianceComponent]
    errors: Errors
    """The rows' weights and absorbed effects, without a correlation."""
    nugget_weights: Array | None
    """The factor in each row's weight that divides its nugget alone."""
    noise: float | None
    """In a family: the variance of a typical row of the pseudo-data."""
    has_nugget: bool
    """In a family: whether a row has an effect of its own."""
    neighbourhood: Neighbourhood
    workers: Workers
    accuracy: Accuracy = SEARCH_ACCURACY

    def adapted(self, parameters: Parameters) -> "RemlData":
        """Return the data with neighbours that suit the finest term; itself, if its own do."""
        neighbourhood = self.neighbourhood.adapted(self.components[0], parameters)
        is_same = neighbourhood is self.neighbourhood
        return self if is_same else replace(self, neighbourhood=neighbourhood)

    @cached_property
    def sampled_rows(self) -> Array | None:
        """The rows of the `sample`; None if it has all. Without effects it samples innovations."""
        if len(self.components) == 1 and not self.errors.rank:
            return None
        return some_rows(self.components, self.errors.levels, self.accuracy.rows)

    @cached_property
    def sample(self) -> CovarianceModel:
        """The covariance of the rows that the parameters are estimated from."""
        errors, (finest, *coarser), chosen = self.errors, self.components, self.sampled_rows
        grouping, shape, accuracy = (
            self.neighbourhood.grouping,
            self.neighbourhood.shape,
            self.accuracy,
        )
        if chosen is not None:
            errors, coarser = errors.take(chosen), [component.take(chosen) for component in coarser]
            grouping = finest.take(chosen).in_cells(self.neighbourhood.cells)
        places, most = grouping.places, len(grouping.places)
        if not (coarser or errors.rank):
            most = min(most, int(accuracy.innovations * np.clip(len(finest.units) / 1e5, 1, 4)))
        count = accuracy.neighbours(most, accuracy.reml_work) if len(shape) else 0
        index = earlier_neighbours(
            places, some_innovations(places, most), shape, count, self.workers
        )
        if (weights := self.nugget_weights) is not None:
            grouping = grouping.loaded(weights if chosen is None else weights[chosen])
        return CovarianceModel(errors, grouping, index, coarser, self._row_variance, self.workers)

    @cached_property
    def whole(self) -> CovarianceModel:
        """The covariance of all rows."""
        grouping, accuracy = self.neighbourhood.grouping, self.accuracy
        count = accuracy.neighbours(len(grouping.places), accuracy.precision_work)
        index = self.neighbourhood.neighbours(count if self.components[0].axes else 0, self.workers)
        if self.nugget_weights is not None:
            grouping = grouping.loaded(self.nugget_weights)
        return CovarianceModel(
            self.errors, grouping, index, self.components[1:], self._row_variance, self.workers
        )

    @property
    def _row_variance(self) -> float:
        """The variance of a row of typical weight, in which the coarser terms are measured."""
        if self.noise is not None:
            return 1.0
        own = 1.0 if self.nugget_weights is None else np.sqrt(self.nugget_weights)
        return float(np.mean(1 / (self.errors.roots / own))) ** 2

    @cached_property
    def transform(self) -> ParameterTransform:
        """The optimiser's scale for the parameters."""
        sample, errors = self.sample, self.sample.independent
        steps = Spacing.of(sample.grouping.places, sample.index, self.neighbourhood.shape)
        known = len(errors.weights), self.noise, self.has_nugget, bool(errors.rank)
        return ParameterTransform(self.components[0].terms[0], steps, sample.coarser, *known)

    @cached_property
    def polished(self) -> Array | None:
        """By parameter: it is estimated again from all rows. None if the sample will do."""
        components = self.components[1:], self.sample.coarser
        whole, sampled = np.array([[component.size for component in own] for own in components])
        is_searching = self.accuracy is SEARCH_ACCURACY
        is_thin = (sampled < ENOUGH_SHARE * whole) & (sampled < ENOUGH_LEVELS)
        is_needed = is_thin.any() if is_searching else self.sampled_rows is not None
        if not (is_needed and 0 < whole.sum() <= MOST_POLISHED):
            return None
        return self.transform.is_coarse | (not self.components[0].axes and not is_searching)

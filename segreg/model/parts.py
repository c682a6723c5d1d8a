"""What a fitted model has beside its coefficients: effects and a field, as plain values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from segreg.core.gram import PieceRows
from segreg.core.jit import Array
from segreg.core.sparse import CholeskyFactor, cholesky, scale_rows, to_dense
from segreg.core.workers import blocks
from segreg.covariance.components import CovarianceParameters
from segreg.covariance.fixed_effects import Absorber
from segreg.covariance.kriging import Kriging, krige
from segreg.covariance.levels import Levels
from segreg.covariance.mixed import Mixed
from segreg.covariance.places import Places, Scale
from segreg.formula.correlation import Term
from segreg.formula.design import Design, Location
from segreg.model.estimates import Estimates


class Addition(NamedTuple):
    """What a part adds to the predictions of some rows.

    It was fitted to residuals, so it falls by `carriers @ means @ change` when the distinct
    coefficients rise by `change`. That offsets much of their error.
    """

    value: Array
    variance: Callable[[], Array]
    """The variance of its error if the coefficients were known, over the noise variance."""
    carriers: sparse.csr_array
    means: sparse.csr_array
    dummies: sparse.csr_array
    """Rows by levels: how much of each effect's error is still in the predictions."""
    leaning: sparse.csr_array | None = None
    """By row and coefficient: how that error goes with the coefficients' errors, if it does."""


class Part(ABC):
    """Absorbed effects, or a field."""

    @property
    def degrees_used(self) -> int:
        """The residual degrees of freedom that the part takes."""
        return 0

    @property
    def n_parameters(self) -> int:
        """Its parameters beyond the `degrees_used`, for AIC."""
        return 0

    def fitted(self, design: Design) -> Array | float:
        """Return what it adds to the fitted values of training rows."""
        return 0.0

    def applies_to(self, design: Design) -> bool:
        """Tell whether rows were encoded with the columns that it needs."""
        return True

    @abstractmethod
    def at(self, design: Design, fits: Estimates, dummies: sparse.csr_array) -> Addition:
        """Return what it adds to new rows. `dummies` are those that earlier parts have left."""


EXACT_NUMBERS = 2_000_000  # The most that are kept for exact intervals with several factors.
CERTAIN = 1e100  # The precision of an effect that is set to 0, since others take its place.
ROUNDING = 1e-6
NEARLY_CROSSED = 0.7  # The share of two factors' combinations that occur.


@dataclass(frozen=True, eq=False)
class Effects(Part):
    """The estimates of absorbed effects, and what they add to a prediction's error.

    The levels of all factors are in one sequence, in the order of the formula.
    """

    start: Array
    """Where each factor's levels begin, and where the last one's end."""
    values: Array
    """NaN for a level that none of the rows behind the coefficients has."""
    rank: int
    variances: Array
    root: Array
    """If the coefficients were known, the unscaled covariance is diag(variances) + root root'."""
    means: sparse.csr_array
    """By level: its effect on each column of the joint design."""
    centre: Array
    """What the `means` of several factors count too often."""
    system: sparse.csr_array | None = None
    """Beside random effects, whose levels follow the absorbed ones in all but `values`: the
    inverse of the covariance, in place of `variances` and `root`."""
    leaning: sparse.csr_array | None = None
    """Under `cov_type`: the regression of the effects' own errors on the coefficients'."""
    null: Array | None = None
    """A random change in the effects, and then in the distinct coefficients, that changes no
    fitted value. A prediction that it changes cannot be estimated."""

    @classmethod
    def of(cls, values: Array, rank: int, absorber: Absorber, rows: PieceRows) -> "Effects":
        """Take the effects' estimates, and the `rows` that they were fitted beside."""
        levels, root, totals = absorber.levels, absorber.root, absorber.totals(rows.joint())[:, :-1]
        variances, centre = absorber.inverse_diagonal, np.zeros(totals.shape[1])
        if root is not None and not root.shape[1]:
            means = scale_rows(totals, variances)
        elif root is not None and root.size + levels.size * len(centre) <= EXACT_NUMBERS:
            means = absorber.solve(to_dense(totals))
        else:
            root = np.zeros((levels.size, 0))
            variances, means, centre = _as_if_balanced(absorber, totals)
        values = _from_first_levels(np.where(levels.present, values, np.nan), levels.start)
        return cls(levels.start, values, rank, variances, root, sparse.csr_array(means), centre)

    @classmethod
    def among_random(cls, values: Array, errors: Mixed, rows: PieceRows) -> "Effects":
        """Take the effects' estimates under errors with random effects, and maybe absorbed ones."""
        size, free, levels = len(values), errors.level_products.free, errors.levels
        absorbed, start = values[: len(free)], levels.start if levels else np.zeros(1, int)
        if levels:
            absorbed = _from_first_levels(np.where(levels.present, absorbed, np.nan), start)
        means = errors.factor.solve(errors.level_products.totals(rows)[:, :-1])
        fixed = sparse.diags_array(np.r_[~free * CERTAIN, np.zeros(size - len(free))])
        system = sparse.csr_array(sparse.csr_array(errors.system) + fixed)
        none, centre = (np.zeros(size), np.zeros((size, 0))), np.zeros(means.shape[1])
        return cls(start, absorbed, errors.rank, *none, sparse.csr_array(means), centre, system)

    @cached_property
    def factor(self) -> CholeskyFactor | None:
        """The Cholesky factor of the `system`."""
        return None if self.system is None else cholesky(self.system)

    def with_variance_times(self, factor: float) -> "Effects":
        """Return the effects with a larger error."""
        return replace(self, variances=factor * self.variances, root=np.sqrt(factor) * self.root)

    @property
    def degrees_used(self) -> int:
        """The effects that can be told apart."""
        return self.rank

    def fitted(self, design: Design) -> Array:
        """Add up each row's effects."""
        return self.values[Levels.of(design, self.start).codes].sum(axis=0)

    def applies_to(self, design: Design) -> bool:
        """Tell whether the rows have absorbed levels, or have been placed in the random ones."""
        return len(self.start) > 1 or bool(design.locations)

    def without_random_means(self) -> "Effects":
        """Return what predictions without the random effects need."""
        is_absorbed = np.arange(self.means.shape[0]) < len(self.values)
        means = sparse.csr_array(scale_rows(self.means, 1.0 * is_absorbed))
        means.eliminate_zeros()
        return replace(self, means=means)

    def at(self, design: Design, fits: Estimates, dummies: sparse.csr_array) -> Addition:
        dummies = self._widened(dummies)
        overall = dummies.sum(axis=1) / max(len(self.start) - 1, 1)
        carriers = sparse.hstack([dummies, sparse.csr_array(-overall[:, None])], format="csr")
        means = sparse.vstack([self.means, sparse.csr_array(self.centre[None])], format="csr")
        none_left = sparse.csr_array(dummies.shape)
        variance = partial(self.variance, dummies)
        leaning = None if self.leaning is None else dummies @ self.leaning
        return Addition(self.fitted(design), variance, carriers, means, none_left, leaning)

    def unknowable(self, design: Design, terms: sparse.csr_array) -> Array:
        """Mark the rows that no training rows link to their effects, given their joint `terms`."""
        if self.null is None:
            return np.zeros(len(design), bool)
        rows = sparse.hstack([Levels.of(design, self.start).matrix, terms], format="csr")
        return np.abs(rows @ self.null) > ROUNDING * (abs(rows) @ np.abs(self.null) + 1)

    def _widened(self, dummies: sparse.csr_array) -> sparse.csr_array:
        """Add zeros for any later levels, such as the random ones of rows without a field."""
        entries = dummies.data, dummies.indices, dummies.indptr
        return sparse.csr_array(entries, (dummies.shape[0], len(self.variances)))

    def variance(self, dummies: sparse.csr_array) -> Array:
        """Return the unscaled variance of some sums of effects, if the coefficients were known."""
        dummies = self._widened(dummies)
        variance = dummies.multiply(dummies) @ self.variances
        width = dummies.shape[1] if self.factor else self.root.shape[1] + 1
        for part in blocks(len(variance), EXACT_NUMBERS // width + 1):
            own = dummies[part]
            roots = self.factor.forward(own.toarray().T).T if self.factor else own @ self.root
            variance[part] += np.einsum("ij,ij->i", roots, roots)
        return variance.clip(0)


def balanced_variances(weights: Array, start: Array) -> Array:
    """Return variances by level that add up to a row's, if the factors are balanced."""
    variances = 1 / np.where(weights > 0, weights, np.inf)
    variances[: start[1]] -= (len(start) - 2) / weights[: start[1]].sum()
    return variances


def _as_if_balanced(absorber: Absorber, totals: sparse.csr_array) -> tuple[Array, Array, Array]:
    """Return variances, means and a centre that are exact for two factors in balance."""
    levels, weights = absorber.levels, absorber.diagonal
    first, *others = np.argsort(-levels.counts, kind="stable")
    used, centre = [first], np.zeros(totals.shape[1])
    if others:
        pairs = levels.codes[first].astype(np.int64) * levels.size + levels.codes[others[0]]
        if len(np.unique(pairs)) >= NEARLY_CROSSED * levels.counts[[first, others[0]]].prod():
            used.append(others[0])
            in_first = levels.factor == first
            centre = totals.T @ in_first / (weights @ in_first)
    means = scale_rows(totals, absorber.orthogonal_variances * np.isin(levels.factor, used))
    return balanced_variances(weights, levels.start), means, centre


def _from_first_levels(values: Array, start: Array) -> Array:
    """Let each later factor's effects begin at 0, as in fixest."""
    for low, high in pairwise(start[1:]):
        reference = values[low:high][np.isfinite(values[low:high])][0]
        values[low:high] -= reference
        values[: start[1]] += reference
    return values


@dataclass(frozen=True, eq=False)
class FittedComponent:
    """A fitted variance component: its places and their effects, without the rows."""

    terms: tuple[Term, ...]
    scale: Scale
    places: Places
    labels: Array
    """By place: its unit in the second term; empty if there is none."""
    values: Array
    """By place: its effect. The finest component has none, since it is kriged from residuals."""


@dataclass(frozen=True, eq=False)
class Field(Part):
    """A fitted correlation: its parameters, and all that kriging needs to know of its places."""

    theta: CovarianceParameters
    components: tuple[FittedComponent, ...]
    """The finest comes first."""
    place: Array
    piece: Array
    means: Array
    """For each pair in `place` and `piece`: its rows' share of the place's mean `[X y] - shift`.

    Any effects are taken from y, and rows are multiplied by the roots of their weights.
    """
    dummies: sparse.csr_array
    """By place: the mean of the dummies of all levels, absorbed and then random."""
    typical: float
    """The inverse root of a typical weight, which turns the terms into the response's units."""
    weights_scale_field: bool
    """Whether a row's weight divides the finest term's variance, and not only the nugget."""
    noise: float = 0.0
    """In a family: what a typical working row varies by, beside the nugget."""
    gradual: tuple[int, ...] = ()
    """The pieces that begin with a change spread over several rows."""
    dispersion: float = 1.0
    """How many times more the coefficients vary within pieces than the errors explain."""
    capped: bool = False
    """The search stopped at the most coefficients that can be solved for together."""
    has_lone_rows: bool = False
    """Some of the `means` are of a single row."""

    @property
    def has_places(self) -> bool:
        """Whether it can predict, which one that was saved without its rows cannot."""
        return len(self.place) > 0

    @property
    def holds_rows(self) -> bool:
        """Whether it shows training rows, and not only the means of groups."""
        has_positions = any(term.columns for term in self.theta.terms)
        return self.has_places and (has_positions or self.has_lone_rows)

    def without_places(self) -> "Field":
        """Return the parameters alone."""
        none = slice(0)
        components = tuple(
            replace(s, places=s.places.take(none), labels=s.labels[none], values=s.values[none])
            for s in self.components
        )
        place, means, dummies = self.place[none], self.means[none], self.dummies[none]
        return replace(
            self, components=components, place=place, piece=place, means=means, dummies=dummies
        )

    @property
    def n_parameters(self) -> int:
        """The ranges and the variances, but for one that is the noise variance."""
        terms = sum(len(own.ranges) + 1 for own in self.theta.terms.values())
        return terms + bool(self.noise and self.theta.nugget)

    def component_of(self, term: Term) -> FittedComponent:
        """Return the component that a term is in."""
        return next(component for component in self.components if term in component.terms)

    def ranges(self, term: Term) -> Array:
        """Return a term's ranges, in the positions' own units; NaN for an axis of one value."""
        extent = self.component_of(term).scale.extent[: len(term.columns)]
        ranges = np.full(len(extent), np.nan)
        ranges[extent > 0] = self.theta.terms[term].ranges
        return ranges * extent

    def row_variance(self, is_kriged: bool) -> float:
        """Return what a new row of weight 1 varies by, as a multiple of the noise variance."""
        if is_kriged:
            return self.theta.nugget
        theta = self.theta
        own = theta.finest().variance if self.weights_scale_field else theta.nugget
        return own + self.typical**2 * (theta.total - own)

    def residuals(self, coefficients: Array) -> Array:
        """Return each place's mean residual, for coefficients by piece and term."""
        fitted = np.einsum("ij,ij->i", self.means[:, :-1], coefficients[self.piece])
        return np.bincount(self.place, self.means[:, -1] - fitted, len(self.components[0].places))

    def krige(self, component: FittedComponent, points: Array, units: Array) -> Kriging:
        """Place rows in a component's first term, in the response's units.

        `points` are on its own scale. The weights are for the finest component's residuals, and for
        the values of any other.
        """
        if component is self.components[0]:
            parameters, factor = self.theta.finest(self.noise), self.typical
        else:
            parameters, factor = self.theta.of_component(component.terms), 1.0
        weights, variance = krige(component.places, parameters, points, units)
        return Kriging(factor * weights, self.typical**2 * variance)

    def _locate(self, component: FittedComponent, locations: Mapping[Term, Location]) -> Kriging:
        """Place rows in a component. A known unit of its second term has its place's value."""
        positions, units, _ = locations[component.terms[0]]
        if len(component.terms) == 1:
            return self.krige(component, component.scale(positions), units)
        place = pd.Index(component.labels).get_indexer(locations[component.terms[1]].units)
        known, new = np.flatnonzero(place >= 0), np.flatnonzero(place < 0)
        shape, variance = (len(place), len(component.places)), np.zeros(len(place))
        weights = sparse.csr_array((np.ones(len(known)), (known, place[known])), shape)
        if len(new):
            kriged, unknown = self.krige(component, component.scale(positions[:, new]), units[new])
            own = self.typical**2 * self.theta.terms[component.terms[1]].variance
            variance[new], entries = unknown + own, kriged.tocoo()
            weights += sparse.csr_array((entries.data, (new[entries.row], entries.col)), shape)
        return Kriging(weights, variance)

    def applies_to(self, design: Design) -> bool:
        """Tell whether the rows have been placed in the terms."""
        return bool(design.locations)

    def at(self, design: Design, fits: Estimates, dummies: sparse.csr_array) -> Addition:
        """Return the errors that the nearest places lead one to expect."""
        (weights, variance), *coarser = (self._locate(s, design.locations) for s in self.components)
        coef_index = fits.coef_index
        cells = self.place.repeat(coef_index.shape[1]), coef_index[self.piece].ravel()
        shape = weights.shape[1], coef_index.max() + 1
        means = sparse.csr_array((self.means[:, :-1].ravel(), cells), shape)
        value = weights @ self.residuals(fits.coefficients)
        for component, kriging in zip(self.components[1:], coarser, strict=True):
            value, variance = (
                value + kriging.weights @ component.values,
                variance + kriging.variance,
            )
        dummies = sparse.hstack([dummies, *(own.weights for own in coarser)], format="csr")
        return Addition(value, lambda: variance, weights, means, dummies - weights @ self.dummies)

"""Effects as plain values: their estimates, and what they add to a prediction's error."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from segreg.estimate.effects.absorber import Absorber
from segreg.estimate.effects.levels import Levels
from segreg.estimate.errors.mixed import Mixed
from segreg.estimate.fits import Fits
from segreg.estimate.parts import Addition, Part
from segreg.formula.design import Design
from segreg.linalg.cholesky import Triangle, cholesky
from segreg.linalg.gram import PieceRows
from segreg.linalg.sparse import scale_rows, to_dense
from segreg.runtime.jit import Array
from segreg.runtime.workers import blocks

EXACT_NUMBERS = 2_000_000  # The most that are kept for exact intervals with several factors.
CERTAIN = 1e100  # The precision of an effect that is set to 0, since others take its place.
ROUNDING = 1e-6
NEARLY_CROSSED = 0.7  # The share of two factors' combinations that occur.


@dataclass(frozen=True, eq=False)
class Effects(Part):
    """The levels of all factors are in one sequence, in the order of the formula."""

    start: Array
    """Where each factor's levels begin, and where the last one's end."""
    values: Array
    """NaN for a level that none of the rows behind the coefficients has."""
    rank: int
    variances: Array
    root: Array
    """If the coefficients were known, the unscaled covariance is diag(variances) + root root'."""
    means: sparse.csr_array
    """By level: its effect on each column of the joint design,"""
    centre: Array
    """and what those of several factors count too often."""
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
        """Do the same for errors that have random effects, and maybe absorbed ones."""
        size, free, levels = len(values), errors.crossing.free, errors.levels
        absorbed, start = values[: len(free)], levels.start if levels else np.zeros(1, int)
        if levels:
            absorbed = _from_first_levels(np.where(levels.present, absorbed, np.nan), start)
        means = errors.factor.solve(errors.crossing.totals(rows)[:, :-1])
        fixed = sparse.diags_array(np.r_[~free * CERTAIN, np.zeros(size - len(free))])
        system = sparse.csr_array(sparse.csr_array(errors.system) + fixed)
        none, centre = (np.zeros(size), np.zeros((size, 0))), np.zeros(means.shape[1])
        return cls(start, absorbed, errors.rank, *none, sparse.csr_array(means), centre, system)

    @cached_property
    def factor(self) -> Triangle | None:
        """That of the `system`."""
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

    def at(self, design: Design, fits: Fits, dummies: sparse.csr_array) -> Addition:
        """Return the rows' effects."""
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

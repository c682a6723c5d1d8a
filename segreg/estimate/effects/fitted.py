"""Absorbed effects as plain values: their estimates, and what they add to a prediction's error."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from segreg.estimate.effects.absorber import Absorber
from segreg.estimate.effects.levels import Levels
from segreg.estimate.fits import Fits
from segreg.estimate.parts import Addition, Part
from segreg.formula.design import Design
from segreg.linalg.gram import PieceRows
from segreg.linalg.sparse import scale_rows, to_dense
from segreg.runtime.jit import Array
from segreg.runtime.workers import blocks

EXACT_NUMBERS = 2_000_000  # The most that are kept for exact intervals with several factors.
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

    @classmethod
    def of(cls, values: Array, rank: int, absorber: Absorber, rows: PieceRows) -> "Effects":
        """Take the effects' estimates, and the `rows` that they were fitted beside."""
        levels, root, totals = absorber.levels, absorber.root, absorber.piece_totals(rows)[:, :-1]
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

    def at(self, design: Design, fits: Fits, dummies: sparse.csr_array) -> Addition:
        """Return the rows' effects."""
        variance = dummies.multiply(dummies) @ self.variances
        for part in blocks(len(design), EXACT_NUMBERS // (self.root.shape[1] + 1) + 1):
            variance[part] += ((dummies[part] @ self.root) ** 2).sum(axis=1)
        overall = dummies.sum(axis=1) / (len(self.start) - 1)
        carriers = sparse.hstack([dummies, sparse.csr_array(-overall[:, None])], format="csr")
        means = sparse.vstack([self.means, sparse.csr_array(self.centre[None])], format="csr")
        none_left = sparse.csr_array(dummies.shape)
        return Addition(self.fitted(design), variance.clip(0), carriers, means, none_left)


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

"""Absorbed fixed effects of any number of levels, profiled out without their columns.

By Frisch, Waugh and Lovell, the coefficients are those of the residuals from the effects. The
largest factor whose levels the errors do not tie together is eliminated exactly. What is left for
the other levels is a small dense system or, if they are many, goes to conjugate gradients.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from segreg.core.gram import Gram, PieceRows, inverse_root
from segreg.core.jit import Array
from segreg.core.ranks import group
from segreg.core.sparse import dense_if_cheaper, scale_rows, to_dense
from segreg.core.workers import blocks
from segreg.covariance.errors import (
    BLOCK_NUMBERS,
    BaseErrors,
    Correlated,
    Errors,
    running_projection,
)
from segreg.covariance.levels import Levels
from segreg.errors import SegregError


@dataclass(frozen=True, eq=False)
class Projected(Errors):
    """Errors with the effects of some levels taken out: Q = B - BD (D'BD + P)^- D'B.

    B is the matrix of the `base` errors, and D has the levels' dummies. The penalty P is the
    inverse covariance of random effects, and 0 for absorbed ones. A subclass is a solver for
    Henderson's equations (D'BD + P) u = D'Bv.
    """

    base: BaseErrors

    @property
    @abstractmethod
    def dummies(self) -> sparse.csr_array:
        """D, rows by levels."""

    @abstractmethod
    def totals(self, values: Any) -> Array:
        """Return D'Bv, for a vector or for a dense or sparse matrix."""

    @abstractmethod
    def solve(self, totals: Array) -> Array:
        """Return (D'BD + P)^- times some `totals`."""

    def whitening_effects(self, totals: Array, transposed: bool = False) -> Array:
        """Return T times some totals, where whitening v - D T D'Bv by B gives Wv.

        With P = 0, taking out the effects is a projection, and T is the inverse itself.
        """
        return self.solve(totals)

    @abstractmethod
    def explained(self, rows: PieceRows) -> Array:
        """Return the part of the joint design's cross products under B that the effects explain."""

    @property
    def weights(self) -> Array:  # type: ignore[override]
        return self.base.weights

    @property
    def correlation(self) -> Correlated | None:
        return self.base.correlation

    @property
    def has_known_scale(self) -> bool:
        return self.base.has_known_scale

    @property
    def design_effect(self) -> float:
        return self.base.design_effect

    def effects_of(self, values: Array) -> Array:
        """Return each level's effect in some values: its GLS estimate, or its BLUP if random."""
        return self.solve(self.totals(values))

    def times(self, values: Array) -> Array:
        return self.base.times(values - self.dummies @ self.effects_of(values))

    def decorrelate(self, values: Array) -> Array:
        effects = self.whitening_effects(self.totals(values))
        return self.base.decorrelate(values - self.dummies @ effects)

    def whiten_transposed(self, values: Array) -> Array:
        products = self.base.whiten_transposed(values)
        effects = self.whitening_effects(self.dummies.T @ products, transposed=True)
        return products - self.base.times(self.dummies @ effects)

    def gram(self, rows: PieceRows) -> Gram:
        return self.base.gram(rows).less(self.explained(rows))

    def whitened_blocks(
        self, matrix: sparse.csr_array, combinations: Array
    ) -> Iterator[tuple[slice, Array]]:
        effects = self.whitening_effects(self.totals(matrix) @ combinations)
        both = sparse.hstack([matrix, self.dummies], format="csr")
        return self.base.whitened_blocks(both, np.vstack([combinations, -effects]))


DENSE_LEVELS = 3000
RIDGE = 1e-13  # Lets conjugate gradients end on a singular system whose totals are rounding error.
MOST_ROOT_NUMBERS = 50_000_000


class Absorber:
    """Inverts D'QD, for the levels' dummies D and the matrix Q of the `errors`.

    That inverse is `diag(inverse_diagonal) + root @ root.T`.
    """

    def __init__(self, levels: Levels, errors: BaseErrors) -> None:
        self.levels, self.errors = levels, errors
        dummies = errors.factors(levels.matrix)
        self._left = scale_rows(dummies, errors.factor_weights).T.tocsr()
        products = self._left @ dummies
        self.diagonal = products.diagonal()
        self.first = _untied_factor(levels, products, errors.are_independent)
        """The factor that is eliminated, if any can be."""
        eliminated = levels.present & (levels.factor == self.first)
        self.inverse_diagonal = np.zeros(levels.size)
        self.inverse_diagonal[eliminated] = 1 / self.diagonal[eliminated]
        self._others = np.flatnonzero(levels.present & ~eliminated)
        self._eliminated = eliminated
        self._others_root: Array | None = np.zeros((0, 0))
        self.log_determinant = float(np.log(self.diagonal[eliminated]).sum())
        if len(self._others):
            self._factor_others(products)

    def _factor_others(self, products: sparse.csr_array) -> None:
        self._cross = dense_if_cheaper(products[:, self._others])
        self._shares = scale_rows(self._cross, self.inverse_diagonal)
        if len(self._others) <= DENSE_LEVELS:
            left = to_dense(self._cross[self._others]) - to_dense(self._cross.T @ self._shares)
            root, kept, volume = inverse_root(left[None], self.diagonal[None, self._others])
            self._others_root = root[0][:, kept[0]]
            self.log_determinant += volume
        elif self.errors.are_independent:
            self._others_root = None
        else:
            raise SegregError(
                f"The correlation ties {len(self._others):,} absorbed levels together, and the "
                f"limit is {DENSE_LEVELS:,}. Absorb fewer, or keep the field within the largest "
                'factor, as in correlation="field(year, by=unit)".'
            )

    @cached_property
    def rank(self) -> int:
        """The number of effects that can be told apart; an upper bound for three large factors."""
        if self._others_root is not None:
            return int(self._eliminated.sum() + self._others_root.shape[1])
        from scipy.sparse.csgraph import connected_components  # Slow to import.

        rank, factors = int(self.levels.present.sum()), self.levels.factor[self._others]
        for factor in np.unique(factors):
            links = sparse.csr_array(self._cross[self._eliminated][:, factors == factor])
            rank -= connected_components(sparse.block_array([[None, links], [links.T, None]]))[0]
        return rank

    @property
    def kept(self) -> Array | None:
        """By level: it is one of `rank` that can be told apart. None if the levels are too many."""
        if self._others_root is None:
            return None
        kept = self._eliminated.copy()
        kept[self._others] = self._others_root.any(axis=1)
        return kept

    @cached_property
    def root(self) -> Array | None:
        """Levels by the effects that are not eliminated; None if that would be too large."""
        others = self._others_root
        if others is None or self.levels.size * others.shape[1] > MOST_ROOT_NUMBERS:
            return None
        if not len(self._others):
            return np.zeros((self.levels.size, 0))
        root = -(self._shares @ others)
        root[self._others] = others
        return root

    @property
    def orthogonal_variances(self) -> Array:
        """By level: its unscaled variance if no other level had to be estimated."""
        return 1 / np.where(self.levels.present, self.diagonal, np.inf)

    def totals(self, matrix: sparse.csr_array) -> Any:
        """Return D'Q times a matrix, sparse or dense."""
        return dense_if_cheaper(self._left @ self.errors.factors(matrix))

    def solve(self, totals: Array) -> Array:
        """Return the effects, by level, from the `totals` of a vector or of a dense matrix."""
        effects = scale_rows(totals, self.inverse_diagonal)
        if len(self._others):
            own = totals[self._others]
            others = self._solve_others(own - self._cross.T @ effects, own)
            effects -= self._shares @ others
            effects[self._others] = others
        return effects

    def explained(self, rows: PieceRows) -> Array:
        """Return the part of the joint design's cross products that the effects explain."""
        totals = self.totals(rows.joint())
        means = scale_rows(totals, self.inverse_diagonal)
        products = to_dense(totals.T @ means)
        if len(self._others):
            own = to_dense(totals[self._others])
            left = own - to_dense(self._cross.T @ means)
            products += left.T @ self._solve_others(left, own)
        return products

    def _solve_others(self, left: Array, totals: Array) -> Array:
        """Solve for what the eliminated factor has `left` of the other levels' `totals`."""
        if self._others_root is not None:
            return self._others_root @ (self._others_root.T @ left)
        if left.ndim == 2:
            solved = np.empty(left.shape)
            for column in range(left.shape[1]):
                solved[:, column] = self._solve_others(left[:, column], totals[:, column])
            return solved
        from scipy.sparse.linalg import LinearOperator, cg  # Slow to import.

        diagonal = self.diagonal[self._others]
        own = self._cross[self._others] + sparse.diags_array(RIDGE * diagonal)
        system = LinearOperator(
            own.shape, lambda v: own @ v - self._cross.T @ (self._shares @ v), dtype=float
        )
        scaling = sparse.diags_array(1 / diagonal)
        floor = 1e-13 * np.linalg.norm(totals)
        solved, failed = cg(system, left, rtol=1e-12, atol=floor, M=scaling)
        if failed:
            raise SegregError(
                "The absorbed factors are too weakly linked to be told apart. Absorb fewer."
            )
        return solved


def _untied_factor(levels: Levels, products: sparse.csr_array, independent: bool) -> int | None:
    """Find the largest factor whose own block of D'QD is diagonal."""
    counts = levels.counts.copy()
    if not independent:
        entries = products.tocoo()
        factor = levels.factor[entries.row]
        ties = (factor == levels.factor[entries.col]) & (entries.row != entries.col)
        counts[factor[ties & (entries.data != 0)]] = 0
    return int(counts.argmax()) if counts.any() else None


SCAN_NUMBERS = 10_000_000  # Rows times effects times columns, for an exact scan.


@dataclass(frozen=True, eq=False)
class Profiled(Projected):
    """Errors with absorbed effects taken out: Q is B - BD(D'BD)^-D'B."""

    absorbed: Levels
    known_rank: int | None = None
    """The `rank` of like errors. Other weights do not change it, though rounding might."""

    @cached_property
    def absorber(self) -> Absorber:
        """The solver for the effects."""
        return Absorber(self.absorbed, self.base)

    @property
    def rank(self) -> int:
        return self.absorber.rank if self.known_rank is None else self.known_rank

    @property
    def levels(self) -> Levels:
        return self.absorbed

    @cached_property
    def log_volume(self) -> float:
        """The log-determinant for the contrasts that are free of the effects, as in REML."""
        effects = self.absorber.log_determinant - self.rank * np.log(self.weights.mean())
        return float(self.base.log_volume + effects)

    def diagonal(self) -> Array:
        return self.base.diagonal()

    def reweighted(self, weights: Array) -> "Profiled":
        if weights is self.weights:
            return self
        return replace(self, base=self.base.reweighted(weights), known_rank=self.rank)

    def take(self, rows: Array) -> "Profiled":
        return Profiled(self.base.take(rows), self.absorbed.take(rows))

    def effects_in(self, values: Array) -> Array:
        return self.absorbed.matrix @ self.effects_of(values)

    def running(self, rows: Array, values: Array, steps: Array | None = None) -> Array:
        """Return the running sums of Q times the values.

        On very many rows only one factor is taken out, which understates what a cut gains.
        """
        result = self.base.running(rows, values) - self._running_of_first(rows, values)
        root = self.absorber.root
        if root is None or not 0 < values.size * root.shape[1] <= SCAN_NUMBERS:
            return result
        before = np.zeros((root.shape[1], values.shape[1]))
        for part in blocks(len(rows), BLOCK_NUMBERS // 16 // root.shape[1] + 1):
            result[part] -= running_projection(self._times_root(rows[part]), values[part], before)
        return result

    def _running_of_first(self, rows: Array, values: Array) -> Array | float:
        """Return the part of the factor whose levels the base errors do not tie together."""
        if self.absorber.first is None:
            return 0.0
        codes, loadings = self.absorbed.codes[self.absorber.first, rows], self._row_sums[rows]
        order, start = group(codes, self.absorbed.size)
        parts = scale_rows(values, loadings)[order]
        sums = np.vstack([np.zeros(values.shape[1]), parts.cumsum(axis=0)])
        within = np.empty(values.shape)
        within[order] = sums[1:] - sums[start[codes[order]]] - parts / 2
        return scale_rows(within, loadings * self.absorber.inverse_diagonal[codes])

    @cached_property
    def _row_sums(self) -> Array:
        return self.base.times(np.ones(len(self.weights)))

    def _times_root(self, rows: Array) -> Array:
        """Return some rows of BD times the absorber's root."""
        if self.base.are_independent:
            effects = self.absorber.root[self.absorbed.codes[:, rows]].sum(axis=0)  # type: ignore[index]
            return scale_rows(effects, self.weights[rows])
        return self._all_times_root[rows]

    @cached_property
    def _all_times_root(self) -> Array:
        return self.base.times(self.absorbed.matrix @ self.absorber.root)

    @property
    def dummies(self) -> sparse.csr_array:
        return self.absorbed.matrix

    def totals(self, values: Any) -> Array:
        if sparse.issparse(values):
            return self.absorber.totals(values)
        return self.dummies.T @ self.base.times(values)

    def solve(self, totals: Array) -> Array:
        return self.absorber.solve(totals)

    def explained(self, rows: PieceRows) -> Array:
        return self.absorber.explained(rows)

    @property
    def has_exact_leverage(self) -> bool:
        return self.absorber.root is not None

    def effects_leverage(self) -> Array:
        """Return each whitened row's leverage on the effects; an upper bound without a root."""
        absorber, dummies = self.absorber, self.absorbed.matrix
        squares = self.base.whiten(np.ones(len(self.weights))) ** 2
        if absorber.root is None:
            return np.minimum(squares * (dummies @ absorber.orthogonal_variances), 1.0)
        leverage = squares * (dummies @ absorber.inverse_diagonal)
        for part, rows in self.base.whitened_blocks(dummies, absorber.root):
            leverage[part] += np.einsum("ij,ij->i", rows, rows)
        return leverage

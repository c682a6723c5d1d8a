"""Fixed effects of any number of levels, removed without making their columns.

The factor with the most levels is eliminated exactly, by its means. What is left for the other
factors' levels is a small dense system or, if they are many, goes to conjugate gradients.
"""

import operator
from functools import cached_property, reduce

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import lapack

from segreg.errors import SegregError
from segreg.geometry.ranks import group
from segreg.linalg import qr
from segreg.runtime.jit import Array

DENSE_LEVELS = 3000
NEARLY_BALANCED = 0.7  # The share of two factors' combinations that occur.
MOST_LEVERAGE_NUMBERS = 50_000_000


def _products(one: sparse.csr_array, other: sparse.csr_array) -> Array:
    """Return `one.T @ other`; a product of two sparse arrays is slow unless they are very so."""
    if other.shape[0] * other.shape[1] < 10 * other.nnz:
        return one.T @ other.toarray()
    return (one.T @ other).toarray()


class Absorber:
    """The levels of all factors are numbered in one sequence, the largest factor's first."""

    def __init__(self, codes: Array, weights: Array) -> None:
        present = [np.bincount(own) > 0 for own in codes]
        self.order = np.argsort([-own.sum() for own in present], kind="stable")
        self.levels = [np.flatnonzero(present[f]) for f in self.order]
        self.start = np.cumsum([0, *map(len, self.levels)])
        self.codes = [
            (np.cumsum(present[f]) - 1 + first)[codes[f]]
            for f, first in zip(self.order, self.start[:-1], strict=True)
        ]
        self.weights, self.size, self.first = weights, int(self.start[-1]), int(self.start[1])
        self.weight = self.totals(np.ones((len(weights), 1)))[:, 0]
        self.crossed, self.rank = [0], self.size
        """The factors that are nearly orthogonal to each other, and the free effects."""
        self._root: Array | None = None
        if len(codes) > 1:
            self._eliminate_first()

    def _eliminate_first(self) -> None:
        first, others, n = self.first, self.size - self.first, len(self.weights)
        unit, rest = self.codes[0], [codes - first for codes in self.codes[1:]]

        def table(one: Array, other: Array, levels: int) -> sparse.csr_array:
            if levels * others > 4 * n:
                return sparse.csr_array((self.weights, (one, other)), (levels, others))
            sums = np.bincount(one * others + other, self.weights, levels * others)
            return sparse.csr_array(sums.reshape(levels, others))

        self._cross = reduce(operator.add, (table(unit, codes, first) for codes in rest))
        self._own = reduce(operator.add, (table(a, b, others) for a in rest for b in rest))
        self._shares = self._cross.copy()
        self._shares.data /= self.weight[:first].repeat(np.diff(self._shares.indptr))
        second = np.count_nonzero(self._cross.indices < len(self.levels[1]))
        self.crossed += [1] * bool(second >= NEARLY_BALANCED * first * len(self.levels[1]))
        if others <= DENSE_LEVELS:
            scale = np.sqrt(self.weight[first:])
            left = (
                (self._own.toarray() - _products(self._cross, self._shares))
                / scale
                / scale[:, None]
            )
            factor, order, rank, _ = lapack.dpstrf(left, 1e-11)
            rank *= left.diagonal().max() > 1e-11
            kept, self._root = order[:rank] - 1, np.zeros((others, rank))
            self._root[kept] = qr.invert(np.triu(factor[:rank, :rank])) / scale[kept, None]
            self.rank = first + rank
            return
        from scipy.sparse.csgraph import connected_components  # Slow to import.

        for low, high in zip(self.start[1:-1], self.start[2:], strict=True):
            links = self._cross[:, low - first : high - first]
            self.rank -= connected_components(sparse.block_array([[None, links], [links.T, None]]))[
                0
            ]

    def totals(self, values: Array) -> Array:
        """Return the weighted sums by level of values that are rows by columns."""
        sums = np.zeros((self.size, values.shape[1]))
        for total, column in zip(sums.T, values.T, strict=True):
            for codes in self.codes:
                total += np.bincount(codes, column * self.weights, self.size)
        return sums

    def piece_totals(self, x: Array, labels: Array, slots: Array) -> sparse.csr_array:
        """Do the same for the design in which piece k's terms are the columns `slots[k]`."""
        sums, columns = (
            sparse.csr_array((self.size, slots.max() + 1)),
            [c * self.weights for c in x.T],
        )
        for codes in self.codes:
            pair, kept = codes * len(slots) + labels, slice(None)
            if self.size * len(slots) < len(pair):  # Counting is then quicker than hashing.
                keys = kept = np.flatnonzero(np.bincount(pair))  # type: ignore[assignment]
            else:
                pair, keys = pd.factorize(pair)
            level, piece = np.divmod(keys, len(slots))
            values = np.column_stack([np.bincount(pair, column)[kept] for column in columns])
            at = level.repeat(x.shape[1]), slots[piece].ravel()
            sums = sums + sparse.csr_array((values.ravel(), at), sums.shape)
        return sums

    def solve(self, totals: Array) -> Array:
        """Return least-squares effects, levels by columns, from the columns' `totals`."""
        means = totals[: self.first] / self.weight[: self.first, None]
        if self.size == self.first:
            return means
        own = totals[self.first :]
        others = self._solve_others(own - self._cross.T @ means, np.linalg.norm(own, axis=0))
        return np.vstack([means - self._shares @ others, others])

    def _solve_others(self, left: Array, sizes: Array) -> Array:
        if self._root is not None:
            return self._root @ (self._root.T @ left)
        from scipy.sparse.linalg import LinearOperator, cg  # Slow to import.

        weight, solved = self.weight[self.first :], np.empty(left.shape)
        system = LinearOperator(
            self._own.shape,
            lambda v: self._own @ v - self._cross.T @ (self._shares @ v),
            dtype=float,
        )
        scaling = sparse.diags_array(1 / weight)
        for j, column in enumerate(left.T):
            floor = 1e-13 * sizes[j]
            solved[:, j], failed = cg(system, column, rtol=1e-12, atol=floor, M=scaling)
            if failed:
                raise SegregError(
                    "The absorbed factors are too weakly linked to be told apart. Absorb fewer."
                )
        return solved

    def at(self, effects: Array, rows: slice = slice(None)) -> Array:
        """Add up each row's effects."""
        return reduce(np.add, (effects.take(c[rows], axis=0) for c in self.codes))

    def demean(self, values: Array) -> Array:
        """Return what the effects leave of values that are rows by columns."""
        return values - self.at(self.solve(self.totals(values)))

    def explained(self, totals: sparse.csr_array) -> Array:
        """Return the part of a design's cross products that the effects explain."""
        own = totals[: self.first]
        means = sparse.diags_array(1 / self.weight[: self.first]) @ own
        gram = _products(own, means)
        if self.size > self.first:
            others = totals[self.first :].toarray()
            left = others - _products(self._cross, means)
            gram += left.T @ self._solve_others(left, np.linalg.norm(others, axis=0))
        return gram

    def running(self, rows: Array, values: Array) -> Array:
        """Return the effects' part of `Tiled.running`; exact for one factor, or two in balance."""
        roots = np.sqrt(self.weights[rows])[:, None]
        values = values * roots
        result = (1 - len(self.crossed)) * (values.cumsum(axis=0) - values / 2) / self.weights.sum()
        for codes in (self.codes[factor][rows] for factor in self.crossed):
            order, start = group(codes, self.size)
            sums = np.vstack([0 * values[:1], values[order].cumsum(axis=0)])
            within = sums[1:] - sums[start[codes[order]]] - values[order] / 2
            result[order] += within / self.weight[codes[order], None]
        return result * roots

    @property
    def has_exact_leverage(self) -> bool:
        """Whether that is affordable."""
        numbers = self.first * (self.size - self.first)
        return not numbers or (self._root is not None and numbers <= MOST_LEVERAGE_NUMBERS)

    def leverage(self) -> Array:
        """Return each row's leverage on the effects alone."""
        if self.size == self.first or not self.has_exact_leverage:
            return np.minimum(self.weights * self.at(1 / self.weight), 1.0)
        assert self._root is not None
        inverse, unit = self._root @ self._root.T, self.codes[0]
        through, others = self._shares @ inverse, [codes - self.first for codes in self.codes[1:]]
        leverage = (1 / self.weight[: self.first] + self._shares.multiply(through).sum(axis=1))[
            unit
        ]
        for one in others:
            leverage += sum(inverse[one, other] for other in others) - 2 * through[unit, one]
        return self.weights * leverage

    @cached_property
    def informative(self) -> Array:
        """By row: it is not alone in a level, even once all such rows are set aside."""
        kept = np.ones(len(self.weights), bool)
        while True:
            alone = [np.bincount(codes, kept, self.size)[codes] == 1 for codes in self.codes]
            if not (alone_now := np.any(alone, axis=0) & kept).any():
                return kept
            kept &= ~alone_now

    def counted(self, groups: Array | None) -> int:
        """Count the effects as fixest does for robust errors: one for a factor within clusters."""
        kept = self.informative
        count = self.rank - int((~kept).sum())
        for codes in self.codes if groups is not None else ():
            cluster = np.full(self.size, -1)
            cluster[codes[kept]] = groups[kept]  # type: ignore[index]
            if (cluster[codes[kept]] == groups[kept]).all():  # type: ignore[index]
                count -= int((cluster >= 0).sum()) - 1
        return max(count, 1)

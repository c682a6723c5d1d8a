"""Errors that are a field plus a nugget, by Vecchia's sparse precision."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from segreg.estimate.effects.levels import RandomLevels
from segreg.estimate.errors.base import BLOCK_NUMBERS, BaseErrors
from segreg.estimate.field.components import Components
from segreg.estimate.field.precision import Precision, label_rows
from segreg.estimate.field.pseudo import GaussianRows
from segreg.linalg.gram import Gram, PieceRows
from segreg.linalg.sparse import scale_rows, to_dense
from segreg.runtime.jit import Array
from segreg.runtime.workers import blocks


@dataclass(frozen=True, eq=False)
class Correlated(BaseErrors):
    """The finest term and the nugget. The weights divide the variance of both alike."""

    weights: Array
    precision: Precision
    components: Components
    random: RandomLevels | None = None
    """Those of any coarser terms, which `Mixed` adds to these errors."""
    sites: GaussianRows | None = None
    """In a family: the working rows that these are the errors of."""
    dispersion: float = 1.0
    """How many times more the coefficients vary within pieces than the errors explain."""

    @property
    def correlation(self) -> "Correlated":
        """These errors themselves."""
        return self

    @cached_property
    def log_volume(self) -> float:
        """The log-determinant, with what a family's working rows leave out of its likelihood."""
        if self.sites is None:
            return self.precision.log_determinant
        surplus = self.sites.surplus - np.log(self.weights).sum()
        return float(self.precision.log_determinant + surplus)

    @property
    def has_known_scale(self) -> bool:
        """Whether these are the working rows of a family that has no dispersion."""
        return self.sites is not None and self.sites.known_dispersion

    def diagonal(self) -> Array:
        """Return that of Q."""
        return self.weights * self.precision.diagonal()

    @property
    def inflation(self) -> float:
        """The dispersion."""
        return self.dispersion

    def reweighted(self, weights: Array) -> "Correlated":
        """Return the same correlation with other weights. Working rows keep their own."""
        return self if weights is self.weights or self.sites else replace(self, weights=weights)

    def scaled(self, factor: float) -> "Correlated":
        """Multiply the covariance."""
        return replace(
            self,
            precision=self.precision.reweighted(1 / factor),
            components=self.components.scaled(factor),
            random=self.random and self.random.scaled(factor),
        )

    def is_same_base(self, other: "Correlated") -> bool:
        """Tell whether the finest term is the same, over the same rows in the same order."""
        own, theirs = self.precision, other.precision
        pairs = (self.weights, other.weights), (own.grouping.of_row, theirs.grouping.of_row)
        return own.between is theirs.between and all(
            a is b or np.array_equal(a, b) for a, b in pairs
        )

    def take(self, rows: Array) -> "Correlated":
        """Return the errors of all rows, in another order."""
        precision = replace(self.precision, grouping=self.precision.grouping.reordered(rows))
        return replace(
            self,
            weights=self.weights[rows],
            precision=precision,
            random=self.random and self.random.take(rows),
            sites=self.sites and self.sites.take(rows),
        )

    def whiten(self, values: Array) -> Array:
        """Return Wv."""
        return _on_columns(self.precision.whiten, scale_rows(values, self.roots))

    def decorrelate(self, values: Array) -> Array:
        """Return values whose errors are independent, and still have their weights."""
        return scale_rows(self.whiten(values), 1 / self.roots)

    def whiten_transposed(self, values: Array) -> Array:
        """Return W'v."""
        return scale_rows(_on_columns(self.precision.whiten_transposed, values), self.roots)

    def times(self, values: Array) -> Array:
        """Return Qv."""
        weighted = scale_rows(values, self.roots)
        return scale_rows(_on_columns(self.precision.times, weighted), self.roots)

    def times_sparse(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return Q times a sparse matrix."""
        return scale_rows(self.precision.times_sparse(scale_rows(matrix, self.roots)), self.roots)

    def running(self, rows: Array, values: Array, steps: Array | None = None) -> Array:
        """Return the running sums of Q times the values."""
        roots = self.roots[rows]
        return scale_rows(self.precision.running(rows, scale_rows(values, roots)), roots)

    def gram(self, rows: PieceRows) -> Gram:
        """Return the cross products under Q, with the pieces' copies of each shared term joined."""
        z, slots = scale_rows(np.column_stack([rows.x, rows.y]), self.roots), rows.slots
        labelled = label_rows(self.precision.grouping, z, rows.labels, rows.pieces)
        size = slots.item(-1) + 1
        target = np.concatenate([[size - 1], slots[:, :-1].ravel()])
        cells = (target[:, None] * size + target).ravel()
        products = self.precision.gram(labelled).ravel()
        matrix = np.bincount(cells, products, size**2).reshape(size, size)
        sizes = np.empty(size)  # A term is judged aliased by its size in the largest piece.
        sizes[slots] = matrix.diagonal()[slots].max(axis=0)
        return Gram.dense(matrix, rows.pieces, rows.own, sizes)

    def whitened_blocks(
        self, matrix: sparse.csr_array, combinations: Array
    ) -> Iterator[tuple[slice, Array]]:
        """Yield `W @ matrix @ combinations`, in runs of rows."""
        weighted, place = scale_rows(matrix, self.roots), self.precision.grouping.of_row
        by_place, scale = self.precision.whiten_by_place(weighted)
        for part in blocks(len(place), BLOCK_NUMBERS // (combinations.shape[1] + 1) + 1):
            places, within = np.unique(place[part], return_inverse=True)
            shared = to_dense(by_place[places] @ combinations)[within]
            shared = self.precision.grouping.load(shared, part)
            yield part, shared + scale_rows(weighted[part] @ combinations, scale[place[part]])

    def factors(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return F times a matrix."""
        return self.precision.factors(scale_rows(matrix, self.roots))

    @property
    def factor_weights(self) -> Array:
        """The vector s of Q = F' diag(s) F."""
        return self.precision.factor_weights


def _on_columns(function: Callable[[Array], Array], values: Array) -> Array:
    return function(values[:, None])[:, 0] if values.ndim == 1 else function(values)

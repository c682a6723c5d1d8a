"""Errors that are a field plus a nugget, by Vecchia's sparse precision."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from segreg.estimate.effects.levels import RandomLevels
from segreg.estimate.errors.base import BLOCK_NUMBERS, BaseErrors
from segreg.estimate.field.components import Components
from segreg.estimate.field.precision import Labelled, Precision, label_rows
from segreg.estimate.field.sites import Sites
from segreg.linalg.gram import Gram, PieceRows
from segreg.linalg.sparse import scale_rows, to_dense
from segreg.runtime.jit import Array
from segreg.runtime.workers import blocks

MATCHED_ROWS = 5000  # Enough to match pieces, since a poor match only costs time.
MOST_MOVED = 0.3  # Of the rows. If more change pieces, summing afresh is quicker than an update.


@dataclass(frozen=True, eq=False)
class _UpdatableGram(Gram):
    """A `Gram` with what it was summed from."""

    labelled: Labelled
    copies: Array
    """The result of `Precision.gram`."""


@dataclass(frozen=True, eq=False)
class Correlated(BaseErrors):
    """The finest term and the nugget. The weights divide the variance of both alike."""

    weights: Array
    precision: Precision
    components: Components
    random: RandomLevels | None = None
    """Those of any coarser terms, which `Mixed` adds to these errors."""
    sites: Sites | None = None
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
        return self.sites is not None and self.sites.loss.known_dispersion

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

    def label(self, rows: PieceRows) -> Labelled:
        """Return the weighted rows, as a `Precision` sums them."""
        z = scale_rows(np.column_stack([rows.x, rows.y]), self.roots)
        return label_rows(self.precision.grouping, z, rows.labels, rows.pieces)

    def gram(self, rows: PieceRows, near: Gram | None = None) -> Gram:
        """Return the cross products. Only what changes is summed if few rows have moved."""
        if isinstance(near, _UpdatableGram):
            grouping, before = self.precision.grouping, near.labelled
            labelled = label_rows(grouping, before.z, rows.labels, rows.pieces, before.sums)
            copies = self._updated(near, labelled)
        else:
            labelled = self.label(rows)
            copies = self.precision.gram(labelled)
        return _UpdatableGram(
            **vars(gram_of_copies(copies, rows)), labelled=labelled, copies=copies
        )

    def _updated(self, near: _UpdatableGram, new: Labelled) -> Array:
        old, terms = near.labelled, new.z.shape[1] - 1
        # A new piece takes the number of the old one that it has most in common with.
        some = slice(None, None, len(new.labels) // MATCHED_ROWS + 1)
        pairs = old.labels[some].astype(np.intp) * new.pieces + new.labels[some]
        common = np.bincount(pairs, minlength=old.pieces * new.pieces).reshape(old.pieces, -1)
        parent, child = common.argmax(axis=0), common.argmax(axis=1)
        if new.pieces < old.pieces and np.array_equal(child[old.labels], new.labels):
            return _added_up(near.copies, _columns_of(child, terms), new.size)
        inherits = child[parent] == np.arange(new.pieces)
        number = np.where(inherits, parent, old.pieces + np.cumsum(~inherits) - 1).astype(np.int32)
        labels, pieces = number[new.labels], old.pieces + int((~inherits).sum())
        moved = np.flatnonzero(labels != old.labels)
        if len(moved) > MOST_MOVED * len(labels):
            return self.precision.gram(new)
        whole = np.where(new.whole < 0, new.whole, number[new.whole])
        after = Labelled(new.z, labels, new.sums, whole, pieces)
        copies = self.precision.gram_change(old._replace(pieces=pieces), after, moved)
        copies[: old.size, : old.size] += near.copies
        columns = _columns_of(number, terms)
        return copies.take(columns, axis=0).take(columns, axis=1)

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


def _columns_of(pieces: Array, terms: int) -> Array:
    """List the columns of y and of some pieces in the result of `Precision.gram`."""
    return np.concatenate([[0], (terms * pieces[:, None] + np.arange(1, terms + 1)).ravel()])


def _added_up(products: Array, target: Array, size: int) -> Array:
    """Return the cross products once the columns that have the same `target` are added up."""
    cells = (target[:, None] * size + target).ravel()
    return np.bincount(cells, products.ravel(), size**2).reshape(size, size)


def gram_of_copies(copies: Array, rows: PieceRows) -> Gram:
    """Join the pieces' copies of each shared term in the result of `Precision.gram`."""
    slots = rows.slots
    size = slots.item(-1) + 1
    matrix = _added_up(copies, np.concatenate([[size - 1], slots[:, :-1].ravel()]), size)
    # A term has one size in all pieces, since updates leave one piece's rounding error in another.
    sizes = np.empty(size)
    sizes[slots] = matrix.diagonal()[slots].max(axis=0)
    return Gram.dense(matrix, rows.pieces, rows.own, sizes)


def _on_columns(function: Callable[[Array], Array], values: Array) -> Array:
    return function(values[:, None])[:, 0] if values.ndim == 1 else function(values)

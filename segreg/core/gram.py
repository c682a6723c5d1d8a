"""Least squares on all pieces at once, from cross products.

The varying terms form one block for each piece, or one dense block if the errors tie the pieces
together. What they leave of the shared terms is one more small regression.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, lapack

from segreg.core import moments
from segreg.core.jit import ZERO, Array, as_argument, kernel
from segreg.core.sparse import from_rows
from segreg.core.workers import blocks

# A column is aliased when the others, and any absorbed effects, leave less than this share of its
# squares. Taking out effects is a difference of long sums, whose rounding error can reach 1e-12.
ALIASED = 1e-10
UNKNOWN = 1e6  # Times its usual variance: that of a coefficient of which the data say nothing.
SUMMED_ROWS = 16_384  # Partial sums keep digits, and let Ctrl-C be heard.


def coefficient_index(pieces: int, varying: Array) -> Array:
    """Return each coefficient's number, by piece and term. The shared ones come last."""
    own = int(varying.sum())
    coef_index = np.empty((pieces, len(varying)), np.intp)
    coef_index[:, varying] = np.arange(pieces * own).reshape(pieces, own)
    coef_index[:, ~varying] = pieces * own + np.arange(len(varying) - own)
    return coef_index


@lru_cache(maxsize=64)
def _leading_index(pieces: int, own: int, terms: int) -> Array:
    return coefficient_index(pieces, np.arange(terms) < own)


def joint_design(x: Array, labels: Array, coef_index: Array) -> sparse.csr_array:
    """Return the design in which piece k's terms are the columns `coef_index[k]`."""
    return from_rows(
        x, coef_index.astype(np.int32).take(labels, axis=0), int(coef_index.max(initial=-1)) + 1
    )


class PieceRows(NamedTuple):
    """A regression in pieces. The first `own` terms vary by piece, and the rest are shared."""

    x: Array
    own: int
    y: Array
    labels: Array
    pieces: int

    @property
    def coef_index(self) -> Array:
        """The number of each column of `[x y]` in the joint design, by piece. That of y is last."""
        return _leading_index(self.pieces, self.own, self.x.shape[1] + 1)

    def joint(self) -> sparse.csr_array:
        """Return the joint design, with y as its last column."""
        return joint_design(np.column_stack([self.x, self.y]), self.labels, self.coef_index)


@dataclass(frozen=True, eq=False)
class Gram:
    """The cross products of the varying terms, the shared terms and y."""

    pieces: int
    varying: Array
    """Blocks of the varying terms with each other."""
    cross: Array
    """Each block's terms with the shared terms and y."""
    common: Array
    """The shared terms and y with each other."""
    sizes: Array
    """By column of the joint design: the squares that its rounding error is a share of."""

    @classmethod
    def by_piece(cls, rows: PieceRows, weights: Array) -> "Gram":
        """Sum the weighted cross products of independent rows, piece by piece."""
        products, own = _weighted_products(rows, weights), rows.own
        squares = products.diagonal(axis1=1, axis2=2)[:, :own]
        # A column that is 0 in a piece holds nothing but rounding error there.
        squares = squares + ALIASED * squares.sum(axis=1, keepdims=True)
        common = products[:, own:, own:].sum(axis=0)
        sizes = np.concatenate([squares.ravel(), common.diagonal()])
        return cls(rows.pieces, products[:, :own, :own], products[:, :own, own:], common, sizes)

    @classmethod
    def dense(cls, matrix: Array, pieces: int, own: int, sizes: Array) -> "Gram":
        """Take the cross products of the joint design, with y last."""
        split = pieces * own
        varying, cross = matrix[None, :split, :split], matrix[None, :split, split:]
        return cls(pieces, varying, cross, matrix[split:, split:], sizes)

    @property
    def own(self) -> int:
        """The number of terms that vary."""
        return len(self.varying) * self.varying.shape[1] // self.pieces

    @property
    def block_sizes(self) -> Array:
        """The `sizes` of the varying terms, by block."""
        return self.sizes[: self.pieces * self.own].reshape(self.varying.shape[:2])

    def matrix(self) -> Array:
        """Return the cross products of the joint design, with y last."""
        cross = self.cross.reshape(-1, len(self.common))
        return np.block([[_block_diagonal(self.varying), cross], [cross.T, self.common]])

    def less(self, explained: Array) -> "Gram":
        """Return the cross products less the part that effects have `explained`."""
        return Gram.dense(self.matrix() - explained, self.pieces, self.own, self.sizes)

    def with_blocks(self, kept: Array, changed: Array, new: "Gram") -> "Gram":
        """Return the blocks `kept` of unrelated pieces, with the `changed` ones from `new`."""
        varying, cross, sizes = self.varying[kept], self.cross[kept], self.block_sizes[kept]
        varying[changed], cross[changed], sizes[changed] = new.varying, new.cross, new.block_sizes
        sizes = np.r_[sizes.ravel(), self.sizes[-1]]
        return replace(self, pieces=len(kept), varying=varying, cross=cross, sizes=sizes)


def _block_diagonal(matrices: Array) -> Array:
    return matrices[0] if len(matrices) == 1 else block_diag(*matrices)


def _weighted_products(rows: PieceRows, weights: Array) -> Array:
    """Return each piece's weighted cross products of `[x y]`."""
    columns = rows.x.shape[1] + 1
    total, line = np.zeros((rows.pieces, moments.width(columns))), np.empty((1, columns))
    labels = rows.labels.astype(np.int32, copy=False)
    for part in blocks(len(labels), max(SUMMED_ROWS, 50 * rows.pieces)):
        x, y, w, piece = (as_argument(array[part]) for array in (rows.x, rows.y, weights, labels))
        sums = np.zeros(total.shape)
        _add_weighted(x, y, w, piece, line, sums)
        total += sums
    return moments.unpack(total)


@kernel
def _add_weighted(
    x: Array, y: Array, weights: Array, labels: Array, line: Array, sums: Array
) -> None:
    """Add each row of `[x y]` to its piece's moments. `line` is scratch."""
    for i in range(len(y)):
        for j in range(x.shape[1]):
            line[0, j] = x[i, j]
        line[0, -1] = y[i]
        moments.add_row(sums, labels[i] + ZERO, line, ZERO, 1.0, weights[i])


class InverseRoot(NamedTuple):
    """For each of some matrices G, a matrix R such that RR' inverts G on the columns `kept`."""

    root: Array
    """R, whose rows and columns are 0 where not kept."""
    kept: Array
    log_determinant: float


def inverse_root(matrices: Array, sizes: Array) -> InverseRoot:
    """Factor a stack of cross products, leaving out the columns that are aliased."""
    root, kept = np.zeros(matrices.shape), np.zeros(sizes.shape, bool)
    if not sizes.size:
        return InverseRoot(root, kept, 0.0)
    numbers = np.arange(sizes.shape[1])
    # Among equal pivots the earlier column goes first, so that rounding never chooses the basis.
    scales = np.sqrt(np.maximum(sizes, 1e-300) * (1 + 1e-11 * numbers))
    scaled = matrices * (numbers[:, None] <= numbers) / scales[:, :, None] / scales[:, None, :]
    # LAPACK accepts any first pivot above 0.
    for block in (scaled.diagonal(axis1=1, axis2=2).max(axis=1) > ALIASED).nonzero()[0].tolist():
        factor, order, rank, _ = lapack.dpstrf(scaled[block], ALIASED)
        columns = order[:rank] - 1
        root[block, columns[:, None], columns] = lapack.dtrtri(factor[:rank, :rank])[0]
        kept[block, columns] = True
    root /= scales[:, :, None]
    pivots = root.diagonal(axis1=1, axis2=2)[kept]
    return InverseRoot(root, kept, float(-2 * np.log(pivots).sum()))


class GramFit:
    """The regression of y on the joint design. An aliased column gets the coefficient 0."""

    def __init__(self, gram: Gram) -> None:
        self.gram = gram
        self.varying = inverse_root(gram.varying, gram.block_sizes)
        self._effects = self.varying.root.transpose(0, 2, 1) @ gram.cross
        effects = self._effects.reshape(-1, len(gram.common))
        left = gram.common - effects.T @ effects
        self.shared = inverse_root(left[None, :-1, :-1], gram.sizes[None, len(effects) : -1])
        self._shared_effects = self.shared.root[0].T @ left[:-1, -1]
        # Below the floor, the difference is rounding error.
        floor = max(100 * moments.CANCELLATION * gram.sizes[-1], 1e-300)
        self.rss = float(max(left[-1, -1] - self._shared_effects @ self._shared_effects, floor))

    @property
    def kept(self) -> Array:
        """By column of the joint design: it is not aliased."""
        return np.r_[self.varying.kept.ravel(), self.shared.kept[0]]

    @property
    def rank(self) -> int:
        """The number of columns kept."""
        return int(self.varying.kept.sum() + self.shared.kept.sum())

    @property
    def log_determinant(self) -> float:
        """The log-determinant of the cross products of the columns kept."""
        return self.varying.log_determinant + self.shared.log_determinant

    @cached_property
    def _through(self) -> Array:
        """By piece: the varying terms' coefficients for each shared term, and for y."""
        gram = self.gram
        return (self.varying.root @ self._effects).reshape(gram.pieces, gram.own, len(gram.common))

    @cached_property
    def coefficients(self) -> Array:
        """Pieces by terms."""
        shared = self.shared.root[0] @ self._shared_effects
        own = self._through[..., -1] - self._through[..., :-1] @ shared
        return np.concatenate([own, shared[None].repeat(len(own), axis=0)], axis=1)

    @cached_property
    def shared_directions(self) -> Array:
        """By piece and term: coefficients whose fits are what only the shared terms can explain.

        The fits of these directions are orthonormal.
        """
        root = self.shared.root[0]
        own = -self._through[..., :-1] @ root
        return np.concatenate([own, np.broadcast_to(root, (len(own), *root.shape))], axis=1)

    def root(self) -> Array:
        """Return R such that the joint design times R is orthonormal."""
        own, split = self.gram.own, self.varying.kept.size
        root = block_diag(_block_diagonal(self.varying.root), self.shared.root[0])
        root[:split, split:] = self.shared_directions[:, :own].reshape(split, len(root) - split)
        return root[:, self.kept]

    def null_space(self) -> Array:
        """Return, for each aliased column, a change in the coefficients that changes no fit."""
        root, aliased = self.root(), np.flatnonzero(~self.kept)
        directions = -root @ (root.T @ self.gram.matrix()[:-1, aliased])
        directions[aliased, np.arange(len(aliased))] = 1.0
        return directions

    def difference_covariances(self, one: Array, other: Array) -> Array:
        """Return the unscaled covariance of the difference in the varying terms, for each pair."""
        gram, (root, kept, _) = self.gram, self.varying
        if not kept.all():
            null = np.eye(root.shape[1]) - root @ (root.transpose(0, 2, 1) @ gram.varying)
            root = root + null * (np.sqrt(UNKNOWN / gram.block_sizes.clip(1e-100)) * ~kept)[:, None]
        by_piece = root.reshape(gram.pieces, gram.own, root.shape[1])
        if len(root) == 1:
            parts = [by_piece[one] - by_piece[other]]
        else:
            parts = [by_piece[one], by_piece[other]]
        shared = self.shared_directions[:, : gram.own]
        whole = np.concatenate([*parts, shared[one] - shared[other]], axis=2)
        return whole @ whole.transpose(0, 2, 1)

"""A partition with its exact GLS fit, which is updated when a few rows change pieces."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segreg.estimate.correlated.precision import Labelled, Precision, label_rows
from segreg.linalg import moments
from segreg.linalg.joint import JointFit
from segreg.runtime.jit import Array
from segreg.search.refine.rows import Rows

EXACT = 1e-10  # Of the one-piece fit's residuals.


@dataclass(frozen=True, eq=False)
class State:
    """Unlike a `Tiling`'s, its cost is no sum over pieces: neighbours' errors are tied together."""

    rows: Rows
    precision: Precision
    lower: Array
    upper: Array
    """The corners in ranks, pieces by axes."""
    labelled: Labelled
    nobs: Array
    gram: Array

    @classmethod
    def of(cls, rows: Rows, precision: Precision, lower: Array, upper: Array) -> "State":
        """Fit some boxes."""
        labels = rows.labels(lower, upper)
        labelled = label_rows(precision.grouping, rows.z, labels, len(lower))
        nobs = np.bincount(labels, minlength=len(lower))
        return cls(rows, precision, lower, upper, labelled, nobs, precision.gram(labelled))

    @property
    def size(self) -> int:
        """The number of pieces."""
        return len(self.lower)

    @property
    def terms(self) -> int:
        """The coefficients in each."""
        return int(self.rows.z.shape[1] - 1)

    @cached_property
    def fit(self) -> JointFit:
        """The GLS fit."""
        return JointFit(self.gram, self.terms)

    @property
    def rss(self) -> float:
        """r'Qr, or its rounding error if that is more."""
        return max(self.fit.rss, 100 * moments.CANCELLATION * self.gram[0, 0], 1e-300)

    @property
    def is_exact(self) -> bool:
        """Whether nothing but rounding error is left."""
        return not np.mean(self.residuals**2) > EXACT**2

    @property
    def variance(self) -> float:
        """The errors' variance."""
        return self.rss / max(len(self.rows.z) - len(self.fit.kept), 1)

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood, less what depends on the precision alone."""
        return float(len(self.rows.z) * np.log(self.rss))

    @cached_property
    def residuals(self) -> Array:
        """By row."""
        z, coefficients = self.rows.z, self.fit.coefficients.take(self.labelled.labels, axis=0)
        return z[:, -1] - np.einsum("ij,ij->i", z[:, :-1], coefficients)

    @cached_property
    def whitened(self) -> Array:
        """The residuals, made independent."""
        return self.precision.whiten(self.residuals[:, None])[:, 0]

    @cached_property
    def scores(self) -> Array:
        """Qr, by row."""
        return self.precision.times(self.residuals[:, None])[:, 0]

    def key(self, pieces: Array | list[int]) -> bytes:
        """Identify some of the boxes."""
        return b"".join(sorted(self.lower[k].tobytes() + self.upper[k].tobytes() for k in pieces))

    def pieces_not_in(self, other: "State") -> list[int]:
        """List the pieces whose boxes another state lacks."""
        theirs = {other.key([piece]) for piece in range(other.size)}
        return [piece for piece in range(self.size) if self.key([piece]) not in theirs]

    def under(self, precision: Precision) -> "State":
        """Return the same pieces under another precision of the same places."""
        return replace(self, precision=precision, gram=precision.gram(self.labelled))

    def retiled(self, lower: Array, upper: Array) -> "State":
        """Return the state with other corners. Boxes may be added at the end, or flattened."""
        pieces, labels, size = len(lower), self.labelled.labels.copy(), self.size
        solid, grown = np.all(lower < upper, axis=1), np.ones(len(lower), bool)
        grown[:size] = ((lower[:size] < self.lower) | (upper[:size] > self.upper)).any(axis=1)
        parts = [np.empty(0, np.int32)]
        for piece in np.flatnonzero(solid & grown):
            inside = self.rows.within(lower[piece], upper[piece])
            parts.append(inside[labels[inside] != piece])
            labels[parts[-1]] = piece
        moved, before = np.concatenate(parts), self.labelled._replace(pieces=pieces)
        after = label_rows(self.precision.grouping, self.rows.z, labels, pieces, before.sums)
        gram = self.precision.gram_change(before, after, moved)
        gram[: len(self.gram), : len(self.gram)] += self.gram
        nobs = np.bincount(labels[moved], minlength=pieces)
        nobs[:size] += self.nobs - np.bincount(before.labels[moved], minlength=size)
        if not solid.all():
            number = np.r_[np.cumsum(solid) - 1, -1].astype(np.int32)
            after = Labelled(
                after.z, number[labels], after.sums, number[after.whole], int(solid.sum())
            )
            columns = np.flatnonzero(np.r_[True, solid.repeat(self.terms)])
            gram = gram[np.ix_(columns, columns)]
        return State(
            self.rows, self.precision, lower[solid], upper[solid], after, nobs[solid], gram
        )

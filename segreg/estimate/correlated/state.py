"""A partition with its exact GLS fit, which is updated when a few rows change pieces."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segreg.estimate.field.precision import Labelled, Precision, label_rows
from segreg.estimate.fits import by_row
from segreg.estimate.moves.tiled import Tiled
from segreg.linalg import moments
from segreg.linalg.gram import JointFit
from segreg.runtime.jit import Array
from segreg.search.refine.rows import Rows

EXACT = 1e-10  # Of the one-piece fit's residuals.


@dataclass(frozen=True, eq=False)
class State(Tiled):
    """Unlike a `Tiling`'s, its cost is no sum over pieces: neighbours' errors are tied together."""

    precision: Precision
    labelled: Labelled
    gram: Array
    shared: int

    @classmethod
    def of(
        cls, rows: Rows, precision: Precision, lower: Array, upper: Array, shared: int = 0
    ) -> "State":
        """Fit some boxes. The last `shared` terms have one coefficient for all."""
        labels = rows.labels(lower, upper)
        labelled = label_rows(precision.grouping, rows.z, labels, len(lower))
        nobs, gram = np.bincount(labels, minlength=len(lower)), precision.gram(labelled)
        return cls(rows, lower, upper, labels, nobs, precision, labelled, gram, shared)

    @property
    def terms(self) -> int:
        """The coefficients in each."""
        return int(self.rows.z.shape[1] - 1)

    @property
    def own(self) -> int:
        """Those of them that are not shared."""
        return self.terms - self.shared

    @cached_property
    def fit(self) -> JointFit:
        """The GLS fit."""
        return JointFit(self.gram, np.arange(self.terms) < self.own)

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
        return self.rows.z[:, -1] - by_row(self.rows.z[:, :-1], self.fit.coefficients, self.labels)

    @cached_property
    def whitened(self) -> Array:
        """The residuals, made independent."""
        return self.precision.whiten(self.residuals[:, None])[:, 0]

    @cached_property
    def scores(self) -> Array:
        """Qr, by row."""
        return self.precision.times(self.residuals[:, None])[:, 0]

    def own_columns(self, rows: Array) -> Array:
        """Return the weighted terms that vary by piece."""
        return self.rows.z[rows, : self.own]

    def running(self, rows: Array, values: Array) -> Array:
        """See `Precision.running`."""
        return self.precision.running(rows, values)

    def carried(self, rows: Array, new: Array) -> Array:
        """Return the change in r'Qr as one after another of `rows` takes a `new` piece's fit."""
        steps = self.fit.coefficients[self.labels[rows]] - self.fit.coefficients[new]
        return self.stepped(rows, np.einsum("ij,ij->i", self.rows.z[rows, :-1], steps))

    def fusing_losses(self, below: Array, above: Array) -> Array:
        """Return the rise in deviance if each pair of pieces had one fit, by Wald's test."""
        own = self.own
        inverse, coefficients = self.fit.inverse[:, :own, :, :own], self.fit.coefficients[:, :own]
        gram, cross = np.zeros((len(below), own + 1, own + 1)), inverse[below, :, above]
        gram[:, :-1, :-1] = inverse[below, :, below] + inverse[above, :, above] - cross
        gram[:, :-1, :-1] -= cross.transpose(0, 2, 1)
        gram[:, :-1, -1] = coefficients[below] - coefficients[above]
        return len(self.rows.z) * np.log1p(moments.explained(gram, np.zeros(own)) / self.rss)

    def under(self, precision: Precision) -> "State":
        """Return the same pieces under another precision of the same places."""
        return replace(self, precision=precision, gram=precision.gram(self.labelled))

    def retiled(self, lower: Array, upper: Array) -> "State":
        """Return the state with other corners. Boxes may be added at the end, or flattened."""
        pieces, labels, size = len(lower), self.labels.copy(), self.size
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
        boxes = lower[solid], upper[solid], after.labels, nobs[solid]
        return State(self.rows, *boxes, self.precision, after, gram, self.shared)

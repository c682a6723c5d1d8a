"""Lines that meet: where they bend, and the linear restrictions on their coefficients.

Flat pieces, the origin and given knots each restrict the coefficients. Knots that are estimated
restrict nothing: to first order, each can move to where two free lines cross.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space

from segreg.core.gram import Gram, GramFit
from segreg.core.jit import Array
from segreg.errors import SegregError
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.options import Options
from segreg.model.estimates import Estimates, fit_pieces
from segreg.model.sums import Sums

EXAMPLE = "as in 'y ~ x + shared(w) | seg(x)'"


def rate_along(x: Array, t: Array) -> float:
    """Return the change in x over one unit of t if it is a straight line, and otherwise 0."""
    low, high = t.argmin(), t.argmax()
    slope = float((x[high] - x[low]) / ((t[high] - t[low]) or np.inf))
    rounding = 1e-9 * np.ptp(x) + 1e-14 * np.abs(x).max()
    return slope if np.abs(x - x[low] - slope * (t - t[low])).max() <= rounding else 0.0


def line_column(design: Design, encoder: Encoder) -> tuple[int, float]:
    """Find the term that is the coordinate, and its change over one unit of that."""
    own, t = np.flatnonzero(encoder.varying), design.coordinates[0]
    if len(encoder.coordinates) > 1 or encoder.coordinates[0].levels:
        raise SegregError(f"continuous=True needs one coordinate, of numbers or dates, {EXAMPLE}.")
    if not encoder.intercept or 0 in encoder.shared:
        raise SegregError(f"continuous=True needs an intercept that is not shared, {EXAMPLE}.")
    if encoder.through_origin and encoder.absorbed:
        raise SegregError(
            "Absorbed effects take up the level, so the line cannot pass through the origin. "
            "Keep the intercept, or leave out absorb(...)."
        )
    if not np.ptp(t):
        raise SegregError("continuous=True needs a coordinate with more than one value.")
    for column in own[1:]:
        if slope := rate_along(design.table[:, column], t):
            if others := [encoder.terms[j] for j in own[1:] if j != column]:
                raise SegregError(
                    f"With continuous=True only the coordinate's slope may vary, but {others[0]} "
                    f"would too. Put the other terms in shared(...), {EXAMPLE}."
                )
            return int(column), slope
    raise SegregError(
        f"continuous=True needs the coordinate {encoder.coordinates[0].name} among the terms that "
        f"vary, {EXAMPLE}."
    )


class Shape(NamedTuple):
    """What constrains a broken line: pieces that are `flat`, and a place where it is 0."""

    flat: str | None = None
    origin: float | None = None
    """Where the line's term is 0, on the scale of the knots."""

    @property
    def is_free(self) -> bool:
        """Whether nothing does."""
        return self.flat is None and self.origin is None

    def sloping(self, pieces: int) -> Array:
        """Mark the pieces that have a slope."""
        piece = np.arange(pieces)
        first, last = piece == 0, piece == pieces - 1
        flat = {"first": first, "last": last, "ends": first | last, "middle": ~(first ^ last)}
        return ~flat[self.flat] if self.flat else np.ones(pieces, bool)

    def ramps(self, t: Array, knots: Array, start: float) -> Array:
        """Return, for each piece with a slope, how far along it each t lies beyond `start`."""
        sloping = self.sloping(len(knots) + 1)
        low, high = np.r_[-np.inf, knots][sloping], np.r_[knots, np.inf][sloping]
        return t[:, None].clip(low, high) - np.clip(start, low, high)


class Bends(NamedTuple):
    """Where lines meet, in the values of their term."""

    column: int
    knots: Array
    sign: float
    """-1 if the term falls as the coordinate rises."""
    shape: Shape

    @classmethod
    def of(cls, positions: Array, design: Design, encoder: Encoder, flat: str | None) -> "Bends":
        """Take the bends' positions along the coordinate."""
        (column, slope), t = line_column(design, encoder), design.coordinates[0]
        knots = design.table[t.argmin(), column] + slope * (np.sort(positions) - t.min())
        shape = Shape(flat, 0.0 if encoder.through_origin else None)
        return cls(column, knots, float(np.sign(slope)), shape)

    def ramps(self, x: Array, start: float) -> Array:
        """Return `Shape.ramps` for values of the term."""
        return self.sign * self.shape.ramps(
            self.sign * x, self.sign * self.knots, self.sign * start
        )


def shape_along(design: Design, encoder: Encoder, flat: str | None) -> Shape:
    """Return a line's constraints on the scale on which its coordinate runs from 0 to 1."""
    if not encoder.through_origin:
        return Shape(flat)
    (column, slope), t = line_column(design, encoder), design.coordinates[0]
    return Shape(flat, float(-design.table[t.argmin(), column] / slope / np.ptp(t)))


def without_line(design: Design, encoder: Encoder, shape: Shape) -> Design:
    """Return the rows with 0 for the terms that a `shape` constrains, which ramps then replace."""
    if shape.is_free:
        return design
    table = design.table.copy()
    table[:, line_column(design, encoder)[0]] = 0.0
    table[:, 0] *= shape.origin is None
    return replace(design, table=table)


def in_pooled_basis(fits: Estimates, sums: Sums) -> Estimates:
    """Give each piece the basis of all rows, since its neighbours tell what its own rows cannot."""
    pooled, pieces = fit_pieces(sums.pooled, True, fits.shared), len(fits.rss)
    estimable, inverse = (a.repeat(pieces, axis=0) for a in (pooled.estimable, pooled.inverse))
    return replace(fits, estimable=estimable, inverse=inverse)


def free_directions(options: Options, fits: Estimates, bends: Bends) -> Array | None:
    """Span the changes that are allowed, in the basis of `fits.inverse`; None if all are."""
    coef_index, (column, knots, sign, shape) = fits.coef_index, bends
    unit, restrictions = np.eye(coef_index.max() + 1), []
    restrictions += list(unit[coef_index[~shape.sloping(len(coef_index)), column]])
    if shape.origin is not None:  # No column is shifted then.
        restrictions.append(unit[coef_index[np.searchsorted(sign * knots, 0.0), 0]])
    for piece, knot in enumerate(knots - fits.shift[column] if options.given else ()):
        step = unit[coef_index[piece + 1]] - unit[coef_index[piece]]
        restrictions.append(step[0] + knot * step[column])
    if not restrictions:
        return None
    rows = np.vstack(
        [restrictions @ fits.assembled(fits.inverse), unit[coef_index[~fits.estimable]]]
    )
    return null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300), 1e-12)


def restricted(gram: Gram, free: Array) -> GramFit:
    """Regress on some combinations of the joint design's columns."""
    columns = block_diag(free, 1.0)
    products, sizes = columns.T @ gram.matrix() @ columns, gram.sizes @ columns**2
    return GramFit(Gram.dense(products, 1, free.shape[1], sizes))

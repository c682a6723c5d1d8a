"""The jump at each cut of one coordinate, as a regression discontinuity reports it."""

import numpy as np
import pandas as pd

from segreg.core.jit import Array
from segreg.core.partition import Cut
from segreg.formula.design import Design
from segreg.formula.frames import Frame
from segreg.inference.comparison import with_selection_bias
from segreg.inference.model import Model, terms_of_coordinate
from segreg.inference.residuals import Training

Z = 1.959964
MOST_ENCODED = 2_000_000  # Rows times positions at which the terms are worked out.


def jumps_at(model: Model, training: Training, cuts: list[Cut], intervals: Array) -> Array:
    """Return for each cut the linear predictor just above it less that below, and the error.

    Other terms are at their means. If the cut was searched for, the variance gains the square of
    the likely selection bias, and the change in the jump across the cut's 95% `intervals`.
    """
    if model.continuous or not cuts:
        return np.zeros((len(cuts), 2))
    fits, regimes = model.estimates, model.partition.regimes
    is_searched = not (model.is_unsearched or model.options.honest)
    if is_searched and not model.allows_for_search:
        fits = with_selection_bias(model, fits)
    below, above = regimes[[(cut.below[0], cut.above[0]) for cut in cuts]].T
    positions = np.column_stack([[cut.position for cut in cuts], intervals])
    terms = _terms_at(model, training, positions.ravel()).reshape(len(cuts), 3, -1)
    jump, *at_ends = (
        fits.contrast(fits.loadings(above, x) - fits.loadings(below, x))
        for x in terms.transpose(1, 0, 2)
    )
    moves = np.abs([end.estimate - jump.estimate for end in at_ends]).max(axis=0)
    return np.column_stack([jump.estimate, np.sqrt(jump.variance + (moves / Z) ** 2)])


def _terms_at(model: Model, training: Training, positions: Array) -> Array:
    """Return the mean of each term if all rows lay at each of some positions."""
    design, encoder, line = training.residuals.design, model.encoder, model.ranges.line
    means = np.average(design.table[:, :-1], axis=0, weights=design.weights)
    if training.residuals.is_sample and not model.options.correlation:
        means = model.sums.pooled.term_means[0]
    terms, follows = np.tile(means, (len(positions), 1)), terms_of_coordinate(encoder, any)
    coordinate = encoder.coordinates[0]
    if line:
        terms[:, line.column], follows[line.column] = line.at(positions), False
    if not follows.any() or coordinate.levels or coordinate.kind == "season":
        return terms
    step = len(design) * len(positions) // MOST_ENCODED + 1
    some = design.take(np.arange(0, len(design), step))
    frame = some.frame()
    for own, position in zip(terms, positions, strict=True):
        moved = frame.assign(**_columns_at(model, design, position))
        table = encoder.terms_of(Frame(moved))[:, follows]
        own[follows] = np.average(table, axis=0, weights=some.weights)
    return terms


def _columns_at(model: Model, design: Design, position: float) -> dict[str, object]:
    """Return the values of the coordinate's own columns at a position, by interpolation."""
    expression, coordinate = model.encoder.parsed.coordinates[0], model.encoder.coordinates[0]
    if expression.column:
        return {expression.column: coordinate.decode(coordinate.as_typed(np.array([position])))[0]}
    t, found = design.coordinates[0], {}
    rows = [np.where(t < position, t, -np.inf).argmax(), np.where(t < position, np.inf, t).argmin()]
    share = (position - t[rows[0]]) / (np.ptp(t[rows]) or np.inf)
    for name in expression.columns.values():
        low, high = design.column(name).iloc[rows]
        is_between = pd.api.types.is_number(low) or isinstance(low, pd.Timestamp)
        found[name] = low + share * (high - low) if is_between else high
    return found

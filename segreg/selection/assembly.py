"""Put a model together from its loss, errors and layout."""

from dataclasses import replace
from typing import Any

import numpy as np

from segreg.core.jit import Array
from segreg.core.workers import Workers
from segreg.covariance.components import (
    CovarianceParameters,
    Neighbourhood,
    VarianceComponent,
    arrange,
)
from segreg.covariance.reml import RemlData
from segreg.errors import NoPartitionError, SegregError
from segreg.formula.correlation import Structure
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.options import Options
from segreg.model.bends import line_column, shape_along, without_line
from segreg.model.irls import fit_afresh
from segreg.model.losses import searched_by
from segreg.model.problem import Problem, independent_errors, loss_of
from segreg.model.pseudo_data import PseudoData
from segreg.model.reml_estimator import RemlEstimator
from segreg.selection.boxes import BoxLayout, CorrelatedBoxLayout
from segreg.selection.candidates import waves
from segreg.selection.driver import Candidate, Layout
from segreg.selection.knots import KnotLayout


def assemble(
    design: Design,
    encoder: Encoder,
    options: Options,
    workers: Workers,
    start: Candidate[Any] | None = None,
    guess: CovarianceParameters | None = None,
) -> tuple[Layout[Any], RemlEstimator | None]:
    """Return a model's layout, and what learns any correlation from a `start` or a `guess`."""
    loss, errors = loss_of(options), independent_errors(design, encoder)
    structure, search, pseudo_data = options.correlation, options.search, None
    if not (structure or options.continuous or search.n_pieces):
        loss = searched_by(loss)
    shape = shape_along(design, encoder, options.flat)
    problem = Problem.of(without_line(design, encoder, shape), encoder, loss, errors, workers)
    problem = replace(problem, level_share=search.level_share)
    if errors.rank and problem.degrees(0) <= 0:
        raise SegregError(
            f"absorb(...) has {errors.rank:,} effects for {len(design):,} rows, which leaves "
            "nothing to estimate the terms from. Absorb labels that rows share."
        )
    has_nugget = problem.loss.allows_nugget(errors.weights)
    if structure and problem.loss.has_link:
        pooled = fit_afresh(problem, np.zeros(len(design), np.int32), 1)
        offset = np.broadcast_to(problem.offset, len(design))
        pseudo_data = PseudoData.near(
            problem.y, errors.weights, offset, pooled.problem.loss, pooled.eta
        )
        problem = problem.working(pseudo_data)
    layout: Layout[Any]
    if options.continuous:
        layout = KnotLayout(design, problem, search, workers, shape)
    elif structure:
        layout = CorrelatedBoxLayout(design, problem, search, workers)
    else:
        layout = BoxLayout(design, problem, search, workers)
    if structure is None:
        return layout, None
    if start:
        return layout, start.estimator
    assert layout.order is not None
    order, in_waves = layout.order, waves(structure, design)
    components, pseudo_data = (
        components_of(structure, design, order),
        pseudo_data and pseudo_data.take(order),
    )
    data = RemlData(
        components,
        layout.problem.errors,
        None if pseudo_data else _nugget_weights(design, structure, components[0], order),
        float(1 / pseudo_data.weights.mean()) if pseudo_data else None,
        has_nugget,
        Neighbourhood.first(components[0]),
        workers,
    )
    in_waves = None if in_waves is None else in_waves[order]
    return layout, RemlEstimator(
        data, layout.problem, pseudo_data, True, None if pseudo_data else guess, in_waves
    )


def _nugget_weights(
    design: Design, structure: Structure, finest: VarianceComponent, order: Array
) -> Array | None:
    """Return the factor in each row's weight that divides the nugget and no other term.

    Weights belong to a row's own variance, as in `lmer`. A field that is named without a nugget,
    over places of one row each, is the model of `gls`, whose weights divide the whole error.
    """
    is_gls = not (structure.auto or structure.names_nugget or finest.grouping.repeats)
    own = design.worth
    if design.weights is not None and not is_gls:
        given = design.weights if own is None else design.weights / own
        own = design.weights / given.mean()
    if own is None:
        return None
    return (own if design.field_worth is None else own / design.field_worth)[order]


def components_of(structure: Structure, design: Design, order: Array) -> list[VarianceComponent]:
    """Return the terms of a correlation, over a design's rows in some order."""
    return arrange(
        [VarianceComponent.of(t, design.locations[t].take(order)) for t in structure.terms]
    )


def check_line(design: Design, encoder: Encoder) -> None:
    """Refuse a formula in which no line can bend."""
    x = design.table[:, line_column(design, encoder)[0]]
    x, errors = x - x.mean(), independent_errors(design, encoder)
    if np.abs(x - errors.effects_in(x)).max() <= 1e-7 * np.abs(x).max():
        raise SegregError(
            f"absorb(...) takes up all of {encoder.coordinates[0].name}, so continuous=True has no "
            "line to bend. Absorb only factors within whose levels it varies."
        )


def one_piece_rows(design: Design, encoder: Encoder, options: Options) -> Design:
    """Return the working rows of the model in one piece, with no correlation."""
    if options.minimises_squares and not (encoder.shared or encoder.absorbed):
        return design
    problem = Problem.under(design, encoder, loss_of(options), None)
    pooled = fit_afresh(problem, np.zeros(len(design), np.int32), 1)
    table, weights = pooled.working_rows()
    return replace(design, table=table, weights=weights, variables={})


def check_count(wanted: int | None, found: int, honest: bool) -> None:
    """Raise unless `n_pieces` was met."""
    if wanted and found != wanted:
        cause = f"the most found within the limits on a piece's size is {found}"
        if honest:
            cause = "the estimating half has too few rows in some of them"
        raise NoPartitionError(
            f"There is no partition into n_pieces={wanted}: {cause}. Lower n_pieces."
        )

"""Put a model together from its loss, errors and layout, and search with it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from segreg.errors import NoPartitionError, SegregError
from segreg.estimate.boxes.correlated import CorrelatedBoxLayout
from segreg.estimate.boxes.layout import BoxLayout
from segreg.estimate.driver import Driver
from segreg.estimate.errors.base import Errors
from segreg.estimate.errors.correlated import Correlated
from segreg.estimate.errors.mixed import built_on
from segreg.estimate.field.layers import Layer, arrange
from segreg.estimate.field.learner import Learner
from segreg.estimate.field.obstacles import usable_terms
from segreg.estimate.field.sites import Sites
from segreg.estimate.irls import fit_afresh
from segreg.estimate.knots.fit import line_column, without_line
from segreg.estimate.knots.layout import KnotLayout
from segreg.estimate.layout import Fit, Layout
from segreg.estimate.losses.base import Loss
from segreg.estimate.losses.negative_binomial import searched_by
from segreg.estimate.problem import Problem, independent_errors
from segreg.estimate.review.allowances import Allowances
from segreg.estimate.searcher import Searcher, Start
from segreg.estimate.specification import Specification
from segreg.formula.correlation import Structure
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.partition import Partition
from segreg.runtime.jit import Array
from segreg.search.finding import Search

MOST_UNSEEN = 8  # Pieces. Exact moves among more take longer than a look at the residuals.
OVERDISPERSED = 1.3
LEARNING_TURNS = 2  # The first residuals are those of independent errors.


@dataclass(frozen=True, eq=False)
class Searched:
    """What the reported fit can use of a search, in the order of the design's rows."""

    design: Design
    independent: Errors
    layout: Layout[Any]
    fit: Fit
    learner: Learner | None
    start: Start | None = None
    """What a search for another count can go on from, if there is a correlation."""

    def start_at(self, partition: Partition) -> Start | None:
        """Return that start with other pieces."""
        if self.start is None:
            return None
        return self.start._replace(fit=self.layout.at(self.start.fit, partition).rescaled())

    @cached_property
    def _rows(self) -> Array:
        """For each of the design's rows, the layout's."""
        order = self.layout.order
        return np.arange(len(self.design)) if order is None else np.argsort(order)

    @property
    def correlation(self) -> Correlated | None:
        """The correlation that the search ended with, if any."""
        correlation = self.fit.problem.errors.correlation
        return correlation and correlation.take(self._rows)

    def errors(self) -> Errors:
        """Return the errors to report, with any correlation learned closely."""
        if self.learner is None:
            return self.independent
        correlation = self.learner.learn_closely(self.fit.solution)
        return built_on(self.independent, correlation.take(self._rows))

    def nearby_errors(self, errors: Errors) -> Iterator[Errors]:
        """Yield errors whose correlation is one standard error from that of `errors`."""
        assert self.learner is not None
        assert errors.correlation is not None
        estimate = errors.correlation.take(np.argsort(self._rows))
        for other in self.learner.one_error_away(self.fit.solution, estimate):
            errors = built_on(errors, other.take(self._rows))
            yield errors

    def starts(self, shift: float) -> tuple[Array | None, Array | None]:
        """Return the linear predictors of the fit and of one piece, less `shift`."""
        problem = self.fit.problem
        if problem.loss.is_quadratic:
            return None, None
        if problem.loss.has_link:
            return self.fit.solution.eta[self._rows], self.fit.pooled.eta[self._rows]
        y = self.design.table[:, -1] - shift
        own, pooled = (
            y - problem.scale * (problem.y - solution.eta)[self._rows]
            for solution in (self.fit.solution, self.fit.pooled)
        )
        return own, pooled

    @property
    def converged(self) -> bool:
        """Whether the last estimate of any correlation did."""
        return self.learner is None or self.learner.converged

    @property
    def is_capped(self) -> bool:
        """Whether the pieces are as many as can be fitted, and that limit is not the caller's."""
        search, most = self.layout.search, self.layout.counts[-1]
        return self.fit.size == most and most != (search.n_pieces or search.max_pieces)

    def gradual_pieces(self, partition: Partition) -> tuple[int, ...]:
        """List the pieces that begin with a gradual change."""
        rows = self.layout.gradual
        return () if rows is None else tuple(np.unique(partition.locate_regimes(rows)).tolist())


class Found(NamedTuple):
    """The result of a search."""

    partition: Partition
    search: Search
    """The options, with what was chosen from the data."""
    specification: Specification
    """As asked for, but with the terms that "auto" has chosen; if none, with no correlation."""
    searched: Searched | None = None
    """None for plain least squares, and in a draft."""
    allowances: Allowances = Allowances()
    is_draft: bool = False


def search_in_stages(
    searcher: Searcher, encoder: Encoder, specification: Specification
) -> Iterator[Found]:
    """Search with the model asked for, taking the rows as they are.

    The result comes last. Before it may come a draft, if finishing that would take long.
    """
    design, structure = searcher.design, specification.correlation
    if specification.is_least_squares(encoder) and searcher.level_share == 1:
        yield Found(*searcher(), specification)
        return
    errors = independent_errors(design, encoder)
    if specification.continuous:
        _check_line(design, encoder, errors)
    if structure:
        structure = replace(structure, terms=usable_terms(structure, design, encoder, errors))
    if structure is None or structure.terms:
        specification = replace(specification, correlation=structure)
        if searcher.given:
            searched = searched_in(searcher.given, searcher, encoder, specification)
        else:
            driver = Driver(*assemble(searcher, encoder, specification, errors))
            if driver.learner is None and _would_take_long(driver.draft, searcher.search.penalty):
                draft = driver.layout.partition(driver.draft)
                yield Found(draft, driver.layout.search, specification, is_draft=True)
            fit = driver.adjust(searcher.start.fit) if searcher.start else driver.run()
            start = Start(fit, driver.learner.copy()) if driver.learner else None
            searched = Searched(design, errors, driver.layout, fit, driver.learner, start)
        if structure:
            structure, searched = _to_report(structure, searched, specification.loss)
        if structure is None or structure.terms:
            specification = replace(specification, correlation=structure)
            partition = searcher.given or searched.layout.partition(searched.fit)
            yield Found(partition, searched.layout.search, specification, searched)
            return
    searcher, specification = (
        replace(searcher, start=None),
        replace(specification, correlation=None),
    )
    yield from search_in_stages(searcher, encoder, specification)


def _to_report(structure: Structure, searched: Searched, loss: Loss) -> tuple[Structure, Searched]:
    """Keep the terms that the data support, under "auto", and a nugget only if one is wanted.

    In a family, groups alone are the usual mixed model, which has none.
    """
    learner, order = searched.learner, searched.layout.order
    assert learner is not None
    assert order is not None
    needs_naming = learner.has_nugget and not loss.shape
    if structure.auto:
        supported = learner.supported_terms(searched.fit.solution)
        structure = replace(structure, terms=tuple(t for t in structure.terms if t in supported))
        structure = replace(structure, names_nugget=needs_naming and not structure.has_field)
    is_left_out = needs_naming and not (structure.has_field or structure.names_nugget)
    is_shorter = 0 < len(structure.terms) < sum(len(layer.terms) for layer in learner.layers)
    if is_left_out or is_shorter:
        layers = _layers(structure, searched.design, order)
        learner = learner.with_layers(layers, learner.has_nugget and not is_left_out)
    return structure, replace(searched, learner=learner)


def _layers(structure: Structure, design: Design, order: Array) -> list[Layer]:
    return arrange([Layer.of(t, design.locations[t].take(order)) for t in structure.terms])


def _would_take_long(draft: Fit, penalty: float) -> bool:
    """Tell whether a draft has many pieces, or will get them since it varies too much."""
    solution = draft.solution
    if draft.size > MOST_UNSEEN:
        return True
    known = solution.problem.loss.known_dispersion
    return known and bool(np.mean(solution.whitened**2) > OVERDISPERSED * penalty)


def searched_in(
    partition: Partition, searcher: Searcher, encoder: Encoder, specification: Specification
) -> Searched:
    """Fit a partition as a search that had ended in it would have."""
    errors = independent_errors(searcher.design, encoder)
    layout, learner = assemble(searcher, encoder, specification, errors)
    fit = layout.at(layout.one_piece(layout.problem.errors), partition).rescaled()
    for _ in range(LEARNING_TURNS if learner else 0):
        assert learner is not None
        fit = fit.under(learner.learn(fit.solution, adapt=True))
    return Searched(searcher.design, errors, layout, fit, learner)


def assemble(
    searcher: Searcher, encoder: Encoder, specification: Specification, errors: Errors
) -> tuple[Layout[Any], Learner | None]:
    """Return a model's layout over its independent `errors`, and what learns any correlation."""
    design, workers = searcher.design, searcher.workers
    loss = specification.loss
    if not (specification.correlation or specification.continuous or searcher.search.n_pieces):
        loss = searched_by(loss)
    if specification.flat:
        design = without_line(design, encoder)
    problem = Problem.of(design, encoder, loss, errors, workers)
    problem = replace(problem, level_share=searcher.level_share)
    if errors.rank and problem.degrees(0) <= 0:
        raise SegregError(
            f"absorb(...) has {errors.rank:,} effects for {len(design):,} rows, which leaves "
            "nothing to estimate the terms from. Absorb labels that rows share."
        )
    structure, sites = specification.correlation, None
    has_nugget = problem.loss.allows_nugget(errors.weights)
    if structure and problem.loss.has_link:
        pooled = fit_afresh(problem, np.zeros(len(design), np.int32), 1)
        offset = np.broadcast_to(problem.offset, len(design))
        sites = Sites.near(problem.y, errors.weights, offset, pooled.problem.loss, pooled.eta)
        problem = problem.working(sites)
    layout: Layout[Any]
    if specification.continuous:
        layout = KnotLayout(searcher, problem, specification.flat)
    elif structure:
        layout = CorrelatedBoxLayout(searcher, problem)
    else:
        layout = BoxLayout(searcher, problem)
    if structure is None:
        return layout, None
    if searcher.start:
        return layout, searcher.start.learner.copy()
    assert layout.order is not None
    return layout, Learner(
        _layers(structure, design, layout.order),
        layout.problem,
        sites and sites.take(layout.order),
        has_nugget,
        layout.allows_for_unevenness,
        workers,
        None if sites else searcher.correlation,
    )


def _check_line(design: Design, encoder: Encoder, errors: Errors) -> None:
    """Refuse a formula in which no line can bend."""
    x = design.table[:, line_column(design, encoder)[0]]
    x = x - x.mean()
    if np.abs(x - errors.effects_in(x)).max() <= 1e-7 * np.abs(x).max():
        raise SegregError(
            f"absorb(...) takes up all of {encoder.coordinates[0].name}, so continuous=True has no "
            "line to bend. Absorb only factors within whose levels it varies."
        )


def one_piece_rows(design: Design, encoder: Encoder, specification: Specification) -> Design:
    """Return the rows on which least squares mimics one piece of the model, with no correlation."""
    if specification.loss.is_quadratic and not (encoder.shared or encoder.absorbed):
        return design
    problem = Problem.under(design, encoder, specification.loss, None)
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

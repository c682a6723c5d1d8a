"""The pieces that a search has chosen, with what the reported fit can use of that search."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.core.ranks import whole_groups
from segreg.covariance.errors import Correlated, Errors
from segreg.covariance.mixed import built_on
from segreg.formula.columns import to_numbers
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.options import Options
from segreg.model.irls import Solution, fit_afresh
from segreg.model.problem import Problem, independent_errors, loss_of
from segreg.model.reml_estimator import RemlEstimator
from segreg.selection.assembly import components_of
from segreg.selection.driver import Candidate, Layout
from segreg.selection.weights import SearchAdjustments


@dataclass(frozen=True, eq=False)
class Selection:
    """A partition of some rows. All that it returns by row is in the order of its `design`."""

    partition: Partition
    options: Options
    """As asked for, with what the data chose: the search's settings, and the terms of "auto"."""
    design: Design
    encoder: Encoder
    layout: Layout[Any] | None = None
    best: Candidate[Any] | None = None
    """The search's own fit of the `design`. Plain least squares has neither this nor a layout."""
    is_draft: bool = False
    """Whether the pieces are only the first proposal of a search that would take long."""
    adjustments: SearchAdjustments = field(default_factory=SearchAdjustments)
    guide: Correlated | None = None
    """The correlation that chose the pieces, if the reported fit is to leave it out."""
    tested: tuple[Design, Solution] | None = None
    """Rows under the search's weights, with their fit in these pieces, if a review has made one."""

    @property
    def fitted_partition(self) -> Partition:
        """The pieces of the search's own fit, in which any bends have moved to their optimum."""
        assert self.layout is not None
        assert self.best is not None
        return self.layout.partition(self.best.fit)

    def on(self, design: Design) -> "Selection":
        """Return the same pieces for rows that the search's own fit may not be of."""
        return self if design is self.design else replace(self, design=design, best=None)

    def at(self, partition: Partition) -> "Selection":
        """Return other pieces under the same correlation, as a start for another search."""
        assert self.layout is not None
        assert self.best is not None
        fit = self.layout.at(self.best.fit, partition).rescaled()
        return replace(self, partition=partition, best=replace(self.best, fit=fit))

    @cached_property
    def _rows(self) -> Array:
        """For each of the design's rows, the layout's."""
        order = self.layout.order if self.layout else None
        return np.arange(len(self.design)) if order is None else np.argsort(order)

    @property
    def correlation(self) -> Correlated | None:
        """The correlation that the search ended with, if any."""
        correlation = self.best.fit.problem.errors.correlation if self.best else None
        return correlation and correlation.take(self._rows)

    @property
    def noise_weights(self) -> Array | None:
        """Each row's weight for uneven noise in a search under a correlation, if it had any."""
        estimator = self.best.estimator if self.best else None
        weights = estimator.heterogeneity.weights if estimator else None
        return None if weights is None else weights[self._rows]

    @cached_property
    def estimator(self) -> RemlEstimator | None:
        """What estimates the correlation to report, which may have fewer terms than the search's.

        In a family, groups alone are the usual mixed model, which has no nugget.
        """
        structure, estimator = self.options.correlation, self.best.estimator if self.best else None
        if structure is None or estimator is None:
            return None
        assert self.layout is not None
        assert self.layout.order is not None
        is_wanted = structure.has_field or structure.names_nugget
        has_nugget = estimator.data.has_nugget and (is_wanted or estimator.has_shape)
        searched = sum(len(component.terms) for component in estimator.data.components)
        if has_nugget == estimator.data.has_nugget and len(structure.terms) == searched:
            return estimator.copy()
        return estimator.with_components(
            components_of(structure, self.design, self.layout.order), has_nugget
        )

    def errors(self) -> Errors:
        """Return the errors to report, with any correlation estimated to full accuracy."""
        independent = independent_errors(self.design, self.encoder)
        if self.estimator is None or self.best is None:
            return independent
        correlation = self.estimator.estimate_closely(self.best.fit.solution)
        return built_on(independent, correlation.take(self._rows))

    def nearby_errors(self, errors: Errors) -> Iterator[Errors]:
        """Yield errors whose correlation is one standard error from that of `errors`."""
        assert self.estimator is not None
        assert self.best is not None
        assert errors.correlation is not None
        estimate = errors.correlation.take(np.argsort(self._rows))
        for other in self.estimator.one_error_away(self.best.fit.solution, estimate):
            errors = built_on(errors, other.take(self._rows))
            yield errors

    def starts(self, shift: float) -> tuple[Array | None, Array | None]:
        """Return the linear predictors of the search's fit and of one piece, less `shift`."""
        if self.best is None or self.best.fit.problem.loss.is_quadratic:
            return None, None
        fit, problem = self.best.fit, self.best.fit.problem
        if problem.loss.has_link:
            return fit.solution.eta[self._rows], fit.pooled.eta[self._rows]
        y = self.design.table[:, -1] - shift
        own, pooled = (
            y - problem.scale * (problem.y - solution.eta)[self._rows]
            for solution in (fit.solution, fit.pooled)
        )
        return own, pooled

    @property
    def converged(self) -> bool:
        """Whether the last estimate of any correlation did."""
        return self.estimator is None or self.estimator.converged

    @property
    def is_capped(self) -> bool:
        """Whether the pieces are as many as can be fitted, and that limit is not the caller's."""
        assert self.layout is not None
        search, most = self.layout.search, self.layout.counts[-1]
        return self.partition.n_pieces == most and most != (search.n_pieces or search.max_pieces)

    @property
    def gradual_pieces(self) -> tuple[int, ...]:
        """The pieces that begin with a gradual change."""
        rows = self.layout.gradual if self.layout else None
        if rows is None:
            return ()
        return tuple(np.unique(self.partition.locate_regimes(rows)).tolist())


SAMPLE_ROWS = 12_000  # With twice as many rows, about so many are enough to test residuals on.
SAMPLE_GROUPS = 50  # The fewest whole groups in a sample.
ROWS_PER_COEFFICIENT = 10  # The fewest sampled rows for each coefficient.
ROWS_PER_SCORE = 30  # The fewest for each coefficient, where scores are summed by group.


def sampled(design: Design, coefficients: int) -> Design:
    """Return all rows or, if they are many, enough of them to test a fit's residuals on.

    Those are whole absorbed units; or scattered rows, with slabs in which rows keep neighbours.
    """
    n, size = len(design), max(SAMPLE_ROWS, ROWS_PER_COEFFICIENT * coefficients)
    if n <= 2 * size:
        return design
    design, axes = design.numbers_only(), [*design.coordinates]
    if design.absorbed_units is not None:
        return design.take(whole_groups(design.absorbed_units, size, SAMPLE_GROUPS))
    axes += [] if design.dates is None else [to_numbers(design.dates)]
    rows, each = [np.random.default_rng(0).integers(n, size=size // 2)], size // 2 // len(axes)
    for values in axes:
        low, high = np.nanquantile(values[rows[0]], [0.5, 0.5 + each / n])
        slab = np.flatnonzero((low <= values) & (values <= high))
        rows.append(slab[:: len(slab) // (2 * each) + 1])
    return design.take(np.unique(np.concatenate(rows)))


@dataclass(frozen=True, eq=False)
class Refit:
    """A search's pieces, fitted again on all rows or on a sample, for their residuals.

    Lines need not meet here, which leaves their residuals much the same.
    """

    selection: Selection
    design: Design

    @cached_property
    def labels(self) -> Array:
        """Each row's piece."""
        return self.selection.partition.locate(self.design.coordinates)

    @cached_property
    def whole(self) -> Solution:
        """The fit of all rows."""
        return self._fit(self.design, self.labels)

    @cached_property
    def tested(self) -> tuple[Design, Solution]:
        """Enough rows to test the residuals on, and their fit."""
        some = sampled(self.design, self._coefficients)
        if some is self.design:
            return some, self.whole
        return some, self._fit(some, self.selection.partition.locate(some.coordinates))

    def sample(self, groups: Array) -> tuple[Array, Solution]:
        """Return the rows of enough whole groups, and their fit."""
        wanted = max(SAMPLE_ROWS, ROWS_PER_SCORE * self._coefficients)
        if len(groups) <= 2 * wanted or self.selection.options.correlation:
            return np.arange(len(groups)), self.whole
        rows = whole_groups(groups, wanted, SAMPLE_GROUPS)
        return rows, self._fit(self.design.numbers_only().take(rows), self.labels[rows])

    @property
    def _coefficients(self) -> int:
        return self.selection.partition.n_pieces * len(self.selection.encoder.terms)

    def _fit(self, design: Design, labels: Array) -> Solution:
        selection, loss = self.selection, loss_of(self.selection.options)
        problem = Problem.under(design, selection.encoder, loss, selection.correlation)
        return fit_afresh(problem, labels, selection.partition.n_pieces)

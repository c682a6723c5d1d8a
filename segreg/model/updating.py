"""Estimate the errors' correlation as the pieces change, and choose places to suit it."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from segreg.core.gram import PieceRows
from segreg.core.jit import Array
from segreg.covariance.components import FEW_PLACES, Components, Layer, Neighbourhood
from segreg.covariance.errors import Correlated, Errors
from segreg.covariance.mixed import typical_noise
from segreg.covariance.optimiser import Descent
from segreg.covariance.reml import REPORTING, SEARCHING, TOLERANCE, Likelihood, TermTests, reml
from segreg.covariance.reml_data import RemlData
from segreg.formula.correlation import Term
from segreg.model.irls import Matcher, Solution, posterior_of, variance_ceiling
from segreg.model.misfit import Unevenness
from segreg.model.problem import Problem
from segreg.model.pseudo_data import Sites, sites_of

FAINT = 0.4  # A correlation of neighbours, below which a field's range is easily mistaken.
MANY_ROWS = 20_000  # With more, the parameters change little from one partition to the next.
OTHER_PIECES = 1.5  # Times as many: the parameters are then tried on a grid again.
MOST_ADAPTATIONS = 3
NEGLIGIBLE_MOVE = 0.05  # Of the linear predictors' errors.
ROUGH = 1.0  # In deviance: enough to choose the neighbours by.


class Learner:
    """Estimates the errors' correlation by REML, from one fit of the rows after another.

    The `problem` has no correlation yet. In a family, `sites` are the pseudo-data to begin with.
    With `uneven`, the errors for the search also allow for uneven noise and for drift. During the
    search, each of any `waves` of rows has a fit of its own in each piece.
    """

    def __init__(
        self,
        data: RemlData,
        problem: Problem,
        sites: Sites | None,
        uneven: bool,
        start: Components | None = None,
        waves: Array | None = None,
    ) -> None:
        self.data, self.uneven, self.sites = data, uneven, sites
        self._problem, self._start, self._waves = problem, start, waves
        self._optimiser: Descent | None = None
        self._selected: Components | None = None
        self._pieces_at_grid = 0
        self.unevenness, self.converged = Unevenness(), True

    @property
    def has_cells(self) -> bool:
        """Whether the finest term's places are pooled."""
        return self.data.neighbourhood.cells is not None

    @property
    def has_shape(self) -> bool:
        """Whether the nugget stands for a negative binomial's shape."""
        return bool(self.sites and self.sites.loss.shape)

    def copy(self) -> "Learner":
        """Return an estimator that goes on from this one without changing it."""
        own = copy(self)
        own._optimiser = copy(self._optimiser)
        return own

    def afresh(self, coarse: bool = False) -> "Learner":
        """Return an estimator that has seen no fit, and takes the noise as even.

        A `coarse` one begins on cells, whose means show long ranges.
        """
        neighbourhood = (Neighbourhood.coarse if coarse else Neighbourhood.first)(
            self.data.layers[0]
        )
        data = replace(self.data, neighbourhood=neighbourhood, effort=SEARCHING)
        start = None if coarse else self._start
        return Learner(data, self._problem, self.sites, False, start, self._waves)

    def with_layers(self, layers: Sequence[Layer], has_nugget: bool) -> "Learner":
        """Return an estimator of fewer terms, which can go on from this one's fits."""
        data = replace(self.data, has_nugget=has_nugget)
        if layers[0].terms == data.layers[0].terms:  # The finest term keeps its neighbours.
            data = replace(data, layers=[data.layers[0], *layers[1:]])
        else:
            data = replace(data, layers=layers, neighbourhood=Neighbourhood.first(layers[0]))
        other = Learner(data, self._problem, self.sites, self.uneven)
        other.unevenness, other._selected = self.unevenness, self._selected
        return other

    def is_faint(self, solution: Solution) -> bool:
        """Tell whether a fit's field is so faint that a row's few neighbours may miss its range."""
        layer, correlation = self.data.layers[0], solution.problem.errors.correlation
        assert correlation is not None
        if not layer.axes or layer.units.any() or layer.size <= FEW_PLACES:
            return False
        components = correlation.components
        finest = components.finest(typical_noise(components, correlation.sites))
        return finest.likeness(layer.size) < FAINT

    def learn(self, solution: Solution, adapt: bool = False) -> Errors:
        """Return the errors that a fit's residuals show, to the accuracy that a search needs.

        With `adapt`, the neighbours and the unevenness follow too. Otherwise those stay, so that
        costs can be compared.
        """
        self.data.workers.report(f"learning the correlation, {solution.pieces} pieces")
        chart, (start, sites) = self.data.chart, self._state(solution)
        ceiling = variance_ceiling(sites, 0.0 if start is None else chart.components(start).total)
        likelihood = self._likelihood(solution, sites, ceiling)
        # Another number of pieces can open another optimum.
        fewer, more = sorted([solution.pieces, self._pieces_at_grid])
        may_jump = bool(sites) or more >= OTHER_PIECES * fewer
        if start is None or (may_jump and (not adapt or len(solution.labels) < MANY_ROWS)):
            start, self._pieces_at_grid = likelihood.best_start(start), solution.pieces
        components = chart.components(
            likelihood.maximise(start, ROUGH if adapt else TOLERANCE).point
        )
        for _ in range(MOST_ADAPTATIONS if adapt else 0):
            if not self._adapt(components, sites):
                break
            components = self._maximised(solution, components, sites)
        errors = self._errors_of_all_rows(solution, components, sites)
        if adapt and self.uneven:
            self.unevenness = Unevenness.of(solution, errors)
        return self.unevenness.added_to(errors)

    def learn_closely(self, solution: Solution) -> Correlated:
        """Return the correlation to report, and keep to that accuracy from now on."""
        start, sites = solution.problem.errors.correlation, sites_of(solution.problem.errors)
        assert start is not None
        chart, places = self.data.chart, self.data.layers[0].size
        components = chart.components(chart.point(self._selected or start.components))
        effort = next(effort for most, effort in REPORTING.items() if places <= most)
        self.data, self._optimiser = replace(self.data, effort=effort), None
        self._adapt(components, sites)
        components = self._maximised(solution, components, sites)
        correlation = self._errors_of_all_rows(solution, components, sites).correlation
        assert correlation is not None
        if not sites:  # The noise variance is to be that of the whole error.
            correlation = correlation.scaled(1 / correlation.components.total)
        return replace(correlation, dispersion=self.unevenness.dispersion)

    def supported_terms(self, solution: Solution) -> list[Term]:
        """List the terms that likelihood-ratio tests keep."""
        (point, sites), data = self._state(solution), self.data
        assert point is not None
        if solution.is_exact:
            return []
        sample, whole = self._likelihood(solution, sites), None
        if data.polished is None:
            point = sample.maximise(point).point
        else:
            whole = self._likelihood(solution, sites, whole=True)
        tests = TermTests(data.chart, data.layers, point)
        is_counts = sites is not None and sites.loss.can_be_overdispersed(sites.y, sites.trials)
        terms = tests.run(sample, whole, is_counts)
        self._selected = data.chart.components(tests.point)
        return terms

    def one_error_away(self, solution: Solution, estimate: Correlated) -> Iterator[Correlated]:
        """Yield correlations one standard error from the estimate, in independent directions."""
        data, chart, sites = self.data, self.data.chart, sites_of(estimate)
        # Many places leave little doubt of the finest term, which is costly to change.
        is_known = len(data.layers) > 1 and data.layers[0].size > FEW_PLACES
        free = chart.is_coarse if is_known else np.ones(len(chart.bounds), bool)
        likelihood = self._likelihood(solution, sites, whole=data.polished is not None)
        for point in likelihood.one_error_away(chart.point(estimate.components), free):
            correlation = data.whole.errors(chart.components(point), sites).correlation
            assert correlation is not None
            yield correlation

    def _state(self, solution: Solution) -> tuple[Array | None, Sites | None]:
        """Return the parameters on the optimiser's scale, and any pseudo-data, that a fit had."""
        chart, correlation = self.data.chart, solution.problem.errors.correlation
        if correlation:
            return chart.point(correlation.components), sites_of(correlation)
        return chart.point(self._start) if self._start and chart.suits(
            self._start
        ) else None, self.sites

    def _likelihood(
        self,
        solution: Solution,
        sites: Sites | None,
        ceiling: float | None = None,
        whole: bool = False,
    ) -> Likelihood:
        """Return the restricted likelihood of a fit's pieces, on the sample or on all rows."""
        data, problem, y = self.data, solution.problem, solution.residuals  # These keep digits.
        if solution.pieces == 1 and problem.x.shape == self._problem.x.shape:
            y = sites.response if sites else problem.y  # Every search then has the same digits.
        elif sites:
            y = y + (sites.response - problem.y)
        chosen = None if whole else data.sampled_rows
        rows = slice(None) if chosen is None else chosen
        labels, count = solution.labels[rows], solution.pieces
        if self._waves is not None and data.effort is SEARCHING:
            cells, labels = np.unique(self._waves[rows] * count + labels, return_inverse=True)
            labels, count = labels.astype(np.int32), len(cells)
        pieces = PieceRows(problem.x[rows], problem.own, y[rows], labels, count)
        if sites and chosen is not None:
            sites = sites.take(chosen)
        self._optimiser = self._optimiser or Descent(data.chart.bounds, data.chart.blocks)
        builder = data.whole if whole else data.sample
        return Likelihood(data.chart, builder, self._optimiser, pieces, sites, ceiling)

    def _adapt(self, components: Components, sites: Sites | None) -> bool:
        """Change the neighbours if they do not suit the parameters, and say if so."""
        data = self.data.adapted(components.finest(typical_noise(components, sites)))
        if is_new := data is not self.data:
            self.data, self._optimiser = data, None
        return is_new

    def _maximised(self, solution: Solution, start: Components, sites: Sites | None) -> Components:
        likelihood = self._likelihood(solution, sites, variance_ceiling(sites, start.total))
        components, self.converged = reml(likelihood, start, self.data.effort.tolerance)
        return components

    def _errors_of_all_rows(
        self, solution: Solution, components: Components, sites: Sites | None
    ) -> Errors:
        """Finish an estimate with the steps that need all rows, and return their errors."""
        data = self.data
        if sites:
            components, sites = self._matched(solution, components, sites)
        if data.polished is not None:
            likelihood = self._likelihood(solution, sites, whole=True)
            components = reml(
                likelihood, components, data.effort.tolerance, data.polished
            ).components
        errors = data.whole.errors(components, sites)
        if sites:
            return data.whole.errors(components, sites.measured(posterior_of(solution, errors)))
        return errors

    def _matched(
        self, solution: Solution, components: Components, sites: Sites
    ) -> tuple[Components, Sites]:
        """Alternate variational updates of the pseudo-data with REML, until both are at rest."""
        effort, matcher = self.data.effort, Matcher(sites, self.data.effort.reach)
        for _ in range(effort.turns):
            errors = self.data.whole.errors(components, matcher.sites)
            moved = matcher.turn(posterior_of(solution, errors), components.nugget)
            earlier, components = components, self._maximised(solution, components, matcher.sites)
            if moved < effort.rest and abs(np.log(components.total / earlier.total)) < effort.rest:
                break
        else:  # Where the likelihood is flat, the turns can alternate between equally good fits.
            self.converged &= moved < NEGLIGIBLE_MOVE
        return components, matcher.sites

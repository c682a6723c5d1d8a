"""Keep a partition's errors up to date: learn the parameters, and choose places to suit them."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from segreg.estimate.errors.base import Errors
from segreg.estimate.errors.correlated import Correlated
from segreg.estimate.field.builder import Builder, typical_noise
from segreg.estimate.field.cells import FEW_PLACES, Neighbourhood
from segreg.estimate.field.chart import Chart, Steps
from segreg.estimate.field.components import Components
from segreg.estimate.field.effort import REPORTING, SEARCHING
from segreg.estimate.field.layers import Layer
from segreg.estimate.field.matching import Matcher, limit_growth, posterior_of
from segreg.estimate.field.places import earlier_neighbours, group_rows
from segreg.estimate.field.reml import TOLERANCE, Likelihood
from segreg.estimate.field.sampling import some_innovations, some_rows
from segreg.estimate.field.selection import TermTests
from segreg.estimate.field.sites import Sites
from segreg.estimate.field.unevenness import Unevenness
from segreg.estimate.problem import Problem
from segreg.estimate.solution import Solution
from segreg.formula.correlation import Term
from segreg.linalg.gram import PieceRows
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers

FAINT = 0.4  # A correlation of neighbours, below which a field's range is easily mistaken.
MANY_ROWS = 20_000  # With more, the parameters change little from one partition to the next.
OTHER_PIECES = 1.5  # Times as many: the parameters are then tried on a grid again.
MOST_ADAPTATIONS = 3
NEGLIGIBLE_MOVE = 0.05  # Of the linear predictors' errors.
ROUGH = 1.0  # In deviance: enough to choose the neighbours by.
ENOUGH_LEVELS = 150  # Of a term, in the sample that a search goes by.
MOST_POLISHED = 2000  # Levels. More say enough of their terms in a sample.


class Learner:
    """Learns the correlation of one design's rows from fits of them.

    The `problem` has no correlation yet. In a family, `sites` are the working rows to begin with,
    and `has_nugget` tells whether a row has an effect of its own. With `uneven`, the errors that it
    gives the search also allow for uneven noise and for drift. A `start` saves it some steps.
    During the search, each of any `waves` of rows has a fit of its own in each piece. Any `worth`
    is the factor in each row's weight that divides its nugget alone.
    """

    def __init__(
        self,
        layers: Sequence[Layer],
        problem: Problem,
        sites: Sites | None,
        has_nugget: bool,
        uneven: bool,
        workers: Workers,
        start: Components | None = None,
        waves: Array | None = None,
        worth: Array | None = None,
    ) -> None:
        self.layers, self.uneven, self.workers = layers, uneven, workers
        self._problem, self._sites, self.has_nugget = problem, sites, has_nugget
        self._errors, self._start = problem.errors, start
        self._waves, self._worth = waves, worth
        roots = problem.errors.roots / (1.0 if worth is None else np.sqrt(worth))
        self._unit = 1.0 if sites else float(np.mean(1 / roots)) ** 2
        self._effort = SEARCHING
        self._neighbourhood = Neighbourhood.first(layers[0])
        self._whole: Builder | None = None
        self._take_sample()
        self._selected: Components | None = None
        self._pieces_at_grid = 0
        self.unevenness, self.converged = Unevenness(), True

    @property
    def has_cells(self) -> bool:
        """Whether the finest term's places are pooled."""
        return self._neighbourhood.cells is not None

    @property
    def is_of_a_family(self) -> bool:
        """Whether it learns from working rows."""
        return self._sites is not None

    @property
    def has_shape(self) -> bool:
        """Whether the nugget stands for a family's fitted shape."""
        return bool(self._sites and self._sites.loss.shape)

    def afresh(self) -> "Learner":
        """Return one that has learned nothing, and measures no allowances."""
        return Learner(
            self.layers,
            self._problem,
            self._sites,
            self.has_nugget,
            False,
            self.workers,
            self._start,
            self._waves,
            self._worth,
        )

    def is_faint(self, solution: Solution) -> bool:
        """Tell whether a fit's field is so faint that a row's few neighbours may miss its range."""
        layer, correlation = self.layers[0], solution.problem.errors.correlation
        assert correlation is not None
        if not layer.axes or layer.units.any() or layer.size <= FEW_PLACES:
            return False
        components = correlation.components
        finest = components.finest(typical_noise(components, correlation.sites))
        return finest.likeness(layer.size) < FAINT

    def on_coarse_cells(self) -> "Learner":
        """Return one that has learned nothing, and begins on cells whose means show long ranges."""
        other = self.afresh()
        other._neighbourhood, other._start = Neighbourhood.coarse(self.layers[0]), None
        other._take_sample()
        return other

    def copy(self) -> "Learner":
        """Return one that knows as much, and learns on without changing this one."""
        own = copy(self)
        own._chart = copy(self._chart)
        own._chart.descent = copy(self._chart.descent)
        return own

    def with_layers(self, layers: Sequence[Layer], has_nugget: bool) -> "Learner":
        """Return a learner of fewer terms, which can go on from this one's fits."""
        if layers[0].terms == self.layers[0].terms:
            layers = [self.layers[0], *layers[1:]]
        known = self._problem, self._sites, has_nugget, self.uneven, self.workers
        other = Learner(layers, *known, worth=self._worth)
        other.unevenness, other._selected = self.unevenness, self._selected
        if layers[0] is self.layers[0]:
            other._neighbourhood = self._neighbourhood
        return other

    def _take_sample(self) -> None:
        """Choose the rows and the innovations to learn from, and the optimiser's scale."""
        (grouping, shape, cells), effort = self._neighbourhood, self._effort
        errors, (finest, *coarser) = self._errors, self.layers
        rows = len(finest.units)
        self._chosen = chosen = (
            some_rows(self.layers, errors.levels, effort.rows) if coarser or errors.rank else None
        )
        if chosen is not None:
            errors, coarser = errors.take(chosen), [layer.take(chosen) for layer in coarser]
            grouping = group_rows(finest.points[chosen], finest.units[chosen], cells)
        places, most = grouping.places, len(grouping.places)
        if not (coarser or errors.rank):
            most = min(most, int(effort.innovations * np.clip(rows / 1e5, 1, 4)))
        count = effort.neighbours(most, effort.learning_work) if len(shape) else 0
        targets = some_innovations(places, most)
        index = earlier_neighbours(places, targets, shape, count, self.workers)
        if self._worth is not None:
            grouping = grouping.loaded(self._worth if chosen is None else self._worth[chosen])
        self._sample = Builder(errors, grouping, index, coarser, self._unit, self.workers)
        noise = float(1 / self._sites.weights.mean()) if self._sites else None
        steps = Steps.of(places, index, shape)
        self._chart = Chart(
            finest.terms[0],
            steps,
            coarser,
            len(errors.weights),
            noise,
            self.has_nugget,
            bool(errors.rank),
        )

    @property
    def _neighbours(self) -> int:
        grouping, shape, _ = self._neighbourhood
        count = self._effort.neighbours(len(grouping.places), self._effort.precision_work)
        return count if len(shape) else 0

    @property
    def _builder(self) -> Builder:
        """That of all rows."""
        if self._whole is None:
            grouping, shape, _ = self._neighbourhood
            every, workers = np.arange(len(grouping.places)), self.workers
            index = earlier_neighbours(grouping.places, every, shape, self._neighbours, workers)
            if self._worth is not None:
                grouping = grouping.loaded(self._worth)
            self._whole = Builder(
                self._errors, grouping, index, self.layers[1:], self._unit, workers
            )
        return self._whole

    def _likelihood(
        self, solution: Solution, sites: Sites | None, whole: bool = False
    ) -> Likelihood:
        """Return that of the sample, or of all rows. Residuals stand for y, which keeps digits."""
        problem, y = solution.problem, solution.residuals
        if solution.pieces == 1 and problem.x.shape == self._problem.x.shape:
            y = (
                sites.response if sites else problem.y
            )  # The same to the last digit for every search.
        elif sites:
            y = y + (sites.response - problem.y)
        chosen = None if whole else self._chosen
        rows = slice(None) if chosen is None else chosen
        labels, count = solution.labels[rows], solution.pieces
        if self._waves is not None and self._effort is SEARCHING:
            cells, labels = np.unique(self._waves[rows] * count + labels, return_inverse=True)
            labels, count = labels.astype(np.int32), len(cells)
        pieces = PieceRows(problem.x[rows], problem.own, y[rows], labels, count)
        if sites and chosen is not None:
            sites = sites.take(chosen)
        return Likelihood(self._chart, self._builder if whole else self._sample, pieces, sites)

    def _state(self, solution: Solution) -> tuple[Array | None, Sites | None]:
        """Return the point and the working rows that a fit was made with."""
        if correlation := solution.problem.errors.correlation:
            return self._chart.point(correlation.components), correlation.sites
        if self._start and self._chart.suits(self._start):
            return self._chart.point(self._start), self._sites
        return None, self._sites

    def learn(self, solution: Solution, adapt: bool = False) -> Errors:
        """Return the errors that a fit shows, for the search.

        With `adapt`, the neighbours and the allowances for real noise follow too. Otherwise those
        stay, so that costs can be compared.
        """
        self.workers.report(f"learning the correlation, {solution.pieces} pieces")
        start, sites = self._state(solution)
        likelihood = self._likelihood(solution, sites)
        limit_growth(likelihood, 0.0 if start is None else self._chart.components(start).total)
        # Another number of pieces can open another optimum.
        fewer, more = sorted([solution.pieces, self._pieces_at_grid])
        may_jump = bool(sites) or more >= OTHER_PIECES * fewer
        if start is None or (may_jump and (not adapt or len(solution.labels) < MANY_ROWS)):
            start, self._pieces_at_grid = likelihood.best_start(start), solution.pieces
        components = self._chart.components(
            likelihood.maximise(start, ROUGH if adapt else TOLERANCE).point
        )
        for _ in range(MOST_ADAPTATIONS if adapt else 0):
            if not self._adapt(components, sites):
                break
            components = self._maximised(solution, components, sites)
        errors = self._finished(solution, components, sites)
        if adapt and self.uneven:
            self.unevenness = Unevenness.of(solution, errors)
        return self.unevenness.added_to(errors)

    def learn_closely(self, solution: Solution) -> Correlated:
        """Return the correlation to report, and keep to that effort from now on."""
        start, before = solution.problem.errors.correlation, self._neighbours
        assert start is not None
        self._effort = next(e for most, e in REPORTING.items() if self.layers[0].size <= most)
        components = self._chart.components(self._chart.point(self._selected or start.components))
        if not self._adapt(components, start.sites):
            self._take_sample()
            self._whole = self._whole if self._neighbours == before else None
        components = self._maximised(solution, components, start.sites)
        correlation = self._finished(solution, components, start.sites).correlation
        assert correlation is not None
        if not start.sites:  # The noise variance is to be that of the whole error.
            correlation = correlation.scaled(1 / correlation.components.total)
        return replace(correlation, dispersion=self.unevenness.dispersion)

    def _maximised(self, solution: Solution, start: Components, sites: Sites | None) -> Components:
        likelihood = self._likelihood(solution, sites)
        limit_growth(likelihood, start.total)
        learned = likelihood.maximise(self._chart.point(start), self._effort.tolerance)
        self.converged = learned.converged
        return self._chart.components(learned.point)

    @property
    def _polished(self) -> Array:
        """By parameter: it is learned again from all rows, after the sample."""
        sizes = np.array(
            [[layer.size for layer in own] for own in (self.layers[1:], self._sample.coarser)]
        )
        is_searching = self._effort is SEARCHING
        is_thin = (sizes[1] < sizes[0]) & (sizes[1] < ENOUGH_LEVELS)
        is_needed = is_thin.any() if is_searching else self._chosen is not None
        if not (is_needed and 0 < sizes[0].sum() <= MOST_POLISHED):
            return np.zeros(len(self._chart.bounds), bool)
        is_cheap = not self.layers[0].axes and not is_searching
        return self._chart.is_coarse | is_cheap

    def _matched(
        self, solution: Solution, components: Components, sites: Sites
    ) -> tuple[Components, Sites]:
        """Match a family's working rows and learn from them in turn, until both are at rest."""
        effort, matcher = self._effort, Matcher(sites, self._effort.reach)
        for _ in range(effort.turns):
            errors = self._builder.errors(components, matcher.sites)
            moved = matcher.turn(posterior_of(solution, errors), components.nugget)
            earlier, components = components, self._maximised(solution, components, matcher.sites)
            if moved < effort.rest and abs(np.log(components.total / earlier.total)) < effort.rest:
                break
        else:  # Where the likelihood is flat, the turns can alternate between equally good fits.
            self.converged &= moved < NEGLIGIBLE_MOVE
        return components, matcher.sites

    def _finished(self, solution: Solution, components: Components, sites: Sites | None) -> Errors:
        """Return the errors of all rows, after any learning that needs them all."""
        if sites:
            components, sites = self._matched(solution, components, sites)
        if self._polished.any():
            likelihood, start = (
                self._likelihood(solution, sites, True),
                self._chart.point(components),
            )
            learned = likelihood.maximise(start, self._effort.tolerance, self._polished)
            components = self._chart.components(learned.point)
        errors = self._builder.errors(components, sites)
        if sites:
            return self._builder.errors(components, sites.measured(posterior_of(solution, errors)))
        return errors

    def _adapt(self, components: Components, sites: Sites | None) -> bool:
        """Change the neighbours if they do not suit the parameters, and say if so."""
        old, parameters = self._neighbourhood, components.finest(typical_noise(components, sites))
        self._neighbourhood = old.adapted(self.layers[0], parameters)
        if self._neighbourhood is old:
            return False
        self._whole = None
        self._take_sample()
        return True

    def supported_terms(self, solution: Solution) -> list[Term]:
        """List the terms that earn their parameters."""
        point, sites = self._state(solution)
        assert point is not None
        if solution.is_exact:
            return []
        sample = self._likelihood(solution, sites)
        whole = self._likelihood(solution, sites, whole=True) if self._polished.any() else None
        point = point if whole else sample.maximise(point).point
        selection = TermTests(self._chart, self.layers, point)
        terms = selection.run(sample, whole)
        self._selected = self._chart.components(selection.point)
        return terms

    def one_error_away(self, solution: Solution, estimate: Correlated) -> Iterator[Correlated]:
        """Yield correlations one standard error from the estimate, in independent directions."""
        chart, sites, whole = self._chart, estimate.sites, bool(self._polished.any())
        # Many places leave little doubt of the finest term, which is costly to change.
        is_known = len(self.layers) > 1 and self.layers[0].size > FEW_PLACES
        free = chart.is_coarse if is_known else np.ones(len(chart.bounds), bool)
        likelihood = self._likelihood(solution, sites, whole)
        for point in likelihood.one_error_away(chart.point(estimate.components), free):
            correlation = self._builder.errors(chart.components(point), sites).correlation
            assert correlation is not None
            yield correlation

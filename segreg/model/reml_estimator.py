"""Estimate the errors' correlation as the pieces change, and choose places to suit it."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from segreg.core.gram import PieceRows
from segreg.core.jit import Array
from segreg.covariance.components import (
    FEW_PLACES,
    CovarianceParameters,
    Neighbourhood,
    VarianceComponent,
)
from segreg.covariance.errors import Correlated, Errors
from segreg.covariance.mixed import typical_noise
from segreg.covariance.optimiser import Optimiser
from segreg.covariance.reml import (
    REPORT_ACCURACY,
    SEARCH_ACCURACY,
    TOLERANCE,
    Likelihood,
    RemlData,
    TermTests,
    reml,
)
from segreg.formula.correlation import Term
from segreg.model.heterogeneity import Heterogeneity
from segreg.model.irls import Solution, VariationalUpdates, posterior_of, variance_ceiling
from segreg.model.problem import Problem
from segreg.model.pseudo_data import PseudoData, pseudo_data_of

FAINT = 0.4  # A correlation of neighbours, below which a field's range is easily mistaken.
MANY_ROWS = 20_000  # With more, the parameters change little from one partition to the next.
OTHER_PIECES = 1.5  # Times as many: the parameters are then tried on a grid again.
CHEAP_LEVELS = 500  # Coarser terms of so few levels in all are tested on all rows.
MOST_ADAPTATIONS = 3
NEGLIGIBLE_MOVE = 0.05  # Of the linear predictors' errors.
ROUGH = 1.0  # In deviance: enough to choose the neighbours by.


class RemlEstimator:
    """Estimates the errors' correlation by REML, from one fit of the rows after another.

    The `problem` has no correlation yet. In a family, the updates begin at `pseudo_data`.
    With `uneven`, the errors for the search also allow for uneven noise and for drift. During the
    search, each of any `waves` of rows has a fit of its own in each piece.
    """

    def __init__(
        self,
        data: RemlData,
        problem: Problem,
        pseudo_data: PseudoData | None,
        uneven: bool,
        start: CovarianceParameters | None = None,
        waves: Array | None = None,
    ) -> None:
        self.data, self.uneven, self.pseudo_data = data, uneven, pseudo_data
        self._problem, self._start, self._waves = problem, start, waves
        self._optimiser: Optimiser | None = None
        self._selected: CovarianceParameters | None = None
        self._pieces_at_grid = 0
        self.heterogeneity, self.converged = Heterogeneity(), True

    @property
    def has_cells(self) -> bool:
        """Whether the finest term's places are pooled."""
        return self.data.neighbourhood.cells is not None

    @property
    def has_shape(self) -> bool:
        """Whether the nugget stands for a negative binomial's shape."""
        return bool(self.pseudo_data and self.pseudo_data.loss.shape)

    def copy(self) -> "RemlEstimator":
        """Return an estimator that goes on from this one without changing it."""
        own = copy(self)
        own._optimiser = copy(self._optimiser)
        return own

    def afresh(self, coarse: bool = False) -> "RemlEstimator":
        """Return an estimator that has seen no fit, and takes the noise as even.

        A `coarse` one begins on cells, whose means show long ranges.
        """
        neighbourhood = (Neighbourhood.coarse if coarse else Neighbourhood.first)(
            self.data.components[0]
        )
        data = replace(self.data, neighbourhood=neighbourhood, accuracy=SEARCH_ACCURACY)
        start = None if coarse else self._start
        return RemlEstimator(data, self._problem, self.pseudo_data, False, start, self._waves)

    def with_components(
        self, components: Sequence[VarianceComponent], has_nugget: bool
    ) -> "RemlEstimator":
        """Return an estimator of fewer terms, which can go on from this one's fits."""
        data = replace(self.data, has_nugget=has_nugget)
        if components[0].terms == data.components[0].terms:  # The finest term keeps its neighbours.
            data = replace(data, components=[data.components[0], *components[1:]])
        else:
            data = replace(
                data, components=components, neighbourhood=Neighbourhood.first(components[0])
            )
        other = RemlEstimator(data, self._problem, self.pseudo_data, self.uneven)
        other.heterogeneity, other._selected = self.heterogeneity, self._selected
        return other

    def is_faint(self, solution: Solution) -> bool:
        """Tell whether a fit's field is so faint that a row's few neighbours may miss its range."""
        component, correlation = self.data.components[0], solution.problem.errors.correlation
        assert correlation is not None
        is_sum = len(self.data.components) > 1  # Its coarser terms take up the long ranges.
        if is_sum or not component.axes or component.units.any() or component.size <= FEW_PLACES:
            return False
        theta = correlation.theta
        finest = theta.finest(typical_noise(theta, correlation.pseudo_data))
        return finest.likeness(component.size) < FAINT

    def estimate(self, solution: Solution, adapt: bool = False) -> Errors:
        """Return the errors that a fit's residuals show, to the accuracy that a search needs.

        With `adapt`, the neighbours and the heterogeneity follow too. Otherwise those stay, so that
        costs can be compared.
        """
        self.data.workers.report(f"learning the correlation, {solution.pieces} pieces")
        transform, (start, pseudo_data) = self.data.transform, self._state(solution)
        ceiling = variance_ceiling(
            pseudo_data, 0.0 if start is None else transform.theta(start).total
        )
        likelihood = self._likelihood(solution, pseudo_data, ceiling)
        # Another number of pieces can open another optimum.
        fewer, more = sorted([solution.pieces, self._pieces_at_grid])
        may_jump = bool(pseudo_data) or more >= OTHER_PIECES * fewer
        if start is None or (may_jump and (not adapt or len(solution.labels) < MANY_ROWS)):
            start, self._pieces_at_grid = likelihood.best_start(start), solution.pieces
        theta = transform.theta(likelihood.maximise(start, ROUGH if adapt else TOLERANCE).point)
        if adapt:
            theta = self._with_suitable_neighbours(solution, theta, pseudo_data)
        errors = self._errors_of_all_rows(solution, theta, pseudo_data)
        if adapt and self.uneven:
            self.heterogeneity = Heterogeneity.of(solution, errors)
        return self.heterogeneity.added_to(errors)

    def carried_over(self, other: "RemlEstimator", theta: CovarianceParameters) -> Errors | None:
        """Take over the estimates of another search of these rows; None if its terms differ."""
        terms = [term for component in self.data.components for term in component.terms]
        theta = other._selected or theta
        theta = theta._replace(terms={t: theta.terms[t] for t in terms if t in theta.terms})
        if self.pseudo_data or not self.data.transform.suits(theta):
            return None
        self._adapt(theta, None)
        self.heterogeneity = other.heterogeneity._replace(weights=None)
        theta = self.data.transform.theta(self.data.transform.point(theta))
        return self.heterogeneity.added_to(self.data.whole.errors(theta, None))

    def estimate_closely(self, solution: Solution) -> Correlated:
        """Return the correlation to report, and keep to that accuracy from now on."""
        start, pseudo_data = (
            solution.problem.errors.correlation,
            pseudo_data_of(solution.problem.errors),
        )
        assert start is not None
        transform, places = self.data.transform, self.data.components[0].size
        theta = transform.theta(transform.point(self._selected or start.theta))
        accuracy = next(accuracy for most, accuracy in REPORT_ACCURACY.items() if places <= most)
        self.data, self._optimiser = replace(self.data, accuracy=accuracy), None
        self._adapt(theta, pseudo_data)
        theta = self._maximised(solution, theta, pseudo_data)
        if self.has_cells:  # Those that suited the search's estimate may hide a shorter range.
            theta = self._with_suitable_neighbours(solution, theta, pseudo_data)
        correlation = self._errors_of_all_rows(solution, theta, pseudo_data).correlation
        assert correlation is not None
        if not pseudo_data:  # The noise variance is to be that of the whole error.
            correlation = correlation.scaled(1 / correlation.theta.total)
        return replace(correlation, dispersion=self.heterogeneity.dispersion)

    def supported_terms(self, solution: Solution) -> list[Term]:
        """List the terms that likelihood-ratio tests keep."""
        (point, pseudo_data), data = self._state(solution), self.data
        assert point is not None
        if solution.is_exact:
            return []
        sample, whole = self._likelihood(solution, pseudo_data), None
        levels = sum(component.size for component in data.components[1:])
        if data.polished is None:
            point = sample.maximise(point).point
        if data.polished is not None or (
            data.sampled_rows is not None and 0 < levels < CHEAP_LEVELS
        ):
            whole = self._likelihood(solution, pseudo_data, whole=True)
        if whole and data.polished is None:
            point = whole.maximise(point, free=data.transform.is_coarse).point
        tests = TermTests(data.transform, data.components, point)
        is_counts = pseudo_data is not None and pseudo_data.loss.can_be_overdispersed(
            pseudo_data.y, pseudo_data.trials
        )
        terms = tests.run(sample, whole, is_counts)
        self._selected = data.transform.theta(tests.point)
        return terms

    def one_error_away(self, solution: Solution, estimate: Correlated) -> Iterator[Correlated]:
        """Yield correlations one standard error from the estimate, in independent directions."""
        data, transform, pseudo_data = self.data, self.data.transform, pseudo_data_of(estimate)
        # Many places leave little doubt of the finest term, which is costly to change.
        is_known = len(data.components) > 1 and data.components[0].size > FEW_PLACES
        free = transform.is_coarse if is_known else np.ones(len(transform.bounds), bool)
        likelihood = self._likelihood(solution, pseudo_data, whole=data.polished is not None)
        for point in likelihood.one_error_away(transform.point(estimate.theta), free):
            correlation = data.whole.errors(transform.theta(point), pseudo_data).correlation
            assert correlation is not None
            yield correlation

    def _state(self, solution: Solution) -> tuple[Array | None, PseudoData | None]:
        """Return the parameters on the optimiser's scale, and any pseudo-data, that a fit had."""
        transform, correlation = self.data.transform, solution.problem.errors.correlation
        if correlation:
            return transform.point(correlation.theta), pseudo_data_of(correlation)
        return transform.point(self._start) if self._start and transform.suits(
            self._start
        ) else None, self.pseudo_data

    def _likelihood(
        self,
        solution: Solution,
        pseudo_data: PseudoData | None,
        ceiling: float | None = None,
        whole: bool = False,
    ) -> Likelihood:
        """Return the restricted likelihood of a fit's pieces, on the sample or on all rows."""
        data, problem, y = self.data, solution.problem, solution.residuals  # These keep digits.
        if solution.pieces == 1 and problem.x.shape == self._problem.x.shape:
            y = (
                pseudo_data.response if pseudo_data else problem.y
            )  # Every search then has the same digits.
        elif pseudo_data:
            y = y + (pseudo_data.response - problem.y)
        chosen = None if whole else data.sampled_rows
        rows = slice(None) if chosen is None else chosen
        labels, count = solution.labels[rows], solution.pieces
        if self._waves is not None and data.accuracy is SEARCH_ACCURACY:
            cells, labels = np.unique(self._waves[rows] * count + labels, return_inverse=True)
            labels, count = labels.astype(np.int32), len(cells)
        pieces = PieceRows(problem.x[rows], problem.own, y[rows], labels, count)
        if pseudo_data and chosen is not None:
            pseudo_data = pseudo_data.take(chosen)
        self._optimiser = self._optimiser or Optimiser(data.transform.bounds, data.transform.blocks)
        covariance = data.whole if whole else data.sample
        return Likelihood(data.transform, covariance, self._optimiser, pieces, pseudo_data, ceiling)

    def _adapt(self, theta: CovarianceParameters, pseudo_data: PseudoData | None) -> bool:
        """Change the neighbours if they do not suit the parameters, and say if so."""
        data = self.data.adapted(theta.finest(typical_noise(theta, pseudo_data)))
        if is_new := data is not self.data:
            self.data, self._optimiser = data, None
        return is_new

    def _with_suitable_neighbours(
        self, solution: Solution, theta: CovarianceParameters, pseudo_data: PseudoData | None
    ) -> CovarianceParameters:
        """Estimate again for as long as the estimate calls for other neighbours or cells."""
        for _ in range(MOST_ADAPTATIONS):
            if not self._adapt(theta, pseudo_data):
                break
            theta = self._maximised(solution, theta, pseudo_data)
        return theta

    def _maximised(
        self, solution: Solution, start: CovarianceParameters, pseudo_data: PseudoData | None
    ) -> CovarianceParameters:
        likelihood = self._likelihood(
            solution, pseudo_data, variance_ceiling(pseudo_data, start.total)
        )
        theta, self.converged = reml(likelihood, start, self.data.accuracy.tolerance)
        return theta

    def _errors_of_all_rows(
        self, solution: Solution, theta: CovarianceParameters, pseudo_data: PseudoData | None
    ) -> Errors:
        """Finish an estimate with the steps that need all rows, and return their errors."""
        data = self.data
        if pseudo_data:
            theta, pseudo_data = self._variational_fit(solution, theta, pseudo_data)
        if data.polished is not None:
            likelihood = self._likelihood(solution, pseudo_data, whole=True)
            theta = reml(likelihood, theta, data.accuracy.tolerance, data.polished).theta
        errors = data.whole.errors(theta, pseudo_data)
        if pseudo_data:
            return data.whole.errors(theta, pseudo_data.measured(posterior_of(solution, errors)))
        return errors

    def _variational_fit(
        self, solution: Solution, theta: CovarianceParameters, pseudo_data: PseudoData
    ) -> tuple[CovarianceParameters, PseudoData]:
        """Alternate variational updates of the pseudo-data with REML, until both are at rest."""
        accuracy, updates = (
            self.data.accuracy,
            VariationalUpdates(pseudo_data, self.data.accuracy.reach),
        )
        for _ in range(accuracy.turns):
            errors = self.data.whole.errors(theta, updates.pseudo_data)
            moved = updates.turn(posterior_of(solution, errors), theta.nugget)
            earlier, theta = theta, self._maximised(solution, theta, updates.pseudo_data)
            if moved < accuracy.rest and abs(np.log(theta.total / earlier.total)) < accuracy.rest:
                break
        else:  # Where the likelihood is flat, the turns can alternate between equally good fits.
            self.converged &= moved < NEGLIGIBLE_MOVE
        return theta, updates.pseudo_data

"""The rows that REML goes by."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segreg.estimate.errors.base import Errors
from segreg.estimate.field.builder import Builder
from segreg.estimate.field.cells import Neighbourhood
from segreg.estimate.field.chart import Chart, Steps
from segreg.estimate.field.conditioning import Parameters
from segreg.estimate.field.effort import SEARCHING, Effort
from segreg.estimate.field.layers import Layer
from segreg.estimate.field.places import earlier_neighbours, group_rows
from segreg.estimate.field.sampling import some_innovations, some_rows
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers

ENOUGH_LEVELS = 150  # Of a term, in the sample that a search goes by.
MOST_POLISHED = 2000  # Levels. More say enough of their terms in a sample.


@dataclass(frozen=True, eq=False)
class RemlData:
    """Where the rows lie in each term, and the sample that the parameters are fitted to."""

    layers: Sequence[Layer]
    errors: Errors
    """The rows' weights and absorbed effects, without a correlation."""
    nugget_weights: Array | None
    """The factor in each row's weight that divides its nugget alone."""
    noise: float | None
    """In a family: the variance of a typical row of the pseudo-data."""
    has_nugget: bool
    """In a family: whether a row has an effect of its own."""
    neighbourhood: Neighbourhood
    workers: Workers
    effort: Effort = SEARCHING

    def adapted(self, parameters: Parameters) -> "RemlData":
        """Return the data with neighbours that suit the finest term; itself, if its own do."""
        neighbourhood = self.neighbourhood.adapted(self.layers[0], parameters)
        is_same = neighbourhood is self.neighbourhood
        return self if is_same else replace(self, neighbourhood=neighbourhood)

    @cached_property
    def sampled_rows(self) -> Array | None:
        """The rows of the `sample`; None if it has all. Without effects it samples innovations."""
        if len(self.layers) == 1 and not self.errors.rank:
            return None
        return some_rows(self.layers, self.errors.levels, self.effort.rows)

    @cached_property
    def sample(self) -> Builder:
        """The covariance of the rows that the parameters are estimated from."""
        errors, (finest, *coarser), chosen = self.errors, self.layers, self.sampled_rows
        grouping, shape, effort = self.neighbourhood.grouping, self.neighbourhood.shape, self.effort
        if chosen is not None:
            errors, coarser = errors.take(chosen), [layer.take(chosen) for layer in coarser]
            points, units = finest.points[chosen], finest.units[chosen]
            grouping = group_rows(points, units, self.neighbourhood.cells)
        places, most = grouping.places, len(grouping.places)
        if not (coarser or errors.rank):
            most = min(most, int(effort.innovations * np.clip(len(finest.units) / 1e5, 1, 4)))
        count = effort.neighbours(most, effort.learning_work) if len(shape) else 0
        index = earlier_neighbours(
            places, some_innovations(places, most), shape, count, self.workers
        )
        if (weights := self.nugget_weights) is not None:
            grouping = grouping.loaded(weights if chosen is None else weights[chosen])
        return Builder(errors, grouping, index, coarser, self._row_variance, self.workers)

    @cached_property
    def whole(self) -> Builder:
        """The covariance of all rows."""
        grouping, effort = self.neighbourhood.grouping, self.effort
        count = effort.neighbours(len(grouping.places), effort.precision_work)
        index = self.neighbourhood.neighbours(count if self.layers[0].axes else 0, self.workers)
        if self.nugget_weights is not None:
            grouping = grouping.loaded(self.nugget_weights)
        return Builder(
            self.errors, grouping, index, self.layers[1:], self._row_variance, self.workers
        )

    @property
    def _row_variance(self) -> float:
        """The variance of a row of typical weight, in which the coarser terms are measured."""
        if self.noise is not None:
            return 1.0
        own = 1.0 if self.nugget_weights is None else np.sqrt(self.nugget_weights)
        return float(np.mean(1 / (self.errors.roots / own))) ** 2

    @cached_property
    def chart(self) -> Chart:
        """The optimiser's scale for the parameters."""
        sample, errors = self.sample, self.sample.independent
        steps = Steps.of(sample.grouping.places, sample.index, self.neighbourhood.shape)
        known = len(errors.weights), self.noise, self.has_nugget, bool(errors.rank)
        return Chart(self.layers[0].terms[0], steps, sample.coarser, *known)

    @cached_property
    def polished(self) -> Array | None:
        """By parameter: it is estimated again from all rows. None if the sample will do."""
        layers = self.layers[1:], self.sample.coarser
        whole, sampled = np.array([[layer.size for layer in own] for own in layers])
        is_searching = self.effort is SEARCHING
        is_thin = (sampled < whole) & (sampled < ENOUGH_LEVELS)
        is_needed = is_thin.any() if is_searching else self.sampled_rows is not None
        if not (is_needed and 0 < whole.sum() <= MOST_POLISHED):
            return None
        return self.chart.is_coarse | (not self.layers[0].axes and not is_searching)

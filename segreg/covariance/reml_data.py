"""The rows that REML goes by: all of them, or a sample that keeps neighbours and levels whole."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segreg.core.jit import Array
from segreg.core.ranks import whole_groups
from segreg.core.undocumented import tree_order
from segreg.core.workers import Workers
from segreg.covariance.components import Neighbourhood, VarianceComponent
from segreg.covariance.errors import Errors
from segreg.covariance.levels import Levels
from segreg.covariance.mixed import CovarianceModel
from segreg.covariance.places import Places, earlier_neighbours, group_rows, sequence
from segreg.covariance.reml import SEARCH_ACCURACY, Accuracy, ParameterTransform, Spacing
from segreg.covariance.vecchia import Parameters

FEWEST_LEVELS = 30  # Of each component, or of the absorbed units.
ROWS_PER_LEVEL = 25  # A component keeps at most one level for so many rows of the sample.
LEAST_SHARE = 0.25  # Of the sample's rows: what thinning a component's levels must leave.
PATCHES = 6


def some_innovations(places: Places, most: int) -> Array:
    """Choose about `most` places whose innovations the likelihood sums."""
    if len(places) <= most or not places.points.shape[1]:
        return np.arange(len(places))
    # Early places have distant neighbours, and so tell the most about long ranges.
    early = 10 / (sequence(places) + 1.0) if places.points.shape[1] > 1 else 0.0
    keys = np.random.default_rng(1).random(len(places)) / (early + 50 / len(places))
    return np.sort(np.argpartition(keys, most)[:most])


def some_rows(
    components: Sequence[VarianceComponent], absorbed: Levels | None, most: int
) -> Array | None:
    """Choose about `most` rows, in whole levels; None if all will do.

    An effect shows in the innovations of all its rows, so those cannot be sampled.
    """
    finest, *coarser = components
    chosen = np.ones(len(finest.units), bool)
    for turn, component in enumerate(sorted(coarser, key=lambda component: component.size)):
        rows = chosen.sum()
        share = min(most / rows, 1) ** (1 / (len(coarser) - turn))
        share = min(share, max(most / ROWS_PER_LEVEL / component.size, LEAST_SHARE * most / rows))
        chosen &= _in_patches(component, max(share, FEWEST_LEVELS / component.size))
    rows = np.flatnonzero(chosen)
    if len(rows) > (1.5 * most if coarser else most):
        if finest.units.any():
            rows = rows[whole_groups(finest.units[rows], most, FEWEST_LEVELS)]
        elif absorbed:
            rows = rows[whole_groups(absorbed.units[rows], most, FEWEST_LEVELS)]
        elif coarser:
            rows = rows[_in_patches(finest.take(rows), most / len(rows))]
    return rows if min(most / 10, len(chosen)) < len(rows) < len(chosen) else None


def _in_patches(component: VarianceComponent, share: float) -> Array:
    """Mark the rows of a share of the places, in a few patches that keep their neighbours."""
    from scipy.spatial import KDTree  # Slow to import.

    places, order = component.grouping.places, np.arange(component.size)
    if component.axes > 1 and not places.unit.any():
        order = tree_order(KDTree(places.points))
    elif not component.axes:
        order = np.random.default_rng(0).permutation(component.size)
    kept = np.empty(component.size, bool)
    kept[order] = np.arange(component.size) * PATCHES / component.size % 1 < share
    return kept[component.grouping.of_row]


ENOUGH_LEVELS = 150  # Of a term, in the sample that a search goes by.
MOST_POLISHED = 2000  # Levels. More say enough of their terms in a sample.


@dataclass(frozen=True, eq=False)
class RemlData:
    """Where the rows lie in each term, and the sample that the parameters are fitted to."""

    components: Sequence[VarianceComponent]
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
    accuracy: Accuracy = SEARCH_ACCURACY

    def adapted(self, parameters: Parameters) -> "RemlData":
        """Return the data with neighbours that suit the finest term; itself, if its own do."""
        neighbourhood = self.neighbourhood.adapted(self.components[0], parameters)
        is_same = neighbourhood is self.neighbourhood
        return self if is_same else replace(self, neighbourhood=neighbourhood)

    @cached_property
    def sampled_rows(self) -> Array | None:
        """The rows of the `sample`; None if it has all. Without effects it samples innovations."""
        if len(self.components) == 1 and not self.errors.rank:
            return None
        return some_rows(self.components, self.errors.levels, self.accuracy.rows)

    @cached_property
    def sample(self) -> CovarianceModel:
        """The covariance of the rows that the parameters are estimated from."""
        errors, (finest, *coarser), chosen = self.errors, self.components, self.sampled_rows
        grouping, shape, accuracy = (
            self.neighbourhood.grouping,
            self.neighbourhood.shape,
            self.accuracy,
        )
        if chosen is not None:
            errors, coarser = errors.take(chosen), [component.take(chosen) for component in coarser]
            points, units = finest.points[chosen], finest.units[chosen]
            grouping = group_rows(points, units, self.neighbourhood.cells)
        places, most = grouping.places, len(grouping.places)
        if not (coarser or errors.rank):
            most = min(most, int(accuracy.innovations * np.clip(len(finest.units) / 1e5, 1, 4)))
        count = accuracy.neighbours(most, accuracy.reml_work) if len(shape) else 0
        index = earlier_neighbours(
            places, some_innovations(places, most), shape, count, self.workers
        )
        if (weights := self.nugget_weights) is not None:
            grouping = grouping.loaded(weights if chosen is None else weights[chosen])
        return CovarianceModel(errors, grouping, index, coarser, self._row_variance, self.workers)

    @cached_property
    def whole(self) -> CovarianceModel:
        """The covariance of all rows."""
        grouping, accuracy = self.neighbourhood.grouping, self.accuracy
        count = accuracy.neighbours(len(grouping.places), accuracy.precision_work)
        index = self.neighbourhood.neighbours(count if self.components[0].axes else 0, self.workers)
        if self.nugget_weights is not None:
            grouping = grouping.loaded(self.nugget_weights)
        return CovarianceModel(
            self.errors, grouping, index, self.components[1:], self._row_variance, self.workers
        )

    @property
    def _row_variance(self) -> float:
        """The variance of a row of typical weight, in which the coarser terms are measured."""
        if self.noise is not None:
            return 1.0
        own = 1.0 if self.nugget_weights is None else np.sqrt(self.nugget_weights)
        return float(np.mean(1 / (self.errors.roots / own))) ** 2

    @cached_property
    def transform(self) -> ParameterTransform:
        """The optimiser's scale for the parameters."""
        sample, errors = self.sample, self.sample.independent
        steps = Spacing.of(sample.grouping.places, sample.index, self.neighbourhood.shape)
        known = len(errors.weights), self.noise, self.has_nugget, bool(errors.rank)
        return ParameterTransform(self.components[0].terms[0], steps, sample.coarser, *known)

    @cached_property
    def polished(self) -> Array | None:
        """By parameter: it is estimated again from all rows. None if the sample will do."""
        components = self.components[1:], self.sample.coarser
        whole, sampled = np.array([[component.size for component in own] for own in components])
        is_searching = self.accuracy is SEARCH_ACCURACY
        is_thin = (sampled < whole) & (sampled < ENOUGH_LEVELS)
        is_needed = is_thin.any() if is_searching else self.sampled_rows is not None
        if not (is_needed and 0 < whole.sum() <= MOST_POLISHED):
            return None
        return self.transform.is_coarse | (not self.components[0].axes and not is_searching)

"""The rows that REML goes by: all of them, or a sample that keeps neighbours and levels whole."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segreg.core.jit import Array
from segreg.core.ranks import whole_groups
from segreg.core.workers import Workers
from segreg.covariance.components import Layer, Neighbourhood
from segreg.covariance.errors import Errors
from segreg.covariance.levels import Levels
from segreg.covariance.mixed import Builder
from segreg.covariance.places import Places, earlier_neighbours, group_rows, sequence
from segreg.covariance.reml import SEARCHING, Chart, Effort, Steps
from segreg.covariance.vecchia import Parameters

FEWEST_LEVELS = 30  # Of each component, or of the absorbed units.
ROWS_PER_LEVEL = 25  # A layer keeps at most one level for so many rows of the sample.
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


def some_rows(layers: Sequence[Layer], absorbed: Levels | None, most: int) -> Array | None:
    """Choose about `most` rows, in whole levels; None if all will do.

    An effect shows in the innovations of all its rows, so those cannot be sampled.
    """
    finest, *coarser = layers
    chosen = np.ones(len(finest.units), bool)
    for turn, layer in enumerate(sorted(coarser, key=lambda layer: layer.size)):
        rows = chosen.sum()
        share = min(most / rows, 1) ** (1 / (len(coarser) - turn))
        share = min(share, max(most / ROWS_PER_LEVEL / layer.size, LEAST_SHARE * most / rows))
        chosen &= _in_patches(layer, max(share, FEWEST_LEVELS / layer.size))
    rows = np.flatnonzero(chosen)
    if len(rows) > (1.5 * most if coarser else most):
        if finest.units.any():
            rows = rows[whole_groups(finest.units[rows], most, FEWEST_LEVELS)]
        elif absorbed:
            rows = rows[whole_groups(absorbed.units[rows], most, FEWEST_LEVELS)]
        elif coarser:
            rows = rows[_in_patches(finest.take(rows), most / len(rows))]
    return rows if min(most / 10, len(chosen)) < len(rows) < len(chosen) else None


def _in_patches(layer: Layer, share: float) -> Array:
    """Mark the rows of a share of the places, in a few patches that keep their neighbours."""
    from scipy.spatial import KDTree  # Slow to import.

    places, order = layer.grouping.places, np.arange(layer.size)
    if layer.axes > 1 and not places.unit.any():
        order = KDTree(places.points).indices
    elif not layer.axes:
        order = np.random.default_rng(0).permutation(layer.size)
    kept = np.empty(layer.size, bool)
    kept[order] = np.arange(layer.size) * PATCHES / layer.size % 1 < share
    return kept[layer.grouping.of_row]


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

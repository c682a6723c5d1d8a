"""From a sum's parameters to the errors of some rows."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from segreg.estimate.effects.levels import Levels, RandomLevels
from segreg.estimate.errors.base import Errors
from segreg.estimate.errors.correlated import Correlated
from segreg.estimate.errors.mixed import built_on, free_levels
from segreg.estimate.field.components import Components
from segreg.estimate.field.layers import Layer
from segreg.estimate.field.places import Grouping
from segreg.estimate.field.precision import make_precision
from segreg.estimate.field.pseudo import GaussianRows
from segreg.runtime.jit import Array
from segreg.runtime.workers import SERIAL, Workers


def remembered(last: dict[Hashable, Any], key: Hashable, make: Callable[[], Any]) -> Any:
    """Return `make()`, or the `last` result if that had the same key."""
    if key not in last:
        last.clear()
        last[key] = make()
    return last[key]


class Builder:
    """It keeps its last results, since an optimiser changes one term at a time.

    `independent` are the rows' errors without the correlation, `grouping` their places in the
    finest term, and `index` those places' neighbours. `unit` is the variance of a typical row.
    """

    def __init__(
        self,
        independent: Errors,
        grouping: Grouping,
        index: Array,
        coarser: Sequence[Layer],
        unit: float,
        workers: Workers = SERIAL,
    ) -> None:
        self.independent, self.grouping, self.index = independent, grouping, index
        self.coarser, self.unit, self.workers = coarser, unit, workers
        self.levels = Levels.of_codes([layer.grouping.of_row for layer in coarser])
        self._site_weights: Array | None = None
        self._errors: dict[Hashable, Errors] = {}
        self._penalties: list[dict[Hashable, Any]] = [{} for _ in coarser]

    @cached_property
    def dummies(self) -> list[sparse.csr_array]:
        """Those of the absorbed levels that can be told apart, and of the random ones, if any."""
        absorbed = self.independent.levels
        found = [absorbed.matrix[:, free_levels(self.independent)]] if absorbed else []
        return found + ([self.levels.matrix] if self.coarser else [])

    @staticmethod
    def key_of(components: Components) -> Hashable:
        """Identify the finest term's parameters."""
        ranges, variance = next(iter(components.terms.values()))
        return ranges.tobytes(), variance, components.nugget

    def errors(self, components: Components, sites: GaussianRows | None) -> Errors:
        """Return the errors, with any absorbed effects. In a family they are those of `sites`."""
        random = self.random(components)

        def afresh() -> Errors:
            correlation = replace(self.finest(components, sites), random=random)
            return built_on(self.independent, correlation)

        if sites and sites.weights is not self._site_weights:
            self._site_weights, self._errors = sites.weights, {}
        known = remembered(self._errors, self.key_of(components), afresh)
        correlation = replace(known.correlation, components=components, random=random, sites=sites)
        return built_on(known, correlation)

    def finest(self, components: Components, sites: GaussianRows | None) -> Correlated:
        """Return the errors of the finest term and the nugget alone."""
        weights, grouping, noise = self.independent.weights, self.grouping, 0.0
        if sites is not None:
            precisions = 1 / sites.own_variance(components.nugget)
            weights, noise = precisions / precisions.mean(), typical_noise(components, sites)
            grouping = grouping.loaded(weights)
        precision = make_precision(grouping, self.index, components.finest(noise), self.workers)
        return Correlated(weights, precision, components, None, sites)

    def random(self, components: Components) -> RandomLevels | None:
        """Return the levels of the other terms, if there are any."""
        penalties, total = [], 0.0
        for layer, memory in zip(self.coarser, self._penalties, strict=True):
            parameters = components.of_layer(layer.terms)
            key = parameters.ranges.tobytes(), round(parameters.nugget, 14)
            penalty, determinant = remembered(memory, key, partial(layer.penalty, parameters))
            variance = self.unit * parameters.variance
            penalties.append(penalty / variance)
            total += determinant + layer.size * np.log(variance)
        return RandomLevels(self.levels, tuple(penalties), float(total)) if penalties else None


def typical_noise(components: Components, sites: GaussianRows | None) -> float:
    """Return what a family adds to the nugget, for a working row of mean precision."""
    if sites is None:
        return 0.0
    return float(1 / np.mean(1 / sites.own_variance(components.nugget)) - components.nugget)

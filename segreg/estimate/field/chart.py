"""The optimiser's scale for a sum's parameters.

It has the log ranges, and each variance as the term's change over one step between neighbours,
against the noise. The data then tell the two apart, and no variance is an end like any other.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from segreg.estimate.field.components import Component, Components
from segreg.estimate.field.layers import Layer
from segreg.estimate.field.places import Places
from segreg.formula.correlation import Term
from segreg.runtime.jit import Array

LONGEST_RANGE = 1000.0  # In extents of the data. The field is then constant along that axis.
LONGEST_SEEN = 3.0  # A longer range comes with a variance that no row shows, and swamps shares.
SHORTEST_RANGE = 0.02  # In steps between neighbours, which are then independent.
NUGGET_UNIT = 0.1  # Of the field's change over a step: a smaller nugget hardly matters.
LOWEST, HIGHEST = 1e-6, 25.0  # Of a variance, on this scale.
HIGHEST_COARSE = 18.0  # Beyond it, crossed effects would leave their system singular.
START_NUGGETS = (0.7, 4.0)  # On this scale.
START_SIZES = (0.05, 1.0)  # Of a term's change over a step, against the noise.
FAINT = 0.3  # In standard errors of a variance of 0: a smaller one hardly matters.


class Steps(NamedTuple):
    """How a term's places lie."""

    step: Array
    """By axis: the usual distance between neighbours."""
    shortest: Array
    """The shortest ranges that differ from none."""
    places: int
    shape: Array

    @classmethod
    def of(cls, places: Places, index: Array, shape: Array) -> "Steps":
        """Take some places' neighbours, which are near by the ranges `shape`."""
        paired, step = index[index[:, 0] >= 0][:, [0, -1]], np.ones(len(shape))
        if index.shape[1] > 1 and len(paired):
            squares = np.diff(places.points[paired], axis=1)[:, 0] ** 2
            length = np.sqrt((squares / shape**2).sum(axis=1))
            shares = (squares / length[:, None] ** 2).mean(axis=0)
            step = np.maximum(np.median(length) * np.sqrt(shares), 1e-12)
        widest = (step / shape).max(initial=0)
        return cls(
            step, SHORTEST_RANGE * np.maximum(step, widest * shape / 100), len(places), shape
        )

    def change(self, ranges: Array) -> float:
        """Return the share of a field's variance by which neighbours differ."""
        return -math.expm1(-math.hypot(*self.step / ranges)) if len(ranges) else 1.0


def _bounded(ranges: Array) -> Array:
    """Shorten ranges in proportion, if even the shortest is too long."""
    return ranges * LONGEST_SEEN / max(ranges.min(), LONGEST_SEEN) if len(ranges) else ranges


class Chart:
    """A point has each term's log ranges and then its size; the finest term comes first.

    Under least squares the finest term and the nugget have the variance 1 together, and that
    term's size is the nugget's. In a family, whose working rows have some `noise`, any nugget is
    one more size at the end.
    """

    def __init__(
        self,
        finest: Term,
        steps: Steps,
        coarser: Sequence[Layer],
        rows: int,
        noise: float | None,
        has_nugget: bool,
        has_effects: bool,
    ) -> None:
        self.steps, self.finest, self.noise = {finest: steps}, finest, noise
        for layer in coarser:
            own = Steps.of(layer.grouping.places, layer.index, np.ones(layer.axes))
            self.steps[layer.terms[0]] = own
            self.steps |= {
                t: Steps(np.empty(0), np.empty(0), layer.size, np.empty(0)) for t in layer.terms[1:]
            }
        self.has_own_nugget, self._rows = noise is not None and has_nugget, rows
        self.slots: dict[Term, slice] = {}
        bounds: list[tuple[float, float]] = []
        # Absorbed effects would take up a field that is constant along an axis, and stall the fit.
        longest = np.log(LONGEST_SEEN if coarser or noise or has_effects else LONGEST_RANGE)
        for term, own in self.steps.items():
            self.slots[term] = slice(len(bounds), len(bounds) + len(own.step) + 1)
            bounds += [(low, longest) for low in np.log(own.shortest)]
            bounds.append((LOWEST, HIGHEST if term == finest else HIGHEST_COARSE))
        self.bounds = np.array(bounds + [(LOWEST, HIGHEST)] * self.has_own_nugget)
        layers = np.zeros(len(self.bounds), int)
        for number, layer in enumerate(coarser, 1):
            for term in layer.terms:
                layers[self.slots[term]] = number
        self.blocks, self.is_coarse = layers, layers > 0

    def _unit(self, term: Term, ranges: Array) -> float:
        """Return a variance, against the noise, that hardly matters."""
        steps = self.steps[term]
        return float(FAINT * np.sqrt(steps.places) / self._rows / steps.change(ranges))

    def _local(self, finest: Component) -> float:
        """Return what neighbours differ by, but for the nugget."""
        return (self.noise or 0.0) + finest.variance * self.steps[self.finest].change(finest.ranges)

    def components(self, point: Array) -> Components:
        """Return the parameters at a point."""
        (first, ranges, size), *others = (
            (term, _bounded(np.exp(point[slots][:-1])), float(np.expm1(point[slots][-1])))
            for term, slots in self.slots.items()
        )
        if self.noise is None:
            ratio = NUGGET_UNIT * self.steps[first].change(ranges) * size
            finest, nugget = Component(ranges, 1 / (1 + ratio)), ratio / (1 + ratio)
        else:
            finest = Component(ranges, self.noise * self._unit(first, ranges) * size)
            nugget = NUGGET_UNIT * self._local(finest) * float(np.expm1(point[-1]))
            nugget *= self.has_own_nugget
        terms, noise = {first: finest}, self._local(finest) + nugget
        for term, ranges, size in others:
            terms[term] = Component(ranges, noise * self._unit(term, ranges) * size)
        return Components(terms, nugget)

    def suits(self, components: Components) -> bool:
        """Tell whether another fit's parameters have these terms, each with as many axes."""
        axes = {term: len(own.ranges) for term, own in components.terms.items()}
        return axes == {term: len(own.step) for term, own in self.steps.items()}

    def point(self, components: Components) -> Array:
        """Do the reverse. Terms that this chart lacks are left out."""
        point, local = np.empty(len(self.bounds)), self._local(components.terms[self.finest])
        for term, slots in self.slots.items():
            ranges, variance = components.terms[term]
            noise = self.noise if term == self.finest else local + components.nugget
            size = variance / noise / self._unit(term, ranges) if noise else 0.0
            point[slots] = np.r_[np.log(ranges), np.log1p(size)]
        if self.nugget_slot is not None:
            point[self.nugget_slot] = np.log1p(components.nugget / NUGGET_UNIT / local)
        return point.clip(*self.bounds.T)

    @property
    def nugget_slot(self) -> int | None:
        """Where a point has the nugget's size."""
        if self.noise is None:
            return self.slots[self.finest].stop - 1
        return -1 if self.has_own_nugget else None

    def without(self, term: Term, point: Array) -> Array:
        """Return a point at which a term has no effect."""
        result, slots = point.copy(), self.slots[term]
        if term == self.finest and self.noise is None:
            result[slots] = np.r_[self.bounds[slots][:-1, 0], HIGHEST]
            return result
        components = self.components(point)
        gone = components.terms[term]._replace(variance=0.0)
        return self.point(components._replace(terms=components.terms | {term: gone}))

    def first(self) -> Array:
        """Return a point at which every term has some effect."""
        point = np.full(len(self.bounds), START_NUGGETS[0])
        for term, slots in self.slots.items():
            options = list(self.around(term, point, None))
            point[slots] = options[min(3, len(options) - 1)][slots]
        return point

    def around(self, term: Term, point: Array, shape: Array | None) -> Iterator[Array]:
        """Yield a coarse grid over one term's parameters, with ranges in proportion to `shape`."""
        steps, slots = self.steps[term], self.slots[term]
        shape = steps.shape if shape is None else shape
        step = np.linalg.norm(steps.step / shape) or 1.0
        longest = max(1 / shape.min(initial=np.inf), step)
        sizes = np.array(START_NUGGETS)
        if term != self.finest or self.noise is not None:
            sizes = np.log1p(np.array(START_SIZES) * self._rows / FAINT / np.sqrt(steps.places))
        for length in np.geomspace(step, longest, 4 if len(shape) else 1):
            for size in sizes:
                trial = point.copy()
                trial[slots] = np.r_[np.log(shape * length), size]
                yield trial.clip(*self.bounds.T)

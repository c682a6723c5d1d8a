"""Choose, of the terms that "auto" has tried, those that the data support."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from segreg.estimate.field.chart import LOWEST, Chart
from segreg.estimate.field.layers import Layer
from segreg.estimate.field.newton import Minimum
from segreg.estimate.field.reml import Likelihood
from segreg.formula.correlation import Term
from segreg.runtime.jit import Array

EVIDENCE = 0.1  # The nominal level at which independent errors get any term.
BEYOND_DOUBT = 60.0  # In deviance: the other terms could not make up for such a loss.


class TermTests:
    """Drops each term in turn, unless a likelihood-ratio test keeps it."""

    def __init__(self, chart: Chart, layers: Sequence[Layer], point: Array) -> None:
        self.chart, self.layers, self.point = chart, layers, point
        self.kept = list(chart.slots)
        self._free = np.ones(len(point), bool)

    def run(self, sample: Likelihood, whole: Likelihood | None, is_counts: bool) -> list[Term]:
        """Return the terms kept. The coarser ones are tested on the `whole` rows, if given."""
        chart = self.chart
        terms = [term for layer in (*self.layers[1:], self.layers[0]) for term in layer.terms]
        # A field goes before a group that could take its place.
        for term in sorted(terms, key=lambda term: not term.columns):
            if whole and term != chart.finest:
                self._test(term, whole, chart.is_coarse)
            else:
                self._test(term, sample, ~chart.is_coarse if whole else self._free)
        if self.kept or not is_counts:
            return self.kept
        # Rows that vary more than their family allows need the nugget, and that needs a term.
        best = sample.maximise(self.point, free=self._free)
        rise = sample(np.r_[best.point[:-1], LOWEST]) - best.value
        return [chart.finest] if rise > chdtri(1, EVIDENCE / 2) else []

    def _test(self, term: Term, likelihood: Likelihood, allowed: Array) -> None:
        """Drop a term if the `allowed` parameters can make up for it."""
        chart, slots, twin = self.chart, self.chart.slots[term], self._twin(term)
        bar = chdtri(slots.stop - slots.start, EVIDENCE / len(self.layers))
        trial, others = chart.without(term, self.point), self._free.copy()
        others[slots] = False
        before, fewer = likelihood(self.point), Minimum(trial, likelihood(trial))
        if fewer.value - before > bar and (twin or fewer.value - before < BEYOND_DOUBT):
            free = others & allowed
            if twin and allowed[chart.slots[twin]].all():
                trial = min(self._merged(term, twin), trial, key=likelihood)
            if twin and chart.finest not in (term, twin):
                free &= chart.is_coarse
            fewer = likelihood.maximise(trial, free=free)
        if fewer.value - before <= bar:
            self.point, self._free = fewer.point, others
            self.kept.remove(term)

    def _twin(self, term: Term) -> Term | None:
        """Return another term on the same places."""
        own = next(layer for layer in self.layers if term in layer.terms)
        alike = (
            other for layer in self.layers if layer.has_places_of(own) for other in layer.terms
        )
        return next((other for other in alike if other != term and other in self.kept), None)

    def _merged(self, term: Term, twin: Term) -> Array:
        """Return the point at which a term's twin has taken over its change between neighbours."""
        chart = self.chart
        components = chart.components(self.point)
        gone, stays = components.terms[term], components.terms[twin]
        added = gone.variance * chart.steps[term].change(gone.ranges)
        terms = components.terms | {
            twin: stays._replace(variance=stays.variance + added),
            term: gone._replace(variance=1e-9 * gone.variance),
        }
        return chart.without(term, chart.point(components._replace(terms=terms)))

"""Choose, of the terms that "auto" has tried, those that the data support."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from segreg.estimate.field.chart import LOWEST
from segreg.estimate.field.layers import Layer
from segreg.estimate.field.newton import Minimum
from segreg.estimate.field.reml import Likelihood
from segreg.formula.correlation import Term
from segreg.runtime.jit import Array

EVIDENCE = 0.1  # The nominal level at which independent errors get any term.
BEYOND_DOUBT = 60.0  # In deviance: the other terms could not make up for such a loss.


def supported_terms(
    likelihood: Likelihood, point: Array, layers: Sequence[Layer]
) -> tuple[list[Term], Array]:
    """Drop each term in turn, unless a likelihood-ratio test keeps it; also return the estimate."""
    chart, best = likelihood.chart, Minimum(point, likelihood(point))
    free, kept, is_fresh = np.ones(len(point), bool), list(chart.slots), False
    for term in _in_turn(layers):
        slots, twin = chart.slots[term], _twin(term, kept, layers)
        bar = chdtri(slots.stop - slots.start, EVIDENCE / len(layers))
        trial, others = chart.without(term, best.point), free.copy()
        others[slots] = False
        fewer = Minimum(trial, likelihood(trial))
        if twin is not None:
            trial = min(_merged(likelihood, best.point, term, twin), trial, key=likelihood)
        if fewer.value - best.value > bar and (twin or fewer.value - best.value < BEYOND_DOUBT):
            is_coarse = twin is not None and chart.finest not in (term, twin)
            fewer = likelihood.maximise(
                trial, free=others & chart.is_coarse if is_coarse else others
            )
        if fewer.value - best.value <= bar and not is_fresh:
            best, is_fresh = likelihood.maximise(best.point, free=free), True
        if fewer.value - best.value <= bar:
            best, free = fewer, others
            kept.remove(term)
    if kept or not chart.has_own_nugget or (likelihood.sites and likelihood.sites.loss.shape):
        return kept, best.point
    # Rows that vary more than their family allows need the nugget, and that needs a term.
    none = np.r_[best.point[:-1], LOWEST]
    rise = likelihood(none) - likelihood.maximise(best.point, free=free).value
    return [chart.finest] if rise > chdtri(1, EVIDENCE / 2) else [], best.point


def _in_turn(layers: Sequence[Layer]) -> list[Term]:
    """Order the terms so that a field goes before a group that could take its place."""
    terms = [term for layer in (*layers[1:], layers[0]) for term in layer.terms]
    return sorted(terms, key=lambda term: not term.columns)


def _twin(term: Term, kept: list[Term], layers: Sequence[Layer]) -> Term | None:
    """Return another term on the same places."""
    own = next(layer for layer in layers if term in layer.terms)
    alike = (other for layer in layers if layer.has_places_of(own) for other in layer.terms)
    return next((other for other in alike if other != term and other in kept), None)


def _merged(likelihood: Likelihood, point: Array, term: Term, twin: Term) -> Array:
    """Return the point at which a term's twin has taken over its change between neighbours."""
    chart = likelihood.chart
    components = chart.components(point)
    gone, stays = components.terms[term], components.terms[twin]
    added = gone.variance * chart.steps[term].change(gone.ranges)
    terms = components.terms | {
        twin: stays._replace(variance=stays.variance + added),
        term: gone._replace(variance=1e-9 * gone.variance),
    }
    return chart.without(term, chart.point(components._replace(terms=terms)))

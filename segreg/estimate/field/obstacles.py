"""Terms that the rows cannot identify."""

from itertools import combinations

import numpy as np

from segreg.errors import SegregError
from segreg.estimate.errors.base import Errors
from segreg.estimate.field.layers import Layer
from segreg.estimate.problem import independent_errors
from segreg.formula.correlation import Structure, Term
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.ranks import is_nested
from segreg.linalg import qr

OTHER_FORM = "Leave it out, or name other columns."
MOST_LEVELS = 5000  # Of a coarser term, whose levels are solved for together.
MOST_TIED = 500  # Absorbed levels, under "auto". The time grows with their cube.
MOST_TIMES = 50_000  # Along one axis they are tied to few others.


def usable_terms(structure: Structure, design: Design, encoder: Encoder) -> tuple[Term, ...]:
    """Return the terms asked for, or raise; for "auto", those of its candidates that will do."""
    errors = independent_errors(design, encoder)
    layers = [Layer.of(t, design.locations[t]) for t in structure.terms]
    layers.sort(key=lambda layer: (-layer.size, -layer.axes))
    usable: list[Layer] = []
    for layer in layers:
        obstacle = _alone(layer, design, encoder, errors, len(layers) > 1)
        if not obstacle and len(layers) > 1:
            obstacle = _in_a_sum([*usable, layer], design, errors)
        if obstacle and not structure.auto:
            raise SegregError(f"correlation={structure.text!r}: {obstacle}")
        if not (obstacle or (structure.auto and _ties_many_levels(layer, errors))):
            usable.append(layer)
    kept = {layer.terms[0] for layer in usable}
    return tuple(term for term in structure.terms if term in kept)


def _ties_many_levels(layer: Layer, errors: Errors) -> bool:
    """Tell whether a term would make so many absorbed levels be solved for together."""
    if errors.levels is None:
        return False
    apart = [is_nested(layer.units, codes) for codes in errors.levels.codes]
    counts = errors.levels.counts
    return bool(counts.sum() - counts[apart].max(initial=0) > MOST_TIED)


def _alone(
    layer: Layer, design: Design, encoder: Encoder, errors: Errors, in_sum: bool
) -> str | None:
    """Give the cause and the remedy, if one term cannot be learned."""
    text, units = layer.terms[0].text, layer.units
    remedy = f"Drop {text}." if in_sum else OTHER_FORM
    if len(design) - errors.rank < design.table.shape[1] + len(layer.scale.extent) + 2:
        return f"{len(design)} rows are too few to learn it beside the terms. Leave it out."
    if not design.table[:, :-1].any():
        return "every term is 0 in all rows. Keep the intercept."
    if np.bincount(units).max() == 1:
        return f"every row is in a group of its own, so none has a neighbour. {remedy}"
    if layer.size == 1:
        return (
            "all rows are in one place, so their shared error cannot be told from a level. "
            + remedy
        )
    for factor in errors.levels.nested_factors(layer.grouping.of_row) if errors.levels else ():
        name = list(encoder.absorbed)[factor]
        return (
            f"the rows of each {name} share one value of it, which absorb({name}) takes up. "
            f"Drop either {name} from absorb(...), or {text if in_sum else 'the correlation'}."
        )
    return None


def _in_a_sum(layers: list[Layer], design: Design, errors: Errors) -> str | None:
    """Do the same for the last of some terms, beside those before it."""
    finest, layer, text = layers[0], layers[-1], layers[-1].terms[0].text
    if _is_taken_up(layer, design, errors):
        return f"the formula's terms already give each of its places a level. Drop {text}."
    if layer is finest:
        return None
    if layer.size == len(design):
        return (
            f"in both {finest.terms[0].text} and {text} each row has a place of its own, and only "
            "one term of a sum may. Drop one, or put their columns in one field."
        )
    for one, other in combinations(layers, 2):
        if other is layer and not one.axes and not layer.axes and layer.has_places_of(one):
            return f"{one.terms[0].text} and {text} group the rows alike. Drop {text}."
    is_untied = is_nested(finest.units, layer.units) and layer.units.any() and layer.axes < 2
    most = MOST_TIMES if layer.axes == 1 or _is_a_time(layer, layers) else MOST_LEVELS
    if layer.size > most and not is_untied:
        return f"{text} has {layer.size:,} levels, and the limit is {most:,}. Drop it."
    return None


def _is_a_time(layer: Layer, layers: list[Layer]) -> bool:
    """Tell whether a group's levels are the values along one axis of the finest term."""
    return any(is_nested(layer.units, values) for values in layers[0].points.T)


def _is_taken_up(layer: Layer, design: Design, errors: Errors) -> bool:
    """Tell whether the terms and effects leave nothing of random levels for a term's places."""
    if layer.size > design.table.shape[1] + errors.rank:
        return False
    levels = np.random.default_rng(0).standard_normal(layer.size)[layer.grouping.of_row]
    x, left = errors.whiten(design.table[:, :-1]), errors.whiten(levels)
    basis = qr.orthonormal(x, np.sqrt(errors.weights @ design.table[:, :-1] ** 2))[0]
    left = left - basis @ (left @ basis)
    return bool(left @ left < 1e-12 * errors.weights @ levels**2)

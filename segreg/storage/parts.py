"""A saved model's parts: a field, and effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from segreg.covariance.components import CovarianceParameters, TermParameters
from segreg.covariance.levels import level_starts
from segreg.covariance.places import Places, Scale
from segreg.formula.correlation import Term
from segreg.formula.encoder import Encoder
from segreg.model.estimates import Estimates
from segreg.model.parts import Effects, Field, FittedComponent, Part
from segreg.storage.fields import (
    BOOL,
    INT,
    converted,
    number_tuple,
    numbers,
    optional,
    read_fields,
    sparse_matrix,
    texts,
    to_array,
    write_fields,
)

Content = Mapping[str, Any]
SCALE = {
    "origin": numbers("columns"),
    "extent": numbers("columns"),
    "is_cyclic": numbers("columns", dtype=bool),
}
PLACES = {
    "points": numbers("places", "axes"),
    "spread": numbers("places", "axes"),
    "unit": numbers("places", dtype=np.intp),
    "count": numbers("places"),
}
FIELD = {
    "place": numbers("pairs", dtype=np.intp),
    "piece": numbers("pairs", dtype=np.intp),
    "means": numbers("pairs", "columns"),
    "dummies": sparse_matrix("places", "levels"),
    "typical": numbers(),
    "weights_scale_field": BOOL,
    "noise": numbers(),
    "gradual": number_tuple(None, np.intp),
    "dispersion": numbers(),
    "capped": BOOL,
}
_SQUARE = sparse_matrix("levels", "levels")
EFFECTS = {
    "values": numbers("absorbed", gaps=True),
    "rank": INT,
    "variances": numbers("levels"),
    "root": converted(numbers(None, "levels"), np.transpose, np.transpose),
    "means": sparse_matrix("levels", "distinct"),
    "centre": numbers("distinct"),
    "system": optional(
        converted(
            _SQUARE, sparse.tril, lambda lower: sparse.csr_array(lower + sparse.tril(lower, -1).T)
        )
    ),
    "leaning": optional(sparse_matrix("levels", "distinct")),
    "null": optional(numbers("all")),
}


def _from_component(component: FittedComponent, theta: CovarianceParameters) -> dict[str, Any]:
    return {
        **write_fields(component.scale, SCALE),
        **write_fields(component.places, PLACES),
        "terms": [term.text for term in component.terms],
        "labels": component.labels.tolist(),
        "values": component.values.tolist(),
        "ranges": theta.terms[component.terms[0]].ranges.tolist(),
        "variances": [float(theta.terms[term].variance) for term in component.terms],
    }


def _to_component(
    content: Content, encoder: Encoder, is_finest: bool
) -> tuple[FittedComponent, dict[Term, TermParameters]]:
    """Read a component, checking all that compiled code or a sparse matrix will take on trust."""
    named = {term.text: term for term in encoder.locators}
    first, *others = terms = tuple(named[text] for text in texts(content["terms"]))
    size = len(content["count"])
    scale = Scale(**read_fields(content, SCALE, columns=len(first.columns)))
    axes = int((scale.extent > 0).sum())
    places = Places(**read_fields(content, PLACES, places=size, axes=axes), wraps=scale.wraps)
    labels = to_array(content["labels"], (size * len(others),), np.intp)
    values = to_array(content["values"], (0 if is_finest else size,))
    ranges = to_array(content["ranges"], (axes,))
    variances = to_array(content["variances"], (len(terms),)).tolist()
    locator = encoder.locators[first]
    undated = size * bool(encoder.borrowed.intersection(locator.columns))  # Each is a unit.
    _check_ranges(
        (len(others), 0, 0 if is_finest else 1),
        (sum(len(term.columns) for term in others), 0, 0),
        (places.unit, 0, max(len(locator.units), 1) - 1 + undated),
        (len(locator.units), bool(size and first.by), np.inf),
        (np.diff(places.unit), 0, np.inf),
        (len(np.unique(labels)), len(labels), len(labels)),
        (places.count, 1e-300, np.inf),
        (places.points, 0, 1 + 1e-9),
        (places.spread, 0, 1),
        (ranges, 1e-30, 1e30),
        (np.array(variances), 1e-300, 1e300),
        (scale.extent, 0, np.inf),
    )
    theta = map(TermParameters, [ranges, np.empty(0)], variances)
    return FittedComponent(terms, scale, places, labels, values), dict(
        zip(terms, theta, strict=True)
    )


def _check_ranges(*limits: tuple[Any, float, float]) -> None:
    if not all(np.all((low <= values) & (values <= high)) for values, low, high in limits):
        raise ValueError("its field has values out of range")


def _from_field(field: Field) -> dict[str, Any]:
    components = [_from_component(component, field.theta) for component in field.components]
    return write_fields(field, FIELD) | {"layers": components, "nugget": field.theta.nugget}


def _to_field(content: Content, encoder: Encoder, fits: Estimates) -> Field:
    read = [_to_component(c, encoder, not at) for at, c in enumerate(content["layers"])]
    components, terms = tuple(s for s, _ in read), {t: c for _, own in read for t, c in own.items()}
    if not 0 < sum(len(s.terms) for s in components) == len(terms) == len(encoder.locators):
        raise ValueError("its field does not match its correlation")
    size, pairs = len(components[0].places), len(content["place"])
    levels = int(level_starts(encoder)[-1]) + sum(
        len(component.places) for component in components[1:]
    )
    sizes = {"pairs": pairs, "columns": len(encoder.terms) + 1, "places": size, "levels": levels}
    theta = CovarianceParameters(terms, float(to_array(content["nugget"], ())))
    field = Field(theta, components, **read_fields(content, FIELD, **sizes))
    _check_ranges(
        (
            np.array([len(component.places) for component in components]),
            bool(pairs),
            np.inf if pairs else 0,
        ),
        (field.place, 0, size - 1),
        (field.piece, 0, len(fits.rss) - 1),
        (np.array(field.gradual), 0, len(fits.rss) - 1),
        (field.typical, 1e-100, 1e100),
        (field.dispersion, 1, 1e100),
        (field.noise, -field.theta.nugget, 1e100),
        (field.theta.nugget, 0, 1e100),
    )
    return field


def _to_effects(
    content: Content, encoder: Encoder, fits: Estimates, field: Field | None
) -> Effects:
    start, distinct = level_starts(encoder), int(fits.coef_index.max()) + 1
    absorbed = levels = int(start[-1])
    if field:  # The random levels follow the absorbed ones.
        levels = (
            field.dummies.shape[1] if field.has_places else max(len(content["variances"]), absorbed)
        )
    sizes = {
        "absorbed": absorbed,
        "levels": levels,
        "distinct": distinct,
        "all": absorbed + distinct,
    }
    effects = Effects(start, **read_fields(content, EFFECTS, **sizes))
    if set(content) != set(EFFECTS):
        raise ValueError("its effects have parts that this version lacks")
    if not levels or not np.diff(start).all() or not bool(absorbed) <= effects.rank <= absorbed:
        raise ValueError("its absorbed effects do not match their levels")
    if effects.variances.min() < -1e-6 * np.abs(effects.variances).max():
        raise ValueError("an effect has a negative variance")
    _ = effects.factor  # A system that cannot be solved shows now.
    return effects


def encode(parts: tuple[Part, ...]) -> dict[str, Any]:
    """Write any field and any effects, each under its own key."""
    field = next((_from_field(part) for part in parts if isinstance(part, Field)), None)
    effects = next(
        (write_fields(part, EFFECTS) for part in parts if isinstance(part, Effects)), None
    )
    return {"field": field, "effects": effects}


def decode(content: Content, encoder: Encoder, fits: Estimates) -> tuple[Part, ...]:
    """Read any field and any effects, in the order in which a model holds them."""
    field = effects = None
    if content["field"] is not None:
        field = _to_field(content["field"], encoder, fits)
    if content["effects"] is not None:
        effects = _to_effects(content["effects"], encoder, fits, field)
    if fits.joint is None and (field or effects):
        raise ValueError("its parts do not match its pieces")
    return tuple(filter(None, (field, effects)))

"""A saved model's parts: a field, and effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from segreg.estimate.effects.fitted import Effects
from segreg.estimate.effects.levels import level_starts
from segreg.estimate.field.components import Component, Components
from segreg.estimate.field.fitted import Field, Stratum
from segreg.estimate.field.places import Places, Scale
from segreg.estimate.fits import Fits
from segreg.estimate.parts import Part
from segreg.formula.correlation import Term
from segreg.formula.encoding.encoder import Encoder
from segreg.storage.values import expect, from_array, texts, to_array

Content = Mapping[str, Any]


def _from_sparse(matrix: sparse.csr_array) -> dict[str, Any]:
    entries = matrix.tocoo()
    return {
        "row": entries.row.tolist(),
        "column": entries.col.tolist(),
        "value": entries.data.tolist(),
    }


def _to_sparse(content: Content, shape: tuple[int, int]) -> sparse.csr_array:
    size = (len(content["value"]),)
    at = to_array(content["row"], size, np.intp), to_array(content["column"], size, np.intp)
    return sparse.csr_array((to_array(content["value"], size), at), shape)


def _from_stratum(stratum: Stratum, components: Components) -> dict[str, Any]:
    arrays = vars(stratum.scale) | {"labels": stratum.labels, "values": stratum.values}
    for name in ("points", "spread", "unit", "count"):
        arrays[name] = getattr(stratum.places, name)
    arrays["ranges"] = components.terms[stratum.terms[0]].ranges
    arrays["variances"] = np.array([components.terms[term].variance for term in stratum.terms])
    content = {name: from_array(values) for name, values in arrays.items()}
    return content | {"terms": [term.text for term in stratum.terms]}


def _to_stratum(
    content: Content, encoder: Encoder, is_finest: bool
) -> tuple[Stratum, dict[Term, Component]]:
    """Read a layer, checking all that compiled code or a sparse matrix will take on trust."""
    named = {term.text: term for term in encoder.locators}
    first, *others = terms = tuple(named[text] for text in texts(content["terms"]))
    columns, size = (len(first.columns),), len(content["count"])
    scale = Scale(to_array(content["origin"], columns), to_array(content["extent"], columns))
    axes = int((scale.extent > 0).sum())
    places = Places(
        to_array(content["points"], (size, axes)),
        to_array(content["spread"], (size, axes)),
        to_array(content["unit"], (size,), np.intp),
        to_array(content["count"], (size,)),
    )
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
    components = map(Component, [ranges, np.empty(0)], variances)
    return Stratum(terms, scale, places, labels, values), dict(zip(terms, components, strict=True))


def _check_ranges(*limits: tuple[Any, float, float]) -> None:
    if not all(np.all((low <= values) & (values <= high)) for values, low, high in limits):
        raise ValueError("its field has values out of range")


def _from_field(field: Field) -> dict[str, Any]:
    names = "place", "piece", "means", "typical", "noise", "dispersion"
    return {name: from_array(getattr(field, name)) for name in names} | {
        "layers": [_from_stratum(stratum, field.components) for stratum in field.strata],
        "nugget": field.components.nugget,
        "dummies": _from_sparse(field.dummies),
        "gradual": list(field.gradual),
        "capped": field.capped,
        "weights_scale_field": field.weights_scale_field,
    }


def _to_field(content: Content, encoder: Encoder, fits: Fits, earlier: list[Part]) -> Field:
    def number(name: str) -> float:
        return float(to_array(content[name], ()))

    layers = [_to_stratum(c, encoder, not at) for at, c in enumerate(content["layers"])]
    strata, terms = tuple(s for s, _ in layers), {t: c for _, own in layers for t, c in own.items()}
    if not 0 < sum(len(s.terms) for s in strata) == len(terms) == len(encoder.locators):
        raise ValueError("its field does not match its correlation")
    size, pairs = len(strata[0].places), len(content["place"])
    levels = int(level_starts(encoder)[-1]) + sum(len(stratum.places) for stratum in strata[1:])
    field = Field(
        Components(terms, number("nugget")),
        strata,
        to_array(content["place"], (pairs,), np.intp),
        to_array(content["piece"], (pairs,), np.intp),
        to_array(content["means"], (pairs, len(encoder.terms) + 1)),
        _to_sparse(content["dummies"], (size, levels)),
        typical=number("typical"),
        weights_scale_field=expect(content["weights_scale_field"], bool),
        noise=number("noise"),
        gradual=tuple(expect(piece, int) for piece in expect(content["gradual"], list)),
        dispersion=number("dispersion"),
        capped=expect(content["capped"], bool),
    )
    _check_ranges(
        (
            np.array([len(stratum.places) for stratum in strata]),
            bool(pairs),
            np.inf if pairs else 0,
        ),
        (field.place, 0, size - 1),
        (field.piece, 0, len(fits.rss) - 1),
        (np.array(field.gradual), 0, len(fits.rss) - 1),
        (field.typical, 1e-100, 1e100),
        (field.dispersion, 1, 1e100),
        (field.noise, -field.components.nugget, 1e100),
        (field.components.nugget, 0, 1e100),
    )
    return field


def _from_effects(effects: Effects) -> dict[str, Any]:
    names = "values", "variances", "centre"
    content = {name: from_array(getattr(effects, name)) for name in names}
    root, means = from_array(effects.root.T), _from_sparse(effects.means)
    system = None if effects.system is None else _from_sparse(sparse.tril(effects.system))
    return content | {
        "rank": int(effects.rank),
        "root": root,
        "means": means,
        "system": system,
        "leaning": None if effects.leaning is None else _from_sparse(effects.leaning),
        "null": None if effects.null is None else from_array(effects.null),
    }


def _to_effects(content: Content, encoder: Encoder, fits: Fits, earlier: list[Part]) -> Effects:
    start, slots = level_starts(encoder), int(fits.slots.max()) + 1
    absorbed, system = int(start[-1]), None
    levels = next((p.dummies.shape[1] for p in earlier if isinstance(p, Field)), absorbed)
    if any(isinstance(part, Field) and not part.has_places for part in earlier):
        levels = max(len(content["variances"]), absorbed)
    if content["system"] is not None:
        lower = _to_sparse(content["system"], (levels, levels))
        system = sparse.csr_array(lower + sparse.tril(lower, -1).T)
    effects = Effects(
        start,
        to_array(content["values"], (absorbed,), gaps=True),
        expect(content["rank"], int),
        to_array(content["variances"], (levels,)),
        to_array(content["root"], (len(content["root"]), levels)).T,
        _to_sparse(content["means"], (levels, slots)),
        to_array(content["centre"], (slots,)),
        system,
        None if content["leaning"] is None else _to_sparse(content["leaning"], (levels, slots)),
        None if content["null"] is None else to_array(content["null"], (absorbed + slots,)),
    )
    if set(content) != set(vars(effects)) - {"start"}:
        raise ValueError("its effects have parts that this version lacks")
    if not levels or not np.diff(start).all() or not bool(absorbed) <= effects.rank <= absorbed:
        raise ValueError("its absorbed effects do not match their levels")
    if effects.variances.min() < -1e-6 * np.abs(effects.variances).max():
        raise ValueError("an effect has a negative variance")
    _ = effects.factor  # A system that cannot be solved shows now.
    return effects


WRITERS: dict[type[Part], Any] = {
    Field: ("field", _from_field),
    Effects: ("effects", _from_effects),
}
READERS = {"field": _to_field, "effects": _to_effects}
"""In the order in which a model holds them."""


def encode(parts: tuple[Part, ...]) -> dict[str, Any]:
    """Write each part under the name of its kind."""
    content: dict[str, Any] = dict.fromkeys(READERS)
    for part in parts:
        name, write = WRITERS[type(part)]
        content[name] = write(part)
    return content


def decode(content: Content, encoder: Encoder, fits: Fits) -> tuple[Part, ...]:
    """Read the parts."""
    if fits.joint is None and any(content[name] is not None for name in READERS):
        raise ValueError("its parts do not match its pieces")
    parts: list[Part] = []
    for name, read in READERS.items():
        if content[name] is not None:
            parts.append(read(content[name], encoder, fits, parts))
    return tuple(parts)

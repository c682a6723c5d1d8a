"""A saved model's parts: a field, and absorbed effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from segreg.estimate.effects.fitted import Effects
from segreg.estimate.effects.levels import level_starts
from segreg.estimate.field.conditioning import Parameters
from segreg.estimate.field.fitted import Field
from segreg.estimate.field.places import Places, Scale
from segreg.estimate.fits import Fits
from segreg.estimate.parts import Part
from segreg.formula.encoding.encoder import Encoder
from segreg.storage.values import expect, from_array, to_array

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


def _from_field(field: Field) -> dict[str, Any]:
    arrays = field.parameters._asdict() | vars(field.scale)
    for name in ("points", "spread", "unit", "count"):
        arrays[name] = getattr(field.places, name)
    for name in ("place", "piece", "means", "typical", "dispersion"):
        arrays[name] = getattr(field, name)
    content = {name: from_array(values) for name, values in arrays.items()}
    dummies = _from_sparse(field.dummies)
    return content | {"dummies": dummies, "gradual": list(field.gradual), "capped": field.capped}


def _to_field(content: Content, encoder: Encoder, fits: Fits) -> Field:
    """Read a field, checking all that compiled code or a sparse matrix will take on trust."""
    if encoder.locator is None:
        raise ValueError("its field has no columns")
    columns, terms = (len(encoder.locator.kinds),), len(encoder.terms)
    scale = Scale(to_array(content["origin"], columns), to_array(content["extent"], columns))
    size, axes, pairs = len(content["count"]), int((scale.extent > 0).sum()), len(content["place"])
    places = Places(
        to_array(content["points"], (size, axes)),
        to_array(content["spread"], (size, axes)),
        to_array(content["unit"], (size,), np.intp),
        to_array(content["count"], (size,)),
    )
    field = Field(
        Parameters(to_array(content["ranges"], (axes,)), float(to_array(content["nugget"], ()))),
        scale,
        places,
        to_array(content["place"], (pairs,), np.intp),
        to_array(content["piece"], (pairs,), np.intp),
        to_array(content["means"], (pairs, terms + 1)),
        _to_sparse(content["dummies"], (size, int(level_starts(encoder)[-1]))),
        typical=float(to_array(content["typical"], ())),
        gradual=tuple(expect(piece, int) for piece in expect(content["gradual"], list)),
        dispersion=float(to_array(content["dispersion"], ())),
        capped=expect(content["capped"], bool),
    )
    limits: list[tuple[Any, float, float]] = [
        (field.place, 0, size - 1),
        (field.piece, 0, len(fits.rss) - 1),
        (places.unit, 0, max(len(encoder.locator.units) - 1, 0)),
        (places.count, 1, np.inf),
        (places.points, 0, 1 + 1e-9),
        (places.spread, 0, 1),
        (field.parameters.ranges, 1e-30, 1e30),
        (field.parameters.nugget, 0, np.nextafter(1, 0)),
        (scale.extent, 0, np.inf),
    ]
    in_range = all(np.all((low <= values) & (values <= high)) for values, low, high in limits)
    if not size or not in_range:
        raise ValueError("its field has values out of range")
    return field


def _from_effects(effects: Effects) -> dict[str, Any]:
    names = "values", "variances", "centre"
    content = {name: from_array(getattr(effects, name)) for name in names}
    root, means = from_array(effects.root.T), _from_sparse(effects.means)
    return content | {"rank": int(effects.rank), "root": root, "means": means}


def _to_effects(content: Content, encoder: Encoder, fits: Fits) -> Effects:
    start = level_starts(encoder)
    levels, slots = int(start[-1]), int(fits.slots.max()) + 1
    effects = Effects(
        start,
        to_array(content["values"], (levels,), gaps=True),
        expect(content["rank"], int),
        to_array(content["variances"], (levels,)),
        to_array(content["root"], (len(content["root"]), levels)).T,
        _to_sparse(content["means"], (levels, slots)),
        to_array(content["centre"], (slots,)),
    )
    if not levels or not np.diff(start).all() or not 0 < effects.rank <= levels:
        raise ValueError("its absorbed effects do not match their levels")
    return effects


WRITERS: dict[type[Part], Any] = {
    Field: ("field", _from_field),
    Effects: ("effects", _from_effects),
}
READERS = {"field": _to_field, "effects": _to_effects}
"""In the order in which a model holds them."""


def encode(parts: tuple[Part, ...]) -> dict[str, Any]:
    """Write each part under the name of its kind."""
    content = {}
    for part in parts:
        name, write = WRITERS[type(part)]
        content[name] = write(part)
    return content


def decode(content: Content, encoder: Encoder, fits: Fits) -> tuple[Part, ...]:
    """Read the parts."""
    if set(expect(content, dict)) - set(READERS) or (content and fits.joint is None):
        raise ValueError("its parts do not match its pieces")
    return tuple(
        read(content[name], encoder, fits) for name, read in READERS.items() if name in content
    )

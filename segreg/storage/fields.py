"""The part of a saved model that holds the errors' correlation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from segreg.estimate.field.conditioning import Parameters
from segreg.estimate.field.fitted import Field, Scale
from segreg.estimate.field.places import Places
from segreg.formula.encoding.encoder import Encoder
from segreg.storage.values import expect, from_array, to_array

NUMBERS = ("typical", "log_determinant", "dispersion")


def encode(field: Field) -> dict[str, Any]:
    """Write a field."""
    arrays = field.parameters._asdict() | vars(field.scale)
    arrays |= {name: getattr(field.places, name) for name in ("points", "spread", "unit", "count")}
    arrays |= {
        name: getattr(field, name) for name in ("place", "piece", "means", "pooled", *NUMBERS)
    }
    flags = {"gradual": list(field.gradual), "converged": field.converged, "capped": field.capped}
    return {name: from_array(values) for name, values in arrays.items()} | flags


def decode(content: Mapping[str, Any], encoder: Encoder, pieces: int) -> Field:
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
    numbers: dict[str, Any] = {name: float(to_array(content[name], ())) for name in NUMBERS}
    field = Field(
        Parameters(to_array(content["ranges"], (axes,)), float(to_array(content["nugget"], ()))),
        scale,
        places,
        to_array(content["place"], (pairs,), np.intp),
        to_array(content["piece"], (pairs,), np.intp),
        to_array(content["means"], (pairs, terms + 1)),
        pooled=to_array(content["pooled"], (terms,)),
        converged=expect(content["converged"], bool),
        gradual=tuple(expect(piece, int) for piece in expect(content["gradual"], list)),
        capped=expect(content["capped"], bool),
        **numbers,
    )
    limits: list[tuple[Any, float, float]] = [
        (field.place, 0, size - 1),
        (field.piece, 0, pieces - 1),
        (places.unit, 0, max(len(encoder.locator.units) - 1, 0)),
        (places.count, 1, np.inf),
        (places.points, 0, 1 + 1e-9),
        (places.spread, 0, 1),
        (field.parameters.ranges, 1e-30, 1e30),
        (field.parameters.nugget, 0, np.nextafter(1, 0)),
        (scale.extent, 0, np.inf),
    ]
    if not size or not all(
        np.all((low <= values) & (values <= high)) for values, low, high in limits
    ):
        raise ValueError("its field has values out of range")
    return field

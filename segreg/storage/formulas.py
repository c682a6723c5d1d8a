"""The part of a saved model that turns a frame into a design."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.columns import Kind, Level, level_of
from segreg.formula.coordinates import KINDS, Coordinate
from segreg.formula.correlation import Structure, Term, parse_correlation
from segreg.formula.encoder import Encoder
from segreg.formula.evaluator import keepable
from segreg.formula.family import CLASSES, Family
from segreg.formula.interpreter import CALLS, CONTRASTS, MODULES, function_named, is_scalar, name_of
from segreg.formula.locator import Locator
from segreg.formula.shapes import Reference
from segreg.formula.transforms import FORMS
from segreg.formula.trusted import Module
from segreg.storage.consistency import check_encoder
from segreg.storage.fields import expect, from_value, from_zone, texts, to_array, to_value, to_zone

LINKS = (
    *("Identity", "Log", "Logit", "Probit", "CLogLog", "LogLog", "LogC", "Cauchy", "Sqrt"),
    *("InversePower", "InverseSquared", "Power", "NegativeBinomial"),
)
PARAMETERS = {"Power": "power", "NegativeBinomial": "alpha", "Tweedie": "var_power"}
CYCLE = ("period", "start", "seam", "margin")


def from_family(family: Family) -> dict[str, Any]:
    """Write a family by the names of statsmodels' classes."""
    kinds = type(family.distribution), type(family.link)
    link = next((kind.__name__ for kind in kinds[1].__mro__ if kind.__name__ in LINKS), "")
    ours = all(kind.__module__.startswith("statsmodels.") for kind in kinds)
    if ours and link in ("Probit", "Cauchy"):  # These can be given another distribution.
        ours = getattr(family.link.dbn, "name", "") == {"Probit": "norm", "Cauchy": "cauchy"}[link]
    if not ours or not link or kinds[1].__name__ == "CDFLink":
        raise SegregError(
            "A family or link of your own cannot be saved. Use statsmodels', or pickle it."
        )
    parts = (family.distribution, CLASSES[family.name]), (family.link, link)
    own, of_link = (
        float(getattr(part, PARAMETERS[name])) if name in PARAMETERS else None
        for part, name in parts
    )
    content = {"name": family.name, "parameter": own, "link": link, "link_parameter": of_link}
    return content | {"fits_shape": family.fits_shape}


def to_family(content: Mapping[str, Any]) -> Family:
    """Read a family."""
    from statsmodels.genmod import families  # Slow to import.

    def options(name: str, key: str) -> dict[str, float]:
        return {PARAMETERS[name]: float(to_array(content[key], ()))} if name in PARAMETERS else {}

    name, kind = LINKS[LINKS.index(content["link"])], CLASSES[content["name"]]
    link = getattr(families.links, name)(**options(name, "link_parameter"))
    fits_shape = expect(content["fits_shape"], bool)
    if fits_shape and (kind != "NegativeBinomial" or not content["parameter"] > 0):
        raise ValueError("its family has no shape")
    return Family(
        content["name"],
        getattr(families, kind)(link, check_link=False, **options(kind, "parameter")),
        fits_shape,
    )


def encode(encoder: Encoder) -> dict[str, Any]:
    """Write an encoder."""
    try:
        state = {key: from_value(value) for key, value in encoder.state.items()}
    except TypeError as error:
        raise SegregError(
            f"A transform in the formula has state that JSON cannot hold: {error}. "
            "Compute that term as a column, or pickle the result instead."
        ) from None
    return {
        "formula": encoder.formula,
        "columns": _from_kinds(encoder.kinds),
        "dot": list(encoder.dot),
        "variables": {name: _from_variable(_as_saved(encoder, name)) for name in encoder.context},
        "state": state,
        "levels": {name: from_value(levels) for name, levels in encoder.levels.items()},
        "coordinates": [
            vars(c) | {"levels": from_value(c.levels), "zone": from_zone(c.zone)}
            for c in encoder.coordinates
        ],
        "terms": list(encoder.terms),
        "not_row_wise": list(encoder.not_row_wise),
        "shared": list(encoder.shared),
        "absorbed": [[name, from_value(levels)] for name, levels in encoder.absorbed.items()],
        "family": encoder.family and from_family(encoder.family),
        "outcomes": from_value(encoder.outcomes),
        "through_origin": encoder.through_origin,
        "reference": encoder.reference
        and vars(encoder.reference)
        | {"plane": list(encoder.reference.plane), "bounds": list(encoder.reference.bounds)},
        "correlation": encoder.correlation
        and {
            "text": encoder.correlation.text,
            "terms": list(map(_from_locator, encoder.locators.values())),
        },
    }


def _from_kinds(kinds: Mapping[str, Kind | None]) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "kind": kind and kind.name,
            "zone": kind and from_zone(kind.zone),
            "form": kind.form if kind else "",
            "categories": [_from_category(value) for value in (kind.categories if kind else ())],
        }
        for name, kind in kinds.items()
    ]


def _from_category(value: Any) -> Any:
    try:
        return level_of(value) if isinstance(value, tuple | np.number) else from_value(value)
    except TypeError:  # Such as an interval.
        return level_of(value)


def _to_kind(column: Mapping[str, Any]) -> Kind:
    name = column["kind"]
    form = column["form"]
    categories = to_value(expect(column["categories"], list))
    if form not in ("", *FORMS[name]) or not all(map(is_scalar, categories)):
        raise ValueError("a column's type is invalid")
    if column["zone"] is not None and name != "date":
        raise ValueError("a column has a time zone and no dates")
    return Kind(name, to_zone(column["zone"]), form, tuple(categories))


def _from_locator(locator: Locator) -> dict[str, Any]:
    return {
        "text": locator.term.text,
        "columns": _from_kinds(locator.kinds),
        "by": list(locator.term.by),
        "periods": list(locator.periods),
        "coordinates": list(locator.axes),
        "units": [from_value(unit) for unit in locator.units],
    }


def _to_locator(content: Mapping[str, Any], coordinates: tuple[Coordinate, ...]) -> Locator:
    kinds = {expect(c["name"], str): _to_kind(c) for c in content["columns"]}
    term = Term(expect(content["text"], str), tuple(kinds), texts(content["by"]))
    names = [coordinate.name for coordinate in coordinates]
    axes = {name: names.index(name) for name in texts(content["coordinates"])}
    units = tuple(tuple(to_value(expect(unit, list))) for unit in expect(content["units"], list))
    is_valid = (
        all(len(unit) == len(term.by) and all(isinstance(v, Level) for v in unit) for unit in units)
        and len(set(units)) == len(units)
        and bool(units) <= bool(term.by)
        and 0 < len(set(term.names)) == len(term.names)
        and set(axes) <= set(term.names)
        and not any(kind.name == "category" for kind in kinds.values())
        and all(
            coordinates[axes[name]].kind.replace("season", "number") == kinds[name].name
            for name in set(axes) & set(kinds)
        )
    )
    if not is_valid:
        raise ValueError("its correlation does not match its columns")
    return Locator(
        term, kinds, axes, tuple(to_array(content["periods"], (len(kinds),)).tolist()), units
    )


def _to_correlation(
    content: Mapping[str, Any] | None, coordinates: tuple[Coordinate, ...]
) -> tuple[Structure | None, dict[Term, Locator]]:
    if content is None:
        return None, {}
    structure = parse_correlation(content["text"])
    locators = [_to_locator(term, coordinates) for term in expect(content["terms"], list)]
    terms = tuple(locator.term for locator in locators)
    if len(set(terms)) < len(terms) or not (structure.auto or terms == structure.terms):
        raise ValueError("its correlation does not match its columns")
    return structure, dict(zip(terms, locators, strict=True))


def _as_saved(encoder: Encoder, name: str) -> Any:
    """Return a variable; one of pandas' as an array, unless the formula uses its labels."""
    value = encoder.context[name]
    if not isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return value
    word = rf"(?<![\w.]){re.escape(name)}(?!\w)(?!\s*=[^=])"
    uses = len(re.findall(word, encoder.formula))
    as_values = len(re.findall(rf"(?:\w\s*=|\.isin\()\s*{word}\s*[,)]", encoder.formula))
    is_labelled = isinstance(value, pd.Series) and uses > as_values
    return (
        value if is_labelled or re.search(rf"{word}\s*\.", encoder.formula) else np.asarray(value)
    )


def _from_variable(value: Any) -> dict[str, Any]:
    if isinstance(value, Module):
        return {"module": value.name}
    if name := name_of(value):
        return {"function": name}
    try:
        return {"value": from_value(value)}
    except TypeError:
        return {"external": type(value).__name__}


def decode(content: Mapping[str, Any], variables: Mapping[str, Any] | None) -> Encoder:
    """Read an encoder. `variables` has what the file could not hold; None means no trust."""
    kinds = {
        expect(c["name"], str): None if c["kind"] is None else _to_kind(c)
        for c in content["columns"]
    }
    coordinates = tuple(
        Coordinate(
            expect(c["name"], str),
            KINDS[KINDS.index(c["kind"])],
            _levels(c["levels"]),
            to_zone(c["zone"]),
            expect(c["origin"], int),
            *(float(to_array(c[key], ())) for key in CYCLE),
        )
        for c in content["coordinates"]
    )
    encoder = Encoder(
        expect(content["formula"], str),
        kinds,
        texts(content["dot"]),
        {
            name: _to_variable(name, value, variables)
            for name, value in content["variables"].items()
        },
        {key: expect(to_value(value), dict) for key, value in content["state"].items()},
        {name: _levels(levels) for name, levels in content["levels"].items()},
        coordinates,
        texts(content["terms"]),
        texts(content["not_row_wise"]),
        *_to_correlation(content["correlation"], coordinates),
        trust=variables is not None,
        shared=tuple(range(len(content["terms"]))[expect(term, int)] for term in content["shared"]),
        absorbed={expect(name, str): _levels(levels) for name, levels in content["absorbed"]},
        family=None if content["family"] is None else to_family(content["family"]),
        outcomes=_levels(content["outcomes"]),
        through_origin=expect(content["through_origin"], bool),
        reference=None
        if content["reference"] is None
        else _to_reference(content["reference"], len(coordinates)),
    )
    check_encoder(encoder)
    return encoder


def _to_reference(content: Mapping[str, Any], axes: int) -> Reference:
    plane = tuple(range(axes)[expect(a, int)] for a in content["plane"])
    wkt = expect(content["wkt"], str, True)
    # pyproj would also take the name of a file to read.
    if len(plane) not in (0, 2) or (wkt and not re.match(r"[A-Z]+CRS\[", wkt)):
        raise ValueError("its coordinate reference system is invalid")
    bounds = to_array(content["bounds"], (4 if content["bounds"] else 0,))
    return Reference(wkt, expect(content["degrees"], bool), plane, tuple(bounds.tolist()))


def _levels(value: Any) -> tuple[Level, ...]:
    levels = tuple(to_value(expect(value, list)))
    if len(set(levels)) < len(levels) or not all(isinstance(level, Level) for level in levels):
        raise ValueError("a list of levels is invalid")
    return levels


def _to_variable(
    name: str, variable: Mapping[str, Any], variables: Mapping[str, Any] | None
) -> Any:
    if "value" in variable:
        return to_value(variable["value"])
    if variable.get("function") in CALLS | CONTRASTS:
        return function_named(variable["function"])
    if "module" in variable and (variables is not None or variable["module"] in MODULES):
        return Module(expect(variable["module"], str))
    if variables is None:
        raise SegregError(
            f"Its formula uses {name[:80]!r}, which is code from outside the file. If you "
            "trust the file's author, define it and load with trust=True."
        )
    if name not in variables:
        raise SegregError(
            f"Its formula uses {name!r}, which the file cannot hold. "
            "Define or import it where you call load."
        )
    return keepable(variables[name])

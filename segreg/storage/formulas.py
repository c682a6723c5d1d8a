"""The part of a saved model that turns a frame into a design."""

from collections.abc import Mapping
from typing import Any

from segreg.errors import SegregError
from segreg.formula.columns import Kind, Level
from segreg.formula.context import keepable
from segreg.formula.coordinates import KINDS, Coordinate
from segreg.formula.correlation import Locator, parse_correlation
from segreg.formula.encoder import Encoder
from segreg.formula.evaluation import Module
from segreg.formula.safety import check_formula
from segreg.formula.terms import MAX_COLUMNS, TOO_WIDE
from segreg.storage.values import expect, from_value, from_zone, texts, to_value, to_zone
from segreg.undocumented import knots_in

COLUMN_KINDS = ("number", "boolean", "date", "duration", "category")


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
        "variables": {name: _from_variable(value) for name, value in encoder.context.items()},
        "state": state,
        "levels": {name: from_value(levels) for name, levels in encoder.levels.items()},
        "coordinates": [
            vars(c) | {"levels": from_value(c.levels), "zone": from_zone(c.zone)}
            for c in encoder.coordinates
        ],
        "terms": list(encoder.terms),
        "not_row_wise": list(encoder.not_row_wise),
        "correlation": encoder.locator
        and {
            "text": encoder.locator.structure.text,
            "columns": _from_kinds(encoder.locator.kinds),
            "units": from_value(encoder.locator.units),
        },
    }


def _from_kinds(kinds: Mapping[str, Kind | None]) -> list[dict[str, Any]]:
    return [
        {"name": name, "kind": kind and kind.name, "zone": kind and from_zone(kind.zone)}
        for name, kind in kinds.items()
    ]


def _to_kind(column: Mapping[str, Any]) -> Kind:
    return Kind(COLUMN_KINDS[COLUMN_KINDS.index(column["kind"])], to_zone(column["zone"]))


def _to_locator(content: Mapping[str, Any], coordinates: tuple[Coordinate, ...]) -> Locator:
    structure = parse_correlation(content["text"])
    if structure.auto:
        return Locator.over(structure, coordinates)
    kinds = {expect(c["name"], str): _to_kind(c) for c in content["columns"]}
    if tuple(kinds) != structure.columns or Kind("category") in kinds.values():
        raise ValueError("its correlation does not match its columns")
    return Locator(structure, kinds, units=_levels(content["units"]))


def _from_variable(value: Any) -> dict[str, Any]:
    if isinstance(value, Module):
        return {"module": value.name}
    try:
        return {"value": from_value(value)}
    except TypeError:
        return {"external": type(value).__name__}


def vet(content: Mapping[str, Any]) -> None:
    """Refuse a formula that is not known to be harmless."""
    constants = {}
    for name, variable in content["variables"].items():
        if "value" not in variable or len(variable) > 1:
            raise SegregError(
                f"Its formula uses {name[:80]!r}, which is code from outside the file. If you "
                "trust the file's author, define it and load with trust=True."
            )
        constants[name] = to_value(variable["value"])
    text = {expect(c["name"], str): c["kind"] in ("category", None) for c in content["columns"]}
    check_formula(expect(content["formula"], str), text, constants)
    for state in map(to_value, content["state"].values()):
        # A spline's width follows its knots, whatever the formula says.
        if knots_in(state) > 3 * MAX_COLUMNS:
            raise SegregError(f"A spline has too many knots; {TOO_WIDE}")


def decode(content: Mapping[str, Any], variables: Mapping[str, Any]) -> Encoder:
    """Read an encoder, taking what the file could not hold from `variables`."""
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
        None
        if content["correlation"] is None
        else _to_locator(content["correlation"], coordinates),
    )
    parsed = encoder.parsed
    needed = {name for expression in parsed.expressions for name in expression.columns.values()}
    if [e.name for e in parsed.coordinates] != [c.name for c in coordinates] or needed != set(
        kinds
    ):
        raise ValueError("its formula does not match its columns")
    if any(bool(c.levels) != c.kind.endswith("ordered") for c in coordinates):
        raise ValueError("a coordinate does not match its levels")
    if not 0 < len(encoder.terms) <= MAX_COLUMNS:
        raise ValueError("it has no terms, or too many")
    return encoder


def _levels(value: Any) -> tuple[Level, ...]:
    levels = tuple(to_value(expect(value, list)))
    if len(set(levels)) < len(levels) or not all(isinstance(level, Level) for level in levels):
        raise ValueError("a list of levels is invalid")
    return levels


def _to_variable(name: str, variable: Mapping[str, Any], variables: Mapping[str, Any]) -> Any:
    if "value" in variable:
        return to_value(variable["value"])
    if "module" in variable:
        return Module(expect(variable["module"], str))
    if name not in variables:
        raise SegregError(
            f"Its formula uses {name!r}, which the file cannot hold. "
            "Define or import it where you call load."
        )
    return keepable(variables[name])

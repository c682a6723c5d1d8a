"""`correlation=` as text, and the columns that say where each row's error lies."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.data.columns import (
    Kind,
    Level,
    conform,
    kind_of,
    level_of,
    odd_value,
    to_numbers,
    to_seconds,
)
from segreg.formula.data.frames import Frame
from segreg.formula.encoding.coordinates import Coordinate
from segreg.formula.parser.syntax import MAX_COORDINATES, NAME, quoted
from segreg.runtime.jit import Array

FORMS = 'Write "auto", "field(lat, lon)", "field(time, by=storm)" or "group(site)".'
_COLUMN = rf"(?:`[^`]+`|{NAME})"
_FIELD = rf"field\s*\(\s*({_COLUMN}(?:\s*,\s*{_COLUMN})*)\s*(?:,\s*by\s*=\s*({_COLUMN})\s*)?\)"
_GROUP = rf"group\s*\(\s*()({_COLUMN})\s*\)"


@dataclass(frozen=True)
class Structure:
    """What `correlation=` asks for. A group is a field with no columns."""

    text: str
    columns: tuple[str, ...] = ()
    by: str | None = None

    @property
    def auto(self) -> bool:
        """Whether the field lies over the coordinates, and only if the data shows one."""
        return self.text == "auto"

    def refuse(self, cause: str) -> SegregError:
        """Make an error about it."""
        return SegregError(f"correlation={self.text!r}: {cause} {FORMS}")


def parse_correlation(text: object) -> Structure:
    """Read the option."""
    if not isinstance(text, str):
        raise SegregError(f"correlation must be text or None, not {text!r}. {FORMS}")
    asked = Structure(text.strip())
    if asked.auto:
        return asked
    if not (match := re.fullmatch(_FIELD, asked.text) or re.fullmatch(_GROUP, asked.text)):
        raise asked.refuse(
            "this is none of the forms. They take plain column names, in backticks if those "
            "have spaces or symbols."
        )
    columns = tuple(name.strip("`") for name in re.findall(_COLUMN, match[1]))
    by = match[2] and match[2].strip("`")
    if len({*columns, by}) <= len(columns):
        raise asked.refuse("a column is named twice.")
    if len(columns) > MAX_COORDINATES:
        raise asked.refuse(f"a field can have at most {MAX_COORDINATES} columns.")
    return Structure(asked.text, columns, by)


@dataclass(frozen=True)
class Locator:
    """Finds the positions and units of any rows. Times are in seconds."""

    structure: Structure
    kinds: dict[str, Kind]
    """By axis of the field."""
    axes: tuple[int, ...] = ()
    """For "auto": which of the coordinates those are."""
    units: tuple[Level, ...] = ()
    """The levels of `by`."""

    @classmethod
    def over(cls, structure: Structure, coordinates: tuple[Coordinate, ...]) -> "Locator":
        """Lay a field over the coordinates that have distances."""
        chosen = {axis: c for axis, c in enumerate(coordinates) if not c.levels}
        if not chosen:
            raise structure.refuse(
                "seg(...) has no numeric or date coordinate to lay a field over, so name the "
                "columns along which errors are alike."
            )
        return cls(
            structure, {c.name: Kind(c.kind, c.zone) for c in chosen.values()}, tuple(chosen)
        )

    @classmethod
    def learn(cls, structure: Structure, columns: dict[str, pd.Series], keep: Array) -> "Locator":
        """Learn the kinds and the units from the rows kept."""
        kinds = {name: kind_of(columns[name]) for name in structure.columns}
        for name, kind in kinds.items():
            if kind.name == "category":
                raise structure.refuse(
                    f"{name!r} holds labels such as {odd_value(columns[name])!r}, which have no "
                    f"distances. Convert it to numbers or dates, or use by={quoted(name)}."
                )
        units = () if structure.by is None else columns[structure.by][keep].unique()
        ordered = sorted(
            set(map(level_of, units)), key=lambda level: (isinstance(level, str), level)
        )
        return cls(structure, kinds, units=tuple(ordered))

    def locate(
        self, columns: dict[str, pd.Series], keep: Array, coordinates: Array
    ) -> tuple[Array, Array]:
        """Return the kept rows' positions, axes by rows, and units; -1 is one never seen."""
        units = np.zeros(coordinates.shape[1], np.intp)
        if self.structure.auto:
            return coordinates[list(self.axes)], units
        positions = np.empty((len(self.kinds), len(units)))
        for values, (name, kind) in zip(positions, self.kinds.items(), strict=True):
            column = conform(columns[name], kind, name)
            values[:] = (to_seconds if column.dtype.kind in "mM" else to_numbers)(column)[keep]
            if np.isinf(values).any():
                raise self.structure.refuse(f"{name!r} is infinite in some rows. Set those to NaN.")
        if self.structure.by is not None:
            codes, distinct = pd.factorize(columns[self.structure.by][keep])
            known = {level: at for at, level in enumerate(self.units)}
            units = np.array([known.get(level_of(value), -1) for value in distinct], np.intp)[codes]
        return positions, units


def read_columns(structure: Structure, frame: Frame, new: bool = False) -> dict[str, pd.Series]:
    """Read the columns that `correlation=` names."""
    names = structure.columns if structure.by is None else (*structure.columns, structure.by)
    try:
        return {name: frame.read(name, "The new data" if new else "The data") for name in names}
    except SegregError as error:
        if new:
            raise SegregError(f"{error} The field needs it; add it, or pass field=False.") from None
        raise structure.refuse(str(error)) from None

"""The terms that `correlation="auto"` tries, given how the rows are laid out."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from segreg.formula.correlation import Structure, Term
from segreg.formula.data.columns import kind_of
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.runtime.jit import Array

SPATIAL = {"lon", "lng", "long", "longitude", "lat", "latitude", "x", "y", "easting", "northing"}
ROWS_PER_PLACE = 2  # On average, for places or times to count as repeated.
FEWEST_PLACES = 4
FEWEST_LABELS = 10  # With fewer, a piece for each is as good a reading as a random level.


def candidates(
    structure: Structure, encoder: Encoder, design: Design, columns: Mapping[str, pd.Series]
) -> tuple[Term, ...]:
    """Return the finest term, and then the others. `columns` are the formula's own."""
    layout = _Layout(encoder, design)
    axes = tuple(c.name for c in encoder.coordinates if not c.levels)
    unit, period = layout.panel(columns)
    time: str | None
    if period and period not in axes:
        # Coordinates that vary within units are no places, and say nothing of the errors.
        is_fixed = unit and layout.count([unit, *axes]) == layout.count([unit])
        axes, time = (*axes, period) if is_fixed else (period,), period
    elif axes:
        time = period or layout.time_among(axes)
    else:
        raise structure.refuse(
            "seg(...) has no numeric or date coordinate to lay a field over, so name the "
            "columns along which errors are alike."
        )
    space = tuple(name for name in axes if name != time)
    terms = [Term.of(axes)]
    if unit and layout.count([unit, *axes]) > layout.count(axes):
        # Some units share their points, so the coordinates cannot stand for them.
        within = (time,) if time else axes
        if layout.count([unit, *within]) > layout.count([unit]):
            terms.insert(0, Term.of(within, (unit,)))
        terms.append(Term.of((), (unit,)))
    for names in filter(None, [space, (time,) if time else ()]):
        terms += [Term.of(names), Term.of((), names)]
    finest, *others = dict.fromkeys(terms)
    return finest, *(term for term in others if layout.repeats(term.names))


class _Layout:
    """Counts the combinations of coordinates and absorbed factors."""

    def __init__(self, encoder: Encoder, design: Design) -> None:
        self.encoder, self.rows = encoder, len(design)
        self.values: dict[str, Array] = {}
        self.absorbed = [e.column for e in encoder.parsed.absorbed]
        if design.absorbed is not None:
            pairs = zip(self.absorbed, design.absorbed, strict=True)
            self.values |= {name: codes for name, codes in pairs if name}
        self.values |= {
            c.name: values
            for c, values in zip(encoder.coordinates, design.coordinates, strict=True)
        }
        self._counts: dict[frozenset[str], int] = {}

    def count(self, names: Iterable[str]) -> int:
        key = frozenset(names)
        if key not in self._counts:
            codes = np.zeros(self.rows, np.int64)
            for name in key:
                own, distinct = pd.factorize(self.values[name])
                codes = pd.factorize(codes * len(distinct) + own)[0]
            self._counts[key] = int(codes.max()) + 1
        return self._counts[key]

    def repeats(self, names: Iterable[str]) -> bool:
        return FEWEST_PLACES <= self.count(names) <= self.rows / ROWS_PER_PLACE

    def panel(self, columns: Mapping[str, pd.Series]) -> tuple[str | None, str | None]:
        """Return the labels of any units and, if it is absorbed beside those, the period."""
        absorbed = [name for name in self.absorbed if name]
        ordered = [name for name in absorbed if kind_of(columns[name]).name != "category"]
        axes = {c.name for c in self.encoder.coordinates if not c.levels}
        period = None
        if len(absorbed) > 1 and ordered:
            dates = {name for name in ordered if kind_of(columns[name]).name == "date"}
            period = max(ordered, key=lambda n: (n in dates, n in axes, -self.count([n])))
        units = [name for name in absorbed if name != period and name not in axes]
        units += [c.name for c in self.encoder.coordinates if c.levels]
        units = [n for n in units if self.repeats([n]) and self.count([n]) >= FEWEST_LABELS]
        unit = max(units, key=lambda name: self.count([name]), default=None)
        return unit, period if unit else None

    def time_among(self, axes: tuple[str, ...]) -> str | None:
        """Return the axis along which places are seen again, or whose values they share."""
        dates = {c.name for c in self.encoder.coordinates if c.kind in ("date", "duration")}
        names = [name for name in axes if name.rsplit(".")[-1].lower() not in SPATIAL]

        def evidence(name: str) -> tuple[bool, bool, bool]:
            others = [other for other in axes if other != name]
            is_crossed = ROWS_PER_PLACE * self.count(others) <= self.count(axes)
            return is_crossed and self.repeats(others), name in dates, self.repeats([name])

        best = max(reversed(names), key=evidence, default=None)
        if best is None:
            return None
        is_crossed, is_date, is_common = evidence(best)
        return best if is_crossed or is_date or (is_common and len(names) == 1) else None

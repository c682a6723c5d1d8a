"""The terms that `correlation="auto"` tries, and those that the rows cannot identify."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from segreg.core import qr
from segreg.core.jit import Array
from segreg.core.ranks import is_nested
from segreg.covariance.components import VarianceComponent
from segreg.covariance.errors import Errors
from segreg.covariance.fixed_effects import DENSE_LEVELS
from segreg.covariance.places import FEWEST_PLACES
from segreg.errors import SegregError
from segreg.formula.columns import kind_of, to_numbers
from segreg.formula.correlation import Structure, Term
from segreg.formula.design import CLUSTERS, Design
from segreg.formula.encoder import Encoder
from segreg.formula.locator import Locator, TermColumns
from segreg.model.problem import independent_errors

GEOGRAPHIC = {"lon", "lng", "long", "longitude", "lat", "latitude", "easting", "northing"}
SPATIAL = GEOGRAPHIC | {"x", "y"}
TEMPORAL = {"t", "time", "date", "year", "quarter", "month", "week", "day", "period"}
ROWS_PER_PLACE = 2  # On average, for places or times to count as repeated.
FEWEST_TIMES = 4  # At which a whole network of stations is seen.
FEWEST_STATIONS = 6  # On a map, each with a series. Rectangles seldom fit their own levels.
FEWEST_DOSES = 20  # Repeated values of one coordinate that is not a time.
MOSTLY = 0.75  # Of a series' rows have a time of their own, and of its steps are the usual one.


def candidates(
    encoder: Encoder, design: Design, with_dates: bool, is_left_in_pieces: bool
) -> tuple[Term, ...]:
    """Return the finest term, and then the others; none if the rows have no neighbours.

    `with_dates` lets the frame's dates be the time. Some fields could take up a real step or curve,
    and are tried only if dependence `is_left_in_pieces` that assume none. They run along a handful
    of values beside a coordinate of many, or along a term by which the frame is sorted.
    """
    layout = _Layout(encoder, design)
    unit, period = layout.panel()
    axes = tuple(
        name for name in layout.numeric if layout.has_distances(name, unit, is_left_in_pieces)
    )
    many = tuple(name for name in axes if layout.count([name]) >= FEWEST_PLACES)
    if many and not is_left_in_pieces:
        axes = tuple(name for name in axes if name in (*many, period))
    if period is None and (with_dates or layout.running):
        period = layout.borrowed_time()
    time: str | None
    if period and period not in axes:
        # Coordinates that vary within a series are no places, and say nothing of the errors.
        varies = layout.count([unit, *axes]) > layout.count([unit]) if unit else False
        are_places = not (varies or layout.is_regular_series(period, None))
        axes, time = (*axes, period) if are_places else (period,), period
    else:
        time = period or layout.time_among(axes)
    unit = unit or (time and layout.few_series(time))
    space = tuple(name for name in axes if name != time)
    terms = [Term.of(axes)] if axes else []
    if unit and layout.count([unit, *axes]) > layout.count(axes):
        # Some units share their points, so the coordinates cannot stand for them.
        within = (time,) if time else axes
        if layout.count([unit, *within]) > layout.count([unit]):
            terms.insert(0, Term.of(within, (unit,)))
        terms.append(Term.of((), (unit,)))
    for names in filter(None, [space, (time,) if time else ()]):
        terms += [Term.of(names), Term.of((), names)]

    def has_enough_places(term: Term) -> bool:
        fewest = FEWEST_PLACES
        if term.names == (time,) and len(space) > 1 and layout.repeats(space):
            fewest = FEWEST_TIMES
        elif term.names == space and len(space) > 1 and time:
            fewest = FEWEST_STATIONS
        elif len(term.names) == 1 and layout.may_be_doses(*term.names):
            fewest = FEWEST_DOSES
        return layout.count(term.names) >= fewest

    terms = list(filter(has_enough_places, dict.fromkeys(terms)))
    return (*terms[:1], *(term for term in terms[1:] if layout.repeats(term.names)))


def waves(structure: Structure, design: Design) -> Array | None:
    """Return each row's wave: its values on the handful-valued axes of the fields of "auto".

    A field could pass a step between two survey years off as a long range. So its parameters are
    learned within waves. An axis that has a term of its own makes no waves, and nor does a grid.
    """
    alone = {term.names for term in structure.terms}
    axes = {
        name: pd.factorize(values)[0]
        for term in structure.terms
        for name, values in zip(term.columns, design.locations[term].positions, strict=True)
    }
    few = [c for name, c in axes.items() if c.max() + 1 < FEWEST_PLACES and (name,) not in alone]
    if not structure.auto or len(few) in (0, len(axes)):
        return None
    return np.unique(few, axis=1, return_inverse=True)[1].ravel()


def located(design: Design, encoder: Encoder, structure: Structure) -> tuple[Design, Encoder]:
    """Place training rows in terms that were chosen after they were read."""
    names = {name for term in structure.terms for name in term.names}
    names -= set(_Layout(encoder, design).axes)
    columns = {name: design.column(name) for name in names}
    source = TermColumns(columns, encoder.coordinates, design.coordinates)
    locators = {term: Locator.learn(term, structure, source) for term in structure.terms}
    encoder = replace(encoder, locators=locators)
    design = encoder.located(design, columns)
    for term, (_, units, _) in design.locations.items():  # A row with no date is like no other.
        first = max(len(locators[term].units), 1)
        units[units < 0] = first + np.arange(np.count_nonzero(units < 0))
    return design, encoder


def _word(name: str) -> str:
    return name.rsplit(".")[-1].lower()


class _Layout:
    """Counts the combinations of the coordinates and of the formula's other columns."""

    def __init__(self, encoder: Encoder, design: Design) -> None:
        self.encoder, self.design, self.rows = encoder, design, len(design)
        self.absorbed = [e.column for e in encoder.parsed.absorbed if e.column]
        # A field runs along the times behind a cyclic coordinate, and not round their period.
        time = None if design.dates is None else design.dates.name
        pairs = zip(encoder.coordinates, encoder.parsed.coordinates, strict=True)
        self.running = [c.name for c, e in pairs if c.period and time and e.column == time]
        self.axes = {
            c.name: axis for axis, c in enumerate(encoder.coordinates) if c.name not in self.running
        }
        self.numeric = [c.name for c in encoder.coordinates if c.name in self.axes and not c.levels]
        self.labels = [c.name for c in encoder.coordinates if c.levels]
        self._counts: dict[frozenset[str], int] = {}

    def values(self, name: str) -> Array | pd.Series:
        axis = self.axes.get(name)
        return self.design.column(name) if axis is None else self.design.coordinates[axis]

    def kind(self, name: str) -> str:
        axis = self.axes.get(name)
        if axis is None or self.encoder.coordinates[axis].levels:
            return kind_of(self.design.column(name)).name
        return self.encoder.coordinates[axis].kind

    def count(self, names: Iterable[str]) -> int:
        key = frozenset(names)
        if key not in self._counts:
            codes = np.zeros(self.rows, np.int64)
            for name in key:
                own, distinct = pd.factorize(self.values(name), use_na_sentinel=False)
                codes = pd.factorize(codes * len(distinct) + own)[0]
            self._counts[key] = int(codes.max()) + 1
        return self._counts[key]

    def repeats(self, names: Iterable[str]) -> bool:
        return 1 < self.count(names) <= self.rows / ROWS_PER_PLACE

    def panel(self) -> tuple[str | None, str | None]:
        """Return the labels of any units and, if it is absorbed beside those, the period."""
        ordered = [n for n in self.absorbed if n not in self.labels and self.kind(n) != "category"]
        period = None
        if len(self.absorbed) > 1 and ordered:
            period = max(
                ordered, key=lambda n: (self.is_time(n), n in self.numeric, -self.count([n]))
            )
        units = [n for n in self.absorbed if n != period and n not in self.numeric] + self.labels
        units += [] if self.design.groups is None else [CLUSTERS]
        units = [n for n in units if self.repeats([n]) and self.count([n]) >= FEWEST_PLACES]
        unit = max(units, key=lambda name: self.count([name]), default=None)
        return unit, period if unit else None

    def few_series(self, time: str) -> str | None:
        """Return labels of which each has its own series, such as those of five cities."""
        factors = (f for f in self.encoder.parsed.factors if f.name in self.encoder.levels)
        names = [*self.labels, *self.absorbed, *(n for f in factors for n in f.columns.values())]
        names = [name for name in names if name != time and self.repeats([name])]
        if self.count([time]) < FEWEST_PLACES or not self.repeats([time]):
            return None
        series = (name for name in names if self.count([name, time]) >= MOSTLY * self.rows)
        return min(series, key=lambda name: self.count([name]), default=None)

    def is_time(self, name: str) -> bool:
        return _word(name) in TEMPORAL or self.kind(name) == "date"

    def may_be_doses(self, name: str) -> bool:
        return name in self.numeric and not self.is_time(name) and self.repeats([name])

    def has_distances(self, name: str, unit: str | None, trusts_order: bool) -> bool:
        """Tell whether a field may run along a numeric coordinate.

        One that is also a term is there for its shape, which a field would take away. A time or a
        map is the exception, since its errors are seldom independent.
        """
        parsed = self.encoder.parsed
        own = set(parsed.coordinates[self.axes[name]].columns.values())
        if not any(own & set(factor.columns.values()) for factor in parsed.factors):
            return True
        if self.is_time(name) or _word(name) in GEOGRAPHIC or name.startswith("geometry."):
            return True
        if trusts_order and (np.diff(self.values(name)) > 0).all():
            return True
        return any(self.is_regular_series(name, by) for by in (None, unit, self.few_series(name)))

    def is_regular_series(self, name: str, unit: str | None) -> bool:
        """Tell whether evenly spaced values have a row each, or one in each unit."""
        if self.count(filter(None, (name, unit))) < MOSTLY * self.rows:
            return False
        values = np.unique(to_numbers(pd.Series(self.values(name)).dropna()))
        if len(steps := np.diff(values)) < 2:
            return False
        # Months differ in length by a tenth.
        return bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.12) >= MOSTLY)

    def borrowed_time(self) -> str | None:
        """Return the name of the frame's dates, unless a coordinate is that time already."""
        if self.design.dates is None:
            return None
        name = str(self.design.dates.name)
        for other in self.numeric:
            if other == name:
                return None
            if self.kind(other) == "date":
                return None
            if self.count([other]) == self.count([name]) == self.count([name, other]):
                in_order = self.values(other)[np.argsort(to_numbers(self.design.dates))]
                if (np.diff(in_order) >= 0).all():
                    return None
        return name

    def time_among(self, axes: tuple[str, ...]) -> str | None:
        """Return the axis along which places are seen again, or whose values they share."""
        names = [name for name in axes if _word(name) not in SPATIAL]

        def evidence(name: str) -> tuple[bool, bool, bool]:
            others = [other for other in axes if other != name]
            is_crossed = ROWS_PER_PLACE * self.count(others) <= self.count(axes)
            is_date = self.kind(name) in ("date", "duration")
            return is_crossed and self.repeats(others), is_date, self.repeats([name])

        best = max(reversed(names), key=evidence, default=None)
        if best is None:
            return None
        is_crossed, is_date, is_common = evidence(best)
        return best if is_crossed or is_date or (is_common and len(names) == 1) else None


OTHER_FORM = "Leave it out, or name other columns."
MOST_LEVELS = 5000  # Of a coarser term, whose levels are solved for together.
MOST_TIED = 500  # Absorbed levels, under "auto". The time grows with their cube.
MOST_TIMES = 50_000  # Along one axis they are tied to few others.


def usable_terms(structure: Structure, design: Design, encoder: Encoder) -> tuple[Term, ...]:
    """Return the terms asked for, or raise; for "auto", those of its candidates that will do."""
    errors = independent_errors(design, encoder)
    components = [VarianceComponent.of(t, design.locations[t]) for t in structure.terms]
    components.sort(key=lambda component: (-component.size, -component.axes))
    usable: list[VarianceComponent] = []
    for component in components:
        obstacle = _alone(component, design, encoder, errors, len(components) > 1)
        if not obstacle and len(components) > 1:
            obstacle = _in_a_sum([*usable, component], design, errors)
        tied = tied_levels(component, errors)
        if not obstacle and tied > DENSE_LEVELS:
            obstacle = (
                f"it ties {tied:,} absorbed levels together, and the limit is {DENSE_LEVELS:,}. "
                'Absorb fewer, or keep it within the largest factor, as in "field(year, by=unit)".'
            )
        if obstacle and not structure.auto:
            raise SegregError(f"correlation={structure.text!r}: {obstacle}")
        if not (obstacle or (structure.auto and tied > MOST_TIED)):
            usable.append(component)
    kept = {component.terms[0] for component in usable}
    return tuple(term for term in structure.terms if term in kept)


def tied_levels(component: VarianceComponent, errors: Errors) -> int:
    """Count the absorbed levels that a term would make the fit solve for together."""
    if errors.levels is None:
        return 0
    # A factor stays apart if each of the term's units lies within one of its levels.
    apart = [is_nested(component.units, codes) for codes in errors.levels.codes]
    return int(errors.levels.counts.sum() - errors.levels.counts[apart].max(initial=0))


def is_too_tied(term: Term, design: Design, encoder: Encoder) -> bool:
    """Tell whether all that keeps "auto" from a term is the absorbed levels that it ties."""
    component, errors = (
        VarianceComponent.of(term, design.locations[term]),
        independent_errors(design, encoder),
    )
    return tied_levels(component, errors) > MOST_TIED and not _alone(
        component, design, encoder, errors, False
    )


def _alone(
    component: VarianceComponent, design: Design, encoder: Encoder, errors: Errors, in_sum: bool
) -> str | None:
    """Give the cause and the remedy, if one term cannot be learned."""
    text, units = component.terms[0].text, component.units
    remedy = f"Drop {text}." if in_sum else OTHER_FORM
    if len(design) - errors.rank < design.table.shape[1] + len(component.scale.extent) + 2:
        return f"{len(design)} rows are too few to learn it beside the terms. Leave it out."
    if not design.table[:, :-1].any():
        return "every term is 0 in all rows. Keep the intercept."
    if np.bincount(units).max() == 1:
        return f"every row is in a group of its own, so none has a neighbour. {remedy}"
    if component.size == 1:
        return (
            "all rows are in one place, so their shared error cannot be told from a level. "
            + remedy
        )
    for factor in errors.levels.nested_factors(component.grouping.of_row) if errors.levels else ():
        name = list(encoder.absorbed)[factor]
        return (
            f"the rows of each {name} share one value of it, which absorb({name}) takes up. "
            f"Drop either {name} from absorb(...), or {text if in_sum else 'the correlation'}."
        )
    return None


def _in_a_sum(components: list[VarianceComponent], design: Design, errors: Errors) -> str | None:
    """Give the cause and the remedy, if the last of some terms cannot stand beside the others."""
    finest, component, text = components[0], components[-1], components[-1].terms[0].text
    if _is_taken_up(component, design, errors):
        return f"the formula's terms already give each of its places a level. Drop {text}."
    if component is finest:
        return None
    if component.size == len(design):
        return (
            f"in both {finest.terms[0].text} and {text} each row has a place of its own, and only "
            "one term of a sum may. Drop one, or put their columns in one field."
        )
    for one, other in combinations(components, 2):
        if (
            other is component
            and not one.axes
            and not component.axes
            and component.has_places_of(one)
        ):
            return f"{one.terms[0].text} and {text} group the rows alike. Drop {text}."
    is_untied = (
        is_nested(finest.units, component.units) and component.units.any() and component.axes < 2
    )
    most = MOST_TIMES if component.axes == 1 or _is_a_time(component, components) else MOST_LEVELS
    if component.size > most and not is_untied:
        return f"{text} has {component.size:,} levels, and the limit is {most:,}. Drop it."
    return None


def _is_a_time(component: VarianceComponent, components: list[VarianceComponent]) -> bool:
    """Tell whether a group's levels are the values along one axis of the finest term."""
    return any(is_nested(component.units, values) for values in components[0].points.T)


def _is_taken_up(component: VarianceComponent, design: Design, errors: Errors) -> bool:
    """Tell whether the terms and effects leave nothing of random levels for a term's places."""
    if component.size > design.table.shape[1] + errors.rank:
        return False
    levels = np.random.default_rng(0).standard_normal(component.size)[component.grouping.of_row]
    x, left = errors.whiten(design.table[:, :-1]), errors.whiten(levels)
    basis = qr.orthonormal(x, np.sqrt(errors.weights @ design.table[:, :-1] ** 2))[0]
    left = left - basis @ (left @ basis)
    return bool(left @ left < 1e-12 * errors.weights @ levels**2)

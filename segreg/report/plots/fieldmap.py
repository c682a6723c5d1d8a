"""Pictures of the kriged field: what the errors share, once the pieces are taken out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from segreg.core.jit import Array
from segreg.errors import SegregError
from segreg.formula.coordinates import Coordinate
from segreg.formula.correlation import Term
from segreg.inference.model import Model
from segreg.model.parts import Effects, Field
from segreg.report.geography import WORDS, aspect_of
from segreg.report.plots import canvas
from segreg.report.plots.canvas import Ruler

PIXELS = 120
LINE_POINTS = 600
MOST_LINES = 60
KNOWN = 0.2  # The map fades where less of the field's variance is explained.
LEAST_REACH = 0.03  # Of the rows' extent: the map does not fade within this distance of them.


def draw(model: Model, ax: Any, coords: Sequence[str] | None, term: str | None) -> Any:
    """Draw a term as a map, along its one axis, or by group; by default, each term of a sum."""
    if model.field is None:
        raise SegregError(
            "This model has no field, since its errors are independent. Name one in correlation=."
        )
    if not model.field.has_places:
        raise SegregError("This model was saved without its field. Save it with data=True.")
    terms = list(model.encoder.locators)
    if term is not None:
        terms = [own for own in terms if own.text.replace(" ", "") == str(term).replace(" ", "")]
        if not terms:
            choices = ", ".join(repr(own.text) for own in model.encoder.locators)
            raise SegregError(f"{term!r} is no term of the correlation. Choose from {choices}.")
    elif coords is not None or (ax is not None and np.size(ax) == 1):  # One picture is wanted.
        variances = {own: found.variance for own, found in model.field.theta.terms.items()}
        suited = [own for own in terms if set(coords or ()) <= set(own.columns)] or terms
        terms = [max(suited, key=variances.__getitem__)]
    if len(terms) == 1:
        return _Picture(model, model.field, terms[0]).draw(ax, coords)
    axes = canvas.panels(ax, len(terms), 2, (5.6, 4.4))
    for own, panel in zip(terms, axes, strict=True):
        _Picture(model, model.field, own).draw(panel, None)
    return canvas.drawn(axes)


def _east_and_north(names: Sequence[str]) -> list[str]:
    """Choose a map's horizontal and vertical columns."""
    return sorted(
        names, key=lambda n: (n.lower() not in WORDS["lon"], n.lower() not in WORDS["lat"])
    )[:2]


def _nearness(points: Array, places: Array) -> Array:
    """Return 1 at the places, and less beyond their usual spacing.

    Far from them, kriging from the nearest few would draw sharp wedges.
    """
    tree = KDTree(places)
    spacing = np.quantile(tree.query(places[canvas.some_rows(len(places))], 2)[0][:, 1], 0.9)
    return np.exp(-((tree.query(points)[0] / max(1.5 * spacing, LEAST_REACH)) ** 4))


class _Picture:
    def __init__(self, model: Model, field: Field, term: Term) -> None:
        self.model, self.field, self.term, self.sigma = model, field, term, model.sigma
        self.locator, self.component = model.encoder.locators[term], field.component_of(term)
        self.places, self.is_finest = self.component.places, self.component is field.components[0]
        self.known = (
            field.residuals(model.fits.coefficients) if self.is_finest else self.component.values
        )
        response = model.encoder.parsed.response.name
        self.label = f"field in {response}" + (", on the link's scale" * model.loss.has_link)
        self.name = f": {term.text}" if len(model.encoder.locators) > 1 else ""
        self.rulers = []
        scale = self.component.scale
        for name, low, span in zip(term.columns, scale.origin, scale.extent, strict=False):
            kind = self.locator.kinds[name]
            coordinate = Coordinate(name, kind.name, zone=kind.zone)
            if name in self.locator.axes:
                coordinate = model.encoder.coordinates[self.locator.axes[name]]
            self.rulers += [Ruler(coordinate, low, low + span)] if span > 0 else []

    def draw(self, ax: Any, coords: Sequence[str] | None) -> Any:
        if coords is None and (time := self._repeating_axis()) is not None:
            return self.by_place(ax, time)
        if len(self.rulers) > 1 or coords is not None:
            return self.map(ax, coords)
        return self.line(ax) if self.rulers else self.groups(ax)

    def at(self, points: Array, units: Array) -> tuple[Array, Array]:
        """Return the term and its variance, at points on its own scale."""
        weights, variance = self.field.krige(self.component, points, units)
        return weights @ self.known, variance

    def _error(self, points: Array, units: Array) -> Array:
        """Return the term's standard error, given the coefficients and other parameters."""
        weights, variance = self.field.krige(self.component, points, units)
        effects = self.model.part(Effects)
        if effects and not self.is_finest:
            later = self.field.components[self.field.components.index(self.component) :]
            before = len(effects.variances) - sum(len(component.places) for component in later)
            variance = variance + effects.variance(
                sparse.hstack([sparse.csr_array((len(units), before)), weights], format="csr")
            )
        return self.sigma * np.sqrt(variance)

    def place(self, axis: int, shares: Array) -> Array:
        ruler = self.rulers[axis]
        return ruler.place(ruler.low + shares * (ruler.high - ruler.low))

    def aspect(self, names: Sequence[str]) -> float | None:
        own = [coordinate.name for coordinate in self.model.encoder.coordinates]
        return (
            aspect_of(self.model, list(map(own.index, names))) if set(names) <= set(own) else None
        )

    def map(self, ax: Any, coords: Sequence[str] | None) -> Any:
        names = [ruler.coordinate.name for ruler in self.rulers]
        coords = _east_and_north(names) if coords is None else coords
        if len(coords) != 2 or len(set(coords) & set(names)) != 2:
            raise SegregError(f"coords= must be two of the field's columns: {', '.join(names)}.")
        plane = list(map(names.index, coords))
        places = self.places
        ax = canvas.one_panel(ax, (6.2, 5.4))
        ax.set_aspect(self.aspect(coords) or ax.get_aspect())
        shown = canvas.some_rows(len(places))
        x, y = (self.place(axis, places.points[shown, axis]) for axis in plane)
        values = self.at(places.points[shown], places.unit[shown])[0]
        scale = canvas.colour_scale(np.r_[values, -values], diverging=True)
        style = {"cmap": scale[0].get_cmap(), "norm": scale[0].norm}
        if len(names) == 2 and not places.unit.any():
            steps = np.linspace(0, 1, PIXELS)
            grid = np.stack(np.meshgrid(steps, steps), axis=2).reshape(-1, 2)[:, plane]
            values, variance = self.at(grid, np.zeros(len(grid), np.intp))
            whole = self.field.theta.terms[self.term].variance * self.field.typical**2
            colours = scale[0].to_rgba(values)
            colours[:, 3] = _nearness(grid, places.points) * ((1 - variance / whole) / KNOWN).clip(
                0, 1
            )
            image = colours.reshape(PIXELS, PIXELS, 4)
            ax.pcolormesh(*(self.place(axis, steps) for axis in plane), image, rasterized=True)
            canvas.scatter(ax, x, y, color="black", s=3 if len(x) <= 1000 else 0.5)
        else:  # Other axes or units hide behind these two, so only the places have a value.
            canvas.scatter(
                ax,
                x,
                y,
                color=None,
                c=values,
                alpha=1,
                edgecolors=canvas.GREY,
                linewidths=0.1,
                **style,
            )
        for axis, which in zip(plane, "xy", strict=True):
            self.rulers[axis].dress(ax, which)
        canvas.add_colour_bar([ax], scale, self.label)
        canvas.write(ax.set_title, f"The kriged field{self.name}", size=10)
        return ax

    def _repeating_axis(self) -> int | None:
        """Return the axis along which places are seen again, so that a map would hide most."""
        points = self.places.points
        if points.shape[1] < 3:
            return None
        counts = [len(np.unique(np.delete(points, a, 1), axis=0)) for a in range(points.shape[1])]
        return int(np.argmin(counts)) if 3 * min(counts) <= len(points) else None

    def by_place(self, ax: Any, time: int) -> Any:
        """Draw a line of colours through time for each place."""
        ax, points = canvas.one_panel(ax), self.places.points
        sites = np.unique(np.delete(points, time, 1), axis=0)
        sites, times = sites[:: len(sites) // PIXELS + 1], np.unique(points[:, time])
        times = times[:: len(times) // LINE_POINTS + 1]
        grid = np.insert(sites.repeat(len(times), axis=0), time, np.tile(times, len(sites)), axis=1)
        values = self.at(grid, np.full(len(grid), self.places.unit[0]))[0]
        scale = canvas.colour_scale(np.r_[values, -values], diverging=True)
        style = {"cmap": scale[0].get_cmap(), "norm": scale[0].norm, "rasterized": True}
        image = values.reshape(len(sites), -1)
        ax.pcolormesh(self.place(time, times), np.arange(len(sites)), image, **style)
        self.rulers[time].dress(ax, "x")
        ax.set_yticks([])
        canvas.write(ax.set_ylabel, f"places, by {self.rulers[int(time == 0)].coordinate.name}")
        canvas.add_colour_bar([ax], scale, self.label)
        canvas.write(ax.set_title, f"The kriged field{self.name}", size=10)
        return ax

    def line(self, ax: Any) -> Any:
        ax, places, title = canvas.one_panel(ax), self.places, "The kriged field"
        if self.term.by:
            every = np.unique(places.unit)
            units = every[:: (len(every) - 1) // MOST_LINES + 1]
            for unit in units:
                own = np.flatnonzero(places.unit == unit)
                own = own[:: len(own) // LINE_POINTS + 1]
                values = self.at(places.points[own], places.unit[own])[0]
                ax.plot(self.place(0, places.points[own, 0]), values, linewidth=0.8)
            title += f" of each {self.term.by[0]} ({len(units)} of {len(every):,})"
        else:
            dated = np.flatnonzero(places.unit == 0)
            shown = dated[canvas.some_rows(len(dated))]
            steps = np.union1d(np.linspace(0, 1, LINE_POINTS), places.points[shown, 0])
            where = steps[:, None], np.zeros(len(steps), np.intp)
            values, x, half = self.at(*where)[0], self.place(0, steps), 1.96 * self._error(*where)
            ax.fill_between(
                x, values - half, values + half, color=canvas.BLUE, alpha=0.2, linewidth=0
            )
            ax.plot(x, values, color=canvas.BLUE, linewidth=1)
            if self.is_finest and not self.model.loss.has_link:
                residuals = self.field.typical * self.known[shown]
                canvas.scatter(ax, self.place(0, places.points[shown, 0]), residuals)
                title += ", its 95% band, and the residuals"
            else:
                title += " and its 95% band"
        self.rulers[0].dress(ax, "x")
        return self._finish(ax, title)

    def groups(self, ax: Any) -> Any:
        ax, places = canvas.one_panel(ax), self.places
        where, units = (places.points, places.unit), places.unit
        values, error = self.at(*where)[0], self._error(*where)
        title = "Each group's random effect, with a 95% interval"
        if (
            self.term != self.component.terms[0]
        ):  # It has what a field leaves of the places' values.
            values, units, error = self.known - values, self.component.labels, error * np.nan
            title = "Each group's random effect"
        is_named = units < len(self.locator.units)  # A row with no date is in none of the groups.
        values, units, error = values[is_named], units[is_named], error[is_named]
        coordinates = self._grouping_coordinates()
        if len(coordinates) == 2:
            return self._map_of_levels(ax, coordinates, units, values)
        order = np.argsort(values)[:: len(values) // LINE_POINTS + 1]
        if len(coordinates) == 1:
            (positions,) = self._positions(units)
            ruler = Ruler(coordinates[0], positions.min(), positions.max())
            x = ruler.place(positions[order])
        else:
            names = tuple(", ".join(map(str, self.locator.units[unit])) for unit in units[order])
            levels = Coordinate(", ".join(self.term.by), "ordered", names)
            ruler, x = Ruler(levels, -0.5, len(order) - 0.5), np.arange(len(order))
        style = {"fmt": "o", "markersize": 3, "linewidth": 0.8, "color": canvas.BLUE}
        ax.errorbar(x, values[order], 1.96 * error[order], **style)
        ruler.dress(ax, "x")
        return self._finish(ax, title)

    def _grouping_coordinates(self) -> list[Coordinate]:
        """Return the coordinates whose values make the groups, if all have distances."""
        axes, coordinates = self.locator.axes, self.model.encoder.coordinates
        found = [coordinates[axes[name]] for name in self.term.by if name in axes]
        is_whole = len(found) == len(self.term.by) and not any(c.levels for c in found)
        return found if is_whole else []

    def _positions(self, units: Array) -> Array:
        return np.array([self.locator.units[unit] for unit in units], float).T

    def _map_of_levels(
        self, ax: Any, coordinates: list[Coordinate], units: Array, values: Array
    ) -> Any:
        names = _east_and_north(self.term.by)
        order = list(map(self.term.by.index, names))
        positions = self._positions(units)[order]
        rulers = [
            Ruler(coordinates[axis], own.min() - np.ptp(own) / 20, own.max() + np.ptp(own) / 20)
            for axis, own in zip(order, positions, strict=True)
        ]
        scale = canvas.colour_scale(np.r_[values, -values], diverging=True)
        style = {"cmap": scale[0].get_cmap(), "norm": scale[0].norm, "edgecolors": canvas.GREY}
        x, y = (ruler.place(own) for ruler, own in zip(rulers, positions, strict=True))
        ax.scatter(x, y, np.clip(8000 / len(x), 4, 120), values, linewidths=0.3, **style)
        ax.set_aspect(self.aspect(names) or ax.get_aspect())
        for ruler, which in zip(rulers, "xy", strict=True):
            ruler.dress(ax, which)
        canvas.add_colour_bar([ax], scale, self.label)
        canvas.write(ax.set_title, f"Each place's random effect{self.name}", size=10)
        return ax

    def _finish(self, ax: Any, title: str) -> Any:
        ax.axhline(0, color="black", linestyle="dotted", linewidth=0.8)
        canvas.write(ax.set_ylabel, self.label)
        canvas.write(ax.set_title, title + self.name, size=10)
        return ax

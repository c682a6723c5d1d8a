"""Pictures of the kriged field: what the errors share, once the pieces are taken out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from segreg.errors import SegregError
from segreg.estimate.field.fitted import Field
from segreg.formula.correlation import Locator
from segreg.formula.encoding.coordinates import Coordinate
from segreg.inference.model import Model
from segreg.report.geography import WORDS, aspect_of
from segreg.report.plots import canvas
from segreg.report.plots.canvas import Ruler
from segreg.runtime.jit import Array

PIXELS = 120
LINE_POINTS = 600
MOST_LINES = 60
UNKNOWN = 0.9  # Where this much of the field's variance is left, the map stays blank.


def draw(model: Model, ax: Any, coords: Sequence[str] | None) -> Any:
    """Draw the field as a map, along its one axis, or by group."""
    if model.field is None or model.encoder.locator is None:
        raise SegregError(
            "This model has no field, since its errors are independent. Fit with correlation=."
        )
    picture = _Picture(model, model.field, model.encoder.locator)
    if len(picture.rulers) > 1 or coords is not None:
        return picture.map(ax, coords)
    return picture.line(ax) if picture.rulers else picture.groups(ax)


class _Picture:
    def __init__(self, model: Model, field: Field, locator: Locator) -> None:
        self.model, self.field, self.locator, self.sigma = model, field, locator, model.sigma
        self.residuals = field.residuals(model.fits.coefficients)
        self.label = f"field in {model.encoder.parsed.response.name}"
        coordinates = [model.encoder.coordinates[axis] for axis in locator.axes] or [
            Coordinate(name, kind.name, zone=kind.zone) for name, kind in locator.kinds.items()
        ]
        self.rulers = [
            Ruler(coordinate, low, low + span)
            for coordinate, low, span in zip(
                coordinates, field.scale.origin, field.scale.extent, strict=True
            )
            if span > 0
        ]

    def at(self, points: Array, units: Array) -> tuple[Array, Array]:
        """Return the field and its variance, at points on its own scale."""
        kriging = self.field.krige(points, units)
        return kriging.weights @ self.residuals, kriging.variance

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
        if coords is None:
            coords = sorted(
                names, key=lambda n: (n.lower() not in WORDS["lon"], n.lower() not in WORDS["lat"])
            )[:2]
        if len(coords) != 2 or len(set(coords) & set(names)) != 2:
            raise SegregError(f"coords= must be two of the field's columns: {', '.join(names)}.")
        plane = list(map(names.index, coords))
        places = self.field.places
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
            unknown = (
                variance > UNKNOWN * (1 - self.field.parameters.nugget) * self.field.typical**2
            )
            image = np.ma.masked_array(values, unknown).reshape(PIXELS, PIXELS)
            style["cmap"] = style["cmap"].with_extremes(bad="none")
            ax.pcolormesh(
                *(self.place(axis, steps) for axis in plane), image, rasterized=True, **style
            )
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
        ax.set_title("The kriged field", size=10)
        return ax

    def line(self, ax: Any) -> Any:
        ax, places, title = canvas.one_panel(ax), self.field.places, "The kriged field"
        if places.unit.any():
            every = np.unique(places.unit)
            units = every[:: (len(every) - 1) // MOST_LINES + 1]
            for unit in units:
                own = np.flatnonzero(places.unit == unit)
                own = own[:: len(own) // LINE_POINTS + 1]
                values = self.at(places.points[own], places.unit[own])[0]
                ax.plot(self.place(0, places.points[own, 0]), values, linewidth=0.8)
            title += f" of each {self.locator.structure.by} ({len(units)} of {len(every):,})"
        else:
            shown = canvas.some_rows(len(places))
            steps = np.union1d(np.linspace(0, 1, LINE_POINTS), places.points[shown, 0])
            values, variance = self.at(steps[:, None], np.zeros(len(steps), np.intp))
            x, half = self.place(0, steps), 1.96 * self.sigma * np.sqrt(variance)
            ax.fill_between(
                x, values - half, values + half, color=canvas.BLUE, alpha=0.2, linewidth=0
            )
            canvas.scatter(
                ax,
                self.place(0, places.points[shown, 0]),
                self.field.typical * self.residuals[shown],
            )
            ax.plot(x, values, color=canvas.BLUE, linewidth=1)
            title += ", its 95% band, and the residuals"
        self.rulers[0].dress(ax, "x")
        return self._finish(ax, title)

    def groups(self, ax: Any) -> Any:
        ax, places = canvas.one_panel(ax), self.field.places
        values, variance = self.at(places.points, places.unit)
        order = np.argsort(values)[:: len(values) // LINE_POINTS + 1]
        half = 1.96 * self.sigma * np.sqrt(variance[order])
        ax.errorbar(
            np.arange(len(order)),
            values[order],
            half,
            fmt="o",
            markersize=3,
            linewidth=0.8,
            color=canvas.BLUE,
        )
        names = tuple(self.locator.units[unit] for unit in places.unit[order])
        levels = Coordinate(str(self.locator.structure.by), "ordered", names)
        Ruler(levels, -0.5, len(order) - 0.5).dress(ax, "x")
        return self._finish(ax, "Each group's random level, with a 95% interval")

    def _finish(self, ax: Any, title: str) -> Any:
        ax.axhline(0, color="black", linestyle="dotted", linewidth=0.8)
        canvas.write(ax.set_ylabel, self.label)
        canvas.write(ax.set_title, title, size=10)
        return ax

"""Pictures of a model with one coordinate."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection

from segreg.inference.aliasing import comparable_params
from segreg.inference.model import Model
from segreg.inference.residuals import Residuals
from segreg.report.numbers import count
from segreg.report.plots import canvas
from segreg.report.plots.canvas import Ruler
from segreg.runtime.jit import Array

POINTS_PER_LINE = 200


def draw_fit(model: Model, rows: Residuals | None, ax: Any) -> Any:
    """Draw the data, the cuts and each piece's fit, with other regressors at the piece's mean."""
    ax, ruler, fits = canvas.one_panel(ax), Ruler.of(model, 0), model.fits
    lower, upper = (ruler.place(corner[:, 0]) for corner in model.partition.bounds)
    follows, means = _follows_coordinate(model), model.sums.mean
    level = (means[:, :-1] * fits.coefficients).sum(axis=1) + fits.shift[-1]
    segments = list(np.array([[lower, level], [upper, level]]).transpose(2, 0, 1))
    if rows is not None:
        design, shown = rows.design, canvas.some_rows(len(rows.design))
        canvas.scatter(ax, ruler.jittered(design.coordinates[0, shown]), design.table[shown, -1])
        for piece, members in enumerate(rows.members if follows.any() else ()):
            members = members[np.argsort(design.coordinates[0, members])]
            if len(members) and np.ptp(design.coordinates[0, members]) > 0:
                members = members[np.linspace(0, len(members) - 1, POINTS_PER_LINE).astype(int)]
                x = design.table[members, :-1] - fits.shift[:-1] - means[piece, :-1]
                y = level[piece] + (x * follows) @ fits.coefficients[piece]
                segments[piece] = np.column_stack([ruler.place(design.coordinates[0, members]), y])
    for segment in segments:
        ax.plot(*segment.T, color=canvas.BLUE, linewidth=2, solid_capstyle="butt")
    _mark_cuts(ax, lower[1:])
    ruler.dress(ax, "x")
    parsed = model.encoder.parsed
    canvas.write(ax.set_ylabel, parsed.response.name + " less offset" * bool(parsed.offsets))
    held = (~follows[int(model.intercept) :]).any() or (rows is None and follows.any())
    note = "; other regressors at each piece's mean" if rows is not None else "; each piece's mean"
    ax.set_title(count(len(lower), "piece") + note * bool(held), size=10)
    return ax


def draw_coefficient(model: Model, column: int, ax: Any) -> Any:
    """Draw one coefficient along the coordinate, with its 95% interval as a coloured band."""
    ax, ruler = canvas.one_panel(ax), Ruler.of(model, 0)
    left, right = (ruler.place(corner[:, 0]) for corner in model.partition.bounds)
    values = comparable_params(model)[:, column]
    low, high = (limit[:, column] + 0 * values for limit in model.fits.interval(0.05))
    scale = canvas.colour_scale(values, diverging=True)
    corners = np.array([[left, low], [right, low], [right, high], [left, high]]).transpose(2, 0, 1)
    known = np.isfinite(low)
    style = {"cmap": scale[0].get_cmap(), "norm": scale[0].norm, "edgecolors": canvas.GREY}
    ax.add_collection(
        PolyCollection(list(corners[known]), array=values[known], linewidths=0.4, **style)
    )
    ax.hlines(values, left, right, color="black", linewidth=1.2)
    _mark_cuts(ax, left[1:])
    ax.autoscale_view()
    ruler.dress(ax, "x")
    label = f"coefficient of {model.encoder.terms[column]}"
    canvas.write(ax.set_ylabel, label)
    gaps = " (gaps: not comparable)" * bool(np.isnan(values).any())
    ax.set_title(f"Estimates and 95% intervals{gaps}", size=10)
    canvas.add_colour_bar([ax], scale, label)
    return ax


def _mark_cuts(ax: Any, positions: Array) -> None:
    few = len(positions) < 30
    cuts = LineCollection(
        [[(x, 0), (x, 1)] for x in positions],
        colors=canvas.ORANGE,
        linestyles="dashed" if few else "solid",
        linewidths=1 if few else 0.2,
        transform=ax.get_xaxis_transform(),
    )
    ax.add_collection(cuts, autolim=False)


def _follows_coordinate(model: Model) -> Array:
    """Tell which design columns are made of the coordinate's columns alone."""
    parsed = model.encoder.parsed
    own = set(parsed.coordinates[0].columns.values())
    names = [factor.name for factor in parsed.factors if set(factor.columns.values()) <= own]
    return np.array(
        [
            all(
                any(part == name or part.startswith(f"{name}[") for name in names)
                for part in term.split(":")
            )
            for term in model.encoder.terms
        ]
    )

"""Pictures of a model with one coordinate."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from segreg.estimate.fits import critical_t
from segreg.inference.coefficients.aliasing import comparable_params
from segreg.inference.model import Model
from segreg.inference.ranges import terms_of_coordinate
from segreg.inference.residuals import Residuals
from segreg.report.numbers import count
from segreg.report.plots import canvas
from segreg.report.plots.canvas import Ruler
from segreg.runtime.jit import Array

POINTS_PER_LINE = 200
MOST_MARKED = 40
MOST_JOINED = 600  # Rows whose fitted values are joined by a line.


def draw_fit(model: Model, rows: Residuals | None, intervals: Array | None, ax: Any) -> Any:
    """Draw the data, the fitted values, and the cuts with their `intervals`."""
    ax, ruler, encoder = canvas.one_panel(ax, (7.4, 4.4)), Ruler.of(model, 0), model.encoder
    follows, remarks = terms_of_coordinate(model.encoder, all), []
    simple = follows[int(model.intercept) :].all() and not (
        encoder.parsed.offsets or model.n_effects
    )
    if rows is not None:
        shown = canvas.some_rows(len(rows.design), rows.pieces)
        shown = shown[np.argsort(rows.design.coordinates[0, shown], kind="stable")]
        x, fitted = ruler.jittered(rows.design.coordinates[0, shown]), rows.fitted[shown]
        y = fitted + rows.resid[shown]
        canvas.scatter(ax, x, y)
        if not simple:
            _draw_fitted(ax, x, fitted, rows.pieces[shown], not encoder.coordinates[0].levels)
            remarks.append("blue: fitted values")
    if simple or rows is None or (model.continuous and not encoder.parsed.offsets):
        for piece in range(model.partition.n_pieces):
            places, curve = _curve(model, rows, piece, follows)
            ax.plot(
                ruler.place(places),
                curve[:, 0],
                color=canvas.BLUE,
                linewidth=2,
                solid_capstyle="butt",
                zorder=4,
            )
            ax.fill_between(
                ruler.place(places), *curve[:, 1:].T, color=canvas.BLUE, alpha=0.2, linewidth=0
            )
        if rows is not None:
            remarks.append(
                "fit with 95% band" if simple else "fit at mean shared terms with 95% band"
            )
    if rows is not None:
        _keep_in_view(ax, y, fitted, model.loss.resists_outliers)
    if (
        intervals is not None
        and len(intervals)
        and not (encoder.unordered[0] or model.specification.given)
    ):
        for low, high in ruler.place(intervals):
            ax.axvspan(low, high, color=canvas.ORANGE, alpha=0.15, linewidth=0, zorder=0)
        remarks.append("orange: the cuts' 95% intervals")
    _mark_pieces(ax, model, ruler)
    label = encoder.parsed.response.name
    if rows is None and encoder.parsed.offsets:
        label += " without the offset"
    canvas.write(ax.set_ylabel, label)
    ax.set_title(
        "; ".join([count(model.partition.n_regimes, model.noun), *remarks]),
        size=9,
        wrap=True,
    )
    return ax


def _draw_fitted(ax: Any, x: Array, fitted: Array, labels: Array, ordered: bool) -> None:
    if ordered and len(x) <= MOST_JOINED and np.diff(x).all():
        for piece in np.unique(labels):
            ax.plot(x[labels == piece], fitted[labels == piece], color=canvas.BLUE, linewidth=0.9)
    else:
        canvas.scatter(ax, x, fitted, color=canvas.BLUE, marker="_", linewidths=1)


def _keep_in_view(ax: Any, y: Array, fitted: Array, robust: bool) -> None:
    """Let no band, and under Huber's loss no outlier, set the range. Leave room for the labels."""
    low, high = canvas.usual_range(y) if robust else (y.min(), y.max())
    low, high = min(low, fitted.min()), max(high, fitted.max())
    span = high - low or 1.0
    ax.set_ylim(low - 0.05 * span, high + 0.14 * span)
    if off := int(((y < low) | (y > high)).sum()):
        ax.text(0.01, 0.01, f"{count(off, 'row')} off the axis", size=8, transform=ax.transAxes)


def _curve(model: Model, rows: Residuals | None, piece: int, follows: Array) -> tuple[Array, Array]:
    """Return places along a piece, and the fit with its limits there."""
    fits, coordinate, sums = model.fits, model.encoder.coordinates[0], model.sums
    ruler, ends = Ruler.of(model, 0), np.array(model.partition.bounds)[:, piece, 0]
    regime = int(model.partition.regimes[piece])
    places = np.linspace(max(ends[0], ruler.low), min(ends[1], ruler.high), POINTS_PER_LINE)
    x = np.tile(
        np.where(fits.varying, sums.mean[regime, :-1], sums.pooled.mean[0, :-1]), (len(places), 1)
    )
    names = np.array(model.encoder.terms)[follows].tolist()
    if names == [coordinate.name] and not coordinate.levels:
        unit = coordinate.unit
        x[:, follows] = ((places + coordinate.origin) / unit)[:, None] - fits.shift[:-1][follows]
    elif rows is not None and follows.any() and len(members := rows.piece_members[piece]) > 1:
        members = members[np.argsort(rows.design.coordinates[0, members])]
        members = members[np.linspace(0, len(members) - 1, POINTS_PER_LINE).astype(int)]
        places = rows.design.coordinates[0, members]
        x[:, follows] = (rows.design.table[members, :-1] - fits.shift[:-1])[:, follows]
    if model.n_effects and not model.continuous:
        return places, np.full((len(x), 3), model.statistics.typical[regime])
    # Effects take up the level, so the line is drawn through the mean of all rows.
    level = 0.0
    if model.n_effects:
        explained = np.einsum("kj,kj->", sums.total[:, :-1], fits.coefficients)
        level = (sums.total[:, -1].sum() - explained) / sums.weight.sum()
    value = x @ fits.coefficients[regime] + level + fits.shift[-1]
    half = critical_t(fits.degrees.min(axis=1), 0.05)[regime] * _errors_along(model, regime, x)
    if regime in model.statistics.runaways:
        half = np.full(len(x), np.nan)
    return places, model.loss.on_response_scale(np.c_[value, value - half, value + half])


def _errors_along(model: Model, piece: int, x: Array) -> Array:
    """Return the standard errors of a piece's fit; with effects, of its distance from the mean."""
    fits, sums = model.fits, model.sums
    if not model.n_effects:
        return np.linalg.norm(x @ fits.spread[piece], axis=1)
    assert fits.joint is not None
    mean = np.bincount(fits.slots.ravel(), sums.total[:, :-1].ravel()) / sums.weight.sum()
    loadings = np.tile(-mean, (len(x), 1))
    loadings[:, fits.slots[piece]] += x
    return np.sqrt(np.einsum("ij,ij->i", loadings @ fits.joint, loadings).clip(0))


def draw_coefficient(model: Model, column: int, ax: Any) -> Any:
    """Draw one coefficient along the coordinate as steps, with its 95% interval as a band."""
    ax, ruler = canvas.one_panel(ax, (7.4, 4.4)), Ruler.of(model, 0)
    edges = ruler.place(
        np.column_stack([corner[:, 0] for corner in model.partition.bounds])
    ).ravel()
    regimes = model.partition.regimes
    values = comparable_params(model)[regimes, column]
    low, high = (
        np.where(np.isnan(values), np.nan, limit[regimes, column])
        for limit in model.fits.interval(0.05)
    )
    ax.fill_between(edges, low.repeat(2), high.repeat(2), color=canvas.BLUE, alpha=0.2, linewidth=0)
    ax.plot(edges, values.repeat(2), color=canvas.BLUE, linewidth=2)
    bottom, top = canvas.usual_range(np.r_[low, values, high])
    span = top - bottom or 1.0
    ax.axhline(0, color=canvas.GREY, linewidth=0.7, zorder=0)
    ax.set_ylim(bottom - 0.05 * span, top + 0.14 * span)
    for marker, off, at in (("v", values < bottom, bottom), ("^", values > top, top)):
        ax.scatter(
            edges.reshape(-1, 2).mean(axis=1)[off],
            np.full(off.sum(), at),
            marker=marker,
            color=canvas.ORANGE,
            zorder=5,
        )
    _mark_pieces(ax, model, ruler)
    canvas.write(ax.set_ylabel, f"coefficient of {model.encoder.terms[column]}")
    gaps = " (gaps: not comparable)" if np.isnan(values).any() else ""
    ax.set_title(f"Estimates and 95% intervals{gaps}", size=10)
    return ax


def _mark_pieces(ax: Any, model: Model, ruler: Ruler) -> None:
    """Draw the cuts, and each piece's number, or its regime's, at the top."""
    left, right = (ruler.place(corner[:, 0]) for corner in model.partition.bounds)
    few = len(left) <= MOST_MARKED
    cuts = LineCollection(
        [[(x, 0), (x, 1)] for x in left[1:]],
        colors=canvas.ORANGE,
        linestyles="dashed" if few else "solid",
        linewidths=1 if few else 0.2,
        transform=ax.get_xaxis_transform(),
    )
    ax.add_collection(cuts, autolim=False)
    ruler.dress(ax, "x")
    if few and len(left) > 1:
        top = np.full(len(left), np.dot(ax.get_ylim(), [0.035, 0.965]))
        canvas.place_labels(
            ax, np.c_[(left + right) / 2, top], list(map(str, model.partition.regimes))
        )

"""Pictures of a model with one coordinate."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from segreg.core.jit import Array
from segreg.inference.model import Model, comparable_params, terms_of_coordinate
from segreg.inference.residuals import Residuals
from segreg.model.estimates import critical_t
from segreg.report.numbers import count
from segreg.report.plots import canvas
from segreg.report.plots.canvas import Ruler, adjusted_rows, level_of_effects, response_label
from segreg.report.summary import printable

PALETTE = (canvas.BLUE, canvas.ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
POINTS_PER_LINE = 200
MOST_MARKED = 40
MOST_JOINED = 600  # Rows whose fitted values are joined by a line.


def draw_fit(model: Model, rows: Residuals | None, intervals: Array | None, ax: Any) -> Any:
    """Draw the data, the fit, and the cuts with their `intervals`.

    Offsets, effects and shared terms are taken out; but a shared trend stays in a line.
    """
    ax, ruler, encoder = canvas.one_panel(ax, (7.4, 4.4)), Ruler.of(model, 0), model.encoder
    follows, remarks = terms_of_coordinate(encoder, all), []
    others = ~follows & (np.arange(len(follows)) >= model.intercept)
    own = np.flatnonzero(others & encoder.varying)
    held = ~encoder.varying if len(own) else others
    taken_out = [
        name for name, some in (("shared terms", held.any()), ("effects", model.n_effects)) if some
    ]
    if rows is not None and taken_out:
        remarks.append(f"{' and '.join(taken_out)} taken out")
        if (
            len(own) == 1
            and not (follows & ~held).any()
            and model.partition.n_pieces <= len(PALETTE)
        ):
            return _draw_slopes(model, rows, int(own[0]), held, ax, remarks)
    if rows is not None:
        shown = canvas.some_rows(len(rows.design), rows.pieces)
        shown = shown[np.argsort(rows.design.coordinates[0, shown], kind="stable")]
        x, (y, fitted) = (
            ruler.jittered(rows.design.coordinates[0, shown]),
            adjusted_rows(rows, shown, held),
        )
        canvas.scatter(ax, x, y)
        if len(own):
            _draw_fitted(ax, x, fitted, rows.pieces[shown], not encoder.coordinates[0].levels)
        remarks.append("blue: fitted values" if len(own) else "fit with 95% band")
        _keep_in_view(ax, y, fitted, model.loss.resists_outliers)
    for piece in range(model.partition.n_pieces) if rows is None or not len(own) else ():
        places, x = _along(model, rows, piece, follows)
        _draw_curve(ax, ruler.place(places), _curve(model, piece, x), canvas.BLUE)
    is_searched = not (encoder.unordered[0] or model.options.given)
    if intervals is not None and len(intervals) and is_searched:
        for low, high in ruler.place(intervals):
            ax.axvspan(low, high, color=canvas.ORANGE, alpha=0.15, linewidth=0, zorder=0)
        remarks.append("orange: the cuts' 95% intervals")
    _mark_pieces(ax, model, ruler)
    return _labelled(ax, model, remarks)


def _labelled(ax: Any, model: Model, remarks: list[str]) -> Any:
    canvas.write(ax.set_ylabel, response_label(model, ax.yaxis, ax.get_ylim()[1]))
    title = "; ".join([count(model.partition.n_regimes, model.noun), *remarks])
    ax.set_title(title, size=9, wrap=True)
    return ax


def _draw_curve(ax: Any, x: Array, curve: Array, colour: str, label: str | None = None) -> None:
    style = {"linewidth": 2, "solid_capstyle": "butt", "zorder": 4, "label": label}
    ax.plot(x, curve[:, 0], color=colour, **style)
    ax.fill_between(x, *curve[:, 1:].T, color=colour, alpha=0.2, linewidth=0)


def _draw_slopes(
    model: Model, rows: Residuals, column: int, held: Array, ax: Any, remarks: list[str]
) -> Any:
    """Draw the response against the one term whose slope varies, in a colour for each piece.

    Against the coordinate, a threshold in that slope would not show.
    """
    shown, rules = canvas.some_rows(len(rows.design), rows.pieces), model.rules
    values, (y, fitted) = rows.design.table[shown, column], adjusted_rows(rows, shown, held)
    for piece, regime in enumerate(model.partition.regimes):
        own = rows.pieces[shown] == piece
        canvas.scatter(ax, values[own], y[own], color=PALETTE[regime], alpha=0.35)
        x = np.tile(model.sums.pooled.term_means[0], (POINTS_PER_LINE, 1))
        places = np.linspace(values[own].min(), values[own].max(), POINTS_PER_LINE)
        x[:, column] = places
        label = printable(f"{piece}: {rules.text(piece)}")
        _draw_curve(ax, places, _curve(model, piece, x), PALETTE[regime], label)
    _keep_in_view(ax, y, fitted, model.loss.resists_outliers)
    for text in ax.legend(fontsize=8, frameon=False).get_texts():
        text.set(parse_math=False, usetex=False)
    canvas.write(ax.set_xlabel, model.encoder.terms[column])
    return _labelled(ax, model, [*remarks, "fit with 95% band"])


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


def _along(model: Model, rows: Residuals | None, piece: int, follows: Array) -> tuple[Array, Array]:
    """Return places along a piece, and the terms there; all others are at their means."""
    fits, sums = model.fits, model.sums
    ruler, ends = Ruler.of(model, 0), np.array(model.partition.bounds)[:, piece, 0]
    regime = int(model.partition.regimes[piece])
    places = np.linspace(max(ends[0], ruler.low), min(ends[1], ruler.high), POINTS_PER_LINE)
    x = np.tile(
        np.where(fits.varying, sums.term_means[regime], sums.pooled.term_means[0]), (len(places), 1)
    )
    line = model.ranges.line
    if line and follows.sum() == follows[line.column] == 1:
        x[:, line.column] = line.at(places)
    elif rows is not None and follows.any() and len(members := rows.piece_members[piece]) > 1:
        members = members[np.argsort(rows.design.coordinates[0, members])]
        members = members[np.linspace(0, len(members) - 1, POINTS_PER_LINE).astype(int)]
        places = rows.design.coordinates[0, members]
        x[:, follows] = rows.design.table[members, :-1][:, follows]
    return places, x


def _curve(model: Model, piece: int, x: Array) -> Array:
    """Return a piece's fit and its 95% limits at some rows of terms.

    Absorbed effects take up the level, so the limits are then of the distance from the mean fit.
    """
    fits, regime = model.fits, int(model.partition.regimes[piece])
    matrix = fits.loadings(np.full(len(x), regime), x)
    value = fits.contrast(matrix).estimate + level_of_effects(model)
    if model.n_effects:
        shares = model.sums.weight / model.sums.weight.sum()
        matrix = matrix.toarray() - (shares[:, None] * model.sums.term_means).ravel()
    half = critical_t(fits.degrees.min(axis=1), 0.05)[regime] * fits.contrast(matrix).std_error
    if regime in model.statistics.separation:
        half = np.full(len(x), np.nan)
    return model.distribution.on_response_scale(np.c_[value, value - half, value + half])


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

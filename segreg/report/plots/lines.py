"""Pictures along one coordinate: the fit, a line for each group, or a coefficient."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from segreg.core.jit import Array
from segreg.inference.model import Model, comparable_params, terms_of_coordinate
from segreg.inference.residuals import Residuals
from segreg.model.estimates import critical_t
from segreg.report.numbers import count
from segreg.report.plots import canvas
from segreg.report.plots.canvas import Ruler, adjusted_rows, level_of_effects, response_label
from segreg.report.summary import printable

PALETTE = (
    canvas.BLUE,
    canvas.ORANGE,
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
    "#8C6D31",
)
SIZE = (7.4, 4.4)  # Inches.
POINTS_PER_LINE = 200
MOST_MARKED = 40
MOST_JOINED = 600  # Rows whose fitted values are joined by a line.
MOST_UNBINNED = 2000  # Rows.
MOST_KRIGED = 50_000
FEW_VALUES = 10  # Of the response.
BINS = 80
ROWS_PER_BIN = 20
DASH = 3.0  # In line widths.


class Points(NamedTuple):
    """Rows as they are drawn, each one or the means of bins, in the order of `x`."""

    x: Array
    y: Array
    fitted: Array
    labels: Array
    remarks: list[str]
    """What the title must say of bins; nothing if there are none."""

    def draw(self, ax: Any, colour: str, label: int | None = None) -> None:
        """Draw them, or those of one `label`."""
        own = np.full(len(self.x), True) if label is None else self.labels == label
        style = {"s": 16, "alpha": 0.8} if self.remarks else {}
        canvas.scatter(ax, self.x[own], self.y[own], len(self.x), color=colour, **style)


def points_of(
    rows: Residuals, x: Array, held: Array, groups: Array, ruler: Ruler | None = None
) -> Points:
    """Place the rows along `x`, and bin them if they are many or the response has few values."""
    design = rows.design
    shown = np.flatnonzero(ruler.holds(x)) if ruler else np.arange(len(x))
    has_few = len(x) >= 5 * ROWS_PER_BIN and len(np.unique(design.table[:, -1])) <= FEW_VALUES
    is_binned = len(shown) > MOST_UNBINNED or has_few
    # A field along another column, such as the date, would draw the means away from the line.
    less_field = is_binned and _has_field_across(rows.model, ruler)
    if less_field and len(shown) > MOST_KRIGED:
        shown = np.random.default_rng(0).choice(shown, MOST_KRIGED, replace=False)
    shown = shown[np.argsort(x[shown], kind="stable")]
    x, labels, (y, fitted) = x[shown], groups[shown], adjusted_rows(rows, shown, held, less_field)
    if not is_binned:
        return Points(ruler.jittered(x) if ruler else x, y, fitted, labels, [])
    # Halfway between equal counts and equal widths, so that a thin tail has bins of its own.
    share = (np.searchsorted(x, x) / len(x) + (x - x[0]) / (np.ptp(x) or 1)) / 2
    bins = min(BINS, len(x) // ROWS_PER_BIN // len(np.unique(labels)) + 1)
    keys = ((share * bins).astype(int) * (labels.max() + 1) + labels) * len(rows.piece_members)
    keys += rows.pieces[shown]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    weights = design.root_weights()[shown] ** 2
    if rows.model.encoder.has_exposure and design.offset is not None:
        weights = weights * np.exp(design.offset[shown])
    x, y, fitted = (
        np.bincount(which, weights * v) / np.bincount(which, weights) for v in (x, y, fitted)
    )
    remark = "points: means of bins" + ", less the field" * less_field
    return Points(ruler.place(x) if ruler else x, y, fitted, labels[first], [remark])


def _has_field_across(model: Model, ruler: Ruler | None) -> bool:
    """Tell whether the errors have a field, of which no term runs along a ruler."""
    pairs = zip(model.encoder.coordinates, model.encoder.parsed.coordinates, strict=True)
    own = {
        name
        for coordinate, expression in pairs
        for name in (coordinate.name, *expression.columns.values())
        if ruler and coordinate == ruler.coordinate
    }
    terms = model.encoder.locators
    return bool(model.field) and not any(own & {*term.columns, *term.by} for term in terms)


def draw_fit(model: Model, rows: Residuals | None, intervals: Array | None, ax: Any) -> Any:
    """Draw the data, the fit, and the cuts with their `intervals`.

    Offsets, effects and shared terms are taken out; but a shared trend stays in a line.
    """
    ax, ruler, encoder = canvas.one_panel(ax, SIZE), Ruler.of(model, 0, rows), model.encoder
    follows = terms_of_coordinate(encoder, all)
    others = ~follows & (np.arange(len(follows)) >= model.intercept)
    own = np.flatnonzero(others & encoder.varying)
    held = ~encoder.varying if len(own) else others
    remarks = [] if rows is None else _taken_out(model, held)
    if rows is not None:
        is_slope = len(own) == 1 and not (follows & ~held).any()
        if remarks and is_slope and model.partition.n_pieces <= len(PALETTE):
            return _draw_slopes(model, rows, int(own[0]), held, ax, remarks)
        along = rows.design.coordinates[0]
        points = points_of(rows, along, held, rows.pieces, ruler)
        points.draw(ax, canvas.GREY)
        if len(own):
            _draw_fitted(ax, points, not encoder.coordinates[0].levels)
        remarks += [*points.remarks, "blue: fitted values" if len(own) else "fit with 95% band"]
        _keep_in_view(ax, points, int((~ruler.holds(along)).sum()))
    for piece in range(model.partition.n_pieces) if rows is None or not len(own) else ():
        places, x = _along(model, rows, piece, follows, ruler)
        _draw_curve(ax, ruler.place(places), _curve(model, piece, x), canvas.BLUE)
    remarks += _mark_pieces(ax, model, ruler, intervals)
    return _labelled(ax, model, remarks)


def _taken_out(model: Model, held: Array) -> list[str]:
    names = [
        name for name, some in (("shared terms", held.any()), ("effects", model.n_effects)) if some
    ]
    return [f"{' and '.join(names)} taken out"] if names else []


def draw_groups(model: Model, rows: Residuals, axis: int, ax: Any) -> Any:
    """Draw the rows and a line along `axis` for each group of the other coordinate.

    Groups that share a piece take turns in the dashes of its line. Many are coloured by piece.
    """
    ax, ruler = canvas.one_panel(ax, SIZE), Ruler.of(model, axis, rows)
    along, grouping = rows.design.coordinates[axis], model.encoder.coordinates[1 - axis]
    values, groups = np.unique(rows.design.coordinates[1 - axis], return_inverse=True)
    follows = terms_of_coordinate(model.encoder, all, axis)
    held = ~follows & (np.arange(len(follows)) >= model.intercept)
    is_few = len(values) <= len(PALETTE)
    labels = groups if is_few else rows.labels
    points = points_of(rows, along, held, labels, ruler)
    for label in np.unique(labels):
        points.draw(ax, PALETTE[label % len(PALETTE)], label)
    middles, lines = [], {}
    for piece, members in enumerate(rows.piece_members):
        places, x = _along(model, rows, piece, follows, ruler, axis)
        curve, sharing = _curve(model, piece, x), np.unique(labels[members])
        for turn, label in enumerate(sharing):
            dashes = (-turn * DASH, (DASH, DASH * (len(sharing) - 1)))
            style = {"linestyle": dashes, "dash_capstyle": "butt"} if len(sharing) > 1 else {}
            colour = PALETTE[label % len(PALETTE)]
            ax.plot(
                ruler.place(places), curve[:, 0], color=colour, linewidth=2.5, zorder=4, **style
            )
            lines[label] = Line2D([], [], color=colour, linewidth=2.5)
        ax.fill_between(
            ruler.place(places), *curve[:, 1:].T, color=canvas.GREY, alpha=0.15, linewidth=0
        )
        middles.append([ruler.place(places[len(places) // 2]), curve[len(places) // 2, 0]])
    _keep_in_view(ax, points, int((~ruler.holds(along)).sum()))
    ruler.dress(ax, "x")
    if is_few:
        names = [grouping.levels[int(v)] if grouping.levels else f"{v:g}" for v in values]
        order = sorted(lines, key=lambda k: str(names[k]) if grouping.kind == "unordered" else k)
        _legend(
            ax,
            [lines[k] for k in order],
            [printable(f"{grouping.name} = {names[k]}") for k in order],
        )
    if 1 < len(middles) <= MOST_MARKED:
        canvas.place_labels(ax, np.array(middles), list(map(str, model.partition.regimes)))
    return _labelled(ax, model, [*_taken_out(model, held), *points.remarks, "fit with 95% band"])


def _legend(ax: Any, lines: list[Any], names: list[str]) -> None:
    for text in ax.legend(lines, names, fontsize=8, framealpha=0.7, edgecolor="none").get_texts():
        text.set(parse_math=False, usetex=False)


def _labelled(ax: Any, model: Model, remarks: list[str]) -> Any:
    canvas.write(ax.set_ylabel, response_label(model, ax.yaxis, ax.get_ylim()[1]))
    return _titled(ax, model, remarks)


def _titled(ax: Any, model: Model, remarks: list[str]) -> Any:
    title = "; ".join([count(model.partition.n_regimes, model.noun), *remarks])
    ax.set_title(title, size=9, wrap=True)
    return ax


def _draw_curve(ax: Any, x: Array, curve: Array, colour: str) -> None:
    ax.plot(x, curve[:, 0], color=colour, linewidth=2, solid_capstyle="butt", zorder=4)
    ax.fill_between(x, *curve[:, 1:].T, color=colour, alpha=0.2, linewidth=0)


def _draw_slopes(
    model: Model, rows: Residuals, column: int, held: Array, ax: Any, remarks: list[str]
) -> Any:
    """Draw the response against the one term whose slope varies, in a colour for each piece.

    Against the coordinate, a threshold in that slope would not show.
    """
    values = rows.design.table[:, column]
    points, names = points_of(rows, values, held, rows.pieces), []
    for piece, regime in enumerate(model.partition.regimes):
        points.draw(ax, PALETTE[regime], piece)
        own = values[rows.piece_members[piece]]
        if len(own):
            x = np.tile(model.sums.pooled.term_means[0], (POINTS_PER_LINE, 1))
            x[:, column] = np.linspace(own.min(), own.max(), POINTS_PER_LINE)
            _draw_curve(ax, x[:, column], _curve(model, piece, x), PALETTE[regime])
            names.append(printable(f"{piece}: {model.rules.text(piece)}"))
    _keep_in_view(ax, points, 0)
    _legend(ax, list(ax.lines)[-len(names) :], names)
    canvas.write(ax.set_xlabel, model.encoder.terms[column])
    return _labelled(ax, model, [*remarks, *points.remarks, "fit with 95% band"])


def _draw_fitted(ax: Any, points: Points, ordered: bool) -> None:
    x, _, fitted, pieces, _ = points
    if ordered and len(x) <= MOST_JOINED and np.diff(x).all():
        for piece in np.unique(pieces):
            ax.plot(x[pieces == piece], fitted[pieces == piece], color=canvas.BLUE, linewidth=0.9)
    else:
        canvas.scatter(ax, x, fitted, color=canvas.BLUE, marker="_", linewidths=1)


def _keep_in_view(ax: Any, points: Points, beside: int) -> None:
    """Let no band and no few wild rows set the range, and leave room for the labels.

    The rows that are left out are counted, with those `beside` the other axis.
    """
    y, fitted = points.y, points.fitted
    is_wild = canvas.are_wild(y) & canvas.are_wild(y - fitted)
    kept = np.r_[y[~is_wild], fitted]
    low, high, span = kept.min(), kept.max(), np.ptp(kept) or 1.0
    ax.set_ylim(low - 0.05 * span, high + 0.14 * span)
    off = int(((y < low - 0.05 * span) | (y > high + 0.14 * span)).sum())
    canvas.say_off_axis(ax, off + beside, "point" if points.remarks else "row")


def _along(
    model: Model, rows: Residuals | None, piece: int, follows: Array, ruler: Ruler, axis: int = 0
) -> tuple[Array, Array]:
    """Return places along a piece, and the terms there; all others are at their means."""
    fits, sums = model.fits, model.sums
    ends = np.array(model.partition.bounds)[:, piece, axis]
    regime = int(model.partition.regimes[piece])
    places = np.linspace(max(ends[0], ruler.low), min(ends[1], ruler.high), POINTS_PER_LINE)
    x = np.tile(
        np.where(fits.varying, sums.term_means[regime], sums.pooled.term_means[0]), (len(places), 1)
    )
    line = model.ranges.line
    if line and follows.sum() == follows[line.column] == 1:
        x[:, line.column] = line.at(places)
    elif rows is not None and follows.any():
        along, members = rows.design.coordinates[axis], rows.piece_members[piece]
        if len(members := members[ruler.holds(along[members])]) > 1:
            members = members[np.argsort(along[members])]
            members = members[np.linspace(0, len(members) - 1, POINTS_PER_LINE).astype(int)]
            places, x[:, follows] = along[members], rows.design.table[members, :-1][:, follows]
    return places, x


def _curve(model: Model, piece: int, x: Array) -> Array:
    """Return a piece's fit and its 95% limits at some rows of terms.

    Absorbed effects take up the level, as do shared terms with a field. The limits are then of the
    distance from the mean fit.
    """
    fits, regime = model.fits, int(model.partition.regimes[piece])
    matrix = fits.loadings(np.full(len(x), regime), x)
    value = fits.contrast(matrix).estimate + level_of_effects(model)
    if model.n_effects or (model.field and fits.shared):
        shares = model.sums.weight / model.sums.weight.sum()
        matrix = matrix.toarray() - (shares[:, None] * model.sums.term_means).ravel()
    half = critical_t(fits.degrees.min(axis=1), 0.05)[regime] * fits.contrast(matrix).std_error
    if regime in model.statistics.separation:
        half = np.full(len(x), np.nan)
    return model.distribution.on_response_scale(np.c_[value, value - half, value + half])


def draw_coefficient(
    model: Model, rows: Residuals | None, intervals: Array | None, column: int, ax: Any
) -> Any:
    """Draw one coefficient along the coordinate as steps, with its 95% interval as a band."""
    ax, ruler = canvas.one_panel(ax, SIZE), Ruler.of(model, 0, rows)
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
    remarks = ["estimate with 95% band", *_mark_pieces(ax, model, ruler, intervals)]
    canvas.write(ax.set_ylabel, f"coefficient of {model.encoder.terms[column]}")
    remarks += ["gaps: not comparable"] * bool(np.isnan(values).any())
    return _titled(ax, model, remarks)


def _mark_pieces(ax: Any, model: Model, ruler: Ruler, intervals: Array | None) -> list[str]:
    """Draw the cuts and their intervals, number the pieces or regimes, and return any remark."""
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
    if intervals is None or not len(intervals) or model.encoder.unordered[0] or model.options.given:
        return []
    for low, high in ruler.place(intervals):
        ax.axvspan(low, high, color=canvas.ORANGE, alpha=0.15, linewidth=0, zorder=0)
    return ["orange: the cuts' 95% intervals"]

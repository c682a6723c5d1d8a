"""Charts of coefficients, residuals, the solution path and stability."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from segreg.core.jit import Array
from segreg.errors import SegregError
from segreg.inference.model import Model, comparable_params
from segreg.inference.path import Stability
from segreg.inference.residuals import Residuals
from segreg.model.estimates import ABSOLUTE
from segreg.report.plots import canvas
from segreg.report.plots.canvas import Ruler
from segreg.report.plots.maps import MOST_NUMBERED, Map, choose_plane
from segreg.report.summary import printable

MOST_TERMS = 16
MOST_NAMED = 80
RULE_WIDTH = 62  # Characters in a line.


def draw_forest(model: Model, column: int | None, ax: Any) -> Any:
    """Draw a panel for one term, or for each that varies."""
    fits, pieces = model.fits, model.partition.n_regimes
    known = fits.varying & (fits.estimable | (fits.baseline == ABSOLUTE)).any(axis=0)
    columns = (
        np.flatnonzero(known if known.any() else fits.varying).tolist()
        if column is None
        else [column]
    )
    if len(columns) > (MOST_TERMS if ax is None else len(canvas.given_axes(ax))):
        raise SegregError(f"{len(columns)} terms need more panels than there are. Pass term=.")
    names, rules = [], model.rules
    for piece in range(pieces if pieces <= MOST_NAMED else 0):
        own = np.flatnonzero(model.partition.regimes == piece).tolist()
        text = printable(
            f"{piece}: {rules.text(own[0]) if len(own) == 1 else f'{len(own)} pieces'}"
        )
        names.append(
            textwrap.fill(text, RULE_WIDTH, max_lines=3, placeholder=" ...", break_on_hyphens=False)
        )
    lines = [line for name in names for line in name.splitlines()]
    tallest = max((name.count("\n") + 1 for name in names), default=0)
    longest = max(map(len, lines), default=0)
    height = max(1.1 + pieces * (0.07 + 0.125 * tallest), 2.4) if names else 7.5
    across = min(len(columns), 5 if len(columns) <= 5 else 4)
    width = (4.0 if len(columns) == 1 else 2.0) + 0.062 * longest / across
    axes = canvas.panels(ax, len(columns), across, (width, height), sharey=True)
    odd = np.isnan(comparable_params(model)) & fits.estimable
    off = [
        _draw_term(panel, model, at, odd[:, at]) for panel, at in zip(axes, columns, strict=True)
    ]
    for number, panel in enumerate(axes):
        if names:
            panel.set_yticks(range(pieces), names, size=8, parse_math=False, usetex=False)
        else:
            panel.yaxis.set_major_locator(MaxNLocator(25, integer=True))
            panel.set_ylabel(model.noun if number == 0 else "")
        panel.tick_params(labelleft=number % (across if ax is None else len(axes)) == 0)
    caption = "estimate and 95% interval; dashed: one piece"
    if any(off):
        caption += "\narrow: off the axis"
    if odd[:, columns].any():
        caption += "\ngrey: not comparable"
    if len(axes) == 1 or ax is not None:
        axes[0].set_xlabel(caption, size=9)
    else:
        axes[0].figure.supxlabel(caption.replace("\n", "; "), size=9)
    return canvas.drawn(axes)


def _draw_term(ax: Any, model: Model, column: int, odd: Any) -> bool:
    """Draw one term's estimates, and tell whether some estimate is off the axis."""
    values = model.fits.params[:, column]
    low, high = (limit[:, column] for limit in model.fits.interval(0.05))
    pieces = np.arange(len(values))
    colours = np.where(odd, canvas.FAINT, canvas.BLUE)
    few = len(values) <= MOST_NAMED
    ax.hlines(pieces, low, high, color=colours, linewidth=1.5 if few else 0.5)
    ax.scatter(values, pieces, color=colours, s=16 if few else 2, zorder=3)
    separated = np.isin(pieces, list(model.statistics.separation))
    ends = np.c_[low, values, high][~separated] if not separated.all() else values
    left, right = canvas.usual_range(ends.ravel())
    if np.isfinite(pooled := model.one_piece_params[column]):
        ax.axvline(pooled, color=canvas.ORANGE, linestyle="dashed", linewidth=1)
        left, right = min(left, pooled), max(right, pooled)
    ax.axvline(0, color=canvas.GREY, linewidth=0.6, zorder=0)
    pad = (right - left) / 20 or 1.0
    for marker, off, at in (
        ("<", values < left, left - pad / 2),
        (">", values > right, right + pad / 2),
    ):
        if off.any():
            ax.scatter(
                np.full(off.sum(), at),
                pieces[off],
                marker=marker,
                color=canvas.ORANGE,
                s=30,
                zorder=4,
            )
    ax.set(xlim=(left - pad, right + pad), ylim=(len(pieces) - 0.4, -0.6))
    ax.xaxis.set_major_locator(MaxNLocator(3))
    ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    canvas.write(ax.set_title, model.encoder.terms[column], size=10)
    return bool(((values < left) | (values > right)).any())


EXTREMES = 50
SMOOTHER_BINS = 15


def draw_residuals(rows: Residuals, ax: Any) -> Any:
    """Draw residuals against fitted values, normal quantiles, scale, and leverage."""
    panels, kind = canvas.panels(ax, 4, 2, (4.2, 3.5)), rows.model.residuals_name
    fitted, influence, across = rows.eta, rows.influence, rows.model.distribution.words.predictor
    standard, leverage = influence["std_resid"].to_numpy(), influence["leverage"].to_numpy()
    cooks = np.nan_to_num(influence["cooks_d"].to_numpy())
    # A sample of the bulk, but every extreme: those are what the panels are for.
    shown = canvas.some_rows(len(fitted))
    for size in (np.abs(rows.whitened), np.nan_to_num(np.abs(standard)), leverage, cooks):
        most = min(EXTREMES, len(size))
        shown = np.union1d(shown, np.argpartition(size, -most)[-most:])

    against = (
        (panels[0], fitted, rows.whitened, "Residuals vs Fitted", across, kind),
        (
            panels[2],
            fitted,
            np.sqrt(np.abs(standard)),
            "Scale-Location",
            across,
            "√|Standardized residuals|",
        ),
        (
            panels[3],
            leverage,
            standard,
            "Residuals vs Leverage",
            "Leverage",
            "Standardized residuals",
        ),
    )
    for panel, x, y, title, below, up in against:
        canvas.scatter(panel, x[shown], y[shown])
        panel.plot(*_binned_means(x, y), color=canvas.ORANGE)
        panel.set(title=title, xlabel=below, ylabel=up)
    for panel in (panels[0], panels[3]):
        panel.axhline(0, color="black", linestyle="dotted", linewidth=0.8)
    panels[3].ticklabel_format(axis="x", scilimits=(-2, 2))
    _draw_contours(panels[3], max(float(np.median(rows.model.fits.rank)), 1))
    worst = [at for at in shown[np.argsort(-cooks[shown])[:3]] if cooks[at] > 0]
    above = standard[worst] + np.ptp(panels[3].get_ylim()) / 28
    names = [str(label)[:20] for label in rows.design.index[worst]]
    canvas.place_labels(panels[3], np.c_[leverage[worst], above], names, 8)
    _draw_quantiles(panels[1], np.sort(standard[np.isfinite(standard)]))
    if len(shown) < rows.model.nobs and ax is None:
        panels[0].figure.suptitle(
            f"{len(shown):,} of {rows.model.nobs:,} rows: a sample, and the extremes", size=10
        )
    return panels[0].figure


def _draw_contours(panel: Any, rank: float) -> None:
    """Draw where Cook's distance is 0.5 and 1, or lower levels if those are out of view."""
    right, limits = panel.get_xlim()[1], panel.get_ylim()
    leverage = np.linspace(right / 200, min(right, 0.999), 200)
    corner = max(np.abs(limits)) ** 2 * leverage[-1] / (rank * (1 - leverage[-1]))
    level = min(0.5, 10 ** np.floor(np.log10(corner / 3)))
    for distance, style in ((level, "dashed"), (2 * level, "dotted")):
        size = np.sqrt(distance * rank * (1 - leverage) / leverage)
        panel.plot(
            leverage, size, color="black", linestyle=style, linewidth=0.8, label=f"{distance:g}"
        )
        panel.plot(leverage, -size, color="black", linestyle=style, linewidth=0.8)
    panel.set(xlim=(0, right), ylim=limits)
    panel.legend(title="Cook's distance", fontsize=7, title_fontsize=7, ncols=2, loc="lower right")


def _draw_quantiles(panel: Any, ordered: Array) -> None:
    n = len(ordered)
    ends = np.arange(min(n, 10 * EXTREMES))
    at = np.unique(np.r_[ends, n - 1 - ends, np.arange(0, n, n // 2000 + 1)])
    canvas.scatter(panel, ndtri((at + 0.5) / max(n, 1)), ordered[at], s=10, alpha=0.6)
    panel.axline((0, 0), slope=1, color=canvas.ORANGE, linestyle="dashed", linewidth=1)
    panel.set(title="Normal Q-Q", xlabel="Theoretical quantiles", ylabel="Standardized residuals")


def _binned_means(x: Array, y: Array) -> tuple[Array, Array]:
    step = len(x) // 100_000 + 1
    x, y = (values[::step][np.isfinite(y[::step])] for values in (x, y))
    if len(x) < 20:
        return x[:0], y[:0]
    bins = min(SMOOTHER_BINS, len(x) // 10)
    which = np.searchsorted(np.quantile(x, np.arange(1, bins) / bins), x)
    counts = np.bincount(which)
    used = counts > 0
    return np.bincount(which, x)[used] / counts[used], np.bincount(which, y)[used] / counts[used]


BINS = 60
MOST_AXES = 5


def draw_path(model: Model, path: pd.DataFrame, ax: Any) -> Any:
    """Draw the criteria, and on a second scale the deviance, against the number of pieces."""
    ax = canvas.one_panel(ax, (6.2, 4.2))
    for name, colour in (("bic", canvas.BLUE), ("aic", canvas.ORANGE)):
        ax.plot(path.index, path[name], "o-", color=colour, markersize=4, label=name.upper())
    if model.partition.n_pieces <= path.index[-1]:
        ax.axvline(model.partition.n_pieces, color="black", linestyle="dotted", label="this fit")
    other = ax.twinx()
    other.plot(
        path.index, path["deviance"], "s--", color=canvas.GREY, markersize=3, label="deviance"
    )
    other.set_ylabel("deviance", color=canvas.GREY)
    ax.set(xlabel="number of pieces", ylabel="criterion; lower is better")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(
        handles=[*ax.lines, *other.lines],
        ncols=4,
        frameon=False,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
    )
    return ax


def draw_stability(model: Model, found: Stability, ax: Any) -> Any:
    """Draw where the subsamples' cuts fell: on the map, or along each coordinate."""
    title = f"Cuts in {len(found.partitions)} subsamples"
    if model.partition.axes == 2 and not model.encoder.unordered.any():
        return _on_map(model, found, ax, title)
    # Unordered levels are put in another order each time, so their cuts have no common scale.
    cuts = np.concatenate([partition.axis for partition in (model.partition, *found.partitions)])
    by_use = np.argsort(-np.bincount(cuts, minlength=model.partition.axes), kind="stable")
    chosen = [axis for axis in by_use if not model.encoder.unordered[axis]][:MOST_AXES]
    if ax is not None:
        chosen = chosen[: len(canvas.given_axes(ax))]
    bars = not chosen or (
        len(chosen) < len(canvas.given_axes(ax)) if ax is not None else model.partition.axes > 1
    )
    axes = canvas.panels(
        ax, len(chosen) + bars, 2, (6.6, 3.6) if len(chosen) + bars == 1 else (4.4, 2.9)
    )
    for panel, axis in zip(axes, chosen, strict=False):
        _along(panel, model, found, int(axis))
        panel.set_title(f"{title}; dashed: this fit's", size=9)
    if bars:
        axes[-1].bar(range(len(found.jaccard)), found.jaccard, color=canvas.BLUE)
        axes[-1].set(xlabel="piece", ylabel="jaccard", ylim=(0, 1))
        axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return canvas.drawn(axes)


def _along(ax: Any, model: Model, found: Stability, axis: int) -> None:
    ruler = Ruler.of(model, axis)
    edges = np.linspace(ruler.low, ruler.high, BINS + 1)
    hits = [np.histogram(p.position[p.axis == axis], edges)[0] > 0 for p in found.partitions]
    ax.stairs(np.mean(hits, axis=0), ruler.place(edges), fill=True, color=canvas.BLUE, alpha=0.7)
    own = np.unique(model.partition.position[model.partition.axis == axis])
    ax.vlines(ruler.place(own), 0, 1.12, color=canvas.ORANGE, linestyles="dashed", linewidth=1)
    ax.set(ylim=(0, 1.12), ylabel="share with a cut here")
    ruler.dress(ax, "x")
    if model.partition.axes == 1 and model.partition.n_pieces <= MOST_NUMBERED / 4:
        middles = np.mean([ruler.place(corner[:, 0]) for corner in model.partition.bounds], axis=0)
        canvas.place_labels(ax, np.c_[middles, np.full(len(middles), 1.06)], _labels(found), 8)


def _on_map(model: Model, found: Stability, ax: Any, title: str) -> Any:
    picture, pieces = Map(model, choose_plane(model, None, {})), np.arange(model.partition.n_pieces)
    ax = canvas.one_panel(ax, picture.size(1))
    picture.outline(ax, pieces)
    boxes = np.concatenate([picture.corners(*partition.bounds) for partition in found.partitions])
    faint = float(np.clip(2 / len(found.partitions), 0.03, 0.5))
    ax.add_collection(
        PolyCollection(
            list(boxes), facecolors="none", edgecolors=canvas.BLUE, linewidths=2.5, alpha=faint
        ),
        autolim=False,
    )
    if len(pieces) <= MOST_NUMBERED:
        canvas.place_labels(
            ax, picture.corners(*model.partition.bounds).mean(axis=1), _labels(found), 8
        )
    ax.set_title(f"{title} (blue) and in this fit; piece: jaccard", size=9)
    return ax


def _labels(found: Stability) -> list[str]:
    return [f"{piece}: {value:.2f}" for piece, value in enumerate(found.jaccard)]

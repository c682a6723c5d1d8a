"""Coefficients with their intervals, piece by piece."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from segreg.errors import SegregError
from segreg.estimate.fits import ABSOLUTE
from segreg.inference.coefficients.aliasing import comparable_params
from segreg.inference.model import Model
from segreg.report.plots import canvas
from segreg.report.text import printable

MOST_TERMS = 16
MOST_NAMED = 80
RULE_WIDTH = 62  # Characters in a line.


def draw(model: Model, column: int | None, ax: Any) -> Any:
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
    """Tell whether some estimate is off the axis."""
    values = model.fits.params[:, column]
    low, high = (limit[:, column] for limit in model.fits.interval(0.05))
    pieces = np.arange(len(values))
    colours = np.where(odd, canvas.FAINT, canvas.BLUE)
    few = len(values) <= MOST_NAMED
    ax.hlines(pieces, low, high, color=colours, linewidth=1.5 if few else 0.5)
    ax.scatter(values, pieces, color=colours, s=16 if few else 2, zorder=3)
    runaway = np.isin(pieces, list(model.statistics.runaways))
    ends = np.c_[low, values, high][~runaway] if not runaway.all() else values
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

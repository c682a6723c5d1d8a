"""Coefficients with their intervals, piece by piece."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from segreg.errors import SegregError
from segreg.inference.aliasing import comparable_params
from segreg.inference.model import Model
from segreg.report.plots import canvas

MOST_TERMS = 16


def draw(model: Model, term: str | None, ax: Any) -> Any:
    """Draw a panel for one term, or for each; a dashed line marks the one-piece estimate."""
    terms, pieces = model.encoder.terms, np.arange(model.partition.n_pieces)
    columns = list(range(len(terms))) if term is None else [terms.index(term)]
    if len(columns) > (MOST_TERMS if ax is None else 1):
        raise SegregError(f"{len(columns)} terms need more panels than there are. Pass term=.")
    height = float(np.clip(1.4 + 0.17 * len(pieces), 2.4, 7.5 if len(columns) <= 6 else 3.5))
    if len(columns) == 1:
        panels = [canvas.one_panel(ax, (4.5, height))]
    else:
        across = 6 if len(columns) <= 6 else 4
        panels = canvas.new_panels(len(columns), across, (2.3, height), sharey=True)[1]
    params, (lower, upper), few = model.fits.params, model.fits.interval(0.05), len(pieces) <= 40
    odd = np.isnan(comparable_params(model)) & model.fits.estimable
    for panel, column in zip(panels, columns, strict=True):
        low, high = lower[:, column], upper[:, column]
        colours = np.where(odd[:, column], canvas.FAINT, canvas.BLUE)
        panel.hlines(pieces, low, high, color=colours, linewidth=1.5 if few else 0.5)
        panel.scatter(params[:, column], pieces, color=colours, s=16 if few else 2, zorder=3)
        pooled = model.one_piece_params[column]
        panel.axvline(pooled, color=canvas.ORANGE, linestyle="dashed", linewidth=1)
        limits = panel.get_xlim()
        if not few and np.isfinite(low).sum() > 20:  # A few wild pieces must not flatten the rest.
            limits = np.nanquantile(low, 0.02), np.nanquantile(high, 0.98)
        panel.axvline(0, color=canvas.GREY, linewidth=0.6, zorder=0)
        panel.set(xlim=limits, ylim=(len(pieces) - 0.4, -0.6))
        panel.xaxis.set_major_locator(MaxNLocator(4))
        panel.yaxis.set_major_locator(
            MaxNLocator(25 if height > 3.5 else 10, integer=True, min_n_ticks=1)
        )
        canvas.write(panel.set_title, terms[column], size=10)
    panels[0].set_ylabel("piece")
    caption = "estimate and 95% interval; dashed: one piece"
    caption += "\ngrey: against another baseline" * bool(odd[:, columns].any())
    if len(panels) == 1:
        panels[0].set_xlabel(caption)
        return panels[0]
    panels[0].figure.supxlabel(caption, size=10)
    return panels[0].figure

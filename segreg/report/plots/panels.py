"""The four panels of R's `plot.lm`."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from segreg.inference.residuals import Residuals
from segreg.report.plots import canvas
from segreg.runtime.jit import Array

EXTREMES = 50
BINS = 15


def draw(rows: Residuals) -> Any:
    """Draw residuals against fitted values, normal quantiles, scale, and leverage."""
    figure, panels = canvas.new_panels(4, 2, (4.2, 3.5))
    fitted, influence = rows.fitted, rows.influence
    standard, leverage = influence["std_resid"].to_numpy(), influence["leverage"].to_numpy()
    cooks = np.nan_to_num(influence["cooks_d"].to_numpy())
    # A sample of the bulk, but every extreme: those are what the panels are for.
    shown = canvas.some_rows(len(fitted))
    for size in (np.abs(rows.whitened), np.nan_to_num(np.abs(standard)), leverage, cooks):
        most = min(EXTREMES, len(size))
        shown = np.union1d(shown, np.argpartition(size, -most)[-most:])

    kind = "Whitened residuals" if rows.whitener else "Residuals"
    against = (
        (panels[0], fitted, rows.whitened, "Residuals vs Fitted", "Fitted values", kind),
        (
            panels[2],
            fitted,
            np.sqrt(np.abs(standard)),
            "Scale-Location",
            "Fitted values",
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
    for panel, x, y, title, across, up in against:
        canvas.scatter(panel, x[shown], y[shown])
        panel.plot(*_binned_means(x, y), color=canvas.ORANGE)
        panel.set(title=title, xlabel=across, ylabel=up)
    for panel in (panels[0], panels[3]):
        panel.axhline(0, color="black", linestyle="dotted", linewidth=0.8)
    panels[3].ticklabel_format(axis="x", scilimits=(-2, 2))
    for row in np.argsort(cooks[shown])[-3:]:
        at = shown[row]
        if cooks[at] > 0:
            label = f" {rows.design.index[at]}"[:20]
            panels[3].text(
                leverage[at], standard[at], label, size=8, parse_math=False, usetex=False
            )
    _draw_quantiles(panels[1], np.sort(standard[np.isfinite(standard)]))
    if len(shown) < rows.model.nobs:
        figure.suptitle(
            f"{len(shown):,} of {rows.model.nobs:,} rows: a sample, and the extremes", size=10
        )
    return figure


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
    bins = min(BINS, len(x) // 10)
    which = np.searchsorted(np.quantile(x, np.arange(1, bins) / bins), x)
    counts = np.bincount(which)
    used = counts > 0
    return np.bincount(which, x)[used] / counts[used], np.bincount(which, y)[used] / counts[used]

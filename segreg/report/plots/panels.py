"""The four panels of R's `plot.lm`."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from segreg.inference.residuals import Residuals
from segreg.report.plots import canvas
from segreg.runtime.jit import Array

EXTREMES = 50
BINS = 15


def draw(rows: Residuals, ax: Any) -> Any:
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
    bins = min(BINS, len(x) // 10)
    which = np.searchsorted(np.quantile(x, np.arange(1, bins) / bins), x)
    counts = np.bincount(which)
    used = counts > 0
    return np.bincount(which, x)[used] / counts[used], np.bincount(which, y)[used] / counts[used]

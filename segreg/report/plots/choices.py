"""Pictures that help to choose the number of pieces, and to judge whether they would come again."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from segreg.inference.model import Model
from segreg.inference.partition.stability import Stability
from segreg.report.plots import canvas
from segreg.report.plots.canvas import Ruler
from segreg.report.plots.maps import MOST_NUMBERED, Map
from segreg.report.plots.slices import choose_plane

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

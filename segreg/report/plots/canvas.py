"""What the pictures share: colours, axes in the user's units, and text that stays text."""

from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import dates
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from segreg.formula.coordinates import Coordinate
from segreg.inference.model import Model
from segreg.report.text import printable
from segreg.runtime.jit import Array

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#6b6b6b"  # Okabe and Ito's, safe for colour blindness.
FAINT = "#b0b0b0"
MOST_POINTS = 5000
MOST_TICKS = 25


def new_panels(
    count: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Any, Any]:
    """Return a new figure and `count` axes, each of about `size` inches."""
    import matplotlib.pyplot as plt  # Left alone when the caller brings axes.

    columns = min(count, columns)
    lines = -(-count // columns)
    shape = (size[0] * columns + 0.6, size[1] * lines)
    figure, grid = plt.subplots(
        lines, columns, figsize=shape, squeeze=False, layout="constrained", **options
    )
    for spare in grid.flat[count:]:
        spare.remove()
    for last in grid.flat[max(count - columns, 0) : count]:
        last.tick_params(labelbottom=True)
    return figure, list(grid.flat[:count])


def one_panel(ax: Any, size: tuple[float, float] = (6.6, 4.8)) -> Any:
    """Return the caller's axes, or new ones."""
    return new_panels(1, 1, size)[1][0] if ax is None else ax


def write(setter: Any, text: str, **options: Any) -> None:
    """Set a label or title as typed, never as mathematics."""
    text = printable(text)
    setter(
        text if len(text) <= 70 else text[:67] + "...", parse_math=False, usetex=False, **options
    )


def some_rows(count: int) -> Array:
    """Choose as many rows as a picture can show."""
    if count <= MOST_POINTS:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, MOST_POINTS, replace=False))


def scatter(ax: Any, x: Array, y: Array, **options: Any) -> None:
    """Draw points that get smaller and fainter as they get more."""
    size, alpha = (12, 0.6) if len(x) <= 1000 else (4, 0.35)
    style = {"s": size, "alpha": alpha, "color": GREY, "linewidths": 0, "rasterized": len(x) > 1000}
    ax.scatter(x, y, **(style | options))


def colour_scale(values: Array, diverging: bool) -> tuple[Any, str]:
    """Return a mappable and which of its ends are cut off; wild pieces must not set the range."""
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = (
        np.quantile(finite, [0.03, 0.97]) if len(finite) > 30 else (finite.min(), finite.max())
    )
    name = "viridis"
    if diverging and low < 0 < high:
        name, high = "RdBu_r", max(high, -low)
        low = -high
    ends = ("neither", "min", "max", "both")[int(finite.min() < low) + 2 * int(finite.max() > high)]
    pad = 0.0 if high > low else abs(low) / 10 or 1.0
    colours = mpl.colormaps[name].with_extremes(bad="#808080")
    return mpl.cm.ScalarMappable(Normalize(low - pad, high + pad), colours), ends


def add_colour_bar(axes: list[Any], scale: tuple[Any, str], label: str) -> None:
    """Put a colour bar beside some axes."""
    write(axes[0].figure.colorbar(scale[0], ax=axes, extend=scale[1], aspect=30).set_label, label)


@dataclass(frozen=True)
class Ruler:
    """One coordinate as an axis of a picture."""

    coordinate: Coordinate
    low: float
    high: float

    @classmethod
    def of(cls, model: Model, axis: int) -> "Ruler":
        """Span the training data, with a margin."""
        coordinate, (low, _, high) = model.encoder.coordinates[axis], model.extent[axis]
        pad = 0.5 if coordinate.levels or low == high else (high - low) / 100
        return cls(coordinate, low - pad, high + pad)

    @property
    def seconds(self) -> tuple[float, str]:
        """The unit in which durations are drawn."""
        units = ((86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes"))
        return next((u for u in units if self.high - self.low > 3 * u[0]), (1.0, "seconds"))

    def place(self, values: Array) -> Array:
        """Return matplotlib's numbers for positions, which are clipped to the ruler."""
        values = np.clip(values, self.low, self.high)
        if self.coordinate.kind == "date":
            epoch = dates.date2num(np.datetime64(self.coordinate.origin, "s"))
            return np.asarray(epoch + values / 86_400)
        return values / self.seconds[0] if self.coordinate.kind == "duration" else values

    def jittered(self, values: Array) -> Array:
        """Place points, spreading those of one level."""
        spread = np.random.default_rng(len(self.coordinate.levels)).uniform(
            -0.35, 0.35, len(values)
        )
        return self.place(values + spread * bool(self.coordinate.levels))

    def dress(self, ax: Any, which: str) -> None:
        """Give the "x" or "y" axis its range, ticks and name."""
        axis, coordinate = getattr(ax, f"{which}axis"), self.coordinate
        getattr(ax, f"set_{which}lim")(*self.place(np.array([self.low, self.high])))
        unit = f" ({self.seconds[1]})" * (coordinate.kind == "duration")
        write(axis.set_label_text, coordinate.name + unit)
        if coordinate.kind == "date":
            locator = dates.AutoDateLocator(coordinate.zone, minticks=3, maxticks=8)
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, coordinate.zone))
        elif coordinate.levels:
            ticks = range(0, len(coordinate.levels), len(coordinate.levels) // MOST_TICKS + 1)
            names = [printable(str(coordinate.levels[tick]))[:25] for tick in ticks]
            slant = (
                {"rotation": 45, "ha": "right"} if which == "x" and len("".join(names)) > 30 else {}
            )
            axis.set_ticks(ticks, names, parse_math=False, usetex=False, **slant)
        else:
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))

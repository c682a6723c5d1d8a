"""What the pictures share: colours, axes in the user's units, and text that stays text."""

import ast
import math
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import dates, patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import FuncFormatter, MaxNLocator

from segreg.core.jit import Array
from segreg.errors import SegregError
from segreg.formula.coordinates import LEAP_YEAR, Coordinate
from segreg.inference.model import Model
from segreg.inference.prediction import Request, predict
from segreg.inference.residuals import Residuals
from segreg.model.estimates import by_row
from segreg.report.numbers import count
from segreg.report.summary import printable

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#6b6b6b"  # Okabe and Ito's, safe for colour blindness.
FAINT = "#b0b0b0"
MOST_POINTS = 5000
YEAR = 365.2425 * 86_400  # Seconds.
MOST_TICKS = {"x": 25, "y": 60}
FEWEST_TO_CLIP = 8
MOST_WILD = 0.03  # Of the rows. More are a part of the data, and stay in view.
MOST_BANDS = 12  # A coordinate with no more values is drawn as if they were levels.
WILD = 3.0  # Times the range of the middle 70%, from its centre.
OPEN_ENDS = {
    (False, False): "neither",
    (True, False): "min",
    (False, True): "max",
    (True, True): "both",
}
"""matplotlib's name for the arrows of a colour bar, by whether values lie below and above it."""


def panels(
    ax: Any, number: int, columns: int, size: tuple[float, float], **options: Any
) -> list[Any]:
    """Return `number` of the caller's axes, or new ones of about `size` inches each."""
    if ax is not None:
        given = given_axes(ax)
        if len(given) < number:
            raise SegregError(
                f"This picture has {number} panels, and ax= has {len(given)}. Pass an array of "
                f"{number} axes, or leave ax out."
            )
        return given[:number]
    import matplotlib.pyplot as plt  # Left alone when the caller brings axes.

    columns = min(number, columns)
    lines = -(-number // columns)
    shape = (size[0] * columns + 0.6, size[1] * lines)
    grid = plt.subplots(
        lines, columns, figsize=shape, squeeze=False, layout="constrained", **options
    )[1]
    for spare in grid.flat[number:]:
        spare.remove()
    for last in grid.flat[max(number - columns, 0) : number]:
        last.tick_params(labelbottom=True)
    return list(grid.flat[:number])


def given_axes(ax: Any) -> list[Any]:
    """Return the caller's axes as a list."""
    given = list(np.ravel(np.array(ax, object)))
    if not given or not all(isinstance(one, Axes) for one in given):
        raise SegregError("ax must be matplotlib axes, or an array of them.")
    return given


def one_panel(ax: Any, size: tuple[float, float] = (6.6, 4.8)) -> Any:
    """Return the caller's axes, or new ones."""
    return panels(ax, 1, 1, size)[0]


def drawn(axes: list[Any]) -> Any:
    """Return the axes of a single panel, or the figure of several."""
    return axes[0] if len(axes) == 1 else axes[0].figure


def place_labels(ax: Any, points: Array, texts: list[str], size: float = 9, **style: Any) -> None:
    """Label points, moving a label aside, on a thread, where it would cover another."""
    ax.apply_aspect()
    box, scale = ax.get_window_extent(), ax.figure.dpi / 72
    spots, taken = (ax.transData.transform(points) - box.p0) / scale, np.empty((0, 4))
    # The layout may still shrink the panel, so labels keep some distance.
    room, turns = box.size / scale, np.exp(2j * np.pi * np.arange(12) / 12 + 0.5j * np.pi)
    moves = np.r_[0, np.outer(size * np.arange(1.3, 12, 0.7), turns).ravel()]
    halo = [patheffects.withStroke(linewidth=2.5, foreground="white")]
    for point, spot, text in zip(points, spots, texts, strict=True):
        half = 1.2 * size * np.array([0.32 * len(text) + 0.1, 0.55])
        places = (spot + np.c_[moves.real, moves.imag]).clip(half, np.maximum(room - half, half))
        apart = np.abs(places[:, None] - taken[:, :2]) >= half + taken[:, 2:]
        place = places[apart.any(axis=2).all(axis=1).argmax()]
        taken = np.vstack([taken, np.r_[place, half]])
        far = np.linalg.norm(place - spot) > 1.5 * size
        at = ax.transData.inverted().transform(place * scale + box.p0)
        options = {"ha": "center", "va": "center", "size": size, "path_effects": halo, "zorder": 6}
        ax.text(*at, printable(text), parse_math=False, usetex=False, **options | style)
        if far:
            thread = LineCollection(
                [[tuple(point), tuple(at)]], colors="black", linewidths=0.5, zorder=5
            )
            ax.add_collection(thread, autolim=False)


def usual_range(values: Array) -> tuple[float, float]:
    """Span the values, but for those so wild that they would flatten the rest."""
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    if len(finite) >= FEWEST_TO_CLIP:
        low, high = np.quantile(finite, [0.15, 0.85])
        near = np.abs(finite - (low + high) / 2) <= WILD * (high - low)
        finite = finite[near] if high > low else finite
    return float(finite.min()), float(finite.max())


def are_wild(values: Array) -> Array:
    """Mark the values outside the `usual_range`, if they are few."""
    low, high = usual_range(values)
    outside = (values < low) | (values > high)
    return outside & (outside.sum() <= max(MOST_WILD * len(values), 2))


def say_off_axis(ax: Any, number: int, noun: str = "row") -> None:
    """Count in a corner what the axes leave out."""
    if number:
        ax.text(0.01, 0.01, f"{count(number, noun)} off the axis", size=8, transform=ax.transAxes)


def is_banded(model: Model, axis: int) -> bool:
    """Tell whether a coordinate has levels, or so few values that each is a group."""
    return bool(model.encoder.coordinates[axis].levels) or model.call.distinct[axis] <= MOST_BANDS


def write(setter: Any, text: str, **options: Any) -> None:
    """Set a label or title as typed, never as mathematics."""
    text = printable(text)
    setter(
        text if len(text) <= 70 else text[:67] + "...", parse_math=False, usetex=False, **options
    )


def some_rows(number: int, labels: Array | None = None) -> Array:
    """Choose as many rows as a picture can show, with some of each piece if `labels` are given."""
    if number <= MOST_POINTS:
        return np.arange(number)
    rng = np.random.default_rng(0)
    if labels is None:
        return np.sort(rng.choice(number, MOST_POINTS, replace=False))
    share = np.maximum(MOST_POINTS / number, 10 / np.bincount(labels)[labels])
    return np.flatnonzero(rng.random(number) < share)


def scatter(ax: Any, x: Array, y: Array, among: int = 0, **options: Any) -> None:
    """Draw points that get smaller and fainter as they, or those they are `among`, get more."""
    are_many = max(len(x), among) > 1000
    size, alpha = (5, 0.4) if are_many else (12, 0.6)
    style = {"s": size, "alpha": alpha, "color": GREY, "linewidths": 0, "rasterized": are_many}
    ax.scatter(x, y, **(style | options))


def colour_scale(values: Array, diverging: bool, least: float = 0.0) -> tuple[Any, str]:
    """Return a mappable that spans the values, and which of its ends leave out wild ones.

    It spans at `least` so much, so that differences within the noise look small.
    """
    (low, high), colours = usual_range(values), mpl.colormaps["viridis"]
    spare = max(least - (high - low), 0) / 2
    low, high = low - spare, high + spare
    if diverging and low < 0 < high:  # Grey stays at 0, though the two sides differ in length.
        shares = 0.5 + np.linspace(low, high, 256) / (2 * max(high, -low))
        colours = ListedColormap(mpl.colormaps["coolwarm"](shares))
    ends = OPEN_ENDS[bool((values < low).any()), bool((values > high).any())]
    pad = 0.0 if high > low else abs(low) / 10 or 1.0
    return mpl.cm.ScalarMappable(
        Normalize(low - pad, high + pad), colours.with_extremes(bad="#808080")
    ), ends


def add_colour_bar(axes: list[Any], scale: tuple[Any, str], label: str) -> Any:
    """Put a colour bar beside some axes."""
    shrink = 0.8 if len(axes) <= 3 else 0.5
    bar = axes[0].figure.colorbar(scale[0], ax=axes, extend=scale[1], aspect=30, shrink=shrink)
    write(bar.set_label, label)
    return bar


@dataclass(frozen=True)
class Ruler:
    """One coordinate as an axis of a picture."""

    coordinate: Coordinate
    low: float
    high: float

    @classmethod
    def of(cls, model: Model, axis: int, rows: Residuals | None = None) -> "Ruler":
        """Span the training data, with a margin; but for a few `rows` that are far out."""
        coordinate, (low, high) = model.encoder.coordinates[axis], model.span[axis]
        if coordinate.levels or low == high:
            return cls(coordinate, low - 0.5, high + 0.5)
        if is_banded(model, axis):
            pad = (high - low) / max(model.call.distinct[axis] - 1, 1) / 2
            return cls(coordinate, low - pad, high + pad)
        if rows is not None:
            values, partition = rows.design.coordinates[axis], model.partition
            kept = np.r_[values[~are_wild(values)], partition.position[partition.axis == axis]]
            if 0 < WILD * np.ptp(kept) < high - low:
                low, high = kept.min(), kept.max()
        return cls(coordinate, low - (high - low) / 100, high + (high - low) / 100)

    def holds(self, values: Array) -> Array:
        """Tell which positions are in view."""
        return (self.low <= values) & (values <= self.high)

    @property
    def seconds(self) -> tuple[float, str]:
        """The unit in which durations are drawn."""
        units = ((86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes"))
        return next((u for u in units if self.high - self.low > 3 * u[0]), (1.0, "seconds"))

    @property
    def has_dates(self) -> bool:
        """Whether it holds dates that matplotlib can show. Others are drawn as numbers of years."""
        first, last = self._years(np.array([self.low, self.high]))
        return self.coordinate.kind == "date" and 100 < first <= last < 9000

    @property
    def is_binary(self) -> bool:
        """Whether it spans the bands of 0 and 1."""
        return (self.low, self.high) == (-0.5, 1.5)

    def _years(self, values: Array) -> Array:
        return 1970 + (self.coordinate.origin + values) / YEAR

    def place(self, values: Array) -> Array:
        """Return matplotlib's numbers for positions, which are clipped to the ruler."""
        values = np.clip(values, self.low, self.high)
        if self.has_dates:
            epoch = dates.date2num(np.datetime64(self.coordinate.origin, "s"))
            return np.asarray(epoch + values / 86_400)
        if self.coordinate.kind == "date":
            return self._years(values)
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
        limits = self.place(np.array([self.low, self.high]))
        getattr(ax, f"set_{which}lim")(*limits)
        unit = f" ({self.seconds[1]})" if coordinate.kind == "duration" else ""
        if coordinate.kind == "date" and not self.has_dates:
            unit = " (year)"
        write(axis.set_label_text, coordinate.name + unit)
        if self.has_dates:
            locator = dates.AutoDateLocator(coordinate.zone, minticks=3, maxticks=8)
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, coordinate.zone))
        elif coordinate.kind == "season":
            months = pd.date_range(LEAP_YEAR, periods=12, freq="MS")[
                :: 1 if which == "y" or limits[1] - limits[0] < 200 else 2
            ]
            axis.set_ticks(
                coordinate.wrapped(months.day_of_year.to_numpy() - 1.0), months.strftime("%b")
            )
            getattr(ax, f"set_{which}lim")(*limits)
        elif coordinate.period:
            usual = MaxNLocator(8, steps=[1, 2, 3, 5, 6, 10], integer=np.ptp(limits) > 4)
            step = np.diff(usual.tick_values(*limits))[0]
            typed = step * np.arange(
                np.ceil(coordinate.start / step - 0.1),
                (coordinate.start + coordinate.period) / step - 0.4,
            )
            axis.set_ticks(coordinate.wrapped(typed), [f"{value:zg}" for value in typed])
            getattr(ax, f"set_{which}lim")(*limits)
        elif coordinate.levels:
            ticks = range(
                0, len(coordinate.levels), len(coordinate.levels) // MOST_TICKS[which] + 1
            )
            names = [printable(str(coordinate.levels[tick]))[:25] for tick in ticks]
            slant = (
                {"rotation": 45, "ha": "right"} if which == "x" and len("".join(names)) > 30 else {}
            )
            size = 7 if len(ticks) > 20 else None
            axis.set_ticks(ticks, names, parse_math=False, usetex=False, size=size, **slant)
        else:
            axis.set_major_locator(
                MaxNLocator(6, steps=[1, 2, 5, 10], integer=np.ptp(limits) > 4 or self.is_binary)
            )
            ax.ticklabel_format(axis=which, useOffset=False, scilimits=(-5, 8))


BASES = (100_000, 1000)  # In which small rates are usually given.


def level_of_effects(model: Model) -> float:
    """Return the absorbed effects' mean over the rows, at which level lines are drawn."""
    sums = model.sums
    if not model.n_effects:
        return 0.0
    explained = np.einsum("kj,kj->", sums.total[:, :-1], model.fits.coefficients)
    return float((sums.total[:, -1].sum() - explained) / sums.weight.sum())


def adjusted_rows(
    rows: Residuals, shown: Array, held: Array, less_field: bool
) -> tuple[Array, Array]:
    """Return some rows' responses and fitted values with no offset, at the mean of the effects.

    The terms that are `held` are at their means too. With `less_field`, these are partial
    residuals: the kriged field is taken out as well.
    """
    model, fits = rows.model, rows.model.fits
    x = rows.design.table[shown, :-1] - fits.shift[:-1]
    x[:, held] = model.sums.pooled.mean[0, :-1][held]
    eta = by_row(x, fits.coefficients, rows.labels[shown])
    adjusted = model.distribution.mean(eta + level_of_effects(model) + fits.shift[-1])
    fitted, resid = rows.fitted[shown], rows.resid[shown]
    if less_field:
        request = Request(None, 0.05, guard=False, shrunk=None, field=True, link=False)
        kriged = predict(model, rows.design.take(shown), request)[:, 0]
        fitted, resid = kriged, resid + fitted - kriged
    if model.encoder.family and model.encoder.family.link_name == "log":
        resid = resid * adjusted / fitted.clip(1e-300)
    return adjusted + resid, adjusted


def response_label(model: Model, axis: Any, largest: float) -> str:
    """Name the response without its offset. The ticks of a small rate are set to a round base."""
    parsed = model.encoder.parsed
    if not parsed.offsets:
        return parsed.response.name
    if not model.encoder.has_exposure:
        return f"{parsed.response.name} without the offset"
    exposure = _logged(parsed.offsets[0].tree) if len(parsed.offsets) == 1 else None
    base = next((base for base in BASES if 0 < largest * base < 1000), 1)
    if base > 1 and math.isfinite(largest):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value * base:g}"))
        return f"{parsed.response.name} per {base:,} {_spelled(model, exposure) or 'exposed'}"
    return f"{parsed.response.name} per {_spelled(model, exposure) or 'unit of exposure'}"


def _logged(tree: ast.AST) -> str | None:
    """Return the name of which an offset is the logarithm, if it is just that."""
    match tree:
        case ast.Call(func=function, args=[ast.Name(id=name)]):
            return name if ast.unparse(function).endswith("log") else None
    return None


def _spelled(model: Model, name: str | None) -> str | None:
    return name and model.encoder.parsed.offsets[0].columns.get(name)

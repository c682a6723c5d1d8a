"""Pictures of a model. matplotlib is imported with this package, so only on use."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from segreg.errors import SegregError
from segreg.inference.model import Model
from segreg.inference.residuals import Residuals
from segreg.report.plots import fieldmap, lines, maps
from segreg.report.plots.charts import draw_forest, draw_path, draw_residuals, draw_stability

OPTIONS = {
    "partition": ("coords", "at"),
    "coef": ("term", "coords", "at"),
    "forest": ("term",),
    "residuals": (),
    "field": ("term", "coords"),
    "path": (),
    "stability": (),
}


class Wanted(NamedTuple):
    """The options of `Results.plot`."""

    kind: str
    ax: Any
    figsize: Any
    term: str | None
    coords: Sequence[str] | None
    at: Mapping[str, Any] | None


def plot(model: Model, rows: Residuals | None, wanted: Wanted, costly: Callable[[str], Any]) -> Any:
    """Draw one kind of picture. `costly` gives "path", "stability", or the intervals of "cuts"."""
    if not isinstance(wanted.kind, str) or wanted.kind not in OPTIONS:
        raise SegregError(f"kind={wanted.kind!r} is unknown. Choose from {', '.join(OPTIONS)}.")
    for name in ("term", "coords", "at"):
        if getattr(wanted, name) is not None and name not in OPTIONS[wanted.kind]:
            raise SegregError(f"A {wanted.kind} plot takes no {name}=. Leave it out.")
    if wanted.figsize is not None:
        size = np.asarray(wanted.figsize)
        if size.shape != (2,) or size.dtype.kind not in "if" or not (size > 0).all():
            raise SegregError("figsize must be a width and a height in inches, such as (8, 5).")
        if wanted.ax is not None:
            raise SegregError("The figure of ax= has its size already. Leave figsize out.")
    drawn = _draw(model, rows, wanted, costly)
    if wanted.figsize is not None:
        drawn.figure.set_size_inches(wanted.figsize)
    return drawn


def _draw(
    model: Model, rows: Residuals | None, wanted: Wanted, costly: Callable[[str], Any]
) -> Any:
    kind, ax, _, term, coords, at = wanted
    if kind == "field":
        return fieldmap.draw(model, ax, coords, term)
    column = None if term is None else model.encoder.column_of(term)
    if kind == "residuals" and rows is not None:
        return draw_residuals(rows, ax)
    if kind == "forest":
        return draw_forest(model, column, ax)
    if kind == "path":
        return draw_path(model, costly(kind), ax)
    if kind == "stability":
        return draw_stability(model, costly(kind), ax)
    if kind == "coef" and column is None:
        varying = np.flatnonzero(model.fits.varying)
        column = int(varying[int(model.own_intercept and len(varying) > 1)])
    if model.partition.axes > 1:
        return maps.draw(model, rows, column, ax, coords, at or {})
    if column is not None:
        return lines.draw_coefficient(model, column, ax)
    few = rows is not None and 1 < model.partition.n_pieces <= lines.MOST_MARKED
    return lines.draw_fit(model, rows, costly("cuts") if few else None, ax)

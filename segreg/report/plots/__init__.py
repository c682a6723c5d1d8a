"""Pictures of a model. matplotlib is imported with this package, so only on use."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from segreg.core.jit import Array
from segreg.errors import SegregError
from segreg.inference.model import Model, terms_of_coordinate
from segreg.inference.residuals import Residuals
from segreg.report.plots import canvas, fieldmap, lines, maps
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

    kind: str | None
    ax: Any
    figsize: Any
    term: str | None
    coords: Sequence[str] | None
    at: Mapping[str, Any] | None


def plot(model: Model, rows: Residuals | None, wanted: Wanted, costly: Callable[[str], Any]) -> Any:
    """Draw one kind of picture. `costly` gives "path", "stability", or the intervals of "cuts"."""
    if wanted.kind is None:
        wanted = wanted._replace(kind=_default_kind(model, rows, wanted))
    elif not isinstance(wanted.kind, str) or wanted.kind not in OPTIONS:
        raise SegregError(f"kind={wanted.kind!r} is unknown. Choose from {', '.join(OPTIONS)}.")
    for name in ("term", "coords", "at"):
        if getattr(wanted, name) is not None and name not in OPTIONS.get(str(wanted.kind), ()):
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


def _default_kind(model: Model, rows: Residuals | None, wanted: Wanted) -> str:
    """Choose the picture that answers the formula's question."""
    if wanted.term is not None:
        return "coef"
    is_mapped = wanted.coords is not None or wanted.at is not None
    if rows is not None and not is_mapped and _axis_of_lines(model) is not None:
        return "groups"
    own, axes = _own_terms(model), range(model.partition.axes)
    follows = np.any([terms_of_coordinate(model.encoder, all, axis) for axis in axes], axis=0)
    follows |= np.isfinite(model.ranges.trends[:, 0])
    return "coef" if own.sum() == 1 and not follows[own].any() else "partition"


def _own_terms(model: Model) -> Array:
    """Mark the terms that vary by piece, but for the intercept."""
    return model.fits.varying & (np.arange(len(model.encoder.terms)) >= model.intercept)


def _axis_of_lines(model: Model) -> int | None:
    """Return the axis of `t` in a model such as `y ~ t | seg(t, group)`."""
    coordinates, own = model.encoder.coordinates, _own_terms(model)
    for axis in range(2) if len(coordinates) == 2 else ():
        grouping = coordinates[1 - axis]
        is_grouped = grouping.levels or (
            grouping.kind == "number"
            and canvas.is_banded(model, 1 - axis)
            and (own.any() or not canvas.is_banded(model, axis))
        )
        is_along = terms_of_coordinate(model.encoder, all, axis)[own].all()
        if is_grouped and is_along and not coordinates[axis].levels:
            return axis
    return None


def _draw(
    model: Model, rows: Residuals | None, wanted: Wanted, costly: Callable[[str], Any]
) -> Any:
    kind, ax, _, term, coords, at = wanted
    if kind == "field":
        return fieldmap.draw(model, ax, coords, term)
    if kind == "groups" and rows is not None:
        return lines.draw_groups(model, rows, _axis_of_lines(model) or 0, ax)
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
    few = rows is not None and 1 < model.partition.n_pieces <= lines.MOST_MARKED
    intervals = costly("cuts") if few else None
    if column is not None:
        return lines.draw_coefficient(model, rows, intervals, column, ax)
    return lines.draw_fit(model, rows, intervals, ax)

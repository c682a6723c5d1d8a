"""Pictures of a model. matplotlib is imported with this package, so only on use."""

from collections.abc import Mapping, Sequence
from typing import Any

from segreg.errors import SegregError
from segreg.inference.model import Model
from segreg.inference.residuals import Residuals
from segreg.report.plots import fieldmap, forest, lines, maps, panels

OPTIONS = {
    "partition": ("ax", "coords", "at"),
    "coef": ("ax", "term", "coords", "at"),
    "forest": ("ax", "term"),
    "residuals": (),
    "field": ("ax", "coords"),
}


def plot(
    model: Model,
    rows: Residuals | None,
    kind: str,
    ax: Any,
    term: str | None,
    coords: Sequence[str] | None,
    at: Mapping[str, Any] | None,
) -> Any:
    """Draw one kind of picture; only a residual plot must have `rows`."""
    if kind not in OPTIONS:
        raise SegregError(f"kind={kind!r} is unknown. Choose from {', '.join(OPTIONS)}.")
    for name, value in {"ax": ax, "term": term, "coords": coords, "at": at}.items():
        if value is not None and name not in OPTIONS[kind]:
            raise SegregError(f"A {kind} plot takes no {name}=. Leave it out.")
    terms = model.encoder.terms
    if term is not None and term not in terms:
        raise SegregError(f"{term!r} is not a term. Choose from {', '.join(terms[:20])}.")
    if kind == "residuals" and rows is not None:
        return panels.draw(rows)
    if kind == "field":
        return fieldmap.draw(model, ax, coords)
    if kind == "forest":
        return forest.draw(model, term, ax)
    column = None
    if kind == "coef":
        column = terms.index(term) if term is not None else int(model.intercept and len(terms) > 1)
    if model.partition.axes > 1:
        return maps.draw(model, rows, column, ax, coords, at)
    if column is None:
        return lines.draw_fit(model, rows, ax)
    return lines.draw_coefficient(model, column, ax)

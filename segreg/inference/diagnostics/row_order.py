"""Warnings for what goes by the order of the rows, when those are not one series."""

import ast

import numpy as np
import pandas as pd

from segreg.formula.covariance import Covariance
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.formula.parser.expressions import LAGS, Expression
from segreg.runtime.jit import Array


def row_order_warnings(design: Design, encoder: Encoder, covariance: Covariance) -> list[str]:
    """Return one for each bare lag, and for HAC without `time`, if the rows look like a panel."""
    found = [
        f"{expression.name} takes the row before, which in a panel or a grid may be another "
        "unit's. Write lag(x, by=unit, time=year), with your own columns."
        for expression in encoder.parsed.expressions
        if _goes_by_rows(expression)
    ]
    if covariance.kind == "HAC" and not covariance.timed:
        found.append(
            "HAC counts lags in rows, but these rows look like a panel, so its errors depend on "
            "how they are stacked. Add 'time': column to cov_kwds for Driscoll-Kraay, and also "
            "'groups': column for Newey-West within units."
        )
    return found if found and _is_panel(design, encoder) else []


def _goes_by_rows(expression: Expression) -> bool:
    if "groupby" in expression.calls():
        return False
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Call):
            name = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
            if name in LAGS and not {"by", "time"} & {keyword.arg for keyword in node.keywords}:
                return True
    return False


def _is_panel(design: Design, encoder: Encoder) -> bool:
    """Tell whether rows share units or times, and nothing shows them to be one series in order."""
    axes = [*design.coordinates]
    if isinstance(design.index, pd.DatetimeIndex):
        axes.append(design.index.asi8)
    if any(map(_only_rises_or_falls, axes)):
        return False
    if encoder.absorbed or design.index.nlevels > 1 or design.groups is not None:
        return True
    if any(location.units.any() for location in design.locations.values()):
        return True
    return any(2 * len(np.unique(values)) <= len(values) for values in axes)


def _only_rises_or_falls(values: Array) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())

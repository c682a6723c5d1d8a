"""The response as a picture shows it: as a rate, and with what all pieces share taken out."""

import ast
import math
from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter

from segreg.estimate.fits import by_row
from segreg.inference.model import Model
from segreg.inference.residuals import Residuals
from segreg.runtime.jit import Array

BASES = (100_000, 1000)  # In which small rates are usually given.


def level_of_effects(model: Model) -> float:
    """Return their mean over the rows. They take up the level, so lines are drawn at that."""
    sums = model.sums
    if not model.n_effects:
        return 0.0
    explained = np.einsum("kj,kj->", sums.total[:, :-1], model.fits.coefficients)
    return float((sums.total[:, -1].sum() - explained) / sums.weight.sum())


def adjusted_rows(rows: Residuals, shown: Array, held: Array) -> tuple[Array, Array]:
    """Return some rows' responses and fitted values with no offset, at the mean of the effects.

    The terms that are `held` are at their means too.
    """
    model, fits = rows.model, rows.model.fits
    x = rows.design.table[shown, :-1] - fits.shift[:-1]
    x[:, held] = model.sums.pooled.mean[0, :-1][held]
    eta = by_row(x, fits.coefficients, rows.labels[shown])
    fitted, resid = (
        model.distribution.mean(eta + level_of_effects(model) + fits.shift[-1]),
        rows.resid[shown],
    )
    if model.encoder.family and model.encoder.family.link_name == "log":
        resid = resid * fitted / rows.fitted[shown].clip(1e-300)
    return fitted + resid, fitted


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

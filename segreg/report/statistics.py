"""The summary's paragraph on the whole fit."""

import math

import numpy as np

from segreg.inference.model import Model
from segreg.report.numbers import count, number


def fit_lines(model: Model) -> list[str]:
    """Give the method, the fit statistics that hold for the model, and the rows dropped."""
    search, dropped = model.call.search, model.call.dropped
    how = f"min_size={search.min_size}"
    if search.ample:
        how += f", strong evidence under {search.ample}"
    if search.method == "merge":
        how = f"stop={search.stop}, sigma={number(search.sigma or 0.0)}"
    lines = [
        f"{count(model.partition.n_pieces, 'piece')} on {count(model.nobs, 'row')} "
        f"(method {search.method}, {how})"
    ]
    if model.effects:
        levels = np.add.reduceat(model.effects.weight > 0, model.effects.start[:-1])
        pairs = zip(model.encoder.absorbed, levels.tolist(), strict=True)
        lines.append("Absorbed: " + ", ".join(f"{name} ({count(k, 'level')})" for name, k in pairs))
    if model.encoder.family:
        lines += _family_lines(model)
    elif model.call.form.loss:
        lines.append(f"Huber's loss; robust residual scale: {number(model.sigma)}")
    else:
        lines += _least_squares_lines(model)
    if dropped.missing:
        where = ", ".join(dropped.columns)
        lines.append(f"({count(dropped.missing, 'row')} dropped for missing values in {where})")
    if dropped.zero_weight:
        lines.append(f"({count(dropped.zero_weight, 'row')} dropped for zero weight)")
    return lines


def _least_squares_lines(model: Model) -> list[str]:
    error = (
        f"Residual standard error: {number(model.sigma)} on {model.df_resid:,} degrees of freedom"
    )
    if model.field:
        return [error, f"R-squared of the pieces, without the field: {number(model.rsquared)}"]
    return [
        error,
        f"R-squared{', with the effects' * bool(model.effects)}: {number(model.rsquared)} "
        f"(one piece: {number(round(model.explained(model.one_piece_deviance), 12))}),  "
        f"Adjusted{' R-squared' * (not model.effects)}: {number(model.rsquared_adj)}",
    ]


def _family_lines(model: Model) -> list[str]:
    encoder, family = model.encoder, model.encoder.family
    assert family is not None
    success = (
        f"; success is {encoder.parsed.response.name} = {encoder.outcomes[1]}"
        if encoder.outcomes
        else ""
    )
    deviances = {
        "Null": (model.tss, model.nobs - 1),
        "One-piece": (model.one_piece_deviance, model.nobs - int(model.pooled.rank[0])),
        "Residual": (model.deviance, model.df_resid),
    }
    return [
        f"Family: {family.name}, {family.link_name} link{success}",
        f"Dispersion: {'taken to be 1' if family.known_dispersion else number(model.sigma**2)}",
        *(
            f"{name} deviance: {_deviance(value)} on {degrees:,} degrees of freedom"
            for name, (value, degrees) in deviances.items()
        ),
        *[f"AIC: {_deviance(model.aic)}"] * (not math.isnan(model.aic)),
    ]


def _deviance(value: float) -> str:
    return f"{value:,.1f}" if 100 <= abs(value) < 1e12 else number(value)

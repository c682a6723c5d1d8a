"""The summary's paragraph on the whole fit."""

import math
from functools import singledispatch

import numpy as np

from segreg.estimate.effects.fitted import Effects
from segreg.estimate.losses.base import Loss
from segreg.estimate.losses.deviance import Deviance
from segreg.estimate.losses.huber import Huber
from segreg.inference.coefficients.comparison import wald_test
from segreg.inference.model import Model
from segreg.report.numbers import count, number


def fit_lines(model: Model) -> list[str]:
    """Give the method, the fit statistics that hold for the model, and the rows dropped."""
    search, dropped = model.options.search, model.call.dropped
    how = " (cuts as given)" if model.options.given else ""
    if search.method == "merge":
        how = f" (method merge, stop={search.stop}, sigma={number(search.sigma or 0.0)})"
    pieces = count(model.partition.n_pieces, "piece")
    if model.options.regimes:
        pieces = f"{count(model.partition.n_regimes, 'regime')} in {pieces}"
    lines = [f"{pieces} on {count(model.nobs, 'row')}{how}"]
    if model.is_unsearched and model.partition.n_pieces > 1:
        lines.append(str(wald_test(model)))
    if (effects := model.part(Effects)) and effects.rank:
        levels = np.add.reduceat(np.isfinite(effects.values), effects.start[:-1]).tolist()
        pairs = zip(model.encoder.absorbed, levels, strict=True)
        lines.append("Absorbed: " + ", ".join(f"{name} ({count(k, 'level')})" for name, k in pairs))
    lines += _statistic_lines(model.loss, model)
    reasons = (
        (dropped.missing, f"missing values in {', '.join(dropped.columns)}"),
        (dropped.zero_weight, "zero weight"),
        (dropped.separated, "absorbed levels whose responses are all zeros or all ones"),
    )
    return lines + [f"({count(rows, 'row')} dropped for {why})" for rows, why in reasons if rows]


@singledispatch
def _statistic_lines(loss: Loss, model: Model) -> list[str]:
    """Give those of least squares."""
    within = []
    if not math.isnan(model.rsquared_within):
        within.append(f"Within R-squared: {number(model.rsquared_within)}")
    if model.field:
        explaining = "the pieces and effects" if model.n_effects else "the pieces"
        return [
            f"Errors' standard deviation, the field included: {number(model.sigma)}",
            f"R-squared of {explaining}, without the field: {number(model.share_explained)}",
            *within,
        ]
    label, adjusted = "R-squared", "Adjusted R-squared"
    if model.n_effects:
        label, adjusted = "R-squared, with the effects", "Adjusted"
    one_piece = number(round(model.explained(model.statistics.one_piece), 12))
    explained = f"{label}: {number(model.rsquared)} (one piece: {one_piece})"
    return [
        f"Residual standard error: {number(model.sigma)} on {model.df_resid:,} degrees of freedom",
        f"{explained},  {adjusted}: {number(model.rsquared_adj)}",
        *within,
    ]


@_statistic_lines.register
def _(loss: Huber, model: Model) -> list[str]:
    return [f"Huber's loss; robust residual scale: {number(model.sigma)}"]


@_statistic_lines.register
def _(loss: Deviance, model: Model) -> list[str]:
    encoder, family, statistics = model.encoder, loss.family, model.statistics
    lines = [f"Family: {family.name}, {family.link_name} link"]
    if encoder.outcomes:
        lines[0] += f"; success is {encoder.parsed.response.name} = {encoder.outcomes[1]}"
    dispersion = "taken to be 1" if family.known_dispersion else number(model.sigma**2)
    if loss.shape:
        theta = number(1 / loss.shape) if loss.shape > 1e-7 else "infinite, as in a Poisson"
        lines.append(f"Shape (theta): {theta}; a count's variance is mean + mean^2 / theta")
    else:
        lines.append(f"Dispersion: {dispersion}")
    if model.field:
        share = number(round(model.share_explained, 12))
        lines.append(f"Deviance explained by the pieces, without the field: {share}")
        if not math.isnan(model.aic):
            lines.append(f"AIC, by an approximate likelihood: {_deviance(model.aic)}")
        return lines
    one_piece = statistics.one_piece_rank + model.n_effects
    deviances = {
        "Null": (statistics.null, model.nobs - bool(model.has_constant or model.n_effects)),
        "One-piece": (statistics.one_piece, model.nobs - one_piece),
        "Residual": (statistics.deviance, model.df_resid),
    }
    for name, (value, degrees) in deviances.items():
        lines.append(f"{name} deviance: {_deviance(value)} on {degrees:,} degrees of freedom")
    if not math.isnan(model.aic):
        lines.append(f"AIC: {_deviance(model.aic)}")
    return lines


def _deviance(value: float) -> str:
    return f"{value:,.1f}" if 100 <= abs(value) < 1e12 else number(value)

"""Predictions and their intervals: those of the pieces, and what each part adds."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segreg.estimate.effects.fitted import Effects
from segreg.estimate.effects.levels import Levels, level_starts
from segreg.estimate.fits import ESTIMABLE, Fits, by_row, critical_t
from segreg.estimate.parts import Addition
from segreg.formula.design import Design
from segreg.inference.coefficients.aliasing import leverage_in
from segreg.inference.coefficients.shrinkage import Shrunk
from segreg.inference.model import Model
from segreg.inference.prediction.guard import predict_pieces
from segreg.linalg.gram import joint_design
from segreg.runtime.jit import Array
from segreg.runtime.workers import blocks

BLOCK_NUMBERS = 2_000_000
MOST_NAMED = 3


class Request(NamedTuple):
    """The options of a prediction."""

    interval: str | None
    alpha: float
    guard: bool
    shrunk: Shrunk | None
    field: bool = False
    """Add the kriged field; only for a model that has one."""
    link: bool = False
    """Stay on the scale of the linear predictor."""


def predict(model: Model, design: Design, request: Request) -> Array:
    """Return predictions as one column, or with an interval as (fit, lower, upper)."""
    return predict_in_full(model, design, request)[0]


def predict_in_full(model: Model, design: Design, request: Request) -> tuple[Array, Array]:
    """Return those, and whether the guard changed each row's."""
    fits, loss = model.fits, model.loss
    labels = model.partition.locate_regimes(design.coordinates)
    x, for_new_row = design.table[:, :-1] - fits.shift[:-1], request.interval == "prediction"
    pieces = predict_pieces(model, x, labels, request.shrunk, request.guard, bool(request.interval))
    additions = _additions(model, design if request.field else replace(design, locations={}))
    value, plain = pieces.value, pieces.unguarded
    for addition in additions:
        value, plain = value + addition.value, plain + addition.value
        if request.shrunk:
            change = fits.distinct(request.shrunk.coefficients - fits.coefficients)
            value -= addition.carriers @ (addition.means @ change)
    result, noise = value[:, None], fits.variance[labels]
    variance = pieces.variance
    if request.interval:
        if additions:
            joint = _joint_variance(fits, x, labels, additions)
            variance = np.where(np.isnan(variance), np.nan, joint)
        variance = variance + pieces.unseen
        if for_new_row and model.field:
            variance += noise * (model.field.row_variance(request.field) - model.shape_as_nugget)
        elif for_new_row:
            variance += loss.distribution.row_variance(noise)
        # The range's own error matters for a mean, unless kriging makes up for the level.
        degrees = fits.df_test if for_new_row or request.field else fits.degrees.min(axis=1)
        # The interval always contains the plain one, however far the fit was moved.
        half = critical_t(degrees, request.alpha)[labels] * np.sqrt(variance) + np.abs(
            value - plain
        )
        result = np.column_stack([value, value - half, value + half])
    result += fits.shift[-1]
    _mind_unknown_terms(model, x, result)
    _mind_unlinked_rows(model, design, x, labels, result)
    if design.offset is not None:
        result += design.offset[:, None]
    if not request.link:
        is_known, result = np.isfinite(result[:, 0]), loss.distribution.on_response_scale(result)
        if beyond := int((is_known & np.isnan(result[:, 0])).sum()):
            warnings.warn(
                f"{beyond:,} of the rows get NaN, since no mean has their linear predictor under "
                "this link. A log link has a mean for every row.",
                stacklevel=5,
            )
        if for_new_row:
            result = loss.distribution.row_limits(
                result, np.sqrt(variance), noise, request.alpha, bool(model.field)
            )
    return result, pieces.guarded


def _additions(model: Model, design: Design) -> list[Addition]:
    """Walk the model's parts."""
    additions: list[Addition] = []
    if not len(design) or not model.parts:
        return additions
    dummies = Levels.of(design, level_starts(model.encoder)).matrix
    for part in model.parts:
        if part.applies_to(design):
            additions.append(part.at(design, model.fits, dummies))
            dummies = additions[-1].dummies
    if unknown := int(np.isnan(sum(addition.value for addition in additions)).sum()):
        causes = []
        if model.call.dropped.separated:
            causes.append("whose responses were all zeros or all ones")
        if model.call.search_rows is not None:
            causes.append("that only the half which chose the cuts has, under honest=True")
        warnings.warn(
            f"{unknown:,} of the rows get NaN, since there is no effect for an absorbed level "
            f"{', or '.join(causes)}.",
            stacklevel=6,
        )
    return additions


def _joint_variance(fits: Fits, x: Array, labels: Array, additions: list[Addition]) -> Array:
    """Return the variance of predictions whose parts were fitted beside the coefficients."""
    design = joint_design(x, labels, fits.slots)
    variance = fits.variance[labels] * sum(addition.variance() for addition in additions)
    for rows in blocks(len(x), BLOCK_NUMBERS // design.shape[1] + 1):
        loadings = design[rows].toarray()
        for addition in additions:
            loadings -= (addition.carriers[rows] @ addition.means).toarray()
            if addition.leaning is not None:
                loadings += addition.leaning[rows].toarray()
        variance[rows] += fits.variance_of(loadings)
    return variance


def _mind_unknown_terms(model: Model, x: Array, result: Array) -> None:
    """Warn of rows that vary a term which no row behind the coefficients did."""
    known = model.pooled.estimable[0]
    if known.all():
        return
    unknown = np.isinf(leverage_in(model.sums.pooled, 0, known, x, model.intercept))
    if not unknown.any():
        return
    terms = np.array(model.encoder.terms)[~known].tolist()
    if len(terms) > MOST_NAMED:
        terms[MOST_NAMED:] = ["..."]
    rows = f"{unknown.sum():,} of the rows need terms that could not be estimated"
    if model.call.search_rows is None:
        if result.shape[1] > 1:
            result[unknown, 1:] += [-np.inf, np.inf]
        advice = "They are predicted as if those had no effect, and their intervals are infinite."
    else:
        result[unknown] = np.nan
        advice = (
            "They get NaN. With honest=True a level may occur only in the half that chose the "
            "cuts; fit without it to predict those rows."
        )
    warnings.warn(f"{rows} ({', '.join(terms)}). {advice}", stacklevel=6)


def _mind_unlinked_rows(
    model: Model, design: Design, x: Array, labels: Array, result: Array
) -> None:
    """Give NaN to rows whose prediction is not the same for all equally good fits."""
    if not len(x) or not model.options.pools_noise(model.encoder):
        return
    null = model.null_vector(model.aliased_by_pieces & ~model.fits.varying)
    unlinked = np.abs(by_row(x, null, labels)) > ESTIMABLE * (by_row(abs(x), abs(null), labels) + 1)
    if effects := model.part(Effects):
        unlinked |= effects.unknowable(design, joint_design(x, labels, model.fits.slots))
    unlinked &= np.isfinite(result[:, 0])
    if unlinked.any():
        result[unlinked] = np.nan
        warnings.warn(
            f"{unlinked.sum():,} of the rows get NaN, since the data cannot tell their mean. No "
            "training rows link their levels to each other, or to the piece and terms that they "
            "now have: a unit may have moved to another piece, or be paired with a period from "
            "outside its block.",
            stacklevel=6,
        )

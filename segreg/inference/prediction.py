"""Predictions and their intervals: those of the pieces, and what each part adds."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from segreg.core.gram import joint_design
from segreg.core.jit import Array
from segreg.core.ranks import rows_by_piece
from segreg.core.workers import blocks
from segreg.covariance.levels import Levels, level_starts
from segreg.errors import SegregError
from segreg.formula.design import Design
from segreg.formula.frames import Frame, is_dask, is_xarray, no_rows, on_grid, to_frame
from segreg.inference.model import Model, leverage_in
from segreg.inference.shrinkage import Shrunk
from segreg.model.estimates import ESTIMABLE, Estimates, by_row, critical_t
from segreg.model.parts import Addition, Effects


class OfPieces(NamedTuple):
    """The pieces' own predictions, by row, for the shifted response."""

    value: Array
    """Shrunk and guarded, as asked for."""
    unguarded: Array
    """The prediction by the fitted coefficients alone."""
    variance: Array
    """The variance of `unguarded`."""
    unseen: Array
    """What a term that is aliased in the piece adds to the `variance`."""
    guarded: Array
    """Whether the guard acted."""


def predict_pieces(
    model: Model, x: Array, labels: Array, shrunk: Shrunk | None, guard: bool, interval: bool
) -> OfPieces:
    """Predict shifted rows, each by its own piece. Variances are 0 without an `interval`."""
    fits, pooled, means = model.fits, model.pooled, model.sums.mean
    value, unguarded, variance, unseen = np.zeros((4, len(x)))
    guarded = np.zeros(len(x), bool)
    # The guard would part lines that meet.
    guard = guard and model.partition.n_regimes > 1 and not model.continuous
    for piece, rows in enumerate(rows_by_piece(labels, model.partition.n_regimes)):
        if not len(rows):
            continue
        own = x.take(rows, axis=0)
        value[rows] = unguarded[rows] = own @ fits.coefficients[piece]
        if shrunk is not None:
            value[rows] = own @ shrunk.coefficients[piece]
        if not guard and not interval:
            continue
        kept = model.plain.estimable[piece]
        leverage = leverage_in(model.own, piece, kept, own * fits.varying, model.own_intercept)
        if interval:
            variance[rows] = ((own @ fits.cov_root[piece]) ** 2).sum(axis=1)
            # The piece knows nothing of an aliased term, so the pooled fit's whole error is added.
            blind = np.isinf(leverage)
            away = (own[blind] - means[piece, :-1]) @ pooled.inverse[0]
            unseen[rows[blind]] = pooled.variance[0] * (away**2).sum(axis=1) + model.pooled_variance
        if guard:
            value[rows], guarded[rows] = _guard(model, piece, own, value[rows], leverage, shrunk)
    return OfPieces(value, unguarded, variance, unseen, guarded)


def _guard(
    model: Model, piece: int, x: Array, value: Array, leverage: Array, shrunk: Shrunk | None
) -> tuple[Array, Array]:
    """Pull rows of a leverage above 1 toward the slopes of one piece, and tell which they are."""
    fits, kept, mean = model.fits, model.plain.estimable[piece], model.sums.mean[piece, :-1]
    # A forecast lies outside the data on purpose, so only its other terms are guarded.
    trend = kept & ~np.isnan(model.ranges.trends[:, 0])
    least, greatest = model.ranges.trends[trend].T - fits.shift[:-1][trend]
    ahead = ((x[:, trend] < least) | (x[:, trend] > greatest)).any(axis=1)
    if ahead.any():
        varying = x[ahead] * fits.varying
        leverage[ahead] = leverage_in(model.own, piece, kept, varying, model.own_intercept, trend)
    if shrunk is not None:  # A shrunk fit extrapolates less, so it needs less guarding.
        leverage = np.fmin(leverage, ((x @ shrunk.leverage_root[piece]) ** 2).sum(axis=1))
    far = leverage > 1 + 1e-9
    used, slopes = (shrunk or fits).coefficients[piece], model.statistics.pooled
    # Only a plain fit is sure to pass through its piece's mean.
    level = model.sums.mean[piece, -1] if model.is_plain else mean @ used
    away = x[far] - mean
    safe = level + away @ np.where(fits.varying, slopes, used)
    safe += np.where(ahead[far], away @ ((used - slopes) * trend), 0.0)
    value[far] = safe + (value[far] - safe) / leverage[far] ** 2
    return value, far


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
    """Return the predictions, and whether the guard changed each row's."""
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
    """Return what each of the model's parts adds to some rows."""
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


def _joint_variance(fits: Estimates, x: Array, labels: Array, additions: list[Addition]) -> Array:
    """Return the variance of predictions whose parts were fitted beside the coefficients."""
    design = joint_design(x, labels, fits.coef_index)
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
        unlinked |= effects.unknowable(design, joint_design(x, labels, model.fits.coef_index))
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


def as_pandas(values: Array, complete: Array, index: pd.Index) -> pd.Series | pd.DataFrame:
    """Spread the predictions of the `complete` rows over all rows."""
    full = np.full((len(index), values.shape[1]), np.nan)
    full[complete] = values
    if values.shape[1] == 1:
        return pd.Series(full[:, 0], index, name="fit")
    return pd.DataFrame(full, index, ["fit", "lower", "upper"])


def predict_new(data: Any, model: Model, request: Request) -> Any:
    """Predict a frame; a Dask frame lazily."""
    if is_dask(data):
        return _lazily(data, model, lambda part: predict_new(part, model, request))
    if is_xarray(data):
        rows, grid = to_frame(data, model.encoder.columns_read(field=request.field))
        return on_grid(predict_new(rows, model, request), grid)
    frame = Frame(data, model.encoder.reference)
    design, complete = model.encoder.encode_new(frame, field=request.field)
    return as_pandas(predict(model, design, request), complete, frame.index)


def augment_new(data: Any, model: Model) -> Any:
    """Put each row's piece and prediction beside it, and whether the guard changed that."""
    if is_dask(data):
        return _lazily(
            data, model, lambda part: _nullable(augment_new(part, model), len(part.columns))
        )
    data = to_frame(data, model.encoder.columns_read())[0] if is_xarray(data) else data
    frame = Frame(data, model.encoder.reference)
    request = Request(None, 0.05, guard=True, shrunk=None)
    design, complete = model.encoder.encode_new(frame)
    fitted, changed = predict_in_full(model, design, request)
    guarded = np.zeros(len(frame), bool)
    guarded[complete] = changed
    pieces = locate_new(data, model)
    added = {"piece": pieces.array}
    if model.has_regimes:
        added["regime"] = pieces.map(dict(enumerate(model.partition.regimes.tolist()))).array
    added |= {"fitted": as_pandas(fitted, complete, frame.index).array, "guarded": guarded}
    return beside(frame.to_pandas(), added)


def beside(frame: pd.DataFrame, added: dict[str, Any]) -> pd.DataFrame:
    """Return a copy with more columns. The frame's own names take precedence."""
    result = frame.copy()
    for name, values in added.items():
        while name in result:
            name += "_"
        result[name] = values.copy()
    return result


def locate_new(data: Any, model: Model) -> Any:
    """Locate the rows of a frame; a Dask frame lazily. Without a coordinate a row gets NaN."""
    if is_dask(data):
        # Partitions must agree on a dtype, and only some may have gaps.
        return _lazily(data, model, lambda part: locate_new(part, model).astype("Int64"))
    if is_xarray(data):
        rows, grid = to_frame(data, model.encoder.columns_read(regressors=False))
        return on_grid(locate_new(rows, model), grid)
    frame = Frame(data, model.encoder.reference)
    design, complete = model.encoder.encode_new(frame, regressors=False)
    labels = np.zeros(len(frame), np.int64) if complete.all() else np.full(len(frame), np.nan)
    labels[complete] = model.partition.locate(design.coordinates)
    return pd.Series(labels, frame.index, name="piece")


def _nullable(augmented: pd.DataFrame, given: int) -> pd.DataFrame:
    return augmented.astype(dict.fromkeys(augmented.columns[given:-2], "Int64"))


def _lazily(data: Any, model: Model, function: Any) -> Any:
    if model.encoder.not_row_wise:
        raise SegregError(
            f"{model.encoder.not_row_wise[0]} depends on other rows, so it cannot be computed one "
            "Dask partition at a time. Pass a pandas frame."
        )
    return data.map_partitions(function, meta=function(no_rows(data)))

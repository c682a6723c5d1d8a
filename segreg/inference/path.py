"""The solution path: the best partition of each count, with its deviance and criteria."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from segreg.core.workers import Workers
from segreg.errors import NoPartitionError, SegregError
from segreg.formula.design import Design
from segreg.inference.estimation import estimate
from segreg.inference.model import Model
from segreg.inference.residuals import Residuals, Training
from segreg.model.distributions import gaussian_likelihood
from segreg.model.huber import HUBER_VARIANCE, Huber
from segreg.model.sums import sum_pieces
from segreg.search.finding import misfit_by_count
from segreg.search.settings import Settings
from segreg.selection.design_effect import clusterings
from segreg.selection.result import Selection
from segreg.selection.selecting import select
from segreg.selection.weights import SearchAdjustments, SearchWeights


class PathPoint(NamedTuple):
    """The best partition of one count."""

    pieces: int
    deviance: float
    misfit: float
    """Minus twice the log-likelihood, or what stands in for it."""
    parameters: int


def best_of_each_count(
    model: Model, training: Training, most: int, workers: Workers
) -> pd.DataFrame:
    """Return the deviance and the criteria of the best partition of each count that has one."""
    if training.asked.method == "merge" or training.residuals.is_sample:
        what = 'method="merge"' if training.asked.method == "merge" else "a Dask frame"
        raise SegregError(f"path() is not supported with {what}. Fit with the defaults, in memory.")
    # The counts are of pieces that each have their own fit.
    free = Settings(min_size=training.asked.min_size, seed=training.asked.seed)
    free = replace(free, unordered=model.encoder.unordered)
    model = replace(model, options=replace(model.options, search=free, regimes=False))
    design, adjustments = training.searched, _adjustments(model, training, workers)
    is_free = (
        training.asked == free
        and adjustments == SearchAdjustments()
        and not model.partition.has_ties
    )
    own = None
    if model.field and not model.partition.has_ties and not model.options.continuous:
        own = PathPoint(
            model.partition.n_pieces, *_measured(model, training.residuals), model.n_counted
        )
    by_count = _solution_path(model, design, most, workers, is_free, own)
    table = pd.DataFrame(by_count).set_index("pieces").rename_axis("n_pieces")
    judged = table
    if adjustments.weights.are_used and not model.field:
        weighted = adjustments.weights.applied(design)
        judged = pd.DataFrame(_solution_path(model, weighted, most, workers, False))
        judged = judged.set_index("pieces").reindex(table.index)
        # The criteria of the fit's own count stay its `aic` and `bic`.
        shifts = table["misfit"] - judged["misfit"]
        judged["misfit"] += shifts.get(model.partition.n_pieces, shifts.iloc[0])
    # Each parameter beyond the fit's own pays the search's own penalty.
    fitted = judged["parameters"].get(model.partition.n_pieces, judged["parameters"].iloc[0])
    parameters = fitted + adjustments.design_effect.level * (judged["parameters"] - fitted)
    return table[["deviance"]].assign(
        aic=judged["misfit"] + 2 * parameters,
        bic=judged["misfit"] + math.log(len(design)) * parameters,
    )


def _adjustments(model: Model, training: Training, workers: Workers) -> SearchAdjustments:
    """Return the adjustments of a search without limits or a correlation."""
    design, options = training.searched, model.options
    is_doubted = design.weights is not None or clusterings(design, model.encoder, options)
    is_known = training.asked == options.search and not model.call.adjustments.correlation
    if is_known or not is_doubted:
        return model.call.adjustments
    return select(design, model.encoder, options, workers).adjustments


def _solution_path(
    model: Model,
    design: Design,
    most: int,
    workers: Workers,
    is_free: bool,
    own: PathPoint | None = None,
) -> list[PathPoint]:
    if model.is_plain:
        return sorted(_plain_path(model, design, most, workers, is_free))
    return sorted(_refitted_path(model, design, most, workers, own))


def _plain_path(
    model: Model, design: Design, most: int, workers: Workers, is_free: bool
) -> Iterator[PathPoint]:
    """Search all counts together."""
    arrays = design.table, design.weights, design.coordinates
    found = misfit_by_count(*arrays, model.options.search, most, workers, model.partition, is_free)
    log_weight = 0.0 if design.weights is None else float(np.log(design.weights).sum())
    for count, (rss, rank) in found.items():
        misfit = -2 * gaussian_likelihood(rss, len(design), log_weight)
        yield PathPoint(count, rss, misfit, rank + count - 1)


def _refitted_path(
    model: Model, design: Design, most: int, workers: Workers, own: PathPoint | None
) -> Iterator[PathPoint]:
    """Fit each count in turn, from the highest down.

    Under a correlation a whole search is costly, so it adjusts the pieces of the count before.
    Going up instead would miss islands, which take several cuts at once. The model's `own` count
    stands unless it is beaten.
    """
    guess = model.field.theta if model.field else None

    def with_count(count: int, start: Selection | None) -> Selection | None:
        options = model.options.with_search(n_pieces=count, brief=guess is not None)
        best = start.best if start else None
        try:
            found = select(design, model.encoder, options, workers, best, guess, SearchWeights())
        except NoPartitionError:
            return None
        return found if found.partition.n_pieces == count else None

    start = None
    for count in range(most, 0, -1):
        found = with_count(count, start) or (with_count(count, None) if start else None)
        point = _path_point(model, found.on(design), workers) if found else None
        start = found if found and found.options.correlation and not model.continuous else None
        if own and own.pieces == count and (point is None or own.misfit < point.misfit):
            point, start = own, start and start.at(model.partition)
        if point:
            yield point


def _path_point(model: Model, found: Selection, workers: Workers) -> PathPoint:
    """Fit a partition as it would be reported."""
    count, pieces = found.partition.n_pieces, found.partition.locate(found.design.coordinates)
    sums = sum_pieces(found.design, pieces, count, model.sums.shift)
    known = model.call, model.extent, model.has_constant
    rows = estimate(found, sums, pieces, *known, workers, for_tests=False)
    return PathPoint(count, *_measured(model, rows), rows.model.n_counted)


def _measured(model: Model, rows: Residuals) -> tuple[float, float]:
    """Return the deviance and the misfit of another count's fit."""
    statistics = rows.model.statistics
    variance = model.sigma**2 or math.nan  # An exact fit leaves no scale to judge others by.
    if isinstance(model.loss, Huber):  # At one scale for all counts.
        loss, n = Huber(model.sigma), len(rows.labels)
        at = rows.weighted, np.zeros(n), np.ones(n)
        misfit = loss.deviances(*at).sum() / (HUBER_VARIANCE * variance)
        return float(loss.deviances(*at).sum()), float(misfit)
    if math.isnan(statistics.llf):  # The deviance over the fitted model's dispersion stands in.
        return statistics.deviance, statistics.deviance / variance
    return statistics.deviance, -2 * statistics.llf

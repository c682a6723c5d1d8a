"""The best partition of each number of pieces, with its deviance and criteria."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from segreg.errors import NoPartitionError, SegregError
from segreg.estimate.assembly import Found
from segreg.estimate.final.estimate import Summed, estimate
from segreg.estimate.finding import find
from segreg.estimate.losses.base import gaussian_likelihood
from segreg.estimate.losses.huber import HUBER_VARIANCE, Huber
from segreg.estimate.review.allowances import Allowances
from segreg.estimate.review.clusters import clusterings
from segreg.estimate.searcher import Searcher
from segreg.estimate.sums import sum_pieces
from segreg.inference.model import Model
from segreg.inference.residuals import Residuals
from segreg.inference.training import Training
from segreg.runtime.workers import Workers
from segreg.search.finding import Search, misfit_by_count


class Rung(NamedTuple):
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
    if model.specification.regimes:  # The counts are of pieces that each have their own fit.
        specification = replace(model.specification, regimes=False)
        model = replace(model, specification=specification)
    free = Search(min_size=training.asked.min_size)
    searcher = Searcher(training.searched, model.encoder.unordered, free, model.call.seed, workers)
    allowances = _allowances(model, training, searcher)
    is_free = training.asked == free and allowances == Allowances() and model.partition.ties is None
    own = None
    if model.field and model.partition.ties is None and not model.specification.continuous:
        own = Rung(model.partition.n_pieces, *_measured(model, training.residuals), model.n_counted)
    rungs = _rungs(model, searcher, most, is_free, own)
    table = pd.DataFrame(rungs).set_index("pieces").rename_axis("n_pieces")
    judged = table
    if allowances.weight_cap < math.inf:
        capped = replace(allowances, set_aside=()).reweighted(searcher.design)
        judged = pd.DataFrame(_rungs(model, replace(searcher, design=capped), most, False))
        judged = judged.set_index("pieces").reindex(table.index)
    # Each parameter beyond the fit's own is priced as the search would price it.
    fitted = judged["parameters"].get(model.partition.n_pieces, judged["parameters"].iloc[0])
    parameters = fitted + allowances.inflation.level * (judged["parameters"] - fitted)
    return table[["deviance"]].assign(
        aic=judged["misfit"] + 2 * parameters,
        bic=judged["misfit"] + math.log(len(searcher.design)) * parameters,
    )


def _allowances(model: Model, training: Training, free: Searcher) -> Allowances:
    """Return those of the search without limits; a limit can leave real pieces in the residuals."""
    design = free.design
    is_doubted = design.weights is not None or clusterings(
        design, model.encoder, model.specification
    )
    if training.asked == free.search or not is_doubted:
        return model.call.allowances
    return find(free, model.encoder, model.specification).allowances


def _rungs(
    model: Model, searcher: Searcher, most: int, is_free: bool, own: Rung | None = None
) -> list[Rung]:
    if model.is_plain:
        return sorted(_plain_rungs(model, searcher, most, is_free))
    return sorted(_refitted_rungs(model, searcher, most, own))


def _plain_rungs(model: Model, searcher: Searcher, most: int, is_free: bool) -> Iterator[Rung]:
    """Search all counts together."""
    design = searcher.design
    arrays = design.table, design.weights, design.coordinates, searcher.unordered
    found = misfit_by_count(
        *arrays, searcher.search, most, searcher.workers, model.partition, is_free, searcher.seed
    )
    log_weight = 0.0 if design.weights is None else float(np.log(design.weights).sum())
    for count, (rss, rank) in found.items():
        misfit = -2 * gaussian_likelihood(rss, len(design), log_weight)
        yield Rung(count, rss, misfit, rank + count - 1)


def _refitted_rungs(
    model: Model, searcher: Searcher, most: int, own: Rung | None
) -> Iterator[Rung]:
    """Fit each count in turn, from the highest down.

    Under a correlation a whole search is costly, so it adjusts the pieces of the count before.
    Going up instead would miss islands, which take several cuts at once. The model's `own` rung
    stands unless it is beaten.
    """
    adjusts = model.field is not None and not model.specification.continuous
    if model.field:
        searcher = replace(searcher, correlation=model.field.components, is_brief=True)
    start = None
    for count in range(most, 0, -1):
        counted = replace(searcher, search=replace(searcher.search, n_pieces=count))
        found = _with_count(replace(counted, start=start), model)
        if start and not found:
            found = _with_count(counted, model)
        rung = _rung(model, searcher, found) if found else None
        searched = found.searched if found and adjusts else None
        start = searched.start if searched else None
        if own and own.pieces == count and (rung is None or own.misfit < rung.misfit):
            rung, start = own, searched.start_at(model.partition) if searched else None
        if rung:
            yield rung


def _with_count(searcher: Searcher, model: Model) -> Found | None:
    """Return the partition of the count that the searcher asks for, if there is one."""
    try:
        found = find(searcher, model.encoder, model.specification)
    except NoPartitionError:
        return None
    return found if found.partition.n_pieces == searcher.search.n_pieces else None


def _rung(model: Model, searcher: Searcher, found: Found) -> Rung:
    """Fit a partition as it would be reported."""
    design, count = searcher.design, found.partition.n_pieces
    labels = found.partition.locate(design.coordinates)
    sums = sum_pieces(design, labels, count, model.sums.shift)
    summed = Summed.of_pieces(found.partition, sums, model.has_constant, design, labels)
    fitted = estimate(found, summed, model.encoder, searcher.workers, for_tests=False)
    other = replace(
        model,
        partition=found.partition,
        sizes=summed.sizes,
        sums=fitted.sums,
        fits=fitted.fits,
        statistics=fitted.statistics,
        parts=fitted.parts,
    )
    return Rung(count, *_measured(model, Residuals(other, fitted.linearised)), other.n_counted)


def _measured(model: Model, rows: Residuals) -> tuple[float, float]:
    """Return the deviance and the misfit of another count's fit."""
    statistics = rows.model.statistics
    variance = model.sigma**2 or math.nan  # An exact fit leaves no scale to judge others by.
    if isinstance(model.loss, Huber):  # At one scale for all counts.
        loss, n = Huber(model.sigma), len(rows.labels)
        at = rows.weighted, np.zeros(n), np.ones(n)
        misfit = loss.costs(*at).sum() / (HUBER_VARIANCE * variance)
        return float(loss.deviances(*at).sum()), float(misfit)
    if math.isnan(statistics.llf):  # The deviance over the fitted model's dispersion stands in.
        return statistics.deviance, statistics.deviance / variance
    return statistics.deviance, -2 * statistics.llf

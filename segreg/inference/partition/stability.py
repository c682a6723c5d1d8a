"""Fits of other counts and of other rows: `path` and `stability`."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.estimate.assembly import Form, find
from segreg.estimate.boxes.moves import PARALLEL_ROWS
from segreg.estimate.driver import SearchOf
from segreg.estimate.losses.squares import HUBER_VARIANCE, Huber
from segreg.estimate.ordering import learn_order, recode
from segreg.estimate.sums import sum_pieces
from segreg.formula.correlation import Structure
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.partition import Partition
from segreg.geometry.ranks import sort_rows
from segreg.inference.model import Model, gaussian_likelihood
from segreg.inference.residuals import Residuals
from segreg.inference.training import Training
from segreg.runtime.jit import Array
from segreg.runtime.workers import SERIAL, Workers, blocks
from segreg.search.finding import Search, misfit_by_count

SHARE = 0.632  # Of the rows in a subsample: as many distinct ones as a bootstrap draws.
BLOCKS = 40
FEWEST_GROUPS = 10
WORTH_PROCESSES = 6.0  # Seconds of work. Starting a process takes two or three.


def _structure(model: Model) -> Structure | None:
    """Return the correlation asked for, unless "auto" found none."""
    locator = model.encoder.locator
    return locator.structure if model.field and locator else None


def path(model: Model, training: Training, most: int, workers: Workers) -> pd.DataFrame:
    """Return the deviance and the criteria of the best partition of each count that has one."""
    design, asked, encoder = training.searched, training.asked, model.encoder
    if asked.method == "merge" or training.residuals.is_sample:
        what = 'method="merge"' if asked.method == "merge" else "a Dask frame"
        raise SegregError(f"path() is not supported with {what}. Fit with the defaults, in memory.")
    free, lines = Search(min_size=asked.min_size), {}
    if model.is_plain:
        arrays = design.table, design.weights, design.coordinates, encoder.unordered
        found = misfit_by_count(
            *arrays, free, most, workers, model.partition, asked == free, model.call.seed
        )
        log_weight = 0.0 if design.weights is None else float(np.log(design.weights).sum())
        for count, (rss, rank) in found.items():
            lines[count] = (
                rss,
                -2 * gaussian_likelihood(rss, len(design), log_weight),
                rank + count - 1,
            )
    for count in range(1, 1 if model.is_plain else most + 1):
        rows = SearchOf(
            design, encoder.unordered, replace(free, n_pieces=count), model.call.seed, workers
        )
        try:
            estimator, outcome = find(
                rows, rows, design, encoder, model.call.form, _structure(model)
            )
        except SegregError as error:
            if "n_pieces" not in str(error):
                raise
            break
        if outcome.partition.n_pieces == count:
            labels = outcome.partition.locate(design.coordinates)
            sums = sum_pieces(design, labels, count, model.sums.shift)
            fits, field, _, working, overall, effects, *_ = estimator.fit(outcome.partition, sums)
            other = replace(
                model,
                partition=outcome.partition,
                sums=working or sums,
                fits=fits,
                field=field,
                overall=overall,
                effects=effects,
            )
            lines[count] = _measures(model, Residuals(other, design, labels))
    counts = pd.Index(sorted(lines), name="n_pieces")
    deviance, misfit, parameters = np.array([lines[count] for count in counts]).T
    criteria = {"aic": misfit + 2 * parameters, "bic": misfit + math.log(len(design)) * parameters}
    return pd.DataFrame({"deviance": deviance} | criteria, counts)


def _measures(model: Model, rows: Residuals) -> tuple[float, float, int]:
    """Return the deviance, minus twice the log-likelihood, and the parameters."""
    other = rows.model
    if model.call.form.loss:  # At one scale for all counts.
        loss, zero = Huber(model.sigma), np.zeros(len(rows.labels))
        misfit = loss.costs(rows.weighted, zero, zero + 1).sum() / (HUBER_VARIANCE * model.sigma**2)
        return (
            float(loss.deviances(rows.weighted, zero, zero + 1).sum()),
            float(misfit),
            other.n_counted,
        )
    # Without a likelihood, the deviance over the fitted model's dispersion stands in.
    misfit = other.deviance / model.sigma**2 if math.isnan(other.llf) else -2 * other.llf
    return other.deviance, misfit, other.n_counted


@dataclass(frozen=True, eq=False)
class Stability:
    """What the subsamples gave."""

    jaccard: Array
    """By piece."""
    partitions: list[Partition]


@dataclass(frozen=True, eq=False)
class Resampler:
    """All that one refit needs, for sending to another process."""

    design: Design
    labels: Array
    units: Array
    encoder: Encoder
    search: Search
    form: Form
    structure: Structure | None
    seed: int

    def __call__(self, draw: int) -> tuple[Array, Partition]:
        """Refit a subsample, and return each piece's overlap with its best match on those rows."""
        count, rng = int(self.units.max()) + 1, np.random.default_rng([self.seed, draw])
        rows = np.flatnonzero((rng.permutation(count) < max(SHARE * count, 1))[self.units])
        design, search = self.design.take(rows), self.search
        if design.units is not None:
            design = replace(design, units=np.unique(design.units, return_inverse=True)[1])
        if search.min_size:
            search = replace(
                search, min_size=max(search.min_size * len(rows) // len(self.design), 1)
            )
        encoder = learn_order(self.encoder, design, self.form)
        design = recode(design, self.encoder, encoder)
        searcher = SearchOf(design, encoder.unordered, search, self.seed, SERIAL)
        found = find(searcher, searcher, design, encoder, self.form, self.structure)[1].partition
        common = np.zeros((self.labels.max() + 1, found.n_pieces))
        np.add.at(common, (self.labels[rows], found.locate(design.coordinates)), 1)
        own = common.sum(axis=1, keepdims=True)
        overlap = (common / (own + common.sum(axis=0) - common).clip(1)).max(axis=1)
        return np.where(own[:, 0] > 0, overlap, np.nan), found


def stability(
    model: Model, training: Training, draws: int, seed: int, threads: int, workers: Workers
) -> Stability:
    """Refit on subsamples. Each draw has its own seed, so the threads cannot change the result."""
    design, search = training.searched.numbers_only(), training.asked
    design = replace(design, index=pd.RangeIndex(len(design)))
    if search.min_size and training.residuals.is_sample:
        search = replace(search, min_size=max(search.min_size * len(design) // model.nobs, 1))
    design = design if model.field else replace(design, positions=None, units=None)
    labels, units = (
        model.partition.locate(design.coordinates),
        _units(design, model.call.covariance.block),
    )
    refit = Resampler(
        design, labels, units, model.encoder, search, model.call.form, _structure(model), seed
    )
    found, start = [], 0.0
    for draw in range(min(draws, 2)):  # The first may have to compile.
        workers.report(f"subsample {draw + 1} of {draws}")
        start = time.perf_counter()
        found.append(refit(draw))
    rest = range(len(found), draws)
    if threads > 1 and (time.perf_counter() - start) * len(rest) > WORTH_PROCESSES:
        from joblib import Parallel, delayed  # Much of a search holds the interpreter's lock.

        for result in Parallel(threads, return_as="generator")(map(delayed(refit), rest)):
            found.append(result)
            workers.report(f"subsample {len(found)} of {draws}")
    else:
        pool = workers if len(design) > PARALLEL_ROWS else SERIAL
        for part in blocks(len(rest), 2 * threads):
            found += pool.map(refit, rest[part])
            workers.report(f"subsample {len(found)} of {draws}")
    jaccard = (
        pd.DataFrame([overlap for overlap, _ in found])
        .mean()
        .reindex(range(model.partition.n_pieces))
    )
    return Stability(jaccard.to_numpy(), [partition for _, partition in found])


def _units(design: Design, block: int) -> Array:
    """Return codes for the sets of rows that are drawn together."""
    largest = None if design.absorbed is None else max(design.absorbed, key=np.max)
    for groups in (design.groups, design.units, largest):
        if groups is not None and len(distinct := np.unique(groups)) >= FEWEST_GROUPS:
            return np.searchsorted(distinct, groups)
    n = len(design)
    if block > 1:
        return np.arange(n) // min(block, max(n // FEWEST_GROUPS, 1))
    order = sort_rows([design.table[:, -1], *design.coordinates])
    if design.positions is None or not len(design.positions):
        return np.argsort(order)
    from scipy.spatial import KDTree  # Slow to import.

    points = design.positions.T[order] / np.ptp(design.positions, axis=1).clip(1e-300)
    return np.argsort(order[KDTree(points, leafsize=1).indices]) * min(BLOCKS, n) // n

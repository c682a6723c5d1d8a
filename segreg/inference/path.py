"""How sure the pieces are: the best partition of each count, and stability in subsamples."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.core.ranks import sort_rows
from segreg.core.undocumented import tree_order
from segreg.core.workers import SERIAL, Workers, blocks
from segreg.covariance.components import CovarianceParameters
from segreg.errors import NoPartitionError, SegregError
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.options import FEWEST_CLUSTERS, Covariance, Options
from segreg.inference.estimation import estimate
from segreg.inference.model import Model
from segreg.inference.residuals import Residuals, Training
from segreg.model.distributions import gaussian_likelihood
from segreg.model.huber import HUBER_VARIANCE, Huber
from segreg.model.sums import sum_pieces
from segreg.search.cost import Settings
from segreg.search.finding import misfit_by_count
from segreg.selection.automatic import choose
from segreg.selection.box_moves import PARALLEL_ROWS
from segreg.selection.candidates import located
from segreg.selection.cycles import turned
from segreg.selection.design_effect import clusterings
from segreg.selection.result import Selection
from segreg.selection.rows import learn_order, recode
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
        seams = int(model.encoder.cyclic.any() and count > 1)
        yield PathPoint(count, rss, misfit, rank + count - 1 + seams)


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


SHARE = 0.632  # Of the rows in a subsample: as many distinct ones as a bootstrap draws.
BLOCKS = 40
WORTH_PROCESSES = 6.0  # Seconds of work. Starting a process takes two or three.


@dataclass(frozen=True, eq=False)
class Stability:
    """What the subsamples gave."""

    jaccard: Array
    """Each piece's mean overlap with its best match."""
    partitions: list[Partition]


@dataclass(frozen=True, eq=False)
class Resampler:
    """All that one refit needs, for sending to another process."""

    design: Design
    labels: Array
    units: Array
    encoder: Encoder
    options: Options
    seed: int
    correlation: CovarianceParameters | None
    """The fit's parameters, as a start. Starting from its pieces would make them look stable."""

    def __call__(self, draw: int) -> tuple[Array, Partition]:
        """Refit a subsample, and return each regime's overlap with its best match on those rows."""
        count, rng = int(self.units.max()) + 1, np.random.default_rng([self.seed, draw])
        rows = np.flatnonzero((rng.permutation(count) < max(SHARE * count, 1))[self.units])
        design, search = self.design.take(rows), replace(self.options.search, seed=self.seed)
        if search.min_size:
            search = replace(
                search, min_size=max(search.min_size * len(rows) // len(self.design), 1)
            )
        encoder = learn_order(self.encoder, design, self.options)
        design = recode(design, self.encoder, encoder)
        refit = partial(choose, design, encoder, workers=SERIAL, guess=self.correlation)
        try:
            chosen = refit(replace(self.options, search=search))
        except NoPartitionError:
            # These rows lack some values, so take as many pieces as they have.
            most = replace(search, n_pieces=None, max_pieces=search.n_pieces, penalty=0.0)
            chosen = refit(replace(self.options, search=most))
        found, design = chosen.partition, recode(design, encoder, chosen.encoder)
        common = np.zeros((self.labels.max() + 1, found.n_regimes))
        np.add.at(common, (self.labels[rows], found.locate_regimes(design.coordinates)), 1)
        own = common.sum(axis=1, keepdims=True)
        overlap = (common / (own + common.sum(axis=0) - common).clip(1)).max(axis=1)
        if encoder.cyclic.any():
            found = turned(found, design.coordinates, self.encoder)[0]
        return np.where(own[:, 0] > 0, overlap, np.nan), found


def stability(
    model: Model, training: Training, draws: int, seed: int, threads: int, workers: Workers
) -> Stability:
    """Refit on subsamples. Each draw has its own seed, so the threads cannot change the result."""
    design, search = training.searched, training.asked
    design = replace(design, index=pd.RangeIndex(len(design)))
    if search.min_size and training.residuals.is_sample:
        search = replace(search, min_size=max(search.min_size * len(design) // model.nobs, 1))
    learned = model.field.theta if model.field else None
    if model.call.adjustments.correlation:
        design = located(design, model.encoder, model.call.adjustments.correlation)[0]
    terms = learned.terms if learned else design.locations
    design = replace(design, locations={term: design.locations[term] for term in terms})
    labels = model.partition.locate_regimes(design.coordinates)
    units = _units(design, model.covariance)
    options = replace(model.options, search=search, correlation=model.chosen_under)
    refit = Resampler(design, labels, units, model.encoder, options, seed, learned)
    found, start = [], 0.0
    for draw in range(min(draws, 2)):  # The first may have to compile.
        workers.report(f"subsample {draw + 1} of {draws}")
        start = time.perf_counter()
        found.append(refit(draw))
    rest = range(len(found), draws)
    if threads > 1 and (time.perf_counter() - start) * len(rest) > WORTH_PROCESSES:
        # Processes, since much of a search holds the interpreter's lock.

        for result in Parallel(threads, return_as="generator")(map(delayed(refit), rest)):
            found.append(result)
            workers.report(f"subsample {len(found)} of {draws}")
    else:
        pool = workers if len(design) > PARALLEL_ROWS else SERIAL
        for part in blocks(len(rest), 2 * threads):
            found += pool.map(refit, rest[part])
            workers.report(f"subsample {len(found)} of {draws}")
    jaccard = (
        pd.DataFrame([overlap for overlap, _ in found]).mean().reindex(model.partition.regimes)
    )
    return Stability(jaccard.to_numpy(), [partition for _, partition in found])


def _units(design: Design, covariance: Covariance) -> Array:
    """Return codes for the sets of rows that are drawn together."""
    finest = next(iter(design.locations.values()), None)
    for groups in (*covariance.clusters(design), finest and finest.units, design.absorbed_units):
        if groups is not None and len(distinct := np.unique(groups)) >= FEWEST_CLUSTERS:
            return np.searchsorted(distinct, groups)
    n = len(design)
    if covariance.kind == "HAC":
        return np.unique(covariance.clusters(design)[0], return_inverse=True)[1]
    order = sort_rows([design.table[:, -1], *design.coordinates])
    if finest is None or not len(finest.positions):
        return np.argsort(order)
    from scipy.spatial import KDTree  # Slow to import.

    points = finest.positions.T[order] / np.ptp(finest.positions, axis=1).clip(1e-300)
    return np.argsort(order[tree_order(KDTree(points, leafsize=1))]) * min(BLOCKS, n) // n

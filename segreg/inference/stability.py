"""How well the pieces come back in fits of other rows."""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.core.ranks import sort_rows
from segreg.core.undocumented import tree_order
from segreg.core.workers import SERIAL, Workers, blocks
from segreg.covariance.components import CovarianceParameters
from segreg.errors import NoPartitionError
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.options import FEWEST_CLUSTERS, Covariance, Options
from segreg.inference.model import Model
from segreg.inference.residuals import Training
from segreg.selection.automatic import choose
from segreg.selection.box_moves import PARALLEL_ROWS
from segreg.selection.candidates import located
from segreg.selection.rows import learn_order, recode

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
            found = refit(replace(self.options, search=search)).partition
        except NoPartitionError:
            # These rows lack some values, so take as many pieces as they have.
            most = replace(search, n_pieces=None, max_pieces=search.n_pieces, penalty=0.0)
            found = refit(replace(self.options, search=most)).partition
        common = np.zeros((self.labels.max() + 1, found.n_regimes))
        np.add.at(common, (self.labels[rows], found.locate_regimes(design.coordinates)), 1)
        own = common.sum(axis=1, keepdims=True)
        overlap = (common / (own + common.sum(axis=0) - common).clip(1)).max(axis=1)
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

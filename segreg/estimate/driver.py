"""The one loop that fits every model: search, estimate, make working rows, and search again."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from segreg.estimate.correlated.whitener import Whitener
from segreg.estimate.effects.fitted import Effects
from segreg.estimate.field.fitted import Field
from segreg.estimate.final.linearised import Linearised
from segreg.estimate.fits import Fits
from segreg.estimate.losses.squares import Overall
from segreg.estimate.sums import Sums
from segreg.formula.design import Design
from segreg.geometry.partition import Partition
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers
from segreg.search.finding import Search, find_partition, improve_partition
from segreg.search.refine.rows import Rows

MOST_ROUNDS = 6  # Two or three are usual.
SMALL_GAIN = 1.0  # In deviance: not worth another round.


@dataclass(frozen=True, eq=False)
class Working(Design):
    """Working rows with advice for the search."""

    strictness: float = 1.0
    """How many times the noise is larger than their residuals show."""
    indexed: tuple[Rows, list[Array]] | None = None
    """If the partition to start from is nearly right: an index, and each axis's distinct values."""


class Step(NamedTuple):
    """What a model makes of a partition that least squares proposed."""

    partition: Partition
    """The proposal, or a better partition that the model's own moves found from it."""
    cost: float
    """The model's deviance plus the pieces' charges."""
    working: Design | None
    """Rows on which least squares mimics the model near this estimate; None ends the loop."""


class Estimate(NamedTuple):
    """What a model reports."""

    fits: Fits
    field: Field | None = None
    """The errors' correlation, if the model has one."""
    whitener: Whitener | None = None
    """What makes the rows' errors independent then."""
    sums: Sums | None = None
    """Those of the working rows, if the model is not least squares."""
    overall: Overall | None = None
    effects: Effects | None = None
    linearised: Linearised | None = None
    """What robust errors and leverages need, unless each piece is its own OLS."""
    converged: bool = True


class Estimator(Protocol):
    """A kind of model."""

    def start(self) -> Step | None:
        """Return a first estimate; or None, to begin with a search of the data as it is."""

    def step(self, proposal: Partition) -> Step:
        """Estimate all coefficients jointly, on the rows that choose the partition."""

    def finish(self, best: Partition) -> Partition:
        """Drop the cuts that the model does not support."""

    def fit(self, partition: Partition, sums: Sums) -> Estimate:
        """Return the coefficients to report; `sums` are those of the rows that estimate them."""


class Searcher(Protocol):
    """The least-squares search over a fit's rows, wherever they are."""

    def __call__(self, working: Design | None, start: Partition | None) -> tuple[Partition, Search]:
        """Search the `working` rows, or the data as it is, from `start`."""


@dataclass(frozen=True, eq=False)
class SearchOf:
    """The `Searcher` of rows in memory."""

    design: Design
    unordered: Array
    search: Search
    seed: int
    workers: Workers

    def __call__(self, working: Design | None, start: Partition | None) -> tuple[Partition, Search]:
        """Search the `working` rows, or the data as it is, from `start`."""
        rows, search, indexed = self.design if working is None else working, self.search, None
        if isinstance(rows, Working):
            search, indexed = (
                replace(search, penalty=search.penalty * rows.strictness),
                rows.indexed,
            )
            start = start if indexed or (start and start.n_pieces > 1) else None
        common = self.unordered, search, self.workers
        if indexed and start:
            roots = rows.root_weights()
            roots /= np.sqrt(np.mean((rows.table[:, -1] * roots) ** 2)) or 1.0
            z = np.einsum("ij,i->ij", rows.table, roots)
            found, used = improve_partition(
                indexed[0]._replace(z=z), indexed[1], *common, start, self.seed
            )
        else:
            arrays = rows.table, rows.weights, rows.coordinates
            found, used = find_partition(*arrays, *common, start=start, seed=self.seed)
        return found, replace(used, penalty=self.search.penalty)


class Outcome(NamedTuple):
    """Where the loop ended."""

    partition: Partition
    search: Search
    converged: bool


def alternate(search: Searcher, estimator: Estimator) -> Outcome:
    """Run the loop while the cost falls. It can oscillate, so the best round is kept."""
    best, converged = estimator.start(), True
    for _ in range(MOST_ROUNDS):
        proposal, used = search(best.working, best.partition) if best else search(None, None)
        step, before = estimator.step(proposal), best.cost if best else math.inf
        best = step if best is None or step.cost < before else best
        if best.working is None or best.cost > before - SMALL_GAIN:
            break
    else:
        converged = False
    assert best is not None
    return Outcome(estimator.finish(best.partition), used, converged)

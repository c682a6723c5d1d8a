"""The design effect of clusters: how many times more a cut gains by chance than if independent.

A cut's gain is the squared length of its score: the residuals' products with the columns that it
adds, made orthonormal. Summed by cluster, the score shows the variance that it really has.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

from segreg.core import qr
from segreg.core.jit import Array
from segreg.core.ranks import is_nested
from segreg.core.sparse import sum_by
from segreg.covariance.errors import Errors
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.options import FEWEST_CLUSTERS, Options
from segreg.model.irls import Solution
from segreg.search.cost import chance_gain, possible_cuts, rare_gain
from segreg.selection.boxes import effort_of
from segreg.selection.result import Refit
from segreg.selection.weights import DesignEffect


def clusterings(
    design: Design, encoder: Encoder, options: Options
) -> dict[str | None, list[Array]]:
    """Return the ways in which rows may be dependent: by absorbed factor, and by `cov_type`.

    A factor is left out if a correlation or the named clusters allow for all dependence within it.
    """
    found: dict[str | None, list[Array]] = {}
    covariance = options.covariance
    if covariance.allows_dependence:
        found[None] = covariance.clusters(design)
    if design.absorbed is None or options.correlation:
        return found
    # The units are the first factor, or one that has more levels.
    counts = [np.count_nonzero(np.bincount(codes)) for codes in design.absorbed]
    for factor in sorted({0, int(np.argmax(counts))}):
        codes = design.absorbed[factor]
        is_named = any(is_nested(codes, way) for way in found.get(None, ()))
        if counts[factor] >= FEWEST_CLUSTERS and not is_named:
            found[list(encoder.absorbed)[factor]] = [codes]
    return found


POSITIONS = (0.2, 0.4, 0.6, 0.8)  # Of the trial cuts on each axis, as shares of the rows.
TAIL = 1e-3  # Gains are compared at the quantile that has this chance.
SMOOTHNESS = 0.5  # Cuts that share their clusters' errors make so many times the separate tests.


def noise_variance(solution: Solution) -> float:
    """Return the variance that the whitened residuals are taken to have."""
    degrees = max(solution.degrees, 1)
    if solution.problem.loss.known_dispersion:
        return solution.dispersion(degrees)
    return max(solution.whitened @ solution.whitened / degrees, solution.problem.least_variance)


@dataclass(frozen=True, eq=False)
class ClusteredRows:
    """A fit's rows, with their clusters."""

    clusters: Array
    errors: Errors
    residuals: Array
    """Whitened, and in units of their standard deviation."""
    cells: Array
    """Each row's pair of a piece and a cluster."""
    cell_pieces: Array
    cell_clusters: Array

    @classmethod
    def of(cls, solution: Solution, clusters: Array) -> "ClusteredRows":
        """Take a fit, and each row's cluster."""
        clusters = pd.factorize(clusters)[0]
        cells, pairs = pd.factorize(clusters * solution.pieces + solution.labels)
        cell_clusters, cell_pieces = np.divmod(pairs, solution.pieces)
        residuals = solution.whitened / np.sqrt(noise_variance(solution))
        return cls(clusters, solution.errors, residuals, cells, cell_pieces, cell_clusters)

    @property
    def count(self) -> int:
        """The number of clusters."""
        return int(self.cell_clusters.max()) + 1

    def orthonormal(self, columns: Array, *earlier: Array) -> Array:
        """Return a whitened basis of what some columns add to the effects and to other bases."""
        whitened = self.errors.whiten(columns)
        for basis in earlier:
            whitened = whitened - basis @ (basis.T @ whitened)
        return qr.orthonormal(whitened, 10 * np.sqrt(self.errors.weights @ columns**2))[0]


class Scores:
    """Sums, by cluster, over the trial cuts of one kind."""

    def __init__(self, rows: ClusteredRows) -> None:
        self.rows, self.ranks = rows, [0]
        self.found, self.expected = np.zeros((2, rows.count))
        """The scores' squared lengths, and what independent rows would give on average."""
        self.lengths = self.overlaps = 0.0
        """Over pairs of clusters: those lengths' products, and the scores' squared products."""

    def add(self, basis: Array) -> None:
        """Count one cut."""
        rows = self.rows
        scores = sum_by(basis * rows.residuals[:, None], rows.clusters, rows.count)
        squares = (scores**2).sum(axis=1)
        self.ranks.append(basis.shape[1])
        self.found += squares
        self.lengths += squares.sum() ** 2 - squares @ squares
        self.overlaps += ((scores.T @ scores) ** 2).sum() - squares @ squares
        # A piece's own fit takes up the more of a cluster's score, the more of the piece that is.
        shares = np.bincount(rows.cells, np.einsum("ij,ij->i", basis, basis))
        totals = np.bincount(rows.cell_pieces, shares)[rows.cell_pieces]
        left = shares * (1 - shares / totals.clip(1e-300))
        self.expected += np.bincount(rows.cell_clusters, left, rows.count)

    def measured(self, kinds: int) -> tuple[float, float]:
        """Return how many times more a rare gain is than among independent rows, and a p-value.

        The ratio allows for its own error, but less so if only the largest of many `kinds` counts.
        """
        if not self.expected.sum() > 0.1 * sum(self.ranks) or not self.overlaps > 0:
            return 1.0, 1.0
        mean, rank = self.found.sum() / self.expected.sum(), max(self.ranks)
        spread = ((self.found - mean * self.expected) ** 2).sum() / self.found.sum() ** 2
        degrees = 2 / max(spread, 1e-9)
        # Satterthwaite: a gain that lies in few directions has a longer tail.
        directions = np.clip(self.lengths / self.overlaps, 1, rank)
        tail = (
            rank / directions * rare_gain(directions, kinds * max(degrees, FEWEST_CLUSTERS), TAIL)
        )
        return max(mean * tail / chdtri(rank, TAIL), 1.0), chdtrc(degrees, mean * degrees)


def measure_design_effect(refit: Refit, ways: list[Array], evidence: float) -> DesignEffect:
    """Measure the design effect on trial cuts. The excesses of several `ways` to cluster add up.

    `evidence` is the level of the test that independent rows must fail.
    """
    coordinates, bends = refit.design.coordinates, refit.selection.options.continuous
    axes = np.flatnonzero(np.ptp(coordinates, axis=1))
    ratios = np.ones(1)
    for clusters in ways:
        rows, solution = refit.sample(clusters)
        if solution.is_exact or not len(axes):
            return DesignEffect()
        places = coordinates.take(rows, axis=1)[axes]
        ratios = ratios + _ratios(solution, clusters[rows], places, bends, evidence) - 1
    # The search has allowed for the errors' own design effect.
    problem = solution.problem
    slopes, level = (ratios.max(axis=0) / problem.errors.design_effect).clip(1).tolist()
    if max(slopes, level) == 1 or bends:
        return DesignEffect(slopes, slopes)
    sizes, most = [len(pd.unique(values)) for values in coordinates], max(map(_count, ways))
    fewer = chdtri(problem.own, 1 / (SMOOTHNESS * possible_cuts(most, sizes)))
    usual = chance_gain(len(refit.design), problem.own, sizes, effort=effort_of(problem))[-1]
    return DesignEffect(slopes, max(level, slopes), float(fewer / usual))


def _ratios(
    solution: Solution, clusters: Array, places: Array, bends: bool, evidence: float
) -> Array:
    """Return the design effects of the slopes and the level, by kind of cut; 1 if none is clear."""
    problem, rows = solution.problem, ClusteredRows.of(solution, clusters)
    kinds = list(product(range(len(places)), (False, True) if len(places) > 1 else (False,)))
    one_piece, first_slope = rows.orthonormal(problem.x), int(problem.has_level and not bends)
    measured = []
    for axis, crossed in kinds:
        others = np.delete(places, axis, axis=0) if crossed else places[:0]
        slopes, level = Scores(rows), Scores(rows)
        for columns in _trial_cuts(problem.x[:, : problem.own], places[axis], others, bends):
            basis = rows.orthonormal(columns[:, first_slope:], one_piece)
            slopes.add(basis)
            if first_slope:
                level.add(rows.orthonormal(columns[:, :1], one_piece, basis))
        measured.append([scores.measured(len(kinds)) for scores in (slopes, level)])
    ratios, pvalues = np.moveaxis(np.array(measured), 2, 0)
    return ratios if pvalues.min() < evidence / len(kinds) else np.ones(ratios.shape)


def _trial_cuts(x: Array, values: Array, others: Array, bends: bool) -> Iterator[Array]:
    """Yield the columns that each of a few cuts would add.

    With `others`, each cut has opposite signs in the halves of one of those axes. That stands for a
    cut within a piece, of which absorbed effects leave more than of one through all rows.
    """
    for turn, position in enumerate(np.unique(_positions(values, POSITIONS))):
        if bends:
            yield np.maximum(values - position, 0)[:, None]
            continue
        contrast = _centred(values >= position)
        if len(others):
            other = others[turn % len(others)]
            contrast *= _centred(other >= _positions(other, (0.5,)))
        yield x * contrast[:, None]


def _positions(values: Array, shares: tuple[float, ...]) -> Array:
    """Return quantiles above the least value, if there is any such value."""
    second = values[values > values.min()].min(initial=values.max())
    return np.quantile(values, shares, method="higher").clip(second)


def _centred(values: Array) -> Array:
    return values - values.mean()


def _count(clusters: Array) -> int:
    return int(np.count_nonzero(np.bincount(clusters)))

"""How much dependence within clusters widens the interval of each cut."""

import numpy as np

from segreg.estimate.irls import fit_afresh
from segreg.estimate.problem import Problem
from segreg.estimate.review.clusters import clusterings
from segreg.estimate.review.inflation import noise_variance
from segreg.estimate.solution import Solution
from segreg.formula.design import Design
from segreg.geometry.partition import Cut, Partition
from segreg.inference.model import Model
from segreg.runtime.jit import Array

FEWEST_BANDS, MOST_BANDS = 4, 24


def widenings(model: Model, design: Design, problem: Problem, widest: Array) -> Array:
    """Return by cut the factor on the likelihood ratio's critical value.

    Moving a cut carries a band of rows across it. Those may come from as many clusters, or from a
    few. So the factor is the variance of such a band's score, summed by cluster, over that of
    independent rows. The bands are as wide as the `widest` intervals.
    """
    partition, factors = model.partition, np.ones(len(widest))
    labels = partition.locate_regimes(design.coordinates)
    solution = fit_afresh(problem, labels, partition.n_regimes)
    variance = noise_variance(solution)
    all_ways = clusterings(design, model.encoder, model.options).values()
    for k, (cut, interval) in enumerate(zip(partition.cuts, widest, strict=True)):
        rows, jumps = _jumps_across(cut, partition, solution, design.coordinates)
        found, expected = [np.zeros(len(ways)) for ways in all_ways], 1e-300
        for band in _bands(design.coordinates[cut.axis, rows], cut.position, interval):
            step = np.zeros(len(design))
            step[rows[band]] = jumps[band]
            step = solution.errors.whiten(step)
            scores = step * solution.whitened
            expected += variance * float(step @ step)
            for sums, ways in zip(found, all_ways, strict=True):
                sums += [np.sum(np.bincount(way, scores) ** 2) for way in ways]
        factors[k] = max([1.0, *(1 + np.sum(sums / expected - 1) for sums in found)])
    return factors


def _bands(values: Array, position: float, interval: Array) -> list[Array]:
    """Return the bands of rows nearest to a position, each as wide as an interval."""
    inside = int(np.count_nonzero((interval[0] <= values) & (values <= interval[1])))
    width = max(min(inside, len(values) // FEWEST_BANDS), 1)
    below = np.searchsorted(np.sort(values), values) - np.count_nonzero(values < position)
    bands = below // width
    distinct = np.unique(bands)
    nearest = distinct[np.argsort(np.abs(distinct + 0.5), kind="stable")[:MOST_BANDS]]
    return [np.flatnonzero(bands == band) for band in nearest]


def _jumps_across(
    cut: Cut, partition: Partition, solution: Solution, coordinates: Array
) -> tuple[Array, Array]:
    """Return the rows of a cut's pieces, and the jump in their fit across it."""
    rows = np.flatnonzero(np.isin(partition.locate(coordinates), cut.below + cut.above))
    sides = []
    for position in (np.nextafter(cut.position, -np.inf), cut.position):
        at_cut = coordinates.take(rows, axis=1)
        at_cut[cut.axis] = position
        sides.append(solution.coefficients[partition.locate_regimes(at_cut)])
    return rows, np.einsum("ij,ij->i", solution.problem.x[rows], sides[1] - sides[0])

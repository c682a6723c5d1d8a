"""How much dependence within clusters widens the interval of each cut."""

import numpy as np
import pandas as pd

from segreg.estimate.irls import fit_afresh
from segreg.estimate.problem import Problem
from segreg.estimate.review.clusters import clusterings
from segreg.estimate.review.inflation import noise_variance
from segreg.estimate.solution import Solution
from segreg.formula.design import Design
from segreg.geometry.partition import Cut, Partition
from segreg.inference.model import Model
from segreg.runtime.jit import Array


def widenings(model: Model, design: Design, problem: Problem, widest: Array) -> Array:
    """Return by cut the factor on the likelihood ratio's critical value.

    Moving a cut carries a band of rows across it. Those may come from as many clusters, or from a
    few. So the factor is the variance of such a band's score, summed by cluster, over that of
    independent rows. The bands are as wide as the `widest` intervals.
    """
    partition, factors = model.partition, np.ones(len(widest))
    solution = fit_afresh(problem, partition.locate(design.coordinates), partition.n_pieces)
    variance = noise_variance(solution)
    all_ways = clusterings(design, model.encoder, model.specification).values()
    for k, (cut, (low, high)) in enumerate(zip(partition.cuts, widest, strict=True)):
        rows, step = _step_across(cut, partition, solution, design.coordinates)
        values = design.coordinates[cut.axis, rows]
        width = max(np.count_nonzero((low <= values) & (values <= high)), 1)
        bands = np.searchsorted(np.sort(values), values) // width
        scores, expected = step * solution.whitened[rows], variance * (step @ step) + 1e-300
        for ways in all_ways:
            cells = (pd.factorize(way[rows] * (bands.max() + 1) + bands)[0] for way in ways)
            ratios = [np.sum(np.bincount(cell, scores) ** 2) / expected for cell in cells]
            factors[k] = max(factors[k], 1 + sum(ratios) - len(ratios))
    return factors


def _step_across(
    cut: Cut, partition: Partition, solution: Solution, coordinates: Array
) -> tuple[Array, Array]:
    """Return the rows of a cut's pieces, and the weighted jump in their fit across it."""
    rows = np.flatnonzero(np.isin(solution.labels, cut.below + cut.above))
    sides = []
    for position in (np.nextafter(cut.position, -np.inf), cut.position):
        at_cut = coordinates.take(rows, axis=1)
        at_cut[cut.axis] = position
        sides.append(solution.coefficients[partition.locate(at_cut)])
    jump = np.einsum("ij,ij->i", solution.problem.x[rows], sides[1] - sides[0])
    return rows, jump * solution.errors.roots[rows]

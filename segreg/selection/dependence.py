"""A quick test of whether pieces that assume independent errors can be believed.

False pieces soak up the dependence that made them, so their own residuals may look independent.
The residuals are therefore tested again with every cut in doubt taken out. Whatever correlation
could have made such a cut then shows.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from segreg.core.boxes import neighbours
from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.core.ranks import dense_ranks
from segreg.covariance.places import FEWEST_PLACES
from segreg.formula.columns import to_numbers
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.model.irls import Solution, fit_afresh
from segreg.model.problem import loss_of
from segreg.search.cost import chance_gain
from segreg.search.merge import trace_curve
from segreg.selection.result import Refit, Selection

LEVEL = 0.05  # Of all the tests together. A false alarm costs a search, and seldom more.
ALARM_ROWS = 1000  # Beyond so many rows the level falls, as the cost of a search rises.
SEPARATE_TESTS = 3  # The tests of one ordering of the rows overlap, and amount to about so many.
BEYOND_DOUBT = 6  # In penalties. Between false pieces, some cuts gain far less.
PLACES_PER_PIECE = 3  # With fewer, the pieces may only be those places' random effects.
TAIL = 0.02  # Of the residuals, on each side.
GROSS_CORRELATION, GROSS_DISPERSION = 0.1, 1.3  # Misplaced cuts seldom leave as much.
GROWTH = 3  # Of the blocks of neighbours, from one test to the next.


class Findings(NamedTuple):
    """What the residuals of some pieces show."""

    in_pieces: bool = False
    """The pieces' own residuals are dependent."""
    across_cuts: bool = False
    """The residuals are dependent once the cuts in doubt are taken out."""
    over_dates: bool = False
    """With or without those cuts, they are dependent along the frame's dates."""
    overdispersed: bool = False
    """They vary more than the family allows."""
    likeness: float = 0.0
    """The highest correlation of neighbours among the pieces' own residuals."""
    are_gross: bool = False
    """The pieces' own residuals belie the model by more than misplaced cuts could."""

    @property
    def are_clean(self) -> bool:
        """Whether nothing speaks against independent errors."""
        return not (self.in_pieces or self.across_cuts or self.over_dates or self.overdispersed)


def screen(selection: Selection, design: Design, of_rows: int = 0) -> Findings:
    """Test the residuals of a search under independent errors, on a sample if rows are many.

    The `design` may itself be a sample, `of_rows` in all.
    """
    encoder, partition, n = selection.encoder, selection.partition, of_rows or len(design)
    weights, tested = selection.adjustments.weights, selection.tested
    # Overdispersion must still show, unless it is only the caller's weights that overstate.
    is_even = design.weights is None or not np.ptp(design.weights)
    if weights.variance is not None and is_even and loss_of(selection.options).known_dispersion:
        weights, tested = replace(weights, variance=None), None
    design, own = tested or Refit(selection, weights.applied(design)).tested
    problem, pieces = own.problem, own.labels
    if own.is_exact:
        return Findings()
    solutions = [own]
    if partition.n_pieces > 1 and not selection.options.given:
        groups = _joined_in_doubt(partition, own, design, n)
        if groups.max() + 1 < partition.n_pieces:
            solutions.append(fit_afresh(problem, groups[pieces], int(groups.max()) + 1))
    views = list(_views(design, encoder))
    dated = list(_dated_views(design, encoder))
    level = LEVEL * min(ALARM_ROWS / n, 1) / SEPARATE_TESTS / max(len(views) + len(dated), 1)

    def is_dependent(solution: Solution, views: list[tuple[Array, Array]]) -> bool:
        residuals = _clipped(solution.whitened)
        return any(p < level for view in views for p in _pvalues(residuals, *view))

    found = [is_dependent(solution, views) for solution in solutions]
    over_dates = any(is_dependent(solution, dated) for solution in solutions)
    findings = Findings(found[0], found[-1], over_dates, _overdispersion(solutions[-1]) < level)
    if findings.are_clean:
        return findings
    residuals = _clipped(own.whitened)
    likeness = max(_adjacent(residuals, *view) for view in views + dated)
    is_wide = findings.overdispersed and np.mean(residuals**2) > GROSS_DISPERSION
    return findings._replace(
        likeness=likeness,
        are_gross=bool(is_wide or (findings.in_pieces and likeness > GROSS_CORRELATION)),
    )


def are_dependent(rows: Design, selection: Selection, of_rows: int) -> bool:
    """Tell whether other rows, `of_rows` in all, are dependent within a selection's pieces."""
    if len(rows) < ALARM_ROWS / 10:
        return False
    options = replace(selection.options, cuts={})  # No cut is in doubt.
    findings = screen(
        Selection(selection.partition, options, rows, selection.encoder), rows, of_rows
    )
    return findings.in_pieces or findings.over_dates


def _clipped(residuals: Array) -> Array:
    """Draw in the largest residuals, which would otherwise drown what the others show."""
    clipped = residuals.clip(*np.quantile(residuals, [TAIL, 1 - TAIL]))
    return clipped - clipped.mean() + residuals.mean() if np.ptp(clipped) > 0 else residuals


def _joined_in_doubt(partition: Partition, solution: Solution, design: Design, n: int) -> Array:
    """Return each piece's group, once the cuts in doubt are gone. `design` samples n rows."""
    below, above, axes = neighbours(*partition.own_ranks())
    own, sizes = solution.problem.own, np.array([len(pd.unique(v)) for v in design.coordinates])
    gains = solution.wald_gains(below, above) / solution.dispersion(max(solution.degrees, 1))
    gains = own + (gains - own) * n / len(design)
    in_doubt = gains < BEYOND_DOUBT * chance_gain(n, own, sizes)[-1]
    in_doubt |= ((sizes >= FEWEST_PLACES) & (sizes < PLACES_PER_PIECE * partition.n_pieces))[axes]
    if not in_doubt.any():
        return np.arange(partition.n_pieces)
    from scipy.sparse import coo_array, csgraph  # Slow to import.

    links = in_doubt[in_doubt], (below[in_doubt], above[in_doubt])
    return csgraph.connected_components(coo_array(links, (partition.n_pieces,) * 2))[1]


def _units(design: Design, encoder: Encoder) -> list[Array]:
    """List the ways to divide the rows into units: none, labels, clusters and absorbed units."""
    labels = [v for v, c in zip(design.coordinates, encoder.coordinates, strict=True) if c.levels]
    labels += [] if design.groups is None else [design.groups[0]]
    absorbed = [] if design.absorbed is None else [design.absorbed_units]
    return [np.zeros(len(design), int), *(np.asarray(v, int) for v in labels + absorbed)]


def _views(design: Design, encoder: Encoder) -> Iterator[tuple[Array, Array]]:
    """Yield each row's unit and its position, for each way in which rows may be neighbours."""
    numeric = [not coordinate.levels for coordinate in encoder.coordinates]
    ranks, values = dense_ranks(design.coordinates[numeric])
    position = ranks[0] if len(ranks) else np.zeros(len(design), int)
    units = _units(design, encoder)
    if len(ranks) > 1:
        yield from ((units[0], axis) for axis in ranks)
        order, position = trace_curve(ranks, list(map(len, values))).order, position.copy()
        position[order] = np.r_[0, np.diff(ranks[:, order]).any(axis=0).cumsum()]
    yield from ((unit, position) for unit in units)
    for codes in () if design.absorbed is None else design.absorbed:  # It may be the period.
        if not np.array_equal(codes, units[-1]):
            yield units[-1], codes


def _dated_views(design: Design, encoder: Encoder) -> Iterator[tuple[Array, Array]]:
    if design.dates is not None:
        position = np.unique(to_numbers(design.dates), return_inverse=True)[1]
        yield from ((unit, position) for unit in _units(design, encoder))


def _pvalues(residuals: Array, units: Array, position: Array) -> Iterator[float]:
    """Test rows at one position, then at adjacent ones, then in ever larger blocks of a unit."""
    span = int(position.max()) + 1
    keys, place = np.unique(units.astype(np.int64) * span + position, return_inverse=True)
    unit, scaled = keys // span, residuals / np.abs(residuals).max()
    moments = np.array([np.bincount(place, power) for power in _powers(scaled)])
    yield _alike(*moments)[1]
    products = (moments[1, 1:] * moments[1, :-1])[unit[1:] == unit[:-1]]
    yield float(ndtr(-products.sum() / (np.linalg.norm(products) or np.inf)))
    turn, size = np.arange(len(unit)) - np.searchsorted(unit, unit), GROWTH
    while size <= turn.max():
        yield _alike(*np.add.reduceat(moments, np.flatnonzero(turn % size == 0), axis=1))[1]
        size *= GROWTH


def _adjacent(residuals: Array, units: Array, position: Array) -> float:
    """Return the correlation of rows that follow each other in order of unit and position."""
    ordered = residuals[np.lexsort([position, units])]
    return float(ordered[1:] @ ordered[:-1] / (ordered @ ordered))


def _powers(values: Array) -> list[Array]:
    squares = values * values
    return [np.ones(len(values)), values, squares, squares * squares]


def within_groups(residuals: Array, groups: Array) -> tuple[float, float]:
    """Return the correlation of the pairs of rows within groups, and its one-sided p-value."""
    groups = np.unique(groups, return_inverse=True)[1]
    scaled = residuals / (np.abs(residuals).max() or 1.0)
    return _alike(*(np.bincount(groups, power) for power in _powers(scaled)))


def _alike(size: Array, total: Array, squares: Array, fourth: Array) -> tuple[float, float]:
    """Run the score test for a random effect, from each group's sums of powers 0, 1, 2 and 4.

    Its variance allows for uneven noise, and Satterthwaite's chi-squared for few groups.
    """
    products, spread = (total**2 - squares) / size, (squares**2 - fourth) / size**2
    if len(size) < 2 or not spread @ spread > 0:
        return np.nan, np.nan
    degrees = spread.sum() ** 2 / (spread @ spread)
    chi_squared = degrees + products.sum() * np.sqrt(degrees / spread.sum())
    correlation = products.sum() / (squares * (size - 1) / size).sum()
    return float(correlation), float(chdtrc(degrees, max(chi_squared, 0)))


def _overdispersion(solution: Solution) -> float:
    """Return the p-value of Pearson's statistic, in a family that a nugget could widen."""
    loss, squares = solution.problem.loss, solution.whitened**2
    if not loss.can_be_overdispersed(solution.problem.y, solution.problem.weights):
        return 1.0
    spread = max(np.sqrt(len(squares)) * squares.std() / max(squares.mean(), 1), 1.0)
    return float(ndtr((solution.degrees - squares.sum()) / spread))

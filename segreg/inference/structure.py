"""One piece against several: a wild bootstrap of the best gain over a fixed set of partitions.

Under correlated errors, slopes get the wild bootstrap on whitened rows. Those barely show a jump in
level, so the level is scanned along each coordinate, against Gaussian draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
from scipy.special import chdtrc

from segreg.core import moments
from segreg.core.gram import PieceRows
from segreg.core.jit import Array
from segreg.core.moments import find_basis
from segreg.core.qr import covariance_root, invert, triangle
from segreg.core.workers import SERIAL
from segreg.covariance.mixed import built_on
from segreg.formula.design import Design
from segreg.formula.options import Options
from segreg.inference.model import Model
from segreg.inference.residuals import Training
from segreg.model.heterogeneity import local_weights, normal_scores
from segreg.search.cost import chance_gain
from segreg.selection.assembly import assemble, one_piece_rows
from segreg.selection.box_fit import BoxFit
from segreg.selection.candidates import located

DRAWS = 999
GROUPS = 512  # Signs are drawn for this many groups of rows, so draws cost the same for any n.
BINS = {1: (48, 24, 12, 6, 2), 2: (12, 6, 4, 2), 3: (6, 4, 2)}
ROWS_PER_COEFFICIENT = 2
FEWEST_UNITS = 30
MOST_NUMBERS = 20_000_000


@dataclass(frozen=True)
class StructureTest:
    """The result of `Results.structure_test`.

    Attributes
    ----------
    statistic : float
        The largest gain in fit over a set of partitions, as a normal score.
    pvalue : float
        The share of bootstrap draws, the data counted in, that gained as much. With
        `correlation=`, the least of several such shares, corrected for their number.
        It is 1, and the statistic NaN, if the rows are too few or too much alike for any cut.
    draws : int
        The number of draws; the p-value is at least 1 / (draws + 1).
    nobs : int
        The rows used; for a Dask frame, those of a sample.
    df : tuple, optional
        With `cuts=` the test is Wald's, and has no draws. Its statistic is F on these two degrees
        of freedom or, in a model with z tests, chi-squared on this one.
    """

    statistic: float
    pvalue: float
    draws: int
    nobs: int
    df: tuple[float, ...] | None = None

    def __str__(self) -> str:
        if self.df is not None:
            title = "Wald test that the pieces are alike"
            if np.isnan(self.statistic):
                return f"{title}: no difference between them can be tested"
            name = "F" if len(self.df) == 2 else "chi-squared"
            degrees = " and ".join(f"{round(value, 1):,.10g}" for value in self.df)
            return f"{title}: {name} = {self.statistic:.4g} on {degrees} df, p = {self.pvalue:.3g}"
        if np.isnan(self.statistic):
            return f"Test of one piece against several: no cut can be tried in {self.nobs:,} rows"
        return (
            f"Test of one piece against several (bootstrap, {self.draws} draws, "
            f"{self.nobs:,} rows)\nstatistic = {self.statistic:.3f}, p-value = {self.pvalue:.3g}"
        )


def working_structure_test(model: Model, design: Design) -> StructureTest:
    """Test any model with independent errors, on the working rows of its one-piece fit."""
    rows = one_piece_rows(design, model.encoder, model.options)
    ways = model.covariance.clusters(design)
    units = design.absorbed_units
    if units is not None and not ways:
        # Absorbing ties a unit's residuals together, so their signs are flipped together.
        ways = [units] if units.max() >= FEWEST_UNITS else []
    return structure_test(rows, model.options.search.seed, ways)


def structure_test(design: Design, seed: int, ways: list[Array]) -> StructureTest:
    """Flip the signs of the one-piece residuals by cluster, in the way that has the fewest."""
    n, rng = len(design), np.random.default_rng(seed)
    basis = find_basis(design.table, design.weights)
    z = basis.apply(design.table, design.weights)
    z[:, :-1] = z[:, :-1] @ invert(triangle(z[:, :-1]))
    q, residuals = z[:, :-1], z[:, -1]
    if ways:
        units = min((np.unique(way, return_inverse=True)[1] for way in ways), key=np.max)
    else:
        # Dealing rows out by the size of their residual ignores both row order and sign.
        units = np.argsort(np.argsort(np.abs(residuals).round(9), kind="stable"))
    groups, count = units % GROUPS, min(int(units.max()) + 1, GROUPS)
    # The first draw flips nothing: it is the data.
    signs = np.c_[np.ones(count), rng.choice([-1.0, 1.0], (count, DRAWS))]

    def scores(cells: Array, size: int) -> Array:
        keys = cells * count + groups
        sums = np.array([np.bincount(keys, column * residuals, size * count) for column in q.T])
        by_cell = sums.reshape(-1, size, count).transpose(1, 0, 2).reshape(-1, count)
        return (by_cell @ signs).reshape(size, len(sums), -1)

    best = np.full(DRAWS + 1, -np.inf)
    common = (scores(np.zeros(n, int), 1)[0] ** 2).sum(axis=0) if basis.rank else 0.0
    variance = np.maximum(residuals @ residuals - common, 1e-12) / max(n - basis.rank, 1)
    for cells, shape in _grids(design.coordinates, basis.rank) if basis.rank else ():
        if basis.exact and max(shape) > 1:  # Nothing is left to explain.
            return StructureTest(0.0, 1.0, DRAWS, n)
        size = int(np.prod(shape))
        sums = moments.cell_moments(z, cells, size)
        gram, cell_scores = moments.unpack(sums)[:, :-1, :-1], scores(cells.astype(int), size)
        for parts in _partitions(shape):
            gain, degrees = _gain(gram, cell_scores, parts)
            if degrees > basis.rank:
                score = normal_score((gain - common) / variance, degrees - basis.rank)
                best = np.maximum(best, score)
    if not np.isfinite(best[0]):
        return StructureTest(np.nan, 1.0, DRAWS, n)
    return StructureTest(float(best[0]), float(np.mean(best >= best[0] - 1e-9)), DRAWS, n)


def _grids(coordinates: Array, rank: int) -> Iterator[tuple[Array, tuple[int, ...]]]:
    """Yield the cell of each row in quantile grids on every one, two and (if few) three axes."""
    n = coordinates.shape[1]
    ordered = np.sort(coordinates, axis=1)
    free = np.flatnonzero(ordered[:, 0] < ordered[:, -1]).tolist()
    most = min(n / (ROWS_PER_COEFFICIENT * rank), MOST_NUMBERS / (rank * (DRAWS + rank)))
    if n >= 2 * (rank + 1):  # Few rows can still be halved.
        most = max(most, 2)
    for count in (1, 2, 3) if len(free) <= 5 else (1, 2):
        bins = next((bins for bins in BINS[count] if bins**count <= most), 0)
        for axes in combinations(free, count) if bins else ():
            cells, shape = np.zeros(n, int), []
            for axis in axes:
                lines = np.unique(ordered[axis, np.arange(1, bins) * n // bins])
                # A line at the least value would part nothing, so it moves past the ties.
                second = ordered[axis, np.searchsorted(ordered[axis], ordered[axis, 0], "right")]
                lines = np.unique(np.maximum(lines, second))
                shape.append(len(lines) + 1)
                cells = cells * shape[-1] + np.searchsorted(lines, coordinates[axis], "right")
            yield cells.astype(np.int32), tuple(shape)


def _partitions(shape: tuple[int, ...]) -> Iterator[Array]:
    """Yield each cell's part, for one cut on every axis, and for even grids of several sizes."""
    index = np.indices(shape).reshape(len(shape), -1)
    sizes = np.array(shape)[:, None]
    step = 1 if len(shape) == 1 else 2
    for at in product(*(range(min(step, size - 1), size, step) for size in shape)):
        yield np.ravel_multi_index(tuple(index >= np.array(at)[:, None]), (2,) * len(shape))
    for bins in (3, 4, 6, 8, 12, 24, 48):
        if bins <= max(shape):
            yield np.ravel_multi_index(tuple(index * bins // sizes), (bins,) * len(shape))


def _gain(gram: Array, scores: Array, parts: Array) -> tuple[Array, int]:
    """Return the sum of squares that separate fits in the parts explain, and their ranks."""
    member = (np.unique(parts)[:, None] == parts).astype(float)
    values, vectors = np.linalg.eigh(np.tensordot(member, gram, 1))
    real = values > 1e-10 * values[:, -1:]
    projected = vectors.transpose(0, 2, 1) @ np.tensordot(member, scores, 1)
    return (projected[real] ** 2 / values[real][:, None]).sum(axis=0), int(real.sum())


def normal_score(chi_squared: Array, degrees: int) -> Array:
    """Put gains of any degrees of freedom on one scale (Wilson and Hilferty's cube root)."""
    spread = 2 / (9 * degrees)
    return np.asarray((np.cbrt(chi_squared / degrees) - 1 + spread) / np.sqrt(spread))


POSITIONS = 500  # On each axis.
CAUTION = 5  # The likelihood ratio must add little to the other tests' false alarms.


def correlated_structure_test(model: Model, training: Training) -> StructureTest:
    """Test with the correlation that is learned under one piece."""
    null, design = _one_piece(model, training)
    problem, seed, tests = null.problem, model.options.search.seed, []
    level_varies = model.own_intercept if model.fits.shared else model.has_constant
    if problem.own > level_varies:
        table, weights = null.solution.working_rows()
        ways = model.covariance.clusters(design)
        wild = structure_test(replace(design, table=table, weights=weights), seed, ways)
        if not np.isnan(wild.statistic):
            tests.append((wild.statistic, wild.pvalue))
    if level_varies and not null.solution.is_exact:
        even, rng = _with_even_noise(null), np.random.default_rng([seed, 1])
        for axis in np.flatnonzero(null.rows.sizes > 1):
            gains = _level_gains(even, int(axis), rng)
            tests.append((float(normal_score(gains[0], 1)), float(np.mean(gains >= gains[0]))))
    untried = 0.0 if null.solution.is_exact and null.rows.sizes.max() > 1 else np.nan, 1.0
    statistic, pvalue = min(tests, key=lambda test: (test[1], -test[0]), default=untried)
    # Sidak's correction for taking the least of several p-values.
    pvalue = 1 - (1 - pvalue) ** max(len(tests), 1)
    if model.field and model.partition.n_pieces > 1 and not model.encoder.unordered.any():
        ratio_statistic, ratio_pvalue = _likelihood_ratio(null, model, training)
        if ratio_pvalue < pvalue or np.isnan(statistic):
            statistic, pvalue = ratio_statistic, ratio_pvalue
    return StructureTest(statistic, pvalue, DRAWS, len(design))


def _one_piece(model: Model, training: Training) -> tuple[BoxFit, Design]:
    """Fit one box under a correlation of its own; also return the rows in that fit's order."""
    design, encoder, structure = training.whole, model.encoder, model.chosen_under
    assert structure is not None
    if structure.auto:
        design, encoder = located(design, encoder, structure)
    in_boxes = Options(correlation=structure, family=model.options.family)
    layout, estimator = assemble(design, encoder, in_boxes, SERIAL)
    assert estimator is not None
    assert layout.order is not None
    fit, correlation = layout.first, training.residuals.working_fit.errors.correlation
    if model.partition.n_pieces == 1 and correlation:
        correlation = correlation.take(layout.order)
    else:
        fit = fit.under(estimator.estimate(fit.solution, adapt=True))
        correlation = estimator.estimate_closely(fit.solution)
    return fit.under(built_on(fit.problem.errors, correlation)), design.take(layout.order)


def _with_even_noise(fit: BoxFit) -> BoxFit:
    """Weight the places by their neighbours' noise, if that is uneven."""
    errors = fit.problem.errors
    assert errors.correlation is not None
    if errors.correlation.pseudo_data:
        return fit
    weights = local_weights(errors.correlation.precision, fit.solution.whitened)
    if weights is None:
        return fit
    precision = errors.correlation.precision.reweighted(weights)
    return fit.under(built_on(errors, replace(errors.correlation, precision=precision)))


def _likelihood_ratio(null: BoxFit, model: Model, training: Training) -> tuple[float, float]:
    """Test the fitted pieces by Bonferroni's bound: one piece can pass a jump off as a field."""
    errors, own = training.residuals.working_fit.errors, null.problem.own
    misfit = errors.misfit(model.rss / null.problem.scale**2)
    gain = null.solution.misfit - misfit
    if not errors.has_known_scale:
        gain = (model.nobs - errors.rank) * np.log(null.solution.misfit / max(misfit, 1e-300))
    others = (model.partition.n_pieces - 2) * chance_gain(
        model.nobs, own, null.rows.sizes, effort=CAUTION
    )[-1]
    gain = max(gain - others, 0.0)
    pvalue = max(CAUTION * (null.rows.sizes - 1).sum() * chdtrc(own, gain), 1 / (DRAWS + 1))
    return float(normal_score(np.array(gain), own)), float(pvalue)


def _level_gains(fit: BoxFit, axis: int, rng: np.random.Generator) -> Array:
    """Return the largest gain from a step in the level: in the data, and then in each draw."""
    solution, errors, n = fit.solution, fit.problem.errors, len(fit.labels)
    below = fit.rows.start[axis, fit.rows.ranks[:, axis]].astype(np.int64) * POSITIONS // n
    bins = np.unique(below, return_inverse=True)[1].astype(np.int32)

    def before_each_cut(values: Array) -> Array:
        return np.bincount(bins, values).cumsum()

    gram = errors.gram(PieceRows(np.ones((n, 1)), 1, np.zeros(n), bins, int(bins.max()) + 1))
    covariance = gram.varying[0].cumsum(axis=0).cumsum(axis=1)
    basis = fit.problem.x @ solution.normal.root()
    cross = np.zeros((len(covariance), basis.shape[1]))
    for column, products in enumerate(errors.times(basis).T):
        cross[:, column] = before_each_cut(products)
    covariance -= cross @ cross.T
    noise = solution.whitened / np.sqrt(fit.variance)
    if not errors.has_known_scale and (scores := normal_scores(solution.whitened)):
        noise = np.copysign(scores(solution.whitened), solution.whitened)
    products = errors.whiten_transposed(noise)
    seen = before_each_cut(products) - cross @ (products @ basis)
    free = covariance.diagonal() > 1e-8 * gram.sizes[0]
    covariance = covariance[np.ix_(free, free)]
    drawn = covariance_root(covariance) @ rng.standard_normal((len(covariance), DRAWS))
    return (np.c_[seen[free], drawn] ** 2 / covariance.diagonal()[:, None]).max(axis=0, initial=0)

"""One verdict on whether residuals are independent, from several kinds of neighbours."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from segreg.core.jit import Array
from segreg.core.ranks import rows_by_piece
from segreg.core.undocumented import tree_order
from segreg.covariance.places import FEWEST_PLACES
from segreg.formula.correlation import AUTO
from segreg.formula.design import CLUSTERS, Design
from segreg.formula.encoder import Encoder
from segreg.formula.options import Covariance
from segreg.formula.syntax import LAGS, Expression, quoted
from segreg.inference.model import Model
from segreg.inference.residuals import Residuals
from segreg.search.cost import chance_gain
from segreg.selection.candidates import MOSTLY
from segreg.selection.dependence import within_groups

NEIGHBOURS = 8


def most_rows(axes: int) -> int:
    """Return how many rows a neighbour search can afford; it slows steeply with the axes."""
    if axes <= 3:
        return 50_000
    return 20_000 if axes <= 6 else 4_000


def compact_sample(coordinates: Array, size: int) -> Array:
    """Choose about `size` rows in a few slabs; a scattered sample would lose its neighbours."""
    n = coordinates.shape[1]
    if n <= size:
        return np.arange(n)
    ordered = np.sort(coordinates[:, :: n // 20_000 + 1], axis=1)
    axis = int((np.diff(ordered, axis=1) > 0).sum(axis=1).argmax())
    centres = (np.arange(5)[:, None] + 0.5 + np.array([-0.5, 0.5]) * size / n) / 5
    inside = np.zeros(n, bool)
    for low, high in ordered[axis, (centres * (ordered.shape[1] - 1)).astype(int)]:
        inside |= (low <= coordinates[axis]) & (coordinates[axis] <= high)
    rows = np.flatnonzero(inside)
    return rows[:: len(rows) // (2 * size) + 1]


def nearest_neighbours(coordinates: Array, scale: Array) -> Array:
    """Return each row's nearest others, with each coordinate in units of `scale`."""
    from scipy.spatial import KDTree  # Slow to import.

    n = coordinates.shape[1]
    points = (coordinates.T - coordinates[:, 0]) / np.where(scale > 0, scale, 1.0)
    # Jitter spreads ties at random, where the tree would pick the same few rows for all.
    points += 1e-9 * np.random.default_rng(0).random(points.shape)
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    found = np.empty((n, min(NEIGHBOURS, n - 1)), np.intp)
    order = tree_order(tree)
    found[order] = tree.query(points[order], found.shape[1] + 1)[1][:, 1:]
    return found


def morans_i(residuals: Array, neighbours: Array) -> tuple[float, float]:
    """Return Moran's I with row-standardised weights, and its one-sided normal p-value."""
    (n, k), centred = neighbours.shape, residuals - residuals.mean()
    statistic = float(centred @ centred[neighbours].mean(axis=1) / (centred @ centred))
    rows = np.arange(n)[:, None]
    mutual = sum((neighbours[:, j][neighbours] == rows).sum() for j in range(k))
    s1 = (n * k + mutual) / k**2
    s2 = ((1 + np.bincount(neighbours.ravel(), minlength=n) / k) ** 2).sum()
    variance = (n * s1 - s2 + 3 * n) / ((n**2 - 1) * n) - 1 / (n - 1) ** 2
    if variance <= 1e-12 / n:
        return statistic, np.nan
    return statistic, float(ndtr(-(statistic + 1 / (n - 1)) / np.sqrt(variance)))


def spatial_dependence(residuals: Array, coordinates: Array, scale: Array) -> tuple[float, float]:
    """Return Moran's I over nearest neighbours and its p-value, on a sample if rows are many."""
    rows = compact_sample(coordinates, most_rows(len(coordinates)))
    if len(rows) < 4 or np.ptp(residuals[rows]) == 0:
        return np.nan, np.nan
    return morans_i(residuals[rows], nearest_neighbours(coordinates[:, rows], scale))


CLEAR_PVALUE, CLEAR_CORRELATION = 1e-3, 0.05
MOST_GROUPINGS = MOST_AXES = 4
ROWS_PER_SITE = 3
DOUBT = 1.5  # Pieces must earn this many penalties each to be preferred to a level for each site.
UNKNOWN, ROW_ORDER = "", "row order"  # Remedies that no text of `correlation=` can name.


@dataclass(frozen=True)
class Verdict:
    """The clearest dependence found. Its p-value allows for the number of kinds tried."""

    correlation: float
    pvalue: float
    remedy: str = AUTO
    """The `correlation=` that would model it."""

    @property
    def dependent(self) -> bool:
        """Whether it is beyond doubt, and large enough to matter."""
        return self.pvalue < CLEAR_PVALUE and self.correlation > CLEAR_CORRELATION


def judge_dependence(rows: Residuals, residuals: Array) -> Verdict:
    """Look for likeness in space, along each axis, within groups, and within groups over time."""
    views = list(_views(rows, residuals)) if np.ptp(residuals) > 0 else []
    views = [view for view in views if np.isfinite(view.pvalue)]
    views = [replace(view, pvalue=min(view.pvalue * len(views), 1.0)) for view in views]
    clear = [view for view in views if view.dependent]
    if views and not clear and (in_order := _by_row_order(rows, residuals)).dependent:
        return in_order
    # The earlier kinds have the simpler remedies.
    most = max((view.correlation for view in clear), default=0.0)
    strong = (v for v in clear if v.correlation > (0.5 if v.remedy == AUTO else 0.7) * most)
    return next(strong, min(views, key=lambda view: view.pvalue, default=Verdict(np.nan, np.nan)))


def _views(rows: Residuals, residuals: Array) -> Iterator[Verdict]:
    coordinates, design = rows.model.encoder.coordinates, rows.design
    # Neighbouring levels are not compared: their order may have been learned from the response.
    axes = [axis for axis, coordinate in enumerate(coordinates) if not coordinate.levels]
    names = {axis: quoted(coordinates[axis].name) for axis in axes}
    if axes:
        numeric = design.coordinates[axes]
        yield Verdict(*spatial_dependence(residuals, numeric, numeric.std(axis=1)))
    tied = [axis for axis, values in enumerate(design.coordinates) if _is_tied(values)]
    if tied and not rows.model.parts:
        yield from _absorbed_sites(rows, tied)
    groupings = {quoted(coordinates[axis].name): design.coordinates[axis] for axis in tied}
    groupings = dict(list((_labels(rows) | groupings).items())[-MOST_GROUPINGS:])
    for name, groups in groupings.items():
        chosen = compact_sample(groups[None], most_rows(1))
        remedy = AUTO if name in names.values() else f"group({name})"
        if len(np.unique(groups[chosen])) < FEWEST_PLACES and remedy != AUTO:
            remedy = UNKNOWN  # A random effect for a few labels would only hide the sign.
        yield Verdict(*within_groups(residuals[chosen], groups[chosen]), remedy)
        for axis in axes[:MOST_AXES]:
            if names[axis] != name:
                pairs = chosen[_consecutive(design.coordinates[axis, chosen], groups[chosen])]
                found = _paired(residuals, pairs, _from_fitting(rows, pairs))
                steps = np.diff(design.coordinates[axis][pairs], axis=0)
                are_series = np.count_nonzero(steps) >= MOSTLY * steps.size
                yield Verdict(*found, f"field({names[axis]}, by={name})" if are_series else UNKNOWN)
    for axis in axes:
        values = design.coordinates[axis]
        chosen = compact_sample(values[None], most_rows(1))
        pairs = chosen[_consecutive(values[chosen], np.zeros(len(chosen)))]
        remedy = f"field({names[axis]})" if len(axes) > 1 else AUTO
        yield Verdict(*_paired(residuals, pairs), remedy)
        if axis in tied and (pairs := _panel_pairs(values, design.table[:, -1])).size:
            yield Verdict(*_paired(residuals, pairs), f"field({names[axis]}, by=<unit>)")


def _by_row_order(rows: Residuals, residuals: Array) -> Verdict:
    """Test rows that follow each other in the frame, unless it is sorted by the response."""
    first = np.arange(min(len(residuals), most_rows(1)) - 1)
    signs = np.sign(np.diff(rows.design.table[: len(first) + 1, -1]))
    is_sorted = abs(signs.sum()) > 0.5 * np.count_nonzero(signs)
    if is_sorted or rows.model.covariance.allows_dependence or rows.model.chosen_under:
        return Verdict(np.nan, np.nan)
    return Verdict(*_paired(residuals, np.array([first, first + 1])), ROW_ORDER)


def _is_least_squares(model: Model) -> bool:
    """Tell whether the residuals are those of OLS on the design's own columns."""
    return model.loss.is_quadratic and not model.parts


def _is_tied(values: Array) -> bool:
    ordered = np.sort(values[: 2 * most_rows(1)])
    return bool(0 < ROWS_PER_SITE * np.count_nonzero(np.diff(ordered)) < len(ordered))


def _labels(rows: Residuals) -> dict[str, Array]:
    """Return the codes of the categorical regressors, and of the clusters."""
    encoder, design, found = rows.model.encoder, rows.design, {}
    for factor in encoder.parsed.factors:
        for name in factor.columns.values() if factor.name in encoder.levels else ():
            if name in design.variables and not isinstance(design.variables[name], tuple):
                found[quoted(name)] = pd.factorize(pd.Series(design.variables[name]), sort=True)[0]
    if design.absorbed is not None:
        found |= dict(zip(map(quoted, encoder.absorbed), design.absorbed, strict=True))
    return found if design.groups is None else found | {CLUSTERS: design.groups[0]}


def _consecutive(values: Array, groups: Array) -> Array:
    """Return the pairs of rows, two by many, that follow each other within a group."""
    shuffled = np.random.default_rng(0).permutation(len(values))  # Row order must not break ties.
    order = shuffled[np.lexsort([values[shuffled], groups[shuffled]])]
    return np.array([order[:-1], order[1:]])[:, np.diff(groups[order]) == 0]


def _panel_pairs(times: Array, response: Array) -> Array:
    """Pair each unit's consecutive rows, if the frame is laid out as a panel of unnamed units."""
    steps = np.diff(times)
    onward = np.diff(np.unique(times[: most_rows(1)], return_inverse=True)[1]) == 1
    if onward.mean() > 0.45:  # One unit after another.
        first = np.flatnonzero(onward)
        return np.array([first, first + 1])
    # One time after another, unless the rows of each are sorted by the response.
    if (steps >= 0).all() and abs(np.sign(np.diff(response)[steps == 0]).mean()) < 0.8:
        turn = np.arange(len(times)) - np.searchsorted(times, times)
        chosen = compact_sample(turn[None], most_rows(1))
        return chosen[_consecutive(times[chosen], turn[chosen])]
    return np.empty((2, 0), int)


def _from_fitting(rows: Residuals, pairs: Array) -> Array | float:
    """Return the covariance that fitting gives pairs of residuals when errors are independent.

    A level for each unit in each piece makes it clearly negative, which would hide real likeness.
    """
    fits, (pieces, others) = rows.model.fits, rows.labels[pairs]
    if not _is_least_squares(rows.model) or not rows.model.encoder.levels:
        return 0.0
    covariance, roots = np.zeros(len(pieces)), rows.design.root_weights()
    for piece, own in enumerate(rows_by_piece(pieces, len(fits.rss))):
        own = own[others[own] == piece]
        x = (rows.design.table[pairs[:, own], :-1] - fits.shift[:-1]) * roots[pairs[:, own], None]
        one, other = x @ fits.inverse[piece]
        covariance[own] = -(one * other).sum(axis=1) * np.nan_to_num(fits.variance[piece])
    return covariance


def _paired(residuals: Array, pairs: Array, expected: Array | float = 0.0) -> tuple[float, float]:
    """Return the pairs' correlation, and a one-sided p-value that allows for uneven noise."""
    one, other = residuals[pairs] / np.abs(residuals).max()
    products = one * other - expected / np.abs(residuals).max() ** 2
    if len(products) < 4 or not products.any():
        return np.nan, np.nan
    correlation = products.sum() / np.sqrt((one @ one) * (other @ other))
    return float(correlation), float(ndtr(-products.sum() / np.linalg.norm(products)))


def _absorbed_sites(rows: Residuals, tied: list[int]) -> Iterator[Verdict]:
    """Find site effects that the pieces have taken up, so that no residual shows them.

    That is so if one piece with a random level for each site fits better than the pieces do.
    """
    model, design = rows.model, rows.design
    corners = np.hstack([corner[:, tied] for corner in model.partition.bounds])
    shapes, n = len(np.unique(corners, axis=0)), len(design)
    if shapes == 1 or model.continuous or model.options.given or not model.rss:
        return
    site = pd.MultiIndex.from_arrays(design.coordinates[tied]).factorize()[0]
    if not FEWEST_PLACES <= site.max() + 1 < n:
        return
    y, loss = design.table[:, -1] - model.fits.shift[-1], model.loss.scaled(*rows.at_fit, 0.0)
    eta = (design.table[:, :-1] - model.fits.shift[:-1]) @ model.statistics.pooled
    eta, given = eta + loss.offset_of(design), design.root_weights() ** 2
    residuals, weights = loss.reweighted(y, eta, given)
    misfits = [max(loss.deviances(y, at, given).sum(), 1e-300) for at in (eta, rows.at_fit[1])]
    piece_penalty = chance_gain(n, int(model.own_pooled.rank[0]), [n] * model.partition.axes)[-1]
    piece_penalty *= DOUBT * (model.partition.n_pieces - 1)
    # Sorting levels by the response lets a few pieces take up many of them.
    piece_penalty += 2 * (site.max() + 1) * np.log(shapes) * model.encoder.unordered[tied].any()
    gain = _gain_of_levels(residuals, weights, site)
    if gain > n * np.log(misfits[0] / misfits[1]) - piece_penalty:
        coordinates = [model.encoder.coordinates[axis] for axis in tied]
        labelled = [coordinate.name for coordinate in coordinates if coordinate.levels]
        many = [c.name for c in coordinates if len(c.levels) >= FEWEST_PLACES]
        remedy = f"group({quoted(many[0])})" if many else UNKNOWN if labelled else AUTO
        correlation = within_groups(residuals * np.sqrt(weights), site)[0]
        yield Verdict(correlation, float(chdtrc(1, max(gain, 0))), remedy)


def _gain_of_levels(residuals: Array, weights: Array, site: Array) -> float:
    """Return the likelihood ratio for a random level at each site."""
    weight = np.bincount(site, weights)
    between = np.bincount(site, weights * residuals) ** 2 / weight
    total = weights @ residuals**2
    shrinkage = 1 + np.geomspace(1e-2, 1e6, 40)[:, None] * weight / weight.mean()
    left = max(total - between.sum(), 1e-12 * total) + (between / shrinkage).sum(axis=1)
    return float(np.max(len(site) * np.log(total / left) - np.log(shrinkage).sum(axis=1)))


def row_order_warnings(design: Design, encoder: Encoder, covariance: Covariance) -> list[str]:
    """Return one for each bare lag, and for HAC without `time`, if the rows look like a panel."""
    found = [
        f"{expression.name} takes the row before, which in a panel or a grid may be another "
        "unit's. Write lag(x, by=unit, time=year), with your own columns."
        for expression in encoder.parsed.expressions
        if _goes_by_rows(expression)
    ]
    if covariance.kind == "HAC" and not covariance.timed:
        found.append(
            "HAC counts lags in rows, but these rows look like a panel, so its errors depend on "
            "how they are stacked. Add 'time': column to cov_kwds for Driscoll-Kraay, and also "
            "'groups': column for Newey-West within units."
        )
    return found if found and _is_panel(design, encoder) else []


def _goes_by_rows(expression: Expression) -> bool:
    if "groupby" in expression.calls():
        return False
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Call):
            name = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
            if name in LAGS and not {"by", "time"} & {keyword.arg for keyword in node.keywords}:
                return True
    return False


def _is_panel(design: Design, encoder: Encoder) -> bool:
    """Tell whether rows share units or times, and nothing shows them to be one series in order."""
    axes = [*design.coordinates]
    if isinstance(design.index, pd.DatetimeIndex):
        axes.append(design.index.asi8)
    if any(map(_only_rises_or_falls, axes)):
        return False
    if encoder.absorbed or design.index.nlevels > 1 or design.groups is not None:
        return True
    if any(location.units.any() for location in design.locations.values()):
        return True
    return any(2 * len(np.unique(values)) <= len(values) for values in axes)


def _only_rises_or_falls(values: Array) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())

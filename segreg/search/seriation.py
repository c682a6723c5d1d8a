"""An order for the levels of an unordered coordinate, in which like levels are neighbours."""

import numpy as np

from segreg.core import moments
from segreg.core.jit import Array
from segreg.core.moments import find_basis
from segreg.search import tuning


def order_levels(
    table: Array, weights: Array | None, coordinates: Array, sizes: dict[int, int]
) -> dict[int, Array]:
    """Order the levels of each unordered axis in `sizes`, which gives their number.

    Levels are compared within strata of the other axes, since they may differ only there.
    """
    basis = find_basis(table, weights)
    z = basis.apply(table, weights)
    others = [values for axis, values in enumerate(coordinates) if axis not in sizes]
    orders = {}
    for axis, size in sizes.items():
        affordable = len(table) / (size * tuning.STRATUM_ROWS * z.shape[1])
        bins = min(int(affordable ** (1 / len(others))), tuning.MOST_STRATA) if others else 1
        cells, strata = coordinates[axis].astype(np.int32), 1
        for values in others if bins > 1 else ():
            lines = np.sort(values)[np.arange(1, bins) * len(values) // bins]
            cells, strata = cells * bins + np.searchsorted(lines, values, "right"), strata * bins
        sums = moments.cell_moments(z, cells, size * strata)
        orders[axis] = _order_by_fit(sums.reshape(size, strata, -1))
    return orders


def _order_by_fit(sums: Array) -> Array:
    """Order levels, given their moments by level and stratum."""
    gram = moments.unpack(sums)
    counts = sums[..., -1]
    # Each level's coefficients, pulled toward the stratum's, in units of their effect on y.
    features = []
    for stratum in np.flatnonzero(counts.sum(axis=0)):
        own, rows = gram[:, stratum], counts[:, stratum].sum()
        mean = own.sum(axis=0) / rows
        spread, directions = np.linalg.eigh(mean[:-1, :-1])
        real = spread > 1e-9 * spread.max(initial=0)
        whiten = directions[:, real] / np.sqrt(spread[real])
        xx, xy = whiten.T @ own[:, :-1, :-1] @ whiten, own[:, :-1, -1] @ whiten
        xy -= xx @ (mean[:-1, -1] @ whiten)
        fits = np.linalg.solve(xx + np.eye(real.sum()), xy[..., None])[..., 0]
        features.append(fits * np.sqrt(rows))
    points = np.column_stack([np.zeros(len(sums)), *features])
    return seriate(points, counts.sum(axis=1) + 1e-9)


def seriate(points: Array, weights: Array) -> Array:
    """Sort along the main direction, part where that explains most, and repeat in each part."""
    order: list[int] = []
    pending = [(np.arange(len(points)), np.zeros(points.shape[1]))]
    while pending:
        members, heading = pending.pop()
        weight = weights[members]
        centred = points[members] - np.average(points[members], axis=0, weights=weight)
        if len(members) == 1 or np.abs(centred).max() < 1e-7:
            order += members.tolist()
            continue
        direction = np.linalg.svd(centred * np.sqrt(weight)[:, None], full_matrices=False)[2][0]
        score = centred @ direction
        agreement = direction @ heading if heading.any() else -score[np.abs(score) > 1e-9][0]
        if agreement < 0:
            direction, score = -direction, -score
        by_score = np.argsort(score.round(7), kind="stable")
        mass = np.cumsum(weight[by_score])
        pull = np.cumsum((score * weight)[by_score])[:-1]
        gap = 1 + int(np.argmax(pull**2 / (mass[:-1] * (mass[-1] - mass[:-1]))))
        pending += [(members[by_score[gap:]], direction), (members[by_score[:gap]], direction)]
    return np.array(order, np.intp)

"""The standard errors of `cov_type=None`: classical, unless the residuals show a need.

If coefficients vary by unit beyond what the model has, the errors are clustered by that unit.
Otherwise, if the variance goes with the terms, they are HC3.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from segreg.core.jit import Array
from segreg.core.ranks import whole_groups
from segreg.core.sparse import sum_by
from segreg.covariance.places import Scale, group_rows, patches_of
from segreg.formula.options import Covariance
from segreg.inference.model import ErrorAdjustments, Model
from segreg.inference.residuals import Residuals
from segreg.model.coefficients import WorkingFit
from segreg.model.estimates import NORMAL, Estimates, by_row
from segreg.model.sandwich import bread_of, joint_regression
from segreg.selection.weights import CLIP, MOST_ROWS, clearest

UNEVEN_LEVEL, CLUSTER_LEVEL = 0.02, 0.06  # A false alarm costs only a little precision.
LEAST_EFFECT = 1.1  # A smaller design effect changes an error by under 5%.
FEWEST_CLUSTERS = 5
FEWEST_LABELS = 10  # Fewer levels of a coordinate are what the pieces speak of, and no sample.
TESTED_ROWS, TESTED_UNITS = 10_000, 200  # Enough whole units for the test.
MOST_TESTED = 200_000  # Rows that cannot be sampled by unit. Of more, only some runs are summed.
PATCHES = 50
PLACE = "place"
HC0 = Covariance("HC0")


def needed_adjustments(rows: Residuals) -> ErrorAdjustments:
    """Test the residuals for clusters and for uneven noise."""
    model = rows.model
    if model.is_exact or not model.df_resid > 0:
        return ErrorAdjustments()
    candidates = dict(_clusterings(rows))
    effects = _design_effects(rows.working_fit, candidates) if candidates else {}
    if (factor := model.call.adjustments.factor) in candidates:  # The search has shown that need.
        effects.setdefault(str(factor), 1.0)
    if _lacks_its_field(model) and PLACE in candidates:
        return ErrorAdjustments(clusters=PLACE)
    if effects:
        return ErrorAdjustments(clusters=max(effects, key=effects.__getitem__))
    # A wild value has so much leverage that its residual shows nothing.
    return ErrorAdjustments(
        uneven=model.call.adjustments.weights.limits is not None or _is_uneven(rows)
    )


def _lacks_its_field(model: Model) -> bool:
    """Tell whether the pieces were chosen under a field that the fit could not afford."""
    guide = model.call.adjustments.correlation
    return bool(guide and guide.has_field and not model.options.names_its_fit)


def _is_uneven(rows: Residuals) -> bool:
    """Tell whether the variance goes with the terms or the weights, or outdoes its family's."""
    model, design, working_fit = rows.model, rows.design, rows.working_fit
    some = np.arange(0, len(design), len(design) // MOST_ROWS + 1)
    labels, table = rows.labels[some], design.table[some] - model.fits.shift
    fitted = by_row(table[:, :-1], model.fits.coefficients, labels)
    if working_fit.known_residuals is None:
        residuals = (table[:, -1] - fitted) * working_fit.errors.roots[some]
    else:
        residuals = working_fit.errors.whiten(working_fit.residuals)[some]
    squares = residuals**2
    if model.loss.known_dispersion:
        squares *= len(design) / model.df_resid
        is_binary = design.table[:, -1].max() <= 1 and design.root_weights().max() <= 1
        excess = squares.mean() - 2 * squares.std() / np.sqrt(len(some))
        return bool(not is_binary and excess > 1 and squares.mean() > LEAST_EFFECT)
    variables = dict(list(zip(model.encoder.terms, table.T, strict=False))[model.intercept :])
    if len(variables) > 1:
        variables["fitted"] = fitted
    if design.weights is not None:
        variables["weights"] = design.weights[some]
    groups = labels
    if model.pools_noise:
        variables["pieces"], groups = labels, np.zeros_like(labels)
    means = np.bincount(groups, squares) / np.bincount(groups).clip(1)
    squares = np.minimum(squares / means[groups].clip(1e-300), 2 * CLIP**2)
    return clearest(squares, variables, UNEVEN_LEVEL) is not None


def _clusterings(rows: Residuals) -> Iterator[tuple[str, Array]]:
    """Yield the model's own ways to group its rows, each with its name."""
    design, correlation = rows.design, rows.working_fit.errors.correlation
    found: dict[str, Array] = {}
    if design.absorbed is not None:
        found |= dict(zip(rows.model.encoder.absorbed, design.absorbed, strict=True))
    for term in rows.model.encoder.locators if correlation else ():
        positions, units, _ = design.locations[term]
        if term.by:
            found[", ".join(term.by)] = units
        elif 3 * len(set(positions[0, :MOST_ROWS])) < min(len(design), MOST_ROWS):
            found[", ".join(term.columns)] = pd.MultiIndex.from_arrays(positions).factorize()[0]
    if correlation and (grouping := correlation.precision.grouping).places.points.shape[1]:
        found[PLACE] = patches_of(grouping.places, PATCHES)[grouping.of_row]
    elif _lacks_its_field(rows.model):
        numeric = design.coordinates[[not c.levels for c in rows.model.encoder.coordinates]]
        points = Scale.of(numeric, np.zeros(len(numeric)))(numeric)
        grouping = group_rows(points, np.zeros(len(points), int))
        found[PLACE] = patches_of(grouping.places, PATCHES)[grouping.of_row]
    labelled = [coordinate.name for coordinate in rows.model.encoder.coordinates]
    for name, codes in found.items():
        fewest = FEWEST_LABELS if name in labelled else FEWEST_CLUSTERS
        if fewest <= np.count_nonzero(np.bincount(codes)) <= 0.75 * len(design):
            yield name, codes


def _design_effects(rows: WorkingFit, candidates: dict[str, Array]) -> dict[str, float]:
    """Return the largest design effect of any term, for each clustering in which one is clear.

    That is the variance of its coefficients' scores, summed by cluster, over what independent rows
    would give, even with uneven noise.
    """
    units, chosen = rows.design.absorbed_units, np.arange(len(rows.labels))
    if units is not None and len(units) > 2 * TESTED_ROWS and not rows.errors.correlation:
        rows = rows.take(chosen := whole_groups(units, TESTED_ROWS, TESTED_UNITS))
    assert rows.root is not None
    residuals, coef_index = rows.errors.whiten(rows.residuals), rows.fits.coef_index
    residuals *= np.sqrt(len(residuals) / max(len(residuals) - rows.errors.rank, 1))
    directions = rows.root / np.linalg.norm(rows.root, axis=1, keepdims=True).clip(1e-300)
    clusters = {name: pd.factorize(codes[chosen])[0] for name, codes in candidates.items()}
    sums = dict.fromkeys(clusters, np.zeros(1))
    for part, x in islice(rows.influential_rows(), 0, None, len(residuals) // MOST_TESTED + 1):
        influence = x @ directions.T
        scores = influence * residuals[part, None]
        values = np.hstack([scores, scores**2, influence**2])
        for name, codes in clusters.items():
            sums[name] = sums[name] + sum_by(values, codes[part], codes.max() + 1)
    found: dict[str, float] = {}
    for name, totals in sums.items():
        scores, squares, shares = np.split(totals, 3, axis=1)
        left = 1 - shares / shares.sum(axis=0).clip(1e-300)  # The fit takes up the rest.
        for own in map(np.unique, coef_index.T):
            expected = squares[:, own] * left[:, own]
            if not expected.sum() > 1e-6 * squares[:, own].sum():
                continue
            effect = (scores[:, own] ** 2).sum() / expected.sum()
            # Satterthwaite's degrees of freedom, fewer if the coefficients are correlated.
            overlap = ((directions[own] @ directions[own].T) ** 2).sum() / len(own)
            sizes = (left * (1 - left))[:, own] * shares[:, own].any(axis=0)
            degrees = sizes.sum() ** 2 / (sizes**2).sum() / max(overlap, 1)
            tests = coef_index.shape[1] * len(sums)
            if effect > LEAST_EFFECT and chdtrc(degrees, effect * degrees) < CLUSTER_LEVEL / tests:
                found[name] = max(found.get(name, 0.0), float(effect))
    return found


def with_wider_errors(rows: Residuals, error_adjustments: ErrorAdjustments) -> Estimates:
    """Give one regression a sandwich, by cluster or by row, that never falls below its own errors.

    Each cluster's score is scaled up for what the fit takes of it, much as in Bell and McCaffrey's
    CR2. The degrees of freedom are the effective number of clusters, less one.
    """
    model, working_fit, fits = rows.model, rows.working_fit, rows.model.fits
    regression, root = joint_regression(working_fit, HC0), working_fit.root
    assert root is not None
    n, residuals = len(rows.labels), regression.residuals
    noise = _noise_by_row(model, rows.labels, residuals)
    clusters = (
        dict(_clusterings(rows))[error_adjustments.clusters] if error_adjustments.clusters else None
    )
    meat, floor, leverage = (
        np.zeros((regression.width,) * 2),
        np.zeros(regression.width),
        np.zeros(n),
    )
    sums = np.zeros(1)
    for part, x in regression.blocks():
        squares, scores = x**2, x * residuals[part, None]
        floor, leverage[part] = floor + noise[part] @ squares, squares.sum(axis=1)
        if clusters is None:
            scores /= (1 - leverage[part, None]).clip(1e-6)
            meat += scores.T @ scores * n / max(n - working_fit.errors.rank, 1)
        else:
            sums = sums + sum_by(np.hstack([scores, squares]), clusters[part], clusters.max() + 1)
    if clusters is not None:
        scores, shares = np.split(sums, 2, axis=1)
        scores /= np.sqrt((1 - shares).clip(0.05))
        meat = scores.T @ scores
        fits = replace(fits, df_term=_degrees(fits, rows.labels, clusters, leverage))
    bread = bread_of(regression)
    # Few clusters leave directions in which the sandwich would claim no error at all.
    sizes = np.sqrt(floor).clip(1e-150)
    values, vectors = np.linalg.eigh(bread @ meat @ bread / sizes / sizes[:, None])
    root = root @ (sizes[:, None] * vectors * np.sqrt(values.clip(1)))
    wider = fits.with_joint(root @ root.T)
    return replace(wider, cov_root=np.where(np.isnan(fits.cov_root), np.nan, wider.cov_root))


def _noise_by_row(model: Model, labels: Array, residuals: Array) -> Array:
    """Return the variance of each whitened residual that the classical errors go by."""
    if model.loss.known_dispersion:
        return np.ones(len(labels))
    overall = residuals @ residuals / model.df_resid
    own = np.nan_to_num(model.fits.variance, nan=overall)
    return np.full(len(labels), overall) if model.pools_noise else own[labels]


def _degrees(fits: Estimates, labels: Array, clusters: Array, leverage: Array) -> Array:
    """Return degrees of freedom by piece and term, from each cluster's share of the leverage."""
    pieces = len(fits.rss)
    cells, pairs = pd.factorize(clusters.astype(np.int64) * pieces + labels)
    shares, piece = np.bincount(cells, leverage), pairs % pieces
    own = np.bincount(piece, shares) ** 2 / np.bincount(piece, shares**2).clip(1e-300)
    overall = leverage.sum() ** 2 / (np.bincount(clusters, leverage) ** 2).sum()
    effective = np.where(fits.varying, own[:, None], overall)
    # A piece that is one cluster has that cluster's own coefficients, and keeps its errors.
    return np.minimum(fits.degrees, np.where(effective > 1.3, (effective - 1).clip(1), NORMAL))

"""Residual tests, overall and by piece."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from segreg.core import qr
from segreg.core.jit import Array
from segreg.inference.cut_intervals import cuts_with_intervals, intervals_of, knot_errors
from segreg.inference.independence import Verdict, judge_dependence, spatial_dependence
from segreg.inference.jumps import jumps_at
from segreg.inference.model import Model, terms_of_coordinate
from segreg.inference.notes import cautions
from segreg.inference.residuals import Residuals, Training

Test = tuple[float, float]
UNDEFINED = (np.nan, np.nan)
MOST_PROFILED = 100_000  # Rows times bends. Beyond that a profile is slow, and nearly symmetric.
MOST_JUMPS = 20  # Pieces. A summary shows no more.
Z_LIMITS = (-1.959964, 1.959964)


@dataclass(frozen=True)
class Checks:
    """What the summary says of the residuals. It is saved with the model."""

    quantiles: tuple[float, ...]
    normality: float
    equal_variance: float
    equal_variance_in_space: float
    verdict: Verdict
    exact: bool
    """The residuals are rounding error, so nothing was tested."""
    nobs: int
    notes: tuple[str, ...]
    bends: Array
    """If lines meet at knots that were estimated: each one's error and 95% limits."""
    jumps: Array
    """If the only coordinate is a term of lines that need not meet: each jump and its error."""


def jarque_bera(residuals: Array) -> Test:
    """Test normality by n (S^2 + K^2 / 4) / 6. statsmodels' version is slow to import."""
    if len(residuals) < 3 or np.ptp(residuals) <= 1e-9 * np.abs(residuals).max():
        return UNDEFINED
    scores = (residuals - residuals.mean()) / residuals.std()
    squares = scores**2
    skew, excess = (squares * scores).mean(), (squares**2).mean() - 3
    statistic = float(len(residuals) / 6 * (skew**2 + excess**2 / 4))
    return statistic, float(chdtrc(2, statistic))


def breusch_pagan(residuals: Array, regressors: Array) -> Test:
    """Test equal variance in Koenker's form, as R's `bptest` does.

    statsmodels' version is thrown by aliased or badly scaled regressors, which pieces have.
    """
    if len(residuals) < 3 or not residuals.any():
        return UNDEFINED
    squares = (residuals / np.abs(residuals).max()) ** 2
    table = np.empty((len(squares), regressors.shape[1] + 2))
    table[:, 0], table[:, 1:-1], table[:, -1] = 1.0, regressors, squares
    shift = qr.choose_shift(table, intercept=True)
    full = qr.factor_rows(table, shift, None)
    kept, factor = qr.drop_aliased(full, qr.alias_limits(full, shift, True))
    explained, total = (factor[1:-1, -1] ** 2).sum(), (factor[1:, -1] ** 2).sum()
    if not 1 < len(kept) < len(squares) or total < 1e-20:
        return UNDEFINED
    statistic = float(len(squares) * explained / total)
    return statistic, float(chdtrc(len(kept) - 1, statistic))


def check_residuals(training: Training) -> Checks:
    """Run the few tests that the summary shows."""
    rows = training.residuals
    design, exact = rows.design, rows.model.is_exact
    residuals = np.zeros(len(design)) if exact else rows.tested
    # A family's residuals need not be normal, and Huber's loss is for those that are not.
    gaussian = residuals if rows.model.loss.is_quadratic else np.zeros(0)
    return Checks(
        tuple(np.quantile(rows.whitened, [0, 0.25, 0.5, 0.75, 1]).tolist()),
        jarque_bera(gaussian)[1],
        breusch_pagan(gaussian, design.table[:, :-1])[1],
        breusch_pagan(gaussian, _coordinates(rows).T)[1],
        judge_dependence(rows, residuals),
        exact,
        len(design),
        cautions(rows, training.searched, exact),
        _bends(rows.model, training),
        _jumps(rows.model, training),
    )


def _jumps(model: Model, training: Training) -> Array:
    is_term = model.partition.axes == 1 and terms_of_coordinate(model.encoder, any).any()
    if not is_term or model.continuous or not 1 < model.partition.n_pieces <= MOST_JUMPS:
        return np.empty((0, 2))
    return jumps_at(model, training, *cuts_with_intervals(model, training, 0.05))


def _bends(model: Model, training: Training) -> Array:
    if not model.continuous or model.options.given:
        return np.empty((0, 3))
    errors = knot_errors(model)
    if model.nobs * len(errors) <= MOST_PROFILED:
        return np.column_stack([errors, intervals_of(model, training, 0.05)])
    return np.column_stack([errors, model.partition.position[:, None] + np.outer(errors, Z_LIMITS)])


def tabulate_tests(rows: Residuals) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the tests of all rows, one a line, and of each piece, one a column."""
    from statsmodels.stats.stattools import durbin_watson  # Slow to import.

    model, design, coordinates = rows.model, rows.design, _coordinates(rows)
    scales = coordinates.std(axis=1)
    residuals = np.zeros(len(design)) if rows.model.is_exact else rows.tested

    def run(chosen: Array, factor: Array, estimable: Array) -> dict[str, Test]:
        own, places = residuals[chosen], coordinates[:, chosen]
        tests = {
            "jarque_bera": jarque_bera(own) if model.loss.is_quadratic else UNDEFINED,
            "breusch_pagan": breusch_pagan(own, design.table[chosen, :-1]),
            "breusch_pagan_coordinates": breusch_pagan(own, places.T),
        }
        for coordinate, values in zip(model.encoder.coordinates, places, strict=True):
            ordered = own[np.argsort(values, kind="stable")]
            statistic = float(durbin_watson(ordered)) if len(own) > 2 and own.any() else np.nan
            tests[f"durbin_watson_{coordinate.name}"] = statistic, np.nan
        tests["moran_i"] = spatial_dependence(own, places, scales)
        unshifted = factor[:, :-1] + np.outer(factor[:, 0], model.fits.shift[:-1])
        condition = float(np.linalg.cond(unshifted[:, estimable])) if estimable.any() else np.nan
        return tests | {"condition_number": (condition, np.nan)}

    tests = run(np.arange(len(design)), model.sums.pooled.factor[0], model.pooled.estimable[0])
    overall = pd.DataFrame(
        list(tests.values()), pd.Index(tests, name="test"), ["statistic", "p_value"]
    )
    lines, sigma = [], np.sqrt(model.fits.variance)
    for regime, chosen in zip(model.partition.regimes, rows.piece_members, strict=True):
        line = {"nobs": len(chosen), "sigma": sigma[regime]}
        found = run(chosen, model.sums.factor[regime], model.plain.estimable[regime])
        for name, (statistic, pvalue) in found.items():
            line[name] = statistic
            if not name.startswith(("durbin", "condition")):
                line[f"{name}_p"] = pvalue
        lines.append(line)
    return overall, pd.DataFrame(lines).rename_axis("piece")


def _coordinates(rows: Residuals) -> Array:
    """Return the coordinates, with levels shuffled whose order was learned from the response."""
    encoder, coordinates = rows.model.encoder, rows.design.coordinates
    for axis in np.flatnonzero(encoder.unordered):
        coordinates = coordinates.copy()
        shuffled = np.random.default_rng(0).permutation(len(encoder.coordinates[axis].levels))
        coordinates[axis] = shuffled[coordinates[axis].astype(np.intp)]
    return coordinates

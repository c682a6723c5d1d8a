"""The reported fit under a correlation: GLS coefficients, their errors, and the field."""

from dataclasses import replace

import numpy as np

from segreg.estimate.correlated.field import Field, Scale
from segreg.estimate.correlated.learner import Learner
from segreg.estimate.correlated.likelihood import Learned
from segreg.estimate.correlated.precision import Precision, label_rows
from segreg.estimate.correlated.state import State
from segreg.estimate.fits import Fits, fit_pieces
from segreg.estimate.sums import Sums
from segreg.formula.design import Design
from segreg.geometry.ranks import rows_by_piece
from segreg.linalg.joint import JointFit
from segreg.linalg.variance import shrink_variance
from segreg.runtime.jit import Array

FEWEST_DEGREES = 2.0  # The approximation means little below this.


class Generalised:
    """GLS as a correction to each piece's OLS, in that fit's orthonormal basis."""

    def __init__(self, table: Array, labels: Array, plain: Fits, precision: Precision) -> None:
        z = np.empty_like(table)
        for piece, rows in enumerate(rows_by_piece(labels, len(plain.rss))):
            x = table[rows, :-1]
            z[rows, :-1] = x @ plain.inverse[piece]
            z[rows, -1] = table[rows, -1] - x @ plain.coefficients[piece]
        self.plain, self.rows = plain, label_rows(precision.grouping, z, labels, len(plain.rss))

    def solve(self, precision: Precision) -> tuple[Array, Array]:
        """Return the coefficients, and their covariance as (piece, term, piece, term)."""
        basis, z = self.plain.inverse, self.rows.z
        fit = JointFit(precision.gram(self.rows), z.shape[1] - 1)
        covariance = np.einsum("kai,kilj,lbj->kalb", basis, fit.inverse, basis, optimize=True)
        variance = fit.rss / max(len(z) - len(fit.kept), 1)
        step = np.einsum("kij,kj->ki", basis, fit.coefficients)
        return self.plain.coefficients + step, variance * covariance


def report(
    rows: Design,
    state: State,
    sums: Sums,
    intercept: bool,
    learner: Learner,
    learned: Learned,
    scale: Scale,
) -> tuple[Fits, Field]:
    """Fit the pieces of `state`, whose rows are `rows`, and keep what predictions need."""
    precision, labels, plain = state.precision, state.labelled.labels, fit_pieces(sums, intercept)
    roots = rows.root_weights()
    table = (rows.table - sums.shift) * roots[:, None]
    problem = Generalised(table, labels, plain, precision)
    coefficients, covariance = problem.solve(precision)
    fits = plain.with_joint(coefficients, covariance)
    degrees = _degrees(problem, fits, learner, learned)

    residuals = table[:, -1] - np.einsum("ij,ij->i", table[:, :-1], coefficients[labels])
    rss = np.bincount(labels, precision.whiten(residuals[:, None])[:, 0] ** 2)
    # As in the plain fit, a piece's errors go by its own noise level.
    common = max(rss.sum() / max(plain.df_resid.sum(), 1), 1e-300)
    own = np.sqrt(shrink_variance(rss, plain.df_resid, common) / common)
    fits = plain.with_joint(coefficients, covariance * np.outer(own, own)[:, None, :, None])
    fits = replace(fits, rss=rss, df_term=degrees)

    grouping, one_piece = precision.grouping, fit_pieces(sums.pooled, intercept)
    pooled = Generalised(table, np.zeros_like(labels), one_piece, precision).solve(precision)[0][0]
    pairs, pair = np.unique(
        grouping.of_row.astype(np.int64) * state.size + labels, return_inverse=True
    )
    place, piece = np.divmod(pairs, state.size)
    totals = np.column_stack([np.bincount(pair, column) for column in table.T])
    means = totals / grouping.places.count[place, None]
    return fits, Field(
        learned.parameters,
        scale,
        grouping.places,
        place,
        piece,
        means,
        float(np.mean(1 / roots)),
        pooled,
        precision.log_determinant,
        learned.converged,
    )


def _degrees(problem: Generalised, fits: Fits, learner: Learner, learned: Learned) -> Array:
    """Return Satterthwaite's degrees of freedom, by piece and term.

    A level's error rests on the range, which few independent stretches of the data may have shown.
    """
    likelihood = learner.likelihood(problem.rows.z, problem.rows.labels)
    variance = 2 / fits.df_test[:, None] + np.zeros(fits.coefficients.shape)
    for parameters in likelihood.one_error_away(learned.parameters):
        other = problem.plain.with_joint(*problem.solve(learner.precision(parameters)))
        with np.errstate(divide="ignore", invalid="ignore"):
            variance += np.nan_to_num(2 * np.log(other.bse / fits.bse), posinf=0, neginf=0) ** 2
    return np.maximum(2 / variance, np.minimum(FEWEST_DEGREES, fits.df_test[:, None]))

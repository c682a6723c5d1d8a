"""The reported fit under a correlation: GLS coefficients, their errors, and the field."""

from dataclasses import replace

import numpy as np

from segreg.estimate.field.fitted import Field, Scale
from segreg.estimate.field.learner import Learner
from segreg.estimate.field.precision import Precision, label_rows
from segreg.estimate.field.reml import Learned, Likelihood
from segreg.estimate.fits import Fits, by_row, fit_pieces, orthonormal_rows
from segreg.estimate.sums import Sums
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.linalg.gram import JointFit
from segreg.linalg.variance import shrink_variance
from segreg.runtime.jit import Array

FEWEST_DEGREES = 2.0  # The approximation means little below this.


class Generalised:
    """GLS as a correction to OLS, in that fit's orthonormal basis."""

    def __init__(self, table: Array, labels: Array, plain: Fits, precision: Precision) -> None:
        x = table[:, :-1]
        residuals = table[:, -1] - by_row(x, plain.coefficients, labels)
        z = np.column_stack([orthonormal_rows(x, plain, labels), residuals])
        self.plain, self.rows = plain, label_rows(precision.grouping, z, labels, len(plain.rss))

    def solve(self, precision: Precision) -> Fits:
        """Return the coefficients with their covariance."""
        plain, n = self.plain, len(self.rows.z)
        fit, basis = (
            JointFit(precision.gram(self.rows), plain.varying),
            plain.in_slots(plain.inverse),
        )
        inverse = np.zeros(basis.shape)
        inverse[fit.slots[:, :, None, None], fit.slots] = fit.inverse
        variance = fit.rss / max(n - len(fit.kept), 1)
        step = np.einsum("kij,kj->ki", plain.inverse, fit.coefficients)
        moved = replace(plain, coefficients=plain.coefficients + step)
        return moved.with_joint(variance * basis @ inverse @ basis.T)


def report(
    rows: Design,
    precision: Precision,
    labels: Array,
    sums: Sums,
    encoder: Encoder,
    learner: Learner,
    learned: Learned,
    scale: Scale,
    joined: Array | None = None,
) -> tuple[Fits, Field]:
    """Fit the pieces, or take the coefficients of `joined` lines; keep what predictions need."""
    intercept, pieces = encoder.intercept, len(sums.nobs)
    plain, roots = fit_pieces(sums, intercept, encoder.shared), rows.root_weights()
    table = (rows.table - sums.shift) * roots[:, None]
    problem = Generalised(table, labels, plain, precision)
    fits = problem.solve(precision)
    fits = fits if joined is None else replace(fits, coefficients=joined)
    residuals = table[:, -1] - by_row(table[:, :-1], fits.coefficients, labels)
    rss = np.bincount(labels, precision.whiten(residuals[:, None])[:, 0] ** 2)
    assert fits.joint is not None
    if encoder.shared or joined is not None:
        free = len(labels) - fits.n_coefficients
        fits = fits.with_one_noise(rss, free, sums.nobs).with_joint(fits.joint)
        fits = replace(fits, df_term=_degrees(problem, fits, learner, learned))
    else:  # As in the plain fit, a piece's errors go by its own noise level.
        degrees = _degrees(problem, fits, learner, learned)
        common = max(rss.sum() / max(plain.df_resid.sum(), 1), 1e-300)
        own = np.sqrt(shrink_variance(rss, plain.df_resid, common) / common).repeat(
            len(plain.varying)
        )
        fits = replace(fits.with_joint(fits.joint * np.outer(own, own)), rss=rss, df_term=degrees)

    grouping, one_piece = precision.grouping, fit_pieces(sums.pooled, intercept)
    pooled = Generalised(table, np.zeros_like(labels), one_piece, precision).solve(precision)
    pairs, pair = np.unique(grouping.of_row.astype(np.int64) * pieces + labels, return_inverse=True)
    place, piece = np.divmod(pairs, pieces)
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
        pooled.coefficients[0],
        precision.log_determinant,
        learned.converged,
    )


def _degrees(problem: Generalised, fits: Fits, learner: Learner, learned: Learned) -> Array:
    """Return Satterthwaite's degrees of freedom, by piece and term.

    A level's error rests on the range, which few independent stretches of the data may have shown.
    """
    likelihood = Likelihood(learner.layout.sample, problem.rows, fits.varying)
    variance = 2 / fits.df_test[:, None] + np.zeros(fits.coefficients.shape)
    for parameters in likelihood.one_error_away(learned.parameters):
        other = problem.solve(learner.precision(parameters))
        with np.errstate(divide="ignore", invalid="ignore"):
            variance += np.nan_to_num(2 * np.log(other.bse / fits.bse), posinf=0, neginf=0) ** 2
    return np.maximum(2 / variance, np.minimum(FEWEST_DEGREES, fits.df_test[:, None]))

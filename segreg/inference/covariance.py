"""Robust covariances, and each piece's statsmodels result."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from segreg import undocumented
from segreg.errors import SegregError
from segreg.estimate.fits import Fits
from segreg.formula.design import Design
from segreg.geometry.ranks import rows_by_piece
from segreg.runtime.jit import Array

HETEROSKEDASTIC = ("HC0", "HC1", "HC2", "HC3")
KINDS = ("nonrobust", *HETEROSKEDASTIC, "cluster", "HAC")


@dataclass(frozen=True)
class Covariance:
    """The kind of standard errors, and statsmodels' options for it but for the groups."""

    kind: str = "nonrobust"
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def block(self) -> int:
        """How many consecutive rows must stay together when rows are split or resampled."""
        return max(1, 4 * int(self.options.get("maxlags", 0)))

    def keywords(self, design: Design) -> dict[str, Any]:
        """Return statsmodels' `cov_kwds` for one piece."""
        if design.groups is None:
            return dict(self.options)
        return self.options | {"groups": np.unique(design.groups, return_inverse=True)[1]}


def _whitened(fits: Fits, piece: int, design: Design) -> tuple[Array, Array]:
    """Return a piece's weighted design in an orthonormal basis, and its weighted residuals."""
    rows = (design.table - fits.shift) * design.root_weights()[:, None]
    basis = rows[:, :-1] @ fits.inverse[piece][:, fits.estimable[piece]]
    return basis, rows[:, -1] - rows[:, :-1] @ fits.coefficients[piece]


def _obstacle(covariance: Covariance, basis: Array, keywords: dict[str, Any]) -> str | None:
    if covariance.kind == "cluster" and keywords["groups"].max() == 0:
        return "its rows are all in a single cluster"
    if covariance.kind in ("HC2", "HC3") and (basis**2).sum(axis=1).max() > 1 - 1e-9:
        return f"a row has leverage 1, for which {covariance.kind} is undefined; HC1 is not"
    if covariance.kind == "HAC" and keywords["maxlags"] >= len(basis):
        return "it has no more rows than maxlags"
    return None


def with_covariance(fits: Fits, design: Design, labels: Array, covariance: Covariance) -> Fits:
    """Replace the classical covariance of each piece."""
    if covariance.kind == "nonrobust":
        return fits
    from statsmodels.regression.linear_model import OLS  # Slow to import.

    spread, df_test, notes = fits.spread.copy(), fits.df_test.copy(), dict(fits.notes)
    design = design.numbers_only()
    for piece, rows in enumerate(rows_by_piece(labels, len(spread))):
        if piece in notes or not fits.rank[piece]:
            continue
        own, kept = design.take(rows), fits.estimable[piece]
        # statsmodels does not scale, so it is given a problem of condition number 1.
        basis, residuals = _whitened(fits, piece, own)
        keywords = covariance.keywords(own)
        if obstacle := _obstacle(covariance, basis, keywords):
            spread[piece], df_test[piece], notes[piece] = np.nan, np.nan, obstacle
            continue
        result = OLS(residuals, basis, hasconst=False).fit("qr", covariance.kind, keywords, True)
        values, vectors = np.linalg.eigh(result.cov_params())
        if values[0] < -1e-10 * values[-1]:
            spread[piece], df_test[piece] = np.nan, np.nan
            notes[piece] = "the kernel gives a negative variance; use the Bartlett kernel"
            continue
        spread[piece][:, kept] = fits.inverse[piece][:, kept] @ (vectors * np.sqrt(values.clip(0)))
        df_test[piece] = undocumented.degrees_for_tests(result)
    return replace(fits, spread=spread, df_test=df_test, notes=notes)


def statsmodels_result(
    fits: Fits,
    piece: int,
    design: Design,
    terms: tuple[str, ...],
    response: str,
    covariance: Covariance,
) -> Any:
    """Fit a piece's rows in statsmodels, giving it our factorisation in place of its own.

    Its pseudo-inverse would take a column of large values, such as Unix time, for aliased.
    """
    from statsmodels.regression import linear_model as lm

    kept = fits.estimable[piece]
    if not kept.any():
        raise SegregError(f"No term can be estimated in piece {piece}. Keep the intercept.")
    y = pd.Series(design.table[:, -1], design.index, name=response)
    x = pd.DataFrame(design.table[:, :-1][:, kept], design.index, np.array(terms, object)[kept])
    model = lm.OLS(y, x) if design.weights is None else lm.WLS(y, x, design.weights)
    inverse = fits.unshifted_root(fits.inverse[piece])[np.ix_(kept, kept)]
    pseudo_inverse, unscaled = inverse @ _whitened(fits, piece, design)[0].T, inverse @ inverse.T
    undocumented.set_factorisation(model, pseudo_inverse, unscaled)
    result = (lm.OLSResults if design.weights is None else lm.RegressionResults)(
        model,
        fits.unshifted(fits.coefficients[piece])[kept],
        unscaled,
        cov_type="nonrobust" if piece in fits.notes else covariance.kind,
        cov_kwds=covariance.keywords(design),
        use_t=True,
    )
    if covariance.kind != "nonrobust" or piece in fits.notes:
        root = fits.unshifted_root(fits.spread[piece])[kept]
        undocumented.set_covariance(result, root @ root.T)
    return lm.RegressionResultsWrapper(result)

"""Robust covariances of one OLS in each piece."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from segreg import undocumented
from segreg.estimate.fits import Fits
from segreg.formula.design import Design
from segreg.geometry.ranks import rows_by_piece
from segreg.runtime.jit import Array

HETEROSKEDASTIC = ("HC0", "HC1", "HC2", "HC3")
KINDS = ("nonrobust", *HETEROSKEDASTIC, "cluster", "HAC")
ONE_CLUSTER = "its rows are all in a single cluster"
NEGATIVE = "the kernel gives a negative variance; use the Bartlett kernel"


@dataclass(frozen=True)
class Covariance:
    """The kind of standard errors, and statsmodels' options for it but for the groups."""

    kind: str = "nonrobust"
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def block(self) -> int:
        """How many consecutive rows must stay together when rows are split or resampled."""
        return max(1, 4 * int(self.options.get("maxlags", 0)))

    def inflated(self, residuals: Array, leverage: Array) -> Array:
        """Return the residuals that go into the sandwich."""
        return residuals / (1 - leverage) ** {"HC2": 0.5, "HC3": 1}.get(self.kind, 0)

    def correction(self, rows: int, rank: int, clusters: int) -> float:
        """Return the factor for few rows and clusters."""
        factor = rows / max(rows - rank, 1)
        if self.kind == "cluster":
            factor *= clusters / (clusters - 1) * (rows - 1) / rows
        used = self.options.get("use_correction", self.kind in ("HC1", "cluster"))
        return factor if used else 1.0

    def most_degrees(self, clusters: int) -> float:
        """Return the limit that clusters set on the degrees of freedom."""
        limited = self.kind == "cluster" and self.options.get("df_correction", True)
        return clusters - 1 if limited else np.inf

    def keywords(self, design: Design) -> dict[str, Any]:
        """Return statsmodels' `cov_kwds` for one piece."""
        if design.groups is None:
            return dict(self.options)
        return self.options | {"groups": np.unique(design.groups, return_inverse=True)[1]}


def whitened_piece(fits: Fits, piece: int, design: Design) -> tuple[Array, Array]:
    """Return a piece's weighted design in an orthonormal basis, and its weighted residuals."""
    rows = (design.table - fits.shift) * design.root_weights()[:, None]
    basis = rows[:, :-1] @ fits.inverse[piece][:, fits.estimable[piece]]
    return basis, rows[:, -1] - rows[:, :-1] @ fits.coefficients[piece]


def obstacle(covariance: Covariance, rows: int, clusters: int, leverage: Array) -> str | None:
    """Say why a regression cannot have robust errors, if so."""
    if covariance.kind == "cluster" and clusters < 2:
        return ONE_CLUSTER
    if covariance.kind in ("HC2", "HC3") and leverage.max() > 1 - 1e-9:
        return f"a row has leverage 1, for which {covariance.kind} is undefined; HC1 is not"
    if covariance.kind == "HAC" and covariance.options["maxlags"] >= rows:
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
        basis, residuals = whitened_piece(fits, piece, own)
        keywords = covariance.keywords(own)
        clusters = np.max(keywords.get("groups", 0)) + 1
        if note := obstacle(covariance, len(basis), clusters, (basis**2).sum(axis=1)):
            spread[piece], df_test[piece], notes[piece] = np.nan, np.nan, note
            continue
        result = OLS(residuals, basis, hasconst=False).fit("qr", covariance.kind, keywords, True)
        values, vectors = np.linalg.eigh(result.cov_params())
        if values[0] < -1e-10 * values[-1]:
            spread[piece], df_test[piece], notes[piece] = np.nan, np.nan, NEGATIVE
            continue
        spread[piece][:, kept] = fits.inverse[piece][:, kept] @ (vectors * np.sqrt(values.clip(0)))
        df_test[piece] = undocumented.degrees_for_tests(result)
    return replace(fits, spread=spread, df_test=df_test, notes=notes)

"""The kinds of standard errors, and their corrections for few rows and clusters."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from segreg.estimate.losses.base import Loss
from segreg.formula.design import Design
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

    def under(self, loss: Loss) -> "Covariance":
        """Return the kind that is computed. As in statsmodels, a GLM has HC0 for HC1 to HC3."""
        return Covariance("HC0") if loss.has_link and self.kind in HETEROSKEDASTIC else self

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


def obstacle(covariance: Covariance, rows: int, clusters: int, leverage: Array) -> str | None:
    """Say why a regression cannot have robust errors, if so."""
    if covariance.kind == "cluster" and clusters < 2:
        return ONE_CLUSTER
    if covariance.kind in ("HC2", "HC3") and leverage.max() > 1 - 1e-9:
        return f"a row has leverage 1, for which {covariance.kind} is undefined; HC1 is not"
    if covariance.kind == "HAC" and covariance.options["maxlags"] >= rows:
        return "it has no more rows than maxlags"
    return None

"""The kinds of standard errors: which rows each takes to be dependent, and its corrections."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from segreg.formula.design import Design
from segreg.formula.family import Family
from segreg.runtime.jit import Array

HETEROSKEDASTIC = ("HC0", "HC1", "HC2", "HC3")
KINDS = ("nonrobust", *HETEROSKEDASTIC, "cluster", "HAC")
ONE_CLUSTER = "its rows are all in a single cluster"
NEGATIVE = "the kernel gives a negative variance; use the Bartlett kernel"
EXACT = 1 - 1e-9  # A leverage beyond which a row is fitted exactly.
FEWEST_CLUSTERS = 10  # With fewer, their spread says little.
BLOCK_LAGS = 4  # A run of this many times `maxlags` keeps most serial dependence within it.


@dataclass(frozen=True)
class Covariance:
    """The kind of standard errors, and its `cov_kwds` but for the columns."""

    kind: str = "nonrobust"
    options: dict[str, Any] = field(default_factory=dict)
    ways: int = 0
    """The number of columns of `groups`."""
    timed: bool = False
    """Whether lags are counted in `time`, and not in rows."""
    is_default: bool = False
    """The caller has named none, so the errors allow for what the data show."""

    @property
    def allows_dependence(self) -> bool:
        """Whether rows may be dependent."""
        return self.kind in ("cluster", "HAC")

    @property
    def ties_pieces(self) -> bool:
        """Whether the coefficients of different pieces may be correlated."""
        return self.kind == "cluster" or self.timed

    def clusters(self, design: Design) -> list[Array]:
        """Return each row's cluster, for each way in which rows are dependent.

        Under HAC these are runs in time, or whole units if there are enough of those.
        """
        if self.kind != "HAC":
            return [] if design.groups is None else list(design.groups)
        if design.groups is not None and len(np.unique(design.groups)) >= FEWEST_CLUSTERS:
            return list(design.groups)
        periods = np.arange(len(design)) if design.periods is None else design.periods
        lags, periods = self.options["maxlags"], periods - periods.min()
        length = max(min(BLOCK_LAGS * lags, (periods.max() + 1) // FEWEST_CLUSTERS), lags + 1)
        runs = periods // length
        return [runs if design.groups is None else design.groups[0] * (runs.max() + 1) + runs]

    def under(self, family: Family | None, has_effects: bool) -> "Covariance":
        """Return the kind that is computed.

        As in statsmodels, a GLM has HC0 for HC1 to HC3. Absorbed effects are too many for that.
        """
        is_named = self.kind in HETEROSKEDASTIC and not self.is_default
        return Covariance("HC0") if family and is_named and not has_effects else self

    def inflated(self, residuals: Array, leverage: Array) -> Array:
        """Return the residuals that go into the sandwich."""
        if self.is_default:  # A row that is fitted exactly has the others' noise.
            is_exact = leverage > EXACT
            inflated = residuals / np.where(is_exact, 1.0, 1 - leverage)
            typical = np.sqrt(inflated @ inflated / max(len(inflated), 1))
            return np.where(is_exact, typical, inflated)
        return residuals / (1 - leverage).clip(1e-12) ** {"HC2": 0.5, "HC3": 1}.get(self.kind, 0)

    def correction(self, rows: int, rank: int, clusters: int) -> float:
        """Return the factor for few rows and clusters. With `time`, periods count as clusters."""
        factor = rows / max(rows - rank, 1)
        if self.ties_pieces:
            factor *= clusters / (clusters - 1) * (rows - 1) / rows
        used = self.options.get("use_correction", self.kind == "HC1" or self.ties_pieces)
        return factor if used else 1.0

    def most_degrees(self, clusters: int) -> float:
        """Return the limit that clusters set on the degrees of freedom."""
        limited = self.ties_pieces and self.options.get("df_correction", True)
        return clusters - 1 if limited else np.inf

    def obstacle(self, rows: int, clusters: int, leverage: float) -> str | None:
        """Say why a regression cannot have robust errors, if so."""
        if self.kind == "cluster" and clusters < 2:
            return ONE_CLUSTER
        if self.kind in ("HC2", "HC3") and leverage > EXACT and not self.is_default:
            return f"a row has leverage 1, for which {self.kind} is undefined; HC1 is not"
        if self.kind == "HAC" and self.options["maxlags"] >= rows:
            return "it has no more rows than maxlags"
        if self.timed and clusters < 2:
            return "its rows are all in a single period"
        if self.timed and not self.ways and self.options["maxlags"] >= clusters:
            return "it has no more periods than maxlags"
        return None

    def keywords(self, design: Design) -> dict[str, Any]:
        """Return statsmodels' `cov_kwds` for one piece."""
        if self.kind != "cluster" or design.groups is None:
            return dict(self.options)
        ways = [np.unique(groups, return_inverse=True)[1] for groups in design.groups]
        return self.options | {"groups": ways[0] if len(ways) == 1 else np.column_stack(ways)}

"""The options of one fit, with the kinds of standard errors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from segreg.core.jit import Array
from segreg.formula.correlation import Structure
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.family import Family
from segreg.search.cost import Settings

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


LOSSES = (None, "huber")
FLAT = (None, "first", "last", "middle", "ends")


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments of `fit`, once checked. A fitted model's also hold what the data chose."""

    search: Settings = field(default_factory=Settings)
    correlation: Structure | None = None
    family: Family | None = None
    loss: str | None = None
    continuous: bool = False
    flat: str | None = None
    cuts: Mapping[str, Any] | None = None
    regimes: bool = False
    covariance: Covariance = field(default_factory=Covariance)
    honest: bool = False
    missing: str = "drop"
    weights: Any = None
    """A column's name, or an array."""
    groups: tuple[Any, ...] = ()
    """A name or an array for each way in which `cov_kwds` groups the rows."""
    time: Any = None
    """The name or the array that `cov_kwds` counts lags in."""

    def with_search(self, **changes: Any) -> "Options":
        """Return the options with other settings of the search."""
        return replace(self, search=replace(self.search, **changes))

    @property
    def given(self) -> bool:
        """Whether the caller gave the cuts."""
        return self.cuts is not None

    @property
    def minimises_squares(self) -> bool:
        """Whether the fit has neither a family nor a robust loss."""
        return self.family is None and self.loss is None

    @property
    def names_its_fit(self) -> bool:
        """Whether the caller has asked for a fit that "auto" must not replace with GLS."""
        return self.covariance.kind != "nonrobust" or self.loss is not None or self.honest

    @property
    def remedy_for_divergence(self) -> str:
        """What to try if the fit does not converge."""
        if self.correlation:
            return "Try another correlation=, or add a missing trend or regressor."
        return "Try another link, or fewer terms." if self.family else "Try fewer terms."

    @property
    def could_resist_outliers(self) -> bool:
        """Whether Huber's loss could take the place of this one."""
        return self.minimises_squares and (self.correlation is None or self.correlation.auto)

    def is_least_squares(self, encoder: Encoder) -> bool:
        """Tell whether each regime's coefficients are least squares on its own rows."""
        are_linked = encoder.shared or encoder.absorbed or self.continuous or self.correlation
        return self.minimises_squares and not are_linked

    def is_plain(self, encoder: Encoder) -> bool:
        """Tell whether each regime's coefficients and standard errors are those of its own OLS."""
        return self.is_least_squares(encoder) and not self.given

    def pools_noise(self, encoder: Encoder) -> bool:
        """Tell whether the pieces are one regression, with one noise level."""
        return bool(encoder.shared or encoder.absorbed or self.continuous or self.given)

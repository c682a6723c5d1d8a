"""The options of one fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from segreg.formula.correlation import Structure
from segreg.formula.covariance import Covariance
from segreg.formula.encoding.encoder import Encoder
from segreg.formula.family import Family
from segreg.search.settings import Settings

LOSSES = (None, "huber")
FLAT = (None, "first", "last")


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
    def flat_piece(self) -> int:
        """The index of the piece that is `flat`."""
        return 0 if self.flat == "first" else -1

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

"""A family of a generalised linear model, and the responses that it allows."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from segreg.core.jit import Array
from segreg.core.undocumented import forget_trials
from segreg.errors import SegregError

NAMED = ("gaussian", "binomial", "poisson", "quasipoisson", "negativebinomial", "gamma")
CLASSES = {
    "gaussian": "Gaussian",
    "binomial": "Binomial",
    "poisson": "Poisson",
    "quasipoisson": "Poisson",
    "gamma": "Gamma",
    "inverse Gaussian": "InverseGaussian",
    "negative binomial": "NegativeBinomial",
    "Tweedie": "Tweedie",
}


@dataclass(frozen=True, eq=False)
class Family:
    """One of `CLASSES`, with statsmodels' object for it."""

    name: str
    distribution: Any
    fits_shape: bool = False
    """A negative binomial's `alpha` is estimated, and not given."""

    def with_alpha(self, alpha: float) -> "Family":
        """Return a negative binomial of another shape."""
        distribution = type(self.distribution)(self.link, alpha=alpha, check_link=False)
        return Family(self.name, distribution, self.fits_shape)

    @property
    def link(self) -> Any:
        """The statsmodels link."""
        return self.distribution.link

    @property
    def link_name(self) -> str:
        """The link in one word."""
        name = type(self.link).__name__.lower()
        return f"power {self.link.power:g}" if name == "power" else name

    @property
    def call(self) -> str:
        """The option as one could type it."""
        if self.fits_shape:
            return repr("negativebinomial")
        if self.name in NAMED[1:] and self.link_name == (
            "logit" if self.name == "binomial" else "log"
        ):
            return repr(self.name)
        return f"<{self.name}, {self.link_name} link>"

    @property
    def known_dispersion(self) -> bool:
        """Whether the mean fixes the variance."""
        return self.name in ("binomial", "poisson", "negative binomial")

    @property
    def limits(self) -> tuple[float, float]:
        """The range of the mean."""
        free = self.name == "gaussian" or getattr(self.distribution, "var_power", 1) == 0
        return -np.inf if free else 0.0, 1.0 if self.name == "binomial" else np.inf

    def check(self, y: Array, weighted: bool, name: str, index: pd.Index) -> None:
        """Raise at the first response that the family does not allow."""
        low, high = self.limits
        power = getattr(self.distribution, "var_power", 1)
        positive = self.name in ("gamma", "inverse Gaussian") or power >= 2
        bad = (y <= low if positive else y < low) | (y > high)
        wanted = "above 0" if positive else "at least 0"
        remedy = "Correct those rows, set them to NaN, or choose another family."
        if self.name == "binomial":
            bad |= (y % 1 != 0) & (not weighted)
            wanted = "0 or 1, or a proportion with its trials in weights="
            remedy = "For successes write I(successes / trials); for two codes, C(y)."
        if len(rows := np.flatnonzero(bad)):
            more = f" (one of {len(rows):,} such rows)" if len(rows) > 1 else ""
            raise SegregError(
                f"A {self.name} response must be {wanted}, but {name!r} is {y[rows[0]]:g} at index "
                f"{index[rows[0]]}{more}. {remedy}"
            )


def parse_family(family: Any) -> Family | None:
    """Parse `family=`; None is least squares."""
    if family is None or (isinstance(family, str) and family.lower() == "gaussian"):
        return None
    from statsmodels.genmod import families  # Slow to import.

    if isinstance(family, str) and family.lower() == "negativebinomial":
        return Family("negative binomial", families.NegativeBinomial(alpha=1.0), fits_shape=True)
    if isinstance(family, str) and (name := family.lower()) in NAMED:
        link = families.links.Log() if name == "gamma" else None
        return Family(name, getattr(families, CLASSES[name])(link))
    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    for name, kind in CLASSES.items():
        if isinstance(family, getattr(families, kind)):
            plain = name == "gaussian" and isinstance(family.link, families.links.Identity)
            own = copy.deepcopy(family)
            forget_trials(own)
            return None if plain else Family(name, own)
    raise SegregError(
        f"family must be one of {', '.join(map(repr, NAMED))}, or a statsmodels family such as "
        f"sm.families.Binomial(sm.families.links.Probit()), not {family!r}."
    )

"""A saved model's family."""

from collections.abc import Mapping
from typing import Any

from segreg.errors import SegregError
from segreg.formula.family import CLASSES, Family
from segreg.storage.values import expect, to_array

LINKS = (
    *("Identity", "Log", "Logit", "Probit", "CLogLog", "LogLog", "LogC", "Cauchy", "Sqrt"),
    *("InversePower", "InverseSquared", "Power", "NegativeBinomial"),
)
PARAMETERS = {"Power": "power", "NegativeBinomial": "alpha", "Tweedie": "var_power"}


def from_family(family: Family) -> dict[str, Any]:
    """Write a family by the names of statsmodels' classes."""
    kinds = type(family.distribution), type(family.link)
    link = next((kind.__name__ for kind in kinds[1].__mro__ if kind.__name__ in LINKS), "")
    ours = all(kind.__module__.startswith("statsmodels.") for kind in kinds)
    if ours and link in ("Probit", "Cauchy"):  # These can be given another distribution.
        ours = getattr(family.link.dbn, "name", "") == {"Probit": "norm", "Cauchy": "cauchy"}[link]
    if not ours or not link or kinds[1].__name__ == "CDFLink":
        raise SegregError(
            "A family or link of your own cannot be saved. Use statsmodels', or pickle it."
        )
    parts = (family.distribution, CLASSES[family.name]), (family.link, link)
    own, of_link = (
        float(getattr(part, PARAMETERS[name])) if name in PARAMETERS else None
        for part, name in parts
    )
    content = {"name": family.name, "parameter": own, "link": link, "link_parameter": of_link}
    return content | {"fits_shape": family.fits_shape}


def to_family(content: Mapping[str, Any]) -> Family:
    """Read a family."""
    from statsmodels.genmod import families  # Slow to import.

    def options(name: str, key: str) -> dict[str, float]:
        return {PARAMETERS[name]: float(to_array(content[key], ()))} if name in PARAMETERS else {}

    name, kind = LINKS[LINKS.index(content["link"])], CLASSES[content["name"]]
    link = getattr(families.links, name)(**options(name, "link_parameter"))
    fits_shape = expect(content["fits_shape"], bool)
    if fits_shape and (kind != "NegativeBinomial" or not content["parameter"] > 0):
        raise ValueError("its family has no shape")
    return Family(
        content["name"],
        getattr(families, kind)(link, check_link=False, **options(kind, "parameter")),
        fits_shape,
    )

"""The parts of a saved model that hold a family, absorbed effects and their fit statistics."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from segreg.errors import SegregError
from segreg.estimate.effects.fitted import TANGLED, Effects
from segreg.estimate.fits import Fits
from segreg.estimate.losses.squares import Overall
from segreg.formula.encoding.encoder import Encoder
from segreg.formula.family import CLASSES, Family
from segreg.storage.values import expect, from_array, to_array

LINKS = (
    *("Identity", "Log", "Logit", "Probit", "CLogLog", "LogLog", "LogC", "Cauchy", "Sqrt"),
    *("InversePower", "InverseSquared", "Power", "NegativeBinomial"),
)
PARAMETERS = {"Power": "power", "NegativeBinomial": "alpha", "Tweedie": "var_power"}
NUMBERS = ("deviance", "null", "one_piece", "llf", "sigma")


def from_family(family: Family) -> dict[str, Any]:
    """Write a family by the names of statsmodels' classes."""
    kinds = type(family.distribution), type(family.link)
    link = next((kind.__name__ for kind in kinds[1].__mro__ if kind.__name__ in LINKS), "")
    ours = all(kind.__module__.startswith("statsmodels.") for kind in kinds)
    if not ours or not link or kinds[1].__name__ == "CDFLink":
        raise SegregError(
            "A family or link of your own cannot be saved. Use statsmodels', or pickle it."
        )
    parts = (family.distribution, CLASSES[family.name]), (family.link, link)
    own, of_link = (
        float(getattr(part, PARAMETERS[name])) if name in PARAMETERS else None
        for part, name in parts
    )
    return {"name": family.name, "parameter": own, "link": link, "link_parameter": of_link}


def to_family(content: Mapping[str, Any]) -> Family:
    """Read a family."""
    from statsmodels.genmod import families  # Slow to import.

    def options(name: str, key: str) -> dict[str, float]:
        return {PARAMETERS[name]: float(to_array(content[key], ()))} if name in PARAMETERS else {}

    name, kind = LINKS[LINKS.index(content["link"])], CLASSES[content["name"]]
    link = getattr(families.links, name)(**options(name, "link_parameter"))
    return Family(
        content["name"],
        getattr(families, kind)(link, check_link=False, **options(kind, "parameter")),
    )


def from_overall(overall: Overall) -> dict[str, Any]:
    """Write the fit statistics."""
    arrays = {name: from_array(getattr(overall, name)) for name in (*NUMBERS, "pooled", "means")}
    return arrays | {"remarks": [[piece, text] for piece, text in overall.remarks.items()]}


def to_overall(content: Mapping[str, Any], pieces: int, terms: int) -> Overall:
    """Read the fit statistics."""
    numbers: dict[str, Any] = {
        name: float(to_array(content[name], (), gaps=True)) for name in NUMBERS
    }
    return Overall(
        pooled=to_array(content["pooled"], (terms,)),
        means=to_array(content["means"], (pieces,)),
        remarks={
            range(pieces)[expect(piece, int)]: expect(text, str)
            for piece, text in content["remarks"]
        },
        **numbers,
    )


def from_effects(effects: Effects) -> dict[str, Any]:
    """Write absorbed effects."""
    means = effects.means.tocoo()
    arrays = {name: getattr(effects, name) for name in ("values", "weight", "centre", "baseline")}
    arrays |= {"level": means.row, "slot": means.col, "means": means.data}
    return {name: from_array(values) for name, values in arrays.items()} | {
        "rank": int(effects.rank)
    }


def to_effects(content: Mapping[str, Any], encoder: Encoder, fits: Fits) -> Effects:
    """Read absorbed effects."""
    start = np.cumsum([0, *map(len, encoder.absorbed.values())])
    levels, slots, pairs = int(start[-1]), int(fits.slots.max()) + 1, (len(content["means"]),)
    at = to_array(content["level"], pairs, np.intp), to_array(content["slot"], pairs, np.intp)
    effects = Effects(
        start,
        to_array(content["values"], (levels,), gaps=True),
        to_array(content["weight"], (levels,)),
        sparse.csr_array((to_array(content["means"], pairs), at), (levels, slots)),
        to_array(content["centre"], (slots,)),
        expect(content["rank"], int),
        to_array(content["baseline"], fits.estimable.shape, np.intp),
    )
    baseline = effects.baseline
    if (
        fits.joint is None
        or not np.diff(start).all()
        or not TANGLED <= baseline.min() <= baseline.max() < len(baseline)
    ):
        raise ValueError("its absorbed effects do not match its pieces")
    return effects

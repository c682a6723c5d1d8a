"""The errors' correlation in the user's words and units."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from segreg.estimate.field.fitted import Field
from segreg.inference.diagnostics.independence import CLEAR_PVALUE, Verdict
from segreg.inference.model import Model
from segreg.report.numbers import number, p_is

DAY = 86_400.0
ENDLESS = 10  # A range of this many extents of the data cannot be told from any longer one.


@dataclass(frozen=True, eq=False)
class Correlation:
    """The errors' correlation, as `Results.correlation` gives it.

    Two rows have the correlation `(1 - nugget) * exp(-d)`, where d is their distance once each
    column is divided by its range. Rows of different groups have none.

    Attributes
    ----------
    ranges : pandas.Series
        By column, in its own units; in days for dates and durations. It is NaN for a column of
        one value, and `group(...)` has none.
    nugget : float
        The share of the variance that is each row's own.
    """

    ranges: pd.Series
    nugget: float

    def __repr__(self) -> str:
        ranges = ", ".join(f"{name!r}: {number(value)}" for name, value in self.ranges.items())
        return f"Correlation(ranges={{{ranges}}}, nugget={number(round(self.nugget, 6))})"


def correlation_of(model: Model) -> Correlation | None:
    """Return the fitted parameters, if errors are correlated."""
    if model.field is None or model.encoder.locator is None:
        return None
    kinds = model.encoder.locator.kinds
    units = [DAY if kind.name in ("date", "duration") else 1.0 for kind in kinds.values()]
    ranges = pd.Series(model.field.ranges / units, list(kinds), float, "range")
    return Correlation(ranges, model.field.parameters.nugget)


def field_lines(field: Field, model: Model) -> list[str]:
    """Describe the fitted correlation."""
    locator = model.encoder.locator
    assert locator is not None
    by, nugget = locator.structure.by, field.parameters.nugget
    if not locator.kinds:
        lines = [f"Errors: a random level for each {by}, with {_share(1 - nugget)} of the variance"]
    else:
        lengths = field.ranges / np.where(field.scale.extent > 0, field.scale.extent, 1)
        ranges = [
            f"{'endless' if length > ENDLESS else _length(value, kind.name)} in {name}"
            for (name, kind), value, length in zip(
                locator.kinds.items(), field.ranges, lengths, strict=True
            )
            if not math.isnan(value)
        ]
        within = f", within each {by}" if by else ""
        lines = [
            f"Errors: correlated over {', '.join(locator.kinds)}{within}",
            f"  Range: {', '.join(ranges) or 'NA'} (correlation falls by 63% over one range)",
        ]
    lines += [
        f"  Nugget: {_share(nugget)} of the variance is each row's own",
        "  Coefficients are GLS, by REML; pieces[i].ols is plain OLS.",
    ]
    if len(field.parameters.ranges) and field.parameters.ranges.min() > 1 and by is None:
        lines.append(
            "The errors wander like a random walk, so levels are known only against each other. "
            "A trend may be missing."
        )
    if field.gradual:
        lines.append(
            f"The change into piece {', '.join(map(str, field.gradual))} is gradual. The "
            "coefficients show only its sudden part; pieces[i].ols shows all of it."
        )
    if field.dispersion > 1:
        lines.append(
            f"Within pieces, coefficients also vary by {by or 'place'}. The search "
            f"allows for that; standard errors may be "
            f"{math.sqrt(field.dispersion):.1f} times too small."
        )
    if field.capped:
        lines.append(
            "Warning: the search stopped at the most coefficients that it can fit together, so "
            "there may be more pieces. Drop terms, or raise penalty."
        )
    return lines


def _share(value: float) -> str:
    return f"{value:.0%}" if 0.095 < value < 0.905 else f"{value:.1%}"


def _length(value: float, kind: str) -> str:
    if kind not in ("date", "duration"):
        return f"{float(f'{value:.3g}'):g}"
    units = ((365.25 * DAY, "years"), (DAY, "days"), (3600.0, "hours"), (60.0, "minutes"))
    size, name = next((unit for unit in units if value >= 2 * unit[0]), (1.0, "seconds"))
    return f"{value / size:.3g} {name}"


def verdict_lines(model: Model, verdict: Verdict) -> list[str]:
    """Give the verdict on independence and, if it is bad, the remedy."""
    if math.isnan(verdict.pvalue):
        return ["  Independence: NA"]
    finding = "slight dependence" if verdict.pvalue < CLEAR_PVALUE else "no clear dependence"
    statistic = f"neighbours' r = {verdict.correlation:z.2f}, {p_is(verdict.pvalue)}"
    if not verdict.dependent:
        return [f"  Independence: {finding} ({statistic})"]
    finding = "  Independence: clearly dependent"
    if not math.isnan(verdict.correlation):  # An older file may hold the verdict alone.
        finding += f" ({statistic})"
    if model.call.allowances.inflation.level > 1 and _has_clusters(model):
        return [
            finding,
            "  The charge allows for the dependence above; any other can make spurious pieces.",
        ]
    return [finding, f"Warning: {_remedy(model, verdict)}"]


def _has_clusters(model: Model) -> bool:
    return model.covariance.allows_dependence or model.call.allowances.factor is not None


def _remedy(model: Model, verdict: Verdict) -> str:
    if not model.loss.is_quadratic:  # These models have no correlation=.
        if model.covariance.allows_dependence:
            return "pieces may be spurious. Raise penalty."
        return 'pieces may be spurious. Use cov_type="cluster" or "HAC", or raise penalty.'
    if model.encoder.locator and (model.field or verdict.remedy == "auto"):
        return "some is left. Add a trend or season, or try another correlation=."
    advice, call = f'pieces may be spurious. Try correlation="{verdict.remedy}"', model.call
    kind = model.covariance.kind
    in_the_way = {
        "honest=True": call.search_rows is not None,
        f'cov_type="{kind}"': kind not in ("nonrobust", "cluster"),
        'method="merge"': call.search.method == "merge",
        "sigma=": call.search.method != "merge" and call.search.sigma is not None,
    }
    options = [option for option, is_set in in_the_way.items() if is_set]
    return f"{advice}, in place of {' and '.join(options)}." if options else f"{advice}."

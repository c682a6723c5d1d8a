"""The errors' correlation in the user's words and units."""

import math
from dataclasses import dataclass, field

import pandas as pd

from segreg.covariance.reml import LONGEST_SEEN
from segreg.formula.coordinates import DAY
from segreg.formula.correlation import NUGGET, Term
from segreg.formula.options import Covariance
from segreg.inference.independence import CLEAR_PVALUE, Verdict
from segreg.inference.model import Model
from segreg.model.parts import Field
from segreg.report.numbers import number, p_is

RANGE = "correlation falls by 63% over a range"
SLIGHT_IN_A_SUM = 0.1
ENDLESS = 10  # A range of this many extents of the data cannot be told from any longer one.


@dataclass(frozen=True, eq=False)
class Correlation:
    """The errors' correlation, as `Results.correlation` gives it.

    A field gives two rows its share times `exp(-d)`, where d is their distance once each column is
    divided by its range. A group gives its share to the rows of one group. The terms add up.

    Attributes
    ----------
    ranges : pandas.Series
        Those of the term that has the most places. By column, in its own units; in days for dates
        and durations. It is NaN for a column of one value, and `group(...)` has none.
    nugget : float
        The share of the variance that is each row's own.
    shares : pandas.Series
        The share of each term as it is written, and of `"nugget"`.
    variance : float
        The variance that these are shares of, for a row of mean weight. In a family it is on the
        scale of the link.
    formula : str
        The text that asks for these terms, such as those that `"auto"` chose.
    """

    ranges: pd.Series
    nugget: float
    shares: pd.Series = field(default_factory=pd.Series)
    variance: float = math.nan
    formula: str = ""

    def __repr__(self) -> str:
        def listed(values: pd.Series) -> str:
            return "{" + ", ".join(f"{k!r}: {number(v)}" for k, v in values.items()) + "}"

        shares = f", shares={listed(self.shares.round(6))}" if len(self.shares) > 2 else ""
        nugget = number(round(self.nugget, 6))
        return f"Correlation(ranges={listed(self.ranges)}, nugget={nugget}{shares})"


def correlation_of(model: Model) -> Correlation | None:
    """Return the fitted parameters, if errors are correlated."""
    fitted, structure = model.field, model.options.correlation
    if fitted is None or structure is None:
        return None
    finest = fitted.components[0].terms[0]
    kinds = model.encoder.locators[finest].kinds
    units = [DAY if kind.name in ("date", "duration") else 1.0 for kind in kinds.values()]
    ranges = pd.Series(fitted.ranges(finest) / units, list(kinds), float, "range")
    parts = {term.text: fitted.theta.terms[term].variance for term in structure.terms}
    parts[NUGGET] = fitted.theta.nugget - model.shape_as_nugget
    total = sum(parts.values())
    shares = pd.Series(parts, name="share") / total
    variance = total * (model.sigma * (1.0 if fitted.weights_scale_field else fitted.typical)) ** 2
    return Correlation(ranges, float(shares[NUGGET]), shares, variance, structure.formula)


def field_lines(fitted: Field, model: Model) -> list[str]:
    """Describe the fitted correlation."""
    structure, correlation = model.options.correlation, correlation_of(model)
    assert structure is not None
    assert correlation is not None
    finest, has_link = fitted.components[0].terms[0], model.loss.has_link
    if len(structure.terms) > 1 or has_link:
        lines = _sum_lines(fitted, model, correlation)
    else:
        lines = _single_lines(fitted, model, finest, correlation.nugget)
    if has_link:
        lines.append("  Coefficients are for given values of these terms, as in a mixed model.")
    else:
        lines.append("  The coefficients are GLS, with these parameters by REML.")
    ranges, shares = fitted.theta.terms[finest].ranges, correlation.shares
    if len(ranges) and ranges.min() > 1 and not finest.by and shares[finest.text] > 0.5:
        lines.append(
            "The errors wander like a random walk, so levels are known only against each other. "
            "A trend may be missing."
        )
    if fitted.gradual:
        lines.append(
            f"The change into {model.noun} {', '.join(map(str, fitted.gradual))} is gradual. The "
            "coefficients show only its sudden part; pieces[i].ols shows all of it."
        )
    if fitted.dispersion > 1:
        advice = " These standard errors do not. Leave out cov_type."
        lines.append(
            f"Within pieces, coefficients also vary by {', '.join(finest.by) or 'place'}. The "
            f"search allows for that.{advice * (model.covariance == Covariance())}"
        )
    if fitted.capped:
        lines.append(
            "Warning: the search stopped at the most coefficients that it can fit together, so "
            "there may be more pieces. Drop terms, or raise penalty."
        )
    return lines


def _single_lines(fitted: Field, model: Model, term: Term, nugget: float) -> list[str]:
    if term.columns:
        lines = [
            f"Errors: correlated {_over(term)}",
            f"  Range: {_ranges(fitted, model, term)} ({RANGE})",
        ]
    else:
        lines = [f"Errors: {_in_words(term)}, with {_share(1 - nugget)} of the variance"]
    return [*lines, f"  Nugget: {_share(nugget)} of the variance is each row's own"]


def _sum_lines(fitted: Field, model: Model, correlation: Correlation) -> list[str]:
    def line(name: str, words: str) -> str:
        share = correlation.shares[name]
        sd = number(float(f"{math.sqrt(share * correlation.variance):.4g}"))
        return f"  {_share(share)} (sd {sd}): {words}"

    scale = ", on the link's scale" if model.loss.has_link else ""
    lines = [f"Errors: correlated; the shares of their variance{scale}:"]
    for term in model.encoder.locators:
        ranges = f"; range {_ranges(fitted, model, term)}" if term.columns else ""
        lines.append(line(term.text, _in_words(term) + ranges))
    if correlation.nugget:
        lines.append(line(NUGGET, "each row's own (the nugget)"))
    if any(term.columns for term in model.encoder.locators):
        lines.append(f"  A field's {RANGE}.")
    return lines


def _over(term: Term) -> str:
    return f"over {', '.join(term.columns)}" + "".join(f", within each {by}" for by in term.by)


def _in_words(term: Term) -> str:
    if term.columns:
        return f"a field {_over(term)}"
    each = term.by[0] if len(term.by) == 1 else f"({', '.join(term.by)})"
    return f"a random effect for each {each}"


def _ranges(fitted: Field, model: Model, term: Term) -> str:
    component, kinds = fitted.component_of(term), model.encoder.locators[term].kinds
    is_bounded = len(fitted.components) > 1 or fitted.noise or model.encoder.absorbed
    longest = 0.99 * LONGEST_SEEN if is_bounded else ENDLESS
    found = []
    for name, value, extent in zip(kinds, fitted.ranges(term), component.scale.extent, strict=True):
        if extent > 0:
            length = "endless" if value > longest * extent else _length(value, kinds[name].name)
            found.append(f"{length} in {name}")
    return ", ".join(found) or "NA"


def _share(value: float) -> str:
    return f"{value:.0%}" if 0.095 < value < 0.905 else f"{value:.1%}"


def _length(value: float, kind: str) -> str:
    if kind not in ("date", "duration"):
        return f"{float(f'{value:.3g}'):g}"
    units = ((365.25 * DAY, "years"), (DAY, "days"), (3600.0, "hours"), (60.0, "minutes"))
    size, name = next((unit for unit in units if value >= 2 * unit[0]), (1.0, "seconds"))
    return f"{value / size:.3g} {name}"


def is_clearly_dependent(model: Model, verdict: Verdict) -> bool:
    # No sum is quite right, and the search allows for a little that is left.
    is_sum = model.field and len(model.field.components) > 1
    return verdict.dependent and not (is_sum and verdict.correlation < SLIGHT_IN_A_SUM)


def verdict_line(model: Model, verdict: Verdict) -> str:
    """Give the verdict on the residuals' independence."""
    title = "Independence after whitening" if model.field else "Independence"
    if math.isnan(verdict.pvalue):
        return f"{title}: NA"
    finding = "slight dependence" if verdict.pvalue < CLEAR_PVALUE else "no clear dependence"
    finding = "clearly dependent" if is_clearly_dependent(model, verdict) else finding
    return f"{title}: {finding} (r = {verdict.correlation:z.2f}, {p_is(verdict.pvalue)})"

"""What a summary says, as text in cells and lines, before any format is chosen."""

import math
from dataclasses import dataclass

import numpy as np

from segreg.inference.bound import mse_bound
from segreg.inference.diagnostics.checks import Checks
from segreg.inference.model import Model
from segreg.report.advice import advice_lines
from segreg.report.coefficients import Table, bend_tables, coefficient_tables
from segreg.report.correlations import field_lines, verdict_line
from segreg.report.numbers import count, number
from segreg.report.statistics import fit_lines

SHOW_ALL_UP_TO = 25
SHOWN_OF_MANY = 10
LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


@dataclass(frozen=True)
class Sheet:
    """The parts of a summary, from top to bottom."""

    call: str
    residuals_title: str
    quantiles: dict[str, str]
    pieces: list[Table]
    paragraphs: list[list[str]]


def make_sheet(model: Model, checks: Checks, most: int | None) -> Sheet:
    """Summarise a model, showing at most `most` pieces, the largest."""
    pieces = model.partition.n_regimes
    if most is None:
        most = pieces if pieces <= SHOW_ALL_UP_TO else SHOWN_OF_MANY
    shown = np.sort(np.argsort(-model.sums.nobs, kind="stable")[:most])
    title = model.residuals_name
    if title == "Residuals" and model.sums.plain_factor is not None:
        title = "Weighted residuals"
    if checks.nobs < model.nobs:
        title += f" (a sample of {count(checks.nobs, 'row')})"
    spread = np.abs(checks.quantiles).max()
    digits = math.floor(math.log10(spread)) if spread else 0
    style = f".{max(4 - digits, 0)}f" if -4 <= digits <= 8 else ".3e"
    quantiles = [format(value, "z" + style) for value in checks.quantiles]
    tables, repeated = coefficient_tables(model, shown.tolist())
    paragraphs = [[LEGEND], fit_lines(model) + _check_lines(model, checks)]
    if model.field:
        paragraphs.append(field_lines(model.field, model))
    paragraphs += filter(None, [advice_lines(model, checks, shown.tolist(), repeated)])
    if len(shown) < pieces:
        paragraphs[0].append(
            f"This shows {len(shown)} of {pieces:,} {model.noun}s, the largest. See them all with "
            f"summary(max_pieces={pieces}), tidy() or rectangles."
        )
    return Sheet(
        model.call.text,
        title,
        dict(zip(("Min", "1Q", "Median", "3Q", "Max"), quantiles, strict=True)),
        tables + bend_tables(model, checks.bends),
        paragraphs,
    )


def _check_lines(model: Model, checks: Checks) -> list[str]:
    """Give the bound and the residual tests, in a line each."""
    lines = []
    if model.options.minimises_squares:
        name = "MSE bound of the whitened fit" if model.field else "MSE bound"
        lines.append(f"{name} (a rate, not a guarantee): {number(mse_bound(model, 0.05).value)}")
    if checks.exact:
        return [*lines, "The fit is exact to rounding error, so tests and p-values mean nothing."]
    variance = [
        p for p in (checks.equal_variance, checks.equal_variance_in_space) if not math.isnan(p)
    ]
    if model.loss.is_quadratic:
        # The lower of two p-values is doubled, as by Bonferroni.
        equal = min(len(variance) * min(variance), 1.0) if variance else math.nan
        lines.append(
            f"Normality (Jarque-Bera): {_p(checks.normality)}; "
            f"equal variance (Breusch-Pagan): {_p(equal)}"
        )
    return [*lines, verdict_line(model, checks.verdict)]


def _p(value: float) -> str:
    """Write a p-value with the two digits that a diagnostic needs."""
    if math.isnan(value):
        return "NA"
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"

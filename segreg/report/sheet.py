"""What a summary says, as text in cells and lines, before any format is chosen."""

import math
from dataclasses import dataclass

import numpy as np

from segreg.inference.bound import mse_bound
from segreg.inference.diagnostics.checks import Checks
from segreg.inference.model import Model
from segreg.report.allowances import allowance_lines
from segreg.report.coefficients import Table, bend_tables, coefficient_tables
from segreg.report.correlations import verdict_lines
from segreg.report.notes import model_notes
from segreg.report.numbers import count, number, p_is
from segreg.report.parts import paragraph_of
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
    paragraphs = [[LEGEND], fit_lines(model)]
    paragraphs += filter(None, (paragraph_of(part, model) for part in model.parts))
    if model.encoder.correlation and model.specification.correlation is None:
        paragraphs.append(['correlation="auto" found no dependence, so this is the plain fit.'])
    paragraphs += filter(None, [allowance_lines(model)])
    paragraphs += filter(None, [_check_lines(model, checks), _caveats(model)])
    if notes := [*checks.notes, *model_notes(model, shown.tolist())]:
        paragraphs.append([f"Note: {note}" for note in notes])
    if len(shown) < pieces:
        paragraphs[0].append(
            f"These are the {len(shown)} largest of {pieces:,} {model.noun}s. See them all with "
            f"summary(max_pieces={pieces}), tidy() or rectangles."
        )
    return Sheet(
        model.call.text,
        title,
        dict(zip(("Min", "1Q", "Median", "3Q", "Max"), quantiles, strict=True)),
        coefficient_tables(model, shown.tolist()) + bend_tables(model, checks.bends),
        paragraphs,
    )


def _check_lines(model: Model, checks: Checks) -> list[str]:
    if checks.exact:
        lines = ["The fit is exact to rounding error, so tests and p-values mean nothing."]
    else:
        lines = _test_lines(model, checks)
    if model.is_plain:
        bound = mse_bound(model, 0.05)
        minimax = number(bound.minimax)
        lines += [
            "Mean squared error of the fitted values against the true mean:",
            f"  MSE bound (a rate, not a guarantee): {number(bound.value)}",
            f"  The minimax rate, which no method can beat in the worst case: {minimax}",
        ]
    return lines


def _test_lines(model: Model, checks: Checks) -> list[str]:
    title = "Residual diagnostics"
    if checks.nobs < model.nobs:
        title += f" on a sample of {count(checks.nobs, 'row')}"
    if model.field:
        title += ", after whitening"
    lines = [f"{title}:"]
    if model.loss.is_quadratic:
        tests = {"regressors": checks.equal_variance, "coordinates": checks.equal_variance_in_space}
        variance = [f"{p_is(p)} in the {where}" for where, p in tests.items() if not math.isnan(p)]
        lines.append(f"  Normality (Jarque-Bera): {p_is(checks.normality)}")
        lines.append(f"  Equal variance (Breusch-Pagan): {', '.join(variance) or 'NA'}")
    return lines + verdict_lines(model, checks.verdict)


def _kind_of_errors(model: Model) -> str:
    covariance, kind = model.covariance, model.covariance.kind
    if kind == "cluster":
        return "cluster-robust, two-way" if covariance.ways == 2 else "cluster-robust"
    if kind == "HAC":
        lags = count(covariance.options["maxlags"], "lag")
        if not covariance.timed:
            return f"HAC, {lags} in the data's row order"
        return f"Newey-West within groups, {lags}" if covariance.ways else f"Driscoll-Kraay, {lags}"
    if covariance.under(model.loss).kind != kind:
        kind = f"HC0, which statsmodels' GLM also gives for {kind}"
    return f"heteroskedasticity-robust ({kind})"


def _caveats(model: Model) -> list[str]:
    call, lines = model.call, []
    if model.covariance.kind != "nonrobust":
        lines.append(f"Standard errors: {_kind_of_errors(model)}.")
        if model.fits.notes:
            lines.append(
                f"{count(len(model.fits.notes), 'piece')} cannot support them, and show NA."
            )
    if model.specification.given:
        lines += ["The p-values take the regimes as given."] * model.specification.regimes
    elif model.continuous:
        lines.append(
            "The lines meet. Standard errors allow for the bends' places, not for their number."
        )
    elif model.field:
        lines.append("The p-values take the rectangles as given.")
    elif call.search_rows is None:
        lines.append(
            "The p-values take the rectangles as given; honest=True allows for the search."
        )
    else:
        lines.append(
            f"Honest inference: {count(call.search_rows, 'row')} chose the rectangles, and the "
            f"other {model.nobs:,} gave everything above."
        )
    return lines + [f"Warning: {warning}" for warning in model.warnings]

"""What a summary says, as text in cells and lines, before any format is chosen."""

import math
from dataclasses import dataclass

import numpy as np

from segreg.estimate.review.weights import COORDINATES
from segreg.formula.covariance import Covariance
from segreg.inference.bound import mse_bound
from segreg.inference.diagnostics.checks import Checks
from segreg.inference.model import Model
from segreg.report.allowances import allowance_lines
from segreg.report.coefficients import Table, bend_tables, coefficient_tables
from segreg.report.correlations import allowed_for, dependence_warnings, verdict_line
from segreg.report.notes import model_notes
from segreg.report.numbers import count, number
from segreg.report.parts import paragraph_of
from segreg.report.statistics import fit_lines

SHOW_ALL_UP_TO = 25
SHOWN_OF_MANY = 10
UNEVEN_PVALUE = 1e-4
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
    paragraphs += filter(None, (paragraph_of(part, model) for part in model.parts))
    notes = [*repeated, *checks.notes, *model_notes(model, shown.tolist())]
    advice = [
        *allowed_for(model, checks.verdict),
        *_caveats(model),
        *allowance_lines(model),
        *_warnings(model, checks),
    ]
    paragraphs += filter(None, [advice + [f"Note: {note}" for note in dict.fromkeys(notes)]])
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


def _warnings(model: Model, checks: Checks) -> list[str]:
    """Say what the residuals and the fit call for."""
    lines = [] if checks.exact else dependence_warnings(model, checks.verdict)
    is_classical = model.covariance == Covariance() and not model.field
    is_uneven = set(model.call.allowances.weights.uneven) - {COORDINATES}
    if is_classical and not lines and (is_uneven or checks.equal_variance < UNEVEN_PVALUE):
        lines.append("The variance is uneven, which these errors ignore. Leave out cov_type.")
    return lines + [f"Warning: {warning}" for warning in model.warnings]


def _kind_of_errors(model: Model) -> str:
    covariance, kind = model.covariance, model.covariance.kind
    if kind == "cluster":
        return "cluster-robust, two-way" if covariance.ways == 2 else "cluster-robust"
    if kind == "HAC":
        lags = count(covariance.options["maxlags"], "lag")
        if not covariance.timed:
            return f"HAC, {lags} in the data's row order"
        return f"Newey-West within groups, {lags}" if covariance.ways else f"Driscoll-Kraay, {lags}"
    if covariance.under(model.options.family, bool(model.encoder.absorbed)).kind != kind:
        kind = f"HC0, which statsmodels' GLM also gives for {kind}"
    return f"heteroskedasticity-robust ({kind})"


def _allowed_for_in_errors(model: Model) -> list[str]:
    """Say what the default standard errors allow for, if anything."""
    (uneven, clusters), causes = model.call.adjustments, []
    if uneven:
        causes.append("overdispersion" if model.loss.known_dispersion else "uneven variance (HC3)")
    if clusters:
        causes.append(f"coefficients that vary by {clusters} (clustered)")
    if model.fits.bias is not None:
        causes.append("the search, since a cut is in doubt")
    return [f"The standard errors allow for {', and for '.join(causes)}."] if causes else []


def _caveats(model: Model) -> list[str]:
    call, lines = model.call, _allowed_for_in_errors(model)
    if model.covariance.kind != "nonrobust":
        lines.append(f"Standard errors: {_kind_of_errors(model)}.")
        if model.fits.notes:
            lines.append(
                f"{count(len(model.fits.notes), 'piece')} cannot support them, and show NA."
            )
    if call.search_rows is not None:
        lines.append(
            f"Honest inference: {count(call.search_rows, 'row')} chose the rectangles, and the "
            f"other {model.nobs:,} gave everything above."
        )
    elif model.allows_for_search or model.is_unsearched or model.partition.n_pieces == 1:
        return lines
    elif model.continuous and not model.options.given:
        lines.append("The standard errors allow for the bends' places, but not for their number.")
    else:
        given = "regimes" if model.options.given else "rectangles"
        lines.append(f"The p-values take the {given} as given.")
    return lines

"""What a summary says, as text in cells and lines, before any format is chosen."""

import math
from dataclasses import dataclass

import numpy as np

from segreg.inference.bound import mse_bound
from segreg.inference.diagnostics import Checks
from segreg.inference.model import Model
from segreg.report.rules import Rules
from segreg.runtime.jit import Array

SHOW_ALL_UP_TO = 25
SHOWN_OF_MANY = 10
HEADER = ("", "Estimate", "Std. Error", "t value", "Pr(>|t|)", "")
LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"
DEPENDENCE = (
    "Warning: nearby residuals are clearly dependent, so some pieces may be spurious and the "
    "standard errors too small."
)


@dataclass(frozen=True)
class PieceTable:
    """One piece: its rule, remarks on it, and a line of cells for each term."""

    title: str
    remarks: list[str]
    lines: list[tuple[str, ...]]


@dataclass(frozen=True)
class Sheet:
    """The parts of a summary, from top to bottom."""

    call: str
    residuals_title: str
    quantiles: dict[str, str]
    pieces: list[PieceTable]
    paragraphs: list[list[str]]


def count(number: int, noun: str) -> str:
    """Write `1 row` or `1,200 rows`."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def number(value: float) -> str:
    """Write four significant digits."""
    if not math.isfinite(value):
        return "NA" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"


def aligned(values: Array) -> list[str]:
    """Write numbers to the same decimal place, with three digits for the smallest, as R does."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    decimals, digits = 3, 1
    if len(sizes):
        digits = math.floor(math.log10(sizes.max())) + 1
        decimals = max(2 - math.floor(math.log10(sizes.min())), 4 - digits, 0)
    style = f".{decimals}f" if max(digits, 1) + decimals <= 10 else ".3e"
    return [format(value + 0.0, style) if np.isfinite(value) else number(value) for value in values]


def pvalue(value: float) -> str:
    """Write a p-value as R does."""
    if math.isnan(value):
        return "NA"
    return "<2e-16" if value < 2e-16 else f"{value:.2e}" if value < 1e-4 else f"{value:#.3g}"


def stars(value: float) -> str:
    """Return R's significance code."""
    codes = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
    return next((code for limit, code in codes if value < limit), "")


def make_sheet(model: Model, checks: Checks, most: int | None) -> Sheet:
    """Summarise a model, showing at most `most` pieces, the largest."""
    pieces = model.partition.n_pieces
    if most is None:
        most = pieces if pieces <= SHOW_ALL_UP_TO else SHOWN_OF_MANY
    shown = np.sort(np.argsort(-model.sums.nobs, kind="stable")[:most])
    title = "Residuals" if model.sums.plain_factor is None else "Weighted residuals"
    if checks.nobs < model.nobs:
        title += f" (a sample of {count(checks.nobs, 'row')})"
    spread = np.abs(checks.quantiles).max()
    digits = math.floor(math.log10(spread)) if spread else 0
    style = f".{max(4 - digits, 0)}f" if -4 <= digits <= 8 else ".3e"
    quantiles = [format(value, "z" + style) for value in checks.quantiles]
    paragraphs = [[LEGEND], _fit_lines(model), _check_lines(model, checks), _caveats(model, checks)]
    if len(shown) < pieces:
        paragraphs[0].append(
            f"These are the {len(shown)} largest of {pieces:,} pieces. See them all with "
            f"summary(max_pieces={pieces}), tidy() or rectangles."
        )
    return Sheet(
        model.call.text,
        title,
        dict(zip(("Min", "1Q", "Median", "3Q", "Max"), quantiles, strict=True)),
        _piece_tables(model, shown.tolist()),
        paragraphs,
    )


def _piece_tables(model: Model, shown: list[int]) -> list[PieceTable]:
    fits, rules, tables = model.fits, Rules(model), []
    params, bse, tvalues, pvalues = fits.params, fits.bse, fits.tvalues, fits.pvalues
    for piece in shown:
        size = count(int(model.sums.nobs[piece]), "row")
        if fits.df_resid[piece] > 0:
            size += f", residual standard error {number(math.sqrt(fits.variance[piece]))}"
        remarks = [size]
        if aliased := int((~fits.estimable[piece]).sum()):
            remarks.append(f"({aliased} not defined because of singularities)")
        if piece in fits.notes:
            remarks.append(f"No standard errors: {fits.notes[piece]}.")
        terms = model.encoder.terms
        cells = aligned(np.r_[params[piece], bse[piece]])
        t = [f"{value:.3f}" if abs(value) < 1e5 else number(value) for value in tvalues[piece]]
        p = pvalues[piece]
        lines = zip(
            terms, cells, cells[len(terms) :], t, map(pvalue, p), map(stars, p), strict=False
        )
        tables.append(PieceTable(f"Piece {piece}: {rules.text(piece)}", remarks, list(lines)))
    return tables


def _fit_lines(model: Model) -> list[str]:
    search, dropped = model.call.search, model.call.dropped
    how = f"min_size={search.min_size}"
    if search.method == "merge":
        how = f"stop={search.stop}, sigma={number(search.sigma or 0.0)}"
    lines = [
        f"{count(model.partition.n_pieces, 'piece')} on {count(model.nobs, 'row')} "
        f"(method {search.method}, {how})",
        f"Residual standard error: {number(model.sigma)} on {model.df_resid:,} degrees of freedom",
        f"R-squared: {number(model.explained(model.rss))} "
        f"(one piece: {number(round(model.explained(float(model.pooled.rss[0])), 12))}),  "
        f"Adjusted R-squared: {number(model.rsquared_adj)}",
    ]
    if dropped.missing:
        where = ", ".join(dropped.columns)
        lines.append(f"({count(dropped.missing, 'row')} dropped for missing values in {where})")
    if dropped.zero_weight:
        lines.append(f"({count(dropped.zero_weight, 'row')} dropped for zero weight)")
    return lines


def _check_lines(model: Model, checks: Checks) -> list[str]:
    def p(value: float) -> str:
        return "p < 2e-16" if value < 2e-16 else f"p = {pvalue(value)}"

    bound = mse_bound(model, 0.05)
    rate = (
        f"MSE bound (a rate, not a guarantee): {number(bound.value)};  "
        f"minimax rate: {number(bound.minimax)}"
    )
    if checks.exact:
        return ["The fit is exact to rounding error, so tests and p-values mean nothing.", rate]
    variance = [
        f"{p(value)} in the {where}"
        for value, where in (
            (checks.equal_variance, "regressors"),
            (checks.equal_variance_in_space, "coordinates"),
        )
        if not math.isnan(value)
    ]
    sampled = f" on a sample of {count(checks.nobs, 'row')}" * (checks.nobs < model.nobs)
    return [
        f"Residual diagnostics{sampled}:",
        f"  Normality (Jarque-Bera): {p(checks.normality)}",
        f"  Equal variance (Breusch-Pagan): {', '.join(variance) or 'NA'}",
        f"  Independence (Moran's I = {number(round(checks.moran, 3))}"
        f"{', on a sample' * checks.moran_sampled}): {p(checks.moran_pvalue)}",
        rate,
    ]


def _caveats(model: Model, checks: Checks) -> list[str]:
    call, lines = model.call, []
    kind = call.covariance.kind
    if kind != "nonrobust":
        lags = call.covariance.options.get("maxlags")
        described = {
            "cluster": "cluster-robust",
            "HAC": f"HAC, {lags} lags in the data's row order",
        }
        lines.append(
            f"Standard errors: {described.get(kind, f'heteroskedasticity-robust ({kind})')}."
        )
        if model.fits.notes:
            lines.append(
                f"{count(len(model.fits.notes), 'piece')} cannot support them, and show NA."
            )
    if call.search_rows is None:
        lines.append(
            "The p-values take the rectangles as given; honest=True allows for the search."
        )
    else:
        lines.append(
            f"Honest inference: {count(call.search_rows, 'row')} chose the rectangles, and the "
            f"other {model.nobs:,} gave everything above."
        )
    if checks.dependent:
        fewer = (
            "a lower stop" if call.search.method == "merge" else "max_pieces or a higher penalty"
        )
        errors = 'Use cov_type="cluster" or "HAC" for the errors.'
        if kind in ("cluster", "HAC"):
            errors = f"The {kind} errors allow for some of it; the search does not."
        lines.append(
            f"{DEPENDENCE} Add a missing trend or regressor, or ask for fewer pieces with "
            f"{fewer}. {errors}"
        )
    return lines

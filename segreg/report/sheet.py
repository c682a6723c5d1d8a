"""What a summary says, as text in cells and lines, before any format is chosen."""

import math
from dataclasses import dataclass

import numpy as np

from segreg.inference.bound import mse_bound
from segreg.inference.diagnostics import Checks
from segreg.inference.model import NOT_CONVERGED, Model
from segreg.report.correlations import field_lines, verdict_lines
from segreg.report.notes import label_remarks, model_notes
from segreg.report.numbers import aligned, count, number, p_is, pvalue, stars
from segreg.report.rules import Rules

SHOW_ALL_UP_TO = 25
SHOWN_OF_MANY = 10
HEADER = ("", "Estimate", "Std. Error", "t value", "Pr(>|t|)", "")
LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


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


def make_sheet(model: Model, checks: Checks, most: int | None) -> Sheet:
    """Summarise a model, showing at most `most` pieces, the largest."""
    pieces = model.partition.n_pieces
    if most is None:
        most = pieces if pieces <= SHOW_ALL_UP_TO else SHOWN_OF_MANY
    shown = np.sort(np.argsort(-model.sums.nobs, kind="stable")[:most])
    title = "Residuals" if model.sums.plain_factor is None else "Weighted residuals"
    title = "Whitened residuals" if model.field else title
    if checks.nobs < model.nobs:
        title += f" (a sample of {count(checks.nobs, 'row')})"
    spread = np.abs(checks.quantiles).max()
    digits = math.floor(math.log10(spread)) if spread else 0
    style = f".{max(4 - digits, 0)}f" if -4 <= digits <= 8 else ".3e"
    quantiles = [format(value, "z" + style) for value in checks.quantiles]
    paragraphs = [[LEGEND], _fit_lines(model), _check_lines(model, checks), _caveats(model, checks)]
    if errors := field_lines(model):
        paragraphs.insert(2, errors)
    if notes := [*checks.notes, *model_notes(model, shown.tolist())]:
        paragraphs.append([f"Note: {note}" for note in notes])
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
        remarks += label_remarks(model, piece)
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
    if search.ample:
        how += f", strong evidence under {search.ample}"
    if search.method == "merge":
        how = f"stop={search.stop}, sigma={number(search.sigma or 0.0)}"
    lines = [
        f"{count(model.partition.n_pieces, 'piece')} on {count(model.nobs, 'row')} "
        f"(method {search.method}, {how})",
        f"Residual standard error: {number(model.sigma)} on {model.df_resid:,} degrees of freedom",
    ]
    if model.field:
        lines.append(f"R-squared of the pieces, without the field: {number(model.rsquared)}")
    else:
        lines.append(
            f"R-squared: {number(model.rsquared)} "
            f"(one piece: {number(round(model.explained(float(model.pooled.rss[0])), 12))}),  "
            f"Adjusted R-squared: {number(model.rsquared_adj)}"
        )
    if dropped.missing:
        where = ", ".join(dropped.columns)
        lines.append(f"({count(dropped.missing, 'row')} dropped for missing values in {where})")
    if dropped.zero_weight:
        lines.append(f"({count(dropped.zero_weight, 'row')} dropped for zero weight)")
    return lines


def _check_lines(model: Model, checks: Checks) -> list[str]:
    bound = mse_bound(model, 0.05)
    rate = [
        f"MSE bound (a rate, not a guarantee): {number(bound.value)};  "
        f"minimax rate: {number(bound.minimax)}"
    ] * (model.field is None)
    if checks.exact:
        return ["The fit is exact to rounding error, so tests and p-values mean nothing.", *rate]
    variance = [
        f"{p_is(value)} in the {where}"
        for value, where in (
            (checks.equal_variance, "regressors"),
            (checks.equal_variance_in_space, "coordinates"),
        )
        if not math.isnan(value)
    ]
    sampled = f" on a sample of {count(checks.nobs, 'row')}" * (checks.nobs < model.nobs)
    return [
        f"Residual diagnostics{sampled}{', after whitening' * bool(model.field)}:",
        f"  Normality (Jarque-Bera): {p_is(checks.normality)}",
        f"  Equal variance (Breusch-Pagan): {', '.join(variance) or 'NA'}",
        *verdict_lines(model, checks.verdict),
        *rate,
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
    if model.field:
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
    if not call.converged:
        lines.append(f"Warning: {NOT_CONVERGED}")
    return lines

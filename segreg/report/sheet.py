"""What a summary says, as text in cells and lines, before any format is chosen."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from functools import singledispatch

import numpy as np
import pandas as pd

from segreg.core.jit import Array
from segreg.formula.coordinates import Rules, resolution, time_text
from segreg.formula.transforms import SPLINES
from segreg.inference.bound import mse_bound
from segreg.inference.comparison import wald_test
from segreg.inference.diagnostics import Checks
from segreg.inference.model import Model
from segreg.inference.notes import pieces_named
from segreg.model.estimates import two_sided
from segreg.model.huber import Huber
from segreg.model.losses import Deviance, Loss
from segreg.model.parts import Effects
from segreg.report.advice import absorbed_terms, advice_lines, label_remarks, model_remarks
from segreg.report.correlations import field_lines, verdict_line
from segreg.report.numbers import aligned, count, number, pvalue, stars

MOST_RULES = 8  # For one regime.
MOST_DUMMIES = 10  # A factor with more has one line.
MISLEADING = 1.5  # An interval reaches this many times as far as the standard error implies.
SECONDS = {"D": 86_400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "us": 1e-6}


@dataclass(frozen=True)
class Table:
    """A table in which each line has a name, four numbers and a significance code."""

    title: str
    remarks: list[str]
    header: tuple[str, ...]
    lines: list[tuple[str, ...]]


def folded_terms(model: Model) -> list[str | None]:
    """By coefficient, the term whose one line stands for it: a shared spline or a large factor."""
    stems = [re.sub(r"\[.*?\](?=:|$)", "", term) for term in model.encoder.terms]
    sizes = Counter(stems)
    return [
        stem
        if sizes[stem] > (1 if stem.partition("(")[0] in SPLINES and not varies else MOST_DUMMIES)
        else None
        for stem, varies in zip(stems, model.fits.varying, strict=True)
    ]


def coefficient_tables(
    model: Model, shown: list[int], folded: list[str | None]
) -> tuple[list[Table], list[str]]:
    """Return a table for each of some regimes, and one for any shared terms.

    A remark that several would have comes back as one note instead.
    """
    fits, rules, tables = model.fits, model.rules, []
    numbers = np.array([fits.params, fits.bse, fits.tvalues, fits.pvalues])
    letter, names = "z" if model.has_z_tests else "t", np.array(_term_names(model))
    header = "", "Estimate", "Std. Error", f"{letter} value", f"Pr(>|{letter}|)", ""

    def lines(regime: int, chosen: Array) -> list[tuple[str, ...]]:
        sizes = Counter(folded[at] for at in np.flatnonzero(chosen) if folded[at])
        chosen = chosen & [stem is None for stem in folded]
        params, bse, tvalues, pvalues = numbers[:, regime, chosen]
        cells, found = aligned(np.r_[params, bse]), list[tuple[str, ...]]()
        for at, column in enumerate(np.flatnonzero(chosen)):
            t, p = tvalues[at], pvalues[at]
            test = f"{t:.3f}" if abs(t) < 1e5 else number(t), pvalue(p), stars(p)
            # Nobody asks whether a bent line, drawn on to year 0, would pass through 0.
            if model.continuous and (column == 0 or params[at] == bse[at] == 0):
                test = "", "", ""
            found.append((str(names[column]), cells[at], cells[len(params) + at], *test))
        return found + [
            (f"{stem}: {count(k, 'coefficient')}", *[""] * 5) for stem, k in sizes.items()
        ]

    said: dict[str, list[int]] = {}
    for regime in shown:
        causes = [f"No standard errors: {fits.notes[regime]}."] if regime in fits.notes else []
        for remark in (*label_remarks(model, regime), *model_remarks(model, regime), *causes):
            said.setdefault(remark, []).append(regime)
    for regime in shown:
        listed, absorbed = fits.varying, absorbed_terms(model, regime)
        # That effects take up the intercept goes without saying.
        listed[0] &= not (model.intercept and absorbed[0] and listed.sum() > 1)
        title, *remarks = _heading(model, rules, regime)
        remarks += _aliased(~fits.estimable[regime] & fits.varying & ~absorbed)
        remarks += [remark for remark, where in said.items() if where == [regime]]
        tables.append(Table(title, remarks, header, lines(regime, listed)))
    if fits.shared:
        remarks = _aliased(~fits.estimable[0] & ~fits.varying)
        tables.append(Table("Shared by all pieces", remarks, header, lines(0, ~fits.varying)))
    notes = [
        f"In {pieces_named(where, model.noun)}: {remark}"
        for remark, where in said.items()
        if where[1:]
    ]
    return tables, notes


def _term_names(model: Model) -> list[str]:
    encoder = model.encoder
    times = {
        factor.name
        for factor in encoder.parsed.factors
        if (kind := encoder.kinds.get(factor.column or "")) and kind.name in ("date", "duration")
    }
    return [f"{term} (per day)" if times & {*term.split(":")} else term for term in encoder.terms]


def _aliased(missing: Array) -> list[str]:
    return [f"({missing.sum()} not defined because of singularities)"] if missing.any() else []


def _heading(model: Model, rules: Rules, regime: int) -> list[str]:
    """Give a title, the rows, any noise level of its own, and the rules of a regime's pieces."""
    size, words = count(int(model.sums.nobs[regime]), "row"), model.distribution.words
    if not model.pools_noise and model.fits.df_resid[regime] > 0:
        size += f", {words.noise} {number(model.fits.variance[regime] ** words.noise_power)}"
    if not model.has_regimes:
        return [f"Piece {regime}: {rules.text(regime)}", size]
    pieces = np.flatnonzero(model.partition.regimes == regime)
    largest = np.sort(pieces[np.argsort(-model.sizes[pieces], kind="stable")[:MOST_RULES]])
    lines = [f"Regime {regime}: {count(len(pieces), 'piece')}, {size}"]
    lines += [f"  Piece {piece}: {rules.text(piece)}" for piece in largest]
    if left := len(pieces) - len(largest):
        lines.append(f"  and {count(left, 'smaller piece')}, which rectangles lists")
    return lines


def bend_tables(model: Model, bends: Array) -> list[Table]:
    """Return the table of any bends, given each one's standard error and limits."""
    if not len(bends):
        return []
    coordinate, partition, lines = model.encoder.coordinates[0], model.partition, []
    header = "", "Estimate", "Std. Error", "2.5%", "97.5%", ""
    if coordinate.kind == "number":
        for position, (error, lower, upper) in zip(partition.position, bends, strict=True):
            decimals = _decimals(error, np.ptp(model.extent[0]))
            values = position, error, lower, upper
            lines.append([f"{v:z.{decimals}f}" if np.isfinite(v) else number(v) for v in values])
    else:
        unit = resolution(coordinate.decode(np.r_[partition.gap.ravel(), model.extent[0, ::2]]))
        for position, (error, lower, upper) in zip(partition.position, bends, strict=True):
            times = coordinate.decode(np.array([position, lower, upper]))
            at, *limits = (
                time_text(time, unit, rounding) if pd.notna(time) else "NA"
                for time, rounding in zip(times, ("ceil", "floor", "ceil"), strict=True)
            )
            lines.append([at, _duration(error / SECONDS[unit], unit), *limits])
    named = [(f"Piece {k} to {k + 1}", *cells, "") for k, cells in enumerate(lines)]
    reach = np.abs(bends[:, 1:] - partition.position[:, None]).max(axis=1)
    remarks = []
    if (reach > MISLEADING * 1.96 * bends[:, 0]).any():
        remarks.append(
            "Go by the intervals. A standard error describes the likelihood only near its bend, "
            "and here places much further off fit almost as well."
        )
    return [Table(f"Bends in {coordinate.name}", remarks, header, named)]


def jump_tables(model: Model, jumps: Array) -> list[Table]:
    """Return the table of the jumps at the cuts, given each one's size and standard error."""
    if not len(jumps):
        return []
    coordinate, partition = model.encoder.coordinates[0], model.partition
    pairs = [(piece, piece + 1) for piece in range(partition.n_pieces - 1)]
    if coordinate.period:  # In the order of their positions, as the user counts those.
        starts = coordinate.ends(*(corner[:, 0] for corner in partition.bounds))[0]
        pairs = [((piece - 1) % len(starts), piece) for piece in np.argsort(starts).tolist()]
    letter, cells, lines = (
        "z" if model.has_z_tests else "t",
        aligned(jumps.T.ravel()),
        list[tuple[str, ...]](),
    )
    degrees = model.fits.degrees.min(axis=1)[partition.regimes]
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = jumps[:, 0] / jumps[:, 1]
    for at, (pair, t) in enumerate(zip(pairs, statistics, strict=True)):
        p = float(two_sided(degrees[list(pair)].min(), t))
        test = f"{t:.3f}" if abs(t) < 1e5 else number(t), pvalue(p), stars(p)
        lines.append(("Piece {} to {}".format(*pair), cells[at], cells[len(jumps) + at], *test))
    header = "", "Estimate", "Std. Error", f"{letter} value", f"Pr(>|{letter}|)", ""
    scale = ", on the scale of the link" if model.loss.has_link else ""
    return [Table(f"Jumps at the cuts in {coordinate.name}{scale}", [], header, lines)]


def _decimals(error: float, extent: float) -> int:
    """Return the decimal places that give a standard error three digits."""
    size = max(error if np.isfinite(error) else extent / 100, 1e-9 * extent)
    return max(2 - math.floor(math.log10(size)), 0)


def _duration(amount: float, unit: str) -> str:
    if not np.isfinite(amount):
        return number(amount)
    return f"{amount:,.{int(amount < 10)}f} {'days' if unit == 'D' else unit}"


def fit_lines(model: Model) -> list[str]:
    """Give the method, the fit statistics that hold for the model, and the rows dropped."""
    search, dropped = model.options.search, model.call.dropped
    how = " (cuts as given)" if model.options.given else ""
    if search.method == "merge":
        how = f" (method merge, stop={search.stop}, sigma={number(search.sigma or 0.0)})"
    pieces = count(model.partition.n_pieces, "piece")
    if model.has_regimes:
        pieces = f"{count(model.partition.n_regimes, 'regime')} in {pieces}"
    lines = [f"{pieces} on {count(model.nobs, 'row')}{how}"]
    if model.call.frame_rows:
        lines.append(
            f"These are a random sample of the frame's {model.call.frame_rows:,} rows. Its errors "
            "are dependent, so the pieces, estimates and standard errors all come from the sample."
        )
    if model.is_unsearched and model.partition.n_pieces > 1:
        lines.append(str(wald_test(model)))
    if (effects := model.part(Effects)) and effects.rank:
        levels = np.add.reduceat(np.isfinite(effects.values), effects.start[:-1]).tolist()
        pairs = zip(model.encoder.absorbed, levels, strict=True)
        lines.append("Absorbed: " + ", ".join(f"{name} ({count(k, 'level')})" for name, k in pairs))
    lines += _statistic_lines(model.loss, model)
    reasons = (
        (dropped.missing, f"missing values in {', '.join(dropped.columns)}"),
        (dropped.zero_weight, "zero weight"),
        (dropped.separated, "absorbed levels whose responses are all zeros or all ones"),
    )
    return lines + [f"({count(rows, 'row')} dropped for {why})" for rows, why in reasons if rows]


@singledispatch
def _statistic_lines(loss: Loss, model: Model) -> list[str]:
    """Give the fit statistics of least squares."""
    within = []
    if not math.isnan(model.rsquared_within):
        within.append(f"Within R-squared: {number(model.rsquared_within)}")
    if model.field:
        explaining = "the pieces and effects" if model.n_effects else "the pieces"
        return [
            f"Errors' standard deviation, the field included: {number(model.sigma)}",
            f"R-squared of {explaining}, without the field: {number(model.share_explained)}",
            *within,
        ]
    label, adjusted = "R-squared", "Adjusted R-squared"
    if model.n_effects:
        label, adjusted = "R-squared, with the effects", "Adjusted"
    one_piece = number(round(model.explained(model.statistics.one_piece), 12))
    explained = f"{label}: {number(model.rsquared)} (one piece: {one_piece})"
    return [
        f"Residual standard error: {number(model.sigma)} on {model.df_resid:,} degrees of freedom",
        f"{explained},  {adjusted}: {number(model.rsquared_adj)}",
        *within,
    ]


@_statistic_lines.register
def _(loss: Huber, model: Model) -> list[str]:
    return [f"Huber's loss; robust residual scale: {number(model.sigma)}"]


@_statistic_lines.register
def _(loss: Deviance, model: Model) -> list[str]:
    encoder, family, statistics = model.encoder, loss.family, model.statistics
    lines = [f"Family: {family.name}, {family.link_name} link"]
    if encoder.outcomes:
        lines[0] += f"; success is {encoder.parsed.response.name} = {encoder.outcomes[1]}"
    dispersion = "taken to be 1" if family.known_dispersion else number(model.sigma**2)
    if loss.shape:
        theta = number(1 / loss.shape) if loss.shape > 1e-7 else "infinite, as in a Poisson"
        lines.append(f"Shape (theta): {theta}; a count's variance is mean + mean^2 / theta")
    else:
        lines.append(f"Dispersion: {dispersion}")
    if model.field:
        share = number(round(model.share_explained, 12))
        lines.append(f"Deviance explained by the pieces, without the field: {share}")
        if not math.isnan(model.aic):
            lines.append(f"AIC, by an approximate likelihood: {_deviance(model.aic)}")
        return lines
    one_piece = statistics.one_piece_rank + model.n_effects
    deviances = {
        "Null": (statistics.null, model.nobs - bool(model.has_constant or model.n_effects)),
        "One-piece": (statistics.one_piece, model.nobs - one_piece),
        "Residual": (statistics.deviance, model.df_resid),
    }
    for name, (value, degrees) in deviances.items():
        lines.append(f"{name} deviance: {_deviance(value)} on {degrees:,} degrees of freedom")
    if not math.isnan(model.aic):
        lines.append(f"AIC: {_deviance(model.aic)}")
    return lines


def _deviance(value: float) -> str:
    return f"{value:,.1f}" if 100 <= abs(value) < 1e12 else number(value)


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


def make_sheet(model: Model, checks: Checks, most: int | None, all_terms: bool = False) -> Sheet:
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
    folded = [None if all_terms else stem for stem in folded_terms(model)]
    tables, repeated = coefficient_tables(model, shown.tolist(), folded)
    paragraphs = [[LEGEND], fit_lines(model) + _check_lines(model, checks)]
    if model.field:
        paragraphs.append(field_lines(model.field, model))
    paragraphs += filter(None, [advice_lines(model, checks, shown.tolist(), repeated)])
    if len(shown) < pieces:
        paragraphs[0].append(
            f"This shows {len(shown)} of {pieces:,} {model.noun}s, the largest. See them all with "
            f"summary(max_pieces={pieces}), tidy() or rectangles."
        )
    if any(folded):
        paragraphs[0].append("See every coefficient with summary(all_terms=True) or tidy().")
    return Sheet(
        model.call.text,
        title,
        dict(zip(("Min", "1Q", "Median", "3Q", "Max"), quantiles, strict=True)),
        tables + bend_tables(model, checks.bends) + jump_tables(model, checks.jumps),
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

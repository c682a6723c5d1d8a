"""The summary's tables: coefficients by piece or regime, and the bends of lines that meet."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from segreg.formula.rules import Rules, resolution, time_text
from segreg.inference.diagnostics.notes import pieces_named
from segreg.inference.model import Model
from segreg.report.notes import absorbed_terms, label_remarks, model_remarks
from segreg.report.numbers import aligned, count, number, pvalue, stars
from segreg.runtime.jit import Array

MOST_RULES = 8  # For one regime.
SECONDS = {"D": 86_400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "us": 1e-6}


@dataclass(frozen=True)
class Table:
    """Each line has a name, four numbers and a significance code."""

    title: str
    remarks: list[str]
    header: tuple[str, ...]
    lines: list[tuple[str, ...]]


def coefficient_tables(model: Model, shown: list[int]) -> tuple[list[Table], list[str]]:
    """Return one for each of some regimes, and one for any shared terms.

    A remark that several would have comes back as one note instead.
    """
    fits, rules, tables = model.fits, model.rules, []
    numbers = np.array([fits.params, fits.bse, fits.tvalues, fits.pvalues])
    letter, names = "z" if model.has_z_tests else "t", np.array(_term_names(model))
    header = "", "Estimate", "Std. Error", f"{letter} value", f"Pr(>|{letter}|)", ""

    def lines(regime: int, chosen: Array) -> list[tuple[str, ...]]:
        params, bse, tvalues, pvalues = numbers[:, regime, chosen]
        cells, found = aligned(np.r_[params, bse]), list[tuple[str, ...]]()
        for at, column in enumerate(np.flatnonzero(chosen)):
            t, p = tvalues[at], pvalues[at]
            test = f"{t:.3f}" if abs(t) < 1e5 else number(t), pvalue(p), stars(p)
            # Nobody asks whether a bent line, drawn on to year 0, would pass through 0.
            if model.continuous and (column == 0 or params[at] == bse[at] == 0):
                test = "", "", ""
            found.append((str(names[column]), cells[at], cells[len(params) + at], *test))
        return found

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
    if not model.options.regimes:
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
    return [Table(f"Bends in {coordinate.name}", [], header, named)]


def _decimals(error: float, extent: float) -> int:
    """Return the decimal places that give a standard error three digits."""
    size = max(error if np.isfinite(error) else extent / 100, 1e-9 * extent)
    return max(2 - math.floor(math.log10(size)), 0)


def _duration(amount: float, unit: str) -> str:
    if not np.isfinite(amount):
        return number(amount)
    return f"{amount:,.{int(amount < 10)}f} {'days' if unit == 'D' else unit}"

"""The summary's last paragraph: what the fit allowed for, and what the user should know or do.

Each of `CHECKS` yields notes, and `advice_lines` prints the first note of each code.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from segreg.core.jit import Array
from segreg.formula.correlation import AUTO
from segreg.formula.design import CLUSTERS
from segreg.formula.options import Covariance
from segreg.inference.diagnostics import Checks
from segreg.inference.independence import ROW_ORDER, UNKNOWN, Verdict
from segreg.inference.model import Model, taken_up
from segreg.inference.notes import listed, pieces_named
from segreg.model.bends import Shape
from segreg.model.estimates import ABSOLUTE, TANGLED
from segreg.report.correlations import is_clearly_dependent
from segreg.report.geography import crossing_remedy, field_crossings
from segreg.report.numbers import count
from segreg.selection.boxes import most_pieces
from segreg.selection.knots import MOST_PIECES
from segreg.selection.weights import COORDINATES

MANY_DUMMIES, ROWS_PER_DUMMY = 10, 25


def model_notes(model: Model, shown: list[int]) -> list[str]:
    """Return the notes on the whole model; the pieces `shown` have remarks of their own."""
    notes, terms = list(model.encoder.parsed.notes), np.array(model.encoder.terms)
    if (model.partition.n_pieces > 1 or model.field) and (remedy := crossing_remedy(model)):
        notes.append(remedy)
    notes += field_crossings(model) + _dummies_by_piece(model)
    if model.call.search_rows is not None and not model.pooled.estimable.all():
        notes.append(
            "The estimating half says nothing of "
            f"{listed(terms[~model.pooled.estimable[0]].tolist())}. "
            "Rows that need those are predicted as NaN."
        )
    search, pieces = model.options.search, model.partition.n_pieces
    most = np.inf
    if model.continuous:
        most = MOST_PIECES
    elif model.options.pools_noise(model.encoder):
        most = most_pieces(int(model.own_pooled.rank[0]))
    if pieces >= most and pieces != (search.n_pieces or search.max_pieces):
        notes.append(
            "The search stopped at the most pieces that it can fit together. Raise penalty."
        )
    hidden = np.setdiff1d(np.flatnonzero(~model.fits.estimable.all(axis=1)), shown)
    if odd := [int(piece) for piece in hidden if label_remarks(model, piece)]:
        notes.append(
            f"In {pieces_named(odd, model.noun)}, some coefficients have another "
            "baseline or hold another term's effect. The full summary says which."
        )
    return notes


def label_remarks(model: Model, piece: int) -> list[str]:
    """Say which coefficients of a piece mean something other than their label."""
    if model.fits.estimable[piece].all():
        return []
    terms, holds, remarks = np.array(model.encoder.terms), taken_up(model, piece), []
    share = model.sums.term_means[piece]
    for factor, levels in model.encoder.levels.items():
        names = {f"{factor}[T.{level}]": level for level in levels}
        dummies = np.flatnonzero(np.isin(terms, list(names)) & model.fits.varying)
        lost = [j for j in dummies if not model.plain.estimable[piece, j] and share[j] > 1e-12]
        if len(dummies) == len(levels) - 1 and len(lost) == 1 and share[dummies].sum() > 1 - 1e-9:
            usual = next(level for name, level in names.items() if name not in terms)
            remarks.append(
                f"No row here has {factor} = {usual}, so the baseline is {names[terms[lost[0]]]}."
            )
            holds[:, np.char.find(terms, terms[lost[0]]) >= 0] = False
    # That the intercept holds a column which is constant here goes without saying.
    holds[0] &= not model.intercept
    if holds.any():
        held, holding = (listed(terms[holds.any(axis=side)].tolist()) for side in (0, 1))
        remarks.append(f"The effect of {held} is in {holding} here, so the baseline differs.")
    return remarks


def absorbed_terms(model: Model, piece: int) -> Array:
    """Tell which of a piece's coefficients the absorbed effects take up."""
    return ~model.fits.estimable[piece] & (model.fits.baseline[piece] != ABSOLUTE)


def model_remarks(model: Model, piece: int) -> list[str]:
    """Say which coefficients are absorbed, are differences, or have no finite estimate."""
    fits, terms, remarks = model.fits, np.array(model.encoder.terms), []
    if piece in model.statistics.separation:
        remarks.append(f"No finite estimate: {model.statistics.separation[piece]}.")
    if not Shape(model.options.flat).sloping(len(fits.rss))[piece]:
        remarks.append("The slope is fixed at 0.")
    if model.encoder.through_origin and fits.bse[piece, 0] == 0 and not fits.params[piece, 0]:
        remarks.append("The line passes through the origin.")
    taken = absorbed_terms(model, piece) & fits.varying
    if model.intercept and fits.varying.sum() > 1:  # That goes without saying.
        taken[0] = False
    if taken.any():
        remarks.append(f"The absorbed effects take up {listed(terms[taken].tolist())}.")
    against = np.where(fits.estimable[piece], fits.baseline[piece], ABSOLUTE)
    for other in np.unique(against[against != ABSOLUTE]):
        names = listed(terms[against == other].tolist())
        source = "other pieces and terms" if other == TANGLED else f"{model.noun} {other}"
        remarks.append(f"For {names}, this is the difference from {source}.")
    return remarks


def _dummies_by_piece(model: Model) -> list[str]:
    """Warn if a factor's dummies make every piece so costly that a real change may be lost."""
    encoder, search = model.encoder, model.options.search
    if search.method == "merge" or search.sigma or search.n_pieces:
        return []
    own = [term for term, varies in zip(encoder.terms, encoder.varying, strict=True) if varies]
    for name in encoder.levels:
        dummies = sum(term.startswith(f"{name}[") and "]:" not in term for term in own)
        if dummies >= MANY_DUMMIES and model.nobs < ROWS_PER_DUMMY * dummies:
            return [
                f"Each piece has its own {dummies:,} dummies of {name}, which can hide a real "
                f"change. If their effects are the same in all pieces, write shared({name})."
            ]
    return []


UNEVEN_PVALUE = 1e-4
SAME = 1.25  # Factors within this ratio are shown as one.
NONE = 1.05  # A smaller factor would print as 1.0.
DEFAULT_ERRORS = "Leave out cov_type."


class Note(NamedTuple):
    """One finding. Notes of one `code` are about the same thing, so only the first is shown."""

    code: str
    text: str
    remedy: str = ""


def _dependence_allowed_for(model: Model, checks: Checks) -> Iterator[Note]:
    asked, chosen = model.encoder.correlation, model.chosen_under
    if not (asked and asked.auto):
        return
    if chosen and model.field:
        yield Note("auto", f'Allowed for dependence: "auto" chose correlation="{chosen.formula}".')
    elif chosen:
        terms = " + ".join(term.text for term in chosen.terms).replace(f"`{CLUSTERS}`", "cluster")
        text = f"Allowed for dependence in choosing the pieces, and not in their fit: {terms}."
        yield Note("auto", text)
    elif model.call.adjustments.design_effect.level == 1:  # A design effect has a line of its own.
        finding = "no term for it" if is_clearly_dependent(model, checks.verdict) else "none"
        yield Note("auto", f'Allowed for no dependence: "auto" found {finding}.')


def _standard_errors(model: Model, checks: Checks) -> Iterator[Note]:
    (uneven, clusters), causes = model.call.error_adjustments, []
    if uneven:
        causes.append("overdispersion" if model.loss.known_dispersion else "uneven variance (HC3)")
    if clusters:
        causes.append(f"coefficients that vary by {clusters} (clustered)")
    if model.fits.bias is not None:
        causes.append("the search, since a cut is in doubt")
    if causes:
        yield Note("errors", f"The standard errors allow for {', and for '.join(causes)}.")
    if model.covariance.kind != "nonrobust":
        yield Note("errors", f"Standard errors: {_kind_of_errors(model)}.")
        if lacking := len(model.fits.notes):
            yield Note("no errors", f"{count(lacking, 'piece')} cannot support them, and show NA.")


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


def _inference_after_search(model: Model, checks: Checks) -> Iterator[Note]:
    if (rows := model.call.search_rows) is not None:
        text = (
            f"Honest inference: {count(rows, 'row')} chose the rectangles, and the other "
            f"{model.nobs:,} gave everything above."
        )
    elif model.allows_for_search or model.is_unsearched or model.partition.n_pieces == 1:
        return
    elif model.continuous and not model.options.given:
        text = "The standard errors allow for the bends' places, but not for their number."
    else:
        text = (
            f"The p-values take the {'regimes' if model.options.given else 'rectangles'} as given."
        )
    yield Note("search", text)


def _search_adjustments(model: Model, checks: Checks) -> Iterator[Note]:
    if model.call.adjustments.design_effect.level > 1:
        yield Note("design effect", _design_effect_line(model))
        if model.ignores_units:
            yield Note("units", "The standard errors do not allow for that.", DEFAULT_ERRORS)
    weights, causes = model.call.adjustments.weights, []
    if weights.uneven:
        causes.append(f"a variance that goes with {listed(list(weights.uneven))}")
    if weights.heavy_tailed:
        causes.append("heavy tails")
    if causes:
        yield Note("weights", f"The search weighted the rows for {', and for '.join(causes)}.")


def _design_effect_line(model: Model) -> str:
    adjustments, kind = model.call.adjustments, model.covariance.kind
    if adjustments.factor is not None:
        cause = f"errors are dependent within each {adjustments.factor}"
    elif kind == "cluster":
        cause = "errors are dependent within clusters"
    else:
        cause = "errors are dependent over time" if kind == "HAC" else "the variance is uneven"
    if model.loss.known_dispersion:
        cause += ", or overdispersed"
    slopes, level = adjustments.design_effect.on_penalty
    if model.options.search.n_pieces or level < NONE:
        times = _times(adjustments.design_effect.slopes, adjustments.design_effect.level)
        return f"What a cut gains by chance is raised {times}, since {cause}."
    return f"The penalty for a piece was raised {_times(slopes, level)}, since {cause}."


def _times(slopes: float, level: float) -> str:
    if level <= SAME * slopes:
        return f"{(slopes + level) / 2:.1f} times"
    if slopes < NONE:
        return f"{level:.1f} times for levels"
    return f"{slopes:.1f} times for slopes and {level:.1f} times for levels"


def _dependence_left(model: Model, checks: Checks) -> Iterator[Note]:
    if checks.exact or not is_clearly_dependent(model, checks.verdict):
        return
    adjustments, is_robust = model.call.adjustments, model.covariance.allows_dependence
    if adjustments.correlation and is_robust:
        text = "The standard errors hold only if cov_type allows for all of that dependence."
        yield Note("residuals", text)
    elif adjustments.correlation:
        remedy = f"Leave out {' and '.join(_in_the_way(model))} for those of GLS."
        yield Note("residuals", "Warning: standard errors may be too small.", remedy)
    elif adjustments.design_effect.level > 1 and (is_robust or adjustments.factor is not None):
        yield Note("residuals", f"The clusters may be dependent too, so {_harm(model)}.")
    else:
        harm, remedy = _harm_of_dependence(model, checks.verdict)
        yield Note("residuals", f"Warning: {harm}.", remedy)


def _harm(model: Model) -> str:
    is_cut = model.partition.n_pieces > 1 and not model.is_unsearched
    return "pieces may be spurious" if is_cut else "standard errors may be too small"


def _harm_of_dependence(model: Model, verdict: Verdict) -> tuple[str, str]:
    """Say what dependence that nothing allows for may do, and the remedy."""
    harm = _harm(model)
    if model.options.given and model.covariance.allows_dependence:
        return f"{harm}, unless cov_type allows for all of it", ""
    remedy = f'Try correlation="{verdict.remedy}"'
    if verdict.remedy == ROW_ORDER:
        harm = f"rows that follow each other are alike, so {harm}"
        remedy = "If that order is time, number the rows and name a field(...) in correlation="
    elif verdict.remedy == UNKNOWN:
        remedy = "Name a group or a time that rows share in correlation="
    elif model.encoder.correlation and (model.field or verdict.remedy == AUTO):
        remedy = "Add a trend or season, or try another correlation=."
        formula = model.chosen_under.formula if model.chosen_under else ""
        if formula and verdict.remedy != AUTO and verdict.remedy not in formula:
            remedy = f'Try correlation="{formula} + {verdict.remedy}".'
        return f"some dependence is left, so {harm}", remedy
    options = _in_the_way(model)
    if verdict.remedy == AUTO and not model.options.given:  # It goes with any named fit.
        options = [option for option in options if option.startswith(("method", "sigma"))]
    return harm, f"{remedy}, in place of {' and '.join(options)}." if options else f"{remedy}."


def _in_the_way(model: Model) -> list[str]:
    """List the options that rule out a fit under named terms of `correlation=`."""
    options, kind = model.options, model.covariance.kind
    is_merge = options.search.method == "merge"
    named = {
        "honest=True": options.honest,
        f'cov_type="{kind}"': kind not in ("nonrobust", "cluster"),
        f'loss="{options.loss}"': options.loss,
        'method="merge"': is_merge,
        "sigma=": not is_merge and options.search.sigma is not None,
    }
    return [option for option, is_set in named.items() if is_set]


def _uneven_variance(model: Model, checks: Checks) -> Iterator[Note]:
    is_classical = model.covariance == Covariance() and not model.field
    is_uneven = set(model.call.adjustments.weights.uneven) - {COORDINATES}
    if is_classical and (is_uneven or checks.equal_variance < UNEVEN_PVALUE):
        yield Note(
            "residuals", "The variance is uneven, which these errors ignore.", DEFAULT_ERRORS
        )


def _unsafe_numbers(model: Model, checks: Checks) -> Iterator[Note]:
    return (Note(warning, f"Warning: {warning}") for warning in model.warnings)


CHECKS = (
    _dependence_allowed_for,
    _standard_errors,
    _inference_after_search,
    _search_adjustments,
    _dependence_left,
    _uneven_variance,
    _unsafe_numbers,
)


def advice_lines(model: Model, checks: Checks, shown: list[int], remarks: list[str]) -> list[str]:
    """Return the paragraph, given the pieces `shown` and the `remarks` that their tables share."""
    notes = [note for check in CHECKS for note in check(model, checks)]
    texts = *remarks, *checks.notes, *model_notes(model, shown)
    lines: dict[str, str] = {}
    for code, text, remedy in notes + [Note(text, f"Note: {text}") for text in texts]:
        lines.setdefault(code, f"{text} {remedy}".rstrip())
    return list(lines.values())

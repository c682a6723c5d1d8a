"""The summary's notes that the model alone can give."""

import numpy as np

from segreg.estimate.boxes.layout import most_pieces
from segreg.estimate.fits import ABSOLUTE, TANGLED
from segreg.estimate.knots.layout import MOST_PIECES
from segreg.inference.coefficients.aliasing import taken_up
from segreg.inference.diagnostics.notes import listed, pieces_named
from segreg.inference.model import Model
from segreg.report.geography import crossing_remedy, field_crossings
from segreg.runtime.jit import Array

MANY_DUMMIES, ROWS_PER_DUMMY = 10, 25


def model_notes(model: Model, shown: list[int]) -> list[str]:
    """Return those on the whole model; the pieces `shown` have remarks of their own."""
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
    if piece in model.statistics.runaways:
        remarks.append(f"No finite estimate: {model.statistics.runaways[piece]}.")
    options = model.options
    if options.flat and piece == range(len(fits.rss))[options.flat_piece]:
        remarks.append("The slope is fixed at 0.")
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
    """Say so if a factor's dummies make every piece so costly that a real change may be lost."""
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

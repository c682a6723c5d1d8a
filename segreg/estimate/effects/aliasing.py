"""The reported fit with absorbed effects, and which coefficients those leave unidentified."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from segreg.estimate.driver import Estimate
from segreg.estimate.effects.absorber import Absorber
from segreg.estimate.effects.fitted import ABSOLUTE, TANGLED, Effects
from segreg.estimate.final.linearised import Linearised
from segreg.estimate.fits import Fits, by_row, fit_pieces
from segreg.estimate.losses.squares import Overall
from segreg.estimate.sums import Sums
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.linalg import qr
from segreg.runtime.jit import Array

ABSORBED = 1e-10  # A direction of which the effects leave a smaller share of squares is aliased.
NOTICEABLE = 1e-5


def report_absorbed(
    design: Design, labels: Array, sums: Sums, encoder: Encoder, absorber: Absorber
) -> Estimate:
    """Correct the fit without effects, in its orthonormal basis."""
    plain, weights = fit_pieces(sums, encoder.intercept, encoder.shared), absorber.weights
    slots, table = plain.slots, design.table - sums.shift
    rows = Linearised(design, labels, plain, weights, weights, True)
    free = np.unique(slots[plain.estimable])
    explained = absorber.explained(absorber.piece_totals(rows.own_rows, labels, slots))
    values, directions = np.linalg.eigh(np.eye(len(free)) - explained[np.ix_(free, free)])
    vectors, real = np.zeros((len(explained), len(free))), values > ABSORBED
    vectors[free], to_terms = directions, plain.in_slots(plain.inverse)
    basis = vectors[:, real] / np.sqrt(values[real])
    root, null = to_terms @ basis, to_terms @ vectors[:, ~real]

    theta = np.zeros(len(root))
    for _ in range(2):  # The second step makes up for rounding error in the first.
        left = absorber.demean(
            (table[:, -1] - by_row(table[:, :-1], theta[slots], labels))[:, None]
        )
        scores = [
            np.bincount(labels, c * left[:, 0] * weights, len(slots)) for c in rows.own_rows.T
        ]
        theta += root @ (basis.T @ np.bincount(slots.ravel(), np.transpose(scores).ravel()))

    # Among the equally good solutions, take that in which the dropped coefficients are 0.
    piece, term = _dropped(null, plain, sums, encoder.intercept)
    null = null @ np.linalg.inv(plain.unshifted_root(null[slots])[piece, term])
    theta -= null @ plain.unshifted(theta[slots])[piece, term]
    root = root - null @ plain.unshifted_root(root[slots])[piece, term]
    estimable = plain.estimable & ~np.isin(slots, slots[piece, term])

    left = (table[:, -1] - by_row(table[:, :-1], theta[slots], labels))[:, None]
    levels = absorber.solve(absorber.totals(left))
    residuals = (left - absorber.at(levels))[:, 0]
    rss = np.bincount(labels, weights * residuals**2, len(slots))
    fits = replace(plain, estimable=estimable, coefficients=theta[slots])
    fits = fits.with_one_noise(rss, len(design) - basis.shape[1] - absorber.rank, sums.nobs)
    fits = fits.with_joint(np.nan_to_num(fits.variance[0]) * root @ root.T)
    baseline = _baselines(plain.unshifted_root(null[slots]), piece, term, sums)
    return Estimate(
        fits,
        overall=_overall(table, sums, encoder, absorber, float(rss.sum())),
        effects=_effects(absorber, levels[:, 0], table, labels, slots, encoder, baseline),
        linearised=replace(rows, residuals=residuals, absorber=absorber, basis=basis, root=root),
    )


def _dropped(null: Array, fits: Fits, sums: Sums, intercept: bool) -> tuple[Array, Array]:
    """Choose a coefficient to drop for each aliased direction: shared first, intercepts last."""
    sizes = np.linalg.norm(sums.factor[:, :, :-1], axis=1)
    piece, term = np.nonzero(fits.estimable)
    order = np.lexsort([-term, piece, fits.varying[term], (term == 0) & intercept])
    left, chosen = (null[fits.slots] * sizes[..., None])[piece, term], list[int]()
    for at in order:
        if len(chosen) < null.shape[1] and (size := np.linalg.norm(left[at])) > NOTICEABLE:
            direction = left[at] / size
            left -= np.outer(left @ direction, direction)
            chosen.append(at)
    return piece[chosen], term[chosen]


def _baselines(ties: Array, piece: Array, term: Array, sums: Sums) -> Array:
    """`ties` has, by piece and term, how a coefficient would move with each dropped one."""
    sizes = np.linalg.norm(sums.pooled.factor[0][:, :-1], axis=0) / np.sqrt(sums.weight.sum())
    sizes = sizes + np.abs(sums.shift[:-1]) + 1e-300
    tied = np.abs(ties) * sizes[:, None] > NOTICEABLE * sizes[term]
    simple = tied & (np.abs(ties - 1) < NOTICEABLE) & (np.arange(len(sizes))[:, None] == term)
    against = np.where(
        (tied == simple).all(axis=2) & (tied.sum(axis=2) == 1), simple @ piece, TANGLED
    )
    return np.where(tied.any(axis=2), against, ABSOLUTE)


def _overall(table: Array, sums: Sums, encoder: Encoder, absorber: Absorber, rss: float) -> Overall:
    """Fit one piece too."""
    whole = sums.pooled.factor[0]
    within = qr.factor_rows(absorber.demean(table), 0 * sums.shift, absorber.weights)
    limits = np.maximum(
        qr.alias_limits(whole, sums.shift, encoder.intercept),
        np.sqrt(ABSORBED) * np.linalg.norm(whole, axis=0),
    )
    kept, factor = qr.drop_aliased(within, limits)
    pooled = np.zeros(len(encoder.terms))
    pooled[kept] = qr.invert(factor[:-1, :-1]) @ factor[:-1, -1]
    null = absorber.weights @ (table[:, -1] - sums.pooled.mean[0, -1]) ** 2
    means = sums.mean[:, -1] + sums.shift[-1]
    return Overall(rss, float(null), float(factor[-1, -1] ** 2), pooled, means)


def _effects(
    absorber: Absorber,
    levels: Array,
    table: Array,
    labels: Array,
    slots: Array,
    encoder: Encoder,
    baseline: Array,
) -> Effects:
    start = np.cumsum([0, *map(len, encoder.absorbed.values())])
    place = np.concatenate(
        [start[f] + own for f, own in zip(absorber.order, absorber.levels, strict=True)]
    )
    values, weight = np.full(start[-1], np.nan), np.zeros(start[-1])
    values[place], weight[place] = levels, absorber.weight
    for low, high in pairwise(start[1:]):  # As in fixest, later factors start at 0.
        reference = values[low:high][weight[low:high] > 0][0]
        values[low:high] -= reference
        values[: start[1]] += reference
    crossed = np.arange(absorber.start[len(absorber.crossed)])
    totals = absorber.piece_totals(table[:, :-1], labels, slots)
    average = sparse.csr_array(
        (1 / absorber.weight[crossed], (place[crossed], crossed)), (start[-1], absorber.size)
    )
    centre = totals[: absorber.first].sum(axis=0) / absorber.weights.sum()
    centre *= len(absorber.crossed) - 1
    return Effects(start, values, weight, average @ totals, centre, absorber.rank, baseline)

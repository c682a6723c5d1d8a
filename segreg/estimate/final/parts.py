"""The parts of a reported fit: what it keeps of any correlation, and of any effects."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from segreg.estimate.effects.fitted import ROUNDING, Effects
from segreg.estimate.effects.levels import Levels
from segreg.estimate.errors.base import Errors
from segreg.estimate.errors.independent import Independent
from segreg.estimate.errors.mixed import Mixed
from segreg.estimate.errors.profiled import Profiled
from segreg.estimate.field.builder import typical_noise
from segreg.estimate.field.fitted import Field, Stratum
from segreg.estimate.field.layers import Layer, as_levels
from segreg.estimate.final.coefficients import Rows
from segreg.estimate.final.covariance import Regression
from segreg.estimate.fits import Fits, by_row
from segreg.estimate.parts import Part
from segreg.linalg.gram import PieceRows
from segreg.linalg.sparse import scale_rows
from segreg.runtime.jit import Array

NONE = np.empty(0, np.intp)


def parts_of(
    rows: Rows,
    labels: Array,
    fits: Fits,
    eta: Array,
    regression: Regression,
    layers: Sequence[Layer],
) -> tuple[Part, ...]:
    """Return any field and any effects, in the order in which a prediction needs them."""
    errors, working = rows.errors, regression.errors
    if errors.are_independent:
        return ()
    table, effects = rows.design.table - fits.shift, None
    x, random = table[:, :-1], np.empty(0)
    fitted = by_row(x, fits.coefficients, labels)
    ordered = x[:, np.argsort(~fits.varying, kind="stable")]
    pieces = PieceRows(ordered, int(fits.varying.sum()), fitted, labels, len(fits.rss))
    if isinstance(errors, Mixed):
        values = errors.effects_of(table[:, -1] - fitted)
        effects = Effects.among_random(values, errors, pieces)
        table[:, -1] -= errors.crossing.dummies @ values
        random = values[len(errors.crossing.free) :]
    elif isinstance(errors, Profiled) and isinstance(working, Profiled):
        by_rows = eta - rows.loss.offset_of(rows.design) - fitted
        effects = Effects.of(errors.effects_of(by_rows), errors.rank, working.absorber, pieces)
        effects = effects.with_variance_times(regression.excess)
        table[:, -1] -= by_rows
    if effects and errors.levels:
        null = _null(errors.levels, working, x, labels, fits, regression.null)
        effects = replace(effects, null=null)
    parts: list[Part] = [effects] if effects else []
    if errors.correlation:
        parts.insert(0, _field(table, random, labels, errors, layers))
    return tuple(parts)


def _null(
    levels: Levels, errors: Errors, x: Array, labels: Array, fits: Fits, directions: Array
) -> Array:
    """Draw a change in the effects and the coefficients that changes no fitted value.

    `directions` are those in which the coefficients seem free.
    """
    # Rows of next to no weight still tie their levels together.
    if not isinstance(errors, Profiled) or errors.correlation or np.ptp(np.log(errors.weights)) > 9:
        errors = Profiled(Independent(np.ones(len(x))), levels)
    rng, typical = np.random.default_rng(0), np.abs(x[:: len(x) // 5000 + 1]).mean(axis=0)
    effects = rng.standard_normal(levels.size)
    effects -= errors.effects_of(levels.matrix @ effects)
    sizes = typical @ np.abs(directions[fits.slots]).max(axis=0)
    change = directions @ (rng.uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1))
    moved = by_row(x, change[fits.slots], labels)
    making_up = errors.effects_of(moved)
    if np.abs(moved - levels.matrix @ making_up).max() > ROUNDING / 10:
        change, making_up = 0 * change, 0 * making_up  # Only vanishing weights had freed them.
    return np.r_[(effects - making_up) * levels.present, change]


def _field(
    table: Array,
    random: Array,
    labels: Array,
    errors: Errors,
    layers: Sequence[Layer],
) -> Field:
    """Keep what kriging needs of the shifted rows `[X y]`, and of the `random` effects."""
    correlation, pieces = errors.correlation, int(labels.max()) + 1
    assert correlation is not None
    grouping, (finest, *coarser) = correlation.precision.grouping, layers
    shares = errors.roots / grouping.places.count[grouping.of_row]
    pairs, pair = np.unique(grouping.of_row.astype(np.int64) * pieces + labels, return_inverse=True)
    place, piece = np.divmod(pairs, pieces)
    levels = errors.crossing.levels if isinstance(errors, Mixed) else errors.levels
    dummies = levels.matrix if levels else sparse.csr_array((len(table), 0))
    values = np.split(random, np.cumsum([layer.size for layer in coarser], dtype=int))
    return Field(
        components=correlation.components,
        strata=(
            Stratum(finest.terms, finest.scale, grouping.places, NONE, np.empty(0)),
            *map(_stratum, coarser, values),
        ),
        place=place,
        piece=piece,
        means=np.column_stack([np.bincount(pair, grouping.load(c * shares)) for c in table.T]),
        dummies=grouping.sums(scale_rows(dummies, shares)),
        typical=1.0 if correlation.sites else float(np.mean(grouping.load(1 / errors.roots))),
        weights_scale_field=grouping.loads is None,
        noise=typical_noise(correlation.components, correlation.sites),
        dispersion=correlation.dispersion,
        has_lone_rows=bool(np.bincount(pair).min() == 1),
    )


def _stratum(layer: Layer, values: Array) -> Stratum:
    grouping = layer.grouping
    labels = NONE if layer.labels is None else layer.labels[grouping.members[grouping.start[:-1]]]
    return Stratum(layer.terms, layer.scale, as_levels(grouping.places), labels, values)

"""The statistics of a whole fit, and what it keeps of any correlation and effects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from segreg.core.gram import PieceRows
from segreg.core.jit import Array
from segreg.core.sparse import scale_rows
from segreg.covariance.components import VarianceComponent, as_levels
from segreg.covariance.errors import Errors, Independent
from segreg.covariance.fixed_effects import Profiled
from segreg.covariance.levels import Levels
from segreg.covariance.mixed import Mixed, built_on, typical_noise
from segreg.model.coefficients import Coefficients, EstimationRows, JointRegression
from segreg.model.distributions import gaussian_likelihood
from segreg.model.estimates import Estimates, by_row, fit_pieces
from segreg.model.irls import fit_rows
from segreg.model.losses import Loss
from segreg.model.parts import ROUNDING, Effects, Field, FittedComponent, Part
from segreg.model.problem import Problem, independent_errors, least_variance
from segreg.model.pseudo_data import pseudo_data_of
from segreg.model.sums import Sums


@dataclass(frozen=True, eq=False)
class FitStatistics:
    """The statistics of a whole fit. NaN stands for one that the model does not have."""

    deviance: float
    """The misfit that was minimised."""
    unexplained: float
    """The misfit of the fitted values, with no allowance for a correlation."""
    null: float
    """The `unexplained` misfit of a constant."""
    one_piece: float
    """The `unexplained` misfit of one piece."""
    pooled: Array
    """The coefficients of one piece."""
    one_piece_rank: int
    typical: Array
    """Each piece's mean response; its median under Huber's loss."""
    llf: float
    sigma: float = math.nan
    """The noise level, unless it follows from the RSS."""
    bias: float = 0.0
    """The share by which absorbed effects inflate the coefficients."""
    separation: dict[int, str] = field(default_factory=dict)
    """The pieces that have no finite estimate, and why."""
    levelled: float = math.nan
    """Under a correlation: `unexplained` at the best overall level, which the field can hide."""
    within: float = math.nan
    """Under least squares with absorbed effects: the misfit of the effects alone."""
    rates: Array | None = None
    """With an exposure: each piece's responses over its exposure."""

    @classmethod
    def of_sums(
        cls, sums: Sums, rss: float, intercept: bool, has_constant: bool
    ) -> "FitStatistics":
        """Return the statistics of least squares, without a look at the rows."""
        pooled = fit_pieces(sums.pooled, intercept)
        return cls(
            deviance=rss,
            unexplained=rss,
            null=_total_squares(sums.pooled, pooled, intercept, has_constant),
            one_piece=float(pooled.rss[0]),
            pooled=pooled.coefficients[0],
            one_piece_rank=int(pooled.rank[0]),
            typical=sums.mean[:, -1] + sums.shift[-1],
            llf=gaussian_likelihood(rss, int(sums.nobs.sum()), sums.log_weight),
        )

    @classmethod
    def of_rows(
        cls,
        rows: EstimationRows,
        loss: Loss,
        labels: Array,
        fits: Estimates,
        found: Coefficients,
        one_piece: Coefficients,
        has_constant: bool,
    ) -> "FitStatistics":
        """Return the statistics of any model. `loss` is at the fit's own scale."""
        y, w, correlation = rows.response(fits), rows.errors.weights, rows.errors.correlation
        eta, pooled, rss = found.eta, one_piece.eta, float(fits.rss.sum())
        degrees, pseudo_data = float(fits.df_resid.sum()), pseudo_data_of(rows.errors)
        if pseudo_data:
            w, eta, pooled = (
                pseudo_data.trials,
                eta + pseudo_data.offset,
                pooled + pseudo_data.offset,
            )
        deviance = unexplained = float(loss.deviances(y, eta, w).sum())
        llf = loss.distribution.log_likelihood(
            y, pseudo_data.eta if pseudo_data else eta, w, rss, degrees
        )
        if correlation:
            # The likelihood is at the absorbed effects' estimates, and not of their contrasts.
            errors = built_on(Independent(w), correlation) if rows.errors.rank else rows.errors
            volume, deviance = errors.log_volume, rss
            if pseudo_data:
                scale = 1.0 if loss.known_dispersion else max(rss / max(degrees, 1), 1e-300)
                deviance += scale * (volume - loss.cost_of_shape(y, w))
                volume = (deviance - loss.deviances(y, pseudo_data.eta, w).sum()) / scale
            llf -= volume / 2
        typical = loss.distribution.typical(rows.design.table[:, -1], w, labels)
        levelled, within, rates = math.nan, math.nan, None
        if correlation and (has_constant or rows.errors.rank):
            levelled = _at_best_level(y, eta, loss, w)
        if rows.errors.rank and loss.is_quadratic:
            effects = independent_errors(rows.design, rows.encoder).effects_in(y)
            within = float(w @ (y - effects) ** 2)
        if rows.encoder.has_exposure:
            exposure = np.exp(np.minimum(loss.offset_of(rows.design), 700))
            rates = np.bincount(labels, w * y) / np.bincount(labels, w * exposure).clip(1e-300)
        return cls(
            deviance=deviance,
            unexplained=unexplained,
            null=_null_deviance(rows, loss, w, fits, has_constant),
            one_piece=float(loss.deviances(y, pooled, w).sum()),
            pooled=one_piece.values[0],
            one_piece_rank=one_piece.rank,
            typical=typical,
            llf=llf,
            sigma=loss.distribution.sigma(y, eta, w),
            bias=loss.incidental_bias(w, rows.errors.rank) - 1,
            separation=loss.distribution.separation(eta, found.moving, labels, typical),
            levelled=levelled,
            within=within,
            rates=rates,
        )


def _total_squares(pooled: Sums, fit: Estimates, intercept: bool, has_constant: bool) -> float:
    """Return the total sum of squares: about the mean if the design spans a constant."""
    y = pooled.factor[0][:, -1]
    if intercept:
        return float(y[1:] @ y[1:])
    if not has_constant:
        return float(y @ y)
    # Subtracting in the factor's basis keeps the digits that y'y - n mean^2 would lose.
    inverse = fit.inverse[0]
    ones = (pooled.factor[0][:, :-1] @ inverse) @ (inverse.T @ pooled.total[0, :-1])
    return float(((y - ones * (ones @ y) / (ones @ ones)) ** 2).sum())


def _null_deviance(
    rows: EstimationRows, loss: Loss, w: Array, fits: Estimates, has_constant: bool
) -> float:
    y, offset = rows.response(fits), loss.offset_of(rows.design)
    if loss.resists_outliers:
        return math.nan
    if not (has_constant or rows.errors.rank):  # As in R, the linear predictor is then the offset.
        null = float(loss.deviances(y, np.zeros(len(y)) + offset, w).sum())
        return null if np.isfinite(null) else math.nan
    if isinstance(offset, float):
        return float(loss.deviances(y, loss.constant(y, w), w).sum())
    return _at_best_level(y, offset, loss, w)


def _at_best_level(y: Array, eta: Array, loss: Loss, w: Array) -> float:
    """Return the misfit of a linear predictor, once the best constant is added to it."""
    if loss.is_quadratic:
        eta = eta + np.average(y - eta, weights=w)
    else:
        floor, one = least_variance(loss, y, w), np.zeros(len(y), np.int32)
        problem = Problem(np.ones((len(y), 1)), 1, y, eta, loss, Independent(w), floor)
        eta = fit_rows(problem, one, 1, (), 1e-6).eta
    return float(loss.deviances(y, eta, w).sum())


NONE = np.empty(0, np.intp)


def parts_of(
    rows: EstimationRows,
    labels: Array,
    fits: Estimates,
    eta: Array,
    regression: JointRegression,
    components: Sequence[VarianceComponent],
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
        table[:, -1] -= errors.level_products.dummies @ values
        random = values[len(errors.level_products.free) :]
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
        parts.insert(0, _field(table, random, labels, errors, components))
    return tuple(parts)


def _null(
    levels: Levels, errors: Errors, x: Array, labels: Array, fits: Estimates, directions: Array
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
    sizes = typical @ np.abs(directions[fits.coef_index]).max(axis=0)
    change = directions @ (rng.uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1))
    moved = by_row(x, change[fits.coef_index], labels)
    making_up = errors.effects_of(moved)
    if np.abs(moved - levels.matrix @ making_up).max() > ROUNDING / 10:
        change, making_up = 0 * change, 0 * making_up  # Only vanishing weights had freed them.
    return np.r_[(effects - making_up) * levels.present, change]


def _field(
    table: Array,
    random: Array,
    labels: Array,
    errors: Errors,
    components: Sequence[VarianceComponent],
) -> Field:
    """Keep what kriging needs of the shifted rows `[X y]`, and of the `random` effects."""
    correlation, pieces = errors.correlation, int(labels.max()) + 1
    assert correlation is not None
    grouping, (finest, *coarser) = correlation.precision.grouping, components
    shares = errors.roots / grouping.places.count[grouping.of_row]
    pairs, pair = np.unique(grouping.of_row.astype(np.int64) * pieces + labels, return_inverse=True)
    place, piece = np.divmod(pairs, pieces)
    levels = errors.level_products.levels if isinstance(errors, Mixed) else errors.levels
    dummies = levels.matrix if levels else sparse.csr_array((len(table), 0))
    values = np.split(random, np.cumsum([component.size for component in coarser], dtype=int))
    return Field(
        theta=correlation.theta,
        components=(
            FittedComponent(finest.terms, finest.scale, grouping.places, NONE, np.empty(0)),
            *map(_fitted_component, coarser, values),
        ),
        place=place,
        piece=piece,
        means=np.column_stack([np.bincount(pair, grouping.load(c * shares)) for c in table.T]),
        dummies=grouping.sums(scale_rows(dummies, shares)),
        typical=1.0 if correlation.pseudo_data else float(np.mean(grouping.load(1 / errors.roots))),
        weights_scale_field=grouping.loads is None,
        noise=typical_noise(correlation.theta, correlation.pseudo_data),
        dispersion=correlation.dispersion,
        has_lone_rows=bool(np.bincount(pair).min() == 1),
    )


def _fitted_component(component: VarianceComponent, values: Array) -> FittedComponent:
    grouping = component.grouping
    labels = (
        NONE
        if component.labels is None
        else component.labels[grouping.members[grouping.start[:-1]]]
    )
    return FittedComponent(
        component.terms, component.scale, as_levels(grouping.places), labels, values
    )

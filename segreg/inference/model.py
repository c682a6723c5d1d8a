"""A fitted model as plain values: everything but the training rows."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from segreg.core import qr
from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.formula.coordinates import Rules
from segreg.formula.correlation import Structure
from segreg.formula.design import Design, Dropped
from segreg.formula.encoder import Encoder
from segreg.formula.options import Covariance, Options
from segreg.formula.terms import factor_names
from segreg.model.bends import rate_along
from segreg.model.distributions import Distribution
from segreg.model.estimates import ABSOLUTE, ESTIMABLE, TANGLED, Estimates, NullVector, fit_pieces
from segreg.model.losses import Loss
from segreg.model.parts import Field, Part
from segreg.model.problem import loss_of
from segreg.model.statistics import FitStatistics
from segreg.model.sums import Sums
from segreg.selection.weights import SearchAdjustments

SAMPLE = 2000


class Line(NamedTuple):
    """The term that is the only coordinate, but for its origin and unit."""

    column: int
    start: float
    rate: float

    def at(self, positions: Array) -> Array:
        """Return the term's values."""
        return self.start + self.rate * positions

    def terms_at(self, positions: Array, terms: int) -> Array:
        """Return design rows that have the intercept and this term, and 0 for all others."""
        rows = np.zeros((len(positions), terms))
        rows[:, 0], rows[:, self.column] = 1.0, self.at(positions)
        return rows


@dataclass(frozen=True, eq=False)
class Ranges:
    """Where the rows lie, for maps and forecasts. NaN is "does not apply", or an older file."""

    trends: Array
    """By design column that is a trend, its least and greatest value."""
    voids: Array
    """By coordinate that could be a longitude, its widest stretch without rows."""
    line: Line | None


def extent_of(coordinates: Array) -> Array:
    """Return each coordinate's least value, rough median and greatest value."""
    median = np.median(coordinates[:, :: coordinates.shape[1] // 10_000 + 1], axis=1)
    return np.column_stack([coordinates.min(axis=1), median, coordinates.max(axis=1)])


def find_ranges(encoder: Encoder, design: Design, extent: Array) -> Ranges:
    """Measure the rows, or a sample of them."""
    trends, voids = np.full((len(encoder.terms), 2), np.nan), np.full((len(extent), 2), np.nan)
    for column in np.flatnonzero(_is_trend(encoder, design)):
        trends[column] = design.table[:, column].min(), design.table[:, column].max()
    for axis, (low, _, high) in enumerate(extent):
        if (
            encoder.coordinates[axis].kind == "number"
            and not encoder.cyclic[axis]
            and high - low > 180
            and -360 <= low < high <= 360
        ):
            values = np.sort(np.r_[low, design.coordinates[axis], high])
            at = int(np.diff(values).argmax())
            voids[axis] = values[at : at + 2]
    return Ranges(trends, voids, _find_line(encoder, design))


def _find_line(encoder: Encoder, design: Design) -> Line | None:
    if len(encoder.coordinates) > 1 or encoder.coordinates[0].levels or encoder.cyclic[0]:
        return None
    for column in np.argsort(~encoder.varying, kind="stable").tolist():
        x, t = design.table[:, column], design.coordinates[0]
        if rate := rate_along(x, t):
            return Line(column, float(x[0] - rate * t[0]), rate)
    return None


def terms_of_coordinate(
    encoder: Encoder, parts: Callable[[Iterable[bool]], bool], axis: int = 0
) -> Array:
    """Mark the terms of which `any` or `all` parts are made of a coordinate's columns."""
    own = set(encoder.parsed.coordinates[axis].columns.values())
    names = [f.name for f in encoder.parsed.factors if f.columns and set(f.columns.values()) <= own]

    def is_own(part: str) -> bool:
        return any(part == name or part.startswith(f"{name}[") for name in names)

    return np.array([parts(map(is_own, term.split(":"))) for term in encoder.terms])


def _is_trend(encoder: Encoder, design: Design) -> Array:
    """Find the columns that are made from a date or the only coordinate, or follow one."""
    parsed = encoder.parsed
    times = {name for name, kind in encoder.kinds.items() if kind and kind.name == "date"}
    axes = [
        a
        for a, c in enumerate(encoder.coordinates)
        if c.kind == "date" or (len(encoder.coordinates) == 1 and not (c.levels or c.period))
    ]
    times |= {name for axis in axes for name in parsed.coordinates[axis].columns.values()}
    timed = {
        f.name
        for f in parsed.factors
        if f.name not in encoder.levels and times & set(f.columns.values())
    }
    found = np.array([bool(timed & set(factor_names(parsed.terms[at]))) for at in encoder.sources])
    step = len(design) // SAMPLE + 1
    for axis in axes:
        times_of_rows = design.coordinates[axis, ::step]
        order = np.argsort(times_of_rows)
        rises = np.diff(design.table[::step, :-1][order], axis=0)[np.diff(times_of_rows[order]) > 0]
        if len(rises) > 10:
            found |= (rises > 0).all(axis=0) | (rises < 0).all(axis=0)
    return found


NOTICEABLE_BIAS = 0.055  # A binomial's bias with 19 rows for each effect.
MOST_NAMED = 3
P = TypeVar("P", bound=Part)


class ErrorAdjustments(NamedTuple):
    """What the default standard errors allow for, beside the search."""

    uneven: bool = False
    """The variance goes with the terms, or outdoes its family's."""
    clusters: str | None = None
    """The grouping by which the coefficients vary."""


@dataclass(frozen=True)
class Call:
    """How a model was asked for."""

    text: str
    adjustments: SearchAdjustments
    dropped: Dropped
    distinct: tuple[int, ...]
    """About how many values each coordinate has, among which the search could cut."""
    search_rows: int | None = None
    """With `honest=True`, the rows that chose the partition and are not used again."""
    frame_rows: int | None = None
    """The rows of a Dask frame, if the estimates come from only a sample of them."""
    converged: bool = True
    error_adjustments: ErrorAdjustments = field(default_factory=ErrorAdjustments)


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted model.

    Its `sums`, `fits`, `statistics` and `parts` are by regime; as a rule each piece is one.
    """

    call: Call
    options: Options
    encoder: Encoder
    partition: Partition
    sizes: Array
    """The rows of each piece."""
    sums: Sums
    """The sums of the working rows, with no allowance for any `parts`."""
    fits: Estimates
    statistics: FitStatistics
    parts: tuple[Part, ...]
    extent: Array
    """Axes by (least, median, greatest) of the training coordinates."""
    has_constant: bool
    """The design spans a constant, with an intercept or otherwise."""
    ranges: Ranges
    classical: Estimates | None = None
    """The `fits` before the default errors widened them, which shrinkage goes by. Never saved."""

    def part(self, kind: type[P]) -> P | None:
        """Return the part of one kind, if the model has it."""
        return next((part for part in self.parts if isinstance(part, kind)), None)

    @property
    def field(self) -> Field | None:
        """The errors' correlation, if they have one."""
        return self.part(Field)

    @property
    def chosen_under(self) -> Structure | None:
        """The correlation under which the pieces were chosen, whether or not the fit has it."""
        return self.options.correlation or self.call.adjustments.correlation

    @cached_property
    def rules(self) -> Rules:
        """The pieces in the user's words and units."""
        return Rules(self.partition, self.encoder.coordinates)

    @cached_property
    def loss(self) -> Loss:
        """How misfit is measured."""
        return loss_of(self.options)

    @property
    def distribution(self) -> Distribution:
        """The response's distribution."""
        return self.loss.distribution

    @property
    def shape_as_nugget(self) -> float:
        """The field's nugget, if that is a family's shape and so no effect on the link's scale."""
        return self.field.theta.nugget if self.field and self.loss.shape else 0.0

    @property
    def has_z_tests(self) -> bool:
        """Whether coefficients are tested against the normal distribution."""
        return self.distribution.has_z_tests and self.fits.df_term is None

    @property
    def covariance(self) -> Covariance:
        """The kind of standard errors."""
        return self.options.covariance

    @property
    def ignores_units(self) -> bool:
        """Whether the standard errors leave out a dependence within absorbed units."""
        is_named = not self.covariance.is_default and self.covariance.kind != "HAC"
        return self.call.adjustments.factor is not None and is_named

    @property
    def continuous(self) -> bool:
        """Whether lines meet at the cuts."""
        return self.options.continuous

    @property
    def noun(self) -> str:
        """What has a fit of its own."""
        return "regime" if self.has_regimes else "piece"

    @property
    def has_regimes(self) -> bool:
        """Whether regimes were asked for, or a piece that wraps is two boxes of one."""
        return self.options.regimes or self.partition.has_ties

    @property
    def is_unsearched(self) -> bool:
        """Whether the response has had no say in the pieces or their regimes."""
        return self.options.given and not self.options.regimes

    @property
    def allows_for_search(self) -> bool:
        """Whether the standard errors allow for any cut that is in doubt."""
        is_searched = not (self.is_unsearched or self.options.honest)
        return self.covariance.is_default and is_searched and self.options.search.method != "merge"

    @property
    def is_exact(self) -> bool:
        """Whether the residuals are nothing but rounding error."""
        sums = self.sums
        size = (sums.factor[:, :, -1] ** 2).sum() + 1e-4 * sums.weight.sum() * sums.shift[-1] ** 2
        return not self.loss.known_dispersion and bool(self.rss <= 1e-26 * size)

    @property
    def is_plain(self) -> bool:
        """Whether each piece is least squares on its own rows."""
        return self.options.is_plain(self.encoder)

    @property
    def pools_noise(self) -> bool:
        """Whether the pieces have one noise level."""
        return self.options.pools_noise(self.encoder) or self.loss.known_dispersion

    @property
    def residuals_name(self) -> str:
        """What the residuals that are shown are called."""
        return "Whitened residuals" if self.field else self.distribution.words.residuals

    @property
    def lacks_joint(self) -> bool:
        """Whether pieces that were fitted apart may have clusters or periods in common."""
        return self.covariance.ties_pieces and self.fits.joint is None and len(self.fits.rss) > 1

    @property
    def warnings(self) -> list[str]:
        """What makes the numbers unsafe to use."""
        found, statistics = [], self.statistics
        if not self.call.converged:
            found.append(
                "The fit did not converge, so its pieces and standard errors may be off. "
                + self.options.remedy_for_divergence
            )
        if statistics.separation:
            causes = [f"in {self.noun} {k} {cause}" for k, cause in statistics.separation.items()]
            named = "; ".join(causes[:MOST_NAMED])
            if len(causes) > MOST_NAMED:
                named += f", and likewise in {len(causes) - MOST_NAMED} more"
            found.append(
                f"Some coefficients have no finite estimate: {named}. Their values and errors mean "
                "nothing, but the fitted values hold."
            )
        if statistics.bias > NOTICEABLE_BIAS:
            found.append(
                f"Each absorbed effect rests on only {1 + 1 / statistics.bias:.2g} outcomes, which "
                f"biases a binomial's coefficients away from 0, here by about {statistics.bias:.0%}"
                ". Absorb larger groups, or leave out family= for a linear probability model."
            )
        return found

    @property
    def span(self) -> Array:
        """Axes by (least, greatest): the `extent`, but out to the edges of any shapes."""
        span, reference = self.extent[:, ::2].copy(), self.encoder.reference
        if reference and reference.bounds and reference.plane:
            ends = np.c_[span[list(reference.plane)], np.reshape(reference.bounds, (2, 2)).T]
            span[list(reference.plane)] = np.c_[ends.min(axis=1), ends.max(axis=1)]
        return span

    @property
    def intercept(self) -> bool:
        """Whether the first term is the intercept."""
        return self.encoder.intercept

    @cached_property
    def estimates(self) -> Estimates:
        """The `fits` with their null space, so that `contrast` knows what is estimable.

        A term that is aliased even in one piece of all rows counts as left out of the model.
        """
        fits, rng = self.fits, np.random.default_rng(0)
        sizes = np.where(self.sums.term_sizes > 0, self.sums.term_sizes, 1.0)
        own, common = rng.uniform(1, 2, (2, *fits.estimable.shape)) / sizes
        # Absorbed effects take up one coefficient of each set, and the others are differences.
        of_baseline = np.take_along_axis(common, fits.baseline.clip(0), axis=0)
        absorbed = np.where(fits.baseline == TANGLED, own, of_baseline) * (
            fits.baseline != ABSOLUTE
        )
        absorbed[:, 0] += absorbed @ fits.shift[:-1]
        null = self.null_vector(self.aliased_by_pieces) + absorbed
        separation = list(self.statistics.separation)
        null[separation] += own[separation] * fits.varying
        rounding = ESTIMABLE * (np.abs(null) + 1 / sizes)
        return replace(fits, null=NullVector(fits.distinct(null), fits.distinct(rounding)))

    @property
    def aliased_by_pieces(self) -> Array:
        """By piece and term: the coefficient is aliased, but would not be in one piece."""
        fits = self.fits
        is_absolute = fits.baseline == ABSOLUTE
        is_absolute = np.where(fits.varying, is_absolute, is_absolute.all(axis=0))
        return ~fits.estimable & self.pooled.estimable & is_absolute & (not self.continuous)

    def null_vector(self, aliased: Array) -> Array:
        """Draw a change in some `aliased` coefficients, which the others make up for."""
        fits, x = self.fits, self.sums.factor[:, :, :-1]
        if not aliased.any():
            return np.zeros(aliased.shape)
        change = (
            np.random.default_rng(0).uniform(1, 2, fits.coef_index.max() + 1)[fits.coef_index]
            * aliased
        )
        change /= self.sums.term_sizes.clip(1e-300)
        effects = np.einsum("kij,kil,kl->kj", x @ fits.inverse, x, change)
        effects[:, ~fits.varying] = effects[:, ~fits.varying].sum(axis=0)
        return change - np.einsum("kij,kj->ki", fits.inverse, effects)

    @cached_property
    def pooled(self) -> Estimates:
        """Least squares on `sums` in one piece."""
        return fit_pieces(self.sums.pooled, self.intercept)

    @property
    def one_piece_params(self) -> Array:
        """The coefficients of one piece, by the pieces' method, for the unshifted design."""
        params = replace(self.pooled, coefficients=self.statistics.pooled[None]).params[0]
        return np.where((self.fits.baseline == ABSOLUTE).all(axis=0), params, np.nan)

    @cached_property
    def own(self) -> Sums:
        """The sums of the terms that vary, with the shared ones taken from y."""
        if not self.fits.shared:
            return self.sums
        return self.sums.less_shared(self.fits.varying, self.fits.coefficients[0])

    @property
    def own_intercept(self) -> bool:
        """Whether each piece has an intercept of its own."""
        return self.intercept and 0 not in self.fits.shared

    @cached_property
    def plain(self) -> Estimates:
        """Least squares on `own` in each piece, whatever the model."""
        if self.is_plain:
            return self.fits
        keep = None
        if self.loss.has_link and not self.continuous:  # Vanishing weights must not alias a term.
            keep = (self.fits.estimable | (self.fits.baseline != ABSOLUTE)) & self.fits.varying
        return fit_pieces(self.own, self.own_intercept, keep=keep)

    @cached_property
    def own_pooled(self) -> Estimates:
        """Least squares on `own` in one piece."""
        return fit_pieces(self.own.pooled, self.own_intercept) if self.fits.shared else self.pooled

    @property
    def pooled_variance(self) -> float:
        """The one-piece fit's squared error for a row of average weight."""
        return float(self.pooled.variance[0] * self.nobs / self.sums.weight.sum())

    @property
    def nobs(self) -> int:
        """The rows behind the coefficients."""
        return int(self.sums.nobs.sum())

    @property
    def n_effects(self) -> int:
        """The absorbed effects that can be told apart."""
        return sum(part.degrees_used for part in self.parts)

    @property
    def n_parameters(self) -> int:
        """The coefficients, the absorbed effects, and the cuts unless given or lines meet there."""
        cuts = 0 if self.continuous or self.options.given else self.partition.n_pieces - 1
        if cuts:  # A circle that is cut has one more, at its seam.
            cuts += int(self.encoder.cyclic[np.unique(self.partition.axis)].sum())
        return self.fits.n_coefficients + cuts + self.n_effects

    @property
    def df_resid(self) -> int:
        """Rows less parameters."""
        return self.nobs - self.n_parameters

    @property
    def rss(self) -> float:
        """The weighted residual sum of squares: whitened with a field, Pearson's in a family."""
        return float(self.fits.rss.sum())

    @property
    def sigma(self) -> float:
        """The residual standard error; a robust scale, or the root of a family's dispersion."""
        if not math.isnan(self.statistics.sigma):
            return self.statistics.sigma
        return math.sqrt(self.rss / self.df_resid) if self.df_resid > 0 else math.nan

    def explained(self, misfit: float) -> float:
        """Return R-squared for a misfit; NaN for a constant response."""
        null = self.statistics.null
        return max(1 - misfit / null, 0.0) if null > 0 else math.nan

    @property
    def rsquared(self) -> float:
        """R-squared of the fitted values, without any field; a long one can take it below 0."""
        if self.field and self.statistics.null > 0:
            return 1 - self.statistics.unexplained / self.statistics.null
        return self.explained(self.statistics.unexplained)

    @property
    def share_explained(self) -> float:
        """R-squared of the fitted values, where a field may set the overall level."""
        levelled = self.statistics.levelled
        return self.rsquared if math.isnan(levelled) else self.explained(levelled)

    @property
    def rsquared_within(self) -> float:
        """The share that the pieces explain of what absorbed effects leave."""
        within = self.statistics.within
        return 1 - self.statistics.unexplained / within if within > 0 else math.nan

    @property
    def rsquared_adj(self) -> float:
        """R-squared, adjusted for the parameters."""
        if self.df_resid <= 0:
            return math.nan
        null_degrees = self.nobs - 1 if self.has_constant or self.n_effects else self.nobs
        return 1 - (1 - self.rsquared) * null_degrees / self.df_resid

    @property
    def n_counted(self) -> int:
        """The parameters of `aic` and `bic`."""
        shape = bool(self.loss.shape and not self.field)
        return self.n_parameters + shape + sum(part.n_parameters for part in self.parts)

    @property
    def aic(self) -> float:
        """Akaike's criterion. As in statsmodels, sigma is not counted."""
        return 2 * self.n_counted - 2 * self.statistics.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion. As in statsmodels, sigma is not counted."""
        return math.log(self.nobs) * self.n_counted - 2 * self.statistics.llf


NOTICEABLE = 1e-6  # Of an aliased column's size.


def leverage_in(
    sums: Sums, piece: int, kept: Array, x: Array, intercept: bool, ignored: Array | None = None
) -> Array:
    """Return the leverage that shifted rows would have in a piece, ignoring weights.

    It is at most 1 for the piece's own rows, and infinite if a row varies a term that is not
    `kept`. Terms that are `ignored` count for nothing.
    """
    full = (sums.factor if sums.plain_factor is None else sums.plain_factor)[piece]
    aliased = ~kept
    if ignored is not None:
        kept, aliased = kept & ~ignored, aliased & ~ignored
    rank, order = int(kept.sum()), np.r_[np.flatnonzero(kept), np.flatnonzero(aliased)]
    factor = full if kept.all() else qr.triangle(full[:, order])
    inverse = qr.invert(factor[:rank, :rank])
    whitened = x[:, kept] @ inverse
    leverage = np.einsum("ij,ij->i", whitened, whitened)
    if aliased.any():
        departure = np.abs(x[:, aliased] - whitened @ factor[:rank, rank:])
        limits = qr.alias_limits(full, sums.shift, intercept)[:-1][aliased]
        rounding = 1e-11 * (np.abs(x[:, kept]) @ np.abs(inverse @ factor[:rank, rank:]))
        allowed = 2 * np.linalg.norm(factor[rank:, rank:], axis=0) + limits + rounding
        leverage[(departure > allowed).any(axis=1)] = np.inf
    return leverage


def taken_up(model: Model, piece: int) -> Array:
    """Tell, by (term, aliased term), whose effect a coefficient holds here but not in one piece."""
    own = _holds(model.own, model.plain, piece)
    return own & ~_holds(model.own.pooled, model.own_pooled, 0) if own.any() else own


def _holds(sums: Sums, fits: Estimates, piece: int) -> Array:
    kept, x = fits.estimable[piece], sums.factor[piece][:, :-1]
    if kept.all():
        return np.zeros((len(kept), len(kept)), bool)
    # Regress each aliased column on those kept, and undo the shift of both.
    slopes = fits.inverse[piece] @ ((x @ fits.inverse[piece]).T @ x)
    slopes[0] += sums.shift[:-1] - sums.shift[:-1] @ slopes
    sizes = np.linalg.norm(x + np.outer(x[:, 0], sums.shift[:-1]), axis=0)
    present = sizes > 1e-9 * np.abs(x[0, 0] * sums.shift[:-1])
    return (np.abs(slopes) * sizes[:, None] > NOTICEABLE * sizes) & kept[:, None] & ~kept & present


def comparable_params(model: Model) -> Array:
    """Return the coefficients, with NaN for those that mean something else than their label."""
    fits = model.estimates
    is_estimable = fits.contrast(sparse.eye_array(fits.estimable.size)).is_estimable
    return np.where(is_estimable.reshape(fits.estimable.shape), fits.params, np.nan)

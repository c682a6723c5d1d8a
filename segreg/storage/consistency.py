"""Check that the parts of a file belong together, so that no fault waits for a later call."""

from dataclasses import replace

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.columns import Kind, conform, kind_of
from segreg.formula.coordinates import YEAR
from segreg.formula.encoder import Coded, Encoder, column_names
from segreg.formula.evaluator import Evaluator
from segreg.formula.interpreter import refusal
from segreg.formula.terms import MAX_COLUMNS
from segreg.formula.transforms import Block
from segreg.inference.model import Model
from segreg.model.estimates import TANGLED
from segreg.model.parts import Effects

MOST_SECONDS = 9e12  # Microseconds in 64 bits.


def check_encoder(encoder: Encoder) -> None:
    """Raise unless the formula, its columns and its terms agree."""
    parsed, coordinates = encoder.parsed, encoder.coordinates
    evaluator = None if encoder.trust else _rehearse(encoder)
    needed = {name for expression in parsed.expressions for name in expression.columns.values()}
    names = [expression.name for expression in parsed.coordinates]
    if names != [c.name for c in coordinates] or needed != set(encoder.kinds):
        raise ValueError("its formula does not match its columns")
    if any(bool(c.levels) != c.kind.endswith("ordered") for c in coordinates):
        raise ValueError("a coordinate does not match its levels")
    if not 0 < len(set(encoder.terms)) == len(encoder.terms) <= MAX_COLUMNS:
        raise ValueError("it has no terms, or too many")
    absorbed = [expression.name for expression in parsed.absorbed]
    if absorbed != list(encoder.absorbed) or len(encoder.outcomes) not in (0, 2):
        raise ValueError("its formula does not match its levels")
    if list(encoder.shared) != sorted(set(encoder.shared)) or not encoder.varying.any():
        raise ValueError("its shared terms are invalid")
    # The width of a matrix of the caller's is not recorded.
    if evaluator is None or None in encoder.kinds.values():
        return
    for expression, coordinate in zip(parsed.coordinates, coordinates, strict=True):
        value = evaluator.value(expression)
        kind = kind_of(value).name if isinstance(value, pd.Series) else "number"
        if (
            expression.column
            and kind != coordinate.kind.replace("season", "date")
            and not coordinate.levels
        ):
            raise ValueError("a coordinate does not match its column")
    factors = dict(encoder.factors(evaluator, np.zeros(0, bool)))
    for name, value in factors.items():
        if isinstance(value, Coded):
            factors[name] = replace(value, codes=np.zeros(1, int))
        elif isinstance(value, Block):
            factors[name] = replace(value, columns=dict.fromkeys(value.columns, np.zeros(1)))
        else:
            factors[name] = np.zeros(1)
    terms, sources = column_names(parsed.terms, factors, 0)
    shared = tuple(j for j, source in enumerate(sources) if source in parsed.shared)
    if terms != encoder.terms or shared != encoder.shared:
        raise ValueError("its formula does not match its terms")


def _rehearse(encoder: Encoder) -> Evaluator:
    """Interpret the formula on no rows. All that would be refused later is refused now."""
    columns = {name: _empty(kind, name) for name, kind in encoder.kinds.items()}
    evaluator = Evaluator(
        columns, 0, encoder.context, encoder.state, kinds=encoder.kinds, trust=False
    )
    for expression in encoder.parsed.expressions:
        if not set(expression.columns.values()) <= set(columns):
            raise refusal(expression.name, "a column that the file does not list")
        try:
            evaluator.value(expression)
        except SegregError as error:
            if error.__cause__ is None:
                raise
            raise refusal(
                expression.name, f"what fails with {repr(error.__cause__)[:80]}"
            ) from None
    return evaluator


def _empty(kind: Kind | None, name: str) -> pd.Series:
    return conform(pd.Series([], dtype=object if kind else float), kind or Kind("number"), name)


def check_model(model: Model) -> None:
    """Raise unless the cuts tile the space, and all positions can be shown."""
    partition, extent = model.partition, model.extent
    encoder, effects = model.encoder, model.part(Effects)
    field = model.field
    is_sum = bool(field and len(field.components) > 1 and (field.has_places or encoder.absorbed))
    if (
        bool(encoder.absorbed) != bool(model.n_effects)
        or bool(encoder.locators) != bool(model.field)
        or (partition.has_ties and not (model.options.regimes or encoder.cyclic.any()))
        or is_sum != bool(effects and effects.system is not None)
    ):
        raise ValueError("its kind of model does not match its parts")
    _check_counts(model)
    line = model.ranges.line
    if line and not (0 <= line.column < len(encoder.terms) and line.rate and partition.axes == 1):
        raise ValueError("its line is not among its terms")
    lower, upper = partition.bounds
    pending = [(0, np.full(partition.axes, -np.inf), np.full(partition.axes, np.inf))]
    for node, low, high in pending if len(partition.axis) else ():
        axis, position = partition.axis[node], partition.position[node]
        if not low[axis] < position < high[axis]:
            raise ValueError("its cuts are out of order")
        here = np.arange(partition.axes) == axis
        sides = (low, np.where(here, position, high)), (np.where(here, position, low), high)
        pending += [
            (c, *side) for c, side in zip(partition.children[node], sides, strict=True) if c >= 0
        ]
    # A piece made of several leaves must be a box, and so hold both of its corners.
    for corner in (lower, np.nextafter(upper, -np.inf)):
        if (partition.locate(np.ascontiguousarray(corner.T)) != np.arange(len(lower))).any():
            raise ValueError("its pieces overlap")
    if (np.diff(extent) < 0).any() or (np.diff(partition.gap) < 0).any():
        raise ValueError("a range is upside down")
    for axis, coordinate in enumerate(model.encoder.coordinates):
        here = partition.axis == axis
        places = np.r_[extent[axis], partition.position[here], partition.gap[here].ravel()]
        if coordinate.levels and not 0 <= places.min() <= places.max() < len(coordinate.levels):
            raise ValueError("a cut lies outside its coordinate's levels")
        if bool(coordinate.period) != (encoder.parsed.periods[axis] is not None):
            raise ValueError("its cyclic coordinates do not match its formula")
        if coordinate.period or coordinate.kind == "season":
            turns = np.r_[
                places - coordinate.seam, coordinate.seam - coordinate.start, coordinate.margin
            ]
            is_season = (coordinate.period, coordinate.start) == (YEAR, -0.5)
            is_inside = (
                np.abs(turns - coordinate.period / 2).max() <= 0.501 * coordinate.period < 1e31
            )
            if not is_inside or not (
                coordinate.kind == "number" or (coordinate.kind == "season" and is_season)
            ):
                raise ValueError("a position lies outside its coordinate's period")
        if coordinate.kind in ("date", "duration"):
            if not abs(coordinate.origin) + np.abs(places).max() < MOST_SECONDS:
                raise ValueError("a time is out of range")
            coordinate.decode(places)
    model.rules.table()


def _check_counts(model: Model) -> None:
    """Raise unless rows, degrees of freedom and variances are possible beside each other."""
    fits, nobs, dropped = model.fits, model.sums.nobs, model.call.dropped
    variances = [fits.scale, None if fits.joint is None else fits.joint.diagonal()]
    degrees = [fits.df_test, fits.df_term]
    is_possible = (
        (fits.df_resid <= nobs).all()
        and fits.rss.min() >= 0
        and TANGLED <= fits.baseline.min() <= fits.baseline.max() < len(nobs)
        and model.sizes.min() > 0
        and (np.bincount(model.partition.regimes, model.sizes) == nobs).all()
        and 0 <= fits.restrictions <= fits.estimable.sum()
        and model.n_effects <= model.nobs
        and min(dropped.missing, dropped.zero_weight, dropped.separated) >= 0
        and all(0 <= piece < len(nobs) for piece in (*fits.notes, *model.statistics.separation))
        and not any((own < -1e-9 * np.abs(own).max()).any() for own in variances if own is not None)
        and not any((own < 0).any() for own in degrees if own is not None)
    )
    if not is_possible:
        raise ValueError("its counts or variances are impossible")

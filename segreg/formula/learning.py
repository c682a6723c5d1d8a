"""From a formula and training data to an `Encoder` and a `Design`."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from segreg.core.jit import Array
from segreg.errors import SegregError
from segreg.formula.columns import Level, kind_of, missing_code, refuse_misread, variant_labels
from segreg.formula.coordinates import Coordinate, learn_coordinate, learn_cycle, runs_on
from segreg.formula.design import Design, Dropped
from segreg.formula.encoder import (
    LARGEST,
    Encoder,
    column_names,
    in_rows,
    labels_of,
    numbers_of,
    refuse_infinite,
)
from segreg.formula.evaluator import Evaluator, not_row_wise, resolve
from segreg.formula.frames import Frame
from segreg.formula.lag import periods_or_ranks
from segreg.formula.locator import Locator, TermColumns, kept, training_columns
from segreg.formula.options import Options
from segreg.formula.shapes import kept_shapes, learn_reference
from segreg.formula.syntax import parse_expression, with_intercept
from segreg.formula.terms import Parsed, factor_names
from segreg.formula.transforms import Categorised, Value, learn_kind, learn_levels
from segreg.formula.trusted import run

READ_AS_TYPED = {"C", "I", "lag", "isin", "where"}  # Other calls may clean the labels.


class Screen:
    """Decides which rows of a frame are used, and counts the others."""

    def __init__(self, frame: Frame, options: Options, coordinates: Iterable[str] = ()) -> None:
        self.index, self.options = frame.index, options
        self.gaps: dict[str, Array] = {}
        self.weights = self.periods = None
        if options.weights is not None:
            name, column = self._read(frame, options.weights, "weights")
            self.weights = numbers_of(column, name, "The weight")
            self.gaps[name] = np.isnan(self.weights)
            refuse_infinite(np.where(self.gaps[name], 0, self.weights), name, frame.index, 1e100)
            if (negative := np.flatnonzero(self.weights < 0)).size:
                raise SegregError(
                    f"Weights cannot be negative, but {name!r} is {self.weights[negative[0]]:g} at "
                    f"index {frame.index[negative[0]]}. Correct them, or use 0 to leave a row out."
                )
        self.groups: list[pd.Series] = []
        self.group_columns: dict[str, pd.Series] = {}
        for source in options.groups:
            name, column = self._read(frame, source, "groups")
            self.groups.append(column)
            self.group_columns[name] = column
            self.gaps[name] = self.gaps.get(name, False) | column.isna().to_numpy()
        if options.time is not None:
            name, column = self._read(frame, options.time, "time")
            self.periods = periods_or_ranks(column)
            self.gaps[name] = self.gaps.get(name, False) | (self.periods < 0)
        self.field: dict[str, pd.Series] = {}
        if options.correlation:
            self.field = training_columns(options.correlation, frame, coordinates)

    @staticmethod
    def _read(frame: Frame, source: Any, option: str) -> tuple[str, pd.Series]:
        if isinstance(source, str):
            return source, frame.read(source)
        if not pd.api.types.is_list_like(source) or np.ndim(source) != 1:
            raise SegregError(f"{option} must be a column name, or an array with one value a row.")
        return option, frame.per_row(source, option)

    def keep(self, gaps: Mapping[str, Array]) -> tuple[Array, Dropped]:
        """Return the rows with no missing value and some weight."""
        # Pairs, since an array of weights or groups may share its name with a column.
        pairs = [*gaps.items(), *self.gaps.items()]
        pairs += [(name, column.isna().to_numpy()) for name, column in self.field.items()]
        found = [(name, gap) for name, gap in pairs if gap.any()]
        keep = np.ones(len(self.index), bool)
        for name, gap in found:
            if self.options.missing == "raise":
                raise SegregError(
                    f"{name!r} is missing {in_rows(np.flatnonzero(gap), self.index)}. "
                    'Fill in the values, or pass missing="drop".'
                )
            keep &= ~gap
        complete = int(keep.sum())
        if self.weights is not None:
            keep &= self.weights > 0
        names = tuple(dict(found))
        return keep, Dropped(len(keep) - complete, complete - int(keep.sum()), names)

    def keep_evaluated(self, parsed: Parsed, evaluator: Evaluator) -> tuple[Array, Dropped]:
        """Return the rows in which every expression has a value, too."""
        return self.keep({e.name: evaluator.missing(e) for e in parsed.expressions})

    def attach(self, design: Design, keep: Array) -> Design:
        """Give a design its weights, groups and periods."""
        codes = [pd.factorize(column, sort=True)[0] for column in self.groups]
        arrays = self.weights, np.array(codes) if codes else None, self.periods
        weights, groups, periods = (None if a is None else a[..., keep] for a in arrays)
        return replace(design, weights=weights, groups=groups, periods=periods)


def no_rows_left(dropped: Dropped) -> SegregError:
    """Make the error for data with nothing to fit."""
    causes = []
    if dropped.missing:
        where = ", ".join(map(repr, dropped.columns))
        causes.append(f"{dropped.missing:,} have missing values (in {where})")
    if dropped.zero_weight:
        causes.append(f"{dropped.zero_weight:,} have zero weight")
    if not causes:
        return SegregError("The data has no rows. Check how it was read or filtered.")
    return SegregError(
        f"No rows are left: {' and '.join(causes)}. Fill in or leave out what is at fault."
    )


def learn_design(
    formula: str, data: Any, options: Options, variables: Mapping[str, Any]
) -> tuple[Encoder, Design, Dropped]:
    """Learn levels and the state of transforms from the complete rows, and encode those."""
    frame = Frame(data)
    parsed, columns, context = resolve(formula, frame, variables)
    through_origin = options.continuous and bool(factor_names(parsed.terms[0]))
    if through_origin:
        formula = with_intercept(formula)
        parsed, columns, context = resolve(formula, frame, variables)
    for note in parsed.notes:
        warnings.warn(note, stacklevel=4)
    screen = Screen(frame, options, [e.name for e in parsed.coordinates])
    evaluator = Evaluator(columns, len(frame), context, {})
    keep, dropped = screen.keep({e.name: evaluator.missing_inputs(e) for e in parsed.expressions})
    # A transform can make new gaps, as log(-1) does, and state must not learn from those rows.
    for _ in range(2):
        if not keep.any():
            break
        evaluator, before = Evaluator(columns, len(frame), context, {}, keep), keep
        keep, dropped = screen.keep_evaluated(parsed, evaluator)
        if not evaluator.state or (keep == before).all():
            break
    if not keep.any():
        raise no_rows_left(dropped)

    outcomes = _outcomes(evaluator.value(parsed.response), parsed.response.name, options, keep)
    levels = {}
    for factor in parsed.factors:
        value = evaluator.value(factor)
        if isinstance(value, pd.Series) and kind_of(value).name == "category":
            refuse_misread(value, factor.name, "among the regressors")
            value = Categorised(value)
        if isinstance(value, Categorised):
            levels[factor.name] = learn_levels(value, keep)
    computed = {
        name
        for e in parsed.expressions
        if not (e.column or e.labels_column)
        for name in e.columns.values()
    }
    encoder = Encoder(
        formula,
        {
            name: learn_kind(c, name in computed) if isinstance(c, pd.Series) else None
            for name, c in columns.items()
        },
        parsed.dot,
        context,
        evaluator.state,
        levels,
        tuple(_coordinates(parsed, evaluator, keep, variables)),
        terms=(),
        not_row_wise=not_row_wise(parsed.expressions, evaluator, keep),
        absorbed={
            e.name: learn_levels(labels_of(evaluator.value(e), e.name), keep)
            for e in parsed.absorbed
        },
        family=options.family,
        outcomes=outcomes,
        through_origin=through_origin,
    )
    terms, sources = column_names(
        parsed.terms, encoder.factors(evaluator, keep), int(keep.argmax())
    )
    shared = tuple(j for j, source in enumerate(sources) if source in parsed.shared)
    if len(terms) == len(shared):
        raise SegregError("The formula leaves nothing to estimate by piece. Keep the intercept.")
    encoder = replace(encoder, terms=terms, sources=sources, shared=shared)
    design = encoder.encode(evaluator, frame.index, keep, regressors=True, response=True)
    _refuse_tiny(design.table, (*terms, parsed.response.name))
    if options.family:
        weighted = options.weights is not None
        options.family.check(design.table[:, -1], weighted, parsed.response.name, design.index)
    used = [*columns, *screen.field]
    copies = _variables(encoder, columns, keep) | kept_shapes(data, used, keep)
    design = replace(design, variables=copies)
    encoder = replace(encoder, reference=learn_reference(data, used, keep, design.coordinates))
    if structure := options.correlation:
        design = replace(
            design, dates=_dates(encoder, columns, frame, keep) if structure.auto else None
        )
        source = TermColumns(kept(screen.field, keep), encoder.coordinates, design.coordinates)
        locators = {term: Locator.learn(term, structure, source) for term in structure.terms}
        encoder = replace(encoder, correlation=structure, locators=locators)
        design = encoder.located(design, source.columns)
    variants = _variant_labels(encoder, columns, screen)
    for warning in variants:
        warnings.warn(warning, stacklevel=4)
    read = {n: c for n, c in (columns | screen.field).items() if isinstance(c, pd.Series)}
    read = read if keep.all() else kept(read, keep)
    cautions = (*variants, *map(missing_code, read, read.values()), *_own_labels(encoder, design))
    encoder = replace(encoder, cautions=tuple(filter(None, cautions)))
    return encoder, screen.attach(design, keep), dropped


def _coordinates(
    parsed: Parsed, evaluator: Evaluator, keep: Array, variables: Mapping[str, Any]
) -> Iterator[Coordinate]:
    for expression, text in zip(parsed.coordinates, parsed.periods, strict=True):
        known = expression.name, evaluator.value(expression), keep
        if text is None:
            yield learn_coordinate(*known)
            continue
        try:
            period = (
                run(parse_expression(text, set()), {}, variables, lambda *_: None) if text else None
            )
        except Exception:  # Whatever the caller's code raised. The message asks for a number.
            period = math.nan
        yield learn_cycle(*known, period)


def _dates(
    encoder: Encoder, columns: Mapping[str, Any], frame: Frame, keep: Array
) -> pd.Series | None:
    """Return the kept rows' times, which "auto" may use though they are no coordinate."""
    dates = _running_time(encoder, columns)
    dates = frame.only_dates() if dates is None else dates
    return dates[keep] if dates is not None and dates[keep].notna().sum() > keep.sum() / 2 else None


def _running_time(encoder: Encoder, columns: Mapping[str, Any]) -> pd.Series | None:
    """Return the column behind a cyclic coordinate, if it is a time that runs on."""
    for coordinate, expression in zip(encoder.coordinates, encoder.parsed.coordinates, strict=True):
        column = columns.get(expression.column or "")
        if coordinate.period and column is not None and runs_on(column, coordinate.period):
            return column.rename(expression.column)
    return None


def _variant_labels(encoder: Encoder, columns: Mapping[str, Any], screen: Screen) -> list[str]:
    """Name the labels that look like one, wherever the fit uses labels."""
    labels: dict[str, Iterable[Level]] = {c.name: c.levels for c in encoder.coordinates}
    labels |= encoder.levels | encoder.absorbed
    as_typed = screen.field | screen.group_columns
    for expression in encoder.parsed.expressions:
        if expression.calls() <= READ_AS_TYPED:
            as_typed |= {name: columns[name] for name in expression.columns.values()}
    for name, column in as_typed.items():
        is_text = isinstance(column, pd.Series) and kind_of(column).name == "category"
        if is_text and not labels.get(name) and not labels.get(f"C({name})"):
            labels[name] = column.dropna().unique()
    return list(filter(None, map(variant_labels, labels, labels.values())))


def _own_labels(encoder: Encoder, design: Design) -> list[str]:
    """Say so if an unordered coordinate has about a label for each row, as unread times do."""
    return [
        f"Nearly every row has its own label of {c.name}, and labels have no order, so a change "
        "along them cannot be found. If they are times, convert them to dates or numbers."
        for c in encoder.coordinates
        if c.kind == "unordered" and 2 * len(c.levels) > len(design)
    ]


def _outcomes(value: Value, name: str, options: Options, keep: Array) -> tuple[Level, ...]:
    """Return the two levels of a binomial response that has levels; any other must be numbers."""
    labelled = isinstance(value, Categorised) or (
        isinstance(value, pd.Series) and kind_of(value).name == "category"
    )
    levels = learn_levels(labels_of(value, name), keep) if labelled else ()
    if labelled and options.family and options.family.name == "binomial":
        if len(levels) != 2:
            raise SegregError(
                f"A binomial response needs two levels, but {name!r} has {len(levels):,}, such as "
                f"{levels[0]!r}. Compare it with the one that counts as success: I(y == 'yes')."
            )
        return levels
    if len(levels) == 2:
        raise SegregError(
            f"The response {name!r} holds text or levels: {levels[0]!r} and {levels[1]!r}. "
            'Pass family="binomial", or convert it to numbers.'
        )
    numbers_of(value, name, "The response")
    return ()


def encode_part(
    encoder: Encoder, data: Any, options: Options, in_full: bool = False
) -> tuple[Design, Array]:
    """Encode more training rows with an encoder that is already learned; tell which were kept.

    Only a design `in_full` has its groups, dates and columns. Those are slow to make, and the
    groups' numbers would differ from part to part.
    """
    frame, parsed = Frame(data), encoder.parsed
    screen, evaluator = Screen(frame, options), encoder.evaluator(frame, parsed.expressions)
    keep = screen.keep_evaluated(parsed, evaluator)[0] if len(frame) else np.zeros(0, bool)
    design = encoder.encode(evaluator, frame.index, keep, regressors=True, response=True)
    if in_full:
        columns = evaluator.columns
        dates = _dates(encoder, columns, frame, keep) if options.correlation else None
        design = replace(design, variables=_variables(encoder, columns, keep), dates=dates)
    else:
        screen.groups.clear()
    return screen.attach(design, keep), keep


def _refuse_tiny(table: Array, names: tuple[str, ...]) -> None:
    """Raise for a column whose squares would underflow, and so pass for zeros."""
    for j in np.flatnonzero(np.abs(table[:1000]).max(axis=0) < 1 / LARGEST):
        if 0 < np.abs(table[:, j]).max() < 1 / LARGEST:
            raise SegregError(f"{names[j]!r} is nowhere larger than {1 / LARGEST:g}. Rescale it.")


def _variables(encoder: Encoder, columns: Mapping[str, Any], keep: Array) -> dict[str, Any]:
    """Copy the formula's columns, or point to them where the design holds them unchanged."""
    parsed = encoder.parsed
    places = {e.column: ("coordinates", axis) for axis, e in enumerate(parsed.coordinates)}
    alone = {names[0] for names in map(factor_names, parsed.terms) if len(names) == 1}
    places |= {name: ("table", j) for j, name in enumerate(encoder.terms) if name in alone}
    if not parsed.offsets and not encoder.outcomes:
        places[parsed.response.column] = ("table", -1)
    return {
        name: places[name] if name in places and column.dtype == float else column.array[keep]
        for name, column in columns.items()
        if isinstance(column, pd.Series)
    }

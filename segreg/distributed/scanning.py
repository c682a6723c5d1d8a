"""Passes over a Dask frame, and the first one: count the rows, draw a sample, meet every level."""

import ast
import functools
import operator
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import pandas as pd

from segreg.core.jit import Array
from segreg.core.undocumented import relearn_scaler
from segreg.errors import SegregError
from segreg.formula.columns import kind_of, level_of, refuse_misread
from segreg.formula.coordinates import MAX_LEVELS
from segreg.formula.design import Design, Dropped
from segreg.formula.encoder import Encoder
from segreg.formula.evaluator import Evaluator, resolve
from segreg.formula.frames import Frame, dummy_rows, no_rows
from segreg.formula.learning import Screen, encode_part, learn_design, no_rows_left
from segreg.formula.options import Options
from segreg.formula.syntax import Expression
from segreg.formula.terms import Parsed, parse_formula
from segreg.formula.transforms import AGGREGATE, SCALERS, SPLINES, WIDE, Categorised
from segreg.selection.given import with_given_seams
from segreg.selection.rows import learn_order, recode

FAN_IN = 6
USUAL_MEMORY = 8 * 2**30  # Bytes, where no limit is stated.
delayed: Any = dask.delayed  # type: ignore[attr-defined]


def add_up(data: Any, function: Callable[..., Any], *shared: Any) -> Any:
    """Return the sum of `function(partition, its number, *shared)`; a None counts as nothing.

    The order of additions does not depend on the scheduler, so neither does the result, and
    whatever a lost worker held can be computed again.
    """
    return _total(_mapped(data, function, shared)).compute()


def add_up_by_key(
    data: Any, function: Callable[..., Any], keys: int, finish: Callable[[Any], Any], *shared: Any
) -> list[Any]:
    """Add up what is too large for one worker: `function` returns a list, with an item by key.

    Each key's items are added up apart, and what `finish` makes of each sum is returned.
    """
    lists = _mapped(data, function, shared)
    by_key = [[delayed(_item)(items, key) for items in lists] for key in range(keys)]
    finished = [delayed(finish)(delayed(_add)(*items)) for items in by_key]
    return list(delayed(list)(finished).compute())


def workers_memory() -> int:
    """Return the bytes that the active cluster's workers have together."""
    distributed = sys.modules.get("distributed")  # Without it there is no cluster.
    try:
        workers = distributed.get_client().scheduler_info()["workers"] if distributed else {}
    except ValueError:
        workers = {}
    limits = [worker["memory_limit"] or USUAL_MEMORY for worker in workers.values()]
    return int(sum(limits)) or USUAL_MEMORY


def _mapped(data: Any, function: Callable[..., Any], shared: tuple[Any, ...]) -> list[Any]:
    constants = delayed(_Shared(shared), traverse=False)
    return [
        delayed(_apply)(function, part, number, constants)
        for number, part in enumerate(data.to_delayed())
    ]


def _total(level: list[Any]) -> Any:
    while len(level) > 1:
        level = [delayed(_add)(*level[at : at + FAN_IN]) for at in range(0, len(level), FAN_IN)]
    return level[0]


def _item(items: list[Any] | None, key: int) -> Any:
    return items[key] if items else None


class _Shared:
    """Keeps Dask from taking dataclasses apart, and puts one copy of them in the graph."""

    def __init__(self, values: tuple[Any, ...]) -> None:
        self.values = values


def _apply(function: Callable[..., Any], part: Any, number: int, shared: _Shared) -> Any:
    return function(part, number, *shared.values) if len(part) else None


def _add(*parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return functools.reduce(operator.add, present) if present else None


@dataclass(frozen=True, eq=False)
class Spread:
    """A count, a mean and the sum of squares about it."""

    count: int
    mean: float
    squares: float

    def __add__(self, other: "Spread") -> "Spread":
        count, step = self.count + other.count, other.mean - self.mean
        between = step**2 * self.count * other.count / count
        mean = self.mean + step * other.count / count
        return Spread(count, mean, self.squares + other.squares + between)


@dataclass(frozen=True, eq=False)
class Scan:
    """What is known of some partitions."""

    dropped: Dropped
    nobs: int = 0
    size: int = 0
    sample: Any = None
    """All the rows whose random key is under `cutoff`; at most `size` of them."""
    keys: Any = None
    cutoff: float = 1.0
    witnesses: Any = None
    """A row for each level, and for each end of a spline's range, indexed by (tag, value)."""
    spreads: Any = None
    """The input of each `center` and `scale`, by the key of its state."""

    def __add__(self, other: "Scan") -> "Scan":
        dropped = self.dropped + other.dropped
        if not self.nobs or not other.nobs:
            return replace(self if self.nobs else other, dropped=dropped)
        keys = np.r_[self.keys, other.keys]
        cutoff = min(self.cutoff, other.cutoff, _cutoff(keys, self.size))
        witnesses = join_frames([self.witnesses, other.witnesses])
        witnesses = witnesses.iloc[np.argsort(witnesses.index.get_level_values(1), kind="stable")]
        witnesses = witnesses[~witnesses.index.get_level_values(0).duplicated()]
        if len(witnesses) > 20 * MAX_LEVELS:
            raise _too_many_levels("The formula")
        return Scan(
            dropped,
            self.nobs + other.nobs,
            self.size,
            join_frames([self.sample, other.sample])[keys < cutoff],
            keys[keys < cutoff],
            cutoff,
            witnesses,
            {key: spread + other.spreads[key] for key, spread in self.spreads.items()},
        )


def join_frames(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate, keeping a column categorical even where the categories differ."""
    joined = pd.concat([frame for frame in frames if len(frame)] or frames[:1])
    for name, dtype in frames[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and joined[name].dtype != dtype:
            if dtype.ordered:
                raise SegregError(
                    f"The order of {name!r} differs between partitions. "
                    "Give it one pd.CategoricalDtype with .astype()."
                )
            known = pd.concat([frame[name].cat.categories.to_series() for frame in frames])
            joined[name] = joined[name].astype(object).astype(known.astype("category").dtype)
    return joined


def _cutoff(keys: Array, size: int) -> float:
    """Return the value under which `size` of some random keys lie."""
    few = keys[keys < 1.2 * size / len(keys)]  # Keys are uniform, and selecting is slow.
    keys = few if len(few) > size else keys
    return float(np.partition(keys, size)[size]) if len(keys) > size else 1.0


def _too_many_levels(name: str) -> SegregError:
    return SegregError(f"{name} has too many levels; the limit is {MAX_LEVELS:,}. Pool rare ones.")


def feeds_on_transform(expression: Expression) -> bool:
    """Tell whether an expression goes on from the result of a transform that learns."""
    inner = (node for node in ast.walk(expression.tree) if node is not expression.tree)
    return any(isinstance(n, ast.Call) and ast.unparse(n.func) in (*SCALERS, *WIDE) for n in inner)


def scan_part(
    part: pd.DataFrame,
    number: int,
    parsed: Parsed,
    names: list[str],
    context: Mapping[str, Any],
    options: Options,
    sizes: tuple[int, int],
    seed: int,
) -> Scan:
    """Scan one partition. `sizes` bounds its own share of the sample, and the whole sample."""
    frame, seen = Frame(part), dict[str, tuple[str | None, Array]]()
    columns = {name: frame.read(name) for name in names}
    evaluator = Evaluator(columns, len(frame), context, {}, seen=seen)
    # What a transform returns is not known yet, and so neither are the gaps that follow from it.
    gaps = {
        e.name: evaluator.missing_inputs(e) if feeds_on_transform(e) else evaluator.missing(e)
        for e in parsed.expressions
    }
    for expression in filter(feeds_on_transform, parsed.expressions):
        before = set(seen)
        evaluator.value(expression)
        for key in seen.keys() - before:
            gaps[expression.name] |= np.isnan(seen[key][1])
    keep, dropped = Screen(frame, options).keep(gaps)
    rows = np.flatnonzero(keep)
    if not len(rows):
        return Scan(dropped)

    def take(chosen: Array, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame({name: c.array[chosen] for name, c in columns.items()}, index)

    witness: dict[tuple[str, float], int] = {}
    for expression in (*parsed.factors, *parsed.coordinates):
        value = evaluator.value(expression)
        column = value.data if isinstance(value, Categorised) else value
        if isinstance(column, pd.Series) and (
            column is not value or kind_of(column).name in ("category", "boolean")
        ):
            first = column[keep].drop_duplicates()
            if len(first) > MAX_LEVELS:
                refuse_misread(column, expression.name, "in the formula")
                raise _too_many_levels(repr(expression.name))
            witness |= {(f"{expression.name}={level_of(v)!r}", 0.0): at for at, v in first.items()}
    spreads = {}
    for key, (name, x) in seen.items():
        x = x[rows]
        if name in SPLINES:
            witness[f"{key} least", x.min()] = rows[x.argmin()]
            witness[f"{key} greatest", -x.max()] = rows[x.argmax()]
        elif name in SCALERS and np.isfinite(x).all():
            spreads[key] = Spread(len(x), float(x.mean()), float(x.var() * len(x)))
        elif name in SCALERS:
            raise SegregError(
                f"The input of {key.rpartition('#')[0]} is infinite. Remove those rows."
            )

    keys = np.random.default_rng([seed, number]).random(len(rows))
    cutoff = _cutoff(keys, sizes[0])
    drawn = rows[keys < cutoff]
    tags = pd.MultiIndex.from_tuples(list(witness), names=["tag", "value"])
    witnesses = take(np.array(list(witness.values()), np.intp), tags)
    sample = take(drawn, part.index[drawn])
    return Scan(
        dropped, len(rows), sizes[1], sample, keys[keys < cutoff], cutoff, witnesses, spreads
    )


SAMPLE_ROWS = 200_000
SAMPLE_NUMBERS = 8_000_000  # A wide design gets fewer rows.
FEWEST_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Prepared:
    """A Dask frame, ready for the search."""

    data: Any
    """Only the columns that are used."""
    encoder: Encoder
    nobs: int
    dropped: Dropped
    sample: Design
    """Uniform over all rows."""
    complete: Design
    """The sample and a row of every level, so that it spans what the whole design spans."""
    as_read: Design
    """The sample, with the levels of its coordinates not yet ordered by the response."""

    def under(self, encoder: Encoder) -> "Prepared":
        """Return the rows as an encoder with other seams has them."""
        sample, complete = (
            recode(own, self.encoder, encoder) for own in (self.sample, self.complete)
        )
        return replace(self, encoder=encoder, sample=sample, complete=complete)


def prepare(
    formula: str,
    data: Any,
    options: Options,
    variables: Mapping[str, Any],
) -> Prepared:
    """Scan the frame once, and learn the encoder from what that brings back."""
    empty = Frame(no_rows(data))
    parsed = parse_formula(formula, empty.names, empty.columns)
    for expression in parsed.expressions:
        for name in set(expression.columns.values()) - set(empty.names):
            if np.ndim(variables.get(name, 0)):
                raise SegregError(f"With a Dask frame, {name!r} must be a column. Use .assign().")
    parsed, columns, context = resolve(formula, empty, variables)
    names = list(dict.fromkeys([*columns, *filter(None, (options.weights, *options.groups))]))
    dates = [str(name) for name, dtype in data.dtypes.items() if dtype.kind == "M"]
    if options.correlation and len(dates) == 1:  # "auto" may take them for the time.
        names = list(dict.fromkeys(names + dates))
    for name in names:
        empty.read(name)
    data = data[[column for column in data.columns if str(column) in names]]
    size = int(np.clip(SAMPLE_NUMBERS // len(names), FEWEST_ROWS, SAMPLE_ROWS))
    share = int(np.clip(4 * size // data.npartitions, FEWEST_ROWS, size))
    scan: Scan | None = add_up(
        data, scan_part, parsed, names, context, options, (share, size), options.search.seed
    )
    if scan is None or not scan.nobs:
        raise no_rows_left(scan.dropped if scan else Dropped())

    def with_witnesses(sample: Any) -> Any:
        whole = len(sample) == scan.nobs
        frames = [sample] if whole else [sample, scan.witnesses]
        return join_frames([frame.reset_index(drop=True) for frame in frames])

    # The formula's width is not known before its levels are, so it is learned from few rows first.
    sample = scan.sample
    if len(sample) > FEWEST_ROWS:
        few = sample[scan.keys < np.partition(scan.keys, FEWEST_ROWS)[FEWEST_ROWS]]
        width = len(learn_design(formula, with_witnesses(few), options, variables)[0].terms)
        sample = sample[
            scan.keys < scan.cutoff * max(SAMPLE_NUMBERS / width, FEWEST_ROWS) / len(sample)
        ]
    encoder, design, _ = learn_design(formula, with_witnesses(sample), options, variables)
    _refuse_whole_column_terms(encoder)
    for key, spread in scan.spreads.items():
        name = key.rpartition("#")[0]
        if not any(e.name == name and _nests_transforms(e) for e in parsed.expressions):
            relearn_scaler(encoder.state[key], spread.count, spread.mean, spread.squares)
    as_read, encoder = encoder, learn_order(encoder, design, options)
    encoder = with_given_seams(options.cuts, encoder, Frame(dummy_rows(data)))
    uniform, complete = (
        encode_part(encoder, rows, options, in_full=True)[0]
        for rows in (sample, with_witnesses(sample))
    )
    if len(uniform) < len(sample):
        refuse_late_gaps(encoder)
    return Prepared(
        data, encoder, scan.nobs, scan.dropped, uniform, complete, recode(uniform, encoder, as_read)
    )


def refuse_late_gaps(encoder: Encoder) -> None:
    """Raise if a transform could be why rows that the scan has counted are missing later."""
    for expression in filter(feeds_on_transform, encoder.parsed.expressions):
        raise SegregError(
            f"{expression.name} is missing in rows where its inputs are not, which a Dask "
            "fit cannot know before it has learned the transform. Compute it as a column."
        )


def _refuse_whole_column_terms(encoder: Encoder) -> None:
    aggregates = [
        key.rpartition("#")[0] for key, state in encoder.state.items() if AGGREGATE in state
    ]
    for name in (*encoder.not_row_wise, *aggregates):
        raise SegregError(
            f"{name} depends on other rows, which is not supported with a Dask frame. "
            "Use center() or scale(), or compute it as a column first."
        )


def _nests_transforms(expression: Expression) -> bool:
    """Tell whether one transform feeds another; the scan then saw the wrong input."""

    def transforms(root: ast.AST) -> list[ast.Call]:
        calls = (node for node in ast.walk(root) if isinstance(node, ast.Call))
        return [call for call in calls if ast.unparse(call.func) in (*SCALERS, *WIDE)]

    return any(len(transforms(call)) > 1 for call in transforms(expression.tree))

"""The first pass: count the rows, draw a sample, and meet every level."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.data.cleaning import refuse_misread
from segreg.formula.data.columns import kind_of, level_of
from segreg.formula.data.frames import Frame
from segreg.formula.design import Dropped
from segreg.formula.encoding.coordinates import MAX_LEVELS
from segreg.formula.encoding.learning import Screen
from segreg.formula.evaluation.evaluator import Evaluator
from segreg.formula.evaluation.transforms import SCALERS, SPLINES, WIDE, Categorised
from segreg.formula.options import Options
from segreg.formula.parser.expressions import Expression
from segreg.formula.parser.terms import Parsed
from segreg.runtime.jit import Array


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
    """Return the key under which `size` of them lie."""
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

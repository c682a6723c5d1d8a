"""Evaluate expressions on columns, learning their state once and reusing it ever after."""

import ast
import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from segreg import undocumented
from segreg.errors import SegregError
from segreg.formula.data.cleaning import refuse_misread
from segreg.formula.data.columns import Kind, kind_of, plain, to_numbers
from segreg.formula.data.dtypes import as_floats, as_trained, is_integer, is_whole, learn_kind
from segreg.formula.evaluation import arithmetic, trusted
from segreg.formula.evaluation.interpreter import Interpreter
from segreg.formula.evaluation.lag import lag
from segreg.formula.evaluation.transforms import (
    AGGREGATE,
    Categorised,
    parameters_of,
    transform_name,
    with_defaults,
)
from segreg.formula.evaluation.values import Block, Value, agree, as_value, take
from segreg.formula.parser import expressions
from segreg.formula.parser.expressions import Expression
from segreg.runtime.jit import Array
from segreg.undocumented import call_with_state

SEES_GAPS = expressions.HANDLES_MISSING | expressions.FILLS_FROM_NEIGHBOURS | expressions.LAGS


@dataclass
class Evaluator:
    """Evaluates expressions on the same `columns`, each of `length` rows."""

    columns: Mapping[str, Any]
    length: int
    context: Mapping[str, Any]
    state: dict[str, Any]
    learn_from: Array | None = None
    """The rows that new state is learned from; None once it is fixed."""
    seen: dict[str, tuple[str | None, Array]] | None = None
    """If given, stateful transforms only note their input here, and pass it on."""
    kinds: Mapping[str, Kind | None] = field(default_factory=dict)
    """The columns' types in training, if these are other rows."""
    trust: bool = True
    work: float = 0.0
    """What the interpreter has spent, without `trust`."""
    _values: dict[str, Value] = field(default_factory=dict)

    def value(self, expression: Expression) -> Value:
        """Return the value for every row; it means nothing where an input is missing."""
        if expression.name not in self._values:
            try:
                with np.errstate(all="ignore"):
                    self._values[expression.name] = self._compute(expression)
            except SegregError:
                raise
            except Exception as error:  # Whatever the caller's code raised.
                for name in expression.columns.values():
                    if isinstance(self.columns[name], pd.Series):
                        refuse_misread(self.columns[name], name, f"in {expression.name}")
                raise SegregError(
                    f"Cannot compute {expression.name}: {type(error).__name__}: {error}. "
                    "Check its arguments and the types of its columns."
                ) from error
        return self._values[expression.name]

    def on_rows(self, rows: Array, columns: Mapping[str, Any] | None = None) -> "Evaluator":
        """Return an evaluator of some of the rows, with the same state."""
        return replace(
            self,
            columns={name: take(c, rows) for name, c in (columns or self.columns).items()},
            length=len(rows),
            learn_from=None if self.learn_from is None else self.learn_from[rows],
            seen=None if self.seen is None else {},
            _values={},
        )

    def missing_inputs(self, expression: Expression) -> Array:
        """Tell where a column is missing; `x > 0`, for one, would quietly call that False."""
        missing = np.zeros(self.length, bool)
        if not expression.calls() & SEES_GAPS:
            for name in expression.columns.values():
                if isinstance(self.columns[name], pd.Series):
                    missing |= self.columns[name].isna().to_numpy()
        return missing

    def missing(self, expression: Expression) -> Array:
        """Tell in which rows an expression has no value."""
        value = self.value(expression)
        if isinstance(value, Block):
            found = np.any([np.isnan(column) for column in value.columns.values()], axis=0)
        else:
            found = (value.data if isinstance(value, Categorised) else value).isna().to_numpy()
        return np.asarray(found if expression.column else found | self.missing_inputs(expression))

    def _compute(self, expression: Expression) -> Value:
        if expression.column is not None:
            return as_value(self.columns[expression.column], expression.name, self.length)
        columns = self._typed(expression)
        series = {name: c for name, c in columns.items() if isinstance(c, pd.Series)}
        if expression.calls() & (SEES_GAPS | expressions.READS_OTHER_ROWS):
            return self._attempt(expression, columns)
        # Only floats carry a gap without turning the other rows into something else.
        gaps = np.any([c.isna().to_numpy() for c in series.values() if c.dtype.kind != "f"], axis=0)
        if gaps.any():
            return self._without_gaps(expression, columns, gaps)
        value = self._attempt(expression, columns)
        for name, column in series.items():
            if column.dtype.kind == "f" and getattr(self.kinds.get(name), "form", "") == "integer":
                rows = np.flatnonzero(is_whole(column.to_numpy()))
                if len(rows) and not agree(
                    self.on_rows(rows, columns)._compute(expression), take(value, rows)
                ):
                    raise SegregError(
                        f"{expression.name} needs whole numbers in {name!r}, as in training, but "
                        "some have fractions. Round them."
                    )
        return value

    def _typed(self, expression: Expression) -> dict[str, Any]:
        """Return copies of the columns, which the expression is free to overwrite."""
        nodes, found = ast.walk(expression.tree), {}
        by_position = any(getattr(node, "attr", "") == "codes" for node in nodes)
        for name in expression.columns.values():
            column = self.columns[name]
            if not isinstance(column, pd.Series):
                found[name] = column.copy()
                continue
            kind = self.kinds.get(name) or learn_kind(column, in_expression=True)
            if kind.categories and (expression.labels_column or name not in self.kinds):
                kind = replace(kind, form="")
            found[name] = as_trained(column, kind, name, by_position)
        return found

    def _without_gaps(self, expression: Expression, columns: dict[str, Any], gaps: Array) -> Value:
        if gaps.all():
            return pd.Series(np.full(self.length, np.nan))
        inner, back = self.on_rows(np.flatnonzero(~gaps), columns), (np.cumsum(~gaps) - 1).clip(0)
        inner.columns = {
            n: plain(c, n) if isinstance(c, pd.Series) else c for n, c in inner.columns.items()
        }
        value = inner._compute(expression)
        if self.seen is not None and inner.seen is not None:
            self.seen |= {key: (name, x[back]) for key, (name, x) in inner.seen.items()}
        self.work = inner.work
        return take(value, back)

    def _attempt(self, expression: Expression, columns: dict[str, Any]) -> Value:
        """Try the columns' own types; then floats for integers, as `k.fillna(0.5)` needs."""
        try:
            return self._run(expression, columns)
        except SegregError:
            raise
        except Exception as error:
            whole = [n for n, c in columns.items() if isinstance(c, pd.Series) and is_integer(c)]
            if not whole:
                raise
            floats = self._typed(expression) | {n: as_floats(self.columns[n]) for n in whole}
            try:
                return self._run(expression, floats)
            except Exception:
                raise error from None

    def _run(self, expression: Expression, columns: dict[str, Any]) -> Value:
        if self.trust:
            result = trusted.run(expression, columns, self.context, self._call)
        else:
            interpreter = Interpreter(
                expression, columns, self.context, self.state, self._call, self.work
            )
            result, self.work = interpreter.run(), interpreter.work
        return as_value(result, expression.name, self.length)

    def _call(self, key: str, function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
        """Call a function of the data. What it learned or aggregated in training stays fixed."""
        if AGGREGATE in self.state.get(key, {}):
            return self.state[key][AGGREGATE]
        options = with_defaults(function, list(args[1:]), options)
        if undocumented.is_stateful(function):
            data = args[0] if args else options.pop(parameters_of(function)[0])
            return self._transform(key, function, data, args[1:], options)
        if function is lag and "time" in options:
            if self.learn_from is not None:
                self.state.setdefault(key, {})
            return lag(*args, **options, state=self.state.get(key))
        result = arithmetic.call(function, args, options)
        summary = pd.api.types.is_scalar(result) or (
            isinstance(result, np.ndarray) and result.shape[:1] != (self.length,)
        )
        if summary and self.learn_from is not None:
            self.state[key] = {AGGREGATE: result}
        elif summary and not self.trust and not self.length and np.ndim(result) == 0:
            raise LookupError("its value in training is missing")
        return result

    def _transform(
        self, key: str, function: Callable[..., Any], data: Any, args: Any, options: Any
    ) -> Any:
        learning = self.learn_from is not None and key not in self.state
        if not learning and self.seen is None and key not in self.state:
            raise LookupError("what it learned in training is missing")
        state = self.state.setdefault(key, {}) if learning else copy.copy(self.state.get(key, {}))
        column = plain(data, key) if np.ndim(data) == 1 else None
        name = transform_name(function)
        if column is None or (name is None and kind_of(column).name == "category"):
            return call_with_state(function, state, data, *args, **options)
        if kind_of(column).name == "category":
            raise TypeError("it needs numbers")
        x = to_numbers(column)
        if self.seen is not None:
            self.seen[key] = name, x
            return x
        finite = np.isfinite(x)
        if learning:
            if not (finite & self.learn_from).any():
                return x  # No row is left, which is reported with its cause.
            call_with_state(function, state, x[finite & self.learn_from], *args, **options)
        result = call_with_state(function, state, x[finite], *args, **options)
        if name and state.keys() != self.state[key].keys():
            raise LookupError("what it learned in training is incomplete")
        return result if finite.all() else _spread(result, finite, x)


def _spread(result: Any, finite: Array, x: Array) -> Any:
    """Return a transform's values in the finite rows, and `x` itself in the others."""
    inner = undocumented.unwrapped(result)
    if isinstance(inner, dict):
        full: Any = {key: _spread(values, finite, x) for key, values in inner.items()}
    else:
        full = np.empty((len(x), *np.shape(inner)[1:]))
        full.T[...] = x
        full[finite] = inner
    metadata = undocumented.metadata_of(result)
    return full if metadata is None else undocumented.with_metadata(full, metadata)

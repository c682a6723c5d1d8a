"""Evaluate expressions on columns, learning their state once and reusing it ever after."""

import ast
import copy
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from segreg.core import undocumented
from segreg.core.jit import Array
from segreg.core.undocumented import call_with_state, caller_frame
from segreg.errors import SegregError
from segreg.formula import trusted
from segreg.formula.columns import Kind, kind_of, plain, refuse_misread, to_numbers
from segreg.formula.frames import Frame, unknown_column
from segreg.formula.interpreter import Interpreter
from segreg.formula.lag import lag
from segreg.formula.syntax import (
    FILLS_FROM_NEIGHBOURS,
    HANDLES_MISSING,
    LAGS,
    R_VALUES,
    READS_OTHER_ROWS,
    Expression,
    quoted,
    r_remedy,
)
from segreg.formula.terms import Parsed, parse_formula
from segreg.formula.transforms import (
    AGGREGATE,
    FUNCTIONS,
    VALUES,
    Block,
    Categorised,
    Value,
    agree,
    as_floats,
    as_trained,
    as_value,
    is_integer,
    is_whole,
    learn_kind,
    parameters_of,
    take,
    transform_name,
    with_defaults,
)
from segreg.formula.trusted import Module, call


def caller_variables() -> Mapping[str, Any]:
    """Return the variables of whoever called the function that calls this."""
    frame = caller_frame(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def resolve(
    formula: str, frame: Frame, variables: Mapping[str, Any]
) -> tuple[Parsed, dict[str, Any], dict[str, Any]]:
    """Find every name of a formula. Returns it parsed, its columns, and its other variables.

    A variable with a value for each row counts as a column, which new data must then have.
    """
    parsed = parse_formula(formula, frame.names, frame.columns)
    extra: dict[str, Any] = {}
    context: dict[str, Any] = {}
    for expression in parsed.expressions:
        _refuse_indexing(expression)
        absent = {name: False for name in expression.columns.values() if name not in frame.names}
        for name, called in (expression.free_names() | absent).items():
            value = variables.get(name)
            if not called and _is_per_row(value, len(frame), name in absent):
                extra[name] = frame.per_row(value, name)
            elif name in absent and _is_per_row(
                variables.get(owner := name.split(".")[0]), len(frame), False
            ):
                extra[owner] = frame.per_row(variables[owner], owner)  # As in `other.x`.
            elif name in absent:
                raise unknown_column(name, frame.names)
            elif name in variables and _serves(name, value, called):
                context[name] = keepable(value)
            elif called and name not in FUNCTIONS:
                remedy = r_remedy(expression.name, name) or (
                    f"Import or define it first, or use numpy's functions as np.{name}(...)."
                )
                if name == "cyclic":
                    remedy = "It goes around a whole coordinate, as in seg(cyclic(hour, 24))."
                raise SegregError(f"The formula calls {name}(), which is not defined. {remedy}")
            elif name in R_VALUES:
                error = unknown_column(name, frame.names)
                raise SegregError(f"{error} For R's {name}, write {R_VALUES[name]}.")
            elif not called and name not in VALUES:
                raise unknown_column(name, frame.names)
    if extra:
        parsed = parse_formula(formula, (*frame.names, *extra), frame.columns)
    for expression in (parsed.response, *parsed.coordinates, *parsed.absorbed):
        if not expression.columns:
            raise SegregError(
                f"{expression.name} reads no column, so it is the same in every row. "
                "Write a column's name without quotes, or in backticks."
            )
    names = dict.fromkeys(name for e in parsed.expressions for name in e.columns.values())
    return parsed, {n: extra[n] if n in extra else frame.read(n) for n in names}, context


def _refuse_indexing(expression: Expression) -> None:
    """Raise at fixest's `unit[t]`, which Python would take for one column indexed by another."""
    nodes = list(ast.walk(expression.tree))
    summarised = {node.value for node in nodes if isinstance(node, ast.Attribute)}
    for node in nodes:
        if not isinstance(node, ast.Subscript) or node in summarised:  # As in x[x > 0].mean().
            continue
        indices = [expression.columns.get(getattr(n, "id", "")) for n in ast.walk(node.slice)]
        unit = expression.columns.get(getattr(node.value, "id", ""))
        if unit and (slope := next(filter(None, indices), None)):
            unit, slope = quoted(unit), quoted(slope)
            raise SegregError(
                f"{expression.name} would index one column by another. For fixest's slopes by "
                f"unit, write shared(C({unit}):{slope}) + absorb({unit})."
            )


def keepable(value: Any) -> Any:
    """Return a variable in a form that later changes by the caller do not reach."""
    if isinstance(value, ModuleType):
        return Module(value.__name__)
    arrays = np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.api.extensions.ExtensionArray
    return copy.deepcopy(value) if isinstance(value, list | tuple | dict | set | arrays) else value


def _serves(name: str, value: Any, called: bool) -> bool:
    """Tell whether the caller's variable is meant, and is not one of ours anyway."""
    ours = any(value is table.get(name, table) for table in (FUNCTIONS, TRANSFORMS))
    return not ours and (callable(value) or not called)


def _is_per_row(value: Any, rows: int, alone: bool) -> bool:
    if isinstance(value, Mapping | set) or not pd.api.types.is_list_like(value):
        return False
    # A variable that is a whole term can only be meant as a column.
    return hasattr(value, "__len__") and (alone or len(value) == rows)


SEES_GAPS = HANDLES_MISSING | FILLS_FROM_NEIGHBOURS | LAGS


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
        if expression.calls() & (SEES_GAPS | READS_OTHER_ROWS):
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
        result = call(function, args, options)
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


PROBED = 50


def not_row_wise(
    expressions: tuple[Expression, ...], evaluator: Evaluator, keep: Array
) -> tuple[str, ...]:
    """Name the expressions whose value in one row depends on the other rows, as a rank does."""
    computed = [e for e in expressions if not e.column and not e.labels_column]
    rows = np.flatnonzero(keep)[1::3] if computed else np.zeros(0, int)
    rows = rows[:: len(rows) // PROBED + 1]
    fixed = replace(evaluator, learn_from=None)
    return tuple(
        e.name
        for e in computed
        if e.calls() & READS_OTHER_ROWS
        or (len(rows) and (_differs(e, fixed, rows) or _fills(e, fixed, rows)))
    )


def _differs(expression: Expression, every: Evaluator, rows: Array) -> bool:
    try:
        return not agree(every.on_rows(rows).value(expression), take(every.value(expression), rows))
    except SegregError:
        return True


def _fills(expression: Expression, every: Evaluator, rows: Array) -> bool:
    """Tell whether an expression fills gaps, by a trial on rows that are given some."""
    few = every.on_rows(rows)
    gaps = np.arange(len(rows)) % 3 == 1
    few.columns = {
        name: column.mask(gaps)
        if isinstance(column, pd.Series) and column.dtype.kind == "f"
        else column
        for name, column in few.columns.items()
    }
    if not gaps.any() or not expression.calls() & HANDLES_MISSING:
        return False
    try:
        few.value(expression)
    except SegregError:  # It cannot take gaps, so it does not fill them.
        return False
    return _differs(expression, few, np.flatnonzero(gaps))

"""Evaluate expressions on columns, learning their state once and reusing it ever after."""

import ast
import copy
import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from segreg import undocumented
from segreg.errors import SegregError
from segreg.formula.columns import kind_of, plain, refuse_misread, to_numbers
from segreg.formula.expressions import Expression
from segreg.formula.transforms import FUNCTIONS, Categorised, transform_name, with_defaults
from segreg.runtime.jit import Array
from segreg.undocumented import call_with_state

# An expression that calls one of these deals with missing values itself.
HANDLES_MISSING = {"fillna", "isna", "notna", "isnull", "notnull", "isnan", "nan_to_num"}
READS_NEIGHBOURS = {"lag", "shift", "diff"}
AGGREGATE = "aggregate"


@dataclass(frozen=True)
class Module:
    """A module of the caller's, by name, so that a model can be pickled."""

    name: str


@dataclass(frozen=True, eq=False)
class Block:
    """The value of a factor with several numeric columns."""

    columns: dict[Any, Array]
    metadata: Any


Value: TypeAlias = pd.Series | Categorised | Block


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
    _values: dict[str, Value] = field(default_factory=dict)

    def value(self, expression: Expression) -> Value:
        """Return the value for every row."""
        if expression.name not in self._values:
            try:
                with np.errstate(all="ignore"):
                    self._values[expression.name] = self._settle(self._run(expression), expression)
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

    def missing_inputs(self, expression: Expression) -> Array:
        """Tell where a column is missing; `x > 0`, for one, would quietly call that False."""
        missing = np.zeros(self.length, bool)
        if not expression.calls() & (HANDLES_MISSING | READS_NEIGHBOURS):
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

    def _run(self, expression: Expression) -> Any:
        if expression.column is not None:
            return self.columns[expression.column]
        names: dict[str, Any] = {"__builtins__": {}, "_call_": self._call, "_wide_": _widen}
        for name in expression.free_names():
            found = self.context[name] if name in self.context else FUNCTIONS[name]
            names[name] = (
                importlib.import_module(found.name) if isinstance(found, Module) else found
            )
        names |= {key: self.columns[name] for key, name in expression.columns.items()}
        tree = _Instrument(expression).visit(copy.deepcopy(expression.tree))
        code = compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")
        return eval(code, names)

    def _call(self, key: str, function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
        """Call a function of the data. What it learned or aggregated in training stays fixed."""
        if AGGREGATE in self.state.get(key, {}):
            return self.state[key][AGGREGATE]
        options = with_defaults(function, list(args[1:]), options)
        if undocumented.is_stateful(function):
            return self._transform(key, function, args[0], args[1:], options)
        result = function(*args, **options)
        summary = pd.api.types.is_scalar(result) or (
            isinstance(result, np.ndarray) and result.shape[:1] != (self.length,)
        )
        if summary and self.learn_from is not None:
            self.state[key] = {AGGREGATE: result}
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
        return result if finite.all() else _spread(result, finite, x)

    def _settle(self, result: Any, expression: Expression) -> Value:
        """Bring whatever an expression returned to one of three forms."""
        if isinstance(result, Categorised):
            data = self._column(result.data, expression)
            return Categorised(data, result.contrasts, result.levels, result.spans_intercept)
        if isinstance(result, dict) or getattr(result, "ndim", 1) == 2:
            several = undocumented.named_columns(result)
            columns = {
                key: to_numbers(self._column(values, expression)) for key, values in several.items()
            }
            return Block(columns, undocumented.metadata_of(result))
        return self._column(result, expression)

    def _column(self, values: Any, expression: Expression) -> pd.Series:
        values = undocumented.unwrapped(values)
        if not pd.api.types.is_list_like(values):
            values = [values] * self.length
        if len(values) != self.length:
            raise SegregError(
                f"{expression.name} gives {len(values):,} values for {self.length:,} rows. "
                "It must give one for each row."
            )
        return plain(values, expression.name)


def _widen(column: Any) -> Any:
    """Make integers floats, whose products cannot overflow unnoticed."""
    dtype = getattr(column, "dtype", None)
    return column.astype(np.float64) if dtype is not None and dtype.kind in "iu" else column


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


class _Instrument(ast.NodeTransformer):
    """Route calls on the data through `Evaluator._call`, each with a key for its state."""

    def __init__(self, expression: Expression) -> None:
        self.expression, self.calls = expression, 0

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id not in self.expression.columns or isinstance(node.ctx, ast.Store):
            return node
        return ast.Call(ast.Name("_wide_", ast.Load()), [node], [])

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        return node  # Its calls run many times, so none of them is one aggregate.

    def visit_ListComp(self, node: ast.ListComp) -> ast.expr:
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if not self.expression.reads_columns(node):
            return node
        self.calls += 1
        key = f"{self.expression.name}#{self.calls}"
        match node:
            case ast.Call(func=ast.Name(id="C" | "hashed"), args=[ast.Name(), *_]):
                pass  # Labels stay whole numbers, however long.
            case _:
                self.generic_visit(node)
        arguments = [ast.Constant(key), node.func, *node.args]
        return ast.Call(ast.Name("_call_", ast.Load()), arguments, node.keywords)

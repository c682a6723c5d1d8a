"""Evaluate an expression from a file that is not trusted, without ever running it as Python.

Names, attributes and parameters come from the tables of signatures alone, each value is checked
before it is passed on, and all work is counted.

In a signature, a parameter is `name:kind`, and those after `*` go by name only. The kinds:

| | Takes |
|---|---|
| x | Numbers or times: one, a column, or a flat list |
| v | The same, or text |
| r | The same, or a list of columns |
| s | One plain value |
| n | A whole number of at most 1,000 in size, or a word such as a frequency |
| l | A constant, or a list or dict of them |
| k | Contrasts |
| z | The name of a time zone |
| t | One of `TYPES` |
"""

import ast
import datetime
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts

from segreg.core.undocumented import is_sound_state, knots_in, unwrapped
from segreg.errors import SegregError
from segreg.formula.syntax import Expression
from segreg.formula.transforms import (
    AGGREGATE,
    FUNCTIONS,
    WIDE,
    check_width,
    is_integer,
    name_arguments,
)
from segreg.formula.trusted import OPERATORS, Module, call, operate


class Signature(NamedTuple):
    """Kinds by parameter, and how many of those can go by position."""

    kinds: dict[str, str]
    positional: int


def _table(lines: dict[str, str]) -> dict[str, Signature]:
    table: dict[str, Signature] = {}
    for names, text in lines.items():
        kinds = dict(word.split(":") for word in text.replace("*", "").split())
        table |= dict.fromkeys(names.split(), Signature(kinds, text.partition("*")[0].count(":")))
    return table


_UNARY = """log log2 log10 log1p exp exp2 expm1 sqrt cbrt square abs absolute sign floor ceil sin
cos tan arcsin arccos arctan sinh cosh tanh arcsinh radians degrees deg2rad rad2deg isnan"""
_NUMPY = _table(
    {
        _UNARY: "x:x",
        "power arctan2 hypot mod": "x1:x x2:x",
        "minimum maximum": "x1:v x2:v",
        "round": "a:x decimals:n",
        "clip": "a:v a_min:v a_max:v * min:v max:v",
        "where": "condition:x x:v y:v",
        "nan_to_num": "x:x copy:s nan:x posinf:x neginf:x",
        "mean median min max": "a:r axis:n * keepdims:s",
        "std": "a:r axis:n * ddof:s keepdims:s",
    }
)
_BOUNDS = "lower_bound:s upper_bound:s"
_TIME = "year:s month:s day:s hour:s minute:s second:s microsecond:s nanosecond:s"
_SPAN = "weeks:s days:s hours:s minutes:s seconds:s milliseconds:s microseconds:s nanoseconds:s"
CALLS = {f"np.{name}": signature for name, signature in _NUMPY.items()} | _table(
    {
        "abs sqrt log log2 log10 exp exp2 exp10": "x:x",
        "I": "data:v",
        "lag": "data:v offset:s * by:v time:v",
        "C": "data:v contrasts:k * levels:l spans_intercept:s",
        "hashed": "data:v levels:s contrasts:k * spans_intercept:s",
        "center": "data:x",
        "scale": "data:x center:x scale:x ddof:s",
        "standardize": "x:x center:x rescale:x ddof:s",
        "poly": "x:x degree:s raw:s",
        "bs": f"x:x df:s knots:l degree:s include_intercept:s {_BOUNDS} extrapolation:s",
        "cr cc cs": f"x:x df:s knots:l {_BOUNDS} constraints:l * cyclic:s extrapolation:s",
        "pd.Timestamp": f"ts_input:s {_TIME} * tz:z unit:s fold:s",
        "pd.Timedelta": f"value:s unit:s * {_SPAN}",
    }
)
CONTRASTS = _table(
    {
        "Treatment": "reference:s",
        "contr.treatment contr.SAS": "base:s",
        "Sum contr.sum": "",
        "Helmert contr.helmert": "reverse:s scale:s",
        "Diff contr.diff": "backward:s",
        "Poly contr.poly": "scores:l",
        "contr.custom": "contrasts:l names:l",
    }
)
METHODS = _table(
    {
        "mean median std var sum min max": "axis:n * skipna:s ddof:s numeric_only:s",
        "quantile": "q:s * interpolation:s",
        "abs isna notna total_seconds": "",
        "clip": "lower:v upper:v * min:v max:v",
        "round": "decimals:n * freq:s",
        "fillna": "value:v * method:s limit:s",
        "isin": "values:l",
        "between": "left:v right:v inclusive:s",
        "astype": "dtype:t",
    }
)
_DATE_PARTS = "year quarter month day hour minute second dayofweek weekday dayofyear days"
ATTRIBUTES = {"dt", "cat", "codes", *_DATE_PARTS.split()}
TYPES: dict[str, Any] = {kind.__name__: kind for kind in (float, int, bool, str)}
TYPES |= {f"np.{name}": getattr(np, name) for name in ("float32", "float64", "int32", "int64")}
TYPE_NAMES = ("category", "Int64", *(name.removeprefix("np.") for name in TYPES))
CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf, "np.nan": np.nan}


def function_named(name: str) -> Callable[..., Any]:
    """Return one of `CALLS` or `CONTRASTS`."""
    owner, _, attribute = name.partition(".")
    return getattr(FUNCTIONS[owner], attribute) if attribute else FUNCTIONS[owner]


def name_of(function: Any) -> str | None:
    """Return the name under which a file may call a function, if it may."""
    if function is TRANSFORMS["lag"]:  # Ours does all that formulaic's does.
        return "lag"
    return next((name for name in CALLS | CONTRASTS if function_named(name) is function), None)


MAX_TEXT = 10_000
ZONE = r"(?!dateutil)[A-Za-z][\w+-]*(/[\w+-]+)*"
_SCALARS = (str, int, float, np.generic, datetime.date, datetime.timedelta, type(None))


def is_scalar(value: Any) -> bool:
    """Tell whether a value is one number, time or short text."""
    return isinstance(value, _SCALARS) and not (isinstance(value, str) and len(value) > MAX_TEXT)


def leaves(value: Any) -> list[Any]:
    """Return what nested lists, arrays and dicts hold."""
    pending, found = [value], []
    for item in pending:
        if isinstance(item, dict):
            pending += [*item, *item.values()]
        elif isinstance(item, list | tuple | set):
            pending += item
        elif isinstance(item, np.ndarray):
            found += item.ravel().tolist() if item.dtype != object else leaves(item.tolist())
        else:
            found.append(item)
    return found


def is_values(value: Any) -> bool:
    """Tell whether arithmetic on a value goes element by element."""
    if isinstance(value, list | tuple):
        return all(map(is_scalar, value))
    return is_scalar(value) or isinstance(unwrapped(value), pd.Series | pd.DataFrame | np.ndarray)


def is_numeric(value: Any) -> bool:
    """Tell whether a value holds no text, which * and % would repeat or pad."""
    if isinstance(value, list | tuple):
        return all(is_scalar(item) and is_numeric(item) for item in value)
    if is_scalar(value):
        return not isinstance(value, str | bytes)
    if not is_values(value):
        return False
    dtypes = value.dtypes if isinstance(value, pd.DataFrame) else [value.dtype]
    return all(dtype.kind in "biufmM" for dtype in dtypes) or is_integer(value)


def is_aligned(operands: list[Any]) -> bool:
    """Tell whether broadcasting gives nothing larger than the largest operand."""
    shapes = {np.shape(unwrapped(value)) for value in operands if is_values(value)} - {(), (1,)}
    widest = max(shapes, key=len, default=())
    return len(widest) <= 2 and shapes <= {widest, widest[1:]}


def is_of_kind(value: Any, kind: str) -> bool:
    """Tell whether a value may be passed for a parameter of this kind."""
    match kind:
        case "x":
            return is_numeric(value)
        case "v":
            return is_values(value) or isinstance(unwrapped(value), dict)
        case "r":
            return is_values(value) or (
                isinstance(value, list | tuple) and all(map(is_numeric, value))
            )
        case "s":
            return is_scalar(value)
        case "n":
            return is_scalar(value) and not (
                isinstance(value, int | np.integer) and abs(int(value)) > 1000
            )
        case "l":
            return all(map(is_scalar, leaves(value)))
        case "k":
            named = any(value is function_named(name) for name in CONTRASTS)
            return named or isinstance(value, Contrasts) or is_of_kind(value, "l")
        case "z":
            pattern = rf"{ZONE}|(UTC)?[+-]\d\d:?\d\d|dateutil/{ZONE}"
            return value is None or (isinstance(value, str) and bool(re.fullmatch(pattern, value)))
        case "t":
            return (
                value in TYPE_NAMES
                if isinstance(value, str)
                else any(value is t for t in TYPES.values())
            )
    return False


MAX_DEPTH = 90
MAX_WORK = 20_000  # Columns computed, for a whole formula.
CONSTANTS_PER_COLUMN = 200
MODULES = {"numpy": "np", "pandas": "pd"}
_OTHERS: dict[type, Callable[..., Any]] = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def refusal(name: str, what: str) -> SegregError:
    """Make the error for what only a trusted file may do."""
    return SegregError(
        f"The saved formula has {name[:200]}, and {what} is not on the list of what may run from a "
        "file. If you trust the file's author, load it with trust=True."
    )


@dataclass
class Interpreter:
    """Evaluates one expression. Calls on the data go through `call(key, function, ...)`."""

    expression: Expression
    columns: Mapping[str, Any]
    context: Mapping[str, Any]
    state: Mapping[str, Any]
    call: Callable[..., Any]
    work: float = 0.0

    def run(self) -> Any:
        """Return the expression's value."""
        self._keys = self.expression.call_keys(self.expression.tree)
        value = self._value(self.expression.tree, 0)
        self._require(not isinstance(value, list | tuple | set), "a list in place of a column")
        return value

    def _require(self, allowed: bool, what: str) -> None:
        if not allowed:
            raise refusal(self.expression.name, what)

    def _spend(self, work: float) -> None:
        self.work += work
        self._require(self.work <= MAX_WORK, "so much arithmetic")

    def _counted(self, value: Any) -> Any:
        inner = unwrapped(value)
        self._spend(inner.shape[1] if getattr(inner, "ndim", 1) == 2 else 1)
        return value

    def _constant(self, value: Any) -> Any:
        """Admit a value from the file. In an array, all texts are as long as the longest."""
        items = leaves(value)
        longest = max((len(item) for item in items if isinstance(item, str)), default=0)
        self._spend(len(items) * (1 + longest / 16) / CONSTANTS_PER_COLUMN)
        self._require(is_of_kind(items, "l"), "such a constant")
        return value

    def _value(self, node: ast.expr, depth: int) -> Any:
        self._require(depth <= MAX_DEPTH, "such deep nesting")

        def of(child: ast.expr) -> Any:
            return self._value(child, depth + 1)

        match node:
            case ast.Constant(value=value):
                return self._constant(value)
            case ast.Name(id=key) if key in self.expression.columns:
                return self._counted(self.columns[self.expression.columns[key]])
            case ast.Attribute(value=owner, attr=name) if self.expression.reads_columns(owner):
                self._require(name in ATTRIBUTES, f".{name}")
                return self._counted(getattr(of(owner), name))
            case ast.Name() | ast.Attribute():
                return self._named(node)
            case ast.List(elts=items) | ast.Set(elts=items):
                return list(map(of, items))
            case ast.Tuple(elts=items):
                return tuple(map(of, items))
            case ast.Dict(keys=keys, values=values) if None not in keys:
                return {of(k): of(v) for k, v in zip(keys, values, strict=True) if k}
            case ast.UnaryOp(op=op, operand=operand):
                return self._operate(op, of(operand))
            case ast.BinOp():
                # A long sum is deep on its left side only, so that side is a loop.
                chain = [node]
                while isinstance(chain[-1].left, ast.BinOp):
                    chain.append(chain[-1].left)
                total = of(chain[-1].left)
                for link in reversed(chain):
                    total = self._operate(link.op, total, of(link.right))
                return total
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                return self._operate(op, of(left), of(right))
            case ast.BoolOp(op=op, values=[*first, last]):
                decided = (v for v in map(of, first) if bool(v) == isinstance(op, ast.Or))
                return next(decided, of(last))
            case ast.Call():
                return self._counted(self._call(node, of))
        raise refusal(self.expression.name, "this kind of expression")

    def _dotted(self, node: ast.expr) -> str:
        """Return a name as the signatures spell it, or "" if the file gives it a value."""
        first, dot, rest = ast.unparse(node).partition(".")
        if first not in self.context:
            return first + dot + rest
        meaning = self.context[first]
        if isinstance(meaning, Module):
            return MODULES.get(meaning.name, "") + dot + rest
        return "" if dot else name_of(meaning) or ""

    def _named(self, node: ast.expr) -> Any:
        name = self._dotted(node)
        if not name and isinstance(node, ast.Name):
            return self._constant(self.context[node.id])
        values = CONSTANTS | TYPES
        self._require(name in values or name in CONTRASTS, f"the name {ast.unparse(node)[:80]!r}")
        return values[name] if name in values else function_named(name)

    def _operate(self, op: ast.AST, *operands: Any) -> Any:
        name = type(op).__name__
        self._require(name in OPERATORS or type(op) in _OTHERS, "this operator")
        self._require(all(map(is_values, operands)) and is_aligned(list(operands)), "such a shape")
        if isinstance(op, ast.cmpop):
            return self._counted(_OTHERS[type(op)](*operands))
        lists = [isinstance(side, list | tuple) for side in operands]
        text = not all(map(is_numeric, operands))
        joins = name == "Add" and (all(lists) or not any(lists))
        self._require(joins or not (text or any(lists)), "arithmetic on text or lists")
        if type(op) in _OTHERS:
            return self._counted(_OTHERS[type(op)](*operands))
        if text:
            self._spend(CONSTANTS_PER_COLUMN / 10)
            lengths = (max(map(len, map(str, np.ravel(side))), default=0) for side in operands)
            self._require(sum(lengths) <= MAX_TEXT / 10, "text so long")
        result = operate(name, *operands)
        self._require(
            not isinstance(result, float) or not np.isinf(result) or name != "Pow",
            "a number so large",
        )
        return self._constant(result) if all(lists) else self._counted(result)

    def _call(self, node: ast.Call, of: Callable[[ast.expr], Any]) -> Any:
        key, called = self._keys.get(node), node.func
        if isinstance(called, ast.Attribute) and self.expression.reads_columns(called.value):
            name = called.attr
            self._require(name in METHODS, f".{name}()")
            owner = of(called.value)
            self._require(name != "sum" or is_numeric(owner), "a sum of text")
            signature, function, operands = METHODS[name], getattr(owner, name), [owner]
        else:
            name = self._dotted(called)
            self._require(name in CALLS or name in CONTRASTS, f"{ast.unparse(called)[:80]}()")
            signature, function = (CALLS | CONTRASTS)[name], function_named(name)
            operands = []
        args = list(map(of, node.args))
        options = {keyword.arg or "**": of(keyword.value) for keyword in node.keywords}
        self._check(name, signature, args, options, operands)
        if isinstance(options.get("tz"), str):  # pandas would open what follows as a path.
            options["tz"] = options["tz"].removeprefix("dateutil/")
        state = self.state.get(key or "", {})
        if AGGREGATE in state:
            return self._constant(state[AGGREGATE])
        self._require(is_sound_state(state), "what its transform learned")
        if name in WIDE:
            self._require(key is not None, "a basis of constants")
            self._spend_on_basis(name, args, options, knots_in(state))
        return self.call(key, function, *args, **options) if key else call(function, args, options)

    def _check(
        self,
        name: str,
        signature: Signature,
        args: list[Any],
        options: dict[str, Any],
        owner: list[Any],
    ) -> None:
        self._require(len(args) <= signature.positional, f"{name} with so many arguments")
        operands = list(owner)
        for parameter, value in [*zip(signature.kinds, args, strict=False), *options.items()]:
            kind = signature.kinds.get(parameter, "")
            self._require(is_of_kind(value, kind), f"such a value for {parameter[:40]} in {name}")
            if kind in "xvr":
                operands += value if kind == "r" and not is_values(value) else [value]
            if kind == "v":
                self._require(name == "I" or is_values(value), "such a shape")
                self._require(
                    not isinstance(value, str) or len(value) <= MAX_TEXT / 10, "text so long"
                )
        self._require(is_aligned(operands), "such a shape")

    def _spend_on_basis(
        self, name: str, args: list[Any], options: dict[str, Any], knots: int
    ) -> None:
        arguments = name_arguments(name, args[1:], options)
        check_width(name, arguments)
        data: Any = args[0] if args else options.get("x", options.get("data"))
        flat = isinstance(unwrapped(data), pd.Series | np.ndarray) and data.shape[1:] in ((), (1,))
        self._require(flat, "one basis inside another")
        degree = abs(arguments.get("degree", 3))
        self._spend(degree + knots * degree + knots**3 / 1e6)

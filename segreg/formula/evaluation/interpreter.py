"""Evaluate an expression from a file that is not trusted, without ever running it as Python.

Names, attributes and parameters come from `signatures.py` alone, each value is checked before it
is passed on, and all work is counted.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.evaluation import arithmetic, signatures
from segreg.formula.evaluation.arguments import (
    MAX_TEXT,
    is_aligned,
    is_numeric,
    is_of_kind,
    is_values,
    leaves,
)
from segreg.formula.evaluation.signatures import CALLS, CONTRASTS, METHODS, Signature
from segreg.formula.evaluation.transforms import AGGREGATE, WIDE, check_width, name_arguments
from segreg.formula.evaluation.trusted import Module
from segreg.formula.parser.expressions import Expression
from segreg.undocumented import is_sound_state, knots_in, unwrapped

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
                self._require(name in signatures.ATTRIBUTES, f".{name}")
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
        return "" if dot else signatures.name_of(meaning) or ""

    def _named(self, node: ast.expr) -> Any:
        name = self._dotted(node)
        if not name and isinstance(node, ast.Name):
            return self._constant(self.context[node.id])
        values = signatures.CONSTANTS | signatures.TYPES
        self._require(name in values or name in CONTRASTS, f"the name {ast.unparse(node)[:80]!r}")
        return values[name] if name in values else signatures.function_named(name)

    def _operate(self, op: ast.AST, *operands: Any) -> Any:
        name = type(op).__name__
        self._require(name in arithmetic.OPERATORS or type(op) in _OTHERS, "this operator")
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
        result = arithmetic.operate(name, *operands)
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
            signature, function = (CALLS | CONTRASTS)[name], signatures.function_named(name)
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
        return (
            self.call(key, function, *args, **options)
            if key
            else arithmetic.call(function, args, options)
        )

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

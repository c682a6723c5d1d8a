"""Run an expression as Python. Only the caller's own formula, or a trusted file's, comes here."""

import ast
import copy
import importlib
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.syntax import Expression
from segreg.formula.transforms import FUNCTIONS, as_floats, is_integer

OPERATORS: dict[str, Callable[..., Any]] = {
    ast.Add.__name__: operator.add,
    ast.Sub.__name__: operator.sub,
    ast.Mult.__name__: operator.mul,
    ast.Div.__name__: operator.truediv,
    ast.FloorDiv.__name__: operator.floordiv,
    ast.Mod.__name__: operator.mod,
    ast.Pow.__name__: operator.pow,
    ast.USub.__name__: operator.neg,
    ast.BitXor.__name__: operator.xor,
}
"""By the name of their node. The others cannot overflow."""
_CAN_WRAP = (
    np.add,
    np.subtract,
    np.multiply,
    np.negative,
    np.square,
    np.power,
    np.floor_divide,
    np.mod,
)


def operate(name: str, *operands: Any) -> Any:
    """Apply one of `OPERATORS`."""
    if name == "BitXor":
        if not all(
            np.asarray(side).dtype == bool or str(getattr(side, "dtype", "")) == "boolean"
            for side in operands
        ):
            raise SegregError(
                "Inside a call, ^ is Python's exclusive or. For a power write **, as in I(x ** 2)."
            )
        return operator.xor(*operands)
    return _exactly(OPERATORS[name], operands)


def call(function: Callable[..., Any], args: Any, options: dict[str, Any]) -> Any:
    """Call a function. One of NumPy's gets NaN for the gaps in integers."""
    if isinstance(function, np.ufunc) and len(args) > function.nin:
        noun = "values" if function.nin > 1 else "value"
        raise SegregError(
            f"np.{function.__name__} takes {function.nin} {noun}, and "
            "would write its result into a further one. Nest the calls, as in "
            "np.maximum(a, np.maximum(b, c)); for a base, write log(x) / log(2)."
        )
    if isinstance(function, np.ufunc) or getattr(function, "__module__", "") == "numpy":
        args = [_rough(a) if _needs_floats(function, a) else a for a in args]
    if any(function is other for other in _CAN_WRAP) and not options:
        return _exactly(function, args)
    return function(*args, **options)


def _needs_floats(function: Any, value: Any) -> bool:
    if not isinstance(value, pd.Series) or not is_integer(value):
        return False
    return bool(value.dtype == object or value.hasnans or function is np.reciprocal)


def _rough(value: Any) -> Any:
    if isinstance(value, pd.Series):
        return as_floats(value)
    return np.float64(value) if np.ndim(value) == 0 else np.asarray(value, np.float64)


def _exactly(function: Callable[..., Any], operands: Any) -> Any:
    """Work in integers if floats show that the result fits; otherwise return the floats."""
    if not any(map(is_integer, operands)) or not all(
        is_integer(side) or str(getattr(side, "dtype", type(side).__name__)).startswith("bool")
        for side in operands
    ):
        return function(*operands)
    rough = function(*map(_rough, operands))
    values, constant = np.asarray(rough), all(isinstance(side, int) for side in operands)
    unsigned = any(getattr(getattr(side, "dtype", None), "kind", "") == "u" for side in operands)
    # The margin is for the floats' own rounding. Python's integers are exact well beyond it.
    largest = 1e300 if constant else 2.0 ** (63 + unsigned) - 1e5
    fits = (np.abs(values) < largest) & (values == np.floor(values)) & ~(unsigned & (values < 0))
    inverse = function in (operator.pow, np.power) and np.any(np.asarray(operands[-1]) < 0)
    if function is operator.truediv or inverse or not fits.all():
        return rough
    return function(*operands)


@dataclass(frozen=True)
class Module:
    """A module of the caller's, by name, so that a model can be pickled."""

    name: str


def run(
    expression: Expression,
    columns: Mapping[str, Any],
    context: Mapping[str, Any],
    call: Callable[..., Any],
) -> Any:
    """Evaluate an expression. Calls on the data go through `call(key, function, ...)`."""
    names: dict[str, Any] = {"__builtins__": {}, "_call_": call, "_operate_": operate}
    for name in expression.free_names():
        found = context[name] if name in context else FUNCTIONS[name]
        names[name] = importlib.import_module(found.name) if isinstance(found, Module) else found
    names |= {key: columns[name] for key, name in expression.columns.items()}
    tree = copy.deepcopy(expression.tree)
    tree = _Instrument(expression.call_keys(tree)).visit(tree)
    return eval(
        compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval"), names
    )


class _Instrument(ast.NodeTransformer):
    def __init__(self, keys: dict[ast.AST, str]) -> None:
        self.keys = keys

    def visit(self, node: ast.AST) -> Any:
        match self.generic_visit(node):
            case ast.Call(func=function, args=args, keywords=keywords) if node in self.keys:
                arguments = [ast.Constant(self.keys[node]), function, *args]
                return ast.Call(ast.Name("_call_", ast.Load()), arguments, keywords)
            case ast.BinOp(left=left, op=op, right=right) if type(op).__name__ in OPERATORS:
                arguments = [ast.Constant(type(op).__name__), left, right]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                arguments = [ast.Constant("USub"), operand]
            case _:
                return node
        return ast.Call(ast.Name("_operate_", ast.Load()), arguments, [])

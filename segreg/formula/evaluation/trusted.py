"""Run an expression as Python. Only the caller's own formula, or a trusted file's, comes here."""

import ast
import copy
import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from segreg.formula.evaluation.arithmetic import OPERATORS, operate
from segreg.formula.evaluation.transforms import FUNCTIONS
from segreg.formula.parser.expressions import Expression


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

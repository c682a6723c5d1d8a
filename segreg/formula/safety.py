"""Check a formula from a file before anything runs it. A formula is code."""

import ast
import operator
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from segreg.errors import SegregError
from segreg.formula.expressions import Expression
from segreg.formula.terms import read_expressions
from segreg.formula.transforms import CLASSES, SCALERS, WIDE, check_width, name_arguments

_NUMPY = """log log2 log10 log1p exp exp2 expm1 sqrt cbrt square power abs absolute sign floor ceil
round sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh hypot radians degrees deg2rad
rad2deg minimum maximum clip where mod isnan nan_to_num mean median std min max"""
_PLAIN = """C I lag offset abs sqrt log log2 log10 exp exp2 exp10 Treatment Sum Helmert Diff Poly
pd.Timestamp pd.Timedelta"""
_CONTRASTS = "treatment SAS sum helmert diff poly custom"
_METHODS = "mean median std min max abs clip round fillna isna notna isin between total_seconds"
_ATTRIBUTES = "dt year quarter month day hour minute second dayofweek weekday dayofyear days"
ALLOWED_CALLS = {
    *WIDE,
    *SCALERS,
    *_PLAIN.split(),
    *(f"np.{name}" for name in _NUMPY.split()),
    *(f"contr.{name}" for name in _CONTRASTS.split()),
}
ALLOWED_METHODS, ALLOWED_ATTRIBUTES = set(_METHODS.split()), set(_ATTRIBUTES.split())
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf, "np.nan": np.nan}
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
MAX_DEPTH = 40


def check_formula(formula: str, columns: Mapping[str, bool], constants: Mapping[str, Any]) -> None:
    """Raise unless a formula only does arithmetic and calls allowed transforms.

    `columns` tells for each column whether it may hold text.
    """
    for expression in read_expressions(formula, tuple(columns)):
        _Checker(expression, columns, constants).check(expression.tree, 0, False)


class _Checker:
    def __init__(
        self, expression: Expression, text: Mapping[str, bool], constants: Mapping[str, Any]
    ) -> None:
        self.expression, self.text, self.constants = expression, text, constants

    def refuse(self, what: str) -> SegregError:
        return SegregError(
            f"The saved formula has {self.expression.name[:200]}, and {what} is not on the list of "
            "what may run from a file. If you trust the file's author, load it with trust=True."
        )

    def check(self, node: ast.expr, depth: int, in_wide: bool) -> None:
        if depth > MAX_DEPTH:
            raise self.refuse("such deep nesting")
        children: list[Any] = []
        match node:
            case ast.Constant(value=str() | int() | float() | None):
                pass
            case ast.Name(id=name):
                if not (
                    name in self.expression.columns or name in self.constants or name in CLASSES
                ):
                    raise self.refuse(f"the name {name!r}")
            case ast.List(elts=children) | ast.Tuple(elts=children) | ast.BoolOp(values=children):
                pass
            case ast.Dict(keys=keys, values=values) if None not in keys:
                children = [*keys, *values]
            case ast.UnaryOp(operand=operand):
                children = [operand]
            case ast.Compare(left=left, comparators=others):
                children = [left, *others]
            case ast.BinOp(left=left, right=right):
                self.check_arithmetic(node)
                children = [left, right]
            case ast.Attribute(value=owner, attr=name) if self.expression.reads_columns(owner):
                if name not in ALLOWED_ATTRIBUTES:
                    raise self.refuse(f".{name}")
                children = [owner]
            case ast.Attribute() if ast.unparse(node) in (*_CONSTANTS, *ALLOWED_CALLS):
                pass
            case ast.Call():
                children = self.check_call(node, in_wide)
                in_wide = in_wide or ast.unparse(node.func) in WIDE
            case _:
                raise self.refuse("this kind of expression")
        for child in children:
            self.check(child, depth + 1, in_wide)

    def check_call(self, call: ast.Call, in_wide: bool) -> list[ast.expr]:
        name, owner = ast.unparse(call.func), []
        if isinstance(call.func, ast.Attribute) and self.expression.reads_columns(call.func.value):
            plain_cast = re.search(r"\.astype\((float|int|bool|'category')\)$", ast.unparse(call))
            if call.func.attr not in ALLOWED_METHODS and not plain_cast:
                raise self.refuse(f".{call.func.attr}()")
            owner = [call.func.value]
        elif name not in ALLOWED_CALLS or name.partition(".")[0] in self.constants:
            raise self.refuse(f"{name[:80]}()")
        options = {keyword.arg or "_": keyword.value for keyword in call.keywords}
        if any(key.startswith("_") or key in ("out", "inplace", "dtype") for key in options):
            raise self.refuse("one of its keyword arguments")
        if name in WIDE:
            if in_wide:
                raise self.refuse("one basis inside another")
            arguments = name_arguments(name, call.args[1:], options)
            sizes: dict[str, float | None] = {
                k: self.number(arguments[k]) for k in ("df", "degree", "levels") if k in arguments
            }
            if None in sizes.values():
                raise self.refuse("a width that is not a plain number")
            check_width(name, sizes)
        return [*owner, *call.args, *options.values()]

    def check_arithmetic(self, node: ast.BinOp) -> None:
        """Refuse what could fill memory, such as `9**9**9` or repeated text."""
        if type(node.op) not in (*_ARITHMETIC, ast.BitAnd, ast.BitOr):
            raise self.refuse("this operator")
        for side in (node.left, node.right):
            if self.expression.reads_columns(side):
                if isinstance(node.op, ast.Mult | ast.Mod | ast.Pow) and self.may_be_text(side):
                    raise self.refuse("arithmetic on text or lists")
            elif self.number(side) is None and not ast.unparse(side).startswith("pd.Time"):
                raise self.refuse("arithmetic on anything but columns and plain numbers")
        constant = not self.expression.reads_columns(node)
        if constant and self.number(node) is None:
            raise self.refuse("a constant that is not a plain number")

    def may_be_text(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Compare):
            return False
        if isinstance(node, ast.Name):
            if node.id in self.expression.columns:
                return self.text.get(self.expression.columns[node.id], True)
            return node.id in self.constants and self.number(node) is None
        if isinstance(node, ast.List | ast.Tuple) or isinstance(getattr(node, "value", 0), str):
            return True
        parts = [
            getattr(child, "value", None) if isinstance(child, ast.keyword) else child
            for child in ast.iter_child_nodes(node)
        ]
        return any(self.may_be_text(part) for part in parts if isinstance(part, ast.expr))

    def number(self, node: ast.expr) -> float | None:
        """Work out a constant in floats, which overflow instead of growing."""
        value: Any = None
        try:
            match node:
                case ast.Constant(value=value):
                    pass
                case ast.Name(id=name):
                    value = self.constants.get(name)
                case ast.Attribute():
                    value = _CONSTANTS.get(ast.unparse(node))
                case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                    value = operator.mul(
                        self.number(operand), -1 if isinstance(sign, ast.USub) else 1
                    )
                case ast.BinOp(left=left, op=op, right=right):
                    value = _ARITHMETIC[type(op)](self.number(left), self.number(right))
                case ast.Call(func=function, args=[argument], keywords=[]):
                    name = ast.unparse(function).removeprefix("np.")
                    if name in ("log", "log2", "log10", "exp", "sqrt", "sin", "cos", "radians"):
                        with np.errstate(all="ignore"):
                            value = getattr(np, name)(self.number(argument))
            return float(value) if isinstance(value, int | float | np.number) else None
        except (ArithmeticError, TypeError, KeyError):
            return None

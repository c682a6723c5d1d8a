"""The caller's variables that a formula uses."""

import ast
import copy
import sys
from collections import ChainMap
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from segreg.errors import SegregError
from segreg.formula.data.frames import Frame, unknown_column
from segreg.formula.evaluation.transforms import FUNCTIONS, VALUES
from segreg.formula.evaluation.trusted import Module
from segreg.formula.parser import r_functions
from segreg.formula.parser.expressions import Expression
from segreg.formula.parser.syntax import quoted
from segreg.formula.parser.terms import Parsed, parse_formula


def caller_variables() -> Mapping[str, Any]:
    """Return the variables of whoever called the function that calls this."""
    frame = sys._getframe(2)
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
                remedy = r_functions.r_remedy(expression.name, name) or (
                    f"Import or define it first, or use numpy's functions as np.{name}(...)."
                )
                raise SegregError(f"The formula calls {name}(), which is not defined. {remedy}")
            elif name in r_functions.VALUES:
                error = unknown_column(name, frame.names)
                raise SegregError(f"{error} For R's {name}, write {r_functions.VALUES[name]}.")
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

"""The functions that a formula may call: formulaic's, with their traps closed."""

import builtins
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from segreg.core.undocumented import unwrapped
from segreg.errors import SegregError
from segreg.formula.lag import lag
from segreg.formula.syntax import MODULES
from segreg.formula.terms import MAX_COLUMNS, TOO_WIDE

SPLINES = ("bs", "cr", "cc", "cs")
WIDE = (*SPLINES, "poly", "hashed")
"""Transforms whose arguments set how many columns they make."""
SCALERS = ("center", "scale", "standardize")
CLASSES = ("Treatment", "Sum", "Helmert", "Diff", "Poly", "float", "int", "bool", "str")
VALUES = (*MODULES, *CLASSES)
"""Names that mean something without being called."""
AGGREGATE = "aggregate"
"""The key of a call's state that holds its one value, such as a mean."""


@dataclass(frozen=True, eq=False)
class Categorised:
    """What `C(...)` returns."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True
    complete: bool = False
    """Each of `levels` makes a column, whether or not it occurs."""


def _categorise(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Categorised:
    return Categorised(data, contrasts, levels, spans_intercept)


def _hashed(
    data: Any, levels: int, contrasts: Any = None, *, spans_intercept: bool = False, **options: Any
) -> Categorised:
    buckets = TRANSFORMS["hashed"](data, levels, **options) if len(data) else []  # type: ignore[operator]
    codes = np.asarray(unwrapped(buckets), int)
    return Categorised(codes, contrasts, range(int(levels)), spans_intercept, complete=True)


FUNCTIONS: dict[str, Any] = {
    **vars(builtins),
    **TRANSFORMS,
    "C": _categorise,
    "hashed": _hashed,
    "lag": lag,
    "exp10": lambda x: np.power(10.0, x),  # formulaic's is x to the tenth.
    "sqrt": np.sqrt,
    "pd": pd,
}


def transform_name(function: Any) -> str | None:
    """Return the name of a spline, polynomial or scaler."""
    return next((name for name in (*WIDE, *SCALERS) if FUNCTIONS[name] is function), None)


@cache
def parameters_of(function: Callable[..., Any]) -> list[str]:
    """Return the names of a transform's parameters; the first is the data."""
    return list(inspect.signature(function).parameters)


def name_arguments(name: str, args: list[Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return a transform's arguments after the data, all by name."""
    return dict(zip(parameters_of(FUNCTIONS[name])[1:], args, strict=False)) | dict(options)


def check_width(name: str, arguments: Mapping[str, Any]) -> None:
    """Refuse arguments that ask for too many columns, before any is made."""
    for key in ("df", "degree", "levels", "knots"):
        value = arguments.get(key, 0)
        size = np.size(value) if key == "knots" else value
        if isinstance(size, int | float | np.number) and not size <= MAX_COLUMNS:
            raise SegregError(f"{name}(...) asks for {key}={size}; {TOO_WIDE}")


def with_defaults(function: Callable[..., Any], args: list[Any], options: dict[str, Any]) -> Any:
    """Check a wide transform's arguments, and let `bs` extend past its training range, as in R."""
    name = transform_name(function)
    if name in WIDE:
        arguments = name_arguments(name, args, options)
        check_width(name, arguments)
        if name == "bs" and "extrapolation" not in arguments:
            return options | {"extrapolation": "extend"}
    return options

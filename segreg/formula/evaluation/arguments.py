"""What a formula from a file may hand to a function: the kinds that `signatures.py` names."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts

from segreg.formula.data.dtypes import is_integer
from segreg.formula.evaluation.signatures import CONTRASTS, TYPE_NAMES, TYPES, function_named
from segreg.undocumented import unwrapped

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
    """Tell whether it holds no text, which * and % would repeat or pad."""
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

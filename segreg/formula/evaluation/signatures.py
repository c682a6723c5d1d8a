"""All that a formula from a file may call, with every parameter that it may pass.

A parameter is `name:kind`, and those after `*` go by name only. The kinds:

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

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import TRANSFORMS

from segreg.formula.evaluation.transforms import FUNCTIONS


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

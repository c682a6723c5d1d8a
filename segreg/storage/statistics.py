"""A saved model's fit statistics."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from segreg.estimate.final.statistics import FitStatistics
from segreg.storage.values import expect, from_array, to_array

NUMBERS = (
    "deviance",
    "unexplained",
    "null",
    "one_piece",
    "llf",
    "sigma",
    "bias",
    "levelled",
    "within",
)
INFINITE = {"float": "inf"}  # The log-likelihood of an exact fit.


def encode(statistics: FitStatistics) -> dict[str, Any]:
    """Write them."""
    content = {}
    for name in NUMBERS:
        value = getattr(statistics, name)
        content[name] = INFINITE if value == math.inf else from_array(value)
    return content | {
        "pooled": from_array(statistics.pooled),
        "one_piece_rank": statistics.one_piece_rank,
        "typical": from_array(statistics.typical),
        "rates": None if statistics.rates is None else from_array(statistics.rates),
        "runaways": [[piece, cause] for piece, cause in statistics.runaways.items()],
    }


def decode(content: Mapping[str, Any], least_squares: FitStatistics) -> FitStatistics:
    """Read them. Any that an older file lacks are those of `least_squares` on its sums."""
    found: dict[str, Any] = {}
    for name, value in expect(content, dict).items():
        if name in NUMBERS:
            found[name] = math.inf if value == INFINITE else float(to_array(value, (), gaps=True))
        elif name == "one_piece_rank":
            found[name] = expect(value, int)
        elif name == "rates":
            found[name] = None if value is None else to_array(value, least_squares.typical.shape)
        elif name == "runaways":
            pieces = range(len(least_squares.typical))
            found[name] = {pieces[expect(piece, int)]: expect(cause, str) for piece, cause in value}
        else:
            found[name] = to_array(value, vars(least_squares)[name].shape)
    return replace(least_squares, **found)

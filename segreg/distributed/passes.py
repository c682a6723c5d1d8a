"""One pass over a Dask frame: a function of each partition, added up in a fixed order."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import dask

FAN_IN = 6


def add_up(data: Any, function: Callable[..., Any], *shared: Any) -> Any:
    """Return the sum of `function(partition, its number, *shared)`; a None counts as nothing.

    The order of additions does not depend on the scheduler, so neither does the result, and
    whatever a lost worker held can be computed again.
    """
    delayed: Any = dask.delayed  # type: ignore[attr-defined]
    constants = delayed(_Shared(shared), traverse=False)
    level = [
        delayed(_apply)(function, part, number, constants)
        for number, part in enumerate(data.to_delayed())
    ]
    while len(level) > 1:
        level = [delayed(_add)(*level[at : at + FAN_IN]) for at in range(0, len(level), FAN_IN)]
    return level[0].compute()


class _Shared:
    """Keeps Dask from taking dataclasses apart, and puts one copy of them in the graph."""

    def __init__(self, values: tuple[Any, ...]) -> None:
        self.values = values


def _apply(function: Callable[..., Any], part: Any, number: int, shared: _Shared) -> Any:
    return function(part, number, *shared.values) if len(part) else None


def _add(*parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return functools.reduce(operator.add, present) if present else None

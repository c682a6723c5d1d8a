"""One pass over a Dask frame: a function of each partition, added up in a fixed order."""

import functools
import operator
import sys
from collections.abc import Callable
from typing import Any

import dask

FAN_IN = 6
USUAL_MEMORY = 8 * 2**30  # Bytes, where no limit is stated.
delayed: Any = dask.delayed  # type: ignore[attr-defined]


def add_up(data: Any, function: Callable[..., Any], *shared: Any) -> Any:
    """Return the sum of `function(partition, its number, *shared)`; a None counts as nothing.

    The order of additions does not depend on the scheduler, so neither does the result, and
    whatever a lost worker held can be computed again.
    """
    return _total(_mapped(data, function, shared)).compute()


def add_up_by_key(
    data: Any, function: Callable[..., Any], keys: int, finish: Callable[[Any], Any], *shared: Any
) -> list[Any]:
    """Add up what is too large for one worker: `function` returns a list, with an item by key.

    Each key's items are added up apart, and what `finish` makes of each sum is returned.
    """
    lists = _mapped(data, function, shared)
    by_key = [[delayed(_item)(items, key) for items in lists] for key in range(keys)]
    finished = [delayed(finish)(delayed(_add)(*items)) for items in by_key]
    return list(delayed(list)(finished).compute())


def workers_memory() -> int:
    """Return the bytes that the active cluster's workers have together."""
    distributed = sys.modules.get("distributed")  # Without it there is no cluster.
    try:
        workers = distributed.get_client().scheduler_info()["workers"] if distributed else {}
    except ValueError:
        workers = {}
    limits = [worker["memory_limit"] or USUAL_MEMORY for worker in workers.values()]
    return int(sum(limits)) or USUAL_MEMORY


def _mapped(data: Any, function: Callable[..., Any], shared: tuple[Any, ...]) -> list[Any]:
    constants = delayed(_Shared(shared), traverse=False)
    return [
        delayed(_apply)(function, part, number, constants)
        for number, part in enumerate(data.to_delayed())
    ]


def _total(level: list[Any]) -> Any:
    while len(level) > 1:
        level = [delayed(_add)(*level[at : at + FAN_IN]) for at in range(0, len(level), FAN_IN)]
    return level[0]


def _item(items: list[Any] | None, key: int) -> Any:
    return items[key] if items else None


class _Shared:
    """Keeps Dask from taking dataclasses apart, and puts one copy of them in the graph."""

    def __init__(self, values: tuple[Any, ...]) -> None:
        self.values = values


def _apply(function: Callable[..., Any], part: Any, number: int, shared: _Shared) -> Any:
    return function(part, number, *shared.values) if len(part) else None


def _add(*parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return functools.reduce(operator.add, present) if present else None

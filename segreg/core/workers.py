"""The threads of one fit."""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Workers:
    """An ordered `map` over threads, and a place to report progress.

    The pool lives for one fit only, so a forked child never inherits a dead one. No result
    may depend on the number of threads, or on their order.
    """

    def __init__(self, threads: int = 1, report: Callable[[str], None] | None = None) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads - 1, "segreg") if threads > 1 else None
        self.report = report or (lambda status: None)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Apply `function` to each item. The caller works too, and waits for no idle thread."""
        items = list(items)
        if self._pool is None or len(items) < 2:
            return [function(item) for item in items]
        pending, results = deque(enumerate(items)), dict[int, Result]()

        def work() -> None:
            try:
                while job := _take(pending):
                    results[job[0]] = function(job[1])
            finally:
                pending.clear()  # After an error or Ctrl-C, the other threads stop too.

        helpers = [self._pool.submit(work) for _ in items[1 : self.threads]]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return [results[number] for number in range(len(items))]

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        if self._pool is not None:
            # After Ctrl-C, return at once instead of draining the queue.
            self._pool.shutdown(wait=failure is None, cancel_futures=True)


SERIAL = Workers()


def _take(pending: deque[Item]) -> Item | None:
    try:
        return pending.popleft()
    except IndexError:
        return None


def blocks(length: int, size: int) -> list[slice]:
    """Cover `range(length)` with slices of at most `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]

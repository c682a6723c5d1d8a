"""The threads of one fit, and what the user sees during a long wait."""

import gc
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from numba.core import event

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


PATIENCE = 2.0  # Seconds.
NOTICE = "segreg is compiling its routines. That takes a few seconds, and later runs reuse them."


def is_watched() -> bool:
    """Tell whether someone reads the output as it comes: in a terminal or a notebook."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


class Compiling(event.Listener):  # type: ignore[misc]
    """Times numba's compiling of our kernels, which happens in one thread at a time."""

    def __init__(self) -> None:
        self.seconds, self.has_told = 0.0, False
        self._depth, self._since, self._was_collecting = 0, 0.0, False

    def on_start(self, started: Any) -> None:
        """Pause the garbage collector, which would spend a tenth of the time finding little."""
        if not _is_ours(started):
            return
        if not self._depth:
            self._since, self._was_collecting = time.monotonic(), gc.isenabled()
            gc.disable()
        self._depth += 1

    def on_end(self, ended: Any) -> None:
        """Add up the time, and explain a long wait once."""
        if not _is_ours(ended):
            return
        self._depth -= 1
        if not self._depth and self._was_collecting:
            gc.enable()
        now = time.monotonic()
        self.seconds, self._since = self.seconds + now - self._since, now
        if self.seconds > PATIENCE and not self.has_told and is_watched():
            self.has_told = True
            print(f"\r{NOTICE}", file=sys.stderr, flush=True)  # Over any progress line.


def _is_ours(compiling: Any) -> bool:
    return str(compiling.data["dispatcher"].py_func.__module__).startswith("segreg.")


event.register("numba:compile", Compiling())


DELAY = 2.0  # Seconds before the progress line shows unasked.


@contextmanager
def progress_line(wanted: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield a function to report each step to. The number of steps is not known in advance."""
    start, bars = time.monotonic(), list[Any]()
    possible = is_watched() if wanted is None else wanted

    def report(status: str) -> None:
        if bars:
            bars[0].set_description_str(status, refresh=False)
            bars[0].update()
        elif possible and (wanted or time.monotonic() - start >= DELAY):
            from tqdm import tqdm  # Plain text works in notebooks too, without ipywidgets.

            layout = "segreg: {desc} [step {n}, {elapsed}]"
            bars.append(tqdm(desc=status, initial=1, bar_format=layout, leave=False, miniters=1))
            bars[0].start_t -= time.monotonic() - start

    try:
        yield report
    finally:
        for bar in bars:
            bar.close()

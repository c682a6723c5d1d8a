"""The progress line of a long fit."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from segreg.runtime.compiling import is_watched

DELAY = 2.0  # Seconds before it shows by itself.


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

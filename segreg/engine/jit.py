"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Indexing by an unsigned integer skips numba's check for negative indices, which blocks SIMD.
unsigned: Callable[[int], int] = cast(Any, numba.uint64)
# A counter that starts at a literal 0 makes numba compile each function it is passed to twice.
ZERO = cast(int, np.intp(0))


def kernel(function: Function, fastmath: set[str] | bool = False) -> Function:
    """Compile on first use, as serial code that releases the GIL.

    numba's own `parallel=True` kills forked children or aborts under threads, so
    parallelism comes from `Workers`.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    options["no_cfunc_wrapper"] = True  # Never used, and slow to compile.
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the install nor the home folder is writable.
        return cast(Function, numba.njit(**options)(function))


def as_argument(array: Array) -> Array:
    """Return a contiguous, writable array; any other kind would compile its kernel again."""
    return np.require(array, requirements=["C", "W"])


def summing_kernel(function: Function) -> Function:
    """Compile a kernel whose sums may be taken in any order, which SIMD needs."""
    return kernel(function, {"reassoc", "contract"})

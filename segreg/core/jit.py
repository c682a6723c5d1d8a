"""How kernels are compiled."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from segreg.core.undocumented import NUMBA_OPTIONS

Array: TypeAlias = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Indexing by an unsigned integer skips numba's check for negative indices, which blocks SIMD.
unsigned: Callable[[int], int] = cast(Any, numba.uint64)
# A counter that starts at a literal 0 makes numba compile each function it is passed to twice.
ZERO = cast(int, np.intp(0))

# Kernels take helpers and constants from these folders, or from their own file.
ARRAY_LAYERS = ("core", "search")


@cache
def source_digest(package: Path = Path(__file__).parents[1]) -> str:
    """Hash all the source that can end up in compiled code."""
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        source = path.read_bytes()
        if (
            path.relative_to(package).parts[0] in ARRAY_LAYERS
            or b"_kernel" in source
            or b"@kernel" in source
        ):
            digest.update(source)
    return digest.hexdigest()[:12]


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use, as serial code that releases the GIL.

    numba's own `parallel=True` kills forked children or aborts under threads, so
    parallelism comes from `Workers`.
    """
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **NUMBA_OPTIONS}
    # numba checks only a kernel's own file, and pip leaves old cache files behind. Those files
    # are named after the function, so this name keeps another release's code from being run.
    function.__qualname__ += f"_{source_digest()}"
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the install nor the home folder is writable.
        return cast(Function, numba.njit(**options)(function))


def as_argument(array: Array) -> Array:
    """Return a contiguous, writable array; any other kind would compile its kernel again."""
    flags = array.flags
    return array if flags.c_contiguous and flags.writeable else np.array(array, order="C")


def aligned_zeros(lines: int, length: int) -> Array:
    """Return zeros that begin on a cache line, where SIMD reads and writes twice as fast."""
    buffer = np.zeros(lines * length + 8)
    first = -buffer.__array_interface__["data"][0] % 64 // 8
    return buffer[first : first + lines * length].reshape(lines, length)


def summing_kernel(function: Function) -> Function:
    """Compile a kernel whose sums may be taken in any order, which SIMD needs."""
    return kernel(function, fastmath={"reassoc", "contract"})


def inner_kernel(function: Function) -> Function:
    """Compile a small kernel that only others call, into each of them."""
    return kernel(function, forceinline=True, no_cpython_wrapper=True)

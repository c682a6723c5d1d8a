"""Lists of unequal lengths, kept end to end in one array."""

import numpy as np

from segreg.runtime.jit import Array


def offsets(lengths: Array | list[int]) -> Array:
    """Return where each list starts, and then where the last one ends."""
    start = np.zeros(len(lengths) + 1, np.intp)
    np.add.accumulate(lengths, out=start[1:])
    return start


def owners(lengths: Array) -> Array:
    """Return the list that each element is in."""
    return np.arange(len(lengths)).repeat(lengths)


def ranges(first: Array | int, lengths: Array) -> Array:
    """Return the runs of numbers that begin at `first`, end to end."""
    shifts = (first - lengths.cumsum() + lengths).repeat(lengths)
    return shifts + np.arange(len(shifts))


def is_first(ordered: Array) -> Array:
    """Mark the first of each run of equal values."""
    marks = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=marks[1:])
    return marks

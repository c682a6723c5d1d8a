import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from segreg.core.ranks import is_first, offsets, owners, ranges


@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(0, 4))))
def test_lists_end_to_end_are_those_of_plain_python(runs):
    first, lengths = np.array(runs, np.intp).reshape(-1, 2).T
    lists = [list(range(start, start + length)) for start, length in runs]
    flat, start = ranges(first, lengths), offsets(lengths)
    assert [flat[start[k] : start[k + 1]].tolist() for k in range(len(runs))] == lists
    assert owners(lengths).tolist() == [k for k, own in enumerate(lists) for _ in own]
    assert is_first(owners(lengths)).tolist() == [value == own[0] for own in lists for value in own]

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.walking import walk


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 10**6))
def test_random_options_on_awkward_frames_meet_no_fault(seed):
    walk(seed)


def test_most_random_cases_are_fitted():
    assert sum(map(walk, range(8))) > 4

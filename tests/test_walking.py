from hypothesis import given, settings
from hypothesis import strategies as st

import segreg
from tests.walking import case, walk


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 10**6))
def test_random_options_on_awkward_frames_meet_no_fault(seed):
    walk(seed)


def test_most_random_cases_are_fitted():
    assert sum(map(walk, range(8))) > 4


def test_a_term_chosen_after_an_outlier_was_set_aside_is_reported():
    formula, data, options = case(3382)
    result = segreg.fit(formula, data, **options)
    assert "Row 2 is outlying" in str(result.summary())
    assert result.correlation is not None

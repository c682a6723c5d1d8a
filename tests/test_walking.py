import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import segreg
from tests.walking import case, walk


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 10**6))
def test_random_options_on_awkward_frames_meet_no_fault(seed):
    walk(seed)


@pytest.mark.slow
def test_most_random_cases_are_fitted():
    assert sum(map(walk, range(8))) > 4


def test_a_fit_with_no_residual_degrees_has_no_robust_errors():
    formula, data, options = case(6132, any_layout=False)
    result = segreg.fit(formula, data, **options)
    assert result.df_resid == 0
    assert result.bse.isna().all().all()


def test_a_last_step_does_not_overflow_rows_that_have_lost_their_weight():
    assert walk(6943, any_layout=False)


def test_a_robust_variance_that_rounds_below_zero_can_be_saved():
    assert walk(11760)


def test_given_knots_may_enclose_pieces_of_nothing_but_zeros():
    assert walk(20145)

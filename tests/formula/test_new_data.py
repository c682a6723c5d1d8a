import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import segreg
from segreg import SegregError
from tests.helpers import FORMULA, fit_plain, two_regimes


@pytest.mark.parametrize("rows", [0, 1, 1000])
def test_one_value_for_every_row_each_time(data, rows):
    result = segreg.fit("y ~ bs(x, df=4) + g + scale(z) | seg(s, t)", data)
    new = two_regimes(rows, seed=1).drop(columns="y").set_axis(np.arange(rows) // 2)
    first = result.predict(new)
    assert first.index.equals(new.index)
    assert first.notna().all()
    assert first.equals(result.predict(new))
    assert result.predict(new, interval="prediction").shape == (rows, 3)
    assert result.locate(new[["s", "t"]]).index.equals(new.index)


def test_a_missing_input_gives_nan_in_that_row_only(data):
    result = segreg.fit("y ~ center(x) + g | seg(s)", data)
    new = data[:5].copy()
    new.loc[0, "x"], new.loc[1, "g"], new.loc[2, "s"], new.loc[3, "y"] = None, None, None, None
    assert_allclose(result.predict(new), [np.nan] * 3 + list(result.fittedvalues[3:5]))
    assert result.locate(new).isna().tolist() == [False, False, True, False, False]
    for name in "xgs":
        assert result.predict(data[:2].assign(**{name: None})).isna().all()


@pytest.mark.parametrize("formula", ["y ~ g | seg(s)", "y ~ C(g):x | seg(s)", "y ~ x | seg(s, g)"])
@pytest.mark.parametrize("level", ["new", 2])
def test_a_level_never_seen_is_an_error(data, formula, level):
    with pytest.raises(SegregError, match=rf"g\)?' has the level {level!r}"):
        segreg.fit(formula, data).predict(data.assign(g=level))


def test_levels_are_matched_by_value(data):
    data["k"] = data["g"].map({"a": 1, "b": 2, "c": 3})
    result = segreg.fit("y ~ x + C(k) | seg(s)", data)
    for k in (data["k"].astype(float), pd.Categorical(data["k"], [3, 2, 1, 0])):
        assert_allclose(result.predict(data.assign(k=k)), result.fittedvalues)


def test_a_missing_column_never_falls_back_on_a_variable(data):
    x = data["x"]
    with pytest.raises(SegregError, match="The new data has no column 'x'"):
        segreg.fit(FORMULA, data).predict(data.drop(columns=x.name))


def test_a_column_of_another_kind_is_an_error(data):
    with pytest.raises(SegregError, match=r"'x' held numbers.*'1,5'"):
        segreg.fit(FORMULA, data).predict(data.assign(x="1,5"))


def test_splines_and_polynomials_extend_as_in_r(boston):
    # R: predict(lm(medv ~ bs(lstat, df = 5) + poly(rm, 2), b),
    #            data.frame(lstat = c(10, 45), rm = c(6, 9)))
    result = fit_plain("medv ~ bs(lstat, df=5) + poly(rm, 2) | seg(lat)", boston, max_pieces=1)
    new = {"lstat": [10, 45], "rm": [6, 9], "lat": 42}
    assert_allclose(result.predict(new), [22.09882071708, 40.79392719637], rtol=1e-9)


@pytest.mark.parametrize(
    "term", ["I(center(x) * center(x))", "I((x - x.mean()) / np.std(x))", "I(x > np.median(x))"]
)
def test_what_a_term_learned_from_the_training_rows_stays_fixed(data, term):
    result = segreg.fit(f"y ~ {term} | seg(s)", data)
    assert_allclose(result.predict(data[:3]), result.fittedvalues[:3])


def test_a_term_that_cannot_be_fixed_warns(data):
    result = segreg.fit("y ~ x.rank() | seg(s)", data)
    with pytest.warns(UserWarning, match="depends on the other rows"):
        result.predict(data[:3])

import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import segreg
from segreg import SegregError
from tests.helpers import FORMULA, fit_plain, two_regimes


def test_missing_rows_go_by_position_jointly_and_are_counted(data):
    data.index = np.arange(len(data)) % 7
    for row, name in enumerate(["y", "x", "s", "g", "w"]):
        data.iloc[row, data.columns.get_loc(name)] = None
    before = data.copy()
    formula = "y ~ scale(x) + poly(z, 2) + g | seg(s)"
    result, expected = (segreg.fit(formula, rows, weights="w") for rows in (data, data[5:]))
    assert_allclose(result.params, expected.params)
    assert result.resid.index.equals(data.index[5:])
    assert result.glance().loc[0, "n_dropped"] == 5
    assert "5 rows dropped for missing values in y, scale(x), g, s, w" in str(result.summary())
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(SegregError, match=r"'y' is missing in 1 row.*index 0"):
        segreg.fit(formula, data, missing="raise")


def test_gaps_made_or_hidden_by_a_transform_are_missing(data):
    result = segreg.fit("y ~ center(z) + np.log(x + 2) | seg(s)", data)
    expected = segreg.fit("y ~ center(z) + np.log(x + 2) | seg(s)", data[data["x"] > -2])
    assert result.nobs == expected.nobs < len(data)
    assert_allclose(result.params, expected.params)
    data.loc[:9, "z"] = np.nan
    assert segreg.fit("y ~ I(z > 2) | seg(s)", data).nobs == 390
    assert segreg.fit("y ~ z.fillna(0) | seg(s)", data).nobs == 400


def test_lag_looks_at_rows_before_any_are_dropped(data):
    data.loc[10, "y"] = np.nan
    expected = segreg.fit("y ~ before | seg(s)", data.assign(before=data["x"].shift()))
    assert_allclose(segreg.fit("y ~ lag(x) | seg(s)", data).params, expected.params)


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        ({"x": np.inf}, FORMULA, "'x' is infinite in 1 row, first at index 3"),
        ({"y": -np.inf}, FORMULA, "'y' is infinite"),
        ({"s": np.inf}, FORMULA, "'s' is infinite"),
        ({"z": 0.0}, "y ~ np.log(z) | seg(s)", r"np.log\(z\)' is infinite"),
        ({"z": 0.0}, "y ~ center(np.log(z)) | seg(s)", "infinite"),
        ({"z": np.inf}, "y ~ x + offset(z) | seg(s)", "infinite"),
        ({"y": 1e200}, FORMULA, "Rescale"),
        ({"w": -1.0}, FORMULA, "cannot be negative.*index 3"),
        ({"w": np.inf}, FORMULA, "'w' is infinite"),
        ({}, "g ~ x | seg(s)", "response 'g' holds text"),
    ],
)
def test_bad_values_are_named(data, change, formula, message):
    for name, value in change.items():
        data.loc[3, name] = value
    with pytest.raises(SegregError, match=message):
        segreg.fit(formula, data, weights="w")


def test_no_rows_left(data):
    with pytest.raises(SegregError, match=r"400 have missing values \(in 'center\(x\)'\)"):
        segreg.fit("y ~ center(x) | seg(s)", data.assign(x=np.nan))
    with pytest.raises(SegregError, match="400 have zero weight"):
        segreg.fit(FORMULA, data, weights=np.zeros(400))
    with pytest.raises(SegregError, match="no rows"):
        segreg.fit(FORMULA, data[:0])


@pytest.mark.parametrize("column", ["y", "x", "s"])
@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]"])
def test_numbers_read_as_text_are_refused(data, column, dtype):
    commas = data[column].map("{:.3f}".format).str.replace(".", ",").astype(dtype)
    with pytest.raises(SegregError, match=rf"'{column}'.*'{commas[0]}'.*decimal="):
        segreg.fit(FORMULA, data.assign(**{column: commas}))
    gaps = data[column].astype(object).where(data.index != 7, "n/a")
    with pytest.raises(SegregError, match=rf"'{column}'.*'n/a'.*pd.to_numeric"):
        segreg.fit(FORMULA, data.assign(**{column: gaps}))


def test_text_that_looks_like_numbers_or_dates_can_be_declared_levels(data):
    data["code"] = data["g"].map({"a": "01", "b": "02", "c": "10"})
    data["day"] = "2020-03-" + data["code"]
    with pytest.raises(SegregError, match=r"C\(code\)"):
        segreg.fit("y ~ np.log(code) | seg(s)", data)
    with pytest.raises(SegregError, match=r"dates as text.*pd\.to_datetime"):
        segreg.fit("y ~ x | seg(day)", data)
    assert list(segreg.fit("y ~ C(code) | seg(s, C(day))", data).params)[1] == "C(code)[T.02]"


def test_objects_that_are_numbers_count_as_numbers(data):
    objects = data.assign(x=data["x"].map(Decimal), s=data["s"].astype(object))
    assert_allclose(segreg.fit(FORMULA, objects).params, segreg.fit(FORMULA, data).params)


def test_integer_products_do_not_overflow(data):
    data[["a", "b"]] = (data[["z", "w"]] * 1e5).astype(np.int32)
    formula = "y ~ a:b + I(a * a) | seg(s)"
    expected = segreg.fit(formula, data.astype({"a": float, "b": float}))
    assert_allclose(segreg.fit(formula, data).params, expected.params)


def test_unused_levels_make_no_column(data):
    data["g"] = pd.Categorical(data["g"], ["unused", "c", "b", "a"])
    assert list(segreg.fit("y ~ g | seg(s)", data).params) == ["Intercept", "g[T.b]", "g[T.a]"]


def test_exp10_is_ten_to_the_power(data):
    expected = segreg.fit("y ~ I(10**z) | seg(s)", data).params
    assert_allclose(segreg.fit("y ~ exp10(z) | seg(s)", data).params, expected)


def test_a_wide_design_is_refused_before_it_is_built():
    data = two_regimes(60_000)
    data["a"], data["b"] = np.divmod(np.arange(60_000), 245)
    tracemalloc.start()
    with pytest.raises(SegregError, match="limit is 1,000 design columns"):
        segreg.fit("y ~ C(a) * C(b) | seg(s)", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


def test_the_callers_variables_are_used_and_kept(data):
    power, knots, extra, scale = 2, [1.5, 2.5], data["w"].to_numpy(), "not the transform"  # noqa: F841

    def double(values):
        return 2 * values

    result = segreg.fit("y ~ double(x ** power) + bs(z, knots=knots) + scale(t) | seg(s)", data)
    knots.append(2.7)
    assert_allclose(result.predict(data), result.fittedvalues)
    with_array = segreg.fit("y ~ x + np.log(extra) | seg(s)", data)
    assert_allclose(with_array.params, segreg.fit("y ~ x + np.log(w) | seg(s)", data).params)
    with pytest.raises(SegregError, match="no column 'extra'"):
        with_array.predict(data)


def test_weights_are_a_name_an_array_or_a_series_matched_by_label(data):
    expected = segreg.fit(FORMULA, data, weights="w").params
    for weights in (data["w"].tolist(), data["w"].to_numpy(), data["w"][::-1]):
        assert_allclose(segreg.fit(FORMULA, data, weights=weights).params, expected)
    with pytest.raises(SegregError, match="3 values, but the data has 400 rows"):
        segreg.fit(FORMULA, data, weights=[1, 2, 3])


def test_zero_weights_are_left_out_of_the_degrees_of_freedom(data):
    data.loc[:49, "w"] = 0
    result, expected = (segreg.fit(FORMULA, rows, weights="w") for rows in (data, data[50:]))
    assert result.df_resid == expected.df_resid == 345
    assert_allclose(result.bse, expected.bse)
    assert "50 rows dropped for zero weight" in str(result.summary())


def test_offset_matches_r(boston):
    # R: m <- lm(medv ~ rm + offset(log(lstat)), b); predict(m, data.frame(rm = 6, lstat = 10))
    result = fit_plain("medv ~ rm + offset(log(lstat)) | seg(lat)", boston, max_pieces=1)
    assert_allclose(result.params.loc[0], [-40.613246882855, 9.670425404921], rtol=1e-10)
    assert_allclose(result.predict({"rm": 6, "lstat": 10, "lat": 42}), 19.71189063966, rtol=1e-10)
    assert_allclose(result.fittedvalues + result.resid, boston["medv"])


def test_numbers_with_units_never_become_hundreds_of_dummies(data):
    with pytest.raises(SegregError, match=r"'x'.*kg"):
        segreg.fit(FORMULA, data.assign(x=data["x"].map("{:.3f} kg".format)))


def test_a_column_too_small_to_square_is_refused(data):
    with pytest.raises(SegregError, match=r"'x'.*Rescale"):
        segreg.fit(FORMULA, data.assign(x=data["x"] * 1e-170))


def test_columns_of_another_frame(data):
    other = data[::-1]  # noqa: F841
    assert_allclose(
        segreg.fit("y ~ other.x | seg(s)", data).params, segreg.fit(FORMULA, data).params
    )


def test_a_column_named_like_an_option_keeps_its_gaps(data):
    data["groups"] = data["g"].mask(data.index < 3)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(400) % 20}}
    assert segreg.fit("y ~ x + groups | seg(s)", data, **options).nobs == 397

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import segreg
from segreg import SegregError
from tests.helpers import fit_plain
from tests.placebos import state_panel

FORMULA = "y ~ lag(x, by=unit, time=year) | seg(a)"


def lagged(data, periods=1):
    """The independent answer: join each row to that of its unit so many years before."""
    before = data[["unit", "year", "x"]].assign(year=data["year"] + periods)
    return data.merge(before, "left", ["unit", "year"], suffixes=("", "_before"))


@given(st.integers(0, 1000), st.sampled_from([1, 2, -1]))
def test_a_lag_keeps_within_units_and_is_missing_after_a_gap(seed, periods):
    data = state_panel(seed, units=8, periods=12).sample(frac=0.8, random_state=seed)
    formula = f"y ~ lag(x, {periods}, by=unit, time=year) | seg(a)"
    result = segreg.fit(formula, data, max_pieces=1)
    twin = segreg.fit("y ~ x_before | seg(a)", lagged(data, periods), max_pieces=1)
    assert result.nobs == twin.nobs
    assert_allclose(result.params, twin.params)


def test_without_time_it_is_the_units_row_before():
    data = state_panel(0).sort_values(["year", "unit"])
    one, other = (
        segreg.fit(f, data, max_pieces=1) for f in (FORMULA, "y ~ lag(x, by=unit) | seg(a)")
    )
    assert_allclose(one.params, other.params)


def test_a_saved_model_remembers_the_length_of_a_period(tmp_path):
    data = state_panel(0, units=6, periods=12)
    data["unit"] = data["unit"].map("state {}".format)
    data["year"] = pd.to_datetime({"year": 2020, "month": data["year"] + 1, "day": 28})
    result = fit_plain(FORMULA, data, max_pieces=1)
    assert result.nobs == 6 * 11
    result.save(tmp_path / "model.json")
    loaded = segreg.load(tmp_path / "model.json")
    assert_allclose(loaded.predict(data).dropna(), result.fittedvalues)
    assert loaded.predict(data[::2]).isna().all()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lag(x, time=year)", "Add by="),
        ("lag(x, by=unit, time=year // 2)", "several rows for one unit and time"),
        ("lag(x, by='unit')", "without quotes"),
        ("lag(x, by=unit, time=q)", "not whole periods apart"),
        ("lag(x, 0.5, by=unit)", "whole number"),
    ],
)
def test_a_lag_that_has_no_meaning_says_why(term, message):
    with pytest.raises(SegregError, match=message):
        segreg.fit(f"y ~ {term} | seg(a)", state_panel(0))


@pytest.mark.parametrize("term", ["lag(x)", "x.shift(2)", "I(x - lag(x))"])
def test_a_bare_lag_warns_in_a_panel(term):
    with pytest.warns(UserWarning, match="another unit's"):
        segreg.fit(f"y ~ {term} + absorb(unit) | seg(q)", state_panel(0), max_pieces=1)


def test_on_a_grid_a_bare_lag_warns_and_a_full_one_ignores_the_order_of_dimensions():
    u = xr.DataArray(np.random.default_rng(0).normal(size=(30, 5)), dims=("time", "lon"))
    grid = xr.Dataset({"u": u, "v": 2 * u.shift(time=1)})
    with pytest.warns(UserWarning, match="another unit's"):
        segreg.fit("v ~ lag(u) | seg(time)", grid)
    for data in (grid, grid.transpose()):
        result = segreg.fit("v ~ lag(u, by=lon, time=time) | seg(time)", data)
        assert_allclose(result.params, [[0, 2]], atol=1e-9)

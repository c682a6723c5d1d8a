"""Data and formulas as people type them."""

import datetime
import decimal
import unicodedata

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray

import segreg
from segreg.formula.frames import Frame
from segreg.selection.given import _positions
from tests.helpers import fit_plain, prose, two_regimes


def series(times):
    rng, n = np.random.default_rng(0), len(times)
    return pd.DataFrame(
        {"t": times, "i": np.arange(n), "x": rng.normal(size=n), "y": rng.random(n)}
    )


TENTHS = np.arange(10).repeat(4) / 10
DAYS_360 = xarray.date_range("2000-02-01", periods=40, calendar="360_day", use_cftime=True)
CLOCK = [datetime.time(8 + i // 4, 15 * (i % 4)) for i in range(40)]


@pytest.mark.parametrize(
    ("column", "cut", "below"),
    [
        *(
            (pd.Series(TENTHS).astype(dtype), tenths / 10, 4 * tenths)
            for dtype in ("float32", "float16", "Float32", "float32[pyarrow]")
            for tenths in (1, 7)
        ),
        (pd.Series(TENTHS, dtype="float32").astype("category"), 0.7, 28),
        ([decimal.Decimal(str(value)) for value in TENTHS], decimal.Decimal("0.7"), 28),
        (pd.period_range("2000Q1", periods=40, freq="Q-MAR"), "2005Q1", 20),
        (pd.period_range("2000Q1", periods=40, freq="Q-MAR"), pd.Period("2005Q1", "Q-MAR"), 20),
        (pd.period_range("1990", periods=40, freq="Y-JUN"), "2005", 15),
        (pd.period_range("2000-01-03", periods=40, freq="W"), "2000-03-01", 8),
        (DAYS_360.to_numpy(), "2000-02-15", 14),
        (DAYS_360.to_numpy(), "2000-02-30", 29),
        (DAYS_360.to_numpy(), pd.Timestamp("2000-02-15"), 14),
        (CLOCK, datetime.time(9, 30), 6),
        (CLOCK, "9:30", 6),
        (pd.to_timedelta(np.arange(40) * 1_234_567_891), pd.Timedelta(7 * 1_234_567_891), 7),
    ],
)
def test_a_cut_compares_as_in_the_columns_own_type(column, cut, below):
    data = series(column)
    result = fit_plain("y ~ 1 | seg(t)", data, cuts={"t": [cut]})
    assert result.pieces[0].nobs == (result.locate(data) == 0).sum() == below


@pytest.mark.parametrize("cut", [0.1, 0.7])
def test_a_float32_cut_holds_in_expressions_on_dask_and_for_doubles(cut):
    data, below = series(TENTHS.astype(np.float32)), round(40 * cut)
    assert fit_plain("y ~ 1 | seg(abs(t))", data, cuts={"abs(t)": cut}).pieces[0].nobs == below
    result = fit_plain("y ~ 1 | seg(t)", dd.from_pandas(data, 2), cuts={"t": cut})
    assert result.pieces[0].nobs == below
    assert result.locate({"t": [cut]}).tolist() == [1]


def test_one_day_of_the_month_counts_in_months_whatever_the_gaps():
    dates = pd.to_datetime(["2001-01-15", "2001-02-15", "2001-05-15", "2001-09-15", "2001-10-15"])
    data = series(dates.append(dates + pd.DateOffset(years=1)))
    assert fit_plain("y ~ lag(x, time=t) | seg(i)", data, max_pieces=1).nobs == 4


def test_cuts_may_come_in_any_order_and_twice():
    data = series(TENTHS)
    encoder = fit_plain("y ~ 1 | seg(i)", data)._model.encoder
    assert _positions(encoder, Frame(data), 0, [30, 10, 30]).tolist() == [10, 30]
    result = fit_plain("y ~ 1 | seg(i)", data, cuts={"i": [30, 10, 30]})
    assert result.rectangles["nobs"].tolist() == [10, 20, 10]


@pytest.mark.parametrize(
    "freq",
    ["4W", "30D", "5W", "45D", "8W", "13W", "100D", "52W", "MS", "BME", "QE", "WOM-1MON", "YS"],
)
@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_evenly_spaced_dates_are_consecutive_periods(freq, zone):
    data = series(pd.date_range("2001-01-01", periods=40, freq=freq, tz=zone)).drop(index=20)
    by_date, by_number = (
        fit_plain(
            f"y ~ lag(x, time={time}) | seg(i)",
            data,
            max_pieces=1,
            cov_type="HAC",
            cov_kwds={"maxlags": 3, "time": time},
        )
        for time in "ti"
    )
    assert by_date.nobs == 37
    np.testing.assert_allclose(by_date.bse, by_number.bse)


@pytest.mark.parametrize("form", ["%Y-%m", "%d-%b-%Y", "%b %Y", "%m/%Y", "%d.%m.%y", "%B %d, %Y"])
def test_dates_as_text_are_refused(form):
    data = series(pd.date_range("2010-01-01", periods=40, freq="MS").strftime(form))
    with pytest.raises(segreg.SegregError, match=r"dates as text.*pd\.to_datetime"):
        segreg.fit("y ~ 1 | seg(t)", data)


def test_the_advice_for_quarters_as_text_finds_the_break():
    data = series(pd.period_range("2000Q1", periods=40, freq="Q").astype(str))
    data["y"] += 3 * (data["i"] >= 25)
    with pytest.raises(segreg.SegregError, match=r'pd\.PeriodIndex\(\.\.\., freq="Q"\)'):
        segreg.fit("y ~ 1 | seg(t)", data)
    data["t"] = pd.PeriodIndex(data["t"], freq="Q")
    assert segreg.fit("y ~ 1 | seg(t)", data).rectangles["nobs"].tolist() == [25, 15]


@pytest.mark.parametrize("labels", [["March", "April"], ["T2001", "T2002"], ["10-14", "15-19"]])
def test_labels_that_pandas_could_read_as_dates_stay_labels(labels):
    assert segreg.fit("y ~ t | seg(i)", series(labels * 20)).params.shape[1] == 2


def test_times_that_pandas_cannot_read_are_told_of():
    data = series([f"2020-W{week:02}" for week in range(1, 41)])
    assert "own label of t" in prose(segreg.fit("y ~ 1 | seg(t)", data))


@pytest.mark.parametrize("variant", ["Zürich ", "zürich", unicodedata.normalize("NFD", "Zürich")])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ g | seg(s)", {}),
        ("y ~ C(g) | seg(s)", {}),
        ("y ~ I(g == 'Zürich') | seg(s)", {}),
        ("y ~ x | seg(g)", {}),
        ("y ~ x + absorb(g) | seg(s)", {}),
        ("y ~ lag(x, by=g) | seg(s)", {}),
        ("y ~ x | seg(s)", {"correlation": "group(g)"}),
        ("y ~ x | seg(s)", {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}),
    ],
)
def test_variants_of_a_label_are_named_wherever_labels_are_used(variant, formula, options):
    data = two_regimes(60).assign(g=["Zürich", "Bern", variant] * 20)
    with pytest.warns(UserWarning, match="differ only by case") as caught:
        result = segreg.fit(formula, data, max_pieces=1, **options)
    assert len(caught) == 1
    assert "differ only by case" in prose(result)
    data["g"] = data["g"].str.normalize("NFKC").str.casefold().str.split().str.join("")
    assert data["g"].nunique() == 2


def test_labels_that_the_formula_cleans_draw_no_note():
    data = two_regimes(60).assign(g=["a", "b", "a "] * 20)
    assert "differ only" not in prose(segreg.fit("y ~ C(g.str.strip()) | seg(s)", data))


def test_a_variant_of_a_group_in_new_data_is_named():
    result = segreg.fit("y ~ x | seg(s)", two_regimes(60), correlation="group(g)")
    with pytest.warns(UserWarning, match="'a' and 'A '"):
        result.predict({"x": [0], "s": [0], "g": ["A "]})


@pytest.mark.parametrize("column", ["y", "x", "t"])
@pytest.mark.parametrize(
    ("code", "share"), [(-999, 0.004), (-999, 0.15), (9999, 0.6), (-99.9, 0.3), (-32768, 0.15)]
)
def test_a_missing_value_code_is_named_however_common(column, code, share):
    data = two_regimes(250)
    data.loc[: int(250 * share) - 1, column] = code
    text = prose(fit_plain("y ~ scale(x) | seg(s, t)", data))
    assert f"{column} is {code} in {int(250 * share)} row" in text


@pytest.mark.parametrize(
    "values",
    [np.arange(100), [0, 10, 50, 99] * 25, [0.0] * 50 + [*range(1000, 1050)], [0, 999] * 50],
)
def test_ordinary_values_are_no_codes(values):
    assert "If that is a missing-value" not in prose(fit_plain("y ~ t | seg(i)", series(values)))


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x + absorb(i[t]) | seg(t)", r"shared\(C\(i\):t\) \+ absorb\(i\)"),
        ("y ~ x + absorb(i[[t, x]]) | seg(t)", r"shared\(C\(i\):t\)"),
        ("y ~ x[i] | seg(t)", "index one column by another"),
        ("y ~ x + (1 | i) | seg(t)", r'correlation="group\(i\)"\.$'),
        ("y ~ x + (1|i/t)", r'correlation="group\(i\) \+ group\(i, t\)"'),
        ("y ~ x | seg(t) + (1 + x || i)", "no random slopes"),
        ("y ~ x | i | seg(t)", r"absorb\(unit\)"),
        ("Surv(y, i) ~ x | seg(t)", "no Cox model"),
        ("cbind(y, i) ~ x | seg(t)", "binomial"),
    ],
)
def test_other_packages_syntax_says_what_to_write(formula, advice):
    with pytest.raises(segreg.SegregError, match=advice):
        segreg.fit(formula, series(np.arange(40) % 5))


def test_a_mask_within_an_aggregate_is_no_foreign_syntax():
    result = fit_plain("y ~ I(x - x[x > 0].mean()) | seg(i)", series(TENTHS))
    assert result.nobs == 40

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import segreg
from segreg import SegregError
from tests.helpers import fit_plain, same_groups, two_regimes

DAYS = pd.Series(pd.date_range("2021-03-01", periods=120))


def stepped(when):
    """The level jumps from row 50 on."""
    noise = np.random.default_rng(0).normal(0, 0.1, 120)
    return pd.DataFrame({"when": when, "y": (np.arange(120) >= 50) + noise})


@pytest.mark.parametrize(
    ("when", "rule"),
    [
        (DAYS.dt.as_unit("s"), "when < 2021-04-20"),
        (DAYS.dt.as_unit("ns"), "when < 2021-04-20"),
        (DAYS.dt.date, "when < 2021-04-20"),
        (DAYS.dt.tz_localize("Europe/Berlin"), "when < 2021-04-20"),
        (DAYS.dt.as_unit("s") - np.timedelta64(300_000, "D"), "when < 1199-12-06"),
        (pd.period_range("2000-01", periods=120, freq="M"), "when < 2004-02-16"),
        (
            pd.date_range("2021-01-01", periods=120, freq="h", tz="UTC"),
            "when < 2021-01-03 01:30 UTC",
        ),
        (
            pd.date_range("2021-01-01", periods=120, freq="2ns"),
            "when < 2021-01-01 00:00:00.000000099",
        ),
        (DAYS - DAYS[0], "when < 50 days"),
        (np.arange(120) >= 50, "when = False"),
        (pd.Categorical.from_codes(np.arange(120) // 25, list("zyxwv"), True), "when in {z, y}"),
        (1e9 + np.arange(120) / 1000, "when < 1000000000.0495"),
    ],
)
def test_every_kind_of_coordinate_breaks_at_the_right_row(when, rule):
    data = stepped(when)
    result = segreg.fit("y ~ 1 | seg(when)", data)
    assert result.labels.tolist() == [0] * 50 + [1] * 70
    assert result.pieces[0].rule == rule
    assert result.locate(data).equals(result.labels)
    assert len(result.cuts()) == 1


def test_dates_stay_dates_despite_leading_gaps():
    data = stepped(DAYS.dt.tz_localize("Asia/Tokyo"))
    data.loc[:9, "y"] = np.nan
    result = segreg.fit("y ~ 1 | seg(when)", data)
    cut = pd.Timestamp("2021-04-19 12:00", tz="Asia/Tokyo")
    assert result.rectangles["when_upper"].tolist() == [cut, pd.NaT]
    assert result.pieces[1].bounds == {"when": (cut, pd.NaT)}
    assert result.cuts().loc[0, "position"] == cut
    assert result.locate({"when": [cut - pd.Timedelta("1ms"), cut]}).tolist() == [0, 1]


def test_new_dates_in_another_unit_or_zone_land_in_the_same_pieces():
    data = stepped(pd.date_range("2021-01-01", periods=120, freq="h", tz="Europe/Paris"))
    result = segreg.fit("y ~ when + when.dt.hour | seg(when)", data)
    new = data.assign(when=data["when"].dt.tz_convert("America/Lima").dt.as_unit("s"))
    assert_allclose(result.predict(new), result.fittedvalues)
    with pytest.raises(SegregError, match="tz_localize"):
        result.predict(data.assign(when=data["when"].dt.tz_localize(None)))


@pytest.mark.parametrize("term", ["when", "center(when)", "I(when - when.min())"])
def test_a_slope_on_dates_is_per_day(term):
    data = stepped(pd.date_range("2021-01-01", periods=120, freq="12h"))
    data["y"] += 1.5 * np.arange(120)
    assert_allclose(segreg.fit(f"y ~ {term} | seg(when)", data).params[term], 3, atol=0.01)


def test_storm_cuts_print_as_dates():
    result = fit_plain("wind ~ pressure | seg(lat, time)", segreg.datasets.load_storms())
    assert result.rectangles["time_lower"].dtype.kind == "M"
    rules = pd.Series([piece.rule for piece in result.pieces])
    assert rules.str.contains(r"time < \d{4}-\d\d-\d\d").any()


def regions(levels, slopes, n=3000, seed=0):
    rng = np.random.default_rng(seed)
    code = rng.integers(0, levels, n)
    data = two_regimes(n, seed).assign(region=[f"r{k}" for k in code])
    regime = code % len(slopes)
    return data.assign(y=np.array(slopes)[regime] * data["x"] + rng.standard_normal(n)), regime


def test_unordered_levels_are_grouped_by_their_slopes():
    data, regime = regions(12, [2, -2, 0])
    result = segreg.fit("y ~ x | seg(region, t)", data)
    assert same_groups(result.labels, regime)
    assert {"r0", "r3", "r6", "r9"} in list(map(set, result.rectangles["region"]))
    assert result.locate(data).equals(result.labels)
    assert result.rectangles.equals(segreg.fit("y ~ x | seg(region, t)", data[::-1]).rectangles)


def test_levels_that_differ_only_within_strata_are_grouped():
    data, regime = regions(10, [1, -1])
    data["y"] *= np.where(data["t"] < 0.5, 1, -1)
    assert segreg.fit("y ~ x | seg(region, t)", data).n_pieces == 4 == 2 * len(set(regime))


@pytest.mark.slow
@pytest.mark.parametrize("levels", [5, 60, 100_000])
def test_ordering_levels_by_the_data_invents_no_pieces(levels):
    draws = (regions(levels, [1], 1000, seed)[0] for seed in range(20))
    assert sum(fit_plain("y ~ x | seg(region)", data).n_pieces == 1 for data in draws) >= 19


def test_cuts_that_differ_in_the_seventh_digit_print_apart():
    data = stepped(42 + np.arange(120) * 1e-7)
    data.loc[90:, "y"] += 2
    result = segreg.fit("y ~ 1 | seg(when)", data)
    assert result.pieces[1].rule == "42.00000495 <= when < 42.00000895"
    for number, piece in enumerate(result.pieces):
        assert data.eval(piece.rule).equals(result.labels == number)

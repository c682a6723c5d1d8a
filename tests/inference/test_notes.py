"""The summary's notes, and predictions that must not look surer than they are."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import segreg
from segreg.datasets import make_piecewise
from tests.helpers import FORMULA, fit_plain, prose, two_regimes


@pytest.mark.parametrize("column", ["medv", "rm", "crim", "tax", "chas", "zn"])
@pytest.mark.parametrize("rows", [[40], [40, 300, 450]])
def test_a_missing_value_code_is_named_by_its_label(boston, column, rows):
    boston.loc[rows, column] = -999
    boston.index = boston.index + 7000
    text = prose(fit_plain("medv ~ rm + crim + tax + chas + zn | seg(lat, lon)", boston))
    named = text.partition("Note: Row")[2].partition(" far from")[0]
    assert sorted(map(int, filter(str.isdigit, named.replace(",", "").split()))) == [
        row + 7000 for row in rows
    ]


@pytest.mark.parametrize("row", range(4))
def test_a_wild_row_is_named_in_either_honest_half(data, row):
    data.loc[row, "y"] = 80
    assert f"Row {row} is far" in prose(segreg.fit(FORMULA, data, honest=True))


def test_duplicates_are_named_but_chance_ties_are_not(data):
    assert "Rows 0, 1, 2, 3, 4 and 45 more are exactly" in prose(
        segreg.fit(FORMULA, pd.concat([data, data[:50]]))
    )
    binary = data.assign(y=1.0 * (data["y"] > 2))
    assert "drop_duplicates" in prose(segreg.fit(FORMULA, pd.concat([binary, binary])))
    assert "Duplicates" not in prose(segreg.fit(FORMULA, (data[["y", "x", "s", "t"]] * 2).round()))


def test_clean_data_draws_no_note(boston):
    assert "Note" not in prose(segreg.fit("medv ~ rm + crim + chas | seg(lat, lon)", boston))
    draws = [make_piecewise(n, n_pieces=3, seed=n, n_regressors=2) for n in range(30, 630, 20)]
    assert sum("Note" in prose(segreg.fit(t.formula, d)) for d, t in draws) <= 1


def without_baseline():
    rng = np.random.default_rng(0)
    levels = np.r_[rng.choice(list("abc"), 200), rng.choice(list("bc"), 200)]
    data = pd.DataFrame({"t": np.arange(400), "g": levels, "s": rng.random(400)})
    effect = data["g"].map({"a": 0, "b": 1, "c": 3})
    return data.assign(y=10 * (data["t"] >= 200) + effect + 0.1 * rng.standard_normal(400))


def test_a_piece_without_the_baseline_level_names_its_own():
    result = segreg.fit("y ~ g | seg(t, s)", without_baseline())
    assert_allclose(result.params["g[T.b]"], [1, -2], atol=0.05)
    assert "No row here has g = a, so the baseline is c." in prose(result)
    assert "In piece 1, some" in str(result.summary(max_pieces=0))
    assert result.plot("coef", term="g[T.b]").collections[0].get_array().mask.tolist() == [
        False,
        True,
    ]
    for terms in ("C(g, contr.sum)", "s + s:g"):
        assert "baseline differs" in prose(segreg.fit(f"y ~ {terms} | seg(t)", without_baseline()))
    assert "baseline" not in prose(
        segreg.fit("y ~ C(g, Treatment('b')) | seg(t)", without_baseline())
    )


def test_units_that_only_chose_the_cuts_get_no_prediction(data):
    data["unit"] = np.arange(400) % 20
    options = {"honest": True, "cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
    result = segreg.fit("y ~ x + C(unit) | seg(s)", data, **options)
    with pytest.warns(UserWarning, match="200 of the rows.*honest=True"):
        predicted = result.predict(data)
    assert predicted.dropna().index.equals(result.resid.index)
    assert "estimating half says nothing" in prose(result)


def test_a_combination_never_seen_has_an_infinite_interval(data):
    result = segreg.fit("y ~ x + z | seg(s)", data.assign(z=2 * data["x"]))
    with pytest.warns(UserWarning, match=r"could not be estimated \(z\)"):
        limits = result.predict({"s": 0.1, "x": [1, 1], "z": [2, 3]}, interval="confidence")
    assert np.isinf(limits["upper"]).tolist() == [False, True]


@pytest.mark.parametrize(
    "formula",
    [
        "t + x | seg(t)",
        "day + x | seg(day, s)",
        "t + x | seg(day)",
        "day + x | seg(t, s)",
        "t * g + x | seg(t)",
    ],
)
def test_a_forecast_continues_the_last_line_and_other_terms_stay_guarded(formula):
    def timed(frame):
        return frame.assign(day=pd.Timestamp("2020") + pd.to_timedelta(frame["t"], "D"))

    data = timed(two_regimes(200).assign(t=np.arange(200.0)))
    line = np.where(data["t"] < 170, -0.1 * data["t"], 0.5 * data["t"] - 102)
    result = segreg.fit(f"y ~ {formula}", data.assign(y=line + data["x"] + 0.3 * data["z"]))
    new = timed(pd.DataFrame({"t": 300.0, "x": [0, 50, np.nan], "s": 0.5, "g": "b"}))
    table = result.augment(new)
    assert list(table) == [*new, "piece", "fitted", "guarded"]
    assert table["guarded"].tolist() == [False, True, False]
    assert table["fitted"][0] == result.predict(new, guard=False)[0] == pytest.approx(48.6, abs=3)
    assert_allclose(table["fitted"], result.predict(new))
    assert table["fitted"][1] == pytest.approx(98.6, abs=16)


def test_longitudes_across_a_seam_are_mended_by_the_advice(data):
    remedy = "cyclic(lon, 360)"
    for east in (170, 350):
        lon = (east + 20 * data["s"]) % 360
        frame = data.assign(lon=np.where((lon > 180) & (east < 180), lon - 360, lon), lat=data["t"])
        assert f"Use {remedy} in" in prose(segreg.fit("y ~ x | seg(lon, lat)", frame))
        result = segreg.fit(f"y ~ x | seg({remedy}, lat)", frame)
        assert len(result.to_geojson()["features"]) == 2
        assert "Note" not in prose(result)

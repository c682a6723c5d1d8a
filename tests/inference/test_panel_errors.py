import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import segreg
from segreg import SegregError
from tests.helpers import prose
from tests.placebos import state_panel

KINDS = {
    "two-way": ("cluster", {"groups": ["unit", "year"]}),
    "Newey-West": ("HAC", {"maxlags": 3, "time": "year", "groups": "unit"}),
    "Driscoll-Kraay": ("HAC", {"maxlags": 3, "time": "year"}),
}
# pyfixest 0.60: feols("y ~ x | unit + year", data, vcov, vcov_kwargs), and fepois for c. vcov is
# {"CRV1": "unit+year"}, "NW" or "DK", with dict(lag=3, time_id="year", panel_id="unit").
PYFIXEST = [
    ("y ~ x", "two-way", 0.148036605, 0.0504034),
    ("y ~ x", "Newey-West", 0.143488051, 0.04461907),
    ("y ~ x", "Driscoll-Kraay", 0.08990333, 0.004050423),
    ("y ~ x + absorb(unit, year)", "two-way", 0.112727725, 0.1030432),
    ("y ~ x + absorb(unit, year)", "Newey-West", 0.0879973908, 0.04372546),
    ("y ~ x + absorb(unit, year)", "Driscoll-Kraay", 0.0347278885, 0.0001244592),
    ("c ~ x", "two-way", 0.0674931733, None),
    ("c ~ x", "Driscoll-Kraay", 0.0340625231, None),
    ("c ~ x + absorb(unit, year)", "two-way", 0.0642552728, None),
    ("c ~ x + absorb(unit, year)", "Newey-West", 0.0664116172, None),
]


@pytest.fixture
def panel():
    data = state_panel(0, units=30, periods=12)
    data["c"] = np.random.default_rng(0).poisson(np.exp(0.3 * data["y"]))
    return data.sample(frac=1, random_state=0)


def fit(formula, data, kind, **options):
    return segreg.fit(formula, data, cov_type=KINDS[kind][0], cov_kwds=KINDS[kind][1], **options)


@pytest.mark.parametrize(("terms", "kind", "error", "pvalue"), PYFIXEST)
def test_errors_equal_pyfixests_in_any_row_order(panel, terms, kind, error, pvalue, tmp_path):
    family = "poisson" if terms.startswith("c") else None
    result = fit(f"{terms} | seg(year)", panel, kind, max_pieces=1, family=family)
    assert result.bse.loc[0, "x"] == pytest.approx(error, rel=2e-6)
    if pvalue:
        assert result.pvalues.loc[0, "x"] == pytest.approx(pvalue, rel=2e-6)
    if "absorb" not in terms:
        assert result.pieces[0].result.bse["x"] == pytest.approx(error, rel=2e-6)
    result.save(tmp_path / "model.json")
    assert kind in prose(segreg.load(tmp_path / "model.json"))


def dense_covariance(x, y, kernel):
    bread = np.linalg.inv(x.T @ x)
    scores = x * (y - x @ bread @ x.T @ y)[:, None]
    return bread @ scores.T @ kernel @ scores @ bread


@given(st.integers(0, 1000), st.booleans(), st.sampled_from(["a", "year", "q"]))
def test_lags_are_counted_in_time_across_gaps_and_pieces(seed, within, coordinate):
    data = state_panel(seed, units=12, periods=14).sample(frac=0.8, random_state=seed)
    keywords = {"maxlags": 2, "time": "year", "use_correction": False}
    keywords |= {"groups": "unit"} if within else {}
    formula = f"y ~ x | seg({coordinate})"
    result = segreg.fit(formula, data, n_pieces=2, min_size=0.35, cov_type="HAC", cov_kwds=keywords)
    year, unit = data["year"].to_numpy(), data["unit"].to_numpy()
    kernel = (1 - np.abs(year[:, None] - year) / 3).clip(0)
    if within:
        kernel *= unit[:, None] == unit
    terms = np.column_stack([np.ones(len(data)), data["x"]])
    x = np.hstack([terms * (result.labels.to_numpy() == k)[:, None] for k in (0, 1)])
    expected = dense_covariance(x, data["y"].to_numpy(), kernel)
    assert_allclose(result.cov_params(), expected, atol=1e-10)


@pytest.mark.parametrize(
    "times",
    [
        lambda year: 1990 + 5 * year,
        lambda year: 2000 + (year / 12).round(3),
        lambda year: pd.to_datetime(
            {"year": 2000 + year // 4, "month": year % 4 * 3 + 1, "day": 1}
        ),
        lambda year: pd.Timestamp("2021-03-22", tz="Europe/Paris") + year.map(pd.DateOffset),
        lambda year: year**3 + 0.1 * year,
    ],
)
def test_times_of_any_step_or_type_give_the_same_errors(panel, times):
    one, other = (
        fit("y ~ x | seg(a)", data, "Driscoll-Kraay", max_pieces=1)
        for data in (panel, panel.assign(year=times(panel["year"])))
    )
    assert_allclose(one.bse, other.bse)


def test_groups_may_be_names_arrays_or_a_table(panel):
    def errors(groups):
        options = {"max_pieces": 1, "cov_type": "cluster", "cov_kwds": {"groups": groups}}
        return segreg.fit("y ~ x | seg(a)", panel, **options).bse

    both = panel[["unit", "year"]]
    for groups in (both, both.to_numpy(), (panel["unit"], panel["year"].to_numpy())):
        assert_allclose(errors(groups), errors(["unit", "year"]))
    assert_allclose(errors(["unit"]), errors(panel["unit"].tolist()))


@pytest.mark.parametrize(
    ("kind", "keywords", "message"),
    [
        ("cluster", {"groups": ["unit", "year", "a"]}, "one or two columns of groups, not 3"),
        ("HAC", {"maxlags": 2, "groups": "unit"}, "needs time"),
        ("HAC", {"maxlags": 2, "time": "label"}, "holds text"),
        ("cluster", {"groups": "unit", "time": "year"}, "no use for 'time'"),
    ],
)
def test_bad_keywords_say_why(panel, kind, keywords, message):
    panel["label"] = "Q" + panel["year"].astype(str)
    with pytest.raises(SegregError, match=message):
        segreg.fit("y ~ x | seg(a)", panel, cov_type=kind, cov_kwds=keywords)


def test_a_row_without_a_time_is_dropped_and_counted(panel):
    result = fit("y ~ x | seg(a)", panel.assign(year=panel["year"].shift()), "Newey-West")
    assert result.nobs == len(panel) - 1


@pytest.mark.parametrize("formula", ["y ~ x + absorb(unit) | seg(q)", "y ~ x | seg(year)"])
def test_hac_without_time_warns_on_a_panel_but_not_on_a_series(panel, formula):
    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}
    with pytest.warns(UserWarning, match="HAC counts lags in rows"):
        assert "Driscoll-Kraay" in prose(segreg.fit(formula, panel.sort_index(), **options))
    series = panel.assign(q=np.arange(len(panel)), year=np.arange(len(panel)))
    with warnings.catch_warnings(action="error"):
        segreg.fit(formula, series, **options)

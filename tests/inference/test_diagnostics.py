import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist
from statsmodels.stats.diagnostic import het_breuschpagan
from statsmodels.stats.stattools import durbin_watson

import segreg
from tests.helpers import FORMULA, autoregressive, fit_plain, prose, repeated_sites, two_regimes


def test_tests_match_r(boston):
    # R: m <- lm(medv ~ rm + crim, b); lmtest::bptest(m); bptest(m, ~ lat + lon, data = b);
    #    dwtest(m, order.by = b$lat); kappa(m, exact = TRUE)
    overall = (
        fit_plain("medv ~ rm + crim | seg(lat, lon)", boston, max_pieces=1).diagnostics().overall
    )
    assert_allclose(overall.loc["breusch_pagan"], [9.07269314781946, 0.01071247237409], 1e-9)
    assert_allclose(
        overall.loc["breusch_pagan_coordinates"], [0.3187406654517, 0.8526805249878], 1e-8
    )
    assert_allclose(overall.loc["durbin_watson_lat", "statistic"], 1.790015612834, 1e-10)
    assert_allclose(overall.loc["condition_number", "statistic"], 92.32667428645, 1e-10)


def test_influence_matches_r(boston):
    # R: m <- lm(medv ~ rm + crim, b, weights = dis); hatvalues, rstandard, rstudent and
    #    cooks.distance of m, at c(1, 369, 381)
    expected = {
        "leverage": [0.002496487204595, 0.004026298939391, 0.175666501184372],
        "std_resid": [-0.5096141509299, 5.0127586663468, 0.7088404081765],
        "student_resid": [-0.5092388050601, 5.1377474090838, 0.7084893939834],
        "cooks_d": [0.0002166589399311, 0.0338602752395795, 0.0356912437105409],
    }
    result = fit_plain("medv ~ rm + crim | seg(lat)", boston, max_pieces=1, weights="dis")
    for name, values in expected.items():
        assert_allclose(result.diagnostics().influence[name][[0, 368, 380]], values, 1e-9)


def test_each_piece_matches_statsmodels(data):
    result = segreg.fit(FORMULA, data)
    found = result.diagnostics()
    for number, piece in enumerate(result.pieces):
        line, ols, rows = found.by_piece.loc[number], piece.ols, result.labels == number
        assert_allclose(line[["jarque_bera", "jarque_bera_p"]], stats.jarque_bera(ols.resid))
        assert_allclose(line["breusch_pagan_p"], het_breuschpagan(ols.resid, ols.model.exog)[1])
        in_order = ols.resid[data["t"][rows].sort_values().index]
        assert_allclose(line["durbin_watson_t"], durbin_watson(in_order))
        assert_allclose(line["condition_number"], ols.condition_number)
        assert_allclose(found.influence["cooks_d"][rows], ols.get_influence().cooks_distance[0])


def test_morans_i_matches_the_dense_formula(data):
    result, n = segreg.fit(FORMULA, data), 400
    points = stats.zscore(data[["s", "t"]].to_numpy())
    w = np.zeros((n, n))
    np.put_along_axis(w, cdist(points, points).argsort(axis=1)[:, 1:9], 1 / 8, axis=1)
    e = (result.resid - result.resid.mean()).to_numpy()
    moran = e @ w @ e / (e @ e)
    s1, s2 = ((w + w.T) ** 2).sum() / 2, ((w.sum(axis=0) + w.sum(axis=1)) ** 2).sum()
    variance = (n**2 * s1 - n * s2 + 3 * n**2) / ((n**2 - 1) * n**2) - 1 / (n - 1) ** 2
    pvalue = stats.norm.sf(moran, -1 / (n - 1), np.sqrt(variance))
    assert_allclose(result.diagnostics().overall.loc["moran_i"], [moran, pvalue], 1e-8)


@pytest.mark.parametrize("n", [2000, 300_000])
def test_the_summary_warns_of_dependent_residuals_and_only_of_those(n):
    data = two_regimes(n).sort_values("t")
    assert "Warning" not in str(fit_plain(FORMULA, data).summary())
    noise = np.random.default_rng(1).standard_normal(n + 2)
    data["y"] += noise[2:] + noise[1:-1] + noise[:-2]
    text = prose(fit_plain(FORMULA, data, max_pieces=2))
    assert "clearly dependent" in text
    assert 'Try correlation="field(t)"' in text


def panel(rho=0.9, units=60, periods=12):
    data = pd.concat(
        autoregressive(rho, unit, 50 + periods)[50:].assign(unit=f"u{unit}")
        for unit in range(units)
    )
    return data.assign(x=np.random.default_rng(0).standard_normal(len(data)))


@pytest.mark.parametrize(
    ("formula", "data", "remedy"),
    [
        ("y ~ x | seg(a, b)", repeated_sites(), "auto"),
        ("y ~ x | seg(site)", repeated_sites(), "group(site)"),
        ("y ~ 1 | seg(t)", autoregressive(0.5), "auto"),
        ("y ~ x | seg(t)", panel(), "field(t, by=<unit>)"),
        ("y ~ x | seg(t)", panel().sort_values(["t", "unit"]), "field(t, by=<unit>)"),
        ("y ~ x + unit | seg(t)", panel().sample(frac=1, random_state=0), "field(t, by=unit)"),
        ("y ~ x | seg(unit, t)", panel().sample(frac=1, random_state=0), "field(t, by=unit)"),
    ],
)
def test_the_warning_names_the_correlation_to_try(formula, data, remedy):
    assert f'Try correlation="{remedy}"' in prose(fit_plain(formula, data))


@pytest.mark.parametrize("seed", range(6))
def test_independent_rows_in_groups_draw_no_warning(seed):
    data = repeated_sites(seed, 100, 5).assign(y=np.random.default_rng([seed, 1]).normal(size=500))
    for formula, rows in (
        ("y ~ x | seg(site)", data),
        ("y ~ x | seg(a, b)", data.sort_values("y")),
        ("y ~ x | seg(a)", data.sort_values(["a", "y"])),
    ):
        assert "no clear dependence" in prose(segreg.fit(formula, rows))


def test_whitening_takes_the_dependence_out():
    result = segreg.fit("y ~ 1 | seg(t)", autoregressive(0.8), correlation="auto")
    assert "no clear dependence" in prose(result)
    found = result.diagnostics().overall.loc["durbin_watson_t", "statistic"]
    assert found == pytest.approx(2, abs=0.2)

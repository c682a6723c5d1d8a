import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import segreg
from tests.helpers import FORMULA

# R: m <- lm(medv ~ rm + crim, b, weights = dis); sqrt(diag(V)), with V from sandwich:
#    vcovHC(m, type), vcovCL(m, b$town, "HC1"), NeweyWest(m, 3, prewhite = FALSE, adjust = FALSE)
SANDWICH = [
    ("HC0", None, [3.01622667641008, 0.47908592671008, 0.04002067884216]),
    ("HC1", None, [3.02520801641720, 0.48051248845826, 0.04013984738038]),
    ("HC2", None, [3.03894306297544, 0.48266457710570, 0.04140866837761]),
    ("HC3", None, [3.06216631323695, 0.48631304565077, 0.04294205332572]),
    ("cluster", {"groups": "town"}, [5.00852374166211, 0.78996499163391, 0.06171891077636]),
    ("HAC", {"maxlags": 3}, [4.24902828357683, 0.67484099493513, 0.04700871064104]),
]


@pytest.mark.parametrize(("kind", "keywords", "expected"), SANDWICH)
def test_robust_errors_match_r_and_statsmodels(boston, kind, keywords, expected):
    options = {"cov_type": kind, "cov_kwds": keywords, "weights": "dis"}
    formula = "medv ~ rm + crim | seg(lat, lon)"
    assert_allclose(segreg.fit(formula, boston, max_pieces=1, **options).bse.loc[0], expected, 1e-9)

    result = segreg.fit(formula, boston, max_pieces=3, **options)
    for number, rows in boston.groupby(result.labels):
        theirs = {"groups": rows["town"].factorize()[0]} if kind == "cluster" else keywords
        peer = smf.wls("medv ~ rm + crim", rows, weights=rows["dis"]).fit(
            "pinv", kind, theirs, use_t=True
        )
        ols = result.pieces[number].ols
        assert_allclose([result.bse.loc[number], ols.bse], [peer.bse] * 2, rtol=1e-8)
        assert_allclose([result.pvalues.loc[number], ols.pvalues], [peer.pvalues] * 2, rtol=1e-7)
        assert_allclose(result.conf_int().loc[number], peer.conf_int(), rtol=1e-8)
        assert ols.cov_type == kind


def test_a_single_cluster_gives_nan_and_a_reason(data):
    groups = np.where(data["s"] < 0.4, -1, np.arange(400) % 20)
    result = segreg.fit(FORMULA, data, cov_type="cluster", cov_kwds={"groups": groups})
    assert result.bse.isna().all(axis=1).tolist() == [True, False]
    assert result.pieces[0].ols.bse.isna().all()
    assert "single cluster" in str(result.summary())


def test_hc3_with_a_row_of_leverage_one_gives_nan_and_a_reason(data):
    data["lone"] = data.index == data["s"].idxmax()
    result = segreg.fit("y ~ x + lone | seg(s)", data, cov_type="HC3")
    assert result.bse["x"].isna().tolist() == [False, True]
    assert "leverage 1" in str(result.summary())


def test_rows_without_a_cluster_are_dropped_and_counted(data):
    data.loc[:2, "g"] = None
    assert segreg.fit(FORMULA, data, cov_type="cluster", cov_kwds={"groups": "g"}).nobs == 397

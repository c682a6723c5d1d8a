"""What the data cannot tell gets no number, and effects have the intervals of their dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import segreg
from tests.helpers import prose


def firms(seed=0):
    """Firms stay in one place, and those of the north have another slope."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(240), 8)
    data = pd.DataFrame({"firm": firm, "year": year, "lat": firm / 30, "x": rng.normal(size=240)})
    noise = rng.normal(size=240) * np.where(firm % 7 == 0, 2.0, 0.3)
    return data.assign(y=data["x"] * (1 + 3 * (firm >= 18)) + np.sin(firm) + year / 4 + noise)


@pytest.mark.parametrize(
    "options", [{}, {"family": "poisson"}, {"correlation": "field(x) + group(kind)"}]
)
def test_a_firm_and_a_year_of_separate_blocks_have_no_prediction(tmp_path, options):
    data = firms().eval("year = year + 8 * (firm % 2)\nkind = year * firm % 5")
    data["y"] = data["y"].abs().round() + 1
    result = segreg.fit("y ~ x + absorb(firm, year) | seg(x)", data, n_pieces=1, **options)
    result.save(tmp_path / "model.json", data=True)
    new = {"firm": [2, 2, 3], "year": [5, 13, 13], "x": 0.0, "kind": 1}
    for model in (result, segreg.load(tmp_path / "model.json")):
        with pytest.warns(UserWarning, match="1 of the rows get NaN, since the data cannot tell"):
            found = model.predict(new, interval="confidence")
        assert found.isna().sum(axis=1).tolist() == [0, 3, 0]


@pytest.mark.filterwarnings("ignore:The search chose")
@pytest.mark.parametrize("effects", ["absorb(firm)", "shared(C(firm))"])
def test_levels_of_pieces_that_no_firm_links_are_unknown(effects):
    data = firms()
    result = segreg.fit(f"y ~ x + {effects} | seg(lat)", data, n_pieces=2)
    peer = smf.ols("y ~ x:C(firm >= 18) + C(firm)", data).fit()
    assert_allclose(result.predict(data, guard=False), peer.fittedvalues, atol=1e-9)
    with pytest.warns(UserWarning, match="moved to another piece"):
        found = result.predict({"firm": [3, 3, 20], "lat": [0.2, 0.9, 0.1], "x": 1.0})
    assert found.isna().tolist() == [False, True, True]
    assert result.compare("Intercept")["estimate"].isna().all()
    assert result.compare("x")["estimate"][0] == pytest.approx(-3, abs=0.4)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "nonrobust"},
        {"cov_type": "HC0"},
        {"cov_type": "HC3"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "batch"}},
    ],
)
def test_intervals_with_effects_are_those_of_their_dummies(tmp_path, options):
    data = firms().sample(frac=0.85, random_state=0).eval("batch = (firm + 3 * year) % 17")
    data["w"] = 1 + data["batch"] % 3
    absorbed, shared = (
        segreg.fit(f"y ~ x + {effects} | seg(lat)", data, n_pieces=2, weights="w", **options)
        for effects in ("absorb(firm, year)", "shared(C(firm) + C(year))")
    )
    absorbed.save(tmp_path / "model.json")
    formula = "y ~ x:C(firm >= 18) + C(firm) + C(year)"
    keywords = {"cov_kwds": {"groups": data["batch"]}} if "cov_kwds" in options else {}
    peer = smf.wls(formula, data, weights=data["w"]).fit(use_t=True, **(options | keywords))
    expected = peer.get_prediction(data).se_mean
    for model in (absorbed, shared, segreg.load(tmp_path / "model.json")):
        found = model.predict(data, interval="confidence", guard=False)
        ratios = (found["upper"] - found["fit"]) / expected
        assert_allclose(ratios, 2.12 if "cov_kwds" in options else 1.974, 2e-3)


def test_an_effect_within_its_cluster_goes_by_its_own_noise():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}, "n_pieces": 2}
    result = segreg.fit("y ~ x + absorb(firm, year) | seg(lat)", firms(), **options)
    new = {"firm": [7, 8], "lat": 0.25, "year": 3, "x": 0.0}
    noisy, quiet = result.predict(new, interval="confidence").eval("upper - fit")
    assert noisy == pytest.approx(2 * result.resid[56:64].std() / np.sqrt(8), rel=0.1)
    assert 0.1 < quiet < noisy / 2


def test_dummies_in_every_piece_draw_advice_that_works():
    data = firms().query("year < 5").astype({"firm": "category"})
    assert "write shared(firm)" in prose(segreg.fit("y ~ x + firm | seg(year)", data))
    assert "dummies" not in prose(segreg.fit("y ~ x + shared(firm) | seg(year)", data))


def test_stability_goes_on_where_a_subsample_has_too_few_values():
    data = firms().query("firm < 5")
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "half"}, "n_pieces": 5}
    result = segreg.fit("y ~ 1 | seg(firm)", data.eval("half = 2 * firm + year % 2"), **options)
    assert (result.stability(12, n_jobs=1)["jaccard"] > 0.5).all()

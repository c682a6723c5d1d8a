import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import segreg


def discontinuity(seed=0, n=400, jump=3.0, bend=0.2):
    rng = np.random.default_rng(seed)
    x, w = rng.uniform(40, 60, n), rng.normal(5, 1, n)
    y = 0.1 * x + (x >= 50) * (jump + bend * (x - 50)) + 0.5 * w + rng.normal(size=n)
    return pd.DataFrame({"x": x, "w": w, "y": y, "weight": rng.uniform(1, 3, n)})


@pytest.mark.parametrize(
    ("terms", "centred", "options"),
    [
        ("x", "above * c", {}),
        ("x + w", "above * (c + v)", {"cov_type": "HC1"}),
        ("x + shared(w)", "above * c + v", {}),
        ("x + I(x**2)", "above * (c + I(c**2))", {}),
        ("x * w", "above * c * v", {}),
        ("x + w", "above * (c + v)", {"weights": "weight"}),
    ],
)
@pytest.mark.parametrize("coordinate", ["x", "2 * x"])
def test_a_given_jump_is_the_centred_interacted_regression(terms, centred, options, coordinate):
    data, options = discontinuity(), {"cov_type": "nonrobust"} | options
    weights = data["weight"] if "weights" in options else np.ones(len(data))
    cuts = {coordinate: [50 if coordinate == "x" else 100]}
    result = segreg.fit(f"y ~ {terms} | seg({coordinate})", data, cuts=cuts, **options)
    data = data.assign(above=1.0 * (data["x"] >= 50), c=data["x"] - 50)
    data["v"] = data["w"] - np.average(data["w"], weights=weights)
    expected = smf.wls(f"y ~ {centred}", data, weights=weights).fit(cov_type=options["cov_type"])
    found = result.cuts().loc[0, ["jump", "jump_std_error"]].tolist()
    np.testing.assert_allclose(found, [expected.params["above"], expected.bse["above"]], rtol=1e-8)
    assert f"Piece 0 to 1    {found[0]:.3f}" in str(result.summary())


def test_the_error_allows_for_a_cut_that_was_searched_for():
    """With only a change of slope, the search puts the cut where noise makes a jump."""
    covered, naive = [], []
    for seed in range(25):
        data = discontinuity(seed, 200, jump=0.0, bend=2.0)
        cut = segreg.fit("y ~ x | seg(x)", data, n_pieces=2, correlation=None).cuts().iloc[0]
        held = segreg.fit("y ~ x | seg(x)", data, cuts={"x": [cut["position"]]}, correlation=None)
        covered.append(abs(cut["jump"]) < 2 * cut["jump_std_error"])
        naive.append(abs(cut["jump"]) < 2 * held.cuts()["jump_std_error"].item())
    assert np.mean(covered) >= 0.9 > 0.6 > np.mean(naive)


def test_the_summary_has_jumps_only_where_the_coordinate_is_a_term(tmp_path):
    data = discontinuity()
    assert "Jumps" not in str(segreg.fit("y ~ w | seg(x)", data).summary())
    assert "jump" not in segreg.fit("y ~ x | seg(x, w)", data).cuts()
    segreg.fit("y ~ x + w | seg(x)", data).save(tmp_path / "model.json")
    assert "Jumps at the cuts in x" in str(segreg.load(tmp_path / "model.json").summary())

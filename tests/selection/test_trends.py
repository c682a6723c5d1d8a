"""Flat ends and percent changes, against R 4.2.2 with segmented 1.6-2."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import segreg
from segreg.sklearn import SegmentedRegressor
from tests.helpers import fit_plain, prose
from tests.trends import plateau, rates, wobble

COUNTS = "cases ~ year + offset(np.log(people)) | seg(year)"
# s <- segmented(m, psi = c(1992.7, 2006.5)); slope(s, APC = TRUE); 100 * aapc(s, exp.it = TRUE)
OF_LOGARITHMS = [  # m <- lm(log(rate) ~ year)
    [3.9599621430, 3.482054263, 4.4400771290],
    [-0.7637806663, -1.171910963, -0.3539649143],
    [-5.2839405860, -5.719353895, -4.8465164220],
    [-0.8075056750, -0.9204637198, -0.6944188496],
]
OF_COUNTS = [  # m <- glm(cases ~ year + offset(log(people)), poisson)
    [3.9418285600, 3.513990887, 4.3714345450],
    [-0.7649729445, -1.077053103, -0.4519082419],
    [-5.3022417540, -5.691264752, -4.9116140390],
    [-0.8131973513, -0.9260976460, -0.7001684004],
]


@pytest.mark.parametrize(
    ("formula", "family", "expected"),
    [
        ("np.log(rate) ~ year | seg(year)", None, OF_LOGARITHMS),
        ("np.log10(rate) ~ I((2000 - year) / 10) | seg(year)", None, OF_LOGARITHMS),
        (COUNTS, "poisson", OF_COUNTS),
    ],
)
def test_percent_changes_are_those_of_segmented(formula, family, expected, tmp_path):
    result = segreg.fit(formula, rates(), continuous=True, family=family)
    result.save(tmp_path / "model.json")
    for model in (result, segreg.load(tmp_path / "model.json")):
        assert_allclose(model.percent_change(), expected, atol=3e-6)
    assert result.percent_change().index.tolist() == [0, 1, 2, "average"]


def test_a_date_changes_per_day():
    data = rates().assign(day=pd.date_range("2001", periods=40, freq="7D"))
    result = segreg.fit("np.log(rate) ~ day | seg(day)", data, continuous=True)
    assert_allclose(result.percent_change(per=7), OF_LOGARITHMS, atol=3e-6)
    text = str(result.summary())
    assert "day (per day)" in text
    assert "Piece 0 to 1 2001-03-29   3.6 days 2001-03-" in text
    assert result.pieces[0].rule == "day < 2001-03-29"


def test_lines_that_jump_average_their_slopes_by_length():
    data = rates()
    result = fit_plain("np.log(rate) ~ year | seg(year)", data, cuts={"year": 1993})
    slopes, errors, shares = result.params["year"], result.bse["year"], np.array([13, 26]) / 39
    half = 1.959964 * np.linalg.norm(shares * errors)
    expected = 100 * np.expm1(shares @ slopes + half * np.array([0, -1, 1]))
    assert_allclose(result.percent_change().loc["average"], expected, 1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("rate ~ year | seg(year)", "scale of a logarithm"),
        ("np.log(rate) ~ 1 | seg(year)", "also a term"),
        ("np.log(rate) ~ year | seg(year, people)", "one coordinate"),
        ("np.log(rate) ~ year + I(year**2) | seg(year)", "no single rate"),
    ],
)
def test_percent_change_refuses_what_has_none(formula, message):
    with pytest.raises(segreg.SegregError, match=message):
        segreg.fit(formula, rates()).percent_change()


def test_exponentiating_leaves_the_errors_as_broom_does():
    result = segreg.fit(COUNTS, rates(), family="poisson", max_pieces=1)
    plain, ratios = result.tidy(True), result.tidy(True, exponentiate=True)
    changed = ["estimate", "conf_low", "conf_high"]
    assert_allclose(ratios[changed], np.exp(plain[changed]))
    pd.testing.assert_frame_equal(ratios.drop(columns=changed), plain.drop(columns=changed))


@pytest.mark.parametrize(("flat", "sign"), [("last", 1), ("first", -1)])
def test_a_plateau_is_that_of_nls(flat, sign, tmp_path):
    # m <- nls(y ~ a + b * pmin(x, k)); coef(summary(m)); sigma(m); confint(m, "k")
    data = plateau().assign(x=lambda d: sign * d["x"])
    result = segreg.fit("y ~ x | seg(x)", data, continuous=True, flat=flat)
    sloped, cut = int(flat == "first"), result.cuts().iloc[0]
    assert_allclose(result.params.loc[sloped], [4.8685591242, sign * 0.3071166675], 1e-7)
    assert_allclose(result.bse.loc[sloped], [0.15214811615, 0.01109654182], 1e-6)
    assert_allclose([sign * cut["position"], cut["std_error"]], [23.2826318358, 0.50924597316])
    assert_allclose(sorted([sign * cut["lower"], sign * cut["upper"]]), [22.424, 24.4997], 2e-4)
    assert (result.sigma, result.df_resid) == (pytest.approx(0.3530026043), 57)
    assert result.params["x"][1 - sloped] == result.bse["x"][1 - sloped] == 0
    result.save(tmp_path / "model.json")
    assert str(segreg.load(tmp_path / "model.json").summary()) == str(result.summary())


@pytest.mark.parametrize("flat", ["first", "last"])
@pytest.mark.parametrize("seed", range(4))
def test_two_knots_beside_a_flat_end_are_no_worse_than_any_on_a_grid(flat, seed):
    rng = np.random.default_rng(seed)
    x, z = np.sort(rng.random(80)), rng.normal(size=80)
    y = np.interp(x, np.sort(rng.random(4)), rng.normal(size=4)) + z + rng.normal(0, 0.2, 80)
    options = {"continuous": True, "flat": flat, "n_pieces": 3, "min_size": 3}
    result = segreg.fit("y ~ x + shared(z) | seg(x)", {"x": x, "y": y, "z": z}, **options)
    hinge = np.maximum if flat == "first" else np.minimum
    designs = (
        np.c_[np.ones(80), z, hinge(x, x[i]), hinge(x, x[j])]
        for i in range(3, 75)
        for j in range(i + 3, 78)
    )
    assert result.deviance <= min(np.linalg.lstsq(d, y)[1][0] for d in designs) * (1 + 1e-9)


def test_a_threshold_in_counts_is_the_glm_at_its_knot():
    x = np.arange(1.0, 81)
    y = np.round(40 * np.exp(0.03 * np.maximum(x - 45.5, 0) + 0.15 * wobble(x)))
    options = {"continuous": True, "flat": "first", "family": "poisson"}
    result = segreg.fit("y ~ x | seg(x)", {"x": x, "y": y}, **options)
    (knot,) = result.cuts()["position"]
    design = np.c_[np.ones(80), np.maximum(x - knot, 0)]
    peer = sm.GLM(y, design, sm.families.Poisson()).fit()
    assert_allclose(result.fittedvalues, peer.fittedvalues, 1e-6)
    assert abs(knot - 45.5) < 3
    assert result.percent_change().loc[0].tolist() == [0, 0, 0]


def test_noise_alone_is_one_flat_piece():
    x = np.arange(100)
    samples = ({"x": x, "y": np.random.default_rng(seed).normal(size=100)} for seed in range(30))
    fits = [segreg.fit("y ~ x | seg(x)", d, continuous=True, flat="first") for d in samples]
    assert sum(result.n_pieces == 1 for result in fits) >= 28


def test_flat_needs_lines_that_meet_and_works_in_the_estimator():
    data = plateau()
    with pytest.raises(segreg.SegregError, match="Add continuous=True"):
        segreg.fit("y ~ x | seg(x)", data, flat="last")
    model = SegmentedRegressor(continuous=True, flat="last").fit(data[["x"]], data["y"])
    assert np.ptp(model.predict(pd.DataFrame({"x": [30.0, 900.0]}))) == 0


def test_the_summary_lists_the_bends_and_tests_no_intercept():
    result = segreg.fit(COUNTS, rates(), family="poisson", continuous=True)
    assert "Piece 0 to 1 1992.396 0.420" in prose(result)
    lines = str(result.summary()).splitlines()
    assert [len(line.split()) for line in lines if line.startswith("Intercept")] == [3, 3, 3]

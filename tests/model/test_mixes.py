"""Options used together: their twins with dummies, other packages' values, and placebos."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from statsmodels.genmod import families

import segreg
from segreg import SegregError
from segreg.covariance.reml import REPORT_ACCURACY
from tests.helpers import prose
from tests.simulated import MIXES, mixed_panel

pytestmark = pytest.mark.filterwarnings("ignore:Each absorbed effect rests on")
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}


@pytest.mark.parametrize("name", [name for name in MIXES if "absorb" in name])
def test_absorbed_effects_equal_their_twin_with_dummies(name):
    formula, data = mixed_panel(name, 1, 1.5, 10, 30)
    dummies = formula.replace("absorb(unit, year)", "shared(C(unit) + C(year))")
    dummies = dummies.replace("absorb(unit)", "shared(C(unit))")
    options = {"cov_type": "nonrobust", "n_pieces": 2} | MIXES[name]
    ours, twin = (segreg.fit(text, data, **options) for text in (formula, dummies))
    assert ours.labels.equals(twin.labels)
    assert (ours.df_resid, ours.llf) == (twin.df_resid, pytest.approx(twin.llf, 1e-4, nan_ok=True))
    assert_allclose([ours.params["x"], ours.bse["x"]], [twin.params["x"], twin.bse["x"]], 2e-3)
    found, expected = (r.predict(data, interval="confidence", guard=False) for r in (ours, twin))
    assert_allclose(found, expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("name", MIXES)
@pytest.mark.parametrize("change", [0.0, 1.5])
def test_a_placebo_is_one_piece_and_its_twin_two(name, change):
    result = segreg.fit(*mixed_panel(name, 2, change), **MIXES[name])
    assert result.n_pieces == (2 if change else 1)
    slopes = [0.3, 0.3 + change][: result.n_pieces]
    assert (np.abs(result.params["x"] - slopes) < 3.5 * result.bse["x"]).all()
    assert (result.structure_test().pvalue < 0.01) == (change > 0)


def counts_with_a_silent_unit():
    formula, data = mixed_panel("absorb, poisson", 0, 1.0, 30, 12)
    return formula, data.assign(y=data["y"].mask(data["unit"] == 3, 0))


@pytest.mark.parametrize(
    ("options", "errors"),
    [({}, [0.0518302584, 0.0451823364]), (CLUSTERED, [0.054379666, 0.0315040764])],
)
def test_absorbed_counts_equal_fepois(options, errors):
    """pyfixest 0.60: fepois("y ~ i(late, x) | unit + year", d), where late is year >= 6.

    The errors are those of vcov="iid" with ssc(k_adj=False), and of vcov={"CRV1": "unit"}.
    """
    result = segreg.fit(*counts_with_a_silent_unit(), family="poisson", **options)
    assert_allclose(result.params["x"], [0.2540088481, 1.2111318695], rtol=1e-8)
    assert_allclose(result.bse["x"], errors, rtol=1e-7)
    assert (result.nobs, result.deviance) == (321, pytest.approx(288.4588836617513))


def test_absorbed_effects_in_a_field_equal_nlme():
    """gls(y ~ x + factor(unit) + factor(year), d, corExp(form = ~ year | unit, nugget = TRUE))."""
    formula, data = mixed_panel("absorb, correlation", 0, 0.0, 20, 15)
    data["y"] += 0.5 * np.random.default_rng(0).standard_normal(len(data))
    result = segreg.fit(formula, data, correlation="field(year, by=unit)", n_pieces=1)
    errors = result.correlation
    found = [result.params["x"][0], result.bse["x"][0], result.sigma, *errors.ranges, errors.nugget]
    assert_allclose(found, [0.224258875, 0.084144273, 1.108130114, 4.513678332, 0.144464106], 1e-3)


def test_a_large_panel_learns_its_field_from_whole_units(monkeypatch):
    for name, effort in REPORT_ACCURACY.items():
        monkeypatch.setitem(REPORT_ACCURACY, name, effort._replace(rows=1500))
    name = "absorb, correlation"
    result = segreg.fit(*mixed_panel(name, 0, 1.0, 150, 30), **MIXES[name])
    assert result.n_pieces == 2
    assert np.exp(-1 / result.correlation.ranges["year"]) == pytest.approx(0.8, abs=0.07)


def test_the_one_piece_and_null_deviances_are_those_of_a_glm():
    formula, data = counts_with_a_silent_unit()
    result, rows = segreg.fit(formula, data, family="poisson"), data[data["unit"] != 3]
    peer = smf.glm("y ~ x + C(unit) + C(year)", rows, family=families.Poisson()).fit()
    assert f"One-piece deviance: {peer.deviance:.1f} on {peer.df_resid} degrees" in prose(result)
    assert result.glance()["null_deviance"][0] == pytest.approx(peer.null_deviance)


@pytest.mark.parametrize("honest", [False, True])
def test_a_unit_of_zeros_is_dropped_and_reported(honest):
    formula, data = counts_with_a_silent_unit()
    result = segreg.fit(formula, data, family="poisson", honest=honest, **CLUSTERED)
    silent = data["unit"] == 3
    dropped = result.glance()["n_dropped"][0]
    assert dropped >= silent.sum() if honest else dropped == silent.sum()
    assert f"({dropped} rows dropped for absorbed levels whose responses are all" in prose(result)
    assert np.isnan(result.fixef()["unit"][3])
    with pytest.warns(UserWarning, match="all zeros or all ones"):
        predictions = result.predict(data)
    assert predictions[silent].isna().all()
    assert honest or predictions[~silent].notna().all()


def test_dropping_one_level_can_leave_another_all_ones():
    formula, data = mixed_panel("absorb, binomial", 0, 0.0, 30, 25)
    data.loc[data["year"] == 4, "y"] = 1.0
    data.loc[data["unit"] == 0, "y"] = 0.0
    result = segreg.fit(formula, data, family="binomial")
    assert result.labels.index.equals(data.query("year != 4 and unit != 0").index)
    with pytest.raises(SegregError, match="no row says anything"):
        segreg.fit(formula, data.assign(y=data["unit"] % 2), family="binomial")


def test_a_binomial_with_few_rows_for_each_unit_warns_of_its_bias():
    formula, data = mixed_panel("absorb, binomial", 0, 0.0, 200, 4)
    with pytest.warns(RuntimeWarning, match=r"only 3\.\d outcomes.*away from 0"):
        assert "biases a binomial" in prose(segreg.fit(formula, data, family="binomial"))
    many = segreg.fit(formula, data.assign(n=50), family="binomial", weights="n", n_pieces=1)
    assert "biases a binomial" not in prose(many)


@pytest.mark.parametrize("correlation", ["group(unit)", "field(lat)", "field(year)"])
def test_a_correlation_that_the_effects_take_up_is_refused(correlation):
    factor = "year" if "year" in correlation else "unit"
    with pytest.raises(SegregError, match=rf"Drop either {factor} from absorb"):
        segreg.fit(*mixed_panel("absorb, correlation", 0, 0.0, 10, 8), correlation=correlation)


def test_a_field_that_ties_too_many_levels_is_refused(monkeypatch):
    monkeypatch.setattr("segreg.covariance.fixed_effects.DENSE_LEVELS", 12)
    formula, data = mixed_panel("absorb, correlation", 0, 0.0, 20, 8)
    with pytest.raises(SegregError, match=r"ties 28 absorbed levels.*by=unit"):
        segreg.fit(formula, data, correlation="field(lat, year)")
    assert segreg.fit(formula, data, correlation="field(year, by=unit)").n_pieces == 1


def test_a_line_that_the_effects_take_up_is_refused():
    data = mixed_panel("absorb, continuous", 0, 0.0, 10, 8)[1]
    with pytest.raises(SegregError, match="takes up all of year"):
        segreg.fit("y ~ year + absorb(unit, year) | seg(year)", data, continuous=True)


def test_too_many_levels_for_exact_intervals_are_still_exact_in_balance(monkeypatch):
    formula, data = mixed_panel("absorb, huber", 0, 1.5, 30, 4)
    data = data.groupby("unit").filter(lambda rows: len(rows) == 4)
    exact = segreg.fit(formula, data, n_pieces=2)
    monkeypatch.setattr("segreg.model.parts.EXACT_NUMBERS", 10)
    rough = segreg.fit(formula, data, n_pieces=2)
    found, expected = (r.predict(interval="confidence", shrink=True) for r in (rough, exact))
    assert_allclose(found, expected)


def test_hubers_bend_ignores_codes_and_is_at_the_least_loss():
    formula, data = mixed_panel("continuous, huber", 0, 2.0, 20, 20)
    data.loc[data.index[::25], "y"] = -999
    result = segreg.fit(formula, data, continuous=True, loss="huber")
    ((knot, lower, upper),) = result.cuts()[["position", "lower", "upper"]].to_numpy()
    assert lower < 0 < upper < lower + 1

    def loss(at):
        x = np.column_stack([np.ones(len(data)), data["x"], (data["x"] - at).clip(0)])
        scale = 1.345 * result.sigma
        return least_squares(
            lambda b: data["y"] - x @ b, np.zeros(3), loss="huber", f_scale=scale
        ).cost

    assert loss(knot) < min(loss(knot - 0.03), loss(knot + 0.03))


@pytest.mark.slow
@settings(max_examples=10)
@given(st.sampled_from(list(MIXES)), st.integers(0, 1000))
def test_no_mix_depends_on_the_order_of_the_rows(name, seed):
    formula, data = mixed_panel(name, seed, 1.5, 12, 25)
    one, other = (segreg.fit(formula, rows, **MIXES[name]) for rows in (data, data[::-1]))
    assert one.labels.equals(other.labels[::-1])
    assert_allclose(one.params, other.params, rtol=1e-3, atol=1e-4)

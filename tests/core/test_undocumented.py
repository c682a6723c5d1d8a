"""The contract with other libraries. A failure here means that one of them has changed."""

import re
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from dateutil import tz
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import TRANSFORMS
from numpy.testing import assert_allclose
from scipy.spatial import KDTree
from statsmodels.regression.linear_model import OLS, OLSResults

import segreg
from segreg.core import undocumented

X = np.array([1.0, 2.0, 4.0, 8.0, 9.0, 12.0])


def test_a_transform_learns_its_state_once():
    state, scale = {}, TRANSFORMS["scale"]
    assert undocumented.is_stateful(scale)
    assert not undocumented.is_stateful(TRANSFORMS["log"])
    undocumented.call_with_state(scale, state, X)
    assert_allclose(undocumented.call_with_state(scale, state, X[:1]), -5 / X.std(ddof=1))


@pytest.mark.parametrize("options", [{}, {"center": False}, {"center": 3.0}, {"scale": 2.0}])
def test_a_scaler_can_be_told_of_more_rows(options):
    state, scale = {}, TRANSFORMS["scale"]
    undocumented.call_with_state(scale, state, X[:3], **options)
    undocumented.relearn_scaler(state, len(X), X.mean(), X.var() * len(X))
    assert_allclose(undocumented.call_with_state(scale, state, X), scale(X, **options))


def test_wide_values_have_named_columns_and_metadata():
    powers = TRANSFORMS["poly"](X, 2)
    assert type(undocumented.unwrapped(powers)) is np.ndarray
    assert list(undocumented.named_columns(powers)) == ["1", "2"]
    again = undocumented.with_metadata(np.ones((6, 2)), undocumented.metadata_of(powers))
    assert list(undocumented.named_columns(again)) == ["1", "2"]
    assert undocumented.metadata_of(X) is None


def test_a_splines_knots_can_be_counted():
    state = {}
    undocumented.call_with_state(TRANSFORMS["bs"], state, X, knots=[3, 5])
    assert undocumented.knots_in(state) == 2 + 2 * 4


def test_a_wrapped_result_can_be_recast():
    result = OLS(np.sqrt(X), np.column_stack([np.ones(6), X])).fit()
    kind = type("Own", (type(result._results),), {"extra": 3})
    assert isinstance(undocumented.recast(result, kind), kind)
    assert result.extra == 3


def test_the_syntax_tree_can_be_read():
    symbol, operands = undocumented.parse_node(DefaultFormulaParser().get_ast("(a + b) ** 3"))
    assert symbol == "+"  # The intercept is added.
    symbol, operands = undocumented.parse_node(operands[1])
    assert (symbol, undocumented.parse_node(operands[1])) == ("**", ("3", []))


def test_statsmodels_goes_by_our_factorisation_and_covariance():
    design, y = np.column_stack([np.ones(6), X]), np.sqrt(X)
    model, peer = OLS(y, design), OLS(y, design).fit()
    undocumented.set_factorisation(model, 2 * np.linalg.pinv(design), np.eye(2))
    result = OLSResults(model, peer.params, np.eye(2))
    assert_allclose(result.HC0_se, 2 * peer.HC0_se)
    assert (result.df_resid, result.condition_number) == (4, pytest.approx(peer.condition_number))
    undocumented.set_covariance(result, np.diag([4.0, 9.0]), 3)
    assert_allclose(result.bse, [2, 3])
    assert result.t_test([1, 0], use_t=True).df_denom == 3


def test_a_dateutil_zone_names_its_file():
    assert undocumented.zone_file(tz.gettz("Europe/Paris")).endswith("Europe/Paris")


def test_no_other_file_uses_these_names():
    names = r"__wrapped__|__formulaic|_state=|\._meta\b|pinv_wexog|cov_params_default|import _[a-z]"
    names += r"|_getframe|\b_nrt\b|tree\.indices|KDTree\(.*\)\.indices"
    root = Path(segreg.__file__).parent
    using = [path.name for path in root.rglob("*.py") if re.search(names, path.read_text())]
    assert using == ["undocumented.py"]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("scale", {}),
        ("poly", {"degree": 2}),
        ("bs", {"df": 4}),
        ("cr", {"df": 3, "constraints": "center"}),
    ],
)
def test_what_a_transform_learns_is_sound(name, options):
    state = {}
    undocumented.call_with_state(TRANSFORMS[name], state, X, **options)
    assert undocumented.is_sound_state(state)
    assert not undocumented.is_sound_state(dict.fromkeys(state, np.ones((2, 2, 2))))


def test_a_trees_order_keeps_near_points_together():
    points = np.random.default_rng(0).permutation(64)[:, None] + 0.0
    order = undocumented.tree_order(KDTree(points, leafsize=1))
    assert points[order, 0].tolist() == list(range(64))


def test_a_binomial_forgets_its_trials():
    family = sm.families.Binomial()
    sm.GLM([[1, 3], [2, 2]], np.ones((2, 1)), family)
    assert np.size(family.n) == 2
    undocumented.forget_trials(family)
    assert np.size(family.n) == 1

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import segreg
from segreg.sklearn import SegmentedRegressor
from tests.helpers import in_a_field


@pytest.mark.filterwarnings("ignore:Only the first 16", "ignore:.*could not be estimated")
@parametrize_with_checks([SegmentedRegressor()])
def test_check_estimator(estimator, check):
    check(estimator)


def test_it_is_the_formula_fit(data):
    x = data[["s", "t", "x"]].rename(columns={"s": "y", "t": "a`b"})
    model = SegmentedRegressor(["y", 1], [-1]).fit(x, data["y"], sample_weight=data["w"])
    assert_allclose(
        model.predict(x), segreg.fit("y ~ x | seg(s, t)", data, weights="w").fittedvalues
    )
    with pytest.raises(segreg.SegregError, match="no column 'q'"):
        SegmentedRegressor(["q"]).fit(x, data["y"])


@pytest.mark.slow
def test_grid_search_over_a_pipeline_in_two_processes(data):
    pipeline = make_pipeline(StandardScaler(), SegmentedRegressor(coords=[0, 1], regressors=[2]))
    search = GridSearchCV(pipeline, {"segmentedregressor__max_pieces": [1, 2]}, n_jobs=2, cv=3)
    search.fit(data[["s", "t", "x"]], data["y"])
    assert search.best_params_ == {"segmentedregressor__max_pieces": 2}
    assert search.best_score_ > 0.9


def test_too_many_default_coordinates_warn():
    x = np.random.default_rng(0).random((50, 17))
    with pytest.warns(UserWarning, match="first 16"):
        model = SegmentedRegressor().fit(x, x[:, 16])
    assert_allclose(model.predict(x), x[:, 16])


def test_the_estimator_can_model_a_field():
    data = in_a_field()
    model = SegmentedRegressor(["s", "t"], ["x"], correlation="field(s, t)")
    expected = segreg.fit("y ~ x | seg(s, t)", data, correlation="field(s, t)").predict(data)
    assert_allclose(
        model.fit(data[["s", "t", "x"]], data["y"]).predict(data[["s", "t", "x"]]), expected
    )


def test_columns_by_mask_numpy_position_or_any_name(data):
    x = data[["s", "x", "z"]].set_axis(["0", "1", "2"], axis=1)
    model = SegmentedRegressor(np.int64(0), [False, True, True], n_jobs=-2).fit(x, data["y"])
    assert_allclose(model.results_.params, segreg.fit("y ~ x + z | seg(s)", data).params)
    with pytest.raises(segreg.SegregError, match="each of X's 3"):
        SegmentedRegressor([True, False]).fit(x, data["y"])

"""The dates that "auto" takes from a frame whose formula does not read them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import segreg
from tests.helpers import prose
from tests.placebos import dated

FORMULA = "y ~ x | seg(x)"
FORMS = {
    "index": lambda d: d.set_index("date"),
    "unnamed index": lambda d: d.set_index("date").rename_axis(None),
    "periods": lambda d: d.assign(date=d["date"].dt.to_period("D")),
    "text": lambda d: d.assign(date=d["date"].astype(str)),
    "objects": lambda d: d.assign(date=d["date"].dt.date),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "polars": lambda d: pl.DataFrame({name: d[name].to_numpy() for name in d}),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_them_gives_the_fit_that_names_them(form):
    data = FORMS[form](dated(0))
    result = segreg.fit(FORMULA, data)
    named = segreg.fit(FORMULA, dated(0), correlation="field(date)")
    assert_allclose(result.params, named.params, 1e-4)
    assert_allclose(result.predict(data), result.predict())


def test_the_text_for_an_unnamed_index_can_be_passed_back():
    data = FORMS["unnamed index"](dated(0))
    result = segreg.fit(FORMULA, data)
    again = segreg.fit(FORMULA, data, correlation=result.correlation.formula)
    assert_allclose(again.params, result.params, 1e-4)


def test_rows_without_a_date_are_fitted_and_predicted_without_the_field(tmp_path):
    data = dated(0)
    data.loc[::40, "date"] = pd.NaT
    result = segreg.fit(FORMULA, data, missing="raise")
    assert (result.nobs, result.n_pieces) == (365, 1)
    assert result.correlation.nugget < 0.1
    result.save(tmp_path / "model.json", data=True)
    alone, is_undated = result.predict(data, field=False), data["date"].isna()
    for model in (result, segreg.load(tmp_path / "model.json")):
        assert_allclose(model.predict(data.drop(columns="date")), alone)
        assert (np.isclose(model.predict(data), alone) == is_undated).all()
    assert result.plot("field").lines


def test_new_rows_without_dates_get_the_whole_variance():
    result, new = segreg.fit(FORMULA, dated(0)), {"x": [0.0]}
    found, alone = (result.predict(new, interval="prediction", field=f) for f in (True, False))
    assert_allclose(found, alone, atol=1e-8)


@pytest.mark.parametrize("second", [False, True])
def test_row_order_alone_only_draws_a_warning(second):
    data = dated(0)
    data = data.assign(paid=data["date"]) if second else data.drop(columns="date")
    result = segreg.fit(FORMULA, data)
    assert result.correlation is None
    assert "rows that follow each other are alike" in prose(result)
    numbered = segreg.fit(FORMULA, data.assign(row=np.arange(365)), correlation="field(row)")
    assert "Warning" not in prose(numbered)


def test_a_frame_sorted_by_its_response_draws_none(data):
    assert "Warning" not in prose(segreg.fit("y ~ x | seg(s)", data.sort_values("y")))


def test_dates_that_the_errors_ignore_change_nothing(data):
    idle = data.assign(date=pd.date_range("2020", periods=len(data)))
    assert prose(segreg.fit("y ~ x | seg(s)", idle)) == prose(segreg.fit("y ~ x | seg(s)", data))

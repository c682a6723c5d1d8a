"""A file holds training rows only when the caller says so."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import segreg
from tests.helpers import repeated_sites
from tests.placebos import MAP, STATIONS, mapped, stations

SUM = "group(station) + field(lat, lon, day)"
MODELS = {
    "a field": (MAP, mapped(0, 1.0, n=400), "auto"),
    "a sum": (STATIONS, stations(0, count=12, days=20), SUM),
    "beside effects": ("y ~ x + absorb(day) | seg(lat)", stations(0, count=12, days=20), SUM),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_field_is_saved_with_its_rows_or_without_as_asked(name, tmp_path):
    formula, data, correlation = MODELS[name]
    result, path = segreg.fit(formula, data, correlation=correlation), tmp_path / "model.json"
    with pytest.raises(segreg.SegregError, match=r"data=True.*data=False"):
        result.save(path)
    assert not list(tmp_path.iterdir())
    for has_rows in (True, False):
        result.save(path, data=has_rows)
        loaded = segreg.load(path)
        expected = result.predict(data, interval="prediction", field=has_rows)
        assert_allclose(loaded.predict(data, interval="prediction"), expected, 1e-9)
        assert str(loaded.summary()) == str(result.summary())
    with pytest.raises(segreg.SegregError, match="saved without its field"):
        loaded.plot("field")
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == path.read_text()


def test_a_file_without_rows_does_not_grow_with_them_or_name_their_groups(tmp_path):
    data, path = repeated_sites(sites=200, rows=5), tmp_path / "model.json"
    segreg.fit(MAP, data, correlation="field(a, b, x) + group(site)").save(path, data=False)
    assert path.stat().st_size < 6000
    assert '"s17"' not in path.read_text()


def test_the_means_of_groups_need_no_choice_unless_one_is_a_row(tmp_path):
    data, path = repeated_sites(), tmp_path / "model.json"
    result = segreg.fit(MAP, data, correlation="group(site)")
    result.save(path)
    assert_allclose(segreg.load(path).predict(data), result.predict(data))
    lone = data.assign(site=data["site"].mask(np.arange(len(data)) == 0, "alone"))
    with pytest.raises(segreg.SegregError, match="data=True"):
        segreg.fit(MAP, lone, correlation="group(site)").save(path)

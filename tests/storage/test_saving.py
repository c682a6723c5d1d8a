import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import segreg
from segreg import SegregError
from segreg.storage.files import checksum
from tests.helpers import FORMULA, two_regimes

HERE = Path(__file__).parent
VERSIONS = [1, 2, 3, "3_family", 4, "4_family", 5, "5_family", 6, "6_trend"]
VERSIONS += [7, "7_no_rows", "7_guided"]


def dated(seed):
    data = two_regimes(seed=seed)
    start = pd.Timestamp("2020-01-01", tz="America/New_York")
    return data.assign(when=start + pd.to_timedelta(data["s"] * 90, "D"), flag=data["t"] > 0.5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + I(2 * x) | seg(s, t)", {"weights": "w", "cov_type": "HC3"}),
        ("y ~ poly(x, 2) + bs(z, knots=knots) + scale(t) * g | seg(when)", {"honest": True}),
        ("y ~ cr(x, df=3, constraints='center') + C(g, contr.helmert) | seg(s)", {}),
        (
            "y ~ when + I(x - x.mean()) + offset(log(z)) + flag.astype(int) | seg(g, flag, when)",
            {},
        ),
        ("y ~ . - when - s | seg(np.sqrt(s))", {"method": "merge", "stop": 30}),
        ("y ~ 0 + x + np.sin(2 * np.pi * when.dt.hour / 24) | seg(s)", {"max_pieces": 1}),
        (
            "y ~ x + I(when - when.min()) | seg(s)",
            {"cov_type": "cluster", "cov_kwds": {"groups": "g"}},
        ),
        ("y ~ x | seg(s)", {"correlation": "field(when, z, by=g)", "weights": "w"}),
        ("y ~ x | seg(s, g)", {"correlation": "group(g)"}),
        ("y ~ 1 + x | seg(when)", {"correlation": "auto", "max_pieces": 1}),
    ],
)
def test_a_loaded_model_predicts_and_prints_the_same(tmp_path, formula, options):
    knots = np.array([1.5, 2.5])  # noqa: F841
    result = segreg.fit(formula, dated(0), **options)
    result.save(tmp_path / "model.json", data=True)
    loaded, new = segreg.load(tmp_path / "model.json"), dated(1)
    new.loc[:50, "x"] *= 30
    for shrink in (False, True):
        found, expected = (
            r.predict(new, interval="prediction", shrink=shrink) for r in (loaded, result)
        )
        assert_allclose(found, expected, rtol=1e-12, atol=1e-12)
    assert str(loaded.summary()) == str(result.summary())
    for name in ("rectangles", "params", "bse", "pvalues", "shrunk_params"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name))
    loaded.save(tmp_path / "again.json", data=True)
    assert (tmp_path / "again.json").read_text() == (tmp_path / "model.json").read_text()


@pytest.mark.parametrize("version", VERSIONS)
def test_a_file_of_each_version_opens_for_good(version):
    """Never write these files again: they stand for every model saved in their version."""
    loaded = segreg.load(HERE / f"version_{version}.json")
    table = pd.read_csv(HERE / f"version_{version}_predictions.csv")
    table["time"] = pd.to_datetime(table["time"], utc=True)
    found = loaded.predict(table, interval="prediction")
    assert_allclose(found, table[["fit", "lower", "upper"]], rtol=1e-10, atol=1e-8)
    assert_allclose(loaded.predict(table, shrink=True), table["shrunk"], rtol=1e-10, atol=1e-8)
    # A remark on a table may since have moved to the notes, and a rule may have lost digits.
    kept = (HERE / f"version_{version}_summary.txt").read_text()
    tables = [re.sub("For Intercept, .*\n", "", text) for text in (kept, str(loaded.summary()))]
    tables = [re.sub(r"(lon [<>=]+ \d\.\d{3})\d+", r"\1", text) for text in tables]
    assert tables[0] in tables[1]


def test_an_old_verdict_without_its_statistic_is_kept(tmp_path):
    document = json.loads((HERE / "version_1.json").read_text())
    document["model"]["residuals"] |= {"dependent": True, "moran": 0.01, "moran_pvalue": 0.4}
    (tmp_path / "old.json").write_text(
        json.dumps(document | {"sha256": checksum(document["model"])})
    )
    assert "A test whose statistic was not saved" in str(
        segreg.load(tmp_path / "old.json").summary()
    )


def test_the_file_holds_no_rows_and_says_so(tmp_path):
    data = two_regimes(20_000)
    segreg.fit(FORMULA, data).save(tmp_path / "model.json")
    assert (tmp_path / "model.json").stat().st_size < 5000
    loaded = segreg.load(tmp_path / "model.json")
    for needs_rows in (
        lambda: loaded.resid,
        lambda: loaded.labels,
        lambda: loaded.pieces[0].ols,
        lambda: loaded.plot("residuals"),
        loaded.predict,
        loaded.augment,
        loaded.diagnostics,
        loaded.cuts,
        loaded.structure_test,
    ):
        with pytest.raises(SegregError, match="needs the training rows"):
            needs_rows()
    assert loaded.plot().get_title() == "2 pieces"


def test_a_failed_save_leaves_the_old_file_and_nothing_else(data, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "model.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*model\.json"):
        segreg.fit(FORMULA, data).save(path)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


def test_the_callers_function_needs_trust(data, tmp_path):
    def cube(values):
        return values**3

    result = segreg.fit("y ~ cube(x) | seg(s)", data)
    result.save(tmp_path / "model.json")
    with pytest.raises(SegregError, match=r"'cube'.*trust=True"):
        segreg.load(tmp_path / "model.json")
    assert_allclose(
        segreg.load(tmp_path / "model.json", trust=True).predict(data), result.fittedvalues
    )
    del cube
    with pytest.raises(SegregError, match="Define or import it"):
        segreg.load(tmp_path / "model.json", trust=True)


def test_the_file_is_strict_json(data, tmp_path):
    segreg.fit(FORMULA, data[:2]).save(tmp_path / "model.json")
    document = json.loads((tmp_path / "model.json").read_text(), parse_constant=pytest.fail)
    assert (document["format"], document["version"]) == ("segreg", 7)

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import segreg
from segreg.distributed import robust, scanning
from segreg.distributed.scanning import add_up_by_key
from tests.helpers import FORMULA, prose, two_regimes

LABELS = {
    "integers": lambda c: c,
    "text": lambda c: "firm " + c.astype(str),
    "categories": lambda c: c.astype(str).astype("category"),
    "dates": lambda c: pd.Timestamp("2020") + pd.to_timedelta(c, "D"),
    "gaps": lambda c: c.where(c.index % 97 > 0),
}


def panel(n=3000):
    data, rng = two_regimes(n), np.random.default_rng(1)
    data["c"] = rng.integers(150, size=n)
    data["y"] += 0.1 * rng.standard_normal(150)[data["c"]] * data["x"]
    return data


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3", "cluster"])
def test_errors_from_all_rows_are_those_of_statsmodels(kind, weights, monkeypatch):
    monkeypatch.setattr(scanning, "SAMPLE_ROWS", 500)
    monkeypatch.setattr(scanning, "FEWEST_ROWS", 500)
    data, keywords = panel(), {"groups": "c"} if kind == "cluster" else None
    options = {"cov_type": kind, "cov_kwds": keywords, "weights": weights}
    result = segreg.fit(FORMULA, dd.from_pandas(data, 8), **options)
    assert result.n_pieces == 2
    for piece, rows in data.groupby(result.locate(data)):
        peer = smf.wls("y ~ x", rows, weights=rows["w"] if weights else 1).fit(
            cov_type=kind, cov_kwds=keywords and {"groups": rows["c"]}, use_t=True
        )
        assert_allclose(result.bse.loc[piece], peer.bse, 1e-9)
        assert_allclose(result.pvalues.loc[piece], peer.pvalues, 1e-6)
        assert_allclose(result.pieces[piece].ols.conf_int(), peer.conf_int(), 1e-9)


@pytest.mark.parametrize("has_room", [True, False])
@pytest.mark.parametrize("label", LABELS)
def test_clusters_span_partitions_and_buckets(label, has_room, monkeypatch, tmp_path):
    monkeypatch.setattr(scanning, "SAMPLE_ROWS", 2000)
    monkeypatch.setattr(scanning, "FEWEST_ROWS", 2000)
    monkeypatch.setattr(robust, "BUCKET_NUMBERS", 2000)
    monkeypatch.setattr(robust, "DENSE_NUMBERS", 20)
    if not has_room:
        monkeypatch.setattr(robust, "workers_memory", lambda: 1)
        monkeypatch.setattr(robust, "DENSE_SHARE", 2)
    count = []
    monkeypatch.setattr(robust, "add_up_by_key", lambda *a: count.append(a[2]) or add_up_by_key(*a))
    data = panel().assign(c=lambda d: LABELS[label](d["c"]))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}
    result, local = (segreg.fit(FORMULA, d, **options) for d in (dd.from_pandas(data, 7), data))
    assert count == ([6] if has_room else [1] * 6)
    assert result.nobs == local.nobs
    assert abs(local.cov_params().iloc[1, 3]) > 1e-6
    result.save(tmp_path / "model.json")
    for model in (result, segreg.load(tmp_path / "model.json")):
        assert_allclose(model.cov_params(), local.cov_params(), 1e-9)
        assert_allclose(model.pvalues, local.pvalues, 1e-6)


def test_a_piece_in_one_cluster_has_no_errors_and_says_why():
    data = panel().assign(c=lambda d: d["c"].where(d["s"] > 0.45, -1))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "c", "use_correction": False}}
    result = segreg.fit(FORMULA, dd.from_pandas(data, 3), **options)
    assert_allclose(result.bse, segreg.fit(FORMULA, data, **options).bse, 1e-9)
    assert result.bse.loc[0].isna().all()
    assert "single cluster" in prose(result)

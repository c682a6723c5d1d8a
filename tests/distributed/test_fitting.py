import os

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import segreg
from segreg import SegregError
from segreg.datasets import make_piecewise
from segreg.distributed import passes, scanning
from segreg.distributed import source as lazy_rows
from segreg.distributed.scanning import add_up
from tests.helpers import FORMULA, prose, same_groups, two_regimes


@pytest.fixture
def small_sample(monkeypatch):
    """Make modest data as much larger than the sample as large data is."""
    monkeypatch.setattr(scanning, "SAMPLE_ROWS", 3000)
    monkeypatch.setattr(scanning, "FEWEST_ROWS", 3000)
    monkeypatch.setattr("segreg.distributed.condensing.BAND_NUMBERS", 60_000)
    monkeypatch.setattr("segreg.distributed.condensing.CELL_NUMBERS", 50_000)


def from_parts(parts):
    return dd.from_delayed(
        [dask.delayed(part) for part in parts], meta=parts[0][:0], verify_meta=False
    )


def test_a_million_rows_give_the_in_memory_fit(monkeypatch):
    count = []
    monkeypatch.setattr(passes, "add_up", lambda *a: count.append(1) or add_up(*a))
    data, truth = make_piecewise(1_000_000, n_regressors=2)
    result = segreg.fit(truth.formula, dd.from_pandas(data, npartitions=7))
    local = segreg.fit(truth.formula, data)
    errors = [((r.predict(data) - truth.mean) ** 2).mean() for r in (result, local)]
    assert result.n_pieces == local.n_pieces == 16
    assert errors[0] < 1.2 * errors[1]
    assert len(count) <= 2
    for number, rows in data.groupby(result.locate(data)):
        peer = smf.ols("y ~ x1 + x2", rows).fit()
        assert_allclose(
            [result.params.loc[number], result.bse.loc[number]], [peer.params, peer.bse], 1e-8
        )


@pytest.mark.usefixtures("small_sample")
def test_a_jump_too_faint_for_the_sample_is_found():
    data = two_regimes(200_000, noise=1)
    data["y"] += 0.1 * ((data["s"] > 0.4) & (data["t"] > 0.63))
    assert segreg.fit(FORMULA, data[:3000]).n_pieces == 2
    result, local = (
        segreg.fit(FORMULA, dd.from_pandas(data, npartitions=5)),
        segreg.fit(FORMULA, data),
    )
    assert result.n_pieces == local.n_pieces == 3
    assert (result.locate(data) == local.labels).mean() > 0.99


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize(
    "design", [{"n_coords": 1}, {"n_coords": 3}, {"layout": "pinwheel", "n_pieces": 5}]
)
def test_noise_free_cuts_are_exact(design):
    data, truth = make_piecewise(60_000, sigma=0, n_regressors=1, **{"n_pieces": 6} | design)
    result = segreg.fit(truth.formula, dd.from_pandas(data, npartitions=4))
    assert same_groups(result.locate(data), truth.labels)


@pytest.mark.usefixtures("small_sample")
def test_untidy_partitions():
    data = two_regimes(40_000).sort_values("s", ignore_index=True)
    data["when"] = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(
        (data["s"] * 500) // 1, "D"
    )
    data["region"] = np.array(list("pqrs"))[np.arange(40_000) % 4]
    data["y"] += 2 * data["region"].isin(["p", "r"])
    data.loc[39_990:39_991, "g"] = "rare"
    data.loc[100:199, "x"], data.loc[300:309, "w"] = np.nan, 0
    ends = [0, 0, 100, 200, 35_000, 35_000, 35_001, 40_000]
    frame = from_parts([data[a:b] for a, b in zip(ends, ends[1:], strict=False)])  # noqa: RUF007
    formula = "y ~ scale(x) + g + center(z) + offset(t / 100) | seg(when, region)"
    result, local = (
        segreg.fit(formula, rows, weights="w", cov_type="nonrobust") for rows in (frame, data)
    )
    assert "g[T.rare]" in result.params
    assert result.n_pieces == 4
    assert same_groups(result.labels.compute(), local.labels)
    assert result.rectangles["when_upper"].max() == local.rectangles["when_upper"].max()
    for name in ("params", "bse"):
        ours, theirs = (getattr(r, name).loc[r.locate(data)] for r in (result, local))
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10)
    assert_allclose(result.glance(), local.glance(), rtol=1e-9)


@pytest.mark.usefixtures("small_sample")
def test_splines_span_all_rows_and_limits_hold():
    data, _ = make_piecewise(30_000, n_regressors=1)
    formula = "y ~ bs(x1, df=4, extrapolation='raise') | seg(s1, s2)"
    limits = {"max_pieces": 5, "min_size": 4000, "correlation": None}
    result = segreg.fit(formula, dd.from_pandas(data, npartitions=3), **limits)
    assert 3 <= result.n_pieces <= 5
    assert result.rectangles["nobs"].min() >= 4000


@pytest.mark.usefixtures("small_sample")
def test_rows_are_lazy_and_the_rest_needs_no_pass(tmp_path, monkeypatch):
    data = two_regimes(20_000)
    data.loc[5, "x"] = np.nan
    frame = dd.from_pandas(data, npartitions=4)
    result = segreg.fit(FORMULA, frame)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = [result.predict(frame), result.locate(frame), result.fittedvalues, result.resid]
        assert all(isinstance(series, dd.Series) for series in lazy)
        assert "a sample of" in str(result.summary())
        assert "use a sample of" in str(result.diagnostics())
        assert result.structure_test().nobs <= 3000
        with pytest.warns(UserWarning, match="a sample of"):
            assert len(result.cuts()) == 1
        result.plot()
        result.save(tmp_path / "model.json")
    expected = result.predict(data)
    assert_allclose(lazy[0].compute(), expected)
    assert_allclose(segreg.load(tmp_path / "model.json").predict(frame).compute(), expected)
    assert lazy[1].compute().tolist() == result.locate(data).tolist()
    assert_allclose((lazy[2] + lazy[3]).compute(), data["y"].drop(5))
    assert_allclose(result.augment().compute()["fitted"], expected.dropna())
    assert result.predict(interval="confidence").compute().shape == (19_999, 3)
    assert_allclose(result.pieces[0].ols.bse, result.bse.loc[0])
    monkeypatch.setattr(lazy_rows, "MOST_GATHERED", 3000)
    with pytest.raises(SegregError, match="gathers at most 1,000"):
        _ = result.pieces[1].ols


def test_a_small_frame_is_searched_whole(data):
    result = segreg.fit(FORMULA, dd.from_pandas(data, npartitions=3))
    assert str(result.summary()) == str(segreg.fit(FORMULA, data).summary())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"method": "merge"}, 'method="merge" is not supported'),
        (FORMULA, {"honest": True}, "honest=True is not supported"),
        (FORMULA, {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}, "cov_type='HAC' is not supp"),
        (FORMULA, {"cov_type": "cluster", "cov_kwds": {"groups": np.ones(400)}}, "name of a col"),
        (FORMULA, {"weights": np.ones(400)}, "name of a column"),
        ("y ~ lag(x) | seg(s)", {}, r"lag\(x\) depends on other rows"),
        ("y ~ I(x - x.mean()) | seg(s)", {}, "depends on other rows"),
        ("y ~ xx | seg(s)", {}, "Did you mean 'x'"),
        ("y ~ np.log(x) | seg(s)", {"missing": "raise"}, "is missing"),
        ("y ~ np.log(-z) | seg(s)", {}, "No rows are left"),
        ("y ~ I(1 / (0 * x)) | seg(s)", {}, "infinite"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(data, formula, options, message):
    with pytest.raises(SegregError, match=message):
        segreg.fit(formula, dd.from_pandas(data, npartitions=2), **options)


@pytest.mark.slow
@pytest.mark.usefixtures("small_sample")
def test_killing_a_worker_changes_nothing(tmp_path):
    data, trigger = two_regimes(60_000), tmp_path / "alive"
    data.to_parquet(tmp_path / "data.parquet")

    def read(number):
        if number == 4 and trigger.exists():
            trigger.write_text(trigger.read_text() + "x")
            if trigger.read_text() == "xx":  # In the second pass.
                os._exit(1)
        return pd.read_parquet(tmp_path / "data.parquet")[number::6]

    frame = dd.from_map(read, range(6), meta=data[:0])
    expected = segreg.fit(FORMULA, frame)
    trigger.touch()
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, local_directory=tmp_path, **loopback
        ) as cluster,
        Client(cluster),
    ):
        result = segreg.fit(FORMULA, frame)
    assert len(trigger.read_text()) > 2
    assert result.params.equals(expected.params)
    assert result.rectangles.equals(expected.rectangles)


def test_the_structure_test_does_not_see_the_learned_order_of_levels(data):
    data["site"] = [f"site {k % 100}" for k in range(400)]
    results = (segreg.fit("z ~ 1 | seg(site)", d) for d in (data, dd.from_pandas(data, 3)))
    local, partitioned = (result.structure_test() for result in results)
    assert partitioned.statistic == pytest.approx(local.statistic)
    assert partitioned.pvalue == local.pvalue


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("change", [0.0, 1.0])
def test_a_field_is_fitted_on_the_sample_and_the_summary_says_so(change, tmp_path):
    data, truth = make_piecewise(20_000, n_pieces=1, n_regressors=1, noise_range=0.1)
    data["y"] += change * data["x1"] * (data["s1"] > 0.5)
    result = segreg.fit(truth.formula, dd.from_pandas(data, 4))
    assert result.n_pieces == 1 + change
    assert "a random sample of the frame's 20,000 rows" in prose(result)
    slopes = truth.params["x1"].item() + change * np.arange(result.n_pieces)
    assert (abs(result.params["x1"] - slopes) < 3 * result.bse["x1"]).all()
    assert_allclose(result.predict().compute(), result.predict(data))
    assert len(result.resid.compute()) == len(data)
    result.save(tmp_path / "model.json", data=True)
    assert str(segreg.load(tmp_path / "model.json").summary()) == str(result.summary())


@pytest.mark.slow
@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("jump", [0.0, 2.0])
def test_dependence_too_short_for_the_sample_makes_no_pieces(jump):
    rng, t = np.random.default_rng(1), np.arange(300_000)
    data = pd.DataFrame(
        {"t": t, "y": lfilter([1], [1, -0.8], rng.normal(size=len(t))) + jump * (t > 1e5)}
    )
    frame = dd.from_pandas(data.sample(frac=1, random_state=0, ignore_index=True), 5)
    result = segreg.fit("y ~ 1 | seg(t)", frame)
    assert result.n_pieces == 1 + (jump > 0)
    assert result.nobs <= 3000
    assert segreg.fit("y ~ 1 | seg(t)", frame, correlation=None).nobs == len(t)


@pytest.mark.usefixtures("small_sample")
def test_outliers_that_the_sample_lacks_make_no_piece():
    data = two_regimes(100_000, noise=1)
    data.loc[[7, 50_007], "y"] = -999
    assert segreg.fit(FORMULA, dd.from_pandas(data, 4)).n_pieces == 2

"""Formulas from files that are not trusted: all that `save` writes loads, and nothing does harm."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy
import numpy as np
import pandas as pd
import pytest
from numpy import sin  # noqa: F401
from numpy.testing import assert_allclose

import segreg
from segreg import SegregError
from segreg.formula.interpreter import _UNARY
from segreg.storage.files import checksum
from tests.helpers import fit_plain, two_regimes

KNOTS, CHOSEN, START, RATE = [1.5, 2.5], {"a", "b"}, pd.Timestamp("2020-02-01"), numpy.float32(0.5)


def frame():
    data, at = two_regimes(80), np.arange(80)
    ordered = pd.Categorical(data["g"], list("cab"), ordered=True)
    return data.assign(k=at % 5, o=ordered, day=pd.date_range("2020", periods=80, freq="31h"))


def edited(path, edit, formula="y ~ x | seg(s)", data=None):
    segreg.fit(formula, frame() if data is None else data, correlation=None).save(path)
    document = json.loads(path.read_text())
    edit(document["model"])
    path.write_text(json.dumps(document | {"sha256": checksum(document["model"])}))
    return segreg.load(path)


@pytest.mark.parametrize(
    "terms",
    [
        " + ".join(f"np.{name}(t)" for name in _UNARY.split()),
        "I(" + " + ".join(["x", "z"] * 60) + ")",
        "np.power(z, 2) + np.arctan2(x, z) + np.hypot(x, 1) + np.mod(k, 2) + np.round(x, 1)",
        "np.clip(x, None, 1) + np.minimum(x, z) + np.where(g == 'a', 'u', 'v') "
        "+ np.nan_to_num(t, nan=1)",
        "np.max([x, z], axis=0) + I(x / np.std(x, ddof=1) - z.median()) + I(x > x.quantile(0.3))",
        "C(g + '_' + k.astype(str)) + I((x > 0) & ~(z < 2) | (k == 1)) + I(-x // 2 % 3)",
        "g.isin(CHOSEN) + k.isin([1, 2]) + x.between(0, 1, inclusive='left') "
        "+ z.clip(upper=2).round(1)",
        "x.abs().fillna(0) + x.notna().astype(int):z + k.astype('float64') "
        "+ C(k.astype('category'))",
        "I(o > 'a') + o.cat.codes:x + sin(x) + numpy.cos(2 * numpy.pi * x * RATE)",
        "I((day - START).dt.total_seconds()) + I(day > pd.Timestamp(2020, 3, 1)) + day.dt.hour",
        "I((day - day.min()) / pd.Timedelta(days=7)) + I(day > pd.Timestamp('2020-02') "
        "+ pd.Timedelta('3D'))",
        "bs(log(z), knots=np.log(KNOTS)) + cc(t, df=3, constraints='center') "
        "+ cs(x, knots=[x.mean()])",
        "scale(poly(x, 2, raw=True)) + standardize(x=z, rescale=False) + I(2 * poly(t, 2)) "
        "+ lag(w, 2)",
        "C(g, contr.custom({'u': [1, 0, -1]})):x + C(k, Treatment(2)) + C(o, Poly) "
        "+ offset(exp10(t))",
        "hashed(k, 3) + C(g, [[1], [0], [2]], levels=['c', 'b', 'a']) + I(10 ** -2 * x + 2 ** 70)",
    ],
    ids=range(15),
)
def test_what_save_writes_from_the_listed_functions_loads_and_never_meets_eval(
    tmp_path, terms, monkeypatch
):
    data = frame()
    result = fit_plain(f"y ~ {terms} | seg(s)", data, max_pieces=1)
    result.save(tmp_path / "model.json")
    expected = result.predict(data)
    monkeypatch.setattr("segreg.formula.trusted.eval", pytest.fail, raising=False)
    assert_allclose(segreg.load(tmp_path / "model.json").predict(data), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("code", "variables"),
    [
        ("np.exp(s, s)", {}),
        ("np.log(s, where=s > 1)", {}),
        ("s.clip(0, 1, inplace=True)", {}),
        ("I(s + (pd.Timestamp('2020', tz='dateutil//etc/hostname') == s))", {}),
        ("I(s + (pd.Timestamp('2020', tz='dateutil/../x') == s))", {}),
        ("s.astype(float)", {"float": {"value": "S30000000"}}),
        ("log(s)", {"log": {"value": 1}}),
        ("os.getcwd(s)", {"os": {"module": "os"}}),
        ("I(s * v)", {"v": {"value": {"array": [[1]] * 500}}}),
        (
            "I(s + np.mean(np.maximum(v, w)))",
            {"v": {"value": {"array": [[1]] * 500}}, "w": {"value": [1] * 500}},
        ),
        ("I(s + np.round(1.5, 10 ** 9))", {}),
        ("I(s + 2 ** 2 ** 2 ** 2 ** 2 ** 2)", {}),
        ("I(s + (v * 10 ** 9 == 1))", {"v": {"value": "text"}}),
        ("I(s + ('%999999999d' % 1 == 1))", {}),
        ("I(s - s.mean())", {}),
    ],
)
def test_harm_is_refused_at_load(tmp_path, code, variables):
    def edit(model):
        model |= {"formula": f"y ~ x | seg({code})", "variables": variables}
        model["coordinates"][0]["name"] = code

    with pytest.raises(SegregError, match=r"trust=True|Nest"):
        edited(tmp_path / "model.json", edit)


@pytest.mark.parametrize(
    "edit",
    [
        lambda model: model["cuts"]["position"].reverse(),
        lambda model: model["cuts"]["children"][1].__setitem__(1, model["cuts"]["children"][0][0]),
        lambda model: model["coordinates"][0].update(origin=10**30),
        lambda model: model["coordinates"][0].update(kind="number"),
        lambda model: model["terms"].__setitem__(1, "z"),
        lambda model: model["levels"]["g"].pop(),
        lambda model: model["state"]["scale(x)#1"]["dict"].clear(),
        lambda model: model["state"]["scale(x)#1"]["dict"][1].__setitem__(1, {"array": [[1]] * 9}),
        lambda model: model["extent"][0].reverse(),
    ],
    ids=range(9),
)
def test_an_inconsistent_file_is_refused_at_load(tmp_path, edit):
    data = frame().assign(y=lambda d: d["x"] + 9 * (d.index // 27) + d["t"])
    with pytest.raises(SegregError, match=r"damaged|trust=True"):
        edited(tmp_path / "model.json", edit, "y ~ scale(x) + g | seg(day)", data)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_save_leaves_a_pipe_alone(tmp_path, data):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(SegregError, match="pipe or a device"):
        segreg.fit("y ~ x | seg(s)", data).save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_random_formulas_do_no_harm_under_a_cap_on_memory(tmp_path):
    command = [sys.executable, "-m", "tests.storage.fuzzing", str(tmp_path), "600"]
    output = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert output.returncode == 0, output.stderr[-3000:]
    assert min(json.loads(output.stdout).values()) > 20

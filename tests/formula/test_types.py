"""An expression sees what pandas would, in training and in new data."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import segreg
from segreg import SegregError
from tests.helpers import prose, two_regimes

LEVELS = ["low", "medium", "high"]
TABLE = np.arange(20.0) ** 2


def typed(n=120):
    data, at = two_regimes(n), np.arange(n)
    return data.assign(
        k=at % 13,
        small=(at % 100).astype(np.int8),
        u=(at % 7).astype(np.uint8),
        big=2**60 + at % 3,
        huge=pd.Series([10**25 + int(i) for i in at % 3], dtype=object),
        f=(at % 4 / 10).astype(np.float32),
        o=pd.Categorical.from_codes(at % 3, LEVELS, ordered=True),
        c=pd.Categorical.from_codes(at % 3, ["z", "m", "a"]),
        day=pd.date_range("2020", periods=n, unit="ns"),
    )


def one(terms, data, **options):
    return segreg.fit(f"y ~ {terms} | seg(s)", data, max_pieces=1, **options)


EXPRESSIONS = {
    "k.astype(str) == '1'": lambda d: d["k"] == 1,
    "k & 1": lambda d: d["k"] % 2,
    "TABLE[k]": lambda d: d["k"] ** 2,
    "(k + 1) ** -1": lambda d: 1 / (d["k"] + 1),
    "k ** 20": lambda d: d["k"].astype(float) ** 20,
    "small * small + np.square(small)": lambda d: 2 * d["small"].astype(float) ** 2,
    "np.log(small + 1)": lambda d: np.log(d["small"].astype(float) + 1),
    "-u - 3": lambda d: -3.0 - d["u"],
    "big % 2": lambda d: d.index % 3 % 2,
    "huge % 2": lambda d: d.index % 3 % 2,
    "f == 0.1": lambda d: d.index % 4 == 1,
    "o >= 'medium'": lambda d: d.index % 3 > 0,
    "c.cat.codes": lambda d: d.index % 3,
    "day.astype('int64') / 1e18": lambda d: 1.5778368 + 8.64e-5 * d.index,
    "day.dt.month.astype(str) == '2'": lambda d: d["day"].dt.month == 2,
    "k.fillna(0.5)": lambda d: d["k"],
}


@pytest.mark.parametrize("code", EXPRESSIONS)
def test_an_expression_has_its_value_whatever_the_new_types_and_gaps(code):
    data = typed()
    result = one(f"I({code})", data)
    assert_allclose(result.fittedvalues, one("v", data.assign(v=EXPRESSIONS[code])).fittedvalues)
    rows = data.iloc[[2, 1, 0, 40]]
    lists = {name: [*rows[name].tolist(), None] for name in data}
    lists["f"] = [0.2, 0.1, 0.0, 0.0, None]
    frame = pd.DataFrame({name: pd.Series(values, dtype=object) for name, values in lists.items()})
    frame = frame.astype({"k": float, "o": "category", "c": "category", "day": "M8[s]"})
    arrow = {name: values for name, values in lists.items() if name != "huge"}
    for new in (lists, frame, *([] if "huge" in code else [pl.DataFrame(arrow), pa.table(arrow)])):
        assert_allclose(result.predict(new), [*result.fittedvalues[rows.index], np.nan])


@pytest.mark.parametrize("term", ["C(big)", "C(huge)", "hashed(k, levels=4)", "C(f)"])
def test_labels_stay_exact_beside_a_gap(term):
    data = typed()
    result = one(f"0 + {term}", data)
    new = {name: [*data[name][:4].tolist(), None] for name in data} | {
        "f": [0, 0.1, 0.2, 0.3, None]
    }
    assert result.params.shape[1] >= 3
    assert_allclose(result.predict(new), [*result.fittedvalues[:4], np.nan])


def test_values_that_the_training_type_cannot_hold():
    data = typed()
    assert one("np.sqrt(k)", data).predict({"s": 0, "k": [1, 2.5, 4]}).is_monotonic_increasing == (
        one("np.sqrt(k)", data).params.iloc[0, 1] > 0
    )
    with pytest.raises(SegregError, match="needs whole numbers in 'k'"):
        one("I(k.astype(str) == '1')", data).predict({"s": 0, "k": [1, 2.5]})
    for term, name in (("I(o > 'low')", "o"), ("c.cat.codes", "c")):
        with pytest.raises(SegregError, match="has the level 'other'"):
            one(term, data).predict({"s": 0, name: ["other"]})
    assert one("I(c == 'a')", data).predict({"s": 0, "c": ["other", "z"]}).nunique() == 1


@given(
    st.text(st.characters(codec="utf-8", exclude_characters="`\0"), max_size=6)
    | st.sampled_from(["1", "0", "Intercept", "g[T.b]", "z:g", "log(z)", ".", "_column0_"])
)
def test_a_column_may_have_any_name(name):
    data = two_regimes(60)[["y", "s", "z", "g", "x"]]
    if name not in data:
        found = one(f"`{name}` * z + g + log(z)", data.rename(columns={"x": name}))
        assert_allclose(found.params, one("x * z + g + log(z)", data).params)


def test_a_frame_without_labels_is_matched_by_position(data):
    data = data.sort_values("s")
    options = {"weights": data["w"], "cov_type": "cluster", "cov_kwds": {"groups": data["g"]}}
    for frame in (pl.from_pandas(data), pa.table(data.to_dict("list")), data.to_dict("list")):
        assert_allclose(one("x", frame, **options).bse, one("x", data, **options).bse)


def test_a_result_in_another_order_is_matched_as_pandas_would(data):
    assert_allclose(one("I(x.sort_values())", data).params, one("x", data).params)


def test_wide_and_swapped_integers():
    data = typed()[["y", "s", "k"]]
    swapped = data.to_dict("list") | {"k": data["k"].to_numpy().astype(">i4")}
    for frame in (swapped, pl.from_pandas(data).cast({"k": pl.Int128})):
        assert_allclose(one("C(k)", frame).params, one("C(k)", data).params)


@pytest.mark.filterwarnings("ignore:.*inplace")
def test_nothing_writes_to_the_callers_data(data):
    def spoil(values):
        np.asarray(values.array)[:] = 0
        return values

    matrix, before = data[["z", "w"]].to_numpy().copy(), data.copy()
    terms = "spoil(z) + z + np.add(matrix, 1, out=matrix) + I([x.clip(0, inplace=True), t][1])"
    segreg.fit(f"y ~ {terms} | seg(s)", data).predict(data.to_dict("series") | {"matrix": matrix})
    assert data.equals(before)
    assert (matrix == before[["z", "w"]].to_numpy()).all()
    with pytest.raises(SegregError, match="Nest the calls"):
        one("np.maximum(x, z, w)", data)


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("I(x^2)", r"I\(x \*\* 2\)"),
        ("I(k^2)", r"\*\*"),
        ("factor(k)", r"C\(k\)"),
        ("as.factor(k)", r"C\(k\)"),
        ("ns(x, 3)", r"cr\(x, df=3"),
        ("poly(x, 2, raw=TRUE)", "write True"),
    ],
)
def test_habits_from_r_get_the_remedy(terms, remedy):
    with pytest.raises(SegregError, match=remedy):
        one(terms, typed())


@pytest.mark.parametrize("terms", ["x + x ** 2", "x + x^2", "x * x"])
def test_a_square_that_would_vanish_is_pointed_out(data, terms):
    with pytest.warns(UserWarning, match=r"I\(x \*\* 2\)"):
        assert "I(x ** 2)" in prose(one(terms, data))


def test_what_formulaic_accepts_is_accepted(data):
    data["o"] = pd.Categorical(data["g"], list("cqab"), ordered=True)
    scored = one("C(o, contr.poly(scores=[1, 2, 4, 8])) + center(data=x)", data)
    assert_allclose(scored.fittedvalues, one("g + x", data).fittedvalues)
    with pytest.warns(UserWarning, match="could not be estimated"):
        assert one("hashed(g, levels=8)", data).predict({"s": 0, "g": list("defg")}).notna().all()


def test_an_implicit_constant_beside_unix_time_keeps_its_digits(data):
    found = one("0 + g + u", data.assign(u=1.6e9 + 1e3 * data["z"]))
    assert found.rsquared == pytest.approx(one("g + z", data).rsquared, rel=1e-5)


def test_dask_partitions_see_one_type():
    data = typed(600).sort_values("g", ignore_index=True)[["y", "s", "x", "z", "g"]]
    lazy = dd.from_pandas(data, 4).astype({"g": "category"})
    for terms in ("x + g.cat.codes", "log(scale(x) + 9)"):
        assert_allclose(one(terms, lazy).params, one(terms, data.astype({"g": "category"})).params)
    with pytest.raises(SegregError, match="missing in rows where its inputs are not"):
        one("sqrt(scale(z))", lazy)
    for terms in ("x.ffill().fillna(0)", "x.fillna(x.iloc[0])", "x.cummax()"):
        with pytest.raises(SegregError, match="depends on other rows"):
            one(terms, lazy)

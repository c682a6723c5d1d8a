from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import segreg
from segreg import SegregError
from tests.helpers import FORMULA, two_regimes

MIXED = "y ~ x + g + flag + count + day | seg(s, when, grade)"


def mixed():
    data = two_regimes()
    data["flag"], data["count"] = data["z"] > 2, (data["w"] * 5).astype(int)
    data["when"] = pd.Timestamp("2020-01-01", tz="Europe/Oslo") + pd.to_timedelta(
        data["count"], "h"
    )
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((data["t"] * 99).round(), "D")
    data["grade"] = pd.cut(data["z"], 3, labels=["low", "mid", "high"])
    data["y"] += 3 * (data["grade"] == "high")
    data.loc[3, "x"], data.loc[4, "g"], data.loc[5, "when"] = np.nan, None, pd.NaT
    return data


def as_polars(data):
    grade = pl.col("grade").cast(pl.String).cast(pl.Enum(["low", "mid", "high"]))
    changes = grade, pl.col("g").cast(pl.Categorical), pl.col("day").dt.date()
    return pl.from_pandas(data, nan_to_null=False).with_columns(*changes)


FORMS = {
    "numpy": lambda data: data,
    "nullable": lambda data: data.convert_dtypes(),
    "arrow dtypes": lambda data: pa.table(data).to_pandas(types_mapper=pd.ArrowDtype),
    "odd index": lambda data: data.set_index([data.index % 3, "when"]),
    "polars": as_polars,
    "arrow": pa.table,
    "dict": lambda data: {name: column.array for name, column in data.items()},
}


def test_every_kind_of_frame_gives_the_same_fit_and_predicts_on_every_other():
    frames = {name: convert(mixed()) for name, convert in FORMS.items()}
    fits = {name: segreg.fit(MIXED, frame) for name, frame in frames.items()}
    expected, predicted = fits["numpy"], fits["numpy"].predict(frames["numpy"])
    assert (expected.nobs, expected.n_pieces) == (397, 4)
    for (name, result), frame in product(fits.items(), frames.values()):
        assert str(result.summary()) == str(expected.summary()), name
        assert_allclose(result.predict(frame), predicted, rtol=1e-12, err_msg=name)


@pytest.mark.parametrize("convert", [pd.DataFrame.convert_dtypes, pl.from_pandas, pa.table])
def test_gaps_in_booleans_and_integers_are_missing(data, convert):
    data["flag"] = (data["z"] > 2).astype("boolean").mask(data.index == 1)
    data["count"] = (data["w"] * 5).astype(int).astype("Int32").mask(data.index == 2)
    formula = "y ~ x + flag + C(count) | seg(s, flag)"
    expected = segreg.fit(formula, data.dropna().astype({"flag": bool, "count": int}))
    pd.testing.assert_frame_equal(segreg.fit(formula, convert(data)).params, expected.params)


def test_what_is_not_a_frame_is_refused(data):
    with pytest.raises(SegregError, match="not ndarray"):
        segreg.fit(FORMULA, np.zeros((3, 4)))
    with pytest.raises(SegregError, match="collect"):
        segreg.fit(FORMULA, pl.from_pandas(data).lazy())
    with pytest.raises(SegregError, match="2 columns named 'x'"):
        segreg.fit(FORMULA, pd.concat([data, data["x"]], axis=1))
    with pytest.raises(SegregError, match="'x' has 2 values"):
        segreg.fit(FORMULA, dict(data) | {"x": [1, 2]})

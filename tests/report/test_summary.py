import json
import re
from html.parser import HTMLParser

import numpy as np
import pytest

import segreg
from segreg.report.summary import width
from tests.helpers import FORMULA, fit_plain

AWKWARD = ["<b>", "a_b%", "$x$", r"\input{x}&#~^", "[a]"]


def test_the_summary_has_every_part(boston):
    boston.loc[0, "crim"] = None
    formula = "medv ~ rm + crim + chas | seg(lat, lon)"
    result = fit_plain(formula, boston, method="merge", stop=1, sigma=3)
    text = str(result.summary())
    assert text == repr(result.summary())
    one = fit_plain(formula, boston, max_pieces=1)
    for part in (
        f"Call:\nsegreg.fit('{formula}'",
        "Min",
        f"Piece 1: {result.pieces[1].rule}\n{result.pieces[1].nobs} rows",
        "Estimate Std. Error t value Pr(>|t|)",
        "(1 not defined because of singularities)",
        "Signif. codes:",
        f"Residual standard error: {result.sigma:.4g} on {result.df_resid} degrees of freedom",
        f"R-squared: {result.rsquared:.4g} (one piece: {one.rsquared:.4g})",
        "1 row dropped",
        "Normality",
        "equal variance",
        f"not a guarantee): {result.mse_bound().value:.4g}",
        "take the rectangles as given",
    ):
        assert part in text
    printed = np.array(re.findall(r"^rm +(\S+) +(\S+) +(\S+)", text, re.MULTILINE), float)
    expected = np.column_stack([result.params["rm"], result.bse["rm"], result.tvalues["rm"]])
    np.testing.assert_allclose(printed, expected, rtol=5e-3)


def test_long_and_wide_names_stay_within_80_columns(data):
    long, wide = "a_very_long_name_" * 6, "価格" * 12
    data = data.rename(columns={"x": long, "s": wide}).assign(y=data["y"] * 1e-12)
    data["g"] = data["g"].replace("b", "two\nlines \x1b[31m")
    text = str(segreg.fit(f"y ~ {long} * g + {wide} | seg({wide})", data).summary())
    assert max(map(width, text.splitlines())) <= 80
    assert long in "".join(text.split())
    assert "\x1b" not in text


def test_many_pieces_show_the_largest_and_how_to_see_the_rest(boston):
    result = segreg.fit("medv ~ 1 | seg(lat, lon)", boston, method="merge", stop=60, sigma=1)
    text = str(result.summary())
    shown = list(map(int, re.findall(r"^Piece (\d+)", text, re.MULTILINE)))
    assert result.n_pieces > 200
    assert sorted(result.rectangles["nobs"][shown]) == sorted(result.rectangles["nobs"])[-10:]
    assert f"summary(max_pieces={result.n_pieces})" in text
    assert str(result.summary(max_pieces=1000)).count("\nPiece ") == result.n_pieces


@pytest.mark.parametrize("name", AWKWARD)
def test_names_stay_text_in_html_latex_and_geojson(data, name):
    result = segreg.fit(f"y ~ x + `{name}` | seg(`{name}`, t)", data.rename(columns={"s": name}))
    tags, text, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), text.append
    parser.feed(result.summary()._repr_html_())
    assert "b" not in tags
    assert "table" in tags
    assert "".join(text).count(name) >= 5

    latex = result.summary().as_latex()
    assert name not in latex
    assert not re.search(r"(?<!\\)[%#_^~<>]|\\input", latex)
    assert latex.count(r"\begin{tabular}") == latex.count(r"\end{tabular}") == 3

    collection = json.loads(json.dumps(result.to_geojson(lon=name, lat="t"), allow_nan=False))
    assert collection["features"][0]["properties"][name] == result.params.loc[0, name]


def test_broom_tables(data):
    result = segreg.fit(FORMULA, data.assign(x=data["x"].mask(data.index == 2)))
    tidy = result.tidy()
    assert list(tidy) == ["piece", "term", "estimate", "std_error", "statistic", "p_value"]
    assert tidy.loc[3].tolist()[:3] == [1, "x", result.params.loc[1, "x"]]
    assert result.glance().loc[0, ["n_pieces", "nobs", "sigma"]].tolist() == [2, 399, result.sigma]
    augmented = result.augment()
    assert augmented[["y", "x", "s", "t"]].equals(data.drop(2)[["y", "x", "s", "t"]])
    assert augmented["piece"].equals(result.labels)
    assert augmented["resid"].equals(result.resid)


def test_augment_keeps_a_column_that_has_one_of_its_names(data):
    augmented = segreg.fit("y ~ piece + g | seg(s)", data.rename(columns={"x": "piece"})).augment()
    assert augmented["piece"].equals(data["x"])
    assert augmented["g"].tolist() == data["g"].tolist()
    assert set(augmented["piece_"]) == {0, 1}

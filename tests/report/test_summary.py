import json
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import segreg
from segreg.report.summary import width
from tests.helpers import FORMULA, fit_plain, in_a_field, two_regimes
from tests.placebos import cities
from tests.simulated import bent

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


def test_a_shared_spline_and_a_large_factor_have_one_line_each(tmp_path):
    data = two_regimes(1000).assign(site=np.arange(1000) % 20)
    result = segreg.fit("y ~ x + shared(bs(t, df=6) + C(site) + g) | seg(s)", data)
    result.save(tmp_path / "model.json", data=True)
    for model in (result, segreg.load(tmp_path / "model.json")):
        brief, whole = str(model.summary()), str(model.summary(all_terms=True))
        assert "bs(t, df=6): 6 coefficients\nC(site): 19 coefficients\n" in brief
        assert "all_terms=True" in brief
        assert {term for term in result.params if term in brief} == {
            "Intercept",
            "x",
            "g[T.b]",
            "g[T.c]",
        }
        assert all(term in whole for term in result.params)


@pytest.mark.parametrize("seed", range(8))
def test_a_bend_on_a_row_has_a_short_rule_that_selects_its_rows(seed):
    rng = np.random.default_rng(seed)
    temp = (rng.integers(0, 60, 400) - 32) / 1.8
    data = pd.DataFrame({"temp": temp, "y": np.abs(temp + 10 / 3) ** 0.8 + rng.normal(0, 0.1, 400)})
    result = segreg.fit("y ~ temp | seg(temp)", data, continuous=True, n_pieces=2)
    assert result.cuts()["position"][0] == pytest.approx(-10 / 3, abs=0.2)
    for number, piece in enumerate(result.pieces):
        assert len(piece.rule.split()[-1]) <= len("-3.33")
        assert (data.eval(piece.rule) == (result.labels == number)).all()


def test_one_piece_is_never_called_spurious():
    data = in_a_field(400, jump=0)
    one, several = (
        " ".join(str(segreg.fit(FORMULA, data, correlation=None, n_pieces=k).summary()).split())
        for k in (1, 2)
    )
    assert "standard errors may be too small" in one
    assert "spurious" not in one
    assert "spurious" in several


def test_a_bends_error_comes_with_a_word_if_its_interval_is_far_wider():
    seen = set()
    for seed in range(12):
        data = bent(seed, 150, (0.5,), (0.0, 1.0), 0.02 if seed < 3 else 0.3)
        result = segreg.fit("y ~ x | seg(x)", data, continuous=True, n_pieces=2)
        bend = result.cuts().iloc[0]
        errors = (bend[["lower", "upper"]] - bend["position"]).abs().max() / bend["std_error"]
        seen.add(is_said := "Go by the intervals" in str(result.summary()))
        assert is_said == (errors > 1.5 * 1.96)
    assert seen == {False, True}


def test_the_advice_for_a_unit_that_was_not_named_works():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.tile(np.arange(30.0), 40), "unit": np.arange(1200) // 30})
    walks = rng.normal(size=(41, 30)).cumsum(axis=1)
    data["y"] = (walks[1:] + walks[0]).ravel()
    summary = " ".join(str(segreg.fit("y ~ 1 | seg(t)", data).summary()).split())
    advice = summary.split('Try correlation="')[1].split('"')[0].replace("<unit>", "unit")
    assert "Warning" not in str(segreg.fit("y ~ 1 | seg(t)", data, correlation=advice).summary())


def test_a_few_cities_in_the_rules_are_no_sample_of_cities():
    data = cities(0, 0.0)
    data["y"] += 0.6 * data["x"] * pd.factorize(data["city"])[0]
    result = segreg.fit("y ~ x | seg(date, city)", data, max_pieces=2)
    assert "vary by city (clustered)" not in " ".join(str(result.summary()).split())
    assert (result.pvalues["x"] < 0.001).all()

import contextlib

import formulaic
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import segreg
from segreg import SegregError
from segreg.formula.syntax import split_formula
from segreg.formula.terms import parse_formula
from tests.helpers import fit_plain, two_regimes


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "0 + x",
        "x - 1",
        "x * z",
        "(x + z + t) ** 2",
        "(x + z)^2 - x",
        "g / x",
        "x %in% g",
        "0 + g + g:x",
        "C(g, contr.sum) * x",
        "C(g, Treatment('b'))",
        "C(g, levels=['c', 'a', 'b'])",
        "I(x**2) + {x + z} + np.log(z)",
        "center(x) + scale(z) + standardize(t)",
        "poly(x, 3) + poly(z, 2, raw=True)",
        "bs(x, df=5) + cr(z, df=3, constraints='center') + cc(t, df=3, constraints='center')",
        "0 + bs(x, df=4, include_intercept=True):g",
        "I(x > 0) + 2:z",
        "Q('x') + np.where(g == 'a', z, 0)",
    ],
)
def test_terms_give_formulaics_design(data, terms):
    expected = formulaic.model_matrix(terms, data).astype(float)
    result = fit_plain(f"y ~ {terms} | seg(s)", data, max_pieces=1)
    assert list(result.params) == list(expected)
    assert_allclose(result.pieces[0].ols.model.exog, expected, atol=1e-12)
    assert_allclose(result.predict(data[:7]), result.fittedvalues[:7])


def test_dot_is_every_column_but_the_response(data):
    result = segreg.fit("np.exp(y) ~ . - w | seg(s)", data)
    assert list(result.params) == ["Intercept", "s", "t", "x", "z", "g[T.b]", "g[T.c]"]


def test_seg_adds_no_regressor_and_takes_expressions(data):
    result = segreg.fit("y ~ 0 + x | seg(np.log(s), t + z)", data)
    assert list(result.params) == ["x"]
    assert list(result.rectangles)[:4:2] == ["np.log(s)_lower", "t + z_lower"]


PLAIN_NAMES = ["Sepal.Length", "Größe", "µ", "価格", "मूल्य", "yield"]


@pytest.mark.parametrize("name", [*PLAIN_NAMES, "a b", "a|b~c,)", "C", "np", "it's"])
def test_any_name_works_and_prints_as_typed(data, name):
    renamed = data.rename(columns={"s": name}).assign(a_b=0.0)
    result = segreg.fit(
        f"y ~ x + `{name}` + np.exp(center(`{name}`)) + C(g) | seg(`{name}`, t)", renamed
    )
    expected = segreg.fit("y ~ x + s + np.exp(center(s)) + C(g) | seg(s, t)", data)
    assert_allclose(result.params, expected.params)
    assert list(result.params)[2:4] == [name, f"np.exp(center(`{name}`))"]
    assert result.pieces[0].rule.startswith(f"{name} < 0.")
    assert_allclose(result.predict(renamed[:3]), result.fittedvalues[:3])


@pytest.mark.parametrize("name", PLAIN_NAMES)
def test_names_without_spaces_need_no_backticks(data, name):
    result = segreg.fit(f"y ~ x + np.sqrt({name}) | seg({name})", data.rename(columns={"s": name}))
    assert_allclose(result.params, segreg.fit("y ~ x + np.sqrt(s) | seg(s)", data).params)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", r"'y ~ x \| seg\(lat, lon\)'"),
        ("y ~ x + seg(s)", r"\| seg\("),
        ("y ~ x |", "one seg"),
        ("y ~ x | s + t", "one seg"),
        ("y ~ x | seg(s) + t", "one seg"),
        ("y ~ x | seg(s) | seg(t)", "one seg"),
        ("y ~ x | seg()", "name each coordinate"),
        ("y ~ x | seg(s,)", "name each coordinate"),
        ("y ~ x | seg('s')", "without quotes"),
        ("y ~ x | seg(s, s)", "twice"),
        ("y ~ | seg(s)", "no terms"),
        ("y ~ 0 | seg(s)", "nothing to estimate"),
        ("~ x | seg(s)", "needs a response"),
        ("y + z ~ x | seg(s)", "one column or one call"),
        ("y ~ y + x | seg(s)", "explain itself"),
        ("y ~ x | seg(y)", "explain itself"),
        ("y ~ x + | seg(s)", "Cannot read the terms"),
        ("y ~ x z | seg(s)", "Cannot read the terms"),
        ("y ~ x > 0 | seg(s)", r"I\(\.\.\.\)"),
        ("y ~ log(x | seg(s)", "closing"),
        ("y ~ `x | seg(s)", "quote"),
        ("y ~ x | seg(s t)", "backticks"),
        ("y ~ x | seg(poly(s, 2))", "must be one"),
        ("y ~ x:offset(z) | seg(s)", "interaction"),
        ("y ~ xx | seg(s)", "Did you mean 'x'"),
        ("y ~ bs(Z, df=4) | seg(s)", "Did you mean 'z'"),
        ("y ~ scale | seg(s)", "no column 'scale'"),
        ("y ~ ns(x, 3) | seg(s)", r"ns\(\), which is not defined"),
        ("y ~ bs(x, nonsense=1) | seg(s)", "Cannot compute"),
        ("y ~ poly(x, 100000000) | seg(s)", "1,000 design columns"),
        ("y ~ (x + z + t + w + s) ** 30 | seg(s)", "1,000 design columns"),
        (f"y ~ x | seg({', '.join(f's + {j}' for j in range(17))})", "the limit is 16"),
        (None, "must be text"),
    ],
)
def test_a_bad_formula_says_what_is_wrong(data, formula, message):
    with pytest.raises(SegregError, match=message):
        segreg.fit(formula, data)


FRAGMENTS = [*"~|+-*/:^(),.`'\"[]{} 012", "seg(", "y", "x", "s", "g", "log(", "**", "%in%", "é"]
soup = st.lists(st.sampled_from(FRAGMENTS), max_size=12).map("".join)


@settings(max_examples=max(400, settings().max_examples))
@given(st.text(max_size=40) | soup | st.builds("y ~ {} | seg({})".format, soup, soup))
def test_the_splitter_raises_only_our_error_and_loses_nothing(text):
    with contextlib.suppress(SegregError):
        parts = split_formula(text)
        again = f"{parts.response}~{parts.terms}|seg({','.join(parts.coordinates)})"
        assert "".join(again.split()) == "".join(text.split())
        parse_formula(text, ("y", "x", "s", "g"), ("x",))


@settings(max_examples=max(300, settings().max_examples))
@given(soup)
def test_any_terms_fit_or_raise_our_error(terms):
    with contextlib.suppress(SegregError):
        result = segreg.fit(f"y ~ x {terms} | seg(s)", two_regimes(30))
        assert np.isfinite(result.fittedvalues).all()


@given(st.text(st.characters(exclude_characters="`", exclude_categories=["Cs"]), min_size=1))
def test_backticks_protect_any_name(name):
    parts = split_formula(f"`{name}` ~ f(`{name}`) | seg(`{name}`, t)")
    assert parts.coordinates == (f"`{name}`", "t")

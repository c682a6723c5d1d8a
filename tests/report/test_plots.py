import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import segreg
from segreg import SegregError
from tests.helpers import FORMULA, in_a_field, two_regimes


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("kind", ["partition", "coef", "forest", "residuals"])
@pytest.mark.parametrize("coordinates", ["s", "when", "g", "s, g", "span, `$\\bad{$`, when"])
def test_every_kind_draws_for_every_sort_of_coordinate(data, kind, coordinates):
    data["span"] = pd.to_timedelta(data["s"] * 90, "D")
    data["when"] = pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + data["span"]
    data["$\\bad{$"], data["g"] = data["t"], data["g"].replace("a", "$\\worse{$")
    drawn = segreg.fit(f"y ~ `$\\bad{{$` + x | seg({coordinates})", data).plot(kind)
    assert isinstance(drawn, Axes | Figure)
    drawn.figure.canvas.draw()  # This raises if a name is read as mathematics.


def test_one_coordinate_shows_the_fitted_lines(data):
    result = segreg.fit("y ~ s | seg(s)", data)
    ax = plt.subplots()[1]
    assert result.plot(ax=ax) is ax
    assert len(ax.lines) == result.n_pieces
    for line in ax.lines:
        # A line ends on the cut, which belongs to the next piece.
        assert_allclose(line.get_ydata()[:-1], result.predict({"s": line.get_xdata()[:-1]}))


def test_the_map_shows_each_rectangle_in_its_coefficients_colour(boston):
    result = segreg.fit("medv ~ rm + crim | seg(lat, lon)", boston)
    ax = result.plot("coef", term="crim")
    boxes = ax.collections[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat")
    assert_allclose(boxes.get_array(), result.params["crim"])
    west = [path.vertices[0, 0] for path in boxes.get_paths()]
    assert_allclose(west, result.rectangles["lon_lower"].clip(ax.get_xlim()[0]))
    assert ax.figure.axes[1].get_ylabel() == "coefficient of crim"


def points_in(ax):
    return np.vstack([c.get_offsets() for c in ax.collections if isinstance(c, PathCollection)])


def test_with_three_coordinates_every_piece_and_row_is_in_its_own_panel():
    data, truth = segreg.datasets.make_piecewise(
        4000, layout="checkerboard", n_coords=3, n_pieces=8
    )
    data["level"] = np.array(list("abcd"))[(data["s3"] * 4).astype(int)]
    result = segreg.fit(truth.formula.replace("s3", "level"), data)
    *panels, _ = result.plot().axes
    assert {int(text.get_text()) for ax in panels for text in ax.texts} == set(result.labels)
    for ax in panels:
        levels = re.findall(r"\b[a-d]\b", ax.get_title())
        assert_allclose(points_in(ax), data.loc[data["level"].isin(levels), ["s1", "s2"]])
    ax = segreg.fit(truth.formula, data).plot(coords=["s3", "s1"], at={"s2": 0.1})
    assert len(points_in(ax)) == len(data.query(ax.get_title())) < 4000
    assert len(ax.collections[0].get_paths()) == 4


def test_a_map_leaves_the_callers_own_in_view(boston):
    ax = plt.subplots()[1]
    ax.imshow(np.eye(3), extent=(-72, -70, 41, 43), aspect="auto")
    result = segreg.fit("medv ~ rm + crim | seg(lat, lon)", boston)
    result.plot("coef", term="crim", ax=ax)
    assert (ax.get_xlim(), len(points_in(ax))) == ((-72, -70), 506)
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(42.2)), rel=1e-3)
    areas = [c for c in ax.collections if isinstance(c, PolyCollection)]
    assert all((area.get_facecolor()[:, 3] < 0.3).all() for area in areas)
    hatched = sum(len(area.get_paths()) for area in areas if area.get_hatch())
    assert hatched == (result.pvalues["crim"] > 0.05).sum() > 0


def test_a_colour_bar_spans_the_values_drawn():
    data, truth = segreg.datasets.make_piecewise(2000, n_pieces=4, n_regressors=1)
    result = segreg.fit(truth.formula, data)
    bar = result.plot("coef", term="x1").figure.axes[1]
    assert_allclose(bar.get_ylim(), result.params["x1"].agg(["min", "max"]))


def test_a_series_shows_its_fitted_values_and_its_cuts_intervals(data):
    result = segreg.fit("y ~ x | seg(s)", data)
    ax = result.plot("partition", figsize=(9, 3))
    assert_allclose(
        np.concatenate([line.get_ydata() for line in ax.lines]),
        result.fittedvalues[data["s"].argsort()],
    )
    assert [text.get_text() for text in ax.texts] == ["0", "1"]
    span = ax.transData.inverted().transform(ax.patches[0].get_window_extent())[:, 0]
    assert_allclose(span, result.cuts().loc[0, ["lower", "upper"]].astype(float))
    assert ax.figure.get_size_inches().tolist() == [9, 3]


def test_labels_of_many_pieces_do_not_collide():
    data, truth = segreg.datasets.make_piecewise(n_pieces=40, n_regressors=1, sigma=0.2)
    result = segreg.fit(truth.formula, data)
    for labels in (result.plot().texts, result.plot("forest", term="x1").get_yticklabels()):
        labels[0].figure.canvas.draw()
        boxes = [label.get_window_extent() for label in labels]
        assert [box.count_overlaps(boxes) for box in boxes] == [1] * result.n_pieces
    assert labels[3].get_text() == f"3: {result.pieces[3].rule}"


def test_an_estimate_off_the_axis_is_marked():
    data, truth = segreg.datasets.make_piecewise(2000, n_pieces=12, n_regressors=1, sigma=0.2)
    data["y"] += 500 * data["x1"] * (truth.labels == 5)
    ax = segreg.fit(truth.formula, data).plot("forest", term="x1")
    assert ax.get_xlim()[1] < 100
    assert "off the axis" in ax.get_xlabel()


def test_residual_panels_go_in_an_array_of_axes_and_have_cooks_contours(data):
    figure, axes = plt.subplots(2, 2)
    assert segreg.fit(FORMULA, data).plot("residuals", ax=axes) is figure
    line = next(line for line in axes[1, 1].lines if not line.get_label().startswith("_"))
    leverage, size = line.get_data()
    assert_allclose(size**2 * leverage / (2 * (1 - leverage)), float(line.get_label()))


def test_the_forest_shows_the_intervals(data):
    result = segreg.fit(FORMULA, data)
    segments = result.plot("forest", term="x").collections[0].get_segments()
    assert_allclose(np.array(segments)[:, :, 0], result.conf_int().xs("x", level="term"))


def test_many_rows_are_thinned_but_outliers_stay():
    data = two_regimes(100_000)
    data.loc[12_345, "y"] += 9
    points = segreg.fit(FORMULA, data).plot("residuals").axes[0].collections[0].get_offsets()
    assert len(points) < 6000
    assert points[:, 1].max() > 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "map"}, "Choose from partition"),
        ({"kind": "coef", "term": "q"}, "not a term"),
        ({"kind": "residuals", "ax": Figure().subplots()}, "has 4 panels"),
        ({"kind": "forest", "ax": Figure().subplots()}, "Pass term="),
        ({"ax": object()}, "must be matplotlib axes"),
        ({"figsize": 3}, "a width and a height"),
        ({"coords": ["s", "q"]}, "not a coordinate"),
        ({"coords": ["s"]}, "two coordinates"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(SegregError, match=message):
        segreg.fit(FORMULA, data).plot(**options)


@pytest.mark.parametrize(
    "correlation", ["auto", "field(t)", "field(t, by=g)", "field(s, t, x)", "group(g)"]
)
def test_the_field_is_drawn_for_every_structure(correlation):
    data = in_a_field(240, jump=0).assign(g=["$\\bad{$", "b", "c"] * 80)
    result = segreg.fit(FORMULA, data, correlation=correlation, max_pieces=1)
    ax = result.plot("field")
    ax.figure.canvas.draw()
    assert ax.collections or ax.lines
    if correlation == "field(t)":
        new = pd.DataFrame({"t": ax.lines[0].get_xdata(), "s": 0.5, "x": 0.0})
        field = result.predict(new) - result.predict(new, field=False)
        assert_allclose(ax.lines[0].get_ydata(), field, atol=1e-6)


def test_a_plain_fit_has_no_field_to_draw(data):
    with pytest.raises(SegregError, match="correlation="):
        segreg.fit(FORMULA, data).plot("field")


def is_painted(ax, x, y):
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    column, line = ax.transData.transform((x, y)).astype(int)
    return bool((image[line, column, :3] < 250).any())


def test_a_map_fills_rectangles_near_their_rows_and_leaves_the_sea_between_arcs():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, 1500)
    a, b = np.array([np.cos(angle), np.sin(angle)]) * rng.uniform(0.8, 1, 1500)
    data = pd.DataFrame({"a": a, "b": b, "y": 3 * (a > 0.5) + rng.normal(size=1500)})
    ax = segreg.fit("y ~ 1 | seg(a, b)", data).plot()
    assert all(is_painted(ax, 0.9 * np.cos(at), 0.9 * np.sin(at)) for at in range(7))
    assert not any(is_painted(ax, *at) for at in [(0, 0), (-0.4, 0.3), (-0.95, 0.95)])


def test_scattered_rows_leave_no_holes(data):
    ax = segreg.fit(FORMULA, data).plot()
    steps = np.linspace(0.1, 0.9, 5)
    assert all(is_painted(ax, x, y) for x in steps for y in steps)


@pytest.mark.parametrize("levels", [["a", "b"], [0, 1]])
def test_a_category_has_its_whole_band_where_it_has_rows(levels):
    data = two_regimes(600).assign(g=levels * 300).query("s < 0.6 or g == @levels[0]")
    ax = segreg.fit("y ~ x | seg(s, g)", data).plot()
    assert all(is_painted(ax, x, y) for x in (0.1, 0.3) for y in (-0.45, 0.45, 0.55, 1.45))
    assert is_painted(ax, 0.9, 0.45)
    assert not is_painted(ax, 0.9, 1.2)


def growth(groups):
    rng = np.random.default_rng(0)
    t, code = rng.uniform(0, 20, 600), rng.integers(len(groups), size=600)
    y = t * (1 + (code == 0)) + rng.normal(size=600)
    return pd.DataFrame({"t": t, "g": np.array(groups)[code], "y": y})


@pytest.mark.parametrize("groups", [["a", "b", "$\\bad{$"], [1, 2, 3]])
def test_growth_by_group_is_a_line_for_each(groups):
    result = segreg.fit("y ~ t | seg(t, g)", growth(groups))
    ax = result.plot()
    ax.figure.canvas.draw()
    legend = ax.get_legend()
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.lines)) == ("t", "y", 3)
    for group in groups:
        at = [text.get_text() for text in legend.get_texts()].index(f"g = {group}")
        (line,) = (one for one in ax.lines if one.get_color() == legend.get_lines()[at].get_color())
        assert_allclose(line.get_ydata(), result.predict({"t": line.get_xdata(), "g": group}))
    assert result.plot("partition").get_ylabel() == "g"


def test_many_groups_get_a_line_for_each_piece():
    result = segreg.fit("y ~ t | seg(t, g)", growth(list("abcdefghijklmno")))
    assert len(result.plot().lines) == result.n_pieces == 2


def test_the_one_term_that_varies_is_shown_unless_it_is_a_coordinate(data):
    def label(formula):
        figure = segreg.fit(formula, data).plot().figure
        return figure.axes[-1].get_ylabel()

    assert label("y ~ x | seg(s, t)") == "coefficient of x"
    assert label("y ~ x + shared(1 + t) | seg(s)") == "coefficient of x"
    assert label("y ~ x + t | seg(s, t)") == "mean y"
    assert label("y ~ s | seg(s, t)") == "mean y"
    assert label("y ~ np.log(s) | seg(s)") == "y"


@pytest.mark.parametrize(("n", "family"), [(500, "binomial"), (20_000, None)])
def test_many_rows_or_few_values_get_the_means_of_bins(n, family):
    rng = np.random.default_rng(0)
    t = rng.integers(10, size=n)
    y = rng.random(n) < 0.2 + 0.5 * (t > 3) if family else rng.normal(t > 3)
    data = pd.DataFrame({"t": t, "y": y})
    ax = segreg.fit("y ~ 1 | seg(t)", data, family=family).plot()
    assert_allclose(points_in(ax), data.groupby("t", as_index=False).mean())


def test_bins_are_of_rates_weighted_by_their_exposure():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": rng.integers(8, size=3000), "pop": rng.lognormal(0, 1, 3000)})
    data["y"] = rng.poisson(data["pop"] * (2 + (data["t"] > 3)))
    ax = segreg.fit("y ~ offset(np.log(pop)) | seg(t)", data, family="poisson").plot()
    sums = data.groupby("t").sum()
    assert_allclose(points_in(ax)[:, 1], sums["y"] / sums["pop"])


def test_bins_follow_the_line_when_a_field_runs_along_another_column():
    rng, season = np.random.default_rng(0), np.sin(np.arange(3000) / 58)
    x = season + 0.3 * rng.normal(size=3000)
    data = pd.DataFrame(
        {"x": x, "day": np.arange(3000), "y": x - 4 * season + rng.normal(size=3000)}
    )
    result = segreg.fit("y ~ x | seg(x)", data, correlation="field(day)", max_pieces=1)
    assert np.polyfit(x, data["y"], 1)[0] < -2
    slope = np.polyfit(*points_in(result.plot()).T, 1)[0]
    assert slope == pytest.approx(result.params.loc[0, "x"], abs=0.15)


def test_a_few_wild_rows_do_not_set_an_axis(data):
    data.loc[[3, 4], "y"], data.loc[5, "s"] = -999, 9999
    ax = segreg.fit("y ~ 1 | seg(s)", data, loss="huber").plot()
    assert np.abs([*ax.get_xlim(), *ax.get_ylim()]).max() < 20
    assert "3 rows off the axis" in [text.get_text() for text in ax.texts]
    ax = segreg.fit(FORMULA, data).plot()
    assert ax.get_xlim()[1] < 1.1
    assert "1 row off the axis" in [text.get_text() for text in ax.texts]


def test_a_colour_scale_does_not_magnify_noise(data):
    result = segreg.fit(FORMULA, data, cuts={"t": [0.5]})
    assert np.ptp(result.plot().figure.axes[1].get_ylim()) > 7 * result.bse["x"].min()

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
    ax = result.plot(figsize=(9, 3))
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

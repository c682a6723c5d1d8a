import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes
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
        assert_allclose(line.get_ydata(), result.predict({"s": line.get_xdata()}))


def test_the_map_shows_each_rectangle_in_its_coefficients_colour(boston):
    result = segreg.fit("medv ~ rm + crim | seg(lat, lon)", boston)
    ax = result.plot("coef", term="crim")
    boxes = ax.collections[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat")
    assert_allclose(boxes.get_array(), result.params["crim"])
    west = [path.vertices[0, 0] for path in boxes.get_paths()]
    assert_allclose(west, result.rectangles["lon_lower"].clip(ax.get_xlim()[0]))
    assert ax.figure.axes[1].get_ylabel() == "coefficient of crim"


def test_three_coordinates_are_sliced():
    data, truth = segreg.datasets.make_piecewise(
        4000, layout="checkerboard", n_coords=3, n_pieces=8
    )
    result = segreg.fit(truth.formula, data)
    assert len(result.plot().axes) >= 3
    ax = result.plot(coords=["s3", "s1"], at={"s2": 0.1})
    assert (ax.get_xlabel(), ax.get_title()) == ("s3", "s2 = 0.1")
    assert len(ax.collections[0].get_paths()) == 4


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
        ({"kind": "residuals", "ax": object()}, "takes no ax"),
        ({"kind": "forest", "ax": object()}, "Pass term="),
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
    data = in_a_field(120).assign(g=["$\\bad{$", "b", "c"] * 40)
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

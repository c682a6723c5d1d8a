"""What whole analyses need of pictures, tables and the summary."""

import re

import geopandas
import maketables
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
import statsmodels.formula.api as smf
from matplotlib.collections import PathCollection, PolyCollection, QuadMesh
from numpy.testing import assert_allclose

import segreg

PANEL = "y ~ x_1 + shared(w) + absorb(unit, year) | seg(q)"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def collections(ax, kind):
    return [drawn for drawn in ax.collections if type(drawn) is kind]


def fills_of(ax):
    return np.vstack([drawn.get_facecolors() for drawn in collections(ax, PolyCollection)])


def values_of(colours, ax):
    """Read colours off the colour bar, as a reader would."""
    bar = ax.figure.axes[-1]._colorbar
    values = np.linspace(bar.vmin, bar.vmax, 2001)
    scale = bar.cmap(bar.norm(values))
    return np.array([values[np.abs(scale - colour).sum(1).argmin()] for colour in colours])


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(800, 3)), columns=["x_1", "w", "q"])
    data["unit"], data["year"] = np.divmod(np.arange(800), 20)
    effects = rng.normal(0, 20, 40)[data["unit"]] + rng.normal(0, 5, 20)[data["year"]]
    data["y"] = effects + 9 * data["w"] + data["x_1"] * np.where(data["q"] > 0, 3, 1)
    data["y"] += rng.normal(0, 0.5, 800)
    return data


@pytest.fixture(scope="module")
def counties():
    rng = np.random.default_rng(0)
    cells = [shapely.box(i, j, i + 1, j + 1) for i in range(10) for j in range(10)]
    data = geopandas.GeoDataFrame({"x": rng.normal(size=100)}, geometry=cells, crs=26986)
    data["y"] = data["x"] * np.where(data.centroid.x > 5, 3, 1) + rng.normal(0, 0.3, 100)
    return data


def test_a_map_with_an_exposure_shows_rates(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0, 10, (400, 2)), columns=["lon", "lat"])
    east = data["lon"] > 5  # It has three times the rate, and a twentieth of the people.
    data["pop"] = np.where(east, 5e3, 1e5)
    data["cases"] = rng.poisson(data["pop"] * np.where(east, 0.003, 0.001))
    result = segreg.fit("cases ~ offset(np.log(pop)) | seg(lon, lat)", data, family="poisson")
    sums = data.groupby(east).sum()
    ax = result.plot()
    assert_allclose(values_of(fills_of(ax), ax), sums["cases"] / sums["pop"], rtol=0.02)
    result.save(tmp_path / "model.json")
    for drawn in (ax, segreg.load(tmp_path / "model.json").plot()):
        assert drawn.figure.axes[-1].get_ylabel() == "cases per 100,000 pop"


def test_a_trend_in_rates_is_a_line_of_rates_with_a_band():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"year": np.arange(1980, 2020), "pop": rng.uniform(5e5, 1.5e6, 40)})
    knots, log_rates = [1980, 2000, 2020], [-7, -6.5, -7.5]
    data["cases"] = rng.poisson(data["pop"] * np.exp(np.interp(data["year"], knots, log_rates)))
    formula = "cases ~ year + offset(np.log(pop)) | seg(year)"
    ax = segreg.fit(formula, data, family="poisson", continuous=True).plot()
    year, rate = np.vstack([line.get_xydata() for line in ax.lines]).T
    assert_allclose(rate, np.exp(np.interp(year, knots, log_rates)), rtol=0.05)
    assert "band" in ax.get_title()


def test_fills_match_the_colour_bar():
    rng = np.random.default_rng(0)
    lon, lat, x = rng.uniform(0, 3, (3, 900))
    data = {"lon": lon, "lat": lat, "x": x}
    data["y"] = np.array([10, 3, -2])[lon.astype(int)] * x + rng.normal(0, 0.3, 900)
    result = segreg.fit("y ~ x | seg(lon, lat)", data)
    ax = result.plot("coef", term="x")
    assert_allclose(values_of(fills_of(ax), ax), [10, 3, -2], atol=0.3)


def test_polygons_are_drawn_as_polygons(counties):
    ax = segreg.fit("y ~ x | seg(geometry)", counties).plot("coef", term="x")
    drawn = collections(ax, PathCollection)[0]
    shapes = [shapely.Polygon(path.vertices) for path in drawn.get_paths()]
    assert shapely.union_all(shapes).equals(counties.union_all())
    slopes = [3 if shape.centroid.x > 5 else 1 for shape in shapes]
    assert_allclose(values_of(drawn.get_facecolors(), ax), slopes, atol=0.15)


def test_pieces_cover_their_polygons_and_augment_keeps_them(counties, tmp_path):
    result = segreg.fit("y ~ x | seg(geometry)", counties)
    result.save(tmp_path / "model.json")
    for model in (result, segreg.load(tmp_path / "model.json")):
        assert_allclose(model.to_geodataframe().total_bounds, counties.total_bounds)
    assert result.augment().crs == counties.crs
    assert result.augment().geometry.geom_equals(counties.geometry).all()


def test_a_grid_is_a_raster_with_its_holes():
    lat, lon = np.divmod(np.arange(300.0), 20)
    data = pd.DataFrame(
        {"lat": lat, "lon": lon, "y": 5.0 * (lon > 8) + np.sin(np.arange(300) ** 2)}
    )
    ax = segreg.fit("y ~ 1 | seg(lon, lat)", data.drop(index=[21, 22])).plot()
    (raster,) = collections(ax, QuadMesh)
    assert np.flatnonzero(raster.get_array()[..., 3] == 0).tolist() == [21, 22]


def test_the_plot_of_the_rows_takes_out_shared_terms_and_effects(panel):
    ax = segreg.fit(PANEL, panel).plot("partition")
    fits = [np.polyfit(*d.get_offsets().T, 1, full=True) for d in collections(ax, PathCollection)]
    assert_allclose([fit[0][0] for fit in fits], [1, 3], atol=0.1)
    assert sum(fit[1][0] for fit in fits) / len(panel) == pytest.approx(0.25, rel=0.2)


def test_the_within_r_squared_is_that_of_dummies(panel):
    result = segreg.fit(PANEL, panel, cuts={"q": [0]})
    effects = smf.ols("y ~ C(unit) + C(year)", panel).fit()
    whole = smf.ols("y ~ x_1 * I(q >= 0) + w + C(unit) + C(year)", panel).fit()
    shown = re.search(r"Within R-squared: (\S+)", str(result.summary()))[1]
    assert float(shown) == pytest.approx(1 - whole.ssr / effects.ssr, abs=1e-4)


def test_a_table_has_labels_rules_sizes_and_cuts(panel):
    result = segreg.fit(PANEL, panel)
    column = maketables.ETable([result], labels={"x_1": "Price"}).df.droplevel(0).iloc[:, 0]
    assert sum(name.startswith("Price") for name in column.index) == 2
    assert column["Piece 0"].startswith("q below")
    assert int(column["Observations in piece 1"]) == (panel["q"] > 0).sum()
    assert column["Cut 0 (95 pct. interval)"].startswith("q: ")


def test_a_table_beside_another_package_is_safe_in_latex(panel):
    baseline = smf.ols("y ~ w", panel).fit()
    tex = maketables.ETable([baseline, segreg.fit(PANEL, panel)]).make(type="tex")
    assert not re.search(r"(?<!\\)_", tex)


def test_a_table_keeps_the_deviance_explained_apart(panel):
    counts = panel.assign(y=np.random.default_rng(0).poisson(np.exp(panel["w"])))
    models = [segreg.fit("y ~ w | seg(q)", counts, family=family) for family in (None, "poisson")]
    table = maketables.ETable(models).df.droplevel(0)
    assert (table.loc["R²"] != "-").tolist() == [True, False]
    assert (table.loc["Deviance explained"] != "-").tolist() == [False, True]


def test_the_r_squared_under_a_long_field_is_that_of_a_good_fit():
    rng = np.random.default_rng(0)
    t = np.r_[rng.uniform(0, 1, 280), rng.uniform(1, 60, 20)]
    x = rng.normal(size=300)
    data = {"t": t, "x": x, "y": 3 * x + 0.1 * t + rng.normal(0, 0.1, 300)}
    result = segreg.fit("y ~ x | seg(t)", data, correlation="field(t)", max_pieces=1)
    summary = str(result.summary())
    shown = re.search(r"without the field: (\S+)", summary)[1]
    assert float(shown) == pytest.approx(1 - result.resid.var(ddof=0) / data["y"].var(), abs=1e-3)
    assert "the field included" in summary

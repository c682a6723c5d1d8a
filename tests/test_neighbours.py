"""What other libraries make of a result."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.anova import anova_lm

import segreg
from tests.simulated import panel


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("terms", ["x", "x * g + np.log(z)", "0 + x + z"])
def test_a_pieces_ols_is_like_a_formula_fit(data, terms, weighted):
    result = segreg.fit(
        f"y ~ {terms} | seg(s)", data, n_pieces=2, weights="w" if weighted else None
    )
    rows, ours = data[result.labels == 1], pickle.loads(pickle.dumps(result.pieces[1].ols))
    peer = smf.wls(f"y ~ {terms}", rows, weights=rows["w"] if weighted else 1.0).fit()
    for kind in (2, 3):
        found, expected = (anova_lm(fit, typ=kind).sort_index() for fit in (ours, peer))
        pd.testing.assert_frame_equal(found, expected)
    new = data[["z", "g", "x"]].iloc[:9]
    pd.testing.assert_series_equal(ours.predict(new), peer.predict(new))
    assert_allclose(ours.get_prediction(new).conf_int(), peer.get_prediction(new).conf_int())
    for matrix in (ours.model.exog, pd.DataFrame(ours.model.exog), ours.model.data.orig_exog):
        assert_allclose(ours.predict(matrix), ours.fittedvalues)


def test_maketables_lists_the_pieces():
    maketables = pytest.importorskip("maketables")
    data = panel(0, 60, 10, 2).assign(z=lambda d: np.sin(d.index))
    result = segreg.fit("y ~ x + shared(z) + absorb(unit) | seg(lat, lon, year)", data)
    cells = maketables.ETable([result]).df.iloc[:, 0].droplevel(0)
    assert float(
        cells["x \N{MULTIPLICATION SIGN} piece 1"].split()[0].rstrip("*")
    ) == pytest.approx(result.params.loc[1, "x"], abs=1e-3)
    assert {"z", "unit", "Pieces"} <= set(cells.index)
    assert cells["Observations"] == "600"

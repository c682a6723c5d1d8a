"""The test of whether a search under independent errors can be believed."""

import numpy as np
import pytest
from scipy import stats

import segreg
from segreg.selection import automatic
from segreg.selection.dependence import within_groups
from tests.helpers import fit_plain
from tests.placebos import MAP, SERIES, mapped, stepped


@pytest.fixture
def findings(monkeypatch):
    """Return a function that gives what the test finds, and goes no further."""

    class StopError(Exception):
        pass

    screen = automatic.screen

    def stop(*given):
        raise StopError(screen(*given))

    def of(formula, data):
        with pytest.raises(StopError) as stopped:
            segreg.fit(formula, data)
        return stopped.value.args[0]

    monkeypatch.setattr(automatic, "screen", stop)
    return of


def test_independent_errors_seldom_raise_an_alarm(findings):
    alarms = [not findings(MAP, mapped(seed, n=300, share=0)).are_clean for seed in range(60)]
    assert np.mean(alarms) < 0.12


def test_dependence_that_false_pieces_have_soaked_up_is_still_found(findings):
    draws = [stepped(seed, n=100, rho=0.9, nugget=0.5) for seed in range(20)]
    split = [findings(SERIES, data) for data in draws if fit_plain(SERIES, data).n_pieces > 1]
    assert sum(not found.in_pieces for found in split) >= 5
    assert sum(not found.across_cuts for found in split) <= 2


def test_the_test_within_groups_agrees_with_the_analysis_of_variance():
    rng, groups = np.random.default_rng(0), np.arange(200).repeat(10)
    values = rng.normal(size=2000) + 0.15 * rng.normal(size=200)[groups]
    correlation, pvalue = within_groups(values - values.mean(), groups)
    anova = stats.f_oneway(*values.reshape(200, 10))
    assert correlation == pytest.approx((anova.statistic - 1) / (anova.statistic + 9), abs=0.002)
    assert stats.norm.isf(pvalue) == pytest.approx(stats.norm.isf(anova.pvalue), abs=0.3)

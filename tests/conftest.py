import gc

import matplotlib as mpl
import pytest
from hypothesis import HealthCheck, settings

import segreg
from tests.helpers import two_regimes

mpl.use("agg")
settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=1000)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="module")
def _spare_the_collector():
    """Libraries collect garbage often, and would walk all that was imported or compiled so far."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def boston():
    return segreg.datasets.load_boston()


@pytest.fixture
def data():
    return two_regimes()

"""Settings and generated studies that many tests share."""

import os

import matplotlib
import pytest
from hypothesis import settings

import bayes_mnar as bm
import bayes_mnar.errors

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, database=None, deadline=None, max_examples=30)
settings.load_profile("quick")


def pytest_configure():
    """The workers of `-n auto` fill the cores, and would slow each other with BLAS threads."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _forget_shown_warnings():
    """A warning that one test displayed must not be left out of another's printout."""
    bayes_mnar.errors._SHOWN_WARNINGS.clear()


@pytest.fixture(scope="session")
def example1():
    return bm.load_scenario("example1")


@pytest.fixture(scope="session")
def study1(example1):
    """Stage-one data from Example 1, and the same rows with every outcome."""
    return example1.generate(seed=1)


@pytest.fixture(scope="session")
def posterior1(example1, study1):
    return bm.fit(example1.model, study1[0], draws=100, seed=1)


@pytest.fixture(scope="session")
def design1(posterior1):
    return bm.robust_design(posterior1, c1=0.3)


@pytest.fixture(scope="session")
def plan1(design1, study1):
    return bm.draw_plan(design1, study1[0], id="id", seed=1)


@pytest.fixture
def recovered1(plan1, study1):
    return study1[1].loc[plan1.contacts.index, ["id", "y"]]

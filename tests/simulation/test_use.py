"""Running simulations: workers and seeds, memory, curves, plots and bad input."""

import multiprocessing
import tracemalloc
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from matplotlib.figure import Figure

from bayes_mnar.design import local_design
from bayes_mnar.errors import DataError, DesignError, LimitError, MnarError, ModelError
from bayes_mnar.model.region import Region
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.parameter_draws.model_file import load_scenario
from bayes_mnar.parameter_draws.resampled import Resampled
from bayes_mnar.simulation import InvalidScheme, power_curve, simulate_power

TRUTH, REGION = load_scenario("example1"), Region({"x": (None, 2.9)})


def run_simulation(truth=TRUTH, design=REGION, **changes):
    options = {"c1": 0.3, "replicates": 1200, "seed": 7, "workers": 1} | changes
    return simulate_power(truth, design, **options)


def assert_same(left, right):
    pd.testing.assert_frame_equal(left.to_frame(), right.to_frame(), check_exact=True)


@pytest.mark.slow
def test_a_seed_gives_the_same_numbers_on_threads_and_on_dask():
    nonlinear_options = {"model": SelectionModel("y ~ x", "x + y + I(y**2)"), "answer_rate": 0.8}
    serial = [run_simulation(), run_simulation(**nonlinear_options)]
    assert_same(run_simulation(workers=3), serial[0])
    assert_same(run_simulation(workers=3, **nonlinear_options), serial[1])
    assert run_simulation(seed=8).mse != serial[0].mse
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            scheduler_kwargs=scheduler,
            **loopback,
        ) as cluster,
        Client(cluster) as client,
    ):
        assert_same(run_simulation(client=client), serial[0])
        assert_same(run_simulation(client=client, **nonlinear_options), serial[1])


def test_a_run_without_a_seed_records_the_one_that_repeats_it():
    first = run_simulation(seed=None, replicates=50)
    assert_same(run_simulation(seed=first.seed, replicates=50), first)
    with pytest.raises(FrozenInstanceError):
        first.seed = 1


def test_workers_are_not_processes_so_scripts_need_no_main_guard(monkeypatch):
    monkeypatch.delattr(multiprocessing.process.BaseProcess, "start")
    assert run_simulation(workers=2).replicates == 1200


def test_memory_does_not_grow_with_the_replicates():
    peaks = []
    for replicates in (10, 1000, 5000):
        tracemalloc.start()
        run_simulation(replicates=replicates)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.05 * peaks[1]


def test_the_plot_shows_the_power_at_other_levels():
    ax = run_simulation().plot(Figure().subplots())
    levels, shares = ax.lines[0].get_data()
    assert np.interp(0.01, levels, shares) == pytest.approx(run_simulation(alpha=0.01).power)
    assert ax.get_xlabel() and ax.get_ylabel()


def test_a_curve_holds_the_simulation_of_each_design_at_each_c1():
    options = {"replicates": 400, "seed": 7, "workers": 1}
    curve = power_curve(TRUTH, [1, 0.3], **options)
    table = curve.to_frame().set_index(["design", "c1"])
    assert_same(
        curve.simulations["optimal", 0.3],
        run_simulation(design=local_design(TRUTH, c1=0.3), **options),
    )
    assert table.loc[("optimal", 1), "mse"] == table.loc[("random", 1), "mse"]
    assert "differ most at c1 = 0.3, where 'optimal'" in curve.conclusion()
    drawn = curve.plot(Figure().subplots(), what="mse").lines[0].get_ydata()
    assert list(drawn) == table.loc["optimal", "mse"].tolist()


def test_a_curve_marks_an_invalid_scheme_whatever_it_is_called():
    designs = {"cheap": InvalidScheme("highest"), "region": REGION}
    curve = power_curve(load_scenario("mar_scenario2"), 0.3, designs, replicates=50, seed=1)
    legend = [text.get_text() for text in curve.plot(Figure().subplots()).get_legend().texts]
    assert "cheap (INVALID)" in legend and "INVALID" in curve.notes[0]
    assert "Type I error" in curve.title and "mse[x:y]" in curve.to_frame()


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"truth": "example1"}, ModelError, "load_scenario"),
        ({"design": {"x": (None, 2)}}, DesignError, "Region"),
        ({"design": Region({"X": (None, 2)})}, DesignError, "Did you mean 'x'"),
        ({"design": Region({"x": (900, None)})}, DesignError, "almost no units"),
        ({"design": InvalidScheme("highest", "age")}, DesignError, "numeric covariate"),
        ({"c1": None}, DesignError, "Give the budget"),
        ({"c1": 30}, DesignError, "Write 30% as 0.3"),
        ({"answer_rate": 70}, MnarError, "Write 70% as 0.7"),
        ({"answer_rate": 0}, MnarError, "answer_rate"),
        ({"alpha": 5}, MnarError, "alpha"),
        ({"replicates": 0}, MnarError, "replicates"),
        ({"replicates": 10**12}, LimitError, "replicates"),
        ({"workers": 0}, MnarError, "workers"),
        ({"client": "cluster"}, MnarError, "Client"),
        ({"model": "y ~ x"}, ModelError, "SelectionModel"),
        ({"model": SelectionModel("score ~ x")}, ModelError, "same name"),
        ({"model": SelectionModel("y ~ x + age")}, ModelError, "'age'"),
        ({"model": SelectionModel("y ~ x", "x + log(y)")}, ModelError, "undefined"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(changes, error, words):
    with pytest.raises(error, match=words):
        run_simulation(**changes)


def test_other_bad_input_is_refused_too():
    graded = local_design(TRUTH, c1=0.3, shape="graded")
    with pytest.raises(DesignError, match="logit link only"):
        run_simulation(load_scenario("example1_probit"), graded)
    with pytest.raises(MnarError, match="'highest'"):
        InvalidScheme("top")
    with pytest.raises(DesignError, match="at least one value of c1"):
        power_curve(TRUTH, [])
    with pytest.raises(DataError, match="dropna"):
        Resampled(TRUTH.model, TRUTH.generate(seed=1)[0], lam=[0, 0], psi=[0])

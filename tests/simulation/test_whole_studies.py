"""Simulated studies with waves and several outcomes, against their predictions."""

import numpy as np
import pytest
from two_outcomes import fit_outcomes, generate_study

import bayes_mnar as bm
from bayes_mnar.errors import DesignError
from bayes_mnar.simulation import InvalidScheme, waves

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
EXAMPLE, RANDOM = bm.load_scenario("example1"), bm.Region({})


@pytest.fixture
def few_estimates(monkeypatch):
    monkeypatch.setattr(waves, "MAX_ESTIMATED_STUDIES", 10)


@pytest.mark.parametrize(
    "name", ["example1", pytest.param("example1_probit", marks=pytest.mark.slow)]
)
def test_power_and_contacts_are_as_predicted(name, few_estimates):
    truth = bm.load_scenario(name)
    design = bm.evaluate(truth, bm.Region({"x": (None, 5)}), waves=[30, 30, 60], answer_rate=0.8)
    simulation = bm.simulate_power(truth, design, replicates=1500, seed=1)
    assert abs(simulation.power - design.power) < 3.5 * simulation.power_se
    assert simulation.contacted == pytest.approx(simulation.stopped @ [30, 60, 120])
    assert abs(simulation.contacted - design.expected_contacts) < 3.5 * 40 / np.sqrt(1500)
    assert simulation.most_contacted == 120
    assert simulation.accuracy["studies"].item() == 0  # A region leaves units without a chance.


def test_the_estimate_of_a_plain_study_is_simulated_on_request():
    design = bm.evaluate(EXAMPLE, RANDOM, c1=0.3)
    row = bm.simulate_power(EXAMPLE, design, replicates=200, seed=1).accuracy.loc["y", "mean"]
    assert abs(row["bias"]) < 3.5 * row["bias_se"]
    assert row["se"] == pytest.approx(design.se, rel=3.5 / np.sqrt(400))
    assert row["coverage"] > 0.95 - 3.5 * np.sqrt(0.05 * 0.95 / 200)


def test_an_invalid_scheme_has_no_waves():
    with pytest.raises(DesignError, match="one wave"):
        bm.simulate_power(EXAMPLE, InvalidScheme("highest"), c1=0.3, waves=2)


@pytest.mark.slow
@pytest.mark.parametrize("width", [1e-4, 0.4])
def test_the_joint_test_has_its_level_and_its_predicted_power(width, few_estimates):
    truth = fit_outcomes(
        generate_study(skipping=0.2), priors={"psi": bm.Prior("Normal", mu=0, sigma=width)}
    )
    design = bm.evaluate(truth, RANDOM, waves=[60, 60, 120])
    simulation = bm.simulate_power(truth, design, replicates=1500, seed=1)
    assert abs(simulation.power - design.power) < 3.5 * simulation.power_se
    assert abs(simulation.contacted - design.expected_contacts) < 3.5 * 80 / np.sqrt(1500)


@pytest.mark.slow
def test_workers_and_a_cluster_give_the_same_numbers():
    distributed = pytest.importorskip("distributed")
    truth = fit_outcomes(generate_study(n=9000))
    options = {"n_recover": 200, "waves": 2, "replicates": 60, "seed": 1}
    serial = bm.simulate_power(truth, RANDOM, workers=1, **options).to_frame()
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None) as client:
        assert bm.simulate_power(truth, RANDOM, client=client, **options).to_frame().equals(serial)

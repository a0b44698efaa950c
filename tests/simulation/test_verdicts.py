"""A simulated study gets the p-value that the public calls give the same study."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayes_mnar as bm
from bayes_mnar.design.designer import get_request, get_rule
from bayes_mnar.fieldwork.log import Wave
from bayes_mnar.simulation.batch_tests import WorkingModel
from bayes_mnar.simulation.stages import Population
from bayes_mnar.simulation.waves import WaveFieldwork

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
N_STUDIES = 3


def make_scenario(family, psi, size):
    model = bm.SelectionModel("y ~ x", family=family)
    values = {"beta": [-2.2, 0.5]} if family == "bernoulli" else {"beta": [0, 1], "sigma": 1}
    covariates = {"x": stats.norm()}
    return bm.Scenario(model, lam=[-0.7, 0.8], psi=[psi], covariates=covariates, n=size, **values)


def compute_public_pvalue(model, rows, lists, study, look, shares):
    """Return the p-value of `mnar_test` for a plan that drew one simulated study's own lists."""
    data = rows.assign(y=rows["y"].mask(rows["missing"]))
    plan = bm.draw_plan(bm.Region({}), data, model=model, n_recover=1, id="id", seed=1)
    chance = lists.selection_probability[study]
    for number, share in enumerate(shares[: look + 1]):
        is_drawn = lists.wave[study] == number
        wave = Wave(is_drawn, share * chance, chance, None, "", share, tuple(shares[number + 1 :]))
        plan = replace(plan, log=(*plan.log, wave) if number else (wave,))
        plan = plan.record(rows.loc[is_drawn, ["id", "y"]]).stored_plan()
    try:
        return bm.mnar_test(plan).evidence.pvalues.iloc[-1, 0]
    except bm.MnarError:
        return np.nan


@settings(max_examples=12)
@given(
    family=st.sampled_from(["bernoulli", "normal"]),
    psi=st.sampled_from([-3.0, -0.5, 0.0, 1.0]),
    shape=st.sampled_from(["cuboid", "graded"]),
    waves=st.sampled_from([[20], [8, 12], [15, 15, 20]]),
    seed=st.integers(0, 2**32),
)
def test_each_look_has_the_pvalue_of_the_public_calls(family, psi, shape, waves, seed):
    truth, rng = make_scenario(family, psi, 400), np.random.default_rng(seed)
    design = bm.local_design(make_scenario(family, 1.0, 400), waves=waves, shape=shape)
    population, request = Population(truth), get_request(design)
    fieldwork = WaveFieldwork(population, get_rule(design), request, truth.model.g)
    analysis = WorkingModel(population, truth.model, is_one_of_several=len(waves) > 1)
    studies = population.generate(rng, N_STUDIES)
    lists = fieldwork.draw_contact_lists(studies, rng.random((4, *studies.rows.shape)))
    look = int(rng.integers(len(waves)))
    simulated = analysis.run_tests(fieldwork.build_augmented_samples(studies, lists, look)).pvalue
    for study in range(N_STUDIES):
        rows = population.pool.take(studies.rows[study]).reset_index(drop=True)
        rows = rows.assign(id=rows.index, y=studies.y[study], missing=studies.missing[study])
        public = compute_public_pvalue(
            truth.model, rows, lists, study, look, fieldwork.cumulative_wave_shares.tolist()
        )
        assert simulated[study] == pytest.approx(public, abs=1e-5, nan_ok=True)


def test_a_separated_look_counts_as_the_test_counts_it():
    """A loop of draw_plan, record and mnar_test rejects in about 0.94 of these studies."""
    truth = make_scenario("bernoulli", -2.0, 600).replace(lam=[-0.7, 0.3])
    design = bm.evaluate(truth, bm.Region({}), waves=[30, 30])
    simulation = bm.simulate_power(truth, design, replicates=400, seed=1)
    assert simulation.failed == 0
    assert simulation.power == pytest.approx(0.94, abs=3 * simulation.power_se)

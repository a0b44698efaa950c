"""Each simulated study, one at a time: who is in its sample, and what its test says."""

import math
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

from bayes_mnar import draw_plan
from bayes_mnar.data.covariates import EmpiricalCovariates
from bayes_mnar.design.budget import Budget
from bayes_mnar.errors import FitError
from bayes_mnar.fieldwork.recording import record_answers
from bayes_mnar.hypothesis_tests.likelihood_ratio import BinarySample
from bayes_mnar.hypothesis_tests.methods import make_test
from bayes_mnar.model.region import Region
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.parameter_draws.model_file import load_scenario
from bayes_mnar.parameter_draws.scenario import Scenario
from bayes_mnar.simulation import InvalidScheme, simulate_power
from bayes_mnar.simulation.batch_tests import WorkingModel
from bayes_mnar.simulation.stages import Fieldwork, Population

LINKS = {
    "logit": sm.families.links.Logit,
    "probit": sm.families.links.Probit,
    "cloglog": sm.families.links.CLogLog,
}
TWO_COVARIATES = Population(load_scenario("example2").replace(n=120))


def simulate_follow_up(population, rule, budget, count, seed=1, link=None):
    rng = np.random.default_rng(seed)
    studies = population.generate(rng, count)
    fieldwork = Fieldwork(population, rule, budget, link or population.draws.model.g)
    return studies, *fieldwork.follow_up(studies, rng)


def simulate_tests(truth, rule, c1, count):
    """The simulated p-value and estimates of each study, with its terms, response and offset."""
    population = Population(truth)
    _, samples, _ = simulate_follow_up(population, rule, Budget(c1=c1), count)
    tests = WorkingModel(population, truth.model).run_tests(samples)
    w, z = truth.draws.terms.compute_w_and_z(population.pool.take(samples.rows), samples.y)
    parts = (np.split(array, samples.starts[1:-1], axis=-1) for array in (w, z, *samples[3:]))
    return zip(*tests, *parts, strict=True)


def make_rare_level_scenario(link, n):
    """A truth with a rare level, which often has no recovered unit."""
    model = SelectionModel("y ~ x", "x + g + y", link)
    covariates = {"x": stats.norm(), "g": {"a": 0.5, "b": 0.45, "c": 0.05}}
    return Scenario(model, [0, 1], 1, [-0.8, 0.4, 0.2, -0.3], [0.5], covariates=covariates, n=n)


@pytest.mark.parametrize("link", LINKS)
def test_pvalues_and_estimates_equal_those_of_statsmodels(link):
    model = SelectionModel("y ~ x", "bs(x, df=4) + y + x:y", link)
    lam = [-1, 0.2, 0.3, -0.2, 0.4]
    truth = Scenario(
        model, [0, 1], 1, lam, [0.2, 0.1], covariates={"x": stats.uniform(-2, 4)}, n=1500
    )
    family = sm.families.Binomial(LINKS[link]())
    for pvalue, estimates, w, z, missing, offset in simulate_tests(truth, Region({}), 0.6, 6):
        full, null = (
            sm.GLM(missing, terms.T, family, offset=offset).fit(tol=1e-12)
            for terms in (np.vstack([w, z]), w)
        )
        assert stats.chi2.isf(pvalue, 2) == pytest.approx(2 * (full.llf - null.llf), abs=1e-6)
        assert estimates == pytest.approx(full.params, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("region", [Region({}), Region({"g": {"a", "c"}})], ids=str)
def test_small_studies_get_the_verdict_of_the_real_test(link, region):
    truth, separations = make_rare_level_scenario(link, 50), set()
    for pvalue, estimates, w, z, missing, offset in simulate_tests(truth, region, 0.2, 150):
        real_test = make_test(BinarySample(truth.model.g, w, z, missing, offset))
        try:
            failed = len(set(missing)) < 2 or not real_test.df or real_test.full.is_separated[-1]
        except FitError:
            failed = True
        assert math.isnan(pvalue) == failed
        if not failed:
            assert stats.chi2.isf(pvalue, 1) == pytest.approx(real_test.statistic, abs=1e-6)
            assert estimates[-1] == pytest.approx(
                real_test.compute_estimates()[0][-1], rel=1e-4, abs=1e-5
            )
        separations.add("psi" if failed else "w" if real_test.full.is_separated.any() else "none")
    assert separations == {"psi", "w", "none"}


def test_failed_fits_stay_in_the_denominator_and_are_shown():
    result = simulate_power(
        make_rare_level_scenario("logit", 40),
        Region({}),
        c1=0.1,
        replicates=300,
        alpha=1 - 1e-12,
        seed=1,
    )
    assert 0 < result.failed < 300
    assert result.power == (300 - result.failed) / 300
    assert result.estimates.loc[("psi", "y"), "studies"] == 300 - result.failed
    assert f"{result.failed} of 300 studies had no test" in repr(result)


def test_studies_without_missing_outcomes_or_with_too_few_are_counted():
    never_missing = make_rare_level_scenario("logit", 100).replace(lam=[-60, 0, 0, 0])
    result = simulate_power(never_missing, Region({}), c1=0.5, replicates=30, seed=1)
    assert (result.power, result.failed, result.contacted) == (0, 30, 0) and math.isnan(result.mse)
    rare = Region({"g": {"c"}})
    result = simulate_power(
        make_rare_level_scenario("logit", 400), rare, c1=0.9, replicates=30, seed=1
    )
    assert (result.short, result.enlarged) == (1, 0) and "fewer missing units" in result.notes[-1]


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    st.floats(-6, 4),
    st.floats(-1, 4),
    st.integers(1, 100),
    st.sampled_from(list(LINKS)),
    st.integers(0, 2**32),
)
@pytest.mark.filterwarnings("ignore::bayes_mnar.MnarWarning")
@pytest.mark.slow
def test_the_sample_is_that_of_a_real_plan(edge, low, percent, link, seed):
    region, c1 = Region({"x1": (None, edge), "x2": (low, low + 3)}), percent / 100
    model = SelectionModel(TWO_COVARIATES.draws.model.formula, link=link)
    studies, samples, effort = simulate_follow_up(
        TWO_COVARIATES, region, Budget(c1=c1), 1, seed, model.g
    )
    (rows,), (y,), (missing,), _ = studies
    data = (
        TWO_COVARIATES.pool.take(rows).reset_index(drop=True).assign(y=np.where(missing, np.nan, y))
    )
    assume((region.contains(data) & ~missing).any())
    # A plan enlarges by its own study's standard deviations, and a simulation by the population's.
    with mock.patch.object(EmpiricalCovariates, "sd", TWO_COVARIATES.draws.covariates.sd):
        plan = draw_plan(region, data, model=model, c1=c1, seed=seed)
    real_sample = record_answers(plan, pd.Series(y)[plan.selected]).augmented
    is_in_sample = np.isin(y, samples.y)
    assert effort.enlarged[0] == (plan.region != region) and (plan.chance[is_in_sample] > 0).all()
    assert (is_in_sample & missing).sum() == real_sample.missing.sum() == effort.contacted[0]
    assert (is_in_sample & ~missing).sum() == (~real_sample.missing).sum()
    assert samples.missing.tolist() == missing[is_in_sample].tolist()
    assert samples.offset == pytest.approx(real_sample.offset)


@pytest.mark.parametrize(("kind", "sign"), [("highest", -1), ("lowest", 1)])
def test_an_invalid_scheme_takes_the_extremes_and_all_respondents(kind, sign):
    studies, samples, _ = simulate_follow_up(
        TWO_COVARIATES, InvalidScheme(kind, "x2"), Budget(n_recover=5), 1
    )
    x, missing = sign * TWO_COVARIATES.pool["x2"].to_numpy(), studies.missing[0]
    extremes = np.sort(x[studies.rows[0, missing]])[:5]
    assert np.sort(x[samples.rows[samples.missing == 1]]).tolist() == extremes.tolist()
    assert (samples.missing == 0).sum() == (~missing).sum()


def test_the_number_who_answer_is_binomial():
    _, samples, _ = simulate_follow_up(
        TWO_COVARIATES, Region({}), Budget(n_recover=8, answer_rate=0.7), 3000
    )
    counts = np.diff(np.append(0, samples.missing.cumsum())[samples.starts]).astype(int)
    observed = np.bincount(np.maximum(counts, 2), minlength=9)[2:]
    expected = 3000 * np.diff(np.append(0, stats.binom.cdf(range(2, 9), 8, 0.7)))
    assert stats.chisquare(observed, expected).pvalue > 1e-4

"""Priors on their way from a plan to the posterior, and the tipping point beside its test."""

import numpy as np
import pytest

import bayes_mnar as bm


def draw_plan_and_answers(name, priors=None, count=60, seed=1):
    truth = bm.load_scenario(name)
    data, complete = truth.generate(seed=seed)
    posterior = bm.fit(truth.model, data, priors=priors, draws=25, seed=1)
    plan = bm.draw_plan(
        bm.evaluate(posterior, bm.Region({}), n_recover=count), data, id="id", seed=1
    )
    return plan, complete.loc[plan.contacts.index, ["id", "y"]]


@pytest.mark.parametrize("by_term", [False, True])
def test_update_refuses_an_odds_ratio_under_probit_whatever_the_plan_had(by_term):
    plan, recovered = draw_plan_and_answers(
        "example1_probit", {"psi": bm.Prior("Normal", sigma=0.1)}
    )
    odds = bm.Prior.from_odds_ratio(0.5, 2)
    with pytest.raises(bm.MnarError, match="for the logit link"):
        bm.update(plan, recovered, priors={"psi": {"y": odds} if by_term else odds})


def test_a_prior_with_open_bounds_is_stored(tmp_path):
    bounds = {"lower": [-np.inf, -5], "upper": [9, np.inf]}
    priors = {"beta": bm.Prior("TruncatedNormal", mu=0, sigma=5, **bounds)}
    plan, recovered = draw_plan_and_answers("example1", priors)
    plan.save(tmp_path / "plan.json")
    assert bm.load_plan(tmp_path / "plan.json").priors == priors
    path = bm.update(plan, recovered, draws=25, seed=1).save(tmp_path / "posterior.nc")
    assert bm.load_posterior(path).priors == priors
    with pytest.raises(bm.MnarError, match="cannot take"):
        bm.Prior("StudentT", nu=np.inf)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_mnar.MnarWarning")
@pytest.mark.parametrize("method", ["simulated", "firth"])
def test_the_tipping_point_starts_from_the_verdict_of_its_own_test(method):
    plan, recovered = draw_plan_and_answers("example1", count=15)
    chosen_test, lrt = (
        bm.mnar_test(plan, recovered, method=name, replicates=199) for name in (method, "lrt")
    )
    alpha_between = (chosen_test.pvalue + lrt.pvalue) / 2
    result = bm.mnar_test(plan, recovered, method=method, alpha=alpha_between, replicates=199)
    tipping = result.tipping_point()
    assert tipping.to_frame().loc[0.0, "p"] == chosen_test.pvalue != lrt.pvalue
    assert tipping.rejected == (chosen_test.pvalue < alpha_between)

"""The test for MNAR, against statsmodels and against the definitions of its variants."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import bayes_mnar as bm
from bayes_mnar.errors import FitError
from bayes_mnar.hypothesis_tests.likelihood_ratio import BinarySample
from bayes_mnar.hypothesis_tests.methods import make_test
from bayes_mnar.numerics.links import LINKS

pytestmark = pytest.mark.filterwarnings("ignore:Lack of fit")
FAMILIES = {
    name: sm.families.Binomial(link())
    for name, link in zip(
        LINKS,
        (sm.families.links.Logit, sm.families.links.Probit, sm.families.links.CLogLog),
        strict=True,
    )
}


def plan_and_test(name, shape="cuboid", z="y", **options):
    truth = bm.load_scenario(name)
    data, complete = truth.generate(seed=3)
    model = bm.SelectionModel("y ~ x", f"x + {z}", truth.model.link)
    plan = bm.draw_plan(
        bm.local_design(truth, 0.4, shape=shape), data, model=model, id="id", seed=1
    )
    return plan, bm.mnar_test(plan, complete.loc[plan.contacts.index], **options)


def fit_glm(rows, terms, link, extra=0.0):
    design = sm.add_constant(rows.assign(xy=rows["x"] * rows["y"])[terms])
    model = sm.GLM(
        rows["recovered"].astype(float), design, FAMILIES[link], offset=rows["offset"] + extra
    )
    return model.fit(method="newton", tol=1e-12, maxiter=200)


@pytest.mark.parametrize(
    ("name", "shape", "z"),
    [
        ("example1", "cuboid", ["y"]),
        ("example1_probit", "cuboid", ["y"]),
        ("example1_cloglog", "cuboid", ["y"]),
        ("example3", "cuboid", ["y", "xy"]),
        ("example1", "graded", ["y"]),
    ],
)
def test_the_lrt_equals_statsmodels(name, shape, z):
    plan, result = plan_and_test(name, shape, " + ".join(z).replace("xy", "x:y"))
    rows, link = result.augmented, plan.model.link
    full, null = fit_glm(rows, ["x", *z], link), fit_glm(rows, ["x"], link)
    statistic = 2 * (full.llf - null.llf)
    assert (result.statistic, result.df) == (pytest.approx(statistic, abs=1e-6), len(z))
    assert result.pvalue == pytest.approx(stats.chi2.sf(statistic, len(z)), abs=1e-6)
    np.testing.assert_allclose([*result.lam, *result.psi], full.params, atol=1e-6)
    np.testing.assert_allclose([*result.lam_se, *result.psi_se], full.bse, atol=1e-6)
    np.testing.assert_allclose(
        result.confidence_interval(method="wald"), full.conf_int()[2:], atol=1e-6
    )
    for end in result.confidence_interval(0.9).loc["y"]:
        profile_fit = fit_glm(rows, ["x", *z[1:]], link, end * rows["y"])
        assert 2 * (full.llf - profile_fit.llf) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-5)


@pytest.mark.parametrize("name", ["example1", "example1_probit"])
def test_the_augmented_sample_is_the_paper_s(name):
    plan, result = plan_and_test(name)
    rows, frame, missing = result.augmented, plan.study.frame, plan.study.missing
    inside = plan.region.contains(frame)
    r, respondents = plan.n_recover / np.sum(inside & missing), np.sum(inside & ~missing)
    c2, c_star = (1, r) if name == "example1" else (r, 1)
    assert plan.region.contains(rows).all()
    assert set(rows["id"][rows["recovered"]]) == set(plan.contacts["id"])
    assert (~rows["recovered"]).sum() == round(c2 * respondents)
    assert (result.c2, result.c_star) == pytest.approx((c2, c_star))
    np.testing.assert_allclose(rows["offset"], np.log(c_star), atol=1e-12)


def test_firth_maximises_the_penalised_likelihood():
    _, result = plan_and_test("example1", method="firth")
    rows = result.augmented
    terms = sm.add_constant(rows[["x", "y"]]).to_numpy()

    def loss(point):
        pi = special.expit(terms @ np.pad(point, (0, 3 - len(point))) + rows["offset"].to_numpy())
        penalty = np.linalg.slogdet((terms.T * pi * (1 - pi)) @ terms)[1] / 2
        return -stats.bernoulli.logpmf(rows["recovered"], pi).sum() - penalty

    options = {"xatol": 1e-8, "fatol": 1e-11}
    full, null = (
        optimize.minimize(loss, np.full(n_terms, 0.1), method="Nelder-Mead", options=options)
        for n_terms in (3, 2)
    )
    assert result.statistic == pytest.approx(2 * (null.fun - full.fun), abs=1e-6)
    assert result.psi["y"] == pytest.approx(full.x[2], abs=1e-5)


def test_the_simulated_p_value_nears_the_chi_square_one_in_a_large_sample():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 600))
    missing = (rng.logistic(size=600) < x + 0.1 * z).astype(float)
    sample = BinarySample(LINKS["logit"], np.array([x * 0 + 1, x]), z[None], missing, np.zeros(600))
    test, simulated = make_test(sample), make_test(sample, "simulated", replicates=3999, seed=0)
    pvalue = simulated.pvalue
    assert np.isfinite(simulated.reference).all()
    assert (
        abs(pvalue - test.pvalue) < 4 * np.sqrt(test.pvalue * (1 - test.pvalue) / 3999) + 1 / 4000
    )


@pytest.mark.filterwarnings("ignore:.*other units")
def test_separation_is_refused_and_has_remedies(plan1, recovered1):
    separated = recovered1.assign(y=recovered1["y"] + 60)
    with pytest.raises(FitError, match=r"Separation.*'y'.*firth"):
        bm.mnar_test(plan1, separated)
    firth = bm.mnar_test(plan1, separated, method="firth")
    assert firth.pvalue < 1e-6 and 0 < firth.confidence_interval().loc["y", "low"] < firth.psi["y"]
    with pytest.warns(bm.MnarWarning, match="estimates shown are Firth's"):
        simulated = bm.mnar_test(plan1, separated, method="simulated", replicates=99)
    assert simulated.pvalue == 0.01 and simulated.psi["y"] == firth.psi["y"]


@pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
def test_without_overlap_the_error_offers_no_other_method(study1):
    complete = study1[1]
    data = complete.assign(y=complete["y"].where(complete["x"] < complete["x"].quantile(0.7)))
    plan = bm.draw_plan(bm.Region({}), data, model=bm.SelectionModel("y ~ x"), c1=0.4, seed=1)
    with pytest.raises(FitError, match="without overlap") as error:
        bm.mnar_test(plan, complete.loc[plan.contacts.index, ["y"]])
    assert "firth" not in str(error.value)


def test_a_level_without_recovered_units_leaves_the_test_to_the_others(study1):
    data, complete = study1
    data = data.assign(g=np.where(data["y"].notna() & (data.index % 9 == 0), "rare", "usual"))
    plan = bm.draw_plan(bm.Region({}), data, model=bm.SelectionModel("y ~ x + g"), c1=0.4, seed=1)
    with pytest.warns(bm.MnarWarning, match="missingness model are not estimable"):
        result = bm.mnar_test(plan, complete.loc[plan.contacts.index, ["y"]])
    rows = result.augmented.query("g == 'usual'")
    expected = 2 * (fit_glm(rows, ["x", "y"], "logit").llf - fit_glm(rows, ["x"], "logit").llf)
    assert result.statistic == pytest.approx(expected, abs=1e-6)


def test_a_region_of_one_level_lowers_the_degrees_of_freedom(study1):
    data, complete = study1
    data = data.assign(g=np.where(data.index % 2, "a", "b"))
    model = bm.SelectionModel("y ~ x + g", "x + g + y + g:y")
    plan = bm.draw_plan(bm.Region({"g": {"a"}}), data, model=model, c1=0.3, seed=1)
    with pytest.warns(bm.MnarWarning, match="leaves 1 df"):
        result = bm.mnar_test(plan, complete.loc[plan.contacts.index, ["y"]])
    rows = result.augmented
    expected = 2 * (fit_glm(rows, ["x", "y"], "logit").llf - fit_glm(rows, ["x"], "logit").llf)
    assert (result.statistic, result.df) == (pytest.approx(expected, abs=1e-6), 1)


@pytest.mark.filterwarnings("ignore:.*did not answer")
def test_few_recovered_values_are_said_to_be_few(plan1, recovered1):
    with pytest.warns(bm.MnarWarning, match="p-value is approximate"):
        bm.mnar_test(plan1, recovered1.iloc[::8])


def test_the_logit_tipping_point_is_the_end_of_the_interval():
    _, result = plan_and_test("example3")
    tipping = result.tipping_point()
    ends = result.confidence_interval().loc["y"]
    nearest = min((shift for shift in (tipping.lower, tipping.upper) if shift is not None), key=abs)
    assert nearest == pytest.approx(ends[ends.abs().idxmin()], rel=1e-5)
    np.testing.assert_allclose(tipping.table["psi[y]"] + tipping.table.index, result.psi["y"])


def test_a_tipping_point_between_two_steps_is_found(plan1, recovered1):
    result = bm.mnar_test(plan1, recovered1)
    tipping = result.tipping_point([-5, 5])
    assert tipping.lower == pytest.approx(result.confidence_interval().loc["y", "high"], rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
def test_the_true_delta_gives_back_psi_under_the_probit_link():
    truth, delta = bm.load_scenario("example1_probit").replace(n=60_000), 0.04
    data, complete = truth.generate(seed=1)
    plan = bm.draw_plan(bm.Region({}), data, model=truth.model, c1=1, id="id", seed=1)
    asked = complete.loc[plan.contacts.index]
    chance = np.exp(delta * (asked["y"] - asked["y"].max()))
    result = bm.mnar_test(plan, asked[np.random.default_rng(1).random(len(asked)) < chance])
    table = result.tipping_point([delta]).table
    assert table.loc[0.0, "p"] == pytest.approx(result.pvalue, rel=1e-3)
    assert abs(table.loc[delta, "psi[y]"] - truth.psi["y"]) < 3 * result.psi_se["y"]
    assert table.loc[0.0, "psi[y]"] - table.loc[delta, "psi[y]"] > 2 * result.psi_se["y"]

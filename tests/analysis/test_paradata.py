"""Columns that are known only for nonrespondents: in the draw, the test and the estimates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from fieldwork_support import run_command

import bayes_mnar as bm
from bayes_mnar.errors import DataError, DesignError, ModelError

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
RATES = {"reason": {"refused": 0.25}}


def generate_study(size=3000, seed=1):
    """The outcome is missing at random. Its residual shows in the reason and in the calls."""
    rng = np.random.default_rng(seed)
    x, residuals = rng.normal(size=(2, size))
    complete = pd.DataFrame({"id": np.arange(size), "x": x, "y": x + residuals})
    complete["b"] = 1.0 * (complete["y"] > 0.5)
    is_missing = rng.logistic(size=size) < -0.5 + 0.5 * x
    data = complete.copy()
    data.loc[is_missing, ["y", "b"]] = np.nan
    reason = np.where(rng.logistic(size=size) < 3 * residuals, "refused", "absent")
    data["reason"] = pd.Series(reason).where(is_missing)
    data["calls"] = pd.Series(rng.poisson(np.exp(2 + 0.4 * residuals))).where(is_missing)
    return data, complete


def make_plan(data, formula="y ~ x", **options):
    defaults = {"id": "id", "paradata": ["reason", "calls"], "seed": 1}
    budget = {} if "waves" in options else {"n_recover": 300}
    return bm.auto_plan(data, formula, **defaults | budget | options)


def record(plan, complete):
    return plan.record(complete.loc[plan.contacts.index, ["id", *plan.outcome_columns]])


@pytest.fixture(scope="module")
def study():
    return generate_study()


@pytest.fixture(scope="module")
def follow_up(study):
    return record(make_plan(study[0], rates=RATES), study[1])


def test_relative_rates_set_the_selection_probabilities(follow_up):
    plan = follow_up.plan
    by_reason = plan.favoured().loc["reason", "probability"]
    assert by_reason["= refused"] / by_reason["= absent"] == pytest.approx(0.25, rel=0.02)
    assert plan.n_recover == 300 and "power" not in plan.expected
    assert "does not allow for the relative rates" in " ".join(plan.notes)


def test_the_test_is_the_weighted_regression_and_is_not_fooled(follow_up):
    test = bm.mnar_test(follow_up)
    rows = test.augmented
    assert test.method == "score" and abs(test.psi.iloc[0]) < 3 * test.psi_se.iloc[0]
    terms = sm.add_constant(rows[["x", "y"]])
    options = {"family": sm.families.Binomial(), "offset": rows["offset"]}
    weighted = sm.GLM(rows["recovered"], terms, var_weights=rows["weight"], **options).fit()
    np.testing.assert_allclose(test.lam, weighted.params.iloc[:2], rtol=1e-5)
    assert sm.GLM(rows["recovered"], terms, **options).fit().tvalues["y"] < -4


def test_paradata_that_predict_the_outcome_make_the_estimate_more_precise(study):
    data, complete = study
    with_them, without = (
        bm.estimate(record(make_plan(data, paradata=paradata), complete)).table.iloc[0]
        for paradata in (["reason", "calls"], [])
    )
    assert with_them["mar"] == pytest.approx(without["mar"])
    assert with_them["bias_se"] < 0.8 * without["bias_se"]


def test_every_analysis_allows_for_the_rates(study, follow_up, tmp_path):
    row = bm.estimate(follow_up).to_frame().iloc[0]
    assert abs(row["estimate"] - study[1]["y"].mean()) < 2 * row["se"]
    imputed_means = [table["y"].mean() for table in bm.impute(follow_up, None, 20, seed=1)]
    others = [
        bm.weights(follow_up, replicates=0).means["weighted_mean"].iloc[0],
        np.mean(imputed_means),
        bm.posterior_estimate(follow_up).to_frame()["estimate"].iloc[0],
    ]
    np.testing.assert_allclose(others, row["estimate"], atol=0.5 * row["se"])

    reopened = bm.load_plan(follow_up.save(tmp_path / "plan.json")).record()
    assert bm.mnar_test(reopened).pvalue == bm.mnar_test(follow_up).pvalue
    page = bm.write_report(reopened, tmp_path / "report.html").read_text()
    assert "known only for the nonrespondents (reason and calls)" in page
    assert "reason" in bm.write_report(follow_up.plan, tmp_path / "plan.html").read_text()


def test_answering_by_reason_is_modelled_and_steers_the_next_wave(study):
    data, complete = study
    plan = make_plan(data, "y + b ~ x", waves=[300, 300])
    answers = complete.loc[plan.contacts.index, ["id", "y", "b"]]
    is_refuser = data["reason"] == "refused"
    follow_up = plan.record(answers[~is_refuser[answers.index] | (answers["id"] % 4 == 0)])
    assert "Answering depends on the covariates and the paradata" in " ".join(follow_up.notes)
    answering = pd.Series(follow_up.of("y").answering).groupby(data["reason"]).mean()
    assert answering.to_dict() == pytest.approx({"absent": 1, "refused": 0.25}, abs=0.08)
    table = bm.estimate(follow_up).to_frame()
    assert ((table["estimate"] - complete[["y", "b"]].mean()).abs() < 3 * table["se"]).all()
    assert bm.mnar_test(follow_up).method == "score"
    by_reason = follow_up.next_wave().favoured().loc["reason", "probability"]
    assert by_reason["= refused"] > 1.5 * by_reason["= absent"]


def test_a_stratum_without_answers_gets_a_warning(study):
    data, complete = study
    plan = make_plan(data)
    answers = complete.loc[plan.contacts.index, ["id", "y"]]
    with pytest.warns(bm.MnarWarning, match="none of the contacts answered.*'reason = refused'"):
        plan.record(answers[data["reason"][answers.index] == "absent"])


def test_the_command_takes_paradata(study, follow_up, tmp_path, capsys):
    study[0].to_csv(tmp_path / "study.csv", index=False, na_rep="NA")
    command = ["plan", tmp_path / "study.csv", "--formula", "y ~ x", "--id", "id", "--seed", 1]
    command += ["--paradata", "reason,calls", "--n-recover", 300, "--out", tmp_path, "--no-report"]
    assert "need --auto" in run_command(capsys, *command, status=2)
    run_command(capsys, *command, "--auto", "--rate", "reason:refused=0.25")
    np.testing.assert_allclose(bm.load_plan(tmp_path / "plan.json").chance, follow_up.plan.chance)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"formula": "y ~ x + calls", "paradata": []}, DataError, "'calls'.*paradata="),
        ({"formula": "y ~ x + reason", "paradata": []}, DataError, "'reason'.*paradata="),
        ({"paradata": ["x"]}, ModelError, "in the formula and in paradata"),
        ({"rates": {"x": {1: 2}}}, DesignError, "not in paradata"),
        ({"rates": {"reason": {"refusd": 2}}}, DesignError, "No nonrespondent has"),
        ({"rates": {"reason": {"refused": 0}}}, DesignError, "positive multiple"),
        ({"rates": {"refused": 2}}, DesignError, "by column and value"),
        ({"rates": RATES, "shape": "cuboid"}, DesignError, "needs a graded design"),
    ],
)
def test_faulty_paradata_are_refused(study, options, error, message):
    with pytest.raises(error, match=message):
        make_plan(study[0], **options)


def test_the_selection_model_s_likelihood_is_refused(follow_up):
    with pytest.raises(ModelError, match="has paradata"):
        bm.mnar_test(follow_up, method="lrt")
    with pytest.raises(ModelError, match="has paradata"):
        bm.update(follow_up)
    with pytest.raises(ModelError, match="has paradata"):
        bm.SelectionModel("y ~ x").to_pymc(follow_up)


@pytest.mark.slow
def test_the_level_holds_when_selection_follows_paradata():
    n_studies = 400
    rejections = 0
    for seed in range(n_studies):
        data, complete = generate_study(1500, seed + 10)
        plan = make_plan(data, rates=RATES, n_recover=150, missingness="x + y", seed=seed)
        rejections += bm.mnar_test(record(plan, complete)).rejected
    assert rejections / n_studies == pytest.approx(0.05, abs=3 * np.sqrt(0.0475 / n_studies))

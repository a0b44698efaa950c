"""One test of the whole study: several outcomes, waves, and the advice after each."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

import bayes_mnar as bm
from bayes_mnar.cli import main
from bayes_mnar.errors import MnarError
from bayes_mnar.hypothesis_tests.looks import Looks

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.MnarWarning")
OUTCOMES = ["a", "b", "rare"]
WAVES = [40, 40, 80, 160]


def generate_study(psi=0.0, size=1500, seed=1):
    """Generated. Only `a` moves the odds of being missing, and `b` is tied to it."""
    rng = np.random.default_rng(seed)
    x, error, b_noise = rng.normal(size=(3, size))
    complete = pd.DataFrame({"id": np.arange(size), "home": np.arange(size) // 3, "x": x})
    complete = complete.assign(
        a=x + error,
        b=0.6 * error + 0.8 * b_noise,
        rare=1.0 * (rng.random(size) < 0.1),
        kind=rng.choice(["own", "rent", "other"], size),
    )
    missing = rng.random(size) < expit(-0.7 + 0.4 * x + psi * error)
    hidden = {name: complete[name].mask(missing) for name in [*OUTCOMES, "kind"]}
    return complete.assign(**hidden), complete


def draw_random_plan(data, names, survey=None, **options):
    families = {"rare": "bernoulli", "kind": "auto"}
    models = [
        bm.SelectionModel(f"{name} ~ x", family=families.get(name, "normal"), survey=survey)
        for name in names
    ]
    options = options if "waves" in options else {"n_recover": 200} | options
    return bm.draw_plan(bm.Region({}), data, model=models, id="id", seed=1, **options)


def record_answers(plan, complete):
    return plan.record(complete.loc[plan.contacts.index])


def run_waves(plan, complete, count):
    follow_up = record_answers(plan, complete)
    for _ in range(count - 1):
        follow_up = record_answers(follow_up.next_wave(), complete)
    return follow_up


@pytest.fixture(scope="module")
def three_outcome_follow_up():
    data, complete = generate_study(psi=0.35)
    return record_answers(draw_random_plan(data, OUTCOMES), complete)


@pytest.fixture(scope="module")
def null_waves():
    data, complete = generate_study()
    return run_waves(draw_random_plan(data, ["a"], waves=WAVES), complete, 4), complete


def test_each_row_is_the_outcomes_own_test_and_the_whole_beats_bonferroni(three_outcome_follow_up):
    result = bm.mnar_test(three_outcome_follow_up)
    table = result.to_frame()
    for name in OUTCOMES:
        rows = result.of(name).augmented
        fits = [
            sm.Logit(1.0 * rows["recovered"], sm.add_constant(rows[terms])).fit(disp=0)
            for terms in (["x"], ["x", name])
        ]
        pvalue = stats.chi2.sf(2 * (fits[1].llf - fits[0].llf), 1)
        assert table.loc[name, "pvalue"] == pytest.approx(pvalue, rel=1e-6)
        assert result.psi[name] == pytest.approx(fits[1].params[name], abs=1e-6)
    assert table.loc["rare", "odds_ratio"] == pytest.approx(np.exp(fits[1].params["rare"]))
    assert table.loc["rare", ["low", "high"]].tolist() == pytest.approx(
        np.exp(fits[1].conf_int().loc["rare"]).tolist(), rel=1e-4
    )
    assert table["pvalue"].min() < result.pvalue < 3 * table["pvalue"].min()
    assert result.pvalue == table["adjusted_pvalue"].min()
    assert table.loc["a", "rejected"]
    assert not table.loc["rare", "rejected"]
    assert result.evidence.null_distributions[0].correlation[0, 1] == pytest.approx(0.6, abs=0.12)
    assert str(result).startswith("There is evidence against missing at random")


def test_an_outcome_that_fails_is_named_and_the_others_are_kept():
    data, complete = generate_study(psi=0.35)
    plan = draw_random_plan(data, OUTCOMES)
    follow_up = record_answers(plan, complete.assign(b=np.nan))
    with pytest.warns(bm.MnarWarning, match="'b' could not be tested"):
        result = bm.mnar_test(follow_up)
    assert list(result.failed) == ["b"]
    assert result.to_frame().loc["b", ["pvalue", "adjusted_pvalue"]].isna().all()
    assert result.pvalue == bm.mnar_test(follow_up, outcomes=["a", "rare"]).pvalue
    assert "no test of 'b'" in result.conclusion()


def test_a_separated_outcome_keeps_its_evidence():
    data, complete = generate_study()
    result = bm.mnar_test(
        record_answers(draw_random_plan(data, OUTCOMES), complete.assign(rare=0.0))
    )
    row = result.to_frame().loc["rare"]
    assert row["rejected"]
    assert 0 < row["low"] < row["odds_ratio"] < row["high"] < 1


def test_unordered_categories_are_tested_together():
    data, complete = generate_study()
    complete.loc[data["a"].isna() & (complete["id"] % 3 == 0), "kind"] = "rent"
    result = bm.mnar_test(record_answers(draw_random_plan(data, ["a", "kind"]), complete))
    categories = result.of("kind")
    assert len(categories.outcomes) == 3
    assert categories.pvalue < result.pvalue < 0.001


def test_an_outcome_thought_of_later_is_said_to_be_unplanned(three_outcome_follow_up):
    result = bm.mnar_test(three_outcome_follow_up, outcomes="I(a > 0)")
    assert result.df == 1
    assert any("not planned" in note for note in result.notes)


def test_what_takes_one_outcome_says_so(three_outcome_follow_up):
    with pytest.raises(MnarError, match=r"follow_up\.of\('a'\)"):
        bm.update(three_outcome_follow_up)
    with pytest.raises(MnarError, match=r"\.of\('a'\)\.tipping_point"):
        bm.mnar_test(three_outcome_follow_up).tipping_point()


def test_other_terms_reach_each_outcome(three_outcome_follow_up):
    result = bm.mnar_test(three_outcome_follow_up, missingness="x + I(x**2) + a + I(a**2)")
    assert result.to_frame()["df"].tolist() == [2, 1, 1]
    assert len(result.of("b").lam) == 3


def test_households_drawn_whole_are_tested_by_household():
    data, complete = generate_study()
    plan = draw_random_plan(data, OUTCOMES, bm.Survey(cluster="home"), whole_clusters=True)
    result = bm.mnar_test(record_answers(plan, complete))
    assert result.method == "score"
    assert result.evidence.latest_scores[0].deviations.shape[1] == 500
    assert result.of("a").pvalue == result.to_frame().loc["a", "pvalue"]


def test_looks_spend_the_level_at_the_information_obtained(null_waves):
    follow_up, _ = null_waves
    result = bm.mnar_test(follow_up)
    looks = result.looks
    assert looks["contacts"].tolist() == np.cumsum(WAVES).tolist()
    variance = np.array(
        [bm.mnar_test(follow_up.after(wave)).psi_se["a"] ** 2 for wave in looks.index]
    )
    assert looks["information"].tolist() == pytest.approx(variance[-1] / variance, rel=0.1)
    expected = Looks.from_fractions(looks["information"]).compute_boundaries(0.05)
    assert looks["boundary"].tolist() == pytest.approx(expected, abs=0.005)
    assert bm.mnar_test(follow_up.after(2)).looks["boundary"].equals(looks["boundary"][:2])
    assert result.false_alarm == pytest.approx(0.05)
    wald = result.confidence_interval(method="wald").loc["a"]
    assert (wald["high"] - result.psi["a"]) / result.psi_se["a"] == pytest.approx(
        expected[-1], 0.01
    )
    assert (result.advice().reason, result.rejected) == ("budget", False)


def test_the_plans_spending_function_is_used():
    data, complete = generate_study()
    plan = draw_random_plan(data, ["a"], waves=WAVES, spending="obrien-fleming")
    result = bm.mnar_test(record_answers(plan, complete))
    edge = stats.norm.isf(0.05 / 4) / np.sqrt(result.looks["information"].iloc[0])
    assert result.looks["nominal_level"].iloc[0] == pytest.approx(4 * stats.norm.sf(edge))


def test_a_rejection_stops_the_waves_and_is_never_undone():
    data, complete = generate_study(psi=1.0)
    first_wave = record_answers(draw_random_plan(data, OUTCOMES, waves=WAVES), complete)
    result = bm.mnar_test(first_wave)
    assert (result.advice().reason, result.advice().contacts_left) == ("evidence", 280)
    later_result = bm.mnar_test(
        record_answers(first_wave.next_wave(), complete.assign(a=complete["a"] - 1.5))
    )
    assert later_result.pvalue <= result.pvalue * 1.001
    assert "crossed at wave 1" in later_result.conclusion()
    boundary = later_result.plot().lines[0].get_ydata()
    assert boundary == pytest.approx(later_result.looks["boundary"].to_numpy())


def test_advice_follows_the_margin_and_the_bias(null_waves):
    after_two_waves = null_waves[0].after(2)
    result, row = bm.mnar_test(after_two_waves), bm.estimate(after_two_waves).to_frame().iloc[0]
    margin, bias = row["high"] - row["estimate"], max(-row["bias_low"], row["bias_high"])
    assert result.advice(margin=1.01 * margin).reason == "margin"
    assert result.advice(bias={"a": 1.01 * bias}).reason == "bias"
    chances = [result.advice(bias=share * bias).probability for share in (0.01, 0.5, 0.99)]
    assert 0 < result.advice().probability == chances[0] < chances[1] < chances[2]
    final_estimate = bm.estimate(null_waves[0]).to_frame().iloc[0]
    final_margin = final_estimate["high"] - final_estimate["estimate"]
    assert result.advice(margin=1.15 * final_margin).probability == 1
    assert result.advice(margin=0.85 * final_margin).probability == chances[0]
    for bad_bias in (0, "small", {"z": 1.0}):
        with pytest.raises(MnarError, match="bias"):
            result.advice(bias=bad_bias)


def test_an_unplanned_wave_gives_the_true_chance_of_a_false_alarm():
    data, complete = generate_study()
    follow_up = record_answers(
        record_answers(draw_random_plan(data, ["a"]), complete).next_wave(200), complete
    )
    with pytest.warns(bm.MnarWarning, match="already spent"):
        result = bm.mnar_test(follow_up)
    rho = result.looks["information"].iloc[1] ** -0.5
    p_no_crossing = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(
        [1.959964] * 2, lower_limit=[-1.959964] * 2
    )
    assert result.false_alarm == pytest.approx(1 - p_no_crossing, abs=1e-4)
    assert f"{result.false_alarm:.3f}" in result.notes[0]
    observed_z = stats.norm.isf(result.pvalue / 2)
    p_either_look = 1 - stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(
        [observed_z] * 2, lower_limit=[-observed_z] * 2
    )
    assert f"(p = {p_either_look:.2g} allowing for the unplanned waves" in result.title


def test_pending_contacts_make_the_result_provisional_and_an_empty_wave_is_named():
    data, complete = generate_study()
    plan = draw_random_plan(data, ["a"], waves=WAVES)
    all_refused = plan.record(complete.loc[plan.contacts.index].assign(a=np.nan, status="refused"))
    plan = all_refused.next_wave()
    rows = complete.loc[plan.contacts.index].assign(status="answered")
    rows.loc[rows.index[:5], ["a", "status"]] = np.nan, "pending"
    result = bm.mnar_test(plan, rows)
    assert result.title.startswith("Provisional")
    assert "5 pending" in result.advice().conclusion()
    assert "After wave 1 there was no test of 'a'." in result.notes
    assert result.looks["nominal_level"].iloc[0] == 0


def test_the_prediction_takes_the_prior_on_the_scale_of_the_score(null_waves):
    result = bm.mnar_test(null_waves[0].after(3))
    (score,), error = result.evidence.latest_scores, result.psi_se["a"]
    assert score.standardised[0] == pytest.approx(result.psi["a"] / error, abs=0.02)
    assert score.precision == pytest.approx(1 / error, rel=0.1)  # The residual sd is 1.


@pytest.mark.slow
def test_later_outcomes_and_other_terms_reach_every_look():
    data, complete = generate_study()
    follow_up = run_waves(draw_random_plan(data, ["a", "kind"], waves=WAVES), complete, 2)
    for options in ({"outcomes": ["kind", "I(a > 0)"]}, {"missingness": "x + I(x**2)"}):
        pvalues = bm.mnar_test(follow_up, **options).evidence.pvalues
        assert pvalues.shape == (2, 4)
        assert pvalues.notna().all(axis=None)
        first_look_pvalues = bm.mnar_test(follow_up.after(1), **options).evidence.pvalues
        assert first_look_pvalues.loc[1].tolist() == pytest.approx(pvalues.loc[1].tolist())


def test_the_command_agrees_with_python(tmp_path, capsys):
    data, complete = generate_study()
    plan = draw_random_plan(data, OUTCOMES, waves=WAVES)
    files = plan.save(tmp_path / "plan.json"), tmp_path / "answers.csv"
    complete.loc[plan.contacts.index, ["id", *OUTCOMES]].to_csv(files[1], index=False)

    def run_test_command(*flags):
        with pytest.raises(SystemExit) as stop:
            main(["test", *map(str, files), "--no-report", "--bias", "a=0.1", *flags])
        assert stop.value.code == 0
        return capsys.readouterr().out

    result, output = (
        bm.mnar_test(record_answers(plan, complete)),
        json.loads(run_test_command("--json")),
    )
    advice = result.advice(bias={"a": 0.1})
    assert output["pvalue"] == pytest.approx(result.pvalue)
    assert output["outcomes"]["rare"]["low"] == pytest.approx(result.to_frame().loc["rare", "low"])
    assert output["advice"]["probability"] == pytest.approx(advice.probability, abs=1e-3)
    assert output["looks"][0]["contacts"] == WAVES[0]
    assert f"meet a criterion is {advice.probability:.0%}" in " ".join(run_test_command().split())


@pytest.mark.slow
def test_the_posterior_takes_all_the_waves_of_one_outcome():
    data, complete = generate_study(psi=0.35)
    follow_up = run_waves(draw_random_plan(data, OUTCOMES, waves=WAVES), complete, 3).of("a")
    result, table = bm.mnar_test(follow_up), bm.update(follow_up, draws=200, seed=1).to_frame()
    mean = table.loc[table.index.map(str).str.contains("psi"), "mean"].iloc[0]
    assert abs(mean - result.psi["a"]) < 0.5 * result.psi_se["a"]


@pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
def test_a_rejection_that_an_unplanned_wave_explains_is_a_possible_false_alarm():
    data, complete = generate_study()
    follow_up = record_answers(
        record_answers(draw_random_plan(data, ["a"]), complete).next_wave(200), complete
    )
    pvalue = bm.mnar_test(follow_up).pvalue
    barely_rejected, clearly_rejected = (
        bm.mnar_test(follow_up, alpha=alpha) for alpha in (1.02 * pvalue, (1 + pvalue) / 2)
    )
    assert barely_rejected.rejected and "may be a false alarm" in barely_rejected.title
    assert "A false alarm is possible" in str(barely_rejected)
    assert clearly_rejected.rejected and "may be a false alarm" not in clearly_rejected.title

"""No confident answer without information, and one follow-up by every route. Data are generated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import bayes_mnar as bm
from bayes_mnar.cli import main
from bayes_mnar.errors import DataError
from bayes_mnar.estimators.double_sample import DoubleSample
from bayes_mnar.estimators.population_estimates import Regression
from bayes_mnar.hypothesis_tests.verdict import find_extreme_values

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.MnarWarning")
TRIAL_FORMULA = "y ~ arm + age + base + site"


def generate_trial(size=800, slope=0.0, seed=0):
    """The mean and the effect are 0. Dropout depends on the outcome in arm b only."""
    rng = np.random.default_rng(seed)
    age, base, error = rng.normal(size=(3, size))
    rows = pd.DataFrame({"id": range(size), "age": age, "base": base, "y": 0.8 * base + error})
    rows = rows.assign(arm=rng.choice(["a", "b"], size), site=rng.choice(list("ABCDEH"), size))
    return rows.assign(m=rng.random(size) < expit(-0.8 + (rows["arm"] == "b") * slope * error))


def hide_missing(rows):
    return rows.assign(y=rows["y"].mask(rows["m"]))


def draw_plan_and_answers(rows, formula=TRIAL_FORMULA, count=100, **options):
    model = bm.SelectionModel(formula, **options)
    plan = bm.draw_plan(
        bm.Region({}), hide_missing(rows), model=model, n_recover=count, id="id", seed=1
    )
    return plan, rows.loc[plan.contacts.index, ["id", "y"]]


def has_note(result, words):
    return any(words in note for note in result.notes)


@pytest.fixture(scope="module")
def trial_with_plan():
    rows = generate_trial()
    return rows, *draw_plan_and_answers(rows)


@pytest.fixture(scope="module")
def plan_with_target():
    """A plan at the 1% level, for an effect of 0 that the respondents put near -0.3."""
    rows = generate_trial(4000, 1.0)
    posterior = bm.fit(bm.SelectionModel(TRIAL_FORMULA), hide_missing(rows), draws=25, seed=1)
    design = bm.evaluate(posterior, bm.Region({}), n_recover=60, alpha=0.01, target="y ~ arm")
    plan = bm.draw_plan(design, hide_missing(rows), id="id", seed=1)
    return plan, rows.loc[plan.contacts.index, ["id", "y"]]


@pytest.mark.slow
def test_a_plan_with_answers_is_its_follow_up(plan_with_target):
    plan, answers = plan_with_target[0], plan_with_target[1].iloc[10:]
    follow_up = plan.record(answers)
    for analysis, options in (
        (bm.mnar_test, {"method": "simulated", "replicates": 19}),
        (bm.estimate, {}),
        (bm.bounds, {"limits": (-9, 9)}),
        (bm.impute, {"count": 2}),
        (bm.update, {"draws": 25}),
    ):
        from_plan, from_follow_up = (
            analysis(plan, answers, **options),
            analysis(follow_up, **options),
        )
        assert from_plan.to_frame().equals(from_follow_up.to_frame())
        assert from_plan.summary() == from_follow_up.summary()
    assert bm.mnar_test(follow_up).plan is plan


def test_the_plan_s_level_and_target_hold_by_both_routes(plan_with_target, tmp_path, capsys):
    plan, answers = plan_with_target
    assert bm.mnar_test(plan, answers).alpha == 0.01
    assert bm.mnar_test(plan, answers, alpha=0.05).alpha == 0.05
    assert list(bm.estimate(plan, answers).to_frame().index) == ["Intercept", "arm[T.b]"]
    answers.to_csv(tmp_path / "back.csv", index=False)
    files = [str(plan.save(tmp_path / "plan.json")), str(tmp_path / "back.csv")]
    with pytest.raises(SystemExit, match="0"):
        main(["test", *files, "--no-report"])
    assert "At the 0.01 level" in capsys.readouterr().out


@pytest.mark.parametrize("count", [20, 40, 60])
def test_estimate_and_pool_agree_for_the_plan_s_target(plan_with_target, count):
    follow_up = plan_with_target[0].record(plan_with_target[1].sample(count, random_state=count))
    expected = bm.estimate(follow_up).to_frame().loc["arm[T.b]"]
    pooled = bm.impute(follow_up, count=30).pool().to_frame().loc["arm[T.b]"]
    assert abs(pooled["estimate"] - expected["estimate"]) < 0.25 * expected["se"]
    assert pooled["se"] == pytest.approx(expected["se"], rel=3 / np.sqrt(2 * 30))


def test_the_test_and_the_estimate_share_one_model_of_who_answers():
    rows = generate_trial(8000, 1.5)
    plan, answers = draw_plan_and_answers(rows, count=140)
    is_b = (rows["arm"] == "b").to_numpy()
    rate = np.where(is_b[answers.index], 0.3, 0.9)
    follow_up = plan.record(answers[np.random.default_rng(1).random(140) < rate])
    for arm in (is_b, ~is_b):
        observed_rate = follow_up.recovered[arm].sum() / follow_up.approached[arm].sum()
        assert follow_up.answering[arm].mean() == pytest.approx(observed_rate, abs=0.06)
    mean = bm.estimate(follow_up).to_frame().iloc[0]
    assert abs(mean["estimate"] - rows["y"].mean()) < 2 * mean["se"]
    result = bm.mnar_test(follow_up)
    augmented = result.augmented.astype({"recovered": int})
    assert augmented["offset"].to_numpy() == pytest.approx(np.log(follow_up.r[augmented["id"]]))
    null, full = (
        smf.glm(
            f"recovered ~ {w}", augmented, family=sm.families.Binomial(), offset=augmented["offset"]
        ).fit()
        for w in (TRIAL_FORMULA[4:], TRIAL_FORMULA[4:] + " + y")
    )
    assert result.statistic == pytest.approx(null.deviance - full.deviance, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_one_more_answer_moves_the_mean_by_no_more_than_that_unit_can(seed):
    rows = generate_trial(1500, 1.5, seed)
    plan, answers = draw_plan_and_answers(rows, "y ~ arm + base", count=80)
    # Arm b answers last, so the run crosses from answering that differs to answering alike.
    answers = answers.loc[rows["arm"][answers.index].sort_values(kind="stable").index]
    previous_mean = None
    for count in range(50, 81):
        follow_up = plan.record(answers.head(count))
        mean, new_unit = (
            bm.estimate(follow_up).to_frame()["estimate"].iloc[0],
            answers.index[count - 1],
        )
        residuals = (rows["y"] - follow_up.prediction)[follow_up.recovered]
        largest_move = np.ptp(residuals) / follow_up.r[new_unit] / len(rows)
        assert previous_mean is None or abs(mean - previous_mean) < largest_move
        previous_mean = mean


def test_a_group_where_nobody_answers_has_no_estimate(trial_with_plan):
    rows, plan, answers = trial_with_plan
    follow_up = plan.record(answers[rows["site"][answers.index] != "H"])
    estimates = bm.estimate(follow_up, by="site", quantiles=0.5)
    assert not estimates.to_frame().index.str.contains("= H").any()
    assert (estimates.covered == (rows["site"] != "H")).all()
    assert has_note(estimates, "'site = H' answered")
    pooled = bm.impute(follow_up, count=3).pool("y ~ site").to_frame()["estimate"]
    assert list(pooled.index[pooled.isna()]) == ["site[T.H]"]
    with pytest.raises(DataError, match="'arm' has one value among the units"):
        bm.estimate(plan, answers[rows["arm"][answers.index] == "a"], "y ~ arm")


@pytest.mark.parametrize(
    "options", [{"by": "kind", "quantiles": 0.5}, {"formula": "y ~ kind + age"}]
)
def test_a_group_without_a_contact_has_no_estimate(trial_with_plan, options):
    rows, plan, answers = trial_with_plan
    kind = np.where((rows["id"] < 100) & ~rows["id"].isin(answers["id"]), "rare", "common")
    estimates = bm.estimate(plan, answers, data=hide_missing(rows).assign(kind=kind), **options)
    table = estimates.to_frame()
    assert (table["estimate"].isna() == table.index.str.contains("rare")).all()
    assert table["mar"].notna().all() and has_note(estimates, "no outcome was recovered")


def test_a_follow_up_without_an_event_still_adds_variance():
    rows = generate_trial(3000).assign(y=lambda frame: 1.0 * (frame["id"] % 67 == 0))
    plan, answers = draw_plan_and_answers(rows, "y ~ age", family="bernoulli")
    follow_up = plan.record(answers.assign(y=0.0))
    # With 0 events in 100, the missing units' share may be 2.5% (Jeffreys) to 3.6% (exact).
    allowance = 0.025 * rows["m"].mean()
    mean = bm.estimate(follow_up).to_frame().iloc[0]
    assert mean["estimate"] + allowance < mean["high"] < mean["estimate"] + 2 * allowance
    assert bm.bounds(follow_up).to_frame()["high"].iloc[0] > mean["estimate"] + allowance
    assert (
        bm.impute(follow_up).pool().to_frame()["high"].iloc[0] > mean["estimate"] + 0.8 * allowance
    )


def test_a_lone_cluster_at_the_second_stage_undoes_the_first_stage_s_correction():
    rows = generate_trial(600).assign(school=lambda frame: frame["id"] // 15, room=1, N=40, M=4)
    two_stage, one_stage = (
        bm.estimate(bm.SelectionModel("y ~ 1", survey=bm.Survey(**survey)), rows)
        for survey in ({"cluster": ["school", "room"], "fpc": ["N", "M"]}, {"cluster": "school"})
    )
    assert two_stage.to_frame()["se"].iloc[0] == pytest.approx(one_stage.to_frame()["se"].iloc[0])
    assert has_note(two_stage, "no finite population correction")


def test_pooling_a_census_is_near_the_estimate():
    plan, answers = draw_plan_and_answers(generate_trial().assign(N=800), survey=bm.Survey(fpc="N"))
    follow_up = plan.record(answers)
    expected, pooled = bm.estimate(follow_up), bm.impute(follow_up, count=50).pool()
    means = [result.to_frame().iloc[0] for result in (pooled, expected)]
    widths = [mean["high"] - mean["low"] for mean in means]
    assert widths[0] == pytest.approx(widths[1], rel=3 / np.sqrt(2 * 50))


def test_a_domain_in_one_cluster_has_no_interval():
    rows = generate_trial().assign(
        psu=lambda frame: frame["id"] // 20, isle=lambda frame: np.where(frame["id"] < 20, "y", "n")
    )
    plan, answers = draw_plan_and_answers(rows, "y ~ base", 150, survey=bm.Survey(cluster="psu"))
    follow_up = plan.record(answers).with_data(hide_missing(rows))
    for result, lacking in (
        (bm.estimate(follow_up, by="isle", quantiles=0.5), [False] * 4 + [True] * 2),
        (bm.estimate(follow_up, "y ~ isle"), [False, True]),
        (bm.impute(follow_up, count=3).pool("y ~ isle"), [False, True]),
        (bm.bounds(follow_up, limits=(-9, 9), contrast="isle"), [True, True]),
    ):
        assert result.to_frame()["low"].isna().tolist() == lacking
        assert has_note(result, "no interval")


def test_a_lonely_stratum_borrows_from_its_domain_as_in_r():
    position = np.arange(180)
    rows = pd.DataFrame(
        {
            "y": position * 7 % 11 + position // 10 % 3,
            "psu": position // 10,
            "w": 1.0 + position % 4,
        }
    )
    rows["stratum"] = np.repeat([1, 1, 1, 1, 2, 3, 3, 3, 4, 4, 4, 4, 5, 5, 5, 5, 6, 7], 10)
    rows["region"] = np.array(list("aabbbcc"))[rows["stratum"] - 1]
    model = bm.SelectionModel("y ~ 1", survey=bm.Survey("w", "stratum", "psu", lonely="average"))
    standard_errors = bm.estimate(model, rows, by="region").to_frame()["se"].iloc[1:]
    # R's survey 4.5: svyby(~y, ~region, design, svymean) with survey.lonely.psu = "average".
    assert standard_errors.tolist() == pytest.approx(
        [0.456844567, 0.400765003, np.nan], nan_ok=True
    )


def test_a_corrected_covariate_gives_one_answer_by_every_route(trial_with_plan):
    rows, plan, answers = trial_with_plan
    corrected = hide_missing(rows).assign(base=-rows["base"])
    corrected_with_answers = corrected.assign(y=corrected["y"].fillna(answers["y"]))
    slope = bm.estimate(plan, answers, "y ~ base").to_frame().loc["base"]
    for result in (
        bm.estimate(plan, answers, "y ~ base", data=corrected),
        bm.estimate(plan, corrected_with_answers, "y ~ base"),
        bm.estimate(plan, corrected_with_answers, "y ~ base", data=hide_missing(rows)),
        bm.impute(plan, corrected_with_answers, data=hide_missing(rows)).pool("y ~ base"),
    ):
        corrected_slope = result.to_frame().loc["base", "estimate"]
        assert abs(corrected_slope + slope["estimate"]) < 0.25 * slope["se"]
        assert has_note(result, "800 of 'base'")
    assert (plan.record(corrected_with_answers).r == plan.record(answers).r).all()


def test_covariates_that_a_file_has_only_rewritten_are_not_corrections(trial_with_plan):
    rows, plan, answers = trial_with_plan
    sheet = answers.join(rows[["age"]].astype("float32")).assign(arm=" " + rows["arm"].str.upper())
    assert plan.record(sheet).study is plan.study
    sheet.loc[sheet.index[0], "arm"] = "ab"[rows["arm"][sheet.index[0]] == "a"]
    assert has_note(plan.record(sheet), "are 1 of 'arm'.")


def test_a_value_that_swamps_the_others_is_named():
    rows = generate_trial().assign(y=lambda frame: np.exp(frame["y"]))
    outlier_row = rows["m"].idxmin()
    rows.loc[outlier_row, "y"] = 22e6
    plan, answers = draw_plan_and_answers(rows, "y ~ age")
    follow_up = plan.record(answers)
    with pytest.raises(bm.MnarError, match="22,000,000"):
        bm.mnar_test(follow_up)
    for result in (bm.mnar_test(follow_up, method="firth"), bm.estimate(follow_up)):
        assert has_note(result, f"22,000,000 (id {outlier_row})")
        assert "odds ratio" not in result.summary()
    assert not has_note(bm.mnar_test(follow_up, missingness="age + log1p(y)"), "22,000,000")


def test_the_events_of_a_rare_outcome_are_not_outliers():
    assert not any(len(find_extreme_values(1.0 * (np.arange(3000) < count))) for count in range(40))


def test_pool_takes_a_cluster_robust_fit_s_degrees_of_freedom(trial_with_plan):
    def fit(data):
        return smf.ols("y ~ age", data).fit(cov_type="cluster", cov_kwds={"groups": data["id"] % 8})

    assert (bm.impute(*trial_with_plan[1:], 5).pool(fit).to_frame()["df"] < 7).all()


def test_groups_as_codes_equal_groups_as_indicators():
    rng = np.random.default_rng(1)
    prediction, error, chance = (
        rng.normal(size=400),
        rng.normal(size=400),
        rng.uniform(0.3, 0.9, 400),
    )
    groups, uncertain = rng.integers(4, size=400), np.arange(400) % 2 == 0
    y = np.where(uncertain & (rng.random(400) > chance), np.nan, prediction + groups + error)
    common_arguments, dummies = (
        (y, uncertain, chance, np.ones(400), prediction),
        np.eye(4)[:, groups],
    )
    with_codes, with_indicators = (
        DoubleSample(*common_arguments, dummies[:0], 0, groups),
        DoubleSample(*common_arguments, dummies, 4),
    )
    from_codes, from_indicators = (
        Regression(sample, None, dummies[2:3], logistic=False).linearised.compute_intervals(0.95)
        for sample in (with_codes, with_indicators)
    )
    assert np.array(from_codes) == pytest.approx(np.array(from_indicators))


def test_the_report_of_an_external_follow_up_has_its_target_and_bounds(trial_with_plan, tmp_path):
    rows, _, answers = trial_with_plan
    table = rows.assign(first=~rows["m"], asked=rows["id"].isin(answers["id"]))
    table.assign(y=table["y"].where(table["first"] | table["asked"])).to_csv(tmp_path / "a.csv")
    flags = ["--id", "id", "--answered", "first", "--approached", "asked", "--limits", "-9", "9"]
    flags += ["--formula", "y ~ base", "--target", "y ~ arm", "--report", str(tmp_path / "r.html")]
    with pytest.raises(SystemExit, match="0"):
        main(["external", str(tmp_path / "a.csv"), *flags])
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "arm[T.b]" in page and "Bounds for y" in page

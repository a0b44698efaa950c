"""The recommended route, and the figures that stand beside those of the wide default prior."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from scipy.stats import chi2_contingency

import bayes_mnar as bm
from bayes_mnar.cli import main
from bayes_mnar.numerics.unequal_sampling import draw_balanced_order, draw_systematic_sample

EMPIRICAL = {"psi": "empirical"}
TRUTH = bm.load_scenario("example1")
DATA, COMPLETE = TRUTH.generate(seed=1)
MISSING = DATA["y"].isna().to_numpy()


@pytest.fixture(scope="module")
def wide_posterior():
    return bm.fit(TRUTH.model, DATA, draws=50, seed=1)


@pytest.fixture(scope="module")
def plan():
    return bm.auto_plan(DATA, "y ~ x", id="id", n_recover=60, seed=1)


def measure_unevenness(plan):
    return plan.chance[MISSING].std() / plan.chance[MISSING].mean()


def test_the_route_concentrates_only_for_a_belief_or_on_request(plan):
    assert plan.priors == EMPIRICAL and measure_unevenness(plan) < 0.02
    stated_priors = {"psi": bm.Prior("Normal", mu=-0.15, sigma=0.05)}
    for option in ({"priors": stated_priors}, {"purpose": "test"}):
        assert measure_unevenness(bm.auto_plan(DATA, "y ~ x", n_recover=60, seed=1, **option)) > 0.3


@pytest.mark.filterwarnings("ignore:Lack of fit")
def test_the_power_beside_the_wide_one_is_that_of_a_fit_under_the_empirical_prior(
    wide_posterior, plan
):
    design = bm.evaluate(wide_posterior, bm.Region({}), n_recover=60)
    assert design.empirical_power == pytest.approx(plan.expected["random_power"], abs=0.015)
    assert design.power > 2 * design.empirical_power
    drawn_plan = bm.draw_plan(design, DATA, seed=1)
    assert drawn_plan.expected["empirical_power"] == design.empirical_power
    compared = bm.compare_designs(wide_posterior, {"mine": design}, efficiency=False)
    simulated = bm.simulate_power(wide_posterior, design, replicates=20, seed=1)
    for result in (design, drawn_plan, compared, simulated):
        assert f"{design.empirical_power:.3f}" in str(result)
    assert plan.design.empirical_power is None


def test_a_budget_under_the_wide_prior_gives_that_under_the_empirical_one(wide_posterior, plan):
    (note,) = [
        text
        for text in bm.required_budget(wide_posterior, 0.18, replicates=0).notes
        if "empirical" in text
    ]
    empirical_budget = bm.required_budget(
        plan.design.source, 0.18, replicates=0, purpose="estimate"
    )
    count = int(note.split("needs ")[1].split(" contacts")[0])
    assert count == pytest.approx(
        empirical_budget.table.loc["random recovery", "follow-ups"], rel=0.15
    )


def test_a_sensitivity_under_the_wide_prior_gives_the_power_under_the_empirical_one(wide_posterior):
    priors = {"wide": {}, "own": bm.Prior("Normal", mu=0, sigma=0.1)}
    sensitivity = bm.prior_sensitivity(wide_posterior, priors, n_recover=60, shape="graded")
    (note,) = [note for note in sensitivity.notes if "empirical" in note]
    expected = bm.evaluate(wide_posterior, bm.Region({}), n_recover=60).empirical_power
    assert "'wide'" in note
    assert float(note.split("against ")[1].split()[0]) == pytest.approx(expected, abs=0.02)


def test_counts_without_a_long_tail_get_a_standard_error_near_the_true_one():
    rng = np.random.default_rng(1)
    counts = (rng.random(2000) < 0.15) * rng.poisson(15, 2000)
    y = np.where(rng.random(2000) < 0.3, np.nan, counts)
    model = bm.SelectionModel("y ~ x", family="negative-binomial")
    rows = pd.DataFrame({"x": rng.normal(size=2000), "y": y})
    priors = {"psi": bm.Prior("Normal", mu=0, sigma=1e-4)}
    posterior = bm.fit(model, rows, priors=priors, draws=50, method="laplace", seed=1)
    # Double sampling of a sixth of the 30% that are missing, completely at random.
    true_se = counts.std() * np.sqrt((1 + 0.3 * 5) / 2000)
    assert bm.evaluate(posterior, bm.Region({}), n_recover=100).se == pytest.approx(
        true_se, rel=0.3
    )


def test_the_detectable_effect_does_not_depend_on_the_prior(wide_posterior, plan):
    under_wide_prior = bm.evaluate(wide_posterior, bm.Region({}), n_recover=60)
    assert plan.design.random.detectable == pytest.approx(under_wide_prior.detectable, rel=0.05)


def test_the_detectable_effect_of_a_rare_outcome_has_its_own_size_in_each_direction():
    rng = np.random.default_rng(1)
    events = np.where(rng.random(2500) < 0.35, np.nan, rng.random(2500) < 0.025)
    rows = pd.DataFrame({"x": rng.normal(size=2500), "y": events})
    model = bm.SelectionModel("y ~ x", family="bernoulli")
    posterior = bm.fit(model, rows, draws=100, method="laplace", seed=1)
    few, many = (bm.evaluate(posterior, bm.Region({}), n_recover=n) for n in (60, 400))
    # Sixty contacts expect under two events, so even to find none is no evidence.
    assert len(few.detectable_by_sign) == 1 and "other direction" in few.conclusion()
    rise, fall = many.detectable_by_sign
    assert 0 < 1.3 * rise < -fall == many.detectable
    # The likelihood ratio of the expected two-by-two table, which needs 7.85 for power 0.8.
    for psi in (rise, fall):
        shares = expit(logit(rows["y"].mean()) + np.array([0, psi]))
        table = np.array([shares, 1 - shares]) * [rows["y"].count(), 400]
        ratio = chi2_contingency(table, correction=False, lambda_=0).statistic
        assert ratio == pytest.approx(7.85, rel=0.25)


@pytest.mark.filterwarnings("ignore::bayes_mnar.MnarWarning")
@pytest.mark.slow
def test_the_bias_that_can_be_ruled_out_is_that_of_the_estimate(plan):
    assert "margin of error for the bias under MAR" in plan.conclusion()
    # In Example 1 some units are nearly always missing, and the biases have heavy tails.
    truth, biases = TRUTH.replace(lam=[-1, -0.2]), []
    for seed in range(60):
        data, complete = truth.generate(seed=seed)
        drawn_plan = bm.draw_plan(bm.Region({}), data, model=TRUTH.model, n_recover=60, seed=seed)
        row = (
            bm.estimate(drawn_plan, complete.loc[drawn_plan.contacts.index, ["y"]])
            .to_frame()
            .iloc[0]
        )
        biases.append(row["estimate"] - row["mar"])
    predicted = bm.evaluate(truth, bm.Region({}), n_recover=60).bias_se
    assert np.std(biases) == pytest.approx(predicted, rel=3 / np.sqrt(2 * 60))


def test_the_smallest_odds_ratio_gives_the_budget_of_that_scenario():
    ratio = float(np.exp(2 * TRUTH.psi["y"]))
    belief = bm.prior_draws(TRUTH, EMPIRICAL, draws=100, seed=1)
    budget = bm.required_budget(belief, 0.6, odds_ratio=ratio, per=2, replicates=0)
    assert budget.n_recover == pytest.approx(
        bm.required_budget(TRUTH, 0.6, replicates=0).n_recover, abs=3
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"odds_ratio": 1}, "MAR"),
        ({"odds_ratio": -2}, "positive"),
        ({"per": 2}, "only with odds_ratio"),
        ({"odds_ratio": 2, "per": 0.001}, "per="),
    ],
)
def test_an_odds_ratio_that_makes_no_sense_is_refused(options, words):
    with pytest.raises(bm.MnarError, match=words):
        bm.required_budget(TRUTH, **options)


def test_a_balanced_draw_keeps_each_chance_and_evens_out_the_key():
    rng = np.random.default_rng(1)
    key, chance = rng.normal(size=60), rng.uniform(0.05, 0.5, 60)
    chance *= 12 / chance.sum()
    drawn = np.zeros((4000, 60))
    for row in drawn:
        queue = draw_balanced_order(key, chance, rng)
        row[queue] = draw_systematic_sample(chance[queue], np.ones(60, bool), 12, rng.random())
    assert (drawn.sum(axis=1) == 12).all()
    assert (np.abs(drawn.mean(axis=0) - chance) < 4 * np.sqrt(chance * (1 - chance) / 4000)).all()
    assert (drawn @ key).var() < 0.3 * chance * (1 - chance) @ (key - key.mean()) ** 2


@pytest.mark.slow
def test_the_command_line_agrees(wide_posterior, plan, tmp_path, capsys):
    def run_command(*words):
        with pytest.raises(SystemExit, match="0"):
            main([words[0], str(path), "--formula", "y ~ x", "--seed", "1", "--json", *words[1:]])
        return json.loads(capsys.readouterr().out)

    DATA.to_csv(path := tmp_path / "study.csv", index=False)
    plan_flags = ["--id", "id", "--n-recover", "60", "--no-report", "--out"]
    assert run_command("plan", "--auto", *plan_flags, str(tmp_path / "a"))[
        "power"
    ] == pytest.approx(plan.expected["power"])
    run_command("plan", "--empirical-prior", *plan_flags, str(tmp_path / "b"))
    assert bm.load_plan(tmp_path / "b" / "plan.json").priors == EMPIRICAL
    output = run_command(
        "budget", "--auto", "--odds-ratio", "1.6", "--per", "2", "--replicates", "0"
    )
    budget = bm.required_budget(
        plan.design.source, odds_ratio=1.6, per=2, purpose="estimate", replicates=0
    )
    assert output["n_recover"] == budget.n_recover


def compute_se_ratio(complete, formula, n_lists=6, **options):
    """The standard error that a plan predicts, over the root mean square of those reported."""
    outcome, hidden = formula.split()[0], np.random.default_rng(1).random(len(complete)) < 1 / 3
    data = complete.assign(**{outcome: complete[outcome].mask(hidden)})
    design, squares = bm.auto_plan(data, formula, n_recover=200, seed=1, **options).design, []
    for seed in range(n_lists):
        plan = bm.draw_plan(design, data, seed=seed)
        estimates = bm.estimate(plan, complete.loc[plan.contacts.index, [outcome]])
        squares.append(estimates.to_frame()["se"].iloc[0] ** 2)
    return design.se / np.sqrt(np.mean(squares))


@pytest.mark.slow
def test_one_extreme_covariate_does_not_inflate_a_count_s_predicted_standard_error():
    rng = np.random.default_rng(2)
    x = rng.normal(size=3000)
    complete = pd.DataFrame({"x": x, "y": rng.poisson(rng.gamma(6, np.exp(3 + 0.3 * x) / 6))})
    complete.loc[:5, "x"] = 20
    assert compute_se_ratio(complete, "y ~ x") == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_amounts_with_a_longer_tail_than_the_gamma_s_have_their_own_standard_error():
    rng = np.random.default_rng(3)
    x, is_large = rng.normal(size=6000), rng.random(6000) < 0.08
    y = rng.gamma(8, np.exp(0.3 * x)) * (1 + 9 * is_large)
    ratio = compute_se_ratio(pd.DataFrame({"x": x, "y": y}), "y ~ x")
    assert ratio == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_informative_weights_do_not_inflate_the_predicted_standard_error():
    rng = np.random.default_rng(4)
    x, is_mild, psu = rng.normal(size=4000), rng.random(4000) < 0.3, rng.integers(40, size=4000)
    y = np.where(is_mild, rng.normal(x, 0.5), rng.normal(x + 3, 1.5))
    weight = np.where(is_mild, 20, 1) * rng.lognormal(0, 0.5, 40)[psu]
    complete = pd.DataFrame({"x": x, "y": y, "weight": weight, "psu": psu})
    survey = bm.Survey(weights="weight", cluster="psu")
    assert compute_se_ratio(complete, "y ~ x", survey=survey) == pytest.approx(1, abs=0.25)


@pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
def test_a_budget_s_groups_add_up_to_it_and_its_doubts_are_stated():
    skewed = DATA.assign(y=np.exp(DATA["y"] / DATA["y"].std()))
    posterior = bm.fit(TRUTH.model, skewed, priors=EMPIRICAL, draws=25, seed=1)
    least = bm.evaluate(posterior, bm.Region({}), c1=1).margin
    budget = bm.required_budget(posterior, margin=1.08 * least)
    assert budget.design.favoured()["contacts"].sum() == pytest.approx(budget.n_recover)
    for words in ("residuals do not fit", "only a little smaller"):
        assert sum(words in note for note in budget.notes) == 1


def test_a_balanced_draw_favours_no_rate_in_all_strata_at_once():
    rng = np.random.default_rng(1)
    key, is_low = rng.normal(size=680), rng.random(680) < 0.5
    chance = np.where(is_low, 1.0, 3.0)
    chance *= 200 / chance.sum()
    counts = []
    for _ in range(1000):
        queue = draw_balanced_order(key, chance, rng)
        is_drawn = draw_systematic_sample(chance[queue], np.ones(680, bool), 200, rng.random())
        counts.append(is_low[queue][is_drawn].sum())
    share = chance[is_low].sum() / 200
    assert np.mean(counts) == pytest.approx(200 * share, abs=4 * np.std(counts) / np.sqrt(1000))
    assert np.var(counts) < 200 * share * (1 - share)  # That of a draw with replacement.

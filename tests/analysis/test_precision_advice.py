"""Waves that stop for precision: the advice, and intervals without an allowance for the looks."""

import numpy as np
import pytest

import bayes_mnar as bm

STUDY = bm.Scenario.from_summary(
    n=3000, response_rate=0.6, mean=0, sd=10, explained=0.3, difference=-5
)
DATA, COMPLETE = STUDY.generate(seed=1)
WAVES = [100, 100, 600, 200]


def run_waves(plan):
    """The follow-up after each of the planned waves."""
    follow_ups = [plan.record(COMPLETE.loc[plan.contacts.index, ["id", "y"]])]
    if follow_ups[0].chances_ahead:
        follow_ups += run_waves(follow_ups[0].next_wave())
    return follow_ups


def get_margin(follow_up):
    row = bm.estimate(follow_up).to_frame().iloc[0]
    return (row["high"] - row["low"]) / 2


@pytest.fixture(scope="module")
def plan():
    return bm.auto_plan(DATA, "y ~ x", id="id", waves=WAVES, seed=1)


@pytest.fixture(scope="module")
def follow_ups(plan):
    return run_waves(plan)


def test_auto_plan_lists_the_rule_and_a_file_keeps_it(plan, tmp_path):
    assert any("precise enough" in choice and "stop_for=" in choice for choice in plan.choices)
    assert bm.load_plan(plan.save(tmp_path / "plan.json")).request.stop_for == "precision"
    for_test = bm.auto_plan(DATA, "y ~ x", id="id", waves=WAVES, purpose="test", seed=1)
    assert for_test.request.stop_for == "evidence"
    with pytest.raises(bm.MnarError, match="needs a design for the estimate"):
        bm.draw_plan(for_test.design, DATA, id="id", stop_for="precision")
    with pytest.raises(bm.MnarError, match="stop_for"):
        bm.auto_plan(DATA, "y ~ x", waves=WAVES, stop_for="margin")


def test_evidence_does_not_stop_it_and_a_small_gain_does(plan, follow_ups):
    tests = [bm.mnar_test(follow_up) for follow_up in follow_ups]
    assert tests[0].rejected
    assert [test.advice().reason for test in tests] == [None, None, "precision", "budget"]
    assert plan.design.expected_contacts == pytest.approx(800)
    assert "would narrow the interval by about" in tests[0].conclusion()

    # The standard deviation of n answers has the relative error 1 / sqrt(2 n).
    margins = np.array([get_margin(follow_up) for follow_up in follow_ups])
    for test, margin, n in zip(tests, margins, np.cumsum(WAVES[:-1]), strict=False):
        predicted = margin * (1 - test.advice().narrowing)
        assert predicted == pytest.approx(margins[-1], rel=3 / np.sqrt(2 * n))


def test_only_the_test_pays_for_the_looks(plan, follow_ups):
    for_evidence = run_waves(bm.draw_plan(plan.design, DATA, id="id", stop_for="evidence", seed=1))
    assert bm.mnar_test(for_evidence[0]).advice().reason == "evidence"
    for ours, theirs in zip(follow_ups, for_evidence, strict=True):
        assert bm.mnar_test(ours).pvalue == bm.mnar_test(theirs).pvalue
        assert get_margin(theirs) > 1.05 * get_margin(ours)
    se = bm.estimate(follow_ups[-1]).to_frame()["se"].iloc[0]
    assert get_margin(follow_ups[-1]) == pytest.approx(1.96 * se, rel=0.01)

    one_wave = bm.required_budget(STUDY, margin=0.5)
    in_waves = bm.required_budget(STUDY, margin=0.5, waves=4, stop_for="precision")
    by_default = bm.required_budget(STUDY, margin=0.5, waves=4)
    assert in_waves.n_recover == one_wave.n_recover < by_default.n_recover
    assert any("stop_for='precision'" in note for note in by_default.notes)


def test_a_stated_margin_or_bias_stops_it(follow_ups):
    test = bm.mnar_test(follow_ups[1])
    margin = get_margin(follow_ups[1])
    assert test.advice(margin=1.001 * margin).reason == "margin"
    assert test.advice(margin=0.999 * margin).reason is None

    # This stop depends on the estimate, so its interval allows for the looks.
    row = bm.estimate(follow_ups[1]).to_frame().iloc[0]
    bound = test.advice(bias=1).table.loc["largest bias, mean", "now"]
    assert bound > row["bias_high"] + 0.1 * (row["bias_high"] - row["bias"])
    assert test.advice(bias=1.001 * bound).reason == "bias"
    assert test.advice(bias=0.999 * bound).reason is None


def test_a_budget_that_falls_short_says_what_the_margin_takes(plan):
    small = bm.draw_plan(plan.design, DATA, id="id", waves=[150, 100], seed=2)
    first = run_waves(small)[0]
    test = bm.mnar_test(first)
    advice = test.advice(margin=0.42)
    assert f"about {advice.contacts_needed} contacts in all" in advice.conclusion()
    larger = bm.draw_plan(plan.design, DATA, id="id", waves=[advice.contacts_needed], seed=3)
    assert get_margin(run_waves(larger)[0]) == pytest.approx(0.42, rel=3 / np.sqrt(2 * 150) / 2)

    assert test.advice(margin=0.58).contacts_needed is None
    hopeless = test.advice(margin=0.2)
    assert hopeless.contacts_needed is None and "out of reach" in hopeless.conclusion()


@pytest.mark.filterwarnings("ignore::bayes_mnar.MnarWarning")
@pytest.mark.parametrize(("n_answers", "reason"), [(19, None), (20, "margin")])
def test_a_handful_of_answers_cannot_stop_it(plan, n_answers, reason):
    small = bm.draw_plan(plan.design, DATA, id="id", waves=[n_answers, 200], seed=2)
    assert bm.mnar_test(run_waves(small)[0]).advice(margin=100).reason == reason


def test_the_probability_of_a_margin_allows_for_the_error_of_its_prediction(follow_ups):
    test = bm.mnar_test(follow_ups[0])
    predicted = get_margin(follow_ups[0]) * (1 - test.advice().narrowing)
    below, at, above = (test.advice(margin=k * predicted).probability for k in (0.99, 1, 1.01))
    assert 0 < below < at < above < 1 and at == pytest.approx(0.5, abs=0.01)


def test_the_printed_advice_gives_the_narrowing_as_a_percentage(follow_ups):
    test = bm.mnar_test(follow_ups[0])
    advice = test.advice()
    row = advice.brief().loc["further narrowing of the interval, mean"]
    assert (row["current"], row["stop if below"]) == (f"{advice.narrowing:.0%}", "10%")
    assert advice.to_frame().loc["narrowing to come, mean", "needed"] == 0.1
    assert advice.title in str(test)


def test_a_stop_short_of_the_stated_margin_says_so(follow_ups):
    advice = bm.mnar_test(follow_ups[2]).advice(margin=0.99 * get_margin(follow_ups[2]))
    assert advice.reason == "precision" and "stated aim is not met" in advice.conclusion()
    assert "Empty" not in str(bm.mnar_test(follow_ups[3]).advice())


@pytest.mark.filterwarnings("ignore::bayes_mnar.MnarWarning")
def test_chances_that_follow_the_costs_are_not_called_equal():
    costs = np.resize([40.0, 160.0], len(DATA))
    plan = bm.auto_plan(DATA, "y ~ x", id="id", cost=costs, money=20_000, seed=1)
    for result in (plan, plan.design):
        assert "costs and answer rates also affect it" in result.conclusion()


@pytest.mark.filterwarnings("ignore::bayes_mnar.MnarWarning")
def test_a_skewed_outcome_needs_more_answers_to_stop():
    complete = COMPLETE.assign(y=np.exp(COMPLETE["y"] / 14))
    data = complete.assign(y=complete["y"].mask(DATA["y"].isna()))
    n_needed = int(np.ceil(10 * data["y"].skew() ** 2))
    design = bm.auto_plan(data, "y ~ x", id="id", waves=[100, 100], seed=1).design
    for n_answers, reason in ((n_needed - 1, None), (n_needed, "margin")):
        plan = bm.draw_plan(design, data, id="id", waves=[n_answers, 300], seed=1)
        advice = bm.mnar_test(plan, complete.loc[plan.contacts.index]).advice(margin=100)
        assert advice.reason == reason
        assert ("too few answers" in advice.conclusion()) == (reason is None)

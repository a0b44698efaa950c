"""Several outcomes: reading, unit and item nonresponse, categories, households, afterthoughts."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_mnar as bm
from bayes_mnar.errors import DataError, MnarError
from bayes_mnar.model.outcome_models import build_outcome_models
from bayes_mnar.notes import Kind

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")
OUTCOMES, SIZE = ["a", "b", "party"], 600


@pytest.fixture(scope="module")
def complete():
    rng = np.random.default_rng(1)
    x = rng.normal(size=SIZE)
    table = pd.DataFrame({"id": range(SIZE), "home": rng.integers(300, size=SIZE), "x": x})
    table = table.assign(a=x + rng.normal(size=SIZE), b=1.0 * (rng.logistic(size=SIZE) < x))
    table = table.assign(party=rng.choice(["red", "green", "blue"], SIZE), c=rng.normal(size=SIZE))
    return table.assign(R1=rng.logistic(size=SIZE) < 0.7 + 0.5 * x, skip=rng.random(SIZE) < 0.1)


@pytest.fixture(scope="module")
def data(complete):
    stage_one = complete.assign(
        **{name: complete[name].where(complete["R1"]) for name in [*OUTCOMES, "c"]}
    )
    return stage_one.assign(b=stage_one["b"].mask(stage_one["skip"]))


def draw_random_plan(data, formula="a + b + party ~ x", survey=None, **options):
    models = build_outcome_models(formula, family="auto", survey=survey)
    options = {"n_recover": 80, "id": "id", "seed": 1} | options
    return bm.draw_plan(bm.Region({}), data, model=models, **options)


@pytest.fixture(scope="module")
def plan(data):
    return draw_random_plan(data, responded="R1")


def test_each_outcome_takes_its_part_of_the_options():
    first_model, second_model = build_outcome_models(
        "log(a) + `b c` ~ x", missingness="x + z + x:log(a)", family={"b c": "gamma"}
    )
    assert (first_model.formula, first_model.missingness, first_model.family) == (
        "log(a) ~ x",
        "x + z + x:log(a)",
        "auto",
    )
    assert (second_model.outcome, second_model.missingness, second_model.family) == (
        "b c",
        "x + z + `b c`",
        "gamma",
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a + a ~ x", "more than once"),
        (["a ~ x", "c ~ x + a"], "'a' is an outcome and also a covariate"),
        ("a + twin ~ x", "same column"),
        ("a + home ~ x", "No outcome is missing in 'home'"),
        ("a + empty ~ x", "No row has an observed 'empty'"),
        (["a ~ x", bm.SelectionModel("c ~ x", link="probit")], "differ in link="),
    ],
)
def test_bad_outcomes_get_a_named_cause(data, formula, message):
    with pytest.raises(MnarError, match=message):
        draw_random_plan(data.assign(twin=data["a"], empty=np.nan), formula)


def test_only_non_respondents_are_contacted_and_skipped_items_are_in_no_sample(plan, complete):
    assert not complete["R1"][plan.selected].any()
    view = plan.record(complete[plan.selected]).of("b")
    skipped = (complete["R1"] & complete["skip"]).to_numpy()
    assert (view.study.skipped == skipped).all() and not skipped[view.augmented.rows].any()
    assert view.r == pytest.approx(80 / (~complete["R1"]).sum())
    assert any(note.kind == Kind.SKIPPED for note in view.notes)


def test_an_outcome_among_several_gives_what_it_gives_alone(plan, data, complete, tmp_path):
    single_plan, answers = draw_random_plan(data, "a ~ x"), complete[plan.selected]
    assert single_plan.contacts.equals(plan.contacts)
    view = bm.load_plan(plan.save(tmp_path / "plan.json")).record(answers).of("a")
    assert bm.mnar_test(view).pvalue == pytest.approx(bm.mnar_test(single_plan, answers).pvalue)
    assert not any("'b'" in note for note in view.notes)


def test_without_responded_each_outcome_has_its_own_gaps(data, complete, tmp_path):
    plan = draw_random_plan(data, "a + b ~ x")
    follow_up = plan.record(complete[plan.selected])
    assert follow_up.of("a").recovered.sum() == data["a"][plan.selected].isna().sum() < 80
    assert follow_up.of("b").recovered.sum() == 80 and not follow_up.of("a").unanswered
    sheet = pd.read_csv(plan.save_contacts(tmp_path / "contacts.csv"))
    assert list(sheet) == ["id", "outcomes_wanted", "status", "a", "b"]
    assert set(sheet["outcomes_wanted"]) == {"a, b", "b"}


def test_an_outcome_with_nothing_recovered_fails_alone(plan, complete):
    follow_up = plan.record(complete[plan.selected].assign(b=np.nan))
    assert follow_up.of("a").recovered.sum() == 80
    assert any("No value of 'b'" in note for note in follow_up.notes)
    with pytest.raises(DataError, match="has a value for 'b'"):
        follow_up.of("b")


def test_a_pending_contact_with_some_items_is_reported(plan, complete):
    table = complete.loc[plan.contacts.index, ["id", *OUTCOMES]].assign(status="pending")
    assert not any("provisional" in note for note in plan.record(table).notes)
    table.loc[table.index[:3], "b"] = np.nan
    with pytest.warns(bm.MnarWarning, match="pending units gave only some of their outcomes"):
        plan.record(table)


def test_the_note_on_a_share_counts_all_who_were_approached(complete):
    nonrespondents = np.flatnonzero(~complete["R1"])
    table = complete.assign(a=complete["a"].mask(complete.index.isin(nonrespondents[30:])))
    notes = bm.external_follow_up("a ~ x", table, answered="R1", approached=0.5).notes
    count = round(len(nonrespondents) / 2)
    assert any(
        f"implies {count} contacts, of which {count - 30} were unsuccessful" in note
        for note in notes
    )


def test_unordered_categories_are_one_column_and_an_outcome_each(plan, complete):
    answers = complete[plan.selected]
    party = plan.record(answers).of("party")
    assert party.outcomes == ("party[blue]", "party[green]", "party[red]")
    counts = [np.nansum(values) for _, values in party.parts]
    assert counts == answers["party"].value_counts().sort_index().tolist()
    with pytest.raises(DataError, match="No respondent has 'gren'"):
        plan.record(answers.replace("green", "gren"))
    coded = complete["party"].map({"red": 1, "green": 2, "blue": 7}).where(complete["R1"])
    model = bm.SelectionModel("party ~ x", family="categorical")
    coded_plan = bm.draw_plan(
        bm.Region({}), complete.assign(party=coded), model=model, n_recover=40
    )
    assert coded_plan.outcomes == ("party[1]", "party[2]", "party[7]")


def test_households_are_drawn_whole_in_every_wave(data, complete):
    survey = bm.Survey(cluster="home")
    plan = draw_random_plan(
        data, "a + b ~ x", survey, responded="R1", whole_clusters=True, waves=[30, 50]
    )
    plan = plan.record(complete[plan.selected]).next_wave()
    units = plan.units.assign(home=data["home"])
    assert (units[units["missing"]].groupby("home")["wave"].nunique() == 1).all()
    assert units["probability"].nunique() == 1 and 76 <= plan.n_recover <= 80


@pytest.mark.parametrize("where", ["answers", "data"])
def test_an_outcome_thought_of_later_is_as_if_planned(data, complete, where):
    plan = draw_random_plan(data, "a ~ x")
    answers = complete[plan.selected]
    merged = data.assign(c=data["c"].fillna(answers["c"]))
    returned, table = (answers, data) if where == "answers" else (answers[["id", "a"]], merged)
    extended = plan.record(returned).with_outcomes(["c", "I(a > 0)"], table)
    assert bm.mnar_test(extended.of("c")).pvalue == pytest.approx(
        bm.mnar_test(draw_random_plan(data, "c ~ x"), answers).pvalue
    )
    view = extended.of("I(a > 0)")
    known = ~np.isnan(view.known)
    assert known.sum() == data["a"].count() + 80
    assert (view.known[known] == (complete["a"] > 0)[known]).all()
    assert any(note.kind == Kind.UNPLANNED for note in view.notes)
    with pytest.raises(DataError, match="data="):
        plan.record(returned).with_outcomes("c")


def test_a_follow_up_done_elsewhere_takes_both_forms(plan, data, complete):
    table = data.fillna(complete[plan.selected]).assign(asked=plan.selected)
    models = build_outcome_models("a + b ~ x", family="auto")
    external = bm.external_follow_up(models, table, answered="R1", approached="asked")
    planned = plan.record(complete[plan.selected])
    assert bm.mnar_test(external.of("b")).pvalue == pytest.approx(
        bm.mnar_test(planned.of("b")).pvalue
    )
    item_plan = draw_random_plan(data, "a + b ~ x")
    table = data.fillna(complete[item_plan.selected]).assign(
        asked=item_plan.selected, had=data["b"].notna()
    )
    external = bm.external_follow_up(
        models, table, answered={"a": "R1", "b": "had"}, approached="asked"
    )
    planned = item_plan.record(complete[item_plan.selected])
    assert all(external.of(name).r == pytest.approx(planned.of(name).r) for name in "ab")


def test_a_share_stands_for_a_lost_list(plan, data, complete):
    has_answered = plan.selected & (complete["id"] % 3 > 0)
    table = data.fillna(complete[has_answered]).assign(asked=plan.selected)
    with_list, with_share = (
        bm.external_follow_up("a ~ x", table, answered="R1", approached=approached)
        for approached in ("asked", 80 / (~data["R1"]).sum())
    )
    assert with_share.unanswered == with_list.unanswered and with_share.approached.sum() == 80
    assert with_share.answering[with_share.sought].mean() == pytest.approx(has_answered.sum() / 80)
    assert with_share.r == pytest.approx(with_share.answering * with_share.share)
    with pytest.raises(MnarError, match="Check the share"):
        bm.external_follow_up("a ~ x", table, answered="R1", approached=0.1)


def test_check_takes_several_outcomes(data):
    curved = data.assign(c=data["c"].fillna(0.5 * data["x"].abs()).mask(data["x"].abs() > 1.2))
    result = bm.check("a + c ~ x", curved)
    assert result.lack_of_fit and result.of("c").lack_of_fit and not result.of("a").lack_of_fit
    assert [note.outcomes for note in result.notes if note.kind == Kind.LACK_OF_FIT] == [("c",)]


def test_the_values_of_one_outcome_among_several_come_with_a_warning(request):
    with warnings.catch_warnings(action="ignore"):
        follow_up = bm.load_plan(request.path.parents[1] / "fixtures" / "plan_v3.json").record()
    with pytest.warns(bm.MnarWarning, match="the values of 'y' alone"):
        np.testing.assert_array_equal(follow_up.values, follow_up.of("y").values)

"""Waves: nested lists with known chances, dispositions, and a record that loses nothing."""

import numpy as np
import pandas as pd
import pytest

import bayes_mnar as bm
from bayes_mnar.errors import DataError, DesignError, FileError
from bayes_mnar.fieldwork.contact_list import CandidatePool
from bayes_mnar.fieldwork.respondent_order import extend_random_order
from bayes_mnar.notes import Kind

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")


@pytest.fixture(scope="module")
def draw_plan(example1, study1):
    def draw_plan(design=None, data=study1[0], model=example1.model, **options):
        return bm.draw_plan(design or bm.Region({}), data, model=model, id="id", seed=1, **options)

    return draw_plan


@pytest.fixture(scope="module")
def collect_answers(study1):
    def collect_answers(plan, **statuses):
        table = study1[1].loc[plan.contacts.index, ["id", "y"]].assign(status=None)
        for word, rows in statuses.items():
            table.iloc[rows, 1:] = [np.nan, word]
        return table

    return collect_answers


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["count", "balanced", "money", "clusters"])
def test_repeated_draws_show_the_cumulative_chances(kind):
    rng, size, n_runs = np.random.default_rng(1), 120, 1000
    candidate, cluster = rng.random(size) < 0.7, np.arange(size) // 2
    cost = rng.choice([1.0, 1.5, 3.0], size) if kind == "money" else None
    pool_arguments = (
        cost,
        cluster if kind == "clusters" else None,
        rng.random(size) if kind == "balanced" else None,
    )
    rate = CandidatePool(candidate, *pool_arguments).average_within_clusters(
        rng.uniform(0.2, 1, size)
    )
    weighted, variance = np.zeros((2, size))
    for _ in range(n_runs):
        chance, drawn = np.zeros(size), np.zeros(size, bool)
        for amount in (15, 25):
            pool = CandidatePool(candidate & ~drawn, *pool_arguments)
            wave_chance, newly_drawn = pool.draw(
                pool.compute_conditional_probabilities(chance, rate, amount), amount, 0.0, rng
            )
            assert amount - 3 <= pool.prices[newly_drawn].sum() <= amount
            assert not (newly_drawn & drawn).any()
            chance, drawn = chance + (1 - chance) * wave_chance, drawn | newly_drawn
        weighted += drawn / chance - 1
        variance += 1 / chance - 1
    z = (weighted / np.sqrt(variance + 1e-9))[candidate]
    assert np.abs(z).max() < 4 and np.mean(z**2) < 1 + 4 * np.sqrt(4 / len(z))


def test_an_order_that_gains_units_keeps_the_turn_of_the_others():
    order = extend_random_order(np.array([4, 0, 2]), np.ones(6, bool), np.random.default_rng(1))
    assert sorted(order) == list(range(6))
    assert [unit for unit in order if unit % 2 == 0] == [
        4,
        0,
        2,
    ]


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_waves_are_nested_and_end_as_one_plan_would(
    draw_plan, collect_answers, example1, tmp_path, link
):
    model, region = example1.model.replace(link=link), bm.Region({"x": (None, 4)})
    plan, lists = draw_plan(region, model=model, n_recover=64, waves=4), []
    for wave in range(4):
        lists.append(set(plan.contacts["id"]))
        follow_up = plan.record(collect_answers(plan))
        if wave < 3:
            assert follow_up.next_wave().contacts.equals(follow_up.next_wave().contacts)
            plan = bm.load_plan(follow_up.next_wave().save(tmp_path / "plan.json", overwrite=True))
    assert list(map(len, lists)) == [8, 8, 16, 32] and len(set().union(*lists)) == 64
    assert plan.chance == pytest.approx(draw_plan(region, model=model, n_recover=64).chance)
    assert follow_up.after(1).chances_ahead[1] == pytest.approx(plan.waves[2].probability)
    samples = [set(follow_up.after(n_waves).augmented.rows) for n_waves in (1, 2, 3, 4)]
    assert samples[0] < samples[1] < samples[2] < samples[3]
    with pytest.raises(DesignError, match="budget is spent"):
        follow_up.next_wave()
    with pytest.raises(DesignError, match="gone on to wave 4"):
        follow_up.after(2).next_wave()


def test_the_next_list_does_not_depend_on_the_recovered_values(
    draw_plan, collect_answers, example1
):
    plan = draw_plan(bm.local_design(example1, n_recover=90, shape="graded"), waves=[40, 50])
    table = collect_answers(plan, refused=slice(0, 12))
    original, rescaled = (
        plan.record(table.assign(y=table["y"] * factor)).next_wave() for factor in (1, -3)
    )
    assert original.contacts.equals(rescaled.contacts)
    assert (original.chance == rescaled.chance).all()


@pytest.mark.parametrize("purpose", ["test", "estimate"])
def test_a_later_wave_nears_the_design_for_the_answer_rates_seen(
    draw_plan, collect_answers, example1, study1, purpose
):
    posterior = bm.fit(
        example1.model,
        study1[0],
        priors={"psi": bm.Prior("Normal", mu=-0.15, sigma=0.01)},
        draws=25,
        method="laplace",
        seed=1,
    )
    options = {"n_recover": 120, "shape": "graded", "purpose": purpose}
    plan, x = (
        draw_plan(bm.robust_design(posterior, **options), waves=[50, 70]),
        study1[0]["x"].to_numpy(),
    )
    refusers = np.flatnonzero(x[plan.selected] > np.median(x[plan.selected]))[8:]
    follow_up = plan.record(collect_answers(plan, refused=refusers))
    best_chance = draw_plan(
        bm.robust_design(posterior, answer_rate=follow_up.answering, **options)
    ).chance
    next_plan, missing = follow_up.next_wave(), plan.study.missing
    distance_before, distance_after = (
        np.abs(chance - best_chance)[missing].sum()
        for chance in (plan.waves[0].final_probability, next_plan.chance)
    )
    assert distance_after < distance_before / 2
    assert len(next_plan.contacts) == 70
    assert (next_plan.chance >= plan.chance).all()


def test_money_is_spent_wave_by_wave(draw_plan, collect_answers, example1):
    cost = lambda rows: 1 + (rows["x"] > 2)  # noqa: E731
    plan = draw_plan(
        bm.local_design(example1, money=120, cost=cost, shape="graded"), waves=[0.25, 0.75]
    )
    next_plan, prices = plan.record(collect_answers(plan)).next_wave(), cost(plan.study.frame)
    assert 28 <= prices[plan.selected].sum() <= 30
    assert 118 <= prices[next_plan.selected].sum() <= 120
    topped_up = next_plan.record(collect_answers(next_plan)).next_wave(money=20)
    assert 18 <= prices[topped_up.waves[2].selected].sum() <= 20


def test_a_region_that_runs_out_is_enlarged(draw_plan, collect_answers, study1):
    plan = draw_plan(bm.Region({"x": (None, 0)}), n_recover=20)
    next_plan = plan.record(collect_answers(plan)).next_wave(60)
    missing = study1[0][study1[0]["y"].isna()]
    assert set(missing.nsmallest(80, "x")["id"]) == set(next_plan.ids.values[next_plan.selected])
    assert set(next_plan.chance) == {0, 1} and "enlarged" in next_plan.notes[-1]
    with pytest.raises(DesignError, match="only 145 reachable missing units"):
        next_plan.record(collect_answers(next_plan)).next_wave(146)


@pytest.mark.parametrize("name", ["v1_cuboid", "v1_graded", "v2"])
def test_a_stored_plan_of_any_release_can_be_topped_up(request, tmp_path, name):
    fixtures = request.path.parents[1] / "fixtures"
    plan = bm.load_plan(fixtures / f"plan_{name}.json")
    follow_up = plan.record(bm.read_data(fixtures / f"plan_{name}_recovered.csv", plan))
    if len(plan.copied.columns):
        with pytest.warns(bm.MnarWarning, match="empty cells.*data="):
            without_columns = bm.load_plan(follow_up.next_wave(5).save(tmp_path / "bare.json"))
        sheet = pd.read_csv(without_columns.save_contacts(tmp_path / "bare.csv"))
        assert len(sheet) == 5 and sheet[list(plan.copied)].isna().all(axis=None)
    table = plan.ids.values.to_frame().assign(**dict.fromkeys(plan.copied, "new"))
    next_plan = bm.load_plan(follow_up.next_wave(5, data=table).save(tmp_path / "plan.json"))
    assert len(next_plan.contacts) == 5 and next_plan.n_recover == plan.n_recover + 5
    assert bm.mnar_test(next_plan.record()).pvalue == pytest.approx(bm.mnar_test(follow_up).pvalue)


def test_a_size_for_a_wave_that_is_in_the_field_is_not_ignored_in_silence(
    draw_plan, collect_answers
):
    first_wave = draw_plan(waves=[20, 20])
    second_wave = first_wave.record(collect_answers(first_wave)).next_wave()
    with pytest.warns(bm.MnarWarning, match="drawn already.*same list of 20 contacts"):
        redrawn = second_wave.record(collect_answers(first_wave)).next_wave(50)
    assert redrawn.contacts.equals(second_wave.contacts)


def test_a_refusal_after_an_answer_is_reported(draw_plan, collect_answers):
    plan = draw_plan(n_recover=30)
    stored = plan.record(collect_answers(plan)).stored_plan()
    with pytest.warns(bm.MnarWarning, match="refusals, but answered in an earlier table"):
        assert stored.record(collect_answers(plan, refused=slice(0, 3))).recovered.sum() == 30


def test_dispositions_by_the_users_own_codes(draw_plan, collect_answers):
    plan = draw_plan(n_recover=60)
    table = collect_answers(plan, D=slice(0, 6), pending=slice(6, 10), Refused=slice(10, 12))
    with pytest.raises(DataError, match="statuses="):
        plan.record(table)
    follow_up = plan.record(table, statuses={"D": "ineligible"})
    counts = follow_up.status.value_counts()
    assert counts[["ineligible", "pending", "refused", "answered"]].tolist() == [6, 4, 2, 48]
    # The pending contacts have not been reached, so they may be ineligible too.
    assert follow_up.reaching == pytest.approx(56 / 60)
    known_eligible = follow_up.reached & ~follow_up.ineligible
    assert follow_up.answering[known_eligible].mean() == pytest.approx(56 / 60 * 48 / 50)
    assert (follow_up.r * follow_up.eligibility)[follow_up.sought].sum() == pytest.approx(48)
    assert follow_up.augmented.recovery_probability == pytest.approx(
        follow_up.r * follow_up.eligibility
    )
    assert any(note.kind == Kind.PROVISIONAL for note in bm.mnar_test(follow_up).notes)
    with pytest.raises(DataError, match="ineligible, but have an outcome"):
        plan.record(collect_answers(plan).assign(status="ineligible"))


def test_a_late_answer_is_kept_and_left_out_until_it_is_drawn(draw_plan, collect_answers, study1):
    plan = draw_plan(waves=[60, 165])
    late = study1[1][plan.study.missing & ~plan.selected].head(3)[["id", "y"]]
    follow_up = plan.record(pd.concat([collect_answers(plan), late]))
    assert follow_up.late.sum() == 3 and any("Late answers" in note for note in follow_up.notes)
    assert np.array_equal(follow_up.known, plan.record(collect_answers(plan)).known, equal_nan=True)
    next_plan = follow_up.next_wave()
    assert next_plan.record(collect_answers(next_plan).drop(late.index)).recovered.sum() == 225
    early = plan.record(pd.concat([collect_answers(plan), late.assign(status="respondent")]))
    assert early.study.missing.sum() == 222 and len(early.augmented) == 775 + 3 + 60
    assert len(early.next_wave().contacts) == 162


def test_the_answers_of_another_plan_are_refused(draw_plan, collect_answers, example1, study1):
    other_plan = bm.draw_plan(
        bm.Region({}), study1[0], model=example1.model, n_recover=99, id="id", seed=2
    )
    with pytest.raises(DataError, match="never selected"):
        draw_plan(n_recover=99).record(collect_answers(other_plan))


def test_nothing_is_lost(draw_plan, collect_answers, study1, tmp_path):
    plan, path = draw_plan(waves=[30, 30]), tmp_path / "plan.json"
    first_answers = collect_answers(plan, pending=[0]).assign(x=study1[1]["x"])
    first_answers.iloc[5, 3] = 7.5
    next_plan = bm.load_plan(plan.record(first_answers).next_wave().save(path))
    waiting = next_plan.record(first_answers)
    assert waiting.wave == 1 and waiting.next_wave().contacts.equals(next_plan.contacts)
    both_waves = pd.concat([collect_answers(plan).head(2), collect_answers(next_plan)])
    both_waves.iloc[1, 1] = 1.25
    follow_up = next_plan.record(both_waves)
    assert follow_up.recovered.sum() == 60 and follow_up.after(1).recovered.sum() == 29
    assert any(
        f"id {both_waves['id'].iloc[1]} from" in note and "to 1.25" in note
        for note in follow_up.notes
    )
    reloaded = bm.load_plan(follow_up.save(path, overwrite=True)).record()
    assert np.array_equal(reloaded.known, follow_up.known, equal_nan=True)
    assert reloaded.study.frame["x"][first_answers.index[5]] == 7.5
    assert reloaded.notes == follow_up.notes
    for older in (plan, next_plan):
        with pytest.raises(FileError, match="holds answers or waves"):
            older.save(path, overwrite=True)
    first_answers.to_csv(sheet := tmp_path / "answers.csv")
    with pytest.raises(FileError, match="filled in"):
        plan.save(sheet, overwrite=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"waves": [10, 20], "n_recover": 40}, "add up to 30"),
        ({"waves": [10, 0]}, "lists each wave"),
        ({"waves": 4, "n_recover": 3}, "leave none"),
        ({"waves": 11, "n_recover": 200}, "At most 10"),
        ({"whole_clusters": True, "n_recover": 20}, "needs clusters"),
    ],
)
def test_waves_that_cannot_be_drawn_are_refused(draw_plan, options, message):
    with pytest.raises(DesignError, match=message):
        draw_plan(**options)

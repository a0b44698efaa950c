"""Waves: nested lists with known chances, dispositions, and a record that loses nothing."""

import numpy as np
import pandas as pd
import pytest

import bayes_mnar as bm
from bayes_mnar.errors import DataError, DesignError, FileError
from bayes_mnar.fieldwork.contact_list import Pool, order_with
from bayes_mnar.notes import Kind

pytestmark = pytest.mark.filterwarnings("ignore::bayes_mnar.errors.MnarWarning")


@pytest.fixture(scope="module")
def draw(example1, study1):
    def draw(design=None, data=study1[0], model=example1.model, **options):
        return bm.draw_plan(design or bm.Region({}), data, model=model, id="id", seed=1, **options)

    return draw


@pytest.fixture(scope="module")
def answers(study1):
    def answers(plan, **statuses):
        table = study1[1].loc[plan.contacts.index, ["id", "y"]].assign(status=None)
        for word, rows in statuses.items():
            table.iloc[rows, 1:] = [np.nan, word]
        return table

    return answers


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["count", "balanced", "money", "clusters"])
def test_repeated_draws_show_the_cumulative_chances(kind):
    rng, size, runs = np.random.default_rng(1), 120, 1000
    candidate, of = rng.random(size) < 0.7, np.arange(size) // 2
    cost = rng.choice([1.0, 1.5, 3.0], size) if kind == "money" else None
    rest = (
        cost,
        of if kind == "clusters" else None,
        rng.random(size) if kind == "balanced" else None,
    )
    rate = Pool(candidate, *rest).evened(rng.uniform(0.2, 1, size))
    weighted, variance = np.zeros((2, size))
    for _ in range(runs):
        chance, drawn = np.zeros(size), np.zeros(size, bool)
        for amount in (15, 25):
            pool = Pool(candidate & ~drawn, *rest)
            further, new = pool.draw(pool.raised(chance, rate, amount), amount, 0.0, rng)
            assert amount - 3 <= pool.prices[new].sum() <= amount and not (new & drawn).any()
            chance, drawn = chance + (1 - chance) * further, drawn | new
        weighted += drawn / chance - 1
        variance += 1 / chance - 1
    z = (weighted / np.sqrt(variance + 1e-9))[candidate]
    assert np.abs(z).max() < 4 and np.mean(z**2) < 1 + 4 * np.sqrt(4 / len(z))


def test_an_order_that_gains_units_keeps_the_turn_of_the_others():
    order = order_with(np.array([4, 0, 2]), np.ones(6, bool), np.random.default_rng(1))
    assert sorted(order) == list(range(6)) and [u for u in order if u % 2 == 0] == [4, 0, 2]


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_waves_are_nested_and_end_as_one_plan_would(draw, answers, example1, tmp_path, link):
    model, region = example1.model.replace(link=link), bm.Region({"x": (None, 4)})
    plan, lists = draw(region, model=model, n_recover=64, waves=4), []
    for wave in range(4):
        lists.append(set(plan.contacts["id"]))
        follow_up = plan.record(answers(plan))
        if wave < 3:
            assert follow_up.next_wave().contacts.equals(follow_up.next_wave().contacts)
            plan = bm.load_plan(follow_up.next_wave().save(tmp_path / "plan.json", overwrite=True))
    assert list(map(len, lists)) == [8, 8, 16, 32] and len(set().union(*lists)) == 64
    assert plan.chance == pytest.approx(draw(region, model=model, n_recover=64).chance)
    assert follow_up.after(1).chances_ahead[1] == pytest.approx(plan.waves[2].chance)
    samples = [set(follow_up.after(k).augmented.rows) for k in (1, 2, 3, 4)]
    assert samples[0] < samples[1] < samples[2] < samples[3]
    with pytest.raises(DesignError, match="budget is spent"):
        follow_up.next_wave()
    with pytest.raises(DesignError, match="gone on to wave 4"):
        follow_up.after(2).next_wave()


def test_the_next_list_does_not_depend_on_the_recovered_values(draw, answers, example1):
    plan = draw(bm.local_design(example1, n_recover=90, shape="graded"), waves=[40, 50])
    table = answers(plan, refused=slice(0, 12))
    one, other = (plan.record(table.assign(y=table["y"] * k)).next_wave() for k in (1, -3))
    assert one.contacts.equals(other.contacts) and (one.chance == other.chance).all()


@pytest.mark.parametrize("purpose", ["test", "estimate"])
def test_a_later_wave_nears_the_design_for_the_answer_rates_seen(
    draw, answers, example1, study1, purpose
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
        draw(bm.robust_design(posterior, **options), waves=[50, 70]),
        study1[0]["x"].to_numpy(),
    )
    silent = np.flatnonzero(x[plan.selected] > np.median(x[plan.selected]))[8:]
    follow_up = plan.record(answers(plan, refused=silent))
    best = draw(bm.robust_design(posterior, answer_rate=follow_up.answering, **options)).chance
    later, missing = follow_up.next_wave(), plan.study.missing
    before, after = (np.abs(c - best)[missing].sum() for c in (plan.waves[0].planned, later.chance))
    assert after < before / 2 and len(later.contacts) == 70 and (later.chance >= plan.chance).all()


def test_money_is_spent_wave_by_wave(draw, answers, example1):
    cost = lambda rows: 1 + (rows["x"] > 2)  # noqa: E731
    plan = draw(bm.local_design(example1, money=120, cost=cost, shape="graded"), waves=[0.25, 0.75])
    later, prices = plan.record(answers(plan)).next_wave(), cost(plan.study.frame)
    assert 28 <= prices[plan.selected].sum() <= 30 and 118 <= prices[later.selected].sum() <= 120
    more = later.record(answers(later)).next_wave(money=20)
    assert 18 <= prices[more.waves[2].selected].sum() <= 20


def test_a_region_that_runs_out_is_enlarged(draw, answers, study1):
    plan = draw(bm.Region({"x": (None, 0)}), n_recover=20)
    later = plan.record(answers(plan)).next_wave(60)
    missing = study1[0][study1[0]["y"].isna()]
    assert set(missing.nsmallest(80, "x")["id"]) == set(later.ids.values[later.selected])
    assert set(later.chance) == {0, 1} and "enlarged" in later.notes[-1]
    with pytest.raises(DesignError, match="only 145 missing units"):
        later.record(answers(later)).next_wave(146)


@pytest.mark.parametrize("name", ["v1_cuboid", "v1_graded", "v2"])
def test_a_stored_plan_of_any_release_can_be_topped_up(request, tmp_path, name):
    fixtures = request.path.parents[1] / "fixtures"
    plan = bm.load_plan(fixtures / f"plan_{name}.json")
    follow_up = plan.record(bm.read_data(fixtures / f"plan_{name}_recovered.csv", plan))
    if len(plan.copied.columns):
        with pytest.warns(bm.MnarWarning, match="empty cells.*data="):
            bare = bm.load_plan(follow_up.next_wave(5).save(tmp_path / "bare.json"))
        sheet = pd.read_csv(bare.save_contacts(tmp_path / "bare.csv"))
        assert len(sheet) == 5 and sheet[list(plan.copied)].isna().all(axis=None)
    table = plan.ids.values.to_frame().assign(**dict.fromkeys(plan.copied, "new"))
    later = bm.load_plan(follow_up.next_wave(5, data=table).save(tmp_path / "plan.json"))
    assert len(later.contacts) == 5 and later.n_recover == plan.n_recover + 5
    assert bm.mnar_test(later.record()).pvalue == pytest.approx(bm.mnar_test(follow_up).pvalue)


def test_a_size_for_a_wave_that_is_in_the_field_is_not_ignored_in_silence(draw, answers):
    first = draw(waves=[20, 20])
    second = first.record(answers(first)).next_wave()
    with pytest.warns(bm.MnarWarning, match="drawn already, with 20 contacts"):
        again = second.record(answers(first)).next_wave(50)
    assert again.contacts.equals(second.contacts)


def test_a_refusal_after_an_answer_is_reported(draw, answers):
    plan = draw(n_recover=30)
    stored = plan.record(answers(plan)).stored_plan()
    with pytest.warns(bm.MnarWarning, match="refusals, but answered in an earlier table"):
        assert stored.record(answers(plan, refused=slice(0, 3))).recovered.sum() == 30


def test_dispositions_by_the_users_own_codes(draw, answers):
    plan = draw(n_recover=60)
    table = answers(plan, D=slice(0, 6), pending=slice(6, 10), Refused=slice(10, 12))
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
    assert follow_up.augmented.chance == pytest.approx(follow_up.r * follow_up.eligibility)
    assert any(note.kind == Kind.PROVISIONAL for note in bm.mnar_test(follow_up).notes)
    with pytest.raises(DataError, match="ineligible, but have an outcome"):
        plan.record(answers(plan).assign(status="ineligible"))


def test_a_late_answer_is_kept_and_left_out_until_it_is_drawn(draw, answers, study1):
    plan = draw(waves=[60, 165])
    late = study1[1][plan.study.missing & ~plan.selected].head(3)[["id", "y"]]
    follow_up = plan.record(pd.concat([answers(plan), late]))
    assert follow_up.late.sum() == 3 and any("Late answers" in n for n in follow_up.notes)
    assert np.array_equal(follow_up.known, plan.record(answers(plan)).known, equal_nan=True)
    later = follow_up.next_wave()
    assert later.record(answers(later).drop(late.index)).recovered.sum() == 225
    early = plan.record(pd.concat([answers(plan), late.assign(status="respondent")]))
    assert early.study.missing.sum() == 222 and len(early.augmented) == 775 + 3 + 60
    assert len(early.next_wave().contacts) == 162


def test_the_answers_of_another_plan_are_refused(draw, answers, example1, study1):
    other = bm.draw_plan(
        bm.Region({}), study1[0], model=example1.model, n_recover=99, id="id", seed=2
    )
    with pytest.raises(DataError, match="never selected"):
        draw(n_recover=99).record(answers(other))


def test_nothing_is_lost(draw, answers, study1, tmp_path):
    plan, path = draw(waves=[30, 30]), tmp_path / "plan.json"
    first = answers(plan, pending=[0]).assign(x=study1[1]["x"])
    first.iloc[5, 3] = 7.5
    later = bm.load_plan(plan.record(first).next_wave().save(path))
    waiting = later.record(first)
    assert waiting.wave == 1 and waiting.next_wave().contacts.equals(later.contacts)
    both = pd.concat([answers(plan).head(2), answers(later)])
    both.iloc[1, 1] = 1.25
    follow_up = later.record(both)
    assert follow_up.recovered.sum() == 60 and follow_up.after(1).recovered.sum() == 29
    assert any(f"id {both['id'].iloc[1]} from" in n and "to 1.25" in n for n in follow_up.notes)
    again = bm.load_plan(follow_up.save(path, overwrite=True)).record()
    assert np.array_equal(again.known, follow_up.known, equal_nan=True)
    assert again.study.frame["x"][first.index[5]] == 7.5 and again.notes == follow_up.notes
    for older in (plan, later):
        with pytest.raises(FileError, match="holds answers or waves"):
            older.save(path, overwrite=True)
    first.to_csv(sheet := tmp_path / "answers.csv")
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
def test_waves_that_cannot_be_drawn_are_refused(draw, options, message):
    with pytest.raises(DesignError, match=message):
        draw(**options)

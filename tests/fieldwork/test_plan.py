"""Drawing a plan, and joining what comes back."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import bayes_mnar as bm
from bayes_mnar.errors import DataError, DesignError


def test_exactly_n_star_missing_units_of_the_region(plan1, study1):
    data = study1[0]
    chosen = data.loc[plan1.contacts.index]
    assert len(chosen) == -(-3 * data["y"].isna().sum() // 10)
    assert chosen["y"].isna().all() and plan1.region.contains(chosen).all()
    assert list(plan1.contacts) == ["id"] and plan1.contacts["id"].equals(chosen["id"])
    units = plan1.units
    assert units["probability"][units["missing"]].sum() == pytest.approx(len(chosen))


def test_one_seed_fixes_the_plan_and_inputs_stay_as_they_are(study1):
    data, model = study1[0].copy(), bm.SelectionModel("y ~ x", link="probit")
    first, same_seed, other_seed = (
        bm.draw_plan(bm.Region({}), data, model=model, c1=0.3, seed=seed).units
        for seed in (1, 1, 2)
    )
    assert first.equals(same_seed)
    assert not first["selected"].equals(other_seed["selected"])
    assert not first["compared"].equals(other_seed["compared"])
    pd.testing.assert_frame_equal(data, study1[0])


def test_the_enlarged_region_is_the_one_tested(example1, study1):
    data, complete = study1
    with pytest.warns(bm.MnarWarning, match="enlarged uniformly"):
        plan = bm.draw_plan(
            bm.Region({"x": (None, -1)}), data, model=example1.model, c1=0.3, seed=1
        )
    edge = np.sort(data.loc[data["y"].isna(), "x"])[plan.n_recover - 1]
    assert plan.region.bounds["x"][1] == pytest.approx(edge)
    rows = bm.mnar_test(plan, complete.loc[plan.contacts.index, ["y"]]).augmented
    assert len(rows) == (data["x"] <= edge).sum()


def test_a_region_without_respondents_is_refused(example1, study1):
    data = study1[0]
    region = bm.Region({"x": (data.dropna()["x"].max() + 1e-6, None)})
    with pytest.raises(DesignError, match="no respondents"):
        bm.draw_plan(region, data, model=example1.model, n_recover=1)


def test_the_join_is_by_id_in_any_order_and_type(plan1, recovered1):
    expected = bm.mnar_test(plan1, recovered1).statistic
    for table in (
        recovered1.sample(frac=1, random_state=0).reset_index(drop=True),
        recovered1.astype({"id": float}),
        recovered1.assign(id=recovered1["id"].map(" {} ".format)),
        recovered1.set_index("id"),
        recovered1.set_index("id")["y"],
        pd.concat([recovered1, recovered1.iloc[:3], pd.DataFrame({"id": [None], "y": [np.nan]})]),
    ):
        assert bm.mnar_test(plan1, table).statistic == expected


def test_ids_that_lost_their_zeros_are_matched_aloud(design1, study1, plan1, recovered1):
    data = study1[0].assign(id=lambda rows: rows["id"].map("{:05d}".format))
    plan = bm.draw_plan(design1, data, id="id", seed=1)
    with pytest.warns(bm.MnarWarning, match="match only as numbers"):
        assert bm.mnar_test(plan, recovered1).statistic == bm.mnar_test(plan1, recovered1).statistic


def test_without_an_id_the_index_serves(design1, study1, plan1, recovered1):
    data, complete = (frame.set_axis([f"u{i}" for i in frame.index]) for frame in study1)
    plan = bm.draw_plan(design1, data, seed=1)
    expected = bm.mnar_test(plan1, recovered1).statistic
    assert bm.mnar_test(plan, complete.loc[plan.contacts.index]).statistic == expected
    filled = plan.contacts.assign(y=complete["y"]).reset_index(drop=True)
    assert bm.mnar_test(plan, filled).statistic == expected


def test_wrong_ids_are_named(plan1, recovered1, study1):
    contact_id, respondent_id = recovered1["id"].iloc[0], study1[0].dropna()["id"].iloc[0]
    for row, message in (
        ({"id": 99999, "y": 1.0}, "Unknown ids.*'99999'"),
        ({"id": respondent_id, "y": 1.0}, f"never selected.*'{respondent_id}'"),
        ({"id": contact_id, "y": 1.0}, f"different values.*'{contact_id}'"),
        ({"id": None, "y": 1.0}, "no 'id'"),
        ({"id": contact_id, "y": "refused"}, f"'refused' for the ids '{contact_id}'"),
        ({"id": contact_id, "y": np.inf}, "infinite"),
    ):
        with pytest.raises(DataError, match=message):
            bm.mnar_test(plan1, pd.concat([recovered1, pd.DataFrame([row])]))
    with pytest.raises(DataError, match="Fill in"):
        bm.mnar_test(plan1, recovered1.assign(y=np.nan))
    with pytest.raises(DataError, match="no column 'id'"):
        bm.mnar_test(plan1, recovered1[["y"]])


@pytest.mark.parametrize(
    ("value", "message"), [(-999, "look like missing codes"), (412, "lie far outside")]
)
def test_codes_and_slips_among_recovered_values_are_flagged(plan1, recovered1, value, message):
    recovered1.iloc[4, 1] = value
    with pytest.warns(bm.MnarWarning, match=f"{message}.*'{recovered1.iloc[4, 0]}'"):
        bm.mnar_test(plan1, recovered1)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_those_who_do_not_answer_lower_c_star_or_c2(study1, link):
    data, complete = study1
    plan = bm.draw_plan(
        bm.Region({}), data, model=bm.SelectionModel("y ~ x", link=link), c1=0.5, seed=1
    )
    asked = complete.loc[plan.contacts.index, ["y"]]
    answers = asked.iloc[: 2 * len(asked) // 3]
    with pytest.warns(bm.MnarWarning, match=f"{len(asked) - len(answers)} of the {len(asked)}"):
        absent, blank = (
            bm.mnar_test(plan, table) for table in (answers, answers.reindex(asked.index))
        )
    assert absent.statistic == blank.statistic
    assert absent.c2 * absent.c_star == pytest.approx(len(answers) / data["y"].isna().sum())
    compared_respondents = absent.augmented.query("not recovered").index
    assert plan.units["compared"][compared_respondents].all()
    assert len(compared_respondents) == round(absent.c2 * data["y"].notna().sum())


@pytest.mark.filterwarnings("ignore:.*did not answer")
def test_answering_that_depends_on_covariates_is_found(plan1, study1):
    asked = study1[1].loc[plan1.contacts.index]
    with pytest.warns(bm.MnarWarning, match="Answering depends on the covariates"):
        bm.mnar_test(plan1, asked[asked["x"] > asked["x"].quantile(0.3)])


def test_unreachable_missing_units_count_like_refusals(study1):
    data, complete = study1
    missing, model = data["y"].isna(), bm.SelectionModel("y ~ x", link="probit")
    unreachable_ids = data["id"][missing & (data.index % 3 == 0)]
    plan = bm.draw_plan(
        bm.Region({}), data, model=model, n_recover=80, id="id", unreachable=unreachable_ids, seed=1
    )
    assert not plan.contacts["id"].isin(unreachable_ids).any()
    assert plan.units["probability"][unreachable_ids].eq(0).all()
    result = bm.mnar_test(plan, complete.loc[plan.contacts.index])
    assert result.c2 == plan.c2 == pytest.approx(80 / missing.sum())


def test_unreachable_respondents_leave_the_test_too(example1, study1):
    data, complete = study1
    data, options = (
        data.assign(abroad=data["x"] > 4),
        {"model": example1.model, "n_recover": 60, "seed": 1},
    )
    plan = bm.draw_plan(bm.Region({}), data, unreachable="abroad", **options)
    rows = bm.mnar_test(plan, complete.loc[plan.contacts.index, ["y"]]).augmented
    assert rows["x"].max() <= 4
    only_missing = data.assign(abroad=data["abroad"] & data["y"].isna())
    with pytest.warns(bm.MnarWarning, match="unreachable depends on the covariates"):
        bm.draw_plan(bm.Region({}), only_missing, unreachable="abroad", **options)


def test_the_update_agrees_with_the_test_and_keeps_the_plan_s_priors(example1, study1):
    data, complete = study1
    priors = {"psi": bm.Prior("Normal", mu=0, sigma=5)}
    posterior = bm.fit(
        example1.model, data, priors={"psi": bm.Prior("Normal", mu=0, sigma=0.2)}, draws=50, seed=1
    )
    plan = bm.draw_plan(bm.robust_design(posterior, 0.5, shape="graded"), data, id="id", seed=1)
    recovered = complete.loc[plan.contacts.index]
    assert plan.priors == posterior.priors
    result = bm.mnar_test(plan, recovered)
    psi = bm.update(plan, recovered, priors=priors, method="laplace", seed=1).draws.psi
    assert abs(psi.mean() - result.psi["y"]) < 0.15 * result.psi_se["y"]
    assert psi.std() == pytest.approx(result.psi_se["y"], rel=0.1)


def test_a_column_of_marks_is_never_read_as_ids(example1, study1):
    data, options = study1[0], {"model": example1.model, "n_recover": 60, "seed": 1}
    is_unreachable = data["y"].isna() & (data.index % 3 == 0)
    for marks in (
        is_unreachable,
        is_unreachable.astype(int),
        is_unreachable.to_numpy(),
        is_unreachable.astype(int).tolist(),
    ):
        plan = bm.draw_plan(bm.Region({}), data, unreachable=marks, **options)
        assert np.array_equal(plan.unreachable, is_unreachable)
    for marks in (is_unreachable.astype(int)[:500], is_unreachable[:500], is_unreachable[::-1], 7):
        with pytest.raises(DataError, match="yes-or-no column"):
            bm.draw_plan(bm.Region({}), data, unreachable=marks, **options)


def test_one_marked_respondent_does_not_silence_the_guard(example1):
    data, complete = example1.replace(psi=[0], n=3000).generate(seed=1)
    is_unreachable = data["y"].isna() & data["x"].between(2, 5) & (data.index % 5 > 0)
    is_unreachable[data["y"].first_valid_index()] = True
    with pytest.warns(bm.MnarWarning, match="does not fit the reachable units"):
        plan = bm.draw_plan(
            bm.Region({}),
            data,
            model=example1.model,
            n_recover=90,
            unreachable=is_unreachable,
            seed=1,
        )
    for terms in (None, "x + y + x:y"):
        with pytest.warns(bm.MnarWarning, match="does not fit the reachable units"):
            bm.mnar_test(plan, complete.loc[plan.contacts.index], missingness=terms)


@pytest.mark.filterwarnings("ignore:.*enlarged uniformly")
def test_the_predicted_power_is_kept_only_for_the_design_s_own_data(example1, design1, study1):
    data, local = study1[0], bm.local_design(example1, 0.3)
    for design in (design1, local):
        shuffled = bm.draw_plan(design, data.sample(frac=1, random_state=1), seed=1)
        assert shuffled.expected["power"] == design.power
        with pytest.warns(bm.MnarWarning, match="made for other data"):
            plan = bm.draw_plan(design, data.assign(x=data["x"] / 12), seed=1)
        assert "power" not in plan.expected
    plan = bm.draw_plan(design1, data, unreachable=data.index[::3], seed=1)
    assert "power" not in plan.expected and "no predicted power" in plan.notes[-1]


def test_zeros_typed_for_no_answer_are_flagged(plan1, recovered1):
    typed = recovered1.copy()
    typed.loc[typed.index[:6], "y"] = 0
    with pytest.warns(bm.MnarWarning, match="6 of the .* are exactly 0"):
        bm.mnar_test(plan1, typed)


def test_harmless_changes_keep_the_predicted_power(design1, study1):
    plan = bm.draw_plan(design1, study1[0].round(3), n_recover=design1.n_recover, seed=1)
    assert plan.expected["power"] == design1.power


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [(-0.2, 0), (-0.1, 0), (0, 0.3), (-3, 0)])
def test_a_uniform_prior_cuts_the_likelihood_off(plan1, recovered1, bounds):
    test = bm.mnar_test(plan1, recovered1)
    prior = bm.Prior("Uniform", lower=bounds[0], upper=bounds[1])
    psi = bm.update(plan1, recovered1, priors={"psi": prior}, seed=1).draws.psi
    mean, se = test.psi["y"], test.psi_se["y"]
    law = stats.truncnorm(*(np.array(bounds) - mean) / se, mean, se)
    assert abs(psi.mean() - law.mean()) < 0.15 * law.std()


def test_the_update_keeps_the_priors_that_it_is_not_given(example1, study1):
    data, complete = study1
    psi, sigma = bm.Prior("Normal", mu=0, sigma=0.01), bm.Prior("HalfNormal", sigma=5)
    posterior = bm.fit(example1.model, data, priors={"psi": psi}, draws=25, seed=1)
    plan = bm.draw_plan(bm.robust_design(posterior, 0.3), data, seed=1)
    recovered = complete.loc[plan.contacts.index, ["y"]]
    updated = bm.update(plan, recovered, priors={"sigma": sigma}, draws=50, seed=1)
    assert updated.priors == {"psi": psi, "sigma": sigma}


@pytest.mark.filterwarnings("ignore::bayes_mnar.MnarWarning")
@settings(max_examples=6)
@given(st.floats(-4, 6), st.booleans(), st.sampled_from([0.15, 0.3, 0.5]), st.integers(0, 99))
@example(0.0, True, 0.3, 1)
@pytest.mark.slow
def test_a_plan_s_stated_power_is_that_of_its_simulation(example1, edge, below, c1, seed):
    region = bm.Region({"x": (None, edge) if below else (edge, None)})
    plan = bm.draw_plan(bm.evaluate(example1, region, c1), example1.generate(seed=seed)[0], seed=1)
    simulation = bm.simulate_power(example1, plan.region, c1=c1, replicates=4000, seed=seed)
    # The noncentral chi-square is itself good to about 0.02.
    assert plan.expected["power"] == pytest.approx(
        simulation.power, abs=0.02 + 3 * simulation.power_se
    )


def test_a_loaded_plan_prints_its_prediction_next_step_and_choices(study1, tmp_path):
    plan = bm.auto_plan(study1[0], "y ~ x", id="id", waves=[30, 30], seed=1)
    printout = " ".join(str(plan).split())
    for words in ("wave 1 of 2", "margin of error", "next_wave()", "details() lists them"):
        assert words in printout
    assert "power" not in printout and "power" in plan.details()
    assert str(bm.load_plan(plan.save(tmp_path / "plan.json"))) == str(plan)


def test_a_plan_for_the_test_prints_its_power_whichever_release_stored_it(plan1, request):
    old_plan = bm.load_plan(request.path.parents[1] / "fixtures" / "plan_v1_cuboid.json")
    for plan in (plan1, old_plan):
        printout = " ".join(str(plan).split())
        assert "predicted power" in printout and "margin of error" not in printout

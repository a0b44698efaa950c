"""Seeded calls, with their options left out, give what they gave when they were released.

`python tests/test_released_results.py` records new cases. It never changes one. The cases
that start from `auto_plan` are recorded anew only when one of its listed choices is improved.
"""

import json
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_mnar as bm

RECORD = Path(__file__).parent / "fixtures" / "released_results.json"
REPORT_TABLES = (
    "bias",
    "covariates",
    "estimates",
    "flow",
    "items",
    "looks",
    "posterior",
    "r_indicator",
    "rates",
    "rates_by_subgroup",
    "sensitivity",
    "summary",
    "tipping_points",
    "waves",
)


@cache
def example_scenario():
    return bm.load_scenario("example1")


@cache
def example_study():
    return example_scenario().generate(seed=1)


@cache
def example_posterior():
    return bm.fit(example_scenario().model, example_study()[0], draws=100, seed=1)


@cache
def plan_with_answers():
    plan = bm.draw_plan(
        bm.Region({}), example_study()[0], model=example_scenario().model, c1=0.4, id="id", seed=1
    )
    return plan, example_study()[1].loc[plan.contacts.index, ["id", "y"]]


def list_design_figures(design):
    return [design.power, design.noncentrality, design.n_recover, design.shape == "graded"]


def list_test_figures(test):
    return [test.statistic, test.pvalue, test.alpha, *test.psi]


@cache
def survey_rows():
    """Return a generated survey of two outcomes at stage one, and with every contact's answer."""
    rng = np.random.default_rng(1)
    size = 900
    need = rng.normal(size=size)
    complete = pd.DataFrame({"id": np.arange(size), "age": rng.normal(50, 10, size)})
    complete["region"] = rng.choice(["north", "south", "west"], size)
    complete["weight"] = rng.uniform(1, 3, size)
    complete["district"] = np.arange(size) // 15
    complete["cost"] = 10 * complete["age"] + 100 * need
    complete["ill"] = 1.0 * (need > rng.normal(size=size))
    stage_one = complete.copy()
    is_missing = rng.logistic(size=size) < 0.5 * need + 0.04 * (complete["age"] - 50) - 0.3
    stage_one.loc[is_missing, ["cost", "ill"]] = np.nan
    answers = complete[["id", "cost", "ill"]].copy()
    answers.loc[rng.random(size) < 0.2, ["cost", "ill"]] = np.nan
    return stage_one, answers


def record_answers(plan):
    return plan.record(survey_rows()[1].loc[plan.contacts.index])


# The lists have odd sizes. They are drawn from strata that expect two contacts each, so with an
# even size the machine's rounding decides whether the last unit starts a stratum of its own.
@cache
def automatic_plan():
    return bm.auto_plan(survey_rows()[0], "cost ~ age + region", id="id", n_recover=121, seed=1)


@cache
def plan_in_waves():
    return bm.auto_plan(
        survey_rows()[0], "cost + ill ~ age", id="id", waves=[61, 81], seed=1, stop_for="evidence"
    )


@cache
def second_wave():
    return record_answers(record_answers(plan_in_waves()).next_wave())


@cache
def clustered_follow_up():
    survey = bm.Survey(weights="weight", cluster="district")
    model = bm.SelectionModel("cost ~ age", survey=survey)
    plan = bm.draw_plan(bm.Region({}), survey_rows()[0], model=model, c1=0.4, id="id", seed=1)
    return record_answers(plan).with_data(survey_rows()[0])


def extract_numbers(table):
    return table.select_dtypes("number").to_numpy(dtype=float).ravel()


def list_weight_figures(follow_up, **options):
    weights = bm.weights(follow_up, replicates=20, seed=1, **options)
    return [weights.design_effect, weights.degrees_of_freedom, *extract_numbers(weights.means)]


def list_imputation_figures(follow_up):
    imputations = bm.impute(follow_up, count=5, seed=1)
    return [
        *extract_numbers(imputations.pool().to_frame()),
        *(data["cost"].std() for data in imputations),
    ]


@cache
def report_tables():
    with tempfile.TemporaryDirectory() as folder:
        bm.write_report(second_wave(), Path(folder, "report.html"), tables=Path(folder, "tables"))
        return {path.stem: pd.read_csv(path) for path in Path(folder, "tables").glob("*.csv")}


CASES = {
    "local_design": lambda: list_design_figures(bm.local_design(example_scenario(), 0.3)),
    "algorithm 2": lambda: list_design_figures(
        bm.local_design(example_scenario(), 0.3, algorithm=2)
    ),
    "robust_design": lambda: list_design_figures(bm.robust_design(example_posterior(), 0.3)),
    "for the estimate": lambda: list_design_figures(
        bm.robust_design(example_posterior(), 0.3, purpose="estimate")
    ),
    "for both": lambda: list_design_figures(
        bm.robust_design(example_posterior(), 0.3, purpose="both")
    ),
    "evaluate": lambda: list_design_figures(
        bm.evaluate(example_scenario(), bm.Region({"x": (None, 3.5)}), 0.3)
    ),
    "fit": lambda: example_posterior().to_frame()["mean"],
    "draw_plan": lambda: plan_with_answers()[0].contacts.index,
    "mnar_test": lambda: list_test_figures(bm.mnar_test(*plan_with_answers())),
    "score test": lambda: list_test_figures(bm.mnar_test(*plan_with_answers(), method="score")),
    "estimate": lambda: bm.estimate(*plan_with_answers()).to_frame().iloc[0][["estimate", "se"]],
    "simulate_power": lambda: [
        bm.simulate_power(example_scenario(), bm.Region({}), c1=0.3, replicates=300, seed=1).power
    ],
    "auto_plan: design": lambda: [
        *list_design_figures(automatic_plan().design),
        automatic_plan().design.se,
    ],
    "auto_plan: contacts": lambda: automatic_plan().contacts.index,
    "auto_plan: test": lambda: list_test_figures(bm.mnar_test(record_answers(automatic_plan()))),
    "auto_plan: estimates": lambda: extract_numbers(
        bm.estimate(record_answers(automatic_plan()), by="region").to_frame()
    ),
    "several outcomes: design": lambda: extract_numbers(plan_in_waves().design.by_outcome),
    "several outcomes: test": lambda: extract_numbers(bm.mnar_test(second_wave()).to_frame()),
    "several outcomes: estimates": lambda: extract_numbers(bm.estimate(second_wave()).to_frame()),
    "waves: first contacts": lambda: plan_in_waves().contacts.index,
    "waves: second contacts": lambda: second_wave().stored_plan().contacts.index,
    "waves: looks": lambda: extract_numbers(bm.mnar_test(second_wave()).looks),
    "waves: advice": lambda: extract_numbers(
        bm.mnar_test(second_wave().after(1)).advice().to_frame()
    ),
    "survey: test": lambda: list_test_figures(bm.mnar_test(clustered_follow_up())),
    "survey: estimates": lambda: extract_numbers(bm.estimate(clustered_follow_up()).to_frame()),
    "weights": lambda: list_weight_figures(second_wave()),
    "weights: raked": lambda: list_weight_figures(
        clustered_follow_up(), totals={"region": {"north": 500, "south": 700, "west": 600}}
    ),
    "imputations": lambda: list_imputation_figures(record_answers(automatic_plan())),
    "imputations: several outcomes": lambda: list_imputation_figures(second_wave()),
    "bounds": lambda: extract_numbers(bm.bounds(second_wave().of("ill")).to_frame()),
    "required_budget": lambda: [bm.required_budget(example_scenario(), 0.7, seed=1).n_recover],
    **{
        f"report: {table}": lambda table=table: extract_numbers(report_tables()[table])
        for table in REPORT_TABLES
    },
}


@pytest.mark.filterwarnings("ignore::bayes_mnar.MnarWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_released_call_gives_its_released_result(name):
    figures_now = np.array(CASES[name](), dtype=float)
    # Searches and Newton's method stop at a tolerance, so their last digits depend on the machine.
    np.testing.assert_allclose(figures_now, json.loads(RECORD.read_text())[name], rtol=1e-4)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.MnarWarning)
    released = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    new = {name: [*map(float, case())] for name, case in CASES.items() if name not in released}
    RECORD.write_text(json.dumps(released | new) + "\n")

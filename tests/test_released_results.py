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
def truth():
    return bm.load_scenario("example1")


@cache
def rows():
    return truth().generate(seed=1)


@cache
def posterior():
    return bm.fit(truth().model, rows()[0], draws=100, seed=1)


@cache
def answered():
    plan = bm.draw_plan(bm.Region({}), rows()[0], model=truth().model, c1=0.4, id="id", seed=1)
    return plan, rows()[1].loc[plan.contacts.index, ["id", "y"]]


def figures(design):
    return [design.power, design.noncentrality, design.n_recover, design.shape == "graded"]


def verdict(test):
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


@cache
def automatic_plan():
    return bm.auto_plan(survey_rows()[0], "cost ~ age + region", id="id", n_recover=120, seed=1)


@cache
def plan_in_waves():
    return bm.auto_plan(survey_rows()[0], "cost + ill ~ age", id="id", waves=[60, 80], seed=1)


@cache
def second_wave():
    return record_answers(record_answers(plan_in_waves()).next_wave())


@cache
def clustered_follow_up():
    survey = bm.Survey(weights="weight", cluster="district")
    model = bm.SelectionModel("cost ~ age", survey=survey)
    plan = bm.draw_plan(bm.Region({}), survey_rows()[0], model=model, c1=0.4, id="id", seed=1)
    return record_answers(plan).with_data(survey_rows()[0])


def numbers_in(table):
    return table.select_dtypes("number").to_numpy(dtype=float).ravel()


def weight_figures(follow_up, **options):
    weights = bm.weights(follow_up, replicates=20, seed=1, **options)
    return [weights.design_effect, weights.degrees_of_freedom, *numbers_in(weights.means)]


def imputation_figures(follow_up):
    imputations = bm.impute(follow_up, count=5, seed=1)
    return [
        *numbers_in(imputations.pool().to_frame()),
        *(data["cost"].std() for data in imputations),
    ]


@cache
def report_tables():
    with tempfile.TemporaryDirectory() as folder:
        bm.write_report(second_wave(), Path(folder, "report.html"), tables=Path(folder, "tables"))
        return {path.stem: pd.read_csv(path) for path in Path(folder, "tables").glob("*.csv")}


CASES = {
    "local_design": lambda: figures(bm.local_design(truth(), 0.3)),
    "algorithm 2": lambda: figures(bm.local_design(truth(), 0.3, algorithm=2)),
    "robust_design": lambda: figures(bm.robust_design(posterior(), 0.3)),
    "for the estimate": lambda: figures(bm.robust_design(posterior(), 0.3, purpose="estimate")),
    "for both": lambda: figures(bm.robust_design(posterior(), 0.3, purpose="both")),
    "evaluate": lambda: figures(bm.evaluate(truth(), bm.Region({"x": (None, 3.5)}), 0.3)),
    "fit": lambda: posterior().to_frame()["mean"],
    "draw_plan": lambda: answered()[0].contacts.index,
    "mnar_test": lambda: verdict(bm.mnar_test(*answered())),
    "score test": lambda: verdict(bm.mnar_test(*answered(), method="score")),
    "estimate": lambda: bm.estimate(*answered()).to_frame().iloc[0][["estimate", "se"]],
    "simulate_power": lambda: [
        bm.simulate_power(truth(), bm.Region({}), c1=0.3, replicates=300, seed=1).power
    ],
    "auto_plan: design": lambda: [*figures(automatic_plan().design), automatic_plan().design.se],
    "auto_plan: contacts": lambda: automatic_plan().contacts.index,
    "auto_plan: test": lambda: verdict(bm.mnar_test(record_answers(automatic_plan()))),
    "auto_plan: estimates": lambda: numbers_in(
        bm.estimate(record_answers(automatic_plan()), by="region").to_frame()
    ),
    "several outcomes: design": lambda: numbers_in(plan_in_waves().design.by_outcome),
    "several outcomes: test": lambda: numbers_in(bm.mnar_test(second_wave()).to_frame()),
    "several outcomes: estimates": lambda: numbers_in(bm.estimate(second_wave()).to_frame()),
    "waves: first contacts": lambda: plan_in_waves().contacts.index,
    "waves: second contacts": lambda: second_wave().stored_plan().contacts.index,
    "waves: looks": lambda: numbers_in(bm.mnar_test(second_wave()).looks),
    "waves: advice": lambda: numbers_in(bm.mnar_test(second_wave().after(1)).advice().to_frame()),
    "survey: test": lambda: verdict(bm.mnar_test(clustered_follow_up())),
    "survey: estimates": lambda: numbers_in(bm.estimate(clustered_follow_up()).to_frame()),
    "weights": lambda: weight_figures(second_wave()),
    "weights: raked": lambda: weight_figures(
        clustered_follow_up(), totals={"region": {"north": 500, "south": 700, "west": 600}}
    ),
    "imputations": lambda: imputation_figures(record_answers(automatic_plan())),
    "imputations: several outcomes": lambda: imputation_figures(second_wave()),
    "bounds": lambda: numbers_in(bm.bounds(second_wave().of("ill")).to_frame()),
    "required_budget": lambda: [bm.required_budget(truth(), 0.7, seed=1).n_recover],
    **{
        f"report: {table}": lambda table=table: numbers_in(report_tables()[table])
        for table in REPORT_TABLES
    },
}


@pytest.mark.filterwarnings("ignore::bayes_mnar.MnarWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_released_call_gives_its_released_result(name):
    found = np.array(CASES[name](), dtype=float)
    # Searches and Newton's method stop at a tolerance, so their last digits depend on the machine.
    np.testing.assert_allclose(found, json.loads(RECORD.read_text())[name], rtol=1e-4)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.MnarWarning)
    released = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    new = {name: [*map(float, case())] for name, case in CASES.items() if name not in released}
    RECORD.write_text(json.dumps(released | new) + "\n")

"""Seeded calls, with their options left out, give what they gave when they were released.

`python tests/test_released_results.py` records new cases. It never changes one.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import bayes_mnar as bm

RECORD = Path(__file__).parent / "fixtures" / "released_results.json"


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
}


@pytest.mark.parametrize("name", CASES)
def test_a_released_call_gives_its_released_result(name):
    found = np.array(CASES[name](), dtype=float)
    # Searches and Newton's method stop at a tolerance, so their last digits depend on the machine.
    np.testing.assert_allclose(found, json.loads(RECORD.read_text())[name], rtol=1e-4)


if __name__ == "__main__":
    released = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    new = {name: [*map(float, case())] for name, case in CASES.items() if name not in released}
    RECORD.write_text(json.dumps(released | new) + "\n")

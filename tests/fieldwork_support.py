"""A small generated study, its random plans and its answers, for the tests of the record."""

import json

import numpy as np
import pandas as pd
import pytest

import bayes_mnar as bm
from bayes_mnar.cli import main


def generate_study(size=600, seed=1):
    """Return a study at stage one, and the complete table."""
    rng = np.random.default_rng(seed)
    complete = pd.DataFrame({"id": np.arange(size), "age": rng.normal(50, 10, size).round(1)})
    complete["y"] = (complete["age"] + rng.normal(0, 10, size)).round(2)
    complete["extra"] = rng.gamma(2, 40, size).round(2)
    data = complete.copy()
    data.loc[rng.random(size) < 0.4, ["y", "extra"]] = np.nan
    return data, complete


def draw_random_plan(data, formula="y ~ age", **options):
    """Return a plan of three waves of 40, unless the options give another budget."""
    budget = {} if options.keys() & {"c1", "n_recover", "waves"} else {"waves": [40, 40, 40]}
    model = bm.SelectionModel(formula) if isinstance(formula, str) else formula
    return bm.draw_plan(bm.Region({}), data, model=model, id="id", seed=1, **budget, **options)


def collect_answers(plan, complete, columns=("y",)):
    """Return the true values of the latest wave's contacts."""
    return complete.loc[plan.contacts["id"].astype(int), ["id", *columns]].reset_index(drop=True)


def estimate_mean(follow_up, **options):
    """Return the corrected mean."""
    return bm.estimate(follow_up, **options).to_frame()["estimate"].iloc[0]


def run_command(capsys, *arguments, status=0):
    """Run a command, and return its JSON, or its standard error if it is to fail."""
    with pytest.raises(SystemExit) as stop:
        main([*map(str, arguments), "--json"])
    output, errors = capsys.readouterr()
    assert stop.value.code == status, errors
    return errors if status else json.loads(output)

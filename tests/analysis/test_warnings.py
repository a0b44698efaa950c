"""One cause gives one warning, over the rows of a table and over the analyses."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_mnar as bm

OUTCOMES = ["cost", "visits", "health"]


def make_follow_up(n_recovered):
    """Generated: a skewed amount, a count with ties, and an ordinal outcome."""
    rng = np.random.default_rng(1)
    n_units = 1500
    position = np.arange(n_units)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=n_units),
            "group": position % 2,
            "cost": rng.gamma(2, size=n_units),
            "visits": rng.poisson(1, n_units),
            "health": rng.choice([1, 2, 3], n_units, p=[0.2, 0.6, 0.2]),
            "first": position >= 600,
            "asked": position < n_recovered,
        }
    )
    data[OUTCOMES] = data[OUTCOMES].where(data["first"] | data["asked"])
    models = [
        bm.SelectionModel("cost ~ x"),
        bm.SelectionModel("visits ~ x"),
        bm.SelectionModel("health ~ x", family="ordinal"),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.MnarWarning)
        return bm.external_follow_up(models, data, answered="first", approached="asked")


def count_mentions(texts, words):
    return sum(words in str(text) for text in texts)


def test_the_rows_of_all_outcomes_share_one_warning_for_each_cause():
    follow_up = make_follow_up(n_recovered=70)
    options = {"by": "group", "quantiles": [0.5, 0.999]}
    with pytest.warns(bm.MnarWarning) as caught:
        estimates = bm.estimate(follow_up, **options)
    messages = [warning.message for warning in caught]
    for cause in ("effective sample size is under", "end at the most extreme"):
        assert count_mentions(messages, cause) == count_mentions(estimates.notes, cause) == 1
    assert count_mentions(estimates.notes, "no width") == 1
    assert count_mentions(estimates.notes, "'health: mean, group = 1'") == 1
    assert max(len(line) for line in str(estimates).splitlines()) <= 100

    with pytest.warns(bm.MnarWarning):
        alone = bm.estimate(follow_up.of("cost"), **options)
    assert estimates.of("cost").notes == alone.notes


def test_every_analysis_words_a_small_follow_up_alike():
    follow_up = make_follow_up(n_recovered=30)
    with pytest.warns(bm.MnarWarning) as caught:
        bm.estimate(follow_up, by="group")
        bm.weights(follow_up, replicates=50, seed=1)
        bm.impute(follow_up, count=2, seed=1)
    messages = [str(warning.message) for warning in caught]
    on_size = [message for message in messages if "effective sample size" in message]
    assert len(on_size) == 3
    assert len(set(on_size)) == 1


def test_outcomes_that_fail_for_one_cause_share_a_warning():
    follow_up = make_follow_up(n_recovered=70)
    with pytest.warns(bm.MnarWarning) as caught:
        bounds = bm.bounds(follow_up)  # Only the ordinal outcome has limits.
    assert count_mentions([warning.message for warning in caught], "has no bounds") == 1
    assert count_mentions(bounds.notes, "has no bounds") == 2

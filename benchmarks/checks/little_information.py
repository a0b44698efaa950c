"""Coverage and Type I error when a follow-up holds little information.

Each case has 1,000 generated studies with a random follow-up.

    rare        A prevalence of 1.5% and 100 contacts, under MAR and with psi = 1.5.
    by-arm      The mean, from 160 contacts of whom 90% answer in one arm and 30% in the other.
    pooled-60   A treatment effect pooled over ten imputations, with 60 recovered outcomes.
    pooled-150  The same with 150.
    type-one    The test, when about 60% of 200 contacts answer. Answering depends on nothing, on
                a covariate of the missingness model, or on a covariate outside that model.
"""

import argparse
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from repeated import format_shares, repeat_studies
from scipy.special import expit

import bayes_mnar as bm
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.log import Answers
from bayes_mnar.fieldwork.recovered_outcome import RecoveredOutcome
from bayes_mnar.files.dispositions import Status

TRIAL_MODEL = bm.SelectionModel("y ~ arm + age + sex + base + region")


class TreatmentEffectFollowUp(FollowUp):
    """A follow-up whose plan had the treatment effect as its target."""

    target = "y ~ arm"


def simulate_follow_up(
    model, rows, missing, n_contacts, rng, answer_rate=1.0, follow_up_class=FollowUp
):
    """A random follow-up of `n_contacts` units. The checks only warn, and are left out."""
    data, size = rows.assign(y=rows["y"].mask(missing)), len(rows)
    study = read_study(model, data, check=lambda _: None, with_ids=True)
    contacted = np.isin(
        np.arange(size), rng.choice(np.flatnonzero(missing), n_contacts, replace=False)
    )
    values = np.where(contacted & (rng.random(size) < answer_rate), rows["y"], np.nan)
    respondent_order = rng.permutation(np.flatnonzero(~missing))
    codes = contacted * np.where(np.isnan(values), Status.REFUSED, Status.ANSWERED)
    answers = replace(Answers.from_empty_log([study]), values=values[None], statuses=codes)
    return follow_up_class(
        parts=(RecoveredOutcome(study, values),),
        probability=np.ones(size),
        contacted=contacted,
        answers=answers,
        order=respondent_order,
        rule="all",
        has_region=True,
        notes=(),
        unreachable=np.zeros(size, bool),
    )


def generate_trial(size, slope, rng):
    """The mean and the effect are 0. Dropout depends on the outcome in arm b only."""
    age, base, error = rng.normal(size=(3, size))
    rows = pd.DataFrame({"age": age, "base": base, "y": 0.8 * base + 0.2 * age + error})
    for name, levels in {"arm": "ab", "sex": "fm", "region": "ENSW"}.items():
        rows[name] = pd.Categorical.from_codes(rng.integers(len(levels), size=size), list(levels))
    return rows, rng.random(size) < expit(-0.8 + (rows["arm"] == "b").to_numpy() * slope * error)


def covers_truth(result, name, truth):
    row = result.to_frame().loc[name]
    return row["low"] <= truth <= row["high"]


def simulate_rare_outcome(seed):
    rng, coverage = np.random.default_rng(seed), {}
    model = bm.SelectionModel("y ~ x", family="bernoulli")
    for psi in (0, 1.5):
        rows = pd.DataFrame({"x": rng.normal(size=3000), "y": 1.0 * (rng.random(3000) < 0.015)})
        missing = rng.random(3000) < expit(-0.8 + 0.4 * rows["x"] + psi * rows["y"]).to_numpy()
        follow_up = simulate_follow_up(model, rows, missing, 100, rng)
        coverage[f"covers, psi {psi}"] = covers_truth(bm.estimate(follow_up), "mean", 0.015)
    return coverage


def simulate_answering_by_arm(seed):
    rows, missing = generate_trial(5000, 1.5, rng := np.random.default_rng(seed))
    follow_up = simulate_follow_up(
        TRIAL_MODEL, rows, missing, 160, rng, np.where(rows["arm"] == "b", 0.3, 0.9)
    )
    return {"covers": covers_truth(bm.estimate(follow_up), "mean", 0)}


def simulate_pooled_effect(n_contacts, seed):
    rows, missing = generate_trial(2000, 1, rng := np.random.default_rng(seed))
    imputations = bm.impute(
        simulate_follow_up(
            TRIAL_MODEL, rows, missing, n_contacts, rng, follow_up_class=TreatmentEffectFollowUp
        ),
        None,
        10,
        seed=seed,
    )
    return {"covers": covers_truth(imputations.pool(), "arm[T.b]", 0)}


def simulate_type_one_error(seed):
    """MAR given x. Answering depends on u, which predicts y, and which some models omit."""
    rng, rejections = np.random.default_rng(seed), {}
    x, u, error = rng.normal(size=(3, 1500))
    rows = pd.DataFrame({"x": x, "u": u, "y": 0.6 * x + 0.6 * u + error})
    missing = rng.random(1500) < expit(-0.8 + 0.4 * x)
    for name, link, terms, log_odds in (
        ("constant", "logit", "x + u + y", 0.4),
        ("on a model term", "logit", "x + u + y", 0.4 + 1.5 * u),
        ("on a model term, probit", "probit", "x + u + y", 0.4 + 1.5 * u),
        ("on an omitted covariate", "logit", "x + y", 0.4 + 1.5 * u),
        ("weakly on an omitted covariate", "logit", "x + y", 0.4 + 0.3 * u),
    ):
        model = bm.SelectionModel("y ~ x + u", terms, link=link)
        rejections[name] = bm.mnar_test(
            simulate_follow_up(model, rows, missing, 200, rng, expit(log_odds))
        ).rejected
    return rejections


CASES = {
    "rare": simulate_rare_outcome,
    "by-arm": simulate_answering_by_arm,
    "pooled-60": partial(simulate_pooled_effect, 60),
    "pooled-150": partial(simulate_pooled_effect, 150),
    "type-one": simulate_type_one_error,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--studies", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bm.MnarWarning)
    for case in options.cases:
        print(f"{case}: {format_shares(repeat_studies(CASES[case], options.studies))}", flush=True)

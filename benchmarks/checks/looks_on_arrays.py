"""The studies of outcomes_and_looks.py on the test's kernels alone, which is ten times as fast.

Lists are nested by one random number for each unit or cluster, and contacts answer at one rate.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from outcomes_and_looks import FAMILIES, ROWS, SIZE, TERMS, WAVES
from repeated import shares
from scipy.special import expit, ndtr

from bayes_mnar import Survey
from bayes_mnar.analysis.hypothesis.evidence import Score, law_of
from bayes_mnar.data.survey import design_of
from bayes_mnar.estimators.response_models import fitted_chances
from bayes_mnar.hypothesis_tests.likelihood_ratio import BinarySample
from bayes_mnar.hypothesis_tests.looks import Looks, score_information
from bayes_mnar.hypothesis_tests.methods import make_test, outcome_score_test
from bayes_mnar.model.functions import spline_terms
from bayes_mnar.numerics.links import LINKS
from bayes_mnar.numerics.unequal_sampling import inclusion

COVARIATES = ROWS[TERMS.split(" + ")]
W = np.vstack([np.ones(len(ROWS)), COVARIATES.T])
FLEXIBLE = np.vstack([W, spline_terms(COVARIATES, 3)])
Y, LOG_ODDS, EFFECT = (ROWS[part].to_numpy().T for part in (list(FAMILIES), "log_odds", "effect"))
PERSON = np.arange(SIZE) // 3
BY_PERSON = design_of(Survey(cluster="person"), pd.DataFrame({"person": PERSON}), None)


def study(rng, outcomes, waves, *, clustered=False, psi=0.0, graded=False, link="logit"):
    """The looks of one study, and each outcome's p-value at each. Only the first has a `psi`."""
    at, number = rng.integers(len(ROWS), size=SIZE), rng.random(SIZE)
    log_odds, is_logit = LOG_ODDS[at], link == "logit"
    if clustered:
        at, number = 3 * (at // 3)[PERSON] + np.arange(SIZE) % 3, number[PERSON]
        log_odds = LOG_ODDS[at] + rng.normal(0, 1.5, SIZE)[PERSON]
    missing = np.tile(
        rng.random(SIZE) < (expit(log_odds) if is_logit else ndtr(0.6 * log_odds)), (4, 1)
    )
    if psi:
        missing[0] = rng.random(SIZE) < expit(log_odds + psi * EFFECT[at])
    sought, w, order = missing.any(axis=0), W[:, at], rng.random(SIZE)
    rate = 0.1 + (w[3] / 20) ** 2 if graded else 1.0 * (is_logit or w[1] >= 8) * np.ones(SIZE)
    answers = rng.random(SIZE) < (0.6 if graded else 1.0)
    chances = [inclusion(rate, sought, count) for count in np.cumsum(waves)]
    pi, rows = fitted_chances(w, sought, np.ones(SIZE)), []
    for chance in chances:
        contacted = sought & (number < chance)
        answering = answers[contacted].mean()
        r, scores = chance * answering, []
        for k in outcomes:
            kept = r > 0 if is_logit else order < r
            used = np.flatnonzero(np.where(missing[k], contacted & answers, kept))
            sample = BinarySample(
                LINKS[link], (FLEXIBLE if clustered else W)[:, at[used]], Y[None, k, at[used]],
                1.0 * missing[k, used], np.log(r[used]) * is_logit,
                BY_PERSON if clustered else None, used,
            )  # fmt: skip
            test = outcome_score_test(sample, far_tail=True) if clustered else make_test(sample)
            scores.append(Score.of(test, SIZE))
        now, end = (
            score_information(pi, c * answering, 1.0, is_logit=is_logit)
            for c in (chance, chances[-1])
        )
        rows.append((now, now / end, law_of(scores), [score.pvalue for score in scores]))
    information, fractions, laws, pvalues = zip(*rows, strict=True)
    return Looks(np.array(information), np.array(fractions), laws), np.array(pvalues)


def rejected(outcomes, waves, rng, **options):
    looks, pvalues = study(rng, outcomes, waves, **options)
    return {"rejected": looks.crossed(pvalues, 0.05).any()}


def four(rng):
    looks, pvalues = study(rng, range(4), WAVES)
    alone = pvalues < looks.among([0]).levels(0.05)[:, None]
    return {
        "one look": Looks.at(scores=looks.scores[-1]).pvalue(pvalues[-1]) < 0.05,
        "four looks": looks.crossed(pvalues, 0.05).any(),
        "every p-value at 5%": (pvalues < 0.05).any(),
    } | {f"{name} alone": own.any() for name, own in zip(FAMILIES, alone.T, strict=True)}


def one_mnar(rng):
    looks, pvalues = study(rng, range(4), [300], psi=0.5)
    found = looks.adjusted(pvalues) < 0.05
    return {"any of the other three": found[1:].any(), "that one": found[0]}


CASES = {
    "clusters-waves": partial(rejected, [2], WAVES, clustered=True),
    "clusters": partial(rejected, range(4), [200], clustered=True),
    "graded": partial(rejected, [1], WAVES, graded=True),
    "probit": partial(rejected, [0], WAVES, link="probit"),
    "one-mnar": one_mnar,
    "four": four,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--studies", type=int, default=2000)
    options = parser.parse_args()
    for case in options.cases:
        found = [CASES[case](np.random.default_rng(seed)) for seed in range(options.studies)]
        print(f"{case}: {shares(pd.DataFrame(found))}", flush=True)

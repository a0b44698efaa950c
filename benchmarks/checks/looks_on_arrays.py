"""Type I error over several outcomes and interim analyses, from the test's kernels alone.

The settings are those of outcomes_and_looks.py, with 2,000 studies each: real rows of the RAND
Health Insurance Experiment, and generated missingness. This script is ten times as fast, but it
does not test the public calls. It draws its own lists of contacts, nested by one random number for
each unit or cluster, and all its contacts answer at the same rate.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from outcomes_and_looks import FAMILIES, ROWS, SIZE, TERMS, WAVES
from repeated import format_shares
from scipy.special import expit, ndtr

from bayes_mnar import Survey
from bayes_mnar.analysis.hypothesis.evidence import Score, build_joint_distribution
from bayes_mnar.data.survey import build_survey_design
from bayes_mnar.estimators.response_models import fit_probabilities
from bayes_mnar.hypothesis_tests.likelihood_ratio import BinarySample
from bayes_mnar.hypothesis_tests.looks import Looks, compute_score_information
from bayes_mnar.hypothesis_tests.methods import make_outcome_score_test, make_test
from bayes_mnar.model.functions import build_spline_terms
from bayes_mnar.numerics.links import LINKS
from bayes_mnar.numerics.unequal_sampling import compute_inclusion_probabilities

COVARIATES = ROWS[TERMS.split(" + ")]
W = np.vstack([np.ones(len(ROWS)), COVARIATES.T])
FLEXIBLE_W = np.vstack([W, build_spline_terms(COVARIATES, 3)])
Y, LOG_ODDS, EFFECT = (ROWS[part].to_numpy().T for part in (list(FAMILIES), "log_odds", "effect"))
PERSON = np.arange(SIZE) // 3
BY_PERSON = build_survey_design(Survey(cluster="person"), pd.DataFrame({"person": PERSON}), None)


def simulate_looks(rng, outcomes, waves, *, clustered=False, psi=0.0, graded=False, link="logit"):
    """The looks of one study, and each outcome's p-value at each. Only the first has a `psi`."""
    indices, contact_uniforms = rng.integers(len(ROWS), size=SIZE), rng.random(SIZE)
    log_odds, is_logit = LOG_ODDS[indices], link == "logit"
    if clustered:
        indices, contact_uniforms = (
            3 * (indices // 3)[PERSON] + np.arange(SIZE) % 3,
            contact_uniforms[PERSON],
        )
        log_odds = LOG_ODDS[indices] + rng.normal(0, 1.5, SIZE)[PERSON]
    missing = np.tile(
        rng.random(SIZE) < (expit(log_odds) if is_logit else ndtr(0.6 * log_odds)), (4, 1)
    )
    if psi:
        missing[0] = rng.random(SIZE) < expit(log_odds + psi * EFFECT[indices])
    any_missing, w, respondent_uniforms = missing.any(axis=0), W[:, indices], rng.random(SIZE)
    rate = 0.1 + (w[3] / 20) ** 2 if graded else 1.0 * (is_logit or w[1] >= 8) * np.ones(SIZE)
    would_answer = rng.random(SIZE) < (0.6 if graded else 1.0)
    probabilities = [
        compute_inclusion_probabilities(rate, any_missing, n_contacts)
        for n_contacts in np.cumsum(waves)
    ]
    pi, rows = fit_probabilities(w, any_missing, np.ones(SIZE)), []
    for probability in probabilities:
        contacted = any_missing & (contact_uniforms < probability)
        answer_rate = would_answer[contacted].mean()
        r, scores = probability * answer_rate, []
        for outcome in outcomes:
            respondent_kept = r > 0 if is_logit else respondent_uniforms < r
            in_test = np.flatnonzero(
                np.where(missing[outcome], contacted & would_answer, respondent_kept)
            )
            sample = BinarySample(
                LINKS[link],
                (FLEXIBLE_W if clustered else W)[:, indices[in_test]],
                Y[None, outcome, indices[in_test]],
                1.0 * missing[outcome, in_test],
                np.log(r[in_test]) * is_logit,
                BY_PERSON if clustered else None,
                in_test,
            )
            test = (
                make_outcome_score_test(sample, far_tail=True) if clustered else make_test(sample)
            )
            scores.append(Score.from_test(test, SIZE))
        current_information, final_information = (
            compute_score_information(pi, cumulative * answer_rate, 1.0, is_logit=is_logit)
            for cumulative in (probability, probabilities[-1])
        )
        rows.append(
            (
                current_information,
                current_information / final_information,
                build_joint_distribution(scores),
                [score.pvalue for score in scores],
            )
        )
    information, fractions, score_distributions, pvalues = zip(*rows, strict=True)
    return Looks(np.array(information), np.array(fractions), score_distributions), np.array(pvalues)


def simulate_rejection(outcomes, waves, rng, **options):
    looks, pvalues = simulate_looks(rng, outcomes, waves, **options)
    return {"rejected": looks.has_crossed(pvalues, 0.05).any()}


def simulate_four_outcomes(rng):
    looks, pvalues = simulate_looks(rng, range(4), WAVES)
    crossed_alone = pvalues < looks.select_outcomes([0]).compute_nominal_levels(0.05)[:, None]
    return {
        "one look": Looks.from_fractions(scores=looks.scores[-1]).compute_overall_pvalue(
            pvalues[-1]
        )
        < 0.05,
        "four looks": looks.has_crossed(pvalues, 0.05).any(),
        "every p-value at 5%": (pvalues < 0.05).any(),
    } | {
        f"{name} alone": crossed.any()
        for name, crossed in zip(FAMILIES, crossed_alone.T, strict=True)
    }


def simulate_one_mnar_outcome(rng):
    looks, pvalues = simulate_looks(rng, range(4), [300], psi=0.5)
    rejections = looks.adjust_pvalues(pvalues) < 0.05
    return {"any of the other three": rejections[1:].any(), "that one": rejections[0]}


CASES = {
    "clusters-waves": partial(simulate_rejection, [2], WAVES, clustered=True),
    "clusters": partial(simulate_rejection, range(4), [200], clustered=True),
    "graded": partial(simulate_rejection, [1], WAVES, graded=True),
    "probit": partial(simulate_rejection, [0], WAVES, link="probit"),
    "one-mnar": simulate_one_mnar_outcome,
    "four": simulate_four_outcomes,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--studies", type=int, default=2000)
    options = parser.parse_args()
    for case in options.cases:
        results = [CASES[case](np.random.default_rng(seed)) for seed in range(options.studies)]
        print(f"{case}: {format_shares(pd.DataFrame(results))}", flush=True)

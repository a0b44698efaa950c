"""The error and coverage of `posterior_estimate`, against those of `estimate`.

    python benchmarks/real_missingness/posterior.py error | unanswered | anes

`error` recovers 40 outcomes at random, 16 times for each outcome of the sources that the prior was
not fitted to. The missingness is real, and the truth is the mean of the complete rows. Results are
averaged within a source, and standard errors are between sources. Both intervals allow for the
sampling of the rows, which these runs hold fixed, so both should cover more often than 95%. The
outcomes with the worst error or coverage are run again with 100 new lists. The prior shrinks the
correction, so the posterior does worst where the effect is unusually large.

`unanswered` generates 600 studies each for a normal and a binary outcome, with 1,500 units, 40%
missing and 300 contacts, of whom half answer. The psi of being missing and the psi of not answering
are drawn from the empirical prior. The truth is the population's mean.

`anes` has real refusals. Of 5,275 people in the American National Election Studies, those who
answered within two calls are the respondents. All 3,225 others are followed up, and 621 never
answer. Official records give the true turnout. The prior "centred" assumes that never answering
depends on the outcome as answering late does, so it removes little of the error if the dependence
is much stronger. The script prints the psi of never answering.

`error` and `anes` read their files from the folder in BAYES_MNAR_SOURCES.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from outcomes import CHECKING, FOLDER, average_by_source, load_outcomes
from scipy import optimize, special

import bayes_mnar as bm
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.log import Answers
from bayes_mnar.fieldwork.recovered_outcome import RecoveredOutcome
from bayes_mnar.model.priors import EMPIRICAL_NU, EMPIRICAL_SCALE

N_RECOVERED = 40


def build_study(formula, data, y):
    family = "bernoulli" if len(np.unique(y)) == 2 else "normal"
    return read_study(bm.SelectionModel(formula, family=family), data)


def draw_random_follow_up(study, y, n_contacts, rng, answering=True):
    """A random follow-up without the diagnostics, which cost ten times as much as the analysis."""
    n, drawn = len(study), rng.choice(np.flatnonzero(study.missing), n_contacts, replace=False)
    contacted = np.isin(np.arange(n), drawn)
    return FollowUp(
        parts=(RecoveredOutcome(study, np.where(contacted & answering, y, np.nan)),),
        probability=np.ones(n),
        contacted=contacted,
        answers=Answers.from_empty_log((study,)),
        order=np.flatnonzero(~study.missing),
        rule="random",
        has_region=True,
        notes=(),
        unreachable=np.zeros(n, bool),
        seed=int(rng.integers(2**32)),
    )


def score_estimates(result, truth):
    rows = {"posterior": result.table.iloc[0], "estimate": result.data.design_based.table.iloc[0]}
    figures = {}
    for name, row in rows.items():
        figures[f"{name} error"] = (row["estimate"] - truth) ** 2
        figures[f"{name} covers"] = float(row["low"] <= truth <= row["high"])
        figures[f"{name} width"] = row["high"] - row["low"]
    return figures


def evaluate_outcome(outcome, n_lists, rng):
    y = outcome.complete[outcome.name].to_numpy()
    study = build_study(outcome.formula, outcome.data, y)
    results = (
        bm.posterior_estimate(draw_random_follow_up(study, y, N_RECOVERED, rng))
        for _ in range(n_lists)
    )
    runs = [(score_estimates(result, y.mean()), result.data) for result in results]
    means, first_run = pd.DataFrame([figures for figures, _ in runs]).mean(), runs[0][1]
    curve = first_run.curves[outcome.name]
    return {
        "source": outcome.source,
        "error ratio": means["posterior error"] / means["estimate error"],
        "width ratio": means["posterior width"] / means["estimate width"],
        "posterior covers": means["posterior covers"],
        "estimate covers": means["estimate covers"],
        "psi s": curve.residual_sd
        * float(curve.solve_for_psi(first_run.estimate + first_run.bias - y.mean())[0]),
    }


def error(runs, rng):
    outcomes_by_name = {
        f"{outcome.source}: {outcome.name}": outcome
        for outcome in load_outcomes(CHECKING)
        if outcome.missing.sum() > N_RECOVERED
    }
    table = pd.DataFrame(
        [evaluate_outcome(outcome, runs or 16, rng) for outcome in outcomes_by_name.values()],
        list(outcomes_by_name),
    )
    print(f"{len(table)} outcomes of {table['source'].nunique()} sources")
    print(average_by_source(table).round(3))
    print("Share with a larger error:", round(np.mean(table["error ratio"] > 1), 2))
    worst = table.nsmallest(4, "posterior covers").index.union(
        table["error ratio"].nlargest(3).index
    )
    rerun = pd.DataFrame(
        [evaluate_outcome(outcomes_by_name[name], 100, rng) for name in worst], worst
    )
    print("The worst, with 100 new lists each:", rerun.round(2).to_string(), sep="\n")


def unanswered(runs, rng):
    """1,500 units, 40% missing and 300 contacts. Both psi are drawn from the empirical prior."""

    def draw_events(share, log_odds):
        intercept = optimize.brentq(
            lambda candidate: special.expit(candidate + log_odds).mean() - share, -99, 99
        )
        return rng.random(len(log_odds)) < special.expit(intercept + log_odds)

    for family, spread, truth in (("normal", 1.0, 0.0), ("binary", 0.455, 0.5)):
        rows = []
        for _ in range(runs or 600):
            x = rng.normal(size=1500)
            y = x + (rng.normal if family == "normal" else rng.logistic)(size=len(x))
            y = y if family == "normal" else 1.0 * (y > 0)
            psi, psi_unanswered = rng.standard_t(EMPIRICAL_NU, 2) * EMPIRICAL_SCALE / spread
            missing, answering = draw_events(0.4, 0.5 * x + psi * y), np.ones(len(x), bool)
            answering[missing] = ~draw_events(0.5, psi_unanswered * y[missing])
            study = build_study(
                "y ~ x", pd.DataFrame({"x": x, "y": np.where(missing, np.nan, y)}), y
            )
            follow_up = draw_random_follow_up(study, y, 300, rng, answering)
            rows.append(
                score_estimates(bm.posterior_estimate(follow_up, unanswered="empirical"), truth)
            )
        summary = pd.DataFrame(rows).filter(regex="covers|width")
        print(family, summary.agg(["mean", "sem"]).round(3).to_string(), sep="\n")


def anes(runs, rng):
    """Stage one is an answer within two calls, and everyone else is followed up."""
    terms = ["age", "female", "black", "educ", "interest", "owns_home", "married", "party7"]
    table = pd.read_csv(Path(os.environ[FOLDER]) / "anes_calls.csv.gz")
    table = table.dropna(subset=["voted", *terms])
    responded = (table["took_post"] == 1) & (table["calls_post"] <= 2)
    data = table.assign(
        voted=table["voted"].where(table["took_post"] == 1), a=responded, b=~responded
    )
    model = bm.SelectionModel(f"voted ~ {' + '.join(terms)}", family="bernoulli")
    follow_up = bm.external_follow_up(model, data, answered="a", approached="b", seed=1)
    print(f"{len(table)} people, of whom {table['voted'].mean():.4f} voted")
    print(bm.estimate(follow_up).to_frame().round(4).to_string())
    print(bm.prior_sensitivity(follow_up).to_frame().round(4).to_string())
    nonrespondents = table[~responded].assign(never=lambda rows: 1 - rows["took_post"])
    fit = smf.logit(f"never ~ voted + {' + '.join(terms)}", nonrespondents).fit(disp=0)
    print(f"The psi of never answering is {fit.params['voted']:.2f} (se {fit.bse['voted']:.2f})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["error", "unanswered", "anes"])
    parser.add_argument("--runs", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bm.MnarWarning)
    globals()[options.check](options.runs, np.random.default_rng(1))

"""Coverage of the replicate weights' 95% intervals, in cluster samples of real schools.

Give the path of `apipop` from the R package `survey` (California's Academic Performance Index), as
CSV. The missingness is generated, and depends on the score itself and on the district. Half of the
nonrespondents are drawn, and about three quarters of those answer. The column "agrees" says whether
the weighted mean is within a quarter of a standard error of `estimate`, and the two standard errors
are within 15%.

The designs are two stages in strata of size, 50 districts in proportion to size with raking, and
100 whole districts with equal probabilities. One district holds 9% of the schools, and most samples
of the last design miss it. No interval can allow for that, even without missing outcomes. The
warning on dominant clusters can appear only if the sample includes one.
"""

import argparse
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from repeated import format_shares, standardise
from scipy import special

import bayes_mnar as bm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path")
parser.add_argument("--studies", type=int, default=1000)
parser.add_argument("--only", nargs="*")
options = parser.parse_args()
warnings.simplefilter("ignore", bm.MnarWarning)
for check_name in (
    "run_model_checks",
    "check_answers",
    "_check_declared_design",
):  # They only warn.
    mock.patch(f"bayes_mnar.fieldwork.external.{check_name}", lambda *_, **__: []).start()

SCHOOLS = pd.read_csv(options.path)[["snum", "dnum", "stype", "api00", "meals", "ell"]]
SCHOOLS["x"], SCHOOLS["score"] = standardise(SCHOOLS["meals"]), standardise(SCHOOLS["api00"])
DISTRICTS = list(SCHOOLS.groupby("dnum").indices.values())
DISTRICT_SIZES = np.array(list(map(len, DISTRICTS)))
TOTALS = {"stype": SCHOOLS["stype"].value_counts()}


def two_stages(rng):
    """Districts in strata of size, with all of the largest, and up to 10 schools from each."""
    strata, records = np.digitize(DISTRICT_SIZES, [5, 15, 60]), []
    for stratum, n_districts in enumerate([20, 20, 20, np.sum(strata == 3)]):
        stratum_districts = np.flatnonzero(strata == stratum)
        for district in rng.choice(stratum_districts, n_districts, replace=False):
            rows = rng.permutation(DISTRICTS[district])[:10]
            records += [
                (row, stratum, len(stratum_districts), DISTRICT_SIZES[district]) for row in rows
            ]
    indices, stratum, districts, schools = np.transpose(records)
    rows = SCHOOLS.take(indices).assign(stratum=stratum, districts=districts, schools=schools)
    survey = bm.Survey(strata="stratum", cluster=["dnum", "snum"], fpc=["districts", "schools"])
    return rows, survey


def by_size(rng):
    """50 districts with probability proportional to size, and up to 15 schools from each."""
    drawn = rng.choice(len(DISTRICT_SIZES), 50, p=DISTRICT_SIZES / DISTRICT_SIZES.sum())
    school_indices = [rng.permutation(DISTRICTS[district])[:15] for district in drawn]
    counts = np.array(list(map(len, school_indices)))
    rows = SCHOOLS.take(np.concatenate(school_indices)).assign(
        dnum=np.repeat(range(50), counts), w=np.repeat(len(SCHOOLS) / 50 / counts, counts)
    )
    return rows, bm.Survey(weights="w", cluster="dnum")


def whole_districts(rng):
    """100 districts at random, each whole. One of the 757 holds 9% of all the schools."""
    indices = np.concatenate(
        [DISTRICTS[district] for district in rng.choice(len(DISTRICT_SIZES), 100, replace=False)]
    )
    return SCHOOLS.take(indices).assign(districts=len(DISTRICT_SIZES)), bm.Survey(
        cluster="dnum", fpc="districts"
    )


def simulate_study(draw_sample, totals, seed):
    """Whether one sample's intervals cover the population's mean."""
    rows, survey = draw_sample(rng := np.random.default_rng(seed))
    district_effect = 0.5 * rng.normal(size=rows["dnum"].max() + 1)[rows["dnum"]]
    responded = rng.logistic(size=len(rows)) > -0.7 - 0.6 * rows["score"] + district_effect
    contacted = ~responded & (rng.random(len(rows)) < 0.5)
    recovered = contacted & (rng.logistic(size=len(rows)) < 1.2 + 0.4 * rows["x"])
    data = rows.assign(
        first=responded, asked=contacted, api00=rows["api00"].where(responded | recovered)
    )
    follow_up = bm.external_follow_up(
        bm.SelectionModel("api00 ~ meals + ell", survey=survey),
        data.reset_index(drop=True),
        answered="first",
        approached="asked",
    )
    weights = bm.weights(follow_up, totals=totals, seed=seed)
    mean, se, estimate, linearised_se = weights.means.iloc[0]
    critical_value, truth = (
        special.stdtrit(weights.degrees_of_freedom, 0.975),
        SCHOOLS["api00"].mean(),
    )
    return {
        "covers": abs(mean - truth) < critical_value * se,
        "with 1.96": abs(mean - truth) < 1.96 * se,
        "warned": any("shorter than" in note for note in weights.notes),
        "agrees": abs(mean - estimate) < linearised_se / 4 and abs(se / linearised_se - 1) < 0.15,
    }


for draw_sample, totals in ((two_stages, None), (by_size, TOTALS), (whole_districts, None)):
    if not options.only or draw_sample.__name__ in options.only:
        table = pd.DataFrame(
            [simulate_study(draw_sample, totals, seed) for seed in range(options.studies)]
        )
        suffix = ", raked" if totals else ""
        print(f"{draw_sample.__name__}{suffix}: {format_shares(table)}", flush=True)

"""How often the replicate weights' 95% intervals cover, in cluster samples of real schools.

Give the path of `apipop` from the R package `survey` (California's Academic Design Index), as
CSV. The missingness is generated: it depends on the score itself and on the district. Half of the
non-respondents are drawn, and about three quarters of those answer.
"""

import argparse
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from repeated import shares, standard
from scipy import special

import bayes_mnar as bm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path")
parser.add_argument("--studies", type=int, default=1000)
parser.add_argument("--only", nargs="*")
options = parser.parse_args()
warnings.simplefilter("ignore", bm.MnarWarning)
for guard in ("run_model_checks", "answer_notes", "_design_notes"):  # They only warn.
    mock.patch(f"bayes_mnar.fieldwork.external.{guard}", lambda *_, **__: []).start()

SCHOOLS = pd.read_csv(options.path)[["snum", "dnum", "stype", "api00", "meals", "ell"]]
SCHOOLS["x"], SCHOOLS["score"] = standard(SCHOOLS["meals"]), standard(SCHOOLS["api00"])
DISTRICTS = list(SCHOOLS.groupby("dnum").indices.values())
SIZES = np.array(list(map(len, DISTRICTS)))
TOTALS = {"stype": SCHOOLS["stype"].value_counts()}


def two_stages(rng):
    """Districts in strata of size, with all of the largest, and up to 10 schools from each."""
    strata, parts = np.digitize(SIZES, [5, 15, 60]), []
    for stratum, count in enumerate([20, 20, 20, np.sum(strata == 3)]):
        held = np.flatnonzero(strata == stratum)
        for district in rng.choice(held, count, replace=False):
            rows = rng.permutation(DISTRICTS[district])[:10]
            parts += [(row, stratum, len(held), SIZES[district]) for row in rows]
    at, stratum, districts, schools = np.transpose(parts)
    rows = SCHOOLS.take(at).assign(stratum=stratum, districts=districts, schools=schools)
    survey = bm.Survey(strata="stratum", cluster=["dnum", "snum"], fpc=["districts", "schools"])
    return rows, survey


def by_size(rng):
    """50 districts with chances in proportion to their size, and up to 15 schools from each."""
    drawn = rng.choice(len(SIZES), 50, p=SIZES / SIZES.sum())
    parts = [rng.permutation(DISTRICTS[district])[:15] for district in drawn]
    counts = np.array(list(map(len, parts)))
    rows = SCHOOLS.take(np.concatenate(parts)).assign(
        dnum=np.repeat(range(50), counts), w=np.repeat(len(SCHOOLS) / 50 / counts, counts)
    )
    return rows, bm.Survey(weights="w", cluster="dnum")


def whole_districts(rng):
    """100 districts at random, each whole. One of the 757 holds 9% of all the schools."""
    at = np.concatenate([DISTRICTS[k] for k in rng.choice(len(SIZES), 100, replace=False)])
    return SCHOOLS.take(at).assign(districts=len(SIZES)), bm.Survey(cluster="dnum", fpc="districts")


def study(draw, totals, seed):
    """Whether one sample's intervals cover the population's mean."""
    rows, survey = draw(rng := np.random.default_rng(seed))
    district = 0.5 * rng.normal(size=rows["dnum"].max() + 1)[rows["dnum"]]
    first = rng.logistic(size=len(rows)) > -0.7 - 0.6 * rows["score"] + district
    asked = ~first & (rng.random(len(rows)) < 0.5)
    gave = asked & (rng.logistic(size=len(rows)) < 1.2 + 0.4 * rows["x"])
    seen = rows.assign(first=first, asked=asked, api00=rows["api00"].where(first | gave))
    follow_up = bm.external_follow_up(
        bm.SelectionModel("api00 ~ meals + ell", survey=survey),
        seen.reset_index(drop=True),
        answered="first",
        approached="asked",
    )
    found = bm.weights(follow_up, totals=totals, seed=seed)
    mean, se, estimate, own_se = found.means.iloc[0]
    critical, truth = special.stdtrit(found.degrees_of_freedom, 0.975), SCHOOLS["api00"].mean()
    return {
        "covers": abs(mean - truth) < critical * se,
        "with 1.96": abs(mean - truth) < 1.96 * se,
        "warned": any("shorter than" in note for note in found.notes),
        "agrees": abs(mean - estimate) < own_se / 4 and abs(se / own_se - 1) < 0.15,
    }


for draw, totals in ((two_stages, None), (by_size, TOTALS), (whole_districts, None)):
    if not options.only or draw.__name__ in options.only:
        table = pd.DataFrame([study(draw, totals, seed) for seed in range(options.studies)])
        print(f"{draw.__name__}{', raked' * bool(totals)}: {shares(table)}", flush=True)

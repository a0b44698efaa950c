"""The score test's Type I error, and the coverage of `estimate`, in samples of real schools.

Give the path of `apipop` from the R package `survey` (California's Academic Design Index), as
CSV. The missingness is generated. Each study is tested after random recovery and after a graded
plan. The graded rule is made once for each setting, and is a function of the covariates.
"""

import argparse

import numpy as np
import pandas as pd
from repeated import hidden, repeated, shares, standard, without_guards

import bayes_mnar as bm
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.request import Request
from bayes_mnar.fieldwork.draw_contacts import drawn_plan

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path")
parser.add_argument("--studies", type=int, default=2000)
parser.add_argument("--only", nargs="*")
options = parser.parse_args()
without_guards()
POPULATION = pd.read_csv(options.path)[["dnum", "stype", "api00", "meals", "ell"]].astype(
    {"api00": float}
)
POPULATION["x"], POPULATION["score"] = standard(POPULATION["meals"]), standard(POPULATION["api00"])
DISTRICTS = POPULATION.groupby("dnum").indices
LARGE = [at for at in DISTRICTS.values() if len(at) >= 8]


def districts(count, rng):
    """Up to 20 schools from each of some districts, which have their own response rates."""
    parts = [rng.permutation(LARGE[k])[:20] for k in rng.integers(len(LARGE), size=count)]
    rows = POPULATION.take(np.concatenate(parts)).assign(
        dnum=np.repeat(range(count), list(map(len, parts)))
    )
    return (
        rows,
        -0.85 + 0.3 * rows["x"] + rng.normal(size=count)[rows["dnum"]],
        bm.Survey(cluster="dnum"),
    )


def informative(rng):
    """Sampling favours high scores, and ties them to each school's own tendency to respond."""
    chance = np.exp(0.5 * POPULATION["score"].clip(-2, 2))
    chance *= 1000 / chance.sum()
    rows = POPULATION.assign(w=1 / chance)[rng.random(len(chance)) < chance]
    own = rng.choice([-0.8, 0.8], len(rows))
    keep = np.where(own * rows["score"] > 0, 1.0, 0.5)
    rows = rows.assign(w=rows["w"] / keep, own=own)[rng.random(len(rows)) < keep]
    return rows, -0.85 + 0.3 * rows["x"] + rows["own"], bm.Survey(weights="w")


def curved(rng):
    rows = POPULATION.sample(1000, replace=True, random_state=rng)
    return rows, -1.2 + 0.3 * rows["x"] + 0.4 * rows["x"] ** 2, None


def gaps(rng):
    """A gap is more likely where the score is low, and makes the score likelier to be missing."""
    rows = POPULATION.sample(1000, replace=True, random_state=rng).reset_index(drop=True)
    for name in ("meals", "ell"):
        rows = hidden(rows, name, -2 - 0.5 * rows["score"], rng)
    return (
        rows,
        -1 + 0.3 * rows["x"].where(rows["meals"].notna(), 2) + 0.5 * rows["ell"].isna(),
        None,
    )


def stratified(rng):
    sizes = {"E": 500, "H": 250, "M": 250}
    groups = POPULATION.groupby("stype")
    rows = pd.concat(g.sample(sizes[k], random_state=rng).assign(N=len(g)) for k, g in groups)
    return rows, -0.85 + 0.3 * rows["x"] - 0.5 * rows["score"], bm.Survey(strata="stype", fpc="N")


def clustered(rng):
    """Districts in three strata of size, all of the largest, and up to 15 schools in each."""
    size = POPULATION.groupby("dnum")["x"].transform("size")
    parts = []
    for name, group in POPULATION.assign(size=size).groupby(np.digitize(size, [10, 50])):
        own = group["dnum"].unique()
        chosen = rng.permutation(own)[: (80, 60, len(own))[name]]
        part = (
            group[group["dnum"].isin(chosen)]
            .sample(frac=1, random_state=rng)
            .groupby("dnum")
            .head(15)
        )
        parts.append(part.assign(stratum=name, N=len(own)))
    rows = pd.concat(parts).assign(school=lambda d: range(len(d)))
    log_odds = (
        -0.85 + 0.3 * rows["x"] - 0.5 * rows["score"] + 0.5 * rng.normal(size=1000)[rows["dnum"]]
    )
    return (
        rows,
        log_odds,
        bm.Survey(strata="stratum", cluster=["dnum", "school"], fpc=["N", "size"]),
    )


def generated(setting, seed):
    rows, log_odds, survey = setting(rng := np.random.default_rng(seed))
    rows = rows.reset_index(drop=True)
    model = bm.SelectionModel("api00 ~ meals + ell", survey=survey, gaps="keep")
    return model, hidden(rows, "api00", log_odds, rng), rows


def false_alarms(setting):
    model, data, _ = generated(setting, 10**6)
    plain = model.replace(survey=None, family="gamma")
    rules = {
        "random": bm.Region({}),
        "graded": bm.robust_design(bm.fit(plain, data, draws=50, seed=1), 0.4, shape="graded"),
    }

    def study(seed):
        (model, data, complete), found = generated(setting, seed), {}
        read = read_study(model, data, named=True)  # Both plans share its check of w.
        for name, rule in rules.items():
            plan = drawn_plan(
                rule, Request(Budget(c1=0.4)), read, data, seed, columns=(), unreachable=None
            )
            recovered = complete.loc[plan.contacts.index, ["api00"]]
            found[f"score, {name}"] = bm.mnar_test(plan, recovered, method="score").rejected
            if name == "random":
                found["LRT, random"] = bm.mnar_test(plan, recovered, method="lrt").rejected
        return found

    return shares(repeated(study, options.studies))


def coverage(setting):
    def study(seed):
        model, data, complete = generated(setting, seed)
        plan = bm.draw_plan(bm.Region({}), data, model=model, c1=0.4, seed=seed)
        row = bm.estimate(plan, complete.loc[plan.contacts.index, ["api00"]]).to_frame().iloc[0]
        return {"covers": row["low"] <= POPULATION["api00"].mean() <= row["high"]}

    return shares(repeated(study, options.studies // 2))


def power_lost(_):
    truth = bm.load_scenario("example1")
    design, settings = bm.local_design(truth, 0.3), {"replicates": 2 * options.studies, "seed": 1}
    return {
        m: bm.simulate_power(truth, design, method=m, **settings).power for m in ("lrt", "score")
    }


CHECKS = {
    "30 districts": (false_alarms, lambda rng: districts(30, rng)),
    "100 districts": (false_alarms, lambda rng: districts(100, rng)),
    "weights": (false_alarms, informative),
    "curve": (false_alarms, curved),
    "gaps": (false_alarms, gaps),
    "stratified": (coverage, stratified),
    "clustered": (coverage, clustered),
    "Example 1": (power_lost, None),
}
for name in options.only or CHECKS:
    check, setting = CHECKS[name]
    print(f"{name}: {check(setting)}", flush=True)

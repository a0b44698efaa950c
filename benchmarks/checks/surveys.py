"""The Type I error of both tests, and the coverage of `estimate`, in samples of real schools.

Give the path of `apipop` from the R package `survey` (California's Academic Performance Index), as
CSV. The missingness is generated, and c1 is 0.4.

Type I error has 2,000 samples in each setting: 30 or 100 districts with their own response rates,
informative weights, a curved mechanism that the model takes as linear, and missing values in two
covariates. Each sample is tested after random recovery and after a graded design. The graded rule
is made once for each setting, and is a function of the covariates. The likelihood ratio test
ignores weights and clusters, and the score test allows for them.

Coverage has 1,000 stratified and 1,000 clustered samples. The last check compares the power of the
two tests on the same 4,000 generated studies of Example 1.
"""

import argparse

import numpy as np
import pandas as pd
from repeated import disable_checks, format_shares, hide_outcomes, repeat_studies, standardise

import bayes_mnar as bm
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.request import Request
from bayes_mnar.fieldwork.draw_contacts import ContactOptions, draw_plan_from_studies

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path")
parser.add_argument("--studies", type=int, default=2000)
parser.add_argument("--only", nargs="*")
options = parser.parse_args()
disable_checks()
POPULATION = pd.read_csv(options.path)[["dnum", "stype", "api00", "meals", "ell"]].astype(
    {"api00": float}
)
POPULATION["x"], POPULATION["score"] = (
    standardise(POPULATION["meals"]),
    standardise(POPULATION["api00"]),
)
DISTRICTS = POPULATION.groupby("dnum").indices
LARGE_DISTRICTS = [indices for indices in DISTRICTS.values() if len(indices) >= 8]


def sample_districts(n_districts, rng):
    """Up to 20 schools from each of some districts, which have their own response rates."""
    school_indices = [
        rng.permutation(LARGE_DISTRICTS[district])[:20]
        for district in rng.integers(len(LARGE_DISTRICTS), size=n_districts)
    ]
    rows = POPULATION.take(np.concatenate(school_indices)).assign(
        dnum=np.repeat(range(n_districts), list(map(len, school_indices)))
    )
    return (
        rows,
        -0.85 + 0.3 * rows["x"] + rng.normal(size=n_districts)[rows["dnum"]],
        bm.Survey(cluster="dnum"),
    )


def sample_informatively(rng):
    """Sampling favours high scores, and ties them to each school's own tendency to respond."""
    probability = np.exp(0.5 * POPULATION["score"].clip(-2, 2))
    probability *= 1000 / probability.sum()
    rows = POPULATION.assign(w=1 / probability)[rng.random(len(probability)) < probability]
    response_tendency = rng.choice([-0.8, 0.8], len(rows))
    p_kept = np.where(response_tendency * rows["score"] > 0, 1.0, 0.5)
    rows = rows.assign(w=rows["w"] / p_kept, own=response_tendency)[rng.random(len(rows)) < p_kept]
    return rows, -0.85 + 0.3 * rows["x"] + rows["own"], bm.Survey(weights="w")


def sample_with_curved_mechanism(rng):
    rows = POPULATION.sample(1000, replace=True, random_state=rng)
    return rows, -1.2 + 0.3 * rows["x"] + 0.4 * rows["x"] ** 2, None


def sample_with_missing_covariates(rng):
    """Low scores make missing covariate values likelier, and those make missing scores likelier."""
    rows = POPULATION.sample(1000, replace=True, random_state=rng).reset_index(drop=True)
    for name in ("meals", "ell"):
        rows = hide_outcomes(rows, name, -2 - 0.5 * rows["score"], rng)
    return (
        rows,
        -1 + 0.3 * rows["x"].where(rows["meals"].notna(), 2) + 0.5 * rows["ell"].isna(),
        None,
    )


def sample_strata(rng):
    sizes = {"E": 500, "H": 250, "M": 250}
    groups = POPULATION.groupby("stype")
    rows = pd.concat(
        group.sample(sizes[school_type], random_state=rng).assign(N=len(group))
        for school_type, group in groups
    )
    return rows, -0.85 + 0.3 * rows["x"] - 0.5 * rows["score"], bm.Survey(strata="stype", fpc="N")


def sample_clusters(rng):
    """Districts in three strata of size, all of the largest, and up to 15 schools in each."""
    size = POPULATION.groupby("dnum")["x"].transform("size")
    samples = []
    for stratum, group in POPULATION.assign(size=size).groupby(np.digitize(size, [10, 50])):
        stratum_districts = group["dnum"].unique()
        chosen = rng.permutation(stratum_districts)[: (80, 60, len(stratum_districts))[stratum]]
        stratum_sample = (
            group[group["dnum"].isin(chosen)]
            .sample(frac=1, random_state=rng)
            .groupby("dnum")
            .head(15)
        )
        samples.append(stratum_sample.assign(stratum=stratum, N=len(stratum_districts)))
    rows = pd.concat(samples).assign(school=lambda frame: range(len(frame)))
    log_odds = (
        -0.85 + 0.3 * rows["x"] - 0.5 * rows["score"] + 0.5 * rng.normal(size=1000)[rows["dnum"]]
    )
    return (
        rows,
        log_odds,
        bm.Survey(strata="stratum", cluster=["dnum", "school"], fpc=["N", "size"]),
    )


def generate_study(draw_sample, seed):
    rows, log_odds, survey = draw_sample(rng := np.random.default_rng(seed))
    rows = rows.reset_index(drop=True)
    model = bm.SelectionModel("api00 ~ meals + ell", survey=survey, gaps="keep")
    return model, hide_outcomes(rows, "api00", log_odds, rng), rows


def check_type_one_error(setting):
    model, data, _ = generate_study(setting, 10**6)
    design_model = model.replace(survey=None, family="gamma")
    rules = {
        "random": bm.Region({}),
        "graded": bm.robust_design(
            bm.fit(design_model, data, draws=50, seed=1), 0.4, shape="graded"
        ),
    }

    def simulate_study(seed):
        (model, data, complete), rejections = generate_study(setting, seed), {}
        stage_one = read_study(model, data, with_ids=True)  # Both plans share its checks.
        for name, rule in rules.items():
            plan = draw_plan_from_studies(
                rule, Request(Budget(c1=0.4)), stage_one, data, ContactOptions(seed)
            )
            recovered = complete.loc[plan.contacts.index, ["api00"]]
            rejections[f"score, {name}"] = bm.mnar_test(plan, recovered, method="score").rejected
            if name == "random":
                rejections["LRT, random"] = bm.mnar_test(plan, recovered, method="lrt").rejected
        return rejections

    return format_shares(repeat_studies(simulate_study, options.studies))


def check_coverage(setting):
    def simulate_study(seed):
        model, data, complete = generate_study(setting, seed)
        plan = bm.draw_plan(bm.Region({}), data, model=model, c1=0.4, seed=seed)
        row = bm.estimate(plan, complete.loc[plan.contacts.index, ["api00"]]).to_frame().iloc[0]
        return {"covers": row["low"] <= POPULATION["api00"].mean() <= row["high"]}

    return format_shares(repeat_studies(simulate_study, options.studies // 2))


def compare_test_powers(_):
    truth = bm.load_scenario("example1")
    design, settings = bm.local_design(truth, 0.3), {"replicates": 2 * options.studies, "seed": 1}
    return {
        method: bm.simulate_power(truth, design, method=method, **settings).power
        for method in ("lrt", "score")
    }


CHECKS = {
    "30 districts": (check_type_one_error, lambda rng: sample_districts(30, rng)),
    "100 districts": (check_type_one_error, lambda rng: sample_districts(100, rng)),
    "weights": (check_type_one_error, sample_informatively),
    "curve": (check_type_one_error, sample_with_curved_mechanism),
    "gaps": (check_type_one_error, sample_with_missing_covariates),
    "stratified": (check_coverage, sample_strata),
    "clustered": (check_coverage, sample_clusters),
    "Example 1": (compare_test_powers, None),
}
for name in options.only or CHECKS:
    check, setting = CHECKS[name]
    print(f"{name}: {check(setting)}", flush=True)

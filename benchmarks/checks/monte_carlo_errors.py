"""Reported Monte Carlo errors, against the spread of the results over 40 seeds.

The 12 cases cover each way of making draws, and several criteria. All use one generated study of
Example 1. A standard deviation over 40 seeds is itself uncertain by about a tenth, so the ratios
scatter around 1.
"""

import warnings
from functools import partial

from repeated import repeat_studies

import bayes_mnar as bm

N_SEEDS = 40
TRUTH = bm.load_scenario("example1")
DATA, COMPLETE = TRUTH.generate(seed=1)
REGION = bm.Region({"x": (None, 3.5)})
NARROW = bm.Prior("Normal", mu=-0.15, sigma=0.05)


def evaluate_source(source) -> dict:
    design = bm.evaluate(source, REGION, c1=0.3)
    return {"value": design.criterion, "reported": design.criterion_se}


def fit_and_evaluate(seed, model=TRUTH.model, **options) -> dict:
    return evaluate_source(bm.fit(model, DATA, seed=seed, **options))


def update_and_evaluate(seed) -> dict:
    plan = bm.draw_plan(REGION, DATA, model=TRUTH.model, c1=0.3, id="id", seed=1)
    answers = COMPLETE.loc[plan.contacts.index, ["id", "y"]]
    return evaluate_source(bm.update(plan, answers, draws=100, seed=seed))


def draw_and_evaluate(seed) -> dict:
    return evaluate_source(bm.prior_draws(TRUTH, bm.priors_around(TRUTH), draws=400, seed=seed))


def fit_and_design(seed, criterion) -> dict:
    posterior = bm.fit(TRUTH.model, DATA, priors={"psi": NARROW}, seed=seed)
    design = bm.robust_design(posterior, c1=0.3, criterion=criterion)
    return {"value": design.criterion, "reported": design.criterion_se}


def sweep_priors(seed, refit) -> dict:
    posterior = bm.fit(TRUTH.model, DATA, seed=seed)
    priors = {"default": {}, "narrow": NARROW}
    row = bm.prior_sensitivity(posterior, priors, c1=0.3, refit=refit).table.loc["narrow"]
    return {"value": row["power"], "reported": row["power se"]}


CASES = {
    "fit": fit_and_evaluate,
    "fit, 200 draws": partial(fit_and_evaluate, draws=50),
    "fit, 8,000 draws, thinned": partial(fit_and_evaluate, draws=2000),
    "fit, narrow prior": partial(fit_and_evaluate, priors={"psi": NARROW}),
    "fit, empirical prior": partial(fit_and_evaluate, priors={"psi": "empirical"}),
    "fit, two terms of psi": partial(
        fit_and_evaluate, model=TRUTH.model.with_terms("x:y"), draws=100
    ),
    "update": update_and_evaluate,
    "prior_draws": draw_and_evaluate,
    "criterion power": partial(fit_and_design, criterion="power"),
    "criterion cvar": partial(fit_and_design, criterion="cvar"),
    "power se, reweighted": partial(sweep_priors, refit=False),
    "power se, refitted": partial(sweep_priors, refit=True),
}


def main() -> None:
    warnings.simplefilter("ignore", bm.MnarWarning)
    for name, run_seed in CASES.items():
        results = repeat_studies(run_seed, N_SEEDS)
        reported, spread = results["reported"].mean(), results["value"].std()
        print(
            f"{name}: reported {reported:.2g}, spread {spread:.2g}, ratio {reported / spread:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()

"""Stated and found power, variance and coverage of three follow-ups, where missingness is real.

They are `auto_plan`'s, the paper's region under the default prior, and random recovery. The rows
are fixed, and the lists of contacts are drawn again. All three use `auto_plan`'s missingness model.
"""

import argparse
import os
import warnings
from multiprocessing import Pool

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
from outcomes import by_source, outcomes
from scipy import stats

import bayes_mnar as bm
from bayes_mnar.errors import FitError
from bayes_mnar.estimators.double_sample import DoubleSample, scaled
from bayes_mnar.estimators.population_estimates import Regression
from bayes_mnar.hypothesis_tests.likelihood_ratio import NestedTest
from bayes_mnar.hypothesis_tests.methods import sample_of
from bayes_mnar.numerics.unequal_sampling import balanced_queue, systematic_sample

DESIGNS = ("auto_plan", "region", "random")


class FollowUps:
    """Lists of contacts for one outcome, each analysed by the kernels of the test and estimate."""

    def __init__(self, outcome, study, rng):
        self.study, self.rng, self.count = study, rng, outcome.contacts
        self.y = outcome.complete[outcome.name].to_numpy()
        self.missing, fitted = outcome.missing, study.units.law(study.fitted_values).mean[0]
        self.guess = np.clip(fitted, fitted[~self.missing].min(), fitted[~self.missing].max())
        # As in `estimate`, the covariates assist only if there are contacts enough.
        further = study.units.w[: len(study.units.w) * (self.count >= 20 * len(study.units.w))]
        self.further = scaled(further)
        terms = np.vstack([np.ones(len(self.y)), self.guess, self.further])[:, self.missing].T
        hidden = self.y[self.missing]
        self.residuals = hidden - terms @ np.linalg.lstsq(terms, hidden)[0]

    def draw(self, chance, balanced):
        """Which of the missing units are contacted."""
        chance, key = chance[self.missing], self.study.regression.fitted[self.missing]
        queue = (
            balanced_queue(key, chance, self.rng) if balanced else self.rng.permutation(len(key))
        )
        drawn = np.zeros(len(key), bool)
        drawn[queue] = systematic_sample(chance[queue], ~drawn, self.count, self.rng.random())
        return drawn

    def analysed(self, chance, balanced):
        """For one list: whether the default test rejects, and how surely the interval covers."""
        known = ~self.missing
        known[self.missing] = self.draw(chance, balanced)
        rows = np.flatnonzero(known & (chance > 0))
        w, z, offset = self.study.units.w[:, rows], self.y[None, rows], np.log(chance[rows])
        try:
            rejects = NestedTest(sample_of(self.study, rows, w, z, offset=offset)).pvalue < 0.05
        except FitError:
            rejects = False
        inside, y = 1.0 * (chance > 0), np.where(known, self.y, np.nan)
        given = np.where(self.missing & (chance > 0), chance, 1.0)
        sample = DoubleSample(y, self.missing, given, inside, self.guess, self.further)
        found = Regression(sample, None, inside[None], logistic=False).linearised.intervals(0.95)
        # The interval is for the population, whose mean lies a standard error from the rows' own.
        truth = stats.norm(self.y.mean(), stats.sem(self.y))
        return rejects, float(truth.cdf(found.high[0]) - truth.cdf(found.low[0]))

    def added_variance(self, chance):
        """What the follow-up adds to the variance of the total, from its chances (Hajek 1964)."""
        if not (chance := chance[self.missing]).all():
            return np.inf
        errors, mass = self.residuals / chance, chance * (1 - chance)
        return mass @ (errors - np.average(errors, weights=mass)) ** 2

    def added_as_drawn(self, chance, lists):
        """The same over balanced lists."""
        errors = self.residuals / chance[self.missing]
        return np.var([errors[self.draw(chance, True)].sum() for _ in range(lists)], ddof=1)


def chances(plan):
    """Each row's chance of contact, were it missing."""
    return plan.units["probability"].to_numpy()


def measure(task):
    """A row for each design."""
    seed, outcome, lists = task
    warnings.simplefilter("ignore", bm.MnarWarning)
    data, count = outcome.data, outcome.contacts
    auto = bm.auto_plan(data, outcome.formula, n_recover=count, seed=seed)
    model = bm.SelectionModel(outcome.formula, missingness=auto.model.missingness)
    posterior = bm.fit(model, data, draws=25, method="laplace", seed=seed)
    region = bm.robust_design(posterior, n_recover=count)
    in_region = region.region.contains(data)
    if np.sum(in_region & outcome.missing) < count:
        in_region = chances(bm.draw_plan(region, data, seed=seed)) > 0
    designs = {
        "auto_plan": (chances(auto), auto.expected["power"], auto.expected["power"]),
        "region": (
            in_region * (count / np.sum(in_region & outcome.missing)),
            region.empirical_power,
            region.power,
        ),
        "random": (
            np.full(len(data), count / outcome.missing.sum()),
            auto.expected["random_power"],
            region.random.power,
        ),
    }
    follow_ups, rows = FollowUps(outcome, auto.study, np.random.default_rng(seed)), []
    at_random = follow_ups.added_variance(designs["random"][0])
    for name, (chance, stated, wide) in designs.items():
        balanced = name == "auto_plan"
        found, covers = np.mean([follow_ups.analysed(chance, balanced) for _ in range(lists)], 0)
        variance = follow_ups.added_variance(chance) / at_random
        drawn = follow_ups.added_as_drawn(chance, 10 * lists) / at_random if balanced else variance
        rows.append(
            {"source": outcome.source, "outcome": outcome.name, "checking": outcome.checking}
            | {"design": name, "stated": stated, "default prior": np.nan if balanced else wide}
            | {"found": found, "coverage": covers, "variance": variance, "as drawn": drawn}
        )
    return [row | {"gain": row["found"] - rows[-1]["found"]} for row in rows]


def report(table):
    """Print each design's figures, with standard errors by source."""
    print(f"{len(table) // len(DESIGNS)} outcomes of {table['source'].nunique()} sources")
    table, shown = table.assign(excess=table["stated"] - table["found"]), {}
    for name in DESIGNS:
        own = table[table["design"] == name]
        names = ["stated", "default prior", "found", "excess", "gain", "coverage"]
        names += ["variance", "as drawn"] * (name != "region")
        means = by_source(own[["source", *names]]).dropna()
        shown[name] = {key: f"{mean:.3f} ({se:.3f})" for key, (mean, se) in means.iterrows()}
        for share in (0.5, 0.9):
            ratio = own["variance"].quantile(share, interpolation="higher")
            shown[name][f"variance, {share:.0%} point"] = f"{ratio:.4f}"
    print(pd.DataFrame(shown).fillna("").to_string(), end="\n\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="where the sources that are files lie")
    parser.add_argument("--lists", type=int, default=30, help="of contacts, for each design")
    parser.add_argument("--every", type=int, default=1, help="take every so many outcomes")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--out", help="a CSV file for each outcome's figures")
    options = parser.parse_args()
    tasks = [(seed, o, options.lists) for seed, o in enumerate(outcomes(folder=options.folder))]
    with Pool(options.workers) as pool:
        results = pool.imap(measure, tasks[:: options.every])
        results = pd.DataFrame([row for rows in results for row in rows])
    if options.out:
        results.to_csv(options.out, index=False)
    for checking, part in results.groupby("checking"):
        print("Sources kept for checking:" if checking else "Sources of the prior's fit:", end=" ")
        report(part)
    print(
        "stated: under the empirical prior. excess: stated less found. gain: found less random's."
    )
    print("variance: what the follow-up adds to the mean's, by its chances, over random's.")
    print("as drawn: the same with the balanced draw.")

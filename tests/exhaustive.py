"""Generated small problems, and the best of all their cuboids by enumeration."""

from itertools import combinations, combinations_with_replacement, product

import numpy as np
import pandas as pd

import bayes_mnar as bm
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.moment_table import MomentTable
from bayes_mnar.design.problem import EVERYONE, Problem, quadrature


def small_problem(seed):
    """A scenario on 300 rows with one to three tied, correlated or categorical covariates."""
    rng = np.random.default_rng(seed)
    size = 1 + seed % 3
    latent = rng.normal(size=(size, 300)) + rng.normal(size=300) * rng.uniform(0, 1)
    levels = (40, 12, 6)[size - 1]
    columns = {
        name: pd.qcut(values, levels, labels=False) * (4 / levels) - 2
        for name, values in zip("abc", latent, strict=False)
    }
    categorical = size > 1 and seed % 2 == 1
    if categorical:
        columns["b"] = np.array(list("pqrs"))[pd.qcut(latent[1], 4, labels=False)]
    terms, width = " + ".join(columns), size + 2 * categorical
    vector = rng.random() < 0.4
    link = ("logit", "logit", "probit", "cloglog")[rng.integers(4)]
    model = bm.SelectionModel(f"y ~ {terms}", f"{terms} + y" + " + a:y" * vector, link)
    scenario = bm.Scenario(
        model,
        beta=[0, *rng.normal(size=width)],
        sigma=1,
        lam=[rng.uniform(-2, 0), *rng.normal(0, 0.6, width)],
        psi=rng.uniform(0.15, 0.4, 1 + vector) * rng.choice([-1, 1], 1 + vector),
        covariates=pd.DataFrame(columns),
        n=2000,
    )
    return scenario, float(rng.choice([0.05, 0.1, 0.2, 0.4, 0.6]))


def best_cuboid(scenario, c1):
    """The region with the highest noncentrality among all that can meet the budget."""
    problem = Problem.of(scenario, None, Budget(c1=c1), 0.05)
    points = quadrature(scenario.draws, EVERYONE)
    table, frame = MomentTable(problem, scenario.draws, points, 1), points.units.frame
    options = []
    for name, column in frame.items():
        values = sorted(column.unique())
        if isinstance(values[0], str):
            sizes = range(1, len(values) + 1)
            sides = [set(chosen) for size in sizes for chosen in combinations(values, size)]
        else:
            sides = list(combinations_with_replacement(values, 2))
        options.append([(side, bm.Region({name: side}).contains(frame)) for side in sides])
    best, winner = -np.inf, None
    for choice in product(*options):
        inside = np.flatnonzero(np.logical_and.reduce([mask for _, mask in choice]))
        if len(inside):
            merit, needed = table.merits(inside)[:, 0]
            if needed <= 1 and merit > best:
                best, winner = merit, [side for side, _ in choice]
    return bm.Region(dict(zip(frame, winner, strict=True)))


if __name__ == "__main__":
    shares = []
    for problem in map(small_problem, range(120)):
        best = bm.evaluate(problem[0], best_cuboid(*problem), problem[1])
        shares.append(bm.local_design(*problem).noncentrality / best.noncentrality)
    print(f"Over {len(shares)} problems the search reaches at least {min(shares):.2%} of the best.")

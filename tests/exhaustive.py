"""Generated small problems, and the best of all their cuboids by enumeration."""

from itertools import combinations, combinations_with_replacement, product

import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_mnar as bm
from bayes_mnar.design.points import Points
from bayes_mnar.design.region.moment_table import MomentTable


def make_small_problem(seed):
    """A scenario on 300 rows with one to three tied, correlated or categorical covariates."""
    rng = np.random.default_rng(seed)
    n_covariates = 1 + seed % 3
    latent = rng.normal(size=(n_covariates, 300)) + rng.normal(size=300) * rng.uniform(0, 1)
    n_levels = (40, 12, 6)[n_covariates - 1]
    columns = {
        name: pd.qcut(values, n_levels, labels=False) * (4 / n_levels) - 2
        for name, values in zip("abc", latent, strict=False)
    }
    has_categorical = n_covariates > 1 and seed % 2 == 1
    if has_categorical:
        columns["b"] = np.array(list("pqrs"))[pd.qcut(latent[1], 4, labels=False)]
    terms, n_slopes = " + ".join(columns), n_covariates + 2 * has_categorical
    has_interaction = rng.random() < 0.4
    link = ("logit", "logit", "probit", "cloglog")[rng.integers(4)]
    missingness = f"{terms} + y + a:y" if has_interaction else f"{terms} + y"
    model = bm.SelectionModel(f"y ~ {terms}", missingness, link)
    scenario = bm.Scenario(
        model,
        beta=[0, *rng.normal(size=n_slopes)],
        sigma=1,
        lam=[rng.uniform(-2, 0), *rng.normal(0, 0.6, n_slopes)],
        psi=rng.uniform(0.15, 0.4, 1 + has_interaction) * rng.choice([-1, 1], 1 + has_interaction),
        covariates=pd.DataFrame(columns),
        n=2000,
    )
    return scenario, float(rng.choice([0.05, 0.1, 0.2, 0.4, 0.6]))


def make_continuous_problem(seed):
    """A scenario with one normal covariate, whose best interval may end far out in a tail."""
    rng = np.random.default_rng(seed)
    has_interaction, link = rng.random() < 0.6, ("logit", "probit", "cloglog")[seed % 3]
    scenario = bm.Scenario(
        bm.SelectionModel("y ~ x", "x + y + x:y" if has_interaction else "x + y", link),
        beta=rng.normal(0, 0.6, 2),
        sigma=rng.uniform(1, 2),
        lam=[rng.uniform(-1.5, 0), rng.normal(0, 0.25)],
        psi=[rng.uniform(0.05, 0.15), rng.normal(0, 0.04)][: 1 + has_interaction],
        covariates={"x": stats.norm(0.5, 2)},
        n=1500,
    )
    return scenario, float(rng.choice([0.1, 0.2, 0.4]))


def make_rival_scenarios(scenario, seed):
    """The scenario, and two others with somewhat different mechanisms."""
    rng, lam, psi = np.random.default_rng(seed), scenario.lam, scenario.psi
    rivals = [
        scenario.replace(lam=lam + rng.normal(0, 0.1, len(lam)), psi=psi * rng.uniform(0.5, 1.2))
        for _ in range(2)
    ]
    return [scenario, *rivals]


def find_best_cuboid(design):
    """The region with the highest criterion among all that can meet the design's budget."""
    problem, risk = design.problem, design.risk
    (draws,) = problem.groups
    frame = draws.covariates.select_points(2048)
    points = Points.from_frame(draws, frame, np.full(len(frame), 1 / len(frame)))
    table, options = MomentTable(problem, draws, points, risk.objective.moments), []
    for name, column in frame.items():
        values = sorted(column.unique())
        if isinstance(values[0], str):
            sizes = range(1, len(values) + 1)
            sides = [set(chosen) for size in sizes for chosen in combinations(values, size)]
        elif len(values) > 100:
            inner_edges = np.quantile(values, special.ndtr(np.linspace(-3, 3, 49)))
            sides = list(combinations([-np.inf, *inner_edges, np.inf], 2))
        else:
            sides = list(combinations_with_replacement(values, 2))
        options.append([(side, bm.Region({name: side}).contains(frame)) for side in sides])
    best_criterion, best_sides = -np.inf, None
    for choice in product(*options):
        inside = np.flatnonzero(np.logical_and.reduce([mask for _, mask in choice]))
        if (
            len(inside)
            and (table.missing_probability[:, inside] @ points.mass[inside] >= table.spend).any()
        ):
            criterion = risk.compute_robust_criterion(
                risk.objective.interpolate_values(table, inside).values
            )
            if criterion > best_criterion:
                best_criterion, best_sides = criterion, [side for side, _ in choice]
    return bm.Region(dict(zip(frame, best_sides, strict=True)))


def compute_shortfall(design, region):
    """The share of the criterion by which `region` beats the design, or 0."""
    value = design.risk.compute_robust_criterion(design.risk.compute_values(design.problem, region))
    return max(value / design.criterion - 1, 0)

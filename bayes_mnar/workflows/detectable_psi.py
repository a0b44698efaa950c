"""The smallest psi that a budget can detect."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import optimize

from bayes_mnar.design import Design
from bayes_mnar.design.algorithms import objective_of
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.designer import Designer, evaluated
from bayes_mnar.design.joint_power import power_by_noncentrality
from bayes_mnar.design.points import Points, quadrature
from bayes_mnar.design.problem import Problem, first_draws
from bayes_mnar.design.request import Purpose, Request
from bayes_mnar.display import Result
from bayes_mnar.errors import DesignError, run_for_each_outcome, warn
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.model.region import EVERYONE, Shape
from bayes_mnar.notes import Kind, drop_notes
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import progress_bar
from bayes_mnar.parameter_draws.draws import Draws, get_draws
from bayes_mnar.parameter_draws.posteriors import Posteriors
from bayes_mnar.parameter_draws.scenario import coefficients
from bayes_mnar.plots.designs import plot_detectable
from bayes_mnar.workflows.budget_search import OPTIMAL, RANDOM

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The search ends where one residual standard deviation moves the log odds by this much.
_LARGEST = 4.0
_USUAL_SEARCHES = 28
"""For a progress bar: about eight designs for each sign of psi, and twelve for the curve."""


@dataclass(frozen=True, eq=False, repr=False)
class DetectablePsi(Result):
    """For each sign: the psi at which the power reaches the target. NaN where none does.

    `effect` is how far one residual standard deviation of the outcome moves the linear predictor.
    """

    target: float
    budget: Budget
    table: pd.DataFrame
    curve: pd.DataFrame
    """Power against the first term of psi."""
    notes: tuple[str, ...] = ()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Power against psi, with the target."""
        return plot_detectable(self.curve, self.target, ax)

    @property
    def title(self) -> str:
        return f"Smallest psi detected with power {self.target:g} and {self.budget}"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def conclusion(self) -> str:
        effect = self.table["effect"].abs().groupby("design").min()
        if math.isnan(effect[OPTIMAL]):
            most = self.table["power"].max()
            return f"No psi is detected that often: the power reaches {most:.3f} at most."
        random = "never gets there" if math.isnan(effect[RANDOM]) else f"needs {effect[RANDOM]:.3g}"
        which = "the outcome"
        if "outcome" in self.table.index.names:
            easiest = self.table["effect"].abs().xs(OPTIMAL, level="design").idxmin()[0]
            which = f"{easiest!r}, the outcome in which it shows most easily,"
        return (
            "The best design detects a mechanism in which one residual standard deviation of "
            f"{which} moves the linear predictor by {effect[OPTIMAL]:.3g}. Random recovery "
            f"{random}."
        )


def detectable_psi(
    source: Any,
    c1: float | None = None,
    *,
    n_recover: int | None = None,
    power: float = 0.8,
    direction: Any = None,
    shape: Shape | None = None,
    covariates: Sequence[str] | None = None,
    alpha: float = 0.05,
    answer_rate: Any = None,
    algorithm: Literal[1, 2] = 1,
    purpose: Purpose = "test",
    target: str | None = None,
    floor: float | None = None,
    se_tolerance: float | None = None,
    money: float | None = None,
    cost: Any = None,
    progress: bool | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
    importance: str | Mapping[str, float] | None = None,
) -> DetectablePsi:
    """Find the smallest psi of either sign that a budget detects.

    The regression and Pr(M = 1 | x) stay as in the scenario, or at the mean of the draws: lam
    moves with psi.

    Parameters
    ----------
    source : Scenario, Posterior, Posteriors or draws
        The study.
    c1, n_recover : float or int, optional
        The budget.
    power : float, default 0.8
        The probability of detection.
    direction : list or dict of float, optional
        The proportions in which the terms of a vector psi grow. The default is the scenario's.
    shape, algorithm, covariates, floor, money, cost, alpha : optional
        As in `robust_design`.
    purpose, target, se_tolerance, answer_rate, progress, waves, spending, importance : optional
        As in `robust_design`.

    Returns
    -------
    DetectablePsi
        That psi for the best design and for random recovery.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> found = bm.detectable_psi(bm.load_scenario("example1"), c1=0.3, shape="graded")
    >>> found.to_frame()["power"].round(2).tolist()
    [0.8, 0.8, 0.8, 0.8]
    """
    request = Request.of(
        first_draws(source),
        c1=c1,
        n_recover=n_recover,
        money=money,
        cost=cost,
        answer_rate=answer_rate,
        purpose=purpose,
        target=target,
        alpha=alpha,
        floor=floor,
        se_tolerance=se_tolerance,
        waves=waves,
        spending=spending,
        importance=importance,
    )
    wanted, objective = request.power_aim(power), objective_of(algorithm)
    notes = list(drop_notes(getattr(source, "notes", ()), Kind.POSTERIOR_ONLY))

    def best(problem: Problem) -> Design:
        design = Designer(problem, objective, shape, covariates=covariates).design()
        advance()
        return design

    def power_of(kind: str, draws: Draws) -> float:
        problem = Problem.of(draws, None, request)
        return (evaluated(problem, EVERYONE) if kind == RANDOM else best(problem)).power

    with progress_bar("Searching for the smallest psi", _USUAL_SEARCHES, show=progress) as advance:
        if isinstance(source, Posteriors):
            table, curve = _of_several(best(Problem.of(source, None, request)), direction, wanted)
            notes.append(
                "One design, made over the priors, serves all the outcomes. Each row is for the "
                "whole study's test when that outcome alone is MNAR."
            )
        else:
            table, curve = _smallest(get_draws(source), direction, wanted, request.alpha, power_of)
    if table["effect"].isna().any():
        notes.append(
            warn(
                f"In the rows without a psi, power {wanted:g} is out of reach for any plausible "
                "psi, and the table gives the most that was found. Raise the budget."
            )
        )
    return DetectablePsi(wanted, request.budget, table, curve, tuple(notes))


def _smallest(
    draws: Draws,
    direction: Any,
    wanted: float,
    alpha: float,
    power_of: Callable[[str, Draws], float],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """One outcome's table and curve, from the power that each kind of design has under a draw."""
    base, names = draws.mean(), draws.terms.names["psi"]
    points = quadrature(base, EVERYONE, rough=True)
    unit = _unit_psi(base, points, _direction(draws, direction))
    missing = base.missing_probability(points.units)[0]

    @cache
    def power_at(kind: str, effect: float) -> float:
        return power_of(kind, _with_psi(base, points, missing, effect * unit)) if effect else alpha

    rows, largest = {}, _LARGEST * draws.model.g.scale
    for kind in (OPTIMAL, RANDOM):
        for sign, word in ((-1, "negative"), (1, "positive")):
            inner, outer = 0.0, sign * largest / 16
            while power_at(kind, outer) < wanted and abs(outer) < largest:
                inner, outer = outer, 2 * outer
            effect, reached = math.nan, max(power_at(kind, inner), power_at(kind, outer))
            if reached >= wanted:
                effect = optimize.brentq(
                    lambda e, k=kind: power_at(k, e) - wanted, inner, outer, rtol=1e-3
                )
                reached = power_at(kind, effect)
            psi = {f"psi[{name}]": effect * part for name, part in zip(names, unit, strict=True)}
            rows[kind, word] = psi | {"effect": effect, "power": reached}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["design", "sign"])
    reach = 1.1 * table["effect"].abs().fillna(largest / 1.1).max()
    effects = reach * np.linspace(-1, 1, 13).round(12)
    lead = int(np.flatnonzero(unit)[0])
    index = pd.Index(effects * unit[lead], name=f"psi[{names[lead]}]")
    return table, pd.DataFrame(
        {k: [power_at(k, e) for e in effects] for k in (OPTIMAL, RANDOM)}, index
    )


def _of_several(design: Design, direction: Any, wanted: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each outcome's table under the one design, and the first one's curve."""
    problem, rules = design.problem, {OPTIMAL: design.rule, RANDOM: EVERYONE}
    grid = np.linspace(0, 8, 401)[1:] ** 2

    def own(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        at = design.outcomes.index(name)
        part, draws = problem.outcomes[at], get_draws(problem.outcomes[at].source)
        curves = {k: power_by_noncentrality(problem, rule, grid, at) for k, rule in rules.items()}
        request = replace(problem.request, target=part.target_of(draws))

        def power_of(kind: str, truth: Draws) -> float:
            noncentrality = evaluated(Problem.of(truth, None, request), rules[kind]).noncentrality
            return float(np.interp(noncentrality, grid, curves[kind]))

        table, curve = _smallest(draws, direction, wanted, problem.alpha, power_of)
        return table.rename(columns={f"psi[{draws.model.response}]": "psi"}), curve

    found = run_for_each_outcome(design.outcomes, own)
    tables = {name: table for name, (table, _) in found.items()}
    return pd.concat(tables, names=["outcome"]), found[design.outcomes[0]][1]


def at_odds_ratio(source: Any, ratio: float, per: float) -> Draws:
    """The mean draw, with a psi that multiplies the odds by `ratio` for each `per` of its term.

    Pr(M = 1 | x) stays as it is.
    """
    for name, value in (("odds_ratio", ratio), ("per", per)):
        if isinstance(value, bool) or not (isinstance(value, Real) and 0 < value < math.inf):
            raise DesignError(f"{name} must be a positive number, not {value!r}.")
    if ratio == 1:
        raise DesignError("An odds ratio of 1 is MAR. Give the smallest one that matters, as 1.5.")
    base = get_draws(source).mean()
    if not base.model.g.is_logit or base.psi.shape[1] > 1:
        raise DesignError(
            "An odds ratio needs the logit link, and one term with the outcome in missingness=. "
            "Otherwise give a prior on psi, or see detectable_psi."
        )
    points, psi = quadrature(base, EVERYONE, rough=True), np.array([math.log(ratio) / per])
    if (effect := abs(psi[0] / _unit_psi(base, points, np.ones(1))[0])) > _LARGEST:
        raise DesignError(
            f"An odds ratio of {ratio:g} for each {per:g} of {base.terms.names['psi'][0]} moves "
            f"the log odds by {effect:,.1f} for one residual standard deviation, which is not "
            "plausible. Say what rise in the outcome it is for, with per= (--per)."
        )
    return _with_psi(base, points, base.missing_probability(points.units)[0], psi)


def _direction(draws: Draws, given: Any) -> Floats:
    names = draws.terms.names["psi"]
    if given is None and len(names) == 1:
        return np.ones(1)
    if given is None and len(draws) == 1:
        given = draws.psi[0]
    direction = np.zeros(1) if given is None else coefficients("direction", given, names)
    if not direction.any():
        raise DesignError(
            f"psi has {len(names)} terms, so say in what proportions they grow: give "
            "direction=[...], one number for each and not all 0."
        )
    return direction


def _unit_psi(base: Draws, points: Points, direction: Floats) -> Floats:
    """The multiple of `direction` whose signal has standard deviation 1 given x."""
    ((_, nodes),) = base.with_values(psi=1e-9 * direction[None]).nodes(points.units)
    signal = nodes.signal * (direction[0] if len(direction) == 1 else 1e9)
    spread = nodes.mean((signal - nodes.mean(signal)[:, None]) ** 2)[0]
    return direction / math.sqrt(spread @ points.mass / points.mass.sum())


def _with_psi(base: Draws, points: Points, missing: Floats, psi: Floats) -> Draws:
    """The draw with this psi whose Pr(M = 1 | x) is nearest to `missing`."""
    units, link, w = points.units, base.model.g, points.w
    ((_, before),), ((_, after),) = base.nodes(units), base.with_values(psi=psi[None]).nodes(units)
    change = (before.mean(before.eta) - after.mean(after.eta))[0]
    shift = w @ (points.mass * change) / points.mass.sum()
    draws = base.with_values(psi=psi[None], lam=base.lam + shift @ points.whitening)
    for _ in range(30):  # Fisher scoring on the likelihood of M given x.
        ((_, nodes),) = draws.nodes(units)
        terms = link.terms(nodes.eta)
        chance = np.clip(nodes.mean(np.exp(terms.log_pi))[0], 1e-12, 1 - 1e-12)
        slope = nodes.mean(np.exp(terms.log_pi) * terms.slope_pi)[0]
        if draws.origin is not None:  # There lam moves the log odds of being missing one for one.
            slope = chance * (1 - chance)
        weight = points.mass * slope / (chance * (1 - chance))
        step = np.linalg.lstsq((w * weight * slope) @ w.T, w @ (weight * (missing - chance)))[0]
        draws = draws.with_values(lam=draws.lam + step @ points.whitening)
        if np.abs(step).max() < 1e-6:
            break
    return draws

"""`detectable_psi`: the smallest psi that a budget can detect.

The search runs over the effect, which is how far one residual standard deviation of the outcome
moves the linear predictor of the missingness model. psi is proportional to it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize

from bayes_mnar.aliases import PerUnit
from bayes_mnar.design import Design
from bayes_mnar.design.algorithms import get_objective
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.design_sources import get_first_draws
from bayes_mnar.design.designer import Designer, evaluate_rule
from bayes_mnar.design.joint_power import compute_study_power_curve
from bayes_mnar.design.points import build_points
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.request import Purpose, Request
from bayes_mnar.design.search_options import SearchOptions
from bayes_mnar.display import Result
from bayes_mnar.errors import DesignError, run_for_each_outcome, warn
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.model.region import EVERYONE, Shape
from bayes_mnar.notes import Kind, drop_notes
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import progress_bar
from bayes_mnar.parameter_draws.draws import Draws, DrawSource, get_draws
from bayes_mnar.parameter_draws.posteriors import Posteriors
from bayes_mnar.parameter_draws.scenario import read_coefficients
from bayes_mnar.plots.designs import plot_power_against_psi
from bayes_mnar.workflows.budget_search import OPTIMAL, RANDOM
from bayes_mnar.workflows.fixed_psi import MAX_PLAUSIBLE_EFFECT, compute_unit_psi, set_psi

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_SEARCHES = 28
"""For a progress bar: about eight designs for each sign of psi, and twelve for the curve."""
_N_DOUBLINGS = 4
"""The first effect that is tried reaches the largest after so many doublings."""
_N_CURVE_POINTS = 13
_CURVE_EXTENT = 1.1
"""The curve extends to this multiple of the largest effect in the table."""


@dataclass(frozen=True, eq=False, repr=False)
class DetectablePsi(Result):
    """The smallest psi of each sign that is detected with the target power.

    `detectable_psi` returns it. `table` has a row for each kind of design and each sign, and with
    several outcomes for each outcome. Its columns are psi, ``effect`` and ``power``. The effect is
    how far one residual standard deviation of the outcome moves the linear predictor of the
    missingness model. If no plausible psi has the target power, psi and the effect are NaN, and the
    power is the highest that was found.
    """

    target: float
    """The power that was asked for."""
    budget: Budget
    """The contacts or the money."""
    table: pd.DataFrame
    """psi, its effect and the power, for each kind of design and each sign."""
    curve: pd.DataFrame
    """Power against the first term of psi."""
    notes: tuple[str, ...] = ()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the power against psi, with the target."""
        return plot_power_against_psi(self.curve, self.target, ax)

    @property
    def title(self) -> str:
        """The power and the budget that the result is for."""
        return f"Smallest psi detected with power {self.target:g} and {self.budget}"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each kind of design and each sign of psi."""
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed."""
        return self.table.rename(columns={"effect": "effect per residual sd"})

    def conclusion(self) -> str:
        """State the smallest effect that the best design detects, and that of random recovery."""
        effects = self.table["effect"].abs()
        smallest = effects.groupby("design").min()
        if math.isnan(smallest[OPTIMAL]):
            max_power = self.table["power"].max()
            return (
                f"No plausible psi is detected with power {self.target:g}: the power reaches "
                f"{max_power:.3f} at most."
            )
        if math.isnan(smallest[RANDOM]):
            with_random = "does not reach that power for any plausible psi"
        else:
            with_random = f"needs an effect of {smallest[RANDOM]:.3g}"
        outcome = "the outcome"
        if "outcome" in self.table.index.names:
            easiest, _sign = effects.xs(OPTIMAL, level="design").idxmin()
            outcome = f"{easiest!r}, the most sensitive outcome,"
        return (
            f"The best design has power {self.target:g} if one residual standard deviation of "
            f"{outcome} moves the linear predictor of missingness by {smallest[OPTIMAL]:.3g}. "
            f"Random recovery {with_random}."
        )


def detectable_psi(
    source: DrawSource | Posteriors,
    c1: float | None = None,
    *,
    n_recover: int | None = None,
    power: float = 0.8,
    direction: ArrayLike | Mapping[str, float] | None = None,
    shape: Shape | None = None,
    covariates: Sequence[str] | None = None,
    alpha: float = 0.05,
    answer_rate: PerUnit | None = None,
    algorithm: Literal[1, 2] = 1,
    purpose: Purpose = "test",
    target: str | None = None,
    floor: float | None = None,
    se_tolerance: float | None = None,
    money: float | None = None,
    cost: PerUnit | None = None,
    progress: bool | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
    importance: str | Mapping[str, float] | None = None,
) -> DetectablePsi:
    """Find the smallest psi of either sign that a budget detects with a given power.

    The outcome's regression and Pr(M = 1 | x) stay as in the scenario, or at the mean of the draws,
    so lam changes with psi. The search stops where one residual standard deviation of the outcome
    moves the log odds of being missing by 4, and warns if the power is still too low. With several
    outcomes, each outcome's psi is found with the others MAR.

    Parameters
    ----------
    source : Scenario, Posterior, Posteriors or draws
        The study.
    c1, n_recover : float or int, optional
        The budget.
    power : float, default 0.8
        The probability of detection.
    direction : list or dict of float, optional
        The proportions in which the terms of a vector psi grow. The default is a scenario's own
        psi. Several draws of a vector psi have no default.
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
    >>> result = bm.detectable_psi(bm.load_scenario("example1"), c1=0.3, shape="graded")
    >>> result.to_frame()["power"].round(2).tolist()
    [0.8, 0.8, 0.8, 0.8]
    """
    request = Request.from_arguments(
        get_first_draws(source),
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
    aim = _Aim(request.require_power_aim(power), request.alpha, direction)
    options = SearchOptions(get_objective(algorithm), shape, covariates=covariates)
    notes = list(drop_notes(getattr(source, "notes", ()), Kind.POSTERIOR_ONLY))

    def find_best_design(problem: Problem) -> Design:
        design = Designer(problem, options).find_design()
        advance()
        return design

    def compute_power(kind: str, truth: Draws) -> float:
        problem = Problem.from_source(truth, None, request)
        design = evaluate_rule(problem, EVERYONE) if kind == RANDOM else find_best_design(problem)
        return design.power

    with progress_bar("Searching for the smallest psi", _USUAL_SEARCHES, show=progress) as advance:
        if isinstance(source, Posteriors):
            shared_design = find_best_design(Problem.from_source(source, None, request))
            table, curve = _search_each_outcome(shared_design, aim)
            notes.append(
                "One design serves all the outcomes, and is optimised over their priors. Each row "
                "is for the joint test when that outcome alone is MNAR."
            )
        else:
            table, curve = _search_psi(get_draws(source), aim, compute_power)
    if table["effect"].isna().any():
        notes.append(
            warn(
                f"In the rows without a psi, no plausible psi has power {aim.power:g}. Those rows "
                "give the highest power that was found. Raise the budget."
            )
        )
    return DetectablePsi(aim.power, request.budget, table, curve, tuple(notes))


class _Aim(NamedTuple):
    """The power to reach in a test at level `alpha`, and the user's `direction` of psi."""

    power: float
    alpha: float
    direction: ArrayLike | Mapping[str, float] | None


class _SearchResult(NamedTuple):
    """The `table` and the `curve` of a `DetectablePsi`."""

    table: pd.DataFrame
    curve: pd.DataFrame


def _search_psi(
    draws: Draws, aim: _Aim, compute_power: Callable[[str, Draws], float]
) -> _SearchResult:
    """Find one outcome's smallest detectable psi, for each kind of design and each sign.

    ``compute_power(kind, truth)`` is the power of the `OPTIMAL` design or of `RANDOM` recovery if
    one draw is the truth. The draws tried are the mean of `draws` with other values of psi.
    """
    mean_draw = draws.mean()
    points = build_points(mean_draw, EVERYONE, rough=True)
    unit_psi = compute_unit_psi(mean_draw, points, _read_direction(draws, aim.direction))
    missing_probability = mean_draw.compute_missing_probability(points.units)[0]
    labels = [f"psi[{term}]" for term in draws.terms.names["psi"]]
    max_effect = MAX_PLAUSIBLE_EFFECT * draws.model.g.scale

    @cache
    def compute_power_at(kind: str, effect: float) -> float:
        if effect == 0:
            return aim.alpha
        truth = set_psi(mean_draw, points, missing_probability, effect * unit_psi)
        return compute_power(kind, truth)

    rows = {}
    for kind in (OPTIMAL, RANDOM):
        for sign, limit in (("negative", -max_effect), ("positive", max_effect)):
            effect, power = _solve_for_effect(partial(compute_power_at, kind), aim.power, limit)
            psi = dict(zip(labels, effect * unit_psi, strict=True))
            rows[kind, sign] = {**psi, "effect": effect, "power": power}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["design", "sign"])

    # Where no effect is detected, the curve runs over all the plausible ones.
    extent = _CURVE_EXTENT * table["effect"].abs().fillna(max_effect / _CURVE_EXTENT).max()
    effects = extent * np.linspace(-1, 1, _N_CURVE_POINTS).round(12)
    powers = {
        kind: [compute_power_at(kind, effect) for effect in effects] for kind in (OPTIMAL, RANDOM)
    }
    first_nonzero = int(np.flatnonzero(unit_psi)[0])
    index = pd.Index(effects * unit_psi[first_nonzero], name=labels[first_nonzero])
    return _SearchResult(table, pd.DataFrame(powers, index))


def _solve_for_effect(
    compute_power: Callable[[float], float], target_power: float, limit: float
) -> tuple[float, float]:
    """Return the effect between 0 and `limit` that has the target power, and the power there.

    The effect is doubled until the target is bracketed, and Brent's method then finds it. If the
    target is never reached, return NaN and the higher power of the last two effects.
    """
    inner = 0.0
    outer = limit / 2**_N_DOUBLINGS
    while compute_power(outer) < target_power and abs(outer) < abs(limit):
        inner = outer
        outer = 2 * outer
    max_power = max(compute_power(inner), compute_power(outer))
    if max_power >= target_power:
        effect = optimize.brentq(
            lambda effect: compute_power(effect) - target_power, inner, outer, rtol=1e-3
        )
        return effect, compute_power(effect)
    return math.nan, max_power


def _search_each_outcome(design: Design, aim: _Aim) -> _SearchResult:
    """Return every outcome's table under one shared design, and the first outcome's curve."""
    results = run_for_each_outcome(design.outcomes, partial(_search_one_of_several, design, aim))
    tables = {outcome: result.table for outcome, result in results.items()}
    return _SearchResult(pd.concat(tables, names=["outcome"]), results[design.outcomes[0]].curve)


def _search_one_of_several(design: Design, aim: _Aim, outcome: str) -> _SearchResult:
    """Find the psi of one outcome that the whole study's test detects, while the others are MAR.

    The whole study's power is tabulated once against this outcome's noncentrality, and then
    interpolated for each psi.
    """
    problem = design.problem
    position = design.outcomes.index(outcome)
    outcome_problem = problem.outcomes[position]
    draws = get_draws(outcome_problem.source)
    rules = {OPTIMAL: design.rule, RANDOM: EVERYONE}
    noncentralities = np.linspace(0, 8, 401)[1:] ** 2
    powers = {
        kind: compute_study_power_curve(problem, rule, noncentralities, position)
        for kind, rule in rules.items()
    }
    request = replace(problem.request, target=outcome_problem.get_target(draws))

    def compute_power(kind: str, truth: Draws) -> float:
        noncentrality = evaluate_rule(
            Problem.from_source(truth, None, request), rules[kind]
        ).noncentrality
        return float(np.interp(noncentrality, noncentralities, powers[kind]))

    table, curve = _search_psi(draws, aim, compute_power)
    # One column then serves all the outcomes.
    return _SearchResult(table.rename(columns={f"psi[{draws.model.response}]": "psi"}), curve)


def _read_direction(draws: Draws, direction: ArrayLike | Mapping[str, float] | None) -> Floats:
    """Return the proportions of psi's terms: the user's, or else those of a scenario's own psi."""
    terms = draws.terms.names["psi"]
    if direction is None and len(terms) == 1:
        return np.ones(1)
    if direction is None and len(draws) == 1:
        direction = draws.psi[0]
    if direction is not None:
        proportions = read_coefficients("direction", direction, terms)
        if proportions.any():
            return proportions
    raise DesignError(
        f"psi has {len(terms)} terms, so say in what proportions they grow: give "
        "direction=[...], one number for each and not all 0."
    )

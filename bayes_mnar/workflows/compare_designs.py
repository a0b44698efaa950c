"""Robust, local and random designs side by side, under the same draws and budget.

What `compare_designs` returns: each design's power, as a table and a plot.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import optimize

from bayes_mnar.design import Design
from bayes_mnar.design.algorithms import objective_of
from bayes_mnar.design.budget import ByRow
from bayes_mnar.design.criteria import power_of
from bayes_mnar.design.description import EMPIRICAL_POWER, EXPECTED_CONTACTS, NO_GAIN, has_waves
from bayes_mnar.design.designer import Designer, described, evaluated, local_objective, rule_of
from bayes_mnar.design.objective import Criterion
from bayes_mnar.design.optimal_designs import locally_optimal
from bayes_mnar.design.problem import Problem, first_draws, sources
from bayes_mnar.design.request import Purpose, Request
from bayes_mnar.display import Result
from bayes_mnar.errors import DesignError
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.model.region import EVERYONE, Region, Rule, Shape
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import Advance, ignore_progress, progress_bar, run_tasks
from bayes_mnar.parameter_draws.draws import Draws, get_draws
from bayes_mnar.parameter_draws.posteriors import Posteriors
from bayes_mnar.parameter_draws.scenario import coefficients
from bayes_mnar.plots.designs import plot_guesses, plot_powers
from bayes_mnar.workflows.budget_search import rough_power

if TYPE_CHECKING:
    from matplotlib.axes import Axes


RANDOM = "random"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """Each design's power over the draws or scenarios.

    `efficiency` is the noncentrality as a share of the best for that draw, and `regret` the power
    lost against that best. `saved` is how many more follow-ups random recovery needs for the
    same expected power. `se` is the standard error of the estimate, which is infinite for a rule
    that gives some missing units no chance. A power that rests on the wide default prior of psi
    has that under the empirical prior beside it.
    """

    designs: dict[str, Design]
    table: pd.DataFrame
    notes: tuple[str, ...] = ()
    guessed: pd.Series | None = None
    """The names of the local designs, by the one psi that each assumes."""

    @property
    def by_draw(self) -> pd.DataFrame:
        """Each design's power under each draw or scenario."""
        return pd.DataFrame({name: d.by_draw["power"] for name, d in self.designs.items()})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The power gained over random recovery: its mean, and its spread over the draws.

        With guesses of a single psi, each local design's expected power against its guess.
        """
        if self.guessed is not None:
            power = self.table["power"]
            return plot_guesses(self.guessed.map(power), power.drop(self.guessed), ax)
        weights = self.designs[RANDOM].by_draw["weight"].to_numpy()
        return plot_powers(self.by_draw, weights, RANDOM, ax)

    @property
    def title(self) -> str:
        problem = self.designs[RANDOM].problem
        over = f"{len(problem):,} {'draws' if problem.sampled else 'scenario(s)'}"
        if problem.has_several_outcomes:
            return f"Designs compared for {len(problem.outcomes)} outcomes, with {problem.budget}"
        return f"Designs compared over {over}, with {problem.budget}"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        details = ["power 5%", "power 95%"]
        details += ["worst efficiency", "regret"] * self.designs[RANDOM].problem.sampled
        return self.table.drop(columns=details, errors="ignore")

    def conclusion(self) -> str:
        name = self.table["power"].idxmax()
        best, baseline = self.table.loc[name], self.table.loc[RANDOM, "power"]
        precise = self.table["se"].idxmin()
        of_estimate = (
            f" {precise!r} gives {self.designs[RANDOM].target} the least standard error, "
            f"{self.table.loc[precise, 'se']:.3g}."
        )
        if EMPIRICAL_POWER in self.table:
            of_estimate = (
                f" Real effects are mostly smaller: under the empirical prior the power is at most "
                f"{self.table[EMPIRICAL_POWER].max():.3f}.{of_estimate}"
            )
        if best["power"] < baseline + NO_GAIN:
            return (
                f"Random recovery does as well: no design here adds {NO_GAIN:g} to its expected "
                f"power of {baseline:.3f}.{of_estimate}"
            )
        text = (
            f"The design {name!r} has the highest expected power, {best['power']:.3f} against "
            f"{baseline:.3f} for random recovery, which would need {best['saved']:,.0f} more "
            f"follow-ups to match it. It beats random recovery with probability "
            f"{best['beats random']:.0%}."
        )
        if "worst regret" in self.table:
            safest = self.table["worst regret"].idxmin()
            loss = self.table.loc[safest, "worst regret"]
            text += f" At worst, {safest!r} loses the least power to the best design: {loss:.3f}."
        return text + of_estimate


_EFFICIENCY_STEPS = 2
"""For a progress bar: finding each draw's own optimum, in units of one search."""


def compare_designs(
    source: Any,
    designs: Mapping[str, Any] | None = None,
    *,
    c1: float | None = None,
    n_recover: int | None = None,
    guesses: Any = None,
    shape: Shape | None = None,
    algorithm: Literal[1, 2] = 1,
    weights: Any = None,
    efficiency: bool = True,
    alpha: float | None = None,
    purpose: Purpose = "test",
    target: str | None = None,
    answer_rate: Any = None,
    floor: float | None = None,
    se_tolerance: float | None = None,
    money: float | None = None,
    cost: Any = None,
    criterion: Criterion | None = None,
    tail: float = 0.2,
    covariates: Sequence[str] | None = None,
    psi: Any = None,
    progress: bool | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
    importance: str | Mapping[str, float] | None = None,
) -> Comparison:
    """Compare designs on power and standard error, under the same draws and budget.

    Parameters
    ----------
    source : Posterior, draws, or list or dict of Scenario
        What is taken to be true.
    designs : dict of Design or Region, optional
        Your own, by name. The default is the robust design, and the local design at the mean of
        the draws or for each scenario. Several outcomes get the design for each of them in place of
        the local one. Random recovery is always added.
    c1, n_recover : float or int, optional
        The budget for all. The default is that of the first design given.
    guesses : Scenario, or list or dict of them, optional
        Scenarios whose local designs are added.
    psi : list of float, optional
        Guesses of psi, each as in `local_design`. Their designs replace the local one at the mean,
        and are judged under `source` like the others. A vector psi takes a list of lists.
    shape, algorithm, criterion, tail, covariates, weights, purpose, floor, se_tolerance : optional
        As in `robust_design`, for the designs that are made here.
    efficiency : bool, default True
        Whether to find each draw's own best design for the test, which takes most of the time.
    money, cost, alpha, target, answer_rate : optional
        As in `robust_design`. The defaults are those of the first design given.
    progress : bool, optional
        Whether to show a progress bar.
    waves, spending, importance : optional
        As in `robust_design`. With waves, the table has the expected contacts beside the most.

    Returns
    -------
    Comparison
        A row for each design.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> list(bm.compare_designs(bm.load_scenario("example1"), c1=0.3).to_frame().index)
    ['local', 'random']
    """
    if not isinstance(designs, Mapping | None) or RANDOM in (designs or {}):
        raise DesignError(
            "Give the designs by name, as in {'mine': design}, and leave the name 'random' free."
        )
    first = next((d for d in (designs or {}).values() if isinstance(d, Design)), None)
    named, rows, objective = sources(source), first_draws(source), objective_of(algorithm)
    base = replace(first.request, purpose="test", floor=None) if first else None
    request = Request.of(
        rows,
        base,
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
    problem = Problem.of(source, weights, request)
    if shape is None and base and base.budget.by_unit:
        shape = "graded"
    chosen, robust = dict(designs or {}), designs is None and len(problem) > 1
    if isinstance(source, Posteriors):
        if guesses is not None:
            raise DesignError("A guess is about one outcome. Give its local design in designs=.")
        named, efficiency = {}, efficiency and not problem.has_several_outcomes
    for_one = problem.outcomes if robust and problem.has_several_outcomes else ()
    assumed = {
        "local" if len(named) == 1 else f"local: {name}": part
        for name, part in named.items()
        if designs is None and psi is None and local_objective(get_draws(part), objective)
    }
    if guesses is not None:
        assumed |= {
            f"guess: {name}": _on_rows(guess, rows, request)
            for name, guess in sources(guesses).items()
        }
    guessed = _guessed(psi, source)
    searches = robust + len(assumed) + len(for_one) + len(guessed)
    steps = searches + (searches + len(chosen) + 1) + _EFFICIENCY_STEPS * efficiency
    with progress_bar("Comparing designs", steps, show=progress) as advance:
        if robust:
            designer = Designer(problem, objective, shape, criterion, tail, covariates=covariates)
            chosen["robust"] = designer.design(advance)
        for alone in for_one:
            designer = Designer(
                problem.favouring(alone),
                objective,
                shape,
                criterion,
                tail,
                covariates=covariates,
            )
            chosen[f"for {alone.groups[0].model.outcome}"] = designer.design(advance)
        for name, part in assumed.items():
            chosen[name] = locally_optimal(part, request, objective, shape, covariates)
            advance()
        for name, guess in guessed.items():
            chosen[name] = locally_optimal(source, request, objective, shape, covariates, psi=guess)
            advance()
        rules = {name: rule_of(design) for name, design in chosen.items()}
        found = compared(problem, rules, efficiency=efficiency, advance=advance)
    empirical = [described(design, source).empirical_power for design in found.designs.values()]
    if None not in empirical:
        found.table.insert(2, EMPIRICAL_POWER, empirical)
    notes = [*described(found.designs[RANDOM], source).notes, *found.notes]
    for name, part in named.items() if designs is None and psi is None else ():
        if (local := local_objective(get_draws(part), objective)) is not objective:
            what = "is left out" if local is None else "uses Algorithm 2"
            which = f" for {name!r}" * (len(named) > 1)
            notes.append(f"The mean of psi is about 0, so the local design{which} {what}.")
    if any(not guess.any() for guess in guessed.values()) and objective.needs_psi:
        notes.append("At the guess psi = 0, Algorithm 2 stands in for Algorithm 1.")
    if guessed and len(terms := rows.terms.names["psi"]) == 1:
        values = pd.Index(np.concatenate(list(guessed.values())), name=f"psi[{terms[0]}]")
        found = replace(found, guessed=pd.Series(list(guessed), values))
    return replace(found, notes=tuple(notes))


def _guessed(psi: Any, source: Any) -> dict[str, Floats]:
    """Each guess of psi, under the name of its local design."""
    if psi is None:
        return {}
    if isinstance(source, Mapping | Sequence):
        raise DesignError("psi= needs one source. For several, give scenarios in guesses=.")
    names = get_draws(source).terms.names["psi"]
    given = [psi] if isinstance(psi, Mapping) or not np.iterable(psi) else psi
    values = [coefficients("psi", guess, names) for guess in given]
    if not values:
        raise DesignError("The list in psi= is empty. Give at least one guess.")
    largest = np.abs(values).max(axis=0)  # np.linspace can miss 0 by a rounding error.
    values = [np.where(np.abs(value) > 1e-12 * largest, value, 0.0) for value in values]
    return {f"local: psi = {', '.join(f'{v:.6g}' for v in value)}": value for value in values}


def _on_rows(guess: Any, rows: Draws, request: Request) -> Any:
    """A guess, moved to the study's own `rows` if costs or answer rates are known only there."""
    draws, given = get_draws(guess), (request.budget.cost, request.budget.answer_rate)
    if not any(isinstance(values, ByRow) for values in given) or draws.model != rows.model:
        return guess
    return rows.with_values(**draws.values) if draws.terms.names == rows.terms.names else guess


def compared(
    problem: Problem,
    rules: Mapping[str, Rule],
    efficiency: bool,
    advance: Advance = ignore_progress,
) -> Comparison:
    """`rules` and random recovery, under a problem's own draws and budget."""
    every = {**rules, RANDOM: EVERYONE}
    results = {name: evaluated(problem, rule, repr(name)) for name, rule in every.items()}
    small = problem.sketch()
    saved = run_tasks(partial(_saved, small), results.values())
    rows = {}
    for (name, design), more in zip(results.items(), saved, strict=True):
        rows[name] = _row(design, more)
        advance()
    table = pd.DataFrame(rows).T.infer_objects()
    if efficiency:
        table = table.join(_against_the_best(small, {name: d.rule for name, d in results.items()}))
    notes = tuple(note for design in results.values() for note in design.notes)
    if small is not problem:
        notes += (f"Savings, efficiency and regret rest on {len(small)} of the draws.",)
    if efficiency and _worth_searching(problem, []) is not None and _all_regions(problem, rules):
        notes += ("Efficiency and regret are against the best region in the covariates used here.",)
    return Comparison(results, table.rename_axis("design"), notes)


def _row(design: Design, saved: float) -> dict[str, Any]:
    gain = design.by_draw["noncentrality"] - design.random.by_draw["noncentrality"]
    low, high = design.power_interval()
    contacts = {EXPECTED_CONTACTS: design.expected_contacts, "most contacts": design.n_recover}
    errors = {f"se: {name}": design.of(name).se for name in design.outcomes[1:]}
    return {
        "rule": str(design.rule),
        "power": design.power,
        "power 5%": low,
        "power 95%": high,
        **(contacts if has_waves(design) else {}),
        "se": design.se,
        **errors,
        "beats random": float(design.by_draw["weight"] @ (gain > 1e-9)),
        "saved": saved,
    }


def _saved(problem: Problem, design: Design) -> float:
    if design.rule == EVERYONE:
        return 0.0
    metrics = problem.compute(design.rule, rough=bool(problem.rows))
    expected = problem.weights @ problem.expected_missing
    power = (
        float(problem.weights @ metrics["power"])
        if design.is_one_test
        else rough_power(problem, design.rule)
    )
    # A region that cannot spend the budget has not saved the rest.
    spent = problem.metrics(EVERYONE) if problem.budget.money is None else metrics
    share = min(float(problem.weights @ np.asarray(spent["recovered"]) / expected), 1.0)

    @cache
    def excess(c1: float) -> float:
        random = problem.asking(budget=problem.budget.resized(c1))
        return float(rough_power(random, EVERYONE, rough=bool(problem.rows)) - power)

    if abs(excess(share)) < 1e-9:
        return 0.0
    low, high = (share, 1.0) if excess(share) < 0 else (1e-6, share)
    if excess(middle := min(2 * share, 1.0) if low == share else share / 2) * excess(share) < 0:
        low, high = sorted((share, middle))  # Most designs lie this near to random recovery.
    if excess(low) * excess(high) > 0:
        needed = high if excess(high) < 0 else 0.0
    else:
        needed = optimize.brentq(excess, low, high, rtol=1e-3)
    # Counted in the study's own missing units where there is one.
    units = expected if problem.study is None else problem.study.sample.n_contactable
    return float((needed - share) * units)


def _against_the_best(problem: Problem, rules: Mapping[str, Any]) -> pd.DataFrame:
    """The best is a cuboid, or graded if any design in the comparison is."""
    live = np.flatnonzero(problem.gather(lambda group: group.psi.any(axis=1)))
    if not len(live):
        raise DesignError("With psi = 0 no design has power. Compare under a psi worth detecting.")
    weights = problem.weights[live] / problem.weights[live].sum()
    problem = problem.take(live, weights).asking(purpose="test", floor=None, waves=(1.0,))
    found = np.array([problem.metrics(rule)["noncentrality"] for rule in rules.values()])
    if _all_regions(problem, rules):
        names = _worth_searching(problem, list(rules.values()))
        own = Designer(problem, criterion="efficiency", covariates=names).risk.best
    else:
        own = np.array([_graded_optimum(problem, d) for d in range(len(problem))])
    best = np.maximum(own, found.max(axis=0))
    df = problem.gather(lambda group: group.psi.shape[1])
    share: Floats = found / best
    regret = power_of(best, df, problem.alpha) - power_of(found, df, problem.alpha)
    columns = {
        "efficiency": share @ weights,
        "worst efficiency": share.min(axis=1),
        "regret": regret @ weights,
        "worst regret": regret.max(axis=1),
    }
    return pd.DataFrame(columns, index=list(rules))


def _all_regions(problem: Problem, rules: Mapping[str, Rule]) -> bool:
    return not problem.budget.by_unit and all(isinstance(rule, Region) for rule in rules.values())


def _worth_searching(problem: Problem, regions: list[Region]) -> list[str] | None:
    """Beyond the ten covariates that a search takes, those that the compared regions use."""
    if len(problem.groups[0].model.covariates) <= 10:
        return None
    return list(dict.fromkeys(name for region in regions for name in region.sides))[:10]


def _graded_optimum(problem: Problem, draw: int) -> float:
    alone = replace(problem.take(np.array([draw]), np.ones(1)), notes=())
    return Designer(alone, shape="graded").design().noncentrality

"""The fewest follow-ups that reach a target power, a margin of error, or both.

The result of `required_budget`: its table, its wording and its curve.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.residuals import residual_note, residual_table
from bayes_mnar.design import Design
from bayes_mnar.design.algorithms import objective_of
from bayes_mnar.design.description import (
    EMPIRICAL_POWER,
    EXPECTED_CONTACTS,
    has_waves,
    performance,
    what_it_buys,
)
from bayes_mnar.design.designer import described, evaluated, search_for
from bayes_mnar.design.objective import Criterion
from bayes_mnar.design.problem import Problem, first_draws, source_shares, sources
from bayes_mnar.design.request import Purpose, Request, wave_shares
from bayes_mnar.display import Result, format_number
from bayes_mnar.errors import DesignError, merge_outcome_notes, warn
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.model.region import Shape
from bayes_mnar.notes import Kind, drop_notes
from bayes_mnar.numerics.workers import progress_bar, resolve_seed
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.empirical_prior import planning_prior
from bayes_mnar.parameter_draws.posteriors import Posteriors
from bayes_mnar.plots.designs import plot_budget
from bayes_mnar.workflows.budget_search import (
    LEAST_ANSWERS,
    OPTIMAL,
    RANDOM,
    BudgetSearch,
    Measure,
    SimulatedPower,
    least_for_an_interval,
    mean_cost,
    missing_units,
    with_origin,
)
from bayes_mnar.workflows.detectable_psi import at_odds_ratio
from bayes_mnar.workflows.effect_power import TRIALS, Effect, at_effect, require_effect

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class RequiredBudget(Result):
    """The fewest follow-ups for a target, with the best design and with random recovery."""

    target: float | None
    """The power that was asked for, if any."""
    reachable: bool
    most_power: float
    """The power when every missing unit is followed up."""
    design: Design | None
    """The design at the recommended budget, or None if the target cannot be reached."""
    table: pd.DataFrame
    _search: BudgetSearch
    everyone: Design
    """The design that follows up every missing unit."""
    notes: tuple[str, ...] = ()
    margin: float | None = None
    """The margin of error that was asked for, if any."""
    seed: int | None = None
    _effect: Effect | None = None

    @property
    def effect(self) -> float | None:
        """The effect that the power is to detect, or None if it is that of the test for MNAR."""
        return None if self._effect is None else self._effect.size

    @property
    def n_recover(self) -> int | None:
        """The recommended number of follow-ups, or None if the target cannot be reached."""
        return None if self.design is None else round(self.table["follow-ups"].iloc[0])

    @property
    def money(self) -> float | None:
        """The recommended sum, if costs were given and the target can be reached."""
        return None if self.design is None else self.design.budget.money

    @cached_property
    def curve(self) -> pd.DataFrame:
        """By number of follow-ups: the predicted power, or without a target power the margin."""
        if self.target:
            curve = self._search.curve(self._effect.power if self._effect else power_of)
            return curve if self._effect else with_origin(curve, self._search.problem.alpha)
        return -self._search.curve(minus_margin)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The power, or the margin of error, against the number of follow-ups."""
        marks, what = self.table if self.reachable else self.table.iloc[:0], "power"
        what, aim = (what, self.target) if self.target else ("margin of error", self.margin)
        points = list(zip(marks[self.curve.index.name], marks[what], strict=True))
        return plot_budget(self.curve, points, aim, ax, what)

    @property
    def title(self) -> str:
        test = f"to detect {self._effect.words}" if self._effect else "in the test for MNAR"
        aims = [
            self.target and f"power {self.target:g} {test}",
            self.margin and f"a margin of error of {self.margin:g}",
        ]
        return f"Follow-ups needed for {' and '.join(str(aim) for aim in aims if aim)}"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def conclusion(self) -> str:
        if self.design is None:
            return unreachable(
                self.target,
                self.margin,
                self.most_power,
                self.table,
                self._effect,
                everyone=self.everyone,
            )
        most = "at most " * has_waves(self.design)
        text = f"Follow up {most}{self.n_recover:,} missing units {self.design.rule.manner}"
        random = f"{self.table.loc[RANDOM, 'follow-ups']:,.0f}"
        if self.money is not None:
            text += f", for {self.money:,.6g} in all"
            random += f", for {self.table.loc[RANDOM, 'money']:,.6g}"
        said = self._effect.performance(self.design) if self._effect else performance(self.design)
        return f"{text}. Random recovery needs {random}. {' '.join(said)}"


def power_of(design: Design) -> float:
    return design.power


def minus_margin(design: Design) -> float:
    return -design.margin


def unreachable(
    power: float | None,
    margin: float | None,
    most: float,
    table: pd.DataFrame,
    effect: Effect | None,
    everyone: Design,
) -> str:
    if margin and (least := table["margin of error"].iloc[0]) > margin:
        return (
            f"A margin of error of {margin:g} cannot be reached: following up every missing unit "
            f"gives {least:.3g}. Only a larger study would do."
        )
    if effect and power:
        return effect.out_of_reach(everyone, power, most)
    return (
        f"Power {power:g} cannot be reached: recovering every missing outcome gives {most:.3f}. "
        "Lower the target, plan for the smallest odds_ratio= (--odds-ratio) that matters or for a "
        "margin= (--margin), or see detectable_psi for what the study can detect."
    )


_WHICH_POWER = (
    "This budget is for the power of the test for MNAR, and not for the power to detect an effect "
    "on the outcome. For that, give effect= (--effect) with target= (--target)."
)
_TOO_FEW = (
    f"No budget is offered for under {LEAST_ANSWERS} answers unless it takes every missing unit, "
    "since so few give a poor interval."
)
_NEAR_THE_LEAST = 1.1
_RAISED_WITHIN = 0.01
"""A raised budget answers a simulation's figure, which is too rough to fix it more closely."""
_OVERSHOOT = 0.02
"""A raised budget whose simulated power is further than this above the aim is lowered again."""


class Power(NamedTuple):
    """A test's power under a design, and the shortfall in simulation that chance explains."""

    predicted: Measure
    simulated: Measure
    by_chance: Measure = lambda _: 0.0


def required_budget(
    source: Any,
    power: float | None = None,
    *,
    effect: float | None = None,
    margin: float | None = None,
    odds_ratio: float | None = None,
    per: float | None = None,
    shape: Shape | None = None,
    algorithm: Literal[1, 2] = 1,
    covariates: Sequence[str] | None = None,
    weights: Any = None,
    alpha: float = 0.05,
    purpose: Purpose | None = None,
    target: str | None = None,
    answer_rate: Any = None,
    floor: float | None = None,
    se_tolerance: float | None = None,
    cost: Any = None,
    criterion: Criterion | None = None,
    tail: float = 0.2,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
    importance: str | Mapping[str, float] | None = None,
) -> RequiredBudget:
    """Find the fewest follow-ups that reach a power, a margin of error, or both.

    The chi-square approximation can flatter a design, so a power is then simulated, and the
    budget is raised until it holds.

    Parameters
    ----------
    source : Scenario, Posterior, draws, or list or dict of Scenario
        What is taken to be true.
    power : float, optional
        The expected power over `source`: of the test for MNAR, or with `effect` of the test of that
        effect. The default is 0.8, unless a `margin` alone is given.
    effect : float, optional
        A treatment effect to detect, as the coefficient of the first term of `target`. The test is
        the two-sided one of `estimate`, at the level `alpha`. For a binary outcome it is a log odds
        ratio.
    margin : float, optional
        Half the width of the 95% interval of `target`, in its own units, and after the last of any
        `waves`. Of several outcomes, it is the primary or first one's.
    odds_ratio : float, optional
        The smallest effect that matters: `per` more of the outcome multiplies the odds of being
        missing by this. The power is then that at this psi, in place of the mean over its prior.
    per : float, optional
        That rise, on the scale of the model's formula. The default is 1.
    shape, algorithm, covariates, weights, alpha, target, answer_rate : optional
        As in `robust_design`. The budget counts contacts, not answers.
    floor, se_tolerance, criterion, tail : optional
        As in `robust_design`. The default criterion is the power.
    cost : array-like or callable, optional
        As in `robust_design`. The least `money` is then found.
    purpose : {"test", "estimate", "both"}, optional
        The design's purpose. The default follows from which of `power` and `margin` are given.
    replicates : int, optional
        The number of simulated studies. The default has the accuracy of 20,000 plain ones, or of
        fewer for a large study. For an `effect` it is 2,000. With 0 there is no simulation.
    seed, workers, client, progress : optional
        As in `simulate_power`.
    waves, spending, importance : optional
        As in `robust_design`. A list of waves gives their proportions. The budget is the most that
        they take, and the table adds the contacts expected if they stop once the test rejects.

    Returns
    -------
    RequiredBudget
        `n_recover` and the `design` for it, beside what random recovery needs.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> found = bm.required_budget(truth, margin=0.55)
    >>> found.design.margin <= 0.55
    True
    """
    seed, given = resolve_seed(seed), source
    for_power = margin is None or odds_ratio is not None or effect is not None
    power = 0.8 if power is None and for_power else power
    purpose = purpose or (None if effect is None else "estimate")
    if odds_ratio is not None and isinstance(source, Posteriors):
        raise DesignError(
            "An odds ratio is that of one outcome. Find the budget for that outcome alone, from "
            f"posteriors.of({source.outcomes[0]!r}) or a formula with no other."
        )
    if odds_ratio is not None:
        source = _at_odds_ratio(given, odds_ratio, per := 1.0 if per is None else per)
    elif per is not None:
        raise DesignError("per= has a meaning only with odds_ratio= (--odds-ratio).")
    if margin is not None and (
        isinstance(margin, bool) or not (isinstance(margin, Real) and margin > 0)
    ):
        raise DesignError(f"margin is a positive number in the estimate's units, not {margin!r}.")
    purpose = purpose or ("test" if margin is None else "estimate" if power is None else "both")
    # The search puts each budget that it tries in the place of this one.
    c1, money = (1.0, None) if cost is None else (None, 1.0)
    request = Request.of(
        first_draws(source),
        c1=c1,
        money=money,
        cost=cost,
        answer_rate=answer_rate,
        purpose=purpose,
        target=target,
        alpha=alpha,
        floor=floor,
        se_tolerance=se_tolerance,
        waves=wave_shares(waves),
        spending=spending,
        importance=importance,
        margin=margin,
    )
    if effect is not None:
        require_effect(effect, given, request, odds_ratio)
        source = {name: at_effect(own, effect, target) for name, own in sources(source).items()}
    wanted = None if power is None else request.power_aim(power)
    if margin is not None and not request.estimates:
        raise DesignError("A margin of error needs purpose='estimate' or 'both'.")
    search_for(request, shape, covariates)
    parts, shares = list(sources(source).values()), source_shares(source, weights)
    problem, objective = Problem.of(source, weights, request), objective_of(algorithm)
    options = {"seed": seed, "workers": workers, "client": client}
    simulated = SimulatedPower(problem, parts, shares, replicates, options)
    trials = TRIALS if replicates is None else replicates
    aim = None if effect is None else Effect(float(effect), problem, parts, shares, trials, seed)
    test = Power(power_of, simulated, by_chance=simulated.by_chance)
    test = Power(aim.power, aim.simulated) if aim else test
    criterion = criterion or ("mean" if purpose == "estimate" else "power")
    price = None if cost is None else mean_cost(problem)
    search = BudgetSearch(problem, objective, shape, criterion, tail, covariates, price)
    fewest = least_for_an_interval(problem) if aim or margin else 0
    with progress_bar("Searching for the budget", 3, show=progress) as advance:
        rough = search.sketch()
        guides = {"power": rough.guide(test.predicted)} if wanted else {}
        guides |= {"margin": rough.guide(minus_margin)} if margin else {}
        rows, found = {}, {}
        for kind in (RANDOM, OPTIMAL):
            advance()
            found[kind], seen = _least(
                search, kind, wanted, margin, guides, test=test, fewest=fewest
            )
            rows[kind] = _row(search, found[kind], seen if wanted else None, test.predicted)
    table = pd.DataFrame.from_dict(rows, orient="index").loc[[OPTIMAL, RANDOM]]
    everyone, best = search.design(RANDOM, missing_units(problem)), found[OPTIMAL]
    everyone = described(everyone, given)
    best, most = best and described(best, given), test.predicted(everyone)
    if aim and best is None:
        table.loc[OPTIMAL, "simulated power"] = aim.simulated(everyone)
    if best is None:
        most = float(np.nanmin([most, table["simulated power"].iloc[0]])) if wanted else most
        warn(unreachable(wanted, margin, most, table, aim, everyone=everyone))
    result = RequiredBudget(
        wanted, best is not None, most, best, table, rough, everyone, (), margin, seed, aim
    )
    notes = [_TOO_FEW] if best and search.count(best) <= fewest else []
    notes += [note for note in _misfit_notes(problem) if note not in everyone.notes]
    if aim:
        notes += [*aim.notes(best or everyone), *drop_notes(everyone.notes, Kind.TEST_ONLY)]
        return replace(result, notes=tuple(notes))
    notes += everyone.notes
    if best and margin and margin < _NEAR_THE_LEAST * everyone.margin:
        notes.append(
            f"Following up everyone would give a margin of {format_number(everyone.margin)}, hardly less. "
            "So if the outcome varies a few percent more than predicted, this budget misses the "
            "margin by those few percent, and only a far larger one would meet it."
        )
    # Under the empirical prior, the design for the estimate is the one recommended for the test.
    if (
        margin is None
        and purpose == "estimate"
        and planning_prior(problem.source or given) != "empirical"
    ):
        notes.append(warn(_WHICH_POWER))
    elif margin is None and target is not None:
        notes.append(_WHICH_POWER)
    if wanted and everyone.empirical_power is not None:
        table[EMPIRICAL_POWER] = [
            described(found[kind] or everyone, given).empirical_power for kind in table.index
        ]
    if wanted and everyone.empirical_weights is not None:
        notes.append(_budget_under_the_empirical_prior(search, everyone, wanted))
    if best is None and wanted and (problem.sampled or odds_ratio):
        notes.append(f"Suppose that every missing unit is followed up. {what_it_buys(everyone)}")
    if odds_ratio is not None and per is not None:
        notes.append(_either_direction(best or everyone, given, weights, odds_ratio, per))
    if best is not None and wanted and simulated.replicates:
        count, error = simulated.effort(best)
        text = f"Simulated over {count:,} studies (standard error {error:.2g}, seed {seed})."
        rough_note = (
            " A shortfall within two standard errors does not raise the budget. For a closer "
            "check, give replicates= (--replicates)."
        )
        notes.append(text + rough_note * bool(simulated.by_chance(best)))
    return replace(result, notes=tuple(notes))


def _misfit_notes(problem: Problem) -> tuple[str, ...]:
    """A budget rests on the outcomes' families, unless the draws are from the user's own model."""
    studies = problem.studies if problem.groups[0].origin is None else ()
    found = {own.model.outcome: residual_note(own, residual_table(own)) for own in studies}
    return merge_outcome_notes({name: [note] if note else [] for name, note in found.items()})


def _at_odds_ratio(source: Any, ratio: float, per: float) -> dict[Any, Draws]:
    return {name: at_odds_ratio(part, ratio, per) for name, part in sources(source).items()}


def _either_direction(design: Design, source: Any, weights: Any, ratio: float, per: float) -> str:
    other = Problem.of(_at_odds_ratio(source, 1 / ratio, per), weights, design.request)
    return (
        f"The power is for an odds ratio of {ratio:g} for each {per:g} more of "
        f"{other.groups[0].terms.names['psi'][0]}. For one of {1 / ratio:.3g} it is "
        f"{evaluated(other, design.rule).power:.3f}."
    )


def _budget_under_the_empirical_prior(search: BudgetSearch, everyone: Design, power: float) -> str:
    """What random recovery needs, for a search that rests on the wide default prior."""
    text = "This budget rests on the wide default prior of psi. Under the empirical prior,"
    advice = "To plan for the smallest effect that matters, give odds_ratio= (--odds-ratio)."
    if (most := everyone.empirical_power or 0.0) < power:
        return f"{text} following up every missing unit has the power {most:.3f}. {advice}"
    weights: Any = everyone.empirical_weights
    real = replace(search, problem=replace(search.problem, weights=weights))
    design = real.fewest(RANDOM, power_of, power, 0, real.sketch().guide(power_of))
    return f"{text} random recovery needs {_row(real, design, None)['follow-ups']:,}. {advice}"


def _least(
    search: BudgetSearch,
    kind: str,
    power: float | None,
    margin: float | None,
    guides: dict[str, pd.Series],
    test: Power,
    fewest: int,
) -> tuple[Design | None, float]:
    """The design with the least budget, if the aims can be reached, and its simulated power."""
    total, design, seen = missing_units(search.problem), None, math.nan
    everyone = search.design(RANDOM, total)
    if test.predicted(everyone) < (power or 0) or (margin and minus_margin(everyone) < -margin):
        return None, seen
    low = max(search.least - 1, 0) if kind == OPTIMAL else 0
    low = max(low, min(fewest, total) - 1)
    if margin:
        design = search.fewest(kind, minus_margin, -margin, low, guides["margin"])
    if not power:
        return design, seen

    def falls_short(design: Design, seen: float) -> bool:
        return seen < power - test.by_chance(design)

    low = search.count(design) - 1 if design else low
    design, raised = search.fewest(kind, test.predicted, power, low, guides["power"]), False
    while falls_short(design, seen := test.simulated(design)):
        if (low := search.count(design)) == total:
            return None, seen
        aim, raised = test.predicted(design) + power - seen, True
        design = search.fewest(
            kind, test.predicted, aim, low, guides["power"], within=_RAISED_WITHIN
        )
    # The formula can flatter a small budget far more than a large one, so a raise may overshoot.
    while raised and seen > power + _OVERSHOOT + test.by_chance(design):
        if (high := search.count(design)) - low <= max(_RAISED_WITHIN * high, 1):
            break
        smaller = search.design(kind, middle := max(round(math.sqrt(low * high)), low + 1))
        if falls_short(smaller, there := test.simulated(smaller)):
            low = middle
        else:
            design, seen = smaller, there
    return design, seen


def _row(
    search: BudgetSearch, design: Design | None, seen: float | None, power: Measure = power_of
) -> dict[str, float]:
    """A design's line in the table. Without one, the line is that of following up everyone."""
    total = missing_units(search.problem)
    design = design or search.design(RANDOM, total)
    count = design.budget.n_recover or round(design.n_recover)
    row = {"follow-ups": count, "share of missing": count / total}
    row |= {EXPECTED_CONTACTS: design.expected_contacts} if has_waves(design) else {}
    row |= {} if design.budget.money is None else {"money": design.budget.money}
    row |= {"power": power(design)} | ({} if seen is None else {"simulated power": seen})
    return row | (
        {"margin of error": -minus_margin(design)} if search.problem.request.estimates else {}
    )

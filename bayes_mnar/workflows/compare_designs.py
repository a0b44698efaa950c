"""`compare_designs`: robust, local and random designs, under the same draws and budget."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_mnar.aliases import PerUnit
from bayes_mnar.design import Design
from bayes_mnar.design.algorithms import get_objective
from bayes_mnar.design.budget import ValuesByRow
from bayes_mnar.design.description import (
    EMPIRICAL_POWER_COLUMN,
    EXPECTED_CONTACTS_COLUMN,
    NEGLIGIBLE_POWER_GAIN,
    has_waves,
)
from bayes_mnar.design.design_sources import get_first_draws, name_sources
from bayes_mnar.design.designer import (
    Designer,
    attach_source,
    choose_local_objective,
    evaluate_rule,
    get_rule,
)
from bayes_mnar.design.objective import Criterion, Objective
from bayes_mnar.design.optimal_designs import find_local_design
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.request import Purpose, Request
from bayes_mnar.design.search_options import SearchOptions
from bayes_mnar.display import Result, narrow_table
from bayes_mnar.errors import DesignError, require_choice
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.model.region import EVERYONE, Region, Rule, Shape
from bayes_mnar.notes import as_note
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import Advance, ignore_progress, progress_bar, run_tasks
from bayes_mnar.parameter_draws.draws import Draws, DrawSource, get_draws
from bayes_mnar.parameter_draws.posteriors import DesignSource, Posteriors
from bayes_mnar.parameter_draws.scenario import read_coefficients
from bayes_mnar.plots.designs import (
    plot_designs_by_budget,
    plot_local_design_power,
    plot_power_gains,
)
from bayes_mnar.workflows.design_efficiency import (
    count_saved_follow_ups,
    has_restricted_optimum,
    tabulate_efficiency,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RANDOM = "random"
"""The name of random recovery, which every comparison includes."""

_HEADINGS = {"se": "standard error", "beats random": "Pr(beats random)", "saved": "contacts saved"}
_OPTIONAL_COLUMNS = (
    "worst efficiency",
    "Pr(beats random)",
    "most contacts",
    "regret",
    "worst regret",
    "efficiency",
    "rule",
    "contacts saved",
)
"""The headings that a printed table drops, in this order, if it is too wide."""

_EFFICIENCY_STEPS = 2
"""For a progress bar: finding each draw's own optimum, in units of one search."""


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """Each design's power and standard error, under the same draws and budget.

    `compare_designs` returns it. `table` has a row for each design, with these columns:

    - ``rule``: whom the design follows up.
    - ``power``, ``power 5%``, ``power 95%``: the mean and quantiles of the predicted power over the
      draws. If psi has the default prior, ``power, empirical prior`` is given too.
    - ``expected contacts``, ``most contacts``: with waves, the mean and the largest number.
    - ``se``: the standard error of the estimate. It is infinite if some missing units cannot be
      selected. Each further outcome has a column such as ``se: cost``.
    - ``beats random``: the probability that the design has more power than random recovery.
    - ``saved``: how many more follow-ups random recovery needs for the same mean power.
    - ``efficiency``, ``worst efficiency``: the mean and the least noncentrality, as a share of that
      of each draw's best design. That is the best region, or the best graded design if a graded
      design is being compared.
    - ``regret``, ``worst regret``: the mean and the largest loss of power against that design.

    The printout leaves out the less important columns if they do not fit.
    """

    designs: dict[str, Design]
    """Each design, evaluated under the common draws and budget."""
    table: pd.DataFrame
    """A row for each design."""
    notes: tuple[str, ...] = ()
    guessed: pd.Series | None = None
    """The names of the local designs, indexed by the one psi that each assumes."""

    @property
    def by_draw(self) -> pd.DataFrame:
        """Each design's power under each draw or scenario."""
        powers = {name: design.by_draw["power"] for name, design in self.designs.items()}
        return pd.DataFrame(powers)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the power gained over random recovery: its mean, and its spread over the draws.

        With guesses of a single psi, plot each local design's expected power against its guess.
        """
        if self.guessed is not None:
            power = self.table["power"]
            return plot_local_design_power(self.guessed.map(power), power.drop(self.guessed), ax)
        weights = self.designs[RANDOM].by_draw["weight"].to_numpy()
        return plot_power_gains(self.by_draw, weights, RANDOM, ax)

    @property
    def title(self) -> str:
        """What the designs are compared over, and their budget."""
        problem = self.designs[RANDOM].problem
        if problem.has_several_outcomes:
            return f"Designs compared for {len(problem.outcomes)} outcomes, with {problem.budget}"
        noun = "draw" if problem.is_sampled else "scenario"
        if len(problem) != 1:
            noun += "s"
        return f"Designs compared over {len(problem):,} {noun}, with {problem.budget}"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each design."""
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed, without its more detailed columns."""
        details = ["power 5%", "power 95%"]
        if self.designs[RANDOM].problem.is_sampled:
            details += ["worst efficiency", "regret"]
        further_errors = [name for name in self.table if name.startswith("se: ")]
        headings = {name: name.replace("se", "standard error", 1) for name in further_errors}
        table = self.table.drop(columns=details, errors="ignore")
        table = table.rename(columns=_HEADINGS | headings)
        return narrow_table(table, [*reversed(headings.values()), *_OPTIONAL_COLUMNS])

    def conclusion(self) -> str:
        """Name the design with the most power, and the one with the least standard error."""
        most_precise = self.table["se"].idxmin()
        precision = (
            f"The design {most_precise!r} has the smallest standard error of "
            f"{self.designs[RANDOM].target}, {self.table.loc[most_precise, 'se']:.3g}."
        )
        return " ".join([self._describe_most_powerful(), *self._list_key_sentences(), precision])

    def _list_key_sentences(self) -> list[str]:
        if EMPIRICAL_POWER_COLUMN not in self.table:
            return []
        return [
            "Effects in real studies are mostly smaller than the default prior allows: under the "
            f"empirical prior the power is at most {self.table[EMPIRICAL_POWER_COLUMN].max():.3f}."
        ]

    def _describe_most_powerful(self) -> str:
        """Compare the design that has the highest expected power with random recovery."""
        name = self.table["power"].idxmax()
        best = self.table.loc[name]
        random_power = self.table.loc[RANDOM, "power"]
        if best["power"] < random_power + NEGLIGIBLE_POWER_GAIN:
            return (
                "Random recovery does as well as any of these designs: none adds as much as "
                f"{NEGLIGIBLE_POWER_GAIN:g} to its predicted power of {random_power:.3f}."
            )
        text = (
            f"The design {name!r} has the highest predicted power, {best['power']:.3f} against "
            f"{random_power:.3f} for random recovery, which would need {best['saved']:,.0f} more "
            "follow-ups to match it. The design beats random recovery with probability "
            f"{best['beats random']:.0%}."
        )
        if "worst regret" in self.table:
            safest = self.table["worst regret"].idxmin()
            loss = self.table.loc[safest, "worst regret"]
            text += (
                f" In the worst case, {safest!r} loses the least power to the best design: "
                f"{loss:.3f}."
            )
        return text


@dataclass(frozen=True, eq=False, repr=False)
class ComparisonByBudget(Result):
    """The same comparison at several budgets, as in the paper's Table 2.

    `compare_designs` returns it for a list of budgets. Its columns are those of `Comparison`.
    """

    by_budget: dict[float, Comparison]
    """The whole comparison at each budget."""
    table: pd.DataFrame
    """Their tables, indexed by the budget and the design."""
    notes: tuple[str, ...] = ()

    def plot(self, ax: "Axes | None" = None, *, what: str = "power") -> "Axes":
        """Plot each design's power against the budget, or another column such as "regret"."""
        require_choice("what", what, list(self.table.columns.drop("rule")))
        return plot_designs_by_budget(self._tabulate_by_design(what), what, ax)

    def _tabulate_by_design(self, column: str) -> pd.DataFrame:
        """Return one of the figures, with a row for each budget and a column for each design."""
        return self.table[column].unstack("design")[self.table.index.unique("design")]

    @property
    def title(self) -> str:
        """The numbers of designs and of budgets."""
        n_designs = len(self.table.index.unique("design"))
        noun = "budget" if len(self.by_budget) == 1 else "budgets"
        return f"{n_designs} designs compared at {len(self.by_budget)} {noun}"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each budget and design."""
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed: the rule, its power, efficiency and regret."""
        table = self.table.filter(["rule", "power", EMPIRICAL_POWER_COLUMN, "efficiency", "regret"])
        return narrow_table(table, ["efficiency", "rule"])

    def conclusion(self) -> str:
        """Name the design with the most power over the budgets, and give its gain."""
        power = self._tabulate_by_design("power")
        best = power.mean().idxmax()
        gain = power[best] - power[RANDOM]
        if gain.max() < NEGLIGIBLE_POWER_GAIN:
            return (
                f"Random recovery does as well: the most powerful design, {best!r}, adds less "
                f"than {NEGLIGIBLE_POWER_GAIN:g} to its power at every budget."
            )
        return (
            f"Over these budgets {best!r} has the most power, which is {gain.min():z.3f} to "
            f"{gain.max():.3f} above that of random recovery. The gain is largest at "
            f"{gain.index.name} = {gain.idxmax():g}."
        )


def compare_designs(
    source: DesignSource,
    designs: Mapping[str, Design | Region] | None = None,
    *,
    c1: float | Sequence[float] | None = None,
    n_recover: int | Sequence[int] | None = None,
    guesses: DesignSource | None = None,
    shape: Shape | None = None,
    algorithm: Literal[1, 2] = 1,
    weights: ArrayLike | Mapping[str, float] | None = None,
    efficiency: bool = True,
    alpha: float | None = None,
    purpose: Purpose = "test",
    target: str | None = None,
    answer_rate: PerUnit | None = None,
    floor: float | None = None,
    se_tolerance: float | None = None,
    money: float | None = None,
    cost: PerUnit | None = None,
    criterion: Criterion | None = None,
    tail: float = 0.2,
    covariates: Sequence[str] | None = None,
    psi: ArrayLike | Mapping[str, float] | None = None,
    progress: bool | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
    importance: str | Mapping[str, float] | None = None,
) -> Any:
    """Compare designs on power and standard error, under the same draws and budget.

    Parameters
    ----------
    source : Posterior, draws, or list or dict of Scenario
        What is taken to be true.
    designs : dict of Design or Region, optional
        Your own designs, by any name but ``"random"``. The default is the robust design, and the
        local design at the mean of the draws or for each scenario. With several outcomes, a design
        for each outcome replaces the local one. Random recovery is always added. A region that
        holds too few missing units is enlarged as a plan would enlarge it, and a note says so.
    c1, n_recover : float, int or list, optional
        The budget for all. The default is that of the first design given. With a list, the
        comparison is made at each budget. Your own `designs` then keep their rules.
    guesses : Scenario, or list or dict of them, optional
        Scenarios whose local designs are added, and judged under `source`. They need a single
        outcome.
    psi : list of float, optional
        Guesses of psi, each as in `local_design`. Their designs replace the local one at the mean,
        and are judged under `source` like the others. A vector psi takes a list of lists.
    shape, algorithm, criterion, tail, covariates, weights, purpose, floor, se_tolerance : optional
        As in `robust_design`, for the designs that are made here.
    efficiency : bool, default True
        Whether to add the efficiency and the regret. These need each draw's own best design, which
        takes most of the time. They are not computed for several outcomes.
    money, cost, alpha, target, answer_rate : optional
        As in `robust_design`. The defaults are those of the first design given.
    progress : bool, optional
        Whether to show a progress bar.
    waves, spending, importance : optional
        As in `robust_design`. With waves, the table has the expected contacts beside the most.

    Returns
    -------
    Comparison or ComparisonByBudget
        A row for each design, or with a list of budgets for each budget and design.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> list(bm.compare_designs(bm.load_scenario("example1"), c1=0.3).to_frame().index)
    ['local', 'random']
    >>> bm.compare_designs(bm.load_scenario("example1"), c1=[0.1, 0.3]).table.index.names
    FrozenList(['c1', 'design'])
    """
    inherited = _inherit_request(designs)
    make_request = partial(
        Request.from_arguments,
        get_first_draws(source),
        inherited,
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
    if shape is None and inherited and inherited.budget.varies_by_unit:
        shape = "graded"
    options = SearchOptions(get_objective(algorithm), shape, criterion, tail, covariates)
    contest = _Contest(source, weights, designs, guesses, psi, options, efficiency, progress)

    stated: dict[str, Any] = {"c1": c1, "n_recover": n_recover}
    name = next((name for name, value in stated.items() if np.ndim(value)), None)
    if name is None:
        return contest.compare(make_request(**stated))
    budgets = list(dict.fromkeys(np.ravel(stated[name]).tolist()))
    if not budgets:
        raise DesignError(f"The list in {name}= is empty. Give at least one budget.")
    # Every budget is checked before the first search starts.
    requests = {budget: make_request(**(stated | {name: budget})) for budget in budgets}
    by_budget = {budget: contest.compare(request) for budget, request in requests.items()}
    return _join_comparisons(by_budget, name)


@dataclass(frozen=True, eq=False)
class _Contest:
    """The arguments of `compare_designs` that do not depend on the budget."""

    source: DesignSource
    weights: ArrayLike | Mapping[str, float] | None
    designs: Mapping[str, Design | Region] | None
    guesses: DesignSource | None
    psi: ArrayLike | Mapping[str, float] | None
    options: SearchOptions
    efficiency: bool
    progress: bool | None

    def compare(self, request: Request) -> Comparison:
        """Make the designs for one request, and compare them."""
        source, designs, options = self.source, self.designs, self.options
        draws = get_first_draws(source)
        problem = Problem.from_source(source, self.weights, request)
        efficiency = self.efficiency and not problem.has_several_outcomes
        if isinstance(source, Posteriors) and self.guesses is not None:
            raise DesignError(
                "guesses= needs a single outcome. With several, give each guess's local design in "
                "designs=."
            )

        # Decide which designs are to be made here.
        robust_problems = _list_robust_problems(problem) if designs is None else {}
        has_default_local = (
            designs is None and self.psi is None and not isinstance(source, Posteriors)
        )
        default_sources = name_sources(source) if has_default_local else {}
        local_sources = _name_local_sources(default_sources, options.objective)
        local_sources |= _name_guessed_scenarios(self.guesses, draws, request)
        psi_guesses = _name_psi_guesses(self.psi, source)

        candidates = dict(designs or {})
        n_searches = len(robust_problems) + len(local_sources) + len(psi_guesses)
        n_rows = len(candidates) + n_searches + 1
        n_steps = n_searches + n_rows + (_EFFICIENCY_STEPS if efficiency else 0)
        with progress_bar("Comparing designs", n_steps, show=self.progress) as advance:
            for name, robust_problem in robust_problems.items():
                candidates[name] = Designer(robust_problem, options).find_design(advance)
            for name, scenario in local_sources.items():
                candidates[name] = find_local_design(scenario, request, options)
                advance()
            for name, guess in psi_guesses.items():
                candidates[name] = find_local_design(source, request, options, psi=guess)
                advance()
            rules = {name: get_rule(design) for name, design in candidates.items()}
            comparison = compare_rules(problem, rules, efficiency=efficiency, advance=advance)

        _insert_empirical_power(comparison, source)
        notes = (
            *attach_source(comparison.designs[RANDOM], source).notes,
            *comparison.notes,
            *_explain_zero_psi(default_sources, psi_guesses, options.objective),
        )
        return replace(comparison, notes=notes, guessed=_index_by_psi(psi_guesses, draws))


def _join_comparisons(by_budget: dict[float, Comparison], budget_name: str) -> ComparisonByBudget:
    """Stack the comparisons' tables. A note that only some of them have names its budget."""
    tables = {budget: comparison.table for budget, comparison in by_budget.items()}
    notes: list[str] = []
    for budget, comparison in by_budget.items():
        for note in comparison.notes:
            if all(note in other.notes for other in by_budget.values()):
                notes.append(note)
            else:
                notes.append(as_note(note).with_text(f"At {budget_name} = {budget:g}: {note}"))
    return ComparisonByBudget(by_budget, pd.concat(tables, names=[budget_name]), tuple(notes))


def _inherit_request(designs: Mapping[str, Design | Region] | None) -> Request | None:
    """Check the user's `designs`, and return the defaults that the first `Design` among them sets.

    Its purpose and its floor are not inherited.
    """
    if not isinstance(designs, Mapping | None) or RANDOM in (designs or {}):
        raise DesignError(
            "Give the designs by name, as in {'mine': design}, and leave the name 'random' free."
        )
    for design in (designs or {}).values():
        if isinstance(design, Design):
            return replace(design.request, purpose="test", floor=None)
    return None


def _list_robust_problems(problem: Problem) -> dict[str, Problem]:
    """Return the problems that get a robust design, under the names of those designs.

    They are the problem itself and, of several outcomes, one that favours each. A single draw or
    scenario has none.
    """
    if len(problem) <= 1:
        return {}
    problems = {"robust": problem}
    if problem.has_several_outcomes:
        for outcome in problem.outcomes:
            problems[f"for {outcome.groups[0].model.outcome}"] = problem.with_priority_on(outcome)
    return problems


def _name_local_sources(
    named_sources: Mapping[Hashable, DrawSource], objective: Objective
) -> dict[str, DrawSource]:
    """Return the sources at whose mean a local design can be made, under that design's name."""
    local_sources = {}
    for name, source in named_sources.items():
        if choose_local_objective(get_draws(source), objective):
            local_sources["local" if len(named_sources) == 1 else f"local: {name}"] = source
    return local_sources


def _name_guessed_scenarios(
    guesses: DesignSource | None, study_draws: Draws, request: Request
) -> dict[str, DrawSource]:
    """Return each guessed scenario under the name of its local design.

    Costs or answer rates by row are known only for the rows of `study_draws`. A guess with the
    same model and terms is then moved to those rows.
    """
    if guesses is None:
        return {}
    budget = request.budget
    needs_study_rows = isinstance(budget.cost, ValuesByRow) or isinstance(
        budget.answer_rate, ValuesByRow
    )
    scenarios: dict[str, DrawSource] = {}
    for name, guess in name_sources(guesses).items():
        draws = get_draws(guess)
        if (
            needs_study_rows
            and draws.model == study_draws.model
            and draws.terms.names == study_draws.terms.names
        ):
            scenarios[f"guess: {name}"] = study_draws.with_values(**draws.values)
        else:
            scenarios[f"guess: {name}"] = guess
    return scenarios


def _name_psi_guesses(psi: object, source: DesignSource) -> dict[str, Floats]:
    """Return each guess in the argument `psi`, under the name of its local design."""
    if psi is None:
        return {}
    if isinstance(source, Mapping | Sequence):
        raise DesignError("psi= needs one source. For several, give scenarios in guesses=.")
    terms = get_draws(source).terms.names["psi"]
    stated = psi if np.iterable(psi) and not isinstance(psi, Mapping) else [psi]
    guesses = [read_coefficients("psi", guess, terms) for guess in stated]
    if not guesses:
        raise DesignError("The list in psi= is empty. Give at least one guess.")

    # A grid from np.linspace can miss 0 by a rounding error.
    rounding_error = 1e-12 * np.abs(guesses).max(axis=0)
    named_guesses = {}
    for guess in guesses:
        values = np.where(np.abs(guess) > rounding_error, guess, 0.0)
        label = ", ".join(f"{value:.6g}" for value in values)
        named_guesses[f"local: psi = {label}"] = values
    return named_guesses


def _index_by_psi(psi_guesses: Mapping[str, Floats], draws: Draws) -> pd.Series | None:
    """Return the names of the guesses' designs by their psi, if psi has a single term."""
    terms = draws.terms.names["psi"]
    if not psi_guesses or len(terms) != 1:
        return None
    index = pd.Index(np.concatenate(list(psi_guesses.values())), name=f"psi[{terms[0]}]")
    return pd.Series(list(psi_guesses), index)


def _insert_empirical_power(comparison: Comparison, source: DesignSource) -> None:
    """Insert the power under the empirical prior after the power, if every design has one."""
    powers = [
        attach_source(design, source).empirical_power for design in comparison.designs.values()
    ]
    if None not in powers:
        comparison.table.insert(2, EMPIRICAL_POWER_COLUMN, powers)


def _explain_zero_psi(
    named_sources: Mapping[Hashable, DrawSource],
    psi_guesses: Mapping[str, Floats],
    objective: Objective,
) -> list[str]:
    """Return a note for each local design that a psi of 0 rules out, or leaves to Algorithm 2."""
    notes = []
    for name, source in named_sources.items():
        used_objective = choose_local_objective(get_draws(source), objective)
        if used_objective is objective:
            continue
        subject = f"the local design for {name!r}" if len(named_sources) > 1 else "the local design"
        consequence = "is left out" if used_objective is None else "uses Algorithm 2"
        notes.append(f"The mean of psi is about 0, so {subject} {consequence}.")
    if objective.needs_psi and any(not guess.any() for guess in psi_guesses.values()):
        notes.append("For the guess psi = 0, Algorithm 2 was used in place of Algorithm 1.")
    return notes


def compare_rules(
    problem: Problem,
    rules: Mapping[str, Rule],
    *,
    efficiency: bool,
    advance: Advance = ignore_progress,
) -> Comparison:
    """Evaluate the rules and random recovery under a problem's own draws and budget.

    The follow-ups saved, and with `efficiency` the efficiency and regret, need many more designs.
    So they are computed on a few of the draws.
    """
    all_rules = {**rules, RANDOM: EVERYONE}
    designs = {name: evaluate_rule(problem, rule, repr(name)) for name, rule in all_rules.items()}
    thinned = problem.thin_for_sketch()
    savings = run_tasks(partial(count_saved_follow_ups, thinned), designs.values())
    rows = {}
    for (name, design), n_saved in zip(designs.items(), savings, strict=True):
        rows[name] = _build_row(design, n_saved)
        advance()
    table = pd.DataFrame(rows).T.infer_objects()
    if efficiency:
        evaluated_rules = {name: design.rule for name, design in designs.items()}
        table = table.join(tabulate_efficiency(thinned, evaluated_rules))

    notes = [note for design in designs.values() for note in design.notes]
    if thinned is not problem:
        notes.append(
            f"The contacts saved, the efficiency and the regret are based on {len(thinned)} of "
            "the draws."
        )
    if efficiency and has_restricted_optimum(problem, rules):
        notes.append(
            "Efficiency and regret are relative to the best region in the covariates that these "
            "designs restrict."
        )
    return Comparison(designs, table.rename_axis("design"), tuple(notes))


def _build_row(design: Design, n_saved: float) -> dict[str, str | float]:
    """Return a design's row of the table, but for the efficiency and the regret."""
    gain = design.by_draw["noncentrality"] - design.random.by_draw["noncentrality"]
    low, high = design.power_interval()
    row: dict[str, str | float] = {
        "rule": str(design.rule),
        "power": design.power,
        "power 5%": low,
        "power 95%": high,
    }
    if has_waves(design):
        row[EXPECTED_CONTACTS_COLUMN] = design.expected_contacts
        row["most contacts"] = design.n_recover
    row["se"] = design.se
    for outcome in design.outcomes[1:]:
        row[f"se: {outcome}"] = design.of(outcome).se
    row["beats random"] = float(design.by_draw["weight"] @ (gain > 1e-9))
    row["saved"] = n_saved
    return row

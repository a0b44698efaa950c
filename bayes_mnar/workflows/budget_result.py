"""`RequiredBudget`, the result of `required_budget`, with its printout and its curve."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.design import Design
from bayes_mnar.design.description import (
    EMPIRICAL_POWER_COLUMN,
    describe_margin_range,
    describe_power,
    describe_stop,
    has_waves,
    state_power,
)
from bayes_mnar.display import Result, Text, narrow_table, split_sentences
from bayes_mnar.errors import DesignError
from bayes_mnar.model.region import EVERYONE
from bayes_mnar.plots.designs import plot_budget_curve
from bayes_mnar.workflows.budget_curves import add_zero_budget
from bayes_mnar.workflows.budget_paragraph import write_paragraph
from bayes_mnar.workflows.budget_search import (
    OPTIMAL,
    RANDOM,
    BudgetSearch,
    get_negative_margin,
    get_power,
)
from bayes_mnar.workflows.effect_power import Effect
from bayes_mnar.workflows.money_split import BIAS_REMAINS, Split, format_money

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EQUAL_PROBABILITIES = 1e-6
"""Selection probabilities that differ by less than this count as equal."""


@dataclass(frozen=True, eq=False, repr=False)
class RequiredBudget(Result):
    """The fewest follow-ups for a power or a margin of error.

    `required_budget` returns it. `table` has a row for the optimal design and one for random
    recovery. If the aim cannot be reached, a row is for following up every missing unit. The
    columns are:

    - ``follow-ups``: the number of contacts, whether or not they answer. With waves it is the most
      that they take.
    - ``share of missing``: that number as a share of the missing units.
    - ``expected contacts``: with waves, the mean number until the follow-up stops. If it stops for
      precision, this can be too low for a skewed outcome: see `Design.expected_contacts`.
    - ``money``: the cost of the contacts, if `cost` was given.
    - ``power`` and ``simulated power``: the predicted power, and its check by simulation.
    - ``power, empirical prior``: the power under that prior, if psi has the default prior.
    - ``margin of error``: half the width of the 95% interval, if the design is for an estimate.

    The printout shows the power and the margin of error only if they were asked for.
    """

    target: float | None
    """The power that was asked for, if any."""
    reachable: bool
    """Whether any budget reaches the power and the margin of error."""
    most_power: float
    """The power when every missing unit is followed up."""
    design: Design | None
    """The design at the recommended budget, or None if the target cannot be reached."""
    table: pd.DataFrame
    """A row for the best design, and one for random recovery."""
    _search: BudgetSearch
    everyone: Design
    """The design that follows up every missing unit."""
    notes: tuple[str, ...] = ()
    margin: float | None = None
    """The margin of error that was asked for, if any."""
    seed: int | None = None
    """The seed of the simulation that checked the power."""
    _effect: Effect | None = None
    _split: Split | None = None

    @property
    def n(self) -> int:
        """The size of the first sample: the source's own, or with `sample_cost` the chosen one."""
        return self.everyone.problem.groups[0].n

    @property
    def comparison(self) -> pd.DataFrame | None:
        """With `sample_cost`, the study beside one that spends as much without a follow-up.

        The study without a follow-up usually has the smaller margin of error, but it has a bias
        that it cannot measure. The column ``bias`` gives that bias under the scenario, after
        adjusting for any covariates.
        """
        if self._split is None or self.design is None:
            return None
        return self._split.compare_with_no_follow_up(self.design)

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
        """The recommended sum, if costs were given and the target can be reached.

        With `sample_cost` it pays for both the first sample and the follow-up.
        """
        if self.design is None:
            return None
        if self._split is not None:
            return self._split.compute_total(self.design)
        return self.design.budget.money

    @cached_property
    def curve(self) -> pd.DataFrame:
        """The predicted power by number of follow-ups, or without a target power the margin."""
        if not self.target:
            return -self._search.compute_curves(get_negative_margin)
        if self._effect:
            return self._search.compute_curves(self._effect.predict_power)
        return add_zero_budget(self._search.compute_curves(get_power), self._search.problem.alpha)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the power, or the margin of error, against the number of follow-ups."""
        quantity = "power" if self.target else "margin of error"
        points = []
        if self.reachable:
            budgets = self.table[self.curve.index.name]
            points = list(zip(budgets, self.table[quantity], strict=True))
        return plot_budget_curve(self.curve, points, self.target or self.margin, ax, quantity)

    @property
    def title(self) -> str:
        """The power and the margin of error that the budget is for."""
        if self._split is not None and self._split.money is not None:
            return f"First sample and follow-up for a sum of {format_money(self._split.money)}"
        if self._split is not None:
            return f"First sample and follow-up for a margin of error of {self.margin:g}"
        aims = []
        if self.target and self._effect:
            aims.append(f"power {self.target:g} to detect {self._effect.description}")
        elif self.target:
            aims.append(f"power {self.target:g} in the test for MNAR")
        if self.margin:
            aims.append(f"a margin of error of {self.margin:g}")
        return f"Follow-ups needed for {' and '.join(aims)}"

    def to_frame(self) -> pd.DataFrame:
        """Return the budget and its figures, for the best design and for random recovery."""
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed, with the power and the margin only if asked for."""
        comparison = self.comparison
        if comparison is not None:
            return comparison
        table = self.table.dropna(axis=1, how="all")
        if not self.target:
            table = table.drop(columns="power")
        if not self.margin:
            table = table.drop(columns="margin of error", errors="ignore")
        if self.design is None:
            table = table.loc[[OPTIMAL]].set_axis(["every missing unit"])
        elif _is_random(self.design):
            table = table.loc[[OPTIMAL]].set_axis([RANDOM])
        return narrow_table(table, ["share of missing", EMPIRICAL_POWER_COLUMN])

    def paragraph(self) -> Text:
        """Write the budget and its assumptions as a paragraph for a grant application."""
        if self.design is None:
            raise DesignError(f"There is no budget to describe. {self._explain_unreachable()}")
        power = None
        if self.target:
            aim = "in the test of whether outcomes are missing at random"
            if self._effect:
                aim = f"to detect {self._effect.description}"
            power = (self.table.loc[OPTIMAL, "power"], aim)
        return Text(write_paragraph(self.design, power, self._split))

    def conclusion(self) -> str:
        """State the recommended budget and what it gives, or why no budget is enough."""
        if self.design is None:
            return self._explain_unreachable()
        if self._split is not None:
            sentences = [
                self._split.describe(self.design),
                *self._describe_performance(self.design),
                self._split.describe_no_follow_up(self.design),
            ]
            return " ".join(sentences)
        sentences = [self._state_budget(self.design)]
        if not _is_random(self.design):
            sentences.append(compare_with_random_budget(self.table))
        return " ".join([*sentences, *self._describe_performance(self.design)])

    def _list_key_sentences(self) -> list[str]:
        design = self.design
        if design is None:
            return split_sentences(self._explain_unreachable())[1:]
        if self._split is not None:
            return [describe_margin_range(design)[0], BIAS_REMAINS]

        sentences = []
        if self.target and not self._effect and design.empirical_power is not None:
            sentences.append(state_power(design))
        if self.margin:
            sentences.append(describe_margin_range(design)[0])
        budgets = _get_budgets(self.table)
        if not _is_random(design) and budgets[RANDOM] <= budgets[OPTIMAL]:
            sentences.append(compare_with_random_budget(self.table))
        return sentences

    def _state_budget(self, design: Design) -> str:
        """Give the number of follow-ups, how they are selected, and any cost."""
        count = f"{self.n_recover:,}"
        if has_waves(design):
            count = f"at most {count}"
        manner = "at random" if _is_random(design) else design.rule.manner
        cost = "" if self.money is None else f", for {format_money(self.money)} in all"
        return f"Follow up {count} missing units {manner}{cost}."

    def _describe_performance(self, design: Design) -> list[str]:
        """Return sentences on the power and on the margin of error, if each was asked for."""
        sentences = []
        if self._effect:
            sentences.append(self._effect.describe_performance(design))
        elif self.target:
            sentences += describe_power(design)
        sentences += describe_stop(design)
        if self.margin:
            sentences += describe_margin_range(design)
        return sentences

    def _explain_unreachable(self) -> str:
        """Say which aim is missed even if every missing unit is followed up, and what to do."""
        if self.margin:
            smallest_margin = self.table["margin of error"].iloc[0]
            if smallest_margin > self.margin:
                return (
                    f"A margin of error of {self.margin:g} cannot be reached: following up every "
                    f"missing unit gives {smallest_margin:.3g}. Accept a larger margin, or "
                    "enlarge the first sample."
                )
        if self._effect and self.target:
            return self._effect.explain_unreachable(self.everyone, self.target, self.most_power)
        if not any(group.psi.any() for group in self.everyone.problem.groups):
            return (
                f"Power {self.target:g} cannot be reached: the outcomes are assumed to be missing "
                "at random, so the test has nothing to detect. Give margin=, or state the "
                "departure from MAR by psi, difference= or odds_ratio=."
            )
        return (
            f"Power {self.target:g} cannot be reached: following up every missing unit gives "
            f"{self.most_power:.3f}. That power depends on the values or the prior that were "
            "assumed for psi. Ask for less power, give the smallest odds_ratio= that matters, or "
            "plan for a margin= alone. To see what the study can detect, use detectable_psi()."
        )


def compare_with_random_budget(table: pd.DataFrame, subject: str = "Random recovery") -> str:
    """Say what random selection needs, from a budget's `table`. `subject` is its name."""
    budgets = _get_budgets(table)
    if budgets[RANDOM] == budgets[OPTIMAL]:
        return f"{subject} does as well, with the same budget."
    needed = f"{table.loc[RANDOM, 'follow-ups']:,.0f}"
    if "money" in table:
        needed += f", for {format_money(budgets[RANDOM])}"
    if budgets[RANDOM] < budgets[OPTIMAL]:
        return f"{subject} does better: it needs {needed}."
    return f"{subject} needs {needed}."


def _get_budgets(table: pd.DataFrame) -> pd.Series:
    """Return each row's budget: its money if units have costs, and else its contacts."""
    return table["money" if "money" in table else "follow-ups"]


def _is_random(design: Design) -> bool:
    """Tell whether the design gives every missing unit the same selection probability."""
    if design.rule == EVERYONE:
        return True
    _, n_missing, probability = design.population
    return bool(np.ptp(probability[n_missing > 0]) < _EQUAL_PROBABILITIES)

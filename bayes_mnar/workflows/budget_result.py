"""`RequiredBudget`, the result of `required_budget`, with its printout and its curve."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from bayes_mnar.design import Design
from bayes_mnar.design.description import (
    describe_margin_range,
    describe_performance,
    describe_stop,
    has_waves,
)
from bayes_mnar.display import Result, Text
from bayes_mnar.errors import DesignError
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
from bayes_mnar.workflows.money_split import Split, format_money

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class RequiredBudget(Result):
    """The fewest follow-ups for a target, with the best design and with random recovery."""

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
    _effect: Effect | None = None
    _split: Split | None = None

    @property
    def n(self) -> int:
        """The size of the first sample: the source's own, or with `sample_cost` the chosen one."""
        return self.everyone.problem.groups[0].n

    @property
    def comparison(self) -> pd.DataFrame | None:
        """With `sample_cost`, the study beside one that spends as much without a follow-up."""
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
        """Return the table as it is printed, without a power that nobody asked for."""
        comparison = self.comparison
        if comparison is not None:
            return comparison
        return self.table if self.target else self.table.drop(columns="power")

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
        if self._effect:
            figures = [self._effect.describe_performance(self.design)]
        elif self.target:
            figures = describe_performance(self.design)
        else:
            figures = [*describe_stop(self.design), *describe_margin_range(self.design)]
        if self._split is None:
            return " ".join([self._state_budget(self.design), *figures])
        no_follow_up = self._split.describe_no_follow_up(self.design)
        return " ".join([self._split.describe(self.design), *figures, no_follow_up])

    def _state_budget(self, design: Design) -> str:
        """Give the number of follow-ups, and that of random recovery if the design differs."""
        count = f"{self.n_recover:,}"
        if has_waves(design):
            count = f"at most {count}"
        cost = "" if self.money is None else f", for {format_money(self.money)} in all"
        if not design.problem.covariates:
            return f"Follow up {count} missing units at random{cost}."
        random_budget = f"{self.table.loc[RANDOM, 'follow-ups']:,.0f}"
        if self.money is not None:
            random_budget += f", for {format_money(self.table.loc[RANDOM, 'money'])}"
        return (
            f"Follow up {count} missing units {design.rule.manner}{cost}. "
            f"Random recovery needs {random_budget}."
        )

    def _explain_unreachable(self) -> str:
        """Say which aim is missed even if every missing unit is followed up, and what to do."""
        if self.margin:
            smallest_margin = self.table["margin of error"].iloc[0]
            if smallest_margin > self.margin:
                return (
                    f"A margin of error of {self.margin:g} cannot be reached: following up every "
                    f"missing unit gives {smallest_margin:.3g}. Only a larger study would do."
                )
        if self._effect and self.target:
            return self._effect.explain_unreachable(self.everyone, self.target, self.most_power)
        if not any(group.psi.any() for group in self.everyone.problem.groups):
            return (
                f"Power {self.target:g} cannot be reached: the outcomes are taken to be missing at "
                "random, so the test has nothing to detect. Ask for a margin= (--margin), or state "
                "an effect by psi, difference= (--difference) or odds_ratio= (--odds-ratio)."
            )
        return (
            f"Power {self.target:g} cannot be reached: recovering every missing outcome gives "
            f"{self.most_power:.3f}. Lower the target, plan for the smallest odds_ratio= "
            "(--odds-ratio) that matters or for a margin= (--margin), or see detectable_psi for "
            "what the study can detect."
        )

"""The result of `required_budget`: its table, its wording and its curve."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from bayes_mnar.design import Design
from bayes_mnar.design.description import (
    has_waves,
    performance,
)
from bayes_mnar.display import Result
from bayes_mnar.planning.budget_search import (
    RANDOM,
    BudgetSearch,
    with_origin,
)
from bayes_mnar.planning.effect import Effect
from bayes_mnar.plots.designs import plot_budget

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
                self.target, self.margin, self.most_power, self.table, self._effect, self.everyone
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

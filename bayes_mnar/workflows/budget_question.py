"""The checked arguments of `required_budget`, which its search and its notes share."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from numpy.typing import ArrayLike

from bayes_mnar.design.design_sources import (
    name_sources,
)
from bayes_mnar.parameter_draws.posteriors import DesignSource
from bayes_mnar.workflows.budget_search import (
    BudgetSearch,
    Measure,
    PowerCheck,
    get_power,
)
from bayes_mnar.workflows.budget_simulation import SimulatedPower
from bayes_mnar.workflows.effect_power import (
    Effect,
    count_min_contacts,
)
from bayes_mnar.workflows.fixed_psi import set_odds_ratio


class OddsRatio(NamedTuple):
    """The odds ratio of being missing for a rise of `per` in the outcome, and where it applies."""

    ratio: float
    per: float
    source: DesignSource
    weights: ArrayLike | Mapping[str, float] | None
    """The weights of the scenarios in `source`, as the user gave them."""

    def apply(self) -> DesignSource:
        """Return the source's scenarios or mean draws, each with psi set to this odds ratio."""
        return {
            name: set_odds_ratio(part, self.ratio, self.per)
            for name, part in name_sources(self.source).items()
        }


@dataclass(frozen=True, eq=False)
class BudgetQuestion:
    """The checked arguments of `required_budget`."""

    source: DesignSource
    """As the user gave it, before any odds ratio or effect was set."""
    search: BudgetSearch
    power: float | None
    margin: float | None
    odds_ratio: OddsRatio | None
    effect: Effect | None
    """If there is one, the power is that of its test, and not that of the test for MNAR."""
    simulation: SimulatedPower
    seed: int

    @property
    def predict_power(self) -> Measure:
        """The function that gives a design's power by the formula."""
        return self.effect.predict_power if self.effect else get_power

    @property
    def power_check(self) -> PowerCheck:
        """The simulation that confirms that power."""
        if self.effect:
            return PowerCheck(self.effect.simulate_power)
        return PowerCheck(self.simulation, self.simulation.compute_allowance)

    @cached_property
    def min_contacts(self) -> int:
        """The contacts that give `MIN_ANSWERS` answers, or 0 if no interval is aimed at."""
        return count_min_contacts(self.search.problem) if self.effect or self.margin else 0

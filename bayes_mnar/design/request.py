"""The request: what a follow-up may spend, and what it is for."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, get_args

from bayes_mnar.design.budget import Budget, answering, budget_of
from bayes_mnar.errors import DesignError, require_choice
from bayes_mnar.limits import proportion
from bayes_mnar.sources.draws import Draws

Purpose = Literal["test", "estimate", "both"]


@dataclass(frozen=True)
class Request:
    """What the user asks of a follow-up. A design holds it, and a plan stores it."""

    budget: Budget
    """The contacts or the money, with each unit's cost and chance of answering."""
    purpose: Purpose = "test"
    """With "both", the most power at a standard error within `se_tolerance` of the least."""
    target: str | None = None
    """The formula whose first term's coefficients are to be estimated, or None for the mean."""
    alpha: float = 0.05
    floor: float | None = None
    """The least chance of contact, or None to leave it to the purpose."""
    se_tolerance: float = 0.05

    @classmethod
    def of(
        cls,
        draws: Draws | None,
        base: "Request | None" = None,
        *,
        c1: Any = None,
        n_recover: Any = None,
        money: Any = None,
        cost: Any = None,
        answer_rate: Any = None,
        purpose: Any = None,
        target: Any = None,
        alpha: Any = None,
        floor: Any = None,
        se_tolerance: Any = None,
    ) -> "Request":
        """Check the arguments as a user gave them. One that is None keeps its value in `base`.

        Values by unit are matched to the rows of `draws`. Before a fit there are none, and the
        other arguments are checked alone.
        """
        budget = budget_of(c1, n_recover, money, cost, draws, base.budget if base else None)
        request = replace(base or cls(budget), budget=answering(budget, answer_rate, draws))
        if purpose is not None:
            require_choice("purpose", purpose, get_args(Purpose))
        if not isinstance(target, str | None):
            raise DesignError(f"target is a formula such as 'cost ~ arm', not {target!r}.")
        if se_tolerance is not None and (purpose or request.purpose) != "both":
            raise DesignError("se_tolerance has a meaning only with purpose='both'.")
        given = {
            "purpose": purpose,
            "target": target,
            "alpha": None if alpha is None else proportion("alpha", alpha),
            "floor": _share("floor", floor, "must lie between 0 and 1", 1.0),
            "se_tolerance": _share(
                "se_tolerance", se_tolerance, "is a share of the least standard error, such as 0.05"
            ),
        }
        return replace(request, **{name: v for name, v in given.items() if v is not None})

    @property
    def estimates(self) -> bool:
        """Whether the design must serve an estimate."""
        return self.purpose != "test"

    def power_aim(self, power: Any) -> float:
        """`power`, checked as an aim for the test at this level."""
        if (wanted := proportion("power", power)) <= self.alpha:
            raise DesignError(f"power={power} is no more than the test's level. Ask for more.")
        return wanted


def _share(name: str, value: Any, meaning: str, most: float = math.inf) -> float | None:
    if value is None:
        return None
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and 0 <= value <= most):
        raise DesignError(f"{name} {meaning}, not {value!r}.")
    return float(value)

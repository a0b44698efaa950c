"""The request: what a follow-up may spend, and what it is for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np

from bayes_mnar.design.budget import Budget, answering, budget_of
from bayes_mnar.errors import DesignError, require_choice
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.limits import require_proportion, require_whole_number
from bayes_mnar.parameter_draws.draws import Draws

Purpose = Literal["test", "estimate", "both"]
_MOST_WAVES = 10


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
    waves: tuple[float, ...] = (1.0,)
    """Each planned wave's share of the budget."""
    spending: Spending = "linear"
    """How the test's level is spent over the waves."""
    margin: float | None = None
    """The margin of error at which the waves may stop."""
    importance: str | Mapping[str, float] | None = field(default=None, hash=False)
    """The primary outcome's name, or the outcomes' weights. None counts them alike."""
    whole_clusters: bool = False
    """Whether the contactable members of a cluster are drawn together."""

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
        waves: Any = None,
        spending: Any = None,
        margin: Any = None,
        importance: Any = None,
        whole_clusters: Any = None,
    ) -> "Request":
        """Check the arguments as a user gave them. One that is None keeps its value in `base`.

        Values by unit are matched to the rows of `draws`. Before a fit there are none, and the
        other arguments are checked alone.
        """
        shares, total = _waves(waves)
        if total is not None:  # The waves' sizes state the budget too.
            in_money = money is not None or cost is not None
            if in_money or (base and base.budget.money and (c1, n_recover) == (None, None)):
                money = _as_in_all("money", money, total)
            else:
                n_recover = _as_in_all("n_recover", n_recover if c1 is None else f"c1={c1}", total)
        budget = budget_of(c1, n_recover, money, cost, draws, base=base.budget if base else None)
        request = replace(base or cls(budget), budget=answering(budget, answer_rate, draws))
        if purpose is not None:
            require_choice("purpose", purpose, get_args(Purpose))
        if not isinstance(target, str | None):
            raise DesignError(f"target is a formula such as 'cost ~ arm', not {target!r}.")
        if se_tolerance is not None and (purpose or request.purpose) != "both":
            raise DesignError("se_tolerance has a meaning only with purpose='both'.")
        if spending is not None:
            require_choice("spending", spending, get_args(Spending))
        if whole_clusters is not None:
            require_choice("whole_clusters", whole_clusters, (True, False))
        given = {
            "waves": shares,
            "spending": spending,
            "margin": _share("margin", margin, "is a positive number, in the outcome's units"),
            "importance": _importance(importance),
            "whole_clusters": whole_clusters,
            "purpose": purpose,
            "target": target,
            "alpha": None if alpha is None else require_proportion("alpha", alpha),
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

    def wave_ends(self, total: float) -> tuple[float, ...]:
        """How much of `total`, the contacts or the money, has gone out after each planned wave."""
        ends = [total * share for share in accumulate(self.waves[:-1])]
        if self.budget.money is not None:
            return (*ends, total)
        counts = (*(math.floor(end + 0.5) for end in ends), total)
        if min(np.diff([0, *counts])) < 1:
            raise DesignError(
                f"{total:,.0f} contacts leave none for one of the {len(counts)} waves. Plan fewer "
                "waves, or list their sizes."
            )
        return counts

    def power_aim(self, power: Any) -> float:
        """`power`, checked as an aim for the test at this level."""
        if (wanted := require_proportion("power", power)) <= self.alpha:
            raise DesignError(f"power={power} is no more than the test's level. Ask for more.")
        return wanted


def _waves(given: Any) -> tuple[tuple[float, ...] | None, float | None]:
    """The waves' shares, and their sum if they were given as sizes.

    A number of waves doubles what has gone out at each, since real effects differ tenfold.
    """
    if given is None:
        return None, None
    if np.ndim(given) == 0:
        count = min(require_whole_number("waves", given), _MOST_WAVES + 1)
        sizes, total = [2.0 ** max(k - 1, 0) for k in range(count)], None
    else:
        meaning = "lists each wave's contacts, money or share of the budget, as [50, 50, 100]"
        sizes = [_share("waves", size, meaning) or 0.0 for size in given]
        if not (sizes and all(sizes)):
            raise DesignError(f"waves {meaning}, not {given!r}.")
        total = None if math.isclose(sum(sizes), 1) else sum(sizes)
    if len(sizes) > _MOST_WAVES:
        raise DesignError(f"At most {_MOST_WAVES} waves can be planned. Merge some of them.")
    whole = 1.0 if math.isclose(sum(sizes), 1) else sum(sizes)
    return tuple(size / whole for size in sizes), total


def wave_shares(given: Any) -> tuple[float, ...] | None:
    """The argument `waves` as shares of a budget that is still to be found."""
    return _waves(given)[0]


def _as_in_all(name: str, stated: Any, total: float) -> float:
    agrees = stated is None or (isinstance(stated, Real) and math.isclose(stated, total))
    if not agrees or not (name == "money" or total.is_integer()):
        budget = stated if isinstance(stated, str) else f"{name}={stated}"
        fault = "no whole number of contacts" if agrees else f"not the budget ({budget})"
        raise DesignError(
            f"The waves add up to {total:,.10g}, which is {fault}. Give their sizes alone, or the "
            "budget with their number or with shares that add up to 1."
        )
    return total if name == "money" else int(total)


def _importance(given: Any) -> str | dict[str, float] | None:
    if given is None or isinstance(given, str):
        return given
    meaning = "is the primary outcome's name, or a dict of weights such as {'cost': 2, 'visits': 1}"
    if isinstance(given, Mapping):
        weights = {str(name): _share("importance", w, meaning) or 0.0 for name, w in given.items()}
        if any(weights.values()):
            return weights
    raise DesignError(f"importance {meaning}, not {given!r}.")


def _share(name: str, value: Any, meaning: str, most: float = math.inf) -> float | None:
    if value is None:
        return None
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and 0 <= value <= most):
        raise DesignError(f"{name} {meaning}, not {value!r}.")
    return float(value)

"""The request: what a follow-up may spend, and what it is for.

Every public call that takes a budget checks its arguments here, so they mean the same everywhere.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from numbers import Real
from typing import Any, Literal, NamedTuple, cast, get_args

import numpy as np

from bayes_mnar.aliases import PerUnit
from bayes_mnar.design.budget import (
    Budget,
    UnitSource,
    apply_answer_rate,
    read_contact_budget,
    read_money_budget,
)
from bayes_mnar.errors import DesignError, require_choice
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.limits import require_proportion, require_whole_number

Purpose = Literal["test", "estimate", "both"]
StopFor = Literal["evidence", "precision"]
MIN_ANSWERS = 20
"""With fewer, an estimate's interval is far wider than its standard error predicts."""
MIN_NARROWING = 0.1
"""Waves that stop for precision go on while the rest would narrow some interval by this share."""
_MAX_WAVES = 10


@dataclass(frozen=True)
class Request:
    """What the user asks of a follow-up. A design holds it, and a plan stores its fields."""

    budget: Budget
    """The contacts or the money, with each unit's cost and answer rate."""
    purpose: Purpose = "test"
    """With "both", the most power at a standard error within `se_tolerance` of the least."""
    target: str | None = None
    """The formula whose first term's coefficients are to be estimated, or None for the mean."""
    alpha: float = 0.05
    """The level of the test."""
    floor: float | None = None
    """The lowest selection probability, or None to leave it to the purpose."""
    se_tolerance: float = 0.05
    """The share by which the purpose "both" may exceed the least standard error."""
    waves: tuple[float, ...] = (1.0,)
    """Each planned wave's share of the budget."""
    spending: Spending = "linear"
    """How the test's level is spent over the waves."""
    margin: float | None = None
    """The margin of error at which the waves may stop."""
    importance: str | Mapping[str, float] | None = field(default=None, hash=False)
    """The primary outcome's name, or the outcomes' weights. None weights them equally."""
    whole_clusters: bool = False
    """Whether the contactable members of a cluster are drawn together."""
    times: tuple[float, ...] | None = None
    """For a censored outcome, the times by which the risk is wanted, in order."""
    stop_for: StopFor = "evidence"
    """Whether the waves stop once the test rejects, or once the estimates are precise enough."""

    @classmethod
    def from_arguments(
        cls,
        draws: UnitSource | None,
        base: "Request | None" = None,
        *,
        c1: object = None,
        n_recover: object = None,
        money: object = None,
        cost: PerUnit | None = None,
        answer_rate: PerUnit | None = None,
        purpose: object = None,
        target: object = None,
        alpha: object = None,
        floor: object = None,
        se_tolerance: object = None,
        waves: int | Sequence[float] | None = None,
        spending: object = None,
        margin: object = None,
        importance: object = None,
        whole_clusters: object = None,
        times: object = None,
        stop_for: object = None,
    ) -> "Request":
        """Build a request from the arguments as a user gave them, and refuse invalid ones.

        An argument that is None keeps its value in `base`, or else its default. Values by unit
        are matched to the rows of `draws`. Before a fit there are no draws, and the other
        arguments are checked alone.
        """
        base_budget = base.budget if base else None
        planned_waves = _read_waves(waves)
        size = _BudgetArguments(c1, n_recover, money, cost)
        if planned_waves.total is not None:
            size = _apply_wave_total(size, planned_waves.total, base_budget)
        budget = apply_answer_rate(_read_budget(size, draws, base_budget), answer_rate, draws)
        request = replace(base or cls(budget), budget=budget)

        if purpose is not None:
            require_choice("purpose", purpose, get_args(Purpose))
        if not isinstance(target, str | None):
            raise DesignError(f"target= is a formula such as 'cost ~ arm', not {target!r}.")
        if se_tolerance is not None and (purpose or request.purpose) != "both":
            raise DesignError("se_tolerance= can be used only with purpose='both'.")
        if spending is not None:
            require_choice("spending", spending, get_args(Spending))
        if stop_for is not None:
            require_choice("stop_for", stop_for, get_args(StopFor))
        if (stop_for or request.stop_for) == "precision" and (purpose or request.purpose) == "test":
            raise DesignError(
                "stop_for='precision' needs a design for the estimate. Give purpose='estimate' or "
                "'both', or stop_for='evidence'."
            )
        if whole_clusters is not None:
            require_choice("whole_clusters", whole_clusters, (True, False))
        checked: dict[str, Any] = {
            "waves": planned_waves.shares,
            "spending": spending,
            "stop_for": stop_for,
            "margin": _read_number(
                "margin", margin, "is a positive number, in the outcome's units"
            ),
            "importance": _read_importance(importance),
            "whole_clusters": whole_clusters,
            "times": read_times(times),
            "purpose": purpose,
            "target": target,
            "alpha": None if alpha is None else require_proportion("alpha", alpha),
            "floor": _read_number("floor", floor, "must lie between 0 and 1", maximum=1.0),
            "se_tolerance": _read_number(
                "se_tolerance", se_tolerance, "is a share of the least standard error, such as 0.05"
            ),
        }
        changes = {name: value for name, value in checked.items() if value is not None}
        return replace(request, **changes)

    @property
    def serves_estimate(self) -> bool:
        """Whether the design must serve an estimate."""
        return self.purpose != "test"

    @property
    def stops_for_precision(self) -> bool:
        """Whether the stop ignores the test, so that intervals need no allowance for its looks."""
        return self.stop_for == "precision"

    def compute_wave_ends(self, total: float) -> tuple[float, ...]:
        """Return how much of `total`, the contacts or the money, is spent after each planned wave.

        Contacts are rounded to whole numbers, and every wave must get at least one.
        """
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

    def require_power_aim(self, power: object) -> float:
        """Return the power that a user aims for, if it lies between the test's level and 1."""
        aim = require_proportion("power", power)
        if aim <= self.alpha:
            raise DesignError(f"power={power} is no more than the test's level. Ask for more.")
        return aim


def read_times(times: object) -> tuple[float, ...] | None:
    """Return the user's argument ``times``, one or several, in order and without repeats."""
    if times is None:
        return None
    meaning = "lists the times by which the risk is wanted, such as [2, 5]"
    values = np.ravel(np.array(times, dtype=object))
    numbers = [_read_number("times", value, meaning) for value in values]
    if not numbers or None in numbers:
        raise DesignError(f"times= {meaning}, not {times!r}.")
    return tuple(sorted({number for number in numbers if number is not None}))


def read_wave_shares(waves: int | Sequence[float] | None) -> tuple[float, ...] | None:
    """Return the user's argument ``waves`` as shares of a budget that is still to be found."""
    return _read_waves(waves).shares


class _Waves(NamedTuple):
    """The user's argument ``waves``, once it has been checked."""

    shares: tuple[float, ...] | None = None
    """Each wave's share of the budget, or None if the argument was left out."""
    total: float | None = None
    """The sum of the waves' contacts or money, if they were given as sizes."""


def _read_waves(waves: int | Sequence[float] | None) -> _Waves:
    """Read a number of waves, or a list of their sizes or shares.

    With a number, each wave doubles what has been spent, since real effects differ tenfold.
    """
    if waves is None:
        return _Waves()
    is_list = np.ndim(waves) > 0
    if is_list:
        meaning = "lists each wave's contacts, money or share of the budget, as [50, 50, 100]"
        sizes = [_read_number("waves", size, meaning) or 0.0 for size in cast(Sequence, waves)]
        if not (sizes and all(sizes)):
            raise DesignError(f"waves= {meaning}, not {waves!r}.")
    else:
        # One wave too many is enough to be refused below.
        n_waves = min(require_whole_number("waves", waves), _MAX_WAVES + 1)
        sizes = [2.0 ** max(wave - 1, 0) for wave in range(n_waves)]
    if len(sizes) > _MAX_WAVES:
        raise DesignError(f"At most {_MAX_WAVES} waves can be planned. Merge some of them.")

    total = sum(sizes)
    if math.isclose(total, 1):  # They are shares already.
        return _Waves(tuple(sizes))
    return _Waves(tuple(size / total for size in sizes), total if is_list else None)


class _BudgetArguments(NamedTuple):
    """The arguments that state the size of a budget, as the user gave them."""

    c1: object
    n_recover: object
    money: object
    cost: PerUnit | None

    @property
    def has_count(self) -> bool:
        """Whether they speak of a share or a number of contacts."""
        return self.c1 is not None or self.n_recover is not None

    @property
    def has_money(self) -> bool:
        """Whether they speak of money or costs."""
        return self.money is not None or self.cost is not None


def _read_budget(size: _BudgetArguments, draws: UnitSource | None, base: Budget | None) -> Budget:
    """Return the budget that the arguments state, with what they leave out taken from `base`."""
    if size.has_money:
        return read_money_budget(size.money, size.cost, draws, base, has_count=size.has_count)
    return read_contact_budget(size.c1, size.n_recover, base)


def _apply_wave_total(
    size: _BudgetArguments, total: float, base: Budget | None
) -> _BudgetArguments:
    """Take the `total` of the waves' sizes for the budget, unless the user stated another.

    It is money if the arguments speak of money, or if they are silent and `base` is in money.
    Otherwise it is a number of contacts.
    """
    if size.has_money or (base and base.money and not size.has_count):
        _require_total_is_budget(total, "money", size.money)
        return size._replace(money=total)
    if size.c1 is not None:
        raise _build_wave_total_error(total, f"not the budget (c1={size.c1})")
    _require_total_is_budget(total, "n_recover", size.n_recover)
    if not total.is_integer():
        raise _build_wave_total_error(total, "not a whole number of contacts")
    return size._replace(n_recover=int(total))


def _require_total_is_budget(total: float, name: str, stated: object) -> None:
    """Refuse waves whose `total` differs from the argument `name`, if the user `stated` that."""
    if stated is None or (isinstance(stated, Real) and math.isclose(stated, total)):
        return
    budget = stated if isinstance(stated, str) else f"{name}={stated}"
    raise _build_wave_total_error(total, f"not the budget, {budget}")


def _build_wave_total_error(total: float, fault: str) -> DesignError:
    return DesignError(
        f"The waves add up to {total:,.10g}, which is {fault}. Either list their sizes and give "
        "no other budget, or give the budget and set waves= to a number or to shares that add up "
        "to 1."
    )


def _read_importance(importance: object) -> str | dict[str, float] | None:
    """Check the user's ``importance``: a name, or weights of which at least one is positive."""
    if importance is None or isinstance(importance, str):
        return importance
    meaning = "is the primary outcome's name, or a dict of weights such as {'cost': 2, 'visits': 1}"
    if isinstance(importance, Mapping):
        weights = {
            str(name): _read_number("importance", weight, meaning) or 0.0
            for name, weight in importance.items()
        }
        if any(weights.values()):
            return weights
    raise DesignError(f"importance= {meaning}, not {importance!r}.")


def _read_number(name: str, value: object, meaning: str, maximum: float = math.inf) -> float | None:
    """Return the argument `name` as a finite float from 0 to `maximum`, or None if it is None.

    `meaning` says in the error what the argument must be.
    """
    if value is None:
        return None
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and 0 <= number <= maximum:
            return number
    raise DesignError(f"{name}= {meaning}, not {value!r}.")

"""How many missing outcomes can be recovered: a share c1, a number n*, or what money buys."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.compiled import Floats
from bayes_mnar.errors import DesignError
from bayes_mnar.limits import whole_number


@dataclass(frozen=True)
class Budget:
    """Exactly one of a share `c1`, a number `n_recover`, and `money` with each unit's `cost`.

    It pays for contacts, whether they answer or not.
    """

    c1: float | None = None
    n_recover: int | None = None
    money: float | None = None
    cost: Callable[[pd.DataFrame], Floats] | None = field(default=None, compare=False)
    answer_rate: float | Callable[[pd.DataFrame], Floats] = 1.0

    @classmethod
    def of(cls, c1: Any, n_recover: Any) -> "Budget":
        """Check the two arguments as a user gave them."""
        if (c1 is None) == (n_recover is None):
            raise DesignError(
                "Give the budget either as c1, the share of missing outcomes to recover, or as "
                "n_recover, their number."
            )
        if c1 is None:
            return cls(n_recover=whole_number("n_recover", n_recover))
        if isinstance(c1, bool) or not isinstance(c1, Real) or not 0 < float(c1) <= 1:
            raise DesignError(
                f"c1 is the share of missing outcomes to recover and must lie in (0, 1], not "
                f"{c1!r}. Write 30% as 0.3, or give a number of units as n_recover."
            )
        return cls(c1=float(str(c1)) if isinstance(c1, np.floating) else float(c1))

    def resized(self, c1: Any = None, n_recover: Any = None) -> "Budget":
        """Another number of contacts, who answer at the same rate."""
        return replace(Budget.of(c1, n_recover), answer_rate=self.answer_rate)

    def costs(self, frame: pd.DataFrame) -> Floats:
        """What a contact with each unit takes from the budget."""
        return np.ones(len(frame)) if self.cost is None else self.cost(frame)

    def answering(self, frame: pd.DataFrame) -> Floats:
        """The chance that each unit answers if it is contacted."""
        rate = self.answer_rate
        return rate(frame) if callable(rate) else np.full(len(frame), rate)

    def count(self, n_missing: int) -> int:
        """n* = ceil(c1 n_miss), in exact arithmetic: in floats 0.07 * 100 is above 7."""
        if self.c1 is not None:
            return max(math.ceil(self.fraction * n_missing), 1)
        assert self.n_recover is not None
        if self.n_recover > n_missing:
            raise DesignError(
                f"n_recover={self.n_recover:,}, but only {n_missing:,} outcomes are missing. "
                "Ask for no more than that."
            )
        return self.n_recover

    @property
    def fraction(self) -> Fraction:
        """c1 as the ratio that its float stands for."""
        return Fraction(self.c1 or 0).limit_denominator(10**8)

    def share(self, expected_missing: Floats, n_missing: int | None = None) -> Floats:
        """c1 for each draw, given the number missing in the study if there is one."""
        if self.c1 is not None:
            return np.full(len(expected_missing), self.c1)
        if n_missing is not None:
            return np.full(len(expected_missing), self.count(n_missing) / n_missing)
        return np.minimum((self.n_recover or 0) / np.maximum(expected_missing, 1e-300), 1.0)

    def __str__(self) -> str:
        if self.money is not None:
            text = f"money = {self.money:,.6g}"
        else:
            text = f"c1 = {self.c1:g}" if self.c1 is not None else f"n* = {self.n_recover:,}"
        if callable(self.answer_rate):
            return f"{text}, answer rate by unit"
        return text + f", answer rate {self.answer_rate:g}" * (self.answer_rate < 1)

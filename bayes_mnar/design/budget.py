"""How many missing outcomes can be recovered: a share c1, a number n*, or what money buys."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.data.covariates import Rows
from bayes_mnar.errors import DesignError, MnarError, format_list
from bayes_mnar.limits import require_whole_number
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import Draws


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
            return cls(n_recover=require_whole_number("n_recover", n_recover))
        if isinstance(c1, bool) or not isinstance(c1, Real) or not 0 < float(c1) <= 1:
            raise DesignError(
                f"c1 is the share of missing outcomes to recover and must lie in (0, 1], not "
                f"{c1!r}. Write 30% as 0.3, or give a number of units as n_recover."
            )
        return cls(c1=float(str(c1)) if isinstance(c1, np.floating) else float(c1))

    def resized(self, c1: Any = None, n_recover: Any = None) -> "Budget":
        """Another number of contacts, who answer at the same rate."""
        return replace(Budget.of(c1, n_recover), answer_rate=self.answer_rate)

    @property
    def by_unit(self) -> bool:
        """Whether units differ in their cost or in their chance of answering."""
        return self.cost is not None or callable(self.answer_rate)

    def on(self, rows: Rows) -> "Budget":
        """The budget with its values by unit looked up for `rows`, so that a file can hold them."""
        found: dict[str, Any] = {}
        for name in ("cost", "answer_rate"):
            if callable(given := getattr(self, name)):
                try:
                    found[name] = ByRow(name, rows, given(rows.reference))
                except MnarError:  # They belong to other rows, and a region does without them.
                    found[name] = Unrecorded(name)
        return replace(self, **found)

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


@dataclass(frozen=True, eq=False)
class ByRow:
    """A value of the argument `name` for each of some `rows`."""

    name: str
    rows: Rows
    values: Floats

    def __call__(self, frame: pd.DataFrame) -> Floats:
        remedy = f"Use the same data, or give {self.name}= as a function of the covariates."
        return self.values[self.rows.positions(frame, f"The design's {self.name} values", remedy)]


@dataclass(frozen=True, eq=False)
class ByFunction:
    """Values of the argument `name` that the user computes from the covariates."""

    name: str
    function: Callable[[pd.DataFrame], Any]

    def __call__(self, frame: pd.DataFrame) -> Floats:
        return _checked(self.name, self.function(frame.copy()), frame.index)


@dataclass(frozen=True)
class Unrecorded:
    """Values of the argument `name` that were given by unit, but are not at hand."""

    name: str

    def __call__(self, frame: pd.DataFrame) -> Floats:
        raise DesignError(f"The plan has no record of each unit's {self.name}. Give it again.")


def budget_of(
    c1: Any, n_recover: Any, money: Any, cost: Any, draws: Draws | None, base: Budget | None
) -> Budget:
    """The budget that these arguments state, with what they leave out taken from `base`."""
    counted = c1 is not None or n_recover is not None
    if money is None and cost is None:
        if base is None:
            return Budget.of(c1, n_recover)
        return base.resized(c1, n_recover) if counted else base
    base = base or Budget()
    money = base.money if money is None else money
    if money is None or (cost is None and base.cost is None) or counted:
        raise DesignError(
            "A money budget needs both money= and cost=, and neither c1 nor n_recover."
        )
    if isinstance(money, bool) or not isinstance(money, Real) or not 0 < float(money) < math.inf:
        raise DesignError(f"money must be a positive number, not {money!r}.")
    costs = base.cost if cost is None else _by_unit("cost", cost, draws)
    return Budget(money=float(money), cost=costs, answer_rate=base.answer_rate)


def answering(budget: Budget, answer_rate: Any, draws: Draws | None) -> Budget:
    """`budget` with this share of contacts answering. Left out, it keeps its own."""
    if answer_rate is None:
        return budget
    if callable(answer_rate) or np.ndim(answer_rate):
        if draws is not None and not draws.model.g.is_logit:
            raise DesignError(
                f"An answer_rate by unit needs the logit link, not {draws.model.link}. Give one "
                "number, or use link='logit'."
            )
        return replace(budget, answer_rate=_by_unit("answer_rate", answer_rate, draws))
    is_number = isinstance(answer_rate, Real) and not isinstance(answer_rate, bool)
    if not (is_number and 0 < float(answer_rate) <= 1):
        raise DesignError(
            f"answer_rate must lie in (0, 1], not {answer_rate!r}. Write 70% as 0.7. For a rate "
            "by unit, pass a column such as data['chance'], or a function of the covariates."
        )
    return replace(budget, answer_rate=float(answer_rate))


def _by_unit(name: str, given: Any, draws: Draws | None) -> ByRow | ByFunction | Unrecorded:
    if draws is None:
        return Unrecorded(name)
    if callable(given):
        return ByFunction(name, given)
    if not isinstance(draws.covariates, Rows):
        raise DesignError(
            f"The covariates are distributions, so give {name}= as a function of a data frame of "
            "them, such as lambda rows: 0.5 + 0.2 * (rows['x'] > 0)."
        )
    frame, study = draws.covariates.reference, draws.study
    if study is not None and isinstance(given, pd.Series) and given.index.is_unique:
        absent = ~study.labels.isin(given.index)
        if absent.any():
            raise DesignError(
                f"{name}= is matched to the data by its index, which lacks rows "
                f"{format_list(study.labels[absent])}. Pass a column of the data, such as "
                f"data['{name}']."
            )
        given = given.reindex(study.labels)
    elif study is not None and np.size(given) == study.n_rows:
        given = np.asarray(given)[study.positions]
    labels = frame.index if study is None else study.labels
    return ByRow(name, draws.covariates, _checked(name, given, labels))


def _checked(name: str, given: Any, labels: pd.Index) -> Floats:
    try:
        values = np.array(np.broadcast_to(np.asarray(given, dtype=float), len(labels)))
    except (TypeError, ValueError) as error:
        raise DesignError(
            f"{name} needs one number for each of the {len(labels):,} rows, such as data['{name}']."
        ) from error
    most, kind = (math.inf, "a positive number") if name == "cost" else (1.0, "in (0, 1]")
    bad = ~(np.isfinite(values) & (values > 0) & (values <= most))
    if bad.any():
        raise DesignError(
            f"The {name} is not {kind} in rows {format_list(labels[bad])}. Respondents need one too: "
            "what it would have been, had they been missing."
        )
    return values

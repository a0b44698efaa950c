"""The budget of a follow-up: a share c1 of the missing units, their number n*, or money.

A budget also holds what each contact costs and how likely it is to be answered. Where those differ
between units, they are functions of a data frame of covariates, of the classes below.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from numbers import Real
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_mnar.aliases import PerUnit
from bayes_mnar.data.covariates import Covariates, EmpiricalCovariates
from bayes_mnar.data.study import Study
from bayes_mnar.errors import DesignError, MnarError, format_list
from bayes_mnar.limits import require_positive, require_whole_number
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Floats

UnitValues: TypeAlias = Callable[[pd.DataFrame], Floats]
"""A function that gives a cost, or an answer rate, for each row of covariates."""

_MAX_DENOMINATOR = 10**8
"""Of the ratio that a float c1 is taken to stand for."""


class UnitSource(Protocol):
    """What values by unit are matched to: `Draws`, or the posterior of a tracing study."""

    @property
    def model(self) -> SelectionModel:
        """The model."""

    @property
    def covariates(self) -> Covariates:
        """The rows, or their distribution."""

    @property
    def study(self) -> Study | None:
        """The study, if the rows are a real one's."""


@dataclass(frozen=True)
class Budget:
    """Exactly one of a share `c1`, a number `n_recover`, and `money` with each unit's `cost`.

    It pays for contacts, whether they answer or not. A plan's file stores the fields by name.
    """

    c1: float | None = None
    n_recover: int | None = None
    money: float | None = None
    cost: UnitValues | None = field(default=None, compare=False)
    answer_rate: float | UnitValues = 1.0
    """The probability that a contact answers."""

    @classmethod
    def from_contacts(cls, c1: object, n_recover: object) -> "Budget":
        """Build a budget of contacts from the user's two arguments, of which one must be None."""
        if (c1 is None) == (n_recover is None):
            raise DesignError(
                "Give the budget in exactly one way: either as c1=, the share of missing outcomes "
                "to recover, or as n_recover=, their number."
            )
        if c1 is None:
            return cls(n_recover=require_whole_number("n_recover", n_recover))
        if isinstance(c1, bool) or not isinstance(c1, Real) or not 0 < float(c1) <= 1:
            raise DesignError(
                "c1= is the share of missing outcomes to recover and must lie in (0, 1], not "
                f"{c1!r}. Write 30% as 0.3, or give a number of units as n_recover=."
            )
        if isinstance(c1, np.floating):  # Through its text, so that a float32 of 0.3 stays 0.3.
            return cls(c1=float(str(c1)))
        return cls(c1=float(c1))

    def with_contacts(self, c1: object = None, n_recover: object = None) -> "Budget":
        """Return a budget for another number of contacts, who answer at the same rate."""
        return replace(Budget.from_contacts(c1, n_recover), answer_rate=self.answer_rate)

    def with_values_by_row(self, rows: EmpiricalCovariates) -> "Budget":
        """Return the budget with its values by unit listed for `rows`, as a file can hold them."""
        cost, answer_rate = self.cost, self.answer_rate
        if callable(cost):
            cost = _list_by_row("cost", cost, rows)
        if callable(answer_rate):
            answer_rate = _list_by_row("answer_rate", answer_rate, rows)
        return replace(self, cost=cost, answer_rate=answer_rate)

    @property
    def varies_by_unit(self) -> bool:
        """Whether units differ in their cost or in their answer rate."""
        return self.cost is not None or callable(self.answer_rate)

    def compute_costs(self, frame: pd.DataFrame) -> Floats:
        """Return what a contact with each unit takes from the budget: its cost, or else 1."""
        return np.ones(len(frame)) if self.cost is None else self.cost(frame)

    def compute_answer_rates(self, frame: pd.DataFrame) -> Floats:
        """Return the probability that each unit answers if it is contacted."""
        rate = self.answer_rate
        return rate(frame) if callable(rate) else np.full(len(frame), rate)

    def count_contacts(self, n_missing: int) -> int:
        """Return the number of contacts n* for a study with `n_missing` missing units.

        For a share it is ceil(c1 n_missing), in exact arithmetic: in floats 0.07 * 100 is above 7.
        A budget in money has no such number.
        """
        if self.c1 is not None:
            exact_c1 = Fraction(self.c1).limit_denominator(_MAX_DENOMINATOR)
            return max(math.ceil(exact_c1 * n_missing), 1)
        assert self.n_recover is not None
        if self.n_recover > n_missing:
            raise DesignError(
                f"n_recover={self.n_recover:,}, but only {n_missing:,} outcomes are missing. "
                "Ask for no more than that."
            )
        return self.n_recover

    def compute_c1(self, expected_missing: Floats, n_missing: int | None = None) -> Floats:
        """Return the share of the missing units that is contacted, under each draw.

        A number of contacts is divided by a real study's `n_missing`, or else by the number that
        each draw expects.
        """
        if self.c1 is not None:
            return np.full(len(expected_missing), self.c1)
        if n_missing is not None:
            return np.full(len(expected_missing), self.count_contacts(n_missing) / n_missing)
        return np.minimum((self.n_recover or 0) / np.maximum(expected_missing, 1e-300), 1.0)

    def __str__(self) -> str:
        """Return the budget as titles show it, such as "c1 = 0.3, answer rate 0.7"."""
        if self.money is not None:
            text = f"money = {self.money:,.6g}"
        elif self.c1 is not None:
            text = f"c1 = {self.c1:g}"
        else:
            text = f"n* = {self.n_recover:,}"
        if callable(self.answer_rate):
            text += ", answer rate by unit"
        elif self.answer_rate < 1:
            text += f", answer rate {self.answer_rate:g}"
        return text


@dataclass(frozen=True, eq=False)
class ValuesByRow:
    """A value of the argument `name` for each of a study's `rows`."""

    name: str
    rows: EmpiricalCovariates
    values: Floats

    def __call__(self, frame: pd.DataFrame) -> Floats:
        """Look up the value of each row of `frame`, which must be among `rows`."""
        remedy = f"Use the same data, or give {self.name}= as a function of the covariates."
        return self.values[
            self.rows.require_positions(frame, f"The design's {self.name} values", remedy)
        ]


@dataclass(frozen=True, eq=False)
class ValuesByFunction:
    """Values of the argument `name` that the user's `function` computes from the covariates."""

    name: str
    function: Callable[[pd.DataFrame], ArrayLike]

    def __call__(self, frame: pd.DataFrame) -> Floats:
        """Call the function on a copy of `frame`, and check its result."""
        return _require_valid_values(self.name, self.function(frame.copy()), frame.index)


@dataclass(frozen=True)
class EqualValues:
    """The same `value` for every unit."""

    value: float

    def __call__(self, frame: pd.DataFrame) -> Floats:
        """Return the value for each row of `frame`."""
        return np.full(len(frame), self.value)


@dataclass(frozen=True)
class UnrecordedValues:
    """A placeholder for values of the argument `name` that were given by unit, but are unknown."""

    name: str

    def __call__(self, frame: pd.DataFrame) -> Floats:
        """Raise an error that asks for the values again."""
        raise DesignError(
            f"The plan has no record of each unit's {self.name}. Give {self.name}= again."
        )


def read_contact_budget(c1: object, n_recover: object, base: Budget | None) -> Budget:
    """Return the budget that the user's `c1` or `n_recover` states. Without either it is `base`."""
    if base is None:
        return Budget.from_contacts(c1, n_recover)
    if c1 is None and n_recover is None:
        return base
    return base.with_contacts(c1, n_recover)


def read_money_budget(
    money: object,
    cost: PerUnit | None,
    draws: UnitSource | None,
    base: Budget | None,
    *,
    has_count: bool,
) -> Budget:
    """Return the budget that the user's `money` and `cost` state. Either may come from `base`.

    `has_count` says that the user gave c1 or n_recover too, which is refused. Costs are matched to
    the rows of `draws`.
    """
    base = base or Budget()
    if money is None:
        money = base.money
    if money is None or (cost is None and base.cost is None) or has_count:
        raise DesignError(
            "A money budget needs both money= and cost=, and neither c1= nor n_recover=."
        )
    total = require_positive("money", money, DesignError)
    costs = base.cost if cost is None else _read_unit_values("cost", cost, draws)
    return Budget(money=total, cost=costs, answer_rate=base.answer_rate)


def apply_answer_rate(
    budget: Budget, answer_rate: PerUnit | None, draws: UnitSource | None
) -> Budget:
    """Check the user's `answer_rate`, and return `budget` with it. None keeps the budget's own."""
    if answer_rate is None:
        return budget
    if callable(answer_rate) or np.ndim(answer_rate):
        if draws is not None and not draws.model.g.is_logit:
            raise DesignError(
                f"An answer_rate= by unit needs the logit link, not {draws.model.link}. Give one "
                "number, or use link='logit'."
            )
        return replace(budget, answer_rate=_read_unit_values("answer_rate", answer_rate, draws))
    rate: object = answer_rate
    if isinstance(rate, bool) or not isinstance(rate, Real) or not 0 < float(rate) <= 1:
        raise DesignError(
            f"answer_rate= must lie in (0, 1], not {answer_rate!r}. Write 70% as 0.7. For a rate "
            "by unit, give a column of the data."
        )
    return replace(budget, answer_rate=float(rate))


def _read_unit_values(name: str, values: PerUnit, draws: UnitSource | None) -> UnitValues:
    """Turn the user's costs or answer rates, the argument `name`, into a function of rows.

    Before a fit there are no `draws` to match them to, and a placeholder is returned.
    """
    if draws is None:
        return UnrecordedValues(name)
    if callable(values):
        return ValuesByFunction(name, values)
    if isinstance(values, Real):
        return EqualValues(require_positive(name, values))
    if not isinstance(draws.covariates, EmpiricalCovariates):
        raise DesignError(
            f"The covariates are distributions, so give {name}= as one number, or as a function of "
            "a data frame of them, such as lambda rows: 0.5 + 0.2 * (rows['x'] > 0)."
        )
    if draws.study is None:
        labels = draws.covariates.reference.index
    else:
        labels = draws.study.row_labels
        values = _fill_respondents(_align_with_study(name, values, draws.study), draws.study)
    return ValuesByRow(name, draws.covariates, _require_valid_values(name, values, labels))


def _align_with_study(name: str, values: ArrayLike, study: Study) -> ArrayLike:
    """Pick the study's rows from values for the user's whole table, by index or by position."""
    if isinstance(values, pd.Series) and values.index.is_unique:
        is_absent = ~study.row_labels.isin(values.index)
        if is_absent.any():
            raise DesignError(
                f"{name}= is matched to the data by its index, which lacks rows "
                f"{format_list(study.row_labels[is_absent])}. Pass a column of the data, such as "
                f"data['{name}']."
            )
        return values.reindex(study.row_labels)
    if np.size(values) == study.n_rows:
        return np.asarray(values)[study.positions]
    return values


def _fill_respondents(values: ArrayLike, study: Study) -> ArrayLike:
    """Give respondents without a value the nonrespondents' mean, if the test has no use for theirs.

    That is so with paradata, on which the values may depend, and in a tracing study.
    """
    sample = study.sample
    column = pd.Series(np.ravel(values))
    needs_respondents = sample.paradata is None and sample.timing is None
    if needs_respondents or len(column) != len(study) or column.dtype.kind != "f":
        return values
    return column.mask(column.isna() & ~sample.contactable, column[sample.contactable].mean())


def _require_valid_values(name: str, values: ArrayLike, labels: pd.Index) -> Floats:
    """Return a float for each of the rows `labels`: a positive cost, or a rate in (0, 1]."""
    try:
        numbers = np.array(np.broadcast_to(np.asarray(values, dtype=float), len(labels)))
    except (TypeError, ValueError) as error:
        raise DesignError(
            f"{name}= needs one number for each of the {len(labels):,} rows, such as "
            f"data['{name}']."
        ) from error
    maximum = math.inf if name == "cost" else 1.0
    is_invalid = ~(np.isfinite(numbers) & (numbers > 0) & (numbers <= maximum))
    if is_invalid.any():
        requirement = "a positive number" if name == "cost" else "in (0, 1]"
        raise DesignError(
            f"The {name} is not {requirement} in rows {format_list(labels[is_invalid])}. "
            "Respondents need one too: what it would have been, had they been missing."
        )
    return numbers


def _list_by_row(
    name: str, values: UnitValues, rows: EmpiricalCovariates
) -> ValuesByRow | UnrecordedValues:
    """Evaluate costs or answer rates at `rows`, or return a placeholder if that fails."""
    try:
        return ValuesByRow(name, rows, values(rows.reference))
    except MnarError:  # They belong to other rows, and a region does without them.
        return UnrecordedValues(name)

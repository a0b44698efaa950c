"""Rules for whom to follow up, and the paper's rule: a region C_A of the covariates.

A `Rule` gives each unit a rate of recovery. In a `Region` the rate is 1 inside and 0 outside, and
each covariate is restricted to some intervals or to a set of categories. Rules whose rates vary
are in `design.graded`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from bayes_mnar.aliases import JsonObject, Level
from bayes_mnar.errors import DesignError, format_list, suggest_name
from bayes_mnar.frames import (
    NOT_RECORDED,
    as_pandas,
    get_levels,
    match_level,
    require_columns,
    to_plain_level,
)
from bayes_mnar.numerics.compiled import Flags, Floats, kernel
from bayes_mnar.numerics.links import Link

Shape = Literal["cuboid", "graded"]
Interval = tuple[float, float]
Side = tuple[Interval, ...] | frozenset
"""What a region allows of one covariate: disjoint intervals in rising order, or categories."""

_REAL_LINE: Side = ((-math.inf, math.inf),)
_ROUNDING_ERROR = 1e-12
"""A total weight that falls short by this share counts as enough."""


class Rule(ABC):
    """Each unit's rate of recovery, which a budget scales to its selection probability.

    The defaults here hold for rates that vary between units. `Region` is the special case.
    """

    __slots__ = ()

    shape: ClassVar[Shape] = "graded"
    kind: ClassVar[str] = "graded"
    """The shape in words."""
    method: ClassVar[str] = "graded"
    """How such a rule is found, with a place for the number of the paper's algorithm."""
    floor: float = 0.0
    """The part of each rate that a budget does not scale."""
    gap: float | None = None
    """The duality gap, if a search has certified the rule."""

    @abstractmethod
    def rate(self, data: pd.DataFrame) -> Floats:
        """Return the rate of recovery of each row of `data`."""

    def chance(self, data: pd.DataFrame, even: float) -> Floats:
        """Return each row's selection probability.

        `even` is the probability that the budget gives if it is spread evenly over the `support`.
        Only a region needs it. Rates that vary between units are probabilities already.
        """
        return self.rate(data)

    @property
    def by_covariates(self) -> bool:
        """Whether rows with equal covariates have equal rates."""
        return False

    @property
    def region(self) -> "Region | None":
        """The rule as a region, or None if a plan stores only its selection probabilities."""
        return None

    @property
    def support(self) -> "Region":
        """The region outside which nobody is contacted."""
        return EVERYONE

    @property
    def covariates(self) -> list[str] | None:
        """The covariates on which the rates depend, or None for all."""
        return None

    def require_link(self, link: Link) -> None:
        """Raise an error if the test cannot allow for these rates under this link."""
        if not link.is_logit:
            raise DesignError(
                f"A graded design works under the logit link only, not the {link.name}. Use a "
                "region, or a model with the logit link."
            )

    def to_dict(self) -> JsonObject | None:
        """Return the rule's `region` as JSON holds it, or None if it is not a region."""
        return None

    @property
    def label(self) -> str:
        """The rule in a few words."""
        return "graded design"

    @property
    def manner(self) -> str:
        """The words that continue a sentence such as "Follow up 100 units"."""
        return "with unequal selection probabilities"

    def __str__(self) -> str:
        return "graded design"


class Region(Rule):
    """A recovery region: the covariate values among which nonrespondents are followed up.

    This is the paper's C_A. A unit is inside if it meets the condition on every covariate, and
    intervals include their ends. Pass a region to `evaluate`, or read one from ``design.region``.

    Parameters
    ----------
    bounds : dict
        For each covariate, an interval ``(low, high)`` with ``None`` for an open end, a list of
        intervals, or a set of categories. Text, or a list of text, is also read as categories.
        ``Region({})`` contains every unit, which gives random recovery.
    gaps : dict of bool, optional
        For each numeric covariate, whether units with a missing value of it are inside. By
        default they are outside if the covariate has a bound. For a categorical covariate, put
        the level ``"not recorded"`` in its set instead.

    Examples
    --------
    >>> print(Region({"age": (None, 40), "income": [(0, 10), (50, None)], "sex": {"F"}}))
    age <= 40 and (0 <= income <= 10 or income >= 50) and sex in {F}
    >>> print(Region({"age": (None, 40)}, gaps={"age": True}))
    (age <= 40 or age not recorded)
    """

    __slots__ = ("_gaps", "_sides")

    shape = "cuboid"
    kind = "a region"
    method = "Algorithm {}"

    def __init__(
        self, bounds: Mapping[str, object], *, gaps: Mapping[str, bool] | None = None
    ) -> None:
        """Check the bounds, and store each as merged intervals or as a set of categories."""
        if not isinstance(bounds, Mapping):
            raise DesignError(
                f"A region is given as a dictionary such as {{'x': (None, 4.5)}}, not {bounds!r}."
            )
        if not isinstance(gaps, Mapping | None) or set((gaps or {}).values()) - {True, False}:
            raise DesignError(f"gaps= must be a dictionary such as {{'x': True}}, not {gaps!r}.")
        self._sides = {name: _read_side(name, bound) for name, bound in bounds.items()}

        # Only departures from the default are kept, so that equal regions compare as equal.
        self._gaps: dict[str, bool] = {}
        for name, is_inside in (gaps or {}).items():
            side = self._sides.setdefault(name, _REAL_LINE)
            if isinstance(side, frozenset):
                raise DesignError(
                    f"gaps= applies to numeric covariates, and {name!r} is categorical. To include "
                    f"its missing values, add the level {NOT_RECORDED!r} to its set."
                )
            is_inside_by_default = side == _REAL_LINE
            if is_inside != is_inside_by_default:
                self._gaps[name] = bool(is_inside)

    @property
    def gaps(self) -> dict[str, bool]:
        """Whether a covariate's missing values are inside, where that is not the default."""
        return dict(self._gaps)

    def holds_gaps(self, name: str) -> bool:
        """Tell whether units in which this numeric covariate is missing may be inside.

        By default they may only if the region does not bound the covariate.
        """
        is_unbounded = self._sides.get(name, _REAL_LINE) == _REAL_LINE
        return self._gaps.get(name, is_unbounded)

    @property
    def bounds(self) -> dict[str, Any]:
        """For each covariate its interval, its tuple of intervals, or its set of categories."""
        return {
            name: side[0] if isinstance(side, tuple) and len(side) == 1 else side
            for name, side in self._sides.items()
        }

    @property
    def sides(self) -> dict[str, Side]:
        """The covariates that the region restricts, each with its intervals or categories."""
        return {
            name: side
            for name, side in self._sides.items()
            if side != _REAL_LINE or name in self._gaps
        }

    def contains(self, data: pd.DataFrame) -> Flags:
        """Mark the rows of `data` that lie in the region."""
        data = as_pandas(data)
        require_columns(data, self.sides)
        return self.distance(data, sd=dict.fromkeys(self.sides, 1.0)) <= 0

    def rate(self, data: pd.DataFrame) -> Floats:
        """Return 1 for each row inside the region, and 0 for each outside."""
        return self.contains(data).astype(float)

    def chance(self, data: pd.DataFrame, even: float) -> Floats:
        """Return each row's selection probability: `even` inside the region, and 0 outside."""
        return even * self.rate(data)

    @property
    def by_covariates(self) -> bool:
        """True, since rows with equal covariates are all inside or all outside."""
        return True

    @property
    def region(self) -> "Region":
        """The rule as a region, which is itself."""
        return self

    @property
    def support(self) -> "Region":
        """The region outside which nobody is contacted, which is itself."""
        return self

    @property
    def covariates(self) -> list[str]:
        """The covariates that the region restricts."""
        return list(self.sides)

    def require_link(self, link: Link) -> None:
        """Accept every link, since Theorem 1 holds for a region under any link."""

    @property
    def label(self) -> str:
        """The region's conditions, or "random recovery" if it has none."""
        return str(self) if self.sides else "random recovery"

    @property
    def manner(self) -> str:
        """The words that continue a sentence such as "Follow up 100 units"."""
        return f"at random where {self}" if self.sides else "at random"

    def distance(self, data: pd.DataFrame, sd: Mapping[str, float]) -> Floats:
        """Return by how many standard deviations every edge must move out to take in each row.

        That is the largest over the covariates, and 0 for a row inside. It is infinite for a row
        that no enlargement takes in: one of another category, or with an excluded missing value.
        """
        distance = np.zeros(len(data))
        for name, side in self.sides.items():
            column = data[name]
            if isinstance(side, frozenset):
                is_allowed = column.isin(_match_levels(side, column)).to_numpy()
                distance[~is_allowed] = np.inf
                continue
            values = column.to_numpy(dtype=float, na_value=np.nan)
            to_nearest_interval = np.full(len(values), np.inf)
            for low, high in side:
                to_interval = np.maximum(low - values, values - high)
                np.minimum(to_nearest_interval, to_interval, out=to_nearest_interval)
            to_nearest_interval[np.isnan(values)] = 0.0 if self.holds_gaps(name) else np.inf
            np.maximum(distance, to_nearest_interval / (sd[name] or 1.0), out=distance)
        return distance

    def enlarged(self, amount: float, sd: Mapping[str, float]) -> "Region":
        """Return the region with every finite edge moved out by `amount` standard deviations."""
        bounds: dict[str, object] = dict(self._sides)
        for name, side in self.sides.items():
            if isinstance(side, tuple):
                margin = amount * (sd[name] or 1.0)
                bounds[name] = [(low - margin, high + margin) for low, high in side]
        return Region(bounds, gaps=self._gaps)

    def enlarged_to_hold(
        self,
        rows: pd.DataFrame,
        count: float,
        sd: Mapping[str, float],
        weight: Floats | None = None,
    ) -> "Region":
        """Enlarge the region uniformly, just until `count` of the `rows` are inside.

        It stops short once it has all the rows that lie in its categories. A row counts as its
        `weight`, if there is one. `sd` has each covariate's standard deviation.
        """
        distance = self.distance(rows, sd)
        row_weight = np.ones(len(rows)) if weight is None else weight
        amount, _ = find_enlargement(distance, row_weight, count)
        if amount == 0:
            return self
        farthest_rows = rows[distance == amount]
        region = self.enlarged(amount, sd)
        nudge = 1e-15 * (1 + amount)
        while not region.contains(farthest_rows).all():  # Rounding left them just outside.
            region = self.enlarged(amount + nudge, sd)
            nudge *= 4
        return region

    def check(self, frame: pd.DataFrame) -> None:
        """Raise an error unless the region fits the covariates in `frame`.

        It must name only those, give a categorical one no intervals, and name no unknown level.
        """
        levels = get_levels(frame)
        for name, side in self._sides.items():
            if name not in frame.columns:
                raise DesignError(
                    f"The region restricts {name!r}, which is not a covariate of the model. "
                    f"{suggest_name(name, frame.columns)}"
                )
            if isinstance(side, tuple) and name in self.sides and name in levels:
                raise DesignError(
                    f"{name!r} is categorical, so give the region a set of its levels, "
                    f"from {format_list(levels[name])}."
                )
            if isinstance(side, frozenset):
                known_levels = levels[name] if name in levels else frame[name].unique()
                unknown_levels = _match_levels(side, frame[name]) - set(known_levels)
                if unknown_levels:
                    raise DesignError(
                        f"The region names values that {name!r} does not take: "
                        f"{format_list(_sort_levels(unknown_levels))}. "
                        f"It takes {format_list(frame[name].unique())}. "
                        "Write text values in quotes, and an interval as (low, high)."
                    )

    def to_dict(self) -> JsonObject:
        """Return the region as JSON holds it, with None for an open end."""
        stored: JsonObject = {}
        for name, side in self._sides.items():
            if isinstance(side, frozenset):
                stored[name] = {"categories": _sort_levels(side)}
                continue
            intervals = [[None if math.isinf(end) else end for end in ends] for ends in side]
            stored[name] = {"intervals": intervals}
            if name in self._gaps:
                stored[name]["gaps"] = self._gaps[name]
        return stored

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Region":
        """Rebuild a region from the form that `to_dict` returns."""
        bounds = {
            name: set(side["categories"]) if "categories" in side else side["intervals"]
            for name, side in stored.items()
        }
        gaps = {name: side["gaps"] for name, side in stored.items() if "gaps" in side}
        return cls(bounds, gaps=gaps)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Region) and (self.sides, self._gaps) == (other.sides, other._gaps)

    def __hash__(self) -> int:
        return hash(frozenset(self.sides.items()))

    def __str__(self) -> str:
        conditions = [
            _describe_side(name, side, includes_missing=self._gaps.get(name, False))
            for name, side in self.sides.items()
        ]
        return " and ".join(conditions) or "all units"

    def __repr__(self) -> str:
        return f"Region({self})"


EVERYONE = Region({})
"""The region without bounds, which is random recovery."""


@kernel
def find_enlargement(
    distance: Floats, weight: Floats | Flags, needed_weight: float
) -> tuple[float, float]:
    """Find the paper's uniform enlargement, for designs, plans and simulated studies alike.

    Return the smallest `Region.distance` within which the units' `weight` adds up to the total
    that is needed, and the weight reached there. That falls short if the other units lie outside
    the region's categories.

    Sorting is slow, so this is a weighted quickselect: the candidates are split about the distance
    of one of them, and the search goes on among the nearer or the farther ones.
    """
    weight_inside = 0.0
    for i in range(len(distance)):
        weight_inside += weight[i] * (distance[i] <= 0)
    amount = 0.0
    target = needed_weight * (1 - _ROUNDING_ERROR)
    if weight_inside >= target:
        return amount, weight_inside

    # A list is filtered without a branch: each unit is written, and counted only if it stays.
    candidates = np.empty(len(distance), np.int64)
    n_candidates = 0
    for i in range(len(distance)):
        candidates[n_candidates] = i
        n_candidates += (weight[i] > 0) & (distance[i] > 0) & (distance[i] < np.inf)

    while n_candidates and weight_inside < target:
        pivot = distance[candidates[n_candidates // 2]]
        weight_nearer = 0.0
        weight_at_pivot = 0.0
        for k in range(n_candidates):
            weight_nearer += weight[candidates[k]] * (distance[candidates[k]] < pivot)
            weight_at_pivot += weight[candidates[k]] * (distance[candidates[k]] == pivot)
        is_pivot_too_far = weight_inside + weight_nearer >= target
        if not is_pivot_too_far:
            amount = pivot
            weight_inside = weight_inside + weight_nearer + weight_at_pivot
        n_kept = 0
        for k in range(n_candidates):
            unit = candidates[k]
            candidates[n_kept] = unit
            n_kept += distance[unit] < pivot if is_pivot_too_far else distance[unit] > pivot
        n_candidates = n_kept
    return amount, weight_inside


def _read_side(name: str, bound: object) -> Side:
    """Read what a user gave for one covariate: categories, an interval, or a list of intervals.

    A set is always taken as categories, and so is text or a list of text.
    """
    items: list[Any] = [bound]
    if isinstance(bound, Iterable) and not isinstance(bound, str | Mapping):
        items = list(bound)
    is_all_text = all(isinstance(item, str) for item in items)
    if items and (isinstance(bound, set | frozenset) or is_all_text):
        return frozenset(to_plain_level(item) for item in items)
    is_nested = bool(items) and all(isinstance(item, tuple | list | np.ndarray) for item in items)
    pairs = items if is_nested else [items]
    return _merge_intervals([_read_interval(name, pair) for pair in pairs])


def _read_interval(name: str, pair: Sequence[float | None]) -> Interval:
    """Check a user's (low, high), and return it with an infinity in place of None."""
    if len(pair) == 2 and all(end is None or isinstance(end, Real) for end in pair):
        low = -math.inf if pair[0] is None else float(pair[0])
        high = math.inf if pair[1] is None else float(pair[1])
        if low <= high and low < math.inf and high > -math.inf:
            return low, high
    raise DesignError(
        f"{list(pair)} is not a valid interval for {name!r}. Write (low, high) with low <= high "
        "and None for an open end, a list of such pairs, or a set of categories such as {1, 3}."
    )


def _merge_intervals(intervals: Iterable[Interval]) -> tuple[Interval, ...]:
    """Sort intervals, and join those that overlap or touch."""
    merged: list[Interval] = []
    for low, high in sorted(intervals):
        if merged:
            previous_low, previous_high = merged[-1]
            if low <= previous_high:
                merged[-1] = (previous_low, max(previous_high, high))
                continue
        merged.append((low, high))
    return tuple(merged)


def _match_levels(side: frozenset, column: pd.Series) -> frozenset:
    """Return a region's categories as the column writes them, such as "07" for the number 7."""
    if column.dtype.kind != "O" or all(isinstance(level, str) for level in side):
        return side
    levels = set(column.dropna().unique())
    return frozenset(match_level(levels, level) for level in side)


def _sort_levels(levels: Iterable[Level]) -> list[Level]:
    """Sort categories, with numbers before text."""
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def _describe_side(name: str, side: Side, *, includes_missing: bool) -> str:
    """Write the condition on one covariate, such as "(age <= 40 or age not recorded)"."""
    if side == _REAL_LINE:  # This restricts the region only by excluding missing values.
        return f"{name} recorded"
    if isinstance(side, frozenset):
        return f"{name} in {{{', '.join(map(str, _sort_levels(side)))}}}"
    alternatives = [_describe_interval(name, low, high) for low, high in side]
    if includes_missing:
        alternatives.append(f"{name} {NOT_RECORDED}")
    return alternatives[0] if len(alternatives) == 1 else f"({' or '.join(alternatives)})"


def _describe_interval(name: str, low: float, high: float) -> str:
    """Write an interval as an inequality, without an infinite end."""
    if math.isinf(low):
        return f"{name} <= {high:.6g}"
    if math.isinf(high):
        return f"{name} >= {low:.6g}"
    return f"{low:.6g} <= {name} <= {high:.6g}"

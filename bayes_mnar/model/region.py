"""A rule for recovery, and the paper's: a region C_A of intervals and sets of categories."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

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
_LINE: Side = ((-math.inf, math.inf),)


@kernel
def enlargement(distance: Floats, weight: Floats | Flags, needed: float) -> tuple[float, float]:
    """The paper's uniform enlargement, for designs, plans and simulated studies alike.

    Returns the least `Region.distance` within which the units' `weight` adds up to `needed`, and
    the weight that it reached. That falls short if the rest lie outside the region's categories.
    """
    held = 0.0
    for i in range(len(distance)):
        held += weight[i] * (distance[i] <= 0)
    amount, enough = 0.0, needed * (1 - 1e-12)
    if held >= enough:
        return amount, held
    # Sorting is slow, so the units are split about one of them until the last is found.
    left, count = np.empty(len(distance), np.int64), 0
    for i in range(len(distance)):
        left[count] = i
        count += (weight[i] > 0) & (distance[i] > 0) & (distance[i] < np.inf)
    while count and held < enough:
        middle, nearer, level = distance[left[count // 2]], 0.0, 0.0
        for k in range(count):
            nearer += weight[left[k]] * (distance[left[k]] < middle)
            level += weight[left[k]] * (distance[left[k]] == middle)
        inward, kept = held + nearer >= enough, 0
        if not inward:
            amount, held = middle, held + nearer + level
        for k in range(count):
            left[kept] = unit = left[k]
            kept += distance[unit] < middle if inward else distance[unit] > middle
        count = kept
    return amount, held


class Rule(ABC):
    """Each unit's rate of recovery, which a budget scales to its chance of contact.

    What is written here holds for rates that vary between units. `Region` is the special case.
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
        """The rate of each row of `data`."""

    def chance(self, data: pd.DataFrame, even: float) -> Floats:
        """Each row's chance of contact, if the budget spread over the `support` gives `even`."""
        return self.rate(data)

    @property
    def by_covariates(self) -> bool:
        """Whether rows with equal covariates have equal rates."""
        return False

    @property
    def region(self) -> "Region | None":
        """The rule as a plan stores it. One that is no region is stored as its chances alone."""
        return None

    @property
    def support(self) -> "Region":
        """The region outside which nobody is contacted."""
        return EVERYONE

    @property
    def covariates(self) -> list[str] | None:
        """Those on which the rates depend, or None for all."""
        return None

    def require_link(self, link: Link) -> None:
        """Refuse a link under which the test cannot allow for these rates."""
        if not link.is_logit:
            raise DesignError(
                f"A graded design works under the logit link only, not the {link.name}. Use a "
                "region, or a model with the logit link."
            )

    def to_dict(self) -> dict[str, Any] | None:
        """`region` as JSON holds it."""
        return None

    @property
    def label(self) -> str:
        """The rule in a few words."""
        return "graded recovery"

    @property
    def manner(self) -> str:
        """Words that go on from "Follow up 100 units"."""
        return "with graded chances"

    def __str__(self) -> str:
        return "graded chances"


class Region(Rule):
    """The covariate values from which missing outcomes are recovered. Edges belong to it.

    Parameters
    ----------
    bounds : dict
        For each covariate an interval ``(low, high)`` with ``None`` for an open end, a list of
        intervals, or a set of categories. ``Region({})`` is random recovery.
    gaps : dict of bool, optional
        For a numeric covariate, whether the units in which it is not recorded are inside. By
        default they are outside wherever that covariate has a bound.

    Examples
    --------
    >>> print(Region({"age": (None, 40), "income": [(0, 10), (50, None)], "sex": {"F"}}))
    age <= 40 and (0 <= income <= 10 or income >= 50) and sex in {F}
    >>> print(Region({"age": (None, 40)}, gaps={"age": True}))
    (age <= 40 or age not recorded)
    """

    __slots__ = ("_gaps", "_sides")

    shape, kind, method = "cuboid", "a region", "Algorithm {}"

    def __init__(
        self, bounds: Mapping[str, Any], *, gaps: Mapping[str, bool] | None = None
    ) -> None:
        if not isinstance(bounds, Mapping):
            raise DesignError(
                f"A region is given as a dictionary such as {{'x': (None, 4.5)}}, not {bounds!r}."
            )
        if not isinstance(gaps, Mapping | None) or {*(gaps or {}).values()} - {True, False}:
            raise DesignError(f"gaps is a dictionary such as {{'x': True}}, not {gaps!r}.")
        self._sides = {name: _side(name, value) for name, value in bounds.items()}
        self._gaps: dict[str, bool] = {}
        for name, inside in (gaps or {}).items():
            side = self._sides.setdefault(name, _LINE)
            if isinstance(side, frozenset):
                raise DesignError(
                    f"{name!r} is categorical, so its gaps are the level {NOT_RECORDED!r}."
                )
            if inside != (side == _LINE):
                self._gaps[name] = bool(inside)

    @property
    def gaps(self) -> dict[str, bool]:
        """The covariates whose unrecorded units are not treated as their bounds imply."""
        return dict(self._gaps)

    def holds_gaps(self, name: str) -> bool:
        """Whether the units in which a numeric covariate is not recorded may be inside."""
        return self._gaps.get(name, self._sides.get(name, _LINE) == _LINE)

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
            name: side for name, side in self._sides.items() if side != _LINE or name in self._gaps
        }

    def contains(self, data: pd.DataFrame) -> Flags:
        """Which rows of `data` lie in the region."""
        require_columns(data := as_pandas(data), self.sides)
        return self.distance(data, dict.fromkeys(self.sides, 1.0)) <= 0

    def rate(self, data: pd.DataFrame) -> Floats:
        return self.contains(data).astype(float)

    def chance(self, data: pd.DataFrame, even: float) -> Floats:
        return even * self.rate(data)

    @property
    def by_covariates(self) -> bool:
        return True

    @property
    def support(self) -> "Region":
        return self

    region = support

    @property
    def covariates(self) -> list[str]:
        return list(self.sides)

    def require_link(self, link: Link) -> None:
        """Theorem 1 lets a region serve every link."""

    @property
    def label(self) -> str:
        return str(self) if self.sides else "random recovery"

    @property
    def manner(self) -> str:
        return f"at random where {self}" if self.sides else "at random"

    def distance(self, data: pd.DataFrame, sd: Mapping[str, float]) -> Floats:
        """By how many standard deviations every edge must move outward to take in each row."""
        distance = np.zeros(len(data))
        for name, side in self.sides.items():
            if isinstance(side, frozenset):
                distance[~data[name].isin(_match_levels(side, data[name])).to_numpy()] = np.inf
                continue
            values = data[name].to_numpy(dtype=float, na_value=np.nan)
            nearest = np.full(len(values), np.inf)
            for low, high in side:
                np.minimum(nearest, np.maximum(low - values, values - high), out=nearest)
            nearest[np.isnan(values)] = 0.0 if self.holds_gaps(name) else np.inf
            np.maximum(distance, nearest / (sd[name] or 1.0), out=distance)
        return distance

    def enlarged(self, amount: float, sd: Mapping[str, float]) -> "Region":
        """The region with every finite edge moved outward by `amount` standard deviations."""
        sides: dict[str, Any] = dict(self._sides)
        for name, side in self.sides.items():
            if isinstance(side, tuple):
                step = amount * (sd[name] or 1.0)
                sides[name] = [(low - step, high + step) for low, high in side]
        return Region(sides, gaps={name: self.holds_gaps(name) for name in self._gaps})

    def enlarged_to_hold(
        self,
        rows: pd.DataFrame,
        count: float,
        sd: Mapping[str, float],
        weight: Floats | None = None,
    ) -> "Region":
        """Grow just until `count` of `rows` are inside, or all that lie in the region's categories.

        A row counts as its `weight`, if there is one.
        """
        distance = self.distance(rows, sd)
        amount, _ = enlargement(distance, np.ones(len(rows)) if weight is None else weight, count)
        if amount == 0:
            return self
        last = rows[distance == amount]
        region, nudge = self.enlarged(amount, sd), 1e-15 * (1 + amount)
        while not region.contains(last).all():  # Rounding left the last unit just outside.
            region, nudge = self.enlarged(amount + nudge, sd), 4 * nudge
        return region

    def check(self, frame: pd.DataFrame) -> None:
        """Refuse a region that does not speak of the covariates in `frame`."""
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
                known = levels[name] if name in levels else frame[name].unique()
                unknown = _match_levels(side, frame[name]) - set(known)
                if unknown:
                    raise DesignError(
                        f"The region names values that {name!r} does not take: "
                        f"{format_list(_ordered(unknown))}. It takes {format_list(frame[name].unique())}; "
                        "text needs its quotes, and an interval is written (low, high)."
                    )

    def to_dict(self) -> dict[str, Any]:
        """The region as JSON holds it."""
        return {
            name: {"categories": _ordered(side)}
            if isinstance(side, frozenset)
            else {"intervals": [[None if math.isinf(e) else e for e in pair] for pair in side]}
            | ({"gaps": self._gaps[name]} if name in self._gaps else {})
            for name, side in self._sides.items()
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Region":
        """The inverse of `to_dict`."""
        return cls(
            {
                name: set(side["categories"]) if "categories" in side else side["intervals"]
                for name, side in stored.items()
            },
            gaps={name: side["gaps"] for name, side in stored.items() if "gaps" in side},
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Region) and (self.sides, self._gaps) == (other.sides, other._gaps)

    def __hash__(self) -> int:
        return hash(frozenset(self.sides.items()))

    def __str__(self) -> str:
        parts = (_words(name, side, gaps=self._gaps.get(name)) for name, side in self.sides.items())
        return " and ".join(parts) or "all units"

    def __repr__(self) -> str:
        return f"Region({self})"


EVERYONE = Region({})


def _side(name: str, value: Any) -> Side:
    is_list = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    items = list(value) if is_list else [value]
    if items and (isinstance(value, set | frozenset) or all(isinstance(i, str) for i in items)):
        return frozenset(to_plain_level(item) for item in items)
    nested = bool(items) and all(isinstance(item, tuple | list | np.ndarray) for item in items)
    merged: list[Interval] = []
    for low, high in sorted(_interval(name, pair) for pair in (items if nested else [items])):
        if merged and low <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(merged[-1][1], high))
        else:
            merged.append((low, high))
    return tuple(merged)


def _interval(name: str, pair: Any) -> Interval:
    if len(pair) == 2 and all(end is None or isinstance(end, Real) for end in pair):
        low = -math.inf if pair[0] is None else float(pair[0])
        high = math.inf if pair[1] is None else float(pair[1])
        if low <= high and low < math.inf and high > -math.inf:
            return low, high
    raise DesignError(
        f"{list(pair)} is no interval for {name!r}. Write (low, high) with low <= high and None "
        "for an open end, a list of such pairs, or a set of categories such as {1, 3}."
    )


def _match_levels(side: frozenset, column: pd.Series) -> frozenset:
    """Return a region's categories as the column writes them."""
    if column.dtype.kind != "O" or all(isinstance(level, str) for level in side):
        return side
    levels = set(column.dropna().unique())
    return frozenset(match_level(levels, level) for level in side)


def _ordered(levels: Iterable[Any]) -> list[Any]:
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def _words(name: str, side: Side, gaps: bool | None) -> str:
    if side == _LINE:
        return f"{name} recorded"
    if isinstance(side, frozenset):
        return f"{name} in {{{', '.join(map(str, _ordered(side)))}}}"
    parts = []
    for low, high in side:
        if math.isinf(low):
            parts.append(f"{name} <= {high:.6g}")
        else:
            parts.append(
                f"{name} >= {low:.6g}" if math.isinf(high) else f"{low:.6g} <= {name} <= {high:.6g}"
            )
    parts += [f"{name} {NOT_RECORDED}"] * bool(gaps)
    return parts[0] if len(parts) == 1 else f"({' or '.join(parts)})"

"""Bounds on a mean or a difference, which assume nothing about contacts who did not answer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayes_mnar.analysis.phases import Phases
from bayes_mnar.data import columns
from bayes_mnar.display import Result, number
from bayes_mnar.errors import DataError, MnarError, listing, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.limits import proportion
from bayes_mnar.model.scales import scores
from bayes_mnar.numerics.compiled import Flags, Floats

_STAGES = ("with the follow-up", "without it")
_FEW, _MOST_ARMS = 20, 20


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(Result):
    """The least and the most that a mean or a difference can be, with and without the follow-up."""

    outcome: str
    limits: tuple[float, float]
    table: pd.DataFrame
    level: float
    notes: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        return (
            f"Bounds for {self.outcome}, which lies from {self.limits[0]:g} to {self.limits[1]:g}, "
            f"with {100 * self.level:g}% intervals"
        )

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def conclusion(self) -> str:
        own, before = (self.table.iloc[at].map(number) for at in (0, 1))
        return (
            f"Whatever the outcomes of those who did not answer, the {self.table.index[0][0]} "
            f"lies from {own['lower']} to {own['upper']}, and with sampling error from "
            f"{own['low']} to {own['high']}. Without the follow-up the bounds are "
            f"{before['lower']} and {before['upper']}."
        )


def bounds(
    plan: Plan | FollowUp,
    recovered: pd.DataFrame | pd.Series | None = None,
    *,
    limits: tuple[float, float] | None = None,
    contrast: str | None = None,
    data: pd.DataFrame | None = None,
    level: float = 0.95,
) -> Bounds:
    """Bound the mean of a bounded outcome, or its difference between arms.

    Contacts who did not answer get the worst and the best outcome in turn. So do missing units
    that had no chance of follow-up, and the bounds therefore cover the whole study.

    Parameters
    ----------
    plan : Plan or FollowUp
        A plan, or the result of `external_follow_up`.
    recovered : pandas.DataFrame, optional
        For a plan, the id and outcome columns.
    limits : tuple of float, optional
        The least and the most that the outcome can be. A binary or ordinal family has its own.
    contrast : str, optional
        A column of arms. Each later arm is compared with the first.
    data : pandas.DataFrame, optional
        The study's table, if the plan does not hold `contrast`.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    Bounds
        The bounds `lower` and `upper` with their standard errors, and the interval `low` to `high`.

    References
    ----------
    Coppock, Gerber, Green and Kern (2017), "Combining double sampling and bounds to address
    nonignorable missing outcomes in randomized experiments", Political Analysis 25(2).

    Imbens and Manski (2004), "Confidence intervals for partially identified parameters",
    Econometrica 72(6).

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("bernoulli")
    >>> data, complete = truth.generate(seed=1)
    >>> plan = bm.draw_plan(bm.Region({}), data, model=truth.model, c1=0.4, id="id", seed=1)
    >>> table = bm.bounds(plan, complete.loc[plan.contacts.index]).to_frame()
    >>> (table["upper"] - table["lower"] > 0).tolist()  # Every contact answered.
    [False, True]
    """
    phases, level = Phases.of(plan, recovered, data), proportion("level", level)
    ends, notes = _limits(phases, limits), list(phases.notes)
    arms = {"": np.ones(len(phases.study), dtype=bool)}
    if contrast is not None:
        arms = _arms(phases, contrast, notes)
    (first, base), *others = arms.items()
    pairs: dict[str, tuple[Flags, Flags | None]] = {
        f"difference, {contrast} = {name} less {first}": (arm, base) for name, arm in others
    } or {"mean": (base, None)}
    rows = {
        (name, stage): _row(phases, *pair, ends, stage == _STAGES[0], level)
        for name, pair in pairs.items()
        for stage in _STAGES
    }
    table = pd.DataFrame(rows).T.rename_axis(["quantity", "data"])
    notes += _contact_notes(phases, list(arms.values()))
    return Bounds(phases.study.model.outcome, ends, table, level, tuple(notes))


def _limits(phases: Phases, given: Any) -> tuple[float, float]:
    model, raw = phases.study.model, phases.raw
    if given is None and model.family in ("bernoulli", "ordinal"):
        own = scores(model.levels) if model.family == "ordinal" and model.levels else (0, 1)
        given = own[0], own[-1]
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise MnarError(
            f"Bounds need the least and the most that {model.outcome!r} can be, as in "
            f"limits=(0, 6), not {given!r}. For an outcome without limits, use `estimate`."
        )
    if (outside := (raw < low) | (raw > high)).any():
        raise DataError(
            f"{model.outcome!r} lies outside the limits {low:g} to {high:g} in {outside.sum():,} "
            f"rows: {listing(phases.study.labels[outside])}. Correct them, or widen the limits."
        )
    return low, high


def _arms(phases: Phases, contrast: str, notes: list[str]) -> dict[Any, Flags]:
    values = pd.Series(columns.covariate(phases.columns([contrast])[contrast], True))
    levels = [level for level in values.cat.categories if level != NOT_RECORDED]
    if not 2 <= len(levels) <= _MOST_ARMS:
        raise DataError(
            f"A contrast needs 2 to {_MOST_ARMS} arms, and {contrast!r} has {len(levels):,}. Name "
            "the column of arms."
        )
    if lacking := int((~values.isin(levels)).sum()):
        notes.append(warn(f"{lacking:,} rows have no {contrast!r}. The bounds are for the others."))
    return {level: (values == level).to_numpy() for level in levels}


def _contacts(phases: Phases, arm: Flags) -> Flags:
    return arm & (False if phases.follow_up is None else phases.follow_up.approached)


def _mean(phases: Phases, arm: Flags, worst: float, followed: bool) -> tuple[float, Floats, Floats]:
    """An arm's mean if every unknown outcome is `worst`.

    It comes with each unit's part in its error, and in the variance of the second phase.
    """
    missing, weights = phases.study.missing, phases.weights * arm / (phases.weights @ arm)
    contacts = _contacts(phases, arm) & followed
    mass = weights / np.where(contacts, phases.approach, 1.0)
    y = np.full(len(arm), worst)
    for group in (arm & ~missing, contacts & ~np.isnan(phases.raw)):
        y[group], count = phases.raw[group], group.sum()
        if (
            count > 1 and phases.study.survey_design is None
        ):  # Variances within groups divide by n - 1.
            centre = np.average(y[group], weights=mass[group])
            y[group] = centre + (y[group] - centre) * np.sqrt(count / (count - 1))
    second = np.zeros(len(arm))
    if contacts.any():
        sampled = arm & missing & (phases.approach > 0) & ~phases.lost
        centre = np.average(y[contacts], weights=mass[contacts])
        second = contacts * (y - centre) * mass * weights[sampled].sum() / mass[contacts].sum()
        y[sampled] = centre
    mean = float(weights @ y)
    return mean, weights * (y - mean) + second, second**2 * (1 - phases.approach)


def _row(
    phases: Phases,
    arm: Flags,
    base: Flags | None,
    limits: tuple[float, float],
    followed: bool,
    level: float,
) -> dict[str, float]:
    design, ends, errors = phases.study.survey_design, [], []
    for worst, best in (limits, limits[::-1]):
        value, parts, second = _mean(phases, arm, worst, followed)
        if base is not None:
            other = _mean(phases, base, best, followed)
            value, parts, second = value - other[0], parts - other[1], second + other[2]
        variance = parts @ parts
        if design is not None:
            variance = np.sum(design.deviations(parts[None]) ** 2) + second @ design.sampled_share
        ends.append(value)
        errors.append(float(np.sqrt(variance)))
    freedom = 1e9 if design is None else design.degrees_of_freedom()
    width = max(ends[1] - ends[0], 0) / max(*errors, 1e-300)
    critical = optimize.brentq(
        lambda c: special.stdtr(freedom, c + width) - special.stdtr(freedom, -c) - level, -1e3, 1e3
    )
    return {
        "lower": ends[0],
        "upper": ends[1],
        "se_lower": errors[0],
        "se_upper": errors[1],
        "low": ends[0] - critical * errors[0],
        "high": ends[1] + critical * errors[1],
    }


def _contact_notes(phases: Phases, arms: list[Flags]) -> list[str]:
    notes: list[str] = []
    missing = phases.study.missing
    if count := int(np.sum(missing & ((phases.approach == 0) | phases.lost))):
        notes.append(
            f"{count:,} of the {missing.sum():,} missing units had no chance of follow-up. They "
            "too got the worst and the best outcome, so the bounds cover the whole study."
        )
    for arm in arms:
        sampled = arm & missing & (phases.approach > 0) & ~phases.lost
        weights, chance = phases.weights[sampled], phases.approach[sampled]
        if _contacts(phases, arm).any() and weights.sum() ** 2 < _FEW * (
            weights**2 @ (1 / chance - 1)
        ):
            text = f"Allowing for their chances, the contacts{' of an arm' * (len(arms) > 1)} count"
            return [*notes, warn(f"{text} for under {_FEW}, so the interval may be too short.")]
    return notes

"""Bounds on a mean or a difference, which assume nothing about contacts who did not answer."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayes_mnar.analysis.each_outcome import Outcomes, each_outcome, provisional, source_of
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.analysis.wave_information import interval_level, looks_note
from bayes_mnar.data import columns
from bayes_mnar.display import Result, format_number
from bayes_mnar.errors import DataError, MnarError, format_list, suggest_name, warn
from bayes_mnar.estimators.double_sample import unseen
from bayes_mnar.estimators.population_estimates import in_one_cluster, restored
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.scales import scores
from bayes_mnar.notes import Kind, drop_notes
from bayes_mnar.numerics.compiled import Flags, Floats

_STAGES = ("with the follow-up", "without it")
_FEW, _MOST_ARMS = 20, 20


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(Result):
    """The least and the most that a mean or a difference can be, with and without the follow-up."""

    ranges: dict[str, tuple[float, float] | None]
    """The least and the most that each outcome can be, and None for one that has no bounds."""
    table: pd.DataFrame
    level: float
    notes: tuple[str, ...] = ()

    @property
    def outcome(self) -> str:
        """The first outcome that has bounds."""
        return next(name for name, own in self.ranges.items() if own)

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the most that it can be."""
        return next(filter(None, self.ranges.values()))

    @property
    def title(self) -> str:
        what = f"{self.outcome}, which lies from {self.limits[0]:g} to {self.limits[1]:g}"
        what = f"{len(self.ranges)} outcomes" if len(self.ranges) > 1 else what
        return provisional(f"Bounds for {what}, with {100 * self.level:g}% intervals", self.notes)

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def conclusion(self) -> str:
        if len(self.ranges) > 1:
            ranges = [f"{k} from {own[0]:g} to {own[1]:g}" for k, own in self.ranges.items() if own]
            return (
                "Whatever the outcomes of those who did not answer, each figure lies from lower to "
                "upper, and with sampling error from low to high. The outcomes are taken to lie "
                f"within these limits: {'; '.join(ranges)}."
            )
        own, before = (self.table.iloc[at].map(format_number) for at in (0, 1))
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
    outcomes: Outcomes = None,
    limits: tuple[float, float] | Mapping[str, tuple[float, float]] | None = None,
    contrast: str | None = None,
    data: pd.DataFrame | None = None,
    level: float = 0.95,
) -> Bounds:
    """Bound the mean of a bounded outcome, or its difference between arms.

    Contacts who did not answer get the worst and the best outcome in turn. So do missing units
    that had no chance of follow-up and items that respondents skipped, and the bounds therefore
    cover the whole study.

    Parameters
    ----------
    plan : Plan or FollowUp
        A plan, or a follow-up from `Plan.record` or `external_follow_up`.
    recovered : pandas.DataFrame, optional
        For a plan, the id and outcome columns.
    outcomes : str or list of str, optional
        As in `estimate`. The default is all that were planned.
    limits : tuple of float or dict, optional
        The least and the most that the outcome can be, or a dict of these by outcome. A binary or
        ordinal family has its own. Of several outcomes, one pair serves all but the binary ones.
    contrast : str, optional
        A column of arms. Each later arm is compared with the first.
    data : pandas.DataFrame, optional
        The study's table, if the plan does not hold `contrast` or an outcome.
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
    source, level = source_of(plan, recovered, data, outcomes), require_proportion("level", level)
    follow_up = source if isinstance(source, FollowUp) else None
    names = source.outcomes if isinstance(source, FollowUp) else [source.study.model.outcome]
    for name in limits.keys() - set(names) if isinstance(limits, Mapping) else ():
        raise MnarError(f"limits= names {name!r}, which is no outcome. {suggest_name(name, names)}")
    wider, of_looks = interval_level(follow_up, level), looks_note(follow_up, level)

    def work(phases: Phases, notes: list[str]) -> tuple[tuple[float, float], pd.DataFrame]:
        model, given = phases.study.model, limits
        if isinstance(given, Mapping):
            given = given.get(model.outcome)
        elif len(names) > 1 and model.family == "bernoulli":
            given = None
        ends = _limits(phases, given)
        notes += [*drop_notes(phases.notes, Kind.ANSWERING, Kind.SKIPPED), *of_looks]
        return ends, _table(phases, ends, contrast, wider, notes)

    each = each_outcome(source, work, "bounds")
    ranges, tables = dict.fromkeys(names), []
    for name in names:
        index = pd.MultiIndex.from_product([["mean"], _STAGES], names=["quantity", "data"])
        ranges[name], table = each.done.get(name, (None, pd.DataFrame(index=index)))
        if len(names) > 1:
            labels = {k: name if k == "mean" else f"{name}: {k}" for k, _ in table.index}
            table = table.rename(labels, level=0)
        tables.append(table)
    return Bounds(ranges, pd.concat(tables), level, each.notes)


def _table(
    phases: Phases, ends: tuple[float, float], contrast: str | None, level: float, notes: list[str]
) -> pd.DataFrame:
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
    if phases.follow_up is not None:
        notes += _contact_notes(phases.follow_up, phases.weights, list(arms.values()))
    if table["low"].hasnans:
        text = "lies in one cluster, or in strata with one cluster each, which shows no variance"
        notes.append(warn(f"Some bounds have no interval, because an arm {text}."))
    return table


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
            f"limits=(0, 6), not {given!r}. For an outcome without limits, use estimate()."
        )
    if (outside := (raw < low) | (raw > high)).any():
        raise DataError(
            f"{model.outcome!r} lies outside the limits {low:g} to {high:g} in {outside.sum():,} "
            f"rows: {format_list(phases.study.labels[outside])}. Correct them, or widen the limits."
        )
    return low, high


def _arms(phases: Phases, contrast: str, notes: list[str]) -> dict[Any, Flags]:
    values = pd.Series(columns.covariate(phases.columns([contrast])[contrast], categorical=True))
    levels = [level for level in values.cat.categories if level != NOT_RECORDED]
    if not 2 <= len(levels) <= _MOST_ARMS:
        raise DataError(
            f"A contrast needs 2 to {_MOST_ARMS} arms, and {contrast!r} has {len(levels):,}. Name "
            "the column of arms."
        )
    if lacking := int((~values.isin(levels)).sum()):
        notes.append(warn(f"{lacking:,} rows have no {contrast!r}. The bounds are for the others."))
    return {level: (values == level).to_numpy() for level in levels}


def _sampled(follow_up: FollowUp) -> Flags:
    """The units for which the contacts stand: those missing, and those that may be ineligible."""
    uncertain = follow_up.sought | follow_up.unverified
    return uncertain & (follow_up.approach > 0) & ~follow_up.unreachable


class _Mean(NamedTuple):
    value: float
    parts: Floats
    """Each unit's part in the error."""
    second: Floats
    """Its part in the error of the second phase alone."""
    missed: Floats
    """The variance below and above, from events that the contacts may have missed."""


def _mean(phases: Phases, arm: Flags, ends: tuple[float, float], followed: bool) -> _Mean:
    """An arm's mean if every unknown outcome is the first of `ends`."""
    missing, weights = phases.study.missing, phases.weights * arm / (phases.weights @ arm)
    done = phases.follow_up if followed else None
    contacts, is_known = np.zeros(len(arm), dtype=bool), ~missing
    if done is not None:
        contacts = arm & done.contacted & (done.sought | done.unverified)
        # To leave a unit out moves the mean no further than to give it the worst outcome.
        is_known = is_known & ~done.unverified
    chance = np.where(contacts, 1.0 if done is None else done.approach, 1.0)
    mass, y = weights / chance, np.full(len(arm), ends[0])
    eligible = np.ones(len(arm)) if done is None else 1.0 - done.ineligible
    has_value = contacts & ~np.isnan(phases.raw) & (eligible > 0)
    if done is not None:
        has_value &= done.reached
    for group in (arm & is_known, has_value):
        y[group], count = phases.raw[group], group.sum()
        # Variances within groups divide by n - 1.
        if count > 1 and phases.study.survey_design is None:
            centre = np.average(y[group], weights=mass[group])
            y[group] = centre + (y[group] - centre) * np.sqrt(count / (count - 1))
    if done is None or not contacts.any():
        mean = float(weights @ y)
        return _Mean(mean, weights * (y - mean), np.zeros(len(arm)), np.zeros(2))
    sampled = arm & _sampled(done)
    mass = mass * contacts * weights[sampled].sum() / mass[contacts].sum()
    final = np.where(sampled, mass, weights) * eligible
    mean, size = float(final @ y / final.sum()), final.sum()
    gaps = eligible * (y - mean) / size
    typical = mass @ gaps / mass.sum()
    second = mass * (gaps - typical)
    weight = np.average(weights[sampled] * (1 / done.approach[sampled] - 1)) / size
    drawn = np.nan_to_num(phases.raw[contacts & ~done.ineligible], nan=ends[0])
    parts = weights * np.where(sampled, typical, gaps) + second
    return _Mean(
        mean, parts, second * np.sqrt(1 - chance), weight**2 * unseen(drawn, np.array(ends))
    )


def _row(
    phases: Phases,
    arm: Flags,
    base: Flags | None,
    limits: tuple[float, float],
    followed: bool,
    level: float,
) -> dict[str, float]:
    design, ends, errors, shifts = phases.study.survey_design, [], [], []
    members = np.array([arm] if base is None else [arm, base], dtype=float)
    shares = members * phases.weights / (members @ phases.weights)[:, None]
    alone = in_one_cluster(design, members, shares, phases.weights).any()
    domain = np.asarray(members.any(axis=0))
    for side, order in enumerate((limits, limits[::-1])):
        value, parts, second, missed = _mean(phases, arm, order, followed=followed)
        if base is not None:
            other = _mean(phases, base, order[::-1], followed=followed)
            value, parts = value - other.value, parts - other.parts
            second, missed = second - other.second, missed + other.missed[::-1]
        variance = float(parts @ parts)
        if design is not None:
            spread = design.deviations(parts[None], domain=domain)
            clusters = phases.follow_up.clusters if phases.follow_up else None
            variance = np.sum(spread**2) + np.sum(restored(design, second[None], clusters) ** 2)
        ends.append(value)
        errors.append(np.nan if alone else float(np.sqrt(variance + missed.sum())))
        shifts.append(np.sqrt(missed[side]))
    freedom = 1e9 if design is None else design.degrees_of_freedom(domain)
    width = np.nan_to_num(max(ends[1] - ends[0], 0) / max(*errors, 1e-300))
    critical = optimize.brentq(
        lambda c: special.stdtr(freedom, c + width) - special.stdtr(freedom, -c) - level, -1e3, 1e3
    )
    return {
        "lower": ends[0],
        "upper": ends[1],
        "se_lower": errors[0],
        "se_upper": errors[1],
        "low": ends[0] - critical * errors[0] - shifts[0],
        "high": ends[1] + critical * errors[1] + shifts[1],
    }


def _contact_notes(follow_up: FollowUp, weights: Floats, arms: list[Flags]) -> list[str]:
    notes: list[str] = []
    missing = follow_up.sought
    if count := int(follow_up.study.skipped.sum()):
        notes.append(f"{count:,} respondents skipped the item, and got its worst and best value.")
    if count := int(np.sum(missing & ~_sampled(follow_up))):
        notes.append(
            f"{count:,} of the {missing.sum():,} missing units had no chance of follow-up. They "
            "too got the worst and the best outcome, so the bounds cover the whole study."
        )
    for arm in arms:
        sampled = arm & _sampled(follow_up)
        own, odds = weights[sampled], 1 / follow_up.approach[sampled] - 1
        if (arm & follow_up.approached).any() and own.sum() ** 2 < _FEW * (own**2 @ odds):
            text = f"Allowing for their chances, the contacts{' of an arm' * (len(arms) > 1)} count"
            return [*notes, warn(f"{text} for under {_FEW}, so the interval may be too short.")]
    return notes

"""Bounds on a mean or a difference, which assume nothing about contacts who did not answer.

Each unknown outcome gets the lowest possible value for the lower bound, and the highest for the
upper. With the follow-up, the contacts represent all the missing units that could have been drawn,
so only the share that would not answer stays unknown (Coppock, Gerber, Green and Kern 2017).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayes_mnar.analysis.caveats import warn_of_small_follow_up
from bayes_mnar.analysis.each_outcome import (
    Outcomes,
    analyse_each_outcome,
    mark_if_provisional,
    require_uncensored,
    resolve_source,
)
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.analysis.wave_information import (
    adjust_level_for_looks,
    describe_allowance_for_looks,
)
from bayes_mnar.data import columns
from bayes_mnar.display import Result, format_interval, format_number
from bayes_mnar.errors import DataError, MnarError, format_list, suggest_name, warn
from bayes_mnar.estimators.double_sample import compute_unseen_allowance
from bayes_mnar.estimators.population_estimates import (
    compute_restored_pieces,
    find_single_cluster_coefficients,
)
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.scales import score_levels
from bayes_mnar.notes import Kind, drop_notes
from bayes_mnar.numerics.compiled import Flags, Floats

Limits = tuple[float, float]
"""The lowest and the highest value that an outcome can have."""

_WITH_FOLLOW_UP = "with the follow-up"
_WITHOUT_FOLLOW_UP = "without it"
_INDEX_NAMES = ["quantity", "data"]
_MIN_EFFECTIVE_CONTACTS = 20
"""With fewer in an arm, the interval gets a warning."""
_MAX_ARMS = 20
_NORMAL_DEGREES_OF_FREEDOM = 1e9
"""With so many, Student's t is the normal distribution."""
_INTERVAL_MEANING = "The interval from low to high also allows for sampling error."


def bounds(
    plan: Plan | FollowUp,
    recovered: pd.DataFrame | pd.Series | None = None,
    *,
    outcomes: Outcomes = None,
    limits: Limits | Mapping[str, Limits] | None = None,
    contrast: str | None = None,
    data: pd.DataFrame | None = None,
    level: float = 0.95,
) -> "Bounds":
    """Bound the mean of a bounded outcome, or its difference between arms.

    Contacts who did not answer get the lowest and the highest possible outcome in turn. So do
    missing units that could not have been selected, and items that respondents skipped. The bounds
    therefore cover the whole study, and assume nothing about those outcomes. The interval is that
    of Imbens and Manski. It allows for a survey design, and for waves that stop for evidence. A
    censored outcome is refused.

    Parameters
    ----------
    plan : Plan or FollowUp
        A plan, or a follow-up from `Plan.record` or `external_follow_up`.
    recovered : pandas.DataFrame, optional
        For a plan, the id and outcome columns.
    outcomes : str or list of str, optional
        As in `estimate`. The default is all that were planned.
    limits : tuple of float or dict, optional
        The lowest and the highest possible outcome, or a dict of these by outcome. A binary or
        ordinal family has its own. Of several outcomes, one pair applies to all but the binary
        ones. A known value outside the limits is an error.
    contrast : str, optional
        A column with 2 to 20 arms. Each later arm is compared with the first. Rows without an arm
        are left out, with a warning.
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
    source = resolve_source(plan, recovered, data, outcomes)
    require_uncensored(source, "bounds()")
    level = require_proportion("level", level)
    follow_up = source if isinstance(source, FollowUp) else None
    names = (source.study.model.outcome,) if follow_up is None else follow_up.outcomes
    _require_known_outcomes(limits, names)
    nominal_level = adjust_level_for_looks(follow_up, level)
    notes_on_looks = describe_allowance_for_looks(follow_up, level)

    def bound_outcome(phases: Phases, notes: list[str]) -> _OutcomeBounds:
        outcome_limits = _read_limits(phases, limits, is_one_of_several=len(names) > 1)
        notes += [*drop_notes(phases.notes, Kind.ANSWERING, Kind.SKIPPED), *notes_on_looks]
        table = _tabulate_bounds(phases, outcome_limits, contrast, nominal_level, notes)
        return _OutcomeBounds(outcome_limits, table)

    results = analyse_each_outcome(source, bound_outcome, "bounds")
    empty_rows = pd.MultiIndex.from_product(
        [["mean"], [_WITH_FOLLOW_UP, _WITHOUT_FOLLOW_UP]], names=_INDEX_NAMES
    )
    no_bounds = _OutcomeBounds(None, pd.DataFrame(index=empty_rows))
    ranges = {}
    tables = []
    for name in names:
        ranges[name], table = results.successes.get(name, no_bounds)
        tables.append(_label_with_outcome(table, name) if len(names) > 1 else table)
    return Bounds(ranges, pd.concat(tables), level, results.notes)


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(Result):
    """Worst-case bounds on a mean or a difference, with and without the follow-up."""

    ranges: dict[str, Limits | None]
    """The limits of each outcome, and None for one that has no bounds."""
    table: pd.DataFrame
    """The figures, as `to_frame` returns them."""
    level: float
    """The confidence level of the intervals."""
    notes: tuple[str, ...] = ()

    @property
    def outcome(self) -> str:
        """The first outcome that has bounds."""
        return next(name for name, limits in self.ranges.items() if limits)

    @property
    def limits(self) -> Limits:
        """The lowest and the highest value that `outcome` can have."""
        return next(limits for limits in self.ranges.values() if limits)

    @property
    def title(self) -> str:
        """What is bounded, and the confidence level."""
        if len(self.ranges) > 1:
            subject = f"{len(self.ranges)} outcomes"
        else:
            subject = f"{self.outcome}, which lies {_describe_limits(self.limits)}"
        title = f"Bounds for {subject}, with {100 * self.level:g}% intervals"
        return mark_if_provisional(title, self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return two rows for each quantity: with the follow-up, and without it.

        The columns are the bounds `lower` and `upper`, their standard errors `se_lower` and
        `se_upper`, and the confidence interval for the quantity, from `low` to `high`.
        """
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        """Return the bounds and the interval, as they are printed."""
        table = self.table[["lower", "upper", "low", "high"]].rename_axis([None, None])
        return table.rename(columns={"lower": "lower bound", "upper": "upper bound"})

    def _list_key_sentences(self) -> list[str]:
        return [_INTERVAL_MEANING]

    def conclusion(self) -> str:
        """State the first quantity's bounds, or for several outcomes how to read the table."""
        opening = "Whatever the outcomes of those who did not answer"
        if len(self.ranges) > 1:
            listing = "; ".join(
                f"{name} {_describe_limits(limits)}"
                for name, limits in self.ranges.items()
                if limits
            )
            return (
                f"{opening}, each quantity lies between its lower and upper bound. "
                f"{_INTERVAL_MEANING} The outcomes are assumed to lie within these limits: "
                f"{listing}."
            )
        label, _ = self.table.index[0]
        quantity, _, arms = label.partition(", ")
        if arms:
            quantity += f" ({arms})"
        after, before = self.table.iloc[0], self.table.iloc[1]
        return (
            f"{opening}, the {quantity} lies from "
            f"{format_interval(after['lower'], after['upper'])}. {_INTERVAL_MEANING} Without the "
            f"follow-up the bounds are {format_number(before['lower'])} and "
            f"{format_number(before['upper'])}."
        )


class _OutcomeBounds(NamedTuple):
    """One outcome's limits and its rows of the table. An outcome that failed has no limits."""

    limits: Limits | None
    table: pd.DataFrame


class _Quantity(NamedTuple):
    """The mean of an arm, minus that of a reference arm if there is one."""

    in_arm: Flags
    in_reference: Flags | None = None


class _Bound(NamedTuple):
    """One bound of a mean or a difference, with the parts of its sampling error."""

    value: float
    errors: Floats
    """Each unit's part in the error."""
    second_phase_errors: Floats
    """Its part in the error of the second phase alone."""
    unseen_variance: Floats
    """The variance below and above, from events that the contacts may have missed."""

    def subtract(self, other: "_Bound") -> "_Bound":
        """Return the difference. What lowers the `other` raises it, so those two sides swap."""
        return _Bound(
            self.value - other.value,
            self.errors - other.errors,
            self.second_phase_errors - other.second_phase_errors,
            self.unseen_variance + other.unseen_variance[::-1],
        )


def _describe_limits(limits: Limits) -> str:
    low, high = limits
    return f"from {low:g} to {high:g}"


def _label_with_outcome(table: pd.DataFrame, outcome: str) -> pd.DataFrame:
    """Rename the quantity "mean" after its outcome, and put the outcome before any other."""
    labels = {
        quantity: outcome if quantity == "mean" else f"{outcome}: {quantity}"
        for quantity, _ in table.index
    }
    return table.rename(labels, level=0)


def _require_known_outcomes(limits: object, outcomes: tuple[str, ...]) -> None:
    """Refuse a dict of limits that names something other than an outcome."""
    if isinstance(limits, Mapping):
        for name in limits.keys() - set(outcomes):
            raise MnarError(
                f"limits= names {name!r}, which is not an outcome. {suggest_name(name, outcomes)}"
            )


def _read_limits(
    phases: Phases, limits: Limits | Mapping[str, Limits] | None, *, is_one_of_several: bool
) -> Limits:
    """Return one outcome's limits, from the user or its family, and check its values by them."""
    model, y = phases.study.model, phases.known_outcomes
    if isinstance(limits, Mapping):
        limits = limits.get(model.outcome)
    elif is_one_of_several and model.family == "bernoulli":
        limits = None  # One pair for several outcomes is not meant for the binary ones.
    if limits is None and model.family in ("bernoulli", "ordinal"):
        values = (
            score_levels(model.levels) if model.family == "ordinal" and model.levels else (0, 1)
        )
        limits = values[0], values[-1]

    try:
        low, high = (np.nan, np.nan) if limits is None else map(float, limits)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise MnarError(
            f"Bounds need the lowest and the highest possible value of {model.outcome!r}, as in "
            f"limits=(0, 6), not {limits!r}. For an unbounded outcome, use estimate()."
        )
    is_outside = (y < low) | (y > high)
    if is_outside.any():
        raise DataError(
            f"{model.outcome!r} lies outside the limits {low:g} to {high:g} in "
            f"{is_outside.sum():,} rows: {format_list(phases.study.row_labels[is_outside])}. "
            "Correct them, or widen the limits."
        )
    return low, high


def _tabulate_bounds(
    phases: Phases, limits: Limits, contrast: str | None, level: float, notes: list[str]
) -> pd.DataFrame:
    """Bound one outcome's mean, or each later arm's difference from the first, and add to `notes`.

    Each quantity has a row with the follow-up, and one without it.
    """
    if contrast is None:
        everyone = np.ones(len(phases.study), dtype=bool)
        arm_members = [everyone]
        quantities = {"mean": _Quantity(everyone)}
    else:
        arms = _split_into_arms(phases, contrast, notes)
        arm_members = list(arms.values())
        reference, *later_arms = arms
        quantities = {
            f"difference, {contrast} = {arm} less {reference}": _Quantity(
                arms[arm], arms[reference]
            )
            for arm in later_arms
        }

    rows = {}
    for name, quantity in quantities.items():
        rows[name, _WITH_FOLLOW_UP] = _compute_row(
            phases, phases.follow_up, quantity, limits, level
        )
        rows[name, _WITHOUT_FOLLOW_UP] = _compute_row(phases, None, quantity, limits, level)
    table = pd.DataFrame(rows).T.rename_axis(_INDEX_NAMES)

    if phases.follow_up is not None:
        notes += _describe_unrepresented_units(phases.follow_up)
        notes += _warn_of_few_contacts(phases.follow_up, phases.design_weights, arm_members)
    if table["low"].hasnans:
        message = (
            "Some bounds have no interval, because an arm lies in one cluster, or in strata with "
            "one cluster each. Merge small arms or strata."
        )
        notes.append(warn(message))
    return table


def _split_into_arms(phases: Phases, column: str, notes: list[str]) -> dict[object, Flags]:
    """Return the units of each arm. Those without a value in the `column` get a warning."""
    values = phases.select_columns([column])[column]
    arm_of_unit = pd.Series(columns.read_covariate(values, categorical=True))
    arms = [arm for arm in arm_of_unit.cat.categories if arm != NOT_RECORDED]
    if not 2 <= len(arms) <= _MAX_ARMS:
        raise DataError(
            f"A contrast needs 2 to {_MAX_ARMS} arms, and {column!r} has {len(arms):,}. Name "
            "the column of arms."
        )
    n_without_arm = int((~arm_of_unit.isin(arms)).sum())
    if n_without_arm:
        notes.append(
            warn(f"The bounds leave out {n_without_arm:,} rows in which {column!r} is missing.")
        )
    return {arm: (arm_of_unit == arm).to_numpy() for arm in arms}


def _compute_row(
    phases: Phases, follow_up: FollowUp | None, quantity: _Quantity, limits: Limits, level: float
) -> dict[str, float]:
    """Compute a quantity's two bounds, their standard errors, and an interval for the quantity.

    With `follow_up` as None, the recovered outcomes are ignored.
    """
    lowest, highest = limits
    lower = _bound_quantity(phases, follow_up, quantity, (lowest, highest))
    upper = _bound_quantity(phases, follow_up, quantity, (highest, lowest))

    design, weights = phases.study.survey_design, phases.design_weights
    indicators = np.array([members for members in quantity if members is not None], dtype=float)
    in_domain = np.asarray(indicators.any(axis=0))
    influence = indicators * weights / (indicators @ weights)[:, None]
    if find_single_cluster_coefficients(design, indicators, influence, weights).any():
        se_lower = se_upper = np.nan
    else:
        se_lower = _compute_standard_error(phases, lower, in_domain)
        se_upper = _compute_standard_error(phases, upper, in_domain)

    df = (
        _NORMAL_DEGREES_OF_FREEDOM if design is None else design.count_degrees_of_freedom(in_domain)
    )
    width_in_se = np.nan_to_num(max(upper.value - lower.value, 0) / max(se_lower, se_upper, 1e-300))
    critical_value = _solve_imbens_manski(width_in_se, df, level)
    unseen_below, _ = np.sqrt(lower.unseen_variance)
    _, unseen_above = np.sqrt(upper.unseen_variance)
    return {
        "lower": lower.value,
        "upper": upper.value,
        "se_lower": se_lower,
        "se_upper": se_upper,
        "low": lower.value - critical_value * se_lower - unseen_below,
        "high": upper.value + critical_value * se_upper + unseen_above,
    }


def _solve_imbens_manski(width_in_se: float, df: float, level: float) -> float:
    """Return the c with ``F(c + width_in_se) - F(-c) = level``, where F is Student's t.

    Bounds that are widened by c standard errors then cover the quantity itself with the
    probability `level` (Imbens and Manski 2004).
    """

    def compute_excess_coverage(c: float) -> float:
        return special.stdtr(df, c + width_in_se) - special.stdtr(df, -c) - level

    return optimize.brentq(compute_excess_coverage, -1e3, 1e3)


def _compute_standard_error(phases: Phases, bound: _Bound, in_domain: Flags) -> float:
    """Return a bound's standard error, under the survey design if there is one."""
    design = phases.study.survey_design
    if design is None:
        variance = float(bound.errors @ bound.errors)
    else:
        deviations = design.compute_deviations(bound.errors[None], domain=in_domain)
        clusters = phases.follow_up.clusters if phases.follow_up else None
        # A finite population correction must not take away any of the second phase's variance.
        restored_errors = compute_restored_pieces(design, bound.second_phase_errors[None], clusters)
        variance = np.sum(deviations**2) + np.sum(restored_errors**2)
    return float(np.sqrt(variance + bound.unseen_variance.sum()))


def _bound_quantity(
    phases: Phases, follow_up: FollowUp | None, quantity: _Quantity, extremes: tuple[float, float]
) -> _Bound:
    """Give the arm's unknown outcomes the first of `extremes`, and the reference's the second."""
    bound = _bound_mean(phases, follow_up, quantity.in_arm, extremes)
    if quantity.in_reference is None:
        return bound
    return bound.subtract(_bound_mean(phases, follow_up, quantity.in_reference, extremes[::-1]))


def _bound_mean(
    phases: Phases, follow_up: FollowUp | None, in_arm: Flags, extremes: tuple[float, float]
) -> _Bound:
    """Estimate an arm's mean if every unknown outcome is the first of the two `extremes`.

    The contacts are weighted by their inverse selection probabilities, and scaled to the total
    weight of the units that they represent. Ineligible contacts are then left out.
    """
    n_units = len(in_arm)
    fill_value = extremes[0]
    weights = phases.design_weights * in_arm / (phases.design_weights @ in_arm)
    y = np.full(n_units, fill_value)
    is_observed = in_arm & ~phases.study.missing
    is_contact = np.zeros(n_units, dtype=bool)
    if follow_up is not None:
        is_contact = in_arm & follow_up.contacted & (follow_up.sought | follow_up.unverified)
        # A unit that may be ineligible counts as unknown. To leave a unit out moves the mean no
        # further than to give it the worst outcome.
        is_observed &= ~follow_up.unverified
    y[is_observed] = _inflate_spread(phases, is_observed, weights)
    if follow_up is None or not is_contact.any():
        mean = float(weights @ y)
        return _Bound(mean, weights * (y - mean), np.zeros(n_units), np.zeros(2))

    selection_probability = np.where(is_contact, follow_up.approach, 1.0)
    expanded_weights = weights / selection_probability
    is_eligible = ~follow_up.ineligible
    has_answered = is_contact & is_eligible & follow_up.reached & ~np.isnan(phases.known_outcomes)
    y[has_answered] = _inflate_spread(phases, has_answered, expanded_weights)

    is_represented = in_arm & _find_represented_units(follow_up)
    represented_weight = weights[is_represented].sum()
    contact_weights = (
        expanded_weights * is_contact * represented_weight / expanded_weights[is_contact].sum()
    )
    final_weights = np.where(is_represented, contact_weights, weights) * is_eligible
    eligible_share = final_weights.sum()
    mean = float(final_weights @ y / eligible_share)

    # The linearised error: a represented unit has the contacts' mean residual in the first phase,
    # and a contact has its own departure from that in the second.
    residuals = is_eligible * (y - mean) / eligible_share
    contacts_residual = contact_weights @ residuals / contact_weights.sum()
    second_phase = contact_weights * (residuals - contacts_residual)
    errors = weights * np.where(is_represented, contacts_residual, residuals) + second_phase

    # One more contact with an outcome that none has shown would have about this weight.
    odds_against_selection = 1 / follow_up.approach[is_represented] - 1
    unseen_weight = np.average(weights[is_represented] * odds_against_selection) / eligible_share
    contact_y = np.nan_to_num(phases.known_outcomes[is_contact & is_eligible], nan=fill_value)
    unseen_variance = unseen_weight**2 * compute_unseen_allowance(contact_y, np.array(extremes))
    return _Bound(mean, errors, second_phase * np.sqrt(1 - selection_probability), unseen_variance)


def _inflate_spread(phases: Phases, in_group: Flags, weights: Floats) -> Floats:
    """Return a group's outcomes, spread about their weighted mean by ``sqrt(n / (n - 1))``.

    Their sum of squares then gives a variance with the divisor n - 1. Under a survey design, which
    has its own divisors, they are returned as they are.
    """
    y = phases.known_outcomes[in_group]
    n = len(y)
    if n < 2 or phases.study.survey_design is not None:
        return y
    mean = np.average(y, weights=weights[in_group])
    return mean + (y - mean) * np.sqrt(n / (n - 1))


def _find_represented_units(follow_up: FollowUp) -> Flags:
    """Mark the units that could have been contacted, and are missing or may be ineligible."""
    is_uncertain = follow_up.sought | follow_up.unverified
    return is_uncertain & (follow_up.approach > 0) & ~follow_up.unreachable


def _describe_unrepresented_units(follow_up: FollowUp) -> list[str]:
    """Count the unknown outcomes that no contact represents, and which so get the limits."""
    notes = []
    n_skipped = int(follow_up.study.skipped.sum())
    if n_skipped:
        notes.append(
            f"{n_skipped:,} respondents skipped the item, and were given its lowest and highest "
            "value in turn."
        )
    n_unrepresented = int(np.sum(follow_up.sought & ~_find_represented_units(follow_up)))
    if n_unrepresented:
        notes.append(
            f"{n_unrepresented:,} of the {follow_up.sought.sum():,} missing units could not have "
            "been followed up. They too were given the lowest and the highest outcome, so the "
            "bounds cover the whole study."
        )
    return notes


def _warn_of_few_contacts(follow_up: FollowUp, weights: Floats, arms: list[Flags]) -> list[str]:
    """Warn once if some arm's effective number of contacts is small.

    With weights w and selection probabilities p over the represented units, that number is
    ``sum(w)**2 / sum(w**2 (1 / p - 1))``.
    """
    for in_arm in arms:
        is_represented = in_arm & _find_represented_units(follow_up)
        arm_weights = weights[is_represented]
        variance = arm_weights**2 @ (1 / follow_up.approach[is_represented] - 1)
        has_contacts = (in_arm & follow_up.approached).any()
        if has_contacts and arm_weights.sum() ** 2 < _MIN_EFFECTIVE_CONTACTS * variance:
            return _warn_of_small_arm() if len(arms) > 1 else _warn_of_small_sample()
    return []


def _warn_of_small_arm() -> list[str]:
    message = (
        f"The effective sample size of an arm's contacts is under {_MIN_EFFECTIVE_CONTACTS}, so "
        "the confidence interval may be too short. Contact more units in that arm."
    )
    return [warn(message)]


def _warn_of_small_sample() -> list[str]:
    note = f"The effective sample size of the contacts is under {_MIN_EFFECTIVE_CONTACTS}."
    return [warn_of_small_follow_up(), note]

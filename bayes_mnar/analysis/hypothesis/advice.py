"""Advice after a wave: whether to stop, and how likely the planned waves are to meet an aim.

A plan that stops for evidence has the aim of rejecting MAR. One that stops for precision has the
aim that the remaining waves would hardly narrow any interval. The user may add a margin of error
for the estimates, and a bound on their bias under MAR. The probabilities are predictive: the scores
at the later looks are simulated from their posterior, under the empirical prior on psi.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.analysis.estimates.estimate import estimate
from bayes_mnar.analysis.hypothesis.evidence import Evidence
from bayes_mnar.analysis.hypothesis.later_margins import (
    ORDINARY_CRITICAL_VALUE,
    Margin,
    Shortfall,
    count_answers_for_stop,
    find_shortfall,
)
from bayes_mnar.design.request import MIN_NARROWING, StopFor
from bayes_mnar.display import Result, format_pvalue
from bayes_mnar.errors import MnarError, suggest_name, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.hypothesis_tests.looks import draw_future_scores
from bayes_mnar.model.priors import EMPIRICAL_NU, EMPIRICAL_SCALE
from bayes_mnar.notes import split_by_severity
from bayes_mnar.numerics.compiled import Flags, Floats

Reason = Literal["evidence", "margin", "bias", "precision", "budget"]
"""Why to stop: one of the four kinds of aim is met, or no planned wave is left."""
Thresholds = float | Mapping[str, float] | None
"""A margin of error or a bias to get below: one for all outcomes, one for some by name, or none."""

_CONFIDENCE_LEVEL = 0.95
_MAX_KEY_SENTENCES = 3
_NARROWING_LABEL = "narrowing to come"
"""How the label of a precision aim starts in `Advice.to_frame`."""
_REASONS_IN_WORDS = {
    "evidence": "there is evidence against missing at random",
    "margin": "the margin of error is met",
    "bias": "the bias of assuming missing at random is below the size that you specified",
    "precision": "the remaining waves would narrow each interval by less than 10%",
    "budget": "the planned budget is spent",
}
_TRACING_REASONS_IN_WORDS = _REASONS_IN_WORDS | {
    "evidence": "there is evidence that loss is informative",
    "bias": "the bias of assuming noninformative loss is below the size that you specified",
}


@dataclass(frozen=True, eq=False, repr=False)
class Advice(Result):
    """Advice on whether to draw the next wave, from the ``advice()`` of a test.

    The estimates that the aims refer to are the plan's target, or else the means. Predictions use
    the variance and the answer rate seen so far, and so are rough after a small wave.
    """

    reason: Reason | None
    """Why to stop, or None to go on.

    - ``"evidence"``: the test has rejected, and the plan stops for evidence.
    - ``"precision"``: the remaining waves would narrow each interval by less than 10%, and the
      plan stops for precision.
    - ``"margin"``: each estimate's 95% margin of error is below `margin`.
    - ``"bias"``: each 95% interval for the bias under MAR lies within `bias` of 0.
    - ``"budget"``: no planned wave is left.
    """
    probability: float
    """The predictive probability that an aim is met by the last planned wave.

    It is based on the scores so far and the empirical prior on psi. If the plan stops for
    precision, it counts only a specified margin or bias, and is 1 if there is neither. If the plan
    stops for evidence, a margin has the probability 0 or 1, according to its predicted value. Each
    bias is assumed to move with its outcome's score, which is close for a mean and rough for a
    coefficient."""
    table: pd.DataFrame
    """A row for each aim, as `to_frame` returns it."""
    contacts_left: int
    """The number of contacts in the planned waves to come."""
    pending: int
    """The number of contacts who may yet answer."""
    notes: tuple[str, ...] = ()
    stop_for: StopFor = "evidence"
    """The plan's stopping rule: ``"evidence"`` or ``"precision"``."""
    narrowing: float | None = None
    """If the plan stops for precision, the largest proportion by which the remaining waves would
    narrow an interval."""
    has_enough_answers: bool = True
    """Whether there are enough answers to stop early for precision.

    That takes 20 answers, and for a numeric outcome also 10 times the squared skewness of the
    respondents' values."""
    shortfall: Shortfall | None = None
    """What the specified margin would take, if the planned waves are predicted to miss it."""
    _aim_kinds: tuple[Reason, ...] = ()
    """The kind of each row of the table."""
    _is_tracing: bool = False
    """Whether the test is that of informative loss."""

    @property
    def contacts_needed(self) -> int | None:
        """The total number of contacts that the specified margin would take.

        It is None if the planned waves are predicted to reach the margin, or if no number of
        contacts would. Draw the extra contacts with ``next_wave(n_recover=...)``.
        """
        return None if self.shortfall is None else self.shortfall.n_contacts

    @property
    def stop(self) -> bool:
        """Whether the advice is to stop."""
        return self.reason is not None

    @property
    def title(self) -> str:
        """The advice in one sentence."""
        if self.reason:
            reasons = _TRACING_REASONS_IN_WORDS if self._is_tracing else _REASONS_IN_WORDS
            text = f"Stop: {reasons[self.reason]}."
        elif self.stop_for == "precision":
            text = "Go on: the estimates can still gain precision."
        else:
            text = "Go on: no criterion for stopping is met yet."
        return f"Provisional advice. {text}" if self.pending else text

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each aim.

        Returns
        -------
        pandas.DataFrame
            The column `now` is the current value, and the aim is `met` if that is below `needed`.
            `probability` is the predictive probability that it is met by the last planned wave.
            The rows are:

            - ``p-value``, which is there even if the plan does not stop for evidence.
            - ``margin of error``, for each estimate, if a margin was specified.
            - ``largest bias``, the end of the bias's interval that is furthest from 0, if a bias
              was specified.
            - ``narrowing to come``, the proportion by which the remaining waves would narrow the
              interval, if the plan stops for precision.
        """
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed, with a row for each criterion for stopping."""
        rows = {}
        for kind, (label, aim) in zip(self._aim_kinds, self.table.iterrows(), strict=True):
            current = aim["now"]
            threshold = aim["needed"]
            probability = round(aim["probability"], 2)
            if kind == "evidence":
                current = format_pvalue(current)
            elif kind == "precision":
                label = label.replace(_NARROWING_LABEL, "further narrowing of the interval", 1)
                current = None if np.isnan(current) else f"{current:.0%}"
                threshold = f"{threshold:.0%}"
                probability = np.nan  # Nothing is left to narrow after the last wave.
            rows[label] = [current, threshold, "yes" if aim["met"] else "no", probability]
        headings = ["current", "stop if below", "met", "probability by last wave"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=headings)
        if self.stop_for == "evidence":
            return table
        if len(table) == 1:  # The p-value is all that there is to show, and is no reason to stop.
            return table[["current"]]
        return table.drop("p-value").dropna(axis=1, how="all")

    def conclusion(self) -> str:
        """Say what the remaining contacts would bring, and what to do next."""
        sentences = self._list_findings()
        if self.stop_for == "precision" and not self.has_enough_answers:
            sentences.append(
                "A skewed outcome needs many answers, because a small sample may lack its large "
                "values."
            )
        if self.shortfall is not None and self.shortfall.n_contacts is None:
            sentences.append("With few answers or few events, the predicted margin is too high.")
        return " ".join(sentences)

    def _list_key_sentences(self) -> list[str]:
        return self._list_findings()[:_MAX_KEY_SENTENCES]

    def _list_findings(self) -> list[str]:
        """Return the sentences that bear on the decision, the most important first."""
        sentences = []
        if self.pending:
            sentences.append(f"Record the {self.pending:,} pending contacts before you decide.")
        if self.stop_for == "precision":
            sentences += self._describe_gain_in_precision()
        else:
            sentences.append(self._describe_gain_in_evidence())
        if self.shortfall is not None:
            sentences.append(self.shortfall.describe())
        if not (self.stop or self.pending):
            sentences.append("Draw the next wave with next_wave().")
        return sentences

    def _describe_gain_in_evidence(self) -> str:
        contacts = f"{self.contacts_left:,} contacts"
        if self.reason is None:
            return (
                f"The probability that the remaining {contacts} meet a criterion is "
                f"{self.probability:.0%}, given the results so far and the prior on psi."
            )
        if self.reason == "budget":
            return (
                "A further wave would narrow the intervals, but testing again would raise the "
                "Type I error rate."
            )
        if self.contacts_left:
            return f"Stopping saves {contacts}, although they would narrow the intervals."
        return "No planned wave is left."

    def _describe_gain_in_precision(self) -> list[str]:
        if not self.contacts_left:
            return ["No planned wave is left."]
        contacts = f"The remaining {self.contacts_left:,} contacts"
        if self.narrowing is None:
            return [f"{contacts} are needed, because an outcome has no interval yet."]
        n_intervals = self._aim_kinds.count("precision")
        intervals = "the interval by about" if n_intervals == 1 else "the intervals by up to"
        sentences = [f"{contacts} would narrow {intervals} {self.narrowing:.0%}."]
        if not self.has_enough_answers:
            sentences.append("There are too few answers so far to stop for precision.")
        has_stated_aim = "margin" in self._aim_kinds or "bias" in self._aim_kinds
        if self.reason == "precision" and has_stated_aim:
            sentences.append(
                "Your stated aim is not met, and going on would meet it with probability "
                f"{self.probability:.2f}."
            )
        return sentences


class _Aim(NamedTuple):
    """A figure that must fall below a threshold."""

    kind: Reason
    label: str
    current_value: float
    threshold: float
    is_met_later: Flags
    """Of shape (later looks, draws): whether the figure is below it in each simulated future."""
    shortfall: Shortfall | None = None
    """For a margin that the planned waves are predicted to miss, what it would take."""
    is_reliable: bool = True
    """Whether the figure rests on enough answers to decide a stop."""

    @property
    def is_met(self) -> bool:
        """Whether the figure is below the threshold already."""
        return self.is_reliable and self.current_value < self.threshold

    @property
    def probability(self) -> float:
        """The predictive probability that the aim is met, now or at some later look."""
        return 1.0 if self.is_met else self.is_met_later.any(axis=0).mean()


class _LaterLooks(NamedTuple):
    """What sets the width of an interval at the planned looks to come."""

    growth: Floats
    """Of shape (later looks, 1): the information, as a multiple of the latest look's."""
    critical_values: Floats
    """Of the same shape: the multiple of a standard error that an interval reaches to each side."""
    current_critical_value: float
    """The same at the latest look."""
    interval_critical_values: Floats
    """Of shape (1 + later looks, 1): the multiples that `estimate` uses, now and at each of them.
    They are the ordinary one if the waves stop for precision."""


class _Bias(NamedTuple):
    """The estimated bias under MAR, and its interval with the allowance for the looks.

    A stop for a small bias depends on the estimate, so it needs that allowance under either rule.
    """

    estimate: float
    low: float
    high: float

    @classmethod
    def from_row(cls, row: pd.Series, later_looks: _LaterLooks) -> "_Bias":
        """Take the bias from one `row` of the table of estimates."""
        widening = later_looks.current_critical_value / later_looks.interval_critical_values[0, 0]
        low = row["bias"] - widening * (row["bias"] - row["bias_low"])
        high = row["bias"] + widening * (row["bias_high"] - row["bias"])
        return cls(row["bias"], low, high)

    @property
    def bound(self) -> float:
        """How far from 0 the interval reaches."""
        return float(np.maximum(abs(self.low), abs(self.high)))


def compute_advice(
    evidence: Evidence, margin: Thresholds, bias: Thresholds, doubts: tuple[str, ...]
) -> Advice:
    """Advise to stop if some kind of aim is met, or if no planned wave is left.

    A kind with several aims, such as a margin for each outcome, is met when all of them are met at
    the same look. The `doubts` about the test's level become notes if MAR is rejected.
    """
    outcomes = list(evidence.pvalues.columns)
    thresholds: dict[Reason, dict[str, float]] = {
        "margin": _read_thresholds("margin", margin, outcomes),
        "bias": _read_thresholds("bias", bias, outcomes),
    }
    later_scores = _simulate_later_scores(evidence)
    for_precision = evidence.follow_up.stops_for_precision
    has_waves_left = len(evidence.schedule.growth) > 0
    notes = list(doubts) if evidence.rejected and not for_precision else []
    aims = [_build_evidence_aim(evidence, later_scores)]
    for outcome in outcomes:
        outcome_thresholds = {
            kind: by_outcome[outcome]
            for kind, by_outcome in thresholds.items()
            if outcome in by_outcome
        }
        if for_precision and has_waves_left:
            outcome_thresholds["precision"] = MIN_NARROWING
        if outcome_thresholds:
            aims += _build_estimate_aims(evidence, outcome, outcome_thresholds, later_scores, notes)

    deciding_aims = aims[1:] if for_precision else aims
    reason, probability = _decide(deciding_aims, has_waves_left=has_waves_left)
    table = pd.DataFrame(
        [(aim.current_value, aim.threshold, aim.is_met, aim.probability) for aim in aims],
        pd.Index([aim.label for aim in aims], name="aim"),
        ["now", "needed", "met", "probability"],
    )
    n_contacts_left = _count_contacts_left(evidence.follow_up)
    n_pending = int(evidence.follow_up.pending.sum())
    shortfalls = [aim.shortfall for aim in aims if aim.shortfall is not None]
    return Advice(
        reason,
        probability,
        table,
        n_contacts_left,
        n_pending,
        tuple(notes),
        stop_for="precision" if for_precision else "evidence",
        narrowing=_find_largest_narrowing(aims),
        has_enough_answers=all(aim.is_reliable for aim in aims),
        shortfall=max(shortfalls, key=lambda short: short.n_contacts or np.inf, default=None),
        _aim_kinds=tuple(aim.kind for aim in aims),
        _is_tracing=evidence.follow_up.is_tracing,
    )


def _decide(aims: list[_Aim], *, has_waves_left: bool) -> tuple[Reason | None, float]:
    """Return the reason to stop, if any, and the probability that the planned waves meet an aim."""
    aims_by_kind: dict[Reason, list[_Aim]] = {}
    for aim in aims:
        aims_by_kind.setdefault(aim.kind, []).append(aim)
    kinds_met = [kind for kind, group in aims_by_kind.items() if all(aim.is_met for aim in group)]
    # Nothing is left to narrow after the last wave, so that aim says nothing of success.
    aims_by_kind.pop("precision", None)
    stated_kinds_met = [kind for kind in kinds_met if kind != "precision"]
    if stated_kinds_met:
        return stated_kinds_met[0], 1.0

    reason: Reason | None = None if has_waves_left else "budget"
    if kinds_met:
        reason = "precision"
    if not aims_by_kind:
        return reason, 1.0
    is_met_later = [  # Of shape (kinds, later looks, draws).
        np.all([aim.is_met_later for aim in group], axis=0) for group in aims_by_kind.values()
    ]
    return reason, float(np.any(is_met_later, axis=(0, 1)).mean())


def _find_largest_narrowing(aims: list[_Aim]) -> float | None:
    """Return the most that the remaining waves would narrow an interval, if that can be judged."""
    narrowing = [aim.current_value for aim in aims if aim.kind == "precision"]
    return max(narrowing) if narrowing and np.isfinite(narrowing).all() else None


def _read_thresholds(
    argument: str, thresholds: Thresholds, outcomes: list[str]
) -> dict[str, float]:
    """Check the `argument` "margin" or "bias", and return its threshold by outcome."""
    if thresholds is None:
        return {}
    if isinstance(thresholds, Mapping):
        by_outcome = dict(thresholds)
    else:
        by_outcome = dict.fromkeys(outcomes, thresholds)
    for name, size in by_outcome.items():
        if name not in outcomes:
            raise MnarError(
                f"{argument}= names {name!r}, which is not an outcome. "
                f"{suggest_name(name, outcomes)}"
            )
        if isinstance(size, bool) or not (isinstance(size, Real) and 0 < float(size) < np.inf):
            raise MnarError(
                f"{argument}= must be a positive number in the estimate's units, not {size!r}."
            )
    return by_outcome


def _count_contacts_left(follow_up: FollowUp) -> int:
    """Count the contacts of the planned waves to come, or under a budget in money, expect them."""
    if follow_up.plan is None or not follow_up.chances_ahead:
        return 0
    is_contactable = follow_up.study.sample.contactable & ~follow_up.unreachable
    if follow_up.plan.request.budget.money is not None:
        probability_left = follow_up.chances_ahead[-1] - follow_up.probability
        return round(probability_left[is_contactable].sum())
    wave = follow_up.plan.waves[follow_up.wave - 1]
    n_planned = wave.totals_ahead[-1] - wave.spent
    n_available = int(np.sum(is_contactable & ~follow_up.approached))
    return round(min(n_planned, n_available))


def _simulate_later_scores(evidence: Evidence) -> Floats:
    """Draw the standardised scores at the later looks, as an array (later looks, scores, draws).

    Each score's mean is its precision times the effect of one standard deviation of z on the log
    odds. That effect has the empirical prior, a Student's t.
    """
    growth = evidence.schedule.growth
    scores = [score for score in evidence.latest_scores if score is not None]
    if not (scores and len(growth)):
        return np.zeros((len(growth), 0, 1))
    precision = np.concatenate(
        [np.full(len(score.standardised), score.precision) for score in scores]
    )

    def compute_log_prior(score_means: Floats) -> Floats:
        t = score_means / (EMPIRICAL_SCALE * precision[:, None])
        return -(EMPIRICAL_NU + 1) / 2 * np.log1p(t**2 / EMPIRICAL_NU)

    current_scores = np.concatenate([score.standardised for score in scores])
    return np.array(
        draw_future_scores(
            evidence.null_distributions[-1], current_scores, compute_log_prior, growth
        )
    )


def _mark_never_met(later_scores: Floats) -> Flags:
    """Return False for each later look and draw."""
    n_looks, _, n_draws = later_scores.shape
    return np.zeros((n_looks, n_draws), bool)


def _build_evidence_aim(evidence: Evidence, later_scores: Floats) -> _Aim:
    """Return the aim that the p-value falls below alpha, which is to cross the boundary."""
    distribution = evidence.null_distributions[-1]
    levels = evidence.looks.with_future_looks(evidence.schedule.growth).compute_nominal_levels(
        evidence.alpha
    )
    later_levels = levels[len(evidence.looks) :]
    is_crossed = _mark_never_met(later_scores)
    if distribution.n_outcomes:  # Some outcome could be tested.
        for look, scores in enumerate(later_scores):
            is_crossed[look] = distribution.count_crossings(scores, later_levels[look]) > 0
    return _Aim("evidence", "p-value", evidence.pvalue, evidence.alpha, is_crossed)


def _build_estimate_aims(
    evidence: Evidence,
    outcome: str,
    thresholds: dict[Reason, float],
    later_scores: Floats,
    notes: list[str],
) -> list[_Aim]:
    """Return the aims for the margin of error and the bias of each planned estimate of an outcome.

    The estimates' warnings are appended to `notes`.
    """
    never_met = _mark_never_met(later_scores)
    try:
        estimates = estimate(evidence.follow_up.of(outcome), level=_CONFIDENCE_LEVEL)
    except MnarError as error:
        notes.append(warn(f"{outcome!r} has no estimate yet, so its aims are not met. {error}"))
        return [
            _Aim(kind, f"{kind} of {outcome}", np.nan, threshold, never_met)
            for kind, threshold in thresholds.items()
        ]
    warnings, _ = split_by_severity(estimates.notes)
    notes += warnings

    follow_up = evidence.follow_up.of(outcome)
    later_looks = _describe_later_looks(evidence)
    score_changes = _compute_score_changes(evidence, outcome, later_scores, later_looks.growth)
    n_answers = int(follow_up.recovered.sum())
    is_early_stop_for_precision = follow_up.stops_for_precision and len(later_looks.growth) > 0
    is_reliable = not is_early_stop_for_precision or n_answers >= count_answers_for_stop(follow_up)
    aims = []
    for label, row in estimates.primary_rows.iterrows():
        quantity = f"{label} of {outcome}" if len(evidence.latest_scores) > 1 else label
        margin = Margin.from_row(row, later_looks.interval_critical_values[0, 0])
        later_margins = margin.predict(later_looks.growth, later_looks.interval_critical_values[1:])
        if "margin" in thresholds:
            threshold = thresholds["margin"]
            shortfall = None
            if margin.now >= threshold and not (later_margins < threshold).any():
                shortfall = find_shortfall(follow_up, margin, threshold)
            possible_margins = later_margins  # The same in every draw, over which it is broadcast.
            if follow_up.stops_for_precision:
                possible_margins = margin.simulate(
                    later_looks.growth, n_answers, never_met.shape[1]
                )
            is_met = never_met | (possible_margins < threshold)
            name = f"margin of error, {quantity}"
            aims.append(_Aim("margin", name, margin.now, threshold, is_met, shortfall))
        if "bias" in thresholds:
            threshold = thresholds["bias"]
            bias = _Bias.from_row(row, later_looks)
            is_met = never_met
            if score_changes is not None:
                is_met = _predict_bias_bounds(bias, score_changes, later_looks) < threshold
            aims.append(_Aim("bias", f"largest bias, {quantity}", bias.bound, threshold, is_met))
        if "precision" in thresholds:
            narrowing = 1 - later_margins[-1, 0] / margin.now
            name = f"{_NARROWING_LABEL}, {quantity}"
            aims.append(_Aim("precision", name, narrowing, thresholds["precision"], ~never_met))
    return [aim._replace(is_reliable=is_reliable) for aim in aims]


def _describe_later_looks(evidence: Evidence) -> _LaterLooks:
    """Return the information and the critical value of one estimate at each look to come."""
    schedule = evidence.schedule
    n_taken = len(schedule.taken)
    critical_values = schedule.taken.with_future_looks(schedule.growth).compute_boundaries(
        1 - _CONFIDENCE_LEVEL
    )
    interval_critical_values = critical_values[n_taken - 1 :, None]
    if evidence.follow_up.stops_for_precision:
        interval_critical_values = np.full_like(interval_critical_values, ORDINARY_CRITICAL_VALUE)
    return _LaterLooks(
        growth=np.maximum(schedule.growth, 1.0)[:, None],
        critical_values=critical_values[n_taken:, None],
        current_critical_value=critical_values[n_taken - 1],
        interval_critical_values=interval_critical_values,
    )


def _compute_score_changes(
    evidence: Evidence, outcome: str, later_scores: Floats, growth: Floats
) -> Floats | None:
    """Return what the later contacts add to an outcome's first score, per unit of information.

    The shape is (later looks, draws). It is None if the outcome has no score, or no look is left.
    """
    position = evidence.pvalues.columns.get_loc(outcome)
    score = evidence.latest_scores[position]
    if score is None or not len(later_scores):
        return None
    first_term = evidence.null_distributions[-1].outcome.searchsorted(position)
    return later_scores[:, first_term] / np.sqrt(growth) - score.standardised[0] / growth


def _predict_bias_bounds(bias: _Bias, score_changes: Floats, later_looks: _LaterLooks) -> Floats:
    """Predict how far from 0 the interval of the bias will reach, at each later look and draw.

    The standardised bias is taken to move as the outcome's score does, with the opposite sign.
    """
    bias_margin = (bias.high - bias.low) / 2
    bias_se = bias_margin / later_looks.current_critical_value
    later_bias = bias.estimate / later_looks.growth - bias_se * score_changes
    later_margins = later_looks.critical_values * bias_se / np.sqrt(later_looks.growth)
    return np.abs(later_bias) + later_margins

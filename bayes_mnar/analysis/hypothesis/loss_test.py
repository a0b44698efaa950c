"""The test of informative loss in a tracing study, with the hazard ratio after loss.

`mnar_test` hands a censored outcome to `run_loss_test`. The model and its statistic are in
`hypothesis_tests.proportional_hazards`, and the looks are joined as for any other outcome.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.analysis.estimates.risks import estimate_risks
from bayes_mnar.analysis.hypothesis.evidence import Score, collect_evidence
from bayes_mnar.analysis.hypothesis.study_verdict import Verdict
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.analysis.wave_information import build_schedule, has_looks
from bayes_mnar.bayes.survival import DEFAULT_PSI_SD
from bayes_mnar.data.timing import EVENT
from bayes_mnar.display import format_estimate, format_number, state_pvalue
from bayes_mnar.errors import FitError, MnarError, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.hypothesis_tests.joint_scores import compute_critical_score
from bayes_mnar.hypothesis_tests.methods import build_flexible_terms
from bayes_mnar.hypothesis_tests.proportional_hazards import ProportionalHazardsTest, Spells
from bayes_mnar.model.priors import EMPIRICAL_SCALE
from bayes_mnar.model.whitening import whiten_independent_terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HAZARD_RATIO = "hazard ratio after loss"
_MIN_EXPECTED_EVENTS = 5


@dataclass(frozen=True, eq=False, repr=False)
class LossTest(Verdict):
    """The test of informative loss in a tracing study, from `mnar_test`.

    The null hypothesis is that lost patients have the same hazard as patients in care with the same
    covariates. The test is the likelihood ratio test of the time-varying term "already lost" in a
    Cox model, with Breslow's treatment of ties. It adjusts for the formula's terms and a spline in
    each numeric covariate. With a survey design or paradata, the statistic is divided by its design
    effect. With competing events, it concerns the event of interest.
    """

    test: ProportionalHazardsTest
    """The test at the latest look."""
    notes: tuple[str, ...] = ()

    @property
    def statistic(self) -> float:
        """The test statistic at the latest look."""
        return self.test.statistic

    @property
    def df(self) -> int:
        """The degrees of freedom, which are 1."""
        return 1

    @property
    def hazard_ratio(self) -> float:
        """The hazard after loss divided by the hazard in care, at the same time and covariates.

        If the ratio differs between patients, this is an average over the traced patients.
        """
        return float(np.exp(self.test.psi))

    @property
    def psi(self) -> pd.Series:
        """The log of that hazard ratio."""
        return pd.Series({"after loss": self.test.psi}, name="psi")

    @property
    def psi_se(self) -> pd.Series:
        """The standard error of psi."""
        return pd.Series({"after loss": self.test.psi_se}, name="psi")

    def confidence_interval(self, level: float = 0.95) -> pd.DataFrame:
        """Return the hazard ratio's profile likelihood interval, which agrees with the test.

        After waves it is wider than an ordinary interval, and is valid wherever they stop.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            One row, with the columns `low` and `high`.
        """
        level = limits.require_proportion("level", level)
        interval = self.test.compute_interval(self.evidence.looks.adjust_confidence_level(level))
        return pd.DataFrame([np.exp(interval)], [_HAZARD_RATIO], ["low", "high"])

    @cached_property
    def _table(self) -> pd.DataFrame:
        table = self.confidence_interval(1 - self.alpha)
        table.insert(0, "estimate", self.hazard_ratio)
        return table.assign(pvalue=self.pvalue)

    def tipping_point(self, deltas: object = None) -> NoReturn:
        """Raise an error: use ``estimate(follow_up).tipping_point()`` for a tracing study."""
        raise MnarError(
            "A tracing study has tipping points for its risks, and not for its test. Use "
            "estimate(follow_up).tipping_point()."
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the corrected and uncorrected curves, or with waves the statistic's boundary."""
        follow_up = self.follow_up
        if has_looks(follow_up):
            return self.evidence.plot(ax)
        times = follow_up.times or follow_up.lost_patients.default_times
        return estimate_risks(Phases.from_follow_up(follow_up), times).plot(ax)

    @property
    def headline(self) -> str:
        """The verdict in one clause."""
        if not self.rejected:
            clause = "there is no clear evidence that loss is informative"
            return f"{clause} so far" if self.follow_up.chances_ahead else clause
        if self.is_doubted:
            return "loss seems to be informative, but this may be a false alarm"
        return "there is evidence that loss is informative"

    @property
    def title(self) -> str:
        """The test's statistic and p-value, or with waves its verdict."""
        if has_looks(self.follow_up):
            return self._state_decision()
        return self._mark_if_provisional(
            f"Test of informative loss: statistic {self.statistic:.4g} on 1 df, "
            f"{state_pvalue(self.pvalue, 4)}"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the hazard ratio's `estimate`, `low` and `high` at ``1 - alpha``, and `pvalue`."""
        return self._table.copy()

    def describe_hazard_ratio(self) -> str:
        """State the hazard ratio with its interval, and the events behind it."""
        timing = self.follow_up.lost_patients.timing
        ratio, low, high, _ = (format_number(value, digits=3) for value in self._table.iloc[0])
        spells = self.test.spells
        n_after_loss = np.sum(spells.had_event & spells.is_lost)
        n_in_care = np.sum(spells.had_event & ~spells.is_lost)
        return (
            f"After loss, the hazard of {timing.name_event(EVENT)} is "
            f"{format_estimate(ratio, low, high)} times that of patients in care, at the same time "
            f"and with the same covariates. This ratio is based on {n_after_loss:,} events among "
            f"{self.follow_up.recovered.sum():,} traced patients, and {n_in_care:,} events in care."
        )

    @property
    def _null_hypothesis(self) -> str:
        return "loss is noninformative"

    def conclusion(self) -> str:
        """State the verdict and the hazard ratio."""
        sentences = []
        if not has_looks(self.follow_up):  # With waves, the title gives the verdict.
            sentences.append(f"At the {self.alpha:.3g} level, {self.headline}.")
        sentences += self._list_cautions()
        sentences.append(self.describe_hazard_ratio())
        sentences += self._describe_waves()
        return " ".join(sentences)


def run_loss_test(follow_up: FollowUp, alpha: float) -> LossTest:
    """Do the work of `mnar_test` for a censored outcome."""
    test = _fit_one_look(follow_up)
    evidence, notes = collect_evidence(
        follow_up,
        alpha,
        build_schedule(follow_up),
        {follow_up.outcomes[0]: _summarise_score(test)},
        lambda earlier, _: _summarise_score(_fit_one_look(earlier)),
    )
    notes += _warn_of_few_events(follow_up)
    if test.design is not None:
        notes.append(
            f"The test is design-based: it allows for {test.design.survey!r}, with "
            f"{test.design.count_degrees_of_freedom():,} degrees of freedom."
        )
    return LossTest("lrt", alpha, follow_up, evidence, test, (*notes, *follow_up.notes))


def _fit_one_look(follow_up: FollowUp) -> ProportionalHazardsTest:
    test = ProportionalHazardsTest(
        build_spells(follow_up.with_values()), follow_up.study.survey_design
    )
    if not test.has_overlap:
        raise FitError(
            "Traced patients and patients in care were never both at risk when an event occurred, "
            "so there is nothing to compare. Check that each traced patient's time was updated to "
            "that of the event, or to when the patient was last known to be event-free."
        )
    return test


def build_spells(follow_up: FollowUp) -> Spells:
    """Return every patient's time in care, and then each traced patient's time after loss.

    The covariate terms are the formula's and a spline in each number, so that a curved effect of
    age, say, is not taken for an effect of loss.
    """
    study = follow_up.study
    last_seen = follow_up.lost_patients.timing.observed_time
    traced = np.flatnonzero(follow_up.recovered)
    traced_time = follow_up.exit_times[traced]
    had_traced_event = follow_up.values[traced] == EVENT
    # An event on the day of the last visit came after the loss, which is moved to just before it.
    is_same_day = had_traced_event & (traced_time <= last_seen[traced])
    time_in_care = last_seen.copy()
    time_in_care[traced[is_same_day]] = np.nextafter(traced_time[is_same_day], -np.inf)

    had_event = np.concatenate([study.raw == EVENT, had_traced_event])
    flexible_terms = build_flexible_terms(study.units, float(had_event.sum()))
    terms = np.vstack([np.ones(len(study)), flexible_terms])
    is_kept, whitening = whiten_independent_terms(terms)
    whitened_terms = (whitening @ terms[is_kept])[1:]  # The first is the intercept.

    patient = np.concatenate([np.arange(len(study)), traced])
    design = study.survey_design
    weights = np.ones(len(study)) if design is None else design.weights / design.weights.mean()
    spell_weights = weights[patient]
    if follow_up.test_weights is not None:
        spell_weights[len(study) :] *= follow_up.test_weights[traced]
    return Spells(
        start=np.concatenate([np.full(len(study), -np.inf), time_in_care[traced]]),
        stop=np.concatenate([time_in_care, traced_time]),
        had_event=had_event,
        is_lost=np.arange(len(patient)) >= len(study),
        terms=whitened_terms[:, patient],
        weights=spell_weights,
        patient=patient,
    )


def _summarise_score(test: ProportionalHazardsTest) -> Score:
    """Return the test as a standard normal score, for the boundary and the advice.

    The advice has the empirical prior's shape, which is here given the default prior's scale.
    """
    standardised = np.sign(test.psi) * compute_critical_score(np.array([test.pvalue]))
    precision = np.sqrt(test.null_precision) * DEFAULT_PSI_SD / EMPIRICAL_SCALE
    return Score(test.pvalue, standardised, np.ones((1, 1)), float(precision))


def _warn_of_few_events(follow_up: FollowUp) -> list[str]:
    """Warn if the traced patients would have had few events at the hazard of those in care."""
    is_traced = follow_up.recovered[follow_up.study.missing]
    n_expected = follow_up.expected_events[is_traced].sum()
    if n_expected >= _MIN_EXPECTED_EVENTS:
        return []
    message = (
        "The p-value is approximate, because few events are expected among the traced patients. "
        f"At the hazard of patients in care they would have {n_expected:.1f}. Trace more patients."
    )
    return [warn(message)]

"""What the results of the MNAR test have in common, whether it is of one outcome or of several."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from bayes_mnar.analysis.hypothesis.advice import Advice, Thresholds, compute_advice
from bayes_mnar.analysis.hypothesis.evidence import Evidence
from bayes_mnar.analysis.wave_information import has_looks
from bayes_mnar.display import Result
from bayes_mnar.errors import hold_warnings
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.notes import Kind, Note

_MAX_KEY_SENTENCES = 3
_CAUSES_OF_FALSE_ALARMS = {
    Kind.LACK_OF_FIT: "the missingness model shows lack of fit",
    Kind.INVALID_SCHEME: "recovery depends on the covariates in a way that the test ignores",
    Kind.OTHER_UNITS: "the recovered values may be in other units of measurement",
    Kind.SURVEY_IGNORED: "the test ignores the survey design",
    Kind.INELIGIBLE_RESPONDENTS: "some respondents may be ineligible",
    Kind.OVERFITTING: "your model's predictions may be overfitted",
    Kind.OMITTED: "the missingness model may omit covariates that your predictions use",
}


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Result):
    """Whether MAR is rejected for a whole study: the base of every result of `mnar_test`."""

    method: str
    """The test that was used: ``"lrt"``, ``"score"``, ``"firth"`` or ``"simulated"``."""
    alpha: float
    """The level of the test."""
    follow_up: FollowUp
    """The follow-up that was tested."""
    evidence: Evidence
    """Every outcome's p-value after every wave."""
    aims: Mapping[str, Thresholds] = field(default_factory=dict, kw_only=True)
    """The default "margin" and "bias" of `advice`, which the printout uses too."""

    @property
    def plan(self) -> Plan | None:
        """The plan on which the answers were recorded, or None for an external follow-up.

        It does not hold those answers. To store them, save the `follow_up`.
        """
        return self.follow_up.plan_as_given

    @property
    def pvalue(self) -> float:
        """The p-value of psi = 0, allowing for all the outcomes and the planned waves so far.

        With waves, it is the smallest level at which the test would have crossed its boundary
        after some wave.
        """
        return self.evidence.pvalue

    @property
    def rejected(self) -> bool:
        """Whether MAR is rejected at the level `alpha`."""
        return self.evidence.rejected

    @property
    def looks(self) -> pd.DataFrame:
        """The interim analyses ("looks"), with a row for each wave so far.

        - `contacts`, `recovered`: the cumulative counts.
        - `information`: the fraction of the planned information. It comes from the selection
          probabilities and the answer rate, and never from the recovered outcomes.
        - `z`, `boundary`: the outcomes' largest statistic and the stopping boundary, as absolute
          normal scores.
        - `nominal_pvalue`, `nominal_level`: the same two as p-values.
        - `crossed`, `planned`: whether the boundary was crossed, and the wave was planned.
        """
        return self.evidence.tabulate_looks()

    @property
    def false_alarm(self) -> float:
        """The Type I error rate over the waves so far. Unplanned waves raise it above `alpha`."""
        return self.evidence.looks.compute_type_one_error(self.alpha)

    def advice(self, *, margin: Thresholds = None, bias: Thresholds = None) -> Advice:
        """Advise whether to stop after this wave, or to draw the next.

        A plan with ``stop_for="evidence"`` stops once the test rejects. A plan with
        ``stop_for="precision"`` stops once the remaining waves would narrow each interval by less
        than 10%. Do not end such a plan because of the test: its intervals would have too low a
        coverage. Either plan also stops for a margin or a bias that you specify here, which cannot
        raise the Type I error rate.

        Parameters
        ----------
        margin : float or dict, optional
            Stop once the estimate's 95% margin of error is below this. A number applies to every
            outcome, and a dict to those that it names. The default is the margin that the plan's
            budget was chosen for, if any.
        bias : float or dict, optional
            Stop once the 95% interval for the bias under MAR lies within this distance of 0. That
            interval allows for the interim analyses under either stopping rule.

        Returns
        -------
        Advice
            `stop`, its `reason`, and the predictive `probability` that the planned waves will meet
            an aim. If they will miss the margin, `contacts_needed` is what it would take.
        """
        if margin is None:
            planned_margin = self.plan.request.margin if self.plan else None
            margin = self.aims.get("margin", planned_margin)
        if bias is None:
            bias = self.aims.get("bias")
        return compute_advice(self.evidence, margin, bias, self.doubts)

    @property
    def doubts(self) -> tuple[Note, ...]:
        """The serious warnings, which mean that the test may not hold its level."""
        return self.follow_up.doubts

    @property
    def is_doubted(self) -> bool:
        """Whether a rejection may be a false alarm, after a failed check or unplanned waves."""
        return bool(self.doubts) or self.evidence.depends_on_unplanned_looks

    @property
    def headline(self) -> str:
        """The verdict in one clause."""
        if not self.rejected:
            clause = "there is no clear evidence against missing at random"
            return f"{clause} so far" if self.follow_up.chances_ahead else clause
        if self.is_doubted:
            return "missing at random is rejected, but this may be a false alarm"
        return "there is evidence against missing at random"

    def _mark_if_provisional(self, title: str) -> str:
        return f"Provisional: {title}" if self.follow_up.pending.any() else title

    def _state_decision(self) -> str:
        """Return the verdict and its p-value as the title of a test over outcomes or looks."""
        figures = self.evidence.pvalue_text
        if self.evidence.multiplicity_text:
            figures += f", allowing for {self.evidence.multiplicity_text}"
        sentence = f"{self.headline} ({figures}; alpha = {self.alpha:.3g})."
        title = self._mark_if_provisional(sentence)
        return title[0].upper() + title[1:]

    @property
    def _null_hypothesis(self) -> str:
        return "the data are missing at random"

    def _list_key_sentences(self) -> list[str]:
        sentences = self._list_doubts_about_rejection()
        if has_looks(self.follow_up):
            sentences.append(self._state_next_step())
        sentences += self._explain_table()
        return sentences[:_MAX_KEY_SENTENCES]

    def _explain_table(self) -> list[str]:
        """Say what the table's headings leave unclear, if anything."""
        return []

    def _list_cautions(self) -> list[str]:
        """Caution against accepting the null hypothesis, or against a doubtful rejection."""
        if self.rejected:
            return self._list_doubts_about_rejection()
        return [
            f"This does not show that {self._null_hypothesis}: any effect within the confidence "
            "interval remains plausible."
        ]

    def _list_doubts_about_rejection(self) -> list[str]:
        """Say why a rejection may be a false alarm, if there is a reason."""
        if not self.rejected:
            return []
        if self.doubts:
            cause = _CAUSES_OF_FALSE_ALARMS.get(self.doubts[0].kind, "a check failed")
        elif self.evidence.depends_on_unplanned_looks:
            cause = "the result is not significant after allowing for the unplanned waves"
        else:
            return []
        return [f"A false alarm is possible, because {cause}."]

    @cached_property
    def _default_advice(self) -> Advice:
        with hold_warnings():
            return self.advice()

    def _state_next_step(self) -> str:
        """Say whether to draw another wave."""
        if self.follow_up.chances_ahead:
            return self._default_advice.title
        return "No planned wave is left."

    def _describe_waves(self) -> list[str]:
        """Say where the waves stand, and give the advice while some are left."""
        if not has_looks(self.follow_up):
            return []
        sentences = [self.evidence.describe_progress(), self._state_next_step()]
        if self.follow_up.chances_ahead:
            sentences.append(self._default_advice.conclusion())
        return sentences

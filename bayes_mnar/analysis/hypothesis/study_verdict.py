"""What the results of the MNAR test have in common, whether it is of one outcome or of several."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from bayes_mnar.analysis.hypothesis.advice import Advice, Thresholds, compute_advice
from bayes_mnar.analysis.hypothesis.evidence import Evidence
from bayes_mnar.display import Result
from bayes_mnar.errors import hold_warnings
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.notes import Note


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Result):
    """Whether MAR is rejected for a whole study. It is the base of `MnarTest` and `JointTest`."""

    method: str
    alpha: float
    follow_up: FollowUp
    evidence: Evidence
    """Every outcome's p-value at every look."""
    aims: Mapping[str, Thresholds] = field(default_factory=dict, kw_only=True)
    """The default "margin" and "bias" of `advice`, which the conclusion follows."""

    @property
    def plan(self) -> Plan | None:
        """The plan on which the answers were recorded, or None for an external follow-up.

        It does not hold those answers. To store them, save the `follow_up`.
        """
        return self.follow_up.plan_as_given

    @property
    def pvalue(self) -> float:
        """The p-value of psi = 0, for all the outcomes and all the looks so far."""
        return self.evidence.pvalue

    @property
    def rejected(self) -> bool:
        """Whether MAR is rejected at the level `alpha`."""
        return self.evidence.rejected

    @property
    def looks(self) -> pd.DataFrame:
        """A row for each wave, with its information, its largest statistic and the boundary."""
        return self.evidence.tabulate_looks()

    @property
    def false_alarm(self) -> float:
        """The probability under MAR of a rejection by now. Unplanned waves take it past alpha."""
        return self.evidence.looks.compute_type_one_error(self.alpha)

    def advice(self, *, margin: Thresholds = None, bias: Thresholds = None) -> Advice:
        """Advise whether to stop after this wave, or to draw the next.

        A plan with ``stop_for="evidence"`` stops once the test rejects. One with "precision" stops
        once the remaining waves would narrow each interval by less than a tenth. Either also stops
        for an aim that is stated here.

        Parameters
        ----------
        margin : float or dict, optional
            Stop once the estimate's 95% interval reaches less than this far to either side. A
            number holds for every outcome, and a dict for those that it names. The default is the
            margin that the plan's budget was chosen for, if any.
        bias : float or dict, optional
            Stop once the 95% interval for the bias under MAR lies within this distance of 0.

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
        sentence = f"{self.headline} at the {self.alpha:.3g} level ({figures})."
        title = self._mark_if_provisional(sentence)
        return title[0].upper() + title[1:]

    def _state_caution(self) -> str:
        """Caution against accepting MAR, or against a doubtful rejection. It may be empty."""
        if not self.rejected:
            return "That does not show it to be true: see what the interval allows."
        if self.doubts:
            return f"{self.doubts[0].kind.capitalize()}: see the warning."
        return ""

    def _describe_waves(self) -> str:
        """Say where the waves stand, and give the advice while some are left."""
        if not self.follow_up.chances_ahead:
            return self.evidence.describe_progress()
        with hold_warnings():
            advice = self.advice()
        return f"{self.evidence.describe_progress()} {advice.title} {advice.conclusion()}"

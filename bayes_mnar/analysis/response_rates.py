"""Who answered at each stage: AAPOR's response rates, the covariates' means and the R-indicator.

These are the figures of the nonresponse bias report.

References
----------
AAPOR (2023), *Standard Definitions*, 10th edition.

Schouten, Cobben and Bethlehem (2009), "Indicators for the representativeness of survey response",
Survey Methodology 35(1).
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_mnar.analysis.phases import Phases
from bayes_mnar.estimators.double_sample import scale_terms
from bayes_mnar.estimators.response_models import fit_probabilities
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.files.dispositions import Status
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

_STAGE_ONE = "stage one"
_CONTACTS_ALONE = "the contacts alone"
_BOTH_STAGES = "both stages"
STAGES = (_STAGE_ONE, _CONTACTS_ALONE, _BOTH_STAGES)
"""The labels of the stages for which the cases are counted."""


class Disposition(IntEnum):
    """AAPOR's classes of cases. Of two dispositions of one unit, the lower is its final one."""

    COMPLETE = 0
    PARTIAL = 1
    REFUSAL = 2
    NON_CONTACT = 3
    UNKNOWN = 4
    INELIGIBLE = 5


def compute_aapor_rates(counts: Floats) -> dict[str, float]:
    """Compute AAPOR's response rates 1 to 4 from the count of each `Disposition`.

    RR1 and RR3 count the complete cases, and RR2 and RR4 the partial ones too. RR1 and RR2 take
    all the cases of unknown eligibility as eligible. RR3 and RR4 take the same share of them as is
    eligible among the other cases.
    """
    complete, partial, refusal, non_contact, unknown, ineligible = counts
    eligible = complete + partial + refusal + non_contact
    with np.errstate(invalid="ignore"):
        eligible_share = eligible / (eligible + ineligible) if ineligible else 1.0
        numerators = np.array([complete, complete + partial])
        rr1, rr2 = numerators / (eligible + unknown)
        rr3, rr4 = numerators / (eligible + eligible_share * unknown)
    return {"RR1": rr1, "RR2": rr2, "RR3": rr3, "RR4": rr4}


@dataclass(frozen=True, eq=False)
class ResponseAnalysis:
    """The response to a study and to its follow-up."""

    follow_up: FollowUp

    @cached_property
    def _phases(self) -> Phases:
        return Phases.from_follow_up(self.follow_up)

    @property
    def quoted_rate_name(self) -> str:
        """The name of the rate to quote.

        It is RR2 if the study says who responded, since a respondent who skipped an item is then
        not followed up, and so counts as a response.
        """
        return "RR2" if self.follow_up.study.sample.responded else "RR1"

    @cached_property
    def stage_one_dispositions(self) -> Integers:
        """Each unit's `Disposition` at stage one, with any recorded reason for its nonresponse."""
        follow_up = self.follow_up
        sample, answers = follow_up.study.sample, follow_up.answers
        # A status that was recorded before a unit was drawn is not of the follow-up.
        statuses = np.where(follow_up.contacted, answers.statuses_before_draw, answers.statuses)
        if sample.statuses is not None:
            statuses = np.where(sample.statuses > 0, sample.statuses, statuses)
        if_nonrespondent = np.select(
            [statuses == Status.REFUSED, statuses == Status.NO_CONTACT],
            [Disposition.REFUSAL, Disposition.NON_CONTACT],
            Disposition.UNKNOWN,
        )
        is_observed = np.array([~study.missing for study in follow_up.studies])
        is_respondent = ~sample.contactable if sample.responded else is_observed.any(axis=0)
        if_respondent = np.where(is_observed.all(axis=0), Disposition.COMPLETE, Disposition.PARTIAL)
        return np.where(is_respondent, if_respondent, if_nonrespondent)

    @cached_property
    def follow_up_dispositions(self) -> Integers:
        """Each unit's `Disposition` in the follow-up. It has a meaning for the contacts alone."""
        follow_up = self.follow_up
        statuses = follow_up.answers.statuses
        is_still_missing = [study.missing & np.isnan(values) for study, values in follow_up.parts]
        conditions = {  # The first that holds decides.
            Disposition.COMPLETE: follow_up.recovered & ~np.any(is_still_missing, axis=0),
            Disposition.PARTIAL: follow_up.recovered | (statuses == Status.ANSWERED),
            Disposition.REFUSAL: statuses == Status.REFUSED,
            Disposition.NON_CONTACT: statuses == Status.NO_CONTACT,
            Disposition.INELIGIBLE: follow_up.ineligible,
        }
        return np.select(list(conditions.values()), list(conditions), Disposition.UNKNOWN)

    @cached_property
    def final_dispositions(self) -> Integers:
        """Each unit's `Disposition` after both stages. A refusal takes no earlier answer away."""
        follow_up = self.follow_up
        better = np.minimum(self.stage_one_dispositions, self.follow_up_dispositions)
        final = np.where(follow_up.approached, better, self.stage_one_dispositions)
        return np.where(
            follow_up.answers.statuses == Status.INELIGIBLE, Disposition.INELIGIBLE, final
        )

    def _compute_two_phase_weights(self, is_member: Flags) -> Floats:
        """Return weights under which a group's contacts represent all who could have been drawn.

        The contacts' design weights are divided by their selection probabilities, and scaled to
        the total of the units that could have been drawn, which then lose their own weight. Other
        members keep their design weights. Partial respondents and nonrespondents are scaled apart.
        """
        follow_up = self.follow_up
        design_weights = self._phases.design_weights
        has_contact_list = follow_up.share is None
        weights = design_weights * is_member
        is_candidate = is_member & follow_up.sought & (follow_up.approach > 0) & ~follow_up.lost
        # The reasons for nonresponse may be known only for the units that were not drawn, so all
        # nonrespondents are in one class.
        classes = np.minimum(self.stage_one_dispositions, Disposition.REFUSAL)
        for weighting_class in np.unique(classes[is_candidate]):
            in_class = is_candidate & (classes == weighting_class)
            is_drawn = in_class & (
                follow_up.approached if has_contact_list else follow_up.recovered
            )
            is_undrawn = in_class & ~is_drawn
            expanded_weights = design_weights[is_drawn] / follow_up.approach[is_drawn]
            if not expanded_weights.sum():
                continue
            class_total = design_weights[in_class].sum()
            represented_total = class_total
            if not has_contact_list and is_undrawn.any():
                # Those who answered then represent only their known multiple.
                represented_total = min(expanded_weights.sum(), class_total)
            weights[is_drawn] = expanded_weights * represented_total / expanded_weights.sum()
            undrawn_total = design_weights[is_undrawn].sum() or 1.0
            weights[is_undrawn] *= (class_total - represented_total) / undrawn_total
        return weights

    def count_dispositions(self, in_group: Flags | None = None) -> pd.DataFrame:
        """Count the cases of each disposition at each of the `STAGES`, unweighted and weighted.

        The count is of the whole study, or of the group of units that `in_group` marks. The units
        that were screened out at stage one count in the whole study, and in no group.
        """
        follow_up = self.follow_up
        is_member = np.ones(len(follow_up.study), bool) if in_group is None else in_group
        two_phase_weights = self._compute_two_phase_weights(is_member)
        is_contact = is_member & follow_up.approached
        is_sampled = is_contact
        if follow_up.share is not None:  # The list of contacts is lost.
            is_sampled = is_member & follow_up.sought & (follow_up.approach > 0)
        contact_dispositions = np.where(
            is_contact, self.follow_up_dispositions, Disposition.UNKNOWN
        )
        rows = {
            (_STAGE_ONE, "unweighted"): _sum_by_disposition(self.stage_one_dispositions, is_member),
            (_STAGE_ONE, "weighted"): _sum_by_disposition(
                self.stage_one_dispositions, self._phases.design_weights * is_member
            ),
            (_CONTACTS_ALONE, "unweighted"): _sum_by_disposition(contact_dispositions, is_contact),
            (_CONTACTS_ALONE, "weighted"): _sum_by_disposition(
                contact_dispositions, two_phase_weights * is_sampled
            ),
            (_BOTH_STAGES, "unweighted"): _sum_by_disposition(self.final_dispositions, is_member),
            (_BOTH_STAGES, "weighted"): _sum_by_disposition(
                self.final_dispositions, two_phase_weights
            ),
        }
        table = pd.DataFrame(rows, [disposition.name.lower() for disposition in Disposition]).T
        if in_group is None:
            n_screened_out = follow_up.study.sample.screened_out.size
            for stage in (_STAGE_ONE, _BOTH_STAGES):
                table.loc[(stage, "unweighted"), "ineligible"] += n_screened_out
                table.loc[(stage, "weighted"), "ineligible"] += self._screened_out_weight
        return table.rename_axis(["stage", "weighting"])

    @property
    def _screened_out_weight(self) -> float:
        """The screened-out units' total weight. If it was not read, each has the others' mean."""
        screened_out = self.follow_up.study.sample.screened_out
        if screened_out.weight is None:
            return screened_out.size * float(self._phases.design_weights.mean())
        return screened_out.weight

    def compute_rates(self, in_group: Flags | None = None) -> pd.DataFrame:
        """Compute RR1 to RR4 at each stage, for the whole study or for one group of its units."""
        counts = self.count_dispositions(in_group)
        return pd.DataFrame([compute_aapor_rates(row) for row in counts.to_numpy()], counts.index)

    @cached_property
    def _numeric_covariates(self) -> dict[tuple[str, str], Floats]:
        """Each numeric covariate and each category's indicator, by covariate and name of its mean.

        A numeric covariate with missing values also has an indicator of those.
        """
        variables: dict[tuple[str, str], Floats] = {}
        for name, column in self.follow_up.study.frame.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                for category in column.cat.remove_unused_categories().cat.categories:
                    variables[name, f"share {category}"] = (column == category).to_numpy(float)
                continue
            values = column.to_numpy(float)
            is_binary = column.dropna().isin((0, 1)).all()
            variables[name, "share 1" if is_binary else "mean"] = values
            if column.hasnans:
                variables[name, f"share {NOT_RECORDED}"] = np.isnan(values).astype(float)
        return variables

    def _is_response(self, dispositions: Integers) -> Flags:
        """Mark the dispositions that count as a response in the quoted rate."""
        return dispositions <= (
            Disposition.PARTIAL if self.quoted_rate_name == "RR2" else Disposition.COMPLETE
        )

    def compare_covariate_means(self) -> pd.DataFrame:
        """Compare the covariates' weighted means between the sample and its responding parts.

        The last column is the respondents' mean less the whole sample's, in standard deviations of
        the whole sample. Missing covariate values are left out.
        """
        design_weights = self._phases.design_weights
        is_respondent = self._is_response(self.stage_one_dispositions)
        two_phase_weights = self._compute_two_phase_weights(np.ones(len(design_weights), bool))
        weights_by_group = {
            "whole sample": design_weights,
            "respondents": design_weights * is_respondent,
            "non-respondents": design_weights * ~is_respondent,
            "recovered": two_phase_weights * self.follow_up.recovered,
            "both stages": two_phase_weights * self._is_response(self.final_dispositions),
        }
        group_weights = np.array(list(weights_by_group.values()))
        rows = {}
        for label, values in self._numeric_covariates.items():
            is_known = ~np.isnan(values)
            with np.errstate(invalid="ignore", divide="ignore"):
                weights = group_weights[:, is_known]
                means = weights @ values[is_known] / weights.sum(axis=1)
                sample_mean, respondent_mean = means[:2]
                squares = (values[is_known] - sample_mean) ** 2
                sd = np.sqrt(np.average(squares, weights=design_weights[is_known]))
                rows[label] = [*means, (respondent_mean - sample_mean) / sd]
        table = pd.DataFrame(rows, [*weights_by_group, "standardised difference"]).T
        return table.rename_axis(["covariate", "figure"])

    def compute_r_indicators(self) -> pd.DataFrame:
        """Compute the R-indicator and the coefficient of variation, before and after the follow-up.

        The R-indicator is 1 less twice the standard deviation of the response propensities. At
        stage one these come from a logistic regression on the covariates, with their means in
        place of missing values. After both stages, a nonrespondent who could have been drawn also
        has its probability of answering a contact.
        """
        follow_up = self.follow_up
        weights = self._phases.design_weights
        n_units = len(weights)
        covariates = np.array(
            [np.where(np.isnan(x), np.nanmean(x), x) for x in self._numeric_covariates.values()]
        )
        terms = np.vstack([np.ones(n_units), scale_terms(covariates)])
        is_respondent = self._is_response(self.stage_one_dispositions)
        before = fit_probabilities(terms, is_respondent, weights / weights.mean())
        after = before + (1 - before) * (follow_up.probability > 0) * follow_up.answering

        rows = {}
        for stage, propensities in ((_STAGE_ONE, before), (_BOTH_STAGES, after)):
            mean = np.average(propensities, weights=weights)
            mean_square = np.average((propensities - mean) ** 2, weights=weights)
            sd = np.sqrt(mean_square * n_units / (n_units - 1))
            rows[stage] = [1 - 2 * sd, sd / mean]
        table = pd.DataFrame(rows, ["R-indicator", "coefficient of variation"]).T
        return table.rename_axis("stage")


def _sum_by_disposition(dispositions: Integers, weights: Floats | Flags) -> Floats:
    """Return the total weight of the units with each `Disposition`."""
    totals = np.bincount(dispositions, np.asarray(weights, float), len(Disposition))
    return np.asarray(totals, float)

"""The draws behind `impute`: a hot deck that is calibrated to the double-sampling estimate.

Each unknown outcome is copied from a donor with a similar prediction. For each data set, the
totals that the imputed values must have are drawn from their sampling distribution, and the donors'
probabilities are tilted to meet them (see `estimators.donors`).

A data set first imputes who is eligible, and then each column in turn. A column is one outcome, or
the indicators of all the categories of an unordered outcome, which share one donor.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_mnar.analysis.phases import Phases
from bayes_mnar.errors import DataError
from bayes_mnar.estimators.donors import (
    TotalsSampler,
    draw_donors,
    find_nearest_donors,
    tilt_donor_probabilities,
)
from bayes_mnar.estimators.double_sample import DoubleSample
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

_MAX_SHORTFALL = 0.5
"""By how many standard errors the data sets may miss the estimated total without a warning."""


class OutcomeToImpute(NamedTuple):
    """One outcome, ready to be imputed."""

    phases: Phases
    follow_up: FollowUp
    sample: DoubleSample
    """The double sample that estimates the totals to be met."""
    matched_terms: tuple[str, ...]
    """The names of the terms whose relation to the outcome the imputations keep."""

    @property
    def column(self) -> str:
        """The name of the outcome's column, which the categories of an unordered one share."""
        return self.phases.study.column

    @property
    def fixed_values(self) -> Floats:
        """The outcomes that are the same in every data set, and NaN for the other units.

        A unit that gave the outcome but may be ineligible has it in some data sets, and is left out
        of the others.
        """
        follow_up = self.follow_up
        may_be_left_out = follow_up.ineligible | (follow_up.unverified & ~follow_up.reached)
        return np.where(may_be_left_out, np.nan, self.phases.known_outcomes)


class ImputationDraws(NamedTuple):
    """The imputed values of all the outcomes."""

    values: list[Floats]
    """For each outcome, of shape (data sets, units without a fixed value). NaN if ineligible."""
    columns_off_target: list[str]
    """The columns whose estimated totals the donors' values could not meet."""


class _Matching(NamedTuple):
    """What donors are matched on in one data set."""

    score: Floats
    """Each unit's prediction. A recipient's possible donors are those nearest to it in this."""
    noise: Floats
    """Of shape (outcomes, units). Meeting the totals would cancel the variation that the other
    columns bring to this one, so as much is put back by adding this noise to the totals."""


class _DonorDraw(NamedTuple):
    """One data set's donors for some recipients."""

    donors: Integers
    """Each recipient's donor, by position in the study."""
    expected_values: Floats
    """Of shape (outcomes, recipients): the means over each recipient's possible donors."""


class _Recipients:
    """The units of one stratum that lack a column, their donors, and the totals to be met.

    Parameters
    ----------
    samples : list of DoubleSample
        The stratum's sample for each of the column's outcomes. They differ in y alone.
    y : array of shape (outcomes, units)
        The known values, which the donors give.
    is_recipient : array of bool
        The units to be imputed.
    donor_pools : list of arrays of int
        A recipient has some possible donors in each pool.
    total_draws : TotalsSampler
        The source of each data set's totals.
    """

    def __init__(
        self,
        samples: list[DoubleSample],
        y: Floats,
        is_recipient: Flags,
        donor_pools: list[Integers],
        total_draws: TotalsSampler,
    ) -> None:
        """Draw the totals that these recipients are to have in every data set."""
        sample = samples[0]
        self.rows = np.flatnonzero(is_recipient)
        self.donor_pools = donor_pools
        self.y = y
        self.y_sd = float(np.nanstd(y))
        self.terms = sample.assisting_terms[:, is_recipient]
        self.weights = sample.weights[is_recipient]
        self.tilt_penalty = _choose_tilt_penalty(sample)
        # About their mean, the totals hardly depend on how many units a data set has as eligible.
        self.centres = np.nanmean(y, axis=1) * (sample.is_ineligible is not None)
        centred_draws = [
            total_draws.draw_totals(outcome_sample.with_outcome(outcome_sample.y - centre))
            for outcome_sample, centre in zip(samples, self.centres, strict=True)
        ]
        self.totals = np.stack([totals for totals, _ in centred_draws], axis=1)
        """Of shape (data sets, outcomes, terms): the sums of weight x term x (y - centre)."""
        self.total_se = np.array([se for _, se in centred_draws])
        """The standard error of each outcome's total for the first term, which is 1."""
        self.shortfall = np.zeros(self.totals.shape[:2])
        """For each data set and outcome, the expected imputed total less its target."""

    def draw_donors(
        self,
        data_set: int,
        matching: _Matching,
        eligible_probability: Floats,
        rng: np.random.Generator,
    ) -> _DonorDraw:
        """Draw each recipient's donor, with probabilities that meet this data set's totals.

        A recipient counts in the totals by its weight times its probability of being eligible. How
        far the first total is missed is recorded in `shortfall`.
        """
        weights = self.weights * eligible_probability[self.rows]
        target_totals = self.totals[data_set] + np.outer(self.centres, self.terms @ weights)
        target_totals += (matching.noise[:, self.rows] * weights) @ self.terms.T

        candidates = np.hstack(
            [find_nearest_donors(matching.score, pool, self.rows, rng) for pool in self.donor_pools]
        )
        candidate_y = self.y[:, candidates]  # Of shape (outcomes, recipients, candidates).
        if weights.any():
            probabilities = tilt_donor_probabilities(
                candidate_y / self.y_sd,
                self.terms,
                weights,
                target_totals / self.y_sd,
                self.tilt_penalty,
            )
        else:
            probabilities = np.full(candidates.shape, 1 / candidates.shape[1])
        expected_values = np.einsum("ik,cik->ci", probabilities, candidate_y)
        self.shortfall[data_set] = expected_values @ weights - target_totals[:, 0]
        return _DonorDraw(draw_donors(candidates, probabilities, rng), expected_values)

    @property
    def is_off_target(self) -> bool:
        """Whether the data sets miss an estimated total, on average, by over half its error."""
        is_missed = np.abs(self.shortfall.mean(axis=0)) > _MAX_SHORTFALL * self.total_se
        return bool((is_missed & (self.total_se > 0)).any())


def _choose_tilt_penalty(sample: DoubleSample) -> Floats:
    """Return the ridge penalty on the tilt of each assisting term.

    The smaller it is, the more closely that term's total is met. The terms are the intercept, the
    prediction, those of the target regression, and those that serve precision alone.
    """
    penalty = np.maximum(1e-4 * sample.shrinkage, 1e-3)
    penalty[0] = 1e-5
    penalty[2 : 2 + sample.n_target_terms] = 1e-4
    return penalty


class _Column(NamedTuple):
    """One column to be imputed."""

    name: str
    positions: list[int]
    """The positions of its outcomes among all the outcomes."""
    outcomes: list[OutcomeToImpute]
    recipient_groups: list[_Recipients]


class _EligibilityGroup(NamedTuple):
    """Units whose eligibility is imputed, and the score on which their donors are matched."""

    recipients: _Recipients
    score: Floats


class _Eligibility(NamedTuple):
    """Each unit's eligibility in one data set, and the probability with which it was drawn."""

    is_eligible: Flags
    probability: Floats


def draw_imputations(
    outcomes: list[OutcomeToImpute], n_data_sets: int, rng: np.random.Generator
) -> ImputationDraws:
    """Draw the unknown values of all the outcomes, for each data set.

    The columns take turns, from the most complete, and each is matched on the residuals of those
    before it. If a unit has a later column but lacks an earlier one, a second round matches each
    on all the others.
    """
    known_values = np.array([outcome.phases.known_outcomes for outcome in outcomes])
    is_unknown = np.isnan(known_values)
    strata = [stratum for outcome in outcomes for stratum in outcome.sample.strata]
    total_draws = TotalsSampler(strata, outcomes[0].phases.study.survey_design, n_data_sets, rng)
    columns = _build_columns(outcomes, is_unknown, total_draws)
    eligibility_groups = _build_eligibility_groups(outcomes, total_draws)

    order = [position for column in columns for position in column.positions]
    is_monotone = not (is_unknown[order[:-1]] & ~is_unknown[order[1:]]).any()
    n_rounds = 1 if is_monotone else 2

    is_varying = [np.isnan(outcome.fixed_values) for outcome in outcomes]
    values = [np.empty((n_data_sets, units.sum())) for units in is_varying]
    is_ineligible = outcomes[0].follow_up.ineligible
    for data_set in range(n_data_sets):
        eligibility = _draw_eligibility(eligibility_groups, data_set, is_ineligible, rng)
        completed = known_values.copy()
        _fill_columns(
            completed, columns, data_set, eligibility.probability, n_rounds=n_rounds, rng=rng
        )
        completed[:, ~eligibility.is_eligible] = np.nan
        for position, outcome_values in enumerate(values):
            outcome_values[data_set] = completed[position, is_varying[position]]

    columns_off_target = [
        column.name
        for column in columns
        if any(group.is_off_target for group in column.recipient_groups)
    ]
    return ImputationDraws(values, columns_off_target)


def _build_columns(
    outcomes: list[OutcomeToImpute], is_unknown: Flags, total_draws: TotalsSampler
) -> list[_Column]:
    """Group the outcomes by column, from the column with the fewest unknown values."""
    positions_by_column: dict[str, list[int]] = {}
    for position in sorted(range(len(outcomes)), key=lambda k: is_unknown[k].sum()):
        positions_by_column.setdefault(outcomes[position].column, []).append(position)
    columns = []
    for name, positions in positions_by_column.items():
        column_outcomes = [outcomes[position] for position in positions]
        groups = _build_recipient_groups(column_outcomes, total_draws)
        columns.append(_Column(name, positions, column_outcomes, groups))
    return columns


def _build_recipient_groups(
    outcomes: list[OutcomeToImpute], total_draws: TotalsSampler
) -> list[_Recipients]:
    """Return the nonrespondents who lack a column, and the respondents who skipped it, if any.

    A nonrespondent has donors among both the recovered units and the respondents. A respondent who
    skipped the item has them among the respondents alone.
    """
    y = np.array([outcome.phases.known_outcomes for outcome in outcomes])
    first_outcome = outcomes[0]
    is_eligible = ~first_outcome.follow_up.ineligible
    lacks_value = np.isnan(y[0]) & is_eligible
    respondents = np.flatnonzero(~first_outcome.phases.study.missing & is_eligible)
    groups = []
    for position, stratum in enumerate(first_outcome.sample.outcome_strata):
        is_recipient = lacks_value & stratum.in_second_phase
        if not is_recipient.any():
            continue
        samples = [outcome.sample.strata[position].without_inner_samples() for outcome in outcomes]
        are_nonrespondents = position == 0
        donor_pools = [stratum.eligible_drawn, respondents] if are_nonrespondents else [respondents]
        groups.append(_Recipients(samples, y, is_recipient, donor_pools, total_draws))
    return groups


def _build_eligibility_groups(
    outcomes: list[OutcomeToImpute], total_draws: TotalsSampler
) -> list[_EligibilityGroup]:
    """Return the groups of units whose eligibility is imputed from the contacts who were reached.

    One is of the missing units, and another of those that gave the outcome but may be ineligible.
    There is none if no contact proved ineligible.
    """
    follow_up = outcomes[0].follow_up
    sample = outcomes[0].sample.eligibility
    if sample is None:
        return []
    _require_common_eligibility(outcomes)
    is_eligible = np.where(follow_up.reached, 1.0 - follow_up.ineligible, np.nan)
    strata_with_scores = [(sample, follow_up.eligibility)]
    if sample.unverified_sample is not None:
        strata_with_scores.append((sample.unverified_sample, sample.unverified_sample.prediction))

    groups = []
    for stratum, score in strata_with_scores:
        is_in_doubt = stratum.in_second_phase & ~follow_up.refused_at_first
        is_recipient = is_in_doubt & ~follow_up.reached
        is_donor = is_in_doubt & follow_up.reached
        if not (is_recipient.any() and follow_up.ineligible[is_donor].any()):
            continue
        recipients = _Recipients(
            [replace(stratum.without_inner_samples(), is_ineligible=None)],
            is_eligible[None],
            is_recipient,
            [np.flatnonzero(is_donor)],
            total_draws,
        )
        # The totals are over all who gave no outcome, and those who refused are eligible for sure.
        has_refused = stratum.in_second_phase & ~is_recipient & np.isnan(stratum.y)
        recipients.totals -= stratum.assisting_terms[:, has_refused] @ stratum.weights[has_refused]
        groups.append(_EligibilityGroup(recipients, score))
    return groups


def _require_common_eligibility(outcomes: list[OutcomeToImpute]) -> None:
    """Refuse several columns whose estimates would each need their own draw of who is eligible."""
    if len({outcome.column for outcome in outcomes}) == 1:
        return
    first_sought = outcomes[0].follow_up.sought
    if any(
        outcome.follow_up.unverified.any() or (outcome.follow_up.sought != first_sought).any()
        for outcome in outcomes
    ):
        raise DataError(
            "These outcomes cannot be imputed together, because some contacts were ineligible and "
            "the outcomes are missing for different units. Impute one at a time, with outcomes=."
        )


def _draw_eligibility(
    groups: list[_EligibilityGroup], data_set: int, is_ineligible: Flags, rng: np.random.Generator
) -> _Eligibility:
    """Copy each unknown eligibility from a donor. `is_ineligible` marks those known to be so."""
    n_units = len(is_ineligible)
    is_eligible = ~is_ineligible
    probability = np.ones(n_units)
    for recipients, score in groups:
        matching = _Matching(score, noise=np.zeros((1, n_units)))
        draw = recipients.draw_donors(data_set, matching, probability, rng)
        probability[recipients.rows] = draw.expected_values[0]
        is_eligible[recipients.rows] = ~is_ineligible[draw.donors]
    return _Eligibility(is_eligible, probability)


def _fill_columns(
    values: Floats,
    columns: list[_Column],
    data_set: int,
    eligible_probability: Floats,
    *,
    n_rounds: int,
    rng: np.random.Generator,
) -> None:
    """Fill in one data set's `values`, of shape (outcomes, units), one column after another."""
    residuals: dict[int, Floats] = {}
    for _ in range(n_rounds):
        for column in columns:
            other_residuals = [
                residuals[position] for position in residuals if position not in column.positions
            ]
            matching = _compute_matching(column.outcomes, other_residuals, rng)
            for group in column.recipient_groups:
                donors = group.draw_donors(data_set, matching, eligible_probability, rng).donors
                values[np.ix_(np.array(column.positions), group.rows)] = group.y[:, donors]
            if len(columns) > 1:
                for position, outcome in zip(column.positions, column.outcomes, strict=True):
                    residuals[position] = _standardise_residuals(outcome, values[position])


def _standardise_residuals(outcome: OutcomeToImpute, values: Floats) -> Floats:
    """Return the residuals from the respondents' regression over their sd, and 0 if undefined."""
    residuals = outcome.phases.study.model.to_response(values) - outcome.follow_up.prediction
    return np.nan_to_num(residuals / np.nanstd(residuals), posinf=0, neginf=0)


def _compute_matching(
    outcomes: list[OutcomeToImpute], other_residuals: list[Floats], rng: np.random.Generator
) -> _Matching:
    """Compute the score on which the donors of one column's `outcomes` are matched.

    It is the prediction from the covariates, plus the part of the residual that a ridge regression
    on the `other_residuals`, those of other columns, explains. The noise has the size of that part.
    Of several categories, the score is the first principal component of their predictions.
    """
    predictions = np.array([outcome.follow_up.prediction for outcome in outcomes])
    noise = np.zeros(predictions.shape)
    if other_residuals:
        raw_y = np.array([outcome.phases.known_outcomes for outcome in outcomes])
        y = outcomes[0].phases.study.model.to_response(raw_y)
        is_known = np.isfinite(y[0])
        terms = np.array(other_residuals)
        centred_terms = terms[:, is_known] - terms[:, is_known].mean(axis=1, keepdims=True)
        cross_products = centred_terms @ centred_terms.T + np.eye(len(terms))
        slopes = np.linalg.solve(cross_products, centred_terms @ (y - predictions)[:, is_known].T)
        explained = slopes.T @ terms
        predictions = predictions + explained

        if not is_known.all():
            explained -= explained[:, ~is_known].mean(axis=1, keepdims=True)
        noise = explained * rng.standard_normal(len(is_known))
        # The totals are of the outcome itself, and not of its transform.
        noise = noise * raw_y[:, is_known].std() / y[:, is_known].std()
    if len(outcomes) == 1:
        return _Matching(predictions[0], noise)
    _, principal_axes = np.linalg.eigh(np.cov(predictions))
    return _Matching(principal_axes[:, -1] @ predictions, noise)

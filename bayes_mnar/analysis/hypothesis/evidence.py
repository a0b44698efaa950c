"""Every outcome's p-value at every look, and the one test of the whole study that they make.

A look is the interim analysis after one wave. The test rejects MAR if any outcome crosses the
boundary at any look. The boundary comes from `hypothesis_tests.looks`, and allows for the
correlation between the outcomes' scores.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.analysis.wave_information import Schedule, has_looks
from bayes_mnar.display import state_pvalue
from bayes_mnar.errors import MnarError, format_list, hold_warnings, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.hypothesis_tests.joint_scores import (
    MIN_PROBABILITY,
    JointScores,
    compute_critical_score,
    compute_matrix_power,
)
from bayes_mnar.hypothesis_tests.likelihood_ratio import NestedTest
from bayes_mnar.hypothesis_tests.looks import Looks
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.estimates import plot_boundary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMALLEST_PVALUE_STATED = 1e-4


class Score(NamedTuple):
    """What the test of the whole study keeps of one outcome's test at one look."""

    pvalue: float
    standardised: Floats
    """The score of each term of z, as uncorrelated standard normal values with that p-value."""
    deviations: Floats
    """Each unit's or cluster's part in those scores, with a row for each term of z. The rows are
    orthonormal, so their products with another outcome's rows are the scores' correlations."""
    precision: float
    """The standardised score's mean, if one standard deviation of z moves the log odds by 1."""

    @classmethod
    def from_test(cls, test: NestedTest, n_units: int) -> Self:
        """Summarise a `test`, whose sample is some of the rows of a study with so many `n_units`.

        The standardised scores point in the direction of the whitened score vector. Their length
        is set so that their sum of squares has the test's own p-value under the chi-square
        distribution, whichever test gave it.
        """
        scores, sample = test.scores, test.sample
        if sample.survey_design is None:
            deviations = np.zeros((test.df, n_units))
            deviations[:, sample.rows] = scores.leverage_adjusted
        else:
            deviations = sample.survey_design.compute_deviations(
                scores.leverage_adjusted, sample.rows, finite=False
            )
        whitening = compute_matrix_power(deviations @ deviations.T, -0.5)
        direction = whitening @ scores.contributions.sum(axis=1)
        length = np.sqrt(special.chdtri(test.df, max(test.pvalue, MIN_PROBABILITY)))
        standardised_scores = direction * length / (np.linalg.norm(direction) or 1.0)
        precision = scores.information.sum() / np.sqrt(np.sum(scores.information * test.weights))
        return cls(
            test.pvalue,
            standardised_scores,
            whitening @ deviations,
            float(precision * sample.link.scale),
        )


def build_joint_distribution(scores: Sequence[Score | None]) -> JointScores:
    """Return the joint null distribution of the outcomes' scores. An untested one is None."""
    deviations_by_outcome = {
        position: score.deviations for position, score in enumerate(scores) if score is not None
    }
    if not deviations_by_outcome:
        return JointScores.for_one_outcome(0)
    deviations = np.vstack(list(deviations_by_outcome.values()))
    n_terms = [len(rows) for rows in deviations_by_outcome.values()]
    outcome_of_row = np.repeat(list(deviations_by_outcome), n_terms)
    return JointScores(deviations @ deviations.T, outcome_of_row)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The test of the whole study: of all its outcomes, at all its looks so far."""

    follow_up: FollowUp
    alpha: float
    schedule: Schedule
    null_distributions: Sequence[JointScores]
    """The joint null distribution of the outcomes' scores at each look."""
    pvalues: pd.DataFrame
    """The nominal p-values, with a row for each wave and a column for each outcome. They allow for
    no other test, and are NaN where the test failed."""
    latest_scores: Sequence[Score | None]
    """Each outcome's score at the latest look, or None if it could not be tested."""

    @cached_property
    def looks(self) -> Looks:
        """The looks so far, at all the outcomes."""
        return replace(self.schedule.taken, scores=self.null_distributions)

    @property
    def _n_planned_looks(self) -> int:
        """The number of looks that share the level, both taken and still to come."""
        return self.looks.n_planned + len(self.schedule.growth)

    @property
    def _has_unplanned_looks(self) -> bool:
        return self.looks.n_planned < len(self.looks)

    @cached_property
    def pvalue(self) -> float:
        """The smallest level at which some outcome has crossed the boundary at some look."""
        return self.looks.compute_overall_pvalue(self.pvalues.to_numpy())

    @property
    def rejected(self) -> bool:
        """Whether MAR is rejected at the level `alpha`."""
        return self.pvalue < self.alpha

    @cached_property
    def nominal_levels(self) -> Floats:
        """The boundary, as the nominal p-value that an outcome must be below at each look."""
        return self.looks.compute_nominal_levels(self.alpha)

    @property
    def first_crossing(self) -> int:
        """The first wave, counted from 1, that crossed the boundary, or else that came nearest."""
        smallest_pvalues = self.pvalues.min(axis=1).fillna(1)
        nearness = self.nominal_levels / np.maximum(smallest_pvalues, MIN_PROBABILITY)
        return int(np.argmax(np.minimum(nearness, 1.0))) + 1

    @cached_property
    def by_outcome(self) -> pd.DataFrame:
        """Each outcome's `pvalue` over the looks, and its `adjusted_pvalue` by stepping down."""
        nominal = self.pvalues.to_numpy()
        if has_looks(self.follow_up):
            unadjusted = np.full(nominal.shape[1], np.nan)
            for position, over_looks in enumerate(nominal.T):
                if not np.isnan(over_looks).all():
                    unadjusted[position] = self.looks.select_outcomes(
                        [position]
                    ).compute_overall_pvalue(over_looks)
        else:
            unadjusted = nominal[0]
        adjusted = self.looks.adjust_pvalues(nominal)
        # The two are solved for separately, and may differ by their tolerance where they agree.
        return pd.DataFrame(
            {"pvalue": np.minimum(unadjusted, adjusted), "adjusted_pvalue": adjusted},
            self.pvalues.columns,
        )

    @property
    def information(self) -> Floats:
        """The information at each look, taken or to come, over that at the last planned one."""
        information = self.looks.with_future_looks(self.schedule.growth).information
        return information / information[self._n_planned_looks - 1]

    def tabulate_looks(self) -> pd.DataFrame:
        """Return a row for each look, with the outcomes' largest statistic and the boundary."""
        follow_ups = [self.follow_up.after(wave) for wave in self.pvalues.index]
        smallest_pvalues = self.pvalues.min(axis=1)
        return pd.DataFrame(
            {
                "contacts": [follow_up.approached.sum() for follow_up in follow_ups],
                "recovered": [follow_up.recovered.sum() for follow_up in follow_ups],
                "information": self.information[: len(follow_ups)],
                "z": compute_critical_score(smallest_pvalues),
                "boundary": compute_critical_score(self.nominal_levels),
                "nominal_pvalue": smallest_pvalues,
                "nominal_level": self.nominal_levels,
                "crossed": smallest_pvalues < self.nominal_levels,
                "planned": np.arange(len(follow_ups)) < self.looks.n_planned,
            },
            self.pvalues.index,
        )

    def plot(self, ax: "Axes | None") -> "Axes":
        """Plot each outcome's p-value at each look as a normal score, against the boundary."""
        boundary = self.looks.with_future_looks(self.schedule.growth).compute_boundaries(self.alpha)
        return plot_boundary(
            self.pvalues.apply(compute_critical_score), self.information, boundary, ax
        )

    @property
    def _pvalue_with_unplanned_looks(self) -> float:
        """The probability under MAR of so strong a result at any look, planned or not."""
        return max(self.looks.compute_type_one_error(min(self.pvalue, 0.999)), self.pvalue)

    @property
    def depends_on_unplanned_looks(self) -> bool:
        """Whether MAR is rejected, but would not be if the unplanned waves were allowed for."""
        return (
            self._has_unplanned_looks
            and self.rejected
            and self._pvalue_with_unplanned_looks >= self.alpha
        )

    @property
    def multiplicity_text(self) -> str:
        """What the p-value allows for, if anything, such as "3 outcomes and 2 planned waves"."""
        n_tested_outcomes = int(self.pvalues.notna().any().sum())
        phrases = []
        if n_tested_outcomes > 1:
            phrases.append(f"{n_tested_outcomes} outcomes")
        if self._n_planned_looks > 1:
            phrases.append(f"{self._n_planned_looks} planned waves")
        return " and ".join(phrases)

    @property
    def pvalue_text(self) -> str:
        """The p-value for a sentence, with one that allows for any unplanned waves."""
        if not self._has_unplanned_looks:
            return state_pvalue(self.pvalue, 3)
        return (
            f"{state_pvalue(self._pvalue_with_unplanned_looks)} allowing for the unplanned waves, "
            f"and {state_pvalue(self.pvalue, 3)} otherwise"
        )

    def describe_progress(self) -> str:
        """Say which wave this is, and whether the boundary was crossed. Without waves, nothing."""
        if not has_looks(self.follow_up):
            return ""
        wave = len(self.looks)
        n_planned = self._n_planned_looks
        if wave > n_planned:
            verb = "were" if n_planned > 1 else "was"
            text = f"This is wave {wave}, but only {n_planned} {verb} planned."
        else:
            text = f"This is wave {wave} of {n_planned}."
        if self.rejected:
            return f"{text} The stopping boundary was crossed at wave {self.first_crossing}."
        text += " The stopping boundary has not been crossed."
        if wave > 1:
            text += " The p-value comes from the wave that came nearest to that boundary."
        return text

    def describe_unplanned_looks(self) -> str | None:
        """Say how far the unplanned looks raise the Type I error, or return None without any."""
        if not self._has_unplanned_looks:
            return None
        overall_pvalue = self._pvalue_with_unplanned_looks
        if overall_pvalue < _SMALLEST_PVALUE_STATED:
            probability = f"{_SMALLEST_PVALUE_STATED:.2g} or less"
        else:
            probability = f"{overall_pvalue:.2g}"
        return (
            "Testing after unplanned waves raises the Type I error rate from "
            f"{self.alpha:.3g} to {self.looks.compute_type_one_error(self.alpha):.3f}. The level "
            f"was already spent at wave {self.looks.n_planned}. The estimates stay valid, but "
            f"report the p-value that allows for all {len(self.looks)} waves, which is "
            f"{probability}."
        )


def collect_evidence(
    follow_up: FollowUp,
    alpha: float,
    schedule: Schedule,
    latest_scores: Mapping[str, Score | None],
    compute_score: Callable[[FollowUp, str], Score],
) -> tuple[Evidence, list[str]]:
    """Test the earlier looks too, and return the evidence of all the looks with its notes.

    ``compute_score(follow_up, outcome)`` tests one outcome at one look.
    """

    def try_earlier_look(earlier: FollowUp, outcome: str) -> Score | None:
        """Return an outcome's score, or None without a test. Its warnings no longer matter."""
        with hold_warnings():
            try:
                return compute_score(earlier, outcome)
            except MnarError:
                return None

    outcomes = list(latest_scores)
    distributions = []
    pvalues = []
    notes: list[str] = []
    for wave in range(1, follow_up.wave + 1):
        if wave == follow_up.wave:
            scores = list(latest_scores.values())
        else:
            scores = [try_earlier_look(follow_up.after(wave), outcome) for outcome in outcomes]
            untested = [outcomes[k] for k, score in enumerate(scores) if score is None]
            if untested:
                notes.append(f"After wave {wave} there was no test of {format_list(untested)}.")
        distributions.append(build_joint_distribution(scores))
        pvalues.append([np.nan if score is None else score.pvalue for score in scores])

    waves = pd.RangeIndex(1, len(pvalues) + 1, name="wave")
    table = pd.DataFrame(pvalues, waves, pd.Index(outcomes, name="outcome"))
    evidence = Evidence(follow_up, alpha, schedule, distributions, table, [*latest_scores.values()])
    unplanned_message = evidence.describe_unplanned_looks()
    if unplanned_message:
        notes.append(warn(unplanned_message))
    return evidence, notes

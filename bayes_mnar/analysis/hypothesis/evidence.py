"""Every outcome's p-value at every look, and what they say together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.analysis.wave_information import Schedule, has_looks
from bayes_mnar.display import state_pvalue
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.hypothesis_tests.joint_scores import (
    SMALLEST,
    JointScores,
    critical_score,
    matrix_power,
)
from bayes_mnar.hypothesis_tests.likelihood_ratio import NestedTest
from bayes_mnar.hypothesis_tests.looks import Looks
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.estimates import plot_boundary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Score(NamedTuple):
    """What the test of the whole study keeps of one outcome at one look."""

    pvalue: float
    standard: Floats
    """The score of each term of z, as uncorrelated standard normal values with that p-value."""
    deviations: Floats
    """Their products with another outcome's give the correlation. They are by unit or cluster."""
    precision: float
    """The mean of `standard`, if one standard deviation of z moves the log odds by 1."""

    @classmethod
    def of(cls, test: NestedTest, units: int) -> Self:
        """From the test on some of a study's `units`."""
        scores, sample = test.scores, test.sample
        if sample.survey_design is None:
            deviations = np.zeros((test.df, units))
            deviations[:, sample.rows] = scores.enlarged
        else:
            deviations = sample.survey_design.deviations(scores.enlarged, sample.rows, finite=False)
        whitening = matrix_power(deviations @ deviations.T, -0.5)
        direction = whitening @ scores.contributions.sum(axis=1)
        length = np.sqrt(special.chdtri(test.df, max(test.pvalue, SMALLEST)))
        precision = scores.information.sum() / np.sqrt(np.sum(scores.information * test.weights))
        return cls(
            test.pvalue,
            direction * length / (np.linalg.norm(direction) or 1.0),
            whitening @ deviations,
            float(precision * sample.link.scale),
        )


def law_of(scores: Sequence[Score | None]) -> JointScores:
    """The joint law of the outcomes that could be tested."""
    tested = {at: score.deviations for at, score in enumerate(scores) if score is not None}
    if not tested:
        return JointScores.single(0)
    deviations = np.vstack(list(tested.values()))
    outcome = np.repeat(list(tested), [len(rows) for rows in tested.values()])
    return JointScores(deviations @ deviations.T, outcome)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The test of the whole study: of all its outcomes, at all its looks so far."""

    follow_up: FollowUp
    alpha: float
    schedule: Schedule
    laws: Sequence[JointScores]
    pvalues: pd.DataFrame
    """Each outcome's own p-value at each wave, which allows for nothing else. NaN if it failed."""
    latest: Sequence[Score | None]

    @cached_property
    def looks(self) -> Looks:
        """The looks so far, at all the outcomes."""
        return replace(self.schedule.taken, scores=self.laws)

    @cached_property
    def pvalue(self) -> float:
        """The least level at which some outcome has crossed the boundary at some look."""
        return self.looks.pvalue(self.pvalues.to_numpy())

    @property
    def rejected(self) -> bool:
        """Whether that is below `alpha`."""
        return self.pvalue < self.alpha

    @cached_property
    def levels(self) -> Floats:
        """The boundary, as the p-value that an outcome must be below at each look."""
        return self.looks.levels(self.alpha)

    @property
    def first_crossing(self) -> int:
        """The wave at which MAR was first rejected, if it was."""
        nearness = self.levels / np.maximum(self.pvalues.min(axis=1).fillna(1), SMALLEST)
        return int(np.argmax(np.minimum(nearness, 1.0))) + 1

    @cached_property
    def by_outcome(self) -> pd.DataFrame:
        """Each outcome's p-value over the looks: alone, and allowing for the other outcomes."""
        table = self.pvalues.to_numpy()
        alone = (
            table[0]
            if not has_looks(self.follow_up)
            else [
                np.nan if np.isnan(own).all() else self.looks.among([at]).pvalue(own)
                for at, own in enumerate(table.T)
            ]
        )
        # The two are solved for separately, and may differ by their tolerance where they agree.
        adjusted = self.looks.adjusted(table)
        return pd.DataFrame(
            {"pvalue": np.minimum(alone, adjusted), "adjusted_pvalue": adjusted},
            self.pvalues.columns,
        )

    def table(self) -> pd.DataFrame:
        """A row for each look."""
        views = [self.follow_up.after(wave) for wave in self.pvalues.index]
        least = self.pvalues.min(axis=1)
        return pd.DataFrame(
            {
                "contacts": [view.approached.sum() for view in views],
                "recovered": [view.recovered.sum() for view in views],
                "information": self.information[: len(views)],
                "z": critical_score(least),
                "boundary": critical_score(self.levels),
                "nominal_pvalue": least,
                "nominal_level": self.levels,
                "crossed": least < self.levels,
                "planned": np.arange(len(views)) < self.looks.planned,
            },
            self.pvalues.index,
        )

    @property
    def information(self) -> Floats:
        """At each look, taken or planned, as a share of that at the last planned one."""
        information = self.looks.extended(self.schedule.growth).information
        return information / information[self.looks.planned + len(self.schedule.growth) - 1]

    def plot(self, ax: "Axes | None") -> "Axes":
        """Each outcome's p-value as a normal score, against the boundary."""
        boundary = self.looks.extended(self.schedule.growth).boundaries(self.alpha)
        return plot_boundary(self.pvalues.apply(critical_score), self.information, boundary, ax)

    @property
    def allowing(self) -> str:
        """What the p-value allows for, in words."""
        count, parts = int(self.pvalues.notna().any().sum()), []
        if count > 1:
            parts.append(f"{count} outcomes")
        if (planned := self.looks.planned + len(self.schedule.growth)) > 1:
            parts.append(f"{planned} planned looks")
        return " and ".join(parts)

    def progress(self) -> str:
        """Where the waves stand."""
        if not has_looks(self.follow_up):
            return ""
        wave, planned = len(self.looks), self.looks.planned + len(self.schedule.growth)
        text = f"This is wave {wave} of {planned}."
        if wave > planned:
            text = (
                f"This is wave {wave}, where {planned} {'were' if planned > 1 else 'was'} planned."
            )
        if self.rejected:
            return f"{text} The boundary was crossed at wave {self.first_crossing}."
        nearest = " The p-value comes from the look that was nearest to it." * (wave > 1)
        return f"{text} No look has crossed the boundary.{nearest}"

    @property
    def _over_every_look(self) -> float:
        return max(self.looks.false_alarm(min(self.pvalue, 0.999)), self.pvalue)

    @property
    def rests_on_unplanned(self) -> bool:
        """Whether the rejection fails once the unplanned waves are allowed for."""
        has_any = self.looks.planned < len(self.looks)
        return has_any and self.rejected and self._over_every_look >= self.alpha

    @property
    def stated(self) -> str:
        """The p-value for a sentence, and after unplanned waves the one that allows for them."""
        if self.looks.planned == len(self.looks):
            return state_pvalue(self.pvalue, 3)
        return (
            f"{state_pvalue(self._over_every_look)} allowing for the unplanned waves, and "
            f"{state_pvalue(self.pvalue, 3)} otherwise"
        )

    def unplanned(self) -> str | None:
        """What the looks after the last planned one have cost, if there were any."""
        if self.looks.planned == len(self.looks):
            return None
        overall = self._over_every_look
        return (
            f"The test's level of {self.alpha:.3g} was already spent at wave {self.looks.planned}, "
            "and the p-value does not allow for the unplanned waves after it. With a test after "
            f"each wave, the true chance of a false alarm over all {len(self.looks)} looks is "
            f"{self.looks.false_alarm(self.alpha):.3f}, and a result this strong has the chance "
            f"{max(overall, 1e-4):.2g}{' or less' * (overall < 1e-4)} under missing at random. "
            "Report that. The estimates stay valid."
        )

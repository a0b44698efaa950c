"""The result of the MNAR test of several outcomes, with a row for each. `mnar_test` makes it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_mnar.analysis.hypothesis.one_look import (
    MAX_LOG_ODDS_RATIO,
    OutcomeFits,
    choose_odds_ratio_step,
    extract_coefficients,
)
from bayes_mnar.analysis.hypothesis.study_verdict import Verdict
from bayes_mnar.display import format_pvalue
from bayes_mnar.errors import FitError, MnarError, format_list
from bayes_mnar.hypothesis_tests.joint_scores import compute_critical_score
from bayes_mnar.hypothesis_tests.likelihood_ratio import NestedTest
from bayes_mnar.limits import require_proportion
from bayes_mnar.notes import Note

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayes_mnar.analysis.hypothesis.mnar_test import MnarTest

_ODDS_RATIO_COLUMNS = ["odds_ratio", "low", "high"]
_WALD_TOLERANCE = 0.05
"""Wald's interval is used if its z differs from the test's by under this share of max(z, 1)."""


class Effect(TypedDict):
    """What the joint result keeps of one outcome's fits, which are too large to keep whole."""

    odds_ratio: float
    """That of being missing, for the rise `per` in the outcome. It is NaN if there is none."""
    low: float
    high: float
    psi: pd.Series
    psi_se: pd.Series
    per: str | None
    statistic: float
    df: int
    recovered: int


@dataclass(frozen=True, eq=False, repr=False)
class JointTest(Verdict):
    """The test that all of several outcomes are missing at random, from `mnar_test`.

    Each outcome gets the test that it would get alone, with its own pattern of missing values. The
    smallest p-value is referred to the joint normal distribution of the outcomes' scores, so the
    test has at least the power of Bonferroni's. That distribution is integrated with fixed draws:
    the same data give the same p-value, with a relative error of 0.2% to 2%.

    Each category of an unordered outcome has its own row. An outcome that is associated with an
    MNAR outcome, given the covariates, is itself MNAR. So the table shows where an analysis under
    MAR would be biased, and not which outcome causes the missingness.
    """

    effects: dict[str, Effect]
    """The figures of each outcome that the latest look tested."""
    failed: dict[str, str]
    """Why each of the other outcomes could not be tested."""
    alone: Callable[[str], MnarTest | JointTest]
    """The function behind `of`, which tests one outcome again."""
    doubts_of_outcomes: tuple[Note, ...]
    notes: tuple[str, ...] = ()

    @property
    def doubts(self) -> tuple[Note, ...]:
        """The serious warnings, which mean that some outcome's test may not hold its level."""
        return self.doubts_of_outcomes

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names."""
        return tuple(self.evidence.pvalues.columns)

    def of(self, outcome: str) -> MnarTest | JointTest:
        """Test one outcome, or the categories of one column, without the other outcomes.

        The result of one outcome is a `MnarTest`, with its profile interval and tipping point.
        """
        return self.alone(outcome)

    @property
    def statistic(self) -> float:
        """The outcomes' largest statistic at the latest look, as an absolute normal score."""
        return float(compute_critical_score(self.evidence.pvalues.iloc[-1].min()))

    @property
    def psi(self) -> pd.Series:
        """Each outcome's coefficients in its missingness model, by term."""
        return pd.concat([effect["psi"] for effect in self.effects.values()])

    @property
    def psi_se(self) -> pd.Series:
        """The standard errors of `psi`."""
        return pd.concat([effect["psi_se"] for effect in self.effects.values()])

    def confidence_interval(self, level: float = 0.95, *, method: str = "profile") -> pd.DataFrame:
        """Return an interval for each psi, as `MnarTest.confidence_interval` does.

        Each allows for the waves, but not for the other outcomes.
        """
        level = require_proportion("level", level)
        return pd.concat(
            self.of(outcome).confidence_interval(level, method=method) for outcome in self.effects
        )

    def tipping_point(self, deltas: ArrayLike | None = None) -> NoReturn:
        """Raise an error, since each outcome has its own tipping point."""
        raise MnarError(
            "A tipping point is in the units of one outcome. Name it, as in "
            f"result.of({next(iter(self.effects))!r}).tipping_point()."
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot each outcome's statistic at each look, against the boundary."""
        return self.evidence.plot(ax)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each outcome, with its odds ratio, its p-values and its psi.

        Returns
        -------
        pandas.DataFrame
            An outcome that could not be tested has an empty row. The columns are:

            - `odds_ratio`, `low`, `high`: the odds ratio of being missing for the rise `per` in the
              outcome. It needs the logit link and one term in the outcome. The interval allows for
              the waves, and not for the other outcomes. It is Wald's if that statistic is within
              5% of the test's, and otherwise the profile interval.
            - `pvalue`: the outcome's own p-value, which likewise allows only for the waves.
            - `adjusted_pvalue`, `rejected`: the step-down p-value and its verdict. The familywise
              error rate is at most `alpha`, even if some outcomes are MNAR.
            - `psi`, `psi_se`, `statistic`, `df`, `recovered`: the figures at the latest wave. psi
              is NaN if the outcome has several terms in the missingness model.
        """
        effects = pd.DataFrame(self.effects.values(), list(self.effects))
        for column in ("psi", "psi_se"):
            effects[column] = [
                by_term.iloc[0] if len(by_term) == 1 else np.nan for by_term in effects[column]
            ]
        effects = effects.reindex(self.evidence.pvalues.columns)  # A failed outcome keeps a row.
        pvalues = self.evidence.by_outcome
        pvalues = pvalues.assign(rejected=pvalues["adjusted_pvalue"] < self.alpha)
        blocks = [effects[_ODDS_RATIO_COLUMNS], pvalues, effects.drop(columns=_ODDS_RATIO_COLUMNS)]
        return pd.concat(blocks, axis=1).astype({"df": "Int64", "recovered": "Int64"})

    def brief(self) -> pd.DataFrame:
        """Return the odds ratios, or psi if no outcome has one, with the p-values as text."""
        table = self.to_frame()
        if table["per"].isna().all():
            shown = table[["psi", "psi_se"]].rename(columns={"psi_se": "se"})
        else:
            shown = table[[*_ODDS_RATIO_COLUMNS, "per"]]
            shown = shown.rename(columns={"odds_ratio": "odds ratio", "per": "for"})
        pvalues = {
            "p-value": table["pvalue"].map(format_pvalue),
            "adjusted p": table["adjusted_pvalue"].map(format_pvalue),
        }
        return shown.dropna(axis=1, how="all").assign(**pvalues)

    @property
    def title(self) -> str:
        """The verdict, with its p-value."""
        return self._state_decision()

    def conclusion(self) -> str:
        """Say which outcomes the evidence concerns, and how to read the table."""
        sentences = self._list_cautions()
        if self.rejected:
            adjusted = self.evidence.by_outcome["adjusted_pvalue"]
            outcomes = adjusted[adjusted < self.alpha].sort_values().index
            sentences.append(f"After adjustment, the evidence concerns {format_list(outcomes)}.")
        if self.failed:
            sentences.append(f"There is no test of {format_list(self.failed)}: see the warning.")
        sentences += self._explain_table()
        sentences.append(
            "The adjusted p-values come from a step-down procedure that allows for the correlation "
            "between the outcomes."
        )
        if len(self.evidence.pvalues) > 1:
            sentences.append(
                "The p-values use the analyses after all the waves so far, and the intervals use "
                "only the latest analysis."
            )
        sentences += self._describe_waves()
        return " ".join(sentences)

    def _explain_table(self) -> list[str]:
        """Say what the odds ratios are of, if the table has any."""
        if any(effect["per"] for effect in self.effects.values()):
            return ["Each odds ratio is that of being missing, given the covariates."]
        return []


def summarise_effect(fits: OutcomeFits, level: float) -> Effect:
    """Return one outcome's row of the joint result, with an interval at this confidence level."""
    step = choose_odds_ratio_step(fits.follow_up)
    psi = extract_coefficients(fits.follow_up, fits.psi_fit, "psi")
    odds_ratio = low = high = np.nan
    if step is not None and np.isfinite(psi.estimate.iloc[0]):
        estimate, se = psi.estimate.iloc[0], psi.se.iloc[0]
        interval = _compute_psi_interval(fits.psi_fit, estimate, se, level)
        log_ratios = step.size * np.array([estimate, *interval])
        odds_ratio, low, high = np.exp(np.minimum(log_ratios, MAX_LOG_ODDS_RATIO))
    return Effect(
        odds_ratio=odds_ratio,
        low=low,
        high=high,
        psi=psi.estimate,
        psi_se=psi.se,
        per=step.words if step else None,
        statistic=fits.test.statistic,
        df=fits.test.df,
        recovered=int(fits.test.sample.response.sum()),
    )


def _compute_psi_interval(
    fit: NestedTest, estimate: float, se: float, level: float
) -> tuple[float, float]:
    """Return Wald's interval where its statistic is near the test's, and else the profile one.

    The profile interval is slower. If it cannot be found, both ends are NaN.
    """
    test_z = np.sqrt(fit.statistic)
    wald_z = abs(estimate / se)
    if abs(wald_z - test_z) < _WALD_TOLERANCE * max(test_z, 1.0):
        margin = se * np.sqrt(fit.compute_critical_value(1 - level))
        return estimate - margin, estimate + margin
    try:
        return fit.compute_profile_interval(len(fit.sample.w), level)
    except FitError:
        return np.nan, np.nan

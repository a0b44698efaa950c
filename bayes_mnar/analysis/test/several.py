"""The result of the test of several outcomes."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from bayes_mnar.analysis.test.one_look import Fits, coefficients, step_for
from bayes_mnar.analysis.test.verdict import MnarTest, Verdict
from bayes_mnar.display import pvalue_text
from bayes_mnar.errors import FitError, MnarError, listing
from bayes_mnar.inference.joint import critical_score
from bayes_mnar.inference.lrt import NestedTest
from bayes_mnar.limits import proportion
from bayes_mnar.notes import Note

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def effect_of(fits: Fits, level: float) -> dict[str, Any]:
    """What the table keeps of one outcome's fits, which are too large to keep whole."""
    step, (psi, error) = step_for(fits.follow_up), coefficients(fits.follow_up, fits.fit, "psi")
    ratios = np.full(3, np.nan)
    if step is not None and np.isfinite(estimate := psi.iloc[0]):
        ends = _interval(fits.fit, estimate, error.iloc[0], level)
        ratios = np.exp(np.minimum(step.size * np.array([estimate, *ends]), 700))
    return dict(zip(("odds_ratio", "low", "high"), ratios, strict=True)) | {
        "psi": psi,
        "psi_se": error,
        "per": step.words if step else None,
        "statistic": fits.test.statistic,
        "df": fits.test.df,
        "recovered": int(fits.test.sample.response.sum()),
    }


def _interval(fit: NestedTest, estimate: float, error: float, level: float) -> tuple[float, float]:
    """Wald's interval where his statistic is near the test's, and else the slower profile one."""
    z = np.sqrt(fit.statistic)
    if abs(abs(estimate / error) - z) < 0.05 * max(z, 1.0):
        half = error * np.sqrt(fit.critical(1 - level))
        return estimate - half, estimate + half
    with suppress(FitError):
        return fit.profile_interval(len(fit.sample.w), level)
    return np.nan, np.nan


@dataclass(frozen=True, eq=False, repr=False)
class JointTest(Verdict):
    """The test that all of several outcomes are missing at random, with a row for each."""

    effects: dict[str, dict[str, Any]]
    """`effect_of` each outcome that the latest look tested."""
    failed: dict[str, str]
    """Why each of the others could not be tested."""
    alone: Callable[[str], "MnarTest | JointTest"]
    doubts_of_outcomes: tuple[Note, ...]
    """The notes that put any outcome's level in doubt."""
    notes: tuple[str, ...] = ()

    @property
    def doubts(self) -> tuple[Note, ...]:
        return self.doubts_of_outcomes

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names."""
        return tuple(self.evidence.pvalues.columns)

    def of(self, outcome: str) -> "MnarTest | JointTest":
        """The test of one outcome, or of one column's categories, without the other outcomes."""
        return self.alone(outcome)

    @property
    def statistic(self) -> float:
        """The outcomes' largest statistic at the latest look, as an absolute normal score."""
        return float(critical_score(self.evidence.pvalues.iloc[-1].min()))

    def _stacked(self, name: str) -> pd.Series:
        return pd.concat([effect[name] for effect in self.effects.values()])

    @property
    def psi(self) -> pd.Series:
        """Each outcome's coefficients of z, by term."""
        return self._stacked("psi")

    @property
    def psi_se(self) -> pd.Series:
        """Their standard errors."""
        return self._stacked("psi_se")

    def confidence_interval(self, level: float = 0.95, *, method: str = "profile") -> pd.DataFrame:
        """An interval for each psi, which allows for the looks and not for the other outcomes."""
        level = proportion("level", level)
        return pd.concat(self.of(n).confidence_interval(level, method=method) for n in self.effects)

    def tipping_point(self, deltas: Any = None) -> NoReturn:
        """Refused, since each outcome has its own."""
        raise MnarError(
            "A tipping point is in the units of one outcome. Name it, as in "
            f"result.of({next(iter(self.effects))!r}).tipping_point()."
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each outcome's statistic at each look, against the boundary."""
        return self.evidence.plot(ax)

    def to_frame(self) -> pd.DataFrame:
        """A row for each outcome. Intervals allow for the looks, and not for the other outcomes."""
        rows = pd.DataFrame(self.effects.values(), list(self.effects))
        for name in ("psi", "psi_se"):
            rows[name] = [terms.iloc[0] if len(terms) == 1 else np.nan for terms in rows[name]]
        rows, pvalues = rows.reindex(self.evidence.pvalues.columns), self.evidence.by_outcome
        pvalues = pvalues.assign(rejected=pvalues["adjusted_pvalue"] < self.alpha)
        table = pd.concat([rows.iloc[:, :3], pvalues, rows.iloc[:, 3:]], axis=1)
        return table.astype({"df": "Int64", "recovered": "Int64"})

    def brief(self) -> pd.DataFrame:
        table = self.to_frame()
        shown = table[["odds_ratio", "low", "high"]].rename(columns={"odds_ratio": "odds ratio"})
        shown["for"] = table["per"]
        if shown["for"].isna().all():
            shown = table[["psi", "psi_se"]].rename(columns={"psi_se": "se"})
        return shown.dropna(axis=1, how="all").assign(
            **{
                "p-value": table["pvalue"].map(pvalue_text),
                "adjusted": table["adjusted_pvalue"].map(pvalue_text),
            }
        )

    @property
    def title(self) -> str:
        return self._decision()

    def conclusion(self) -> str:
        adjusted = self.evidence.by_outcome["adjusted_pvalue"]
        parts = [self._caution()]
        if self.rejected:
            found = adjusted[adjusted < self.alpha].sort_values().index
            parts.append(f"After adjustment, the evidence concerns {listing(found)}.")
        if self.failed:
            parts.append(f"There is no test of {listing(self.failed)}: see the warning.")
        parts.append(
            "An odds ratio is that of being missing, given the covariates. The adjusted p-values "
            "step down from the largest statistic, and allow for the outcomes' correlation."
        )
        if len(self.evidence.pvalues) > 1:
            parts.append("A p-value draws on every look so far, and an interval on the latest.")
        return " ".join(filter(None, [*parts, self._waves()]))

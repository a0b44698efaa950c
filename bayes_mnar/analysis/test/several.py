"""The result of the test of several outcomes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.analysis.test.one_look import Fits, coefficients, step_for
from bayes_mnar.analysis.test.verdict import MnarTest, Verdict, pvalue_text
from bayes_mnar.errors import MnarError, listing
from bayes_mnar.inference.joint import critical_score
from bayes_mnar.limits import proportion

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def effect_of(fits: Fits) -> dict[str, Any]:
    """What the table keeps of one outcome's fits, which are too large to keep whole."""
    step, (psi, error) = step_for(fits.follow_up), coefficients(fits.follow_up, fits.fit, "psi")
    return {
        "psi": psi,
        "psi_se": error,
        "step": step.size if step else np.nan,
        "per": step.words if step else None,
        "statistic": fits.test.statistic,
        "df": fits.test.df,
        "recovered": int(fits.test.sample.response.sum()),
    }


@dataclass(frozen=True, eq=False, repr=False)
class JointTest(Verdict):
    """The test that all of several outcomes are missing at random, with a row for each."""

    effects: dict[str, dict[str, Any]]
    """`effect_of` each outcome that the latest look tested."""
    failed: dict[str, str]
    """Why each of the others could not be tested."""
    alone: Callable[[str], "MnarTest | JointTest"]
    notes: tuple[str, ...] = ()

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names."""
        return tuple(self.evidence.pvalues.columns)

    def of(self, outcome: str) -> "MnarTest | JointTest":
        """The test of one outcome, or of one column's categories, without the other outcomes."""
        return self.alone(outcome)

    @property
    def statistic(self) -> float:
        """The largest of the outcomes' statistics at the latest look, as an absolute normal score."""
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
        """A row for each outcome. The odds ratio has a Wald interval that allows for the looks."""
        columns = ["psi", "psi_se", "step", "per", "statistic", "df", "recovered"]
        rows = pd.DataFrame(self.effects.values(), list(self.effects), columns)
        for name in columns[:2]:
            rows[name] = [terms.iloc[0] if len(terms) == 1 else np.nan for terms in rows[name]]
        rows = rows.reindex(self.evidence.pvalues.columns)
        level = self.evidence.looks.interval_level(1 - self.alpha)
        half = special.stdtrit(self._freedom, (1 + level) / 2) * rows["psi_se"]
        ends = {"odds_ratio": rows["psi"], "low": rows["psi"] - half, "high": rows["psi"] + half}
        ratios = np.exp(pd.DataFrame(ends).mul(rows.pop("step"), axis=0).clip(upper=700))
        table = pd.concat([ratios, self.evidence.by_outcome, rows], axis=1)
        table.insert(5, "rejected", table["adjusted_pvalue"] < self.alpha)
        return table.astype({"df": "Int64", "recovered": "Int64"})

    @property
    def _freedom(self) -> float:
        design = self.follow_up.study.survey_design
        return design.degrees_of_freedom() if design and self.method == "score" else np.inf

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
        parts = [f"At the {self.alpha:.3g} level, {self.headline}. {self._caution()}".strip()]
        if self.rejected:
            found = adjusted[adjusted < self.alpha].sort_values().index
            parts.append(f"After adjusting for the other outcomes, it holds for {listing(found)}.")
        if self.failed:
            parts.append(f"There is no test of {listing(self.failed)}: see the warning.")
        parts.append(
            "An odds ratio is that of being missing, given the covariates. The adjusted p-values "
            "step down from the largest statistic, and allow for the outcomes' correlation."
        )
        return " ".join(filter(None, [*parts, self._waves()]))

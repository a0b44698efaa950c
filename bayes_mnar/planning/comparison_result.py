"""What `compare_designs` returns: each design's power, as a table and a plot."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from bayes_mnar.design import Design
from bayes_mnar.design.description import EMPIRICAL_POWER, NO_GAIN
from bayes_mnar.display import Result
from bayes_mnar.plots.designs import plot_guesses, plot_powers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RANDOM = "random"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """Each design's power over the draws or scenarios.

    `efficiency` is the noncentrality as a share of the best for that draw, and `regret` the power
    lost against that best. `saved` is how many more follow-ups random recovery needs for the
    same expected power. `se` is the standard error of the estimate, which is infinite for a rule
    that gives some missing units no chance. A power that rests on the wide default prior of psi
    has that under the empirical prior beside it.
    """

    designs: dict[str, Design]
    table: pd.DataFrame
    notes: tuple[str, ...] = ()
    guessed: pd.Series | None = None
    """The names of the local designs, by the one psi that each assumes."""

    @property
    def by_draw(self) -> pd.DataFrame:
        """Each design's power under each draw or scenario."""
        return pd.DataFrame({name: d.by_draw["power"] for name, d in self.designs.items()})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The power gained over random recovery: its mean, and its spread over the draws.

        With guesses of a single psi, each local design's expected power against its guess.
        """
        if self.guessed is not None:
            power = self.table["power"]
            return plot_guesses(self.guessed.map(power), power.drop(self.guessed), ax)
        weights = self.designs[RANDOM].by_draw["weight"].to_numpy()
        return plot_powers(self.by_draw, weights, RANDOM, ax)

    @property
    def title(self) -> str:
        problem = self.designs[RANDOM].problem
        over = f"{len(problem):,} {'draws' if problem.sampled else 'scenario(s)'}"
        if problem.others:
            return f"Designs compared for {len(problem.outcomes)} outcomes, with {problem.budget}"
        return f"Designs compared over {over}, with {problem.budget}"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        details = ["power 5%", "power 95%"]
        details += ["worst efficiency", "regret"] * self.designs[RANDOM].problem.sampled
        return self.table.drop(columns=details, errors="ignore")

    def conclusion(self) -> str:
        name = self.table["power"].idxmax()
        best, baseline = self.table.loc[name], self.table.loc[RANDOM, "power"]
        precise = self.table["se"].idxmin()
        of_estimate = (
            f" {precise!r} gives {self.designs[RANDOM].target} the least standard error, "
            f"{self.table.loc[precise, 'se']:.3g}."
        )
        if EMPIRICAL_POWER in self.table:
            of_estimate = (
                f" Real effects are mostly smaller: under the empirical prior the power is at most "
                f"{self.table[EMPIRICAL_POWER].max():.3f}.{of_estimate}"
            )
        if best["power"] < baseline + NO_GAIN:
            return (
                f"Random recovery does as well: no design here adds {NO_GAIN:g} to its expected "
                f"power of {baseline:.3f}.{of_estimate}"
            )
        text = (
            f"The design {name!r} has the highest expected power, {best['power']:.3f} against "
            f"{baseline:.3f} for random recovery, which would need {best['saved']:,.0f} more "
            f"follow-ups to match it. It beats random recovery with probability "
            f"{best['beats random']:.0%}."
        )
        if "worst regret" in self.table:
            safest = self.table["worst regret"].idxmin()
            loss = self.table.loc[safest, "worst regret"]
            text += f" At worst, {safest!r} loses the least power to the best design: {loss:.3f}."
        return text + of_estimate

"""What `prior_sensitivity` returns for a design, and for psi after a follow-up."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from bayes_mnar.design import Design
from bayes_mnar.display import Result
from bayes_mnar.errors import ModelError, listing
from bayes_mnar.plots.designs import plot_cross, plot_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ACROSS = "all priors"


@dataclass(frozen=True, eq=False, repr=False)
class DesignSensitivity(Result):
    """The robust design under each prior, and one design for them all.

    `contacts shared` is the overlap of a design's contact list with the first prior's, as far
    as their selection probabilities allow. `worst loss` is the most power that it loses when
    another prior is right. `se` is the standard error of the estimate.
    """

    designs: dict[str, Design]
    robust: Design
    """The design with the highest mean efficiency across the priors."""
    cross: pd.DataFrame
    """Expected power when designed under one prior (rows) with the truth from another (columns)."""
    table: pd.DataFrame
    notes: tuple[str, ...] = ()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The table `cross`, shaded by the power lost."""
        return plot_cross(self.cross.max() - self.cross, self.cross, ax)

    @property
    def title(self) -> str:
        return f"Sensitivity of the design to {len(self.designs)} priors, with {self.robust.budget}"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        return self.table.drop(columns=["power se", "effective draws"])

    def conclusion(self) -> str:
        own = self.table.drop(ACROSS)
        return (
            f"The expected power runs from {own['power'].min():.2f} to {own['power'].max():.2f} "
            f"with the prior. Designing under the wrong one loses at most "
            f"{own['worst loss'].max():.3f} of power. The design for all of them "
            f"({self.robust.rule}) loses at most {self.table.loc[ACROSS, 'worst loss']:.3f}."
        )


@dataclass(frozen=True, eq=False, repr=False)
class PsiSensitivity(Result):
    """The posterior of psi under each prior, after the follow-up."""

    table: pd.DataFrame
    notes: tuple[str, ...] = ()

    def plot(self, ax: "Axes | None" = None, *, term: str | None = None) -> "Axes":
        """The mean and the 95% interval of one term of psi under each prior."""
        terms = list(self.table.index.unique("term"))
        if term not in (None, *terms):
            raise ModelError(f"psi has no term {term!r}. Choose from {listing(terms)}.")
        rows = self.table.xs(term or terms[0], level="term")[["mean", "2.5%", "97.5%"]]
        return plot_intervals(rows, f"psi[{term or terms[0]}]: mean and 95% interval", ax)

    @property
    def title(self) -> str:
        return "Sensitivity of the conclusion about psi to the prior"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def conclusion(self) -> str:
        clear = (self.table["2.5%"] * self.table["97.5%"] > 0).groupby("prior", sort=False).any()
        if clear.all():
            return "Under every prior, a 95% interval for psi excludes 0."
        if not clear.any():
            return "Under no prior does a 95% interval for psi exclude 0."
        return (
            "The conclusion depends on the prior: a 95% interval for psi excludes 0 under "
            f"{listing(clear.index[clear])}, but not under {listing(clear.index[~clear])}."
        )

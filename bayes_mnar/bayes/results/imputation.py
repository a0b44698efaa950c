"""Drawing the outcomes that are still missing, and multiply imputed data sets."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.bayes.fitted import FittedModel
from bayes_mnar.compiled import Floats
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result
from bayes_mnar.plots import densities as plots
from bayes_mnar.workers import stream

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_VALUES = 200_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Imputations(Result):
    """A sequence of completed data sets: ``imputations[0]``, or ``for data in imputations``.

    Each has the columns that the model uses, under the index of the data that were fitted.
    """

    study: Study
    known: Floats
    """The outcomes in the units of their column, NaN where they are imputed."""
    values: Floats
    """Shape (data sets, imputed rows), in the same units."""
    notes: tuple[str, ...]

    @property
    def imputed(self) -> pd.Series:
        """Which rows have an imputed outcome."""
        return pd.Series(np.isnan(self.known), self.study.labels, name="imputed")

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: int) -> pd.DataFrame:
        outcome = self.known.copy()
        outcome[np.isnan(outcome)] = self.values[index]
        frame = self.study.frame.copy()
        frame.insert(0, self.study.model.outcome, self.study.model.labelled(outcome))
        return frame.set_axis(self.study.labels)

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return map(self.__getitem__, range(len(self)))

    @property
    def title(self) -> str:
        return (
            f"{len(self)} data sets, each with {self.values.shape[1]:,} of {len(self.study):,} "
            f"values of {self.study.model.outcome} imputed"
        )

    def to_frame(self) -> pd.DataFrame:
        """All the data sets, one below the other, with their number as the outer index."""
        return pd.concat(dict(enumerate(self, 1)), names=["imputation"])

    def _groups(self) -> dict[str, Floats]:
        groups = {
            "respondents": self.known[~self.study.missing],
            "recovered": self.known[self.study.missing & ~np.isnan(self.known)],
            "imputed": self.values.ravel(),
        }
        return {name: values for name, values in groups.items() if len(values)}

    def brief(self) -> pd.DataFrame:
        described = {name: pd.Series(values).describe() for name, values in self._groups().items()}
        return pd.DataFrame(described).T.drop(columns="count")

    def conclusion(self) -> str:
        return (
            "Each data set comes from its own posterior draw, psi included. Analyse each as "
            "complete data, and combine the results by Rubin's rules. A variable that is not in "
            "the model is taken to be unrelated to the imputed values, given the covariates."
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The distributions of the observed, the recovered and the imputed outcomes."""
        return plots.plot_outcomes(self._groups(), self.study.model.outcome, ax)


def impute(posterior: FittedModel, count: int, seed: int) -> Imputations:
    """See `Posterior.impute`."""
    study, known = posterior.study, posterior.study.raw.copy()
    count = limits.whole_number("count", count, most=len(posterior.draws))
    if posterior.augmented is not None:
        known[posterior.augmented.rows] = posterior.augmented.raw
    rows = np.flatnonzero(np.isnan(known))
    limits.require_within(count * len(rows), _MOST_VALUES, "imputed values", "Ask for fewer sets.")
    draws = posterior.draws.take(posterior.draws.spaced(count))
    y = draws.sample_missing(study.units.take(rows), stream(seed, "impute"))
    values = study.model.from_response(y)
    notes = list(posterior.notes_on_outcomes)
    low, high = np.nanmin(known), np.nanmax(known)
    outside = np.count_nonzero((values < low) | (values > high)) / max(values.size, 1)
    if outside > 0.02 and study.model.outcome_family.is_normal:
        notes.append(
            f"{outside:.0%} of the imputed values lie outside the observed range, {low:.4g} to "
            f"{high:.4g}. The normal model knows no bounds: check that they are possible."
        )
    return Imputations(study, known, values, tuple(notes))

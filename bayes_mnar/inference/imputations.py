"""Multiply imputed data sets: reading them, pooling their analyses, and writing them out."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.compiled import Floats
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result
from bayes_mnar.files.long_format import write_long
from bayes_mnar.inference.pooling import Pooled, analyse, pooled
from bayes_mnar.inference.targets import Target
from bayes_mnar.plots import densities as plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_VALUES = 200_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Imputations(Result):
    """A sequence of completed data sets: ``imputations[0]``, or ``for data in imputations``.

    Each has the columns that the model uses and any `others`, under the index of the study's data.
    """

    study: Study
    known: Floats
    """The outcomes in the units of their column, NaN where they are imputed."""
    values: Floats
    """Shape (data sets, imputed rows), in the same units."""
    notes: tuple[str, ...]
    method: str = ""
    """A sentence on where the values come from."""
    others: pd.DataFrame | None = None
    """The id and the user's other columns, row for row with the study."""

    @property
    def imputed(self) -> pd.Series:
        """Which rows have an imputed outcome."""
        return pd.Series(np.isnan(self.known), self.study.labels, name="imputed")

    def __len__(self) -> int:
        return len(self.values)

    def _outcome(self, index: int) -> Floats:
        outcome = self.known.copy()
        outcome[np.isnan(outcome)] = self.values[index]
        return outcome

    def _with(self, outcome: Floats) -> pd.DataFrame:
        study = self.study
        table = {} if self.others is None else {k: v.array for k, v in self.others.items()}
        table[study.model.outcome] = study.model.labelled(outcome)
        survey = {} if study.design is None else study.design.columns.take(study.positions)
        for name, column in (*study.frame.items(), *survey.items()):
            table.setdefault(name, column.array)
        labels = study.labels
        return pd.DataFrame(table, index=labels.rename(None) if labels.name in table else labels)

    def __getitem__(self, index: int) -> pd.DataFrame:
        return self._with(self._outcome(index))

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return map(self.__getitem__, range(len(self)))

    def pool(
        self,
        analysis: str | Callable[[pd.DataFrame], Any] | None = None,
        *,
        link: str | None = None,
        level: float = 0.95,
    ) -> Pooled:
        """Analyse each data set, and combine the results by Rubin's rules.

        Parameters
        ----------
        analysis : str or callable, optional
            A formula, or a function of a data set that returns a fitted statsmodels model or the
            pair (estimates, standard errors). The default is the mean. A formula and the mean
            allow for the model's survey.
        link : {"identity", "logit"}, optional
            For a formula, as in `estimate`.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        Pooled
            Each `estimate` with `se`, `low`, `high`, `df` and the share of `missing_information`.
        """
        level = limits.proportion("level", level)
        limits.whole_number("The number of data sets to pool", len(self), 2)
        if callable(analysis):
            return pooled([analysis(data) for data in self], level, self.notes)
        target = Target.of(self.study.model, analysis, link)
        outcomes = map(self._outcome, range(len(self)))
        return pooled(analyse(target, self[0], outcomes, self.study.design), level, self.notes)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write all the data sets in one long file, below the incomplete one.

        Parameters
        ----------
        path : str or path
            A ``.csv`` file, with the columns `.imp` and `.id` that ``mice::as.mids`` takes. Or a
            ``.dta`` file, with the `_mj` and `_mi` that Stata's ``mi import ice`` takes.
        overwrite : bool, default False
            Replace a file of that name.

        Returns
        -------
        pathlib.Path
            The file.
        """
        return write_long([self._with(self.known), *self], path, overwrite)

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
            f"{self.method} Analyse each as complete data, and combine the results by Rubin's "
            "rules, as pool() does. A variable that is not in the model is taken to be unrelated "
            "to the imputed values, given the covariates."
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The distributions of the observed, the recovered and the imputed outcomes."""
        return plots.plot_outcomes(self._groups(), self.study.model.outcome, ax)


def require_room(count: int, rows: int) -> None:
    """Refuse more imputed values than fit in memory."""
    limits.require_within(count * rows, _MOST_VALUES, "imputed values", "Ask for fewer sets.")

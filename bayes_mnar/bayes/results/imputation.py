"""Drawing the outcomes that are still missing, and multiply imputed data sets."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.compiled import Floats, Integers
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result
from bayes_mnar.model.terms import Units
from bayes_mnar.plots import densities as plots
from bayes_mnar.sources.draws import Draws
from bayes_mnar.workers import stream

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayes_mnar.bayes.posterior import Posterior

_REACH = 8.0
_MOST_VALUES = 200_000_000


def missing_chance(units: Units, draws: Draws, index: int, y: Floats) -> Floats:
    """pi under one draw, at outcomes of shape (..., units). It is NaN where z is undefined."""
    with np.errstate(all="ignore"):
        eta = draws.lam[index] @ units.w + draws.psi[index] @ units.z(y)
    defined = np.isfinite(eta)
    return np.where(defined, draws.model.g.probability(np.where(defined, eta, 0.0)), np.nan)


def draw_missing(study: Study, rows: Integers, draws: Draws, rng: np.random.Generator) -> Floats:
    """Outcomes given x and M = 1, on the regression's scale, of shape (draws, rows).

    Each is picked from an even grid in proportion to its density. The grid is shifted at
    random, which makes the pick continuous, and exact up to the error of the trapezoid rule.
    """
    count = 64 if study.model.is_linear else 128
    out = np.empty((len(draws), len(rows)))
    for start in range(0, len(rows), 2_000):
        at = slice(start, start + 2_000)
        units = Units(study.terms, study.frame.take(rows[at]))
        for index in range(len(draws)):
            score = (np.arange(count)[:, None] + rng.random(len(units))) * 2 * _REACH / count
            score -= _REACH
            y = draws.beta[index] @ units.x + draws.sigma[index] * score
            pi = np.nan_to_num(missing_chance(units, draws, index, y) + 1e-250)
            mass = np.cumsum(pi * np.exp(-0.5 * score**2), axis=0)
            pick = (mass < mass[-1] * rng.random(len(units))).sum(axis=0)
            out[index, at] = y[pick, np.arange(len(units))]
    return out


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
        frame.insert(0, self.study.model.outcome, outcome)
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


def impute(posterior: "Posterior", count: int, seed: int) -> Imputations:
    """See `Posterior.impute`."""
    study, known = posterior.study, posterior.study.raw.copy()
    count = limits.whole_number("count", count, most=len(posterior.draws))
    if posterior.augmented is not None:
        known[posterior.augmented.rows] = posterior.augmented.raw
    rows = np.flatnonzero(np.isnan(known))
    limits.require_within(count * len(rows), _MOST_VALUES, "imputed values", "Ask for fewer sets.")
    draws = posterior.draws.take(posterior.draws.spaced(count))
    values = study.model.from_response(draw_missing(study, rows, draws, stream(seed, "impute")))
    notes = list(posterior.notes_on_outcomes)
    low, high = np.nanmin(known), np.nanmax(known)
    outside = np.count_nonzero((values < low) | (values > high)) / max(values.size, 1)
    if outside > 0.02:
        notes.append(
            f"{outside:.0%} of the imputed values lie outside the observed range, {low:.4g} to "
            f"{high:.4g}. The normal model knows no bounds: check that they are possible."
        )
    return Imputations(study, known, values, tuple(notes))

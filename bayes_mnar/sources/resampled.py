"""A truth made of real rows, as in the paper's Section 6.1: only the missingness is modelled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.compiled import Floats
from bayes_mnar.data import columns
from bayes_mnar.data.study import Study, outcome_values
from bayes_mnar.display import Result
from bayes_mnar.errors import DataError, listing
from bayes_mnar.frames import require_columns
from bayes_mnar.model.basis import require_independent
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.model.terms import require_finite
from bayes_mnar.sources.draws import Draws
from bayes_mnar.sources.scenario import coefficients, study_size
from bayes_mnar.workers import resolve_seed, stream


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Resampled(Result):
    """Complete rows, drawn with replacement, whose outcomes a known mechanism hides.

    The outcomes are the rows' own, so skewness and any misfit of the regression stay in the
    simulated studies.

    Parameters
    ----------
    data
        Rows in which the outcome and every covariate are known.
    lam, psi
        The mechanism's coefficients: a list in term order, or a dictionary by term name.
    n
        The size of each study. It defaults to the number of rows.
    """

    draws: Draws
    """The mechanism with the rows' least squares regression, which designs take as known."""
    y: Floats
    """Each row's outcome, on the regression's scale."""
    chance: Floats
    """Each row's probability of being hidden."""
    _data: pd.DataFrame
    notes: tuple[str, ...] = ()

    def __init__(
        self, model: SelectionModel, data: pd.DataFrame, lam: Any, psi: Any, n: int | None = None
    ) -> None:
        study = _complete_study(model, data)
        names = study.terms.names
        mechanism = np.vstack(study.terms.w_and_z(study.frame, study.y))
        for matrix, labels, where in (
            (study.units.x, names["beta"], "the regression"),
            (mechanism, names["lam"] + names["psi"], "the missingness model"),
        ):
            require_finite(matrix, labels, data.index, "Leave those rows out.")
            require_independent(matrix, labels, where)
        lam, psi = coefficients("lam", lam, names["lam"]), coefficients("psi", psi, names["psi"])
        beta, sigma = study.regression
        size = study_size(study.covariates, n)
        values = beta[None], np.array([sigma]), lam[None], psi[None]
        for field, value in (
            ("draws", Draws(study.terms, study.covariates, size, *values)),
            ("y", study.y),
            ("chance", model.g.probability(np.concatenate([lam, psi]) @ mechanism)),
            ("_data", data.copy()),
        ):
            object.__setattr__(self, field, value)

    @property
    def model(self) -> SelectionModel:
        """The formulas and the link."""
        return self.draws.model

    @property
    def p_missing(self) -> float:
        """Pr(M = 1)."""
        return float(self.chance.mean())

    def generate(self, *, seed: int | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Generate one study: its stage-one data, and the same rows with every outcome.

        Both keep all the columns. A row can come twice, so `id` is numbered anew, unless it is
        a variable of the model.
        """
        rng, outcome = stream(resolve_seed(seed), "generate"), self.model.outcome
        rows = rng.integers(len(self.y), size=self.draws.n)
        complete = self._data.take(rows).reset_index(drop=True)
        complete[outcome] = columns.numbers(complete[outcome])
        if "id" not in (outcome, *self.model.covariates):
            complete = complete.drop(columns="id", errors="ignore")
            complete.insert(0, "id", np.arange(1, len(rows) + 1))
        hidden = rng.random(len(rows)) < self.chance[rows]
        return complete.assign(**{outcome: complete[outcome].mask(hidden)}), complete

    @property
    def title(self) -> str:
        return (
            f"Studies of n = {self.draws.n:,} resampled from {len(self.y):,} rows; "
            f"{self.model.link} missingness on {self.model.missingness}"
        )

    def to_frame(self) -> pd.DataFrame:
        parts = {
            name: pd.Series(getattr(self.draws, name)[0], list(self.draws.terms.names[name]))
            for name in ("lam", "psi")
        }
        return pd.concat(parts, names=["parameter", "term"]).to_frame("value")

    def conclusion(self) -> str:
        kind = "not at random" if self.draws.psi.any() else "at random (psi = 0)"
        return f"The mechanism hides {self.p_missing:.1%} of the outcomes, {kind}."


def _complete_study(model: SelectionModel, data: pd.DataFrame) -> Study:
    require_columns(data, [require_model(model).outcome, *model.covariates])
    raw = outcome_values(model, data[model.outcome])
    if np.isnan(raw).any():
        raise DataError(
            f"A mechanism can be imposed only on known outcomes, but {model.outcome!r} is missing "
            f"in rows {listing(data.index[np.isnan(raw)])}. Pass the complete rows, as in "
            f"data.dropna(subset={model.outcome!r})."
        )
    if len(raw) < 10:
        raise DataError(f"{len(raw)} rows are too few to resample. Pass at least 10.")
    frame = columns.covariate_frame(data, model.covariates, model.categorical)
    return Study(model, frame, raw, data.index, np.arange(len(data)))

"""A truth made of real rows, as in the paper's Section 6.1: only the missingness is modelled."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.covariates import Rows
from bayes_mnar.data.stage_one import study_of
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result
from bayes_mnar.errors import DataError, format_list
from bayes_mnar.frames import as_pandas, require_columns, with_column
from bayes_mnar.model.basis import require_independent
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.model.terms import Units, require_finite
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.workers import make_rng, resolve_seed
from bayes_mnar.parameter_draws.draws import Draws, Generated
from bayes_mnar.parameter_draws.scenario import coefficients, study_size


@dataclass(frozen=True, eq=False, kw_only=True)
class RealOutcomes(Draws):
    """Draws whose samples keep the rows' own outcomes. Designs still use the fitted family."""

    y: Floats
    mechanism: Floats
    """Each row's w and z, with a row for each term."""

    @cached_property
    def chance(self) -> Floats:
        """Each row's probability of being hidden, under the first draw."""
        return self.model.g.probability(np.append(self.lam[0], self.psi[0]) @ self.mechanism)

    @property
    def known_outcomes(self) -> Floats:
        return self.y

    def sample(
        self,
        units: Units,
        rng: np.random.Generator,
        rows: Integers | None = None,
        strict: bool = True,
        shares: tuple[Floats, Floats] | None = None,
    ) -> Generated:
        assert rows is not None and len(units) == len(self.y) and len(self) == 1
        uniform = rng.random(rows.shape) if shares is None else shares[1]
        return Generated(self.y.take(rows), uniform < self.chance.take(rows))


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Resampled(Result):
    """Complete rows, drawn with replacement, whose outcomes a known mechanism hides.

    The outcomes are the rows' own, so skewness and any misfit of the regression stay in the
    simulated studies. The rows of a survey are kept as they are, and only the missingness varies.

    Parameters
    ----------
    model : SelectionModel
        The formulas, the link and the family.
    data : pandas.DataFrame
        Rows in which the outcome and every covariate are known.
    lam, psi : list or dict
        The mechanism's coefficients: a list in term order, or a dictionary by term name.
    n : int, optional
        The size of each study. It defaults to the number of rows.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> real = bm.Resampled(truth.model, complete, lam=[0, 0], psi=[0], n=200)
    >>> real.p_missing, len(real.generate(seed=1)[0])
    (0.5, 200)
    """

    draws: RealOutcomes
    """The mechanism with the regression fitted to the rows, which designs take as known."""
    _data: pd.DataFrame
    notes: tuple[str, ...] = ()

    def __init__(
        self, model: SelectionModel, data: pd.DataFrame, lam: Any, psi: Any, n: int | None = None
    ) -> None:
        study = _complete_study(model, data := as_pandas(data))
        names = study.terms.names
        mechanism = np.vstack(study.terms.w_and_z(study.frame, study.y))
        values = dict(study.fitted_values)
        for name, given in (("lam", lam), ("psi", psi)):
            values[name] = coefficients(name, given, names[name])[None]
        size = study_size(study.covariates, n)
        draws = RealOutcomes(
            study.terms, study.covariates, size, values, y=study.y, mechanism=mechanism
        )
        object.__setattr__(self, "draws", draws)
        object.__setattr__(self, "notes", study.notes)
        object.__setattr__(self, "_data", data.copy())

    @property
    def y(self) -> Floats:
        """Each row's outcome, on the regression's scale."""
        return self.draws.y

    @property
    def chance(self) -> Floats:
        """Each row's probability of being hidden."""
        return self.draws.chance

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
        rng, outcome = make_rng(resolve_seed(seed), "generate"), self.model.outcome
        assert isinstance(self.draws.covariates, Rows)
        (rows,) = self.draws.covariates.resample(rng, 1, self.draws.n)
        complete = self._data.take(rows).reset_index(drop=True)
        if self.model.levels is None:
            complete[outcome] = columns.numbers(complete[outcome])
        if "id" not in (outcome, *self.model.covariates):
            complete = complete.drop(columns="id", errors="ignore")
            complete.insert(0, "id", np.arange(1, len(rows) + 1))
        hidden = rng.random(len(rows)) < self.chance[rows]
        return with_column(complete, outcome, complete[outcome].mask(hidden)), complete

    @property
    def title(self) -> str:
        return (
            f"Studies of n = {self.draws.n:,} resampled from {len(self.y):,} rows; "
            f"{self.model.link} missingness on {self.model.missingness}"
        )

    def to_frame(self) -> pd.DataFrame:
        return self.draws.to_frame()[["lam", "psi"]].iloc[0].to_frame("value")

    def conclusion(self) -> str:
        kind = "not at random" if self.draws.psi.any() else "at random (psi = 0)"
        return f"The mechanism hides {self.p_missing:.1%} of the outcomes, {kind}."


def _complete_study(model: SelectionModel, data: pd.DataFrame) -> Study:
    require_columns(data, [require_model(model).outcome, *model.covariates])
    if len(data) < 10:
        raise DataError(f"{len(data)} rows are too few to resample. Pass at least 10.")
    return study_of(model, columns.covariate_frame(data, model), data, np.arange(len(data)), _check)


def _check(study: Study) -> None:
    outcome = study.model.outcome
    if study.missing.any():
        raise DataError(
            f"A mechanism can be imposed only on known outcomes, but {outcome!r} is missing in "
            f"rows {format_list(study.labels[study.missing])}. Pass the complete rows, as in "
            f"data.dropna(subset={outcome!r})."
        )
    names, mechanism = study.terms.names, np.vstack(study.terms.w_and_z(study.frame, study.y))
    for matrix, labels, where in (
        *((terms, names[name], "the regression") for name, terms in study.units.matrices.items()),
        (mechanism, names["lam"] + names["psi"], "the missingness model"),
    ):
        require_finite(matrix, labels, study.labels, "Leave those rows out.")
        require_independent(matrix, labels, where)

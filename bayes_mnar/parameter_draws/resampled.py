"""A true population made of real rows, as in the paper's Section 6.1.

The rows keep their own outcomes, and only the missingness is generated from a model.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.covariates import EmpiricalCovariates
from bayes_mnar.data.stage_one import build_study
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result
from bayes_mnar.errors import DataError, format_list
from bayes_mnar.frames import as_pandas, require_columns, with_column
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.model.terms import Units, require_finite
from bayes_mnar.model.whitening import require_independent
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.workers import make_rng, resolve_seed
from bayes_mnar.parameter_draws.draws import Draws, Generated
from bayes_mnar.parameter_draws.scenario import Coefficients, read_coefficients, resolve_study_size

_MIN_ROWS = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class RealOutcomes(Draws):
    """A single draw whose samples keep the rows' own outcomes. Designs use the fitted family."""

    y: Floats
    """Each row's outcome, on the regression's scale."""
    mechanism: Floats
    """Each row's w and z, of shape (terms, rows)."""

    @cached_property
    def p_missing_by_row(self) -> Floats:
        """Each row's Pr(M = 1 | x, y), at its own outcome."""
        return self.model.g.probability(np.append(self.lam[0], self.psi[0]) @ self.mechanism)

    @property
    def known_outcomes(self) -> Floats:
        """The rows' own outcomes on the regression's scale, of which none is missing."""
        return self.y

    def sample(
        self,
        units: Units,
        rng: np.random.Generator,
        rows: Integers | None = None,
        *,
        strict: bool = True,
        uniforms: tuple[Floats, Floats] | None = None,
    ) -> Generated:
        """Return the real outcomes of `rows`, of shape (studies, n), and generate M for each.

        `units` must be all the real rows. Of any uniform numbers that are given for y and for M,
        only the second are used.
        """
        assert rows is not None and len(units) == len(self.y) and len(self) == 1
        if uniforms is None:
            missing_uniform = rng.random(rows.shape)
        else:
            _, missing_uniform = uniforms
        return Generated(self.y.take(rows), missing_uniform < self.p_missing_by_row.take(rows))


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Resampled(Result):
    """A population of real, complete rows, on which a known missingness model is imposed.

    Simulated studies draw the rows with replacement and keep their real outcomes, as in the paper's
    Section 6.1. So `simulate_power` shows what skewness or a wrong formula does to the test. The
    rows of a survey are not resampled, and only the missingness varies. The design functions treat
    the result as a scenario, with the family fitted to the rows.

    Parameters
    ----------
    model : SelectionModel
        The formulas, the link and the family.
    data : pandas.DataFrame
        At least 10 rows, in which the outcome and every covariate are known.
    lam, psi : list or dict
        The mechanism's coefficients: a list in term order, or a dictionary by term name.
    n : int, optional
        The size of each study. It defaults to the number of rows. Leave it out for a survey.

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
        self,
        model: SelectionModel,
        data: pd.DataFrame,
        lam: Coefficients,
        psi: Coefficients,
        n: int | None = None,
    ) -> None:
        """Fit the regression to the rows, and join it with lam and psi in a single draw."""
        data = as_pandas(data)
        study = _read_complete_study(model, data)
        mechanism = np.vstack(study.terms.compute_w_and_z(study.frame, study.y))
        values = dict(study.fitted_parameters)
        values["lam"] = read_coefficients("lam", lam, study.terms.names["lam"])[None]
        values["psi"] = read_coefficients("psi", psi, study.terms.names["psi"])[None]
        size = resolve_study_size(study.covariates, n)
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
        """Each row's probability of being missing, Pr(M = 1 | x, y)."""
        return self.draws.p_missing_by_row

    @property
    def model(self) -> SelectionModel:
        """The formulas and the link."""
        return self.draws.model

    @property
    def p_missing(self) -> float:
        """Pr(M = 1), the mean over the rows."""
        return float(self.chance.mean())

    def generate(self, *, seed: int | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Generate one study: its stage-one data, and the same rows with every outcome.

        Both keep all the columns. A row can come twice, so `id` is numbered anew, unless it is
        a variable of the model.
        """
        rng = make_rng(resolve_seed(seed), "generate")
        outcome = self.model.outcome
        assert isinstance(self.draws.covariates, EmpiricalCovariates)
        (rows,) = self.draws.covariates.resample(rng, 1, self.draws.n)
        complete = self._data.take(rows).reset_index(drop=True)
        if self.model.levels is None:
            complete[outcome] = columns.read_numbers(complete[outcome])
        if "id" not in (outcome, *self.model.covariates):
            complete = complete.drop(columns="id", errors="ignore")
            complete.insert(0, "id", np.arange(1, len(rows) + 1))
        is_missing = rng.random(len(rows)) < self.chance[rows]
        stage_one = with_column(complete, outcome, complete[outcome].mask(is_missing))
        return stage_one, complete

    @property
    def title(self) -> str:
        """The size of each study, the number of real rows, and the missingness model."""
        return (
            f"Studies of n = {self.draws.n:,} resampled from {len(self.y):,} rows; "
            f"{self.model.link} missingness model on {self.model.missingness}"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the coefficients lam and psi of the missingness model, in one column."""
        return self.draws.to_frame()[["lam", "psi"]].iloc[0].to_frame("value")

    def conclusion(self) -> str:
        """Say what share of the outcomes goes missing, and whether at random."""
        kind = "not at random" if self.draws.psi.any() else "at random (psi = 0)"
        return f"In the generated studies, {self.p_missing:.1%} of the outcomes are missing {kind}."


def _read_complete_study(model: SelectionModel, data: pd.DataFrame) -> Study:
    """Read rows in which every outcome is known, as a study whose ids are the rows' positions."""
    require_columns(data, [require_model(model).outcome, *model.covariates])
    if len(data) < _MIN_ROWS:
        raise DataError(f"{len(data)} rows are too few to resample. Pass at least {_MIN_ROWS}.")
    frame = columns.read_covariate_frame(data, model)
    return build_study(model, frame, data, np.arange(len(data)), _check_complete_study)


def _check_complete_study(study: Study) -> None:
    """Raise an error if an outcome is missing, or if any term is undefined or collinear."""
    outcome = study.model.outcome
    if study.missing.any():
        raise DataError(
            f"A mechanism can be imposed only on known outcomes, but {outcome!r} is missing in "
            f"rows {format_list(study.row_labels[study.missing])}. Pass the complete rows, as in "
            f"data.dropna(subset={outcome!r})."
        )
    names = study.terms.names
    mechanism = np.vstack(study.terms.compute_w_and_z(study.frame, study.y))
    for parameter, matrix in study.units.matrices.items():
        _check_terms(study, matrix, names[parameter], "the regression")
    _check_terms(study, mechanism, names["lam"] + names["psi"], "the missingness model")


def _check_terms(study: Study, matrix: Floats, names: tuple[str, ...], model_part: str) -> None:
    """Raise an error if a term of `matrix` is undefined in some row, or collinear with others."""
    require_finite(matrix, names, study.row_labels, "Leave those rows out.")
    require_independent(matrix, names, model_part)

"""The posteriors of a study's outcomes, which one follow-up serves together.

Each outcome is fitted alone. The correlations at the end say how the outcomes, and their tests,
go together.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.display import Result
from bayes_mnar.errors import (
    ModelError,
    format_list,
    merge_outcome_notes,
    run_for_each_outcome,
    suggest_name,
)
from bayes_mnar.model.outcome_models import adapt_model_to_outcome
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import DrawSource

_TINY = 1e-300
"""Takes the place of a length of 0, so that 0 / 0 is 0."""


@dataclass(frozen=True, eq=False, repr=False)
class Posteriors(Result):
    """The posteriors of several outcomes, as `fit` returns them.

    Each outcome is fitted separately. `robust_design`, `evaluate`, `required_budget`,
    `detectable_psi`, `compare_designs`, `prior_sensitivity` and `simulate_power` accept the whole
    collection, and `of` returns one outcome's `Posterior`.

    The printed table gives each outcome's family, its number of missing values, and the number of
    draws. `to_frame` gives the summaries of all the posteriors.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> data, _ = bm.load_scenario("example1").generate(seed=1)
    >>> data["high"] = (data["y"] > 0).astype(float).where(data["y"].notna())
    >>> fitted = bm.fit("y + high ~ x", data, draws=25, seed=1)
    >>> fitted.outcomes, fitted.of("high").model.family
    (('y', 'high'), 'bernoulli')
    """

    by_outcome: Mapping[str, Any]
    """Each outcome's posterior, or a source of draws that was derived from it."""
    studies: tuple[Study, ...]
    """The studies of all the outcomes, whether they could be fitted or not."""
    own_notes: tuple[str, ...] = ()
    """The notes that do not come from a single outcome's posterior."""
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        notes_by_outcome = {
            outcome: getattr(source, "notes", ()) for outcome, source in self.by_outcome.items()
        }
        object.__setattr__(self, "notes", (*self.own_notes, *merge_outcome_notes(notes_by_outcome)))
        super().__post_init__()

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The names of the outcomes that were fitted."""
        return tuple(self.by_outcome)

    def of(self, outcome: str) -> Any:
        """Return the posterior of one outcome."""
        if outcome not in self.by_outcome:
            raise ModelError(
                f"There is no posterior of {outcome!r}. {suggest_name(outcome, self.outcomes)}"
            )
        return self.by_outcome[outcome]

    @property
    def models(self) -> list[SelectionModel]:
        """A model for each outcome column, from which the same studies can be read again."""
        model_by_column = {study.column: _get_column_model(study) for study in self.studies}
        return list(model_by_column.values())

    @property
    def draws(self) -> NoReturn:
        """An error, for a call that takes the draws of a single outcome."""
        raise ModelError(
            f"This step takes one outcome, but the fit has {format_list(self.outcomes)}. Choose "
            f"one, as in posteriors.of({self.outcomes[0]!r})."
        )

    def each(self, change: Callable[[Any], Any]) -> "Posteriors":
        """Apply `change` to each outcome's posterior, and return the results as `Posteriors`."""
        changed = run_for_each_outcome(self.outcomes, lambda outcome: change(self.of(outcome)))
        return replace(self, by_outcome=changed)

    @property
    def title(self) -> str:
        """The numbers of outcomes, of units, and of units that may be contacted."""
        sample = self.studies[0].sample
        return (
            f"Posteriors of {len(self.outcomes)} outcomes: {len(sample):,} units, of which "
            f"{sample.n_contactable:,} may be contacted"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return each posterior's table, under its outcome's name."""
        tables = {outcome: source.to_frame() for outcome, source in self.by_outcome.items()}
        return pd.concat(tables, names=["outcome"])

    def brief(self) -> pd.DataFrame:
        """Return each outcome's family, number of missing values and number of draws."""
        rows = {}
        for outcome, source in self.by_outcome.items():
            draws = source.draws
            rows[outcome] = (draws.model.family, int(draws.study.missing.sum()), len(draws))
        return pd.DataFrame.from_dict(rows, orient="index", columns=["family", "missing", "draws"])

    def conclusion(self) -> str:
        """Say how one design uses the posteriors of several outcomes."""
        return (
            "Each outcome was fitted with its own model and its own psi, and a design from these "
            "posteriors gives one list of contacts for all of them."
        )


DesignSource: TypeAlias = DrawSource | Posteriors | Sequence[DrawSource] | Mapping[Any, DrawSource]
"""What a design is made from: one source, one for each outcome, or rival sources by name."""


def _get_column_model(study: Study) -> SelectionModel:
    """Return the study's model, or for the indicator of one category a model of its column."""
    if study.category:
        return adapt_model_to_outcome(study.model, study.column, "auto")
    return study.model


def estimate_outcome_correlation(studies: Sequence[Study]) -> Floats:
    """Estimate the correlation matrix of the outcomes given the covariates.

    It is that of the normal scores of the respondents' residuals. A missing outcome counts as 0.
    """
    residual_scores = np.nan_to_num(
        [study.regression.standardise_residuals(study.y) for study in studies]
    )
    return _compute_cosines(residual_scores)


def estimate_score_correlation(studies: Sequence[Study]) -> Floats:
    """Estimate the correlation matrix of the score statistics of the outcomes' tests for MNAR.

    It is the outcomes' correlation, times the overlap between the units whose values can be
    recovered: the number that two outcomes share, over the geometric mean of their own numbers.
    """
    is_recoverable = [study.missing & study.sample.contactable for study in studies]
    return estimate_outcome_correlation(studies) * _compute_cosines(
        np.array(is_recoverable, dtype=float)
    )


def _compute_cosines(rows: Floats) -> Floats:
    """Return the cosine of the angle between each pair of rows, with ones on the diagonal."""
    unit_rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), _TINY)
    cosines = unit_rows @ unit_rows.T
    np.fill_diagonal(cosines, 1.0)
    return cosines

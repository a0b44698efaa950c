"""The posteriors of a study's outcomes, which one follow-up serves together."""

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
from bayes_mnar.model.outcome_models import for_outcome
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import DrawSource


@dataclass(frozen=True, eq=False, repr=False)
class Posteriors(Result):
    """A posterior for each of a study's outcomes. Designs, budgets and simulations take it whole.

    `fit` makes one from several models. Each outcome is fitted alone.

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
    studies: tuple[Study, ...]
    """Those of all the outcomes, whether they could be fitted or not."""
    own_notes: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        of_parts = {name: getattr(part, "notes", ()) for name, part in self.by_outcome.items()}
        object.__setattr__(self, "notes", (*self.own_notes, *merge_outcome_notes(of_parts)))
        super().__post_init__()

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The names of the outcomes that were fitted."""
        return tuple(self.by_outcome)

    def of(self, outcome: str) -> Any:
        """The posterior of one outcome."""
        if outcome not in self.by_outcome:
            raise ModelError(
                f"There is no posterior of {outcome!r}. {suggest_name(outcome, self.outcomes)}"
            )
        return self.by_outcome[outcome]

    @property
    def models(self) -> list[SelectionModel]:
        """A model for each column, from which the same studies are read again."""
        return list({study.column: _of_column(study) for study in self.studies}.values())

    @property
    def draws(self) -> NoReturn:
        """Refuse a call that takes one outcome."""
        raise ModelError(
            f"This takes one outcome, and the fit has {format_list(self.outcomes)}. Choose one, as in "
            f"posteriors.of({self.outcomes[0]!r})."
        )

    def each(self, change: Callable[[Any], Any]) -> "Posteriors":
        """The same outcomes, each with `change` made to its source."""
        return replace(
            self, by_outcome=run_for_each_outcome(self.outcomes, lambda n: change(self.of(n)))
        )

    @property
    def title(self) -> str:
        sample = self.studies[0].sample
        return (
            f"Posteriors of {len(self.outcomes)} outcomes: {len(sample):,} units, of which "
            f"{sample.n_contactable:,} may be contacted"
        )

    def to_frame(self) -> pd.DataFrame:
        """Each posterior's table, under its outcome's name."""
        tables = {name: part.to_frame() for name, part in self.by_outcome.items()}
        return pd.concat(tables, names=["outcome"])

    def brief(self) -> pd.DataFrame:
        rows = {
            name: (part.draws.model.family, int(part.draws.study.missing.sum()), len(part.draws))
            for name, part in self.by_outcome.items()
        }
        return pd.DataFrame.from_dict(rows, "index", columns=["family", "missing", "draws"])

    def conclusion(self) -> str:
        return (
            "Each outcome has its own model and its own psi. A design from these posteriors serves "
            "them all with one list of contacts."
        )


def _of_column(study: Study) -> SelectionModel:
    return for_outcome(study.model, study.column, "auto") if study.category else study.model


def outcome_correlation(studies: Sequence[Study]) -> Floats:
    """The correlations of the respondents' residuals."""
    return _cosines(np.nan_to_num([study.regression.scores(study.y) for study in studies]))


def score_correlation(studies: Sequence[Study]) -> Floats:
    """The correlations of the tests' scores: the residuals', as far as they share contacts."""
    recoverable = np.array([study.missing & study.sample.contactable for study in studies], float)
    return outcome_correlation(studies) * _cosines(recoverable)


def _cosines(rows: Floats) -> Floats:
    unit = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    products = unit @ unit.T
    np.fill_diagonal(products, 1.0)
    return products


DesignSource: TypeAlias = DrawSource | Posteriors | Sequence[DrawSource] | Mapping[Any, DrawSource]
"""What a design is made from: one source, one for each outcome, or rival sources by name."""

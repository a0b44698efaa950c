"""Multiply imputed data sets: reading them, writing them out, and pooling their analyses.

`Imputations` is what `impute` and a posterior return. It stores only the imputed values, in an
`ImputedOutcome` for each outcome, and builds a data set when one is asked for.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.aliases import FilePath
from bayes_mnar.data.columns import read_covariate_frame
from bayes_mnar.data.study import Study, collect_codebook
from bayes_mnar.display import Result
from bayes_mnar.errors import ModelError, format_list, merge_outcome_notes, warn
from bayes_mnar.estimators.double_sample import DoubleSample
from bayes_mnar.estimators.population_estimates import Regression, find_unsupported_coefficients
from bayes_mnar.estimators.rubins_rules import Analysis, Pooled, pool_results
from bayes_mnar.estimators.targets import Target, select_outcome_formula, split_formula_by_outcome
from bayes_mnar.files.labels import get_value_labels
from bayes_mnar.files.writing import write_long_imputations
from bayes_mnar.frames import require_columns
from bayes_mnar.model.terms import require_finite
from bayes_mnar.model.whitening import require_independent
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.plots import densities as plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_IMPUTED_VALUES = 200_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Imputations(Result):
    """A sequence of completed data sets: ``imputations[0]``, or ``for data in imputations``.

    `impute` returns it. Each data set has the id, the columns that the model uses, and any other
    columns of ``data=``, under the index of the study's data.
    """

    parts: tuple[ImputedOutcome, ...]
    """The values of each outcome."""
    notes: tuple[str, ...]
    method: str = ""
    """A sentence on where the values come from."""
    others: pd.DataFrame | None = None
    """The id and the user's other columns, row for row with the study."""
    target: str | None = None
    """The regression that the plan was made for, which `pool` takes by default."""

    @property
    def study(self) -> Study:
        """The stage-one data of the first outcome, whose units are those of all."""
        return self.parts[0].study

    @property
    def known(self) -> Floats:
        """The first outcome in the units of its column, and NaN where the data sets differ."""
        return self.parts[0].known

    @property
    def values(self) -> Floats:
        """The first outcome's imputed values, of shape (data sets, imputed rows)."""
        return self.parts[0].values

    @property
    def has_several_outcomes(self) -> bool:
        """Whether more than one outcome was imputed."""
        return len(self.parts) > 1

    @property
    def imputed(self) -> pd.Series:
        """Which rows have an imputed outcome."""
        is_imputed = np.zeros(len(self.known), dtype=bool)
        for outcome in self.parts:
            varies = np.isnan(outcome.known)
            is_ever_eligible = ~np.isnan(outcome.values).all(axis=0)
            is_imputed[varies] |= outcome.study.missing[varies] & is_ever_eligible
        return pd.Series(is_imputed, self.study.row_labels, name="imputed")

    def __len__(self) -> int:
        """Return the number of data sets."""
        return len(self.values)

    def __getitem__(self, index: int) -> pd.DataFrame:
        """Return one data set, without the units that are ineligible in it."""
        table = self._build_table(index)
        is_eligible = ~np.isnan(self.parts[0].complete_outcome(index))
        return table if is_eligible.all() else table[is_eligible]

    def __iter__(self) -> Iterator[pd.DataFrame]:
        """Yield the data sets in order."""
        return map(self.__getitem__, range(len(self)))

    def _build_table(self, index: int | None) -> pd.DataFrame:
        """Return every row of a data set, or without an `index` of the incomplete data."""
        study = self.study
        columns = {}
        if self.others is not None:
            columns = {name: column.array for name, column in self.others.items()}
        columns |= self._build_outcome_columns(index)
        for name, column in study.frame.items():
            columns.setdefault(name, column.array)
        if study.survey_design is not None:
            for name, column in study.survey_design.columns.take(study.positions).items():
                columns.setdefault(name, column.array)
        labels = study.row_labels
        if labels.name in columns:
            labels = labels.rename(None)
        return pd.DataFrame(columns, index=labels)

    def _build_outcome_columns(self, index: int | None) -> dict[Hashable, Any]:
        """Return the outcomes' columns. The indicators of one column's categories are joined."""
        columns: dict[Hashable, Any] = {}
        for outcome in self.parts:
            y = outcome.known if index is None else outcome.complete_outcome(index)
            category = outcome.study.category
            if category is None:
                columns[outcome.study.column] = outcome.study.model.labelled(y)
                continue
            if category.column not in columns:
                columns[category.column] = pd.Categorical([None] * len(y), category.levels)
            columns[category.column][y == 1] = category.level
        return columns

    def pool(
        self,
        analysis: str | Callable[[pd.DataFrame], object] | None = None,
        *,
        link: str | None = None,
        level: float = 0.95,
    ) -> Pooled:
        """Analyse each data set, and combine the results by Rubin's rules.

        Parameters
        ----------
        analysis : str or callable, optional
            A formula, or a function of a data set that returns a fitted statsmodels model or the
            pair (estimates, standard errors). The default is the plan's target, or else the mean.
            A formula and the mean have the sandwich standard errors and degrees of freedom of
            `estimate`, and allow for the model's survey. Several outcomes have their rows named as
            in `estimate`. These intervals differ somewhat from those of pooled least squares, for
            which you can pass a function that fits statsmodels. For the data sets of `impute`, the
            degrees of freedom between data sets are at most the number recovered minus 1, and a
            formula with terms that the imputations were not matched on gets a warning.
        link : {"identity", "logit"}, optional
            For a formula, as in `estimate`.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        Pooled
            Each `estimate` with `se`, `low`, `high`, `df` and the share of `missing_information`.
        """
        level = limits.require_proportion("level", level)
        limits.require_whole_number("The number of data sets to pool", len(self), 2)
        if callable(analysis):
            max_between_df = min(outcome.max_between_df for outcome in self.parts)
            results = [analysis(data) for data in self]
            return pool_results(results, level, self.notes, max_between_df=max_between_df)
        self._require_imputed(analysis or "~ 1")
        return self._pool_formula(analysis, link, level)

    def _require_imputed(self, formula: str) -> None:
        """Refuse a formula whose left side names something other than an imputed outcome."""
        imputed_names = {outcome.name for outcome in self.parts}
        imputed_names |= {outcome.study.column for outcome in self.parts}
        not_imputed = [
            name for name in split_formula_by_outcome(formula) if name not in imputed_names
        ]
        if not_imputed:
            raise ModelError(
                f"{format_list(not_imputed)} was not imputed. Give pool() a function that computes "
                "it from each data set, or impute it too, with outcomes=."
            )

    def _pool_formula(self, formula: str | None, link: str | None, level: float) -> Pooled:
        """Pool a formula for each outcome that it applies to.

        Without a formula, one outcome gives the plan's target or else its mean. Several outcomes
        give all their means, and then the target.
        """
        incomplete_data = self._build_table(None)
        is_joint = self.has_several_outcomes
        means = []
        regressions = []
        notes: dict[str, list[str]] = {}
        for outcome in self.parts:
            name = outcome.name
            notes[name] = []
            outcome_formula = select_outcome_formula(
                formula or self.target, name, outcome.study.column
            )
            if not formula and (is_joint or outcome_formula is None):
                mean = outcome.pool(incomplete_data, None, None if is_joint else link, level)
                means.append(mean.table.set_axis([name]) if is_joint else mean.table)
                notes[name] += mean.notes
            if outcome_formula is not None:
                regression = outcome.pool(incomplete_data, outcome_formula, link, level)
                prefix = f"{name}: " if is_joint else ""
                regressions.append(regression.table.add_prefix(prefix, axis=0))
                notes[name] += regression.notes
        table = pd.concat(means + regressions)
        return Pooled(table, len(self), level, (*self.notes, *merge_outcome_notes(notes)))

    def save(self, path: FilePath, *, overwrite: bool = False) -> Path:
        """Write all the data sets in one long file, below the incomplete one.

        Parameters
        ----------
        path : str or path
            A ``.csv`` file, with the columns `.imp` and `.id` that ``mice::as.mids`` takes. Or a
            ``.dta`` file, with the `_mj` and `_mi` that Stata's ``mi import ice`` takes.
        overwrite : bool, default False
            Replace a file of that name, unless it holds the study's outcomes or the answers.

        Returns
        -------
        pathlib.Path
            The file.
        """
        tables = [self._build_table(index) for index in (None, *range(len(self)))]
        labels = {} if self.others is None else get_value_labels(self.others)
        labels |= self.study.sample.value_labels
        codebook = collect_codebook([outcome.study for outcome in self.parts], self.others)
        if self.others is not None:  # The cells that were declared missing are found by row.
            tables = [table.set_axis(self.others.index) for table in tables]
        return write_long_imputations(
            tables,
            path,
            overwrite=overwrite,
            outcome=self.study.column,
            labels=labels,
            codebook=codebook,
        )

    @property
    def title(self) -> str:
        """The number of data sets, and what was imputed in them."""
        n_imputed = self.imputed.sum()
        if self.has_several_outcomes:
            names = format_list(dict.fromkeys(outcome.study.column for outcome in self.parts))
            return f"{len(self)} data sets, with {names} imputed in {n_imputed:,} rows"
        return (
            f"{len(self)} data sets, each with {n_imputed:,} of {len(self.study):,} "
            f"values of {self.study.model.outcome} imputed"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return all the data sets, one below the other, with their number as the outer index."""
        return pd.concat(dict(enumerate(self, 1)), names=["imputation"])

    def brief(self) -> pd.DataFrame:
        """Summarise the respondents', the recovered and the imputed values side by side.

        A binary outcome, or each of several, has only its means.
        """
        if self.has_several_outcomes or self.study.model.family == "bernoulli":
            means = {}
            for outcome in self.parts:
                by_source = outcome.group_by_source()
                means[outcome.name] = {
                    f"mean, {source}": values.mean() for source, values in by_source.items()
                }
            return pd.DataFrame(means).T
        by_source = self.parts[0].group_by_source()
        summaries = {source: pd.Series(values).describe() for source, values in by_source.items()}
        return pd.DataFrame(summaries).T.drop(columns="count")

    def conclusion(self) -> str:
        """Say how to analyse the data sets, and where their values come from."""
        sentences = [
            "Analyse each data set as complete data, and combine the results by Rubin's rules, as "
            "pool() does.",
            self.method,
            "A variable that is not in the model is assumed to be unrelated to the imputed values, "
            "given the covariates.",
        ]
        return " ".join(filter(None, sentences))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the distributions of the observed, the recovered and the imputed (first) outcome."""
        return plots.plot_outcomes(self.parts[0].group_by_source(), self.study.model.outcome, ax)


@dataclass(frozen=True, eq=False, repr=False)
class ImputedOutcome:
    """One outcome's values in all the data sets."""

    study: Study
    known: Floats
    """The outcomes in the units of their column, NaN where the data sets differ."""
    values: Floats
    """Shape (data sets, imputed rows), in the same units. NaN marks a unit as ineligible."""
    matched_terms: tuple[str, ...] | None = None
    """The terms whose imputed totals are the follow-up's. None for values from a posterior."""

    @property
    def name(self) -> str:
        """The outcome's name."""
        return self.study.model.outcome

    @property
    def is_recovered(self) -> Flags:
        """The units whose outcome the follow-up gave."""
        return self.study.missing & ~np.isnan(self.known)

    @property
    def max_between_df(self) -> float:
        """The most degrees of freedom that the variance between data sets can have.

        Where the imputed totals are the follow-up's, it rests on the recovered outcomes alone.
        """
        if self.matched_terms is None:
            return np.inf
        return max(int(self.is_recovered.sum()) - 1, 1)

    def complete_outcome(self, index: int) -> Floats:
        """Return every unit's outcome in one data set, with NaN for the ineligible."""
        outcome = self.known.copy()
        outcome[np.isnan(outcome)] = self.values[index]
        return outcome

    def group_by_source(self) -> dict[str, Floats]:
        """Return the respondents', the recovered and the imputed values, where there are any."""
        imputed = self.values[:, self.study.missing[np.isnan(self.known)]]
        groups = {
            "respondents": self.study.raw[~self.study.missing],
            "recovered": self.known[self.is_recovered],
            "imputed": imputed[~np.isnan(imputed)],
        }
        return {source: values for source, values in groups.items() if len(values)}

    def pool(
        self, data: pd.DataFrame, formula: str | None, link: str | None, level: float
    ) -> Pooled:
        """Pool this outcome's regression, or without a formula its mean.

        The covariates come from `data`, which has a row for each unit of the study.
        """
        target = Target.from_formula(self.study.model, formula, link)
        covariates = self._read_covariates(data, target)
        basis = target.build_basis(covariates)
        terms = basis(covariates)
        names = basis.names if target.model.covariates else ("mean",)
        require_finite(terms, names, data.index, "Use a transform that is defined for every row.")
        require_independent(terms, names, "the formula")

        analyses = []
        for index in range(len(self.values)):
            fit = self._fit_data_set(index, target, terms, data.index)
            intervals = fit.linearised.compute_intervals(level)
            estimates = pd.Series(intervals.estimate, names)
            analyses.append(Analysis(estimates, intervals.se, intervals.freedom))
        design = self.study.survey_design
        pooled = pool_results(
            analyses,
            level,
            notes=(),
            max_between_df=self.max_between_df,
            is_finite_population=design is not None and bool(design.stages[0].fraction.any()),
        )
        if self.matched_terms is None:
            return pooled

        # Donors are only as good as the follow-up. The last data set's fit represents all the fits.
        table = pooled.to_frame()
        notes = list(pooled.notes)
        is_unknown = np.isnan(self.known) & self.study.recoverable
        is_unsupported = find_unsupported_coefficients(
            terms, fit.influence, self.is_recovered, is_unknown
        )
        if is_unsupported.any():
            table.loc[is_unsupported] = np.nan
            text = (
                "Some rows have no pooled result, because no outcome was recovered in a group on "
                f"which they depend. They are {format_list(table.index[is_unsupported])}. Merge "
                "groups."
            )
            notes.append(warn(text))
        unmatched = [name for name in basis.names if name not in self.matched_terms]
        if unmatched:
            text = (
                "Some coefficients may keep the respondents' bias, because the imputations were "
                f"not matched to the follow-up on their terms. They are {format_list(unmatched)}. "
                "Use estimate(), which corrects any formula."
            )
            notes.append(warn(text))
        return Pooled(table, pooled.count, level, tuple(notes))

    def _read_covariates(self, data: pd.DataFrame, target: Target) -> pd.DataFrame:
        """Return the target's covariates from `data`, with declared missing codes made blank."""
        require_columns(data, target.model.covariates)
        covariates = data[list(target.model.covariates)].copy()
        for name in covariates:
            covariates[name] = self.study.sample.codes.blank_missing(covariates[name])
        return read_covariate_frame(covariates, target.model)

    def _fit_data_set(
        self, index: int, target: Target, terms: Floats, row_labels: pd.Index
    ) -> Regression:
        """Fit the target to one data set as complete data. Ineligible units get no weight."""
        outcome = self.complete_outcome(index)
        is_eligible = ~np.isnan(outcome)
        y = np.where(is_eligible, target.model.to_response(outcome), 0.0)
        require_finite(y[None], (target.model.response,), row_labels, "Pool it as it is.")
        design = self.study.survey_design
        weights = np.ones(len(y)) if design is None else design.weights
        sample = DoubleSample.from_complete_data(y, weights * is_eligible)
        return Regression(sample, design, terms, logistic=target.is_logistic)


def require_memory_for_imputations(n_sets: int, n_rows: int) -> None:
    """Refuse `n_sets` data sets of `n_rows` imputed values if they do not fit in memory."""
    limits.require_within(
        n_sets * n_rows, _MAX_IMPUTED_VALUES, "imputed values", "Ask for fewer data sets."
    )

"""Multiply imputed data sets: reading them, writing them out, and pooling by Rubin's rules."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar import limits
from bayes_mnar.data.columns import covariate_frame
from bayes_mnar.data.study import Study, collect_codebook
from bayes_mnar.display import Result
from bayes_mnar.errors import MnarError, ModelError, format_list, merge_outcome_notes, warn
from bayes_mnar.estimators.double_sample import DoubleSample
from bayes_mnar.estimators.population_estimates import Regression, unsupported
from bayes_mnar.estimators.targets import Target, formula_for, outcomes_in
from bayes_mnar.files.labels import value_labels
from bayes_mnar.files.writing import write_long
from bayes_mnar.frames import require_columns
from bayes_mnar.model.basis import require_independent
from bayes_mnar.model.terms import require_finite
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.plots import densities as plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_VALUES = 200_000_000


class Analysis(NamedTuple):
    """The results from one data set, under the names that statsmodels gives them."""

    params: Any
    bse: Any
    df_resid: Any = np.inf


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Result):
    """Analyses of imputed data sets, combined."""

    table: pd.DataFrame
    count: int
    level: float
    notes: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        return f"Pooled over {self.count} imputed data sets, with {100 * self.level:g}% intervals"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def conclusion(self) -> str:
        share = self.table["missing_information"].max()
        if np.isnan(share):
            return "Nothing could be pooled: see the warning."
        more = f" About {100 * share:.0f} data sets would make the intervals steady."
        return f"Up to {share:.0%} of the information is missing." + more * bool(
            self.count < 100 * share
        )


def pooled(
    results: Iterable[Any],
    level: float,
    notes: tuple[str, ...],
    most: float = np.inf,
    finite: bool = False,
) -> Pooled:
    """Combine one result from each data set.

    The variance between the sets has at `most` these degrees of freedom. Barnard and Rubin's (1999)
    rule takes the variance within them for the complete data's information. After a `finite`
    population correction it is not, so the two variances are then joined by Satterthwaite's rule.
    """
    analyses = [_read(result) for result in results]
    estimates, count = pd.DataFrame([pd.Series(a.params) for a in analyses]), len(analyses)
    if estimates.isna().any(axis=None):
        raise MnarError("The analyses give gaps or different terms. Make each give the same ones.")
    within = np.mean([np.atleast_1d(np.asarray(a.bse, float)) ** 2 for a in analyses], axis=0)
    between = (1 + 1 / count) * estimates.var().to_numpy()
    share = np.clip(between / np.maximum(within + between, 1e-300), 1e-9, 1 - 1e-9)
    complete = np.minimum(np.mean([a.df_resid for a in analyses], axis=0), 1e9)
    observed = np.maximum(complete * (complete + 1) / (complete + 3) * (1 - share), 1)
    observed = np.where(finite | (within <= 1e-9 * between), complete / (1 - share) ** 2, observed)
    freedom, se = 1 / (share**2 / min(count - 1, most) + 1 / observed), np.sqrt(within + between)
    half, mean = special.stdtrit(freedom, (1 + level) / 2) * se, estimates.mean()
    table = {"estimate": mean, "se": se, "low": mean - half, "high": mean + half, "df": freedom}
    table["missing_information"] = share + (1 - share) * 2 / (freedom + 3)
    if len(bare := estimates.columns[np.isnan(se)]):
        text = (
            f"There is no interval for {format_list(bare)}, because the analysis finds no standard "
            "error, as for a group that lies in a single cluster. Merge small groups."
        )
        notes = (*notes, warn(text))
    return Pooled(pd.DataFrame(table), count, level, notes)


def _read(result: Any) -> Analysis:
    if hasattr(result, "params") and hasattr(result, "bse"):
        # A cluster-robust fit of statsmodels keeps its own degrees of freedom apart.
        freedom = getattr(result, "df_resid_inference", None) or getattr(result, "df_resid", np.inf)
        return Analysis(result.params, result.bse, freedom)
    if isinstance(result, tuple | list) and len(result) == 2:
        return Analysis(*result)
    raise MnarError(
        "The analysis must return a fitted statsmodels model, or the pair (estimates, standard "
        f"errors), not a {type(result).__name__}."
    )


@dataclass(frozen=True, eq=False, repr=False)
class ImputedOutcome:
    """One outcome's values in all the data sets."""

    study: Study
    known: Floats
    """The outcomes in the units of their column, NaN where the data sets differ."""
    values: Floats
    """Shape (data sets, imputed rows), in the same units. NaN marks a unit as ineligible."""
    matched: tuple[str, ...] | None = None
    """The terms whose imputed totals are the follow-up's. None for values from a posterior."""

    def _outcome(self, index: int) -> Floats:
        outcome = self.known.copy()
        outcome[np.isnan(outcome)] = self.values[index]
        return outcome

    @property
    def _recovered(self) -> Flags:
        return self.study.missing & ~np.isnan(self.known)

    @property
    def _freedom(self) -> float:
        """The most degrees of freedom that the variance between data sets can have."""
        return np.inf if self.matched is None else max(int(self._recovered.sum()) - 1, 1)

    def _pooled(
        self, data: pd.DataFrame, formula: str | None, link: str | None, level: float, notes: list
    ) -> pd.DataFrame:
        """The pooled mean or regression of this one outcome, with covariates from `data`."""
        target, design = Target.of(self.study.model, formula, link), self.study.survey_design
        require_columns(data, target.model.covariates)
        covariates = data[list(target.model.covariates)].copy()
        for name in covariates:
            covariates[name] = self.study.sample.codes.blank(covariates[name])
        basis = target.basis(frame := covariate_frame(covariates, target.model))
        terms, names = basis(frame), basis.names if target.model.covariates else ("mean",)
        require_finite(terms, names, data.index, "Use a transform that is defined for every row.")
        require_independent(terms, names, "the formula")
        weights, analyses = np.ones(len(data)) if design is None else design.weights, []
        for index in range(len(self.values)):
            eligible = ~np.isnan(outcome := self._outcome(index))
            y = np.where(eligible, target.model.to_response(outcome), 0.0)
            require_finite(y[None], (target.model.response,), data.index, "Pool it as it is.")
            fit = Regression(
                DoubleSample.complete(y, weights * eligible),
                design,
                terms,
                logistic=target.logistic,
            )
            found = fit.linearised.intervals(level)
            analyses.append(Analysis(pd.Series(found.estimate, names), found.se, found.freedom))
        finite = design is not None and bool(design.stages[0].fraction.any())
        result = pooled(analyses, level, (), self._freedom, finite=finite)
        table = result.to_frame()
        notes += result.notes
        if self.matched is None:
            return table
        unknown = np.isnan(self.known) & self.study.recoverable
        if (blind := unsupported(terms, fit.influence, self._recovered, unknown)).any():
            table.loc[blind] = np.nan
            text = "no outcome was recovered in a group on which it depends. Merge groups."
            notes.append(
                warn(f"There is no pooled result for {format_list(table.index[blind])}: {text}")
            )
        if others := [name for name in basis.names if name not in self.matched]:
            text = (
                f"The imputations were not matched to the follow-up on {format_list(others)}, so those "
                "coefficients may keep the respondents' bias. estimate() corrects any formula."
            )
            notes.append(warn(text))
        return table

    def _groups(self) -> dict[str, Floats]:
        imputed = self.values[:, self.study.missing[np.isnan(self.known)]]
        groups = {
            "respondents": self.study.raw[~self.study.missing],
            "recovered": self.known[self._recovered],
            "imputed": imputed[~np.isnan(imputed)],
        }
        return {name: values for name, values in groups.items() if len(values)}


@dataclass(frozen=True, eq=False, repr=False)
class Imputations(Result):
    """A sequence of completed data sets: ``imputations[0]``, or ``for data in imputations``.

    Each has the columns that the model uses and any `others`, under the index of the study's data.
    """

    parts: tuple[ImputedOutcome, ...]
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
    def _each(self) -> dict[str, ImputedOutcome]:
        return {own.study.model.outcome: own for own in self.parts}

    @property
    def imputed(self) -> pd.Series:
        """Which rows have an imputed outcome."""
        flags = np.zeros(len(self.known), dtype=bool)
        for own in self._each.values():
            varies = np.isnan(own.known)
            flags[varies] |= own.study.missing[varies] & ~np.isnan(own.values).all(axis=0)
        return pd.Series(flags, self.study.labels, name="imputed")

    def __len__(self) -> int:
        return len(self.values)

    def _table(self, index: int | None) -> pd.DataFrame:
        """Every row of a data set, or without an `index` of the incomplete data."""
        study = self.study
        table = {} if self.others is None else {k: v.array for k, v in self.others.items()}
        for position, own in enumerate(every := list(self._each.values())):
            outcome = own.known if index is None else own._outcome(index)
            if (category := own.study.category) is None:
                table[own.study.column] = own.study.model.labelled(outcome)
                continue
            if all(earlier.study.column != category.column for earlier in every[:position]):
                table[category.column] = pd.Categorical([None] * len(outcome), category.levels)
            table[category.column][outcome == 1] = category.level
        survey = (
            {} if study.survey_design is None else study.survey_design.columns.take(study.positions)
        )
        for name, column in (*study.frame.items(), *survey.items()):
            table.setdefault(name, column.array)
        labels = study.labels
        return pd.DataFrame(table, index=labels.rename(None) if labels.name in table else labels)

    def __getitem__(self, index: int) -> pd.DataFrame:
        table, eligible = self._table(index), ~np.isnan(self.parts[0]._outcome(index))
        return table if eligible.all() else table[eligible]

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
            pair (estimates, standard errors). The default is the plan's target, or else the mean.
            A formula and the mean have the sandwich standard errors and degrees of freedom of
            `estimate`, and allow for the model's survey. Several outcomes have their rows named as
            in `estimate`.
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
            most = min(own._freedom for own in self._each.values())
            return pooled([analysis(data) for data in self], level, self.notes, most)
        columns = {*self._each, *(own.study.column for own in self._each.values())}
        if others := [k for k in outcomes_in(analysis or "~ 1") if k not in columns]:
            raise ModelError(
                f"{format_list(others)} was not imputed. Give pool a function that computes it from "
                "each data set, or impute it too, with outcomes=."
            )
        means, slopes, notes, frame = [], [], {}, self._table(None)
        for name, own in self._each.items():
            notes[name] = list[str]()
            formula = formula_for(analysis or self.target, name, own.study.column)
            if not analysis and (self.has_several_outcomes or formula is None):
                mean = own._pooled(
                    frame, None, None if self.has_several_outcomes else link, level, notes[name]
                )
                means.append(mean.set_axis([name]) if self.has_several_outcomes else mean)
            if formula is not None:
                table = own._pooled(frame, formula, link, level, notes[name])
                slopes.append(table.add_prefix(f"{name}: " * self.has_several_outcomes, axis=0))
        return Pooled(
            pd.concat(means + slopes), len(self), level, (*self.notes, *merge_outcome_notes(notes))
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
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
        study, sets = self.study, [self._table(index) for index in (None, *range(len(self)))]
        labels = {} if self.others is None else value_labels(self.others)
        labels |= study.sample.value_labels
        codebook = collect_codebook([own.study for own in self._each.values()], self.others)
        if self.others is not None:  # The cells that were declared missing are found by row.
            sets = [table.set_axis(self.others.index) for table in sets]
        return write_long(
            sets, path, overwrite=overwrite, outcome=study.column, labels=labels, codebook=codebook
        )

    @property
    def title(self) -> str:
        if self.has_several_outcomes:
            names = format_list(dict.fromkeys(own.study.column for own in self._each.values()))
            return f"{len(self)} data sets, with {names} imputed in {self.imputed.sum():,} rows"
        return (
            f"{len(self)} data sets, each with {self.imputed.sum():,} of {len(self.study):,} "
            f"values of {self.study.model.outcome} imputed"
        )

    def to_frame(self) -> pd.DataFrame:
        """All the data sets, one below the other, with their number as the outer index."""
        return pd.concat(dict(enumerate(self, 1)), names=["imputation"])

    def brief(self) -> pd.DataFrame:
        if self.has_several_outcomes or self.study.model.family == "bernoulli":
            means = {
                name: {f"mean, {group}": own.mean() for group, own in outcome._groups().items()}
                for name, outcome in self._each.items()
            }
            return pd.DataFrame(means).T
        described = {
            name: pd.Series(values).describe() for name, values in self.parts[0]._groups().items()
        }
        return pd.DataFrame(described).T.drop(columns="count")

    def conclusion(self) -> str:
        return (
            f"{self.method} Analyse each as complete data, and combine the results by Rubin's "
            "rules, as pool() does. A variable that is not in the model is taken to be unrelated "
            "to the imputed values, given the covariates."
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The distributions of the observed, the recovered and the imputed (first) outcome."""
        return plots.plot_outcomes(self.parts[0]._groups(), self.study.model.outcome, ax)


def require_room(count: int, rows: int) -> None:
    """Refuse more imputed values than fit in memory."""
    limits.require_within(count * rows, _MOST_VALUES, "imputed values", "Ask for fewer sets.")

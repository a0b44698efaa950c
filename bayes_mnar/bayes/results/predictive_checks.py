"""The study beside studies that its posterior generates, for `Posterior.predictive_check`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result
from bayes_mnar.errors import format_list
from bayes_mnar.model.families import Normal
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.workers import make_rng
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.plots.densities import plot_replicates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayes_mnar.bayes.posterior import Posterior

_SIGNIFICANCE_LEVEL = 0.01
"""The model does not reproduce a statistic whose tail probability is this small."""
_MIN_REPLICATES = 200
_MAX_ROWS = 20_000
"""A larger study is checked on a random subset of so many rows, and a tenth as many recovered."""
_N_DRAWS_FOR_RISK = 20
_N_BINS = 30
_HISTOGRAM_REACH = 4.5
"""In standard deviations of the residuals, either side of 0."""


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck(Result):
    """A posterior predictive check, from `Posterior.predictive_check`.

    The table has a row for each statistic: its ``observed`` value, its ``replicated`` mean and 95%
    interval, and its two-sided tail probability ``p``. A statistic fails if p is 0.01 or less. The
    statistics are the missing rate, overall and in three fifths of the units ranked by their
    probability of being missing, and moments of the residuals from the respondents' regression.

    Attributes
    ----------
    observed : pandas.Series
        The statistics of the study.
    replicated : pandas.DataFrame
        A row for each replicate, and a column for each statistic.
    """

    observed: pd.Series
    replicated: pd.DataFrame
    """A row for each replicate, and a column for each statistic."""
    shown: str
    """The name of what the plot counts: the respondents' residuals, or their discrete outcomes."""
    edges: Floats
    """The edges of the plot's bins."""
    counts: Floats
    """The respondents in each bin: a row for the study, and then one for each replicate."""
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        """The heading of the printout."""
        return f"Posterior predictive check, from {len(self.replicated):,} replicated studies"

    def to_frame(self) -> pd.DataFrame:
        """Return each statistic, the middle 95% of its replicates, and its two-sided p-value."""
        replicated = self.replicated
        n_above = replicated.ge(self.observed).sum()
        n_below = replicated.le(self.observed).sum()
        tail_probability = 2 * (np.minimum(n_above, n_below) + 1) / (replicated.count() + 1)
        columns = {
            "observed": self.observed,
            "replicated": replicated.mean(),
            "2.5%": replicated.quantile(0.025),
            "97.5%": replicated.quantile(0.975),
            "p": np.minimum(tail_probability, 1),
        }
        return pd.DataFrame(columns).rename_axis("statistic")

    def conclusion(self) -> str:
        """Name the statistics that the model does not reproduce."""
        failed = self._list_failed_statistics()
        result = f"The model reproduces every statistic (p > {_SIGNIFICANCE_LEVEL})."
        if failed:
            result = f"The model does not reproduce {format_list(failed, 4)}."
        return " ".join([result, *self._list_key_sentences()])

    def _list_key_sentences(self) -> list[str]:
        if not self._list_failed_statistics():
            return ["The check cannot confirm the model for the outcomes that are still missing."]
        return [
            "If the residuals misfit, try another family or a transform.",
            "If the missing shares misfit, add terms to missingness=.",
            "The results of corrected() and impute() rely on this model.",
        ]

    def _list_failed_statistics(self) -> list[str]:
        table = self.to_frame()
        return list(table.index[table["p"] <= _SIGNIFICANCE_LEVEL])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the respondents' residuals, or their discrete outcomes, among the replicates'."""
        return plot_replicates(self.edges, self.counts, self.shown, ax)


def run_predictive_check(posterior: Posterior, replicates: int, seed: int) -> PredictiveCheck:
    """Generate stage one again under each of so many posterior draws, and compare the statistics.

    The covariates stay as they are. After a follow-up, the recovered outcomes are compared too.
    """
    study = posterior.study
    rng = make_rng(seed, "replicate")
    replicates = limits.require_whole_number(
        "replicates", replicates, minimum=_MIN_REPLICATES, maximum=limits.MAX_DRAWS
    )
    # Draws are used again if there are fewer of them than replicates.
    draws = posterior.draws.take(np.resize(posterior.draws.space_evenly(replicates), replicates))
    rows = study.covariates.select_subset(_MAX_ROWS)
    units = study.units.take(rows)
    summariser = _Summariser(posterior, rows, draws)

    summaries = [summariser.summarise(study.y[rows], study.missing[rows], ~study.missing[rows])]
    for index in range(replicates):
        draw = draws.take(slice(index, index + 1))
        (y,), (is_missing,), is_undefined = draw.sample(units, rng, strict=False)
        is_respondent = ~is_missing if is_undefined is None else ~is_missing & ~is_undefined[0]
        summaries.append(summariser.summarise(y, is_missing, is_respondent))
    table = pd.DataFrame([summary.statistics for summary in summaries])

    notes = posterior.notes
    if posterior.augmented is not None:
        max_recovered = _MAX_ROWS // 10
        recovered = posterior.augmented.rows[posterior.augmented.missing]
        if len(recovered) > max_recovered:
            notes += (f"The check uses a random {max_recovered:,} of the recovered units.",)
        recovered = rng.permutation(recovered)[:max_recovered]
        replicated_y = draws.sample_missing(study.units.take(recovered), rng)
        recovered_y = np.vstack([posterior.observations.y[recovered], replicated_y])
        residuals = summariser.compute_residuals(recovered_y, recovered)
        table["recovered units' mean residual"] = residuals.mean(axis=1)
        table["recovered units' residual sd"] = residuals.std(axis=1)
    if len(rows) < len(study):
        notes += (f"The check uses a random {len(rows):,} of the rows.",)

    response = study.model.response
    return PredictiveCheck(
        observed=table.iloc[0],
        replicated=table.iloc[1:],
        shown=response if study.model.outcome_family.is_discrete else f"residual of {response}",
        edges=summariser.edges,
        counts=np.array([summary.histogram for summary in summaries]),
        notes=notes,
    )


class _Summary(NamedTuple):
    """What is compared between the study and a replicate."""

    statistics: dict[str, float]
    histogram: Integers


class _Summariser:
    """Computes the same statistics of the study's `rows`, and of each replicate of them.

    Residuals are about the respondents' regression in the real study. The units are split into
    fifths by their probability of being missing, averaged over some of the `draws`.
    """

    def __init__(self, posterior: Posterior, rows: Integers, draws: Draws) -> None:
        """Fix the residuals' scale, the fifths by risk and the histogram's bins."""
        study = posterior.study
        self.rows = rows
        self.family = study.model.outcome_family
        law = study.units.build_law(study.fitted_parameters)
        self.mean = law.mean[0]
        # Pearson residuals, except that one sigma for all can stay in the outcome's own units.
        has_constant_sd = self.family == Normal()
        self.sd = np.broadcast_to(1.0 if has_constant_sd else law.sd[0], len(study))

        risk_draws = draws.take(draws.space_evenly(_N_DRAWS_FOR_RISK))
        risk = risk_draws.compute_missing_probability(study.units.take(rows)).mean(axis=0)
        self.risk_fifths = np.array_split(np.argsort(risk, kind="stable"), 5)

        if self.family.is_discrete:
            self.edges = _choose_discrete_edges(study)
        else:
            residual_sd = posterior.standard.residual_sd if has_constant_sd else 1
            self.edges = np.linspace(-_HISTOGRAM_REACH, _HISTOGRAM_REACH, _N_BINS + 1) * residual_sd

    def compute_residuals(self, y: Floats, rows: Integers) -> Floats:
        """Return the residuals of outcomes whose last axis runs over these rows of the study."""
        return (y - self.mean[rows]) / self.sd[rows]

    def summarise(self, y: Floats, is_missing: Flags, is_respondent: Flags) -> _Summary:
        """Return the missing shares, and the shape and histogram of the respondents' residuals."""
        residuals = self.compute_residuals(y, self.rows)[is_respondent]
        centred = residuals - residuals.mean()
        standardised = centred / centred.std()
        lowest_risk, _, middle_risk, _, highest_risk = self.risk_fifths
        statistics: dict[str, float] = {
            "share missing": is_missing.mean(),
            "share missing, fifth least at risk": is_missing[lowest_risk].mean(),
            "share missing, middle fifth": is_missing[middle_risk].mean(),
            "share missing, fifth most at risk": is_missing[highest_risk].mean(),
            "respondents' residual sd": centred.std(),
            "respondents' skewness": np.mean(standardised * standardised**2),
            "respondents' excess kurtosis": np.mean((standardised**2) ** 2) - 3,
        }
        for value in self.family.notable_values:
            statistics[f"share of respondents at {value:g}"] = np.mean(y[is_respondent] == value)

        plotted = y[is_respondent] if self.family.is_discrete else residuals
        histogram, _ = np.histogram(plotted.clip(self.edges[0], self.edges[-1]), self.edges)
        return _Summary(statistics, histogram)


def _choose_discrete_edges(study: Study) -> Floats:
    """Return the edges of at most 30 bins, each edge between two of the respondents' values."""
    y = study.y[~study.missing]
    values = np.unique(y[y <= np.quantile(y, 0.995, method="higher")])
    values = values[:: len(values) // _N_BINS + 1]
    half_step = np.diff(values).min(initial=1.0) / 2
    return np.append(values - half_step, values[-1] + half_step)

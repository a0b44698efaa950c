"""Predictive checks: what the priors imply, and the study beside those that its fit generates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.bayes.results import named_draws as labelled
from bayes_mnar.display import Result, format_number
from bayes_mnar.errors import format_list
from bayes_mnar.model.families import Normal
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.workers import make_rng
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.plots import densities as plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayes_mnar.bayes.posterior import Posterior

RATE, BIAS, LEFT = "share missing", "bias of the respondents' mean", "bias left under MAR"
_EXTREME = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class PriorCheck(Result):
    """The missing rate and the biases, on the regression's scale, under each prior draw.

    The bias left under MAR is that of the respondents' means given x, averaged over all units.
    """

    sample: pd.DataFrame
    response: str
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        return f"What the priors imply for {self.response}"

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """Each quantity's mean, standard deviation and equal-tailed interval."""
        return labelled.describe(self.sample, level).rename_axis("quantity")

    def conclusion(self) -> str:
        rate, bias, left = self.to_frame().iloc[:, 2:].to_numpy().tolist()
        return (
            f"With probability 0.9, {rate[0]:.0%} to {rate[1]:.0%} of the outcomes are missing, "
            f"and the respondents' mean is off by {' to '.join(map(format_number, bias))}. Adjusting for "
            f"the covariates leaves {' to '.join(map(format_number, left))}. Change the priors if you do "
            "not believe that."
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Both biases against the missing rate, a point for each draw."""
        return plots.plot_implied(self.sample[RATE], self.sample[[BIAS, LEFT]], self.response, ax)


def prior_check(draws: Draws, notes: tuple[str, ...]) -> PriorCheck:
    """Integrate over the outcome and the covariates, for at most 1,000 of the draws."""
    linear = draws.model.is_linear
    units = Units(draws.terms, draws.covariates.points(2048 if linear else 512))
    some = draws.take(draws.spaced(1000 if linear else 400))
    rows = np.empty((len(some), 3))
    for at, nodes in some.nodes(units, margin=0.5):
        mean, rest = nodes.mean(nodes.outcome.y), 1 - draws.model.g.probability(nodes.eta) + 1e-300
        responds, pull = nodes.mean(rest), nodes.mean(rest * (nodes.outcome.y - mean[:, None]))
        bias = np.sum(responds * (mean - mean.mean(axis=1, keepdims=True)) + pull, axis=1)
        share, left = 1 - responds.mean(axis=1), np.mean(pull / responds, axis=1)
        rows[at] = np.column_stack([share, bias / responds.sum(axis=1), left])
    sample = pd.DataFrame(rows, columns=[RATE, BIAS, LEFT])
    extreme = float(1 - sample[RATE].between(_EXTREME, 1 - _EXTREME).mean())
    if extreme > 0.05:
        notes += (
            f"In {extreme:.0%} of the draws almost nobody or almost everybody is missing. That "
            "comes of independent priors on the coefficients of terms that are far from 0: centre "
            "those terms, or leave the intercept of lam without a prior.",
        )
    return PriorCheck(sample, draws.model.response, notes)


if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayes_mnar.bayes.posterior import Posterior

SURPRISING = 0.01
_MOST_ROWS = 20_000


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck(Result):
    """Statistics of the study, and their distribution in replicated studies."""

    observed: pd.Series
    replicated: pd.DataFrame
    shown: str
    """What the plot counts."""
    edges: Floats
    counts: Floats
    """Respondents' residuals between the edges: the study's, and then each replicate's."""
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        return f"Posterior predictive check, from {len(self.replicated):,} replicated studies"

    def to_frame(self) -> pd.DataFrame:
        """Each statistic, the middle 95% of its replicates, and its two-sided tail probability."""
        replicated = self.replicated
        tail = np.minimum(replicated.ge(self.observed).sum(), replicated.le(self.observed).sum())
        columns = {
            "observed": self.observed,
            "replicated": replicated.mean(),
            "2.5%": replicated.quantile(0.025),
            "97.5%": replicated.quantile(0.975),
            "p": np.minimum(2 * (tail + 1) / (replicated.count() + 1), 1),
        }
        return pd.DataFrame(columns).rename_axis("statistic")

    def conclusion(self) -> str:
        table = self.to_frame()
        failed = table.index[table["p"] <= SURPRISING]
        if failed.empty:
            return (
                "The model reproduces every statistic. That cannot confirm it for the outcomes "
                "that nobody has seen."
            )
        return (
            f"The model does not reproduce {format_list(failed)}. Try another family or a transform "
            "for a misfit among respondents, and add terms to missingness= for one in the "
            "missing shares. The corrected estimates and the imputations rely on the model."
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """The respondents' residuals, or their discrete outcomes, among the replicates'."""
        return plots.plot_replicates(self.edges, self.counts, self.shown, ax)


def predictive_check(posterior: Posterior, replicates: int, seed: int) -> PredictiveCheck:
    """See `Posterior.predictive_check`."""
    study, standard, rng = posterior.study, posterior.standard, make_rng(seed, "replicate")
    replicates = limits.require_whole_number(
        "replicates", replicates, minimum=200, maximum=limits.MAX_DRAWS
    )
    draws = posterior.draws.take(np.resize(posterior.draws.spaced(replicates), replicates))
    rows = study.covariates.subset(_MOST_ROWS)
    units, family = study.units.take(rows), study.model.outcome_family
    law = study.units.law(study.fitted_values)
    # Pearson residuals, except that one sigma for all can stay in the outcome's own units.
    mean, sd = law.mean[0], np.ones(len(study)) if family == Normal() else law.sd[0]
    risk = draws.take(draws.spaced(20)).missing_probability(units).mean(axis=0)
    fifths = np.array_split(np.argsort(risk, kind="stable"), 5)
    edges = np.linspace(-4.5, 4.5, 31) * (standard.spread if family == Normal() else 1)
    if family.is_discrete:
        edges = _around_values(study.y[~study.missing])

    def measure(y: Floats, missing: Flags, responded: Flags) -> tuple[dict, np.ndarray]:
        residual = ((y - mean[rows]) / sd[rows])[responded]
        centred = residual - residual.mean()
        score = centred / centred.std()
        statistics = {
            "share missing": missing.mean(),
            "share missing, fifth least at risk": missing[fifths[0]].mean(),
            "share missing, middle fifth": missing[fifths[2]].mean(),
            "share missing, fifth most at risk": missing[fifths[4]].mean(),
            "respondents' residual sd": centred.std(),
            "respondents' skewness": np.mean(score * score**2),
            "respondents' excess kurtosis": np.mean((score**2) ** 2) - 3,
        }
        for value in family.notable_values:
            statistics[f"share of respondents at {value:g}"] = np.mean(y[responded] == value)
        shown = y[responded] if family.is_discrete else residual
        return statistics, np.histogram(shown.clip(edges[0], edges[-1]), edges)[0]

    found = [measure(study.y[rows], study.missing[rows], ~study.missing[rows])]
    for index in range(replicates):
        sample = draws.take(slice(index, index + 1)).sample(units, rng, strict=False)
        (y,), (missing,), undefined = sample
        found.append(
            measure(y, missing, ~missing if undefined is None else ~missing & ~undefined[0])
        )
    table = pd.DataFrame([statistics for statistics, _ in found])
    if posterior.augmented is not None:
        recovered = posterior.augmented.rows[posterior.augmented.missing]
        recovered = rng.permutation(recovered)[: _MOST_ROWS // 10]
        y = np.vstack(
            [
                posterior.observations.y[recovered],
                draws.sample_missing(study.units.take(recovered), rng),
            ]
        )
        residuals = (y - mean[recovered]) / sd[recovered]
        table["recovered units' mean residual"] = residuals.mean(axis=1)
        table["recovered units' residual sd"] = residuals.std(axis=1)
    notes = posterior.notes
    if posterior.augmented is not None and posterior.augmented.missing.sum() > _MOST_ROWS // 10:
        notes += (f"The check uses a random {_MOST_ROWS // 10:,} of the recovered units.",)
    if len(rows) < len(study):
        notes += (f"The check uses a random {len(rows):,} of the rows.",)
    counts = np.array([histogram for _, histogram in found])
    shown = study.model.response if family.is_discrete else f"residual of {study.model.response}"
    return PredictiveCheck(table.iloc[0], table.iloc[1:], shown, edges, counts, notes)


def _around_values(y: Floats) -> Floats:
    """The edges of at most 30 bins, each between two of a discrete outcome's values."""
    values = np.unique(y[y <= np.quantile(y, 0.995, method="higher")])
    values = values[:: len(values) // 30 + 1]
    half = np.diff(values).min(initial=1.0) / 2
    return np.append(values - half, values[-1] + half)

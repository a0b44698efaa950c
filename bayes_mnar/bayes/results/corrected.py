"""What the posterior corrects for MNAR: the regression, the mean, and the missing outcomes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar import limits
from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import Mechanism
from bayes_mnar.bayes.results import named_draws as labelled
from bayes_mnar.bayes.samplers import Options
from bayes_mnar.bayes.samplers.laplace import Density, approximate
from bayes_mnar.bayes.samplers.sampling import Sampling
from bayes_mnar.display import Result, format_number
from bayes_mnar.errors import DataError
from bayes_mnar.estimators.imputations import Imputations, ImputedOutcome, require_room
from bayes_mnar.frames import as_pandas, require_columns
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.workers import ignore_progress, make_rng
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.stratification import stratified
from bayes_mnar.plots import densities as plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayes_mnar.bayes.posterior import Posterior

_MOST_PAIRS, _FEWEST_DRAWS = 20_000_000, 200
# Where the odds of being missing are higher, too few respondents are left to check the model.
_MOST_ODDS = 10.0

Transform = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False, repr=False)
class CorrectedEstimates(Result):
    """Estimates under the selection model, and under the same model with psi = 0."""

    mnar: pd.DataFrame
    """A row for each draw, and a column for each quantity."""
    mar: pd.DataFrame
    level: float
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        return f"Estimates corrected for MNAR and under MAR, with {100 * self.level:.4g}% intervals"

    def to_frame(self) -> pd.DataFrame:
        """Each estimate with its interval, and the correction in its own standard deviations."""
        parts = []
        for name, sample in (("corrected", self.mnar), ("MAR", self.mar)):
            table = labelled.describe(sample, self.level).drop(columns="sd")
            parts.append(table.set_axis([name, f"{name} low", f"{name} high"], axis=1))
        shift = (self.mnar.mean() - self.mar.mean()) / self.mnar.std()
        return pd.concat([*parts, shift.rename("shift in sd")], axis=1)

    def conclusion(self) -> str:
        table = self.to_frame().loc["mean"]
        mean, low, high, mar, mar_low, mar_high = map(format_number, table.iloc[0, :6])
        return (
            f"The mean of {table.index[0]} is {mean} ({low} to {high}). Taking the same outcomes "
            f"as missing at random would give {mar} ({mar_low} to {mar_high})."
        )

    def plot(self, ax: Axes | None = None, term: str | None = None) -> Axes:
        """Both posteriors of the outcome's mean, or of the coefficient of `term`."""
        column = self.mnar.columns[0]
        if term is not None:
            column = ("beta", labelled.one_term("beta", term, tuple(self.mnar["beta"].columns)))
        samples = {"corrected for MNAR": self.mnar[column], "under MAR": self.mar[column]}
        name = f"mean of {column[1]}" if term is None else f"coefficient of {column[1]}"
        return plots.plot_densities(
            {k: v.dropna().to_numpy() for k, v in samples.items()}, name, ax
        )


def corrected(posterior: Posterior, level: float, adjust: bool) -> CorrectedEstimates:
    """See `Posterior.corrected`. Both columns get the same adjustment, so they differ by psi."""
    level = require_proportion("level", level)
    mar, notes = _under_mar(posterior)
    mnar_sample, mar_sample = (
        _sample(posterior, v, adjust=adjust) for v in (posterior.values, mar)
    )
    if (used := mnar_sample.iloc[:, 0].count()) < len(mnar_sample):
        notes.append(f"With so many rows, the outcome's mean uses {used:,} of the draws.")
    return CorrectedEstimates(
        mnar_sample, mar_sample, level, (*posterior.notes_on_outcomes, *notes)
    )


def _under_mar(posterior: Posterior) -> tuple[Floats, list[str]]:
    """Standard values given psi = 0, where the regression and the mechanism have separate fits."""
    standard, size = posterior.standard, len(posterior.study)
    stated = {name: p for name, p in posterior.priors.items() if name not in ("lam", "psi")}
    prior, of_lam = JointPrior(standard, stated), standard.at["lam"]
    options = replace(Options(**posterior.options), method="auto")
    run = Sampling(prior, None, options, posterior.seed, ignore_progress)
    target = Density(prior, posterior.likelihood.regression, of_lam.stop)
    values = run.draw_once("the regression under MAR", target)
    # lam only weights the respondents in the adjustment, and its mode does that well enough.
    mechanism = Mechanism(standard, np.arange(size), np.zeros((of_lam.start, size)), np.zeros(size))
    mode = approximate(Density(prior, mechanism, of_lam.start), 1).centres
    values[:, of_lam] = prior.values(mode)[:, of_lam]
    return values, run.notes


def _sample(posterior: Posterior, values: Floats, adjust: bool) -> pd.DataFrame:
    model, draws = posterior.model, posterior.standard.to_draws(values)
    some = draws.spaced(max(_MOST_PAIRS // len(posterior.study), _FEWEST_DRAWS))
    scales: dict[str, Transform] = {model.outcome: model.from_response}
    if model.from_response(np.ones(1))[0] != 1:
        scales[model.response] = np.asarray
    means = {
        ("mean", name): pd.Series(
            _mean(posterior, draws.take(some), transform, adjust=adjust), some
        )
        for name, transform in scales.items()
    }
    regression = draws.to_frame().drop(columns=["lam", "psi"], level="parameter")
    table = pd.concat([pd.DataFrame(means, index=regression.index), regression], axis=1)
    return table.rename_axis(columns=regression.columns.names)


def _given_missing(
    draws: Draws, units: Units, transform: Transform
) -> Iterator[tuple[Integers, slice, Floats, Floats, Floats]]:
    """By blocks of draws and units: transform(y)'s mean and variance given M = 1, and E[pi | x]."""
    for start in range(0, len(units), 4_000):
        block = slice(start, start + 4_000)
        for at, nodes in draws.nodes(units.take(block), margin=0.5):
            pi, y = draws.model.g.probability(nodes.eta) + 1e-250, transform(nodes.outcome.y)
            chance = nodes.mean(pi)
            pi *= y
            mean = nodes.mean(pi) / chance
            yield at, block, mean, nodes.mean(pi * y) / chance - mean**2, chance


def _mean(posterior: Posterior, draws: Draws, transform: Transform, adjust: bool) -> Floats:
    """The population's mean: the completed data's, with the error of imputing and of sampling."""
    observed, size = posterior.observations, len(posterior.study)
    known, units = transform(observed.y[observed.known]), posterior.study.units
    centre, sums = known.mean(), np.zeros((3, len(draws)))
    unknown = _given_missing(draws, units.take(observed.unknown), lambda y: transform(y) - centre)
    for at, _, mean, variance, _ in unknown:
        sums[:, at] += np.sum([mean, mean**2, variance], axis=2)
    total, squares, variance = sums
    spread = (np.sum((known - centre) ** 2) + squares + variance - total**2 / size) / (size - 1)
    if adjust:
        misfit, misfit_variance = _misfit(posterior, draws, transform)
        total, variance = total + misfit, variance + misfit_variance
    noise = special.ndtri(stratified(len(draws), 1, make_rng(posterior.seed, "mean"))[:, 0])
    return centre + total / size + noise * np.sqrt(variance / size**2 + spread / size)


def _misfit(posterior: Posterior, draws: Draws, transform: Transform) -> tuple[Floats, Floats]:
    """What the regression misses in the total of the unseen outcomes, and its variance.

    Respondents weighted by their odds of being missing are a sample of the missing units, whatever
    the outcome's distribution. So their weighted errors about the model's E[y | x, M = 1] estimate
    that model's bias: the augmentation term of inverse probability weighting. A missing unit stays
    unseen with the chance 1 - r(x), so each respondent stands for that share of the units like it.
    """
    study, sums = posterior.study, np.zeros((2, len(draws)))
    rows = np.flatnonzero(~study.missing)
    units, y = study.units.take(rows), transform(study.y[rows])
    z = study.terms.w_and_z(units.frame, study.y[rows])[1]
    unseen = 1 - np.minimum(posterior.recovery_chance[rows], 1)
    for at, block, mean, _, chance in _given_missing(draws, units, transform):
        link = study.model.g.terms(draws.lam[at] @ units.w[:, block] + draws.psi[at] @ z[:, block])
        trust = np.clip(_MOST_ODDS * (1 - chance) / chance, 0, 1)
        error = (
            unseen[block] * trust * np.exp(link.log_pi - link.log_complement) * (y[block] - mean)
        )
        sums[:, at] += np.sum([error, error**2], axis=2)
    return sums[0], sums[1]


_METHOD = "Each data set comes from its own posterior draw, psi included."


def impute(
    posterior: Posterior, count: int, seed: int, data: pd.DataFrame | None = None
) -> Imputations:
    """See `Posterior.impute`."""
    study, known = posterior.study, posterior.study.raw.copy()
    count = limits.require_whole_number("count", count, maximum=len(posterior.draws))
    if posterior.augmented is not None:
        known[posterior.augmented.rows] = posterior.augmented.raw
    rows = np.flatnonzero(np.isnan(known))
    require_room(count, len(rows))
    if data is not None:
        require_columns(data := as_pandas(data), [])
        if len(data) != study.n_rows or not data.index.take(study.positions).equals(study.labels):
            raise DataError("As data=, give the table that was fitted, with its rows in order.")
        data = data.take(study.positions)
    draws = posterior.draws.take(posterior.draws.spaced(count))
    y = draws.sample_missing(study.units.take(rows), make_rng(seed, "impute"))
    values = study.model.from_response(y)
    notes = list(posterior.notes_on_outcomes)
    low, high = np.nanmin(known), np.nanmax(known)
    outside = np.count_nonzero((values < low) | (values > high)) / max(values.size, 1)
    if outside > 0.02 and study.model.outcome_family.is_normal:
        notes.append(
            f"{outside:.0%} of the imputed values lie outside the observed range, {low:.4g} to "
            f"{high:.4g}. The normal model knows no bounds: check that they are possible. "
            "After a follow-up, bayes_mnar.impute draws from donors, whose values all occur."
        )
    return Imputations((ImputedOutcome(study, known, values),), tuple(notes), _METHOD, data)

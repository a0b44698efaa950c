"""The outcome's mean and the regression, corrected for MNAR, for `Posterior.corrected`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import Mechanism
from bayes_mnar.bayes.results.named_draws import resolve_term, summarise_draws
from bayes_mnar.bayes.samplers import SamplerOptions
from bayes_mnar.bayes.samplers.laplace import Density, approximate_posterior
from bayes_mnar.bayes.samplers.sampling import PosteriorSampler
from bayes_mnar.display import Result, format_estimate
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.workers import ignore_progress, make_rng
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.stratification import draw_latin_hypercube
from bayes_mnar.plots.densities import plot_densities

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayes_mnar.bayes.posterior import Posterior

_MAX_PAIRS = 20_000_000
"""The mean uses so many draws times units at most, unless that leaves under `_MIN_DRAWS` draws."""
_MIN_DRAWS = 200
_MAX_ODDS = 10.0
"""Where the odds of being missing are higher, too few respondents are left to check the model."""
_UNITS_PER_BLOCK = 4_000

Transform = Callable[[Floats], Floats]
"""From outcomes on the regression's scale to the quantity whose mean is wanted."""


@dataclass(frozen=True, eq=False, repr=False)
class CorrectedEstimates(Result):
    """Estimates corrected for MNAR and under MAR (psi = 0), from `Posterior.corrected`.

    The table has a row for the population mean, on both scales if the outcome is transformed, and
    for each parameter of the outcome model. ``corrected`` and ``MAR`` are posterior means, and the
    columns that end in ``low`` and ``high`` are their intervals. ``shift in sd`` is their
    difference, in standard deviations of the corrected posterior.

    Attributes
    ----------
    mnar, mar : pandas.DataFrame
        The draws of both posteriors, with a column for each quantity.
    level : float
        The probability of the intervals.
    """

    mnar: pd.DataFrame
    """A row for each draw, and a column for each quantity. The first is the outcome's mean."""
    mar: pd.DataFrame
    """The same with psi = 0."""
    level: float
    notes: tuple[str, ...]
    psi_is_prior: bool = False
    """Whether psi still has its prior, as before a follow-up."""

    @property
    def title(self) -> str:
        """The heading of the printout."""
        return f"Estimates corrected for MNAR and under MAR, with {100 * self.level:.4g}% intervals"

    def to_frame(self) -> pd.DataFrame:
        """Return each estimate with its interval, and the correction in standard deviations."""
        tables = []
        for name, sample in (("corrected", self.mnar), ("MAR", self.mar)):
            table = summarise_draws(sample, self.level).drop(columns="sd")
            tables.append(table.set_axis([name, f"{name} low", f"{name} high"], axis=1))
        shift = (self.mnar.mean() - self.mar.mean()) / self.mnar.std()
        return pd.concat([*tables, shift.rename("shift in sd")], axis=1)

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed, with each estimate and its interval in one cell."""
        table = self.to_frame()
        columns = {}
        for name, heading in (("corrected", "corrected"), ("MAR", "under MAR")):
            rows = table[[name, f"{name} low", f"{name} high"]].to_numpy().tolist()
            columns[heading] = [format_estimate(*row) for row in rows]
        columns["shift in sd"] = table["shift in sd"].tolist()
        return pd.DataFrame(columns, index=table.index)

    def conclusion(self) -> str:
        """State the outcome's mean, corrected and under MAR."""
        means = self.brief().loc["mean"]
        row = means.iloc[0]
        result = (
            f"The mean of {means.index[0]} is {row['corrected']} when corrected for MNAR, and "
            f"{row['under MAR']} under MAR."
        )
        return " ".join([result, *self._list_key_sentences()])

    def _list_key_sentences(self) -> list[str]:
        if self.psi_is_prior:
            return ["Without a follow-up, the correction reflects only the prior of psi."]
        return []

    def plot(self, ax: Axes | None = None, term: str | None = None) -> Axes:
        """Plot both posteriors of the outcome's mean, or of the coefficient of `term`."""
        if term is None:
            column = self.mnar.columns[0]
            label = f"mean of {column[1]}"
        else:
            term = resolve_term("beta", term, tuple(self.mnar["beta"].columns))
            column = ("beta", term)
            label = f"coefficient of {term}"
        samples = {
            "corrected for MNAR": self.mnar[column].dropna().to_numpy(),
            "under MAR": self.mar[column].dropna().to_numpy(),
        }
        return plot_densities(samples, label, ax)


def compute_corrected_estimates(
    posterior: Posterior, level: float, *, robust: bool
) -> CorrectedEstimates:
    """Draw the outcome's mean and the regression from the posterior, and again with psi = 0.

    If `robust`, both means get the same kind of adjustment, so that they differ only by psi.
    """
    level = require_proportion("level", level)
    mar_values, notes = _sample_under_mar(posterior)
    mnar = _tabulate_draws(posterior, posterior.values, robust=robust)
    mar = _tabulate_draws(posterior, mar_values, robust=robust)
    n_draws_of_mean = mnar.iloc[:, 0].count()
    if n_draws_of_mean < len(mnar):
        notes.append(
            f"Because the study is large, the outcome's mean uses {n_draws_of_mean:,} of the draws."
        )
    all_notes = (*posterior.notes_on_outcomes, *notes)
    return CorrectedEstimates(mnar, mar, level, all_notes, posterior.psi_is_prior)


def _sample_under_mar(posterior: Posterior) -> tuple[Floats, list[str]]:
    """Return standard values given psi = 0, and the sampler's notes.

    Under MAR the likelihood factorises, so the regression and the missingness model are fitted
    separately.
    """
    standard = posterior.standard
    lam = standard.slices["lam"]
    regression_priors = {
        name: prior for name, prior in posterior.priors.items() if name not in ("lam", "psi")
    }
    prior = JointPrior(standard, regression_priors)
    options = replace(SamplerOptions(**posterior.options), method="auto")
    sampler = PosteriorSampler(prior, None, options, posterior.seed, ignore_progress)
    regression = Density(prior, posterior.likelihood.regression, n_fixed=lam.stop)
    values = sampler.sample_density("the regression under MAR", regression)

    # lam only weights the respondents in the adjustment, and its mode does that well enough.
    n_units = len(posterior.study)
    no_z = np.zeros((standard.n_psi_terms, n_units))
    mechanism = Mechanism(standard, np.arange(n_units), no_z, offset=np.zeros(n_units))
    missingness = Density(prior, mechanism, n_fixed=standard.n_psi_terms)
    mode = approximate_posterior(missingness, 1).centres
    values[:, lam] = prior.to_standard_values(mode)[:, lam]
    return values, sampler.notes


def _tabulate_draws(posterior: Posterior, values: Floats, *, robust: bool) -> pd.DataFrame:
    """Return the outcome's mean and the regression's parameters at each row of standard `values`.

    A transformed outcome has a mean on both scales. In a large study only some draws get a mean,
    and the others have NaN.
    """
    model = posterior.model
    draws = posterior.standard.to_draws(values)
    chosen = draws.space_evenly(max(_MAX_PAIRS // len(posterior.study), _MIN_DRAWS))
    transforms: dict[str, Transform] = {model.outcome: model.from_response}
    is_transformed = model.from_response(np.ones(1))[0] != 1
    if is_transformed:
        transforms[model.response] = np.asarray

    means = {}
    for name, transform in transforms.items():
        mean = _draw_population_mean(posterior, draws.take(chosen), transform, robust=robust)
        means["mean", name] = pd.Series(mean, chosen)
    regression = draws.to_frame().drop(columns=["lam", "psi"], level="parameter")
    table = pd.concat([pd.DataFrame(means, index=regression.index), regression], axis=1)
    return table.rename_axis(columns=regression.columns.names)


def _draw_population_mean(
    posterior: Posterior, draws: Draws, transform: Transform, *, robust: bool
) -> Floats:
    """Draw the population mean of transform(y) once under each of the `draws`.

    It is the mean of the completed data, with each unknown outcome at E[y | x, M = 1], plus normal
    noise for the error of that imputation and for the error of sampling the study.
    """
    observed = posterior.observations
    n_units = len(posterior.study)
    known_y = transform(observed.y[observed.known])
    known_mean = known_y.mean()

    # The sums over the unknown outcomes are taken about the mean of the known ones.
    unknown_units = posterior.study.units.take(observed.unknown)
    sums = np.zeros((3, len(draws)))
    for tile in _iterate_missing_moments(draws, unknown_units, lambda y: transform(y) - known_mean):
        sums[:, tile.draws] += np.sum([tile.mean, tile.mean**2, tile.variance], axis=2)
    total, squared_means, variance_of_total = sums
    sum_of_squares = np.sum((known_y - known_mean) ** 2) + squared_means + variance_of_total
    sample_variance = (sum_of_squares - total**2 / n_units) / (n_units - 1)

    if robust:
        misfit, misfit_variance = _estimate_misfit(posterior, draws, transform)
        total = total + misfit
        variance_of_total = variance_of_total + misfit_variance
    standard_error = np.sqrt(variance_of_total / n_units**2 + sample_variance / n_units)
    noise = special.ndtri(
        draw_latin_hypercube(len(draws), 1, make_rng(posterior.seed, "mean"))[:, 0]
    )
    return known_mean + total / n_units + noise * standard_error


def _estimate_misfit(
    posterior: Posterior, draws: Draws, transform: Transform
) -> tuple[Floats, Floats]:
    """Estimate what the regression misses in the total of the unseen outcomes, with its variance.

    Respondents weighted by their odds of being missing are a sample of the missing units, whatever
    the outcome's distribution. So their weighted errors about the model's E[y | x, M = 1] estimate
    that model's bias: the augmentation term of inverse probability weighting. A missing unit stays
    unseen with the probability 1 - r(x), so each respondent stands for that share of similar units.
    """
    study = posterior.study
    respondents = np.flatnonzero(~study.missing)
    units = study.units.take(respondents)
    y = transform(study.y[respondents])
    _, z = study.terms.compute_w_and_z(units.frame, study.y[respondents])
    share_unseen = 1 - np.minimum(posterior.recovery_chance[respondents], 1)

    sums = np.zeros((2, len(draws)))
    for tile in _iterate_missing_moments(draws, units, transform):
        w_lam = draws.lam[tile.draws] @ units.w[:, tile.units]
        z_psi = draws.psi[tile.draws] @ z[:, tile.units]
        link = study.model.g.terms(w_lam + z_psi)
        odds = np.exp(link.log_pi - link.log_complement)
        # The weight falls off where the odds of being missing, given x, are above the limit.
        trimming = np.clip(_MAX_ODDS * (1 - tile.probability) / tile.probability, 0, 1)
        weighted_error = share_unseen[tile.units] * trimming * odds * (y[tile.units] - tile.mean)
        sums[:, tile.draws] += np.sum([weighted_error, weighted_error**2], axis=2)
    misfit, variance = sums
    return misfit, variance


class _MissingMoments(NamedTuple):
    """Moments of the outcome given x and M = 1, as arrays of shape (draws, units) for one tile."""

    draws: Integers
    units: slice
    mean: Floats
    variance: Floats
    probability: Floats
    """P(M = 1 | x)."""


def _iterate_missing_moments(
    draws: Draws, units: Units, transform: Transform
) -> Iterator[_MissingMoments]:
    """Yield the moments of transform(y) given x and M = 1, for tiles of the draws and the units.

    By Bayes' rule, E[h(y) | x, M = 1] is E[pi h(y) | x] / E[pi | x].
    """
    for start in range(0, len(units), _UNITS_PER_BLOCK):
        block = slice(start, start + _UNITS_PER_BLOCK)
        for batch, nodes in draws.nodes(units.take(block), margin=0.5):
            pi = draws.model.g.probability(nodes.eta) + 1e-250
            y = transform(nodes.outcome.y)
            probability = nodes.mean(pi)
            pi_times_y = np.multiply(pi, y, out=pi)
            mean = nodes.mean(pi_times_y) / probability
            variance = nodes.mean(pi_times_y * y) / probability - mean**2
            yield _MissingMoments(batch, block, mean, variance, probability)

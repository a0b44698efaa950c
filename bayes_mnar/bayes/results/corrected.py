"""The regression and the outcome's mean, corrected for MNAR, beside the answers under MAR."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.bayes.models.joint_prior import JointPrior, stratified
from bayes_mnar.bayes.models.normal_integral import NormalIntegral
from bayes_mnar.bayes.results import labelled
from bayes_mnar.bayes.samplers.laplace import Target
from bayes_mnar.bayes.samplers.sampler_options import Options
from bayes_mnar.bayes.samplers.steps import Run
from bayes_mnar.compiled import Floats
from bayes_mnar.display import Result, number
from bayes_mnar.limits import proportion
from bayes_mnar.plots import densities as plots
from bayes_mnar.workers import stream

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
        mean, low, high, mar, mar_low, mar_high = map(number, table.iloc[0, :6])
        return (
            f"The mean of {table.index[0]} is {mean} ({low} to {high}). Taking the same outcomes "
            f"as missing at random would give {mar} ({mar_low} to {mar_high})."
        )

    def plot(self, ax: "Axes | None" = None, term: str | None = None) -> "Axes":
        """Both posteriors of the outcome's mean, or of the coefficient of `term`."""
        column = self.mnar.columns[0]
        if term is not None:
            column = ("beta", labelled.one_term("beta", term, tuple(self.mnar["beta"].columns)))
        samples = {"corrected for MNAR": self.mnar[column], "under MAR": self.mar[column]}
        name = f"mean of {column[1]}" if term is None else f"coefficient of {column[1]}"
        return plots.plot_densities(
            {k: v.dropna().to_numpy() for k, v in samples.items()}, name, ax
        )


def corrected(posterior: "Posterior", level: float, robust: bool) -> CorrectedEstimates:
    """See `Posterior.corrected`."""
    level, standard = proportion("level", level), posterior.standard
    # With psi = 0 the likelihood factorises, and the regression needs no mechanism.
    stated = {name: p for name, p in posterior.priors.items() if name in ("beta", "sigma")}
    prior = JointPrior(standard, stated)
    options = replace(Options(**posterior.options), method="auto")
    run = Run(prior, None, options, posterior.seed, lambda: None)
    target = Target(prior, posterior.likelihood.regression, standard.at["lam"].stop)
    mar = run.draw_once("the regression under MAR", target)
    notes = (*posterior.notes_on_outcomes, *run.notes)
    samples = _sample(posterior, posterior.values, robust), _sample(posterior, mar, False)
    return CorrectedEstimates(*samples, level, notes)


def _sample(posterior: "Posterior", values: Floats, robust: bool) -> pd.DataFrame:
    model, draws = posterior.model, posterior.standard.to_draws(values)
    some = draws.spaced(max(_MOST_PAIRS // len(posterior.study), _FEWEST_DRAWS))
    scales: dict[str, Transform] = {model.outcome: model.from_response}
    if model.from_response(np.ones(1))[0] != 1:
        scales[model.response] = np.asarray
    means = {
        ("mean", name): pd.Series(_mean(posterior, values[some], transform, robust), some)
        for name, transform in scales.items()
    }
    regression = labelled.columns(draws)[["beta", "sigma"]]
    table = pd.concat([pd.DataFrame(means, index=regression.index), regression], axis=1)
    return table.rename_axis(columns=regression.columns.names)


def _mean(posterior: "Posterior", values: Floats, transform: Transform, robust: bool) -> Floats:
    """The population's mean: the completed data's, with the error of imputing and of sampling."""
    joint, size = posterior.likelihood, len(posterior.study)
    known = transform(joint.y[joint.known])
    centre, sums = known.mean(), np.zeros((3, len(values)))
    for index, _, mean, variance, _ in joint.unknown.outcomes(
        values, lambda y: transform(y) - centre
    ):
        sums[:, index] += np.sum([mean, mean**2, variance], axis=2)
    total, squares, variance = sums
    spread = (np.sum((known - centre) ** 2) + squares + variance - total**2 / size) / (size - 1)
    if robust:
        misfit, misfit_variance = _misfit(posterior, values, transform)
        total, variance = total + misfit, variance + misfit_variance
    noise = special.ndtri(stratified(len(values), 1, stream(posterior.seed, "mean"))[:, 0])
    return centre + total / size + noise * np.sqrt(variance / size**2 + spread / size)


def _misfit(posterior: "Posterior", values: Floats, transform: Transform) -> tuple[Floats, Floats]:
    """What the normal model misses in the total of the unseen outcomes, and its variance.

    Respondents weighted by their odds of being missing are a sample of the missing units, whatever
    the outcome's distribution. So their weighted errors about the model's E[y | x, M = 1] estimate
    that model's bias: the augmentation term of inverse probability weighting.
    """
    joint, study = posterior.likelihood, posterior.study
    responded = ~joint.mechanism.missing
    rows, terms = joint.known[responded], joint.mechanism.terms[:, responded]
    y, sums = transform(study.y[rows]), np.zeros((2, len(values)))
    for index, at, mean, _, chance in NormalIntegral(posterior.standard, rows).outcomes(
        values, transform
    ):
        link = study.model.g.terms(values[index, : len(terms)] @ terms[:, at])
        trust = np.clip(_MOST_ODDS * (1 - chance) / chance, 0, 1)
        error = trust * np.exp(link.log_pi - link.log_rest) * (y[at] - mean)
        sums[:, index] += np.sum([error, error**2], axis=2)
    unseen = len(joint.unknown.rows) / study.missing.sum()
    return unseen * sums[0], unseen**2 * sums[1]

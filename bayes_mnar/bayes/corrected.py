"""The regression and the outcome's mean, corrected for MNAR, beside the answers under MAR."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.bayes import labelled
from bayes_mnar.bayes.joint_prior import JointPrior, stratified
from bayes_mnar.bayes.laplace import Target
from bayes_mnar.bayes.options import Options
from bayes_mnar.bayes.sampling import Run
from bayes_mnar.display import Result, number
from bayes_mnar.limits import proportion
from bayes_mnar.model.compiled import Floats
from bayes_mnar.plots import posterior as plots
from bayes_mnar.workers import stream

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayes_mnar.bayes.posterior import Posterior

_MOST_PAIRS, _FEWEST_DRAWS = 10_000_000, 200


@dataclass(frozen=True, eq=False, repr=False)
class Corrected(Result):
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


def corrected(posterior: "Posterior", level: float) -> Corrected:
    """See `Posterior.corrected`."""
    level, standard = proportion("level", level), posterior.standard
    # With psi = 0 the likelihood factorises, and the regression needs no mechanism.
    stated = {name: p for name, p in posterior.priors.items() if name in ("beta", "sigma")}
    prior, options = JointPrior(standard, stated), Options(**posterior.options | {"method": "auto"})
    run = Run(prior, None, options, posterior.seed, lambda: None)
    target = Target(prior, posterior.likelihood.regression, standard.at["lam"].stop)
    mar = run.draw_once("the regression under MAR", target)
    notes = (*posterior.reservations_on_outcomes, *run.notes)
    return Corrected(_sample(posterior, posterior.values), _sample(posterior, mar), level, notes)


def _sample(posterior: "Posterior", values: Floats) -> pd.DataFrame:
    model, draws = posterior.model, posterior.standard.to_draws(values)
    missing = max(len(posterior.likelihood.unknown.rows), 1)
    some = draws.spaced(max(_MOST_PAIRS // missing, _FEWEST_DRAWS))
    scales: dict[str, Callable[[Floats], Floats]] = {model.outcome: model.from_response}
    if model.from_response(np.ones(1))[0] != 1:
        scales[model.response] = np.asarray
    means = {
        ("mean", name): pd.Series(_mean(posterior, values[some], transform), some)
        for name, transform in scales.items()
    }
    regression = labelled.columns(draws)[["beta", "sigma"]]
    table = pd.concat([pd.DataFrame(means, index=regression.index), regression], axis=1)
    return table.rename_axis(columns=regression.columns.names)


def _mean(posterior: "Posterior", values: Floats, transform: Callable[[Floats], Floats]) -> Floats:
    """The population's mean: the completed data's, with the error of imputing and of sampling.

    Known outcomes enter as they are, so the normal model is relied on for the others alone.
    """
    joint, size = posterior.likelihood, len(posterior.study)
    known = transform(joint.y[joint.known])
    centre = known.mean()
    total, squares, variance = joint.unknown.outcome_sums(values, lambda y: transform(y) - centre)
    spread = (np.sum((known - centre) ** 2) + squares + variance - total**2 / size) / (size - 1)
    noise = special.ndtri(stratified(len(values), 1, stream(posterior.seed, "mean"))[:, 0])
    return centre + total / size + noise * np.sqrt(variance / size**2 + spread / size)

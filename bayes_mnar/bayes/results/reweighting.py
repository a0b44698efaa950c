"""The posterior under another prior, by Pareto-smoothed importance weights on its draws.

In the cut posterior nothing in step 2 may move psi. So the weight of a draw is that of step 1,
times a weight for the other parameters that averages 1 at every value of psi.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.bayes import compat
from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import theorem_1
from bayes_mnar.bayes.results import named_draws as labelled
from bayes_mnar.bayes.samplers.laplace import Density, approximate
from bayes_mnar.display import Result
from bayes_mnar.errors import ModelError, format_list
from bayes_mnar.model.priors import Priors
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.workers import make_rng
from bayes_mnar.parameter_draws.stratification import strata
from bayes_mnar.plots import densities as plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayes_mnar.bayes.posterior import Posterior

PARETO_K, SENSITIVE = 0.7, 0.05
POWERS = (0.8, 1.25)
_NEIGHBOURS = 100
_UNCOVERED = 0.005
_FEWEST = 50

LogWeights = Callable[[Floats], dict[str, Floats]]
"""From standard values to a term of the log weight for each parameter."""


def reweighting(posterior: Posterior, priors: Priors) -> tuple[Floats, float]:
    """Normalised weights that stand for a fit with `priors`, and their Pareto k."""
    old, new = posterior.prior, JointPrior(posterior.standard, priors)
    if old.is_mixed or new.is_mixed:  # Pareto k cannot see a part that the draws have missed.
        return np.full(len(posterior.draws), 1 / len(posterior.draws)), np.inf

    def change(values: Floats) -> dict[str, Floats]:
        before, after = old.by_parameter(values), new.by_parameter(values)
        return {k: np.where(before[k] > -np.inf, after[k] - before[k], np.nan) for k in before}

    with np.errstate(all="ignore"):
        weights, k = _smooth(_log_weights(posterior, change))
    return weights, k if _covered(posterior, new) else np.inf


def _step_1(posterior: Posterior, log_weights_of: LogWeights) -> dict[str, Floats]:
    """The terms that may move psi."""
    if posterior.psi_from == "all":
        return log_weights_of(posterior.values)
    first = posterior.first_step
    return log_weights_of(
        posterior.values[:, posterior.standard.at["psi"]] if first is None else first
    )


def _step_2(log_weights_of: LogWeights, values: Floats) -> Floats:
    parts = log_weights_of(values)
    return np.sum([part for name, part in parts.items() if name != "psi"], axis=0)


def _log_weights(posterior: Posterior, log_weights_of: LogWeights) -> Floats:
    first = np.sum(list(_step_1(posterior, log_weights_of).values()), axis=0)
    second = _step_2(log_weights_of, posterior.values)
    if posterior.psi_from == "all" or not second.any():
        return first
    for group, others in _given_psi(posterior, log_weights_of):
        absent = np.isnan(others)
        total = special.logsumexp(np.where(absent, -np.inf, others), axis=1)
        second[group] -= total - np.log((~absent).sum(axis=1))
        # The new prior wants, at this psi, values that the draws do not have.
        if not 0.5 < np.exp(second[group]).mean() < 2:
            return np.full(len(first), np.nan)
    return first + second


def _given_psi(
    posterior: Posterior, log_weights_of: LogWeights
) -> Iterator[tuple[Integers, Floats]]:
    """For each draw of a stratum, step 2's term at the stratum's other draws, moved to its psi."""
    values, at = posterior.values, posterior.standard.at["psi"]
    places = np.arcsinh(values[:, at])
    places = (places - places.mean(axis=0)) / (places.std(axis=0) + 1e-300)
    degree = {1: 6, 2: 4, 3: 2, 4: 2}.get(at.stop, 1) if len(values) >= 400 else 1
    factors = [np.ones(len(places)), *places.T]
    powers = np.array([np.prod(f, axis=0) for f in combinations_with_replacement(factors, degree)])
    trend = powers.T @ np.linalg.lstsq(powers.T, values)[0]
    trend[:, at] = values[:, at]
    for group in strata(places, max(len(values) // _NEIGHBOURS, 1)):
        others = _step_2(log_weights_of, trend[group, None] + (values - trend)[group])
        # With its own term in the average, no weight could be large enough for k to notice.
        np.fill_diagonal(others, np.nan)
        yield group, others


def _smooth(log_weights: Floats) -> tuple[Floats, float]:
    count, kept = len(log_weights), log_weights > -np.inf
    if not (log_weights < np.inf).all() or kept.sum() < min(_FEWEST, count):
        return np.full(count, 1 / count), np.inf
    weights, finite = np.zeros(count), log_weights[kept] - log_weights.max()
    if np.sort(finite)[-5] > -1e-9:  # The largest weights are equal, so there is no tail to fit.
        weights[kept], k = special.softmax(finite), 0.0
    else:
        weights[kept], k = compat.pareto_smooth(finite)
    few = 1 / (weights @ weights) < min(_FEWEST, count / 2) and k < PARETO_K
    return weights, np.inf if few or np.isnan(k) else k


def _covered(posterior: Posterior, new: JointPrior) -> bool:
    """Whether the draws reach wherever the new prior may take the posterior."""
    for j, term in posterior.prior.stated.items():
        reach = (0.0 if term.positive else -np.inf, np.inf)
        low, high = new.stated[j].support if j in new.stated else reach
        # The data may favour whatever the old prior ruled out, however unlikely the new finds it.
        if low < term.support[0] or high > term.support[1]:
            return False
    have, rng = np.sort(posterior.draws.psi, axis=0), make_rng(posterior.seed, "reach")
    if posterior.augmented is None:
        wanted = new.standard.natural(new.values(new.draw_psi(2000, rng)))
        outside = ((wanted < have[0]) | (wanted > have[-1])).mean(axis=0)
        return bool(outside.max() <= max(_UNCOVERED, 2 / len(have)))
    # Pareto k speaks of means. An interval's end needs draws beyond it, in either tail.
    approximation = approximate(Density(new, theorem_1(new.standard, posterior.augmented)), 4000)
    positions = approximation.positions(
        rng.standard_normal((len(approximation), approximation.free))
    )
    wanted = new.standard.natural(new.values(positions))[:, : have.shape[1]]
    outside = np.maximum((wanted < have[2]).mean(axis=0), (wanted > have[-3]).mean(axis=0))
    return approximation.converged and bool(outside.max() <= max(_UNCOVERED, 10 / len(have)))


@dataclass(frozen=True, eq=False, repr=False)
class PowerScaling(Result):
    """How far each term's posterior moves when the prior is raised to a power."""

    table: pd.DataFrame
    pareto_k: float
    """The larger k of the two powers at which the table gives means."""
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        return "Sensitivity of the posterior to a power of the prior"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def conclusion(self) -> str:
        def moved(column: str) -> str:
            rows = self.table.index[self.table[column] > SENSITIVE]
            return format_list(map(plots.label, rows)) or "no term"

        return (
            f"A sensitivity above {SENSITIVE} means that the prior matters. That of psi matters "
            f"for {moved('to the prior of psi')}. The others matter for "
            f"{moved('to the other priors')}."
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Each term's sensitivities."""
        return plots.plot_sensitivity(self.table.iloc[:, :2], SENSITIVE, ax)


def power_scaling(posterior: Posterior) -> PowerScaling:
    """ArviZ's power-scaling sensitivity, with the log prior centred as the cut requires."""
    if posterior.prior.has_point_mass:
        raise ModelError(
            "A prior with a point mass has no power. Use prior_sensitivity with other weights."
        )
    sample, log_prior = posterior.draws.to_frame(), posterior.prior.by_parameter
    first = _step_1(posterior, log_prior)
    of_psi = first.pop("psi")
    of_others = sum(first.values(), np.zeros(len(sample)))
    if posterior.psi_from != "all":
        of_others += _step_2(log_prior, posterior.values)
        for group, others in _given_psi(posterior, log_prior):
            of_others[group] -= np.nanmean(np.where(others > -np.inf, others, np.nan), axis=1)
    values, table, shapes = sample.to_numpy(), pd.DataFrame(index=sample.columns), []
    for name, part in (("to the prior of psi", of_psi), ("to the other priors", of_others)):
        flat = np.ptp(part) < 1e-9
        table[name] = 0.0 if flat else compat.power_sensitivity(values, part)
    table["mean"] = labelled.describe(sample, 0.95)["mean"]
    for power in POWERS:
        weights, k = _smooth((power - 1) * (of_psi + of_others))
        table[f"mean at power {power}"] = weights @ values
        shapes.append(k)
    table["Pareto k"] = max(shapes)
    notes = []
    if max(shapes) > PARETO_K:
        notes.append(
            f"Pareto k is above {PARETO_K}, so the means at other powers are unreliable. Use "
            "refit with a wider and a narrower prior."
        )
    if posterior.augmented is None and posterior.psi_from != "all":
        notes.append("Before a follow-up psi keeps its prior, so it is sensitive by construction.")
    return PowerScaling(table, max(shapes), (*posterior.notes, *notes))

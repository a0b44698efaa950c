"""How the posterior moves when the prior is raised to a power, for `Posterior.power_scaling`.

The sensitivity is ArviZ's. The log prior that it is given respects the cut: see `reweighting`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.bayes import compat
from bayes_mnar.bayes.results.named_draws import summarise_draws
from bayes_mnar.bayes.results.reweighting import (
    MAX_PARETO_K,
    evaluate_step_1_terms,
    iterate_step_2_neighbours,
    smooth_weights,
    sum_step_2_terms,
)
from bayes_mnar.display import Result, format_number
from bayes_mnar.errors import ModelError, format_list
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.densities import format_term, plot_sensitivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayes_mnar.bayes.posterior import Posterior

_SENSITIVITY_THRESHOLD = 0.05
"""A prior matters for a term whose sensitivity is above this."""
_POWERS = (0.8, 1.25)
_PSI_COLUMN = "to the prior of psi"
_OTHERS_COLUMN = "to the other priors"


@dataclass(frozen=True, eq=False, repr=False)
class PowerScaling(Result):
    """A power-scaling analysis of prior sensitivity, from `Posterior.power_scaling`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each term. ``to the prior of psi`` and ``to the other priors`` are ArviZ's
        sensitivities, of which values above 0.05 matter. ``mean`` is the posterior mean, and
        ``mean at power 0.8`` and ``mean at power 1.25`` are the means under a weaker and a stronger
        prior, by importance sampling. ``Pareto k`` repeats `pareto_k`.
    pareto_k : float
        The larger Pareto k of the two powers. Above 0.7, those means are unreliable.
    """

    table: pd.DataFrame
    pareto_k: float
    """The larger k of the two powers at which the table gives means."""
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        """The heading of the printout."""
        return "Power-scaling sensitivities, and posterior means with the prior raised to a power"

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed, with shorter headings and without Pareto k."""
        headings = {_PSI_COLUMN: "to psi's prior", _OTHERS_COLUMN: "to other priors"}
        headings |= {f"mean at power {power}": f"at power {power}" for power in _POWERS}
        return self.table.drop(columns="Pareto k").rename(columns=headings)

    def to_frame(self) -> pd.DataFrame:
        """Return each term's sensitivities, and its mean under a weaker and a stronger prior."""
        return self.table.copy()

    def conclusion(self) -> str:
        """Name the terms for which the priors matter."""
        sensitive_to_psi = self._list_sensitive_terms(_PSI_COLUMN)
        sensitive_to_others = self._list_sensitive_terms(_OTHERS_COLUMN)
        if sensitive_to_psi or sensitive_to_others:
            result = (
                f"The prior of psi matters for {sensitive_to_psi or 'no term'}, and the other "
                f"priors matter for {sensitive_to_others or 'no term'} (sensitivity above "
                f"{_SENSITIVITY_THRESHOLD})."
            )
        else:
            result = f"No term has a sensitivity to the priors above {_SENSITIVITY_THRESHOLD}."
        return " ".join([result, *self._list_key_sentences()])

    def _list_key_sentences(self) -> list[str]:
        reliability = "unreliable" if self.pareto_k > MAX_PARETO_K else "reliable"
        pareto_k = format_number(float(self.pareto_k), digits=2)
        return [f"Pareto k is {pareto_k}, so the means at other powers are {reliability}."]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot each term's sensitivities."""
        sensitivities = self.table[[_PSI_COLUMN, _OTHERS_COLUMN]]
        return plot_sensitivity(sensitivities, _SENSITIVITY_THRESHOLD, ax)

    def _list_sensitive_terms(self, column: str) -> str:
        terms = self.table.index[self.table[column] > _SENSITIVITY_THRESHOLD]
        return format_list(map(format_term, terms), 4)


def compute_power_scaling(posterior: Posterior) -> PowerScaling:
    """Compute each term's sensitivity to a power of the prior of psi, and of the other priors.

    The table also has each term's mean with the whole prior raised to each of two powers a, from
    importance weights that are proportional to ``prior ** (a - 1)``.
    """
    if posterior.prior.has_point_mass:
        raise ModelError(
            "A prior with a point mass cannot be power-scaled. Use prior_sensitivity() with other "
            "mixture weights."
        )
    sample = posterior.draws.to_frame()
    draws = sample.to_numpy()
    log_prior_of_psi, log_prior_of_others = _split_log_prior(posterior)

    table = pd.DataFrame(index=sample.columns)
    for column, log_prior in (
        (_PSI_COLUMN, log_prior_of_psi),
        (_OTHERS_COLUMN, log_prior_of_others),
    ):
        is_flat = np.ptp(log_prior) < 1e-9
        table[column] = 0.0 if is_flat else compat.compute_power_sensitivity(draws, log_prior)

    table["mean"] = summarise_draws(sample, 0.95)["mean"]
    pareto_ks = []
    for power in _POWERS:
        weights, pareto_k = smooth_weights((power - 1) * (log_prior_of_psi + log_prior_of_others))
        table[f"mean at power {power}"] = weights @ draws
        pareto_ks.append(pareto_k)
    largest_k = max(pareto_ks)
    table["Pareto k"] = largest_k

    notes = list(posterior.notes)
    if largest_k > MAX_PARETO_K:
        notes.append(
            f"Pareto k is above {MAX_PARETO_K}. For reliable means, use refit() with a wider and a "
            "narrower prior."
        )
    if posterior.psi_is_prior:
        notes.append("Before a follow-up psi keeps its prior, so it is sensitive by construction.")
    return PowerScaling(table, largest_k, tuple(notes))


def _split_log_prior(posterior: Posterior) -> tuple[Floats, Floats]:
    """Return each draw's log prior of psi, and that of the other parameters.

    In a cut posterior, step 2's part of the latter is centred given psi, so that a power of it
    does not move psi.
    """
    log_prior_terms = posterior.prior.compute_log_density_by_parameter
    step_1_terms = evaluate_step_1_terms(posterior, log_prior_terms)
    log_prior_of_psi = step_1_terms.pop("psi")
    log_prior_of_others = sum(step_1_terms.values(), np.zeros(len(posterior.draws)))
    if posterior.psi_from != "all":
        log_prior_of_others += sum_step_2_terms(log_prior_terms, posterior.values)
        for stratum, neighbour_terms in iterate_step_2_neighbours(posterior, log_prior_terms):
            finite_terms = np.where(neighbour_terms > -np.inf, neighbour_terms, np.nan)
            log_prior_of_others[stratum] -= np.nanmean(finite_terms, axis=1)
    return log_prior_of_psi, log_prior_of_others

"""The Bayes factor of MNAR against MAR, for `Posterior.bayes_factor`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import build_theorem_1_likelihood
from bayes_mnar.bayes.samplers.laplace import Density
from bayes_mnar.bayes.samplers.marginal_likelihood import (
    MAX_MONTE_CARLO_ERROR,
    estimate_marginal_likelihood,
    weigh_components,
)
from bayes_mnar.display import Result, format_interval, format_number
from bayes_mnar.errors import ConvergenceWarning, DataError, ModelError, warn
from bayes_mnar.model.families import PARAMETERS
from bayes_mnar.model.priors import Priors, read_priors
from bayes_mnar.plots.densities import plot_bayes_factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayes_mnar.bayes.posterior import Posterior

_WIDTHS = (0.0625, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
"""Of centred normal priors, in log odds for each residual standard deviation of the outcome."""
_MODERATE_EVIDENCE = 3
_STRONG_EVIDENCE = 10
_MAX_LOG_FACTOR = 700
"""The exponential of a larger number would soon overflow."""
_ERROR_COLUMN = "Monte Carlo error of the log"


@dataclass(frozen=True, eq=False, repr=False)
class BayesFactor(Result):
    """Bayes factors of MNAR against MAR, from `Posterior.bayes_factor`.

    A value above 1 favours MNAR. A factor of 3 in either direction is called moderate evidence,
    and a factor of 10 strong evidence.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each prior of psi, starting with the fitted one. It has the ``Bayes factor``, its
        logarithm, and the Monte Carlo error of the logarithm. For the normal priors centred on 0,
        ``width`` is the standard deviation in log odds per residual standard deviation of the
        outcome, and ``sd of psi`` is the same in the data's units (for a scalar psi).
    """

    table: pd.DataFrame
    """A row for each prior. The first is the one that the posterior was fitted with."""
    term: str | None
    """The one term of a scalar psi."""
    notes: tuple[str, ...]

    @property
    def value(self) -> float:
        """The Bayes factor under the prior that the posterior was fitted with."""
        return float(self.table["Bayes factor"].iloc[0])

    @property
    def title(self) -> str:
        """The heading of the printout."""
        return "Bayes factors by prior (width: a normal prior's sd, in log odds per residual sd)"

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed, without the widths that its row labels give."""
        return self.table.drop(columns="width")

    def to_frame(self) -> pd.DataFrame:
        """Return the Bayes factor under each prior, with its Monte Carlo error."""
        return self.table.copy()

    def conclusion(self) -> str:
        """Say how strong the evidence is, and whether that depends on the prior."""
        result = (
            f"The Bayes factor of MNAR against MAR is {format_number(self.value)} under the fitted "
            f"prior: {_describe_evidence(self.value)}."
        )
        caveat = "Any sufficiently wide prior favours MAR."
        return " ".join([result, *self._list_key_sentences(), caveat])

    def _list_key_sentences(self) -> list[str]:
        factors = self.table["Bayes factor"]
        readings = list(dict.fromkeys(map(_describe_evidence, factors.sort_values())))
        if len(readings) == 1:
            dependence = "so the conclusion does not depend on which is chosen"
        else:
            dependence = f"that is, from {readings[0]} to {readings[-1]}"
        return [
            f"Across these priors it ranges from {format_interval(factors.min(), factors.max())}, "
            f"{dependence}."
        ]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the Bayes factor against the width of the prior."""
        return plot_bayes_factor(self.table, self.term, ax)


class _Alternative(NamedTuple):
    """A prior under MNAR, which gets a row of the table."""

    name: str
    prior: JointPrior
    width: float = math.nan
    """That of a centred normal prior for psi, and NaN for any other."""


def compute_bayes_factor(posterior: Posterior, priors: Mapping[str, Any] | None) -> BayesFactor:
    """Divide the augmented sample's marginal likelihood under MNAR by that under psi = 0.

    The likelihood is that of Theorem 1, so the outcome's model plays no part. Under MNAR, psi has
    in turn the fitted prior, each of the named `priors`, and normal priors of several widths.
    """
    if posterior.augmented is None:
        raise DataError(
            "A Bayes factor needs recovered outcomes, since stage-one data cannot distinguish MNAR "
            "from MAR. Call it on the result of update(plan, recovered)."
        )
    if priors is not None and (not isinstance(priors, Mapping) or set(priors) & set(PARAMETERS)):
        raise ModelError(
            "Give the priors of psi to compare by name, as in "
            "{'sceptical': Prior('Normal', mu=0, sigma=0.02)}."
        )
    standard = posterior.standard
    psi_terms = standard.names["psi"]
    mechanism = build_theorem_1_likelihood(standard, posterior.augmented)
    other_priors = {name: prior for name, prior in posterior.priors.items() if name != "psi"}
    alternatives = _list_alternatives(posterior, other_priors, priors or {})

    psi_at_zero = Density(JointPrior(standard, other_priors), mechanism, n_fixed=len(psi_terms))
    mar = estimate_marginal_likelihood(psi_at_zero, posterior.seed)
    rows = []
    for alternative in alternatives:
        components = _list_mnar_components(alternative.prior)
        _, mnar = weigh_components(components, mechanism, posterior.seed)
        sd_of_psi = alternative.width * posterior.model.g.scale * abs(standard.whitening_z[0, 0])
        log_factor = mnar.log_value - mar.log_value
        rows.append((alternative.width, sd_of_psi, log_factor, math.hypot(mnar.error, mar.error)))

    index = pd.Index([alternative.name for alternative in alternatives], name="prior of psi")
    table = pd.DataFrame(rows, index, ["width", "sd of psi", "log Bayes factor", _ERROR_COLUMN])
    log_factors = table["log Bayes factor"].clip(-_MAX_LOG_FACTOR, _MAX_LOG_FACTOR)
    table.insert(2, "Bayes factor", np.exp(log_factors))
    notes = _collect_notes(posterior, alternatives, table[_ERROR_COLUMN].max())
    if len(psi_terms) > 1:
        return BayesFactor(table.drop(columns="sd of psi"), None, notes)
    return BayesFactor(table, psi_terms[0], notes)


def _list_alternatives(
    posterior: Posterior, other_priors: Priors, named_priors: Mapping[str, Any]
) -> list[_Alternative]:
    """List the priors to compare with MAR. All keep the `other_priors` for the other parameters."""
    standard = posterior.standard
    alternatives = [_Alternative("as fitted", posterior.prior)]
    for name, prior in named_priors.items():
        is_under_psi = isinstance(prior, Mapping) and "psi" in prior
        psi_prior = read_priors(prior if is_under_psi else {"psi": prior})
        if set(psi_prior) != {"psi"}:
            raise ModelError(
                f"The prior {name!r} must be for psi alone. To change other priors, use refit()."
            )
        alternatives.append(_Alternative(str(name), JointPrior(standard, other_priors | psi_prior)))
    for width in _WIDTHS:
        normal_prior = JointPrior(standard, other_priors, psi_width=width)
        alternatives.append(_Alternative(f"width {width:g}", normal_prior, width))
    return alternatives


def _list_mnar_components(prior: JointPrior) -> list[tuple[float, JointPrior]]:
    """Return the components of a prior that are not MAR itself, each after its weight."""
    components = [(weight, part) for weight, part in prior.components if not part.is_mar]
    if not components:
        raise ModelError("A prior that fixes psi at 0 is MAR itself. Give one that allows MNAR.")
    return components


def _collect_notes(
    posterior: Posterior, alternatives: list[_Alternative], largest_error: float
) -> tuple[str, ...]:
    """Return the posterior's notes, and then those on how the Bayes factors were computed."""
    notes = [
        *posterior.notes,
        "A width is the standard deviation of a normal prior about 0, in log odds for each "
        "residual standard deviation of the outcome.",
    ]
    components = [part for alternative in alternatives for _, part in alternative.prior.components]
    if any(part.is_mar for part in components):
        notes.append("A point mass at psi = 0 is MAR, so the Bayes factor omits it from the prior.")
    if posterior.psi_from == "all":
        notes.append("The Bayes factor uses the follow-up alone, despite psi_from='all'.")
    if not largest_error < MAX_MONTE_CARLO_ERROR:
        message = (
            "The Bayes factor has a large Monte Carlo error, because the posterior is far from "
            "normal. Merge any category with no recovered outcomes, or narrow a very wide prior."
        )
        notes.append(warn(message, ConvergenceWarning))
    return tuple(notes)


def _describe_evidence(factor: float) -> str:
    """Put a Bayes factor of MNAR against MAR in words."""
    size = max(factor, 1 / factor)
    if size < _MODERATE_EVIDENCE:
        return "little evidence either way"
    strength = "moderate" if size < _STRONG_EVIDENCE else "strong"
    hypothesis = "MNAR" if factor > 1 else "MAR"
    return f"{strength} evidence for {hypothesis}"

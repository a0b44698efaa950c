"""The probability that psi lies in a negligible range around 0, for `Posterior.negligible`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_mnar.bayes.results.named_draws import plot_posterior_term, resolve_term
from bayes_mnar.display import Result
from bayes_mnar.errors import ModelError, format_list
from bayes_mnar.model.priors import match_term_names
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.densities import shade_negligible_range

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayes_mnar.bayes.posterior import Posterior

NegligibleRanges = ArrayLike | Mapping[str, ArrayLike]
"""A bound on the size of psi, or its range (low, high), or one of those for each term."""


@dataclass(frozen=True, eq=False, repr=False)
class Negligible(Result):
    """The probability that psi lies in a negligible range, from `Posterior.negligible`.

    Attributes
    ----------
    probability, prior_probability : float
        The posterior and the prior probability that every term of psi is within its range.
    table : pandas.DataFrame
        A row for each term. ``from`` and ``to`` give its range. ``below``, ``within`` and ``above``
        are posterior probabilities, and ``within, under the prior`` is the prior probability.
    """

    probability: float
    """The posterior probability that every term is within its range."""
    prior_probability: float
    """The same under the prior."""
    table: pd.DataFrame
    posterior: Posterior
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        """The heading of the printout."""
        return "The negligible range of psi, and the probabilities of lying below, within and above"

    def to_frame(self) -> pd.DataFrame:
        """Return each term's range, and the probabilities that it lies below, within and above."""
        return self.table.copy()

    def conclusion(self) -> str:
        """State the posterior probability with its Monte Carlo error, beside the prior one."""
        n_draws = len(self.posterior.draws)
        probability = self.probability
        # If no draw lies on one side, the rule of three gives a 95% bound.
        if probability == 0:
            estimate = f"below {3 / n_draws:.3f}"
        elif probability == 1:
            estimate = f"above {1 - 3 / n_draws:.3f}"
        else:
            error = np.sqrt(probability * (1 - probability) / n_draws)
            estimate = f"{probability:.3f} (Monte Carlo error about {error:.3f})"
        subject = "psi" if len(self.table) == 1 else "every term of psi"
        result = (
            f"The probability that {subject} is negligible is {estimate}, against "
            f"{self.prior_probability:.3f} under the prior."
        )
        return " ".join([result, *self._list_key_sentences()])

    def _list_key_sentences(self) -> list[str]:
        if self.posterior.psi_is_prior:
            return ["Without a follow-up, this probability reflects only the prior of psi."]
        return []

    def plot(self, ax: Axes | None = None, term: str | None = None) -> Axes:
        """Plot the posterior and the prior of one term of psi, with its range."""
        term = resolve_term("psi", term, tuple(self.table.index))
        low, high = self.table.loc[term, ["from", "to"]]
        ax = plot_posterior_term(self.posterior.draws, self.posterior.prior_of_psi, ax, "psi", term)
        return shade_negligible_range(ax, low, high)


def compute_negligible_probability(posterior: Posterior, within: NegligibleRanges) -> Negligible:
    """Count the shares of the posterior and the prior draws of psi that lie `within` the ranges."""
    terms = posterior.draws.terms.names["psi"]
    low, high = _read_ranges(within, terms)
    psi = posterior.draws.psi
    prior_psi = posterior.prior_of_psi
    is_within = (low <= psi) & (psi <= high)
    is_prior_within = (low <= prior_psi) & (prior_psi <= high)
    columns = {
        "from": low,
        "to": high,
        "below": (psi < low).mean(axis=0),
        "within": is_within.mean(axis=0),
        "above": (psi > high).mean(axis=0),
        "within, under the prior": is_prior_within.mean(axis=0),
    }
    return Negligible(
        probability=float(is_within.all(axis=1).mean()),
        prior_probability=float(is_prior_within.all(axis=1).mean()),
        table=pd.DataFrame(columns, index=pd.Index(terms, name="term")),
        posterior=posterior,
        notes=posterior.notes_on_psi,
    )


def _read_ranges(within: object, terms: tuple[str, ...]) -> Floats:
    """Check the user's ranges, and return the lower ends and the upper ends of the `terms`."""
    if not isinstance(within, Mapping) and len(terms) == 1:
        within = {terms[0]: within}
    ranges = match_term_names("psi", within, terms) if isinstance(within, Mapping) else {}
    if len(ranges) < len(terms):
        raise ModelError(
            "Each term of psi has its own units, so give a range for each of "
            f"{format_list(terms)}, as in {{{terms[0]!r}: 0.05, ...}}."
        )
    return np.array([_read_range(ranges[term]) for term in terms]).T


def _read_range(bound_or_range: object) -> Floats:
    """Return (low, high) from a pair around 0, or from a positive number that bounds both sides."""
    try:
        ends = np.array(bound_or_range, dtype=float)
    except (TypeError, ValueError):
        ends = np.zeros(0)
    if ends.ndim == 0:
        ends = np.array([-ends, ends])
    if ends.shape != (2,) or not ends[0] < ends[1] or not ends[0] <= 0 <= ends[1]:
        raise ModelError(
            "A negligible range is a positive number, or (low, high) around 0, not "
            f"{bound_or_range!r}. It is in the units of psi: log(1.1) / 10 is an odds ratio of 1.1 "
            "for ten points."
        )
    return ends

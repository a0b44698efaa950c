"""The probability that psi lies in a range that the user takes as no different from MAR."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.bayes.fitted import FittedModel
from bayes_mnar.bayes.results import labelled
from bayes_mnar.compiled import Floats
from bayes_mnar.display import Result
from bayes_mnar.errors import ModelError, listing
from bayes_mnar.model.priors import by_term
from bayes_mnar.plots import densities as plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Negligible(Result):
    """Where psi lies against its negligible range, term by term."""

    probability: float
    """The posterior probability that every term is within its range."""
    prior_probability: float
    table: pd.DataFrame
    posterior: FittedModel
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        return "The probability that psi is negligible"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def conclusion(self) -> str:
        count, chance = len(self.posterior.draws), self.probability
        which = "psi is" if len(self.table) == 1 else "every term of psi is"
        if chance in (0, 1):
            found = f"{'above' if chance else 'below'} {abs(chance - 3 / count):.3f}"
        else:
            error = np.sqrt(chance * (1 - chance) / count)
            found = f"{chance:.3f} (Monte Carlo error about {error:.3f})"
        return (
            f"The probability that {which} within its range is {found}, against "
            f"{self.prior_probability:.3f} under the prior."
        )

    def plot(self, ax: "Axes | None" = None, term: str | None = None) -> "Axes":
        """The posterior and the prior of one term of psi, with its range."""
        term = labelled.one_term("psi", term, tuple(self.table.index))
        low, high = self.table.loc[term, ["from", "to"]]
        return plots.mark_range(
            labelled.plot_term(self.posterior.draws, self.posterior.prior_of_psi, ax, "psi", term),
            low,
            high,
        )


def negligible(posterior: FittedModel, within: Any) -> Negligible:
    """See `Posterior.negligible`."""
    names = posterior.draws.terms.names["psi"]
    low, high = _ranges(within, names)
    psi, before = posterior.draws.psi, posterior.prior_of_psi
    inside, inside_before = ((low <= values) & (values <= high) for values in (psi, before))
    columns = {
        "from": low,
        "to": high,
        "below": (psi < low).mean(axis=0),
        "within": inside.mean(axis=0),
        "above": (psi > high).mean(axis=0),
        "within, under the prior": inside_before.mean(axis=0),
    }
    table = pd.DataFrame(columns, index=pd.Index(names, name="term"))
    chances = (float(part.all(axis=1).mean()) for part in (inside, inside_before))
    return Negligible(next(chances), next(chances), table, posterior, posterior.notes_on_psi)


def _ranges(within: Any, names: tuple[str, ...]) -> Floats:
    if not isinstance(within, Mapping) and len(names) == 1:
        within = {names[0]: within}
    given = by_term("psi", within, names) if isinstance(within, Mapping) else {}
    if len(given) < len(names):
        raise ModelError(
            f"Each term of psi has its own units, so give a range for each of {listing(names)}, "
            f"as in {{{names[0]!r}: 0.05, ...}}."
        )
    return np.array([_range(given[name]) for name in names]).T


def _range(given: Any) -> Floats:
    try:
        ends = np.array(given, dtype=float)
    except (TypeError, ValueError):
        ends = np.zeros(0)
    ends = ends * [-1, 1] if ends.ndim == 0 else ends
    if ends.shape != (2,) or not ends[0] < ends[1] or not ends[0] <= 0 <= ends[1]:
        raise ModelError(
            f"A negligible range is a positive number, or (low, high) around 0, not {given!r}. "
            "It is in the units of psi: log(1.1) / 10 is an odds ratio of 1.1 for ten points."
        )
    return ends

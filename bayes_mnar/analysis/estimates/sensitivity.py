"""How the posterior of a mean moves with the priors on psi and on those who did not answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_mnar.analysis.each_outcome import provisional
from bayes_mnar.analysis.estimates.bias_model import BiasData
from bayes_mnar.analysis.estimates.posterior_estimate import PosteriorEstimates, posterior_of
from bayes_mnar.bayes.bias import CENTRED
from bayes_mnar.display import Result, format_number
from bayes_mnar.errors import ModelError, format_list, require_choice
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.model.priors import EMPIRICAL, as_prior, is_prior
from bayes_mnar.plots.estimates import plot_posteriors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNRELATED = "unrelated"


@dataclass(frozen=True, eq=False, repr=False)
class EstimateSensitivity(Result):
    """The posterior of each mean under each pair of priors."""

    posteriors: dict[tuple[str, str], PosteriorEstimates]
    """By the names of the prior on psi and of that for those who did not answer."""
    table: pd.DataFrame
    notes: tuple[str, ...] = ()

    @property
    def _data(self) -> BiasData:
        return next(iter(self.posteriors.values())).data

    def plot(self, ax: "Axes | None" = None, *, outcome: str | None = None) -> "Axes":
        """The mean of one outcome, by default the first, under each pair of priors."""
        require_choice("outcome", outcome, (None, *self._data.curves))
        outcome = outcome or next(iter(self._data.curves))
        labels = [
            prior if self._data.all_answered else f"{prior}; unanswered: {other}"
            for prior, other in self.posteriors
        ]
        rows, found = self.table.loc[outcome].set_axis(labels), self._data.design_based.of(outcome)
        return plot_posteriors(rows, found.table.iloc[0], outcome, ax)

    @property
    def title(self) -> str:
        title = "Sensitivity of the posterior mean to the priors, with 95% intervals"
        return provisional(title, self.notes)

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        return self.table[["estimate", "low", "high", "bias", "negligible"]].round(
            {"negligible": 2}
        )

    def conclusion(self) -> str:
        clear = (self.table["bias_low"] * self.table["bias_high"] > 0).groupby(
            "outcome", sort=False
        )
        always, ever, parts = clear.all(), clear.any(), []
        if len(always) == 1:
            own = self.table
            parts.append(
                f"The mean of {always.index[0]} runs from {format_number(own['estimate'].min())} to "
                f"{format_number(own['estimate'].max())} with the priors, and its intervals from "
                f"{format_number(own['low'].min())} to {format_number(own['high'].max())}."
            )
        for which, when in ((always, "every pair"), (ever & ~always, "some"), (~ever, "no pair")):
            if which.any():
                parts.append(
                    f"For {format_list(which.index[which])}, the interval of the bias under missing at "
                    f"random excludes 0 under {when} of the priors."
                )
        return " ".join(parts)


def estimate_sensitivity(follow_up: FollowUp, priors: Any, unanswered: Any) -> EstimateSensitivity:
    """`prior_sensitivity` for a follow-up."""
    data = BiasData.of(follow_up, 0.95)
    if unanswered is None:
        unanswered = [None] if data.all_answered else [None, EMPIRICAL, CENTRED]
    models = {
        (name, other): data.model(prior, theirs)
        for name, prior in _named("priors", EMPIRICAL if priors is None else priors).items()
        for other, theirs in _named("unanswered", unanswered).items()
    }
    found = {pair: posterior_of(data, model, []) for pair, model in models.items()}
    notes = data.notes_under(list(models.values()))
    notes += [f"Under {pair[0]!r}: {note}" for pair, own in found.items() for note in own.notes]
    rows = {(k, *pair): own.table.loc[k] for k in data.curves for pair, own in found.items()}
    table = pd.DataFrame(rows).T.rename_axis(["outcome", "prior", "unanswered"])
    return EstimateSensitivity(found, table, tuple(notes))


def _named(argument: str, given: Any) -> dict[str, Any]:
    if isinstance(given, str) or is_prior(given):
        given = [given]
    if isinstance(given, Sequence):
        names = [_name(own) or f"prior {at + 1}" for at, own in enumerate(given)]
        given = dict(zip(names, given, strict=True))
    if not isinstance(given, Mapping) or not given:
        raise ModelError(
            f"Give {argument} as a list, or by name as in {{'real studies': 'empirical', "
            "'sceptical': Prior('Normal', mu=0, sigma=0.02)}, or from prior_grid."
        )
    return {str(name): own for name, own in given.items()}


def _name(given: Any) -> str | None:
    if is_prior(given):
        return repr(as_prior(given))
    return _UNRELATED if given is None else given if isinstance(given, str) else None

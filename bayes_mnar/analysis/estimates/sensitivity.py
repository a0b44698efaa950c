"""How the posterior of a mean moves with the priors on psi and on those who did not answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from bayes_mnar.analysis.each_outcome import mark_if_provisional
from bayes_mnar.analysis.estimates.bias_model import BiasData
from bayes_mnar.analysis.estimates.posterior_estimate import PosteriorEstimates, draw_posterior
from bayes_mnar.analysis.estimates.posterior_summaries import PRINTED_HEADINGS
from bayes_mnar.analysis.estimates.wording import select_printed_columns
from bayes_mnar.bayes.bias import CENTRED
from bayes_mnar.display import Result, format_interval
from bayes_mnar.errors import ModelError, format_list, require_choice
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.model.priors import EMPIRICAL, as_prior, is_prior
from bayes_mnar.plots.estimates import plot_posteriors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVEL = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class EstimateSensitivity(Result):
    """The posterior of each mean under each pair of priors.

    `prior_sensitivity` returns it for a follow-up. A pair is a prior on psi, and one on the psi of
    not answering. The name ``"unrelated"`` means that the latter is fixed at 0.
    """

    posteriors: dict[tuple[str, str], PosteriorEstimates]
    """The results of `posterior_estimate`, by the names of the two priors."""
    table: pd.DataFrame
    """The figures, as `to_frame` returns them."""
    notes: tuple[str, ...] = ()

    def plot(self, ax: "Axes | None" = None, *, outcome: str | None = None) -> "Axes":
        """Plot the mean of one outcome, by default the first, under each pair of priors."""
        data = next(iter(self.posteriors.values())).data  # All the posteriors share it.
        require_choice("outcome", outcome, (None, *data.curves))
        outcome = outcome or next(iter(data.curves))
        labels = [
            prior if data.all_answered else f"{prior}; unanswered: {unanswered}"
            for prior, unanswered in self.posteriors
        ]
        rows = self.table.loc[outcome].set_axis(labels)
        design_based = data.design_based.of(outcome).table.iloc[0]
        return plot_posteriors(rows, design_based, outcome, ax)

    @property
    def title(self) -> str:
        """What is varied, and the intervals' probability."""
        title = "Sensitivity of the posterior mean to the priors, with 95% intervals"
        return mark_if_provisional(title, self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return the columns of `PosteriorEstimates.to_frame`, by outcome and pair of priors."""
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        """Return the columns that are printed."""
        table = self.table[["estimate", "low", "high", "bias", "negligible"]]
        table = table.round({"negligible": 2}).rename(columns=PRINTED_HEADINGS)
        if len(table.index.unique("outcome")) == 1:
            table = table.droplevel("outcome")
        return select_printed_columns(table, optional=[["bias"]])

    def conclusion(self) -> str:
        """Say how far a single mean moves, and under how many priors each bias is clear."""
        table = self.table
        excludes_zero = table["bias_low"] * table["bias_high"] > 0
        by_outcome = excludes_zero.groupby("outcome", sort=False)
        always, ever = by_outcome.all(), by_outcome.any()
        outcomes = always.index

        sentences = []
        if len(outcomes) == 1:
            means = format_interval(table["estimate"].min(), table["estimate"].max())
            intervals = format_interval(table["low"].min(), table["high"].max())
            sentences.append(
                f"Across the priors, the posterior mean of {outcomes[0]} ranges from {means}, and "
                f"its intervals span {intervals}."
            )
        else:
            sentences.append(
                f"For {(ever & ~always).sum()} of the {len(outcomes)} outcomes, the priors decide "
                "whether the interval of the bias under missing at random excludes 0."
            )
        cases = {"all": always, "some": ever & ~always, "none": ~ever}
        for how_many, is_case in cases.items():
            if is_case.any():
                sentences.append(
                    f"For {format_list(outcomes[is_case])}, the interval of the bias under missing "
                    f"at random excludes 0 under {how_many} of the priors."
                )
        return " ".join(sentences)


def compute_estimate_sensitivity(
    follow_up: FollowUp, priors: object, unanswered: object
) -> EstimateSensitivity:
    """Draw the posterior of the means under each pair of priors, for `prior_sensitivity`.

    `priors` are for psi, and `unanswered` for the psi of those who did not answer. Each is one
    prior, a list, or a dict by name. By default psi has the empirical prior. If some contacts did
    not answer, theirs is in turn fixed at 0, empirical, and centred on psi.
    """
    data = BiasData.from_follow_up(follow_up, _LEVEL)
    if priors is None:
        priors = EMPIRICAL
    if unanswered is None:
        unanswered = [None] if data.all_answered else [None, EMPIRICAL, CENTRED]
    models = {}
    for prior_name, prior in _name_priors("priors", priors).items():
        for unanswered_name, unanswered_prior in _name_priors("unanswered", unanswered).items():
            models[prior_name, unanswered_name] = data.build_model(prior, unanswered_prior)
    posteriors = {names: draw_posterior(data, model, []) for names, model in models.items()}

    notes = data.select_notes(list(models.values()))
    for (prior_name, _), posterior in posteriors.items():
        notes += [f"Under {prior_name!r}: {note}" for note in posterior.notes]
    rows = {
        (outcome, *names): posterior.table.loc[outcome]
        for outcome in data.curves
        for names, posterior in posteriors.items()
    }
    table = pd.DataFrame(rows).T.rename_axis(["outcome", "prior", "unanswered"])
    return EstimateSensitivity(posteriors, table, tuple(notes))


def _name_priors(argument: str, priors: object) -> dict[str, object]:
    """Return an `argument` that is one prior, a list of them or a dict, as a dict by name."""
    if isinstance(priors, str) or is_prior(priors):
        priors = [priors]
    if isinstance(priors, Sequence):
        priors = {
            _name_prior(prior) or f"prior {number}": prior for number, prior in enumerate(priors, 1)
        }
    if not isinstance(priors, Mapping) or not priors:
        raise ModelError(
            f"Give {argument}= a list of priors, the result of prior_grid(), or a dict by name, "
            "such as {'real studies': 'empirical', 'sceptical': Prior('Normal', mu=0, sigma=0.02)}."
        )
    return {str(name): prior for name, prior in priors.items()}


def _name_prior(prior: object) -> str | None:
    """Return a prior's own name, or None for one that has none, such as a dict by outcome."""
    if is_prior(prior):
        return repr(as_prior(prior))
    if prior is None:  # Answering is unrelated to the outcome.
        return "unrelated"
    return prior if isinstance(prior, str) else None

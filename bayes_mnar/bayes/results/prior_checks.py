"""The missing rate and the bias that the priors imply, for `PriorDraws.predictive_check`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.bayes.results.named_draws import summarise_draws
from bayes_mnar.display import Result, format_interval
from bayes_mnar.model.terms import Units
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.plots.densities import plot_implied_biases

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MISSING_RATE = "share missing"
_RESPONDENT_BIAS = "bias of the respondents' mean"
_MAR_BIAS = "bias left under MAR"
_RESPONDENT_MEAN = "respondents' mean"
_RESPONDENT_SD = "respondents' sd"
_CONFLICT_PROBABILITY = 0.01
"""The priors conflict with a statistic of the study that lies this far out in their tail."""

_MAX_DRAWS = 1000
_N_COVARIATE_POINTS = 2048
# A z that is not linear in y costs more to integrate.
_MAX_DRAWS_IF_NONLINEAR = 400
_N_COVARIATE_POINTS_IF_NONLINEAR = 512
_EXTREME_RATE = 0.01
"""A missing rate this near to 0 or 1 is almost nobody or almost everybody."""
_MAX_SHARE_EXTREME = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class PriorCheck(Result):
    """A prior predictive check, from `PriorDraws.predictive_check`.

    The table gives the prior mean, standard deviation and 90% interval of these quantities, on the
    scale of the regression:

    - ``share missing``: the missing rate.
    - ``bias of the respondents' mean``: that mean minus the population mean.
    - ``bias left under MAR``: the bias that remains after adjusting for the covariates.
    - With a study, ``respondents' mean`` and ``respondents' sd``, and a column ``observed``.

    Attributes
    ----------
    sample : pandas.DataFrame
        The quantities under each of at most 1,000 prior draws.
    observed : pandas.Series or None
        The study's own values, if there is a study.
    """

    sample: pd.DataFrame
    """A row for each draw, and a column for each quantity."""
    response: str
    """The outcome as the formula has it, with any transform."""
    notes: tuple[str, ...]
    observed: pd.Series | None = None
    """The study's own values of the quantities that stage one shows, if there is a study."""

    @property
    def title(self) -> str:
        """The heading of the printout."""
        return f"Prior predictive check for {self.response}"

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """Return each quantity's mean, standard deviation and equal-tailed interval.

        With a study, the column `observed` has its values.
        """
        table = summarise_draws(self.sample, level).rename_axis("quantity")
        return table if self.observed is None else table.assign(observed=self.observed)

    def conclusion(self) -> str:
        """State the 90% interval of each quantity."""
        intervals = self.to_frame().loc[[_MISSING_RATE, _RESPONDENT_BIAS, _MAR_BIAS], ["5%", "95%"]]
        (low_rate, high_rate), respondent_bias, mar_bias = intervals.to_numpy().tolist()
        sentences = [
            f"The priors imply that {low_rate:.0%} to {high_rate:.0%} of the outcomes are missing, "
            f"and that the respondents' mean has a bias of {format_interval(*respondent_bias)} "
            "(90% intervals).",
            f"After adjusting for the covariates, the bias is {format_interval(*mar_bias)}.",
            "Change the priors if these ranges are implausible.",
        ]
        return " ".join([*sentences, *self._list_key_sentences()])

    def _list_key_sentences(self) -> list[str]:
        if self.observed is None:
            return []
        share_below = self.sample[self.observed.index].lt(self.observed).mean()
        is_extreme = ~share_below.between(_CONFLICT_PROBABILITY, 1 - _CONFLICT_PROBABILITY)
        if not is_extreme.any():
            return ["The observed values are plausible under the priors."]
        return [
            f"The priors conflict with the study's {' and '.join(share_below.index[is_extreme])}: "
            f"under {_CONFLICT_PROBABILITY:.0%} of the draws are as extreme.",
            "Check the units of the priors.",
        ]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot both biases against the missing rate, with a point for each draw."""
        biases = self.sample[[_RESPONDENT_BIAS, _MAR_BIAS]]
        observed_rate = None if self.observed is None else self.observed[_MISSING_RATE]
        rates = self.sample[_MISSING_RATE]
        return plot_implied_biases(rates, biases, self.response, ax, observed_rate)


def run_prior_check(draws: Draws, notes: tuple[str, ...]) -> PriorCheck:
    """Compute what the draws imply, and add a note if the missing rate is often near 0 or 1."""
    sample = _compute_implied_quantities(draws)
    is_moderate = sample[_MISSING_RATE].between(_EXTREME_RATE, 1 - _EXTREME_RATE)
    share_extreme = float(1 - is_moderate.mean())
    if share_extreme > _MAX_SHARE_EXTREME:
        notes += (
            f"In {share_extreme:.0%} of the draws almost nobody or almost everybody is missing. "
            "The usual cause is independent priors on the coefficients of uncentred terms. Centre "
            "those terms, or leave the intercept of lam without a prior.",
        )
    study = draws.study
    if study is None:
        sample = sample.drop(columns=[_RESPONDENT_MEAN, _RESPONDENT_SD])
        return PriorCheck(sample, draws.model.response, notes)
    y = study.y[~study.missing]
    observed = {
        _MISSING_RATE: study.missing.mean(),
        _RESPONDENT_MEAN: y.mean(),
        _RESPONDENT_SD: y.std(),
    }
    return PriorCheck(sample, draws.model.response, notes, pd.Series(observed))


def _compute_implied_quantities(draws: Draws) -> pd.DataFrame:
    """Integrate over the outcome and the covariates, for at most 1,000 of the draws.

    With R = 1 - M, the bias of the respondents' mean is E[y | R = 1] - E[y]. The bias left under
    MAR is the average over x of E[y | x, R = 1] - E[y | x], which is Cov(R, y | x) / P(R = 1 | x).
    """
    if draws.model.is_linear:
        n_points, max_draws = _N_COVARIATE_POINTS, _MAX_DRAWS
    else:
        n_points, max_draws = _N_COVARIATE_POINTS_IF_NONLINEAR, _MAX_DRAWS_IF_NONLINEAR
    units = Units(draws.terms, draws.covariates.select_points(n_points))
    draws = draws.take(draws.space_evenly(max_draws))

    names = [_MISSING_RATE, _RESPONDENT_BIAS, _MAR_BIAS, _RESPONDENT_MEAN, _RESPONDENT_SD]
    quantities = np.empty((len(draws), len(names)))
    for batch, nodes in draws.nodes(units, margin=0.5):
        # Means over the nodes are given x, and have the shape (draws, units).
        y = nodes.outcome.y
        responding_at_nodes = 1 - draws.model.g.probability(nodes.eta) + 1e-300
        mean = nodes.mean(y)
        response_probability = nodes.mean(responding_at_nodes)
        covariance_given_x = nodes.mean(responding_at_nodes * (y - mean[:, None]))
        covariance_through_x = response_probability * (mean - mean.mean(axis=1, keepdims=True))

        missing_rate = 1 - response_probability.mean(axis=1)
        total_covariance = np.sum(covariance_through_x + covariance_given_x, axis=1)
        respondent_bias = total_covariance / response_probability.sum(axis=1)
        mar_bias = np.mean(covariance_given_x / response_probability, axis=1)
        respondent_mean = mean.mean(axis=1) + respondent_bias
        squares = nodes.mean(responding_at_nodes * (y - respondent_mean[:, None, None]) ** 2)
        respondent_sd = np.sqrt(squares.sum(axis=1) / response_probability.sum(axis=1))
        quantities[batch] = np.column_stack(
            [missing_rate, respondent_bias, mar_bias, respondent_mean, respondent_sd]
        )
    return pd.DataFrame(quantities, columns=names)

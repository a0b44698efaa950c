"""`posterior_estimate` and its result: a posterior for each mean and for its bias under MAR.

The data of the model are the design-based estimates, which `bias_model.py` prepares.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.analysis.each_outcome import Outcomes, mark_if_provisional, select_outcomes
from bayes_mnar.analysis.estimates.bias_model import BiasData
from bayes_mnar.analysis.estimates.estimate import choose_outcomes
from bayes_mnar.analysis.estimates.posterior_coefficients import draw_coefficient_posterior
from bayes_mnar.analysis.estimates.posterior_summaries import (
    NEGLIGIBLE_BIAS_IN_SD,
    PRINTED_HEADINGS,
    PUBLISH_DESIGN_BASED,
    describe_priors,
    find_prior_conflicts,
    format_probability,
    summarise_posterior,
    warn_of_heavy_tails,
    warn_of_prior_conflict,
)
from bayes_mnar.analysis.estimates.psi_tipping_points import TippingPoints, find_tipping_points
from bayes_mnar.analysis.estimates.wording import select_printed_columns
from bayes_mnar.analysis.phases import resolve_follow_up
from bayes_mnar.bayes.bias import BiasModel
from bayes_mnar.bayes.compat import pymc_session
from bayes_mnar.display import Result, format_estimate, format_number
from bayes_mnar.errors import MnarError, format_list
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.limits import require_proportion, require_whole_number
from bayes_mnar.model.selection import describe_mean
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng
from bayes_mnar.plots.estimates import plot_biases, plot_posteriors

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def posterior_estimate(
    plan: Plan | FollowUp,
    recovered: pd.DataFrame | pd.Series | None = None,
    *,
    prior: object = "empirical",
    unanswered: object = None,
    negligible: float | Mapping[str, float] | None = None,
    outcomes: Outcomes = None,
    data: pd.DataFrame | None = None,
    level: float = 0.95,
    seed: int | None = None,
    formula: str | None = None,
    link: str | None = None,
) -> Any:
    """Combine the design-based estimate of each mean or coefficient with a prior on its bias.

    The likelihood is that of `estimate`, so it allows for survey designs and waves, and covers the
    same units. The correction from a small follow-up is shrunk towards 0, and that from a large one
    is hardly changed. Report the design-based estimate beside it: if the bias is large and few
    outcomes were recovered, the posterior corrects too little and its coverage is too low.

    Parameters
    ----------
    plan : Plan or FollowUp
        A plan, or a follow-up from `Plan.record` or `external_follow_up`.
    recovered : pandas.DataFrame, optional
        For a plan, the id and outcome columns.
    prior : "empirical", Prior or dict, default "empirical"
        The prior on psi: the log odds of being missing per unit of the outcome, comparing the
        nonrespondents who would answer a follow-up with the respondents. Outcomes with the
        empirical prior share its scale. A dict gives priors by outcome, and the outcomes that it
        does not name get the empirical prior.
    unanswered : "empirical", "centred", Prior or dict, optional
        The prior on the log odds that a contact does not answer or is unreachable, per unit of the
        outcome. No data inform it, so its uncertainty remains however many units are contacted.
        ``"centred"`` is the empirical prior, centred on the estimated psi. The default fixes it at
        0, as `estimate` does. Outcomes that a dict does not name get the empirical prior.
    negligible : float or dict, optional
        The largest bias that does not matter, in the outcome's units. The default is 0.05
        standard deviations of the known outcomes. With a formula, a dict is by coefficient, and
        the default is that difference between the two values of a binary term, or over two standard
        deviations of any other term. For log odds, the outcome's standard deviation is 1.81.
    outcomes, data : optional
        As in `estimate`.
    level : float, default 0.95
        The probability of the intervals.
    seed : int, optional
        The default is the plan's, so the same follow-up always gives the same figures.
    formula, link : str, optional
        A regression of one outcome, as in `estimate`. Its coefficients take the place of the mean.
        Each group of a term, such as each arm, draws its own values from both priors.

    Returns
    -------
    PosteriorEstimates or PosteriorCoefficients
        A row for each outcome or coefficient, with the posterior mean `estimate`, `sd`, `low` and
        `high`, the estimates `design_based` and under `mar`, the latter's `bias`, and the
        probability that this is `negligible`. A coefficient has the probability that it is
        `positive` too. The draws are in `idata`, and the model in `pymc_model`.

    Notes
    -----
    Both priors are on the log odds, given the covariates, whatever the link of the missingness
    model. If the formula transforms the outcome, they are per unit of the transformed outcome.

    - There are 10,000 independent draws, and nothing is compiled.
    - With few recovered outcomes, skewness or few clusters, each standard error is enlarged until a
      normal 95% interval is as long as that of `estimate` after a single wave.
    - A posterior needs no allowance for interim analyses.
    - The bias from counting ineligible units is not shrunk.
    - A warning says if the posterior lies over 3 standard errors from the estimated bias, or if a
      few extreme draws dominate its mean and standard deviation.
    - Each category of an unordered outcome has its own psi, so the proportions need not add up
      to 1.
    - Groups, quantiles, raking and censored outcomes are not supported. Use `estimate` for them.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> plan = bm.draw_plan(bm.Region({}), data, model=truth.model, c1=0.4, id="id", seed=1)
    >>> recovered = complete.loc[plan.contacts.index, ["id", "y"]]
    >>> row = bm.posterior_estimate(plan, recovered).to_frame().loc["mean"]
    >>> bool(abs(row["estimate"] - row["mar"]) < abs(row["design_based"] - row["mar"]))
    True
    """
    level = require_proportion("level", level)
    named_outcomes = choose_outcomes(formula, outcomes)
    follow_up = select_outcomes(resolve_follow_up(plan, recovered, data), named_outcomes)
    follow_up.require_uncensored("posterior_estimate()")
    if formula is not None:
        return draw_coefficient_posterior(
            follow_up,
            formula,
            link,
            prior=prior,
            unanswered=unanswered,
            negligible=negligible,
            level=level,
            rng=_make_posterior_rng(follow_up, seed),
        )
    if link is not None:
        raise MnarError("link= is for a formula. Leave it out for means.")
    bias_data = BiasData.from_follow_up(follow_up, level)
    model = bias_data.build_model(prior, unanswered)
    return draw_posterior(bias_data, model, bias_data.select_notes([model]), negligible, seed)


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorEstimates(Result):
    """The posterior of each outcome's mean and of its bias under MAR, from `posterior_estimate`."""

    data: BiasData
    """The design-based estimates that form the likelihood."""
    model: BiasModel
    """The model, with its priors."""
    draws: dict[str, Floats]
    """By variable, of shape (draws, outcomes)."""
    within: Floats
    """The size up to which each outcome's bias is negligible."""
    notes: tuple[str, ...] = ()

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names, with any that have no posterior."""
        return self.data.design_based.outcomes

    @property
    def level(self) -> float:
        """The probability of each interval."""
        return self.data.design_based.level

    @cached_property
    def idata(self) -> Any:
        """The draws of `mean`, `bias`, `psi`, `psi_unanswered` and any shared `scale`."""
        return self.model.to_inference_data(self.draws)

    @cached_property
    def pymc_model(self) -> Any:
        """The `pm.Model` whose posterior was drawn."""
        with pymc_session():
            from bayes_mnar.bayes.models.bias_pymc import build_bias_pymc_model

            return build_bias_pymc_model(self.model)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The posterior summaries, with a row for each outcome. Intervals have equal tails."""
        estimate = self.model.estimate
        answers = np.array([estimate, estimate + self.model.estimated_bias])
        columns = summarise_posterior(
            self.draws["mean"], self.draws["bias"], answers, self.within, self.level
        )
        columns["psi"] = np.median(self.draws["psi"], axis=0)
        return pd.DataFrame(columns, list(self.model.curves)).reindex(list(self.outcomes))

    def tipping_point(self, value: float | Mapping[str, float] | None = None) -> TippingPoints:
        """Find the psi of not answering at which the test and the estimate change their conclusion.

        The points do not depend on a prior. It is an error if every contact answered.

        Parameters
        ----------
        value : float or dict, optional
            The value that an end of the design-based interval is to reach, or one by outcome. By
            default the interval of the bias is to reach 0. That allows for the sampling error which
            the estimate under MAR shares with the corrected one, and a specified value does not.

        Returns
        -------
        TippingPoints
            For each outcome and each of the two, `psi` in log odds of not answering per unit of
            the outcome, the same `per_sd`, and the empirical prior's `probability` beyond it.
        """
        return find_tipping_points(self.data, value)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the posterior beside the design-based estimate, or several outcomes' biases."""
        if len(self.outcomes) > 1:
            return plot_biases(self.table, _compute_outcome_sds(self.data), self.level, ax)
        design_based = self.data.design_based.table.iloc[0]
        rows = self.table.set_axis(["posterior"])
        return plot_posteriors(rows, design_based, self.outcomes[0], ax)

    @property
    def _first_mean_name(self) -> str:
        """What the first outcome's mean is called, which for a binary outcome is a share."""
        study = self.data.design_based.phases.study
        return describe_mean(study.model, study.value_labels)

    @property
    def title(self) -> str:
        """Which means these are, for which share of the units, and the intervals' probability."""
        n_outcomes = len(self.outcomes)
        subject = f"means of {n_outcomes} outcomes" if n_outcomes > 1 else self._first_mean_name
        covered_share = self.data.design_based.covered.mean()
        if covered_share < 1:
            subject += f" ({covered_share:.0%} of the units)"
        title = f"Posterior of the {subject}, with {100 * self.level:g}% intervals"
        return mark_if_provisional(title, self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each outcome, labelled as in `estimate`.

        Returns
        -------
        pandas.DataFrame
            The columns are:

            - `estimate`, `sd`, `low`, `high`: the posterior mean, standard deviation and
              equal-tailed interval.
            - `design_based`, `mar`: the columns `estimate` and `mar` of the function `estimate`.
            - `bias`, `bias_low`, `bias_high`: the bias of assuming MAR, including the part due to
              those who did not answer. It is the mean error over samples, and so differs from `mar`
              minus `estimate` by the sampling error that the follow-up reveals.
            - `within`, `negligible`: the largest negligible bias, and the posterior probability
              that the bias is no larger in size.
            - `psi`: the posterior median of psi.
        """
        labels = self.outcomes if len(self.outcomes) > 1 else ["mean"]
        return self.table.set_axis(pd.Index(labels, name="quantity"))

    def brief(self) -> pd.DataFrame:
        """Return the columns that are printed."""
        table = self.to_frame().drop(columns=["sd", "bias_low", "bias_high", "psi"])
        table = table.round({"negligible": 2}).rename(columns=PRINTED_HEADINGS)
        return select_printed_columns(table, optional=[["mar"], ["bias"]])

    def _list_key_sentences(self) -> list[str]:
        return [PUBLISH_DESIGN_BASED]

    def conclusion(self) -> str:
        """Say how likely the bias under MAR is to be negligible, and under which priors."""
        has_several_outcomes = len(self.outcomes) > 1
        findings = self._describe_biases() if has_several_outcomes else self._describe_one_mean()
        return f"{findings} {describe_priors(self.model, 'outcomes')}"

    def _describe_one_mean(self) -> str:
        """State the posterior of the only outcome's mean and bias."""
        row = self.table.iloc[0]
        mean = format_estimate(row["estimate"], row["low"], row["high"])
        bias = format_estimate(row["bias"], row["bias_low"], row["bias_high"])
        return (
            f"The {self._first_mean_name} is {mean}. The estimate under missing at random has a "
            f"bias of {bias}, which is within {format_number(row['within'])} of 0 with probability "
            f"{format_probability(row['negligible'])}."
        )

    def _describe_biases(self) -> str:
        """Count the outcomes whose bias is almost surely negligible, and name the biased ones."""
        probabilities = self.table["negligible"].dropna()
        text = (
            f"For {np.sum(probabilities >= 0.95)} of the {len(probabilities)} means, the bias "
            "under missing at random is negligible with a probability of at least 0.95."
        )
        probably_biased = probabilities.index[probabilities < 0.5]
        if len(probably_biased):
            text += f" The bias is probably not negligible for {format_list(probably_biased)}."
        return f"{text} A bias is negligible if its size is at most the tolerance."


def draw_posterior(
    data: BiasData,
    model: BiasModel,
    notes: list[str],
    negligible: float | Mapping[str, float] | None = None,
    seed: int | None = None,
) -> PosteriorEstimates:
    """Draw the posterior of a `model`, and add any warnings about it to a copy of the `notes`."""
    negligible_sizes = _read_negligible_sizes(data, negligible)
    draws = model.draw(_make_posterior_rng(data.follow_up, seed))
    warnings = [
        *warn_of_prior_conflict(find_prior_conflicts(model, draws["psi"])),
        *warn_of_heavy_tails(list(model.curves), draws["mean"]),
    ]
    return PosteriorEstimates(data, model, draws, negligible_sizes, (*notes, *warnings))


def _make_posterior_rng(follow_up: FollowUp, seed: int | None) -> np.random.Generator:
    """Return the random numbers of the user's seed, or else of the plan's."""
    if seed is None:
        return make_rng(follow_up.seed or 0, "posterior estimate")
    return make_rng(require_whole_number("seed", seed, minimum=0), "posterior estimate")


def _compute_outcome_sds(data: BiasData) -> pd.Series:
    """Return the standard deviation of the known values of each outcome that has a posterior."""
    sds = {part.outcome: part.outcome_sd for part in data.design_based.parts}
    return pd.Series({outcome: sds[outcome] for outcome in data.curves})


def _read_negligible_sizes(data: BiasData, negligible: object) -> Floats:
    """Return the largest bias that does not matter for each outcome: the user's, or the default."""
    sizes = NEGLIGIBLE_BIAS_IN_SD * _compute_outcome_sds(data).to_numpy()
    for position, size in enumerate(data.expand_by_outcome(negligible, None)):
        if size is None:
            continue
        if not (isinstance(size, Real) and 0 < float(size) < np.inf):
            raise MnarError(f"negligible= takes a positive size of bias, not {size!r}.")
        sizes[position] = size
    return sizes

"""The design that users hold: a rule for whom to follow up, and how well it does under the draws.

`design.designer` builds it. Its text comes from `design.description`, and the members that run
further searches from `design.optimality`.
"""

import textwrap
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.design import description, monte_carlo, optimality
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.detectable_effect import find_detectable_psi
from bayes_mnar.design.estimate_objective import compute_estimate_se, get_variance_tables
from bayes_mnar.design.favoured import tabulate_selection
from bayes_mnar.design.joint_power import (
    Forecast,
    choose_summary_rows,
    compute_information_fractions,
    forecast_study,
)
from bayes_mnar.design.margin_range import tabulate_margin_range
from bayes_mnar.design.metrics import MAX_NEEDED_RATE
from bayes_mnar.design.objective import Risk
from bayes_mnar.design.outcome_importance import (
    compute_row_probabilities,
    has_other_contactable_units,
)
from bayes_mnar.design.pooled import PooledProblem
from bayes_mnar.design.precision_stop import predict_share_spent
from bayes_mnar.design.problem import N_DRAWS_FOR_COUNTS, Problem
from bayes_mnar.design.region_uncertainty import RegionUncertainty, find_region_uncertainty
from bayes_mnar.design.request import Purpose, Request
from bayes_mnar.display import LINE_WIDTH, Result
from bayes_mnar.errors import DesignError, suggest_name
from bayes_mnar.frames import as_pandas
from bayes_mnar.hypothesis_tests.looks import Looks
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.priors import Priors, PsiFrom
from bayes_mnar.model.region import EVERYONE, Region, Rule, Shape
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.unequal_sampling import compute_inclusion_probabilities
from bayes_mnar.parameter_draws.empirical_prior import classify_psi_prior, compute_empirical_weights
from bayes_mnar.parameter_draws.varying_psi import VaryingPsi
from bayes_mnar.plots.designs import plot_frontier
from bayes_mnar.plots.rules import plot_rule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONFIDENCE_LEVEL = 0.95
_MIN_RESPONSE_PROBABILITY = 0.02
"""Keeps the error of the bias finite where nearly all outcomes are missing."""


class SelectionByRow(NamedTuple):
    """Rows of covariates that stand for the population, and what a design does with each."""

    frame: pd.DataFrame
    n_missing: Floats
    selection_probability: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Design(Result):
    """Whom to follow up, and how well the test and the estimate will then do.

    `robust_design`, `local_design` and `evaluate` return a design, and `draw_plan` draws the
    contacts from it. Its figures are means over the parameter draws or scenarios. With several
    outcomes, `se` and `margin` are those of the primary outcome, or else of the first.

    `to_frame` has a row for the design and one for random recovery, with these columns:

    - ``power``: the predicted power. ``power 5%`` and ``power 95%`` are its quantiles over the
      draws, and ``power, empirical prior`` is `empirical_power`.
    - ``se``: the standard error of the estimate, if the design is for an estimate or has a target.
    - ``noncentrality`` and ``variance``: the criteria of Algorithms 1 and 2.
    - ``c2`` and ``c_star``: the constants of the paper's Theorem 1.
    - ``recovered``: the number of contacts, whether or not they answer.
    - ``expected contacts``: with waves, the mean number of contacts until the follow-up stops.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> design = bm.local_design(bm.load_scenario("example1"), c1=0.3)
    >>> round(design.power, 2), round(design.random.power, 2)
    (0.61, 0.49)
    """

    rule: Rule
    """The rule that gives each unit's selection probability: a region, or a graded design."""
    problem: Problem
    """The draws and the request."""
    risk: Risk
    """The robust criterion. Every mean over the draws uses its weights."""
    searched: tuple[str, ...] | None
    """The covariates that the search could use, or None for a rule that was only evaluated."""
    priors: Priors | None = None
    """The user's priors, if the draws came from a fit or from priors."""
    psi_from: PsiFrom | None = None
    """The data from which psi may learn, if the draws came from a fit."""
    notes: tuple[str, ...] = ()
    source: Any = None
    """The posterior or the draws behind the design, if there is just one such source."""

    # What was asked for.

    @property
    def request(self) -> Request:
        """What was asked for: the budget, the purpose, the target and the level."""
        return self.problem.request

    @property
    def budget(self) -> Budget:
        """The budget: c1, n* or money."""
        return self.problem.budget

    @property
    def purpose(self) -> Purpose:
        """``"test"``, ``"estimate"`` or ``"both"``."""
        return self.problem.request.purpose

    @property
    def algorithm(self) -> Literal[1, 2]:
        """The paper's algorithm: 1 for the noncentrality, 2 for the variance."""
        return self.risk.objective.algorithm

    @property
    def model(self) -> SelectionModel:
        """The model of the draws; of the first scenario if they differ."""
        return self.problem.groups[0].model

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The names of the outcomes, the primary one first."""
        return tuple(outcome.groups[0].model.outcome for outcome in self.problem.outcomes)

    @property
    def is_one_test(self) -> bool:
        """Whether there is one outcome and one wave, as in the paper."""
        return not self.problem.has_several_outcomes and len(self.request.waves) == 1

    # Whom to follow up.

    @property
    def shape(self) -> Shape:
        """``"cuboid"`` for a region, or ``"graded"``."""
        return self.rule.shape

    @property
    def region(self) -> Region:
        """The recovery region C_A. A graded design has none, and raises an error."""
        if isinstance(self.rule, Region):
            return self.rule
        raise _NoRegion(
            "A graded design has no region. Use probability() for each unit's selection "
            "probability, or favoured() for a summary."
        )

    def probability(self, data: pd.DataFrame) -> pd.Series:
        """Return the probability that each row of `data` is contacted, if its outcome is missing.

        A plan rescales these a little, so that exactly n* units are drawn.
        """
        data = as_pandas(data)
        needed_rates = self.problem.get_metrics(self.rule)["needed"]
        rate_within_region = self.risk.weights @ np.minimum(needed_rates, 1)
        values = self.rule.chance(data, rate_within_region)
        return pd.Series(values, index=data.index, name="probability")

    @cached_property
    def population(self) -> SelectionByRow:
        """Rows of covariates, the missing units at each, and their selection probability.

        The missing units are the study's own if there is one, and else their expected number.
        """
        draws = self.problem.groups[0]
        frame = choose_summary_rows(self.problem)
        if draws.study is None:
            few_draws = draws.take(draws.space_evenly(N_DRAWS_FOR_COUNTS))
            share_missing = few_draws.compute_missing_probability(draws.build_units(frame)).mean(
                axis=0
            )
        else:
            share_missing = draws.study.sample.contactable[frame.index].astype(float)
        n_missing = share_missing * draws.n / len(frame)
        probability = self.probability(frame).to_numpy(copy=True)
        if self.shape == "graded":  # The rule may have been found for a budget nearby.
            probability = compute_inclusion_probabilities(
                probability, n_missing, self.n_recover, self.rule.floor
            )
        return SelectionByRow(frame, n_missing, probability)

    def favoured(self) -> pd.DataFrame:
        """Tabulate the missing units, expected contacts and selection probability by covariate."""
        return tabulate_selection(*self.population)

    @property
    def n_recover(self) -> float:
        """The number of contacts: n* for the study behind the draws, or else its expectation."""
        study = self.problem.study
        if study is not None and self.budget.money is None:
            return self.budget.count_contacts(study.sample.n_contactable)
        if study is not None and has_other_contactable_units(study):
            rows, probability = compute_row_probabilities(study, self.budget, self.rule)
            is_contactable = study.sample.contactable[rows]
            return float(probability[is_contactable].mean() * study.sample.n_contactable)
        return self.mean_of("recovered")

    @property
    def expected_contacts(self) -> float:
        """The mean number of contacts, if the waves stop when the advice is to stop.

        For waves that stop for precision, this ignores the least number of answers that the advice
        requires for a stop. That number is larger for a skewed outcome, so the figure can then be
        too low.
        """
        if self.request.stops_for_precision:
            return self.n_recover * predict_share_spent(self)
        share_spent = 1.0 if self.is_one_test else self.forecast.average_column("spent")
        return self.n_recover * share_spent

    @property
    def c2(self) -> float:
        """The share of the region's respondents that the test uses."""
        return self.mean_of("c2")

    @property
    def c_star(self) -> float:
        """The c* of Theorem 1. For a graded design, its mean over units with a positive rate."""
        return self.mean_of("c_star")

    @property
    def share_capped(self) -> float:
        """The share of draws under which the region holds too few missing units for the budget."""
        is_too_small = self.problem.get_metrics(self.rule)["needed"] > MAX_NEEDED_RATE
        return float(self.risk.weights @ is_too_small)

    # The test.

    @property
    def power(self) -> float:
        """The predicted power of the test for MNAR, from the noncentral chi-square distribution.

        With several outcomes or waves, it is the power of the joint test over them all. That figure
        is simulated, and has a Monte Carlo error of about 0.003.
        """
        return self.mean_of("power") if self.is_one_test else self.forecast.average_column("power")

    def power_interval(self, level: float = 0.9) -> tuple[float, float]:
        """Return the central interval that holds the power under the share `level` of the draws.

        If psi was held at a few quantiles of a prior, the interval is over that whole prior.
        """
        tail = (1 - require_proportion("level", level)) / 2
        power, weights = self.by_draw[["power", "weight"]].to_numpy().T
        held = monte_carlo.get_held_psi(self.problem)
        if held is not None and held.spread is not None:
            power = monte_carlo.compute_power_at_other_psi(self.problem, self.rule, held.spread)
        low, high = np.quantile(power, [tail, 1 - tail], weights=weights, method="inverted_cdf")
        return float(low), float(high)

    @property
    def empirical_power(self) -> float | None:
        """The power under the empirical prior of psi, or None unless `power` uses the default."""
        if not self.problem.has_several_outcomes:
            weights = self.empirical_weights
            return None if weights is None else float(weights @ self.by_draw["power"].to_numpy())
        reweighted = [self.of(name).empirical_weights for name in self.outcomes]
        if all(weights is None for weights in reweighted):
            return None
        weights_by_outcome = [
            outcome.weights if weights is None else weights
            for outcome, weights in zip(self.problem.outcomes, reweighted, strict=True)
        ]
        return forecast_study(self.problem, self.rule, weights_by_outcome).average_column("power")

    @property
    def empirical_weights(self) -> Floats | None:
        """The draws' weights under the empirical prior, if one psi has the wide default prior."""
        if self.problem.has_several_outcomes or not self.problem.is_sampled:
            return None
        if classify_psi_prior(self.source) != "default":
            return None
        return compute_empirical_weights(self.problem.groups[0].psi, self.risk.weights)

    @property
    def noncentrality(self) -> float:
        """The criterion of Algorithm 1: q + Delta - tr(A)."""
        return self.mean_of("noncentrality")

    @property
    def variance(self) -> float | None:
        """The criterion of Algorithm 2: the variance of the estimate of psi. None for a vector."""
        value = self.mean_of("variance")
        return None if np.isnan(value) else value

    @property
    def detectable(self) -> float | None:
        """About the size of psi at which the power is 0.8, for the sign that is harder to detect.

        It is None for scenarios, and for a psi that is not one number. A sign that the draws lack,
        or whose power levels off below 0.8, does not count. See `detectable_psi`.
        """
        return max(map(abs, self.detectable_by_sign), default=None)

    @property
    def detectable_by_sign(self) -> tuple[float, ...]:
        """The positive and the negative psi with power 0.8, as far as the draws show them."""
        problem = self.problem
        if len(problem.groups) > 1 or not problem.is_sampled or problem.has_several_outcomes:
            return ()
        if problem.groups[0].psi.shape[1] > 1 or isinstance(self.source, VaryingPsi):
            return ()
        return find_detectable_psi(problem, self.rule, self.risk.weights)

    # The estimate.

    @property
    def target(self) -> str:
        """What `se` is the standard error of, in words."""
        return str(get_variance_tables(self.problem).estimand)

    @property
    def se(self) -> float:
        """The predicted standard error of `estimate`: the root of its mean variance over draws.

        It is infinite if some missing units cannot be selected, as outside a region. It assumes
        that the missing outcomes vary as the model predicts from the respondents.
        """
        return compute_estimate_se(self.problem, self.rule, self.risk.weights)

    @property
    def nominal_level(self) -> float:
        """The level of the ordinary interval that `estimate` gives as its last 95% interval."""
        if self.request.stops_for_precision:
            return _CONFIDENCE_LEVEL
        fractions = compute_information_fractions(self.problem, self.rule)
        looks = Looks.from_fractions(fractions, spending=self.request.spending)
        return looks.adjust_confidence_level(_CONFIDENCE_LEVEL)

    @property
    def critical_value(self) -> float:
        """Half the width of the last 95% interval of `estimate`, in standard errors.

        It exceeds 1.96 to allow for a survey's degrees of freedom, and for the interim analyses if
        the waves stop for evidence.
        """
        upper_quantile = (1 + self.nominal_level) / 2
        survey = self.problem.groups[0].covariates.survey_design
        if survey is None:
            return float(special.ndtri(upper_quantile))
        return float(special.stdtrit(survey.count_degrees_of_freedom(), upper_quantile))

    @property
    def margin(self) -> float:
        """The predicted margin of error: half the width of the 95% interval of `estimate`."""
        return self.critical_value * self.se

    def margin_range(self, level: float = 0.8) -> pd.DataFrame:
        """Predict the margin of error that the study will achieve, with a predictive range.

        `margin` is a multiple of the model's standard error, whereas this range comes from 600
        simulated follow-ups. It allows for a skewed or rare outcome, for sampling variation, and
        for nonrespondents who vary more or less than respondents, to the extent seen in real
        studies. A design that gives no estimate for the whole sample raises an error.

        Parameters
        ----------
        level : float, default 0.8
            The probability that the achieved margin lies in the range.

        Returns
        -------
        pandas.DataFrame
            The columns `low`, `median` and `high`. The first row is the prediction. The others
            suppose that nonrespondents have 2 and 4 times the variance of similar respondents,
            or for a binary outcome their risk, provided that the risk stays below a half.

        Examples
        --------
        >>> import bayes_mnar as bm
        >>> study = bm.Scenario.from_summary(n=5000, response_rate=0.7, prevalence=0.02)
        >>> design = bm.local_design(study, n_recover=200, purpose="estimate")
        >>> list(design.margin_range().index)
        ['as predicted', '2 times the risk', '4 times the risk']
        """
        return tabulate_margin_range(self, require_proportion("level", level))

    @property
    def bias_se(self) -> float:
        """The standard error of the difference between `estimate` and the answer under MAR.

        The two share the error that complete data would leave, which cancels. Under MAR the
        respondents substitute for the missing units, and add an error of their own.
        """
        tables = get_variance_tables(self.problem)
        adjustments = []
        for table, _ in tables.by_group:
            responding = np.maximum(1 - table.missing_probability, _MIN_RESPONSE_PROBABILITY)
            respondents_variance = table.second_phase_variance / responding @ table.mass
            adjustments.append(
                respondents_variance - table.complete_data_variance - table.skipped_variance
            )
        adjustment_by_draw = np.concatenate(adjustments)[tables.assignment]
        return float(np.sqrt(self.se**2 + self.risk.weights @ adjustment_by_draw))

    # Draw by draw, and outcome by outcome.

    @property
    def by_draw(self) -> pd.DataFrame:
        """The results under each draw or scenario, with its weight."""
        if self.problem.has_several_outcomes:
            return self.forecast.by_draw.drop(columns="spent")
        metrics = self.problem.get_metrics(self.rule).drop(columns=["wald", "uniform", "needed"])
        power = metrics["power"] if self.is_one_test else self.forecast.by_draw["power"]
        return metrics.assign(power=power, weight=self.risk.weights)

    @property
    def by_outcome(self) -> pd.DataFrame:
        """Each outcome's importance, power and standard error.

        ``power`` is for testing that outcome alone. ``adjusted power`` is its probability of
        crossing the joint test's boundary if all the waves go out. ``se`` is for the whole budget,
        and ``random se`` is the same under random recovery.
        """
        return description.tabulate_outcomes(self)

    @property
    def forecast(self) -> Forecast:
        """What the test over all outcomes and waves does."""
        secondary_weights = [outcome.weights for outcome in self.problem.outcomes[1:]]
        return forecast_study(self.problem, self.rule, [self.risk.weights, *secondary_weights])

    def mean_of(self, name: str) -> float:
        """Return the weighted mean over the draws of one of the metrics in `design.metrics`."""
        return float(self.risk.weights @ self.problem.get_metrics(self.rule)[name].to_numpy())

    # Related designs.

    @property
    def random(self) -> Self:
        """Random recovery, under the same draws and budget."""
        return replace(self, rule=EVERYONE, searched=None, notes=())

    def with_rule(self, rule: Rule) -> Self:
        """Return another rule under the same draws and budget, such as an enlarged region."""
        return self if rule == self.rule else replace(self, rule=rule)

    def of(self, outcome: str) -> Self:
        """Return the same contacts' design for one of the outcomes, as if it were tested alone."""
        if outcome not in self.outcomes:
            raise DesignError(
                f"The design has no outcome {outcome!r}. {suggest_name(outcome, self.outcomes)}"
            )
        if not self.problem.has_several_outcomes:
            return self
        problem = self.problem.outcomes[self.outcomes.index(outcome)]
        return replace(
            self,
            problem=problem,
            risk=Risk.from_problem(problem, self.risk.objective),
            searched=None,
            priors=getattr(problem.source, "priors", None),
            source=problem.source,
        )

    @cached_property
    def graded(self) -> "Design | None":
        """The best graded design for the test, under the same draws and budget.

        It is None for the probit and cloglog links, for several outcomes, and for psi = 0.
        """
        return optimality.find_best_graded(self)

    # How near the design is to the optimum.

    @property
    def criterion(self) -> float:
        """The robust criterion, unsigned. For several outcomes, its ratio to random recovery's."""
        if not self.problem.has_several_outcomes:
            return abs(
                self.risk.compute_robust_criterion(
                    self.risk.compute_values(self.problem, self.rule)
                )
            )
        pooled = PooledProblem.from_outcomes(self.problem)
        risk = pooled.build_risk(self.risk.objective, self.risk.criterion)
        with_rule = risk.compute_robust_criterion(pooled.compute_values(risk, self.rule))
        with_random_recovery = risk.compute_robust_criterion(pooled.compute_values(risk, EVERYONE))
        return with_rule / with_random_recovery

    @cached_property
    def criterion_se(self) -> float | None:
        """The Monte Carlo error of the criterion.

        It is 0 for scenarios, and None for a worst case or for several outcomes.
        """
        if self.problem.has_several_outcomes:
            return None
        if not self.problem.is_sampled:
            return 0.0
        if self.risk.is_maximin:
            return None
        influence = self.risk.compute_influence(self.risk.compute_values(self.problem, self.rule))
        return monte_carlo.compute_monte_carlo_error(self.problem, influence, self.risk.weights)

    @property
    def duality_gap(self) -> float | None:
        """For a graded design, a bound on the relative gain from any other rule."""
        return self.rule.gap

    @property
    def efficiency(self) -> float | None:
        """The information on psi as a share of the most possible, or None if `graded` is."""
        if self.problem.has_several_outcomes or self.graded is None:
            return None
        return optimality.compute_efficiency_against(self, self.graded)

    def near_optimal(self, within: float = 0.01) -> pd.DataFrame:
        """Tabulate the range of each bound over which the criterion is `within` of the best.

        `within` is a share of the criterion. The design must be a region for one outcome, from
        `robust_design` or `local_design`.
        """
        return optimality.tabulate_bound_ranges(self, within)

    def uncertainty(self, draws: int = 200) -> RegionUncertainty:
        """Find the locally optimal region of each draw, to see how uncertain C_A is.

        Parameters
        ----------
        draws : int, default 200
            The most draws to use. They are spread evenly over psi. All scenarios are used.

        Returns
        -------
        RegionUncertainty
            It has the `edges` of each draw's region, the `probability(data)` that each row lies in
            C_A, and a `plot` of that in one or two covariates.

        Examples
        --------
        >>> import bayes_mnar as bm
        >>> truth = bm.load_scenario("example1")
        >>> design = bm.robust_design([truth, truth.replace(lam=[-1.5, 0.4])], c1=0.3)
        >>> design.uncertainty().edges.shape
        (2, 2)
        """
        return find_region_uncertainty(self, draws)

    def frontier(self) -> pd.DataFrame:
        """Tabulate the highest power at each standard error, for a range of ``se_tolerance``.

        The last two rows are this design and random recovery. The design must be for one outcome,
        under the logit link.
        """
        return optimality.tabulate_frontier(self)

    # Printouts and plots.

    @property
    def title(self) -> str:
        """One line that says how the design was found, and gives its budget and its rule."""
        return description.write_title(self)

    def to_frame(self) -> pd.DataFrame:
        """Return the design's figures beside those of random recovery."""
        return description.tabulate_against_random(self)

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed."""
        return description.tabulate_briefly(self)

    def conclusion(self) -> str:
        """Say whom to follow up, what that can detect, and what it gains over random recovery."""
        return description.write_conclusion(self)

    def _list_key_sentences(self) -> list[str]:
        return description.list_key_sentences(self)

    def _write_appendix(self) -> str:
        """Give the criterion with its Monte Carlo error, the duality gap, c2 and c*."""
        return textwrap.fill(description.write_details(self), LINE_WIDTH)

    def plot(
        self, ax: "Axes | None" = None, *, x: str | None = None, y: str | None = None
    ) -> "Axes":
        """Plot the selection probability over the data, along the covariate `x`, or `x` and `y`."""
        frame, n_missing, probability = self.population
        by_influence = list(self.favoured().index.unique(0))
        return plot_rule(frame, n_missing, probability, self.rule, by_influence, ax=ax, x=x, y=y)

    def plot_frontier(self, ax: "Axes | None" = None) -> "Axes":
        """Plot power against standard error: the frontier, this design, and random recovery."""
        return plot_frontier(self.frontier(), self.target, ax)


class _NoRegion(DesignError, AttributeError):
    """Lets `hasattr(design, "region")` tell the two shapes apart."""

"""The power of `estimate`'s two-sided test of a coefficient, such as a treatment effect.

This serves `required_budget(effect=...)`. The source gives the estimate's variance, and the user
the effect. So the power is the probability that the confidence interval excludes the value which
lies that effect away from the truth.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayes_mnar import limits
from bayes_mnar.design import Design
from bayes_mnar.design.estimate_objective import compute_estimate_variances, get_variance_tables
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.request import MIN_ANSWERS, Request
from bayes_mnar.design.standard_error import Estimand, build_target
from bayes_mnar.display import format_number
from bayes_mnar.errors import DesignError, FitError, format_list, warn
from bayes_mnar.estimators.targets import fit_weighted_regression, warn_of_uncentred_interactions
from bayes_mnar.model.region import Rule
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng
from bayes_mnar.parameter_draws.draws import Draws, DrawSource
from bayes_mnar.parameter_draws.empirical_prior import build_planning_draws
from bayes_mnar.parameter_draws.posteriors import DesignSource, Posteriors
from bayes_mnar.simulation.accuracy import Estimator
from bayes_mnar.simulation.engine import choose_batch_size
from bayes_mnar.simulation.stages import Population
from bayes_mnar.simulation.waves import WaveFieldwork

DEFAULT_TRIALS = 2000
_MAX_SIMULATED_DRAWS = 200
_N_COVARIATE_POINTS = 4096
_N_CALIBRATION_STEPS = 5
_N_CALIBRATION_DRAWS = 20
_MAX_COEFFICIENTS_CHARGED = 3
"""The loss from fitting a regression to the answers is counted for at most so many terms."""
_NOTABLE_POWER_DIFFERENCE = 0.03
"""If the predicted and the simulated power differ by more than this, both are stated."""


class TrialRates(NamedTuple):
    """Shares of the simulated trials, by what their confidence interval shows."""

    power: float
    """It excludes the value that lies the stated effect away from the truth."""
    noncoverage: float
    """It excludes the truth."""
    no_interval: float


class _Simulator(NamedTuple):
    """What generates the trials of one source, and what analyses them."""

    population: Population
    estimator: Estimator


@dataclass(frozen=True, eq=False)
class Effect:
    """A stated size of the target's first coefficient, and any design's power to detect it."""

    size: float
    problem: Problem
    sources: Sequence[DrawSource]
    """The scenarios or posteriors that the problem was made from."""
    probabilities: Floats
    """The weight of each source."""
    replicates: int
    """The number of simulated trials, which may be 0."""
    seed: int
    _rates: dict[tuple[Rule, int | None, float | None], TrialRates] = field(
        default_factory=dict, init=False
    )
    _simulators: dict[int, _Simulator] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        """Check the number of trials, and that the target's first term has one coefficient."""
        limits.require_whole_number(
            "replicates", self.replicates, minimum=0, maximum=limits.MAX_REPLICATES
        )
        model = self._estimand.target.model
        if not model.covariates:
            raise DesignError(
                f"effect= needs a target with a covariate, such as target='{model.response} ~ arm'."
            )
        names = self._estimand.names
        if len(names) > 1:
            raise DesignError(
                "An effect is one coefficient, and the target's first term has "
                f"{format_list(names)}. Give each arm but the control a term of its own, with the "
                "one that matters first, "
                f"as in \"{model.response} ~ I(arm == 'b') + I(arm == 'c')\"."
            )

    @property
    def _estimand(self) -> Estimand:
        """The target regression, and the coefficients of its first term."""
        tables, _ = get_variance_tables(self.problem)
        first_table, _ = tables[0]
        return first_table.estimand

    @property
    def description(self) -> str:
        """The effect in words, as in "an effect of 2 of arm on y"."""
        target = self._estimand.target
        outcome = target.model.response
        if target.is_logistic:
            outcome = f"the log odds of {outcome}"
        return f"an effect of {self.size:g} of {self._estimand.names[0]} on {outcome}"

    def predict_power(self, design: Design) -> float:
        """Return the power by the formula, as a mean over the draws."""
        return _predict_power(design, self.size)

    def simulate_power(self, design: Design) -> float:
        """Return the share of simulated trials that detect the effect, or NaN without any."""
        return self._simulate_trials(design).power if self.replicates else math.nan

    def _simulate_trials(self, design: Design) -> TrialRates:
        """Return the rates over all the sources. Each rule and budget is simulated only once."""
        key = (design.rule, design.budget.n_recover, design.budget.money)
        if key not in self._rates:
            weighted_rates = [
                probability * np.array(self._simulate_source(position, design))
                for position, probability in enumerate(self.probabilities)
                if probability
            ]
            self._rates[key] = TrialRates(*map(float, np.sum(weighted_rates, axis=0)))
        return self._rates[key]

    def _get_simulator(self, position: int) -> _Simulator:
        """Return the simulator of the source at this position, which is built on first use."""
        if position not in self._simulators:
            draws = build_planning_draws(self.sources[position])
            population = Population(draws.take(draws.space_evenly(_MAX_SIMULATED_DRAWS)))
            estimator = Estimator(population, self.problem.request.target)
            self._simulators[position] = _Simulator(population, estimator)
        return self._simulators[position]

    def _simulate_source(self, position: int, design: Design) -> TrialRates:
        """Simulate one source's share of the trials, from the outcomes to the confidence interval.

        The intervals are held less the true coefficient. On that scale the truth is 0, and the
        null hypothesis is ``-size``. A trial without an interval detects nothing.
        """
        population, estimator = self._get_simulator(position)
        request = design.request
        fieldwork = WaveFieldwork(population, design.rule, request, population.draws.model.g)
        rng = make_rng(self.seed, "trials", position)
        trials_per_batch = choose_batch_size(population.draws.n)
        n_trials = math.ceil(self.probabilities[position] * self.replicates)

        low = np.full(n_trials, np.nan)
        high = np.full(n_trials, np.nan)
        for start in range(0, n_trials, trials_per_batch):
            studies = population.generate(rng, min(trials_per_batch, n_trials - start))
            uniforms = rng.random((4, *studies.rows.shape))  # The fieldwork takes four a unit.
            contact_lists = fieldwork.draw_contact_lists(studies, uniforms)
            for index, draw in enumerate(studies.draw):
                study = fieldwork.observe_study(studies, contact_lists, 0, index)
                if not study.recovery_probability.all():  # Some unit's selection probability is 0.
                    continue
                intervals = estimator.compute_errors(study, draw, 1 - request.alpha)
                if intervals is not None:
                    low[start + index] = intervals.low[0]
                    high[start + index] = intervals.high[0]
        return TrialRates(
            power=float(np.mean((low > -self.size) | (high < -self.size))),
            noncoverage=float(np.mean((low > 0) | (high < 0))),
            no_interval=float(np.mean(np.isnan(low))),
        )

    def describe_performance(self, design: Design) -> str:
        """Return a sentence with the design's power to detect the effect."""
        answer_rate = compute_mean_answer_rate(design.problem)
        if answer_rate == 1:
            assumption = "every contact answers"
        else:
            assumption = f"{answer_rate:.0%} of the contacts answer"
        predicted = self.predict_power(design)
        simulated = self.simulate_power(design)
        text = f"If {assumption}, the power to detect {self.description} is {predicted:.2f}"
        if abs(simulated - predicted) > _NOTABLE_POWER_DIFFERENCE:
            text += f" by the formula and {simulated:.2f} in simulated trials"
        return f"{text}."

    def explain_unreachable(self, everyone: Design, target_power: float, max_power: float) -> str:
        """Say that no budget reaches the power, and which effect or study size would.

        `everyone` is the design that contacts every missing unit. `max_power` is the lower of
        its predicted and its simulated power.
        """
        # The formula must exceed the target by as much as it overstates the simulated power.
        overstatement = max(self.predict_power(everyone) - max_power, 0)
        formula_target = min(target_power + overstatement, (1 + target_power) / 2)
        detectable_size = optimize.brentq(
            lambda size: _predict_power(everyone, size) - formula_target,
            1e-9 * everyone.se,
            1e6 * everyone.se,
        )
        text = (
            f"No budget reaches power {target_power:g} to detect {self.description}: following up "
            f"every missing unit gives {max_power:.2f}."
        )
        if detectable_size <= abs(self.size):
            # The formula is too far above the simulation to extrapolate from it.
            return f"{text} Try a scenario with more units."
        if not self._estimand.target.is_logistic:  # Another log odds ratio has another variance.
            text += (
                f" That follow-up would detect an effect of about {detectable_size:.3g} with "
                f"power {target_power:g}."
            )
        n_needed = self.problem.groups[0].n * (detectable_size / self.size) ** 2
        to_two_digits = round(n_needed, 2 - len(str(int(n_needed))))
        return (
            f"{text} For the stated effect the study would need about {to_two_digits:,.0f} units, "
            "with every missing unit followed up."
        )

    def collect_notes(self, design: Design) -> list[str]:
        """Return notes on which test it is, what its power assumes, and how the simulation went."""
        target = self._estimand.target
        draws = self.problem.groups[0]
        notes = [
            f"The power is for the two-sided test of {self._estimand.names[0]} in {target} at the "
            f"{self.problem.alpha:g} level, as estimate() computes it. It is not the power of the "
            "test for MNAR. It assumes that whether a contact answers does not depend on the "
            "outcome, given the covariates."
        ]
        notes += self._check_first_term()
        if draws.study is not None:
            notes.append(
                "The variances are estimated from the respondents, so the power is lower if the "
                "missing outcomes vary more. The power is for the stated effect in trials similar "
                "to this one. It is not a conditional power, given the difference between the "
                "arms seen so far."
            )
        if target.is_logistic or not draws.model.outcome_family.is_location_scale:
            notes.append(self._check_source_effect())
        if target.is_logistic and not self.replicates:
            notes.append(
                warn(
                    "The power was not simulated, and for a rare outcome the formula can greatly "
                    "overstate it. Leave out replicates= to simulate it."
                )
            )
        if self.replicates:
            notes.append(self._describe_simulation(design))
        return notes

    def _check_first_term(self) -> tuple[str, ...]:
        """Warn if the target's first coefficient may not be the difference between the arms."""
        basis = self._estimand.basis
        first_term = self._estimand.names[0]
        design_matrix = basis(self.problem.groups[0].covariates.select_points(_N_COVARIATE_POINTS))
        binary_terms = [
            name
            for name, values in zip(basis.names, design_matrix, strict=True)
            if len(np.unique(values)) == 2
        ]
        if binary_terms and first_term not in binary_terms:
            text = (
                f"The effect is taken to be that of one unit of {first_term}, the target's first "
                f"term. If you meant {format_list(binary_terms)}, put that term first in target=."
            )
            return (warn(text),)
        return warn_of_uncentred_interactions(
            basis.names, design_matrix, basis.names.index(first_term)
        )

    def _check_source_effect(self) -> str:
        """Note the sources' own effect, on which the variance rests.

        The note is a warning if that differs from the stated effect by over a quarter.
        """
        source_effect = sum(
            probability * self._get_simulator(position).estimator.average_true_values()[0]
            for position, probability in enumerate(self.probabilities)
            if probability
        )
        text = (
            "For this outcome the variance depends on the effect, and it was computed for an "
            f"effect of {format_number(float(source_effect), digits=3)}."
        )
        if self.problem.groups[0].study is None:
            remedy = "Set the scenario's beta to give the stated effect."
        else:
            remedy = (
                "The power may be inaccurate. Check it with a scenario that has the stated effect."
            )
        if abs(source_effect - self.size) > abs(self.size) / 4:
            return warn(f"{text} {remedy}")
        return text

    def _describe_simulation(self, design: Design) -> str:
        """Return a note with the simulation's size and error, and the interval's coverage."""
        rates = self._simulate_trials(design)
        standard_error = math.sqrt(rates.power * (1 - rates.power) / self.replicates)
        text = (
            f"Simulated over {self.replicates:,} trials (standard error {standard_error:.2g}, seed "
            f"{self.seed}). The interval missed the true effect in {rates.noncoverage:.1%}."
        )
        if rates.no_interval > 0:
            text += (
                f" In {rates.no_interval:.1%} there was no interval, which counts as not "
                "detecting the effect."
            )
        return text


def compute_mean_answer_rate(problem: Problem) -> float:
    """Return the probability that a contact answers, averaged over the covariates."""
    covariates = problem.groups[0].covariates.select_points(_N_COVARIATE_POINTS)
    return float(np.mean(problem.budget.compute_answer_rates(covariates)))


class _EstimateVariance(NamedTuple):
    """The variance of the estimate and its sources, each of shape (draws,)."""

    total: Floats
    n_answers: Floats
    """The effective number of recovered outcomes."""
    share_from_answers: Floats
    """The share of the variance that the recovered units contribute."""


def _predict_power(design: Design, size: float) -> float:
    """Return the power of the two-sided t test against an effect of this size, over the draws.

    With few answers, the estimator loses by fitting its own regression to them, and its interval
    has few degrees of freedom. Both are allowed for to first order.
    """
    alpha = design.problem.alpha
    variance = _decompose_variance(design)
    df = _approximate_degrees_of_freedom(design.problem, variance)
    # The interval is longer on the side to which its errors happen to be skewed.
    skewness = np.sqrt(15 * variance.share_from_answers**3 / (2 * np.pi)) / variance.n_answers
    lengthening = skewness * (2 * special.ndtri(alpha / 2) ** 2 + 1) / 6
    critical_value = -special.stdtrit(df, alpha / 2) + lengthening

    # The test rejects if |Z + noncentrality| exceeds the critical value times S, where S is the
    # estimated standard error over the true one. S is taken as normal, with the mean 1 - 1 / (4 df)
    # and the variance 1 / (2 df).
    noncentrality = abs(size) / np.sqrt(variance.total)
    threshold = critical_value * (1 - 0.25 / df)
    sd = np.sqrt(1 + critical_value**2 / (2 * df))
    near_tail = special.ndtr((noncentrality - threshold) / sd)
    far_tail = special.ndtr((-noncentrality - threshold) / sd)
    return float(design.problem.weights @ (near_tail + far_tail))


def _decompose_variance(design: Design) -> _EstimateVariance:
    """Return the estimate's variance, with the cost of fitting a regression to the answers.

    If every missing outcome is recovered with probability p, the large-sample variance is
    ``complete + missing_part * (1 / p - 1)``. Solved for p, that gives the effective number of
    answers of any design.
    """
    problem = design.problem
    tables, table_row_by_draw = get_variance_tables(problem)
    complete = np.concatenate([table.complete_data_variance for table, _ in tables])[
        table_row_by_draw
    ]
    missing_parts = [table.second_phase_variance @ table.mass for table, _ in tables]
    missing_part = np.concatenate(missing_parts)[table_row_by_draw]
    large_sample = compute_estimate_variances(problem, design.rule)
    from_subsampling = np.maximum(large_sample - complete, 0)

    n_missing = np.maximum(problem.expected_missing, 1)
    n_answers = n_missing * missing_part / np.maximum(missing_part + from_subsampling, 1e-300)
    n_coefficients = min(len(problem.groups[0].terms.names["beta"]), _MAX_COEFFICIENTS_CHARGED)
    total = large_sample + from_subsampling * n_coefficients / n_answers
    share_from_answers = np.minimum((total - complete + missing_part) / total, 1)
    return _EstimateVariance(total, n_answers, share_from_answers)


def _approximate_degrees_of_freedom(problem: Problem, variance: _EstimateVariance) -> Floats:
    """Return, for each draw, 2 over the relative variance of the estimated variance.

    The answers and the respondents each estimate their share of the variance, from errors with
    the normal's kurtosis of 3. A survey's own degrees of freedom are an upper limit.
    """
    draws = problem.groups[0]
    n_respondents = draws.n - np.maximum(problem.expected_missing, 1)
    share = variance.share_from_answers
    fourth_moments = 3 * (share**2 / variance.n_answers + (1 - share) ** 2 / (n_respondents + 1))
    relative_variance = np.maximum(fourth_moments - 1 / draws.n, 1e-9)
    df = np.clip(2 / relative_variance, 1, draws.n)
    survey = draws.covariates.survey_design
    if survey is None:
        return df
    return np.minimum(df, survey.count_degrees_of_freedom(np.ones(draws.n, dtype=bool)))


def check_effect(
    effect: float, source: DesignSource, request: Request, odds_ratio: float | None
) -> None:
    """Raise an error if the power for this effect cannot be found with the other arguments."""
    is_number = isinstance(effect, Real) and not isinstance(effect, bool)
    if not (is_number and 0 < abs(effect) < math.inf):
        raise DesignError(
            f"effect= is a number other than 0, in the target's units, not {effect!r}."
        )
    if isinstance(source, Posteriors):
        raise DesignError(
            "effect= refers to one outcome. Find the budget for the primary outcome, from "
            f"posteriors.of({source.outcomes[0]!r}) or from a formula with that outcome alone."
        )
    if not request.target:
        remedy = "Name the effect with target=, as in 'y ~ arm + baseline'"
    elif odds_ratio is not None:
        remedy = "Leave out odds_ratio=, which is for the test for MNAR"
    elif len(request.waves) > 1:
        remedy = "That power is for one wave, so leave out waves="
    elif not request.serves_estimate:
        remedy = "It needs purpose='estimate' or 'both'"
    else:
        return
    raise DesignError(f"effect= asks for the power to detect an effect. {remedy}.")


def set_binary_effect(source: DrawSource, size: float, formula: str | None) -> DrawSource:
    """Move a study's fit to a binary outcome, so that the target's first coefficient is `size`.

    The variance of a log odds ratio depends on its size, and the respondents show only the effect
    so far. The units with the term's least value, who are the controls, keep their risk. Any other
    source is returned as it is, and so is a fit whose model lacks that term or an intercept.
    """
    draws = build_planning_draws(source)
    target = build_target(draws, formula)
    if draws.study is None or draws.outcome_source is not None or not target.is_logistic:
        return source
    covariates = draws.covariates.select_points(_N_COVARIATE_POINTS)
    basis = target.build_basis(covariates)
    # The first term of the target that is not the intercept.
    target_position = next(
        position for position, term in enumerate(basis.column_terms) if term.degree
    )
    model_terms = draws.terms.names["beta"]
    if not {basis.names[target_position], "Intercept"} <= set(model_terms):
        return source

    model_position = model_terms.index(basis.names[target_position])
    units = draws.build_units(covariates)
    control_value = units.x[model_position].min()

    def set_coefficient(coefficient: float) -> Draws:
        beta = draws.beta.copy()
        fall = beta[:, model_position] - coefficient
        beta[:, model_terms.index("Intercept")] += fall * control_value
        beta[:, model_position] = coefficient
        return draws.with_values(beta=beta)

    # Covariates that the target lacks make its odds ratio smaller than the model's. So the model's
    # coefficient is corrected by the target's error, a few times over.
    target_matrix = basis(covariates)
    weights = draws.covariates.get_relative_weights(covariates)
    coefficient = size
    try:
        for _ in range(_N_CALIBRATION_STEPS):
            few_draws = set_coefficient(coefficient).take(draws.space_evenly(_N_CALIBRATION_DRAWS))
            risks = few_draws.build_law(units).mean.mean(axis=0)
            target_coefficients = fit_weighted_regression(
                target_matrix, risks, weights, logistic=True
            )[0]
            coefficient += size - target_coefficients[target_position]
    except FitError as error:
        raise DesignError(
            f"An effect of {size:g} would put one arm's risk at 0 or 1. For a binary outcome, "
            "effect= is a log odds ratio, such as 0.69 for twice the odds."
        ) from error
    return set_coefficient(coefficient)


def count_min_contacts(problem: Problem) -> int:
    """Return the contacts that are expected to give `MIN_ANSWERS` answers."""
    return math.ceil(MIN_ANSWERS / compute_mean_answer_rate(problem) - 1e-9)

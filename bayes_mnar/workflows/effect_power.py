"""The power of `estimate`'s two-sided test of a coefficient, such as a treatment effect.

The source gives the estimate's variance, and the user the effect. So the power is the chance that
the interval excludes the value which lies that effect away from the truth.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from bayes_mnar import limits
from bayes_mnar.design import Design
from bayes_mnar.design.estimate_objective import variance_tables, variances
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.request import Request
from bayes_mnar.design.standard_error import target_of
from bayes_mnar.display import format_number
from bayes_mnar.errors import DesignError, FitError, format_list, warn
from bayes_mnar.estimators.targets import interaction_notes, solve
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.empirical_prior import planning_draws
from bayes_mnar.parameter_draws.posteriors import Posteriors
from bayes_mnar.simulation.accuracy import Estimator
from bayes_mnar.simulation.engine import batch_size
from bayes_mnar.simulation.stages import Population
from bayes_mnar.simulation.waves import WaveFieldwork

TRIALS = 2000
_DRAWS = 200


class Trials(NamedTuple):
    """The shares of simulated trials that detect the effect, that reject the truth, or neither."""

    power: float
    false_alarms: float
    failed: float


def require_effect(effect: Any, source: Any, request: Request, odds_ratio: float | None) -> None:
    """Refuse what the power for an effect cannot be found with."""
    is_number = isinstance(effect, Real) and not isinstance(effect, bool)
    if not (is_number and 0 < abs(effect) < math.inf):
        raise DesignError(
            f"effect is a number other than 0, in the target's units, not {effect!r}."
        )
    if isinstance(source, Posteriors):
        raise DesignError(
            "An effect is that on one outcome. Find the budget for the primary outcome, from "
            f"posteriors.of({source.outcomes[0]!r}) or a formula with no other."
        )
    faults = {
        "Name the effect with target= (--target), as in 'y ~ arm + baseline'": not request.target,
        "odds_ratio= (--odds-ratio) is for the test for MNAR. Leave it out": odds_ratio is not None,
        "Its power is for one wave. Leave out waves= (--waves)": len(request.waves) > 1,
        "It needs purpose='estimate' or 'both'": not request.estimates,
    }
    for text in filter(faults.get, faults):
        raise DesignError(f"effect= (--effect) asks for the power to detect an effect. {text}.")


def at_effect(source: Any, size: float, formula: str | None) -> Any:
    """A study's fit to a binary outcome, moved so that the target's first coefficient is `size`.

    The variance of a log odds ratio depends on its size, and the respondents show only the effect
    so far. The units with the term's least value, who are the controls, keep their risk.
    """
    draws = planning_draws(source)
    target, names = target_of(draws, formula), draws.terms.names["beta"]
    if draws.study is None or draws.origin is not None or not target.logistic:
        return source
    basis = target.basis(frame := draws.covariates.points(4096))
    row = next(at for at, owner in enumerate(basis.owners) if owner.degree)
    if not {basis.names[row], "Intercept"} <= set(names):
        return source
    at, units, terms = names.index(basis.names[row]), draws.units_at(frame), basis(frame)

    def moved(coefficient: float) -> Draws:
        beta = draws.beta.copy()
        beta[:, names.index("Intercept")] += (beta[:, at] - coefficient) * units.x[at].min()
        beta[:, at] = coefficient
        return draws.with_values(beta=beta)

    # Covariates that the target lacks make its odds ratio smaller than the model's.
    coefficient, weights = size, draws.covariates.weights(frame)
    try:
        for _ in range(5):
            risks = moved(coefficient).take(draws.spaced(20)).law(units).mean.mean(axis=0)
            coefficient += size - solve(terms, risks, weights, logistic=True)[0][row]
    except FitError as error:
        raise DesignError(
            f"An effect of {size:g} would put one arm's risk at 0 or 1. For a binary outcome, "
            "effect= (--effect) is a log odds ratio, such as 0.69 for twice the odds."
        ) from error
    return moved(coefficient)


@dataclass(frozen=True, eq=False)
class Effect:
    """A stated `size` of the target's first coefficient, for a `problem` with sources `parts`."""

    size: float
    problem: Problem
    parts: Sequence[Any]
    shares: Floats
    replicates: int
    seed: int
    _trials: dict[Any, Trials] = field(default_factory=dict, init=False)
    _made: dict[int, tuple[Population, Estimator]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        limits.require_whole_number(
            "replicates", self.replicates, minimum=0, maximum=limits.MAX_REPLICATES
        )
        model = self._estimand.target.model
        if not model.covariates:
            raise DesignError(f"An effect needs a target such as '{model.response} ~ arm'.")
        if len(names := self._estimand.names) > 1:
            raise DesignError(
                f"An effect is one coefficient, and the target's first term has {format_list(names)}. "
                "Give each arm but the control a term of its own, with the one that matters first, "
                f"as in \"{model.response} ~ I(arm == 'b') + I(arm == 'c')\"."
            )

    @property
    def _estimand(self) -> Any:
        return variance_tables(self.problem)[0][0][0].estimand

    @property
    def words(self) -> str:
        """The effect, as in "an effect of 2 of arm on y"."""
        target = self._estimand.target
        outcome = "the log odds of " * target.logistic + target.model.response
        return f"an effect of {self.size:g} of {self._estimand.names[0]} on {outcome}"

    def power(self, design: Design, size: float | None = None) -> float:
        """The predicted power, as a mean over the draws.

        With few answers, the estimator loses by fitting its own regression to them, and its
        interval has few degrees of freedom. Both are allowed for to first order.
        """
        problem, group = design.problem, design.problem.groups[0]
        tables, owner = variance_tables(problem)
        complete = np.concatenate([table.complete for table, _ in tables])[owner]
        hidden = np.concatenate([table.hidden @ table.mass for table, _ in tables])[owner]
        missing = np.maximum(problem.expected_missing, 1)
        variance = variances(problem, design.rule)
        second = np.maximum(variance - complete, 0)
        answers = missing * hidden / np.maximum(hidden + second, 1e-300)
        variance = variance + second * min(len(group.terms.names["beta"]), 3) / answers
        of_answers = np.minimum((variance - complete + hidden) / variance, 1)
        unsteady = 3 * (of_answers**2 / answers + (1 - of_answers) ** 2 / (group.n - missing + 1))
        freedom = np.clip(2 / np.maximum(unsteady - 1 / group.n, 1e-9), 1, group.n)
        if (survey := group.covariates.survey_design) is not None:
            freedom = np.minimum(freedom, survey.degrees_of_freedom(np.ones(group.n, dtype=bool)))
        critical = -special.stdtrit(freedom, problem.alpha / 2)
        # The interval is longer on the side to which its errors happen to be skewed.
        skewness = np.sqrt(15 * of_answers**3 / (2 * np.pi)) / answers
        critical = critical + skewness * (2 * special.ndtri(problem.alpha / 2) ** 2 + 1) / 6
        centre = abs(size or self.size) / np.sqrt(variance)
        # Student's statistic is a normal one over an estimated standard error.
        spread, mean = np.sqrt(1 + critical**2 / (2 * freedom)), critical * (1 - 0.25 / freedom)
        each = special.ndtr((centre - mean) / spread) + special.ndtr((-centre - mean) / spread)
        return float(problem.weights @ each)

    def simulated(self, design: Design) -> float:
        """The share of simulated trials that detect the effect, or NaN without replicates."""
        return self.trials(design).power if self.replicates else math.nan

    def trials(self, design: Design) -> Trials:
        """Whole trials: outcomes, who lacks them, the contacts, their answers and the estimate."""
        if (key := (design.rule, design.budget.n_recover, design.budget.money)) not in self._trials:
            found = [share * self._run(at, design) for at, share in enumerate(self.shares) if share]
            self._trials[key] = Trials(*map(float, np.sum(found, axis=0)))
        return self._trials[key]

    def _source(self, at: int) -> tuple[Population, Estimator]:
        if at not in self._made:
            draws = planning_draws(self.parts[at])
            population = Population(draws.take(draws.spaced(_DRAWS)))
            self._made[at] = population, Estimator(population, self.problem.request.target)
        return self._made[at]

    def _run(self, at: int, design: Design) -> Floats:
        (population, estimator), request = self._source(at), design.request
        fieldwork = WaveFieldwork(population, design.rule, request, population.draws.model.g)
        rng, batch = make_rng(self.seed, "trials", at), batch_size(population.draws.n)
        ends = np.full((count := math.ceil(self.shares[at] * self.replicates), 2), np.nan)
        for start in range(0, count, batch):
            studies = population.generate(rng, min(batch, count - start))
            lists = fieldwork.lists(studies, rng.random((4, *studies.rows.shape)))
            for index, draw in enumerate(studies.draw):
                study = fieldwork.gathered(studies, lists, 0, index)
                if study.chance.all() and (
                    found := estimator.errors(study, draw, 1 - request.alpha)
                ):
                    ends[start + index] = found.low[0], found.high[0]
        low, high = ends.T
        rejects = [(low > null) | (high < null) for null in (-self.size, 0)]
        return np.mean([*rejects, np.isnan(low)], axis=1)

    def performance(self, design: Design) -> list[str]:
        """What a design gives, in words."""
        rate = design.budget.answering(design.problem.groups[0].covariates.points(4096)).mean()
        who = "every contact answers" if rate == 1 else f"{rate:.0%} of the contacts answer"
        power, seen = self.power(design), self.simulated(design)
        return [
            f"If {who}, the estimate has a standard error of about {design.se:.3g}, and the power "
            f"to detect {self.words} is {power:.2f}"
            + f" by the formula and {seen:.2f} in simulated trials" * (abs(seen - power) > 0.03)
            + "."
        ]

    def out_of_reach(self, everyone: Design, power: float, most: float) -> str:
        """That no budget reaches `power`, and what would."""
        aim = min(power + max(self.power(everyone) - most, 0), (1 + power) / 2)
        size = optimize.brentq(
            lambda s: self.power(everyone, s) - aim, 1e-9 * everyone.se, 1e6 * everyone.se
        )
        units = self.problem.groups[0].n * (size / self.size) ** 2
        text = (
            f"No budget reaches power {power:g} to detect {self.words}: following up every missing "
            f"unit gives {most:.2f}."
        )
        if size <= abs(self.size):  # The formula is too far above the simulation to extend it.
            return f"{text} Try a scenario with more units."
        if not self._estimand.target.logistic:  # Another log odds ratio has another variance.
            text += f" That detects an effect of about {size:.3g} with power {power:g}."
        return (
            f"{text} For the stated effect the study would need about "
            f"{round(units, 2 - len(str(int(units)))):,.0f} units, again with all followed up."
        )

    def _doubts_of_the_term(self) -> tuple[str, ...]:
        """Warnings that the first coefficient may not be the difference between the arms."""
        basis, name = self._estimand.basis, self._estimand.names[0]
        terms, row = basis(self.problem.groups[0].covariates.points(4096)), basis.names.index(name)
        arms = [n for n, own in zip(basis.names, terms, strict=True) if len(np.unique(own)) == 2]
        if arms and name not in arms:
            text = (
                f"The effect is taken as that of one unit of {name}, the target's first term. If "
                f"you meant {format_list(arms)}, put that term first in target= (--target)."
            )
            return (warn(text),)
        return interaction_notes(basis.names, terms, row)

    def notes(self, design: Design) -> list[str]:
        """Which test it is, what the power takes for granted, and how its simulation went."""
        target, group = self._estimand.target, self.problem.groups[0]
        notes = [
            f"The power is that of the two-sided test at the {self.problem.alpha:g} level of "
            f"{self._estimand.names[0]} in {target}, as estimate computes it. It is not the power "
            "of the test for MNAR. Whether a contact answers is taken not to depend on its "
            "outcome, given the covariates."
        ]
        notes += self._doubts_of_the_term()
        if group.study is not None:
            notes.append(
                "The respondents give the variances: if the missing outcomes vary more than "
                "theirs, the power is lower. The effect is the stated one. So this is the power of "
                "trials like this one, and not the chance of success given "
                "the difference between the arms that has been seen so far."
            )
        if target.logistic or not group.model.outcome_family.is_normal:
            pairs = enumerate(self.shares)
            own = sum(share * self._source(at)[1].typical()[0] for at, share in pairs if share)
            text = (
                "For this outcome the variance depends on the effect, and is that under an "
                f"effect of {format_number(float(f'{own:.3g}'))}."
            )
            remedy = "Set the scenario's beta to give the stated one."
            if group.study is not None:
                remedy = "The power may be off. Check it with a scenario that has the stated one."
            far = abs(own - self.size) > abs(self.size) / 4
            notes.append(warn(f"{text} {remedy}") if far else text)
        if target.logistic and not self.replicates:
            text = "For a rare outcome the formula can overstate the power by far. Simulate it"
            notes.append(warn(f"{text}: leave out replicates= (--replicates)."))
        if self.replicates:
            seen = self.trials(design)
            error = math.sqrt(seen.power * (1 - seen.power) / self.replicates)
            notes.append(
                f"Simulated over {self.replicates:,} trials (standard error {error:.2g}, seed "
                f"{self.seed}). The interval missed the true effect in {seen.false_alarms:.1%}."
                + f" {seen.failed:.1%} had no interval, and count as detecting nothing."
                * (seen.failed > 0)
            )
        return notes

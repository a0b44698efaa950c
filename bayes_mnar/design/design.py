"""The design that users hold, and the searches that say how much better it could be.

How well a rule does: its power, criteria and standard error under the draws.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.design import description
from bayes_mnar.design.algorithms import NONCENTRALITY
from bayes_mnar.design.budget import Budget
from bayes_mnar.design.criteria import power_of
from bayes_mnar.design.estimate_objective import variance_tables, variances
from bayes_mnar.design.favoured import favoured
from bayes_mnar.design.graded.search import GradedSearch, refusal
from bayes_mnar.design.joint_power import (
    Forecast,
    forecast,
    information_fractions,
    power_by_noncentrality,
)
from bayes_mnar.design.objective import Risk, efficiency
from bayes_mnar.design.outcome_importance import contact_chances, draws_others
from bayes_mnar.design.points import MAX_DESIGN_ROWS
from bayes_mnar.design.pooled import PooledProblem
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.region.cuboid import CuboidSearch
from bayes_mnar.design.request import Purpose, Request
from bayes_mnar.display import Result, Text
from bayes_mnar.errors import DesignError, suggest_name
from bayes_mnar.frames import as_pandas
from bayes_mnar.hypothesis_tests.looks import Looks
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.priors import Priors, PsiFrom
from bayes_mnar.model.region import EVERYONE, Region, Rule, Shape
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.unequal_sampling import inclusion
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.empirical_prior import empirical_weights, planning_prior
from bayes_mnar.parameter_draws.varying_psi import VaryingPsi
from bayes_mnar.plots.designs import plot_frontier
from bayes_mnar.plots.rules import plot_rule

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_FLATTENED = 1.15


def _first_detected(sizes: Floats, shortfall: Floats) -> float | None:
    """The least size of psi that has the noncentrality needed, of which a draw has 1 / `shortfall`.

    Near a draw the noncentrality grows as psi squared. For a bounded outcome it levels off further
    out, so only the draws about the first crossing count, and a curve that has flattened short of
    it is not extended.
    """
    order, width = np.argsort(sizes), len(sizes) // 10 + 1
    windows = np.lib.stride_tricks.sliding_window_view(order, width)
    implied = np.median((sizes * np.sqrt(shortfall))[windows], axis=1)
    if (reached := np.median(shortfall[windows], axis=1) <= 1).any():
        return float(implied[reached.argmax()])
    return float(implied[-1]) if implied[-1] < _FLATTENED * implied[len(implied) // 2] else None


@dataclass(frozen=True, eq=False, repr=False)
class Design(Result):
    """Whom to follow up, and how well the test and the estimate will then do.

    `robust_design`, `local_design` and `evaluate` make one. Its numbers are means over the draws.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> design = bm.local_design(bm.load_scenario("example1"), c1=0.3)
    >>> round(design.power, 2), round(design.random.power, 2)
    (0.61, 0.49)
    """

    rule: Rule
    problem: Problem
    risk: Risk
    searched: tuple[str, ...] | None
    """The covariates that the search could use, or None for a rule that was only evaluated."""
    priors: Priors | None = None
    """The user's priors, if the draws came from a fit or from priors."""
    psi_from: PsiFrom | None = None
    notes: tuple[str, ...] = ()
    source: Any = None
    """The posterior or the draws behind the design, if there is just one such source."""

    @property
    def shape(self) -> Shape:
        """``"cuboid"`` for a region, or ``"graded"``."""
        return self.rule.shape

    @property
    def region(self) -> Region:
        """The recovery region C_A."""
        if isinstance(self.rule, Region):
            return self.rule
        raise _NoRegion(
            "A graded design has no region. Use .probability(data) for each unit's chance of "
            "contact, or .favoured() for a summary."
        )

    @property
    def request(self) -> Request:
        """What was asked for: the budget, the purpose, the target and the level."""
        return self.problem.request

    @property
    def budget(self) -> Budget:
        """c1, n* or money."""
        return self.problem.budget

    @property
    def model(self) -> SelectionModel:
        """The model of the draws; of the first scenario if they differ."""
        return self.problem.groups[0].model

    @property
    def algorithm(self) -> Literal[1, 2]:
        """1 for the noncentrality, 2 for the variance."""
        return self.risk.objective.algorithm

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The names of the outcomes, the primary one first."""
        return tuple(part.groups[0].model.outcome for part in self.problem.outcomes)

    def of(self, outcome: str) -> Self:
        """The same contacts, for one of the outcomes as if it were tested alone."""
        if outcome not in self.outcomes:
            raise DesignError(
                f"{outcome!r} is no outcome here. {suggest_name(outcome, self.outcomes)}"
            )
        if not self.problem.has_several_outcomes:
            return self
        part = self.problem.outcomes[self.outcomes.index(outcome)]
        risk, priors = (
            Risk.unchecked(part, self.risk.objective),
            getattr(part.source, "priors", None),
        )
        return replace(
            self, problem=part, risk=risk, searched=None, priors=priors, source=part.source
        )

    @property
    def is_one_test(self) -> bool:
        """Whether there is one outcome and one look, as in the paper."""
        return not self.problem.has_several_outcomes and len(self.request.waves) == 1

    @property
    def forecast(self) -> Forecast:
        """What the test over all outcomes and waves does."""
        weights = [self.risk.weights, *(part.weights for part in self.problem.others)]
        return forecast(self.problem, self.rule, weights)

    @property
    def by_draw(self) -> pd.DataFrame:
        """The results under each draw or scenario, with its weight."""
        if self.problem.has_several_outcomes:
            return self.forecast.by_draw.drop(columns="spent")
        metrics = self.problem.metrics(self.rule).drop(columns=["wald", "uniform", "needed"])
        power = metrics["power"] if self.is_one_test else self.forecast.by_draw["power"]
        return metrics.assign(power=power, weight=self.risk.weights)

    def mean_of(self, name: str) -> float:
        """The weighted mean of a column of `Problem.metrics`."""
        return float(self.risk.weights @ self.problem.metrics(self.rule)[name].to_numpy())

    @property
    def power(self) -> float:
        """The power of the test, from the noncentral chi-square distribution."""
        return self.mean_of("power") if self.is_one_test else self.forecast.mean_of("power")

    @property
    def expected_contacts(self) -> float:
        """The mean number of contacts, if the waves stop once the test rejects."""
        return self.n_recover * (1.0 if self.is_one_test else self.forecast.mean_of("spent"))

    @property
    def empirical_weights(self) -> Floats | None:
        """If psi follows the wide default prior: the draws' weights under the empirical one."""
        if self.problem.has_several_outcomes or not self.problem.sampled:
            return None
        if planning_prior(self.source) != "default":
            return None
        return empirical_weights(self.problem.groups[0].psi, self.risk.weights)

    @property
    def empirical_power(self) -> float | None:
        """If `power` rests on the wide default prior of psi: the same under the empirical one."""
        if self.problem.has_several_outcomes:
            each = [self.of(name).empirical_weights for name in self.outcomes]
            if all(own is None for own in each):
                return None
            pairs = zip(each, self.problem.outcomes, strict=True)
            masses = [part.weights if own is None else own for own, part in pairs]
            return forecast(self.problem, self.rule, masses).mean_of("power")
        weights = self.empirical_weights
        return None if weights is None else float(weights @ self.by_draw["power"].to_numpy())

    @property
    def noncentrality(self) -> float:
        """q + Delta - tr(A), the criterion of Algorithm 1."""
        return self.mean_of("noncentrality")

    @property
    def variance(self) -> float | None:
        """The variance of the estimate of psi, the criterion of Algorithm 2. None for a vector."""
        value = self.mean_of("variance")
        return None if np.isnan(value) else value

    @property
    def purpose(self) -> Purpose:
        """``"test"``, ``"estimate"`` or ``"both"``."""
        return self.problem.request.purpose

    @property
    def target(self) -> str:
        """What `se` is the standard error of, in words."""
        return str(variance_tables(self.problem)[0][0][0].estimand)

    @property
    def se(self) -> float:
        """The standard error of `estimate`. It is infinite if some missing units have no chance."""
        counted = self.risk.weights > 0
        return float(
            np.sqrt(self.risk.weights[counted] @ variances(self.problem, self.rule)[counted])
        )

    @property
    def critical_value(self) -> float:
        """How many standard errors the 95% interval of `estimate` reaches, after the last wave.

        It exceeds 1.96 by the allowance for the looks, and for a survey's degrees of freedom.
        """
        fractions = information_fractions(self.problem, self.rule)
        level = Looks.at(fractions, spending=self.request.spending).interval_level(0.95)
        survey = self.problem.groups[0].covariates.survey_design
        if survey is None:
            return float(special.ndtri((1 + level) / 2))
        return float(special.stdtrit(survey.degrees_of_freedom(), (1 + level) / 2))

    @property
    def margin(self) -> float:
        """The margin of error: half the width of that interval."""
        return self.critical_value * self.se

    @property
    def bias_se(self) -> float:
        """The standard error of the difference between `estimate` and the answer under MAR."""
        tables, owner = variance_tables(self.problem)
        # The two share the error that complete data would leave. The respondents add their own.
        rest = [
            table.hidden / np.maximum(1 - table.missing, 0.02) @ table.mass
            - table.complete
            - table.of_skipped
            for table, _ in tables
        ]
        return float(np.sqrt(self.se**2 + self.risk.weights @ np.concatenate(rest)[owner]))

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
        (group, *others), metrics = self.problem.groups, self.problem.metrics(self.rule)
        if others or not self.problem.sampled or group.psi.shape[1] > 1:
            return ()
        if isinstance(self.source, VaryingPsi) or self.problem.has_several_outcomes:
            return ()
        grid, survey = np.geomspace(1, 200, 400), group.covariates.survey_design
        powers = power_of(
            grid, 1, self.problem.alpha, survey.degrees_of_freedom() if survey else None
        )
        if not self.is_one_test:
            powers = power_by_noncentrality(self.problem, self.rule, grid)
        ratio = np.interp(0.8, powers, grid) / np.maximum(metrics["uniform"].to_numpy(), 1e-12)
        psi, found = group.psi[:, 0], []
        for sign in (1, -1):
            own = (sign * psi > 0) & (self.risk.weights > 0)
            if own.any() and (size := _first_detected(sign * psi[own], ratio[own])):
                found.append(sign * size)
        return tuple(found)

    @property
    def c2(self) -> float:
        """The share of the region's respondents that the test uses."""
        return self.mean_of("c2")

    @property
    def c_star(self) -> float:
        """c* of Theorem 1. For a graded design, its mean over the units that have a chance."""
        return self.mean_of("c_star")

    @property
    def n_recover(self) -> float:
        """n* for the study behind the draws, or else the expected number of contacts."""
        study = self.problem.study
        if study is not None and self.budget.money is None:
            return self.budget.count(study.sample.n_contactable)
        if study is not None and draws_others(study):
            at, chance = contact_chances(study, self.budget, self.rule)
            return float(chance[study.sample.contactable[at]].mean() * study.sample.n_contactable)
        return self.mean_of("recovered")

    @property
    def share_capped(self) -> float:
        """The share of draws under which the region holds too few missing units for the budget."""
        return float(self.risk.weights @ (self.problem.metrics(self.rule)["needed"] > 1 + 1e-6))

    def power_interval(self, level: float = 0.9) -> tuple[float, float]:
        """The central interval of the power over the draws."""
        tail = (1 - require_proportion("level", level)) / 2
        power, weights = self.by_draw[["power", "weight"]].to_numpy().T
        ends = np.quantile(power, [tail, 1 - tail], weights=weights, method="inverted_cdf")
        return float(ends[0]), float(ends[1])

    @property
    def random(self) -> Self:
        """Random recovery, under the same draws and budget."""
        return replace(self, rule=EVERYONE, searched=None, notes=())

    def with_rule(self, rule: Rule) -> Self:
        """Another rule under the same draws and budget, such as the region after enlargement."""
        return self if rule == self.rule else replace(self, rule=rule)

    @property
    def criterion(self) -> float:
        """The value of the criterion. For several outcomes it is relative to random recovery."""
        if self.problem.has_several_outcomes:
            pooled = PooledProblem.of_outcomes(self.problem)
            risk = pooled.risk(self.risk.objective, self.risk.criterion)
            own, random = (risk.value(pooled.values(risk, rule)) for rule in (self.rule, EVERYONE))
            return own / random
        return abs(self.risk.value(self.risk.values(self.problem, self.rule)))

    @cached_property
    def criterion_se(self) -> float | None:
        """The Monte Carlo error of the criterion: 0 for scenarios, and None for a worst case."""
        if self.problem.has_several_outcomes:
            return None
        return (
            self.risk.standard_error(self.risk.values(self.problem, self.rule))
            if self.problem.sampled
            else 0.0
        )

    @property
    def duality_gap(self) -> float | None:
        """For a graded design, the most that any rule could gain on it, as a share."""
        return self.rule.gap

    def probability(self, data: pd.DataFrame) -> pd.Series:
        """The chance that each row of `data` is contacted, if its outcome is missing.

        A plan rescales these a little, so that exactly n* units are drawn.
        """
        data = as_pandas(data)
        even = self.risk.weights @ np.minimum(self.problem.metrics(self.rule)["needed"], 1)
        values = self.rule.chance(data, even)
        return pd.Series(values, index=data.index, name="probability")

    @cached_property
    def population(self) -> tuple[pd.DataFrame, Floats, Floats]:
        """Rows of covariates, the missing units at each, and their chance of contact."""
        draws: Draws = self.problem.groups[0]
        frame = draws.covariates.points(MAX_DESIGN_ROWS if self.problem.rows else 4096)
        if draws.study is None:
            missing = draws.take(draws.spaced(50)).missing_probability(draws.units_at(frame))
        else:
            missing = draws.study.sample.contactable[None, frame.index].astype(float)
        counts = missing.mean(axis=0) * draws.n / len(frame)
        chance = self.probability(frame).to_numpy(copy=True)
        if self.shape == "graded":  # The rule may have been found for a budget nearby.
            chance = inclusion(chance, counts, self.n_recover, self.rule.floor)
        return frame, counts, chance

    def favoured(self) -> pd.DataFrame:
        """By covariate: the missing units, the contacts expected, and the chance of contact."""
        return favoured(*self.population)

    @property
    def by_outcome(self) -> pd.DataFrame:
        """Each outcome's importance, its power alone and in the joint test, and its precision."""
        return description.by_outcome(self)

    @cached_property
    def graded(self) -> "Design | None":
        """The graded design for the mean criterion, or None where there is none."""
        return best_graded(self)

    @property
    def efficiency(self) -> float | None:
        """The information on psi, as a share of the most that any rule can give."""
        return (
            None
            if self.problem.has_several_outcomes or self.graded is None
            else efficiency_against(self, self.graded)
        )

    def near_optimal(self, within: float = 0.01) -> pd.DataFrame:
        """The range of each bound over which the criterion stays within `within` of the best."""
        return bound_ranges(self, within)

    def frontier(self) -> pd.DataFrame:
        """The most power at each standard error, for a range of `se_tolerance`."""
        return frontier(self)

    def plot_frontier(self, ax: "Axes | None" = None) -> "Axes":
        """Power against standard error: the frontier, this design, and random recovery."""
        return plot_frontier(self.frontier(), self.target, ax)

    def details(self) -> Text:
        """The criterion with its Monte Carlo error, the duality gap, c2 and c*."""
        return Text(description.details(self))

    def plot(
        self, ax: "Axes | None" = None, *, x: str | None = None, y: str | None = None
    ) -> "Axes":
        """The chance of contact over the data, along the covariate `x`, or over `x` and `y`."""
        frame, missing, probability = self.population
        order = list(self.favoured().index.unique(0))
        return plot_rule(frame, missing, probability, self.rule, order, ax=ax, x=x, y=y)

    @property
    def title(self) -> str:
        return description.title(self)

    def to_frame(self) -> pd.DataFrame:
        return description.table(self)

    def brief(self) -> pd.DataFrame:
        return description.brief(self)

    def conclusion(self) -> str:
        return description.conclusion(self)


class _NoRegion(DesignError, AttributeError):
    """Lets `hasattr(design, "region")` tell the two shapes apart."""


def best_graded(design: Design) -> Design | None:
    """The graded design for the same problem and the mean criterion, if there is one."""
    if design.duality_gap is not None:  # It is certified as the best already.
        return design
    if (
        design.problem.has_several_outcomes
        or refusal(design.problem)
        or not design.problem.metrics(EVERYONE)["wald"].any()
    ):
        return None
    risk = replace(design.risk, criterion="mean")
    for_test = design.problem.asking(purpose="test", floor=None)
    rule = GradedSearch(for_test, risk.objective, None, every_draw=False).best(risk)
    return replace(design, rule=rule, risk=risk, searched=design.model.covariates, notes=())


def efficiency_against(design: Design, graded: Design) -> float:
    """The design's mean value, as a share of the upper bound that `graded` sets."""
    objective = design.risk.objective
    own, best = (
        design.risk.weights @ objective.utility(objective.values(design.problem, rule))
        for rule in (design.rule, graded.rule)
    )
    return float(np.minimum(efficiency(own, best) / (1 + (graded.duality_gap or 0.0)), 1.0))


def _require_one_outcome(design: Design, name: str) -> None:
    if design.problem.has_several_outcomes:
        raise DesignError(
            f"{name} takes a design for one outcome. Make one from that outcome's posterior, as in "
            f"robust_design(posteriors.of({design.outcomes[0]!r}), ...)."
        )


def bound_ranges(design: Design, within: float) -> pd.DataFrame:
    """The range of each bound over which the criterion stays within `within` of the best."""
    _require_one_outcome(design, "near_optimal")
    if design.searched is None:
        raise DesignError("Only a cuboid from local_design or robust_design has such ranges.")
    region = design.region
    search = CuboidSearch(
        design.problem, design.risk.objective, design.searched, every_draw=design.risk.every_draw
    )
    return search.near_optimal(design.risk, region, require_proportion("within", within))


def frontier(design: Design) -> pd.DataFrame:
    """The most power at each standard error, beside the design's and random recovery's."""
    _require_one_outcome(design, "frontier")
    both = design.problem.asking(purpose="both", floor=design.rule.floor or None)
    objective = NONCENTRALITY if design.purpose == "estimate" else design.risk.objective
    risk = replace(Risk.of(both, objective, "power", 0.2), weights=design.risk.weights)
    search = GradedSearch(both, objective, None, every_draw=False)
    points: list[tuple[float, float, float]] = []
    for search.tolerance in (0.0, 0.005, 0.02, 0.05, 0.1, 0.2, 0.4, 1.0):
        point = design.with_rule(search.best(risk))
        if not points or point.se > 1.001 * points[-1][1]:
            points.append((search.tolerance, point.se, point.power))
    # The search maximises Wald's form of the power, so a rule that it passed over can have more.
    least = points[0][1]
    for point in (design, design.random):
        if np.isfinite(point.se):
            points.append((max(point.se / least - 1, 0.0), point.se, point.power))
    rows: list[tuple[str, float, float, float]] = []
    for tolerance, se, power in sorted(points, key=lambda point: (point[1], -point[2])):
        if not rows or power > rows[-1][3]:
            rows.append(("frontier", tolerance, se, power))
    for name, point in (("this design", design), ("random recovery", design.random)):
        rows.append((name, np.nan, point.se, point.power))
    return pd.DataFrame(rows, columns=["design", "se_tolerance", "se", "power"])

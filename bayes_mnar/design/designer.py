"""From a problem to a `Design`: by a search for the best rule, or by evaluating a given one.

The designer settles what the user left open, builds the robust criterion, and hands it to the
search for the chosen shape: `design.region.cuboid` or `design.graded.search`.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_mnar.design.algorithms import NONCENTRALITY, PRECISION
from bayes_mnar.design.description import note_assumptions
from bayes_mnar.design.design import Design
from bayes_mnar.design.design_sources import name_sources
from bayes_mnar.design.estimate_objective import EstimateVariance, compute_estimate_variances
from bayes_mnar.design.graded.joint import JointSearch
from bayes_mnar.design.graded.search import GradedSearch
from bayes_mnar.design.objective import Criterion, Objective, Risk
from bayes_mnar.design.points import MAX_DESIGN_ROWS, build_points
from bayes_mnar.design.pooled import PooledProblem
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.region.cuboid import CuboidSearch
from bayes_mnar.design.region.enlargement import enlarge_for_budget, note_shortfall
from bayes_mnar.design.request import Request
from bayes_mnar.design.search_options import SearchOptions, choose_shape
from bayes_mnar.errors import DesignError, warn
from bayes_mnar.model.families import Normal
from bayes_mnar.model.region import EVERYONE, Rule, Shape
from bayes_mnar.notes import Kind, drop_notes
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import Advance, ignore_progress, run_tasks
from bayes_mnar.parameter_draws.draws import Draws, get_draws
from bayes_mnar.parameter_draws.posteriors import DesignSource

_MAX_DRAWS_IF_ALL_ARE_USED = 200
"""A criterion that needs every draw during the search is computed on no more than these."""
_PROGRESS_PER_SEARCH = 1.3
"""A search advances a progress bar by 1, and the evaluation of its rule takes the rest."""
_NEGLIGIBLE_MEAN = 0.1
"""A mean of psi within this many of its standard deviations from 0 has no meaningful sign."""
_MIN_RESPONDENTS = 1e-3
_N_DRAWS_FOR_RESPONDENTS = 20
_MAX_DUALITY_GAP = 0.01
"""A larger one gets a warning."""
_MIN_CONTACTS = 10
"""With fewer, large-sample results mean little."""
_NO_POWER = 1.5
"""A power below this multiple of the test's level counts as none."""


class Designer:
    """The search for the best design for one problem.

    Parameters
    ----------
    problem : Problem
        The draws and the request.
    options : SearchOptions
        How to search.
    n_weightings : int
        How many sets of weights on the draws it will serve, as in a sweep over priors.

    Attributes
    ----------
    problem : Problem
        The one given, or a thinned one if the criterion needs every draw.
    risk : Risk
        The robust criterion. For several outcomes it runs over their pooled draws.
    """

    def __init__(self, problem: Problem, options: SearchOptions, *, n_weightings: int = 1) -> None:
        """Check the options, and build the robust criterion and the search."""
        shape = choose_shape(problem.request, options)
        criterion = _choose_criterion(problem, options.criterion)
        if problem.request.purpose == "estimate":
            target = problem.get_target(problem.groups[0])
            options = replace(options, objective=EstimateVariance(target))
        objective = options.objective
        self.problem = problem
        self.risk = Risk.from_checked_choices(problem, objective, criterion, options.tail)

        self._search: CuboidSearch | GradedSearch
        if problem.has_several_outcomes:
            pooled = PooledProblem.from_outcomes(problem)
            self.risk = pooled.build_risk(objective, criterion)
            self._search = _build_pooled_search(pooled, shape, options)
            return

        use_every_draw = self.risk.needs_every_draw
        if use_every_draw:
            self.problem = problem.thin(_MAX_DRAWS_IF_ALL_ARE_USED)
            self.risk = Risk.from_checked_choices(self.problem, objective, criterion, options.tail)
        if shape == "graded":
            self._search = GradedSearch(
                self.problem, use_every_draw=use_every_draw, n_weightings=n_weightings
            )
        else:
            self._search = CuboidSearch(
                self.problem, options, use_every_draw=use_every_draw, n_weightings=n_weightings
            )
        if self.risk.is_relative:
            self.risk = replace(
                self.risk, optimal_values=self._search.find_optimal_values(self.risk)
            )

    def find_design(self, advance: Advance = ignore_progress, near: Rule | None = None) -> Design:
        """Find the best design. A rule that is known to be `near` it shortens the search."""
        return self.build_design(self.find_rule(None, advance, near))

    def find_rule(
        self,
        weights: Floats | None = None,
        advance: Advance = ignore_progress,
        near: Rule | None = None,
    ) -> Rule:
        """Find the best rule, under the problem's weights on the draws or under other `weights`.

        The searches take psi to be the same for everyone, and units to count equally. Where that
        is not so, *hedges* compete with their rule on expected power: rules that lie nearer to
        random recovery.
        """
        risk = self._reweight_risk(weights)
        candidates: list[Rule] = [self._search.find_best(risk, advance, near)]
        if self._tries_hedges:
            candidates += self._search.find_hedges(risk, advance)
        if len(candidates) == 1:
            return candidates[0]
        problem = self._search.problem  # For several outcomes, the pooled one.
        draw_weights = problem.weights if self.problem.has_several_outcomes else risk.weights
        return max(candidates, key=lambda rule: draw_weights @ problem.get_metrics(rule)["power"])

    def build_design(self, rule: Rule, weights: Floats | None = None) -> Design:
        """Evaluate a rule that the search found, under the problem's weights or other `weights`."""
        risk = self._reweight_risk(weights)
        if self.problem.has_several_outcomes:  # A design's criterion is over the primary's draws.
            risk = Risk.from_problem(self.problem, risk.objective, risk.criterion)
        design = Design(rule, self.problem, risk, searched=tuple(self._search.covariates))
        _precompute_figures(self.problem, rule)
        notes = [*self.problem.notes, *_note_weaknesses(design)]
        is_hedge = rule == EVERYONE or rule.floor > self._search.floor
        if self._tries_hedges and is_hedge:
            notes.append(
                "Because psi or the survey weights differ between units, rules nearer to random "
                "recovery were tried too. One of those had the highest power, and was chosen."
            )
        return replace(design, notes=tuple(notes))

    @property
    def n_progress_steps(self) -> float:
        """About how far finding the design advances a progress bar."""
        n_hedge_searches = self._search.n_hedge_searches if self._tries_hedges else 0
        return _PROGRESS_PER_SEARCH * (1 + n_hedge_searches)

    @property
    def _tries_hedges(self) -> bool:
        """Whether rules nearer to random recovery compete with the search's own."""
        return self.problem.has_unequal_units and self.problem.request.purpose != "estimate"

    def _reweight_risk(self, weights: Floats | None) -> Risk:
        return self.risk if weights is None else replace(self.risk, weights=weights)


def _choose_criterion(problem: Problem, criterion: Criterion | None) -> Criterion:
    """Return the user's criterion, or else "power" where psi's size matters, and else "mean"."""
    if criterion is not None:
        return criterion
    serves_test = problem.request.purpose != "estimate"
    if serves_test and any(_depends_on_size_of_psi(outcome) for outcome in problem.outcomes):
        return "power"
    return "mean"


def _depends_on_size_of_psi(problem: Problem) -> bool:
    """Tell whether the size of psi decides whom to follow up, over a sample of draws.

    It does beyond the paper's outcome, which is normal with one variance. The mean noncentrality
    would then serve the largest psi, which any design detects.
    """
    has_papers_outcome = all(
        group.model.outcome_family == Normal() and group.outcome_source is None
        for group in problem.groups
    )
    return problem.is_sampled and not has_papers_outcome


def _build_pooled_search(
    pooled: PooledProblem, shape: Shape, options: SearchOptions
) -> CuboidSearch | GradedSearch:
    """Return the search for one rule that serves several outcomes."""
    n_outcomes = len(pooled.members)
    if shape == "graded":
        return JointSearch(pooled, n_outcomes)
    return CuboidSearch(pooled, options, n_weightings=n_outcomes)


def choose_local_objective(draws: Draws, objective: Objective) -> Objective | None:
    """Return the objective for a design at the mean of `draws`, or None if none can choose one.

    Where the mean of psi is too close to 0 for its direction to mean anything, Algorithm 2 stands
    in for an objective that needs psi. That takes a sample of a scalar psi.
    """
    is_centred = (np.abs(draws.psi.mean(axis=0)) <= _NEGLIGIBLE_MEAN * draws.psi.std(axis=0)).all()
    if not (is_centred and objective.needs_psi):
        return objective
    return PRECISION if draws.psi.shape[1] == 1 and len(draws) > 1 else None


def _note_weaknesses(design: Design) -> list[str]:
    """Return notes on what limits a design that a search found. Two of them are warnings."""
    notes: list[str] = []
    if (design.duality_gap or 0) > _MAX_DUALITY_GAP:
        notes.append(
            warn(
                "The search for the design did not converge fully. The design is valid, but "
                f"another could be up to {design.duality_gap:.1%} better (the duality gap). Use "
                "compare_designs() to check it against random recovery."
            )
        )
    if design.request.serves_estimate and not np.isfinite(design.se):
        notes.append(
            warn(
                "With floor=0 some missing units cannot be selected, so there is no estimate for "
                "the whole sample. Give a positive floor=."
            )
        )
    if design.n_recover < _MIN_CONTACTS:
        notes.append(
            "The predictions are large-sample approximations, and are unreliable for under "
            f"{_MIN_CONTACTS} contacts. Check them with simulate_power()."
        )
    if _is_decided_by_powerless_draws(design):
        notes.append(
            "The worst draws have psi near 0, where no design has power. Use "
            f"criterion='{design.risk.criterion}_efficiency', which compares each draw with its "
            "own best design."
        )
    return notes


def _is_decided_by_powerless_draws(design: Design) -> bool:
    """Tell whether the criterion counts only the worst draws, and those have next to no power."""
    risk = design.risk
    if risk.is_average or risk.is_relative or not risk.objective.needs_psi:
        return False
    metrics = design.problem.get_metrics(EVERYONE)
    tail_weights = risk.weigh_draws(metrics["noncentrality"].to_numpy())
    return bool(tail_weights @ metrics["power"].to_numpy() < _NO_POWER * risk.alpha)


# A rule that is given.


def evaluate_rule(problem: Problem, rule: Rule, name: str = "The region") -> Design:
    """Evaluate `rule` as a plan would use it, after checking that it suits the problem.

    A region that is too small for the budget is enlarged, with a note that calls it `name`.
    """
    for outcome in problem.outcomes:
        for group in outcome.groups:
            _require_rule_suits(group, rule)
    used_rule = enlarge_for_budget(problem, rule)
    notes = problem.notes + note_shortfall(problem, rule.support, used_rule.support, name)
    _precompute_figures(problem, used_rule)
    risk = Risk.from_problem(problem, NONCENTRALITY)
    return Design(used_rule, problem, risk, searched=None, notes=notes)


def _require_rule_suits(group: Draws, rule: Rule) -> None:
    """Refuse a rule that does not fit the draws' link or covariates, or holds no respondents."""
    rule.require_link(group.model.g)
    rule.support.check(group.covariates.reference)
    if group.study is None:
        points = build_points(group, rule.support, rough=True)
        draws = group.take(group.space_evenly(_N_DRAWS_FOR_RESPONDENTS))
        n_respondents = float(
            np.max((1 - draws.compute_missing_probability(points.units)) @ points.mass)
        )
    else:
        n_respondents = float(rule.support.rate(group.study.frame) @ ~group.study.missing)
    if n_respondents < _MIN_RESPONDENTS:
        raise DesignError(
            f"The region ({rule}) has no respondents, so recovered outcomes would have "
            "nothing to be compared with. Widen it."
        )


def _precompute_figures(problem: Problem, rule: Rule) -> None:
    """Compute the rule's metrics now, so that any failure shows. Outcomes run in parallel."""
    if not problem.has_several_outcomes:
        problem.prepare_with_random(rule)
        return
    # A graded rule caches its rates, which the tasks then share.
    rule.rate(problem.groups[0].covariates.select_points(MAX_DESIGN_ROWS))
    list(run_tasks(partial(_precompute_outcome, rule=rule), problem.outcomes))


def _precompute_outcome(outcome: Problem, rule: Rule) -> None:
    """Cache one outcome's metrics and estimate's variance, under `rule` and random recovery."""
    outcome.prepare_with_random(rule)
    for compared_rule in dict.fromkeys((rule, EVERYONE)):
        outcome.get_metrics(compared_rule)
        compute_estimate_variances(outcome, compared_rule)


# A design, and what it was made from.


def attach_source(design: Design, source: DesignSource) -> Design:
    """Return the design with the notes of the `source` of its draws, and on its own assumptions.

    If that is a single sample, such as a posterior, the design also records it and its priors.
    """
    parts = list(name_sources(source).values())
    source_notes = [note for part in parts for note in getattr(part, "notes", ())]
    notes = [
        *drop_notes(source_notes, Kind.POSTERIOR_ONLY),
        *note_assumptions(design.problem),
        *design.notes,
    ]
    design = replace(design, notes=tuple(dict.fromkeys(notes)))
    primary = design.problem.source or parts[0]  # Of several outcomes, the primary's posterior.
    is_one_sample = len(parts) == 1 and len(get_draws(primary)) > 1
    if not is_one_sample:
        return replace(design, priors=None, psi_from=None, source=None)
    return replace(
        design,
        priors=getattr(primary, "priors", None),
        psi_from=getattr(primary, "psi_from", None),
        source=parts[0],
    )


def get_rule(design: object) -> Rule:
    """Return the rule of a design, or a region itself. Anything else is refused."""
    rule = design.rule if isinstance(design, Design) else design
    if not isinstance(rule, Rule):
        raise DesignError(
            f"Expected a design or a Region such as Region({{'x': (None, 4.5)}}), not a "
            f"{type(design).__name__}."
        )
    return rule


def get_request(design: object) -> Request | None:
    """Return the request that a design was made for, or None for a plain region."""
    return design.request if isinstance(design, Design) else None

"""The robust design under each of several priors, and one design for them all.

This is what `prior_sensitivity` computes before a follow-up.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.bayes.fitting import split_priors_by_outcome
from bayes_mnar.bayes.results.named_draws import resolve_term
from bayes_mnar.design import Design
from bayes_mnar.design.description import is_se_shown
from bayes_mnar.design.designer import Designer, attach_source, evaluate_rule
from bayes_mnar.design.monte_carlo import compute_monte_carlo_error
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.request import Request
from bayes_mnar.design.search_options import SearchOptions
from bayes_mnar.display import Result, narrow_table
from bayes_mnar.errors import (
    DesignError,
    ModelError,
    format_list,
    merge_outcome_notes,
    run_for_each_outcome,
)
from bayes_mnar.model.priors import get_term_priors, is_empirical
from bayes_mnar.notes import Kind, drop_notes
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import progress_bar
from bayes_mnar.parameter_draws.draws import Draws, concatenate_draws
from bayes_mnar.parameter_draws.empirical_prior import classify_psi_prior, compute_empirical_weights
from bayes_mnar.parameter_draws.posteriors import Posteriors
from bayes_mnar.plots.designs import plot_power_across_priors
from bayes_mnar.plots.priors import Panel, plot_against_prior, plot_power_by_prior
from bayes_mnar.workflows.budget_search import (
    OPTIMAL,
    BudgetSearch,
    Goal,
    check_families,
    compute_mean_cost,
)
from bayes_mnar.workflows.plausible_psi import ONE_SD_QUANTILES, find_yardsticks
from bayes_mnar.workflows.prior_sweep import (
    PriorVariant,
    Refittable,
    SweepOptions,
    collect_variant_notes,
    require_refittable,
    sweep_priors,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ALL_PRIORS = "all priors"
"""The name of the one design that is made for all the priors."""

_N_RESAMPLED_DRAWS = 200
_NEGLIGIBLE_LOSS = 0.005
# The pooled draws are thinned to the largest of these three numbers.
_MIN_POOLED_DRAWS = 400
_POOLED_DRAWS_PER_PRIOR = 60
_POOLED_DRAWS_PER_FIT = 200


@dataclass(frozen=True, eq=False, repr=False)
class DesignSensitivity(Result):
    """The robust design under each prior, and one design for them all.

    `prior_sensitivity` returns it before a follow-up. `table` has a row for each prior and one for
    ``all priors``, with these columns:

    - ``rule``: whom the design follows up.
    - ``power``, ``power se``: the predicted power under that prior, and its Monte Carlo error.
    - ``random``: the power of random recovery.
    - ``n_recover``: the smallest budget whose predicted power is `target_power`, if one was given.
      It is NaN if even a complete follow-up has less.
    - ``se``: the standard error of the estimate.
    - ``worst loss``: the most power that the design loses if another prior is right.
    - ``contacts shared``: the largest share of contacts that the design can have in common with the
      first prior's design.
    - ``method``, ``Pareto k``, ``effective draws``: whether the draws were reweighted or refitted,
      and the diagnostics of the reweighting.
    """

    designs: dict[str, Design]
    """The design under each prior."""
    robust: Design
    """The design with the highest mean efficiency across the priors."""
    cross: pd.DataFrame
    """Expected power when designed under one prior (rows) with the truth from another (columns)."""
    table: pd.DataFrame
    notes: tuple[str, ...] = ()
    target_power: float | None = None
    """The power for which the column `n_recover` gives the budget, if one was asked for."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the table `cross`, shaded by the power lost. If none is, plot the power by prior."""
        loss = self.cross.max() - self.cross
        if loss.max(axis=None) >= _NEGLIGIBLE_LOSS:
            return plot_power_across_priors(loss, self.cross, ax)
        title = f"The designs agree: none loses as much as {_NEGLIGIBLE_LOSS:g} of power to another"
        return plot_power_by_prior(self.table.drop(ALL_PRIORS)[["power", "random"]], title, ax)

    def figure(self, term: str | None = None) -> "Figure":
        """Draw the region's edges, the power and any budget against the prior's location and scale.

        The empirical prior and `covariate_psi` are marked, to show what sizes are plausible.

        Parameters
        ----------
        term : str, optional
            The term of psi whose prior varies. The default is the first.

        Returns
        -------
        matplotlib.figure.Figure
            A row of panels for each edge, the power and `n_recover`. There is a column for the
            location, which is the prior's median, and one for the scale, which is half the width
            of its central 68%.
        """
        if self.robust.problem.has_several_outcomes:
            raise DesignError(
                "figure() is for one outcome. Use plot(), or call prior_sensitivity() on "
                f"posteriors.of({self.robust.outcomes[0]!r})."
            )
        draws = self.robust.problem.groups[0]
        term = resolve_term("psi", term, draws.terms.names["psi"])
        measures = {name: _measure_prior(design, term) for name, design in self.designs.items()}
        priors = pd.DataFrame.from_dict(measures, orient="index", columns=["location", "scale"])
        if priors.duplicated().any() or len(priors) < 2:
            raise DesignError(
                f"figure() needs priors that each give psi[{term}] a different location or scale, "
                "such as those from prior_grid(). For these priors, use plot()."
            )
        panels = self._list_edge_panels()
        panels.append(Panel("predicted power", self.table[["power", "random"]]))
        if self.target_power is not None:
            label = f"contacts for power {self.target_power:g}"
            panels.append(Panel(label, self.table[["n_recover"]]))
        return plot_against_prior(priors, panels, term, find_yardsticks(draws))

    def _list_edge_panels(self) -> list[Panel]:
        """Return a panel for each edge that is finite under some prior, with NaN where open."""
        edges: dict[tuple[str, str], dict[str, float]] = {}
        for name, design in self.designs.items():
            for covariate, side in design.rule.support.bounds.items():
                if not isinstance(side, tuple):  # A set of categories has no edges.
                    continue
                for end, bound in zip(("lower", "upper"), side, strict=True):
                    if np.isfinite(bound):
                        edges.setdefault((covariate, end), {})[name] = bound
        sd = self.robust.problem.groups[0].covariates.sd
        return [
            Panel(
                f"{end} edge of {covariate}",
                pd.Series(by_prior).reindex(list(self.designs)).to_frame(),
                min_range=sd[covariate] / 2,
            )
            for (covariate, end), by_prior in sorted(edges.items())
        ]

    @property
    def covariate_psi(self) -> pd.Series:
        """A benchmark for psi from each numeric or binary covariate's effect on being missing.

        Each value is the psi with which one residual standard deviation of the outcome would matter
        as much as one residual standard deviation of the covariate does. The series is empty
        without a study, and unless the outcome enters the missingness model as one linear term.
        """
        yardsticks = find_yardsticks(self.robust.problem.groups[0])
        return pd.Series(dtype=float) if yardsticks is None else yardsticks.covariate_psi

    @property
    def title(self) -> str:
        """The number of priors, and the budget."""
        return f"Sensitivity of the design to {len(self.designs)} priors, with {self.robust.budget}"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each prior's design, and one for the design for them all."""
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed, without the columns on Monte Carlo error."""
        table = self.table.drop(columns=["power se", "effective draws"])
        if not is_se_shown(self.robust):
            table = table.drop(columns="se")
        headings = {
            "random": "power, random",
            "n_recover": "contacts needed",
            "se": "standard error",
        }
        optional = ["contacts shared", "Pareto k", "method", "power, random", "rule"]
        return narrow_table(table.rename(columns=headings), optional)

    def _list_key_sentences(self) -> list[str]:
        return [
            "The worst loss is the most power that a design loses if another prior is right.",
            f"The row {ALL_PRIORS!r} is for one design that averages over them.",
        ]

    def conclusion(self) -> str:
        """State how the power varies with the prior, and the most that a wrong prior loses."""
        by_prior = self.table.drop(ALL_PRIORS)
        text = (
            f"Depending on the prior, the predicted power is {by_prior['power'].min():.2f} to "
            f"{by_prior['power'].max():.2f}, and designing under the wrong prior loses at most "
            f"{by_prior['worst loss'].max():.3f} of it. The design for all the priors "
            f"({self.robust.rule}) loses at most {self.table.loc[ALL_PRIORS, 'worst loss']:.3f}."
        )
        if self.target_power is None or by_prior["n_recover"].isna().all():
            return text
        budgets = by_prior["n_recover"]
        return (
            f"{text} Where it can be reached, power {self.target_power:g} takes "
            f"{budgets.min():,.0f} to {budgets.max():,.0f} contacts."
        )


class DesignOptions(NamedTuple):
    """The request, and the options of the search, that are the same under every prior."""

    request: Request
    search: SearchOptions

    def make_designer(self, problem: Problem, n_weightings: int = 1) -> Designer:
        """Return the search for a problem, which will be run under so many sets of weights."""
        return Designer(problem, self.search, n_weightings=n_weightings)


def design_under_priors(
    source: Refittable,
    priors: Mapping[str, Any] | Sequence[Any],
    design_options: DesignOptions,
    sweep_options: SweepOptions,
) -> DesignSensitivity:
    """Find one outcome's design under each prior, and the one design for all the priors.

    The draws of all the priors are pooled. Each prior is then a set of weights on the same draws,
    so that one `Designer` serves them all.
    """
    variants = sweep_priors(source, priors, sweep_options)
    _check_prior_names(variants)
    pooled, weights_by_prior = _pool_draws(variants, design_options.request)
    designer = design_options.make_designer(pooled, n_weightings=len(variants))
    problem = designer.problem
    if problem is not pooled:  # Some criteria take every draw, and so keep fewer.
        weights_by_prior = _restrict_weights(weights_by_prior, pooled, problem)

    show_progress = sweep_options.progress
    with progress_bar("Designing under each prior", len(variants), show=show_progress) as advance:
        rules = []
        for weights in weights_by_prior:
            rules.append(designer.find_rule(weights))
            advance()
        problem.prepare_metrics(rules, sweep_options.workers, sweep_options.client)
    psi_from = getattr(source, "psi_from", None)
    designs = {
        name: replace(
            designer.build_design(rule, weights), priors=variant.priors, psi_from=psi_from
        )
        for (name, variant), rule, weights in zip(
            variants.items(), rules, weights_by_prior, strict=True
        )
    }
    source_notes = drop_notes(source.notes, Kind.POSTERIOR_ONLY)
    robust = _design_for_all_priors(designer, weights_by_prior, designs)
    robust = replace(robust, priors=source.priors, notes=source_notes)

    all_designs = {**designs, ALL_PRIORS: robust}
    power_by_draw = np.array([design.by_draw["power"] for design in all_designs.values()])
    cross = _label_powers(power_by_draw @ weights_by_prior.T, all_designs, variants)
    table = _tabulate_designs(all_designs, cross, variants)
    notes = [*source_notes, *collect_variant_notes(variants)]
    if classify_psi_prior(source) == "default":
        names = [name for name, variant in variants.items() if "psi" not in variant.priors]
        notes += [_describe_empirical_power(name, designs[name]) for name in names]
    return DesignSensitivity(designs, robust, cross, table, (*notes, *problem.notes))


def _check_prior_names(variants: Mapping[str, PriorVariant]) -> None:
    if ALL_PRIORS in variants:
        raise ModelError(
            f"The name {ALL_PRIORS!r} is reserved for the design across priors. Use another."
        )


def _pool_draws(variants: Mapping[str, PriorVariant], request: Request) -> tuple[Problem, Floats]:
    """Return a problem whose draws serve every prior, and the weights of shape (priors, draws).

    The problem's own weights are those of the equal mixture of the priors. Reweighted variants
    share one set of draws, which is pooled only once.
    """
    draws_by_id = {id(variant.draws): variant.draws for variant in variants.values()}
    sizes = [len(draws) for draws in draws_by_id.values()]
    n_draws = sum(sizes)
    fit_by_draw = np.repeat(np.arange(len(sizes)), sizes)
    weights = np.zeros((len(variants), n_draws))
    for row, variant in enumerate(variants.values()):
        fit = list(draws_by_id).index(id(variant.draws))
        weights[row, fit_by_draw == fit] = variant.weights

    pooled_draws = concatenate_draws(list(draws_by_id.values()))
    labels = pd.RangeIndex(n_draws, name="draw")
    sampling_by_id = {id(variant.draws): variant.sampling for variant in variants.values()}
    sampling = tuple(sampling_by_id.values())
    pooled = Problem(
        (pooled_draws,), weights.mean(axis=0), labels, fit_by_draw, request, sampling=sampling
    )
    n_kept = max(
        _POOLED_DRAWS_PER_PRIOR * len(variants),
        _POOLED_DRAWS_PER_FIT * len(sizes),
        _MIN_POOLED_DRAWS,
    )
    thinned = pooled.thin(min(n_kept, n_draws - 1)).thin_to_affordable()
    return thinned, _restrict_weights(weights, pooled, thinned)


def _restrict_weights(weights_by_prior: Floats, problem: Problem, thinned: Problem) -> Floats:
    """Carry each prior's weights from a problem's draws over to those that thinning has kept.

    A kept draw's weight changes by the same factor under every prior as in the problem itself.
    """
    kept = problem.labels.get_indexer(thinned.labels)
    weights = weights_by_prior[:, kept] * (thinned.weights / problem.weights[kept])
    return weights / weights.sum(axis=1, keepdims=True)


def _design_for_all_priors(
    designer: Designer, weights_by_prior: Floats, designs: Mapping[str, Design]
) -> Design:
    """Return the design with the highest mean efficiency over the priors.

    Each prior's weights are divided by the criterion of its own best design. That keeps a prior
    with a large psi from deciding alone.
    """
    scaled_weights = [
        weights / design.criterion
        for weights, design in zip(weights_by_prior, designs.values(), strict=True)
    ]
    combined = np.sum(scaled_weights, axis=0)
    return designer.build_design(designer.find_rule(combined / combined.sum()))


def _describe_empirical_power(name: str, design: Design) -> str:
    """Give the power under the empirical prior, for a design made under the wide default prior."""
    weights = compute_empirical_weights(design.problem.groups[0].psi, design.risk.weights)
    power = weights @ design.by_draw["power"].to_numpy()
    random_power = weights @ design.random.by_draw["power"].to_numpy()
    return (
        f"Under {name!r} psi has the wide default prior. Effects in real studies are mostly "
        f"smaller: under the empirical prior that design has power {power:.3f}, against "
        f"{random_power:.3f} with random recovery."
    )


def design_jointly_under_priors(
    source: Posteriors,
    priors: Mapping[str, Any] | Sequence[Any],
    design_options: DesignOptions,
    sweep_options: SweepOptions,
) -> DesignSensitivity:
    """Find the design for several outcomes under each prior, and the one for all the priors.

    Each outcome's weighted draws are resampled for each prior. The design for all the priors is
    made for their equal mixture.
    """
    variants_by_outcome = run_for_each_outcome(
        source.outcomes, lambda outcome: _sweep_outcome(source, outcome, priors, sweep_options)
    )
    variants = variants_by_outcome[source.outcomes[0]]
    _check_prior_names(variants)

    draws_by_prior: dict[str, dict[str, Draws]] = {name: {} for name in (*variants, ALL_PRIORS)}
    for outcome, outcome_variants in variants_by_outcome.items():
        resampled = [_resample(variant) for variant in outcome_variants.values()]
        for position, name in enumerate(variants):
            draws_by_prior[name][outcome] = resampled[position]
        draws_by_prior[ALL_PRIORS][outcome] = concatenate_draws(resampled)
    problems = {
        name: Problem.from_source(replace(source, by_outcome=draws), None, design_options.request)
        for name, draws in draws_by_prior.items()
    }
    designs = {
        name: design_options.make_designer(problem).find_design()
        for name, problem in problems.items()
    }

    powers = [
        [evaluate_rule(problems[true_prior], design.rule).power for true_prior in variants]
        for design in designs.values()
    ]
    cross = _label_powers(np.array(powers), designs, variants)
    table = _tabulate_designs(designs, cross, variants)
    robust = designs.pop(ALL_PRIORS)
    notes_by_outcome = {
        outcome: collect_variant_notes(outcome_variants)
        for outcome, outcome_variants in variants_by_outcome.items()
    }
    notes = (*attach_source(robust, source).notes, *merge_outcome_notes(notes_by_outcome))
    return DesignSensitivity(designs, robust, cross, table, notes)


def _sweep_outcome(
    source: Posteriors,
    outcome: str,
    priors: Mapping[str, Any] | Sequence[Any],
    options: SweepOptions,
) -> dict[str, PriorVariant]:
    """Return one outcome's draws under that part of each prior which applies to the outcome."""
    position = [study.model.outcome for study in source.studies].index(outcome)
    outcome_priors: Mapping[str, Any] | Sequence[Any]
    if isinstance(priors, Mapping):
        outcome_priors = {
            name: split_priors_by_outcome(source.studies, entry)[position]
            for name, entry in priors.items()
        }
    else:
        outcome_priors = [
            split_priors_by_outcome(source.studies, entry)[position] for entry in priors
        ]
    return sweep_priors(require_refittable(source.of(outcome)), outcome_priors, options)


def _resample(variant: PriorVariant) -> Draws:
    """Return equally weighted draws, at evenly spaced weighted quantiles of psi's first term."""
    order = np.argsort(variant.draws.psi[:, 0])
    cumulative_weights = np.cumsum(variant.weights[order])
    quantile_levels = (np.arange(_N_RESAMPLED_DRAWS) + 0.5) / _N_RESAMPLED_DRAWS
    return variant.draws.take(order[cumulative_weights[:-1].searchsorted(quantile_levels)])


def _label_powers(
    powers: Floats, designs: Mapping[str, Design], variants: Mapping[str, PriorVariant]
) -> pd.DataFrame:
    """Return the table `cross`, from the powers of shape (designs, true priors)."""
    cross = pd.DataFrame(powers, list(designs), list(variants))
    return cross.rename_axis(index="designed under", columns="truth from")


def _tabulate_designs(
    designs: Mapping[str, Design], cross: pd.DataFrame, variants: Mapping[str, PriorVariant]
) -> pd.DataFrame:
    """Return the result's table. Its "power se" is the Monte Carlo error due to the draws."""
    first_design = next(iter(designs.values()))
    rows = {}
    for name, design in designs.items():
        row = {
            "rule": str(design.rule),
            "power": design.power,
            "power se": _compute_power_error(design, variants.get(name)),
            "random": design.random.power,
            "se": design.se,
            "worst loss": (cross.max() - cross.loc[name]).max(),
            "contacts shared": _compute_overlap(design, first_design),
        }
        if name in variants:
            row |= variants[name].provenance
        rows[name] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("prior")


def _compute_power_error(design: Design, variant: PriorVariant | None) -> float:
    """Return the Monte Carlo error of a design's power, or NaN for several outcomes."""
    problem = design.problem
    if problem.has_several_outcomes:
        return np.nan
    if variant is not None and variant.is_reweighted:
        # The source's draws are pooled once, but their structure depends on the weights.
        source = problem.source_index[np.argmax(design.risk.weights)]
        sampling = list(problem.sampling)
        sampling[source] = variant.sampling
        problem = replace(problem, sampling=tuple(sampling))
    power = design.by_draw["power"].to_numpy()
    return compute_monte_carlo_error(problem, power, design.risk.weights)


def add_required_budgets(
    result: DesignSensitivity, power: float, options: SearchOptions
) -> DesignSensitivity:
    """Add the column n_recover: the fewest contacts with this expected power under each prior."""
    designs = {**result.designs, ALL_PRIORS: result.robust}
    budgets = pd.Series(
        {name: _find_required_budget(design, power, options) for name, design in designs.items()}
    )
    table = result.table.copy()
    table.insert(table.columns.get_loc("random") + 1, "n_recover", budgets)
    notes = [*result.notes, *check_families(result.robust.problem)]
    if budgets.hasnans:
        notes.append(
            f"Under {format_list(budgets.index[budgets.isna()])} no budget has power {power:g}, "
            "even if every missing unit is followed up."
        )
    return replace(result, table=table, notes=tuple(notes), target_power=power)


def _find_required_budget(design: Design, power: float, options: SearchOptions) -> float:
    """Return the fewest contacts whose best design has this power under the design's own draws."""
    problem = design.problem
    if not problem.has_several_outcomes:
        positions = np.flatnonzero(design.risk.weights)
        problem = problem.take(positions, design.risk.weights[positions]).thin(_N_RESAMPLED_DRAWS)
    mean_cost = None if problem.budget.cost is None else compute_mean_cost(problem)
    search = BudgetSearch(problem, options, mean_cost)
    get_power = attrgetter("power")
    if search.make_complete_follow_up().power < power:
        return np.nan
    goal = Goal(get_power, power, search.with_fewer_draws().compute_random_curve(get_power))
    least = search.find_least_design(OPTIMAL, goal, above=max(search.min_budget - 1, 0))
    return float(round(least.n_recover))


def _measure_prior(design: Design, term: str) -> tuple[float, float]:
    """Return the location and the scale of a design's prior on one term of psi.

    They are the median, and half the width of the central 68%. A prior that is scaled to the data
    is measured on the design's draws.
    """
    draws = design.problem.groups[0]
    terms = draws.terms.names["psi"]
    priors = design.priors or {}
    stated = {} if is_empirical(priors) else get_term_priors(priors, "psi", terms)
    if term in stated:
        low, median, high = stated[term].law.ppf(ONE_SD_QUANTILES)
    else:
        psi, weights = draws.psi[:, terms.index(term)], design.risk.weights
        low, median, high = np.quantile(
            psi, ONE_SD_QUANTILES, weights=weights, method="inverted_cdf"
        )
        if is_empirical(priors) or ("psi" not in priors and design.psi_from is not None):
            median = 0.0  # These priors are symmetric about 0.
    # Rounding lets priors of a grid share a line.
    return float(f"{median:.9g}"), float(f"{(high - low) / 2:.9g}")


def _compute_overlap(design: Design, reference: Design) -> float:
    """Return the largest share of their contacts that two designs can have in common.

    It sums over the missing units the smaller of the two selection probabilities, each divided
    by its design's expected number of contacts.
    """
    _, n_missing, reference_probability = reference.population
    _, _, probability = design.population
    share = probability / (n_missing @ probability)
    reference_share = reference_probability / (n_missing @ reference_probability)
    return float(n_missing @ np.minimum(share, reference_share))

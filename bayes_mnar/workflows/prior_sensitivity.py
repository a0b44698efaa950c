"""How the design, or the conclusion after a follow-up, moves with the prior.

What `prior_sensitivity` returns for a design, and for psi after a follow-up.

Draws under each of several priors: reweighted where that is reliable, and else made anew.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from bayes_mnar.analysis.estimates.sensitivity import EstimateSensitivity, estimate_sensitivity
from bayes_mnar.analysis.phases import follow_up_of
from bayes_mnar.bayes import Posterior
from bayes_mnar.bayes.fitting import priors_of
from bayes_mnar.bayes.results.reweighting import PARETO_K
from bayes_mnar.design import Design
from bayes_mnar.design.algorithms import objective_of
from bayes_mnar.design.designer import Designer, described, evaluated
from bayes_mnar.design.objective import Criterion
from bayes_mnar.design.problem import Problem, first_draws
from bayes_mnar.design.request import Purpose, Request
from bayes_mnar.display import Result
from bayes_mnar.errors import (
    DesignError,
    ModelError,
    format_list,
    merge_outcome_notes,
    run_for_each_outcome,
)
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.model.families import PARAMETERS
from bayes_mnar.model.priors import Prior, Priors, as_prior, is_prior, overlaid, read_priors
from bayes_mnar.model.region import Shape
from bayes_mnar.notes import Kind, as_note, drop_notes
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import progress_bar, run_tasks
from bayes_mnar.parameter_draws.draws import Draws, concatenate, get_draws
from bayes_mnar.parameter_draws.empirical_prior import empirical_weights, planning_prior
from bayes_mnar.parameter_draws.posteriors import Posteriors
from bayes_mnar.plots.designs import plot_cross, plot_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


ACROSS = "all priors"


@dataclass(frozen=True, eq=False, repr=False)
class DesignSensitivity(Result):
    """The robust design under each prior, and one design for them all.

    `contacts shared` is the overlap of a design's contact list with the first prior's, as far
    as their selection probabilities allow. `worst loss` is the most power that it loses when
    another prior is right. `se` is the standard error of the estimate.
    """

    designs: dict[str, Design]
    robust: Design
    """The design with the highest mean efficiency across the priors."""
    cross: pd.DataFrame
    """Expected power when designed under one prior (rows) with the truth from another (columns)."""
    table: pd.DataFrame
    notes: tuple[str, ...] = ()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The table `cross`, shaded by the power lost."""
        return plot_cross(self.cross.max() - self.cross, self.cross, ax)

    @property
    def title(self) -> str:
        return f"Sensitivity of the design to {len(self.designs)} priors, with {self.robust.budget}"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        return self.table.drop(columns=["power se", "effective draws"])

    def conclusion(self) -> str:
        own = self.table.drop(ACROSS)
        return (
            f"The expected power runs from {own['power'].min():.2f} to {own['power'].max():.2f} "
            f"with the prior. Designing under the wrong one loses at most "
            f"{own['worst loss'].max():.3f} of power. The design for all of them "
            f"({self.robust.rule}) loses at most {self.table.loc[ACROSS, 'worst loss']:.3f}."
        )


@dataclass(frozen=True, eq=False, repr=False)
class PsiSensitivity(Result):
    """The posterior of psi under each prior, after the follow-up."""

    table: pd.DataFrame
    notes: tuple[str, ...] = ()

    def plot(self, ax: "Axes | None" = None, *, term: str | None = None) -> "Axes":
        """The mean and the 95% interval of one term of psi under each prior."""
        terms = list(self.table.index.unique("term"))
        if term not in (None, *terms):
            raise ModelError(f"psi has no term {term!r}. Choose from {format_list(terms)}.")
        rows = self.table.xs(term or terms[0], level="term")[["mean", "2.5%", "97.5%"]]
        return plot_intervals(rows, f"psi[{term or terms[0]}]: mean and 95% interval", ax)

    @property
    def title(self) -> str:
        return "Sensitivity of the conclusion about psi to the prior"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def conclusion(self) -> str:
        clear = (self.table["2.5%"] * self.table["97.5%"] > 0).groupby("prior", sort=False).any()
        if clear.all():
            return "Under every prior, a 95% interval for psi excludes 0."
        if not clear.any():
            return "Under no prior does a 95% interval for psi exclude 0."
        return (
            "The conclusion depends on the prior: a 95% interval for psi excludes 0 under "
            f"{format_list(clear.index[clear])}, but not under {format_list(clear.index[~clear])}."
        )


FEWEST_EFFECTIVE = 200


@dataclass(frozen=True, eq=False)
class Variant:
    """Weighted draws under one prior."""

    priors: Priors
    draws: Draws
    weights: Floats
    pareto_k: float
    reweighted: bool
    notes: tuple[str, ...] = ()

    @property
    def provenance(self) -> dict[str, Any]:
        """How the draws were come by, for a table."""
        return {
            "method": "reweighted" if self.reweighted else "refitted",
            "Pareto k": self.pareto_k,
            "effective draws": 1 / float(self.weights @ self.weights),
        }


def sweep(
    source: Any, priors: Any, refit: bool, workers: int | None, client: Any, progress: bool | None
) -> dict[str, Variant]:
    """A variant for each named prior, laid over the source's own."""
    draws = get_draws(source)
    if not hasattr(source, "refit"):
        raise ModelError(
            "A scenario has fixed values, and so have draws from your own PyMC model, so no prior "
            "changes them. Give the result of fit, update, prior_draws or from_predictive."
        )
    stated = {
        name: overlaid(source.priors, own, draws.terms.names)
        for name, own in _named(priors).items()
    }
    found, pareto = {}, dict.fromkeys(stated, np.nan)
    if isinstance(source, Posterior) and not refit:
        for name, own in stated.items():
            weights, pareto[name] = source.reweighting(own)
            if pareto[name] < PARETO_K and 1 / (weights @ weights) >= FEWEST_EFFECTIVE:
                found[name] = Variant(own, draws, weights, pareto[name], True)
    rest = [name for name in stated if name not in found]
    tasks = run_tasks(
        partial(_refit, source), [stated[name] for name in rest], workers=workers, client=client
    )
    with progress_bar("Refitting", len(rest), show=progress if rest else False) as advance:
        for name, (values, notes) in zip(rest, tasks, strict=True):
            fresh = draws.with_values(**values)
            weights = np.full(len(fresh), 1 / len(fresh))
            new = tuple(note for note in notes if note not in source.notes)
            found[name] = Variant(stated[name], fresh, weights, pareto[name], False, new)
            advance()
    return {name: found[name] for name in stated}


def _refit(source: Any, priors: Priors) -> tuple[dict[str, Any], tuple[str, ...]]:
    quiet = {"progress": False} if isinstance(source, Posterior) else {}
    again = source.refit(priors, **quiet)
    return dict(again.draws.values), again.notes


def _named(priors: Any) -> dict[str, Priors]:
    if isinstance(priors, Sequence) and not isinstance(priors, str):
        priors = {
            str(as_prior(p)) if is_prior(p) else f"prior {i + 1}": p for i, p in enumerate(priors)
        }
    if not isinstance(priors, Mapping) or not priors or set(priors) & set(PARAMETERS):
        raise ModelError(
            "Give the priors to compare by name, as in {'sceptical': Prior('Normal', mu=0, "
            "sigma=0.02), 'wide': {'psi': ..., 'sigma': ...}}, or from prior_grid."
        )
    return {
        str(name): read_priors({"psi": own} if is_prior(own) or isinstance(own, str) else own)
        for name, own in priors.items()
    }


_DRAWS_EACH = 200


def prior_grid(
    parameter: str, distribution: str, *, term: str | None = None, **arguments: Any
) -> dict[str, Priors]:
    """Named priors for every combination of the arguments that are lists.

    Parameters
    ----------
    parameter : str
        The parameter, such as ``"psi"``.
    distribution : str
        The name of a distribution, as for `Prior`.
    term : str, optional
        One term of the parameter. The default is all of them.
    **arguments : float or list of float
        The distribution's arguments.

    Returns
    -------
    dict
        Priors by name, for `prior_sensitivity`.

    Examples
    --------
    >>> list(prior_grid("psi", "Normal", mu=[-0.1, 0.1], sigma=0.05))
    ['psi: mu=-0.1, sigma=0.05', 'psi: mu=0.1, sigma=0.05']
    """
    grid = {}
    for values in product(*(np.atleast_1d(value).tolist() for value in arguments.values())):
        chosen = dict(zip(arguments, values, strict=True))
        prior = Prior(distribution, **chosen)
        label = ", ".join(f"{key}={value:.6g}" for key, value in chosen.items())
        name = parameter if term is None else f"{parameter}[{term}]"
        grid[f"{name}: {label}"] = read_priors(
            {parameter: prior if term is None else {term: prior}}
        )
    return grid


def prior_sensitivity(
    source: Any,
    priors: Mapping[str, Any] | Sequence[Any] | None = None,
    *,
    unanswered: Any = None,
    c1: float | None = None,
    n_recover: int | None = None,
    algorithm: Literal[1, 2] = 1,
    shape: Shape | None = None,
    covariates: Sequence[str] | None = None,
    refit: bool = False,
    alpha: float = 0.05,
    purpose: Purpose = "test",
    target: str | None = None,
    answer_rate: Any = None,
    floor: float | None = None,
    se_tolerance: float | None = None,
    money: float | None = None,
    cost: Any = None,
    criterion: Criterion | None = None,
    tail: float = 0.2,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
    importance: str | Mapping[str, float] | None = None,
) -> DesignSensitivity | PsiSensitivity | EstimateSensitivity:
    """Repeat the design, or after a follow-up the inference on psi or a mean, under other priors.

    Parameters
    ----------
    source : Posterior, Posteriors, draws or FollowUp
        The result of `fit`, `update`, `prior_draws`, `from_predictive` or `varying_psi`. A
        follow-up has its `posterior_estimate` repeated.
    priors : dict or list
        By name, or from `prior_grid`: each is a `Prior` for psi, or a dictionary as `fit` takes
        it. It replaces the source's prior for the parameters that it names, and ``{}`` none.
        Only a follow-up has a default, which is the empirical prior.
    unanswered : dict or list, optional
        For a follow-up, priors for those who did not answer, each as `posterior_estimate` takes
        it. If some did not answer, the default is ``[None, "empirical", "centred"]``.
    c1, n_recover : float or int, optional
        The budget, before a follow-up.
    shape, algorithm, criterion, tail, covariates, floor, money, cost, alpha : optional
        As in `robust_design`.
    purpose, target, se_tolerance, answer_rate, waves, spending, importance : optional
        As in `robust_design`.
    refit : bool, default False
        Fit every prior anew. By default the draws are reweighted where Pareto k allows it.
    workers, client, progress : optional
        As in `simulate_power`.

    Returns
    -------
    DesignSensitivity, PsiSensitivity or EstimateSensitivity
        The design under each prior with its power and standard error, the posterior of psi, or
        that of each mean.

    References
    ----------
    Vehtari, Simpson, Gelman, Yao and Gabry (2024), "Pareto smoothed importance sampling", JMLR 25.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> draws = bm.prior_draws(bm.load_scenario("example1"), draws=100, seed=1)
    >>> grid = bm.prior_grid("psi", "Normal", mu=[-0.15, 0.15], sigma=0.05)
    >>> bm.prior_sensitivity(draws, grid, c1=0.3, shape="graded").cross.shape
    (3, 2)
    """
    of_means = isinstance(source, FollowUp | Plan)
    after = of_means or (isinstance(source, Posterior) and source.augmented is not None)
    if after and any(given is not None for given in (c1, n_recover, money, cost)):
        raise DesignError("The follow-up is over, so there is no design to choose. Give no budget.")
    if of_means:
        return estimate_sensitivity(follow_up_of(source, None), priors, unanswered)
    if unanswered is not None:
        raise ModelError("unanswered= is for a follow-up. Give plan.record(answers) as the source.")
    priors = {} if priors is None else priors
    request = (
        None
        if after
        else Request.of(
            first_draws(source),
            c1=c1,
            n_recover=n_recover,
            money=money,
            cost=cost,
            answer_rate=answer_rate,
            purpose=purpose,
            target=target,
            alpha=alpha,
            floor=floor,
            se_tolerance=se_tolerance,
            waves=waves,
            spending=spending,
            importance=importance,
        )
    )
    if isinstance(source, Posteriors):
        assert request is not None
        options = objective_of(algorithm), shape, criterion, tail, covariates
        swept = partial(sweep, refit=refit, workers=workers, client=client, progress=progress)
        return _of_several(source, priors, swept, request, lambda p: Designer(p, *options).design())
    variants = sweep(source, priors, refit=refit, workers=workers, client=client, progress=progress)
    notes = list(source.notes if after else drop_notes(source.notes, Kind.POSTERIOR_ONLY))
    of_source = tuple(notes)
    for name, variant in variants.items():
        notes += [as_note(note).reworded(f"Under {name!r}: {note}") for note in variant.notes]
    if request is None:
        return PsiSensitivity(_psi_table(variants), tuple(notes))
    if ACROSS in variants:
        raise ModelError(f"The name {ACROSS!r} is kept for the design across priors. Use another.")
    problem, weights = _pooled(variants, request)
    objective = objective_of(algorithm)
    designer = Designer(
        problem, objective, shape, criterion, tail, covariates=covariates, weightings=len(variants)
    )
    if designer.problem is not problem:  # Some criteria take every draw, and so keep fewer.
        problem, weights = designer.problem, _reweighted(weights, problem, designer.problem)
    with progress_bar("Designing under each prior", len(variants), show=progress) as advance:
        rules = []
        for own in weights:
            rules.append(designer.best(own))
            advance()
        problem.prepare(rules, workers, client)
    designs = {
        name: replace(
            designer.result(rule, own),
            priors=variant.priors,
            psi_from=getattr(source, "psi_from", None),
        )
        for (name, variant), rule, own in zip(variants.items(), rules, weights, strict=True)
    }
    # Dividing by each prior's best keeps a prior with a large psi from deciding alone.
    emphasis = sum(
        own / design.criterion for own, design in zip(weights, designs.values(), strict=True)
    )
    across = designer.best(np.asarray(emphasis) / np.sum(emphasis))
    robust = replace(designer.result(across), priors=source.priors, notes=of_source)
    every = {**designs, ACROSS: robust}
    power = np.array([design.by_draw["power"] for design in every.values()]) @ weights.T
    cross, table = _design_tables(every, power, variants)
    if planning_prior(source) == "default":
        wide = [name for name, variant in variants.items() if "psi" not in variant.priors]
        notes += [_beside_empirical(name, designs[name]) for name in wide]
    return DesignSensitivity(designs, robust, cross, table, (*notes, *problem.notes))


def _beside_empirical(name: str, design: Design) -> str:
    weights = empirical_weights(design.problem.groups[0].psi, design.risk.weights)
    own, random = (weights @ each.by_draw["power"].to_numpy() for each in (design, design.random))
    return (
        f"Under {name!r} psi has the wide default prior. Real effects are mostly smaller: under "
        f"the empirical prior that design has power {own:.3f}, against {random:.3f} with random "
        "recovery."
    )


def _of_several(
    source: Posteriors,
    priors: Mapping[str, Any] | Sequence[Any],
    swept: Callable[[Any, Any], dict[str, Variant]],
    request: Request,
    best: Callable[[Problem], Design],
) -> DesignSensitivity:
    """The outcomes' draws are resampled for each prior. The design for all is for their mixture."""
    names = [study.model.outcome for study in source.studies]

    def own(outcome: str) -> dict[str, Variant]:
        def part(given: Any) -> Any:
            return priors_of(source.studies, given)[names.index(outcome)]

        if isinstance(priors, Mapping):
            return swept(source.of(outcome), {name: part(given) for name, given in priors.items()})
        return swept(source.of(outcome), list(map(part, priors)))

    swept_each = run_for_each_outcome(source.outcomes, own)
    variants = swept_each[source.outcomes[0]]
    if ACROSS in variants:
        raise ModelError(f"The name {ACROSS!r} is kept for the design across priors. Use another.")
    draws = {outcome: list(map(_resampled, each.values())) for outcome, each in swept_each.items()}
    truths = {name: {k: each[at] for k, each in draws.items()} for at, name in enumerate(variants)}
    truths[ACROSS] = {outcome: concatenate(each) for outcome, each in draws.items()}
    problems = {
        name: Problem.of(replace(source, by_outcome=truth), None, request)
        for name, truth in truths.items()
    }
    designs = {name: best(problem) for name, problem in problems.items()}
    power = [
        [evaluated(problems[name], d.rule).power for name in variants] for d in designs.values()
    ]
    cross, table = _design_tables(designs, np.array(power), variants)
    robust = designs.pop(ACROSS)
    of_priors = {
        outcome: [
            as_note(note).reworded(f"Under {name!r}: {note}")
            for name, variant in each.items()
            for note in variant.notes
        ]
        for outcome, each in swept_each.items()
    }
    notes = (*described(robust, source).notes, *merge_outcome_notes(of_priors))
    return DesignSensitivity(designs, robust, cross, table, notes)


def _resampled(variant: Variant) -> Draws:
    """Equally weighted draws, at even steps along psi."""
    order = np.argsort(variant.draws.psi[:, 0])
    steps = (np.arange(_DRAWS_EACH) + 0.5) / _DRAWS_EACH
    return variant.draws.take(order[np.cumsum(variant.weights[order])[:-1].searchsorted(steps)])


def _pooled(variants: dict[str, Variant], request: Request) -> tuple[Problem, Floats]:
    """One set of draws that serves every prior, and each prior's weights on it."""
    distinct = list({id(variant.draws): variant.draws for variant in variants.values()}.values())
    ends = np.cumsum([0, *map(len, distinct)])
    weights = np.zeros((len(variants), ends[-1]))
    for row, variant in zip(weights, variants.values(), strict=True):
        at = next(i for i, draws in enumerate(distinct) if draws is variant.draws)
        row[ends[at] : ends[at + 1]] = variant.weights
    mixture = weights.mean(axis=0)
    pooled = concatenate(distinct)
    labels = pd.RangeIndex(len(mixture), name="draw")
    origin = np.repeat(np.arange(len(distinct)), np.diff(ends))
    whole = Problem((pooled,), mixture, labels, origin, request)
    most = min(max(60 * len(variants), 200 * len(distinct), 400), len(mixture) - 1)
    problem = whole.thinned(most).affordable()
    return problem, _reweighted(weights, whole, problem)


def _reweighted(weights: Floats, whole: Problem, thinned: Problem) -> Floats:
    """Each prior's weights on the draws that are left."""
    kept = whole.labels.get_indexer(thinned.labels)
    weights = weights[:, kept] * (thinned.weights / whole.weights[kept])
    return weights / weights.sum(axis=1, keepdims=True)


def _design_tables(
    designs: dict[str, Design], power: Floats, variants: dict[str, Variant]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    cross = pd.DataFrame(power, list(designs), list(variants))
    cross = cross.rename_axis(index="designed under", columns="truth from")
    _, missing, first = next(iter(designs.values())).population
    rows = {}
    for name, design in designs.items():
        chance, (each, own) = design.population[2], design.by_draw[["power", "weight"]].to_numpy().T
        spread = np.sqrt(own @ (each - design.power) ** 2)
        rows[name] = {
            "rule": str(design.rule),
            "power": design.power,
            "power se": spread * np.sqrt(own @ own),
            "random": design.random.power,
            "se": design.se,
            "worst loss": (cross.max() - cross.loc[name]).max(),
            "contacts shared": missing
            @ np.minimum(chance / (missing @ chance), first / (missing @ first)),
        } | (variants[name].provenance if name in variants else {})
    return cross, pd.DataFrame.from_dict(rows, orient="index").rename_axis("prior")


def _psi_table(variants: dict[str, Variant]) -> pd.DataFrame:
    rows = {}
    for name, variant in variants.items():
        weights = variant.weights
        for term, values in zip(variant.draws.terms.names["psi"], variant.draws.psi.T, strict=True):
            mean = weights @ values
            ends = np.quantile(values, [0.025, 0.975], weights=weights, method="inverted_cdf")
            rows[name, term] = {
                "mean": mean,
                "sd": np.sqrt(weights @ (values - mean) ** 2),
                "2.5%": ends[0],
                "97.5%": ends[1],
                "Pr(psi > 0)": weights @ (values > 0),
                **variant.provenance,
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["prior", "term"])

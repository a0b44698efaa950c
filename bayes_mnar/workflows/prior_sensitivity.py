"""`prior_sensitivity`: how the design, or the conclusion after a follow-up, moves with the prior.

`prior_sweep` makes the draws under each prior, and `design_sensitivity` the designs from them.
This file has the public calls, and the posterior of psi after a follow-up.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_mnar.aliases import PerUnit
from bayes_mnar.analysis.estimates.sensitivity import (
    EstimateSensitivity,
    compute_estimate_sensitivity,
)
from bayes_mnar.analysis.phases import resolve_follow_up
from bayes_mnar.bayes import Posterior
from bayes_mnar.design.algorithms import get_objective
from bayes_mnar.design.design_sources import get_first_draws
from bayes_mnar.design.objective import Criterion
from bayes_mnar.design.request import Purpose, Request
from bayes_mnar.design.search_options import SearchOptions
from bayes_mnar.display import Result, narrow_table
from bayes_mnar.errors import DesignError, ModelError, format_list
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.priors import Prior, Priors, read_priors
from bayes_mnar.model.region import Shape
from bayes_mnar.numerics.workers import DaskClient
from bayes_mnar.parameter_draws.draws import DrawSource
from bayes_mnar.parameter_draws.posteriors import Posteriors
from bayes_mnar.plots.designs import plot_intervals
from bayes_mnar.workflows.design_sensitivity import (
    DesignOptions,
    DesignSensitivity,
    add_required_budgets,
    design_jointly_under_priors,
    design_under_priors,
)
from bayes_mnar.workflows.prior_sweep import (
    PriorVariant,
    SweepOptions,
    collect_variant_notes,
    require_refittable,
    sweep_priors,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class PsiSensitivity(Result):
    """The posterior of psi under each prior, after the follow-up.

    `prior_sensitivity` returns it for the result of `update`. `table` has a row for each prior and
    term, with the ``mean``, ``sd``, ``2.5%`` and ``97.5%`` of psi, and ``Pr(psi > 0)``. ``method``,
    ``Pareto k`` and ``effective draws`` say whether the draws were reweighted or refitted, and how
    reliable the reweighting was.
    """

    table: pd.DataFrame
    notes: tuple[str, ...] = ()

    def plot(self, ax: "Axes | None" = None, *, term: str | None = None) -> "Axes":
        """Plot the mean and the 95% interval of one term of psi under each prior."""
        terms = list(self.table.index.unique("term"))
        if term not in (None, *terms):
            raise ModelError(f"psi has no term {term!r}. Choose from {format_list(terms)}.")
        term = term or terms[0]
        rows = self.table.xs(term, level="term")[["mean", "2.5%", "97.5%"]]
        return plot_intervals(rows, f"psi[{term}]: mean and 95% interval", ax)

    @property
    def title(self) -> str:
        """What the table shows."""
        return "Sensitivity of the conclusion about psi to the prior"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each prior and each term of psi."""
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed, without those details that do not fit."""
        return narrow_table(self.table, ["effective draws", "method", "sd", "Pareto k"])

    def conclusion(self) -> str:
        """State under which priors the 95% interval of some term of psi excludes 0."""
        term_excludes_zero = self.table["2.5%"] * self.table["97.5%"] > 0
        excludes_zero = term_excludes_zero.groupby("prior", sort=False).any()
        if excludes_zero.all():
            return "Under every prior, a 95% interval for psi excludes 0."
        if not excludes_zero.any():
            return "Under every prior, the 95% interval for psi includes 0."
        names = excludes_zero.index
        return (
            "The conclusion depends on the prior. A 95% interval for psi excludes 0 under "
            f"{format_list(names[excludes_zero])}, but not under "
            f"{format_list(names[~excludes_zero])}."
        )


def prior_sensitivity(
    source: DrawSource | Posteriors | FollowUp | Plan,
    priors: Mapping[str, Any] | Sequence[Any] | None = None,
    *,
    unanswered: Mapping[str, Any] | Sequence[Any] | None = None,
    c1: float | None = None,
    n_recover: int | None = None,
    algorithm: Literal[1, 2] = 1,
    shape: Shape | None = None,
    covariates: Sequence[str] | None = None,
    refit: bool = False,
    alpha: float = 0.05,
    purpose: Purpose = "test",
    target: str | None = None,
    answer_rate: PerUnit | None = None,
    floor: float | None = None,
    se_tolerance: float | None = None,
    money: float | None = None,
    cost: PerUnit | None = None,
    criterion: Criterion | None = None,
    tail: float = 0.2,
    workers: int | None = None,
    client: DaskClient | None = None,
    progress: bool | None = None,
    waves: int | Sequence[float] | None = None,
    spending: Spending | None = None,
    importance: str | Mapping[str, float] | None = None,
    power: float | None = None,
) -> DesignSensitivity | PsiSensitivity | EstimateSensitivity:
    """Repeat the design, or after a follow-up the inference on psi or a mean, under other priors.

    Parameters
    ----------
    source : Posterior, Posteriors, draws or FollowUp
        The result of `fit`, `prior_draws`, `from_predictive` or `varying_psi` gives the design
        under each prior. The result of `update` gives the posterior of psi. A follow-up has its
        `posterior_estimate` repeated. Scenarios, and draws from your own PyMC model, are refused
        because they cannot be refitted.
    priors : dict or list
        The priors to compare, by name or from `prior_grid`. Each is a `Prior` for psi, or a
        dictionary as `fit` takes it. It replaces the source's prior only for the parameters that it
        names, so ``{}`` stands for the source's own priors. Only a follow-up has a default, which
        is the empirical prior.
    unanswered : dict or list, optional
        For a follow-up, priors for those who did not answer, each as `posterior_estimate` takes
        it. If some did not answer, the default is ``[None, "empirical", "centred"]``.
    c1, n_recover : float or int, optional
        The budget, before a follow-up.
    power : float, optional
        Adds the column `n_recover`: the least budget with this predicted power under each prior.
        `required_budget` confirms such a budget by simulation, and this does not.
    shape, algorithm, criterion, tail, covariates, floor, money, cost, alpha : optional
        As in `robust_design`.
    purpose, target, se_tolerance, answer_rate, waves, spending, importance : optional
        As in `robust_design`.
    refit : bool, default False
        Whether to refit under every prior. By default the draws are reweighted if Pareto k is below
        0.7 and at least 200 effective draws remain, and are refitted otherwise.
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
    is_updated_posterior = isinstance(source, Posterior) and source.augmented is not None
    is_after_follow_up = is_updated_posterior or isinstance(source, FollowUp | Plan)
    if is_after_follow_up and any(
        value is not None for value in (c1, n_recover, money, cost, power)
    ):
        raise DesignError(
            "The follow-up is over, so there is no design to choose. Leave out the budget and "
            "power=."
        )
    if isinstance(source, FollowUp | Plan):
        follow_up = resolve_follow_up(source, None)
        follow_up.require_uncensored("prior_sensitivity")
        return compute_estimate_sensitivity(follow_up, priors, unanswered)
    if unanswered is not None:
        raise ModelError("unanswered= is for a follow-up. Give plan.record(answers) as the source.")

    if priors is None:
        priors = {}
    sweep_options = SweepOptions(refit, workers, client, progress)
    if is_updated_posterior:
        posterior = require_refittable(source)
        variants = sweep_priors(posterior, priors, sweep_options)
        notes = (*posterior.notes, *collect_variant_notes(variants))
        return PsiSensitivity(_tabulate_psi(variants), notes)

    request = Request.from_arguments(
        get_first_draws(source),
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
    search = SearchOptions(get_objective(algorithm), shape, criterion, tail, covariates)
    design_options = DesignOptions(request, search)
    if power is not None and not request.alpha < require_proportion("power", power):
        raise DesignError(f"power= must exceed the test's level, {request.alpha:g}. Try 0.8.")
    if isinstance(source, Posteriors):
        result = design_jointly_under_priors(source, priors, design_options, sweep_options)
    else:
        refittable = require_refittable(source)
        result = design_under_priors(refittable, priors, design_options, sweep_options)
    return result if power is None else add_required_budgets(result, power, search)


def prior_grid(
    parameter: str, distribution: str, *, term: str | None = None, **arguments: ArrayLike
) -> dict[str, Priors]:
    """Make named priors for every combination of the arguments that are lists.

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
    subject = parameter if term is None else f"{parameter}[{term}]"
    values_by_argument = [np.atleast_1d(values).tolist() for values in arguments.values()]
    grid = {}
    for values in product(*values_by_argument):
        combination = dict(zip(arguments, values, strict=True))
        prior = Prior(distribution, **combination)
        label = ", ".join(f"{name}={value:.6g}" for name, value in combination.items())
        prior_of_parameter = prior if term is None else {term: prior}
        grid[f"{subject}: {label}"] = read_priors({parameter: prior_of_parameter})
    return grid


def _tabulate_psi(variants: Mapping[str, PriorVariant]) -> pd.DataFrame:
    """Summarise the weighted draws of each term of psi under each prior."""
    rows = {}
    for name, variant in variants.items():
        weights = variant.weights
        terms = variant.draws.terms.names["psi"]
        for term, psi in zip(terms, variant.draws.psi.T, strict=True):
            mean = weights @ psi
            low, high = np.quantile(psi, [0.025, 0.975], weights=weights, method="inverted_cdf")
            rows[name, term] = {
                "mean": mean,
                "sd": np.sqrt(weights @ (psi - mean) ** 2),
                "2.5%": low,
                "97.5%": high,
                "Pr(psi > 0)": weights @ (psi > 0),
                **variant.provenance,
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["prior", "term"])

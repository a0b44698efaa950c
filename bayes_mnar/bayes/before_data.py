"""Planning before there are data: draws from the priors alone."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.bayes.results import named_draws as labelled
from bayes_mnar.bayes.results.predictive_checks import PriorCheck, prior_check
from bayes_mnar.data.covariates import as_covariates
from bayes_mnar.display import Result
from bayes_mnar.errors import ModelError, format_list, require_choice, warn
from bayes_mnar.model.families import PARAMETERS, Parameter
from bayes_mnar.model.priors import (
    Prior,
    Priors,
    in_units,
    is_empirical,
    read_priors,
    require_link,
    require_parameters,
    term_priors,
)
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng, resolve_seed
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.scenario import Scenario, stated_values
from bayes_mnar.parameter_draws.stratification import stratified
from bayes_mnar.plots import densities as plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class PriorDraws(Result):
    """Draws from the priors, for `robust_design` and whatever else takes a posterior."""

    draws: Draws
    priors: Priors
    scenario: Scenario
    """The values of the terms that have no prior."""
    hold_missing_rate: bool
    seed: int
    notes: tuple[str, ...]

    @property
    def title(self) -> str:
        return f"{len(self.draws):,} draws from the priors; n = {self.draws.n:,}"

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Each term's mean, standard deviation and equal-tailed interval."""
        return labelled.describe(self.draws.to_frame(), level)

    def conclusion(self) -> str:
        sample = self.draws.to_frame()
        fixed = format_list(map(plots.label, sample.columns[sample.nunique() == 1]))
        kept = f"These keep the scenario's values: {fixed}. " if fixed else ""
        return f"{kept}Use predictive_check() to see the missing rate and the bias they imply."

    def plot(
        self, ax: "Axes | None" = None, parameter: str = "psi", term: str | None = None
    ) -> "Axes":
        """The distribution of one term."""
        values, name = labelled.one_column(self.draws, parameter, term)
        return plots.plot_densities({"prior": values}, name, ax)

    def predictive_check(self) -> PriorCheck:
        """The missing rate, and the bias of the respondents' mean, that the priors imply."""
        return prior_check(self.draws, self.notes)

    def refit(self, priors: Mapping[str, Any]) -> "PriorDraws":
        """Draw again under other priors.

        The random quantiles are reused, so differences come from the priors alone.
        """
        return prior_draws(
            self.scenario,
            priors,
            draws=len(self.draws),
            hold_missing_rate=self.hold_missing_rate,
            seed=self.seed,
        )


def prior_draws(
    source: Scenario | SelectionModel,
    priors: Mapping[str, Any] | None = None,
    *,
    covariates: Any = None,
    n: int | None = None,
    draws: int = 1000,
    hold_missing_rate: bool = True,
    seed: int | None = None,
) -> PriorDraws:
    """Draw the parameters from their priors, to plan before there are data.

    Parameters
    ----------
    source : Scenario or SelectionModel
        A scenario's values stand for the terms without a prior. With a model, every term needs one.
    priors : dict, optional
        As for `fit`. Left out, they are the scenario's own.
    covariates, n : optional
        As for a `Scenario`. A model needs them.
    draws : int, default 1000
        The number of draws.
    hold_missing_rate : bool, default True
        Terms of lam without a prior move with the others, to keep the log odds at each unit's
        expected outcome near the scenario's. Otherwise a change in psi would also change how
        many are missing, and by an amount that depends on the origin of the outcome.
    seed : int, optional
        Fixes the draws.

    Returns
    -------
    PriorDraws
        A source for `robust_design`, and whatever else takes a posterior.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> round(float(bm.prior_draws(bm.load_scenario("example1"), seed=1).draws.psi.mean()), 2)
    -0.15
    """
    count, seed = (
        limits.require_whole_number("draws", draws, 2, limits.MAX_DRAWS),
        resolve_seed(seed),
    )
    if isinstance(source, Scenario):
        stated = read_priors(source.priors if priors is None else priors)
        changes = {k: v for k, v in (("covariates", covariates), ("n", n)) if v is not None}
        scenario = source.replace(**changes) if changes else source
    else:
        stated = read_priors(priors)
        scenario = _at_medians(require_model(source), stated, covariates, n)
    require_link(stated, scenario.model.g)
    require_parameters(stated, scenario.draws.values, scenario.model)
    local, rng = scenario.draws, make_rng(seed, "prior draws")
    values, free, scaled = {}, {}, _scaled(stated, local)
    for name, parameter in local.terms.parameters.items():
        names = parameter.labels
        own, shares = term_priors(scaled, name, names), stratified(count, len(names), rng)
        drawn = np.tile(local.values[name], (count, 1))
        free[name] = np.array([term not in own for term in names])
        for term, prior in own.items():
            drawn[:, names.index(term)] = prior.law.ppf(shares[:, names.index(term)])
        values[name] = drawn[:, 0] if parameter.terms is None else drawn
    if all(part.all() for part in free.values()):
        raise ModelError(
            "There are no priors to draw from. Pass priors=priors_around(scenario), or your own."
        )
    made = local.with_values(**values)
    notes = _stale_notes(made, local) if priors is None else ()
    if hold_missing_rate and free["lam"].any():
        made = made.with_values(lam=_holding_rate(made, local, free["lam"]))
        moved = np.array(local.terms.names["lam"])[free["lam"]].tolist()
        notes += (
            f"The terms {format_list(moved)} of lam have no prior, and move with the other terms to "
            "keep the log odds as near the scenario's as they can. hold_missing_rate=False "
            "fixes them.",
        )
    return PriorDraws(made, stated, scenario, hold_missing_rate, seed, notes)


def _scaled(priors: Priors, local: Draws) -> Priors:
    """The priors, with an empirical one in the units of the scenario's outcome."""
    if not is_empirical(priors):
        return priors
    rows = Units(local.terms, local.covariates.reference)
    sizes = _spread_of_z(local, rows)
    if local.terms.names["psi"] == (local.model.response,):  # Quantiles would miss a rare outcome.
        sizes = np.sqrt(np.mean(local.law(rows).sd ** 2, axis=1))
    units = local.model.g.scale / np.sqrt(len(sizes)) / np.where(sizes > 0, sizes, 1.0)
    return in_units(priors, dict(zip(local.terms.names["psi"], units.tolist(), strict=True)))


def _spread_of_z(local: Draws, units: Units) -> Floats:
    """Each term's standard deviation given the covariates, as a root mean square over `units`."""
    law = local.law(units)
    if local.model.outcome_family.is_normal:
        y = law.mean + law.sd * (np.array([-1.5, -0.5, 0.5, 1.5])[:, None] / np.sqrt(1.25))
    else:
        y = np.vstack([law.quantile(s) for s in (np.arange(32)[:, None, None] + 0.5) / 32])
    return np.sqrt(np.ma.masked_invalid(units.z(y)).var(axis=0).mean(axis=1).filled(0))


def _stale_notes(made: Draws, local: Draws) -> tuple[str, ...]:
    """Warn if a scenario's values were changed and its priors were not."""
    stale = []
    for name, value in local.values.items():
        low, high = np.quantile(made.values[name], [0.025, 0.975], axis=0)
        if ((value < low) | (value > high)).any():
            stale.append(name)
    note = (
        f"The scenario's values of {format_list(stale)} lie outside 95% of its own priors, and the "
        "draws follow the priors. To follow the values, pass priors=priors_around(scenario)."
    )
    return (warn(note),) if stale else ()


def _at_medians(model: SelectionModel, priors: Priors, covariates: Any, n: int | None) -> Scenario:
    def medians(parameter: Parameter) -> Floats:
        name, names = parameter.name, parameter.labels
        if name == "psi" and is_empirical(priors):
            return np.zeros(len(names))
        own = term_priors(priors, name, names)
        if len(own) < len(names):
            raise ModelError(
                f"{name} has no prior for {format_list(term for term in names if term not in own)}. "
                "Without data there is no scale for a default: give every term a prior, or start "
                "from a Scenario."
            )
        return np.array([own[term].law.median() for term in names])

    population = as_covariates(covariates, model)
    values: dict[str, Any] = stated_values(model, population, medians)[1]
    return Scenario(model, **{k: v[0] for k, v in values.items()}, covariates=population, n=n)


def _holding_rate(draws: Draws, local: Draws, free: np.ndarray) -> Floats:
    """lam, with its `free` terms fitted by least squares to the scenario's mean log odds."""
    units = Units(local.terms, local.covariates.points(1024))

    size = np.linalg.norm(units.w[free], axis=1) + 1e-300
    fit = np.linalg.pinv(units.w[free] / size[:, None]) / size

    def fitted(source: Draws) -> Floats:
        out = np.empty((len(source), len(size)))
        for at, nodes in source.nodes(units, rough=True):
            out[at] = nodes.mean(nodes.eta) @ fit
        return out

    lam = draws.lam.copy()
    lam[:, free] += fitted(local) - fitted(draws)
    return lam


def priors_around(
    scenario: Scenario,
    spread: float = 0.25,
    *,
    parameters: Iterable[str] = ("beta", "sigma", "lam", "psi"),
) -> Priors:
    """Make priors that are centred on a scenario's values, with widths that depend on no units.

    The intercept of lam gets no prior, so that `prior_draws` holds the missing rate with it.

    Parameters
    ----------
    scenario : Scenario
        The values to centre on.
    spread : float, default 0.25
        How far one prior standard deviation moves the model. The mean outcome moves by this many
        residual standard deviations, or its log or log odds by this much. A positive parameter
        moves by this share. The log odds of being missing move by this much, across units (lam)
        and for one residual standard deviation (psi). The terms of a parameter share the amount.
    parameters : list of str, optional
        Those that get a prior. "sigma" stands for its counterpart in another family too.

    Returns
    -------
    dict
        Priors for `prior_draws` or `fit`.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> list(bm.priors_around(bm.load_scenario("example1"), parameters=["psi"]))
    ['psi']
    """
    if not isinstance(scenario, Scenario):
        raise ModelError(f"Expected a Scenario, not a {type(scenario).__name__}.")
    if isinstance(spread, bool) or not isinstance(spread, Real) or not 0 < spread < np.inf:
        raise ModelError(f"spread must be a positive number, such as 0.25, not {spread!r}.")
    wanted = [parameters] if isinstance(parameters, str) else list(parameters)
    for name in wanted:
        require_choice("parameters", name, PARAMETERS)
    if "sigma" in wanted:
        wanted += [parameter.name for parameter in scenario.model.outcome_family.own_parameters]
    local, scale = scenario.draws, scenario.model.g.scale
    units = Units(local.terms, local.covariates.reference)
    law, is_normal = local.law(units), scenario.model.outcome_family.is_normal
    # The other linear predictors are logs or log odds, which have no units.
    terms = units.matrices | ({"beta": units.x / law.sd} if is_normal else {})
    sizes = {
        **{name: np.sqrt(np.mean(matrix**2, axis=1)) for name, matrix in terms.items()},
        "lam": units.w.std(axis=1) / scale,
        "psi": _spread_of_z(local, units) / scale,
    }
    priors: Priors = {}
    for name, parameter in local.terms.parameters.items():
        if parameter.positive:
            priors[name] = Prior("LogNormal", mu=np.log(local.values[name][0]), sigma=spread)
            continue
        share = spread / np.sqrt(max(np.count_nonzero(sizes[name]), 1))
        priors[name] = {
            term: Prior("Normal", mu=value, sigma=share / size)
            for (term, value), size in zip(
                scenario.value_of(name).items(), sizes[name], strict=True
            )
            if size > 0
        }
    return {name: prior for name, prior in priors.items() if name in wanted}

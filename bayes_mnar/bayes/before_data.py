"""Draws from the priors alone, to plan before there are data or to check the priors on a study.

`priors_around` makes priors from a scenario.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.bayes.results.named_draws import select_term_draws, summarise_draws
from bayes_mnar.bayes.results.prior_checks import PriorCheck, run_prior_check
from bayes_mnar.data.covariates import as_covariates
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result
from bayes_mnar.errors import ModelError, format_list, require_choice, warn
from bayes_mnar.model.families import PARAMETERS, Parameter
from bayes_mnar.model.priors import (
    Prior,
    Priors,
    get_term_priors,
    is_empirical,
    read_priors,
    require_link,
    require_parameters,
    resolve_empirical_prior,
)
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.workers import make_rng, resolve_seed
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.sampling import Sampling
from bayes_mnar.parameter_draws.scenario import Scenario, read_stated_values
from bayes_mnar.parameter_draws.stratification import draw_latin_hypercube
from bayes_mnar.plots.densities import format_term, plot_densities

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_COVARIATE_POINTS = 1024
_N_OUTCOME_QUANTILES = 32
_NORMAL_SCORES = np.array([-1.5, -0.5, 0.5, 1.5]) / np.sqrt(1.25)
"""Four evenly spaced points with mean 0 and variance 1."""


@dataclass(frozen=True, eq=False, repr=False)
class PriorDraws(Result):
    """Draws from the priors, as `prior_draws` returns them.

    They can replace a posterior in `robust_design`, `required_budget` and the other planning
    functions. The table has a row for each parameter and term, with its prior mean, standard
    deviation and equal-tailed interval.

    Attributes
    ----------
    draws : Draws
        The draws in the data's units, such as ``draws.psi`` and ``draws.beta``.
    priors : dict
        The priors that were specified.
    seed : int
        The seed that reproduces the draws.
    """

    draws: Draws
    priors: Priors
    scenario: Scenario | None
    """The values of the terms that have no prior, or None if they have the defaults of `fit`."""
    hold_missing_rate: bool
    seed: int
    notes: tuple[str, ...]
    sampling: Sampling | None = None
    """The quantities that were drawn at evenly spaced quantiles."""

    @property
    def title(self) -> str:
        """The heading of the printout."""
        return "Prior mean, standard deviation and 95% interval of each term"

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return each term's mean, standard deviation and equal-tailed interval."""
        return summarise_draws(self.draws.to_frame(), level)

    def conclusion(self) -> str:
        """Count the draws, and name the terms that are the same in all of them."""
        sample = self.draws.to_frame()
        sentences = [
            f"These are {len(self.draws):,} draws from the priors, for a study of "
            f"{self.draws.n:,} units."
        ]
        fixed_terms = format_list(map(format_term, sample.columns[sample.nunique() == 1]))
        if fixed_terms and self.scenario is not None:
            sentences.append(f"Terms without a prior keep the scenario's values: {fixed_terms}.")
        return " ".join([*sentences, *self._list_key_sentences()])

    def _list_key_sentences(self) -> list[str]:
        return ["Use predictive_check() to see the missing rate and the bias that they imply."]

    def plot(self, ax: Axes | None = None, parameter: str = "psi", term: str | None = None) -> Axes:
        """Plot the distribution of one term."""
        values, label = select_term_draws(self.draws, parameter, term)
        return plot_densities({"prior": values}, label, ax)

    def predictive_check(self) -> PriorCheck:
        """Compute the missing rate and the bias of the respondents' mean that the priors imply.

        If the draws were made with ``data=``, the check adds the respondents' mean and standard
        deviation. It compares those and the missing rate with their observed values, and names any
        that lies beyond 99% of the draws.
        """
        return run_prior_check(self.draws, self.notes)

    def refit(self, priors: Mapping[str, Any]) -> PriorDraws:
        """Draw again under other priors.

        The random quantiles are reused, so differences come from the priors alone.
        """
        if self.scenario is None:
            assert self.draws.study is not None
            return _draw_on_study(self.draws.study, read_priors(priors), len(self.draws), self.seed)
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
    covariates: pd.DataFrame | Mapping[str, object] | None = None,
    n: int | None = None,
    draws: int = 1000,
    hold_missing_rate: bool = True,
    seed: int | None = None,
    data: pd.DataFrame | None = None,
    drop_incomplete: bool = False,
) -> PriorDraws:
    """Draw the parameters from their priors, to plan before there are data or to check the priors.

    Parameters
    ----------
    source : Scenario or SelectionModel
        With a scenario, terms without a prior keep the scenario's values. With a model, every term
        needs a prior, unless `data` is given.
    priors : dict, optional
        As for `fit`, except that any parameter may have a mixture or a fixed value. The default is
        the scenario's own priors, with a warning if its values lie outside their 95% intervals.
        Under ``{"psi": "empirical"}``, each term of psi has its own t distribution.
    covariates, n : optional
        The covariate distribution and the sample size, as for a `Scenario`. A model needs either
        these or `data`.
    draws : int, default 1000
        The number of draws. Each term is drawn at stratified quantiles of its prior.
    hold_missing_rate : bool, default True
        Adjust the terms of lam that have no prior in each draw, so that the log odds of being
        missing at each unit's expected outcome stay close to the scenario's. If False, those terms
        are fixed. Uncertainty about psi then also becomes uncertainty about the missing rate, by
        an amount that depends on the origin of the outcome.
    seed : int, optional
        Makes the draws reproducible.
    data : pandas.DataFrame, optional
        The study, as for `fit`, for a prior predictive check. Its rows are the population, and the
        terms without a prior take the defaults of `fit`. The priors are not updated by the data.
        It requires a `SelectionModel` as `source`, and excludes `covariates` and `n`.
    drop_incomplete : bool, default False
        Leave out, and count, the rows of `data` with a missing covariate.

    Returns
    -------
    PriorDraws
        Draws that `robust_design` and the other planning functions accept in place of a posterior.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> round(float(bm.prior_draws(bm.load_scenario("example1"), seed=1).draws.psi.mean()), 2)
    -0.15
    """
    n_draws = limits.require_whole_number("draws", draws, 2, limits.MAX_DRAWS)
    seed = resolve_seed(seed)
    if data is not None:
        if isinstance(source, Scenario) or covariates is not None or n is not None:
            raise ModelError(
                "data= needs a SelectionModel, and cannot be combined with covariates= or n=. To "
                "use a scenario's values with your own rows, pass those rows as covariates=."
            )
        study = read_study(source, data, drop_incomplete=drop_incomplete)
        return _draw_on_study(study, read_priors(priors), n_draws, seed)
    if isinstance(source, Scenario):
        stated_priors = read_priors(source.priors if priors is None else priors)
        arguments = {"covariates": covariates, "n": n}
        changes = {name: value for name, value in arguments.items() if value is not None}
        scenario = source.replace(**changes) if changes else source
    else:
        stated_priors = read_priors(priors)
        scenario = _build_median_scenario(require_model(source), stated_priors, covariates, n)
    baseline = scenario.draws  # One draw, which has the scenario's values.
    require_link(stated_priors, scenario.model.g)
    require_parameters(stated_priors, baseline.values, scenario.model)

    scaled_priors = _scale_empirical_prior(stated_priors, baseline)
    sample, lacks_prior = _draw_terms(
        baseline, scaled_priors, n_draws, make_rng(seed, "prior draws")
    )
    notes = _check_priors_cover_scenario(sample, baseline) if priors is None else []
    stratified = np.hstack(
        [sample.values[name].reshape(n_draws, -1)[:, ~flags] for name, flags in lacks_prior.items()]
    )
    is_free = lacks_prior["lam"]
    if hold_missing_rate and is_free.any():
        sample = sample.with_values(lam=_match_log_odds(sample, baseline, is_free))
        free_terms = np.array(baseline.terms.names["lam"])[is_free].tolist()
        notes.append(
            f"The terms {format_list(free_terms)} of lam have no prior. They are adjusted in each "
            "draw to keep the log odds of being missing close to the scenario's. To hold them "
            "constant, pass hold_missing_rate=False."
        )
    return PriorDraws(
        sample, stated_priors, scenario, hold_missing_rate, seed, tuple(notes), Sampling(stratified)
    )


def _draw_on_study(study: Study, priors: Priors, n_draws: int, seed: int) -> PriorDraws:
    """Draw from the prior that `fit` would use for this study."""
    standard = Standardisation(study)
    prior = JointPrior(standard, priors, allow_any_mixture=True)
    values = prior.draw_values(n_draws, make_rng(seed, "prior draws"))
    notes = list(study.notes)
    if len(prior.stated) < standard.size:
        notes.append(
            "Terms without a prior have the wide default priors of fit(), which are centred and "
            "scaled on these data. To plan the follow-up of this study, use fit()."
        )
    return PriorDraws(
        standard.to_draws(values),
        priors,
        scenario=None,
        hold_missing_rate=True,
        seed=seed,
        notes=tuple(notes),
        sampling=Sampling(prior.to_entries(values)),
    )


def priors_around(
    scenario: Scenario,
    spread: float = 0.25,
    *,
    parameters: Iterable[str] = ("beta", "sigma", "lam", "psi"),
) -> Priors:
    """Make priors that are centred on a scenario's values, with widths on a unit-free scale.

    Coefficients get normal priors, and positive parameters get log-normal priors. The intercept of
    lam gets none, so that `prior_draws` can adjust it to keep the scenario's missing rate.

    Parameters
    ----------
    scenario : Scenario
        The values to centre on.
    spread : float, default 0.25
        The effect of one prior standard deviation, which the terms of a parameter share:

        - beta: the mean outcome changes by this many residual standard deviations, or its log or
          log odds change by this amount.
        - A positive parameter, such as sigma: its logarithm changes by this amount.
        - lam: the log odds of being missing change by this amount across units.
        - psi: they change by this amount per residual standard deviation of the outcome.
    parameters : list of str, optional
        The parameters that get a prior, by default all. ``"sigma"`` includes the further
        parameters of any family, such as ``shape``.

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
        raise ModelError(f"spread= must be a positive number, such as 0.25, not {spread!r}.")
    wanted = [parameters] if isinstance(parameters, str) else list(parameters)
    for name in wanted:
        require_choice("parameters", name, PARAMETERS)
    if "sigma" in wanted:
        wanted += [parameter.name for parameter in scenario.model.outcome_family.extra_parameters]

    baseline = scenario.draws
    term_sizes = _compute_term_sizes(baseline)
    priors: Priors = {}
    for name, parameter in baseline.terms.parameters.items():
        if parameter.is_positive:
            priors[name] = Prior("LogNormal", mu=np.log(baseline.values[name][0]), sigma=spread)
            continue
        sizes = term_sizes[name]
        spread_per_term = spread / np.sqrt(max(np.count_nonzero(sizes), 1))
        priors[name] = {
            term: Prior("Normal", mu=value, sigma=spread_per_term / size)
            for (term, value), size in zip(scenario.value_of(name).items(), sizes, strict=True)
            if size > 0
        }
    return {name: prior for name, prior in priors.items() if name in wanted}


def _build_median_scenario(
    model: SelectionModel, priors: Priors, covariates: object, n: int | None
) -> Scenario:
    """Build the scenario in which every term has the median of its prior."""
    population = as_covariates(covariates, model)
    _, one_draw = read_stated_values(model, population, partial(_compute_prior_medians, priors))
    medians: dict[str, Any] = {name: values[0] for name, values in one_draw.items()}
    return Scenario(model, **medians, covariates=population, n=n)


def _compute_prior_medians(priors: Priors, parameter: Parameter) -> Floats:
    """Return the prior median of each of a parameter's terms, all of which must have a prior."""
    terms = parameter.labels
    if parameter.name == "psi" and is_empirical(priors):
        return np.zeros(len(terms))
    prior_by_term = get_term_priors(priors, parameter.name, terms)
    if len(prior_by_term) < len(terms):
        lacking = format_list(term for term in terms if term not in prior_by_term)
        raise ModelError(
            f"{parameter.name} has no prior for {lacking}. Default priors are scaled to the data. "
            "Give every term a prior, pass data=, or start from a Scenario."
        )
    return np.array([prior_by_term[term].law.median() for term in terms])


def _scale_empirical_prior(priors: Priors, baseline: Draws) -> Priors:
    """Return the priors, with an empirical one for psi in the units of the scenario's outcome."""
    if not is_empirical(priors):
        return priors
    psi_terms = baseline.terms.names["psi"]
    units = Units(baseline.terms, baseline.covariates.reference)
    sd_of_z = _compute_sd_of_z(baseline, units)
    if psi_terms == (baseline.model.response,):  # Quantiles would miss a rare outcome.
        sd_of_z = np.sqrt(np.mean(baseline.build_law(units).sd ** 2, axis=1))
    effect_per_term = baseline.model.g.scale / np.sqrt(len(sd_of_z))
    unit_effects = effect_per_term / np.where(sd_of_z > 0, sd_of_z, 1.0)
    return resolve_empirical_prior(priors, dict(zip(psi_terms, unit_effects.tolist(), strict=True)))


def _draw_terms(
    baseline: Draws, priors: Priors, n_draws: int, rng: np.random.Generator
) -> tuple[Draws, dict[str, Flags]]:
    """Draw each term that has a prior at stratified quantiles. The others keep the `baseline`.

    Returns the draws, and for each parameter which of its terms have no prior.
    """
    values = {}
    lacks_prior = {}
    for name, parameter in baseline.terms.parameters.items():
        terms = parameter.labels
        prior_by_term = get_term_priors(priors, name, terms)
        probabilities = draw_latin_hypercube(n_draws, len(terms), rng)
        columns = np.tile(baseline.values[name], (n_draws, 1))
        for term, prior in prior_by_term.items():
            j = terms.index(term)
            columns[:, j] = prior.law.ppf(probabilities[:, j])
        values[name] = columns[:, 0] if parameter.terms is None else columns
        lacks_prior[name] = np.array([term not in prior_by_term for term in terms])
    if all(flags.all() for flags in lacks_prior.values()):
        raise ModelError(
            "There are no priors to draw from. Pass priors=priors_around(scenario), or your own."
        )
    return baseline.with_values(**values), lacks_prior


def _check_priors_cover_scenario(sample: Draws, baseline: Draws) -> list[str]:
    """Warn if a scenario's values lie outside its own priors, as when only the values changed."""
    uncovered = []
    for name, value in baseline.values.items():
        low, high = np.quantile(sample.values[name], [0.025, 0.975], axis=0)
        if ((value < low) | (value > high)).any():
            uncovered.append(name)
    if not uncovered:
        return []
    message = (
        f"The scenario's values of {format_list(uncovered)} lie outside the 95% intervals of its "
        "own priors. The draws follow the priors. To centre them on the values, pass "
        "priors=priors_around(scenario)."
    )
    return [warn(message)]


def _match_log_odds(sample: Draws, baseline: Draws, is_free: Flags) -> Floats:
    """Return the sample's lam, with its free terms moved to match the scenario's log odds.

    The match is by least squares over the covariates, of each unit's mean log odds given x.
    """
    units = Units(baseline.terms, baseline.covariates.select_points(_N_COVARIATE_POINTS))
    free_terms = units.w[is_free]
    norms = np.linalg.norm(free_terms, axis=1) + 1e-300
    pseudoinverse = np.linalg.pinv(free_terms / norms[:, None]) / norms
    wanted = _regress_mean_log_odds(baseline, units, pseudoinverse)
    drawn = _regress_mean_log_odds(sample, units, pseudoinverse)
    lam = sample.lam.copy()
    lam[:, is_free] += wanted - drawn
    return lam


def _regress_mean_log_odds(draws: Draws, units: Units, pseudoinverse: Floats) -> Floats:
    """Return each draw's coefficients of E[eta | x] on some terms, from their pseudoinverse."""
    coefficients = np.empty((len(draws), pseudoinverse.shape[1]))
    for batch, nodes in draws.nodes(units, rough=True):
        coefficients[batch] = nodes.mean(nodes.eta) @ pseudoinverse
    return coefficients


def _compute_term_sizes(baseline: Draws) -> dict[str, Floats]:
    """Return, by parameter, how far one unit of each coefficient moves its linear predictor.

    That is in residual standard deviations for the mean of a normal or t outcome. The other
    predictors are logs or log odds, which have no units. The intercept of lam gets 0.
    """
    model = baseline.model
    units = Units(baseline.terms, baseline.covariates.reference)
    design_matrices = dict(units.matrices)
    if model.outcome_family.is_location_scale:
        design_matrices["beta"] = units.x / baseline.build_law(units).sd
    sizes = {name: np.sqrt(np.mean(terms**2, axis=1)) for name, terms in design_matrices.items()}
    sizes["lam"] = units.w.std(axis=1) / model.g.scale
    sizes["psi"] = _compute_sd_of_z(baseline, units) / model.g.scale
    return sizes


def _compute_sd_of_z(baseline: Draws, units: Units) -> Floats:
    """Return the standard deviation of each term of z given x, as a root mean square over units."""
    law = baseline.build_law(units)
    if baseline.model.outcome_family.is_location_scale:
        y = law.mean + law.sd * _NORMAL_SCORES[:, None]
    else:
        probabilities = (np.arange(_N_OUTCOME_QUANTILES) + 0.5) / _N_OUTCOME_QUANTILES
        y = np.vstack([law.quantile(probability) for probability in probabilities[:, None, None]])
    z = np.ma.masked_invalid(units.compute_z(y))  # Of shape (outcomes, terms, units).
    return np.sqrt(z.var(axis=0).mean(axis=1).filled(0))
